"""Guesses at the real-time regimes, for all scenarios at once. A wrong one costs only time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.virtual_bidding.auctions import Auctions, Regime
from diffmarket.solvers import dispatch
from diffmarket.solvers.dispatch.stack import Flow


def merit_order(auctions: Auctions, schedule: Array) -> Regime:
    """The regimes if no line binds. One supply curve serves every scenario."""
    offers = auctions.offers
    linear, quadratic, lower, upper = (part[:, -1:] for part in offers[:4])
    curved, index = quadratic > 0, jnp.arange(len(linear))[:, None]

    # The price at which each segment starts, ends and passes its schedule, and all supply there.
    output = jnp.hstack([lower, upper, schedule])
    rise = quadratic * output + auctions.steepening * jnp.maximum(output - schedule, 0)
    price = jnp.where(curved, linear + 2 * rise, linear).T.ravel()
    # Flat segments at the same price run in the order of their index, and before curved ones.
    turn = jnp.where(curved, jnp.array([len(index), 0, 0]), index + jnp.arange(3)).T.ravel()
    price, turn = jax.lax.optimization_barrier((price, turn))
    runs = (linear < price) | ((linear == price) & (index < turn))
    made = jnp.where(curved, auctions.supply(price, schedule), jnp.where(runs, upper, lower))
    # A product, because XLA is slow to sum along the first axis.
    starts, ends, kinks = (jnp.ones(len(made)) @ jnp.clip(made, lower, upper)).reshape(3, -1, 1)

    load = -offers.offset[:1]
    side = jnp.where(load <= starts, -1, load >= ends).astype(jnp.int32)
    flat = (side == 0) & ~curved
    slots = jnp.zeros((auctions.capacity, load.shape[1]), jnp.int32)
    marginal = (slots - 1).at[0].set(jnp.where(flat, index, -1).max(axis=0).astype(jnp.int32))
    active = dispatch.ActiveSet(side, marginal, slots, slots.at[0].set(-1), slots * 0.0)
    return Regime(active, auctions.kinked & (side >= 0) & (load > kinks))


def following_prices(auctions: Auctions, regime: Regime, flow: Flow, slacks: Array) -> Regime:
    """A Newton step: curved segments move to where their prices put them, lines with a multiplier
    of the wrong sign are let go, and the most overloaded line is held."""
    offers, active, schedule = auctions.offers, regime.active, flow.x[:, :1]
    wanted = auctions.supply(flow.price, schedule)
    side = jnp.where(wanted <= offers.lower, -1, wanted >= offers.upper)
    # Going from one bound to the other in a step would leave nothing to set the price.
    side = jnp.where(auctions.kinked, jnp.clip(side, active.side - 1, active.side + 1), active.side)

    low, high = jnp.split(slacks[2 * len(side) :], 2)
    held = jnp.take_along_axis(low, active.rows, axis=0)
    row_side = jnp.where(held < 0, 0, active.row_side)
    overload = jnp.where(flow.dual == 0, jnp.minimum(low, high), 0.0)
    worst = overload.argmin(axis=0).astype(jnp.int32)
    empty = row_side == 0
    taken = empty & (jnp.cumsum(empty, axis=0) == 1) & (overload.min(axis=0) < 0)
    upper = jnp.take_along_axis(high < low, worst[None], axis=0)
    active = active._replace(
        side=side.astype(jnp.int32),
        rows=jnp.where(taken, worst, active.rows),
        row_side=jnp.where(taken, jnp.where(upper, 1, -1), row_side).astype(jnp.int32),
    )
    return Regime(active, auctions.kinked & (side >= 0) & (wanted > schedule))
