"""The search for the optimal active set: solve on a few working rows, then check all the others.

Lanes are taken a block at a time. Rows that a solution violates join the working rows, and its
lane goes into a later block. NumPy sizes each block to its work; compiled code has fixed shapes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import (
    either,
    in_lanes,
    namespace,
    repeat,
    shared_if_equal,
    tally,
    with_lanes,
)
from diffmarket.solvers.qp.margin import solve_near_margin
from diffmarket.solvers.qp.program import FEASIBLE, ActiveSet, Outcome, Program, Solution, generic
from diffmarket.solvers.qp.screening import Inputs, overload
from diffmarket.solvers.qp.solution import solve_on_rows
from diffmarket.solvers.qp.starts import Library
from diffmarket.solvers.qp.steps import Scales, Start

# How much a row deserves a slot. Each kind adds a fraction, to rank its own.
_USED, _VIOLATED, _HELD, _BALANCE = 1.0, 2.0, 3.0, 5.0
# In NumPy the working rows grow by at most this many a block.
_NEW_ROWS = 48
# The size of each sample that NumPy solves first, and the fewest lanes that repay it.
_SAMPLES = (64, 256), (256, 3072)
# The bases of a block in NumPy hold about this many numbers, unless that leaves too few lanes.
_BASIS_ENTRIES, _FEWEST_LANES = 2**22, 64
# A lane that is not done after this many blocks may need rows that do not fit beside the others'.
_SHARED_TRIES, _MOST_TRIES = 6, 200
# An ill-conditioned basis magnifies the widening of the bounds until the proof refuses its answer.
# The lane then goes on with this share of the widening, at most so many times.
_NARROWER, _MOST_REFUSALS = 1e-3, 2


def solve(
    program: Program,
    balances: int,
    slots: int,
    start: ActiveSet | None = None,
    wanted: Any = None,
) -> Solution:
    """The solution in each `wanted` lane, with the optimality conditions checked on every row.

    Fewer than `slots` rows can bind at once. `start` is the active set of similar programs, and
    changes only the time taken. JAX arrays are searched in compiled code, and NumPy's at once.
    """
    xp = namespace(program, start)
    start = ActiveSet.empty(len(program.linear), 1) if start is None else start
    wanted = np.ones(program.lanes, bool) if wanted is None else wanted
    if xp is jnp:
        start = start.widened(max(min(slots, len(program.matrix)), len(start.rows)))
        return _compiled(*jax.lax.stop_gradient((program, start, wanted)), balances, slots)
    with np.errstate(all="ignore"):
        return search(program, balances, slots, start, wanted)


@partial(jax.jit, static_argnums=(3, 4))
def _compiled(program: Program, start: ActiveSet, wanted: Any, balances: int, slots: int) -> Any:
    return search(program, balances, slots, start, wanted)


def search(
    program: Program,
    balances: int,
    slots: int,
    start: ActiveSet,
    wanted: Any,
    inputs: Inputs | None = None,
    likely: Any = 0.0,
    width: int | None = None,
) -> Solution:
    """`solve`, where rows with a `likely` from 0 to 1 may get a slot before they are violated.

    Given a `width`, blocks are at most so wide, lanes start from those solved before them, and a
    lane that is not proved, or whose rows do not fit beside the others', is left unsolved.
    """
    xp, rows = namespace(program), len(program.matrix)
    crossed = xp.broadcast_to((program.row_lower > program.row_upper).any(axis=0), wanted.shape)
    state = _Progress(
        Solution.at(start, len(wanted), xp),
        _Attempts.none(wanted & ~crossed),
        xp.zeros(rows) + likely,
        Library.empty(xp) if width else None,
    )
    method = _OnHost if xp is np else _Compiled
    solution = method(program, inputs, balances, min(slots, rows), width).run(state).solution
    outcome = xp.where(crossed, Outcome.INFEASIBLE, solution.outcome)
    return solution._replace(outcome=outcome.astype(np.int8))


class _Attempts(NamedTuple):
    """What has been tried in each lane."""

    pending: Any
    tries: Any
    #: Whether it was solved again for a row that it only touched.
    touched: Any
    refusals: Any

    @classmethod
    def none(cls, pending: Any) -> "_Attempts":
        xp, lanes = namespace(pending), len(pending)
        return cls(pending, *(xp.zeros(lanes, kind) for kind in (int, bool, int)))


class _Progress(NamedTuple):
    solution: Solution
    attempts: _Attempts
    merit: Any
    library: Library | None


class _Block(NamedTuple):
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
class _Search(ABC):
    program: Program
    inputs: Inputs | None
    balances: int
    slots: int
    width: int | None

    @abstractmethod
    def run(self, state: _Progress) -> _Progress:
        """Blocks until no lane is pending."""

    @abstractmethod
    def next_lanes(self, attempts: _Attempts, merit: Any) -> tuple[Any, Any]:
        """The positions of the next block's lanes, and which of them are to be solved."""

    @abstractmethod
    def best_rows(self, merit: Any) -> Any:
        """The rows that get the slots, in ascending order."""

    @abstractmethod
    def from_library(self, block: _Block, library: Library, solution: Solution) -> Solution:
        """The block solved from the active sets of earlier lanes."""

    @abstractmethod
    def stored(self, whole: Any, which: Any, taken: Any, new: Any) -> Any:
        """A solution and its attempts, with those of a block put in."""

    def next_block(self, state: _Progress) -> _Progress:
        xp, rows, library = namespace(self.program), len(state.merit), state.library
        which, taken = self.next_lanes(state.attempts, state.merit)
        old, attempts = in_lanes((state.solution.active, state.attempts), which)
        resumes = taken & ((attempts.tries > 0) | (library is None or library.count == 0))
        merit = xp.maximum(state.merit, _held(old, resumes, rows, _HELD))
        merit = xp.where(np.arange(rows) < self.balances, _BALANCE, merit)
        working = self.best_rows(merit)

        whole, inputs = self.program.in_lanes(which), self.inputs and self.inputs.in_lanes(which)
        part = whole.with_rows(working)
        if inputs is not None:
            part = part._replace(offset=part.offset + inputs.offsets(working))
        block = _Block(part, working, self._scales(part, working, attempts), taken, old, resumes)
        found = self.from_library(block, library, state.solution) if library else block.solved()

        outside = with_lanes(xp.ones(rows, bool), working, xp.zeros((), bool))
        solved = taken & ((found.outcome == Outcome.OPTIMAL) | (found.outcome == Outcome.UNBOUNDED))
        size = block.scales.size
        by_row, by_lane = overload(whole, inputs, self.balances, found.x, size, solved, outside)
        found, attempts = self._after_screening(found, attempts, by_lane)

        merit = xp.maximum(0.9 * xp.minimum(merit, _USED), _held(found.active, taken, rows, _USED))
        new = xp.where(by_row > -4 * FEASIBLE, _VIOLATED + by_row / (1 + abs(by_row)), 0.0)
        decided = taken & (found.outcome <= Outcome.INFEASIBLE)
        solution, attempts = self.stored(state[:2], which, taken, (found, attempts))
        library = library and library.extended(which, found.active, decided, rows)
        return _Progress(solution, attempts, self.renewed(merit, new, outside), library)

    def renewed(self, merit: Any, new: Any, outside: Any) -> Any:
        """The rows' merits with those of the `new` ones, which were `outside` the working rows."""
        return namespace(merit).maximum(merit, new)

    def _scales(self, part: Program, working: Any, attempts: _Attempts) -> Scales:
        xp, size = namespace(part), part.size(self.balances)
        widening = FEASIBLE * size * (1.0 if self.width else _NARROWER**attempts.refusals)
        by_row = xp.asarray(generic(len(self.program.matrix)))[working]
        return Scales(size, shared_if_equal(widening), generic(len(part.linear)), by_row)

    def _after_screening(
        self, found: Solution, past: _Attempts, over: Any
    ) -> tuple[Solution, _Attempts]:
        """What follows for lanes that are `over` the bounds of the rows that were left out."""
        xp, violated, touching = namespace(found), over > FEASIBLE, over > -4 * FEASIBLE
        has_room = (found.active.row_side != 0).sum(axis=0) < self.slots
        # A row that is only touched joins once, since it may decide which multipliers come out.
        again = has_room & (violated | (touching & ~past.touched))
        again |= found.outcome == Outcome.RUNNING
        refused = found.outcome == Outcome.UNPROVED
        if not self.width:
            again |= refused & (past.refusals < _MOST_REFUSALS)
        again &= past.tries + 1 < (_SHARED_TRIES if self.width else _MOST_TRIES)
        outcome = xp.where(violated, Outcome.WORKING_SET_FULL, found.outcome).astype(np.int8)
        return found._replace(outcome=outcome, kink=found.kink | touching), _Attempts(
            again, past.tries + 1, past.touched | (touching & ~violated), past.refusals + refused
        )


class _OnHost(_Search):
    def run(self, state: _Progress) -> _Progress:
        # Samples of the whole batch go first, to show the way, for as long as they find much.
        wanted = state.attempts.pending
        lanes = np.flatnonzero(wanted)
        for count, fewest in _SAMPLES:
            if state.library is None or len(lanes) <= fewest:
                break
            sample = np.zeros_like(wanted)
            sample[lanes[:: len(lanes) // count]] = True
            state = self._cleared(state, sample, count // 16)
            if state.library and state.library.count <= count // 8:
                break
        return self._cleared(state, wanted, 0)

    def _cleared(self, state: _Progress, lanes: Any, spared: int) -> _Progress:
        """With all but `spared` of the `lanes` solved anew."""
        state = state._replace(attempts=_Attempts.none(lanes))
        while np.count_nonzero(state.attempts.pending) > spared:
            state = self.next_block(state)
        return state

    def next_lanes(self, attempts: _Attempts, merit: Any) -> tuple[Any, Any]:
        fresh = attempts.pending & (attempts.tries == 0)
        which = np.flatnonzero(fresh if fresh.any() else attempts.pending)
        if attempts.tries[which[0]] >= _SHARED_TRIES:
            which = which[:1]
        elif self.width:
            fits = max(_BASIS_ENTRIES // (1 + int(np.count_nonzero(merit))) ** 2, _FEWEST_LANES)
            which = np.array_split(which, -(-len(which) // min(self.width, fits)))[0]
        return which, np.ones(len(which), bool)

    def best_rows(self, merit: Any) -> Any:
        rows = np.flatnonzero(merit > 0)
        return np.sort(rows[np.argsort(-merit[rows], kind="stable")[: self.slots]])

    def renewed(self, merit: Any, new: Any, outside: Any) -> Any:
        rows = np.flatnonzero(new)
        new[rows[np.argsort(-new[rows], kind="stable")[_NEW_ROWS:]]] = 0.0
        return np.where(outside, new, merit)

    def from_library(self, block: _Block, library: Library, solution: Solution) -> Solution:
        if block.resumes.any():
            return block.solved()
        part, working, scales, *_ = block
        known = library.known(self.program, solution, working)
        choice = known.nearest(part)
        # A known ray spares the search of the lanes that it refutes.
        rest = np.flatnonzero(~known.refutes(part, choice))
        if len(rest) == len(choice):
            return solve_near_margin(part, working, scales, choice, known)
        found = known.infeasible(choice)
        if not len(rest):
            return found
        scales = Scales(*in_lanes(scales[:2], rest), *scales[2:])
        searched = solve_near_margin(part.in_lanes(rest), working, scales, choice[rest], known)
        return merged(found, rest, searched)

    def stored(self, whole: Any, which: Any, taken: Any, new: Any) -> Any:
        return merged(whole[0], which, new[0]), with_lanes(whole[1], which, new[1])


class _Compiled(_Search):
    def run(self, state: _Progress) -> _Progress:
        return repeat(lambda s: s.attempts.pending.any(), self.next_block, state, traced=True)

    def next_lanes(self, attempts: _Attempts, merit: Any) -> tuple[Any, Any]:
        pending, lanes, first = attempts.pending, len(attempts.pending), attempts.pending.argmax()
        if self.width and self.width < lanes:
            earliest = jnp.flatnonzero(pending, size=self.width, fill_value=first)
            return earliest, jnp.arange(self.width) < pending.sum()
        alone = attempts.tries[first] >= _SHARED_TRIES
        return np.arange(lanes), pending & (~alone | (jnp.arange(lanes) == first))

    def best_rows(self, merit: Any) -> Any:
        return jnp.sort(jax.lax.top_k(merit.astype(jnp.float32), self.slots)[1])

    def from_library(self, block: _Block, library: Library, solution: Solution) -> Solution:
        known = library.known(self.program, solution, block.working)
        return block.solved(Start(known.active, known.nearest(block.part)))

    def stored(self, whole: Any, which: Any, taken: Any, new: Any) -> Any:
        lanes = len(whole[1].pending)
        new = new[0].widened(len(whole[0].dual_freedom)), new[1]
        if len(which) == lanes:
            return either(taken, new, whole)
        return with_lanes(whole, jnp.where(taken, which, lanes), new)


def _held(active: ActiveSet, lanes: Any, rows: int, base: float) -> Any:
    """The merit of the rows that `lanes` hold: from `base` up, by the share of lanes that do."""
    xp, holds = namespace(active, lanes), 1.0 * ((active.row_side != 0) & lanes)
    count = tally(holds, active.rows, rows)
    return xp.where(count > 0, base + 0.9 * count / len(lanes), 0.0)


def merged(solution: Solution, which: Any, found: Solution) -> Solution:
    """`solution` with `found` in some lanes, and as many slots as either has."""
    slots = max(len(solution.dual_freedom), len(found.dual_freedom))
    return with_lanes(solution.widened(slots), which, found.widened(slots))
