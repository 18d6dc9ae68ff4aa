"""The program, its active sets and solutions, and the tolerances that its solvers share."""

from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from diffmarket.solvers.arrays import (
    filled,
    in_lanes,
    joined,
    namespace,
    pick,
    shared_if_equal,
    spread,
)

#: A bound is violated beyond this share of the largest quantity.
FEASIBLE = 1e-10
#: Optimality conditions are accepted within this share of the largest quantity or price.
ACCEPTED = 1e-8
#: A rate of change below this share of the largest is rounding, and is never pivoted on.
PIVOT = 1e-9
# A marginal cost that rises by less than this share of the prices counts as flat.
_FLAT = 1e-9
# XLA's binary search is a loop of gathers, which few rows do not repay.
_BY_COMPARING: tuple[dict[str, str], ...] = {"method": "compare_all"}, {}


class Program(NamedTuple):
    """Minimise Σ (linear · x + quadratic · x²) over segments x within `lower` and `upper`,
    with every row of `matrix @ x + offset` within `row_lower` and `row_upper`.

    Bounds may be infinite or equal. The largest entries of `matrix` should be near 1. The first
    rows are *balances*: equalities whose offsets give the size of the quantities.
    """

    linear: Any
    quadratic: Any
    lower: Any
    upper: Any
    matrix: Any
    offset: Any
    row_lower: Any
    row_upper: Any

    @property
    def lanes(self) -> int:
        return max(part.shape[-1] for part in (*self[:4], *self[5:]))

    def with_rows(self, rows: Any) -> "Program":
        """The program with only some of its rows."""
        return Program._make([*self[:4], *(part[rows] for part in self[4:])])

    def in_lanes(self, which: Any) -> "Program":
        return in_lanes(self._replace(matrix=None), which)._replace(matrix=self.matrix)

    def size(self, balances: int) -> Any:
        """A typical quantity of each lane. It is a power of 4, so that most lanes share it."""
        xp, size = namespace(self), abs(self.offset[:balances]).max(axis=0)
        return shared_if_equal(4.0 ** xp.round(xp.log2(xp.where(size > 0, size, 1.0)) / 2))

    def is_flat(self, size: Any) -> Any:
        """Whether each segment's marginal cost is level, or rises by no more than rounding."""
        xp, (linear, quadratic, lower, upper) = namespace(self), self[:4]
        if xp is np and not quadratic.any():
            return quadratic == 0
        reach = xp.maximum(abs(lower), abs(upper))
        if xp is not np or (reach > size.min()).any():
            reach = xp.minimum(reach, size)
        return (quadratic == 0) | (2 * quadratic * reach < _FLAT * abs(linear).mean(axis=0))


class ActiveSet(NamedTuple):
    """The constraints that hold with equality. They always determine one solution.

    A side is -1 at the lower bound, +1 at the upper, and 0 for a free segment or an empty slot.
    Every field but `side` has one entry a slot.
    """

    side: Any
    #: The free segments that have a flat marginal cost; -1 in an empty slot.
    marginal: Any
    rows: Any
    row_side: Any
    #: Each row's multiplier: the rise in cost per unit rise in its bound.
    dual: Any

    @classmethod
    def empty(cls, segments: int, slots: int, lanes: int = 1) -> "ActiveSet":
        """The start of a search that knows nothing."""
        zero = np.zeros((slots, lanes), np.int32)
        side = np.zeros((segments, lanes), np.int8)
        return cls(side, zero - 1, zero, zero.astype(np.int8), zero.astype(float))

    def widened(self, slots: int) -> "ActiveSet":
        """The same set with more slots."""
        more = ActiveSet.empty(0, slots - len(self.rows))
        return ActiveSet(self.side, *map(joined, self[1:], more[1:])) if len(more.rows) else self

    def packed(self) -> "ActiveSet":
        """The same set with the slots that are in use first."""
        xp = namespace(self)
        order = xp.argsort(self.row_side == 0, axis=0, stable=True)
        by_row = (xp.take_along_axis(part, order, axis=0) for part in self[2:])
        return ActiveSet(self.side, -xp.sort(-self.marginal, axis=0), *by_row)

    def first(self, slots: int) -> "ActiveSet":
        return ActiveSet(self.side, *(part[:slots] for part in self[1:]))

    def on_rows(self, rows: Any) -> "ActiveSet":
        """The set with a slot for each of these ascending rows. Any other row is let go."""
        xp = namespace(self, rows)
        slot = xp.minimum(
            xp.searchsorted(rows, self.rows, **_BY_COMPARING[xp is np]), len(rows) - 1
        )
        kept = (rows[slot] == self.rows) & (self.row_side != 0)
        side, dual = (spread(xp.where(kept, x, 0.0), slot, len(rows)) for x in self[3:])
        return self._replace(
            rows=xp.broadcast_to(rows[:, None], side.shape), row_side=side, dual=dual
        )

    def by_row(self, slots: Any, rows: int) -> Any:
        """Values given by slot, spread over all rows."""
        return spread(namespace(self, slots).where(self.row_side != 0, slots, 0.0), self.rows, rows)

    def by_slot(self, rows: Any) -> Any:
        """The reverse of `by_row`."""
        return pick(rows, self.rows) * (self.row_side != 0)

    def held(self, program: Program, x: Any) -> Any:
        """`x`, with the segments that are not free put on their bounds."""
        return on_side(self.side, program.lower, program.upper, x)

    def targets(self, program: Program) -> Any:
        """What `matrix @ x` must be in each binding row."""
        offset, lower, upper = (pick(part, self.rows) for part in program[5:])
        return on_side(self.row_side, lower, upper, offset) - offset


class Outcome(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    #: More rows bind than there are slots.
    WORKING_SET_FULL = 3
    #: The method ended, but its certificate does not hold.
    UNPROVED = 4
    RUNNING = 5


class Solution(NamedTuple):
    """Where a search ended."""

    outcome: Any
    active: ActiveSet
    x: Any
    #: Whether the active set is about to change, so that derivatives are one-sided.
    kink: Any
    #: Whether flat segments tie. That is a kink in their costs and in x, but not in the prices.
    tied: Any
    #: Directions in which x, and the multipliers by slot, can move and stay optimal. Each is a
    #: generic sum of all such, so it is zero exactly in the entries that are unique. The
    #: multipliers of an infeasible program can move for ever: along its Farkas ray.
    x_freedom: Any
    dual_freedom: Any

    @classmethod
    def at(cls, start: ActiveSet, lanes: int, xp: Any) -> "Solution":
        """Lanes that have yet to be solved from `start`."""
        active, running = filled(start, lanes, xp), xp.full(lanes, Outcome.RUNNING, np.int8)
        x, x_freedom, dual_freedom = (
            xp.zeros(part.shape) for part in (active.side, active.side, active.dual)
        )
        return cls(
            running,
            active,
            x,
            xp.zeros(lanes, bool),
            xp.zeros(lanes, bool),
            x_freedom,
            dual_freedom,
        )

    def packed(self) -> "Solution":
        """The same with the slots that are in use first."""
        freedom = self.active._replace(dual=self.dual_freedom).packed().dual
        return self._replace(active=self.active.packed(), dual_freedom=freedom)

    def with_slots(self, slots: int) -> "Solution":
        """NumPy's solution, whose slots vary, with as many as compiled code has."""
        if len(self.dual_freedom) <= slots:
            return self.widened(slots)
        active, freedom = (packed := self.packed()).active, packed.dual_freedom
        return self._replace(active=active.first(slots), dual_freedom=freedom[:slots])

    def widened(self, slots: int) -> "Solution":
        if not (more := slots - len(self.dual_freedom)):
            return self
        freedom = joined(self.dual_freedom, np.zeros(more))
        return self._replace(active=self.active.widened(slots), dual_freedom=freedom)


def on_side(side: Any, lower: Any, upper: Any, otherwise: Any) -> Any:
    xp = namespace(side, lower, upper, otherwise)
    return xp.where(side < 0, lower, xp.where(side > 0, upper, otherwise))


@cache
def generic(count: int) -> np.ndarray:
    """A column of fixed numbers from 0.1 to 1, among which no simple relation holds."""
    return np.random.default_rng(0).uniform(0.1, 1, (count, 1))
