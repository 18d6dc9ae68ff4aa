"""Array steps written out so that they vectorise over any trailing axes."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


def stack(*parts: Any) -> Array:
    """The parts, broadcast together, along a new first axis."""
    return jnp.stack(jnp.broadcast_arrays(*parts))


def rows(parts: Sequence[Any], batch: int) -> Array:
    """`stack` for parts with up to `batch` axes, by selection, which fuses with what uses it."""
    index = leading(np.arange(len(parts)), batch)
    stacked = jnp.asarray(parts[0])
    for row, part in enumerate(parts[1:], 1):
        stacked = jnp.where(index == row, part, stacked)
    return stacked


def leading(values: Any, batch: int) -> Any:
    """An array whose axes come before `batch` more."""
    return values.reshape(values.shape + (1,) * batch)


def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """`top / bottom` where `bottom` is positive, with finite derivatives everywhere."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1.0), otherwise)


def within(x: Any, low: Any, high: Any) -> Array:
    """`x` clipped. At a bound it has its own derivative, where `jnp.clip` takes an average."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def whole_power(base: Array, exponent: Any, most: int) -> Array:
    """`base ** exponent` for whole exponents from 0 to `most`, by squaring: `pow` is far slower."""
    power = jnp.where(exponent & 1, base, 1.0)
    for bit in range(1, most.bit_length()):
        base = base * base
        power = jnp.where(exponent & (1 << bit), power * base, power)
    return power


def ranks(values: Float[Array, "n ..."]) -> Int[Array, "n ..."]:
    """Each entry's place in ascending order along the first axis; ties keep their order.

    It compares every pair, which for tens of entries is much faster than XLA's sort.
    """
    earlier = leading(np.tri(len(values), k=-1, dtype=bool).T, values.ndim - 1)
    other = values[:, None]
    return jnp.where(earlier, other <= values, other < values).sum(axis=0, dtype=jnp.int32)


def by_rank(values: Float[Array, "n ..."], rank: Int[Array, "n ..."]) -> Float[Array, "n ..."]:
    """`values` in the order of their ranks."""
    place = leading(np.arange(len(values), dtype=np.int32), values.ndim - 1)
    return jnp.where(rank[:, None] == place, values[:, None], 0.0).sum(axis=0)


def from_rank(values: Float[Array, "n ..."], rank: Int[Array, "n ..."]) -> Float[Array, "n ..."]:
    """The inverse of `by_rank`."""
    place = leading(np.arange(len(values), dtype=np.int32), values.ndim)
    return jnp.where(rank == place, values[:, None], 0.0).sum(axis=0)
