"""Segments without bounds, each held in place by a row of its own."""

import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import filled, joined, namespace
from diffmarket.solvers.qp.program import ActiveSet, Program

#: The rows, and the segment of each.
Pairs = tuple[tuple[int, ...], tuple[int, ...]]


def with_pairs(active: ActiveSet, program: Program, pairs: Pairs) -> ActiveSet:
    """A start in which each segment without bounds is free, and its row is held. Left to rest on a
    bound that is infinitely far, it would first overload every other row."""
    if not pairs[0]:
        return active
    xp = namespace(active, program)
    rows, segments = (np.array(x, np.int32)[:, None] for x in pairs)
    is_open = xp.isinf(program.lower[segments[:, 0]]) & xp.isinf(program.upper[segments[:, 0]])
    if xp is np:
        used = is_open.any(axis=1)
        rows, segments, is_open = rows[used], segments[used], is_open[used]
    held = xp.where(active.row_side != 0, active.rows, -1)
    new_row = is_open & ~(held[:, None] == rows).any(axis=0)
    new_segment = is_open & ~(active.marginal[:, None] == segments).any(axis=0)
    more = ActiveSet(
        active.side,
        joined(active.marginal, xp.where(new_segment, segments, -1)),
        joined(active.rows, rows),
        joined(active.row_side, new_row.astype(np.int8)),
        joined(active.dual, np.zeros(len(rows))),
    )
    more = filled(more, max(part.shape[-1] for part in more), xp, copy=False).packed()
    if xp is jnp:
        return more.first(len(active.rows))
    return more.first(max(((more.row_side != 0) | (more.marginal >= 0)).sum(axis=0).max(), 1))
