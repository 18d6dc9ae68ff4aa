"""The real-time equilibrium of strategic firms, at any day-ahead positions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from diffmarket.markets.two_stage.clearing import Trades
from diffmarket.markets.two_stage.conditions import discount, markup_slope
from diffmarket.markets.two_stage.parameters import Parameters
from diffmarket.solvers.newton import increasing_root

# Newton's last step is this short, so the error left after it is far shorter.
_LAST_STEP = 1e-7


@jax.custom_jvp
def shares(cost: Array, entry: Any, shortfall: Any, price: Array) -> tuple[Array, Array]:
    """Each slope bidder's share of real-time sales, and that share's sensitivity e.

    A firm sells once the price passes `entry`, the charge plus its marginal cost day-ahead. Its
    share then solves price·discount(share) = entry + cost·shortfall·share. The sensitivity is
    −∂share/∂entry, which jumps to zero for a firm that stays out.
    """
    share, root = _share_and_root(cost, entry, shortfall, price)
    return share, jnp.where(price > entry, 1 - share, 0.0) / root


def _share_and_root(cost: Array, entry: Any, shortfall: Any, price: Array) -> tuple[Array, Array]:
    margin = jnp.where(price > entry, price - entry, 0.0)
    middle = cost * shortfall + price + margin
    root = jnp.sqrt(middle**2 - 4 * cost * shortfall * margin)
    return 2 * margin / (middle + root), root


@partial(shares.defjvp, symbolic_zeros=True)
def _shares_jvp(primals: Any, tangents: Any) -> Any:
    """The same equation differentiated, which needs no further roots or divisions."""
    cost, _, shortfall, price = primals
    d_cost, d_entry, d_shortfall, d_price = (
        0.0 if isinstance(tangent, SymbolicZero) else tangent for tangent in tangents
    )
    share, sensitivity = shares(*primals)
    rest, d_slope = 1 / (1 - share), d_cost * shortfall + cost * d_shortfall
    d_share = sensitivity * (discount(share) * d_price - d_entry - share * d_slope)
    d_sensitivity = -(sensitivity**2) * (rest**2 * (d_price + 2 * price * rest * d_share) + d_slope)
    return (share, sensitivity), (d_share, d_sensitivity)


def slope_price(cost: Array, entry: Any, shortfall: Any, start: Any = None) -> Array:
    """The price at which the shares of three or more firms add up to one. Not differentiable."""

    # Shares are nearly linear in the inverse price, so Newton's method needs fewer steps there.
    def deficit(inverse: Array) -> tuple[Array, Array]:
        share, slope = _share_and_slope(cost, entry, shortfall, price := 1 / inverse)
        return 1 - share.sum(0), slope.sum(0) * price**2

    even = _even_prices(cost, entry, shortfall)
    start = _estimate(cost, entry, shortfall) if start is None else start
    return 1 / increasing_root(deficit, 1 / even.max(0), 1 / even.min(0), 1 / start, _LAST_STEP)


def newton_price(
    cost: Array, entry: Callable[[Array], Array], shortfall: Array, price: Array
) -> Array:
    """One step towards `slope_price`, for many prices. A firm at a time keeps them in the cache."""

    def add(firm: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        share, slope = _share_and_slope(cost[firm], entry(firm), shortfall, price)
        return sums[0] + share, sums[1] + slope

    share, slope = jax.lax.fori_loop(0, len(cost), add, (jnp.zeros_like(price),) * 2)
    return price**2 * slope / (price * slope + share - 1)


def _share_and_slope(cost: Array, entry: Any, shortfall: Any, price: Array) -> tuple[Array, Array]:
    """w and ∂w/∂λ."""
    share, root = _share_and_root(cost, entry, shortfall, price)
    return share, jnp.where(share > 0, (1 - 2 * share) / root, 0.0)


def _even_prices(cost: Array, entry: Any, shortfall: Any) -> Array:
    """Where each firm takes an equal share. The price lies between the least and the most."""
    firms = len(cost)
    return (entry + cost * shortfall / firms) * ((firms - 1) / (firms - 2))


def _estimate(cost: Array, entry: Any, shortfall: Any) -> Array:
    return (_even_prices(cost, entry, shortfall) / cost).sum(0) / (1 / cost).sum(0)


def equilibrium(
    market: Parameters, output_day_ahead: Array, shortfall: Array, near: Trades
) -> tuple[Array, Array]:
    """The real-time price and sales, sought from `near`. With slopes, NaN if shortfall < 0."""
    if market.bidding == "intercept":
        steepness = market.cost + markup_slope(market, market.slope_real_time)
        passed_on = (market.cost * output_day_ahead / steepness).sum(0)
        price = (shortfall + passed_on) / (1 / steepness).sum(0)
        return price, (price - market.cost * output_day_ahead) / steepness
    entry = market.charge(shortfall) + market.cost * output_day_ahead
    known = market.charge(near.shortfall) + market.cost * near.output_day_ahead
    error = near.price_real_time / _estimate(market.cost, known, near.shortfall)
    price = slope_price(
        market.cost, entry, shortfall, error * _estimate(market.cost, entry, shortfall)
    )
    price = jnp.where(shortfall >= 0, price, jnp.nan)
    return price, shortfall * shares(market.cost, entry, shortfall, price)[0]
