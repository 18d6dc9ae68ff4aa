"""Warm starts for a batch: the distinct active sets that it has met, and which suits each program.

A batch visits few active sets, so most programs start on their own and take no step at all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import least, namespace, pick, with_lanes
from diffmarket.solvers.qp.program import ActiveSet, Outcome, Program, Solution, generic

# How many active sets are kept: by NumPy, whose blocks are wide, and by compiled code.
_KEPT_ON_HOST, _KEPT = 512, 64


class Library(NamedTuple):
    """A ring of lanes that are solved, with a hash of each one's active set."""

    lanes: Any
    keys: Any
    count: Any

    @classmethod
    def empty(cls, xp: Any) -> "Library":
        size = _KEPT_ON_HOST if xp is np else _KEPT
        return cls(xp.zeros(size, int), xp.full(size, np.nan, float), xp.zeros((), int))

    @property
    def entries(self) -> Any:
        return (
            self.lanes[: max(self.count, 1)] if isinstance(self.lanes, np.ndarray) else self.lanes
        )

    def extended(self, lanes: Any, active: ActiveSet, solved: Any, rows: int) -> "Library":
        """With those of the `solved` lanes whose active set is new."""
        xp, size = namespace(active), len(self.lanes)
        # Whole numbers sum exactly, so equal sets have equal keys in any order of the slots.
        weights = np.round(2**30 * generic(len(active.side) + rows))
        keys = (pick(xp.asarray(weights[::-1]), active.rows) * active.row_side).sum(axis=0)
        keys = xp.where(solved, keys + weights[: len(active.side), 0] @ (1.0 * active.side), np.nan)
        count: Any
        if xp is np:
            first = np.unique(keys, return_index=True)[1]
            new = first[solved[first] & ~np.isin(keys[first], self.keys)][:size]
            places, count = (self.count + np.arange(len(new))) % size, len(new)
        else:
            # Comparing every pair must not grow with the square of an accelerator's block.
            lanes, keys, solved, new = lanes[:1024], keys[:1024], solved[:1024], slice(None)
            seen = (keys[:, None] == self.keys).any(axis=1)
            seen |= jnp.tril(keys[:, None] == keys, -1).any(axis=1)
            rank = jnp.cumsum(fresh := solved & ~seen)
            places = jnp.where(fresh & (rank <= size), (self.count + rank - 1) % size, size)
            count = rank[-1]
        return Library(*with_lanes(self[:2], places, (lanes[new], keys[new])), self.count + count)


def nearest(block: Program, solved: Program, known: Solution, dual: Any, usable: Any) -> Any:
    """For each lane of `block`, the `usable` lane of `known` to start from.

    `solved` has those lanes' segments, and `dual` their multipliers on the rows of `block`, or
    the ray of one that is infeasible. That one is chosen only where its ray is likely to hold.
    """
    xp = namespace(block)
    shared_costs = block.linear.shape[-1] == block.quadratic.shape[-1] == 1
    terms, constant = (_dual_bound if shared_costs else _closeness)(block, solved, known, dual)
    constant += sum(data[:, 0] @ weights for weights, data in terms if data.shape[-1] == 1)
    constant = xp.where(usable & xp.isfinite(constant), constant, -1e300)
    terms = [(weights, data) for weights, data in terms if data.shape[-1] > 1]
    lanes = np.ones((1, block.lanes))
    weights = xp.vstack([constant, *(xp.where(usable, weights, 0.0) for weights, _ in terms)])
    data = xp.vstack([lanes, *(data for _, data in terms)])
    return (data.T @ weights).argmax(axis=1) if xp is np else least(-weights.T @ data)[0]


def _dual_bound(block: Program, _: Program, known: Solution, dual: Any) -> tuple[list[Any], Any]:
    """The lower bound that known multipliers put on a program's cost, as weights on its data.

    With linear costs the highest is exact if the program's own active set is known at all. For a
    ray the same sum is its gap, which outbids every cost where it is positive.
    """
    xp, x, side = namespace(block), known.x, known.active.side
    optimal = known.outcome == Outcome.OPTIMAL
    x, linear, quadratic = (xp.where(optimal, part, 0.0) for part in (x, *block[:2]))
    cost = (x * (linear + quadratic * x)).sum(axis=0)
    dual = dual * xp.where(optimal, 1.0, 1e6 * (abs(block.linear).max() + abs(dual).max()))
    price = block.matrix.T @ dual
    reduced = xp.where(side != 0, linear + 2 * quadratic * x - price, 0.0)
    constant = xp.where(optimal, cost - ((price + reduced) * x).sum(axis=0), cost.max())
    terms = [(-dual, block.offset)]
    for weights, *ends in (reduced, block.lower, block.upper), (dual, *block[6:]):
        lower, upper = (xp.where(xp.isinf(end), 0.0, end) for end in ends)
        terms += [(xp.maximum(weights, 0.0), lower), (xp.minimum(weights, 0.0), upper)]
    return terms, constant


def _closeness(block: Program, solved: Program, known: Solution, _: Any) -> tuple[list[Any], Any]:
    """Minus the squared distance in each kind of data, measured against its own variance."""
    xp, terms, constant = namespace(block), [], 0.0
    served = block.row_lower[:1, :1] - block.matrix[:1] @ known.x
    for theirs, own in (*zip(solved[:4], block[:4], strict=True), (served, block.offset[:1])):
        if own.shape[-1] > 1:
            centre = xp.where(xp.isfinite(theirs[:, :1]), theirs[:, :1], 0.0)
            theirs, own = (xp.where(xp.isfinite(x), x - centre, 0.0) for x in (theirs, own))
            weights = theirs / (theirs.var(axis=1).sum() + 1e-12 * (centre**2).sum() + 1e-300)
            terms.append((weights, own))
            constant -= (weights * theirs).sum(axis=0) / 2
    return terms, xp.where(known.outcome == Outcome.OPTIMAL, constant, np.nan)
