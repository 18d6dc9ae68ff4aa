"""The optimality conditions of many active sets at once, for programs that share a matrix.

Every array has the programs on its last axis. The work follows the slots that are in use, and
nothing goes to LAPACK, whose cost per call dwarfs systems this small. Not differentiable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffmarket.solvers.dispatch.piece import at_bounds
from diffmarket.solvers.dispatch.program import ActiveSet, Program

_SINGULAR = 1e-13
_EXACT = 1e-13
_MOST_REFINEMENTS = 4


class Flow(NamedTuple):
    """Segments and multipliers, with `dual @ matrix` and `matrix @ x`; or a change in all four."""

    x: Float[Array, "segments stack"]
    dual: Float[Array, "rows stack"]
    price: Float[Array, "segments stack"]
    carried: Float[Array, "rows stack"]


class Stack(NamedTuple):
    """`System` for a stack of active sets, inverted.

    A marginal flat segment is given a response like any other, besides the equation that holds
    its price at its cost. That changes no solution, and lets the inversion do without pivoting.
    """

    active: ActiveSet
    response: Float[Array, "segments stack"]
    #: The slot of each binding row and of each marginal flat segment; -1 for the others.
    row_slot: Int[Array, "rows stack"]
    segment_slot: Int[Array, "segments stack"]
    #: Minus the inverse of the conditions in the multipliers and the marginal flat segments.
    swept: Float[Array, "twice_slots twice_slots stack"]
    regular: Bool[Array, " stack"]

    @classmethod
    def of(cls, matrix: Array, quadratic: Array, active: ActiveSet) -> "Stack":
        used, flat = active.row_side != 0, active.marginal >= 0
        row_slot = _slots(jnp.where(used, active.rows, -1), matrix.shape[0])
        segment_slot = _slots(active.marginal, matrix.shape[1])
        follows = (active.side == 0) & (segment_slot < 0) & (quadratic > 0)
        response = jnp.where(follows, 0.5 / quadratic, 0.0)
        largest = jnp.where(follows.any(axis=0), response.max(axis=0), 1.0)
        response = jnp.where(segment_slot >= 0, largest, response)

        size, present = len(used), jnp.concatenate([used, flat])
        # Where each equation is found among the rows and then the segments.
        places = jnp.concatenate([active.rows, len(matrix) + active.marginal])

        def fill(k: Array, table: Array) -> Array:
            """Row k of the symmetric matrix [[B R Bᵀ, C], [Cᵀ, 0]]."""
            price = jnp.where(k < size, matrix.T[:, places[k] % len(matrix)], 0.0)
            own = jnp.arange(len(response))[:, None] == places[k] - len(matrix)
            effects = jnp.concatenate([matrix @ (response * price + own), price])
            return table.at[k].set(jnp.where(present & present[k], _pick(effects, places), 0.0))

        def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Goodnight's sweep: a symmetric matrix swept on every pivot is minus its inverse."""
            table, regular = state
            own = jnp.arange(2 * size)[:, None] == k
            pivot = jnp.where(present[k], table[k, k], 1.0)
            column = jnp.where(own, -1.0, table[k])
            table = jnp.where(own | own[:, None], 0.0, table) - column * (column / pivot)[:, None]
            relative = jnp.where(k < size, pivot / largest, -pivot * largest)
            return table, regular & (~present[k] | (relative > _SINGULAR))

        table = _over(present, fill, jnp.zeros((2 * size, *present.shape)))
        table, regular = _over(present, sweep, (table, jnp.ones(used.shape[1], bool)))
        return cls(active, response, row_slot, segment_slot, table, regular)

    def solve(self, matrix: Array, excess: Array, shortage: Array) -> Flow:
        """The change that removes each free segment's `excess` of price over marginal cost, and
        each binding row's `shortage` against its bound."""
        active = self.active
        rows = _pick(shortage - matrix @ (self.response * excess), active.rows)
        flats = jnp.where(active.marginal >= 0, -_pick(excess, active.marginal), 0.0)
        both = jnp.concatenate([jnp.where(active.row_side != 0, rows, 0.0), flats])
        present = jnp.concatenate([active.row_side != 0, active.marginal >= 0])
        both = _over(present, lambda k, sum: sum - self.swept[k] * both[k], jnp.zeros_like(both))
        by_slot, outputs = jnp.split(both, 2)
        dual = jnp.where(self.row_slot >= 0, _pick(by_slot, self.row_slot), 0.0)
        price = matrix.T @ dual
        output = _pick(outputs, self.segment_slot)
        x = jnp.where(self.segment_slot >= 0, output, 0.0) + self.response * (excess + price)
        return Flow(x, dual, price, matrix @ x)

    def evaluate(self, program: Program, power: Array, price: Array) -> tuple[Flow, Array]:
        """The solution on each active set, and its largest residual in units of the two scales."""
        active = self.active
        side = _pick(active.row_side, self.row_slot)
        target = jnp.where(side < 0, program.row_lower, program.row_upper) - program.offset

        def residuals(flow: Flow) -> tuple[Array, Array]:
            excess = flow.price - program.linear - 2 * program.quadratic * flow.x
            shortage = jnp.where(self.row_slot >= 0, target - flow.carried, 0.0)
            return jnp.where(active.side == 0, excess, 0.0), shortage

        def refine(state: tuple) -> tuple:
            count, flow, left, _ = state
            flow = jax.tree.map(jnp.add, flow, self.solve(program.matrix, *left))
            excess, shortage = residuals(flow)
            error = jnp.maximum(abs(excess).max(axis=0) / price, abs(shortage).max(axis=0) / power)
            return count + 1, flow, (excess, shortage), error

        def rough(state: tuple) -> Array:
            count, *_, error = state
            return (count == 0) | (count < _MOST_REFINEMENTS) & jnp.any(
                self.regular & (error > _EXACT)
            )

        x = at_bounds(program, active)
        flow = Flow(x, jnp.zeros_like(target), jnp.zeros_like(x), program.matrix @ x)
        state = 0, flow, residuals(flow), jnp.zeros(x.shape[1])
        _, flow, _, error = jax.lax.while_loop(rough, refine, state)
        return flow, error


def _pick(values: Array, index: Array) -> Array:
    return jnp.take_along_axis(values, jnp.maximum(index, 0), axis=0, mode="promise_in_bounds")


def _slots(held: Array, count: int) -> Array:
    """The slot that holds each of `count` items, or -1."""
    slots, programs = np.indices(held.shape, np.int32)
    empty = jnp.full((count, held.shape[1]), -1, jnp.int32)
    return empty.at[jnp.where(held < 0, count, held), programs].set(slots, mode="drop")


def _over(flags: Array, body: Callable[[Array, Any], Any], state: Any) -> Any:
    """`state = body(slot, state)` for each slot that any program uses, in order."""
    wanted = flags.any(axis=1)
    place = jnp.cumsum(wanted)
    return jax.lax.fori_loop(0, place[-1], lambda i, s: body((place <= i).sum(), s), state)
