"""The competitive limit: traders who bid until no expected spread is left."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffmarket.markets.virtual_bidding import clearing
from diffmarket.markets.virtual_bidding.auctions import Auctions
from diffmarket.markets.virtual_bidding.clearing import Cleared
from diffmarket.markets.virtual_bidding.equilibrium import Equilibrium, pseudo_inverse
from diffmarket.markets.virtual_bidding.trader import Trader
from diffmarket.solvers import linalg
from diffmarket.solvers.arrays import either

_MOST_OFFERS = 400


def with_offers(trader: Trader, cost: Array, trading: Array | bool = True) -> Auctions:
    """The auctions with price takers in them. The slope of their offers is arbitrary."""
    auctions = trader.auctions
    low, high = trader.low * trading, trader.high * trading
    return auctions.with_price_takers(cost, auctions.price / auctions.power, low, high)


def mispricing(trader: Trader, cost: Array, x: Array, dual: Array) -> Array:
    """The price takers' marginal offers less the expected real-time prices. Affine."""
    auctions = trader.auctions
    expected = auctions.exposure.T @ dual[:, 1:] @ trader.preferences.probability
    return cost + auctions.price / auctions.power * x[-len(cost) :, 0] - expected


class _Offers(NamedTuple):
    cost: Float[Array, " instruments"]
    cleared: Cleared
    error: Float[Array, " instruments"]
    jacobian: Float[Array, "instruments instruments"]
    moves: Float[Array, "instruments instruments"]


def competitive(trader: Trader) -> Equilibrium:
    """Price takers offer day-ahead at the real-time price they expect, and clear like generators.

    So they set the price where it would otherwise jump. Their offers follow their mispricing in
    implicit Euler steps, which lengthen into Newton's method.
    """
    auctions, size = trader.auctions, len(trader.low)
    identity = jnp.eye(size)

    def largest(error: Array) -> Array:
        return jnp.sqrt(error @ error) / auctions.price

    def step(state: tuple) -> tuple:
        count, length, now, baseline, _ = state
        change = -linalg.solve(identity / length + now.jacobian, now.error)
        cost = now.cost + change
        offered = with_offers(trader, cost, count > 0)
        cleared = clearing.clear(offered, now.cleared.region)
        dearer = -jnp.eye(len(offered.kinked))[-size:]
        slopes = clearing.slopes(offered, cleared.region, dearer, 0 * auctions.exposure.T)
        error = mispricing(trader, cost, cleared.x, cleared.dual)
        jacobian = jax.vmap(partial(mispricing, trader), out_axes=1)(identity, *slopes[:2])
        tried = _Offers(cost, cleared, error, jacobian, slopes.x[:, -size:, 0].T)

        before, after = largest(now.error), largest(error)
        foreseen = largest(error - now.error - now.jacobian @ change) <= before / 2
        good = cleared.ok & (foreseen | (after < before))
        # The first clearing is without bids, and gives the prices that the first offers expect.
        opening = tried._replace(cost=cost - error, error=0 * error)
        now = either(count == 0, opening, either(good | (count == 1), tried, now))
        exact = (after <= 1e-13) | ((after <= 1e-9) & (after > before / 2))
        length = jnp.where(good, jnp.minimum(8 * length, 1e9), length / 4)
        baseline = either(count == 0, cleared, baseline)
        return (
            count + 1,
            jnp.where(count < 2, 1.0, length),
            now,
            baseline,
            (count > 0) & good & exact,
        )

    def unfinished(state: tuple) -> Array:
        count, _, _, baseline, done = state
        return (count < _MOST_OFFERS) & baseline.ok & ~done

    zero = jnp.zeros(size)
    blank = Cleared.blank(with_offers(trader, zero))
    first = 0, jnp.ones(()), _Offers(zero, blank, zero, identity, identity), blank, jnp.array(False)
    _, _, last, baseline, _ = jax.lax.while_loop(unfinished, step, first)
    loose = (
        last.moves @ pseudo_inverse(last.jacobian, jnp.maximum(abs(last.jacobian).max(), 1.0))[1]
    )
    return Equilibrium(
        position=last.cleared.x[-size:, 0],
        cleared=last.cleared,
        baseline=baseline,
        converged=last.cleared.ok & (largest(last.error) <= 1e-9),
        freedom=loose * auctions.price / auctions.power,
        cost=last.cost,
    )
