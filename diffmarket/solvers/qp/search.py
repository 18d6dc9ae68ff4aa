"""The search for the optimal active set: solve on a few working rows, then check all the others.

Lanes are taken a block at a time. Rows that a solution violates join the working rows, and its
lane goes into the next block.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import either, in_lanes, namespace, repeat, tally, with_lanes
from diffmarket.solvers.qp.certificates import is_infeasible
from diffmarket.solvers.qp.program import FEASIBLE, ActiveSet, Outcome, Program, Solution, generic
from diffmarket.solvers.qp.screening import Inputs, overload
from diffmarket.solvers.qp.solution import solve_near_margin, solve_on_rows
from diffmarket.solvers.qp.starts import Library, nearest
from diffmarket.solvers.qp.steps import Scales, Start

# How much a row deserves a slot. Each kind adds a fraction, to rank its own.
_USED, _VIOLATED, _HELD, _BALANCE = 1.0, 2.0, 3.0, 5.0
# In NumPy the working rows grow by at most this many a block, and the first sample is this large.
_NEW_ROWS, _SAMPLE = 48, 64
# A lane that is not done after this many blocks may need rows that do not fit beside the others'.
_SHARED_TRIES, _MOST_TRIES = 6, 200


class _Progress(NamedTuple):
    solution: Solution
    merit: Any
    pending: Any
    tries: Any
    #: Lanes that were solved again for a row that they only touched.
    touched: Any
    library: Library | None
    blocks: Any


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
    lane whose rows do not fit beside the others' is left unsolved.
    """
    xp, lanes, rows = namespace(program), len(wanted), len(program.matrix)
    slots, most_tries = min(slots, rows), _SHARED_TRIES if width else _MOST_TRIES
    crossed = xp.broadcast_to((program.row_lower > program.row_upper).any(axis=0), wanted.shape)

    def next_block(state: _Progress) -> _Progress:
        which, taken, is_sample = _chosen(state, width)
        old, tries, touched = in_lanes((state.solution.active, *state[3:5]), which)
        own = taken & ((tries > 0) | (state.library is None) | (state.blocks == 0))
        merit = xp.maximum(state.merit, _held(old, own, rows, _HELD))
        merit = xp.where(np.arange(rows) < balances, _BALANCE, merit)
        working = _best(merit, slots)

        block, given = program.in_lanes(which), inputs and inputs.in_lanes(which)
        part = block.with_rows(working)
        if given is not None:
            part = part._replace(offset=part.offset + given.offsets(working))
        scales = Scales(
            part.size(balances), generic(len(part.linear)), xp.asarray(generic(rows))[working]
        )
        found = _solved(part, working, scales, old, own, taken, state, program)

        outside = ~xp.isin(xp.arange(rows), working)
        solved = taken & ((found.outcome == Outcome.OPTIMAL) | (found.outcome == Outcome.UNBOUNDED))
        by_row, by_lane = overload(block, given, balances, found.x, scales.size, solved, outside)
        # A row that is only touched joins once, since it may decide which multipliers come out.
        violated, touching = by_lane > FEASIBLE, by_lane > -4 * FEASIBLE
        has_room = (found.active.row_side != 0).sum(axis=0) < slots
        again = has_room & (violated | (touching & ~touched)) | (found.outcome == Outcome.RUNNING)
        outcome = xp.where(violated, Outcome.WORKING_SET_FULL, found.outcome).astype(np.int8)
        found = found._replace(outcome=outcome, kink=found.kink | touching)

        new = xp.where(by_row > -4 * FEASIBLE, _VIOLATED + by_row / (1 + abs(by_row)), 0.0)
        if xp is np:
            new[np.argsort(-new, kind="stable")[_NEW_ROWS:]] = 0.0
        merit = xp.where(outside & (xp is np), 0.0, 0.9 * xp.minimum(merit, _USED))
        merit = xp.maximum(xp.maximum(merit, new), _held(found.active, taken, rows, _USED))
        library = state.library and state.library.extended(
            which, found.active, taken & (outcome <= Outcome.INFEASIBLE), rows
        )
        marks = again & (tries + 1 < most_tries), tries + 1, touched | (touching & ~violated)
        if is_sample:
            solution, marks = merged(state.solution, which, found), state[2:5]
        elif xp is jnp and len(which) == lanes:
            found = found.widened(len(old.rows))
            solution, marks = either(taken, (found, marks), (state.solution, state[2:5]))
        else:
            which = which if xp is np else jnp.where(taken, which, lanes)
            solution, marks = (
                merged(state.solution, which, found),
                with_lanes(state[2:5], which, marks),
            )
        return _Progress(solution, merit, *marks, library, state.blocks + 1)

    merit = xp.zeros(rows) + likely
    counts = xp.zeros(lanes, int), xp.zeros(lanes, bool)
    library = Library.empty(xp) if width else None
    state = _Progress(Solution.at(start, lanes, xp), merit, wanted & ~crossed, *counts, library, 0)
    solution = repeat(lambda state: state.pending.any(), next_block, state, xp is jnp).solution
    outcome = xp.where(crossed, Outcome.INFEASIBLE, solution.outcome)
    return solution._replace(outcome=outcome.astype(np.int8))


def _best(merit: Any, slots: int) -> Any:
    """The rows that get the slots, in ascending order. NumPy leaves out those without merit."""
    if isinstance(merit, np.ndarray):
        best = np.argsort(-merit, kind="stable")[:slots]
        return np.sort(best[merit[best] > 0])
    return jnp.sort(jax.lax.top_k(merit.astype(jnp.float32), slots)[1])


def _chosen(state: _Progress, width: int | None) -> tuple[Any, Any, bool]:
    """The positions of the next block's lanes, which are to be solved, and if only as a sample."""
    pending, lanes = state.pending, len(state.pending)
    if isinstance(pending, np.ndarray):
        fresh = pending & (state.tries == 0)
        which, sample = np.flatnonzero(fresh if fresh.any() else pending), _SAMPLE * 4**state.blocks
        # Small samples of the whole batch go first, to show the way. Then lanes go in their order.
        is_sample = bool(width) and state.blocks < 2 and 4 * sample < fresh.sum()
        if is_sample:
            which = which[:: len(which) // sample]
        elif state.tries[which[0]] >= _SHARED_TRIES:
            which = which[:1]
        elif width:
            which = np.array_split(which, -(-len(which) // width))[0]
        return which, np.ones(len(which), bool), is_sample
    if width and width < lanes:
        earliest = jnp.flatnonzero(pending, size=width, fill_value=pending.argmax())
        return earliest, jnp.arange(width) < pending.sum(), False
    first = pending.argmax()
    alone = state.tries[first] >= _SHARED_TRIES
    return np.arange(lanes), pending & (~alone | (jnp.arange(lanes) == first)), False


def _solved(
    part: Program,
    working: Any,
    scales: Scales,
    old: ActiveSet,
    own: Any,
    taken: Any,
    state: _Progress,
    program: Program,
) -> Solution:
    """A block on its working rows, each lane from its `own` active set or else the library's."""
    xp, library = namespace(part), state.library
    if library is None or (xp is np and (own.any() or not library.count)):
        return solve_on_rows(part, working, scales, Start(old.on_rows(working)), taken)
    entries = library.entries
    known = in_lanes(state.solution, entries)
    starts, refuted = known.active.on_rows(working), known.outcome == Outcome.INFEASIBLE
    rays = known.active._replace(dual=known.dual_freedom).on_rows(working).dual
    usable = (xp.arange(len(entries)) < library.count) & (known.outcome <= Outcome.INFEASIBLE)
    dual = xp.where(refuted, rays, starts.dual)
    choice = nearest(part, program.in_lanes(entries), known, dual, usable)
    if xp is jnp:
        return solve_on_rows(
            part, working, scales, Start(starts, jnp.where(usable.any(), choice, 0)), taken
        )

    # A known ray spares the search of the lanes that it refutes.
    if refuted[choice].any():
        claims = np.flatnonzero(refuted[choice])
        claims = claims[is_infeasible(part.in_lanes(claims), rays[:, choice[claims]])]
        taken = ~np.isin(np.arange(len(choice)), claims)
    used, place = np.unique(choice, return_inverse=True)
    start = Start(jax.tree.map(lambda x: x[:, used], starts), place)
    found = solve_near_margin(part, working, scales, start, taken, known, starts.dual)
    spared, entry = ~taken, choice[~taken]
    found.outcome[spared], found.dual_freedom[:, spared] = Outcome.INFEASIBLE, rays[:, entry]
    found.active.row_side[:, spared] = starts.row_side[:, entry]
    return found


def _held(active: ActiveSet, lanes: Any, rows: int, base: float) -> Any:
    """The merit of the rows that `lanes` hold: from `base` up, by the share of lanes that do."""
    xp, holds = namespace(active, lanes), 1.0 * ((active.row_side != 0) & lanes)
    count = tally(holds, active.rows, rows)
    return xp.where(count > 0, base + 0.9 * count / len(lanes), 0.0)


def merged(solution: Solution, which: Any, found: Solution) -> Solution:
    """`solution` with `found` in some lanes, and as many slots as either has."""
    slots = max(len(solution.dual_freedom), len(found.dual_freedom))
    return with_lanes(solution.widened(slots), which, found.widened(slots))
