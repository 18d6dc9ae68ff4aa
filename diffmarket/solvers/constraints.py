"""Constraints beside a box: their multipliers, their scales, and which depend on the others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffmarket.solvers.box import Box, scattered

Point = Float[Array, " n"]
Rows = Float[Array, " m"]

_DEPENDENT = 1e-7  # what may be left of a gradient of length 1 beside the earlier ones


class Constraints(NamedTuple):
    """`function(x) <= 0`, but `== 0` in the rows that are `equal`."""

    function: Callable[[Point], Rows]
    equal: Bool[np.ndarray, " m"]

    @property
    def size(self) -> int:
        return len(self.equal)

    def values(self, x: Point) -> Rows:
        """An infinite limit leaves a row that is finite and always slack."""
        values = self.function(x)
        return jnp.where(values < -1e100, -1e100, values)

    def excess(self, values: Rows) -> Rows:
        """What of each row breaks it, with its sign."""
        return jnp.where(self.equal, values, jnp.maximum(values, 0.0))

    def gradients(self, x: Point) -> Float[Array, "m n"]:
        return jax.jacrev(self.values)(x)

    def priced(self, x: Point, multiplier: Rows) -> tuple[Point, Rows]:
        """The gradient of `multiplier @ values`, and the values."""
        values, backward = jax.vjp(self.values, x)
        return backward(multiplier)[0], values

    def with_multipliers(self, box: Box, unit: Rows, most: float = np.inf) -> Box:
        """The box of the variables and then the multipliers, whose typical sizes are `unit`."""
        top = jnp.where(most < np.inf, most * unit, np.inf)
        own = Box(jnp.where(self.equal, -top, 0.0), top, unit)
        return Box(*map(jnp.concatenate, zip(box, own, strict=True)))


def swing(function: Callable[[Point], Array], x: Point, box: Box) -> Array:
    """How much each entry varies as the variables move by half their size; 1 if it does not."""
    change = variation(function, x, box)
    return jnp.where(change > 0, change, 1.0)


def variation(function: Callable[[Point], Array], x: Point, box: Box) -> Array:
    moves = scattered(8, len(x)) - 0.5
    values = jax.vmap(function)(box.clip(x + moves * jnp.maximum(abs(x), box.unit)))
    known = jnp.isfinite(values)
    return values.max(0, initial=-np.inf, where=known) - values.min(0, initial=np.inf, where=known)


def dependence(gradients: Float[Array, "m n"], first: Bool[Array, " m"]) -> tuple[Array, Array]:
    """The rows to drop so that the rest are independent, and all rows that share in a dependence.

    Rows that are `first` are kept before others. A row of zeros depends on nothing but itself.
    """
    count, width = gradients.shape
    order = jnp.argsort(~first, stable=True)
    length = jnp.linalg.norm(gradients, axis=1, keepdims=True)
    # Gram-Schmidt, with each row's make-up carried beside it.
    rows = jnp.hstack([gradients / jnp.where(length > 0, length, 1.0), jnp.eye(count)])

    def project(k: Array, state: Any) -> Any:
        rows, done = state
        pivot, done = rows[order[k]], done | (jnp.arange(count) == order[k])
        square = pivot[:width] @ pivot[:width]
        share = rows[:, :width] @ pivot[:width] / square
        return rows - jnp.where(~done & (square > _DEPENDENT**2), share, 0.0)[:, None] * pivot, done

    rows, _ = jax.lax.fori_loop(0, count, project, (rows, jnp.zeros(count, bool)))
    dropped = jnp.linalg.norm(rows[:, :width], axis=1) <= _DEPENDENT
    return dropped, (dropped[:, None] & (abs(rows[:, width:]) > _DEPENDENT)).any(axis=0)
