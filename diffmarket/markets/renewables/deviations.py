"""Each player's best reply, from payoffs and clearing rules alone.

With the others' bids fixed, a player can clear the market at any price by taking up what the old
bids leave over there. The search runs along that whole path.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.markets.renewables import real_time, symmetric
from diffmarket.markets.renewables.bidding import Bids, Totals, clearing_level, excess_supply
from diffmarket.markets.renewables.model import DayAhead, Model, coefficient, power
from diffmarket.solvers.elementwise import leading
from diffmarket.solvers.maximize import maximize_on_grid, scan_and_bisect

# How closely a peak is refined, relative to the payoff.
_RESOLUTION = 1e-10


class Role(IntEnum):
    LOAD = 0
    TRADER = 1
    SUPPLIER = 2


class Player(NamedTuple):
    """A role, the player's own bid (q, a or c), and its number within the role."""

    role: Array
    bid: Array
    number: Array


class Effort(NamedTuple):
    """Grid points below p0, above it, across demand's range and on each side of the bid."""

    below: int
    above: int
    across_demand: int
    nearby: int

    @property
    def points(self) -> int:
        return self.below + self.above + self.across_demand + 2 * self.nearby + 1


def effort(model: Model) -> Effort:
    return Effort(12, 43, 0, 8) if model.suppliers else Effort(15, 120, 96, 12)


def path(
    model: Model, bids: Bids, player: Player, level: Array, is_symmetric: bool
) -> tuple[Array, Array]:
    """The player's payoff if it clears the market at each level, and the bid that does so.

    With `is_symmetric`, all suppliers bid as the first does.
    """
    price, conventional = model.at_level(level)
    excess = excess_supply(level, (model, bids.totals(model)))
    is_load, is_supplier = player.role == Role.LOAD, player.role == Role.SUPPLIER
    load = bids.load + jnp.where(is_load, excess, 0.0)
    position = player.bid - model.trader_slope * price + excess

    bid_shape = power(price, model.bid_exponent)
    commitments = leading(bids.coefficient, level.ndim) * bid_shape
    withheld = jnp.where(is_supplier, excess, 0.0)
    sale = jnp.maximum(player.bid * bid_shape - excess, 0.0)
    day = DayAhead(
        price, conventional, conventional + commitments.sum(axis=0) - withheld, load, commitments
    )
    if not model.suppliers:
        expected = real_time.expected(model, day)
        earnings = expected.earnings
    elif is_symmetric:
        day = day._replace(commitment=commitments[0])
        expected = real_time.expected(model, day)
        earnings = expected.earnings + jax.lax.cond(
            is_supplier, lambda: symmetric.earnings_change(model, day, sale), lambda: 0 * sale
        )
    else:
        is_own = leading(np.arange(model.suppliers), level.ndim) == player.number
        day = day._replace(commitment=jnp.where(is_supplier & is_own, sale, commitments))
        expected = real_time.expected(model, day)
        earnings = expected.earnings[player.number]

    roles = [is_load, is_supplier]
    payoffs = [-(price * load + expected.purchase), price * sale + earnings]
    replies = [jnp.maximum(load, 0.0), coefficient(model, price, sale)]
    payoff = jnp.select(roles, payoffs, (expected.price - price) * position)
    return payoff, jnp.select(roles, replies, player.bid + excess)


def reach(model: Model, bids: Bids, player: Player, level: Array) -> tuple[Array, Array]:
    """The levels open to a player: neither a purchase nor a commitment may be negative."""
    intercept, slope, total = bids.totals(model)
    is_supplier, size = player.role == Role.SUPPLIER, model.demand.size
    without = Totals(
        intercept - jnp.where(is_supplier, 0.0, player.bid),
        slope - jnp.where(player.role == Role.TRADER, model.trader_slope, 0.0),
        total - jnp.where(is_supplier, player.bid, 0.0),
    )
    absent = clearing_level(model, without)
    # Just above price zero, where no bid c p^α sells anything.
    lowest = jnp.where(model.min_price > 0, -size, 0.0) + 1e-9 * size
    highest = 1.02 * jnp.maximum(model.demand.support(6.0)[1], jnp.maximum(level, absent))
    buys_anyway = (player.role == Role.LOAD) & (without.intercept > 0)
    low = jnp.where(buys_anyway, jnp.maximum(absent, lowest), lowest)
    return jnp.minimum(low, level), jnp.maximum(jnp.where(is_supplier, absent, highest), level)


def best_reply(
    model: Model, bids: Bids, player: Player, level: Array, is_symmetric: bool
) -> tuple[Array, Array, Array]:
    """The player's best bid, its payoff there, and its payoff at `level`, where the bids clear."""
    plan, (low, high) = effort(model), reach(model, bids, player, level)
    middle, size = jnp.clip(0.0, low, high), model.demand.size
    steps = np.geomspace(5e-4, 0.2, plan.nearby)
    grid = jnp.concatenate(
        [
            jnp.linspace(low, middle, plan.below, endpoint=False),
            jnp.linspace(middle, high, plan.above),
            jnp.linspace(*model.demand.support(4.0), plan.across_demand),
            level + size * np.concatenate([-steps, [0.0], steps]),
        ]
    )
    grid = jnp.sort(jnp.clip(grid, low, high))

    def value(level: Array) -> Array:
        return path(model, bids, player, level, is_symmetric)[0]

    if model.suppliers:
        levels, payoffs = scan_and_bisect(value, grid, _RESOLUTION)
        best, payoff = levels[jnp.argmax(payoffs)], payoffs.max()
        now = payoffs[jnp.argmin(abs(levels - level))]
    else:
        best, payoff = maximize_on_grid(value, grid, samples=0, resolution=2e-6)
        now = value(level)
    reply = path(model, bids, player, best, is_symmetric)[1]
    return jnp.where(payoff > now, reply, player.bid), payoff, now
