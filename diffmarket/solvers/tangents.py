"""Derivatives in only those leaves of a tree that move, for rules with symbolic zeros."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree


def moving_leaves(tangents: PyTree) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their position among the leaves."""
    return {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def directional(function: Callable[[PyTree], PyTree], at: PyTree, tangents: PyTree) -> PyTree:
    """A directional derivative that leaves out the leaves which are known not to move."""
    return _jvp(function, at, moving_leaves(tangents))[1]


def with_slopes(
    function: Callable[[PyTree], PyTree], at: PyTree, positions: Sequence[int]
) -> tuple[PyTree, PyTree]:
    """An elementwise function's value, and on a first axis its slope in each of some leaves."""
    ones = [jnp.ones_like(jax.tree.leaves(at)[i]) for i in positions]

    def along(direction: Array) -> tuple[PyTree, PyTree]:
        return _jvp(function, at, {i: direction[k] * ones[k] for k, i in enumerate(positions)})

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(ones)))


def _jvp(function: Callable[[PyTree], PyTree], at: PyTree, moving: dict[int, Array]) -> Any:
    leaves, layout = jax.tree.flatten(at)

    def moved(some: dict[int, Array]) -> PyTree:
        return function(jax.tree.unflatten(layout, [some.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(moved, ({i: leaves[i] for i in moving},), (moving,))
