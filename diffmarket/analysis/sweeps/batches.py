"""Solving many points of one market: the quick way first, then the safe way for what is left."""

import math
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from diffmarket.analysis.sweeps import kernels
from diffmarket.engine import solve
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver, Slot
from diffmarket.engine.records import Request, Rows
from diffmarket.engine.status import Code

Columns = Mapping[Slot, np.ndarray]

_BUFFER_BYTES = 2**26
# A cold solve or a search runs as long as its slowest lane, and is wide already.
_MOST_SLOW_LANES = 16


def solve_rows(market: Market, columns: Columns, size: int, request: Request, row: int) -> Rows:
    """Solve `size` points. Those `row` places apart are neighbours on the sweep's grid."""
    rows = market.solve_rows(columns, size, request)
    if rows is None:
        return _Solver(market, request).solve(columns, size, row)
    left = np.flatnonzero(rows.code == Code.NOT_CONVERGED)
    if len(left):
        rows = _map_rows(np.array, rows)
        redone = _Solver(market, request).solve(_take(columns, left), len(left), 1)
        _map_rows(lambda whole, part: whole.__setitem__((..., left), part), rows, redone)
    return rows


class _Solver:
    def __init__(self, market: Market, request: Request) -> None:
        self.market, self.request = market, request
        resolver = Resolver(market) if request.wrt else None
        self.wrt = tuple(resolver.slot(name) for name in request.wrt) if resolver else ()
        axes, outputs = market.axes(), market.outputs()
        entries = sum(
            math.prod(len(axes[dim].labels) for dim in outputs[name].dims)
            for name in request.outputs
        )
        most = _BUFFER_BYTES // (
            8 * (1 + entries) * (1 + sum(math.prod(s.shape) for s in self.wrt))
        )
        most = min(most, request.most_points or most)
        self.lanes = max(1, min(market.lanes(), most))
        blocks = min(-(-market.chunk_size() // self.lanes), most // self.lanes)
        self.capacity = self.lanes * max(1, blocks)
        self.slow_lanes = self.lanes
        if market.has_warm_start():
            self.slow_lanes = math.gcd(self.lanes, _MOST_SLOW_LANES)

    def solve(self, columns: Columns, size: int, row: int) -> Rows:
        parts = []
        for start in range(0, size, self.capacity):
            span = slice(start, min(start + self.capacity, size))
            parts.append(self._solve_buffer(_take(columns, span), span.stop - start, row))
        if len(parts) == 1:
            return parts[0]
        return _map_rows(lambda *pieces: np.concatenate(pieces, axis=-1), *parts)

    def _solve_buffer(self, columns: Columns, size: int, row: int) -> Rows:
        batch = self._batch(columns, size)
        if self.market.has_warm_start():
            stride = row * -(-self.lanes // row) if 4 * row <= size else self.lanes
            anchor = self._anchor(columns, size)
            quick = kernels.refine(batch, anchor, stride, self.capacity, self.lanes)
            found = self._redo_failures(columns, size, self._challenged(batch, *quick))
        else:
            found = self._own(batch, columns, size) or self._cold(batch)
        points, codes, regrets = found
        names = self.request.outputs
        settled = kernels.settle(batch, points, codes, names, self.wrt, self.lanes)
        codes, regrets, (outputs, jacobians) = jax.tree.map(
            lambda x: np.asarray(x)[..., :size], (codes, regrets, settled)
        )
        derivatives = {
            (name, parameter): jacobian
            for name, own in zip(names, jacobians, strict=True)
            for parameter, jacobian in zip(self.request.wrt, own, strict=True)
        }
        return Rows(codes, regrets, dict(zip(names, outputs, strict=True)), derivatives)

    def _own(self, batch: kernels.Batch, columns: Columns, size: int) -> PyTree:
        def filled(x: np.ndarray) -> np.ndarray:
            return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, self.capacity - size)], "edge")

        found = self.market.find_rows(columns, size)
        return found and self._challenged(batch, *jax.tree.map(filled, found))

    def _cold(self, batch: kernels.Batch) -> PyTree:
        return self._challenged(batch, *kernels.find(batch, self.capacity, self.slow_lanes))

    def _challenged(self, batch: kernels.Batch, points: PyTree, codes: jax.Array) -> PyTree:
        if self.request.verify:
            return points, *kernels.challenge(batch, points, codes, self.slow_lanes)
        return points, codes, np.broadcast_to(np.nan, self.capacity)

    def _redo_failures(self, columns: Columns, size: int, found: PyTree) -> PyTree:
        """A warm start may miss a root, or reach a false one, where `solve` would not."""
        codes = np.asarray(found[1])[:size]
        left = np.flatnonzero((codes == Code.NOT_CONVERGED) | (codes == Code.DEVIATION))
        if not len(left):
            return found

        def merged(whole: jax.Array, part: jax.Array) -> np.ndarray:
            merged = np.array(whole)
            merged[..., left] = np.asarray(part)[..., : len(left)]
            return merged

        return jax.tree.map(merged, found, self._cold(self._batch(_take(columns, left), len(left))))

    def _anchor(self, columns: Columns, size: int) -> PyTree:
        """A solved point of these, if one of a few is."""
        leaves, layout = jax.tree.flatten(self.market)
        for index in dict.fromkeys([0, size // 2, size - 1, size // 4, 3 * size // 4]):
            moved = {slot.position: np.array(leaves[slot.position]) for slot in columns}
            for slot, values in columns.items():
                moved[slot.position][slot.entry] = values[index]
            market = jax.tree.unflatten(
                layout, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            candidate = solve.find(market).candidate
            if np.asarray(candidate.code) == Code.UNVERIFIED:
                break
        return candidate.point

    def _batch(self, columns: Columns, size: int) -> kernels.Batch:
        leaves = jax.tree.leaves(self.market)
        rows = {slot.position: np.full(np.shape(leaves[slot.position]), -1) for slot in columns}
        lines: dict[int, list[np.ndarray]] = {position: [] for position in rows}
        for slot, values in columns.items():
            own = lines[slot.position]
            inner = values.shape[1:]
            rows[slot.position][slot.entry] = len(own) + np.arange(math.prod(inner)).reshape(inner)
            own.extend(values.reshape(size, -1).T)
        swept = {}
        for position, own in lines.items():
            values = np.empty((len(own), self.capacity))
            np.stack(own, out=values[:, :size])
            # The last block is filled with a real point, which cannot slow it down.
            values[:, size:] = values[:, size - 1 : size]
            swept[position] = kernels.Swept(rows[position], values)
        return kernels.Batch(self.market, jax.device_put(swept), size)


def _take(columns: Columns, which: slice | np.ndarray) -> Columns:
    return {slot: values[which] for slot, values in columns.items()}


def _map_rows(function: PyTree, *rows: Rows) -> Rows:
    return Rows(**jax.tree.map(function, *map(vars, rows)))
