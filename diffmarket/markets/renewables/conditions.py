"""The equilibrium conditions of the renewables market, as on its page of the manual.

Numbers in brackets are equations of Capponi, Iyengar, Yang and Bienstock, "Virtual Trading in
Multi-Settlement Electricity Markets". With the others' bids fixed, a player's choice amounts to
choosing the day-ahead price, so each payoff is written in that price. `marginal`,
`conventional_only` and `curve` solve these conditions in quicker forms, which the tests hold to
this one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.renewables import real_time
from diffmarket.markets.renewables.bidding import Bids
from diffmarket.markets.renewables.model import DayAhead, Model


def residuals(model: Model, bids: Bids, price: Array) -> dict[str, Array]:
    """All day-ahead conditions, by name and in MW, at symmetric bids and the price that they clear.

    A supplier that sells nothing, or a load that buys nothing, need only not gain by starting to.
    """
    found = {"clearing": excess_supply(model, bids, price)}
    payoffs = {"load": load_payment}
    if model.traders:
        payoffs["trader"] = trader_profit
    if model.suppliers:
        payoffs["supplier"] = supplier_profit
    found |= {name: jax.jacfwd(payoff, 2)(model, bids, price) for name, payoff in payoffs.items()}
    if model.traders is None:  # Propositions 5 and 7: competitive traders leave no spread
        expected = real_time.expected(model, supplied(model, bids, price))
        found["trader"] = model.slope * (price - expected.price)
    return found


def supplied(model: Model, bids: Bids, price: Array) -> DayAhead:
    """What is sold at a price: C(p) by conventional supply, and c p^α by each supplier."""
    conventional, commitment = model.supply(price), bids.coefficient * price**model.bid_exponent
    return DayAhead(price, conventional, conventional + commitment.sum(), bids.load, commitment)


def excess_supply(model: Model, bids: Bids, price: Array) -> Array:
    """C(p) + Σ s − q − Σ (a − β p): (2)."""
    virtual_demand = bids.intercept.sum() - model.virtual_slope * price
    return supplied(model, bids, price).cleared - bids.load - virtual_demand


def load_payment(model: Model, bids: Bids, price: Array) -> Array:
    """p q + E[(D − q)⁺ z], if the load buys the q that clears the market at p: (8) and (19)."""
    load = bids.load + excess_supply(model, bids, price)
    day = supplied(model, bids, price)._replace(load=load)
    return price * load + real_time.expected(model, day).purchase


def trader_profit(model: Model, bids: Bids, price: Array) -> Array:
    """(m − p) b, if one trader buys the b that clears the market at p: (9)."""
    purchase = bids.intercept[0] - model.trader_slope * price + excess_supply(model, bids, price)
    return (real_time.expected(model, supplied(model, bids, price)).price - price) * purchase


def supplier_profit(model: Model, bids: Bids, price: Array) -> Array:
    """p s + E[(S − u) z], if one supplier sells the s that clears the market at p: (7) and (17)."""
    day, excess = supplied(model, bids, price), excess_supply(model, bids, price)
    commitment = day.commitment.at[0].add(-excess)
    day = day._replace(cleared=day.cleared - excess, commitment=commitment)
    return price * commitment[0] + real_time.expected(model, day).earnings[0]


def supply_function(
    model: Model, threshold: Array, rivals: int, price: Array, supply: Array, supply_slope: Array
) -> Array:
    """n z S'(z) − S(z) + K z, in MW: real time, for a supplier with n active rivals. (14).

    K is the conventional slope above the `threshold` price max(p, p0), and 0 below it.
    """
    conventional_slope = jnp.where(price > threshold, model.slope, 0.0)
    return rivals * price * supply_slope - supply + conventional_slope * price
