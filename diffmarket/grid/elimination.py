"""A sparse symmetric solve in JAX, for a pattern known at compile time.

Most buses have few neighbours. They are eliminated in blocks of mutually unconnected buses (Kron
reduction), and the small core that is left goes to a dense factorisation with pivoting.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from diffmarket.solvers import linalg

_BLOCK, _MOST_NEIGHBOURS = 64, 8
# Up to this size a dense solve takes less time than the loops take to compile.
_DENSE = 400


class Factors(NamedTuple):
    pivots: Array
    multipliers: Array
    core: linalg.Factors


class Elimination:
    """The plan for entries at `rows` and `columns`. Unknowns marked `kept` stay in the core.

    Padding names the unknown `size`, whose pivot is 1, and the entry after the last, which is 0.
    """

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray, kept: np.ndarray) -> None:
        self.size = size
        joined: dict[int, set[int]] = {node: set() for node in range(size)}
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            if row != column:
                joined[row].add(column)
        blocks = _blocks(joined, kept) if size > _DENSE else []
        self.core = np.array(list(joined), int)
        self.nodes = np.full((len(blocks), _BLOCK), size)
        self.neighbours = np.full((len(blocks), _BLOCK, _MOST_NEIGHBOURS), size)
        for b, block in enumerate(blocks):
            for k, (node, others) in enumerate(block):
                self.nodes[b, k], self.neighbours[b, k, : len(others)] = node, others

        # Entries are stored once, for the upper triangle, in the order of these keys.
        def key(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            low, high = np.minimum(one, other).astype(np.int64), np.maximum(one, other)
            return np.where(high < size, low * size + high, size**2)

        self._pairs = np.triu_indices(_MOST_NEIGHBOURS)
        fill = key(*(self.neighbours[..., side] for side in self._pairs))
        keys = np.unique(np.concatenate([key(rows, columns), fill.ravel(), [size**2]]))
        upper = np.flatnonzero(rows <= columns)
        given = np.searchsorted(keys, key(rows, columns)[upper])
        #: Sums the given values into the stored entries, which `factor` takes.
        self.gather = sparse.csr_array(
            (np.ones(len(upper)), (given, upper)), shape=(len(keys), len(rows))
        )
        self._steps = tuple(
            np.searchsorted(keys, part).astype(np.int32)
            for part in (
                key(self.nodes, self.nodes),
                key(self.nodes[..., None], self.neighbours),
                fill,
            )
        )
        wanted = key(self.core[:, None], self.core)
        found = np.searchsorted(keys, wanted)
        self._core = np.where(keys[found] == wanted, found, len(keys) - 1).astype(np.int32)

    def factor(self, stored: Array) -> Factors:
        def eliminate(stored: Array, step: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
            diagonal, edges, fill = step
            pivot = jnp.where(diagonal < len(stored) - 1, stored[diagonal], 1.0)
            edge = stored[edges]
            multiplier = edge / pivot[:, None]
            change = multiplier[:, self._pairs[0]] * edge[:, self._pairs[1]]
            return stored.at[fill].add(-change), (pivot, multiplier)

        pivots = multipliers = jnp.zeros(0)
        if len(self.nodes):
            stored, (pivots, multipliers) = jax.lax.scan(eliminate, stored, self._steps)
        return Factors(pivots, multipliers, linalg.Factors.of(stored[self._core]))

    def solve(self, factors: Factors, rhs: Array) -> Array:
        """The solution for one right-hand side, or for several along the second axis."""
        if not len(self.nodes):
            return factors.core.solve(rhs) if self.size else rhs

        def forward(values: Array, step: tuple[Any, ...]) -> tuple[Array, None]:
            nodes, neighbours, _, multiplier = step
            return values.at[neighbours].add(-multiplier[..., None] * values[nodes][:, None]), None

        def backward(values: Array, step: tuple[Any, ...]) -> tuple[Array, None]:
            nodes, neighbours, pivot, multiplier = step
            known = (multiplier[..., None] * values[neighbours]).sum(axis=1)
            return values.at[nodes].set(values[nodes] / pivot[:, None] - known), None

        steps = self.nodes, self.neighbours, factors.pivots, factors.multipliers
        values = jnp.pad(rhs.reshape(self.size, -1), ((0, 1), (0, 0)))
        values = jax.lax.scan(forward, values, steps)[0]
        values = values.at[self.core].set(factors.core.solve(values[self.core]))
        return jax.lax.scan(backward, values, steps, reverse=True)[0][:-1].reshape(rhs.shape)


def _blocks(joined: dict[int, set[int]], kept: np.ndarray) -> list[list[tuple[int, list[int]]]]:
    """Take nodes out of `joined`, fewest neighbours first, and list each with its neighbours."""
    blocks = []
    while len(joined) > _BLOCK:
        degrees = sorted((len(others), node) for node, others in joined.items() if not kept[node])
        most = min(degrees[len(degrees) // 2][0], _MOST_NEIGHBOURS) if degrees else 0
        chosen, busy = [], set()
        for degree, node in degrees:
            if degree <= most and node not in busy:
                chosen.append((node, sorted(joined[node])))
                busy |= joined[node]
        if len(chosen) < _BLOCK // 8:
            break
        for node, others in chosen:
            del joined[node]
            for other in others:
                joined[other] = (joined[other] | set(others)) - {node, other}
        blocks += [chosen[i : i + _BLOCK] for i in range(0, len(chosen), _BLOCK)]
    return blocks
