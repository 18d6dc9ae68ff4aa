"""The deviation search. It knows profits and dispatch, and nothing of the three equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.markets.flexible.dispatch import Balance, Operator, find_commitment
from diffmarket.markets.flexible.offers import ByClass
from diffmarket.solvers.arrays import along
from diffmarket.solvers.maximize import maximize_on_grid
from diffmarket.solvers.xla.fusion import materialise

#: Slopes at which the market is cleared, as fractions of the firm's competitive slope 1/c.
KNOTS = (1e-6, 1e-3, 0.02, 0.15, 0.35, 0.55, 0.77, 1.0)
#: From each knot's commitment to the next, this many equal steps.
STEPS = 10
_POINTS = (len(KNOTS) - 1) * STEPS + 1
#: A sample's kinks can put a second peak close to the first, so these distances from the present
#: commitment are tried too, as fractions of the firm's whole range.
NEARBY = np.outer([-1, 1], np.geomspace(2e-5, 0.04, 22)).ravel()
_SLACK = 1e-9  # rounding must not put the first and last knots out of range


class Firm(NamedTuple):
    """Each firm, on the last axis or before the lanes, and the total slopes of all the others."""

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
    joined = slopes.joined()
    is_flexible = along(np.arange(len(joined)) >= len(cost.inflexible), joined)

    def others(own: Array) -> Array:
        # Summed from both ends: subtracting a dominant firm's slope would lose the rest.
        before, after = jax.lax.cumsum(own), jax.lax.cumsum(own, reverse=True)
        none = jnp.zeros_like(own[:1])
        return jnp.concatenate([none, before[:-1]]) + jnp.concatenate([after[1:], none])

    return Firm(
        cost.joined(),
        jnp.asarray(is_flexible),
        others(jnp.where(is_flexible, 0.0, joined)),
        others(jnp.where(is_flexible, joined, 0.0)),
    )


def cleared_profits(
    operator: Operator, firm: Firm, slopes: Array, guess: Array | float = 0.0
) -> tuple[Array, Array]:
    """The commitment and each firm's profit at each row of slopes, the others' being held."""
    commitments = find_commitment(operator, *firm.totals(slopes), guess)
    return commitments, firm.profit(slopes, commitments, operator.balances(commitments))


@jax.jit
def best_slopes(operator: Operator, cost: ByClass, slopes: ByClass, guess: Array) -> Search:
    """Each firm's best slope from 1e-6/c to 1/c. `guess` is near the present commitment."""
    firm = firms(cost, slopes)
    knots = np.array(KNOTS)[:, None] / firm.cost
    # Wherever the commitment is 0, a flexible firm's profit has its one peak here.
    uncommitted = firm.other_flexible / (1 + firm.cost * firm.other_flexible)
    tried = jnp.vstack([slopes.joined(), jnp.maximum(uncommitted, knots[0]), knots])
    commitments, profits = cleared_profits(operator, firm, tried, guess)

    # Between knots, running over the commitment needs no root finding.
    def reach(commitment: Array) -> tuple[Array, Array]:
        balance = operator.balances(commitment)
        slope = materialise(firm.slope_for(commitment, balance))
        allowed = (slope >= knots[0] * (1 - _SLACK)) & (slope <= knots[-1] * (1 + _SLACK))
        return slope, jnp.where(allowed, firm.profit(slope, commitment, balance), -jnp.inf)

    ends = jnp.where(firm.is_flexible, commitments[:1:-1], commitments[2:])
    grid = _grid(ends, commitments[0] if operator.distribution.is_sample else None)
    peak = maximize_on_grid(lambda q: reach(q)[1], materialise(grid), samples=0, resolution=2e-6)

    tried, profits = jnp.vstack([tried, reach(peak.at)[0]]), jnp.vstack([profits, peak.value])
    slope = jnp.take_along_axis(tried, jnp.argmax(profits, axis=0)[None], axis=0)[0]
    profit = profits[0]
    return Search(slope, profit, profits.max(axis=0) - profit, jnp.where(profit, abs(profit), 1.0))


def _grid(ends: Array, present: Array | None) -> Array:
    fractions = np.arange(STEPS)[:, None] / STEPS
    cells = ends[:-1, None] + jnp.diff(ends, axis=0)[:, None] * fractions
    grid = jnp.vstack([cells.reshape(_POINTS - 1, -1), ends[-1]])
    if present is None:
        return grid
    near = present + (ends[-1] - ends[0]) * NEARBY[:, None]
    return jnp.sort(jnp.vstack([grid, jnp.clip(near, ends[0], ends[-1])]), axis=0)
