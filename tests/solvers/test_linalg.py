import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from diffmarket.solvers import linalg

RANDOM = np.random.default_rng(0)


def systems(*batch, size=16):
    matrices = RANDOM.normal(size=(*batch, size, size)) + 6 * np.eye(size)[::-1]
    return matrices, RANDOM.normal(size=(*batch, size))


@pytest.mark.parametrize("axes", [(0, 0), (None, 0), (0, None)], ids=str)
def test_nested_batches_agree_with_numpy(axes):
    matrices, rhs = systems(3, 301)
    given = [x if axis == 0 else x[0] for x, axis in zip((matrices, rhs), axes, strict=True)]
    found = jax.jit(jax.vmap(jax.vmap(linalg.solve), axes))(*given)
    np.testing.assert_allclose(
        found, np.linalg.solve(given[0], given[1][..., None])[..., 0], rtol=1e-6, atol=1e-9
    )


def test_derivatives_agree_with_finite_differences():
    check_grads(jax.jit(jax.vmap(linalg.solve)), systems(60), order=2, eps=1e-6)


def test_singular_values_agree_with_numpy():
    matrices = systems(50)[0]
    found = jax.jit(jax.vmap(linalg.svd))(matrices)[1]
    np.testing.assert_allclose(found, np.linalg.svd(matrices)[1], rtol=1e-9)


def batches(solve):
    """The operations that jaxlib counts for each LAPACK call in a batched gradient."""
    gradient = jax.jit(jax.vmap(jax.grad(lambda a, b: solve(a, b).sum())))
    text = gradient.trace(*systems(1000)).lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"custom_call @lapack.*-> \(?tensor<([\dx]+)xf64>", text)
    return [16 * math.prod(map(int, shape.split("x"))) for shape in shapes]


def test_no_batch_is_large_enough_for_jaxlib_to_block_its_threads():
    assert max(batches(linalg.solve)) < 200_000 <= min(batches(jnp.linalg.solve))


def test_written_out_elimination_exchanges_rows():
    matrices, rhs = systems(20, size=4)
    matrices[:, 0, 0] = 0
    found = linalg.solve_small(jnp.moveaxis(matrices, 0, -1), jnp.asarray(rhs.T))
    np.testing.assert_allclose(found, np.linalg.solve(matrices, rhs[..., None])[..., 0].T)


def test_gauss_jordan_gives_pivots_that_multiply_to_the_determinant():
    matrices, rhs = systems(20, size=5)
    matrices = matrices[:, ::-1]
    found, pivots = linalg.gauss_jordan(jnp.moveaxis(matrices, 0, -1), rhs.T)
    np.testing.assert_allclose(found, np.linalg.solve(matrices, rhs[..., None])[..., 0].T)
    np.testing.assert_allclose(pivots.prod(axis=0), np.linalg.det(matrices))
