"""Proofs of optimality and of infeasibility. They know the program and nothing of a solver."""

from typing import Any

import numpy as np

from diffmarket.solvers.arrays import namespace
from diffmarket.solvers.qp.program import ACCEPTED, PIVOT, Program

# A gap below this share of the largest offset is rounding.
_ROUNDING = 1e-13


def is_optimal(program: Program, x: Any, dual: Any) -> Any:
    """Whether every bound holds, and every multiplier is zero or presses on a bound that is met."""
    xp, (linear, quadratic) = namespace(program, x), program[:2]
    marginal_cost, prices = linear, _largest(dual) + abs(linear).mean(axis=0)
    if xp is not np or quadratic.any():
        marginal_cost = linear + (rise := 2 * quadratic * x)
        prices += _largest(rise)
    slack = ACCEPTED * xp.maximum(_largest(x), _largest(program.offset))
    # Where all costs are zero, any feasible x is optimal.
    level = xp.where(linear.any(axis=0) | quadratic.any(axis=0), ACCEPTED * prices, np.inf)

    def holds(value: Any, lower: Any, upper: Any, multiplier: Any) -> Any:
        above, below = value - lower, upper - value
        inside = xp.minimum(above, below).min(axis=0) >= -slack
        idle = ((multiplier > level) & (above > slack)) | ((multiplier < -level) & (below > slack))
        return inside & ~idle.any(axis=0)

    segments = holds(x, program.lower, program.upper, marginal_cost - program.matrix.T @ dual)
    rows = holds(program.matrix @ x + program.offset, program.row_lower, program.row_upper, dual)
    return segments & rows & xp.isfinite(slack + prices)


def infeasibility(program: Program, ray: Any) -> Any:
    """By how much the rows, weighted by `ray`, demand more than any x supplies (Farkas's lemma).

    A positive gap proves that the program is infeasible.
    """
    xp = namespace(program, ray)
    noise = PIVOT * xp.maximum(_largest(ray), 1.0)

    def least(weight: Any, lower: Any, upper: Any) -> Any:
        bound = xp.where(weight > 0, lower, upper)
        rounding = (weight == 0) | ((abs(weight) <= noise) & xp.isinf(bound))
        return (weight * xp.where(rounding, 0.0, bound)).sum(axis=0)

    demanded = least(ray, program.row_lower - program.offset, program.row_upper - program.offset)
    return demanded + least(-program.matrix.T @ ray, program.lower, program.upper)


def is_infeasible(program: Program, ray: Any) -> Any:
    """Whether `ray` proves it by more than rounding."""
    return infeasibility(program, ray) > _ROUNDING * _largest(program.offset) * _largest(ray)


def _largest(values: Any) -> Any:
    return namespace(values).maximum(values.max(axis=0), -values.min(axis=0))
