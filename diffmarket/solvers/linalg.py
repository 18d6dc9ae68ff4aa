"""Dense linear systems: by LAPACK, safely under `vmap`, or by elimination across lanes.

On a CPU, jaxlib shares a large batch of matrices among XLA's threads and blocks its own until they
finish. If every thread does so at once, the process hangs for good; on two cores it takes only two
independent calls. Batches are therefore fed to it in groups too small to be shared.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from diffmarket.solvers.arrays import either
from diffmarket.solvers.xla.fusion import materialise

# jaxlib keeps a batch on one thread if it counts fewer operations than this.
_SHARED_FROM = 200_000
_MOST_WRITTEN_OUT = 6


class Factors(NamedTuple):
    """A square matrix with its LU factors. Derivatives go through the matrix alone."""

    matrix: Float[Array, "n n"]
    triangles: Float[Array, "n n"]
    order: Int[Array, " n"]

    @classmethod
    def of(cls, matrix: Array) -> "Factors":
        return cls(matrix, *_lu(jax.lax.stop_gradient(matrix)))

    @jax.jit
    def solve(self, rhs: Array) -> Array:
        """The solution for a vector, or for each column of a matrix. Not finite if singular."""
        matrix, triangles, order = self
        return jax.lax.custom_linear_solve(
            lambda x: matrix @ x,
            rhs.reshape(len(rhs), -1),
            lambda _, columns: _forward(triangles, columns[order]),
            lambda _, columns: _backward(triangles, columns)[jnp.argsort(order)],
        ).reshape(rhs.shape)


def solve(matrix: Array, rhs: Array) -> Array:
    """Like `jnp.linalg.solve`, for one system."""
    return Factors.of(matrix).solve(rhs)


def _in_groups(kernel: Callable[..., Any], weight: int = 1) -> Callable[..., Any]:
    """`kernel(matrix)` or `kernel(matrix, columns)`, with its own rule for `vmap`.

    jaxlib counts at most `weight` operations for each row of the matrix and entry of the last
    argument. The result has no reverse derivative.
    """

    @custom_vmap
    def call(*arrays: Array) -> Any:
        *batch, rows, width = arrays[-1].shape
        group = max(1, (_SHARED_FROM - 1) // max(1, weight * rows * rows * width))
        if math.prod(batch) <= group:
            return kernel(*arrays)

        def in_turn(*arrays: Array) -> Any:
            flat = [array.reshape(-1, *array.shape[-2:]) for array in arrays]
            found = jax.lax.map(lambda one: kernel(*one), flat, batch_size=group)
            return jax.tree.map(lambda part: part.reshape(*batch, *part.shape[1:]), found)

        return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=kernel)

    @call.def_vmap
    def batched(size: int, mapped: Sequence[bool], *arrays: Array) -> tuple[Any, Any]:
        if list(mapped) == [False, True]:
            # The matrix is shared, so the batch is only more columns.
            columns = jnp.moveaxis(arrays[1], 0, -1)
            found = call(arrays[0], columns.reshape(*columns.shape[:-2], columns.shape[-2] * size))
            return jnp.moveaxis(found.reshape(columns.shape), -1, 0), True
        pairs = zip(arrays, mapped, strict=True)
        found = call(*(x if own else jnp.broadcast_to(x, (size, *x.shape)) for x, own in pairs))
        return found, jax.tree.map(lambda _: True, found)

    return call


_triangular = partial(jax.lax.linalg.triangular_solve, left_side=True)
_lower = partial(_triangular, lower=True, unit_diagonal=True)


@_in_groups
def _lu(matrix: Array) -> tuple[Array, Array]:
    triangles, _, order = jax.lax.linalg.lu(matrix)
    return triangles, order


@_in_groups
def _forward(triangles: Array, columns: Array) -> Array:
    return _triangular(triangles, _lower(triangles, columns))


@_in_groups
def _backward(triangles: Array, columns: Array) -> Array:
    return _lower(triangles, _triangular(triangles, columns, transpose_a=True), transpose_a=True)


#: Like `jnp.linalg.svd` for a square matrix, where no derivative is needed.
svd = _in_groups(lambda matrix: tuple(jnp.linalg.svd(matrix)), weight=10)


def solve_small(
    matrix: Iterable[Iterable[Any]], rhs: Sequence[Any] | Array, safe_pivots: int = 0
) -> list[Array]:
    """Gaussian elimination, written out. Entries are arrays that broadcast together.

    Rows are exchanged for all but the first `safe_pivots`, which are known to be large enough.
    """
    top, *rows = ([*row, b] for row, b in zip(matrix, rhs, strict=True))
    if not rows:
        return [top[1] / top[0]]
    for i, row in enumerate([] if safe_pivots > 0 else rows):
        top, rows[i] = either(abs(row[0]) > abs(top[0]), (row, top), (top, row))
    inverse = 1 / top[0]
    top = [entry * inverse for entry in top[1:]]
    rows = materialise(
        [[x - row[0] * y for x, y in zip(row[1:], top, strict=True)] for row in rows]
    )
    rest = solve_small([row[:-1] for row in rows], [row[-1] for row in rows], safe_pivots - 1)
    return [materialise(top[-1] - sum(a * x for a, x in zip(top[:-1], rest, strict=True))), *rest]


def solve_dense(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve one square system, by whichever method suits its size."""
    return (
        solve(matrix, rhs) if len(rhs) > _MOST_WRITTEN_OUT else jnp.stack(solve_small(matrix, rhs))
    )


def gauss_jordan(
    matrix: Float[Array, "n n lanes"], rhs: Float[Array, "n lanes"]
) -> tuple[Array, Array]:
    """The solution and the pivots, without row exchanges. A loop, so any size compiles quickly."""
    rows = jnp.arange(len(rhs))[:, None]

    def clear_column(k: Array, system: Array) -> Array:
        factor = jnp.where(rows == k, 0.0, system[:, k] / system[k, k])
        return system - factor[:, None] * system[k]

    system = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    system = jax.lax.fori_loop(0, len(rhs), clear_column, system)
    pivots = diagonal(system[:, :-1])
    return system[:, -1] / pivots, pivots


def diagonal(matrix: Float[Array, "n n lanes"]) -> Float[Array, "n lanes"]:
    size = len(matrix)
    return matrix.reshape(size * size, -1)[:: size + 1]
