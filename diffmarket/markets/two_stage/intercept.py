"""Intercept bids. Every condition is linear, and the firms meet only in the two prices."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code
from diffmarket.markets.two_stage import accounts
from diffmarket.markets.two_stage.clearing import Trades
from diffmarket.markets.two_stage.existence import Reason
from diffmarket.markets.two_stage.parameters import Parameters
from diffmarket.markets.two_stage.real_time import markup_slope
from diffmarket.solvers.linalg import solve_small


def find(market: Parameters) -> Candidate:
    """There is nothing to search for, but each firm's profit must be concave in its own bid."""
    if not market.strategic_firms or market.mitigation != "none":
        return Candidate((), Code.UNVERIFIED)
    markup, steepness = _real_time_slopes(market)
    effect = _price_effect(market)
    # The second derivative of profit in the day-ahead sale, but for the day-ahead price's part.
    curvature = 2 * effect * (effect - market.cost) / steepness
    curvature -= market.cost * ((markup + effect) / steepness) ** 2
    worst = curvature.max(0)
    convex = worst > 2 * markup_slope(market, market.slope_day_ahead)
    culprit = jnp.where(curvature == worst, market.cost, 0.0).max(0)
    code = jnp.where(convex, Code.NO_EQUILIBRIUM, Code.UNVERIFIED)
    return Candidate((), code, Reason.CONVEX_PROFIT, (culprit, 2 / (worst * (market.firms - 1))))


def trade(market: Parameters, point: PyTree) -> Trades:
    demand = market.total_demand
    impact_day_ahead, impact_real_time = _load_effects(market)
    if market.strategic_firms or market.mitigation == "day-ahead":
        spread, price, output_day_ahead, output_real_time = _clear_supply(
            market, impact_day_ahead, impact_real_time
        )
        bought = output_day_ahead.sum(0)
    else:
        # Price takers sell any split between the stages at one price, so the loads choose it.
        price, output = accounts.competitive(market)
        early = (
            impact_real_time / (impact_real_time - impact_day_ahead)
            if market.strategic_loads
            else 1.0
        )
        spread, bought = jnp.zeros_like(price), early * demand
        output_day_ahead, output_real_time = early * output, (1 - early) * output
    if market.strategic_loads:
        purchases = -(spread + impact_real_time * market.demand) / (
            impact_day_ahead - impact_real_time
        )
        virtual = -market.virtual_bidders * spread / (impact_day_ahead - impact_real_time)
    else:
        purchases, virtual = market.demand * (bought / demand), jnp.zeros_like(price)
    first = market.operator_slopes[0] * (price + spread) - output_day_ahead
    second = market.operator_slopes[1] * price - output_real_time
    return Trades(
        *(
            price + spread,
            price,
            output_day_ahead,
            output_real_time,
            purchases,
            virtual,
            demand - bought,
        ),
        bid_day_ahead=None if market.mitigation == "day-ahead" else first,
        bid_real_time=None if market.mitigation == "real-time" else second,
    )


def _clear_supply(
    market: Parameters, impact_day_ahead: Any, impact_real_time: Any
) -> tuple[Array, Array, Array, Array]:
    """The spread, the real-time price and the sales at which supply meets the loads' conditions."""
    demand, (output_day_ahead, output) = market.total_demand, _supply(market)
    if market.strategic_loads:
        weight = impact_day_ahead - impact_real_time
        loads = [
            market.buyers + weight * output_day_ahead[0].sum(0),
            weight * output_day_ahead[1].sum(0),
        ]
        balance = [output[0].sum(0), output[1].sum(0)]
        rows = [loads, [term / market.supply_slope for term in balance]]
        spread, price = solve_small(
            rows, [-impact_real_time * demand, demand / market.supply_slope]
        )
    else:
        price = demand / output[1].sum(0)
        spread = jnp.zeros_like(price)
    early, total = (
        by_spread * spread + by_price * price for by_spread, by_price in (output_day_ahead, output)
    )
    return spread, price, early, total - early


def _supply(market: Parameters) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Each firm's day-ahead sale and its output, per unit of spread and of real-time price."""
    markup, steepness = _real_time_slopes(market)
    estimate, none = 1 / market.estimated_cost, 0 * market.cost
    if market.mitigation == "day-ahead":
        output_day_ahead = estimate, estimate
    elif market.mitigation == "real-time":
        return (none + 1 / markup_slope(market, market.slope_day_ahead), none), (none, estimate)
    else:
        effect = _price_effect(market)
        # What one more unit sold day-ahead adds to profit, per unit sold in real time.
        spillover = effect + markup * (markup + effect) / steepness
        slope = markup_slope(market, market.slope_day_ahead) + spillover * market.cost / steepness
        output_day_ahead = 1 / slope, spillover / (steepness * slope)
    return output_day_ahead, (
        markup * output_day_ahead[0] / steepness,
        (1 + markup * output_day_ahead[1]) / steepness,
    )


def _real_time_slopes(market: Parameters) -> tuple[Any, Array]:
    """The slope of a firm's markup in its real-time sale, and of markup and cost together."""
    markup = markup_slope(market, market.slope_real_time) if market.strategic_firms else 0.0
    return markup, market.cost + markup


def _price_effect(market: Parameters) -> Array:
    """The rise in the real-time price when a firm takes one unit day-ahead from its rivals."""
    _, steepness = _real_time_slopes(market)
    passed_on = market.cost / steepness
    excess = market.firms * passed_on - passed_on.sum(0)
    return excess / ((market.firms - 1) * (1 / steepness).sum(0))


def _load_effects(market: Parameters) -> tuple[Any, Any]:
    """How the day-ahead and the real-time price move when a load buys one more unit day-ahead."""
    markup, steepness = _real_time_slopes(market)
    mitigated = market.mitigation == "day-ahead"
    slopes = 1 / market.estimated_cost if mitigated else market.operator_slopes[0] + 0 * market.cost
    impact_day_ahead = 1 / slopes.sum(0)
    if market.mitigation == "real-time":
        return impact_day_ahead, 0.0
    if not market.strategic_firms:
        return impact_day_ahead, -1 / (market.firms * market.operator_slopes[1])
    return impact_day_ahead, -markup * impact_day_ahead * (slopes / steepness).sum(0) / (
        1 / steepness
    ).sum(0)
