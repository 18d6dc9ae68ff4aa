"""A batch of markets, and loops that take it a block of points at a time.

Arrays have a fixed length and the count of points is traced, so
batches of any length can share one compilation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from diffmarket.engine.leaves import AddressBook
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import with_leaves
from diffmarket.engine.records import Batching
from diffmarket.solvers.arrays import filled, in_lanes, namespace, with_lanes
from diffmarket.solvers.xla.compiling import QUICK_TO_COMPILE, WIDE_VECTORS, tuned


class Batch(NamedTuple):
    """`size` points: a market, and by their position the leaves that differ between them.

    Those have the points on a last axis.
    """

    market: Market
    swept: dict[int, Any]
    size: Any

    @property
    def batching(self) -> Batching:
        return batching_of(self.market, self.swept)

    def at(self, index: Any) -> Market:
        return with_leaves(self.market, {i: x[..., index] for i, x in self.swept.items()})

    def with_lanes(self) -> Market:
        return with_leaves(jax.tree.map(lambda leaf: leaf[..., None], self.market), self.swept)

    def block(self, start: Array, lanes: int) -> "Batch":
        swept = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, start, lanes, x.ndim - 1), self.swept
        )
        return Batch(self.market, swept, lanes)

    def taken(self, which: Array) -> "Batch":
        return Batch(self.market, in_lanes(self.swept, which), len(which))

    def each(self, function: Callable[..., PyTree], *more: PyTree) -> PyTree:
        """`function(market, *more)` at each point. One needs no `vmap`, so branches stay lazy."""

        def one(swept: dict[int, Array], _: Array, *more: PyTree) -> PyTree:
            return function(with_leaves(self.market, swept), *more)

        arguments = (self.swept, jnp.zeros(self.size), *more)
        if self.size == 1:
            found = one(*jax.tree.map(lambda x: x[..., 0], arguments))
            return jax.tree.map(lambda x: jnp.asarray(x)[..., None], found)
        found = jax.vmap(one)(*jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), arguments))
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), found)


def batching_of(market: Market, positions: Any) -> Batching:
    """The market's advice for points that differ in the leaves at `positions`."""
    addresses = {position: name for name, (position, _) in AddressBook(market).leaves.items()}
    return market.batching(frozenset(addresses.get(position, "_") for position in positions))


def tuned_by_lanes(static_argnums: tuple[int, ...], slow: bool = False) -> Callable[..., Any]:
    """`tuned` for a function of a batch, to suit its market's `lanes`, or its `slow_lanes`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        one, many = (tuned(x, static_argnums)(function) for x in (QUICK_TO_COMPILE, WIDE_VECTORS))

        def call(batch: Batch, *more: Any) -> Any:
            batching = batch.batching
            single = batching.lanes == 1 or (slow and batching.slow_lanes == 1)
            return (one if single else many)(batch, *more)

        return call

    return decorate


class Storage(NamedTuple):
    """How the results for `length` points are held, and read and written `lanes` at a time.

    A block always has its points last. So does the whole, unless they come one at a time: each is
    then large, and is kept in one piece.
    """

    length: int
    lanes: int

    @property
    def axis(self) -> int:
        return 0 if self.lanes == 1 else -1

    def blank(self, layout: PyTree, xp: Any = jnp) -> PyTree:
        """Zeros for each point, like `layout`."""
        return self.held(jax.tree.map(lambda x: xp.zeros((*x.shape, self.length), x.dtype), layout))

    def held(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: namespace(x).moveaxis(x, -1, self.axis), tree)

    def points_last(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: namespace(x).moveaxis(x, self.axis, -1), tree)

    def block(self, tree: PyTree, start: Array) -> PyTree:
        def part(x: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(x, start, self.lanes, self.axis % x.ndim)

        return self.points_last(jax.tree.map(part, tree))

    def taken(self, tree: PyTree, which: Array) -> PyTree:
        return self.block(tree, which[0]) if self.lanes == 1 else in_lanes(tree, which)

    def written(self, tree: PyTree, start: Array, block: PyTree) -> PyTree:
        def whole(x: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(x, part.astype(x.dtype), start, self.axis)

        return jax.tree.map(whole, tree, self.held(filled(block, self.lanes, jnp)))

    def in_order(self, block: Callable[[Array, PyTree], PyTree], into: PyTree, size: Any) -> PyTree:
        """Fill the first `size` points of `into` with `block(start, into)`."""

        def step(index: Array, into: PyTree) -> PyTree:
            return self.written(into, index * self.lanes, block(index * self.lanes, into))

        return jax.lax.fori_loop(0, (size + self.lanes - 1) // self.lanes, step, into)

    def where_wanted(
        self, block: Callable[[Array], PyTree], into: PyTree, wanted: Array, lanes: int
    ) -> PyTree:
        """Replace the `wanted` points of `into` by `block(positions)`, `lanes` at a time."""
        count, positions = wanted.sum(), jnp.flatnonzero(wanted, size=len(wanted))

        def step(index: Array, into: PyTree) -> PyTree:
            which = positions[jnp.minimum(index * lanes + np.arange(lanes), count - 1)]
            if self.lanes == 1:
                return self.written(into, which[0], block(which))
            return with_lanes(into, which, block(which))

        return jax.lax.fori_loop(0, (count + lanes - 1) // lanes, step, into)


def padded(tree: PyTree, length: int) -> PyTree:
    """`tree` filled up with its last point, which cannot slow a block down."""

    def pad(x: Any) -> Any:
        widths = [(0, 0)] * (x.ndim - 1) + [(0, length - x.shape[-1])]
        return (np if isinstance(x, np.ndarray) else jnp).pad(x, widths, "edge")

    return jax.tree.map(lambda x: x if x.shape[-1] == length else pad(x), tree)
