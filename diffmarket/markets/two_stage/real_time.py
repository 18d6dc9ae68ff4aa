"""The real-time equilibrium of strategic firms, at any day-ahead positions."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.two_stage.setting import Setting
from diffmarket.solvers.roots import increasing_root

# Newton's last step is this short, so the error left after it is far shorter.
_LAST_STEP = 1e-9


def shares(cost: Array, entry: Any, shortfall: Any, price: Array) -> tuple[Array, Array]:
    """Each slope bidder's share of real-time sales, and how much it yields to a dearer margin.

    A firm sells once the price passes `entry`, the charge plus its marginal cost day-ahead. Its share
    then solves price·(1 − 2·share)/(1 − share) = entry + cost·shortfall·share. The second number is
    −∂share/∂entry, which jumps to zero for a firm that stays out.
    """
    active = price > entry
    margin = jnp.where(active, price - entry, 0.0)
    middle = cost * shortfall + price + margin
    root = jnp.sqrt(middle**2 - 4 * cost * shortfall * margin)
    share = 2 * margin / (middle + root)
    return share, jnp.where(active, (1 - share) / root, 0.0)


def discount(share: Array) -> Array:
    """Marginal revenue over price, for a slope bidder with this share of an auction."""
    return (1 - 2 * share) / (1 - share)


def slope_price(cost: Array, entry: Any, shortfall: Any, start: Any = None) -> Array:
    """The price at which the shares of three or more firms add up to one. Not differentiable."""
    firms = len(cost)

    def excess(price: Array) -> tuple[Array, Array]:
        share, give = shares(cost, entry, shortfall, price)
        return share.sum(0) - 1, (discount(share) * give).sum(0)

    # At these prices a firm takes an equal share, so the root lies between the least and the most.
    even = (entry + cost * shortfall / firms) * (firms - 1) / (firms - 2)
    start = (even / cost).sum(0) / (1 / cost).sum(0) if start is None else start
    return increasing_root(excess, even.min(0), even.max(0), start, _LAST_STEP)


def markup_slope(market: Setting, slope: Any) -> Array:
    """How fast an intercept bidder's own sales lower the price, given the operator's slope."""
    return 1 / (slope * (market.firms - 1))


def equilibrium(market: Setting, sold: Array, shortfall: Array) -> tuple[Array, Array]:
    """The real-time price and sales. With slope bids and a negative shortfall they are NaN."""
    if market.bidding == "intercept":
        steepness = market.cost + markup_slope(market, market.slope_real_time)
        price = (shortfall + (market.cost * sold / steepness).sum(0)) / (1 / steepness).sum(0)
        return price, (price - market.cost * sold) / steepness
    entry = market.charge(shortfall) + market.cost * sold
    price = slope_price(market.cost, entry, shortfall)
    price = jnp.where(shortfall >= 0, price, jnp.nan)
    return price, shortfall * shares(market.cost, entry, shortfall, price)[0]
