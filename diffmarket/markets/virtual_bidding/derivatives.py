"""Total derivatives: the auctions within their regimes, and the traders by their conditions."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from diffmarket.markets.virtual_bidding.auctions import Auctions, Regime
from diffmarket.markets.virtual_bidding.clearing import Cleared
from diffmarket.markets.virtual_bidding.equilibrium import RANK, Holding, Rest
from diffmarket.markets.virtual_bidding.price_takers import mispricing, with_offers
from diffmarket.markets.virtual_bidding.risk import gaps
from diffmarket.markets.virtual_bidding.trader import Trader, flattened, money
from diffmarket.solvers.implicit import Residual, implicit


class _Setting(NamedTuple):
    trader: Trader
    regime: Regime
    holding: Holding | None


def solution(auctions: Auctions, cleared: Cleared) -> tuple[Array, Array]:
    """The segments and multipliers of a clearing, moving with the auctions as its regime says."""
    return implicit(_off_formula, cleared.flow[:2], (auctions, cleared.regime), _unchanged)


def strategic_position(trader: Trader, rest: Rest, traders: int) -> Array:
    """The total position, moving so that each trader's stays optimal.

    On a kink, the kink's own equation takes the place of a first-order condition.
    """
    assert rest.holding is not None
    root = rest.position, rest.holding.multiplier / rest.holding.curvature
    conditions = partial(_optimality, traders)
    setting = _Setting(trader, rest.cleared.regime, rest.holding)
    return implicit(conditions, root, setting, partial(_least_step, conditions))[0]


def competitive_offers(trader: Trader, rest: Rest) -> Array:
    """The price takers' offers, moving so that they stay at the expected real-time prices."""
    setting = _Setting(trader, rest.cleared.regime, None)
    return implicit(_fair_pricing, rest.cost, setting, partial(_least_step, _fair_pricing))


def _off_formula(solution: PyTree, setting: tuple[Auctions, Regime]) -> PyTree:
    auctions, regime = setting
    return jax.tree.map(jnp.subtract, solution, auctions.evaluate(regime))


def _unchanged(_root: PyTree, _setting: PyTree, change: PyTree) -> PyTree:
    return change


def _optimality(traders: int, root: tuple[Array, Array], setting: _Setting) -> tuple[Array, Array]:
    """The gradient of one trader's Lagrangian, and the slacks of the facets that hold it; in MW."""
    (position, multiplier), (trader, regime, holding) = root, setting
    assert holding is not None
    others, held = position * (1 - 1 / traders), holding.facet >= 0

    def lagrangian(total: Array) -> tuple[Array, Array]:
        auctions = trader.auctions.with_positions(total)
        flow = auctions.flow(*auctions.evaluate(regime))
        profits = (total - others) @ auctions.payoffs(flow.dual)
        slacks = [
            total - trader.low,
            trader.high - total,
            flattened(auctions.slacks(regime, flow)),
            gaps(holding.ranks, profits) / money(auctions),
        ]
        slack = jnp.where(held, jnp.concatenate(slacks)[holding.facet], 0.0)
        slack /= jnp.where(held, holding.norm, 1.0)
        objective = profits @ trader.preferences.weights(holding.ranks)
        return objective / holding.curvature + multiplier @ slack, slack

    gradient, slack = jax.grad(lagrangian, has_aux=True)(position)
    return gradient, jnp.where(held, slack, multiplier)


def _fair_pricing(cost: Array, setting: _Setting) -> Array:
    trader, regime, _ = setting
    return mispricing(trader, cost, *with_offers(trader, cost).evaluate(regime))


def _least_step(conditions: Residual, root: PyTree, setting: _Setting, change: PyTree) -> PyTree:
    """Where the bid is not unique, the shortest of the steps that keep the conditions."""
    flat, restore = ravel_pytree(root)
    jacobian = jax.jacfwd(lambda x: ravel_pytree(conditions(restore(x), setting))[0])(flat)
    # The extra 1 makes the cut-off absolute when the whole matrix is rounding.
    padded = jax.scipy.linalg.block_diag(jacobian, 1.0)
    return restore(jnp.linalg.pinv(padded, RANK)[:-1, :-1] @ ravel_pytree(change)[0])
