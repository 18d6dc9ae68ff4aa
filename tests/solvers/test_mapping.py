"""`blockwise` against the function that it wraps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffmarket.solvers.xla.mapping import blockwise

NODES = np.linspace(0, 1, 2000)


def mean_of_waves(scalars, held):
    """Takes lanes or none, and has far more intermediates than results."""
    nodes = NODES.reshape(-1, *[1] * jnp.ndim(held))
    return jnp.sin(jnp.exp(scalars["rate"] * nodes) + held * scalars["phase"]).mean(axis=0)


def as_scalar(function):
    return lambda x: function({"rate": x[0], "phase": x[1] * x[0]}, 2.0)


@pytest.mark.parametrize(
    "transform",
    [lambda f: f, jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.grad(f))],
    ids=["value", "reverse", "forward", "hessian", "reverse twice"],
)
def test_values_and_derivatives_equal_the_functions_own(transform):
    points = np.random.default_rng(0).uniform(0.5, 2, (11, 2))
    own, wrapped = (transform(as_scalar(f)) for f in (mean_of_waves, blockwise(mean_of_waves, 4)))
    expected = jax.jit(jax.vmap(own))(points)
    np.testing.assert_allclose(jax.jit(jax.vmap(wrapped))(points), expected, 1e-10, 1e-13)
    np.testing.assert_allclose(jax.jit(wrapped)(points[0]), expected[0], 1e-10, 1e-13)


def test_a_batchs_gradient_keeps_no_array_of_all_nodes_at_all_points():
    points = np.ones((500, 2))

    def spare_bytes(function):
        total = jax.grad(lambda points: (jax.vmap(as_scalar(function))(points) ** 2).sum())
        return jax.jit(total).lower(points).compile().memory_analysis().temp_size_in_bytes

    whole = len(points) * NODES.nbytes
    assert spare_bytes(blockwise(mean_of_waves, 4)) < whole / 10 < spare_bytes(mean_of_waves)
