"""Intercept bids. Every condition is linear, and the firms meet only in the two prices."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code
from diffmarket.markets.two_stage import accounts, conditions
from diffmarket.markets.two_stage.clearing import Trades
from diffmarket.markets.two_stage.conditions import markup_slope
from diffmarket.markets.two_stage.existence import Reason
from diffmarket.markets.two_stage.parameters import Parameters
from diffmarket.solvers.linalg import solve_small


def find(market: Parameters) -> Candidate:
    """There is nothing to search for, but each firm's profit must be concave in its own bid."""
    if not market.strategic_firms or market.mitigation != "none":
        return Candidate((), Code.UNVERIFIED)
    markup = markup_slope(market, market.slope_real_time)
    steepness, impact = market.cost + markup, conditions.intercept_price_impact(market)
    # The second derivative of profit in the day-ahead sale, but for the day-ahead price's part.
    curvature = 2 * impact * (impact - market.cost) / steepness
    curvature -= market.cost * ((markup + impact) / steepness) ** 2
    worst = curvature.max(0)
    convex = worst > 2 * markup_slope(market, market.slope_day_ahead)
    culprit = jnp.where(curvature == worst, market.cost, 0.0).max(0)
    code = jnp.where(convex, Code.NO_EQUILIBRIUM, Code.UNVERIFIED)
    return Candidate((), code, Reason.CONVEX_PROFIT, (culprit, 2 / (worst * (market.firms - 1))))


def trade(market: Parameters, point: PyTree) -> Trades:
    demand = market.total_demand
    impact_day_ahead, impact_real_time = conditions.intercept_load_impacts(market)
    impact = impact_day_ahead - impact_real_time
    if market.strategic_firms or market.mitigation == "day-ahead":
        spread, price, output_day_ahead, output = _clear_supply(market, impact, impact_real_time)
        bought = output_day_ahead.sum(0)
    else:
        # Price takers sell any split between the stages at one price, so the loads choose it.
        price, output = accounts.competitive(market)
        early = -impact_real_time / impact if market.strategic_loads else 1.0
        spread, bought, output_day_ahead = jnp.zeros_like(price), early * demand, early * output
    if market.strategic_loads:
        purchases = -(spread + impact_real_time * market.demand) / impact
        virtual = -market.virtual_bidders * spread / impact
    else:
        purchases, virtual = market.demand * (bought / demand), jnp.zeros_like(price)
    first = market.operator_slopes[0] * (price + spread) - output_day_ahead
    second = market.operator_slopes[1] * price - (output - output_day_ahead)
    return Trades(
        price_day_ahead=price + spread,
        price_real_time=price,
        output_day_ahead=output_day_ahead,
        output_real_time=output - output_day_ahead,
        purchases=purchases,
        virtual_purchase=virtual,
        shortfall=demand - bought,
        bid_day_ahead=None if market.mitigation == "day-ahead" else first,
        bid_real_time=None if market.mitigation == "real-time" else second,
    )


def _clear_supply(
    market: Parameters, impact: Array, impact_real_time: Array
) -> tuple[Array, Array, Array, Array]:
    """The spread, the real-time price, the day-ahead sales and the outputs that loads accept.

    `impact` is that of a purchase on the spread.
    """
    demand, (early, output) = market.total_demand, _supply(market)
    if market.strategic_loads:
        loads = [market.buyers + impact * early[0].sum(0), impact * early[1].sum(0)]
        balance = [term.sum(0) / market.supply_slope for term in output]
        targets = [-impact_real_time * demand, demand / market.supply_slope]
        spread, price = solve_small([loads, balance], targets)
    else:
        price = demand / output[1].sum(0)
        spread = jnp.zeros_like(price)
    sales, outputs = (
        by_spread * spread + by_price * price for by_spread, by_price in (early, output)
    )
    return spread, price, sales, outputs


def _supply(market: Parameters) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Each firm's day-ahead sale and its output, per unit of spread and of real-time price."""
    markup = markup_slope(market, market.slope_real_time)
    steepness, estimate, none = market.cost + markup, 1 / market.estimated_cost, 0 * market.cost
    if market.mitigation == "day-ahead":
        early = estimate, estimate
    elif market.mitigation == "real-time":
        return (none + 1 / markup_slope(market, market.slope_day_ahead), none), (none, estimate)
    else:
        effect = conditions.intercept_real_time_effect(market)
        slope = markup_slope(market, market.slope_day_ahead) + effect * market.cost / steepness
        early = 1 / slope, effect / (steepness * slope)
    return early, (markup * early[0] / steepness, (1 + markup * early[1]) / steepness)
