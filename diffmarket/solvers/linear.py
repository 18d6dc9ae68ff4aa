"""Linear systems too small for LAPACK to pay, written out so that they fuse and vectorise."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffmarket.solvers import lapack

_MOST_WRITTEN_OUT = 6


def solve_small(matrix: Sequence[Sequence[Any]], rhs: Sequence[Any]) -> list[Array]:
    """Solve by elimination with partial pivoting. Entries are arrays that broadcast together."""
    size = len(rhs)
    rows = [[*row, b] for row, b in zip(matrix, rhs, strict=True)]
    pivots = []
    for k in range(size):
        for i in range(k + 1, size):
            swap = abs(rows[i][k]) > abs(rows[k][k])
            for j in range(k, size + 1):
                upper, lower = rows[k][j], rows[i][j]
                rows[k][j], rows[i][j] = (
                    jnp.where(swap, lower, upper),
                    jnp.where(swap, upper, lower),
                )
        pivots.append(1 / rows[k][k])
        for i in range(k + 1, size):
            factor = rows[i][k] * pivots[k]
            for j in range(k + 1, size + 1):
                rows[i][j] = rows[i][j] - factor * rows[k][j]
    solution: dict[int, Array] = {}
    for k in reversed(range(size)):
        known = sum(rows[k][j] * x for j, x in solution.items())
        solution[k] = (rows[k][size] - known) * pivots[k]
    return [solution[k] for k in range(size)]


def solve_dense(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve one square system, by whichever method suits its size."""
    size = len(rhs)
    if size > _MOST_WRITTEN_OUT:
        return lapack.solve(matrix, rhs)
    entries = [[matrix[i, j] for j in range(size)] for i in range(size)]
    return jnp.stack(solve_small(entries, list(rhs)))
