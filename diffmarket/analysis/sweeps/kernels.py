"""The compiled steps of a sweep. Each loops over blocks of lanes, with the points on the last axis.

Buffers have a fixed capacity and the number of blocks is traced, so sweeps of any length share one
compilation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from diffmarket.analysis.jacobians import outputs_and_jacobians
from diffmarket.engine import domain, solve
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Slot
from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code, is_answer
from diffmarket.solvers.xla.compiling import FAST, tuned


class Swept(NamedTuple):
    """The swept part of a leaf: each entry's row in `values`, or -1 if it keeps its own value."""

    row: Int[Array | np.ndarray, "..."]
    values: Float[Array | np.ndarray, "rows capacity"]


class Batch(NamedTuple):
    """`size` points: a market, and its swept leaves by position."""

    market: Market
    swept: dict[int, Swept]
    size: int


@tuned(FAST, static_argnums=(1, 2))
def find(batch: Batch, capacity: int, lanes: int) -> tuple[PyTree, Array]:
    """Points and codes, each found from nothing."""

    def block(start: Array, _: PyTree) -> PyTree:
        return _each(lambda market: solve.find(market).candidate[:2], batch, start, lanes)

    return _blockwise(block, batch.size, capacity, lanes)


@tuned(FAST, static_argnums=(3, 4))
def refine(
    batch: Batch, anchor: PyTree, stride: int, capacity: int, lanes: int
) -> tuple[PyTree, Array]:
    """Points and codes, each from those a multiple of `stride` earlier, or else from `anchor`."""

    def block(start: Array, done: PyTree) -> PyTree:
        guess = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, lanes)), anchor)
        if done is not None:
            guess = _predicted(done, start, stride, lanes, guess)
        market = _with_lanes(batch, start, lanes)
        point, code, _, _ = market.refine(guess)
        code = jnp.where(domain.holds_by_lane(market), code, Code.INVALID)
        return point, jnp.broadcast_to(code, (lanes,)).astype(jnp.int8)

    layout = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape, lanes), x.dtype), anchor)
    codes = jax.ShapeDtypeStruct((lanes,), jnp.int8)
    return _blockwise(block, batch.size, capacity, lanes, (layout, codes))


@tuned(FAST, static_argnums=3)
def challenge(batch: Batch, points: PyTree, codes: Array, lanes: int) -> tuple[Array, Array]:
    """Codes and regrets after the deviation search."""

    def one(market: Market, point: PyTree, code: Array) -> tuple[Array, Array]:
        verdict = solve.challenge(market, solve.Verdict(Candidate(point, code), jnp.zeros(())))
        return verdict.candidate.code, verdict.regret

    def block(start: Array, _: PyTree) -> PyTree:
        point, code = _block((points, codes), start, lanes)
        return jax.lax.cond(
            jnp.any(code == Code.UNVERIFIED),
            lambda: _each(one, batch, start, lanes, point, code),
            lambda: (code, jnp.full(lanes, jnp.nan, float)),
        )

    layout = jax.ShapeDtypeStruct((lanes,), jnp.int8), jax.ShapeDtypeStruct((lanes,), float)
    return _blockwise(block, batch.size, len(codes), lanes, layout)


@tuned(FAST, static_argnums=(3, 4, 5))
def settle(
    batch: Batch,
    points: PyTree,
    codes: Array,
    names: tuple[str, ...],
    wrt: tuple[Slot, ...],
    lanes: int,
) -> tuple[list[Array], list[list[Array]]]:
    """Outputs and their Jacobians, NaN where there is no answer."""

    def one(market: Market, point: PyTree, lanes: tuple[int, ...] = ()) -> PyTree:
        return outputs_and_jacobians(market, point, names, wrt, lanes)

    def block(start: Array, _: PyTree) -> PyTree:
        point, code = _block((points, codes), start, lanes)
        if batch.market.has_warm_start():
            found = one(_with_lanes(batch, start, lanes), point, (lanes,))
        else:
            found = _each(one, batch, start, lanes, point)
        return jax.tree.map(lambda x: jnp.where(is_answer(code), x, jnp.nan), found)

    axes, outputs = batch.market.axes(), batch.market.outputs()
    shapes = [tuple(len(axes[dim].labels) for dim in outputs[name].dims) for name in names]
    layout = (
        [jax.ShapeDtypeStruct((*shape, lanes), float) for shape in shapes],
        [[jax.ShapeDtypeStruct((*own, *s.shape, lanes), float) for s in wrt] for own in shapes],
    )
    return _blockwise(block, batch.size, len(codes), lanes, layout)


def _predicted(done: PyTree, start: Array, stride: int, lanes: int, fallback: PyTree) -> PyTree:
    """A parabola through three earlier points: on a fine grid, one Newton step then suffices."""
    points, solved = [], []
    for offset in stride, 2 * stride, 3 * stride:
        point, code = _block(done, jnp.maximum(start - offset, 0), lanes)
        points.append(point)
        solved.append((start >= offset) & (code == Code.UNVERIFIED))

    def predict(fallback: Array, last: Array, second: Array, third: Array) -> Array:
        if jnp.issubdtype(last.dtype, jnp.floating):
            change = jnp.where(solved[2], 2 * last - 3 * second + third, last - second)
            # A large change means a coarse grid or unrelated rows, and could flip a sign.
            last = jnp.where(solved[1] & (abs(change) < abs(last) / 20), last + change, last)
        return jnp.where(solved[0], last, fallback)

    return jax.tree.map(predict, fallback, *points)


def _blockwise(
    block: Callable[[Array, PyTree], PyTree],
    size: int,
    capacity: int,
    lanes: int,
    layout: PyTree = None,
) -> PyTree:
    """Fill buffers with `block(start, buffers)`. Giving its `layout` saves tracing it twice."""
    layout = jax.eval_shape(block, 0, None) if layout is None else layout
    buffers = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], capacity), x.dtype), layout)

    def step(index: Array, buffers: PyTree) -> PyTree:
        start = index * lanes
        return jax.tree.map(
            lambda buffer, part: jax.lax.dynamic_update_slice_in_dim(
                buffer, part.astype(buffer.dtype), start, -1
            ),
            buffers,
            block(start, buffers),
        )

    return jax.lax.fori_loop(0, (size + lanes - 1) // lanes, step, buffers)


def _block(tree: PyTree, start: Array, lanes: int) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, lanes, x.ndim - 1), tree)


def _swept_leaves(batch: Batch, start: Array, lanes: int) -> dict[int, Array]:
    leaves, moved = jax.tree.leaves(batch.market), {}
    for position, (row, values) in batch.swept.items():
        values = _block(values, start, lanes)
        chosen = values[0] if len(values) == 1 else values[jnp.maximum(row, 0)]
        moved[position] = jnp.where(row[..., None] < 0, leaves[position][..., None], chosen)
    return moved


def _with_lanes(batch: Batch, start: Array, lanes: int) -> Market:
    leaves, layout = jax.tree.flatten(batch.market)
    moved = _swept_leaves(batch, start, lanes)
    return jax.tree.unflatten(
        layout, [moved.get(i, leaf[..., None]) for i, leaf in enumerate(leaves)]
    )


def _each(
    function: Callable[..., PyTree], batch: Batch, start: Array, lanes: int, *more: PyTree
) -> PyTree:
    """`function(market, *more)` for each lane. One lane needs no `vmap`, so branches stay lazy."""
    leaves, layout = jax.tree.flatten(batch.market)

    def one(moved: dict[int, Array], _: Array, *more: PyTree) -> PyTree:
        return function(
            jax.tree.unflatten(layout, [moved.get(i, x) for i, x in enumerate(leaves)]), *more
        )

    arguments = (_swept_leaves(batch, start, lanes), jnp.zeros(lanes), *more)
    if lanes == 1:
        found = one(*jax.tree.map(lambda x: x[..., 0], arguments))
        return jax.tree.map(lambda x: jnp.asarray(x)[..., None], found)
    found = jax.vmap(one)(*jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), arguments))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), found)
