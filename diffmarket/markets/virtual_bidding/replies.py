"""What a trader earns, and could earn, when the traders share a given total equally."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.records import Replies
from diffmarket.markets.virtual_bidding import clearing
from diffmarket.markets.virtual_bidding.clearing import Cleared
from diffmarket.markets.virtual_bidding.equilibrium import BestResponse, regret_scale
from diffmarket.markets.virtual_bidding.trader import Trader, money

_CURVE_POINTS = 201


def player(traders: int) -> str:
    return "trader" if traders == 1 else "each trader"


def as_replies(response: BestResponse, traders: int) -> Replies:
    reply, payoff, gain, scale = response
    return Replies(
        (player(traders),), traders * reply, reply[None], payoff[None], gain[None], scale
    )


def search(trader: Trader, total: Array, traders: int, width: int) -> BestResponse:
    """One trader's global best reply. Its payoff and gain are NaN if `total` does not clear."""
    others = total * (1 - 1 / traders)
    bounds = others + trader.low / traders, others + trader.high / traders
    reply = trader.best_reply(others, bounds, total, trader.blank()[1], width)
    payoff = _objective(trader, total - others, reply.found.first.cleared)
    scale = regret_scale(trader.auctions, payoff, traders)
    own = jnp.where(jnp.isfinite(reply.value), reply.position - others, jnp.nan)
    return BestResponse(own, payoff, jnp.maximum(reply.value - payoff, 0.0), scale)


def of_price_takers(trader: Trader, total: Array) -> Replies:
    """At the spreads that a total causes, price takers want a limit wherever there is one."""
    auctions = trader.auctions
    cleared = clearing.clear(auctions.with_positions(total), Cleared.blank(auctions).region)
    spread = auctions.payoffs(cleared.dual) @ trader.preferences.probability
    spread = jnp.where(cleared.ok, spread, jnp.nan)
    level = abs(spread) <= 1e-9 * auctions.price
    reply = jnp.where(level, total, jnp.where(spread > 0, trader.high, trader.low))
    payoff, gain = total @ spread, (reply - total) @ spread
    scale = abs(payoff) + 1e-7 * money(auctions)
    return Replies(("price takers",), reply, reply[None], payoff[None], gain[None], scale)


def curves(trader: Trader, total: Array, traders: int, shown: Array) -> tuple[Array, Array]:
    """One trader's own position in each instrument `shown` over its range, and its objective.

    Its bid is one of the points, since beside a jump the neighbours say nothing of its payoff.
    """
    others = total * (1 - 1 / traders)
    choices = jnp.linspace(trader.low[shown], trader.high[shown], _CURVE_POINTS).T / traders
    choices = jnp.sort(jnp.column_stack([choices, total[shown] / traders]))
    moved = jnp.arange(len(total)) == shown[:, None, None]
    positions = jnp.where(moved, choices[..., None], total - others).reshape(-1, len(total))

    def step(previous: Cleared, own: Array) -> tuple[Cleared, Array]:
        cleared = clearing.clear(trader.auctions.with_positions(others + own), previous.region)
        return cleared, _objective(trader, own, cleared)

    values = jax.lax.scan(step, Cleared.blank(trader.auctions), positions)[1]
    return choices, values.reshape(choices.shape)


def _objective(trader: Trader, own: Array, cleared: Cleared) -> Array:
    preferences = trader.preferences
    profits = own @ trader.auctions.payoffs(cleared.dual)
    return jnp.where(cleared.ok, profits @ preferences.weights(preferences.ranks(profits)), jnp.nan)
