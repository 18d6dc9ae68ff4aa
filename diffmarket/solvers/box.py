"""Bounds on variables, with the sizes that make a method independent of their units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


class Box(NamedTuple):
    """Bounds, which may be infinite, and a positive typical size of each variable."""

    lower: Array
    upper: Array
    unit: Array

    @classmethod
    def around(cls, start: Array, lower: Array, upper: Array) -> "Box":
        """The typical size is the start's; where that is zero, 1 or the width if less."""
        start, width = jnp.clip(start, lower, upper), upper - lower
        guess = jnp.where(width > 0, jnp.minimum(width, 1.0), 1.0)
        return cls(lower, upper, jnp.where(start == 0, guess, abs(start)))

    def clip(self, x: Array) -> Array:
        return jnp.minimum(jnp.maximum(x, self.lower), self.upper)

    def size(self, x: Array) -> Array:
        """What an error in `x` is measured against: `x` itself, unless it is all but zero."""
        return abs(x) + 1e-5 * self.unit

    def inside(self, x: Array) -> Array:
        """`x`, a rounding error away from any bound it is on, where slopes can be infinite."""
        at, lower, upper = jax.lax.stop_gradient((x, self.lower, self.upper))
        inward = (at <= lower).astype(float) - (at >= upper)
        return x + inward * (5e-16 * abs(at) + 1e-60)

    def window(self, x: Array, sizes: float | Array) -> tuple[Array, Array]:
        """The bounds, with an infinite one replaced by a point so many sizes from `x`."""
        reach = sizes * jnp.maximum(abs(x), self.unit)
        return (
            jnp.where(jnp.isinf(self.lower), x - reach, self.lower),
            jnp.where(jnp.isinf(self.upper), x + reach, self.upper),
        )


def scattered(count: int, dimensions: int) -> np.ndarray:
    """Points spread evenly over the unit cube, the same on every call: a Latin hypercube."""
    strata = np.tile((np.arange(count) + 0.5) / count, (dimensions, 1))
    return np.random.default_rng(0).permuted(strata, axis=1).T
