"""Proofs of optimality and of infeasibility. They know the program and nothing of a solver.

Both take NumPy or JAX arrays, for one program or for a batch on the first axis that shares its
costs and matrix.
"""

from typing import Any

import numpy as np

from diffmarket.solvers.arrays import namespace
from diffmarket.solvers.dispatch.program import ACCEPTED, FEASIBLE, PIVOT, Program


def is_optimal(program: Program, x: Any, dual: Any) -> Any:
    """Whether every bound holds, and every multiplier is zero or presses on a bound that is met."""
    xp = namespace(program, x)
    size = xp.maximum(_largest(x), _largest(program.offset))
    rise = 2 * program.quadratic * x
    marginal_cost = program.linear + rise
    prices = _largest(dual) + xp.abs(program.linear).mean() + _largest(rise)
    slack, level = ACCEPTED * size, ACCEPTED * prices
    # Costs that are all zero leave the nudges as the only prices, and any feasible x is optimal.
    level = xp.where(xp.any(program.linear != 0) | xp.any(program.quadratic != 0), level, np.inf)

    def holds(value: Any, lower: Any, upper: Any, multiplier: Any) -> Any:
        above, below = value - lower, upper - value
        inside = (above >= -slack) & (below >= -slack)
        met = ((multiplier <= level) | (above <= slack)) & (
            (multiplier >= -level) | (below <= slack)
        )
        return (inside & met).all(axis=-1)

    # Written with transposes so that a batch stored by column stays so, which NumPy runs faster.
    rows = (program.matrix @ x.T).T + program.offset
    segments = holds(x, program.lower, program.upper, marginal_cost - (program.matrix.T @ dual.T).T)
    return segments & holds(rows, program.row_lower, program.row_upper, dual)


def infeasibility(program: Program, ray: Any) -> Any:
    """By how much the rows, weighted by `ray`, demand more than any x supplies (Farkas's lemma).

    A positive gap proves that the program is infeasible.
    """
    xp = namespace(program, ray)
    noise = PIVOT * xp.maximum(_largest(ray), 1.0)

    def least(weight: Any, lower: Any, upper: Any) -> Any:
        bound = xp.where(weight > 0, lower, upper)
        rounding = (weight == 0) | ((xp.abs(weight) <= noise) & xp.isinf(bound))
        return (weight * xp.where(rounding, 0.0, bound)).sum(axis=-1)

    demanded = least(ray, program.row_lower - program.offset, program.row_upper - program.offset)
    return demanded + least(-ray @ program.matrix, program.lower, program.upper)


def is_infeasible(program: Program, ray: Any) -> Any:
    """Whether `ray` proves it by more than rounding."""
    noise = 10 * FEASIBLE * _largest(program.offset) * _largest(ray)
    return infeasibility(program, ray) > noise[..., 0]


def _largest(values: Any) -> Any:
    return abs(values).max(axis=-1, keepdims=True)
