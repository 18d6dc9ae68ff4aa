"""Partial moments of the normal law, against SciPy."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from diffmarket.solvers.normal import partial_moments, standard_normal


def test_both_tails_keep_their_relative_accuracy():
    z = np.linspace(-36, 36, 2001)
    expected = norm.pdf(z), norm.cdf(z), norm.sf(z)
    np.testing.assert_allclose(jax.jit(standard_normal)(z), expected, rtol=5e-13)


@pytest.mark.parametrize("mean", [-20.0, -3.0, 0.0, 1.0, 9.0])
def test_moments_match_quadrature(mean):
    for sign, side in zip((1, -1), partial_moments(mean, 2.0), strict=True):
        for order in 0, 1, 2:
            expected, _ = quad(
                lambda y, k, centre: y**k * norm.pdf(y, centre, 2.0),
                0,
                60,
                (order, sign * mean),
                epsabs=0,
                epsrel=1e-12,
            )
            assert side[order] == pytest.approx(expected, rel=1e-10, abs=0)


def test_each_order_is_the_slope_of_the_next():
    values, slopes = jax.jvp(lambda mean: partial_moments(mean, 2.0)[0], (0.7,), (1.0,))
    for order, factor in {2: 2, 1: 1, 0: 1, -1: 1}.items():
        assert slopes[order] == pytest.approx(float(factor * values[order - 1]), rel=1e-13)


def test_a_certain_value_has_finite_moments_and_derivatives():
    above, below = partial_moments(3.0, 0.0)
    assert [above[k] for k in range(-2, 3)] == [0, 0, 1, 3, 9]
    assert [below[k] for k in range(-2, 3)] == [0, 0, 0, 0, 0]
    assert jax.grad(lambda *at: partial_moments(*at)[0][2], (0, 1))(3.0, 0.0) == (6, 0)
