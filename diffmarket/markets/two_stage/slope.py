"""Slope bids with everyone strategic: `conditions` rearranged as one system for Newton's method.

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
from diffmarket.markets.two_stage.conditions import discount, load_price_impacts
from diffmarket.markets.two_stage.existence import Reason, least_charge
from diffmarket.markets.two_stage.parameters import Parameters
from diffmarket.markets.two_stage.real_time import shares, slope_price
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
# A step this many times longer than the longest allowed is heading for an empty stage.
_HOPELESS = 1e4
_ON_THE_EDGE = 1e-11


class _Scaled(NamedTuple):
    cost: Array
    estimated_cost: Array
    spot_charge: Array


def _scaled(market: Parameters) -> _Scaled:
    unit = market.supply_slope
    return _Scaled(market.cost * unit, market.estimated_cost * unit, market.spot_charge * unit)


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _conditions(
    rule: str, buyers: int, output_day_ahead: Array, shared: Shared, market: _Scaled
) -> tuple[Array, Shared]:
    """Each firm's day-ahead condition, and the sums that vanish in equilibrium.

    Every sum over firms in `conditions` is an unknown here, so no firm's row holds another firm.
    """
    shortfall, price_real_time, price_day_ahead, *sums_in_impact = shared
    cost, firms, bought = market.cost, len(output_day_ahead), 1 - shortfall
    charge, committed = market.spot_charge * shortfall / 2, cost * output_day_ahead
    share, sensitivity = materialise(shares(cost, charge + committed, shortfall, price_real_time))
    share_slope = materialise(discount(share) * sensitivity)  # ∂w/∂λ = κ e, whose sum is H
    output_real_time = shortfall * share
    # The loads' conditions, summed and multiplied by H.
    gap = (buyers + 1) * price_day_ahead - buyers * (price_real_time + charge) - charge
    margin_change = committed * (1 / bought - 1) - cost * output_real_time - charge
    loads = share_slope * gap + sensitivity * margin_change
    sums = [output_day_ahead - bought / firms, share - 1 / firms, loads]
    if rule == "mitigated":
        return price_day_ahead - market.estimated_cost * output_day_ahead, (*sums,)

    marginal_cost, per_rival = committed + cost * output_real_time, 1 / (bought - output_day_ahead)
    if rule == "mirror":
        real_time_effect = cost * output_real_time / discount(share)
    else:
        inverse_slope, weighted = sums_in_impact  # 1/H and Σ c e q/H
        sums += [
            share_slope * inverse_slope - 1 / firms,
            sensitivity * committed - share_slope * weighted,
        ]
        price_impact = (cost * sensitivity * (bought * inverse_slope) - weighted) * per_rival
        margin = materialise(price_real_time - charge - marginal_cost)
        sale_change = shortfall * (share_slope * price_impact - sensitivity * cost)
        real_time_effect = output_real_time * price_impact + margin * sale_change
    marginal_revenue = price_day_ahead * (1 - output_day_ahead * per_rival)
    marginal_profit = marginal_revenue - marginal_cost + real_time_effect
    # A dear firm may sell nothing day-ahead, where its marginal profit is negative.
    idle = materialise(jax.lax.stop_gradient(marginal_profit)) < -committed
    return jnp.where(idle, -committed, marginal_profit), (*sums,)


def _system(market: Parameters) -> aggregative.Conditions:
    return partial(_conditions, _rule(market), market.buyers)


def _rule(market: Parameters) -> str:
    return "mitigated" if market.mitigation == "day-ahead" else market.concept


def trade(market: Parameters, point: Variables) -> Trades:
    scaled, demand, slope = _scaled(market), market.total_demand, market.supply_slope
    shared, output = aggregative.differentiable(_system(market), point, scaled)
    shortfall, price_real_time, price_day_ahead, *_ = shared
    entry = scaled.spot_charge * shortfall / 2 + scaled.cost * output
    share, _ = shares(scaled.cost, entry, shortfall, price_real_time)
    bid_day_ahead = output * (slope / price_day_ahead)
    trades = Trades(
        price_day_ahead=price_day_ahead * demand / slope,
        price_real_time=price_real_time * demand / slope,
        output_day_ahead=output * demand,
        output_real_time=share * (shortfall * demand),
        purchases=market.demand,
        virtual_purchase=demand,
        shortfall=shortfall * demand,
        bid_day_ahead=None if market.mitigation == "day-ahead" else bid_day_ahead,
        bid_real_time=share * (shortfall * slope / price_real_time),
    )
    # Each buyer's condition is linear in its own purchase.
    impact_day_ahead, impact_real_time = load_price_impacts(market, trades)
    gap = trades.price_real_time + market.charge(trades.shortfall) - trades.price_day_ahead
    impact = impact_day_ahead - impact_real_time
    return trades._replace(
        purchases=(gap - market.demand * impact_real_time) / impact,
        virtual_purchase=market.virtual_bidders * gap / impact,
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
    price_real_time = price + 0 * shortfall
    price_day_ahead = price_real_time * market.buyers / (market.buyers + 1) + passed_on * shortfall
    sums_in_impact = [price_real_time] * 2 * (_rule(market) == "subgame-perfect")
    shared = shortfall, price_real_time, price_day_ahead, *sums_in_impact
    return Variables(shared, (1 - shortfall) * output)


def _consistent(market: _Scaled, point: Variables) -> Variables:
    """The point with day-ahead sales that add up, and the real-time equilibrium that follows."""
    shortfall, price_real_time, price_day_ahead, *sums_in_impact = point.shared
    output_day_ahead = point.own * ((1 - shortfall) / point.own.sum(0))
    entry = market.spot_charge * shortfall / 2 + market.cost * output_day_ahead
    price_real_time = slope_price(market.cost, entry, shortfall, price_real_time)
    if sums_in_impact:
        share, sensitivity = shares(market.cost, entry, shortfall, price_real_time)
        inverse_slope = 1 / (discount(share) * sensitivity).sum(0)
        sums_in_impact = [
            inverse_slope,
            (sensitivity * market.cost * output_day_ahead).sum(0) * inverse_slope,
        ]
    return Variables(
        (shortfall, price_real_time, price_day_ahead, *sums_in_impact), output_day_ahead
    )


def _moved(point: Variables, step: Variables, fraction: Array | float) -> Variables:
    shared, output_day_ahead = jax.tree.map(lambda x, change: x + fraction * change, point, step)
    return Variables(shared, jnp.maximum(output_day_ahead, 0.0))


def _length(point: Variables, step: Variables) -> Array:
    """1 for a step that would empty a stage, or take a price to zero."""
    shortfall, price_real_time, price_day_ahead, *_ = point.shared
    bought = 1 - shortfall
    limits = (jnp.minimum(shortfall, bought), price_real_time, price_day_ahead)
    shared = sum((change / limit) ** 2 for change, limit in zip(step.shared, limits, strict=False))
    return jnp.sqrt(shared + (step.own**2).sum(0) / bought**2)


def _candidate(market: Parameters, point: Variables, converged: Array) -> Candidate:
    shortfall, price_real_time, price_day_ahead, *_ = point.shared
    converged &= (shortfall > 0) & (shortfall < 1) & (price_real_time > 0) & (price_day_ahead > 0)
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
