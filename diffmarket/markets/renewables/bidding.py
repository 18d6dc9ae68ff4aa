"""Day-ahead bids: those behind an outcome, and the outcome at which any bids clear."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.renewables.model import DayAhead, Model, coefficient, power
from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.newton import increasing_root


class Totals(NamedTuple):
    """All that the clearing price depends on: demand is `intercept - slope p`."""

    intercept: Array
    slope: Array
    coefficient: Array


class Bids(NamedTuple):
    """q, each trader's a and each supplier's c. Competitive traders are one, with a = V."""

    load: Array
    intercept: Array
    coefficient: Array

    def totals(self, model: Model) -> Totals:
        intercept = self.load + self.intercept.sum(axis=0)
        return Totals(intercept, model.virtual_slope, self.coefficient.sum(axis=0))


def trader_count(model: Model) -> int:
    return 1 if model.traders is None else model.traders


def bids_behind(model: Model, day: DayAhead) -> Bids:
    """The bids of symmetric traders and suppliers that clear at `day`."""
    count, shape = trader_count(model), day.price.shape
    intercept = (day.cleared - day.load + model.virtual_slope * day.price) / max(count, 1)
    own = coefficient(model, day.price, day.commitment)
    return Bids(
        day.load,
        jnp.broadcast_to(intercept, (count, *shape)),
        jnp.broadcast_to(own, (model.suppliers, *shape)),
    )


def excess_supply(level: Array, given: tuple[Model, Totals]) -> Array:
    model, totals = given
    price, conventional = model.at_level(level)
    renewable = totals.coefficient * power(price, model.bid_exponent)
    return conventional + renewable + totals.slope * price - totals.intercept


def clearing_level(model: Model, totals: Totals) -> Array:
    """The level of `Model.at_level` at which bids clear; that of price 0 if supply is left over.

    If nothing is offered or asked for below p0, the price is p0.
    """
    frozen = jax.lax.stop_gradient((model, totals))
    size, zero = frozen[0].demand.size, jnp.zeros(())
    above = excess_supply(zero, frozen) <= 0
    low, high = jnp.where(above, 0.0, -size), jnp.where(above, frozen[1].intercept, 0.0)

    def equation(level: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: excess_supply(x, frozen), (level,), (jnp.ones_like(level),))

    return implicit(excess_supply, increasing_root(equation, low, high), (model, totals))


def outcome(model: Model, bids: Bids, level: Array) -> DayAhead:
    """What the bids supply at a level, with a commitment for each supplier."""
    price, conventional = model.at_level(level)
    commitment = bids.coefficient * power(price, model.bid_exponent)
    cleared = conventional + commitment.sum(axis=0)
    return DayAhead(price, conventional, cleared, bids.load, commitment)
