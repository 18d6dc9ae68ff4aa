"""Interval bounds hold the derivatives that dense sampling finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffmarket.solvers.intervals import Interval, NotSmoothError, slope_and_curvature

MATRIX = np.array([[1.0, -2.0, 0.5], [0.3, 1.0, -1.0], [-0.7, 0.2, 2.0]])


def others(x):
    return jnp.array([0.4, 1.0, 2.0]).at[1].set(x)


SMOOTH = {
    "cournot": lambda x: ((50 / others(x).sum()) ** 0.9 * others(x) - others(x) ** 1.7)[1],
    "matrix": lambda x: others(x) @ MATRIX @ others(x) * x,
    "logit": lambda x: x / (1 + jnp.exp(3 * x)) + jax.lax.logistic(x) - jnp.tanh(2 * x - 1),
    "powers": lambda x: (x - 1) ** 4 - (x - 0.5) ** 3 + jnp.square(x + 1) - (x + 3) ** -2,
    "roots": lambda x: jnp.sqrt(x) * jnp.log1p(x) - jnp.log(x) * jax.lax.rsqrt(1 + x),
    "bump": lambda x: jnp.exp(-(((x - 0.7) / 0.01) ** 2)),
    "exponent": lambda x: jnp.where(np.array([True, False]), jnp.expm1(x), -x * x).cumsum()[1],
}


@pytest.mark.parametrize("name", SMOOTH)
def test_bounds_hold_and_close_in(name):
    function, random = SMOOTH[name], np.random.default_rng(0)
    low = random.uniform(-1.5, 2, 300)
    width = np.where(np.arange(300) % 2, 1e-9, 10 ** random.uniform(-3, 0.5, 300))
    points = low[:, None] + width[:, None] * np.linspace(0, 1, 201)
    both = jax.vmap(jax.vmap(lambda x: (jax.grad(function)(x), jax.hessian(function)(x))))
    bound = jax.vmap(lambda over: slope_and_curvature(function, over))
    found = jax.jit(lambda: (bound(Interval(low, low + width)), both(points)))()
    for (least, most), sampled in zip(*jax.tree.map(np.asarray, found), strict=True):
        slack = 1e-9 * (1 + abs(sampled))
        assert not ((sampled < least[:, None] - slack) | (sampled > most[:, None] + slack)).any()
        narrow = (width == 1e-9) & (low > 0.1)
        np.testing.assert_allclose(least[narrow], most[narrow], rtol=1e-3, atol=1e-4)


def test_a_pole_leaves_no_bound():
    slope, _ = slope_and_curvature(lambda x: 1 / (x - 1), Interval(jnp.array(0.0), jnp.array(2.0)))
    assert np.isnan(slope).all()


@pytest.mark.parametrize(
    "function",
    [
        abs,
        jnp.floor,
        jax.nn.relu,
        lambda x: jnp.minimum(x, 1.0),
        lambda x: jnp.where(x > 1, 5.0, 0.0) - x * x,
        lambda x: jax.lax.stop_gradient(x) ** 2 - x,
        lambda x: x.astype(int) - x * x,
    ],
)
def test_what_derivatives_would_hide_is_refused(function):
    with pytest.raises(NotSmoothError):
        slope_and_curvature(function, Interval(jnp.array(0.0), jnp.array(2.0)))
