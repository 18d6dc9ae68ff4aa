"""Many points of one market, taken through the batch path to outputs, derivatives and marks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from diffmarket.analysis.jacobians import Settled, output_shape, settled
from diffmarket.analysis.sweeps import one_by_one
from diffmarket.engine import domain
from diffmarket.engine.batch import solve_batch
from diffmarket.engine.blocks import Batch, Storage, batching_of, padded, tuned_by_lanes
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver, Slot, leaves_with
from diffmarket.engine.records import Batching
from diffmarket.solvers.xla import device

#: Each swept slot's values, with the points on the first axis.
Columns = Mapping[Slot, np.ndarray]

_BUFFER_BYTES = 2**26


@dataclass(frozen=True)
class Request:
    """What is asked of each point. Many small calls give `most_points`, to shrink buffers."""

    outputs: tuple[str, ...]
    wrt: tuple[str, ...] = ()
    verify: bool = True
    most_points: int | None = None
    #: Whether the points are too few to repay compiling a batch.
    one_by_one: bool = False


class Rows(NamedTuple):
    """Solved points, on the last axis of every array. Numbers are NaN where there is no answer."""

    code: Any
    regret: Any
    settled: Settled


def solve_rows(market: Market, columns: Columns, size: int, request: Request, row: int) -> Rows:
    """Solve `size` points. Those `row` places apart are neighbours on the sweep's grid."""
    _keep_heap()
    resolver = Resolver(market) if request.wrt else None
    wrt = tuple(resolver.slot(name) for name in request.wrt) if resolver else ()
    positions = {slot.position for slot in columns}
    batching = batching_of(market, positions)
    for slot in wrt if batching.in_lanes else ():
        # Lanes have a derivative each only in what may differ between them.
        if not (own := batching_of(market, positions | {slot.position})).in_lanes:
            leaf = np.asarray(jax.tree.leaves(market)[slot.position])
            whole = slot._replace(entry=(), shape=leaf.shape)
            columns, batching = {whole: np.broadcast_to(leaf, (size, *leaf.shape)), **columns}, own
    storage = _storage(market, batching, request, wrt)

    def batch_of(span: slice) -> Batch:
        values = ((slot, x[span].transpose(*range(1, x.ndim), 0)) for slot, x in columns.items())
        count = span.stop - span.start
        return Batch(market, leaves_with(market, values, (count,)), count)

    asked = request.outputs, wrt, request.verify
    if batching.on_host and device.is_cpu():
        market = domain.on_host(market)
        if batching.find:
            return _on_host(batch_of(slice(0, size)), storage.lanes, request, wrt)
        rows = [one_by_one.on_host(batch_of(span).at(0), *asked) for span in _spans(size, 1)]
        return Rows(*one_by_one.side_by_side(rows))
    if request.one_by_one and not batching.find:
        markets = [batch_of(span).at(0) for span in _spans(size, 1)]
        return Rows(*one_by_one.side_by_side(one_by_one.compiled(markets, *asked)))
    return _end_to_end(
        [
            _compiled(batch_of(span), storage, request, wrt, row)
            for span in _spans(size, storage.length)
        ]
    )


@cache
def _keep_heap() -> None:
    """Free an untouched array of nearly 32 MiB, after which glibc keeps twice that much spare heap.

    Otherwise it hands the temporaries of each block back, and page faults take a fifth of a sweep.
    """
    np.empty(31 * 2**20, np.uint8)


def _compiled(
    batch: Batch, storage: Storage, request: Request, wrt: tuple[Slot, ...], row: int
) -> Rows:
    return _trimmed(solve_on_device(batch, storage, request, wrt, row), storage, batch.size)


def solve_on_device(
    batch: Batch, storage: Storage, request: Request, wrt: tuple[Slot, ...], row: int
) -> Rows:
    """All that a sweep runs on its device. Traceable."""
    batch = batch._replace(swept=padded(batch.swept, storage.length))
    candidate, regret, *_ = solve_batch(batch, storage, request.verify, row=row, explain=False)
    found = settle_batch(batch, candidate.point, candidate.code, request.outputs, wrt, storage)
    return Rows(candidate.code, regret, found)


def _on_host(batch: Batch, lanes: int, request: Request, wrt: tuple[Slot, ...]) -> Rows:
    """Found in NumPy, and settled there too unless derivatives are asked for."""
    whole, storage = Storage(batch.size, batch.size), Storage(lanes, lanes)
    verdict = whole.points_last(solve_batch(batch, whole, request.verify, explain=False))
    point, code = verdict.candidate[:2]
    if not wrt:
        with np.errstate(all="ignore"):
            found = settled(batch.with_lanes(), point, request.outputs, (), (batch.size,), code)
        return Rows(code, verdict.regret, found)

    def block(span: slice) -> Settled:
        swept, *own = padded(
            jax.tree.map(lambda x: x[..., span], (batch.swept, point, code)), lanes
        )
        part = Batch(batch.market, swept, span.stop - span.start)
        own = storage.held((batch.batching.for_device(batch.market, own[0]), own[1]))
        return _trimmed(settle_batch(part, *own, request.outputs, wrt, storage), storage, part.size)

    return Rows(code, verdict.regret, _end_to_end(list(map(block, _spans(batch.size, lanes)))))


@tuned_by_lanes(static_argnums=(3, 4, 5))
def settle_batch(
    batch: Batch,
    points: PyTree,
    codes: Array,
    names: tuple[str, ...],
    wrt: tuple[Slot, ...],
    storage: Storage,
) -> Settled:
    """The outputs, Jacobians and marks of a batch that has been found."""
    lanes = storage.lanes

    def one(market: Market, point: PyTree, code: Array, lanes: tuple[int, ...] = ()) -> Settled:
        return settled(market, point, names, wrt, lanes, code)

    def block(start: Any, _: PyTree) -> Settled:
        own, (point, code) = batch.block(start, lanes), storage.block((points, codes), start)
        if batch.batching.in_lanes:
            return one(own.with_lanes(), point, code, (lanes,))
        return own.each(one, point, code)

    if len(codes) == lanes:
        return storage.held(block(0, None))
    shapes = [output_shape(batch.market, name) for name in names]
    layout = Settled(
        [jax.ShapeDtypeStruct(shape, float) for shape in shapes],
        [[jax.ShapeDtypeStruct(own + slot.shape, float) for slot in wrt] for own in shapes],
        jax.ShapeDtypeStruct((), bool),
    )
    return storage.in_order(block, storage.blank(layout), batch.size)


def _storage(
    market: Market, batching: Batching, request: Request, wrt: tuple[Slot, ...]
) -> Storage:
    """It does not depend on the number of points, so that sweeps of any length compile once."""
    entries = sum(math.prod(output_shape(market, name)) for name in request.outputs)
    each = 8 * (1 + entries) * (1 + sum(math.prod(slot.shape) for slot in wrt))
    most = max(1, min(_BUFFER_BYTES // each, request.most_points or _BUFFER_BYTES))
    lanes = min(device.block_width(batching.lanes), most, chunk_size(batching))
    return Storage(lanes * max(1, min(-(-chunk_size(batching) // lanes), most // lanes)), lanes)


def chunk_size(batching: Batching) -> int:
    """The most points in a chunk. On an accelerator it holds at least one of its wider blocks."""
    return (
        batching.chunk
        if device.is_cpu()
        else max(batching.chunk, device.block_width(batching.lanes))
    )


def _trimmed(tree: PyTree, storage: Storage, size: int) -> PyTree:
    return jax.tree.map(lambda x: x[..., :size], storage.points_last(domain.on_host(tree)))


def _spans(size: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]


def _end_to_end(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1), *parts)
