"""Partial moments of the normal distribution, from one exponential and one polynomial.

XLA's float64 `erfc` evaluates three branches and gives one tail; this gives both and the density.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.solvers.xla.fusion import materialise

#: Partial moments by order, from -2 to 2.
Moments = dict[int, Array]

#: Beyond this many standard deviations, density and tail are zero in float64.
REACH = 40.0
_PIVOT, _DEGREE = 5.0, 20


@jax.jit
def partial_moments(mean: Any, std: Any) -> tuple[Moments, Moments]:
    """E[(Y⁺)^k] and E[((-Y)⁺)^k] for a normal Y, each accurate far into its own tail.

    Order -1 is the density at zero, and order -2 its slope in the mean of Y or of -Y. With
    `std == 0`, Y is certain: those two vanish, and Y = 0 counts on the negative side.
    """
    uncertain = std > 0
    precision = jnp.where(uncertain, 1 / jnp.where(uncertain, std, 1.0), 0.0)
    z = jnp.where(uncertain, mean * precision, jnp.where(mean > 0, REACH, -REACH))
    density, above, below = standard_normal(materialise(jnp.clip(z, -REACH, REACH)))

    def side(mean: Array, z: Array, mass: Array) -> Moments:
        first = mean * mass + std * density
        return {
            -2: -z * density * precision**2,
            -1: density * precision,
            0: mass,
            1: first,
            2: mean * first + std**2 * mass,
        }

    return side(mean, z, above), side(-mean, -z, below)


@jax.custom_jvp
def standard_normal(z: Array) -> tuple[Array, Array, Array]:
    """φ(z), Φ(z) and Φ(-z), for |z| up to `REACH`."""
    density = jnp.exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi))
    shifted = abs(z) + _PIVOT
    t = 1 - 2 * _PIVOT / shifted
    tail = density * _polynomial(_mills_coefficients(), t) / shifted
    return density, jnp.where(z > 0, 1 - tail, tail), jnp.where(z > 0, tail, 1 - tail)


@standard_normal.defjvp
def _standard_normal_jvp(primals: Any, tangents: Any) -> Any:
    (z,), (change,) = primals, tangents
    values = standard_normal(z)
    moved = values[0] * change
    return values, (-z * moved, moved, -moved)


def _polynomial(terms: Sequence[Any], t: Array) -> Array:
    """Estrin's scheme: unlike Horner's, its multiplications do not wait for each other."""
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [low + high * t for low, high in pairs] + list(terms[len(terms) // 2 * 2 :])
        t = t * t
    return terms[0]


@functools.cache
def _mills_coefficients() -> list[float]:
    """(z + pivot) Φ(-z)/φ(z) in powers of t = (z - pivot)/(z + pivot), lowest first."""
    from scipy.special import erfcx

    def scaled_ratio(t: np.ndarray) -> np.ndarray:
        shifted = 2 * _PIVOT / (1 - t)
        return shifted * math.sqrt(math.pi / 2) * erfcx((shifted - _PIVOT) / math.sqrt(2))

    # Far more nodes than coefficients, so that their rounding errors average out.
    top = (REACH - _PIVOT) / (REACH + _PIVOT)
    nodes = np.interp(np.polynomial.chebyshev.chebpts2(400), [-1, 1], [-1, top])
    fit = np.polynomial.Chebyshev.fit(nodes, scaled_ratio(nodes), _DEGREE)
    return np.asarray(fit.convert(kind=np.polynomial.Polynomial).coef, np.float64).tolist()
