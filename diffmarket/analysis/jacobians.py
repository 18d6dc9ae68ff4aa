"""Outputs and their Jacobians at a solved point, for one market or for lanes of them."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Slot, with_leaves
from diffmarket.engine.status import Code, is_answer
from diffmarket.engine.steps import for_one_market
from diffmarket.solvers.arrays import namespace


class Settled(NamedTuple):
    """Outputs, each one's Jacobian in each slot, and whether any is not unique or has a kink."""

    outputs: list[Any]
    jacobians: list[list[Any]]
    kink: Any


def output_shape(market: Market, name: str) -> tuple[int, ...]:
    axes = market.axes()
    return tuple(len(axes[dim].labels) for dim in market.outputs()[name].dims)


def settled(
    market: Market,
    point: PyTree,
    names: Sequence[str],
    slots: Sequence[Slot],
    lanes: tuple[int, ...] = (),
    code: Any = Code.UNVERIFIED,
) -> Settled:
    """The named outputs at a point with this status. What does not exist is NaN.

    Jacobians have the output's axes, the slot's, then `lanes`. Lanes are independent, so one pass
    serves them all. The mode, forward or reverse, is the one with fewer passes.
    """
    xp, answered = namespace(market, point), is_answer(code)
    shapes = [output_shape(market, name) for name in names]

    def at(changes: list[Array]) -> tuple[list[Any], tuple[list[Any], Any]]:
        settlement = _moved(market, slots, changes).settle(point)
        values = [xp.asarray(settlement.outputs[name], float) for name in names]
        values = [
            xp.broadcast_to(x, shape + lanes) for x, shape in zip(values, shapes, strict=True)
        ]
        free = [xp.asarray(settlement.not_unique.get(name, False)) for name in names]
        marks = [mark.any(axis=tuple(range(mark.ndim - len(lanes)))) for mark in free]
        marks += [settlement.kink_in.get(slot.leaf, False) for slot in slots]
        kink = reduce(xp.logical_or, marks, xp.logical_or(settlement.kink, settlement.jump))
        return values, ([mark | settlement.jump for mark in free], kink & answered)

    inputs = [slot.shape for slot in slots]
    zeros = [jnp.zeros(shape + lanes) for shape in inputs]
    jacobians: list[list[Any]] = [[] for _ in names]
    if not slots:
        values, (undefined, kink) = at([])
    elif _count(inputs) <= _count(shapes):
        values, forward, (undefined, kink) = jax.linearize(at, zeros, has_aux=True)
        blocks = _passes(forward, inputs, lanes)
        jacobians = [
            [_swapped(blocks[j][i], len(inner), len(outer)) for j, inner in enumerate(inputs)]
            for i, outer in enumerate(shapes)
        ]
    else:
        values, backward, (undefined, kink) = jax.vjp(at, zeros, has_aux=True)
        jacobians = _passes(lambda seeds: backward(seeds)[0], shapes, lanes)

    if xp is not np or not np.all(answered):
        values = [xp.where(answered, value, np.nan) for value in values]
    for row, value, mark, shape in zip(jacobians, values, undefined, shapes, strict=True):
        for i, inner in enumerate(inputs):
            mask = (jnp.isnan(value) | mark).reshape(shape + (1,) * len(inner) + lanes)
            row[i] = jnp.where(mask, jnp.nan, row[i])
    return Settled(values, jacobians, xp.broadcast_to(kink, lanes))


@for_one_market(static_argnums=(2, 3))
def settled_alone(
    market: Market, point: PyTree, names: tuple[str, ...], slots: tuple[Slot, ...], code: Array
) -> Settled:
    """`settled` for one market, compiled."""
    return settled(market, point, names, slots, (), code)


def _moved(market: Market, slots: Sequence[Slot], changes: list[Array]) -> Market:
    """Changes are added, not set, so that slots may overlap."""
    leaves = dict(enumerate(jax.tree.leaves(market)))
    for slot, change in zip(slots, changes, strict=True):
        leaf = leaves[slot.position]
        if slot.entry:
            chosen = np.zeros(leaf.shape[: len(slot.entry)], bool)
            chosen[slot.entry] = True
            change = jnp.where(chosen.reshape(chosen.shape + (1,) * change.ndim), change, 0.0)
        leaves[slot.position] = leaf + change
    return with_leaves(market, leaves)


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
