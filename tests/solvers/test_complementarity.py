"""Complementarity problems against enumeration of active sets, and against closed forms."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from diffmarket.solvers.box import Box
from diffmarket.solvers.complementarity import (
    is_degenerate,
    is_singular,
    semismooth_newton,
    semismooth_newton_in_lanes,
)

SIZE, COUNT = 4, 40


def by_enumeration(matrix, shift, lower, upper):
    """The solution for F(x) = matrix @ x + shift, and the bound that holds each variable."""
    for side in map(np.array, product([0, -1, 1], repeat=len(shift))):
        rhs = np.choose(side + 1, [lower, -shift, upper])
        if np.isfinite(rhs).all():
            x = np.linalg.solve(np.where(side[:, None] == 0, matrix, np.eye(len(shift))), rhs)
            inside = (x >= lower - 1e-12) & (x <= upper + 1e-12)
            if np.all(inside & (side * (matrix @ x + shift) <= 0)):
                return x, side
    raise AssertionError("no solution")


@pytest.fixture(scope="module")
def problems():
    """Positive definite but not symmetric, so each has one solution. Some bounds are infinite."""
    random = np.random.default_rng(0)
    root, skew = random.normal(size=(2, COUNT, SIZE, SIZE))
    matrix = root @ root.mT + (skew - skew.mT) / 2 + np.eye(SIZE)
    reach = random.uniform(0.1, 1, (2, COUNT, SIZE))
    lower, upper = np.where(random.random(reach.shape) < 0.2, np.inf, reach) * [[[-1]], [[1]]]
    given = matrix, random.normal(0, 3, (COUNT, SIZE)), lower, upper
    x, side = map(np.array, zip(*map(by_enumeration, *given), strict=True))
    assert set(side.ravel()) == {-1, 0, 1}
    return given, x, side


@jax.jit
@jax.vmap
def solve_linear(matrix, shift, lower, upper, start):
    box = Box.around(start, lower, upper)
    found = semismooth_newton(lambda x: matrix @ x + shift, start, box)
    return found, is_singular(found, box), is_degenerate(found, box)


@jax.jit
def solve_in_lanes(*given):
    matrix, shift, lower, upper, guess = (jnp.moveaxis(x, 0, -1) for x in given)
    box = Box.around(guess, lower, upper)
    return semismooth_newton_in_lanes(
        lambda x: ((matrix * x).sum(axis=1) + shift, matrix), guess, box
    )


@pytest.mark.parametrize(("quantity", "money"), [(1.0, 1.0), (1e6, 1e-7), (1e-6, 1e7)])
def test_linear_problems_in_any_units(problems, quantity, money):
    (matrix, shift, lower, upper), x, side = problems
    given = matrix * money / quantity, shift * money, lower * quantity, upper * quantity
    found, singular, degenerate = solve_linear(*given, np.full_like(x, 0.05 * quantity))
    assert found.converged.all()
    assert not (singular | degenerate).any()
    assert_allclose(found.x / quantity, x, atol=1e-11)
    assert_array_equal(found.side, side)


def test_lanes_from_nearby_guesses(problems):
    given, x, side = problems
    found = solve_in_lanes(*given, x + np.random.default_rng(1).normal(0, 0.05, x.shape))
    assert found.converged.all()
    assert_allclose(found.x.T, x, atol=1e-11)
    assert_array_equal(found.side.T, side)


def test_a_lane_that_needs_pivoting_or_has_no_value_fails_alone(problems):
    given, x, _ = problems
    matrix, shift, lower, upper = (part.copy() for part in given)
    matrix[0], lower[0], upper[0] = np.eye(SIZE), -np.inf, np.inf
    matrix[0, :3, :3] = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    shift[1] = np.nan
    found = solve_in_lanes(matrix, shift, lower, upper, x)
    assert found.converged.tolist() == [False, False] + [True] * (COUNT - 2)
    assert_allclose(found.x.T[2:], x[2:], atol=1e-11)
    plain = solve_linear(matrix, shift, lower, upper, x)[0]
    assert plain.converged.tolist() == [True, False] + [True] * (COUNT - 2)
    assert_allclose(plain.x[0], np.linalg.solve(matrix[0], -shift[0]), atol=1e-11)


def solve(function, start, lower=0.0, upper=np.inf):
    start = jnp.array(start)
    box = Box.around(start, jnp.full_like(start, lower), jnp.full_like(start, upper))
    return jax.jit(lambda: semismooth_newton(function, start, box))(), box


@pytest.mark.parametrize(
    ("function", "start", "root"),
    [
        (lambda x: jnp.arctan(x - 20), 30.0, 20.0),
        (lambda x: jnp.log(x) - 1, 0.0, np.e),
        (lambda x: jnp.sqrt(x - 1) - 0.1, 9.0, 1.01),
    ],
    ids=["full steps diverge", "from a pole", "a full step lands on NaN"],
)
def test_nonlinear_roots(function, start, root):
    found, _ = solve(function, [start])
    assert found.converged
    assert_allclose(found.x, root, rtol=1e-12)


def test_lanes_do_not_take_the_short_step_beside_a_pole_for_a_root():
    guess = jnp.array([[0.0, 2.5]])
    box = Box.around(guess, 0 * guess, guess + np.inf)
    found = semismooth_newton_in_lanes(lambda x: (jnp.log(x) - 1, 1 / x[None]), guess, box)
    assert found.converged.tolist() == [False, True]
    assert_allclose(found.x[0, 1], np.e, rtol=1e-12)


def test_no_solution_is_reported():
    assert not solve(lambda x: -1 - x**2, [1.0])[0].converged


def test_a_continuum_of_solutions_is_singular():
    found, box = solve(lambda x: jnp.full(2, x.sum() - 1), [0.2, 0.3])
    assert found.converged
    assert_allclose(found.x.sum(), 1.0)
    assert is_singular(found, box)


def test_a_root_on_a_bound_is_degenerate():
    found, box = solve(lambda x: x - 2, [1.0], upper=2.0)
    assert found.x == 2.0
    assert is_degenerate(found, box)
