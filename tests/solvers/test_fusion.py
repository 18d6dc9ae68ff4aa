"""`materialise` changes what XLA compiles, and nothing else."""

import jax
import numpy as np
import pytest

from diffmarket.solvers.xla.fusion import materialise


def test_values_and_derivatives_are_unchanged():
    x = np.array([-1.5, 0.0, 0.1, np.inf, np.nan])
    np.testing.assert_array_equal(materialise({"x": x})["x"], x)
    assert jax.hessian(lambda x: materialise(x**3))(2.0) == 12
    assert jax.linear_transpose(lambda x: materialise(2 * x), 1.0)(3.0) == (6,)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="about XLA's fusion on CPU")
@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["plain", "vmap"])
def test_a_shared_value_is_computed_once(transform):
    def two_uses(x):
        shared = materialise(x - 3 * x * x)
        return shared * x, shared + x

    compiled = jax.jit(transform(two_uses)).lower(np.ones((4, 512))).compile()
    assert compiled.as_text().count(" subtract(") == 1
