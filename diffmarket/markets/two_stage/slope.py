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
from diffmarket.markets.two_stage.parameters import Parameters
from diffmarket.markets.two_stage.real_time import discount, shares, slope_price
from diffmarket.solvers import aggregative
from diffmarket.solvers.aggregative import Shared, Variables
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


def _scaled(market: Parameters) -> _Scaled:
    unit = market.supply_slope
    return _Scaled(market.cost * unit, market.estimated_cost * unit, market.spot_charge * unit)


def _conditions(
    rule: str, buyers: int, output_day_ahead: Array, shared: Shared, market: _Scaled
) -> tuple[Array, Shared]:
    """Each firm's day-ahead condition, and the sums that vanish in equilibrium."""
    shortfall, price_real_time, price, *foreseen = shared
    cost, firms, bought = market.cost, len(output_day_ahead), 1 - shortfall
    charge, committed = market.spot_charge * shortfall / 2, cost * output_day_ahead
    share, sensitivity = materialise(shares(cost, charge + committed, shortfall, price_real_time))
    response, output_real_time = materialise(discount(share) * sensitivity), shortfall * share
    # The loads' conditions, summed, and multiplied by the total response to make one sum of them.
    pressure = (buyers + 1) * price - buyers * (price_real_time + charge) - charge
    loads = response * pressure + sensitivity * (
        committed * (1 / bought - 1) - cost * output_real_time - charge
    )
    sums = [output_day_ahead - bought / firms, share - 1 / firms, loads]
    if rule == "mitigated":
        return price - market.estimated_cost * output_day_ahead, (*sums,)

    marginal_cost, rivals = committed + cost * output_real_time, 1 / (bought - output_day_ahead)
    if rule == "mirror":
        spillover = cost * output_real_time / discount(share)
    else:
        # `per_share` is the rise in the real-time price that wins back one unit of lost share, and
        # `by_rivals` its fall when all day-ahead sales shrink in proportion.
        per_share, by_rivals = foreseen
        sums += [response * per_share - 1 / firms, sensitivity * committed - response * by_rivals]
        effect = (cost * sensitivity * (bought * per_share) - by_rivals) * rivals
        margin = materialise(price_real_time - charge - marginal_cost)
        spillover = output_real_time * effect + margin * shortfall * (
            response * effect - sensitivity * cost
        )
    marginal_profit = price * (1 - output_day_ahead * rivals) - marginal_cost + spillover
    # A dear firm may sell nothing day-ahead, where its marginal profit is negative.
    idle = materialise(jax.lax.stop_gradient(marginal_profit)) < -committed
    return jnp.where(idle, -committed, marginal_profit), (*sums,)


def _system(market: Parameters) -> aggregative.Conditions:
    return partial(_conditions, _rule(market), market.buyers)


def _rule(market: Parameters) -> str:
    return "mitigated" if market.mitigation == "day-ahead" else market.concept


def trade(market: Parameters, point: Variables) -> Trades:
    scaled = _scaled(market)
    (shortfall, price_real_time, price, *_), output_day_ahead = aggregative.differentiable(
        _system(market), point, scaled
    )
    cost, half = scaled.cost, scaled.spot_charge / 2
    share, sensitivity = shares(
        cost, half * shortfall + cost * output_day_ahead, shortfall, price_real_time
    )
    # How each price, with the charge, moves when a load buys one more unit day-ahead.
    impact_day_ahead = price / (1 - shortfall)
    impact_real_time = (
        sensitivity * (cost * (output_day_ahead / (1 - shortfall) - share) - half)
    ).sum(0)
    impact_real_time = impact_real_time / (discount(share) * sensitivity).sum(0) - half
    demand, slope = market.total_demand, market.supply_slope
    each = (
        demand
        * (price_real_time + half * shortfall - price)
        / (impact_day_ahead - impact_real_time)
    )
    return Trades(
        price_day_ahead=price * demand / slope,
        price_real_time=price_real_time * demand / slope,
        output_day_ahead=output_day_ahead * demand,
        output_real_time=share * (shortfall * demand),
        purchases=each - market.demand * (impact_real_time / (impact_day_ahead - impact_real_time)),
        virtual_purchase=market.virtual_bidders * each,
        shortfall=shortfall * demand,
        bid_day_ahead=None
        if market.mitigation == "day-ahead"
        else output_day_ahead * (slope / price),
        bid_real_time=share * (shortfall * slope / price_real_time),
    )


def is_entering(market: Parameters, point: Variables) -> Array:
    """Whether a firm is just entering real time, where the conditions jump."""
    scaled, (shortfall, price_real_time, *_) = _scaled(market), point.shared
    entry = scaled.spot_charge * shortfall / 2 + scaled.cost * point.own
    return (abs(price_real_time - entry) < _ON_THE_EDGE * price_real_time).any(0)


def refine(market: Parameters, point: Variables) -> Candidate:
    """Full Newton steps from a neighbour's point."""
    system, scaled = _system(market), _scaled(market)

    def advance(point: Variables) -> tuple[Variables, Array]:
        step = aggregative.newton_step(system, point, scaled)
        return _moved(point, step, 1.0), _length(point, step)

    return _candidate(market, *undamped_newton(advance, point, _LAST_STEP))


def find(market: Parameters) -> Candidate:
    """Short Newton steps from each start in turn, with real time solved before each step."""
    system, scaled = _system(market), _scaled(market)
    starts = _starts(market, jax.tree.map(lambda x: x[..., None], scaled))

    def advance(point: Variables) -> tuple[Variables, Array]:
        point = _consistent(scaled, point)
        step = aggregative.newton_step(system, point, scaled)
        length = _length(point, step)
        point = _moved(point, step, jnp.minimum(1.0, 0.5 / length))
        return point, jnp.where(length < _HOPELESS, jnp.minimum(length, 0.5), jnp.inf)

    def start(index: Array | int) -> Variables:
        return jax.tree.map(lambda x: x[..., index], starts)

    def attempt(index: Array) -> tuple[Variables, Array]:
        return undamped_newton(advance, start(index), _LAST_STEP, 40)

    point, score = multistart(attempt, starts.own.shape[-1], start(0))
    return _candidate(market, point, score > 0)


def _starts(market: Parameters, scaled: _Scaled) -> Variables:
    """The outputs of a single auction, split between the stages in several ways."""
    price = slope_price(scaled.cost, 0.0, 1.0)
    output = shares(scaled.cost, 0.0, 1.0, price)[0]
    # What equal firms leave to real time under the mirror concept.
    passed_on = (price + 1) * scaled.spot_charge / 2
    estimate = price / ((market.buyers + 1) * (passed_on + price**2))
    shortfall = jnp.concatenate([jnp.minimum(estimate * _NEAR_STARTS, 0.8), _FAR_STARTS])
    price_real_time, foreseen = price + 0 * shortfall, 2 * (_rule(market) == "subgame-perfect")
    price = price_real_time * market.buyers / (market.buyers + 1) + passed_on * shortfall
    return Variables(
        (shortfall, price_real_time, price, *[price_real_time] * foreseen), (1 - shortfall) * output
    )


def _consistent(market: _Scaled, point: Variables) -> Variables:
    """The point with day-ahead sales that add up, and the real-time equilibrium that follows."""
    shortfall, price_real_time, price, *foreseen = point.shared
    output_day_ahead = point.own * ((1 - shortfall) / point.own.sum(0))
    entry = market.spot_charge * shortfall / 2 + market.cost * output_day_ahead
    price_real_time = slope_price(market.cost, entry, shortfall, price_real_time)
    if foreseen:
        share, sensitivity = shares(market.cost, entry, shortfall, price_real_time)
        per_share = 1 / (discount(share) * sensitivity).sum(0)
        foreseen = [per_share, (sensitivity * market.cost * output_day_ahead).sum(0) * per_share]
    return Variables((shortfall, price_real_time, price, *foreseen), output_day_ahead)


def _moved(point: Variables, step: Variables, fraction: Array | float) -> Variables:
    shared, output_day_ahead = jax.tree.map(lambda x, change: x + fraction * change, point, step)
    return Variables(shared, jnp.maximum(output_day_ahead, 0.0))


def _length(point: Variables, step: Variables) -> Array:
    """A step's size over the room there is: prices stay positive, and the shortfall in (0, 1)."""
    shortfall, price_real_time, price, *_ = point.shared
    bought = 1 - shortfall
    rooms = (jnp.minimum(shortfall, bought), price_real_time, price)
    shared = sum((change / room) ** 2 for change, room in zip(step.shared, rooms, strict=False))
    return jnp.sqrt(shared + (step.own**2).sum(0) / bought**2)


def _candidate(market: Parameters, point: Variables, converged: Array) -> Candidate:
    shortfall, price_real_time, price, *_ = point.shared
    converged &= (shortfall > 0) & (shortfall < 1) & (price_real_time > 0) & (price > 0)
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
