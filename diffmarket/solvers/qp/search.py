"""The search for the optimal active set, a block of lanes at a time.

Compiled code has blocks of one shape. NumPy's are in `host`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import either, namespace, repeat, with_lanes
from diffmarket.solvers.qp.blocks import SHARED_TRIES, Attempts, Block, Progress, Search
from diffmarket.solvers.qp.host import OnHost
from diffmarket.solvers.qp.program import ActiveSet, Outcome, Program, Solution
from diffmarket.solvers.qp.screening import Inputs
from diffmarket.solvers.qp.starts import Library
from diffmarket.solvers.qp.steps import Start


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
    state = Progress(
        Solution.at(start, len(wanted), xp),
        Attempts.none(wanted & ~crossed),
        xp.zeros(rows) + likely,
        Library.empty(xp) if width else None,
    )
    method = OnHost if xp is np else _Compiled
    solution = method(program, inputs, balances, min(slots, rows), width).run(state).solution
    outcome = xp.where(crossed, Outcome.INFEASIBLE, solution.outcome)
    return solution._replace(outcome=outcome.astype(np.int8))


class _Compiled(Search):
    def run(self, state: Progress) -> Progress:
        return repeat(lambda s: s.attempts.pending.any(), self.next_block, state, traced=True)

    def next_lanes(self, attempts: Attempts, merit: Any) -> tuple[Any, Any]:
        pending, lanes, first = attempts.pending, len(attempts.pending), attempts.pending.argmax()
        if self.width and self.width < lanes:
            earliest = jnp.flatnonzero(pending, size=self.width, fill_value=first)
            return earliest, jnp.arange(self.width) < pending.sum()
        alone = attempts.tries[first] >= SHARED_TRIES
        return np.arange(lanes), pending & (~alone | (jnp.arange(lanes) == first))

    def best_rows(self, merit: Any) -> Any:
        return jnp.sort(jax.lax.top_k(merit.astype(jnp.float32), self.slots)[1])

    def from_library(self, block: Block, library: Library, solution: Solution) -> Solution:
        known = library.known(self.program, solution, block.working)
        return block.solved(Start(known.active, known.nearest(block.part)))

    def stored(self, whole: Any, which: Any, taken: Any, new: Any) -> Any:
        lanes = len(whole[1].pending)
        new = new[0].widened(len(whole[0].dual_freedom)), new[1]
        if len(which) == lanes:
            return either(taken, new, whole)
        return with_lanes(whole, jnp.where(taken, which, lanes), new)
