"""Derivatives of a solution: those of its active set's conditions, in any mode and to any order."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from diffmarket.solvers.arrays import filled, pick
from diffmarket.solvers.implicit import implicit, with_derivatives_of
from diffmarket.solvers.qp.basis import KktSystem
from diffmarket.solvers.qp.program import ActiveSet, Program
from diffmarket.solvers.xla import device
from diffmarket.solvers.xla.mapping import everywhere, in_blocks, over_lanes

_LANES = 128


class Matrix(Protocol):
    """A program's matrix as a differentiable map, which need not be dense."""

    def values(self, x: Any) -> Any: ...

    def prices(self, dual: Any) -> Any: ...


class DenseMatrix(NamedTuple):
    matrix: Array

    def values(self, x: Array) -> Array:
        return self.matrix @ x

    def prices(self, dual: Array) -> Array:
        return self.matrix.T @ dual


class Conditions(NamedTuple):
    """What determines a solution. Derivatives go through `matrix`, not `program.matrix`.

    Without a factorised `system`, one is made when a derivative needs it.
    """

    program: Program
    matrix: Matrix
    active: ActiveSet
    system: KktSystem | None = None


def follow(conditions: Conditions, x: Array, few: int = 0) -> tuple[Array, Array]:
    """The segments `x` and the multipliers by slot, moving as the active set dictates.

    Lanes that hold no more than `few` rows are differentiated in a system of that size.
    """
    root = x, conditions.active.dual
    return implicit(_residuals, root, conditions, partial(_step, few))


def rates(conditions: Conditions, direction: Array, few: int = 0) -> tuple[Array, Array]:
    """How the segments and the multipliers by slot move per unit of `direction` in the linear
    costs. These have derivatives of their own."""
    active = conditions.active
    push, still = jnp.where(active.side == 0, -direction, 0.0), jnp.zeros(active.dual.shape)
    return _step(few, (jnp.zeros(push.shape), still), conditions, (push, still))


def optimal_cost(conditions: Conditions, x: Array, dual: Array, cost: Array) -> Array:
    """`cost`, the objective at what `follow` gave, with a first derivative that needs no solve:
    by the envelope theorem it is the Lagrangian's, with the solution held."""
    return with_derivatives_of(_lagrangian, cost, conditions._replace(system=None), (x, dual))


def _lagrangian(conditions: Conditions, solution: tuple[Array, Array]) -> Array:
    (program, matrix, active, _), (x, dual) = conditions, solution
    x = active.held(program, x)
    shortage = active.targets(program) - pick(matrix.values(x), active.rows)
    cost = (x * (program.linear + program.quadratic * x)).sum(axis=0)
    return cost + jnp.where(active.row_side != 0, dual * shortage, 0.0).sum(axis=0)


def _residuals(root: tuple[Array, Array], conditions: Conditions) -> tuple[Array, Array]:
    """Free segments earn their marginal cost; the others, and the binding rows, are at bounds."""
    (x, dual), (program, matrix, active, _) = root, conditions
    held = active.held(program, x)
    earned = matrix.prices(active.by_row(dual, len(program.offset)))
    loss = program.linear + 2 * program.quadratic * held - earned
    shortage = active.targets(program) - pick(matrix.values(held), active.rows)
    return jnp.where(active.side == 0, loss, x - held), jnp.where(
        active.row_side != 0, shortage, dual
    )


def _step(few: int, root: Any, conditions: Conditions, change: Any) -> tuple[Array, Array]:
    """Solve the linearised conditions, which are symmetric."""
    program, _, active, system = jax.lax.stop_gradient(conditions)

    # The two parts are joined, since JAX cannot transpose a solve of which one part is constant.
    def parts(both: Array) -> tuple[Array, Array]:
        return both[: len(root[0])], both[len(root[0]) :]

    def solve(_: Any, both: Array) -> Array:
        free, held, change = active.side == 0, active.row_side != 0, parts(both)
        excess, shortage = jnp.where(free, change[0], 0.0), jnp.where(held, -change[1], 0.0)
        if system is not None:
            x, dual = system.solve(excess, shortage)
        else:
            own = filled((program.quadratic, active), excess.shape[-1], jnp)
            found = _unfactorised(few)(program.matrix, own, (excess[None], shortage[None]))
            x, dual = (part[0] for part in found)
        return jnp.vstack([jnp.where(free, x, change[0]), jnp.where(held, dual, change[1])])

    def times(step: Array) -> Array:
        return jnp.vstack(
            jax.jvp(lambda at: _residuals(at, conditions), (root,), (parts(step),))[1]
        )

    return parts(jax.lax.custom_linear_solve(times, jnp.vstack(change), solve, symmetric=True))


def _unfactorised(few: int) -> Any:
    """`KktSystem.solve` from the matrix, `(quadratic, active)`, and a stack of right-hand sides.

    Under `vmap` the mapped axis joins the stack or the lanes, so each system is factorised once.
    """

    @over_lanes
    def in_lanes(matrix: Array, given: Any) -> Any:
        return in_blocks(partial(_solve_block, few, matrix), given, device.block_width(_LANES))

    solve = custom_vmap(lambda matrix, systems, stack: in_lanes(matrix, (systems, stack)))

    @solve.def_vmap
    def rule(size: int, mapped: Sequence[Any], matrix: Array, systems: Any, stack: Any) -> Any:
        if any(jax.tree.leaves(mapped[:2])):
            axes = jax.tree.map(lambda own: 0 if own else None, tuple(mapped))
            return jax.vmap(solve.fun, axes)(matrix, systems, stack), (True, True)
        stack = jax.tree.map(jnp.concatenate, everywhere(stack, mapped[2], size))
        found = solve(matrix, systems, stack)
        return tuple(x.reshape(size, -1, *x.shape[1:]) for x in found), (True, True)

    return solve


def _solve_block(few: int, matrix: Array, given: Any) -> Any:
    def in_slots(slots: int, given: Any) -> Any:
        (quadratic, active), (excess, shortage) = given
        first = active.first(slots)
        x, dual = jax.vmap(KktSystem.of(matrix, quadratic, first).solve)(
            excess, shortage[:, :slots]
        )
        return x, jnp.pad(dual, [(0, 0), (0, len(active.rows) - slots), (0, 0)])

    active = given[0][1]
    slots, lanes = active.rows.shape
    if lanes == 1 or not 0 < few < slots:
        return in_slots(slots, given)
    beyond = (active.row_side != 0) | (active.marginal >= 0)
    return jax.lax.cond(
        (beyond & (np.arange(slots)[:, None] >= few)).any(),
        lambda: in_blocks(partial(in_slots, slots), given, 1),
        lambda: in_slots(few, given),
    )
