"""A family of programs whose offsets are linear in a few thousand numbers, solved on the host.

Only the rows that might bind are carried. Every other row is then either shown to stay within
its bounds over the whole range of the inputs and the solutions, or checked program by program.
"""

from typing import NamedTuple

import numpy as np

from diffmarket.solvers.dispatch.block import Effort, likely_count, solve_block
from diffmarket.solvers.dispatch.piece import evaluate
from diffmarket.solvers.dispatch.program import (
    FEASIBLE,
    ActiveSet,
    Found,
    Outcome,
    Program,
)
from diffmarket.solvers.dispatch.proof import is_infeasible, is_optimal
from diffmarket.solvers.dispatch.screening import Screen
from diffmarket.solvers.dispatch.searching import search

# What one round leaves, the next takes in smaller blocks, so from nearer starts, and for longer.
_ROUNDS = (
    Effort(entries=100_000, steps=16, hopeful=True),
    Effort(entries=50_000, steps=24),
    Effort(entries=12_000, steps=40),
    *[Effort(entries=4_000, steps=60)] * 3,
)
_LEAST_BLOCK, _MEANS = 16, 4
# A row is carried from the outset if this share of its widest swing would reach a bound.
_NEAR = 0.25
# Fewer programs than this are quicker one at a time.
_FEW = 3
# Where this many rows are carried, others will be violated too, and a sample finds them sooner.
_MANY_ROWS, _SAMPLE = 20, 100


class Solved(NamedTuple):
    """Proved outcomes, with the programs on the last axis. `dual` is that of the rows listed."""

    outcome: np.ndarray
    x: np.ndarray
    rows: np.ndarray
    dual: np.ndarray


class Family:
    """Programs with the offset `base.offset + effects @ inputs`, and perhaps other bounds.

    The search for all of them starts from the solution at the inputs `usual`.
    """

    def __init__(
        self, base: Program, effects: np.ndarray, usual: np.ndarray, capacity: int, balances: int
    ) -> None:
        self.base, self.effects, self.capacity, self.balances = base, effects, capacity, balances
        own = base._replace(offset=base.offset + effects @ usual)
        found = search(own, capacity, balances)
        self.start = found.active if found.outcome <= Outcome.INFEASIBLE else None
        self.screen = Screen(base, effects, usual, balances)

    def solve(self, inputs: np.ndarray, bounds: Program | None = None) -> Solved:
        """Solve a program for each column of `inputs`.

        `bounds` is `base` with a first axis, a row a program, on the bounds that vary.
        """
        with np.errstate(all="ignore"):
            return _Batch(self, inputs, bounds or self.base).solve()


class _Batch:
    def __init__(self, family: Family, inputs: np.ndarray, bounds: Program) -> None:
        self.family, self.inputs, self.bounds = family, inputs, bounds
        base, total = family.base, inputs.shape[1]
        low, high = inputs.min(axis=1), inputs.max(axis=1)
        self.radius, self.centre = (high - low) / 2, base.offset + family.effects @ (low + high) / 2
        self.least = np.atleast_2d(bounds.row_lower).max(axis=0)
        self.most = np.atleast_2d(bounds.row_upper).min(axis=0)
        self.start = family.start
        self.outcome = np.full(total, Outcome.RUNNING, np.int8)
        self.x = np.zeros((total, len(base.linear)))
        self.duals: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def solve(self) -> Solved:
        family = self.family
        middle = self.bounds.mean()._replace(offset=self.centre)
        found = self._search(middle, np.arange(len(self.centre)), self.start)
        self.start = found.active if found.outcome == Outcome.OPTIMAL else self.start
        values = middle.matrix @ found.x + self.centre
        low, high = family.screen.reach(values, _NEAR * self.radius, 0 * found.x)
        watched = ((low <= self.least) | (high >= self.most)) & (found.outcome == Outcome.OPTIMAL)
        watched[: family.balances] = watched[found.active.rows] = True
        if self.start is not None:
            watched[self.start.rows] = True

        rounds = [(effort, 1) for effort in _ROUNDS]
        if watched.sum() > _MANY_ROWS and len(self.outcome) > 8 * _SAMPLE:
            rounds.insert(0, (_ROUNDS[0], len(self.outcome) // _SAMPLE))
        for effort, stride in rounds:
            if len(pending := self._pending()) < _FEW or self.start is None:
                break
            pending = pending[::stride]
            self._walk(pending, np.flatnonzero(watched), effort)
            solved = pending[self.outcome[pending] == Outcome.OPTIMAL]
            watched |= self._check_others(solved, watched)
        for index in self._pending():
            if self.outcome[index] != Outcome.INFEASIBLE:
                self._solve_alone(index)

        rows = np.unique(np.concatenate([rows for _, rows, _ in self.duals] or [np.zeros(1, int)]))
        dual = np.zeros((len(self.outcome), len(rows)))
        for which, own, values in self.duals:
            whole = np.zeros((len(which), len(rows)))
            whole[:, np.searchsorted(rows, own)] = values
            dual[which] = whole
        return Solved(self.outcome, self.x.T, rows, dual.T)

    def _walk(self, pending: np.ndarray, rows: np.ndarray, effort: Effort) -> None:
        """Solve with only `rows`, in blocks of similar programs, each from its own mean."""
        bounds, start = self.bounds.with_rows(rows), self.start
        assert start is not None
        offsets = self._offsets(rows, pending)
        width = len(rows) + min(len(bounds.linear), likely_count(start) if effort.hopeful else 1e9)
        blocks = -(-len(pending) // max(int(effort.entries // width), _LEAST_BLOCK))
        start = start._replace(rows=np.searchsorted(rows, start.rows * (start.row_side != 0)))
        for block in np.array_split(np.argsort(offsets[0]), blocks):
            # An infeasible mean rules out part of its block, and the rest has another mean.
            for _ in range(_MEANS):
                block = block[self.outcome[pending[block]] != Outcome.INFEASIBLE]
                if not len(block):
                    break
                which = pending[block]
                programs = bounds.taken(which)._replace(offset=offsets.take(block, axis=1).T)
                found = self._search(programs.mean(), rows, start)
                if found.outcome == Outcome.OPTIMAL:
                    start = found.active
                    outcome, x, dual = solve_block(programs, start, effort)
                    self.outcome[which], self.x[which] = outcome, x
                    used = dual.any(axis=0)
                    self.duals.append((which, rows[used], dual[:, used]))
                if found.outcome != Outcome.INFEASIBLE:
                    break

    def _search(self, program: Program, rows: np.ndarray, start: ActiveSet | None) -> Found:
        """Search one program on `rows`. If it is infeasible, its proof is tried on all others."""
        found = search(program, min(self.family.capacity, len(rows)), self.family.balances, start)
        if found.outcome == Outcome.INFEASIBLE and len(pending := self._pending()):
            rows, ray = rows[found.ray != 0], found.ray[found.ray != 0]
            programs = self.bounds.with_rows(rows).taken(pending)
            programs = programs._replace(offset=self._offsets(rows, pending).T)
            self.outcome[pending[is_infeasible(programs, ray)]] = Outcome.INFEASIBLE
        return found

    def _check_others(self, solved: np.ndarray, watched: np.ndarray) -> np.ndarray:
        """The rows not watched that some solution violates. Those solutions are withdrawn."""
        family, violated = self.family, np.zeros(len(watched), bool)
        if not len(solved):
            return violated
        x = self.x if len(solved) == len(self.x) else self.x[solved]
        low, high = x.min(axis=0), x.max(axis=0)
        values = family.base.matrix @ (low + high) / 2 + self.centre
        bottom, top = family.screen.reach(values, self.radius, (high - low) / 2)
        safe = (bottom >= self.least) & (top <= self.most)
        rows = np.flatnonzero(~watched & ~safe)
        if not len(rows):
            return violated

        doubtful, moves = self.bounds.with_rows(rows), low < high
        # All the inputs are multiplied rather than copied, unless few of them are wanted.
        if 2 * len(solved) > len(self.x):
            which, inputs, x = np.arange(len(self.x)), self.inputs, self.x
        else:
            which, inputs = solved, self.inputs[:, solved]
        values = family.effects[rows] @ inputs
        values += doubtful.matrix[:, moves] @ x[:, moves].T
        fixed = doubtful.offset + doubtful.matrix @ np.where(moves, 0.0, low)
        # No larger than any one solution's own tolerance, whatever the others' size.
        slack = FEASIBLE * np.maximum(np.maximum(low, -high), 0.0).max()
        doubtful = doubtful.taken(which)
        inside = values >= np.atleast_2d(doubtful.row_lower - fixed - slack).T
        inside &= values <= np.atleast_2d(doubtful.row_upper - fixed + slack).T
        broken = ~inside & np.isin(which, solved)
        self.outcome[which[broken.any(axis=0)]] = Outcome.RUNNING
        violated[rows] = broken.any(axis=1)
        return violated

    def _solve_alone(self, index: int) -> None:
        offset = self.bounds.offset + self.family.effects @ self.inputs[:, index]
        program = self.bounds.taken(index)._replace(offset=offset)
        for start in self.start, None:
            found = self._search(program, np.arange(len(offset)), start)
            if found.outcome != Outcome.STALLED:
                break
        self.outcome[index] = found.outcome
        if found.outcome == Outcome.OPTIMAL:
            self.x[index], dual = evaluate(program, found.active)
            if not is_optimal(program, self.x[index], dual):
                self.outcome[index] = Outcome.STALLED
            rows = np.flatnonzero(dual)
            self.duals.append((np.array([index]), rows, dual[None, rows]))
            self.start = found.active

    def _pending(self) -> np.ndarray:
        return np.flatnonzero(self.outcome >= Outcome.STALLED)

    def _offsets(self, rows: np.ndarray, which: np.ndarray) -> np.ndarray:
        inputs = self.inputs if len(which) == len(self.x) else self.inputs[:, which]
        return self.family.effects[rows] @ inputs + self.bounds.offset[rows, None]
