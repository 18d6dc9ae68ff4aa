"""Where a solution is not unique, or has one-sided derivatives."""

from typing import Any

import numpy as np

from diffmarket.solvers.arrays import branch, joined, least, namespace, pick, repeat, spread
from diffmarket.solvers.qp.basis import (
    Basis,
    KktSystem,
    SharedRows,
    combined,
    direction_of,
    lengths_of,
    times,
)
from diffmarket.solvers.qp.program import (
    ACCEPTED,
    FEASIBLE,
    PIVOT,
    generic,
)
from diffmarket.solvers.qp.steps import Perturbed, State


def marks(
    system: KktSystem,
    problem: Perturbed,
    state: State,
    value: Any,
    bounds: Any,
    solved: Any,
) -> tuple[Any, Any, Any, Any]:
    """The last four fields of a `Solution`.

    Multipliers can move if a free variable is *tight* on a bound, and x can if one on a bound is
    *unpriced*, provided that the move meets no rising marginal cost.
    """
    xp, side, (lower, upper) = namespace(value), state.side, bounds
    rows, response = system.rows, system.response
    assert isinstance(rows, SharedRows)
    basis, count = state.basis, len(value) - len(problem.offset)
    # The perturbation can leave a variable a few times its own size from the bound.
    near, weights = 4 * FEASIBLE * problem.size, generic(len(value))
    prices = xp.maximum(abs(state.excess[count:]).max(axis=0), 1e-2 * problem.price)
    unpriced = (abs(state.excess) <= 0.1 * ACCEPTED * prices) & (side != 0)
    unpriced &= (lower < upper) & solved

    held = pick(value, basis.pinned)
    above, below = held - pick(lower, basis.pinned), pick(upper, basis.pinned) - held
    # The balance of an island with no segments is tight, but says nothing.
    involved = joined(np.ones(count, bool), rows.whole[:, :count].any(axis=1))[:, None]
    tight = (xp.minimum(above, below) <= near) & ~basis.is_open & pick(involved, basis.pinned)
    way = 1.0 * (below <= near) - (above <= near)
    tight &= solved
    if xp is not np or tight.any():
        tight = _unrelieved(rows, basis, tight, way, unpriced * side)
    kink = tight.any(axis=0)
    if system.curved is not None:
        # A start can leave a price anywhere between two curved segments that are on their bounds.
        kink |= solved & ((system.curved.curvature > 0).sum(axis=0) < basis.is_open.sum(axis=0))
        touching = (response > 0) & (xp.minimum(value - lower, upper - value) <= near) & solved
        kink |= touching.any(axis=0) | (unpriced & (problem.slope > 0)).any(axis=0)
        response, unpriced = xp.where(touching, 0.0, response), unpriced & (problem.slope == 0)

    def dual_freedom() -> Any:
        directions, usable = basis.directions, tight
        if response is not None:
            directions = basis.conjugated(rows, response, kink)[0]
            resisted = times(directions, rows.values(xp.where(response > 0, weights, 0.0)))
            idle = abs(resisted) <= 100 * PIVOT * lengths_of(directions)
            usable = (tight | (basis.is_open & kink)) & idle
        return combined(directions, usable * weights[: len(tight)] / lengths_of(directions))

    def x_freedom() -> tuple[Any, Any, Any]:
        moves = unpriced
        if xp is not np or basis.is_open.any():
            moves &= abs(rows.prices(_along_open(basis))) <= 100 * PIVOT
        shift = moves * weights
        follows = xp.where(basis.is_open, 0.0, -times(basis.directions, rows.values(shift)))
        shift += spread(follows, basis.pinned, len(shift))
        return (unpriced & ~moves).any(axis=0), moves.any(axis=0), shift[:count]

    no = xp.zeros(len(solved), bool)
    still = no, no, xp.broadcast_to(0.0, (count, len(no)))
    resisted, tied, shift = branch(unpriced.any(), x_freedom, lambda: still)
    return kink | resisted, tied, shift, branch(kink.any(), dual_freedom, lambda: 0.0 * tight)


def _unrelieved(rows: SharedRows, basis: Basis, tight: Any, way: Any, tied_sides: Any) -> Any:
    """The tight variables whose price can move its `way` without a tied one taking over."""
    xp, slots = namespace(tight), np.arange(len(tight))[:, None]

    def try_next(state: tuple[Any, Any]) -> tuple[Any, Any]:
        left, tight = state
        slot = least(xp.where(left, 0.0, 1.0))[0]
        rates = rows.prices(direction_of(basis.directions, slot) * pick(way, slot))
        relieved, own = (tied_sides * rates < -100 * PIVOT).any(axis=0), left & (slots == slot)
        return left & ~own, tight & ~(own & relieved)

    state = tight & tied_sides.any(axis=0), tight
    return repeat(lambda state: state[0].any(), try_next, state, xp is not np)[1]


def _along_open(basis: Basis) -> Any:
    """A generic sum of the open directions."""
    weights = basis.is_open * generic(len(basis.pinned)) / lengths_of(basis.directions)
    return combined(basis.directions, weights)
