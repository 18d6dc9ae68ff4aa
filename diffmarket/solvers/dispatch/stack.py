"""The optimality conditions of many active sets at once, for programs that share a matrix.

Every array has the programs on its last axis. The work follows the slots that are in use, and
nothing goes to LAPACK, whose cost per call dwarfs systems this small. Not differentiable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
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
    inverse: Float[Array, "twice_slots twice_slots stack"]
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

        def add_column(slot: Array, gram: Array) -> Array:
            carried = matrix @ (response * matrix.T[:, active.rows[slot]])
            return gram.at[slot].set(jnp.where(used & used[slot], _pick(carried, active.rows), 0))

        size = len(used)
        gram = _over(used, add_column, jnp.zeros((size, *used.shape)))
        columns = jnp.where(used[:, None] & flat, matrix[active.rows[:, None], active.marginal], 0)
        upper = jnp.concatenate([gram, columns], axis=1)
        lower = jnp.concatenate([columns.swapaxes(0, 1), jnp.zeros_like(gram)], axis=1)
        present = jnp.concatenate([used, flat])

        def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Goodnight's sweep: a symmetric matrix swept on every pivot is minus its inverse."""
            table, regular = state
            own = jnp.arange(2 * size)[:, None] == k
            pivot = jnp.where(present[k], table[k, k], 1.0)
            column = jnp.where(own, -1.0, table[k])
            table = jnp.where(own | own[:, None], 0.0, table) - column * (column / pivot)[:, None]
            relative = jnp.where(k < size, pivot / largest, -pivot * largest)
            return table, regular & (~present[k] | (relative > _SINGULAR))

        start = jnp.concatenate([upper, lower]), jnp.ones(used.shape[1], bool)
        table, regular = _over(present, sweep, start)
        return cls(active, response, row_slot, segment_slot, -table, regular)

    def solve(self, matrix: Array, excess: Array, shortage: Array) -> Flow:
        """The change that removes each free segment's `excess` of price over marginal cost, and
        each binding row's `shortage` against its bound."""
        active = self.active
        rows = _pick(shortage - matrix @ (self.response * excess), active.rows)
        flats = jnp.where(active.marginal >= 0, -_pick(excess, active.marginal), 0.0)
        both = jnp.concatenate([jnp.where(active.row_side != 0, rows, 0.0), flats])
        by_slot, outputs = jnp.split((self.inverse * both[:, None]).sum(axis=0), 2)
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
    slots = jnp.arange(len(held), dtype=jnp.int32)[:, None, None]
    items = jnp.arange(count, dtype=jnp.int32)[:, None]
    return jnp.where(held[:, None] == items, slots, -1).max(axis=0)


def _over(flags: Array, body, state):  # type: ignore[no-untyped-def]
    """`state = body(slot, state)` for each slot that any program uses, in order."""
    wanted = flags.any(axis=1)
    place = jnp.cumsum(wanted)
    return jax.lax.fori_loop(0, place[-1], lambda i, s: body((place <= i).sum(), s), state)
