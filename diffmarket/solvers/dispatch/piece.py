"""The solution on one active set: a linear system the size of the binding rows."""

from typing import Any, NamedTuple

import numpy as np

from diffmarket.solvers.arrays import factor, namespace, solve_factored
from diffmarket.solvers.dispatch.program import ActiveSet, Program


class System(NamedTuple):
    """The optimality conditions of an active set, factorised.

    Free segments with a rising marginal cost follow the price, and are eliminated. What is left
    are the multipliers of the binding rows and the outputs of the marginal flat segments.
    """

    #: Slots × segments, and 1 for each slot that holds a row.
    binding: Any
    used: Any
    #: Output per unit of price; 0 for a segment that is at a bound, or flat.
    response: Any
    #: One-hot rows of the marginal flat segments.
    chosen: Any
    scale: Any
    factors: Any

    @classmethod
    def of(cls, quadratic: Any, rows: Any, active: ActiveSet) -> "System":
        """`rows` are the rows of the matrix that `active.rows` names."""
        xp = namespace(quadratic, rows, active)
        used = xp.where(active.row_side != 0, 1.0, 0.0)
        binding = used[:, None] * rows
        chosen = active.marginal[:, None] == xp.arange(len(quadratic))
        follows = (active.side == 0) & ~chosen.any(axis=0) & (quadratic > 0)
        response = xp.where(follows, 0.5 / xp.where(follows, quadratic, 1.0), 0.0)
        scale = xp.where(response.max() > 0, response.max(), 1.0)
        flat, eye = active.marginal >= 0, np.eye(len(used))
        columns = xp.where(flat, binding[:, active.marginal], 0.0)
        slopes = xp.where(flat, -2 * scale * xp.asarray(quadratic)[active.marginal], 1.0)
        top = [(binding * (response / scale)) @ binding.T + eye * (1 - used), columns]
        matrix = xp.vstack([xp.hstack(top), xp.hstack([columns.T, eye * slopes])])
        return cls(binding, used, response, chosen.astype(float), scale, factor(matrix))

    def solve(self, excess: Any, shortage: Any) -> tuple[Any, Any]:
        """The changes in free segments and in multipliers that remove two residuals.

        `excess` is each segment's price less its marginal cost, and `shortage` is each binding
        row's bound less its value. Several residuals may be stacked on a first axis.
        """
        xp, slots = namespace(self.binding, excess, shortage), len(self.used)
        rows = xp.where(self.used > 0, shortage, 0.0) - (self.response * excess) @ self.binding.T
        both = xp.concatenate([rows, -self.scale * (excess @ self.chosen.T)], axis=-1)
        both = solve_factored(self.factors, both.T).T
        dual, flat = both[..., :slots] / self.scale, both[..., slots:]
        return self.response * (excess + dual @ self.binding) + flat @ self.chosen, dual


def improved(system: System, program: Program, active: ActiveSet, x: Any, dual: Any) -> Any:
    """The segments and the slots' multipliers, by one Newton step from an estimate of them."""
    excess = dual @ system.binding - program.linear - 2 * program.quadratic * x
    change, dual_change = system.solve(excess, targets(program, active) - system.binding @ x)
    return x + change, dual + dual_change


def at_bounds(program: Program, active: ActiveSet) -> Any:
    """Each segment's bound where it is at one, and 0 where it is free."""
    return _on_side(active.side, program.lower, program.upper)


def targets(program: Program, active: ActiveSet) -> Any:
    """What `matrix @ x` must be in each binding row."""
    xp = namespace(program, active)
    lower, upper, offset = (
        xp.asarray(part)[active.rows]
        for part in (program.row_lower, program.row_upper, program.offset)
    )
    return _on_side(active.row_side, lower, upper) - offset


def by_row(active: ActiveSet, slots: Any, rows: int) -> Any:
    """Values given by slot, on their last axis, spread over all rows."""
    xp = namespace(active, slots)
    named = xp.where(active.row_side != 0, active.rows, -1)
    return slots @ (named[:, None] == xp.arange(rows)).astype(float)


def evaluate(program: Program, active: ActiveSet) -> tuple[Any, Any]:
    """The segments, and each row's multiplier: the rise in cost per unit rise in its bound.

    This is the formula of one active set, optimal or not, and is differentiable to any order.
    """
    xp = namespace(program, active)
    system = System.of(program.quadratic, xp.asarray(program.matrix)[active.rows], active)
    x, dual = at_bounds(program, active), xp.zeros(len(active.rows))
    # The second step recovers the digits that a nearly flat marginal cost takes from the first.
    for _ in range(2):
        x, dual = improved(system, program, active, x, dual)
    return x, by_row(active, dual, len(program.offset))


def margins(program: Program, active: ActiveSet, x: Any, dual: Any) -> tuple[Any, Any]:
    """How far a solution is inside its piece, for the segments and then the rows.

    First the distance of each loose constraint from its nearer bound, then the multiplier of each
    active one, positive with the right sign. Entries that do not apply are infinite.
    """
    xp = namespace(program, active, x)
    side = xp.concatenate([active.side, by_row(active, active.row_side, len(dual))])
    value = xp.concatenate([x, program.matrix @ x + program.offset])
    lower = xp.concatenate([program.lower, program.row_lower])
    upper = xp.concatenate([program.upper, program.row_upper])
    reduced = program.linear + 2 * program.quadratic * x - dual @ program.matrix
    multiplier = -side * xp.concatenate([reduced, dual])
    slack = xp.where(side == 0, xp.minimum(value - lower, upper - value), np.inf)
    return slack, xp.where((side != 0) & (lower < upper), multiplier, np.inf)


def _on_side(side: Any, lower: Any, upper: Any) -> Any:
    xp = namespace(side, lower, upper)
    return xp.where(side < 0, lower, xp.where(side > 0, upper, 0.0))
