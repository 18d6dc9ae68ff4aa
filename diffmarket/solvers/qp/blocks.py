"""One block of the search: solve some lanes on a few working rows, then check all the other rows.

Rows that a solution violates join the working rows, and its lane goes into a later block.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from diffmarket.solvers.arrays import in_lanes, namespace, shared_if_equal, tally, with_lanes
from diffmarket.solvers.qp.program import FEASIBLE, ActiveSet, Outcome, Program, Solution, generic
from diffmarket.solvers.qp.screening import Inputs, overload
from diffmarket.solvers.qp.solution import solve_on_rows
from diffmarket.solvers.qp.starts import Library
from diffmarket.solvers.qp.steps import Scales, Start

# How much a row deserves a slot. Each kind adds a fraction, to rank its own.
_USED, VIOLATED, _HELD, _BALANCE = 1.0, 2.0, 3.0, 5.0
# A lane that is not done after this many blocks may need rows that do not fit beside the others'.
SHARED_TRIES, _MOST_TRIES = 6, 200
# An ill-conditioned basis magnifies the widening of the bounds until the proof refuses its answer.
# The lane then goes on with this share of the widening, at most so many times.
_NARROWER, _MOST_REFUSALS = 1e-3, 2


class Attempts(NamedTuple):
    """What has been tried in each lane."""

    pending: Any
    tries: Any
    #: Whether it was solved again for a row that it only touched.
    touched: Any
    refusals: Any

    @classmethod
    def none(cls, pending: Any) -> "Attempts":
        xp, lanes = namespace(pending), len(pending)
        return cls(pending, *(xp.zeros(lanes, kind) for kind in (int, bool, int)))


class Progress(NamedTuple):
    solution: Solution
    attempts: Attempts
    merit: Any
    library: Library | None


class Block(NamedTuple):
    """Some lanes, of which those `taken` are to be solved, on the `working` rows."""

    part: Program
    working: Any
    scales: Scales
    taken: Any
    #: Where each lane was left, and whether it goes on from there.
    old: ActiveSet
    resumes: Any

    def solved(self, start: Start | None = None) -> Solution:
        start = start or Start(self.old.on_rows(self.working))
        return solve_on_rows(self.part, self.working, self.scales, start, self.taken)


@dataclass(frozen=True)
class Search(ABC):
    program: Program
    inputs: Inputs | None
    balances: int
    slots: int
    width: int | None
    #: Whether the library takes every lane, and not only those with a new active set.
    keeps_all: bool = False

    @abstractmethod
    def run(self, state: Progress) -> Progress:
        """Blocks until no lane is pending."""

    @abstractmethod
    def next_lanes(self, attempts: Attempts, merit: Any) -> tuple[Any, Any]:
        """The positions of the next block's lanes, and which of them are to be solved."""

    @abstractmethod
    def best_rows(self, merit: Any) -> Any:
        """The rows that get the slots, in ascending order."""

    @abstractmethod
    def from_library(self, block: Block, library: Library, solution: Solution) -> Solution:
        """The block solved from the active sets of earlier lanes."""

    @abstractmethod
    def stored(self, whole: Any, which: Any, taken: Any, new: Any) -> Any:
        """A solution and its attempts, with those of a block put in."""

    def next_block(self, state: Progress) -> Progress:
        xp, rows, library = namespace(self.program), len(state.merit), state.library
        which, taken = self.next_lanes(state.attempts, state.merit)
        old, attempts = in_lanes((state.solution.active, state.attempts), which)
        resumes = taken & ((attempts.tries > 0) | (library is None or library.count == 0))
        merit = xp.maximum(state.merit, _held(old, resumes, rows, _HELD))
        merit = xp.where(np.arange(rows) < self.balances, _BALANCE, merit)
        nearby, eligible = self.neighbourhood(state, which)
        working = self.best_rows(merit * eligible)

        whole, inputs = self.program.in_lanes(which), self.inputs and self.inputs.in_lanes(which)
        part = whole.with_rows(working)
        if inputs is not None:
            part = part._replace(offset=part.offset + inputs.offsets(working))
        block = Block(part, working, self._scales(part, working, attempts), taken, old, resumes)
        found = self.from_library(block, nearby, state.solution) if nearby else block.solved()

        outside = with_lanes(xp.ones(rows, bool), working, xp.zeros((), bool))
        solved = taken & ((found.outcome == Outcome.OPTIMAL) | (found.outcome == Outcome.UNBOUNDED))
        size = block.scales.size
        by_row, by_lane = overload(whole, inputs, self.balances, found.x, size, solved, outside)
        found, attempts = self._after_screening(found, attempts, by_lane)

        merit = xp.maximum(0.9 * xp.minimum(merit, _USED), _held(found.active, taken, rows, _USED))
        new = xp.where(by_row > -4 * FEASIBLE, VIOLATED + by_row / (1 + abs(by_row)), 0.0)
        decided = taken & (found.outcome <= Outcome.INFEASIBLE)
        solution, attempts = self.stored(state[:2], which, taken, (found, attempts))
        library = library and library.extended(which, found.active, decided, rows, self.keeps_all)
        return Progress(solution, attempts, self.renewed(merit, new, outside & eligible), library)

    def neighbourhood(self, state: Progress, which: Any) -> tuple[Any, Any]:
        """The part of the library that suits some lanes, and the rows that may get their slots."""
        return state.library, True

    def renewed(self, merit: Any, new: Any, outside: Any) -> Any:
        """The rows' merits with those of the `new` ones, which were `outside` the working rows."""
        return namespace(merit).maximum(merit, new)

    def _scales(self, part: Program, working: Any, attempts: Attempts) -> Scales:
        xp, size = namespace(part), part.size(self.balances)
        widening = FEASIBLE * size * (1.0 if self.width else _NARROWER**attempts.refusals)
        by_row = xp.asarray(generic(len(self.program.matrix)))[working]
        return Scales(size, shared_if_equal(widening), generic(len(part.linear)), by_row)

    def _after_screening(
        self, found: Solution, past: Attempts, over: Any
    ) -> tuple[Solution, Attempts]:
        """What follows for lanes that are `over` the bounds of the rows that were left out."""
        xp, violated, touching = namespace(found), over > FEASIBLE, over > -4 * FEASIBLE
        has_room = (found.active.row_side != 0).sum(axis=0) < self.slots
        # A row that is only touched joins once, since it may decide which multipliers come out.
        again = has_room & (violated | (touching & ~past.touched))
        again |= found.outcome == Outcome.RUNNING
        refused = found.outcome == Outcome.UNPROVED
        if not self.width:
            again |= refused & (past.refusals < _MOST_REFUSALS)
        again &= past.tries + 1 < (SHARED_TRIES if self.width else _MOST_TRIES)
        outcome = xp.where(violated, Outcome.WORKING_SET_FULL, found.outcome).astype(np.int8)
        return found._replace(outcome=outcome, kink=found.kink | touching), Attempts(
            again, past.tries + 1, past.touched | (touching & ~violated), past.refusals + refused
        )


def _held(active: ActiveSet, lanes: Any, rows: int, base: float) -> Any:
    """The merit of the rows that `lanes` hold: from `base` up, by the share of lanes that do."""
    xp = namespace(active, lanes)
    if xp is np and not lanes.any():
        return np.zeros(rows)
    count = tally(1.0 * ((active.row_side != 0) & lanes), active.rows, rows)
    return xp.where(count > 0, base + 0.9 * count / len(lanes), 0.0)


def merged(solution: Solution, which: Any, found: Solution) -> Solution:
    """`solution` with `found` in some lanes, and as many slots as either has."""
    slots = max(len(solution.dual_freedom), len(found.dual_freedom))
    return with_lanes(solution.widened(slots), which, found.widened(slots))
