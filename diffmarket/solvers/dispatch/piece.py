"""The solution on one active set: a linear system the size of the binding rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from diffmarket.solvers.dispatch.program import ActiveSet, Program


class System(NamedTuple):
    """The optimality conditions of an active set, factorised.

    Free segments with a rising marginal cost follow the price, and are eliminated. What is left
    are the multipliers of the binding rows and the outputs of the marginal flat segments.
    """

    active: ActiveSet
    binding: Float[Array, "slots segments"]
    #: Output per unit of price; 0 for a segment that is at a bound, or flat.
    response: Float[Array, " segments"]
    #: One-hot rows of the marginal flat segments.
    chosen: Float[Array, "slots segments"]
    scale: Float[Array, ""]
    factors: tuple[Array, Array]

    @classmethod
    def of(cls, quadratic: Array, rows: Array, active: ActiveSet) -> "System":
        """`rows` are the rows of the matrix that `active.rows` names."""
        used = active.row_side != 0
        binding = jnp.where(used[:, None], rows, 0.0)
        chosen = active.marginal[:, None] == jnp.arange(len(quadratic))
        follows = (active.side == 0) & ~chosen.any(axis=0) & (quadratic > 0)
        response = jnp.where(follows, 0.5 / jnp.where(follows, quadratic, 1.0), 0.0)
        scale = jnp.where(follows.any(), response.max(), 1.0)
        flat = active.marginal >= 0
        columns = jnp.where(flat, binding[:, active.marginal], 0.0)
        slopes = jnp.where(flat, -2 * scale * quadratic[active.marginal], 1.0)
        curvature = (binding * (response / scale)) @ binding.T + jnp.diag(1.0 - used)
        matrix = jnp.block([[curvature, columns], [columns.T, jnp.diag(slopes)]])
        return cls(active, binding, response, chosen.astype(float), scale, lu_factor(matrix))

    def solve(self, excess: Array, shortage: Array) -> tuple[Array, Array]:
        """The changes in free segments and in multipliers that remove two residuals.

        `excess` is each segment's price less its marginal cost, and `shortage` is each binding
        row's bound less its value.
        """
        shortage = jnp.where(self.active.row_side != 0, shortage, 0.0)
        rows = shortage - self.binding @ (self.response * excess)
        both = jnp.concatenate([rows, -self.scale * (self.chosen @ excess)])
        dual, flat = jnp.split(lu_solve(self.factors, both), 2)
        dual = dual / self.scale
        return self.response * (excess + dual @ self.binding) + flat @ self.chosen, dual

    def improve(self, program: Program, x: Array, dual: Array) -> tuple[Array, Array]:
        """The solution, by one Newton step from free segments `x` and the slots' multipliers."""
        excess = dual @ self.binding - program.linear - 2 * program.quadratic * x
        shortage = targets(program, self.active) - self.binding @ x
        change, dual_change = self.solve(excess, shortage)
        return x + change, dual + dual_change


def at_bounds(program: Program, active: ActiveSet) -> Array:
    """Each segment's bound where it is at one, and 0 where it is free."""
    return _on_side(active.side, program.lower, program.upper)


def targets(program: Program, active: ActiveSet) -> Array:
    """What `matrix @ x` must be in each binding row."""
    rows = active.rows
    bound = _on_side(active.row_side, program.row_lower[rows], program.row_upper[rows])
    return bound - program.offset[rows]


def by_row(active: ActiveSet, slots: Array, rows: int) -> Array:
    """Values given by slot, as a vector over all rows."""
    return jnp.zeros(rows).at[active.rows].add(jnp.where(active.row_side != 0, slots, 0.0))


def evaluate(program: Program, active: ActiveSet) -> tuple[Array, Array]:
    """The segments, and each row's multiplier: the rise in cost per unit rise in its bound.

    This is the formula of one active set, optimal or not, and is differentiable to any order.
    """
    system = System.of(program.quadratic, program.matrix[active.rows], active)
    solution = at_bounds(program, active), jnp.zeros(len(active.rows))
    # The second step recovers the digits that a nearly flat marginal cost takes from the first.
    for _ in range(2):
        solution = system.improve(program, *solution)
    return solution[0], by_row(active, solution[1], len(program.offset))


def margins(program: Program, active: ActiveSet, x: Array, dual: Array) -> tuple[Array, Array]:
    """How far a solution is inside its piece, for the segments and then the rows.

    First the distance of each loose constraint from its nearer bound, then the multiplier of each
    active one, positive with the right sign. Entries that do not apply are infinite.
    """
    side = jnp.concatenate([active.side, by_row(active, active.row_side, len(dual))])
    value = jnp.concatenate([x, program.matrix @ x + program.offset])
    lower = jnp.concatenate([program.lower, program.row_lower])
    upper = jnp.concatenate([program.upper, program.row_upper])
    reduced = program.linear + 2 * program.quadratic * x - dual @ program.matrix
    multiplier = -side * jnp.concatenate([reduced, dual])
    slack = jnp.where(side == 0, jnp.minimum(value - lower, upper - value), jnp.inf)
    return slack, jnp.where((side != 0) & (lower < upper), multiplier, jnp.inf)


def _on_side(side: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0.0))
