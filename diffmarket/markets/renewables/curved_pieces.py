"""Expectations over the curved pieces of the real-time curve, by Gauss-Legendre panels.

The panels' ends move with the inputs, so derivatives see every kink and jump.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.markets.renewables.curve import Segment
from diffmarket.markets.renewables.model import DayAhead, Model
from diffmarket.markets.renewables.straight_pieces import Moments
from diffmarket.solvers.cubature import gauss
from diffmarket.solvers.elementwise import leading, rows, within
from diffmarket.solvers.xla.fusion import materialise

# Nodes a panel, and standard deviations covered. The shorter rule misses 1e-8 of normal demand.
_FIXED_PANEL, _RANDOM_PANEL = (48, 7.5), (20, 5.75)
# Prices below this share of an arc's highest add nothing, and would draw nodes from the rest.
_LEAST_SHARE = 1e-5


class Panel(NamedTuple):
    """A curved piece: the net demands at its ends, and its nodes between any two.

    `nodes(bounds, unit)` gives net demand, its slope in `unit`, z and S.
    """

    start: Array
    end: Array
    exists: Array
    nodes: Callable[[Array, Array], tuple[Array, Array, Array, Array]]


def on_arc(model: Model, segment: Segment) -> Panel:
    arc = segment.arc

    def nodes(bounds: Array, unit: Array) -> tuple[Array, Array, Array, Array]:
        low, high = materialise(
            jnp.maximum(segment.depth(bounds), jnp.log(_LEAST_SHARE) / arc.rivals)
        )
        price, supply = materialise(arc.at(low + (high - low) * unit))
        net_demand, stretch = arc.serves(price, supply)
        return net_demand, (high - low) * stretch, price, supply

    return Panel(*segment.arc_ends, segment.has_arc, nodes)


def below_threshold(model: Model, segment: Segment) -> Panel:
    filled, active = segment.arc.filled, segment.arc.rivals + 1

    def nodes(bounds: Array, unit: Array) -> tuple[Array, Array, Array, Array]:
        low, high = materialise(segment.low_supply(bounds))
        supply = low + (high - low) * unit
        price = materialise(segment.low_price(supply, model.suppliers - 1))
        return filled + active * supply, active * (high - low), price, supply

    start, end = filled + active * segment.bottom, filled + active * segment.knee_supply
    exists = (segment.knee_price <= segment.arc.threshold) & (segment.knee_supply > 0)
    return Panel(start, end, exists, nodes)


def curved_pieces(
    model: Model,
    day: DayAhead,
    origin: Array,
    segment: Segment,
    kind: Callable[[Model, Segment], Panel],
    among: tuple[int, int] | None = None,
) -> Moments:
    """One kind of piece of a segment. `origin` is the demand at which net demand is zero.

    Only the range `among` of the first axis is integrated, if one is given.
    """
    if among is not None:
        first, last = among
        origins, segments = jax.tree.map(
            lambda x: x[first:last] if np.ndim(x) == origin.ndim else x, (origin, segment)
        )
        padding = [(first, len(origin) - last)] + [(0, 0)] * (origin.ndim - 1)
        found = curved_pieces(model, day, origins, segments, kind)
        return Moments(*(jnp.pad(x, padding) for x in found))
    count, reach = _RANDOM_PANEL if model.cubature else _FIXED_PANEL
    unit, weights = (leading(x, origin.ndim) for x in gauss(count))
    lowest, highest = model.demand.support(reach)
    panel = kind(model, segment)

    def integrate(low: Array, high: Array) -> Moments:
        net_demand, length, price, supply = panel.nodes(rows((low, high), origin.ndim), unit)
        demand = origin + net_demand
        mass = materialise(weights * length * model.demand.density_inside(demand))
        paid, excess = mass * price, jnp.maximum(price - segment.arc.threshold, 0.0)
        terms = paid, paid * (demand - day.load), mass * excess, mass * excess**2, paid * supply
        z, balance, e, e_square, sales = (term.sum(axis=0) for term in terms)
        return Moments(z, balance, jnp.zeros_like(z), e, e_square, sales)

    def up_to(level: Array) -> Moments:
        low, high = lowest - origin, level - origin
        nothing = Moments(*[jnp.zeros_like(origin)] * len(Moments._fields))
        met = panel.exists & (panel.start <= high) & (panel.end >= low) & (high > low)
        return jax.lax.cond(met.any(), lambda: integrate(low, high), lambda: nothing)

    # The second pass, over the demands below the load's purchase, seldom meets any piece.
    both = jax.lax.map(up_to, rows((highest, within(day.load, lowest, highest)), day.load.ndim))
    return Moments(*(x[0] for x in both))._replace(unrefunded=-both.balance[1])
