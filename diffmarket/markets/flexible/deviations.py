"""The deviation search. It knows profits and dispatch, and nothing of the three equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.markets.flexible.dispatch import Balance, Operator, find_commitment
from diffmarket.markets.flexible.offers import ByClass
from diffmarket.solvers.search import maximize_on_grid

#: Slopes at which the market is cleared, as fractions of the firm's competitive slope 1/c.
KNOTS = (1e-6, 1e-4, 2e-3, 0.02, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0)
#: From each knot's commitment to the next, this many equal steps.
STEPS = 7
POINTS = (len(KNOTS) - 1) * STEPS + 1


class Firm(NamedTuple):
    """One firm, and the total slopes of all the others."""

    cost: Array
    is_flexible: Array
    other_inflexible: Array
    other_flexible: Array

    def totals(self, slope: Array) -> tuple[Array, Array]:
        return (
            self.other_inflexible + jnp.where(self.is_flexible, 0.0, slope),
            self.other_flexible + jnp.where(self.is_flexible, slope, 0.0),
        )

    def profit(self, slope: Array, commitment: Array, balance: Balance) -> Array:
        inflexible, flexible = self.totals(slope)
        squared_price = jnp.where(self.is_flexible, balance.short[2], commitment**2) / (
            jnp.where(self.is_flexible, flexible, inflexible) ** 2
        )
        return slope * (1 - self.cost * slope / 2) * squared_price

    def slope_for(self, commitment: Array, balance: Balance) -> Array:
        """The slope that leads to a commitment: q = B_I E[P], solved for B_I or for B_F."""
        needed = commitment / self.other_inflexible + balance.discount[0]
        return jnp.where(
            self.is_flexible,
            balance.short[1] / needed - self.other_flexible,
            commitment / balance.price(self.other_flexible) - self.other_inflexible,
        )


class Search(NamedTuple):
    """By firm: its best slope, its present profit, its gain, and the size to judge that by."""

    slope: Array
    profit: Array
    gain: Array
    scale: Array


def firms(cost: ByClass, slopes: ByClass) -> Firm:
    """Every firm, along the first axis."""
    is_flexible = np.arange(len(cost.inflexible) + len(cost.flexible)) >= len(cost.inflexible)

    def others(own: Array) -> Array:
        # Summed from both ends: subtracting a dominant firm's slope would lose the rest.
        before, after = jnp.cumsum(own), jnp.cumsum(own[::-1])[::-1]
        return jnp.pad(before[:-1], (1, 0)) + jnp.pad(after[1:], (0, 1))

    joined = slopes.joined()
    return Firm(
        cost.joined(),
        jnp.asarray(is_flexible),
        others(jnp.where(is_flexible, 0.0, joined)),
        others(jnp.where(is_flexible, joined, 0.0)),
    )


def cleared_profits(operator: Operator, firm: Firm, slopes: Array) -> tuple[Array, Array]:
    """The commitment and the firm's profit at each of its slopes."""

    def at(slope: Array) -> tuple[Array, Array]:
        commitment = find_commitment(operator, *firm.totals(slope))
        return commitment, firm.profit(slope, commitment, operator.balance(commitment))

    return operator.each(at, slopes)


def best_slopes(operator: Operator, cost: ByClass, slopes: ByClass) -> Search:
    """Each firm's best slope from 1e-6/c to 1/c, with the others' held and the market cleared."""
    return jax.vmap(lambda *own: _best_slope(operator, *own))(firms(cost, slopes), slopes.joined())


def _best_slope(operator: Operator, firm: Firm, present: Array) -> Search:
    knots = jnp.array(KNOTS) / firm.cost
    # Wherever the commitment is 0, a flexible firm's profit has its one peak here.
    uncommitted = firm.other_flexible / (1 + firm.cost * firm.other_flexible)
    tried = jnp.concatenate([present[None], jnp.maximum(uncommitted, knots[0])[None], knots])
    commitments, profits = cleared_profits(operator, firm, tried)

    # Between knots, running over the commitment needs no root finding.
    def reach(commitment: Array) -> tuple[Array, Array]:
        balance = operator.balance(commitment)
        slope = firm.slope_for(commitment, balance)
        allowed = (slope >= knots[0]) & (slope <= knots[-1])
        return slope, jnp.where(allowed, firm.profit(slope, commitment, balance), -jnp.inf)

    ends = jnp.where(firm.is_flexible, commitments[:1:-1], commitments[2:])
    grid = ends[:-1, None] + jnp.diff(ends)[:, None] * (np.arange(STEPS) / STEPS)
    grid = jnp.append(grid.ravel(), ends[-1])
    peak, height = maximize_on_grid(lambda many: operator.each(reach, many)[1], grid)

    tried, profits = jnp.append(tried, reach(peak)[0]), jnp.append(profits, height)
    best, profit = jnp.argmax(profits), profits[0]
    return Search(tried[best], profit, profits[best] - profit, jnp.where(profit, abs(profit), 1.0))
