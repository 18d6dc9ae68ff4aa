"""Expectations over demand, at given capacities.

Straight pieces of the real-time curve have closed forms. Curved ones get Gauss-Legendre panels
whose ends move with the inputs, so derivatives see every kink and jump.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffmarket.markets.renewables import curve
from diffmarket.markets.renewables.curve import Segment, Top
from diffmarket.markets.renewables.demand import Tail
from diffmarket.markets.renewables.model import DayAhead, Expected, Model, add
from diffmarket.solvers.cubature import gauss
from diffmarket.solvers.elementwise import leading, stack, within

# Nodes a panel, and standard deviations covered. An integral over capacities averages errors out.
_FIXED_PANEL, _RANDOM_PANEL = (48, 7.5), (16, 5.75)
# Prices below this share of an arc's highest add nothing, and would draw nodes from the rest.
_LEAST_SHARE = 1e-5
# In standard deviations. A steeper straight piece would lose more to rounding than it holds.
_SHORTEST_PIECE = 1e-7


class Moments(NamedTuple):
    """Expectations over a piece of the curve; e is the price's excess over the threshold."""

    price: Array  # z
    balance: Array  # (D - q) z
    unrefunded: Array  # (q - D)⁺ z
    excess: Array  # e
    excess_square: Array  # e²
    sales: Array  # S z


def over_demand(
    model: Model, day: DayAhead, surplus: Float[Array, "n ..."], rivalry: Any = True
) -> Expected:
    """`surplus` is capacity less commitment: shortfalls first, then rooms in ascending order.

    Earnings come in the same order. `rivalry` says that the rule for two or more rooms applies.
    """
    rooms = jnp.where(surplus > 0, surplus, 0.0)
    shortfall = rooms - surplus
    origin = day.cleared - shortfall.sum(axis=0)  # the demand at which net demand is zero
    slope, threshold = model.slope, day.threshold(model)
    top = curve.top_of_curve(rooms, slope, threshold, rivalry)

    # Above the price at which it runs out, a supplier sells its room and no longer S.
    if len(rooms) == 2:
        segment = curve.only_segment(top, slope, threshold)
        upper, lower = _straight(model, day, origin, top, segment)
        total = add(upper, lower, _curved(model, day, origin, segment, (_on_arc,)))
        forgone = (upper.sales - top.second * upper.price)[None]
    else:
        upper, _ = _straight(model, day, origin, top, None)

        @jax.checkpoint
        def descend(above: Moments, segment: Segment) -> tuple[Moments, Array]:
            own = _curved(model, day, origin, segment, (_on_arc, _below_threshold))
            return add(above, own), above.sales - segment.arc.supply * above.price

        stacked = curve.segments(rooms, top, slope, threshold)
        total, forgone = jax.lax.scan(descend, upper, stacked, reverse=True)
    sales = total.sales - jnp.concatenate([forgone, jnp.zeros_like(forgone[:1])])

    extra_cost = slope * (threshold * total.excess + total.excess_square / 2)
    return Expected(
        price=total.price,
        purchase=total.balance + total.unrefunded,
        unrefunded=total.unrefunded,
        conventional_revenue=extra_cost + slope * total.excess_square / 2,
        scheduled_cost=extra_cost + committed_cost(model, day),
        production_cost=extra_cost + curtailed_cost(model, day, origin),
        earnings=sales - shortfall * total.price,
    )


def committed_cost(model: Model, day: DayAhead) -> Array:
    """The area under conventional supply up to its day-ahead sale."""
    return day.conventional * (model.min_price + day.threshold(model)) / 2


def curtailed_cost(model: Model, day: DayAhead, origin: Array, order: int = 1) -> Array:
    """That area's expectation when a surplus curtails conventional supply first.

    With `order` 2, its integral over `origin` from there upwards.
    """
    first = cost_above(model, origin - day.conventional, model.min_price, order)
    return first - cost_above(model, origin, day.threshold(model), order)


def cost_above(model: Model, level: Array, price: Array, order: int) -> Array:
    """The expected cost of serving demand above `level`, at a marginal cost rising from `price`.

    Each further `order` is the integral of the one before over `level`, from there upwards.
    """
    tail, offset = model.demand.above(level), model.demand.mean - level
    rising = offset + (order + 1) * model.slope * price
    return tail.product(*[offset] * order, rising) / (model.slope * (2 if order == 1 else 6))


def _straight(
    model: Model, day: DayAhead, origin: Array, top: Top, segment: Segment | None
) -> tuple[Moments, Any]:
    """The pieces where one supplier is left; and, of two, where both are below the threshold."""
    demand, slope, threshold = model.demand, model.slope, day.threshold(model)
    step, stretch, tail = (origin + edge for edge in top.edges(slope, threshold))
    at_load = demand.above(day.load)

    def beyond(level: Array) -> tuple[Tail, Tail]:
        whole = demand.above(level)
        return whole, jax.tree.map(
            lambda a, b: jnp.where(level < day.load, a - b, 0.0), whole, at_load
        )

    def piece(start: Array, ends: Any, price: Any, rise: Any, supply: Any, share: Any) -> Moments:
        """From `start`, z and S grow by `rise` and `share` for each MW of demand."""
        part, unused = ends[0] if len(ends) == 1 else jax.tree.map(jnp.subtract, *ends)
        offset, load = demand.mean - start, demand.mean - day.load
        middle = price + rise * offset

        def times_price(event: Tail, level: Any) -> tuple[Array, Array]:
            return (
                level * event.mass + rise * event.first,
                level * event.first + rise * event.second,
            )

        z, z_demand = times_price(part, middle)
        unused_z, unused_z_demand = times_price(unused, middle)
        e, e_demand = times_price(part, middle - threshold)
        return Moments(
            price=z,
            balance=z_demand + load * z,
            unrefunded=-(unused_z_demand + load * unused_z),
            excess=e,
            excess_square=(middle - threshold) * e + rise * e_demand,
            sales=(supply + share * offset) * z + share * z_demand,
        )

    at_step, at_stretch, at_tail = beyond(step), beyond(stretch), beyond(tail)
    upper = add(
        _no_excess(piece(step, (at_step, at_stretch), top.step_price, 0.0, top.second, 1.0)),
        piece(stretch, (at_stretch, at_tail), top.second_price, 0.5 / slope, top.step_supply, 0.5),
        piece(tail, (at_tail,), top.last_price, 1 / slope, top.largest, 0.0),
    )
    if segment is None:
        return upper, None
    length = 2 * segment.knee_supply
    rise = threshold / jnp.maximum(length, _SHORTEST_PIECE * demand.std)
    ends = beyond(origin), beyond(origin + length)
    return upper, _no_excess(piece(origin, ends, 0.0, rise, 0.0, 0.5))


def _no_excess(moments: Moments) -> Moments:
    zero = jnp.zeros_like(moments.price)
    return moments._replace(excess=zero, excess_square=zero)


class Panel(NamedTuple):
    """A curved piece: the net demands at its ends, and its nodes between any two."""

    start: Array
    end: Array
    exists: Array
    nodes: Callable[[Array, Array], tuple[Array, Array, Array, Array]]


def _on_arc(model: Model, segment: Segment) -> Panel:
    arc = segment.arc

    def nodes(bounds: Array, unit: Array) -> tuple[Array, Array, Array, Array]:
        low, high = jnp.maximum(segment.depth(bounds), jnp.log(_LEAST_SHARE) / arc.rivals)
        depth = low + (high - low) * unit
        net_demand, stretch = arc.served(depth)
        return net_demand, (high - low) * stretch, *arc.at(depth)

    return Panel(arc.served(segment.knee)[0], arc.served(0.0)[0], segment.has_arc, nodes)


def _below_threshold(model: Model, segment: Segment) -> Panel:
    filled, active = segment.arc.filled, segment.arc.rivals + 1

    def nodes(bounds: Array, unit: Array) -> tuple[Array, Array, Array, Array]:
        low, high = segment.low_supply(bounds)
        supply = low + (high - low) * unit
        price = segment.low_price(supply, model.suppliers - 1)
        return filled + active * supply, active * (high - low), price, supply

    start, end = filled + active * segment.bottom, filled + active * segment.knee_supply
    return Panel(start, end, segment.knee_price <= segment.arc.threshold, nodes)


def _curved(model: Model, day: DayAhead, origin: Array, segment: Segment, kinds: Any) -> Moments:
    """A segment's curved pieces, over all demands and then over those below the load's purchase."""
    count, reach = _RANDOM_PANEL if model.cubature else _FIXED_PANEL
    unit, weights = (leading(x, origin.ndim) for x in gauss(count))
    lowest, highest = model.demand.support(reach)

    def integrate(panel: Panel, low: Array, high: Array) -> Moments:
        net_demand, length, price, supply = panel.nodes(stack(low, high), unit)
        demand = origin + net_demand
        mass = weights * length * model.demand.density_inside(demand)
        paid = mass * price
        excess = jnp.maximum(price - segment.arc.threshold, 0.0)
        terms = paid, paid * (demand - day.load), mass * excess, mass * excess**2, paid * supply
        z, balance, e, e_square, sales = (term.sum(axis=0) for term in terms)
        return Moments(z, balance, jnp.zeros_like(z), e, e_square, sales)

    def up_to(level: Array) -> Moments:
        low, high = lowest - origin, level - origin
        nothing = Moments(*jnp.zeros((len(Moments._fields), *origin.shape)))
        found = []
        for panel in (kind(model, segment) for kind in kinds):
            met = panel.exists & (panel.start <= high) & (panel.end >= low) & (high > low)
            work = functools.partial(integrate, panel, low, high)
            found.append(jax.lax.cond(met.any(), work, lambda: nothing))
        return add(*found)

    levels = stack(highest, within(day.load, lowest, highest))
    both = jax.lax.map(up_to, levels)
    return jax.tree.map(lambda x: x[0], both)._replace(unrefunded=-both.balance[1])
