"""Expectations over capacities when the suppliers, or all but one, have the same commitment.

The range of a surplus is cut into bands, and the outcomes into strata by how many suppliers fall
in each band. A node keeps its place in its band and its rank as the commitment moves, and the
strata's probabilities move instead. The price jumps only between strata, so derivatives of every
order keep the jump terms, with Sobol points as with Gauss nodes.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.markets.renewables.model import DayAhead, Expected, Model
from diffmarket.markets.renewables.over_demand import Nodes, Shortcuts, over_demand
from diffmarket.markets.renewables.straight_pieces import Largest
from diffmarket.solvers.cubature import Cubature
from diffmarket.solvers.elementwise import leading, stack, whole_power, within
from diffmarket.solvers.xla.fusion import materialise


class Strata(NamedTuple):
    """Nodes for some suppliers in ascending bands, of which the first holds the shortfalls.

    The last axis runs over the strata and, within each, over the rule's points.
    """

    members: np.ndarray  # (bands, nodes)
    band: np.ndarray  # (suppliers, nodes)
    place: np.ndarray  # (suppliers, nodes), from 0 to 1 within the band
    spare: np.ndarray  # one more coordinate
    weight: np.ndarray
    repeat: np.ndarray  # marks a second copy of the stratum in which all fall short


class Drawn(NamedTuple):
    """`Strata` at a commitment."""

    surplus: Array
    weight: Array
    any_residual: np.ndarray
    spare: np.ndarray
    repeat: np.ndarray
    arcs: tuple[int, int]  # the nodes at which a residual capacity may exceed k times the threshold


class Outcomes(NamedTuple):
    """Nodes, one supplier's rank at each, and the first at which the curve may have an arc."""

    nodes: Nodes
    rank: Array
    first_arc: int


def expected(model: Model, day: DayAhead) -> Expected:
    """Real time in expectation, with the earnings of any one supplier."""
    drawn = _draw(model, day, model.suppliers - 1, repeat=True)
    largest, weight = _one_more(model, day, drawn, drawn.surplus[-1], drawn.any_residual)
    shortcuts = Shortcuts(from_second=True, arcs=drawn.arcs)
    found = over_demand(model, day, drawn.surplus, largest, shortcuts)
    found = found._replace(earnings=found.earnings.mean(axis=0))
    return Expected(*((weight * value).sum(axis=0) for value in found))


def earnings_slope(model: Model, day: DayAhead) -> Array:
    """How a supplier's earnings change with its own commitment, at a fixed cleared quantity.

    Committing more slides its range of surpluses down: the lowest come in, and the highest go out.
    """
    least, _, most = model.sides(day.commitment)
    highest = _on_top(model, day, most), _beneath(model, day, most, only_short=True)
    lost = (own._replace(nodes=own.nodes._replace(weight=-own.nodes.weight)) for own in highest)
    return _earnings(model, day, *lost, _beneath(model, day, least)) / model.width


def earnings_change(model: Model, day: DayAhead, commitment: Array) -> Array:
    """What one supplier's own `commitment` adds to its earnings: the integral of that slope."""
    # The surpluses that come in and those that go out overlap after a move wider than their range.
    # The overlap cancels, and is left out: nodes spread over it would miss where the price rises.
    (low, high), move = model.capacity, commitment - day.commitment
    up, down = jnp.maximum(move - model.width, 0.0), jnp.minimum(move + model.width, 0.0)
    coming = low - commitment + down, low - day.commitment - up
    going = high - commitment + up, high - day.commitment - down
    starts, ends = [], []
    for after, before in coming, going:
        for side in jnp.minimum, jnp.maximum:
            starts.append(side(after, 0.0))
            ends.append(side(before, 0.0))

    def integral(bounds: tuple[Array, Array]) -> Array:
        start, end = bounds

        def mean() -> Array:
            return _earnings(model, day, *(f(model, day, start, end) for f in (_on_top, _beneath)))

        return (end - start) * jax.lax.cond((start != end).any(), mean, lambda: 0 * start)

    parts = jax.lax.map(integral, (stack(*starts), stack(*ends)))
    return (parts[:2].sum(axis=0) - parts[2:].sum(axis=0)) / model.width


def _on_top(model: Model, day: DayAhead, start: Array, end: Array | None = None) -> Outcomes:
    """Where one supplier has the largest surplus: `start`, or evenly spread from there to `end`."""
    count, spread = model.suppliers - 1, end is not None
    end = start if end is None else end
    rivals = _draw(model, day, count, spare=spread, below=(start, end))
    own = start + (end - start) * rivals.spare
    weight = jnp.where(start + end > 0, rivals.weight, 0.0)
    nodes = Nodes(rivals.surplus, Largest(own, own, 1.0, rivals.any_residual), weight)
    return Outcomes(nodes, jnp.full(weight.shape, count), rivals.arcs[0])


def _beneath(
    model: Model, day: DayAhead, start: Array, end: Array | None = None, only_short: bool = False
) -> Outcomes:
    """Where a rival has a larger surplus, or nobody has one. The two ends have one sign."""
    count, spread = model.suppliers - 1, end is not None
    end = start if end is None else end
    rivals = _draw(model, day, count - 1, spare=spread, repeat=True, every=not only_short)
    own, has_residual = start + (end - start) * rivals.spare, start + end > 0
    rank = (rivals.surplus < own).sum(axis=0)
    slot = leading(np.arange(count), rank.ndim)
    lower = jnp.concatenate([rivals.surplus, own[None]])
    upper = jnp.concatenate([own[None], rivals.surplus])
    others = jnp.where(slot < rank, lower, jnp.where(slot > rank, upper, own))
    largest, weight = _one_more(model, day, rivals, others[-1], rivals.any_residual | has_residual)
    return Outcomes(
        Nodes(others, largest, jnp.where(rivals.repeat & has_residual, 0.0, weight)), rank, 0
    )


def _earnings(model: Model, day: DayAhead, *groups: Outcomes) -> Array:
    others, largest, weight = Nodes.joined(*(group.nodes for group in groups))
    rank = jnp.concatenate([group.rank for group in groups])
    shortcuts = Shortcuts(arcs=(groups[0].first_arc, len(rank)))
    earnings = over_demand(model, day, others, largest, shortcuts).earnings
    is_own = leading(np.arange(model.suppliers), rank.ndim) == rank
    return jnp.where(is_own, weight * earnings, 0.0).sum(axis=(0, 1))


def _one_more(
    model: Model, day: DayAhead, drawn: Drawn, second: Array, rivalry: Any
) -> tuple[Largest, Array]:
    """One more supplier: any of them with the largest surplus, or in the repeat, short too."""
    least, zero, most = model.sides(day.commitment)
    low = jnp.where(drawn.repeat, least, jnp.where(rivalry & (second > zero), second, zero))
    high = jnp.where(drawn.repeat, zero, most)
    # A second residual capacity beyond this supplier's range leaves it no chance to be the largest.
    high = jnp.where(high < low, low, high)
    low, high = materialise((low, high))
    choices = np.where(drawn.repeat, 1, len(drawn.surplus) + 1)
    largest = Largest(low, high, high - low, rivalry & ~drawn.repeat)
    return largest, drawn.weight * choices / model.width


def _draw(
    model: Model,
    day: DayAhead,
    count: int,
    spare: bool = False,
    repeat: bool = False,
    every: bool = True,
    below: tuple[Array, Array] | None = None,
) -> Drawn:
    """Surpluses of `count` suppliers; with `below`, those under a point between its two ends."""
    rule, batch = model.cubature, day.price.ndim
    assert rule is not None
    if spare and count > 1 and not rule.sampled:
        # Only the deviation search has a third axis, and it needs fewer digits.
        rule = rule._replace(size=(rule.size + 1) // 2)
    strata = _strata(rule, count, 2 if rule.sampled else 3, spare, repeat, every)
    # The strata are laid out alike in every scrambling.
    first = None if model.scrambling is None else 0
    members, band, again = (rule.shaped(x, batch, first) for x in (*strata[:2], strata.repeat))
    place, extra = (rule.shaped(x, batch, model.scrambling) for x in (strata.place, strata.spare))
    least, zero, most = model.sides(day.commitment)
    if below is not None:
        most = within(below[0] + (below[1] - below[0]) * extra, zero, most)
    # The curve changes form where the second surplus is k times the threshold: a kink to the rule.
    bend = [] if rule.sampled else [within(model.slope * day.threshold(model), zero, most)]
    surplus, weight = jnp.zeros(()), rule.shaped_weights(strata.weight, batch, model.scrambling)
    for index, (low, high) in enumerate(itertools.pairwise([least, zero, *bend, most])):
        surplus = jnp.where(band == index, low + (high - low) * place, surplus)
        weight = weight * whole_power((high - low) / model.width, members[index], count)
    in_top_band = np.flatnonzero(members[-1].reshape(len(again), -1)[:, 0])
    arcs = (int(in_top_band[0]), int(in_top_band[-1]) + 1) if len(in_top_band) else (0, 0)
    return Drawn(materialise(surplus), weight, members[0] < count, extra, again, arcs)


@functools.cache
def _strata(
    rule: Cubature, count: int, bands: int, spare: bool, repeat: bool, every: bool
) -> Strata:
    points, weights = rule.cube(count + spare)
    strata = list(itertools.combinations_with_replacement(range(bands), count)) if every else []
    found = []
    for index, band in enumerate(strata + [(0,) * count] * repeat):
        members = np.bincount(np.array(band, int), minlength=bands)
        place = points[:count].copy()
        weight = weights * (math.factorial(count) / math.prod(map(math.factorial, members)))
        for own in (np.equal(band, other) for other in range(1, bands)):
            place[own], factor = rule.ascending(place[own])
            weight = weight * factor
        # The strata with a repeat are those to which `_one_more` adds the largest surplus.
        if rule.sampled and repeat and (with_residual := np.equal(band, 1)).any():
            place[with_residual], factor = _below_one_more(place[with_residual])
            weight = weight * factor
        members, slots, again = (
            np.repeat(np.array(x)[..., None], len(weights), axis=-1)
            for x in (members, np.array(band, int), index == len(strata))
        )
        found.append(Strata(members, slots, place, points[count:].sum(axis=0), weight, again))
    return Strata(*(np.concatenate(part, axis=-1) for part in zip(*found, strict=True)))


def _below_one_more(ascending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted uniform places, redrawn as all but the highest of one more; and their weights' factor.

    The factor cancels the range left to the highest, which would otherwise be most of the variance.
    """
    from scipy.special import betaincinv

    count, top = len(ascending), ascending[-1]
    second = betaincinv(count, 2, top**count)
    return ascending * (second / top), 1 / ((count + 1) * (1 - second))
