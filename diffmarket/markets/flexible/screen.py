"""The first pass of the deviation search, for normal load and wind, with lanes.

Each firm's profit is followed from its slope up to 1/c, and down to B/(1 + c B), where B is the
total slope of its rivals in its class. Below that it provably rises with the slope: the commitment
can only soften a firm's effect on its price, so it pays to offer at least what it would without.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.markets.flexible.conditions import commitment_slopes
from diffmarket.markets.flexible.deviations import Search, firms
from diffmarket.markets.flexible.dispatch import Operator
from diffmarket.markets.flexible.offers import ByClass
from diffmarket.solvers.lone_peak import NEAREST, Step, gain_at_lone_peak

# A step in c β is at most the first of these, and the second times c β. With the overshoot that is
# allowed, that is as fine as the full search.
_STEP, _RELATIVE_STEP, _OVERSHOOT = 0.018, 0.08, 1.2
# The first steps, as shares of the usual one.
_SHARES = np.array([0.005, 0.04, 0.15, 0.4, 1.0])
_MOST_TRIALS = 100
_DIRECTION = np.array([-1.0, 1.0])[:, None, None]


def screen(operator: Operator, cost: ByClass, slopes: ByClass, commitment: Array) -> Search:
    """Each firm's gain, or NaN unless its slope is the lone peak of its profit."""
    firm, now, balance = firms(cost, slopes), slopes.joined(), operator.balance(commitment)
    profit = firm.profit(now, commitment, balance)
    rivals = jnp.where(firm.is_flexible, firm.other_flexible, firm.other_inflexible)
    lowest, highest = rivals / (1 + firm.cost * rivals), 1 / firm.cost

    # Trials run over the commitment, where the slope that leads to it needs no root finding.
    def trial(number: Array, state: tuple[Array, ...], before: Step) -> tuple[tuple, Step]:
        last, commitment, rate = state  # the rate is ∂q/∂β
        share = jnp.asarray(_SHARES)[jnp.minimum(number, NEAREST)]
        step = share * jnp.minimum(_STEP * highest, _RELATIVE_STEP * last)
        commitment = commitment + _DIRECTION * step * rate
        balance = operator.balance(commitment)
        slope = firm.slope_for(commitment, balance)
        moved = _DIRECTION * (slope - last)
        usable = (commitment > 0) & (moved > 0) & (moved <= _OVERSHOOT * step)
        drop = jnp.where(usable, profit - firm.profit(slope, commitment, balance), jnp.nan)
        ends = jnp.where(_DIRECTION < 0, slope <= lowest, slope >= highest)
        rate = step * rate / moved
        return (slope, commitment, rate), Step(abs(slope - now), drop, last=ends)

    size = jnp.broadcast_to(abs(profit), (2, *profit.shape))
    by_inflexible, by_flexible = commitment_slopes(balance, *firm.totals(now))
    rate = jnp.where(firm.is_flexible, by_flexible, by_inflexible)
    start = tuple(jnp.broadcast_to(x, size.shape) for x in (now, commitment, rate))
    gain = gain_at_lone_peak(trial, start, size, _MOST_TRIALS).max(axis=0)
    return Search(now, profit, gain, abs(profit))
