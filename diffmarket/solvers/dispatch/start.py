"""Where a search sets out: an active set whose multipliers all have the right sign."""

from typing import Any

import numpy as np

from diffmarket.solvers.arrays import either, namespace, repeat
from diffmarket.solvers.dispatch.program import SIGN, ActiveSet, Program

_BISECTIONS = 64


def merit_order(program: Program, capacity: int, balances: int, wanted: Any = True) -> ActiveSet:
    """Each balance row cleared by its own segments, with all other rows ignored.

    If not `wanted`, the bisection is skipped.
    """
    xp = namespace(program)
    linear, quadratic, lower, upper = program[:4]
    balance = program.matrix[:balances]
    first, last = linear + 2 * quadratic * lower, linear + 2 * quadratic * upper
    needed = program.row_lower[:balances] - program.offset[:balances]

    slope = xp.where(quadratic > 0, 2 * quadratic, 1.0)

    def halve(bracket: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        low, high, left = bracket
        middle = (low + high) / 2
        excess = middle @ balance - linear
        following = xp.minimum(xp.maximum(excess / slope, lower), upper)
        x = xp.where(quadratic > 0, following, xp.where(excess > 0, upper, lower))
        short = balance @ x < needed
        return xp.where(short, middle, low), xp.where(short, high, middle), left - 1

    ends = xp.full(balances, first.min()), xp.full(balances, last.max())
    bracket = repeat(lambda b: b[2] > 0, halve, (*ends, xp.where(wanted, _BISECTIONS, 0)), xp)

    # Each row takes the nearest price at which one of its own segments is free.
    own = (balance == 1) & ((balance != 0).sum(axis=0) == 1) & (lower < upper)
    nearest = xp.clip(bracket[0][:, None], first, last)
    distance = xp.where(own, xp.abs(nearest - bracket[0][:, None]), np.inf)
    setter, cleared = distance.argmin(axis=1), own.any(axis=1)
    dual = xp.where(cleared, nearest[np.arange(balances), setter], 0.0)
    free = ((setter[:, None] == np.arange(len(linear))) & cleared[:, None]).any(axis=0)
    return ActiveSet(
        side=xp.where(free, 0, _sides(program, dual @ balance)).astype(np.int32),
        marginal=xp.where(cleared & (quadratic[setter] == 0), setter, -1).astype(np.int32),
        rows=xp.arange(balances, dtype=np.int32),
        row_side=-cleared.astype(np.int32),
        dual=dual,
    ).widened(capacity)


def resumed(program: Program, start: ActiveSet, balances: int) -> ActiveSet:
    """A neighbour's active set fitted to this program, or the merit order where it does not fit."""
    xp, used = namespace(program), start.row_side != 0
    dual = xp.where(used, start.dual, 0.0)
    price = dual @ program.matrix[start.rows]
    free, flat = start.side == 0, program.quadratic == 0
    marginal = (start.marginal[:, None] == xp.arange(len(price))).any(axis=0)
    level = SIGN * xp.abs(dual).max()
    low, high = program.row_lower[start.rows], program.row_upper[start.rows]
    row_side = xp.where(used & (low == high), xp.where(dual < 0, 1, -1), start.row_side)
    fits = (
        xp.all(marginal == (free & flat))
        & xp.all(~marginal | (xp.abs(price - program.linear) <= level))
        & xp.all(~used | xp.isfinite(xp.where(row_side < 0, low, high)))
        & xp.all(row_side * dual <= level)
    )
    side = xp.where(free, 0, _sides(program, price)).astype(np.int32)
    warm = start._replace(side=side, row_side=row_side.astype(np.int32), dual=dual)
    if xp is np:
        return warm if fits else merit_order(program, balances, balances)
    return either(fits, warm, merit_order(program, len(dual), balances, wanted=~fits))


def _sides(program: Program, price: Any) -> Any:
    """Where each segment chooses to be at its price."""
    linear, quadratic, lower, upper = program[:4]
    below, above = price <= linear + 2 * quadratic * lower, price >= linear + 2 * quadratic * upper
    return namespace(price).where(below, -1, above.astype(np.int32))
