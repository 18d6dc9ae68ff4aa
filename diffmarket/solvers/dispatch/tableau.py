"""Many programs that differ only in offsets and bounds, solved together from one active set.

The steps are those of `steps`, taken as principal pivots. Each constraint has a value and a
multiplier, one of which is fixed; the tableau says how the other ones respond. It is built once,
and each program keeps only the product of its own pivots, so a step costs a few vector operations.
This runs in NumPy, where the programs that are finished simply drop out.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from diffmarket.solvers.dispatch.piece import System, by_row
from diffmarket.solvers.dispatch.program import (
    FEASIBLE,
    PIVOT,
    SIGN,
    ActiveSet,
    Outcome,
    Program,
    precedence,
)

# A share of the largest response to price, below which a pivot is rounding.
_NO_CURVATURE = 1e-11


class Walked(NamedTuple):
    """Unproved claims, a row a program. For an infeasible one `dual` holds the ray."""

    outcome: np.ndarray
    x: np.ndarray
    dual: np.ndarray


@dataclass
class _Lanes:
    """The programs still running. Columns are the segments, the rows, and a dummy for "none"."""

    index: np.ndarray
    #: The value of each loose constraint and the multiplier of each active one, at the solution
    #: of the active set.
    unknown: np.ndarray
    side: np.ndarray
    #: The multipliers on the way there, positive with the right sign. Needed with curvature only.
    held: np.ndarray
    #: A column becomes `column - (mixing @ column[pivots]) @ etas`.
    pivots: np.ndarray
    mixing: np.ndarray
    etas: np.ndarray

    def only(self, which: np.ndarray) -> "_Lanes":
        return _Lanes(*(getattr(self, field.name)[which] for field in fields(self)))

    def transformed(self, columns: np.ndarray) -> np.ndarray:
        """Columns of the first tableau, a lane each, as they are after each lane's pivots."""
        if not self.pivots.size:
            return columns
        picked = np.take_along_axis(columns, self.pivots, axis=1)
        weights = np.einsum("sij,sj->si", self.mixing, picked)
        return columns - (weights[:, None] @ self.etas)[:, 0]


class Tableau:
    """`searched` is one regularised program, `active` a set with its multipliers' signs right,
    and `linear` the costs before they were nudged."""

    def __init__(self, searched: Program, active: ActiveSet, linear: np.ndarray) -> None:
        matrix, quadratic = searched.matrix, searched.quadratic
        self.count, rows = len(linear), len(matrix)
        self.size, self.curved = self.count + rows, bool(quadratic.any())
        self.side = np.r_[active.side, by_row(active, active.row_side, rows), 0].astype(np.int8)
        system, loose = System.of(quadratic, matrix[active.rows], active), self.side[:-1] == 0
        self.precedence = precedence(self.size + 1)
        self.flat = _NO_CURVATURE * system.scale if self.curved else np.inf

        def responses(forces: np.ndarray, moves: np.ndarray) -> np.ndarray:
            """The unknowns, given forces on the segments and the active constraints' values."""
            x = moves[:, : self.count]
            shortage = moves[:, self.count + active.rows] - x @ system.binding.T
            change, dual = system.solve(forces, shortage)
            x = x + change
            reduced = 2 * quadratic * x - forces - dual @ system.binding
            values = np.hstack([x, x @ matrix.T])
            unknown = np.where(loose, values, np.hstack([reduced, by_row(active, dual, rows)]))
            return np.pad(unknown, ((0, 0), (0, 1)))

        gradients = np.vstack([np.eye(self.count), matrix]) * loose[:, None]
        forces = np.vstack([gradients, -searched.linear, searched.linear - linear])
        moves = np.eye(self.size + 2, self.size) * ~loose
        table = responses(forces, moves)
        self.start, self.without_nudges = table[-2:]
        #: Row j is the response to j's fixed quantity. Once j has changed sides, that is row
        #: `size + 1 + j`.
        eye = np.eye(self.size + 1)
        self.columns = np.vstack([table[:-2], eye[-1], -eye])
        dual = by_row(active, active.dual, rows)
        self.multipliers = np.r_[searched.linear - dual @ matrix, dual, 0.0]
        self.slopes = np.r_[2 * quadratic, np.zeros(rows + 1)]
        self.level = SIGN * max(np.abs(dual).max(), np.abs(searched.linear).mean())

    def walk(self, lower: np.ndarray, upper: np.ndarray, offset: np.ndarray, steps: int) -> Walked:
        """Solve a program for each row of `offset`. The finite or infinite bounds, of the segments
        and then the rows, have one row for all or one each."""
        total, count = len(offset), self.count
        self.lower = np.pad(lower, ((0, 0), (0, 1)), constant_values=-1.0)
        self.upper = np.pad(upper, ((0, 0), (0, 1)), constant_values=1.0)
        self.ranged = (self.lower < self.upper).astype(np.int8)
        self.slack = FEASIBLE * np.abs(offset).max(axis=1)

        fixed = np.where(self.side < 0, self.lower, np.where(self.side > 0, self.upper, 0.0))
        binds = self.side[count:-1, None] != 0
        own = np.eye(self.size + 1)[count:-1]
        unknown = offset @ np.where(binds, -self.columns[count : self.size], own)
        unknown += self.start + fixed @ self.columns[: self.size + 1]
        held = np.empty((total, 0))
        if self.curved:
            held = -self.side * self.ranged * (self.multipliers + self.slopes * fixed)
            held = np.broadcast_to(np.maximum(held, 0.0), unknown.shape)
        side = np.broadcast_to(self.side, unknown.shape)
        none = (
            np.empty((total, 0), int),
            np.empty((total, 0, 0)),
            np.empty((total, 0, len(self.side))),
        )
        lanes = _Lanes(np.arange(total), unknown, side, held, *none)

        self.outcome = np.full(total, Outcome.STALLED, np.int8)
        self.unknown, self.sides = np.zeros(unknown.shape), np.zeros(unknown.shape, np.int8)
        for _ in range(steps):
            lanes = self._step(lanes)
            if not len(lanes.index):
                break
        side, unknown = np.asfortranarray(self.sides), np.asfortranarray(self.unknown)
        x = np.where(side[:, :count] < 0, lower[:, :count], upper[:, :count])
        x = np.where(side[:, :count] == 0, unknown[:, :count], x)
        return Walked(self.outcome, x, unknown[:, count:-1] * (side[:, count:-1] != 0))

    def _step(self, lanes: _Lanes) -> _Lanes:
        lower, upper = _of(self.lower, lanes), _of(self.upper, lanes)
        over = np.maximum(lower - lanes.unknown, lanes.unknown - upper)
        over *= lanes.side == 0
        over *= self.precedence
        entering = over.argmax(axis=1)
        violation = over[np.arange(len(over)), entering] / self.precedence[entering]
        goes_on = violation > self.slack[lanes.index]
        blocked = np.zeros(len(over), bool)
        if self.curved:
            blocked, entering = self._approach(lanes, entering)
            goes_on |= blocked
        if not goes_on.all():
            self._finish(lanes, np.flatnonzero(~goes_on))
            keep = np.flatnonzero(goes_on)
            lanes, entering, violation = lanes.only(keep), entering[keep], violation[keep]
            blocked = blocked[keep]
            if not len(keep):
                return lanes

        each, column = np.arange(len(entering)), self._column(lanes, entering)
        side = np.where(
            lanes.unknown[each, entering] > self._at(self.upper, lanes, entering), 1, -1
        )
        leaving, stuck = self._ratio_test(lanes, entering, column, side, violation, blocked)
        if stuck.any():
            which = lanes.index[stuck]
            ray = -side[:, None] * column
            ray[each, entering] = -side
            self.outcome[which], self.unknown[which] = Outcome.INFEASIBLE, ray[stuck]
            self.sides[which] = lanes.side[stuck]
            self.sides[which, entering[stuck]] = side[stuck]
        lanes = self._pivot(lanes, entering, column, side * ~blocked, leaving)
        return lanes.only(~stuck) if stuck.any() else lanes

    def _approach(self, lanes: _Lanes, entering: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move the multipliers towards their targets, until one would change its sign."""
        target = -lanes.side * _of(self.ranged, lanes) * lanes.unknown
        falls = lanes.held - target
        share = np.where(target < -self.level, lanes.held / falls, np.inf)
        first = share.argmin(axis=1)
        share = share[np.arange(len(first)), first]
        blocked = share < np.inf
        lanes.held = np.maximum(lanes.held - np.minimum(share, 1.0)[:, None] * falls, 0.0)
        return blocked, np.where(blocked, first, entering)

    def _ratio_test(
        self,
        lanes: _Lanes,
        entering: np.ndarray,
        column: np.ndarray,
        side: np.ndarray,
        violation: np.ndarray,
        blocked: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The constraint that lets go as the entering one's multiplier grows, or the dummy; and
        whether that growth has no end."""
        each, sign = np.arange(len(side)), lanes.side * _of(self.ranged, lanes)
        held = lanes.held if self.curved else np.maximum(-sign * lanes.unknown, 0.0)
        falls = sign * column
        falls *= -side[:, None]
        # The fastest fall for its size is the first to reach zero; among zeros, the largest pivot.
        speed = (falls - 100 * PIVOT) / (held + 1e-4 * self.level)
        leaving = speed.argmax(axis=1)
        fall, curvature = falls[each, leaving], column[each, entering]
        length = np.where(fall > 100 * PIVOT, held[each, leaving] / fall, np.inf)
        enough = np.where(curvature > self.flat, violation / curvature, np.inf)
        leaving = np.where(~blocked & (length < enough), leaving, self.size)
        length = np.where(blocked, 0.0, np.minimum(length, enough))
        if self.curved:
            lanes.held = np.maximum(held - length[:, None] * falls, 0.0)
            lanes.held[each, entering] = length
        return leaving, ~(length < np.inf)

    def _pivot(
        self,
        lanes: _Lanes,
        first: np.ndarray,
        one: np.ndarray,
        side: np.ndarray,
        second: np.ndarray,
    ) -> _Lanes:
        """Move constraint `first`, whose column is `one`, to `side`, and let `second` go."""
        total, steps = lanes.pivots.shape
        each, pair = np.arange(total)[:, None], np.stack([first, second], axis=1)
        etas = np.empty((total, steps + 2, self.size + 1))
        etas[:, :steps] = lanes.etas
        columns = np.stack([one, self._column(lanes, second)], axis=1)
        (a, c), (b, d) = columns[each, 0, pair].T, columns[each, 1, pair].T
        inverse = np.stack([d, -c, -b, a], axis=1) / (a * d - b * c)[:, None]
        columns[each, [0, 1], pair] += 1.0
        np.matmul(inverse.reshape(total, 2, 2), columns, out=etas[:, steps:])

        before, after = lanes.side[each, pair], np.stack([side, 0 * side], axis=1)
        low, high = self._at(self.lower, lanes, pair), self._at(self.upper, lanes, pair)
        was, becomes = (np.where(s < 0, low, np.where(s > 0, high, 0.0)) for s in (before, after))
        error = lanes.unknown[each, pair] - becomes
        unknown = lanes.unknown - (error[:, None] @ etas[:, steps:])[:, 0]
        unknown[each, pair] += was - becomes
        sides = np.array(lanes.side, order="C")
        sides[each, pair] = after

        mixing = np.zeros((total, steps + 2, steps + 2))
        mixing[:, :steps, :steps] = lanes.mixing
        mixing[:, steps:, :steps] = -(lanes.etas[each, :, pair] @ lanes.mixing)
        mixing[:, steps, steps] = mixing[:, -1, -1] = 1.0
        pivots = np.hstack([lanes.pivots, pair])
        return _Lanes(lanes.index, unknown, sides, lanes.held, pivots, mixing, etas)

    def _column(self, lanes: _Lanes, which: np.ndarray) -> np.ndarray:
        changed = (lanes.side[np.arange(len(which)), which] == 0) != (self.side[which] == 0)
        return lanes.transformed(self.columns[which + changed * (self.size + 1)])

    def _finish(self, lanes: _Lanes, done: np.ndarray) -> None:
        which, unknown = lanes.index[done], lanes.unknown[done] + self.without_nudges
        if lanes.pivots.size:
            weights = np.einsum("sij,sj->si", lanes.mixing, self.without_nudges[lanes.pivots])
            unknown -= (weights[done, None] @ lanes.etas[done])[:, 0]
        self.outcome[which] = Outcome.OPTIMAL
        self.unknown[which], self.sides[which] = unknown, lanes.side[done]

    def _at(self, bounds: np.ndarray, lanes: _Lanes, which: np.ndarray) -> np.ndarray:
        if len(bounds) == 1:
            return bounds[0, which]
        return bounds[lanes.index.reshape((-1,) + (1,) * (which.ndim - 1)), which]


def _of(bounds: np.ndarray, lanes: _Lanes) -> np.ndarray:
    return bounds if len(bounds) == 1 else bounds[lanes.index]
