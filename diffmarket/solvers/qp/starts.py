"""Warm starts for a batch: the distinct active sets that it has met, and which suits each program.

A batch visits few active sets, so most programs start on their own and take no step at all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.arrays import in_lanes, joined, least, namespace, pick, with_lanes
from diffmarket.solvers.qp.certificates import is_infeasible
from diffmarket.solvers.qp.program import ActiveSet, Outcome, Program, Solution, generic
from diffmarket.solvers.qp.steps import Start

# How many active sets are kept: by NumPy, whose blocks are wide, and by compiled code.
_KEPT_ON_HOST, _KEPT = 512, 64
#: The size of each sample of a batch that NumPy solves first, and the fewest lanes that repay it.
SAMPLES = (64, 256), (256, 3072)
# It never overwrites their active sets. A sample can be a little over its size.
_SAMPLED = round(1.1 * sum(size for size, _ in SAMPLES))
# Lanes just beyond a block's range of loads that still count as near it, on each side.
_BEYOND = 3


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
    def kinds(self) -> int:
        """How many distinct active sets it holds. NumPy only."""
        return len(np.unique(self.keys[: self.count]))

    def near(self, load: Any, lanes: Any) -> "Library":
        """Its part whose `load` is in the range of these lanes', or next to it. NumPy only."""
        order = np.argsort(known := load[self.lanes[: self.count]])
        first, last = np.searchsorted(known[order], [load[lanes].min(), load[lanes].max()])
        kept = order[max(first - _BEYOND, 0) : last + _BEYOND]
        return Library(self.lanes[kept], self.keys[kept], len(kept))

    def known(self, program: Program, solution: Solution, working: Any) -> "Known":
        """Its lanes of a batch, on the `working` rows."""
        xp, lanes = namespace(self), self.lanes
        lanes = lanes[: self.count] if xp is np else lanes
        outcome, active, x, rays = in_lanes((*solution[:3], solution.dual_freedom), lanes)
        outcome = xp.where(xp.arange(len(lanes)) < self.count, outcome, Outcome.RUNNING)
        rays, active = active._replace(dual=rays).on_rows(working).dual, active.on_rows(working)
        dual = xp.where(outcome == Outcome.INFEASIBLE, rays, active.dual)
        return Known(program, lanes, outcome, active, x, dual)

    def extended(
        self, lanes: Any, active: ActiveSet, solved: Any, rows: int, repeats: bool
    ) -> "Library":
        """With those of the `solved` lanes whose active set is new. NumPy can keep `repeats`."""
        xp, size = namespace(active), len(self.lanes)
        # Whole numbers sum exactly, so equal sets have equal keys in any order of the slots.
        weights = np.round(2**30 * generic(len(active.side) + rows))
        keys = (pick(xp.asarray(weights[::-1]), active.rows) * active.row_side).sum(axis=0)
        side, by_segment = active.side, weights[: len(active.side), 0]
        if xp is np:
            moves = side.min(axis=1) < side.max(axis=1)
            keys, side, by_segment = (
                keys + (by_segment * ~moves) @ side[:, 0],
                side[moves],
                by_segment[moves],
            )
        keys = xp.where(solved, keys + by_segment @ (1.0 * side), np.nan)
        count: Any
        if xp is np:
            first = np.unique(keys, return_index=True)[1]
            new = first[solved[first] & ~np.isin(keys[first], self.keys)]
            new = (np.flatnonzero(solved) if repeats else new)[: size - min(self.count, _SAMPLED)]
            places, count = self.count + np.arange(len(new)), len(new)
            places = np.minimum(places, _SAMPLED + (places - _SAMPLED) % (size - _SAMPLED))
        else:
            # Comparing every pair must not grow with the square of an accelerator's block.
            lanes, keys, solved, new = lanes[:1024], keys[:1024], solved[:1024], slice(None)
            seen = (keys[:, None] == self.keys).any(axis=1)
            seen |= jnp.tril(keys[:, None] == keys, -1).any(axis=1)
            rank = jnp.cumsum(fresh := solved & ~seen)
            places = jnp.where(fresh & (rank <= size), (self.count + rank - 1) % size, size)
            count = rank[-1]
        return Library(*with_lanes(self[:2], places, (lanes[new], keys[new])), self.count + count)


class Known(NamedTuple):
    """Some `lanes` of a batch `program` that have been solved, on a block's working rows."""

    program: Program
    lanes: Any
    outcome: Any
    active: ActiveSet
    x: Any
    #: The multipliers, or the ray of a lane that is infeasible.
    dual: Any

    def nearest(self, block: Program) -> Any:
        """The start for each lane of `block`: an infeasible one where its ray is likely to hold."""
        xp, usable = namespace(block), self.outcome <= Outcome.INFEASIBLE
        shared_costs = block.linear.shape[-1] == block.quadratic.shape[-1] == 1
        terms, constant = (_dual_bound if shared_costs else _closeness)(block, self)
        if xp is np:
            terms = [part for term in terms for part in _by_variation(*term)]
        terms = [(weights, xp.where(xp.isinf(data), 0.0, data)) for weights, data in terms]
        constant += sum(data[:, 0] @ weights for weights, data in terms if data.shape[-1] == 1)
        constant = xp.where(usable & xp.isfinite(constant), constant, -1e300)
        terms = [(weights, data) for weights, data in terms if data.shape[-1] > 1]
        weights = xp.vstack([constant, *(xp.where(usable, weights, 0.0) for weights, _ in terms)])
        data = xp.vstack([np.ones((1, block.lanes)), *(data for _, data in terms)])
        return (data.T @ weights).argmax(axis=1) if xp is np else least(-weights.T @ data)[0]

    def refutes(self, block: Program, choice: Any) -> Any:
        """Whether each lane's `choice` has a ray that proves it infeasible too. NumPy only."""
        refuted = self.outcome[choice] == Outcome.INFEASIBLE
        if len(claims := np.flatnonzero(refuted)):
            refuted[claims] = is_infeasible(block.in_lanes(claims), self.dual[:, choice[claims]])
        return refuted

    def infeasible(self, choice: Any) -> Solution:
        """Lanes that take the rays of their `choice` for an answer. NumPy only."""
        slots = len(self.dual)
        marginal = -np.sort(-joined(self.active.marginal, np.full(slots, -1, np.int32)), axis=0)
        active = in_lanes(self.active._replace(marginal=marginal[:slots]), choice)
        found = Solution.at(active, len(choice), np)
        found.outcome[:], found.dual_freedom[:] = Outcome.INFEASIBLE, self.dual[:, choice]
        return found

    def start(self, choice: Any) -> Start:
        """Only the active sets that are chosen, since each is factorised. NumPy only."""
        used, place = np.unique(choice, return_inverse=True)
        return Start(in_lanes(self.active, used), place)


def _by_variation(weights: Any, data: Any) -> list[tuple[Any, Any]]:
    """A term as two: the data that differ between lanes, and those that all share."""
    if data.shape[-1] == 1:
        return [(weights, data)]
    varies = weights.any(axis=1) & (data != data[:, :1]).any(axis=1)
    return [(weights[varies], data[varies]), (weights[~varies], data[~varies, :1])]


def _dual_bound(block: Program, known: Known) -> tuple[list[Any], Any]:
    """The lower bound that known multipliers put on a program's cost, as weights on its data.

    With linear costs the highest is exact if the program's own active set is known at all. For a
    ray the same sum is its gap, which outbids every cost where it is positive.
    """
    xp, x, side = namespace(block), known.x, known.active.side
    optimal = known.outcome == Outcome.OPTIMAL
    x, linear, quadratic = (xp.where(optimal, part, 0.0) for part in (x, *block[:2]))
    cost = (x * (linear + quadratic * x)).sum(axis=0)
    outbids = 1e6 * (abs(block.linear).max() + abs(known.dual).max())
    dual = known.dual * xp.where(optimal, 1.0, outbids)
    price = block.matrix.T @ dual
    reduced = xp.where(side != 0, linear + 2 * quadratic * x - price, 0.0)
    constant = xp.where(optimal, cost - ((price + reduced) * x).sum(axis=0), cost.max())
    terms = [(-dual, block.offset)]
    for weights, lower, upper in (reduced, block.lower, block.upper), (dual, *block[6:]):
        terms += [(xp.maximum(weights, 0.0), lower), (xp.minimum(weights, 0.0), upper)]
    return terms, constant


def _closeness(block: Program, known: Known) -> tuple[list[Any], Any]:
    """Minus the squared distance in each kind of data, measured against its own variance."""
    xp, terms, constant = namespace(block), [], 0.0
    served = block.row_lower[:1, :1] - block.matrix[:1] @ known.x
    solved = *in_lanes(known.program[:4], known.lanes), served
    for theirs, own in zip(solved, (*block[:4], block.offset[:1]), strict=True):
        if own.shape[-1] > 1:
            if xp is np:
                varies = (theirs != theirs[:, :1]).any(axis=1)
                theirs, own = theirs[varies], own[varies]
            centre = xp.where(xp.isfinite(theirs[:, :1]), theirs[:, :1], 0.0)
            theirs, own = (xp.where(xp.isfinite(x), x - centre, 0.0) for x in (theirs, own))
            weights = theirs / (theirs.var(axis=1).sum() + 1e-12 * (centre**2).sum() + 1e-300)
            terms.append((weights, own))
            constant -= (weights * theirs).sum(axis=0) / 2
    return terms, xp.where(known.outcome == Outcome.OPTIMAL, constant, np.nan)
