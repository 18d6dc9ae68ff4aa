"""Outputs and their Jacobians at a solved point, for one market or for lanes of them."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Slot


def outputs_and_jacobians(
    market: Market,
    point: PyTree,
    names: Sequence[str],
    slots: Sequence[Slot],
    lanes: tuple[int, ...] = (),
) -> tuple[list[Array], list[list[Array]]]:
    """The named outputs, and for each its Jacobian in each slot: NaN where there is none.

    Jacobians have the output's axes, the slot's, then `lanes`. Lanes are independent, so one pass
    serves them all. The mode, forward or reverse, is the one with fewer passes.
    """
    axes, quantities = market.axes(), market.outputs()
    shapes = [tuple(len(axes[dim].labels) for dim in quantities[name].dims) for name in names]

    def settled(changes: list[Array]) -> tuple[list[Array], list[Array]]:
        settlement = _moved(market, slots, changes, lanes).settle(point)
        values, undefined = [], []
        for name, shape in zip(names, shapes, strict=True):
            values.append(jnp.broadcast_to(settlement.outputs[name], shape + lanes).astype(float))
            free = jnp.asarray(settlement.not_unique.get(name, False))
            entrywise = free.ndim == len(shape + lanes) or not shape
            undefined.append(jnp.isnan(values[-1]) | settlement.jump | (free & entrywise))
        return values, undefined

    if not slots:
        return settled([])[0], [[] for _ in names]
    inputs = [slot.shape for slot in slots]
    zeros = [jnp.zeros(shape + lanes) for shape in inputs]
    if _count(inputs) <= _count(shapes):
        values, forward, undefined = jax.linearize(settled, zeros, has_aux=True)
        blocks = _passes(forward, inputs, lanes)
        jacobians = [
            [_swapped(blocks[j][i], len(inner), len(outer)) for j, inner in enumerate(inputs)]
            for i, outer in enumerate(shapes)
        ]
    else:
        values, backward, undefined = jax.vjp(settled, zeros, has_aux=True)
        jacobians = _passes(lambda seeds: backward(seeds)[0], shapes, lanes)
    return values, [
        [
            jnp.where(mask.reshape(shape + (1,) * len(inner) + lanes), jnp.nan, block)
            for block, inner in zip(row, inputs, strict=True)
        ]
        for row, mask, shape in zip(jacobians, undefined, shapes, strict=True)
    ]


def _moved(
    market: Market, slots: Sequence[Slot], changes: list[Array], lanes: tuple[int, ...]
) -> Market:
    """Changes are added, not set, so that slots may overlap."""
    leaves, layout = jax.tree.flatten(market)
    for slot, change in zip(slots, changes, strict=False):
        leaf = leaves[slot.position]
        if slot.entry:
            chosen = np.zeros(leaf.shape[: len(slot.entry)], bool)
            chosen[slot.entry] = True
            change = jnp.where(chosen.reshape(chosen.shape + (1,) * change.ndim), change, 0.0)
        leaves[slot.position] = leaf + change
    return jax.tree.unflatten(layout, leaves)


def _count(shapes: Sequence[tuple[int, ...]]) -> int:
    return sum(map(math.prod, shapes))


def _passes(
    linear: PyTree, shapes: Sequence[tuple[int, ...]], lanes: tuple[int, ...]
) -> list[list[Array]]:
    """A linear map of each unit vector: [argument][result], with the argument's axes first."""
    total = _count(shapes)
    edges = np.cumsum([0, *map(math.prod, shapes)])
    spans = [(shape, edges[i], edges[i + 1]) for i, shape in enumerate(shapes)]

    def unit(position: Array | int) -> list[Array]:
        flags = (jnp.arange(total) == position).astype(float)
        seeds = [flags[a:b].reshape(shape + (1,) * len(lanes)) for shape, a, b in spans]
        return linear([jnp.broadcast_to(x, s + lanes) for x, s in zip(seeds, shapes, strict=True)])

    images = [x[None] for x in unit(0)] if total == 1 else jax.vmap(unit)(jnp.arange(total))
    return [[x[a:b].reshape(shape + x.shape[1:]) for x in images] for shape, a, b in spans]


def _swapped(block: Array, first: int, second: int) -> Array:
    return jnp.moveaxis(block, tuple(range(first)), tuple(range(second, second + first)))
