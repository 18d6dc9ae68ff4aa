"""Global maxima of piecewise quadratics, known in closed form or by enumerating every piece."""

from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffmarket.solvers import piecewise

JUMPS, KINKS, BOUND = 2, 3, 4.0
PLANES = JUMPS + KINKS


class Function(NamedTuple):
    """A quadratic, plus `rise + bend * distance` beyond each plane `x @ normal = offset`.

    Only the first `JUMPS` planes have a rise. The domain is `x.sum() <= edge`.
    """

    gradient: np.ndarray
    hessian: np.ndarray
    normal: np.ndarray
    offset: np.ndarray
    rise: np.ndarray
    bend: np.ndarray
    edge: float

    def piece(self, beyond):
        """The quadratic beyond some planes, and that region as `x @ normal >= offset`."""
        value = beyond @ (self.rise - self.bend * self.offset)
        gradient = self.gradient + self.normal @ (beyond * self.bend)
        sign = 2 * beyond - 1
        return value, gradient, self.normal * sign, self.offset * sign


@partial(jax.jit, static_argnames="width")
def search(function, start, wide, width=1):
    size = len(start)

    def piece_at(x, calls):
        beyond = (x @ function.normal > function.offset).astype(float)
        value, gradient, normal, offset = function.piece(beyond)
        value += x @ (gradient + function.hessian @ x / 2)
        value = jnp.where(x.sum() <= function.edge, value, jnp.nan)
        facets, _ = piecewise.Facets(
            jnp.append(x @ normal - offset, function.edge - x.sum()),
            jnp.hstack([normal, -jnp.ones((size, 1))]),
            jnp.zeros((0, size, size)),
        ).normalised(1e-12)
        height = piecewise.Quadratic(value, gradient + function.hessian @ x, function.hessian)
        return piecewise.Piece(height, facets, piecewise.fingerprint(beyond), beyond), calls + 1

    return piecewise.maximize(
        piece_at,
        0,
        jnp.zeros(PLANES),
        jumps=JUMPS,
        origin=jnp.zeros(size),
        start=start,
        bounds=(jnp.full(size, -BOUND), jnp.full(size, BOUND)),
        reach=BOUND,
        resolution=piecewise.Resolution(1e-6, 1e-11),
        width=width,
        wide=wide,
    )


def parabola(slope=2.0, curvature=-2.0, jump=(9.0, 0.0), kink=(9.0, 0.0), edge=9.0):
    """2x − x² unless changed. `jump` and `kink` are each a place and a size."""
    offset = np.array([jump[0], 9, kink[0], 9, 9], float)
    rise, bend = jump[1] * np.eye(PLANES)[0], kink[1] * np.eye(PLANES)[JUMPS]
    quadratic = np.array([slope]), np.array([[curvature]])
    return Function(*quadratic, np.ones((1, PLANES)), offset, rise, bend, edge)


# The function, where it is highest, how high, and whether that is at a jump.
CLOSED_FORMS = {
    "smooth": (parabola(), 1.0, 1.0, False),
    "on a kink": (parabola(kink=(0.5, -3.0)), 0.5, 0.75, False),
    "before a drop": (parabola(jump=(0.5, -1.0)), 0.5, 0.75, True),
    "across a small drop": (parabola(jump=(0.5, -0.2)), 1.0, 0.8, False),
    "after a rise": (parabola(jump=(3.0, 5.0)), 3.0, 2.0, True),
    "the second of two peaks": (parabola(kink=(2.0, 5.0)), 3.5, 2.25, False),
    "on a bound": (parabola(slope=10.0), 4.0, 24.0, False),
    "on the domain's edge": (parabola(edge=0.25), 0.25, 0.4375, False),
    "linear pieces": (parabola(curvature=0.0, kink=(1.3, -2.5)), 1.3, 2.6, False),
    "convex": (parabola(slope=-1.0, curvature=2.0), -4.0, 20.0, False),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_one_variable(name):
    function, place, height, at_jump = CLOSED_FORMS[name]
    peak = search(function, np.zeros(1), True).peak
    assert peak.optimum.reached
    assert_allclose([peak.point[0], peak.value], [place, height], atol=1e-9)
    assert piecewise.on_jumps(peak.optimum, JUMPS).any() == at_jump


def test_a_narrow_search_stays_on_the_peak_beside_its_start():
    function = CLOSED_FORMS["the second of two peaks"][0]
    assert_allclose(search(function, np.array([0.3]), False).peak.point, 1.0)


def test_more_seeds_find_a_piece_that_lies_between_two():
    spike = parabola()._replace(
        offset=np.array([2.6, 2.9, 9, 9, 9]), rise=np.array([5.0, -5.0, 0, 0, 0])
    )
    peak = search(spike, np.zeros(1), True, width=2).peak
    assert_allclose([peak.point[0], peak.value], [2.6, 3.44])


def test_labels_are_those_of_the_start_and_of_both_sides_of_the_jump():
    found = search(CLOSED_FORMS["after a rise"][0], np.array([3.5]), True)
    assert (found.first[0], found.peak.label[0], found.beyond[0]) == (1, 1, 0)
    assert found.memory == found.visits


def test_a_start_outside_the_domain_is_drawn_back():
    assert_allclose(search(parabola(edge=0.25), np.array([3.0]), False).peak.point, 0.25)


def test_an_origin_outside_the_domain_gives_no_answer():
    peak = search(parabola(edge=-1.0), np.zeros(1), True).peak
    assert peak.value == -np.inf
    assert not peak.optimum.reached


def by_enumeration(function):
    """The best feasible stationary point over every face of every piece."""
    size = len(function.gradient)
    outer = np.hstack([np.eye(size), -np.eye(size), -np.ones((size, 1))])
    best = -np.inf, None
    for beyond in product([0.0, 1.0], repeat=PLANES):
        value, gradient, normal, offset = function.piece(np.array(beyond))
        normal = np.hstack([normal, outer])
        offset = np.r_[offset, [-BOUND] * 2 * size, -function.edge]
        for count in range(size + 1):
            held = np.array(list(combinations(range(len(offset)), count)), int)
            kkt = np.zeros((len(held), size + count, size + count))
            kkt[:, :size, :size], kkt[:, size:, :size] = function.hessian, normal.T[held]
            kkt[:, :size, size:] = normal.T[held].swapaxes(1, 2)
            rhs = np.hstack([np.tile(-gradient, (len(held), 1)), offset[held]])
            regular = abs(np.linalg.det(kkt)) > 1e-12
            points = np.linalg.solve(kkt[regular], rhs[regular, :, None])[:, :size, 0]
            for x in points[(points @ normal >= offset - 1e-10).all(axis=1)]:
                height = value + x @ (gradient + function.hessian @ x / 2)
                best = max(best, (height, x), key=lambda pair: pair[0])
    return best


@pytest.mark.parametrize("size", [1, 3])
def test_random_kinks_and_jumps_agree_with_enumeration(size):
    """With one variable each piece is wider than the seeds' spacing, 0.5, so none may be missed."""
    random = np.random.default_rng(size)
    for _ in range(25):
        root, normal = random.normal(size=(size, size)), random.normal(size=(size, PLANES))
        places = random.permutation(np.linspace(-2, 2, PLANES)) + random.uniform(-0.2, 0.2, PLANES)
        function = Function(
            gradient=random.normal(size=size),
            hessian=-root @ root.T / size - 0.1 * np.eye(size),
            normal=normal / np.linalg.norm(normal, axis=0),
            offset=places * np.sign(normal[0]),
            rise=random.normal(0, 2, PLANES) * (np.arange(PLANES) < JUMPS),
            bend=random.normal(0, 2, PLANES),
            edge=random.uniform(2.8, 5),
        )
        height, place = by_enumeration(function)
        peak = search(function, np.zeros(size), True).peak
        assert peak.optimum.reached
        assert_allclose(peak.value, height, atol=1e-8)
        assert_allclose(peak.point, place, atol=1e-7)


def test_a_curved_facet_holds_the_maximum():
    """3x + 4y on the unit disc is highest at (0.6, 0.8), with a multiplier of 5."""

    def piece_at(x, memory):
        slack, slope = (1 - x @ x) / 2, jnp.array([3.0, 4.0])
        value = jnp.where(slack >= 0, slope @ x, jnp.nan)
        height = piecewise.Quadratic(value, slope, jnp.zeros((2, 2)))
        disc = piecewise.Facets(slack[None], -x[:, None], -jnp.eye(2)[None])
        return piecewise.Piece(height, disc, jnp.uint32(1), ()), memory

    start, ones = jnp.array([0.5, 0.5]), jnp.ones(2)
    where = {"origin": start, "start": start, "bounds": (-2 * ones, 2 * ones), "reach": 2.0}
    resolution = piecewise.Resolution(1e-6, 1e-11)
    peak = piecewise.maximize(piece_at, (), (), jumps=0, resolution=resolution, **where).peak
    assert peak.optimum.reached
    assert_allclose(peak.point, [0.6, 0.8], atol=1e-9)
    assert_allclose(peak.optimum.multiplier.max(), 5.0)
