"""The real-time supply function equilibrium, built downwards from its top in one pass.

All suppliers follow one curve S(z) until they run out. With n active rivals it solves
n z S' = S - K z, where K is the conventional slope above the threshold price and 0 below it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.solvers.elementwise import ratio, whole_power, within
from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.newton import increasing_root

# Tied residual capacities make a double root. This far from it, derivatives are those of one side.
_TIE = 1e-9
_LOWEST_RATIO = 1e-100


class Arc(NamedTuple):
    """The solution above the threshold through (`price`, `supply`), by depth = ln(z / price) / n.

    `filled` is what the suppliers that have run out sell. `rivals` may be a Python integer.
    """

    rivals: Any
    price: Array
    supply: Array
    filled: Array
    slope: Array
    threshold: Array

    def at(self, depth: Any) -> tuple[Array, Array]:
        """z and S."""
        root = jnp.exp(depth)
        rest: Array | float
        if isinstance(self.rivals, int) and self.rivals == 1:
            rest, bend = 1.0, depth
        else:
            more = self.rivals - 1
            rest = jnp.exp(more * depth)
            bend = jnp.where(more > 0, (rest - 1) * (1 / jnp.maximum(more, 1)), depth)
        return self.price * root * rest, root * (self.supply - self.slope * self.price * bend)

    def offer(self, depth: Any) -> tuple[Array, Array]:
        """S, and its slope in depth."""
        price, supply = self.at(depth)
        return supply, supply - self.slope * price

    def served(self, depth: Any) -> tuple[Array, Array]:
        """The net demand that clears, and its slope in depth."""
        return self.serves(*self.at(depth))

    def serves(self, price: Array, supply: Array) -> tuple[Array, Array]:
        """The same, at a point of the arc."""
        offered = self.filled + (self.rivals + 1) * supply
        slope = (self.rivals + 1) * supply - self.slope * price
        return offered + self.slope * (price - self.threshold), slope


class Segment(NamedTuple):
    """The curve from one exit to the next: `arc` down to the depth `knee`, then S ∝ z^(1/n)."""

    arc: Arc
    knee: Array
    knee_price: Array
    knee_supply: Array
    bottom: Array

    @property
    def has_arc(self) -> Array:
        return self.arc.price > self.arc.threshold

    @property
    def arc_ends(self) -> tuple[Array, Array]:
        """The net demands at the knee and at the top, if there is an arc."""
        arc = self.arc
        at_knee, _ = arc.serves(self.knee_price, self.knee_supply)
        at_top, _ = arc.serves(arc.price, arc.supply)
        return at_knee, at_top

    def low_price(self, supply: Array, most_rivals: int) -> Array:
        """z at a supply between `bottom` and the knee."""
        share = supply * ratio(1.0, self.knee_supply)
        return self.knee_price * whole_power(share, self.arc.rivals, most_rivals)

    def low_supply(self, net_demand: Array) -> Array:
        """S where a net demand clears below the threshold, or the nearer end of that part."""
        supply = (net_demand - self.arc.filled) / (self.arc.rivals + 1)
        return within(supply, self.bottom, self.knee_supply)

    def depth(self, net_demand: Array) -> Array:
        """Where a net demand clears on the arc, or the arc's nearer end."""
        low, high = self.arc_ends
        inside = self.has_arc & (net_demand > low) & (net_demand < high)
        chord = self.knee * ratio(high - net_demand, high - low)
        depth = _solve(Arc.served, self.arc, net_demand, self.knee, chord, inside)
        return jnp.where(inside, depth, jnp.where(net_demand < high, self.knee, 0.0))


class Top(NamedTuple):
    """The curve once the second largest supplier has run out, which it does at `price`.

    The largest sells from `second` to `step_end` at `step_price`, and then k z until it runs out.
    """

    second: Array
    filled: Array
    price: Array
    step_price: Array
    step_end: Array
    slope: Array
    threshold: Array

    def served(self, supply: Array) -> Array:
        """The net demand at which the largest supplier comes to sell `supply`."""
        conventional = self.slope * (self.price - self.threshold)
        conventional += jnp.where(supply >= self.step_end, supply - self.step_end, 0.0)
        return self.filled + supply + conventional


def top_of_curve(
    residual_capacities: Float[Array, "rivals ..."],
    largest: Array,
    slope: Array,
    threshold: Array,
    rivalry: Any,
) -> Top:
    """Without `rivalry` only the largest can sell more, and it offers all of that at price zero."""
    second, reach = residual_capacities[-1], slope * threshold
    beyond_all = 2 * abs(largest) + reach
    return Top(
        second=second,
        filled=residual_capacities.sum(axis=0),
        price=jnp.where(second > reach, second / slope, threshold),
        step_price=jnp.where(rivalry, threshold, 0.0),
        step_end=jnp.where(rivalry, jnp.where(second > reach, second, reach), beyond_all),
        slope=slope,
        threshold=threshold,
    )


def only_segment(top: Top) -> Segment:
    """With two suppliers the one segment ends at the origin, so it needs no root."""
    zero, reach = jnp.zeros_like(top.second), top.slope * top.threshold
    arc = Arc(1, top.price, top.second, zero, top.slope, top.threshold)
    knee = _threshold_depth(arc)
    supply = jnp.where(arc.price > top.threshold, reach * (1 - knee), top.second)
    return Segment(arc, knee, top.threshold, supply, zero)


def segments(residual_capacities: Float[Array, "rivals ..."], top: Top) -> Segment:
    """The segments, stacked from the lowest: each ends where one more supplier runs out."""
    count = len(residual_capacities)

    def descend(state: tuple[Array, Array], given: Any) -> Any:
        (price, filled), (rivals, supply, bottom) = state, given
        arc = Arc(rivals, price, supply, filled - supply, top.slope, top.threshold)
        segment = _segment(arc, bottom)
        return (segment.low_price(bottom, count), arc.filled), segment

    bottoms = jnp.concatenate([jnp.zeros_like(residual_capacities[:1]), residual_capacities[:-1]])
    given = np.arange(count, 0, -1, dtype=np.int32), residual_capacities, bottoms
    return jax.lax.scan(descend, (top.price, top.filled), given, reverse=True)[1]


def clear(
    residual_capacities: Float[Array, "n ..."],
    slope: Array,
    threshold: Array,
    net_demand: Float[Array, "m ..."],
) -> tuple[Array, Array, Array]:
    """z and S at each net demand, and the price at which each supplier runs out, in order."""
    rivalry, largest = residual_capacities[-2] > 0, residual_capacities[-1]
    top = top_of_curve(residual_capacities[:-1], largest, slope, threshold, rivalry)
    stacked = segments(residual_capacities[:-1], top)

    # The segment that serves a net demand is the highest that begins below it.
    def choose(chosen: Segment, segment: Segment) -> tuple[Segment, None]:
        arc = segment.arc
        extra = slope * jnp.maximum(segment.knee_price - threshold, 0.0)
        reached = net_demand >= arc.filled + (arc.rivals + 1) * segment.bottom + extra
        return jax.tree.map(lambda new, old: jnp.where(reached, new, old), segment, chosen), None

    shape = jnp.broadcast_shapes(net_demand.shape, residual_capacities.shape[1:])
    lowest = jax.tree.map(lambda x: jnp.broadcast_to(x[0], shape), stacked)
    segment, _ = jax.lax.scan(choose, lowest, stacked)
    low_supply = segment.low_supply(net_demand)
    left = net_demand - top.filled
    stretch_supply = (left + slope * threshold) / 2
    pieces = [
        (net_demand <= 0, 0.0, 0.0),
        (net_demand > top.served(largest), threshold + (left - largest) / slope, largest),
        (net_demand > top.served(top.step_end), stretch_supply / slope, stretch_supply),
        (net_demand > top.served(top.second), top.step_price, left),
        (
            segment.has_arc & (net_demand >= segment.arc_ends[0]),
            *segment.arc.at(segment.depth(net_demand)),
        ),
    ]
    price, supply = segment.low_price(low_supply, len(residual_capacities) - 1), low_supply
    for applies, own_price, own_supply in reversed(pieces):
        price, supply = jnp.where(applies, own_price, price), jnp.where(applies, own_supply, supply)
    last_price = jnp.where(largest > slope * threshold, largest / slope, threshold)
    run_out = jnp.concatenate([stacked.arc.price, last_price[None]])
    return price, supply, jnp.where(rivalry & (residual_capacities > 0), run_out, 0.0)


def _threshold_depth(arc: Arc) -> Array:
    """The depth at which the arc comes down to the threshold; 0 if it starts no higher."""
    share = jnp.maximum(ratio(arc.threshold, arc.price, 1.0), _LOWEST_RATIO)
    return jnp.where(arc.price > arc.threshold, jnp.log(share) / arc.rivals, 0.0)


def _segment(arc: Arc, bottom: Array) -> Segment:
    deepest = _threshold_depth(arc)
    lowest = jnp.where(arc.price > arc.threshold, arc.at(deepest)[1], arc.supply)
    ends_above = (arc.price > arc.threshold) & (bottom > lowest)
    # Start from the parabola that fits the arc at its top, where its slope may vanish.
    rise, fall = arc.supply - arc.slope * arc.price, arc.supply - bottom
    bend = arc.rivals * arc.slope * arc.price - rise
    start = -ratio(2 * fall, rise + jnp.sqrt(jnp.maximum(rise**2 + 2 * bend * fall, 0.0)))
    depth = _solve(Arc.offer, arc, bottom, deepest, start, ends_above, shallowest=-_TIE)
    return Segment(
        arc=arc,
        knee=jnp.where(ends_above, depth, deepest),
        knee_price=jnp.where(
            ends_above,
            arc.at(depth)[0],
            jnp.where(arc.price < arc.threshold, arc.price, arc.threshold),
        ),
        knee_supply=jnp.where(ends_above, bottom, lowest),
        bottom=bottom,
    )


def _solve(
    rising: Any,
    arc: Arc,
    target: Array,
    deepest: Array,
    start: Array,
    wanted: Array,
    shallowest: float = 0.0,
) -> Array:
    """The depth at which `rising(arc, depth)` equals `target`, where `wanted`; finite elsewhere."""
    static = isinstance(arc.rivals, int)
    rivals = arc.rivals

    def equation(depth: Array, given: tuple[Arc, Array]) -> tuple[Array, Array]:
        value, slope = rising(given[0]._replace(rivals=rivals) if static else given[0], depth)
        return value - given[1], slope

    given = (arc._replace(rivals=None) if static else arc), target
    frozen, deepest, start = jax.lax.stop_gradient((given, deepest, start))
    # Shifted by one, so that the relative tolerance also serves near the top.
    high = jnp.where(wanted, jnp.maximum(shallowest, deepest), 0.0) - 1
    low = jnp.where(wanted, deepest, 0.0) - 1
    root = 1 + increasing_root(lambda x: equation(x + 1, frozen), low, high, start - 1, 1e-8)
    return implicit(
        lambda depth, given: equation(depth, given)[0],
        root,
        given,
        lambda depth, given, change: change * ratio(1.0, equation(depth, given)[1]),
    )
