"""Total derivatives: the traders' positions move so that their conditions keep holding."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from diffmarket.markets.virtual_bidding.clearing import Cleared, Systems, follow
from diffmarket.markets.virtual_bidding.equilibrium import RANK, ActiveConstraints, Equilibrium
from diffmarket.markets.virtual_bidding.price_takers import mispricing, with_offers
from diffmarket.markets.virtual_bidding.risk import gaps
from diffmarket.markets.virtual_bidding.trader import Trader, flattened, money
from diffmarket.solvers.implicit import Residual, implicit


class _Given(NamedTuple):
    trader: Trader
    cleared: Cleared
    systems: Systems
    constraints: ActiveConstraints | None


def strategic_position(
    trader: Trader, solution: Equilibrium, systems: Systems, traders: int
) -> Array:
    """The total position, moving so that each trader's stays optimal.

    On a kink, the kink's own equation takes the place of a first-order condition.
    """
    assert solution.constraints is not None
    root = solution.position, solution.constraints.multiplier / solution.constraints.curvature
    conditions = partial(_optimality, traders)
    given = _Given(trader, solution.cleared, systems, solution.constraints)
    return implicit(conditions, root, given, partial(_least_step, conditions))[0]


def competitive_offers(trader: Trader, solution: Equilibrium, systems: Systems) -> Array:
    """The price takers' offers, moving so that they stay at the expected real-time prices."""
    given = _Given(trader, solution.cleared, systems, None)
    return implicit(_fair_pricing, solution.cost, given, partial(_least_step, _fair_pricing))


def _optimality(traders: int, root: tuple[Array, Array], given: _Given) -> tuple[Array, Array]:
    """The gradient of one trader's Lagrangian, and the slacks of the facets that hold it; in MW."""
    (position, multiplier), (trader, cleared, systems, constraints) = root, given
    assert constraints is not None
    others, held = position * (1 - 1 / traders), constraints.facet >= 0

    def lagrangian(total: Array) -> tuple[Array, Array]:
        auctions = trader.auctions.with_positions(total)
        point = auctions.primal_dual(*follow(auctions, cleared, systems))
        profits = (total - others) @ auctions.payoffs(point.dual)
        slacks = [
            total - trader.low,
            trader.high - total,
            flattened(auctions.slacks(cleared.region, point)),
            gaps(constraints.ranks, profits) / money(auctions),
        ]
        slack = jnp.where(held, jnp.concatenate(slacks)[constraints.facet], 0.0)
        slack /= jnp.where(held, constraints.norm, 1.0)
        objective = profits @ trader.preferences.weights(constraints.ranks)
        return objective / constraints.curvature + multiplier @ slack, slack

    gradient, slack = jax.grad(lagrangian, has_aux=True)(position)
    return gradient, jnp.where(held, slack, multiplier)


def _fair_pricing(cost: Array, given: _Given) -> Array:
    trader, cleared, systems, _ = given
    return mispricing(trader, cost, *follow(with_offers(trader, cost), cleared, systems))


def _least_step(conditions: Residual, root: PyTree, given: _Given, change: PyTree) -> PyTree:
    """Where the bid is not unique, the shortest of the steps that keep the conditions."""
    flat, restore = ravel_pytree(root)
    jacobian = jax.jacfwd(lambda x: ravel_pytree(conditions(restore(x), given))[0])(flat)
    # The extra 1 makes the cut-off absolute when the whole matrix is rounding.
    padded = jax.scipy.linalg.block_diag(jacobian, 1.0)
    return restore(jnp.linalg.pinv(padded, RANK)[:-1, :-1] @ ravel_pytree(change)[0])
