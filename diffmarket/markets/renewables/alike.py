"""Expectations over capacities when the suppliers, or all but one, have the same commitment.

The range of a surplus is cut into bands, and the outcomes into strata by how many suppliers fall
in each band. A node keeps its place in its band and its rank as the commitment moves, and the
strata's probabilities move instead. The price jumps only between strata, so derivatives of every
order keep the jump terms, with Sobol points as with Gauss nodes.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.markets.renewables.model import DayAhead, Expected, Model, add
from diffmarket.markets.renewables.over_demand import over_demand
from diffmarket.markets.renewables.scarcity import over_one_capacity, sides
from diffmarket.solvers.cubature import Cubature
from diffmarket.solvers.elementwise import leading, stack, whole_power, within


class Strata(NamedTuple):
    """Nodes for some suppliers in ascending bands, of which the first holds the shortfalls."""

    members: np.ndarray  # (bands, strata)
    band: np.ndarray  # (suppliers, strata, 1)
    place: np.ndarray  # (suppliers, strata, points), from 0 to 1 within the band
    spare: np.ndarray  # (points,), one more coordinate
    weight: np.ndarray  # (strata, points)


def expected(model: Model, day: DayAhead) -> Expected:
    """Real time in expectation, with the earnings of any one supplier."""
    count = model.suppliers
    surplus, weight, _ = _nodes(model, day, count, least_rooms=2)
    rivalry = over_demand(model, day, surplus)
    rivalry = rivalry._replace(earnings=rivalry.earnings.mean(axis=0))

    others, chance, _ = _shortfalls(model, day, count - 1)
    scarcity = over_one_capacity(model, day, day.commitment, others, 1.0, count)
    scarcity = scarcity._replace(earnings=(scarcity.earnings + others * scarcity.price) / count)
    return add(
        Expected(*((weight * value).sum(axis=(0, 1)) for value in rivalry)),
        Expected(*((chance * value).sum(axis=0) for value in scarcity)),
    )


def earnings_at(model: Model, day: DayAhead, start: Array, end: Array | None = None) -> Array:
    """A supplier's expected earnings given its own surplus; its rivals have `day.commitment`.

    With `end`, their mean over the surpluses from `start` to there, which must have one sign.
    """
    day = jax.tree.map(lambda x: jnp.broadcast_to(x, start.shape), day)
    count, spread = model.suppliers - 1, end is not None
    end = start if end is None else end
    has_room = start + end > 0

    rivals, weight, (spare, rooms) = _nodes(model, day, count, least_rooms=1, spare=spread)
    own = start + (end - start) * spare
    rank = (rivals < own).sum(axis=0)
    slot = leading(np.arange(count + 1), rank.ndim)
    lower, upper = jnp.concatenate([rivals, rivals[-1:]]), jnp.concatenate([rivals[:1], rivals])
    surplus = jnp.where(slot < rank, lower, jnp.where(slot > rank, upper, own))
    earnings = jnp.where(slot == rank, over_demand(model, day, surplus).earnings, 0.0).sum(axis=0)
    rivalry = jnp.where(has_room | (rooms > 1), weight * earnings, 0.0).sum(axis=(0, 1))

    others, chance, spare = _shortfalls(model, day, count - 1, spare=spread)
    own = start + (end - start) * spare
    lone_rivals = jnp.where(has_room, 0.0, count)
    scarcity = over_one_capacity(model, day, day.commitment, others + own, 1.0, lone_rivals)
    return rivalry + (chance * own * scarcity.price).sum(axis=0)


def earnings_slope(model: Model, day: DayAhead) -> Array:
    """How a supplier's earnings change with its own commitment, at a fixed cleared quantity.

    Committing more slides its range of surpluses down: the lowest come in, and the highest go out.
    """
    least, _, most = sides(model, day.commitment)
    gained, lost = earnings_at(model, day, stack(least, most))
    return (gained - lost) / model.width


def earnings_change(model: Model, day: DayAhead, commitment: Array) -> Array:
    """What one supplier's own `commitment` adds to its earnings: the integral of that slope."""
    starts, ends = [], []
    for end in model.capacity:
        before, after = end - day.commitment, end - commitment
        for side in jnp.minimum, jnp.maximum:
            starts.append(side(after, 0.0))
            ends.append(side(before, 0.0))
    start, end = stack(*starts), stack(*ends)
    parts = (end - start) * earnings_at(model, day, start, end)
    return (parts[:2].sum(axis=0) - parts[2:].sum(axis=0)) / model.width


def _nodes(
    model: Model, day: DayAhead, count: int, least_rooms: int, spare: bool = False
) -> tuple[Array, Array, tuple[np.ndarray, np.ndarray]]:
    """Surpluses (supplier, stratum, point, ...), weights, and the spare coordinate and rooms."""
    rule, batch = model.cubature, day.price.ndim
    assert rule is not None
    least, zero, most = sides(model, day.commitment)
    # The curve's top changes form where a room is k times the threshold: a kink to Gauss nodes.
    bend = [] if rule.sampled else [within(model.slope * day.threshold(model), zero, most)]
    edges = [least, zero, *bend, most]
    strata = _strata(rule, count, len(edges) - 1, least_rooms, spare)
    surplus, weight = jnp.zeros(()), rule.shaped_weights(strata.weight, batch)
    for band, (low, high) in enumerate(itertools.pairwise(edges)):
        inside = low + (high - low) * rule.shaped(strata.place, batch)
        surplus = jnp.where(leading(strata.band == band, batch), inside, surplus)
        members = leading(strata.members[band], batch + 1)
        weight = weight * whole_power((high - low) / model.width, members, count)
    rooms = leading(count - strata.members[0], batch + 1)
    return surplus, weight, (rule.shaped(strata.spare, batch), rooms)


@functools.cache
def _strata(rule: Cubature, count: int, bands: int, least_rooms: int, spare: bool) -> Strata:
    points, weights = rule.cube(count + spare)
    found = []
    for band in itertools.combinations_with_replacement(range(bands), count):
        members = np.bincount(band, minlength=bands)
        if count - members[0] < least_rooms:
            continue
        place = points[:count].copy()
        weight = weights * (math.factorial(count) / math.prod(map(math.factorial, members)))
        for index in range(1, bands):
            own = np.equal(band, index)
            place[own], factor = rule.ascending(place[own])
            weight = weight * factor
        found.append((members, np.array(band)[:, None], place, weight))
    members, band, place, weight = (np.stack(part) for part in zip(*found, strict=True))
    return Strata(members.T, band.swapaxes(0, 1), place.swapaxes(0, 1), points[-1], weight)


def _shortfalls(
    model: Model, day: DayAhead, count: int, spare: bool = False
) -> tuple[Array, Array, np.ndarray]:
    """The total surplus of `count` suppliers who all fall short, weights, a spare coordinate."""
    rule, batch = model.cubature, day.price.ndim
    assert rule is not None
    # These nodes are cheap, and the jump makes their integrand the sharpest.
    rule = rule if rule.sampled else rule._replace(size=2 * rule.size)
    points, weights = rule.cube(count + spare)
    least, zero, _ = sides(model, day.commitment)
    total = count * least + (zero - least) * rule.shaped(points[:count].sum(axis=0), batch)
    chance = rule.shaped_weights(weights, batch) * ((zero - least) / model.width) ** count
    return total, chance, rule.shaped(points[count:].sum(axis=0), batch)
