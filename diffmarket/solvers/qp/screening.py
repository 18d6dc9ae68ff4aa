"""Offsets that are linear in many inputs, and bounds on how far each row can move with them.

A batch on a large grid has far more rows than ever come near a limit. Those that cannot, over the
whole range of the batch, are never computed for any one program.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from diffmarket.solvers.arrays import as_run, namespace, repeat, with_lanes
from diffmarket.solvers.qp.program import Program

# Covers the rounding of sums in single precision.
_MARGIN = 1.001
_ROWS_AT_ONCE, _ROWS_CHECKED_AT_ONCE = 256, 16


class Screen(NamedTuple):
    """For the rows `matrix @ x + effects @ inputs + offset`, wherever the balances hold.

    Any multiple of a balance can then be taken from another row. Taking the inputs' mean effect
    leaves a bound that does not depend on the reference bus, and is far tighter.
    """

    effects: Any
    shares: Any
    #: The size of each row's response to each input and to each segment, less those shares.
    by_input: Any
    by_segment: Any

    @classmethod
    def of(cls, matrix: Any, effects: Any, balances: int) -> "Screen":
        xp, balance = namespace(matrix, effects), effects[:balances]
        shares = effects @ balance.T / xp.maximum((balance**2).sum(axis=1), 1e-300)

        def sizes(part: Any) -> Any:
            step = len(part) if xp is not np else _ROWS_AT_ONCE
            spans = (slice(first, first + step) for first in range(0, len(part), step))
            return xp.vstack(
                [abs(part[s] - shares[s] @ part[:balances]).astype("f4") for s in spans]
            )

        return cls(effects, shares, sizes(effects), sizes(matrix))

    def balanced(self, values: Any, required: Any) -> Any:
        """The rows at a point, as they would be with the balances at the `required` values."""
        return values - self.shares @ (values[: len(required)] - required)


class Inputs(NamedTuple):
    """What adds `screen.effects @ values` to the offsets of a batch, and its range by row."""

    screen: Screen
    #: Lanes × inputs: a block is then a few whole rows, and `vmap` gives that layout.
    values: Any
    centre: Any
    swing: Any

    @classmethod
    def of(cls, screen: Screen, values: Any, wanted: Any) -> "Inputs":
        xp = namespace(values, wanted)
        if xp is not np or not wanted.all():
            values = xp.where(wanted[:, None], values, values[wanted.argmax() % len(values)])
        low, high = values.min(axis=0), values.max(axis=0)
        centre = screen.effects @ ((low + high) / 2)
        return cls(screen, values, centre, swing(screen.by_input, (high - low) / 2))

    def in_lanes(self, which: Any) -> "Inputs":
        shared = len(self.values) == 1
        return self if shared else self._replace(values=self.values[as_run(which)])

    def offsets(self, rows: Any) -> Any:
        return self.screen.effects[rows] @ self.values.T


def overload(
    program: Program, inputs: Inputs | None, balances: int, x: Any, size: Any, lanes: Any, rows: Any
) -> tuple[Any, Any]:
    """How far `x` is beyond the bounds of `rows` in `lanes`, as a share of `size`: the most for
    each row, and for each lane. Where that is far below zero, it may be given as minus infinity."""
    xp = namespace(program)

    def measured(which: Any, values: Any) -> tuple[Any, Any]:
        offset, lower, upper = (part[which] for part in program[5:])
        over = xp.maximum((lower - offset) - values, values - (upper - offset)) / size
        over = xp.where(lanes & rows[which][:, None], over, -np.inf)
        return over.max(axis=1), over.max(axis=0)

    if inputs is None:
        return measured(slice(None), program.matrix @ x)

    centre, radius = midrange(x, lanes)
    offset, drift = midrange(program.offset, lanes)
    values = program.matrix @ centre + offset + inputs.centre
    values = inputs.screen.balanced(values, program.row_lower[:balances, 0])
    reach = inputs.swing + swing(inputs.screen.by_segment, radius)
    reach += drift + abs(inputs.screen.shares) @ drift[:balances]
    reach += 1e-6 * xp.where(lanes, size, 0.0).max()
    safe = values - reach > extremes(program.row_lower, lanes)[1]
    safe &= values + reach < extremes(program.row_upper, lanes)[0]
    doubtful = rows & ~safe & lanes.any()
    step = max(2**20 // len(lanes), 1) if xp is np else min(_ROWS_CHECKED_AT_ONCE, len(rows))
    order = np.flatnonzero(doubtful) if xp is np else xp.flatnonzero(doubtful, size=len(rows))

    # Most segments rest on the same bound in every lane.
    moving = np.flatnonzero(radius > 0) if xp is np else slice(None)
    resting, x = xp.where(radius > 0, 0.0, centre)[:, None], x[moving]

    def next_rows(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        done, by_row, by_lane = state
        which = order[done:][:step] if xp is np else jax.lax.dynamic_slice(order, [done], [step])
        matrix = program.matrix[which]
        values = matrix[:, moving] @ x + inputs.offsets(which)
        own, worst = measured(which, values + matrix @ resting if xp is np else values)
        return done + step, with_lanes(by_row, which, own), xp.maximum(by_lane, worst)

    state = 0, xp.full(len(rows), -np.inf, float), xp.full(len(lanes), -np.inf, float)
    return repeat(lambda state: state[0] < doubtful.sum(), next_rows, state, xp is not np)[1:]


def swing(sizes: Any, radius: Any) -> Any:
    """The most that each row moves as each of its terms moves by `radius`."""
    return _MARGIN * (sizes @ radius.astype(np.float32)).astype(float)


def extremes(values: Any, wanted: Any) -> tuple[Any, Any]:
    """The least and the greatest over the `wanted` lanes."""
    xp = namespace(values, wanted)
    if values.shape[-1] == 1 or (xp is np and wanted.all()):
        return values.min(axis=-1), values.max(axis=-1)
    if xp is np:
        values = values[..., wanted]
        return values.min(axis=-1, initial=np.inf), values.max(axis=-1, initial=-np.inf)
    low, high = (xp.where(wanted, values, end) for end in (np.inf, -np.inf))
    return low.min(axis=-1), high.max(axis=-1)


def midrange(values: Any, wanted: Any) -> tuple[Any, Any]:
    low, high = extremes(values, wanted)
    return (low + high) / 2, (high - low) / 2
