"""Clearing every auction at one bid, and the slopes of the result in the bid.

The dispatch solver clears the day-ahead auction. The scenarios' regimes are guessed together and
checked against the optimality conditions, and those that fail go to the dispatch solver too.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffmarket.markets.virtual_bidding import guesses
from diffmarket.markets.virtual_bidding.auctions import Auctions, Regime
from diffmarket.solvers import dispatch
from diffmarket.solvers.arrays import either
from diffmarket.solvers.dispatch.stack import Flow, Stack

# In units of the auctions' scales: the slack or residual that a guess may miss by.
_ROUNDING = 1e-11
# What the dispatch solver's own regimes must meet, once evaluated.
_ACCEPTED = 1e-8
_MOST_GUESSES = 8


class Failure(NamedTuple):
    """How the last call of the dispatch solver ended, and in which auction."""

    auction: Int[Array, ""]
    outcome: Int[Array, ""]
    ray: Float[Array, " rows"]
    gap: Float[Array, ""]


class Cleared(NamedTuple):
    """Every auction's solution. It means nothing unless `ok`."""

    regime: Regime
    flow: Flow
    failure: Failure

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.failure.outcome == dispatch.OPTIMAL

    @classmethod
    def blank(cls, auctions: Auctions) -> "Cleared":
        """A start for `clear` that knows nothing."""
        segments, count = auctions.kinked.shape
        cold = dispatch.ActiveSet.unusable(segments, auctions.capacity)
        active = jax.tree.map(lambda part: jnp.tile(part[:, None], count), cold)
        x, dual = jnp.zeros((segments, count)), jnp.zeros_like(auctions.offers.offset)
        failure = Failure(jnp.int32(0), jnp.int32(dispatch.OPTIMAL), dual[:, 0], jnp.zeros(()))
        return cls(Regime(active, x > 0), Flow(x, dual, x, dual), failure)


class _Round(NamedTuple):
    rounds: Int[Array, ""]
    cleared: Cleared
    stack: Stack
    schedule: Float[Array, "segments 1"]
    #: The auctions that wait for the dispatch solver, and those that it has cleared.
    waiting: Bool[Array, " auctions"]
    searched: Bool[Array, " auctions"]
    done: Bool[Array, ""]


def clear(auctions: Auctions, start: Regime) -> tuple[Cleared, Stack]:
    """All auctions cleared, from the regime of a nearby bid, and their factorised conditions."""

    def search_next(state: _Round) -> _Round:
        which = state.waiting.argmax().astype(jnp.int32)
        own, found = _search(auctions, which, state.schedule, start)
        regime = jax.tree.map(lambda all, one: all.at[:, which].set(one), state.cleared.regime, own)
        failure = Failure(which, found.outcome.astype(jnp.int32), found.ray, found.gap)
        return state._replace(
            cleared=state.cleared._replace(regime=regime, failure=failure),
            schedule=jnp.where(which == 0, found.x[: len(own.above), None], state.schedule),
            waiting=state.waiting.at[which].set(False),
            searched=state.searched.at[which].set(True),
        )

    def advance(state: _Round) -> _Round:
        state = jax.lax.while_loop(lambda s: s.waiting.any() & s.cleared.ok, search_next, state)
        return jax.lax.cond(state.cleared.ok, partial(_check, auctions), lambda s: s, state)

    blank = Cleared.blank(auctions)
    slots, count = start.active.rows.shape
    x, dual = blank.flow[:2]
    inverse, nothing = jnp.zeros((2 * slots, 2 * slots, count)), jnp.zeros(count, bool)
    stack = Stack(start.active, x, dual.astype(jnp.int32), x.astype(jnp.int32), inverse, nothing)
    first = blank._replace(regime=start)
    state = _Round(jnp.int32(0), first, stack, x[:, :1], auctions.day_ahead, nothing, nothing[0])
    state = jax.lax.while_loop(lambda s: ~s.done & s.cleared.ok, advance, state)

    (active, above), flow = state.cleared.regime, state.cleared.flow
    active = active._replace(dual=jnp.take_along_axis(flow.dual, active.rows, axis=0))
    # For a flat segment this matters only to the derivative in its quadratic cost.
    above = jnp.where(auctions.kinked, above, flow.x > flow.x[:, :1])
    regime = either(state.cleared.ok, Regime(active, above), start)
    return state.cleared._replace(regime=regime), state.stack


def slopes(auctions: Auctions, regime: Regime, stack: Stack, excess: Array, rows: Array) -> Flow:
    """How the solution moves within its regime, for each of several changes day-ahead.

    A change (first axis) adds `excess` to the segments' margins and `rows` to the rows.
    """
    matrix, day_ahead = auctions.offers.matrix, auctions.day_ahead
    first = jax.tree.map(lambda part: part[..., :1], stack)

    def response(excess: Array, rows: Array) -> Flow:
        schedule = first.solve(matrix, excess[:, None], -rows[:, None]).x
        relief = jnp.where(regime.above, 2 * auctions.steepening * schedule, 0.0)
        return stack.solve(matrix, relief + excess[:, None] * day_ahead, -rows[:, None] * day_ahead)

    return jax.vmap(response)(excess, rows)


def _check(auctions: Auctions, state: _Round) -> _Round:
    """Evaluate every regime, and guess again or queue the auctions where it is not optimal."""
    regime, schedule = state.cleared.regime, state.schedule
    if auctions.pooled:
        plain = ~state.searched & (
            ((regime.active.row_side != 0).sum(axis=0) == 1) | jnp.isnan(regime.active.dual[0])
        )
        regime = jax.lax.cond(
            (state.rounds == 0) & plain.any(),
            lambda: either(plain, guesses.merit_order(auctions, schedule), regime),
            lambda: regime,
        )
    programs = auctions.programs(schedule, regime.above)
    stack = Stack.of(programs.matrix, programs.quadratic, regime.active)
    flow, error = stack.evaluate(programs, auctions.power, auctions.price)
    # The kinks are where the programs put them, not at the schedule as evaluated again.
    slacks = auctions.slacks(
        regime, flow._replace(x=jnp.where(auctions.day_ahead, schedule, flow.x))
    )
    error = jnp.maximum(error, -slacks.min(axis=0))
    wrong = ~state.searched & ~(stack.regular & (error <= _ROUNDING))
    disproved = state.searched & ~(error <= _ACCEPTED)

    # One round of guesses costs about as much as searching one scenario in thirty.
    hopeful = wrong & stack.regular
    again = (state.rounds < _MOST_GUESSES) & (hopeful.sum() > 1 + len(wrong) // 30)
    guess = jax.lax.cond(
        again,
        lambda: either(hopeful, guesses.following_prices(auctions, regime, flow, slacks), regime),
        lambda: regime,
    )
    failure = state.cleared.failure
    stalled = failure._replace(
        auction=disproved.argmax().astype(jnp.int32), outcome=jnp.int32(dispatch.STALLED)
    )
    return state._replace(
        rounds=state.rounds + 1,
        cleared=Cleared(guess, flow, either(disproved.any(), stalled, failure)),
        stack=stack,
        waiting=wrong & ~again,
        done=~wrong.any(),
    )


def _search(
    auctions: Auctions, which: Array, schedule: Array, start: Regime
) -> tuple[Regime, dispatch.Found]:
    """One auction by the dispatch solver, with each kinked segment split at its schedule."""

    def own(part: Array) -> Array:
        return part[:, jnp.minimum(which, part.shape[1] - 1)]

    offers, kinked = auctions.offers, own(auctions.kinked)
    linear, quadratic, lower, upper = map(own, offers[:4])
    kink = jnp.where(kinked, jnp.clip(schedule[:, 0], lower, upper), 0.0)
    split, rest = jnp.where(kinked, kink, upper), jnp.where(kinked, upper - kink, 0.0)
    program = dispatch.Program(
        jnp.append(linear, linear + 2 * quadratic * kink),
        jnp.append(quadratic, quadratic + auctions.steepening[:, 0]),
        jnp.append(lower, jnp.zeros_like(lower)),
        jnp.append(split, rest),
        jnp.hstack([offers.matrix, offers.matrix]),
        *map(own, offers[5:]),
    )
    active, above = jax.tree.map(own, start)
    above &= kinked
    side = jnp.append(jnp.where(above, 1, active.side), jnp.where(above, active.side, -1))
    warm = active._replace(side=side.astype(jnp.int32))
    found = dispatch.search(program, auctions.capacity, auctions.balances, warm)

    below, beyond = jnp.split(found.active.side, 2)
    top = (below > 0) & ((beyond > 0) | (rest == 0))
    bottom = (below < 0) | ((split == lower) & (beyond < 0))
    # A segment that rests at its schedule is free: its marginal cost is continuous there.
    side = jnp.where((below == 0) | (beyond == 0), 0, jnp.where(top, 1, jnp.where(bottom, -1, 0)))
    marginal = found.active.marginal
    active = found.active._replace(
        side=side.astype(jnp.int32), marginal=jnp.where(marginal < 0, -1, marginal % len(side))
    )
    return Regime(active, kinked & ((beyond == 0) | top)), found
