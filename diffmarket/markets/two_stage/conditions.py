"""The equilibrium conditions of the two-stage market, as on its page of the manual.

Numbers in brackets are equations of You et al., "Mixed Supply Function and Quantity Bidding in
Two-Stage Settlement Markets", and of Bansal et al., "Intercept Function and Quantity Bidding in
Two-stage Electricity Market with Market Power Mitigation". `slope`, `intercept` and `one_auction`
solve these conditions in rearranged forms, which the tests hold to this one.

Every function gives $/MWh, and is zero in an equilibrium, unless it says otherwise.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.two_stage.clearing import Trades
from diffmarket.markets.two_stage.parameters import Parameters


def residuals(market: Parameters, trades: Trades) -> dict[str, Array]:
    """All conditions of the market's setting, by name. The two balances are in MW."""
    if market.bidding == "intercept":
        day_ahead, real_time = intercept_day_ahead, intercept_real_time
    elif market.bidding == "slope" and market.strategic == "all":
        day_ahead, real_time = slope_day_ahead, slope_real_time
    else:
        day_ahead = real_time = one_auction
    bought = trades.purchases.sum(0) + trades.virtual_purchase
    return {
        "day_ahead_balance": trades.output_day_ahead.sum(0) - bought,  # You (3a)
        "real_time_balance": trades.output_real_time.sum(0) - (market.total_demand - bought),
        "day_ahead": day_ahead(market, trades),
        "real_time": real_time(market, trades),
        "loads": load(market, trades, market.demand, trades.purchases),
    }


def load(market: Parameters, trades: Trades, demand: Any, purchase: Array) -> Array:
    """p − λ − γ + y ∂p/∂Y + (d − y) ∂(λ + γ)/∂Y, the slope of a payment: You (12), Bansal (14)."""
    gap = trades.price_day_ahead - trades.price_real_time - market.charge(trades.shortfall)
    if not market.strategic_loads:
        return gap
    day_ahead, real_time = load_price_impacts(market, trades)
    return gap + purchase * day_ahead + (demand - purchase) * real_time


def load_price_impacts(market: Parameters, trades: Trades) -> tuple[Any, Any]:
    """∂p/∂Y and ∂(λ + γ)/∂Y: how the two prices move when a load buys one more MW day-ahead."""
    if market.bidding == "intercept":
        return intercept_load_impacts(market)
    bought = market.total_demand - trades.shortfall
    day_ahead = trades.price_day_ahead / bought
    if market.bidding == "uniform":
        return day_ahead, 0.0
    if not market.strategic_firms:
        return day_ahead, -trades.price_real_time / trades.shortfall
    share, sensitivity = real_time_share(trades), share_sensitivity(market, trades)
    half = market.spot_charge / 2
    margin_change = market.cost * (trades.output_day_ahead / bought - share) - half
    real_time = (sensitivity * margin_change).sum(0) / (discount(share) * sensitivity).sum(0)
    return day_ahead, real_time - half


def marginal_cost(market: Parameters, trades: Trades) -> Array:
    """c g."""
    return market.cost * (trades.output_day_ahead + trades.output_real_time)


# Slope bids, with everyone strategic.


def discount(share: Array) -> Array:
    """κ = (1 − 2w)/(1 − w): marginal revenue over price, with the share w of an auction."""
    return 2 - 1 / (1 - share)


def real_time_share(trades: Trades) -> Array:
    """w = r/R."""
    return trades.output_real_time / trades.shortfall


def slope_real_time(market: Parameters, trades: Trades) -> Array:
    """λ κ − γ − c g, which may be negative for a firm that stays out: You (39)."""
    share = real_time_share(trades)
    revenue = trades.price_real_time * discount(share) - market.charge(trades.shortfall)
    return _unless_out(revenue - marginal_cost(market, trades), share)


def slope_day_ahead(market: Parameters, trades: Trades) -> Array:
    """p κ(q/Y) − c g + T, which may be negative for a firm that stays out: You (42)."""
    if market.mitigation == "day-ahead":
        return mitigated_day_ahead(market, trades)
    share = trades.output_day_ahead / (market.total_demand - trades.shortfall)
    revenue = trades.price_day_ahead * discount(share)
    effect = real_time_effect(market, trades)
    return _unless_out(revenue - marginal_cost(market, trades) + effect, share)


def real_time_effect(market: Parameters, trades: Trades) -> Array:
    """T: what one more MW sold day-ahead adds to a firm's profit by moving real time.

    `mirror` is You (41). Under `subgame-perfect` the price moves by m, and the firm's own sale by
    R e (κ m − c), on which it earns its margin.
    """
    kappa = discount(real_time_share(trades))
    if market.concept == "mirror":
        return market.cost * trades.output_real_time / kappa
    impact, sensitivity = firm_price_impact(market, trades), share_sensitivity(market, trades)
    net_price = trades.price_real_time - market.charge(trades.shortfall)
    margin = net_price - marginal_cost(market, trades)
    sale_change = trades.shortfall * sensitivity * (kappa * impact - market.cost)
    return trades.output_real_time * impact + margin * sale_change


def share_sensitivity(market: Parameters, trades: Trades) -> Array:
    """e: the real-time share that a firm loses for each $/MWh added to its marginal cost."""
    share = real_time_share(trades)
    steepness = trades.price_real_time / (1 - share) ** 2 + market.cost * trades.shortfall
    return jnp.where(share > 0, 1 / steepness, 0.0)


def firm_price_impact(market: Parameters, trades: Trades) -> Array:
    """m = ∂λ/∂q, when a firm takes one MW day-ahead from its rivals in proportion to theirs."""
    own, sensitivity = trades.output_day_ahead, share_sensitivity(market, trades)
    weighted = market.cost * sensitivity * own
    rivals = (weighted.sum(0) - weighted) / (own.sum(0) - own)
    total = (discount(real_time_share(trades)) * sensitivity).sum(0)
    return (market.cost * sensitivity - rivals) / total


def _unless_out(marginal_profit: Array, share: Array) -> Array:
    return jnp.where(share > 0, marginal_profit, jnp.maximum(marginal_profit, 0.0))


# Uniform bids, and slope bids with a price-taking side.


def one_auction(market: Parameters, trades: Trades) -> Array:
    """The mean price that a firm is paid, times κ(g/D), less c g: You Propositions 1-3 and 8."""
    demand, output = market.total_demand, trades.output_day_ahead + trades.output_real_time
    late = trades.shortfall / demand
    price = (1 - late) * trades.price_day_ahead + late * trades.price_real_time
    kappa = discount(output / demand) if market.strategic_firms else 1.0
    return price * kappa - marginal_cost(market, trades)


# Intercept bids.


def markup_slope(market: Parameters, operator_slope: Any) -> Any:
    """h = 1/(b (G − 1)): how fast a firm's own sale lowers the price. A price taker's is 0."""
    return 1 / (operator_slope * (market.firms - 1)) if market.strategic_firms else 0.0


def intercept_real_time(market: Parameters, trades: Trades) -> Array:
    """λ − c g − h r: Bansal (17). Mitigated, it is λ − ĉ g."""
    if market.mitigation == "real-time":
        output = trades.output_day_ahead + trades.output_real_time
        return trades.price_real_time - market.estimated_cost * output
    markup = markup_slope(market, market.slope_real_time) * trades.output_real_time
    return trades.price_real_time - marginal_cost(market, trades) - markup


def intercept_day_ahead(market: Parameters, trades: Trades) -> Array:
    """p − λ − h_d q + φ r: Bansal (48)."""
    if market.mitigation == "day-ahead":
        return mitigated_day_ahead(market, trades)
    markup = markup_slope(market, market.slope_day_ahead) * trades.output_day_ahead
    spread = trades.price_day_ahead - trades.price_real_time
    if market.mitigation == "real-time" or not market.strategic_firms:
        return spread - markup
    return spread - markup + intercept_real_time_effect(market) * trades.output_real_time


def mitigated_day_ahead(market: Parameters, trades: Trades) -> Array:
    """p − ĉ q, under either form of bid."""
    return trades.price_day_ahead - market.estimated_cost * trades.output_day_ahead


def intercept_real_time_effect(market: Parameters) -> Array:
    """φ = m + h (h + m)/(c + h): what one more MW sold day-ahead adds, per MW of real-time sale."""
    markup, impact = markup_slope(market, market.slope_real_time), intercept_price_impact(market)
    return impact + markup * (markup + impact) / (market.cost + markup)


def intercept_price_impact(market: Parameters) -> Array:
    """m = ∂λ/∂q, when a firm takes one MW day-ahead from its rivals equally: from Bansal (44)."""
    steepness = market.cost + markup_slope(market, market.slope_real_time)
    passed_on = market.cost / steepness
    excess = market.firms * passed_on - passed_on.sum(0)
    return excess / ((market.firms - 1) * (1 / steepness).sum(0))


def intercept_load_impacts(market: Parameters) -> tuple[Any, Any]:
    """∂p/∂Y and ∂λ/∂Y: Bansal (51)."""
    slope_day_ahead, slope_real_time = market.operator_slopes
    mitigated = market.mitigation == "day-ahead"
    slopes = 1 / market.estimated_cost if mitigated else slope_day_ahead + 0 * market.cost
    day_ahead = 1 / slopes.sum(0)
    if market.mitigation == "real-time":
        return day_ahead, 0.0
    if not market.strategic_firms:
        return day_ahead, -1 / (market.firms * slope_real_time)
    markup = markup_slope(market, slope_real_time)
    steepness = market.cost + markup
    return day_ahead, -markup * day_ahead * (slopes / steepness).sum(0) / (1 / steepness).sum(0)
