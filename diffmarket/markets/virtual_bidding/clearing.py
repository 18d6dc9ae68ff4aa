"""Clearing every auction at one bid, and how the result moves with the bid and with everything.

The day-ahead auction is cleared first, and then all scenarios side by side, each from its own
active set at a nearby bid.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffmarket.markets.virtual_bidding.auctions import Auctions, CriticalRegion, PrimalDual
from diffmarket.markets.virtual_bidding.merit_order import by_merit_order
from diffmarket.solvers import qp
from diffmarket.solvers.arrays import either, in_lanes, joined, pick

_DAY_AHEAD, _REAL_TIME = slice(1), slice(1, None)
# The share of the load by which a schedule may pass its own bounds.
_ROUNDING = 1e-9

#: The factorised conditions of the day-ahead auction, and those of the scenarios.
Systems = tuple[qp.KktSystem, qp.KktSystem]


class Failure(NamedTuple):
    """The first auction without an answer, its outcome, and its ray by row if it is infeasible."""

    auction: Int[Array, ""]
    outcome: Int[Array, ""]
    ray: Float[Array, " rows"]


class Cleared(NamedTuple):
    """Every auction's solution. It means nothing unless `ok`."""

    region: CriticalRegion
    x: Float[Array, "segments auctions"]
    dual: Float[Array, "rows auctions"]
    #: Where the day-ahead schedule can move at no cost, as in `qp.Solution`.
    freedom: Float[Array, "segments 1"]
    failure: Failure

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.failure.outcome == qp.Outcome.OPTIMAL

    @classmethod
    def blank(cls, auctions: Auctions) -> "Cleared":
        """A start for `clear` that knows nothing."""
        segments, count = auctions.kinked.shape
        x, dual = jnp.zeros((segments, count)), jnp.zeros_like(auctions.offers.offset)
        failure = Failure(jnp.int32(0), jnp.int8(qp.Outcome.OPTIMAL), dual[:, 0])
        return cls(CriticalRegion(auctions.start, x > 0), x, dual, x[:, :1], failure)


def clear(auctions: Auctions, start: CriticalRegion) -> Cleared:
    """All auctions cleared, from the critical region of a nearby bid."""
    offers, starts = auctions.offers, [_lanes(start.active, x) for x in (_DAY_AHEAD, _REAL_TIME)]

    def day_ahead(wanted: Array) -> tuple[qp.Solution, Array]:
        found = qp.solve(
            _part(offers, _DAY_AHEAD), auctions.balances, auctions.slots, starts[0], wanted
        )
        return found, jnp.zeros(found.x.shape, bool)

    first, _ = _quickly(auctions, day_ahead, _part(offers, _DAY_AHEAD), None, jnp.ones(1, bool))
    scenarios = auctions.in_real_time()
    wanted = jnp.broadcast_to(first.outcome == qp.Outcome.OPTIMAL, scenarios.lanes)
    real_time = partial(_real_time, auctions, scenarios, first.x, starts[1])
    later, above = _quickly(auctions, real_time, scenarios, first.x, wanted)
    outcome, active, x = jax.tree.map(lambda *both: jnp.concatenate(both, -1), first[:3], later[:3])

    dual = active.by_row(active.dual, len(auctions.offers.offset))
    failed = (outcome != qp.Outcome.OPTIMAL).argmax().astype(jnp.int32)
    # For a flat segment this matters only to the derivative in its quadratic cost.
    above = jnp.where(auctions.kinked, jnp.pad(above, ((0, 0), (1, 0))), x > first.x)
    region = either(outcome[failed] == qp.Outcome.OPTIMAL, CriticalRegion(active, above), start)
    rays = jnp.hstack([first.dual_freedom, later.dual_freedom])
    ray = in_lanes(active, failed[None]).by_row(rays[:, failed, None], len(dual))
    failure = Failure(failed, outcome[failed], ray[:, 0])
    return Cleared(region, x, dual, first.x_freedom, failure)


def _quickly(
    auctions: Auctions,
    solve: Callable[[Array], PyTree],
    offers: qp.Program,
    schedule: Array | None,
    wanted: Array,
) -> tuple[qp.Solution, Array]:
    """The `wanted` auctions by the merit order where that holds, and by `solve` elsewhere."""
    if not auctions.pooled:
        return solve(wanted)
    guess = by_merit_order(auctions, offers, schedule)
    left = wanted & (guess[0].outcome != qp.Outcome.OPTIMAL)
    return jax.lax.cond(left.any(), lambda: either(left, solve(left), guess), lambda: guess)


def _real_time(
    auctions: Auctions, offers: qp.Program, schedule: Array, start: qp.ActiveSet, wanted: Array
) -> tuple[qp.Solution, Array]:
    """The scenarios, with each kinked segment split in two at its schedule; and which are above."""
    linear, quadratic, lower, upper, matrix = offers[:5]
    kinked, steepening = quadratic > 0, _lanes(auctions.steepening, _REAL_TIME)
    schedule = jnp.where(kinked, schedule, 0.0)
    kink = jnp.where(kinked, jnp.clip(schedule, lower, upper), 0.0)
    program = offers._replace(
        linear=joined(linear, linear - 2 * steepening * schedule),
        quadratic=joined(quadratic, quadratic + steepening),
        lower=joined(lower, kink),
        upper=joined(jnp.where(kinked, kink, upper), jnp.where(kinked, upper, 0.0)),
        matrix=jnp.hstack([matrix, matrix]),
        offset=offers.offset - matrix @ kink,
    )
    warm = start._replace(side=joined(start.side, start.side))
    found = qp.solve(program, auctions.balances, auctions.slots, warm, wanted)

    (below, beyond), (cheap, dear) = jnp.split(found.active.side, 2), jnp.split(found.x, 2)
    top = (below > 0) & ((beyond > 0) | (upper == kink) | ~kinked)
    bottom = (below < 0) | ((kink == lower) & (beyond < 0) & kinked)
    # A segment that rests at its schedule is free: its marginal cost is continuous there.
    side = jnp.where((below == 0) | (beyond == 0), 0, jnp.where(top, 1, jnp.where(bottom, -1, 0)))
    marginal = found.active.marginal
    marginal = jnp.where(marginal < 0, -1, marginal % len(side))
    active = found.active._replace(side=side.astype(jnp.int8), marginal=marginal)
    x, tight = cheap + (dear - kink), _ROUNDING * auctions.power
    above = kinked & ((beyond == 0) | top)
    # A scenario's own bounds may lie wholly on one side of the schedule.
    above = (above | (schedule < kink - tight)) & (schedule <= kink + tight)
    return found._replace(active=active, x=x, x_freedom=jnp.zeros_like(x)), above


@jax.jit
def factorised(auctions: Auctions, region: CriticalRegion) -> Systems:
    programs = jax.lax.stop_gradient(auctions.programs(jnp.zeros(()), region.above))
    first, later = (
        qp.KktSystem.of(programs.matrix, *_lanes((programs.quadratic, region.active), which))
        for which in (_DAY_AHEAD, _REAL_TIME)
    )
    return first, later


def slopes(auctions: Auctions, region: CriticalRegion, excess: Array, rows: Array) -> PrimalDual:
    """How the solution moves within its critical region, for each of several changes day-ahead.

    A change (first axis) adds `excess` to the segments' margins and `rows` to the rows.
    """
    (first, later), active = factorised(auctions, region), region.active

    def response(excess: Array, rows: Array) -> PrimalDual:
        early = first.solve(excess[:, None], -pick(rows[:, None], active.rows[:, _DAY_AHEAD]))
        steepening = _lanes(auctions.steepening, _REAL_TIME)
        relief = jnp.where(region.above[:, _REAL_TIME], 2 * steepening * early[0], 0.0)
        late = later.solve(relief, jnp.zeros_like(active.dual[:, _REAL_TIME]))
        x, dual = jax.tree.map(lambda *both: jnp.hstack(both), early, late)
        return auctions.primal_dual(x, active.by_row(dual, len(rows)))

    return jax.vmap(response)(excess, rows)


@jax.jit
def follow(auctions: Auctions, cleared: Cleared, systems: Systems) -> tuple[Array, Array]:
    """The segments and multipliers of a clearing, with derivatives within its critical region."""
    active, above = cleared.region
    active = active._replace(dual=active.by_slot(cleared.dual))

    def moving(schedule: Array, which: slice, system: qp.KktSystem) -> tuple[Array, Array]:
        program = _part(auctions.programs(schedule, above), which)
        conditions = qp.Conditions(
            program, qp.DenseMatrix(program.matrix), _lanes(active, which), system
        )
        return qp.follow(conditions, cleared.x[:, which])

    early = moving(jnp.zeros(()), _DAY_AHEAD, systems[0])
    late = moving(early[0], _REAL_TIME, systems[1])
    x, dual = jax.tree.map(lambda *both: jnp.hstack(both), early, late)
    return x, active.by_row(dual, len(cleared.dual))


def _lanes(tree: PyTree, which: slice) -> PyTree:
    return jax.tree.map(lambda x: x if x.shape[-1] == 1 else x[..., which], tree)


def _part(programs: qp.Program, which: slice) -> qp.Program:
    return _lanes(programs._replace(matrix=None), which)._replace(matrix=programs.matrix)
