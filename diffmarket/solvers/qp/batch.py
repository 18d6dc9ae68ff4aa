"""Many programs that share a matrix, each solved from the solution of their mean."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import either, namespace, repeat
from diffmarket.solvers.qp.blocks import merged
from diffmarket.solvers.qp.merit_order import by_merit_order, has_merit_order
from diffmarket.solvers.qp.program import ActiveSet, Outcome, Program, Solution
from diffmarket.solvers.qp.screening import Inputs, extremes
from diffmarket.solvers.qp.search import search, solve
from diffmarket.solvers.xla import device

# Variables × lanes in a block: for NumPy, whose calls are costly, and for XLA on a CPU.
_HOST_ENTRIES, _ENTRIES = 2**21, 2**16
# A row gets a slot from the outset if this share of its widest swing would reach a bound.
_NEAR = 0.25


def solve_batch(
    program: Program,
    inputs: Inputs,
    balances: int,
    slots: tuple[int, int],
    wanted: Any,
    start: ActiveSet | None = None,
) -> tuple[Solution, ActiveSet]:
    """The solution of `program` plus `inputs` in each `wanted` lane, and the mean's active set.

    `slots` are for the rows that the lanes of a block share, and the most for one program. A lane
    that its block does not settle is solved alone. `start` is for the mean.
    """
    xp, (shared, most) = namespace(program, inputs), slots

    def whole(program: Program, values: Any) -> Program:
        return program._replace(offset=program.offset + inputs.screen.effects @ values.T)

    shares = wanted / xp.maximum(wanted.sum(), 1)

    def mean(part: Any) -> Any:
        if part.shape[-1] == 1:
            return part
        part = part if xp is np and wanted.all() else xp.where(wanted, part, 0.0)
        return part @ shares[:, None]

    middle = Program._make([*map(mean, program[:4]), program.matrix, *map(mean, program[5:])])
    given = inputs.values
    middle = whole(middle, given if len(given) == 1 else shares[None] @ given)
    anchor = solve(middle, balances, most, start)
    nothing = ActiveSet.empty(len(program.linear), len(anchor.active.rows))
    start = either(anchor.outcome <= Outcome.INFEASIBLE, anchor.active, nothing).packed()
    # Rounded, so that not even the last digit of a lane depends on how the mean was reached.
    start = start._replace(dual=start.dual.astype(np.float32).astype(float))

    values = (program.matrix @ anchor.x + middle.offset)[:, 0]
    lower, upper = extremes(program.row_lower, wanted)[1], extremes(program.row_upper, wanted)[0]
    room = xp.maximum(xp.minimum(values - lower, upper - values), 0.0)
    likely = xp.nan_to_num(inputs.swing / (inputs.swing + room / _NEAR))
    likely = likely.astype(np.float32)
    # Lanes with a curvature of their own share no work, and are quicker in narrow blocks.
    variables, narrower = len(program.linear) + shared, 4 if program.quadratic.shape[-1] > 1 else 1
    if xp is np:
        likely = np.where((likely >= 0.5) & (anchor.outcome == Outcome.OPTIMAL), likely, 0.0)
        start = start.first(max((start.row_side != 0).sum(), 1))
        shared, width = most, int(np.clip(_HOST_ENTRIES // narrower // variables, 64, 16_384))
    else:
        width = np.clip(2 ** (_ENTRIES // variables).bit_length(), 64, 256 // narrower)
        width = device.block_width(int(width))

    def searched(program: Program, inputs: Inputs, wanted: Any) -> Solution:
        return search(program, balances, shared, start.first(shared), wanted, inputs, likely, width)

    # If the mean holds no row but its balance, many lanes will hold none either.
    if xp is np and start.row_side.size == 1 and has_merit_order(program, balances):
        solution = by_merit_order(program, inputs, wanted)
        if len(rest := np.flatnonzero(wanted & (solution.outcome != Outcome.OPTIMAL))):
            found = searched(program.in_lanes(rest), inputs.in_lanes(rest), wanted[rest])
            solution = merged(solution, rest, found)
    else:
        solution = searched(program, inputs, wanted)

    def alone(state: tuple[Any, Solution]) -> tuple[Any, Solution]:
        left, solution = state
        which = left.argmax()[None]
        own = whole(program.in_lanes(which), inputs.in_lanes(which).values)
        # A search that was not proved is not to be repeated from the same start.
        warm = either(
            solution.outcome[which] == Outcome.UNPROVED, nothing.first(len(start.rows)), start
        )
        found = solve(own, balances, most, warm)
        return left & (xp.arange(len(left)) != which), merged(solution, which, found)

    left = wanted & (solution.outcome > Outcome.UNBOUNDED)
    if xp is jnp:
        solution = solution.widened(len(anchor.dual_freedom))
    return repeat(lambda state: state[0].any(), alone, (left, solution), xp is jnp)[1], start
