"""The search in NumPy, which sizes each block to its work and chooses the order of the lanes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from diffmarket.solvers.arrays import in_lanes, with_lanes
from diffmarket.solvers.qp.blocks import (
    SHARED_TRIES,
    VIOLATED,
    Attempts,
    Block,
    Progress,
    Search,
    merged,
)
from diffmarket.solvers.qp.margin import solve_near_margin
from diffmarket.solvers.qp.program import ACCEPTED, Outcome, Solution
from diffmarket.solvers.qp.starts import SAMPLES, Library
from diffmarket.solvers.qp.steps import Scales

# The working rows grow by at most this many a block.
_NEW_ROWS = 48
# The bases of a block hold about this many numbers, unless that leaves too few lanes.
_BASIS_ENTRIES, _FEWEST_LANES = 2**22, 64
# The most lanes in a block when they are taken in the order of their load.
_ORDERED = 1024
# Such a block has the rows that its neighbours bring within this share of their range of a bound.
_NEAR = 0.1


@dataclass(frozen=True)
class OnHost(Search):
    #: Each lane's load, if blocks are to follow its order.
    load: Any = None

    def run(self, state: Progress) -> Progress:
        """Samples of the whole batch go first, to show the way, for as long as they find much."""
        wanted = state.attempts.pending
        lanes = np.flatnonzero(wanted)
        # Where costs rise, prices move within an active set, and more points make better starts.
        sampler = replace(self, keeps_all=self.program.quadratic.any())
        for count, fewest in SAMPLES:
            if state.library is None or len(lanes) <= fewest:
                break
            sample = np.zeros_like(wanted)
            sample[lanes[:: len(lanes) // count]] = True
            state = sampler._cleared(state, sample, count // 16)
            if state.library and state.library.kinds <= count // 4:
                break
        return replace(self, load=self._load(state, len(lanes)))._cleared(state, wanted, 0)

    def _load(self, state: Progress, lanes: int) -> Any:
        """An order pays if only offsets vary, and the lanes need far more rows together than each
        does alone. The work of a lane grows with the square of its block's rows."""
        library, inputs = state.library, self.inputs
        if not (inputs and library and library.count) or self.program.lanes > 1:
            return None
        held = state.solution.active.row_side[:, library.lanes[: library.count]] != 0
        varied = np.count_nonzero(state.merit) >= 1.5 * held.sum(axis=0).mean() + 4
        pays = varied and lanes >= 2 * _ORDERED
        return -inputs.offsets(slice(self.balances)).sum(axis=0) if pays else None

    def neighbourhood(self, state: Progress, which: Any) -> tuple[Any, Any]:
        library, inputs, solution = state.library, self.inputs, state.solution
        if self.load is None or not (library and inputs) or state.attempts.tries[which[0]]:
            return library, True
        nearby = library.near(self.load, which)
        if (solution.outcome[nearby.lanes] != Outcome.OPTIMAL).any():
            return library, True
        rows, eligible = np.flatnonzero(state.merit), np.zeros(len(state.merit), bool)
        part = self.program.with_rows(rows)
        values = part.matrix @ solution.x[:, nearby.lanes] + part.offset
        values += inputs.in_lanes(nearby.lanes).offsets(rows)
        room = np.minimum(values - part.row_lower, part.row_upper - values).min(axis=1)
        eligible[rows] = room <= _NEAR * np.ptp(values, axis=1) + ACCEPTED * abs(self.load).max()
        return nearby, eligible | (state.merit >= VIOLATED)

    def _cleared(self, state: Progress, lanes: Any, spared: int) -> Progress:
        """With all but `spared` of the `lanes` solved anew."""
        state = state._replace(attempts=Attempts.none(lanes))
        while np.count_nonzero(state.attempts.pending) > spared:
            state = self.next_block(state)
        return state

    def next_lanes(self, attempts: Attempts, merit: Any) -> tuple[Any, Any]:
        fresh = attempts.pending & (attempts.tries == 0)
        which = np.flatnonzero(fresh if fresh.any() else attempts.pending)
        if attempts.tries[which[0]] >= SHARED_TRIES:
            which = which[:1]
        elif self.width:
            fits = max(_BASIS_ENTRIES // (1 + int(np.count_nonzero(merit))) ** 2, _FEWEST_LANES)
            if self.load is not None and fresh.any():
                which, fits = which[np.argsort(self.load[which])], min(fits, _ORDERED)
            which = np.sort(np.array_split(which, -(-len(which) // min(self.width, fits)))[0])
        return which, np.ones(len(which), bool)

    def best_rows(self, merit: Any) -> Any:
        rows = np.flatnonzero(merit > 0)
        return np.sort(rows[np.argsort(-merit[rows], kind="stable")[: self.slots]])

    def renewed(self, merit: Any, new: Any, outside: Any) -> Any:
        rows = np.flatnonzero(new)
        new[rows[np.argsort(-new[rows], kind="stable")[_NEW_ROWS:]]] = 0.0
        return np.where(outside, new, np.maximum(merit, new))

    def from_library(self, block: Block, library: Library, solution: Solution) -> Solution:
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
