"""Expectations over capacities when each supplier has a commitment of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.markets.renewables.model import DayAhead, Expected, Model, add
from diffmarket.markets.renewables.over_demand import Nodes, over_demand
from diffmarket.markets.renewables.straight_pieces import Largest
from diffmarket.solvers.cubature import Cubature, gauss
from diffmarket.solvers.elementwise import by_rank, from_rank, leading, ranks, stack, within


def at_capacities(model: Model, day: DayAhead, capacity: Float[Array, "n ..."]) -> Expected:
    """Real time in expectation when capacities are known."""
    surplus = capacity - day.commitment
    rank = ranks(surplus)
    ordered = by_rank(surplus, rank)
    largest = Largest(ordered[-1], ordered[-1], 1.0, ordered[-2] > 0)
    found = over_demand(model, day, ordered[:-1], largest)
    return found._replace(earnings=from_rank(found.earnings, rank))


def expected(model: Model, day: DayAhead) -> Expected:
    """Real time in expectation over uniform capacities, with earnings by supplier."""

    def turn(total: Expected, index: Array) -> tuple[Expected, None]:
        shift = model.suppliers - 1 - index
        found = _with_last_largest(model, day, jnp.roll(day.commitment, shift, axis=0))
        return add(total, found._replace(earnings=jnp.roll(found.earnings, -shift, axis=0))), None

    nothing = Expected(*[jnp.zeros_like(day.price)] * len(Expected._fields))
    start = nothing._replace(earnings=jnp.zeros_like(day.commitment))
    return jax.lax.scan(turn, start, jnp.arange(model.suppliers))[0]


def _with_last_largest(model: Model, day: DayAhead, commitment: Array) -> Expected:
    """Where the last supplier has most residual capacity, and a share of where none has any."""
    rule, batch, count = model.cubature, day.price.ndim, model.suppliers
    assert rule is not None
    least, zero, most = model.sides(commitment)
    points, weights = rule.cube(count - 1)
    points = rule.shaped(points, batch, model.scrambling)
    weights = rule.shaped_weights(weights, batch, model.scrambling)
    short = least[:-1, None] + (zero - least)[:-1, None] * points
    chance = weights * ((zero - least)[:-1] / model.width).prod(axis=0)

    def with_residual(others: Array, weight: Array | np.ndarray, rivalry: Array | bool) -> Nodes:
        second = others.max(axis=0)
        low = jnp.where(second > zero[-1], second, zero[-1])
        low = jnp.where(second > 0, low, zero[-1])
        high = jnp.where(low > most[-1], low, most[-1])
        return Nodes(others, Largest(low, high, high - low, rivalry & (high > 0)), weight)

    all_short = Largest(least[-1], zero[-1], zero[-1] - least[-1], False)
    groups = [Nodes(short, all_short, chance / count)]
    if rule.sampled:
        # The rule for rivals is continuous in each surplus, so it can be sampled everywhere. Where
        # it does not apply it is replaced, at points that stay inside that region as it moves.
        anywhere = least[:-1, None] + model.width * points
        groups += [with_residual(anywhere, weights, True), with_residual(short, -chance, True)]
        groups += [with_residual(short, chance, False)]
    else:
        others, weight = _nested_panels(model, day, rule, (least, zero, most))
        groups += [with_residual(others, weight, (others > 0).any(axis=0))]

    others, largest, weight = Nodes.joined(*groups)
    rank = ranks(others)
    found = over_demand(model, day, by_rank(others, rank), largest)
    earnings = jnp.concatenate([from_rank(found.earnings[:-1], rank), found.earnings[-1:]])
    found = found._replace(earnings=earnings)
    return Expected(*((weight * x).sum(axis=-weight.ndim) / model.width for x in found))


def _nested_panels(
    model: Model, day: DayAhead, rule: Cubature, sides: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """Surpluses of all but the last supplier, and weights. Panels end at every jump and kink."""
    batch, (least, zero, most) = day.price.shape, sides
    unit, weights = (leading(x, len(batch) + 2) for x in gauss(rule.size))
    chosen: list[Array] = []
    weight = jnp.ones((1, *batch))
    for i in range(model.suppliers - 1):
        # Ranges are equally wide, so one end at most of a later supplier's lies in this one.
        ends = [jnp.where(least[j] > least[i], least[j], most[j]) for j in range(i + 1, len(least))]
        cuts = stack(model.slope * day.threshold(model), *ends, *chosen, weight)[:-1]
        cuts = within(cuts, zero[i], most[i])
        edges = stack(least[i], zero[i], *by_rank(cuts, ranks(cuts)), most[i])
        length = edges[1:] - edges[:-1]
        parts = stack(*chosen, edges[:-1] + length * unit, weight * length * weights / model.width)
        *chosen, weight = (part.reshape(-1, *batch) for part in parts)
    return jnp.stack(chosen), weight
