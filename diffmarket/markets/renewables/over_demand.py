"""Expectations over demand and the largest surplus, when the other surpluses are known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffmarket.markets.renewables import curve
from diffmarket.markets.renewables.curve import Segment
from diffmarket.markets.renewables.curved_pieces import below_threshold, curved_pieces, on_arc
from diffmarket.markets.renewables.model import DayAhead, Expected, Model, add
from diffmarket.markets.renewables.straight_pieces import Largest, Moments, straight_pieces
from diffmarket.solvers.elementwise import rows
from diffmarket.solvers.xla.fusion import materialise


class Nodes(NamedTuple):
    """Outcomes of the surpluses, capacity less commitment, along one axis; and their weights."""

    others: Float[Array, "rivals nodes ..."]
    largest: Largest
    weight: Any

    @staticmethod
    def joined(*groups: "Nodes") -> "Nodes":
        """Groups whose fields broadcast to the shape of one of their `others`, end to end."""

        def widened(group: Nodes) -> Nodes:
            shapes = [jnp.shape(x) for x in (*group.largest, group.weight)]
            shape = jnp.broadcast_shapes(group.others.shape[1:], *shapes)
            others = jnp.broadcast_to(group.others, (len(group.others), *shape))
            rest = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), group[1:])
            return Nodes(others, *rest)

        others, *rest = zip(*map(widened, groups), strict=True)
        columns = (jax.tree.map(lambda *x: jnp.concatenate(x), *field) for field in rest)
        return Nodes(jnp.concatenate(others, axis=1), *columns)


class Shortcuts(NamedTuple):
    """What is known beforehand about the nodes, and saves work."""

    #: With rivalry, the largest surplus starts at the second residual capacity.
    from_second: bool = False
    #: The nodes outside this range have no arc.
    arcs: tuple[int, int] | None = None


def over_demand(
    model: Model,
    day: DayAhead,
    others: Float[Array, "rivals ..."],
    largest: Largest,
    shortcuts: Shortcuts = Shortcuts(),  # noqa: B008
) -> Expected:
    """Each expectation times `largest.mass`. `others` has shortfalls, then ascending surpluses.

    Earnings come in that order, with the largest supplier's last.
    """
    residual_capacities = jnp.where(others > 0, others, 0.0)
    shortfall = residual_capacities - others
    origin = day.cleared - shortfall.sum(axis=0)  # the demand at which net demand is zero
    slope, threshold = model.slope, day.threshold(model)
    top = curve.top_of_curve(residual_capacities, largest.high, slope, threshold, largest.rivalry)

    def straight(only: Segment | None) -> tuple[Moments, Array]:
        return straight_pieces(model, day, origin, top, largest, only, shortcuts.from_second)

    def curved(segment: Segment, kind: Any, among: tuple[int, int] | None = None) -> Moments:
        found = curved_pieces(model, day, origin, segment, kind, among)
        return Moments(*(largest.mass * x for x in found))

    # Above the price at which it runs out, a supplier sells all it has and forgoes the rest of S.
    if len(residual_capacities) == 1:
        segment = curve.only_segment(top)
        total, forgone = straight(segment)
        total, forgone = add(total, curved(segment, on_arc, shortcuts.arcs)), forgone[None]
    else:

        @jax.checkpoint
        def descend(above: Moments, segment: Segment) -> tuple[Moments, Array]:
            own = curved(segment, on_arc, shortcuts.arcs), curved(segment, below_threshold)
            return add(above, *own), above.sales - segment.arc.supply * above.price

        stacked = curve.segments(residual_capacities, top)
        total, forgone = jax.lax.scan(descend, straight(None)[0], stacked, reverse=True)
    earnings = total.sales - forgone - shortfall * total.price

    extra_cost = slope * (threshold * total.excess + total.excess_square / 2)
    committed_cost = day.conventional * (model.min_price + threshold) / 2
    return Expected(
        price=total.price,
        purchase=total.balance + total.unrefunded,
        unrefunded=total.unrefunded,
        conventional_revenue=extra_cost + slope * total.excess_square / 2,
        scheduled_cost=extra_cost + largest.mass * committed_cost,
        production_cost=extra_cost + _curtailed_cost(model, day, origin, largest),
        earnings=jnp.concatenate([earnings, total.sales[None]]),
    )


def _curtailed_cost(model: Model, day: DayAhead, origin: Array, largest: Largest) -> Array:
    """The cost of conventional supply's day-ahead sale, which a surplus curtails first.

    It is the cost of all demand above `origin - C(p)`, less that of all demand above `origin`.
    """
    low, high = (origin + jnp.where(end < 0, end, 0.0) for end in (largest.low, largest.high))
    schedule, prices = day.conventional, (model.min_price, day.threshold(model))
    level = rows((low - schedule, low, high - schedule, high), origin.ndim)
    rising = model.slope * rows((*prices, *prices), origin.ndim)
    tail, offset = materialise(model.demand.above(level)), model.demand.mean - level
    cost = tail.product(offset, offset + 2 * rising) / (2 * model.slope)
    integral = tail.product(offset, offset, offset + 3 * rising) / (6 * model.slope)
    spread = (integral[0] - integral[1]) - (integral[2] - integral[3])
    return jnp.where(low < high, spread, largest.mass * (cost[2] - cost[3]))
