"""The path of the solution as the linear costs move along a line, piece by piece.

The *variables* are the segments and then the value of every row. On a piece the active set holds,
and each variable's value and excess are linear. It ends on a *knot*, where a free variable reaches
a bound or the excess of a held one reaches zero. If that one is flat and nothing resists it, the
solution then jumps at constant costs, as in a pivot of the primal simplex method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import (
    each,
    filled,
    joined,
    least,
    namespace,
    pick,
    put,
    until_done,
    with_rows,
)
from diffmarket.solvers.qp.basis import Basis, KktSystem, SharedRows, lengths_of, times
from diffmarket.solvers.qp.certificates import is_optimal
from diffmarket.solvers.qp.derivatives import Conditions, rates
from diffmarket.solvers.qp.program import PIVOT, ActiveSet, Program

T = TypeVar("T")

#: In place of the variable that ends a piece, where the line itself ends.
END = -1
# Shares of the quantities and prices: how far past a knot another that ties with it may be taken,
# and the rounding in a curved segment's response.
_TIE, _ROUNDING = 1e-13, 1e-13


class Variables(NamedTuple):
    """Each one's value, and its price less its marginal cost; or the rates at which these change.

    A row's excess is minus its multiplier.
    """

    value: Any
    excess: Any

    @classmethod
    def at(cls, conditions: Conditions, x: Any, dual: Any) -> "Variables":
        """Of a solution, given its multipliers by slot."""
        program = conditions.program
        return cls._of(conditions, x, dual, program.offset, program.linear)

    @classmethod
    def moving(cls, conditions: Conditions, directions: Any, few: int = 0) -> "Variables":
        """The rates along each of a stack of `directions` in the linear costs, while the active
        set holds. Those of JAX have derivatives."""
        program, _, active, _ = conditions
        if namespace(program, active, directions) is jnp:
            along = jax.vmap(lambda x: cls._of(conditions, *rates(conditions, x, few), 0.0, x))
            return along(directions)
        side, lanes = sides(active, len(program.matrix)), active.side.shape[1]
        response = Bounds.of(program, 1).response
        system = _System.of(program.matrix, response, side == 0, side != 0, active.marginal)
        none, still = np.full(lanes, -1), np.zeros(lanes)
        return each(lambda x: system.rates(-x, none, still), directions)

    @classmethod
    def _of(
        cls, conditions: Conditions, x: Any, dual: Any, offset: Any, linear: Any
    ) -> "Variables":
        program, matrix, active, _ = conditions
        dual = active.by_row(dual, len(program.offset))
        excess = matrix.prices(dual) - (linear + 2 * program.quadratic * x)
        return cls(joined(x, matrix.values(x) + offset), joined(excess, -dual))

    def after(self, rate: "Variables", step: Any) -> "Variables":
        return Variables(self.value + step * rate.value, self.excess + step * rate.excess)


class Bounds(NamedTuple):
    """By variable, with the size of the quantities; and by segment, its change per unit of price
    when it is free, which is 0 if it is flat."""

    lower: Any
    upper: Any
    size: Any
    response: Any

    @classmethod
    def of(cls, program: Program, balances: int) -> "Bounds":
        xp, size = namespace(program), program.size(balances)
        response = 0.5 / xp.where(program.is_flat(size), np.inf, program.quadratic)
        lower = joined(program.lower, program.row_lower)
        return cls(lower, joined(program.upper, program.row_upper), size, response)

    def next_knot(self, side: Any, at: Variables, rate: Variables, push: Any) -> tuple[Any, Any]:
        """The first variable to change its side, and the distance to there, which may be infinite.

        `push` is the largest rate of a cost. Of bounds that are reached together an upper one is
        taken, so that a price stays that of one more unit.
        """
        xp, free, rises = namespace(at), side == 0, rate.value > 0
        moves, nears = abs(rate.value) * free, -side * rate.excess
        response = (self.response * free[: len(self.response)]).max(axis=0)
        counts = moves > PIVOT * moves.max(axis=0) + _ROUNDING * response * push
        slowest = PIVOT * xp.maximum(abs(nears).max(axis=0), push)
        counts |= (nears > slowest) & (self.lower < self.upper)
        room = xp.where(rises, self.upper - at.value, at.value - self.lower)
        gap, speed = xp.maximum(xp.where(free, room, side * at.excess), 0.0), moves + nears
        # Harris's rule: of knots that tie, the one that is approached fastest.
        power, price = _TIE * self.size, _TIE * abs(at.excess).max(axis=0) + 1e-300
        slack = xp.where(free, xp.where(rises, power, 100 * power), price)
        variable, first = least((gap + slack) / abs(speed * counts))
        distance = pick(gap, variable) / pick(speed, variable)
        return variable, xp.where(first < np.inf, distance, np.inf)

    def gaps(self, side: Any, at: Variables) -> Any:
        """For each variable, what is zero on its knot. It has the derivatives of `at`."""
        xp = namespace(self, at)
        bound = xp.where(at.value - self.lower < self.upper - at.value, self.lower, self.upper)
        return xp.where(side == 0, at.value - xp.where(xp.isinf(bound), 0.0, bound), at.excess)


class Place(NamedTuple):
    """A solution by variable: its numbers, its sides, and by slot its free flat segments."""

    at: Variables
    side: Any
    marginal: Any

    def solution(self, program: Program) -> tuple[Any, ActiveSet]:
        """The segments and their active set, in as many slots as `marginal` has."""
        xp, count, (value, excess) = namespace(self), len(program.linear), self.at
        # A segment without range is on the side that its price says, which decides derivatives.
        fixed = (program.lower == program.upper) & (self.side[:count] != 0)
        side = xp.where(fixed, xp.where(excess[:count] > 0, 1, -1), self.side[:count])
        rows = xp.argsort(self.side[count:] == 0, axis=0, stable=True)[: len(self.marginal)]
        row_side, dual = (xp.take_along_axis(x[count:], rows, axis=0) for x in (self.side, -excess))
        by_slot = rows.astype(np.int32), row_side.astype(np.int8), dual * (row_side != 0)
        marginal = -xp.sort(-self.marginal, axis=0)
        active = ActiveSet(side.astype(np.int8), marginal[: len(rows)], *by_slot)
        return value[:count], active.widened(len(marginal))

    def is_optimal(self, program: Program) -> Any:
        count = len(program.linear)
        fits = (self.side[count:] != 0).sum(axis=0) <= len(self.marginal)
        return fits & is_optimal(program, self.at.value[:count], -self.at.excess[count:])


class Piece(NamedTuple):
    """The solution moves from `place` at `rate`, from `start` for `length` along the line, until
    the variable `knot` or the `END`. Every lane is at step `count`, but only the `real` ones are on
    a piece: the others are jumping, or have finished."""

    place: Place
    rate: Variables
    start: Any
    length: Any
    knot: Any
    real: Any
    count: Any


class _Line(NamedTuple):
    bounds: Bounds
    direction: Any
    length: Any


class _Walker(NamedTuple):
    place: Place
    #: The variable that is leaving its bound in a jump, or -1.
    entering: Any
    distance: Any
    running: Any
    count: Any
    memory: Any


def sides(active: ActiveSet, rows: int) -> Any:
    """The side of every variable."""
    return joined(1.0 * active.side, active.by_row(1.0 * active.row_side, rows))


def walk(
    start: tuple[Conditions, Any],
    balances: int,
    line: tuple[Any, Any],
    visit: Callable[[Any, T, Piece], T],
    given: Any,
    memory: T,
    most: int,
) -> tuple[T, Any]:
    """`memory = visit(given, memory, piece)` for each piece, and the lanes that were walked whole.

    `start` is a program's conditions and its optimal segments. The `line` is a direction in the
    linear costs and how far to go, which is NaN for a lane to leave out. A lane takes at `most` so
    many steps, and is whole if it arrives at a solution that is proved optimal. The arrays of
    `given` and `memory` have lanes, and NumPy may overwrite those of `memory`.
    """
    (conditions, x), (direction, length) = start, line
    program, active = conditions.program, conditions.active
    xp, lanes = namespace(program, x, line), x.shape[-1]
    side = sides(active, len(program.matrix))
    at = Variables.at(conditions, x, active.dual)
    place = Place(at._replace(excess=xp.where(side == 0, 0.0, at.excess)), side, active.marginal)
    none, zero = xp.full(1, -1, int), xp.zeros(1)
    walker = _Walker(place, none, zero, length >= 0, xp.zeros(1, int), memory)

    def step(fixed: tuple[_Line, Any], walker: _Walker) -> _Walker:
        return _step(program.matrix, fixed[0], walker, lambda *now: visit(fixed[1], *now))

    fixed = _Line(Bounds.of(program, balances), direction, length), given
    walker = until_done(
        lambda walker: walker.running & (walker.count < most),
        step,
        fixed,
        filled(walker, lanes, xp),
    )
    moved = program._replace(linear=program.linear + length * direction)
    return walker.memory, (walker.distance == length) & walker.place.is_optimal(moved)


def _step(matrix: Any, line: _Line, walker: _Walker, visit: Callable[..., Any]) -> _Walker:
    (at, side, marginal), entering, distance, running, count, memory = walker
    xp, bounds, segments, jumps = namespace(side), line.bounds, matrix.shape[1], entering >= 0
    moving, push = put(side.copy(), entering, 0.0, jumps), -line.direction * ~jumps
    system = _System.of(
        matrix, bounds.response, (moving == 0) & running, (side != 0) & running, marginal
    )
    rate = system.rates(push, entering, -pick(side, entering) * jumps)
    knot, length = bounds.next_knot(moving, at, rate, abs(push).max(axis=0))
    left = line.length - distance
    ends = ~jumps & (left <= length + 1e2 * _TIE * line.length)
    running = running & (ends | (length < np.inf))
    knot, length = xp.where(ends, END, knot), xp.where(running, xp.where(ends, left, length), 0.0)
    piece = Piece(walker.place, rate, distance, length, knot, running & ~jumps, count)
    memory, (value, excess) = visit(memory, piece), at.after(rate, length)

    # A free variable stops on its bound, which ends any jump. A held one is let go.
    turns, was_free = running & ~ends, pick(moving, knot) == 0
    stops, frees, rises = turns & was_free, turns & ~was_free, pick(rate.value, knot) > 0
    flat = (knot >= segments) | (pick(bounds.response, xp.minimum(knot, segments - 1)) == 0)
    starts_jump = frees & flat
    if xp is jnp or starts_jump.any():
        starts_jump &= ~system.resists(knot)
    freed = xp.where(jumps, entering, knot)
    is_freed = xp.where(jumps, stops & (knot != entering), frees & ~starts_jump)

    bound = xp.where(rises, pick(bounds.upper, knot), pick(bounds.lower, knot))
    side = put(put(side, knot, xp.where(rises, 1.0, -1.0), stops), freed, 0.0, is_freed)
    at = Variables(put(value, knot, bound, stops), put(excess, knot, 0.0, frees))
    marginal = xp.where(stops & (marginal == knot), -1, marginal)
    pinned = is_freed & (jumps | flat) & (freed < segments)
    marginal = put(marginal, marginal.argmin(axis=0), freed.astype(np.int32), pinned)
    distance = xp.where(running & ends, line.length, distance + length * ~jumps)
    entering = xp.where(starts_jump, knot, -1).astype(int)
    return _Walker(Place(at, side, marginal), entering, distance, turns, count + 1, memory)


class _System(NamedTuple):
    """An active set's conditions, on the `rows` that some lane holds and the `columns` that some
    lane has free. Compiled code has a fixed number of rows, and every column."""

    matrix: Any
    rows: Any
    columns: Any
    free: Any
    held: Any
    factors: KktSystem

    @classmethod
    def of(cls, matrix: Any, response: Any, free: Any, held: Any, marginal: Any) -> "_System":
        xp, (count, segments) = namespace(free), matrix.shape
        rows: Any
        columns: Any
        used, columns = held[segments:].any(axis=1), slice(None)
        marginal = xp.where(free.any(axis=0), marginal, -1)
        if xp is np:
            used[0], some = True, free[:segments].any(axis=1) | (np.arange(segments) == 0)
            rows, columns = np.flatnonzero(used), np.flatnonzero(some)
            marginal = np.where(marginal < 0, -1, (some.cumsum() - 1)[marginal])
        elif len(marginal) < count:
            rows = jnp.sort(jax.lax.top_k(used.astype(jnp.float32), len(marginal))[1])
        else:
            rows = np.arange(count)
        shared = SharedRows.of(matrix[rows][:, columns])
        response = response[columns] * (free[:segments][columns] & ~held[:segments][columns])
        basis = Basis.of(shared, len(response), held := held[segments:][rows], marginal)
        factors = KktSystem.on_basis(shared, basis, joined(response, np.zeros(len(rows))))
        return cls(matrix, rows, columns, free, held, factors)

    def rates(self, push: Any, entering: Any, way: Any) -> Variables:
        """As each excess rises by `push`, or else as the variable `entering` moves its `way`."""
        xp, (count, segments), jumps = namespace(push), self.matrix.shape, way != 0
        some, dual = self.factors.solve(push[self.columns], -self._column(entering) * way)
        change = with_rows(xp.zeros((segments, len(way))), self.columns, some)
        change, dual = (
            put(change, entering, way, jumps & (entering < segments)),
            dual * (self.held & ~jumps),
        )
        by_row = with_rows(xp.zeros((count, len(way))), self.rows, -dual)
        return Variables(
            joined(change, self.matrix[:, self.columns] @ change[self.columns]) * self.free,
            joined(push + self.matrix[self.rows].T @ dual, by_row) * ~self.free,
        )

    def resists(self, variable: Any) -> Any:
        """Whether a flat variable can be freed, since an open direction moves its price."""
        directions, _, is_open = self.factors.basis
        moved = abs(times(directions, self._column(variable))) > PIVOT * lengths_of(directions)
        return (moved & is_open).any(axis=0)

    def _column(self, variable: Any) -> Any:
        segments = self.matrix.shape[1]
        own = self.matrix[self.rows].take(variable, axis=1, mode="clip") * (variable < segments)
        return own - (self.rows[:, None] == variable - segments)
