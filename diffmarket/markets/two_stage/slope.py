"""Slope bids with everyone strategic: both stages' conditions as one system.

Quantities are in units of total demand and prices in units of the competitive price. The unknowns
are each firm's day-ahead sale and three to five numbers that all firms share.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code
from diffmarket.markets.two_stage.clearing import Trades
from diffmarket.markets.two_stage.existence import Reason, least_charge
from diffmarket.markets.two_stage.real_time import discount, shares, slope_price
from diffmarket.markets.two_stage.setting import Setting
from diffmarket.solvers import aggregative
from diffmarket.solvers.aggregative import Point, Shared
from diffmarket.solvers.loops import multistart
from diffmarket.solvers.newton import undamped_newton
from diffmarket.solvers.xla.fusion import materialise

# The relative length of Newton's last step. The error after it is about its square.
_LAST_STEP = 3e-7
# Starts, as the share of demand left to real time: multiples of an estimate, then fixed shares.
_NEAR_STARTS = np.array([1.0, 0.4, 2.0, 4.0])
_FAR_STARTS = np.array([0.2, 0.4, 0.65, 0.9])
# A step this many times longer than its room is heading for an empty stage.
_HOPELESS = 1e4
_ON_THE_EDGE = 1e-11


class _Scaled(NamedTuple):
    cost: Array
    estimated_cost: Array
    spot_charge: Array


def _scaled(market: Setting) -> _Scaled:
    unit = market.supply_slope
    return _Scaled(market.cost * unit, market.estimated_cost * unit, market.spot_charge * unit)


def _conditions(
    rule: str, buyers: int, sold: Array, shared: Shared, market: _Scaled
) -> tuple[Array, Shared]:
    """Each firm's day-ahead condition, and the sums that vanish in equilibrium."""
    shortfall, later, price, *foreseen = shared
    cost, firms, bought = market.cost, len(sold), 1 - shortfall
    charge, committed = market.spot_charge * shortfall / 2, cost * sold
    share, give = materialise(shares(cost, charge + committed, shortfall, later))
    response, added = materialise(discount(share) * give), shortfall * share
    # The loads' conditions, summed, and multiplied by the total response to make one sum of them.
    pressure = (buyers + 1) * price - buyers * (later + charge) - charge
    loads = response * pressure + give * (committed * (1 / bought - 1) - cost * added - charge)
    sums = [sold - bought / firms, share - 1 / firms, loads]
    if rule == "mitigated":
        return price - market.estimated_cost * sold, (*sums,)

    marginal_cost, rivals = committed + cost * added, 1 / (bought - sold)
    if rule == "mirror":
        spillover = cost * added / discount(share)
    else:
        # `per_share` is the rise in the real-time price that wins back one unit of lost share, and
        # `by_rivals` its fall when all day-ahead sales shrink in proportion.
        per_share, by_rivals = foreseen
        sums += [response * per_share - 1 / firms, give * committed - response * by_rivals]
        effect = (cost * give * (bought * per_share) - by_rivals) * rivals
        margin = materialise(later - charge - marginal_cost)
        spillover = added * effect + margin * shortfall * (response * effect - give * cost)
    marginal_profit = price * (1 - sold * rivals) - marginal_cost + spillover
    # A dear firm may sell nothing day-ahead, where its marginal profit is negative.
    idle = materialise(jax.lax.stop_gradient(marginal_profit)) < -committed
    return jnp.where(idle, -committed, marginal_profit), (*sums,)


def _system(market: Setting) -> aggregative.Conditions:
    return partial(_conditions, _rule(market), market.buyers)


def _rule(market: Setting) -> str:
    return "mitigated" if market.mitigation == "day-ahead" else market.concept


def trade(market: Setting, point: Point) -> Trades:
    scaled = _scaled(market)
    (shortfall, later, price, *_), sold = aggregative.differentiable(_system(market), point, scaled)
    cost, half = scaled.cost, scaled.spot_charge / 2
    share, give = shares(cost, half * shortfall + cost * sold, shortfall, later)
    # How each price, with the charge, moves when a load buys one more unit day-ahead.
    push = price / (1 - shortfall)
    relief = (give * (cost * (sold / (1 - shortfall) - share) - half)).sum(0)
    relief = relief / (discount(share) * give).sum(0) - half
    demand, slope = market.total_demand, market.supply_slope
    each = demand * (later + half * shortfall - price) / (push - relief)
    return Trades(
        price_day_ahead=price * demand / slope,
        price_real_time=later * demand / slope,
        sales_day_ahead=sold * demand,
        sales_real_time=share * (shortfall * demand),
        purchases=each - market.demand * (relief / (push - relief)),
        virtual_purchase=market.virtual_bidders * each,
        shortfall=shortfall * demand,
        bid_day_ahead=None if market.mitigation == "day-ahead" else sold * (slope / price),
        bid_real_time=share * (shortfall * slope / later),
    )


def is_entering(market: Setting, point: Point) -> Array:
    """Whether a firm is just entering real time, where the conditions jump."""
    scaled, (shortfall, later, *_) = _scaled(market), point.shared
    entry = scaled.spot_charge * shortfall / 2 + scaled.cost * point.own
    return (abs(later - entry) < _ON_THE_EDGE * later).any(0)


def refine(market: Setting, point: Point) -> Candidate:
    """Full Newton steps from a neighbour's point."""
    system, scaled = _system(market), _scaled(market)

    def advance(point: Point) -> tuple[Point, Array]:
        step = aggregative.newton_step(system, point, scaled)
        return _moved(point, step, 1.0), _length(point, step)

    return _judged(market, *undamped_newton(advance, point, _LAST_STEP))


def find(market: Setting) -> Candidate:
    """Short Newton steps from each start in turn, with real time solved before each step."""
    system, scaled = _system(market), _scaled(market)
    starts = _starts(market, jax.tree.map(lambda x: x[..., None], scaled))

    def advance(point: Point) -> tuple[Point, Array]:
        point = _consistent(scaled, point)
        step = aggregative.newton_step(system, point, scaled)
        length = _length(point, step)
        point = _moved(point, step, jnp.minimum(1.0, 0.5 / length))
        return point, jnp.where(length < _HOPELESS, jnp.minimum(length, 0.5), jnp.inf)

    def start(index: Array | int) -> Point:
        return jax.tree.map(lambda x: x[..., index], starts)

    def attempt(index: Array) -> tuple[Point, Array]:
        return undamped_newton(advance, start(index), _LAST_STEP, 40)

    point, score = multistart(attempt, starts.own.shape[-1], start(0))
    return _judged(market, point, score > 0)


def _starts(market: Setting, scaled: _Scaled) -> Point:
    """The outputs of a single auction, split between the stages in several ways."""
    price = slope_price(scaled.cost, 0.0, 1.0)
    output = shares(scaled.cost, 0.0, 1.0, price)[0]
    # What equal firms leave to real time under the mirror concept.
    passed_on = (price + 1) * scaled.spot_charge / 2
    estimate = price / ((market.buyers + 1) * (passed_on + price**2))
    shortfall = jnp.concatenate([jnp.minimum(estimate * _NEAR_STARTS, 0.8), _FAR_STARTS])
    later, foreseen = price + 0 * shortfall, 2 * (_rule(market) == "subgame-perfect")
    price = later * market.buyers / (market.buyers + 1) + passed_on * shortfall
    return Point((shortfall, later, price, *[later] * foreseen), (1 - shortfall) * output)


def _consistent(market: _Scaled, point: Point) -> Point:
    """The point with day-ahead sales that add up, and the real-time equilibrium that follows."""
    shortfall, later, price, *foreseen = point.shared
    sold = point.own * ((1 - shortfall) / point.own.sum(0))
    entry = market.spot_charge * shortfall / 2 + market.cost * sold
    later = slope_price(market.cost, entry, shortfall, later)
    if foreseen:
        share, give = shares(market.cost, entry, shortfall, later)
        per_share = 1 / (discount(share) * give).sum(0)
        foreseen = [per_share, (give * market.cost * sold).sum(0) * per_share]
    return Point((shortfall, later, price, *foreseen), sold)


def _moved(point: Point, step: Point, fraction: Array | float) -> Point:
    shared, sold = jax.tree.map(lambda x, change: x + fraction * change, point, step)
    return Point(shared, jnp.maximum(sold, 0.0))


def _length(point: Point, step: Point) -> Array:
    """A step's size over the room there is: prices stay positive, and the shortfall in (0, 1)."""
    shortfall, later, price, *_ = point.shared
    bought = 1 - shortfall
    rooms = (jnp.minimum(shortfall, bought), later, price)
    shared = sum((change / room) ** 2 for change, room in zip(step.shared, rooms, strict=False))
    return jnp.sqrt(shared + (step.own**2).sum(0) / bought**2)


def _judged(market: Setting, point: Point, converged: Array) -> Candidate:
    shortfall, later, price, *_ = point.shared
    converged &= (shortfall > 0) & (shortfall < 1) & (later > 0) & (price > 0)
    code = jnp.where(converged, Code.UNVERIFIED, Code.NOT_CONVERGED)
    equal = (market.cost == market.cost[0]).all(0)
    if _rule(market) == "mirror":
        return Candidate(point, code, Reason.NO_ROOT)
    if _rule(market) == "mitigated":
        exact = (market.estimated_cost == market.cost).all(0)
        none = equal & exact & (market.buyers >= market.firms - 2)
        reason = jnp.where(none, Reason.TOO_MANY_BUYERS, Reason.MITIGATED_UNEQUAL)
        return Candidate(point, jnp.where(none, Code.NO_EQUILIBRIUM, code), reason)
    least = least_charge(market)
    none = equal & (market.spot_charge <= least)
    reason = jnp.where(
        market.spot_charge <= 1.5 * least, Reason.SMALL_CHARGE_UNEQUAL, Reason.NO_ROOT
    )
    reason = jnp.where(none, Reason.SMALL_CHARGE, reason)
    return Candidate(point, jnp.where(none, Code.NO_EQUILIBRIUM, code), reason, (least, 3 * least))
