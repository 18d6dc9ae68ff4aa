"""Code written once for both NumPy and JAX. NumPy runs at once, with nothing to compile."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from diffmarket.solvers.linalg import Factors

T = TypeVar("T")


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    kinds = set(map(type, jax.tree.leaves(trees))) - {np.ndarray}
    if not kinds:
        return np
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def either(condition: Any, chosen: T, otherwise: T) -> T:
    """One of two trees of the same shape."""
    if isinstance(condition, jax.Array):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
    return chosen if condition else otherwise


def repeat(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T, xp: Any) -> T:
    if xp is jnp:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def chain(step: Callable[[T, Any], tuple[T, Any]], state: T, rows: Any, xp: Any) -> Any:
    """What `step(state, row)` gives for each row, stacked, with each state passed to the next."""
    if xp is jnp:
        return jax.lax.scan(step, state, rows)[1]
    results = []
    for row in rows:
        state, result = step(state, row)
        results.append(result)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def factor(matrix: Any) -> Any:
    """The LU factors of a square matrix. Those of a singular one give solutions of NaN."""
    return Factors.of(matrix) if isinstance(matrix, jax.Array) else lapack.dgetrf(matrix)[:2]


def solve_factored(factors: Any, rhs: Any) -> Any:
    """The solution for a vector, or for each column of a matrix."""
    return factors.solve(rhs) if isinstance(factors, Factors) else lapack.dgetrs(*factors, rhs)[0]
