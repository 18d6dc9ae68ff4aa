"""Settings that reduce to one auction: uniform bids, and slope bids with a price-taking side."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code
from diffmarket.markets.two_stage import accounts, real_time
from diffmarket.markets.two_stage.clearing import Trades
from diffmarket.markets.two_stage.conditions import discount
from diffmarket.markets.two_stage.existence import Reason
from diffmarket.markets.two_stage.parameters import Parameters
from diffmarket.solvers.implicit import implicit


def find(market: Parameters) -> Candidate:
    """The point is the auction's price over the competitive one, if the firms are strategic."""
    if market.strategic_firms:
        cost = market.cost * market.supply_slope
        price = real_time.slope_price(cost, 0.0, 1.0)
        found = abs(_excess(price, cost)) < 1e-10
        return Candidate(price, jnp.where(found, Code.UNVERIFIED, Code.NOT_CONVERGED))
    exploited = market.strategic_loads & (market.spot_charge > 0)
    code = jnp.where(exploited, Code.NO_EQUILIBRIUM, Code.UNVERIFIED)
    return Candidate((), code, Reason.CHARGE_ON_PRICE_TAKERS)


def _excess(price: Array, cost: Array) -> Array:
    return real_time.shares(cost, 0.0, 1.0, price)[0].sum(0) - 1


def _price_step(price: Array, cost: Array, change: Array) -> Array:
    share, sensitivity = real_time.shares(cost, 0.0, 1.0, price)
    return change / (discount(share) * sensitivity).sum(0)


def trade(market: Parameters, point: PyTree) -> Trades:
    price, output = accounts.competitive(market)
    demand, zero = market.total_demand, jnp.zeros_like(price)
    if market.strategic_firms:
        cost = market.cost * market.supply_slope
        markup = implicit(_excess, point, cost, _price_step)
        price, output = markup * price, demand * real_time.shares(cost, 0.0, 1.0, markup)[0]
    if market.bidding == "uniform" and market.strategic_loads:
        buyers = market.buyers
        each, early = demand / (buyers + 1), buyers / (buyers + 1)
        price_real_time = price * (buyers + 1) ** 2 / (buyers**2 + buyers + 1)
        output_day_ahead, slope = early * output, output / price_real_time
        purchases, virtual = each + 0 * market.demand, market.virtual_bidders * each
        return Trades(
            early * price_real_time,
            price_real_time,
            output_day_ahead,
            output - output_day_ahead,
            purchases,
            virtual,
            each,
            slope,
            slope,
        )
    # Where the split between the stages is free, all is sold day-ahead. Strategic loads would
    # exploit a real-time auction without offers, so they get half.
    early = 0.5 if market.strategic_loads else 1.0
    output_day_ahead, output_real_time = early * output, (1 - early) * output
    slopes = (
        output_day_ahead / price,
        (output_day_ahead if market.bidding == "uniform" else output_real_time) / price,
    )
    purchases, shortfall = early * market.demand, (1 - early) * demand
    return Trades(
        price, price, output_day_ahead, output_real_time, purchases, zero, shortfall, *slopes
    )
