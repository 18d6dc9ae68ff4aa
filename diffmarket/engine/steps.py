"""Finding one market's candidate and verifying it. Neither step is differentiated."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from diffmarket.engine import domain
from diffmarket.engine.group import Group
from diffmarket.engine.market import Market
from diffmarket.engine.records import Candidate, Replies
from diffmarket.engine.result import Deviation
from diffmarket.engine.status import Code
from diffmarket.solvers.arrays import along, either, filled, namespace, repeat
from diffmarket.solvers.xla import device
from diffmarket.solvers.xla.compiling import (
    QUICK_TO_COMPILE,
    UNOPTIMISED,
    inside_jit,
    is_traced,
    tuned,
)


class Verdict(NamedTuple):
    """A candidate after the deviation search, or without it."""

    candidate: Candidate
    regret: Array
    deviation: Deviation | None = None
    diagnostics: Group = Group()


def solve_and_verify(market: Market, verify: bool) -> Verdict:
    """Find a candidate and, if asked, verify it. The steps compile apart, to be shared."""
    if verify and market.restarts:
        return _with_restarts(market)
    verdict = find(market)
    return verified(market, verdict) if verify else verdict


def _with_restarts(market: Market) -> Verdict:
    """The first verdict, unless it is a deviation and a restart leads to an equilibrium."""
    traced = is_traced((market, inside_jit()))

    def code(verdict: Verdict) -> Any:
        return verdict.candidate.code if traced else np.asarray(verdict.candidate.code)

    def attempt(state: tuple[Any, Verdict, Verdict]) -> tuple[Any, Verdict, Verdict]:
        number, kept, last = state
        found = verified(market, find(restarted(market, last, number)))
        kept = either((number == 0) | (code(found) == Code.SOLVED), found, kept)
        return number + 1, kept, either(code(found) == Code.DEVIATION, found, last)

    def goes_on(state: tuple[Any, Verdict, Verdict]) -> Any:
        number, kept, _ = state
        return (number == 0) | ((number <= market.restarts) & (code(kept) == Code.DEVIATION))

    if traced:
        # The first attempt is in the loop too, so that both steps compile once.
        layout = jax.eval_shape(lambda own: search(own, find(own)), market)
        first = jax.tree.map(jnp.zeros_like, layout)
    else:
        first = verified(market, find(market))
    return repeat(goes_on, attempt, (int(not traced), first, first), traced)[1]


@jax.jit
def restarted(market: Market, verdict: Verdict, number: Any) -> Market:
    """The market for a restart after the deviation in `verdict`."""
    assert verdict.deviation is not None
    player, reply = verdict.deviation.index, verdict.deviation.bid
    return market.restarted(verdict.candidate.point, player, reply, number)


def verified(market: Market, verdict: Verdict) -> Verdict:
    """One market's verdict after the deviation search, which is compiled only if it is needed."""
    if not is_traced(verdict) and market.batching(frozenset()).screen:
        verdict = _screen(market, verdict)
        if not is_unsearched(domain.on_host(verdict)):
            return verdict
    return search(market, verdict)


def is_unsearched(verdict: Verdict) -> Any:
    """Where the conditions hold, and the deviation search has yet to say who gains."""
    code, isnan = verdict.candidate.code, namespace(verdict.regret).isnan
    return (code == Code.UNVERIFIED) | ((code == Code.DEVIATION) & isnan(verdict.regret))


def for_one_market(static_argnums: Sequence[int] = ()) -> Callable[..., Any]:
    """Like `jax.jit`, for a function whose first argument is one market without lanes."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        usual, light = (tuned(x, static_argnums)(function) for x in (QUICK_TO_COMPILE, UNOPTIMISED))

        @functools.wraps(function)
        def call(market: Market, *more: Any) -> Any:
            never_pays = market.batching(frozenset()).payback == np.inf
            return (light if never_pays else usual)(market, *more)

        return call

    return decorate


def runs_on_host(market: Market, *given: Any) -> bool:
    """Whether one market is solved in NumPy."""
    return (
        not is_traced((market, given)) and market.batching(frozenset()).on_host and device.is_cpu()
    )


def find(market: Market) -> Verdict:
    if not runs_on_host(market):
        return _find(market)
    with np.errstate(all="ignore"):
        return _find(market, domain.on_host(market).find())


@for_one_market()
def _find(market: Market, found: Candidate | None = None) -> Verdict:
    found = checked(market.find() if found is None else found, domain.first_broken(market))
    return Verdict(found, jnp.full((), jnp.nan, float))


@for_one_market()
def refine(market: Market, near: Verdict) -> Verdict:
    """One market's candidate, from the answer of a market like it."""
    batching, point = market.batching(frozenset()), near.candidate.point
    assert batching.refine is not None
    if batching.in_lanes:
        found = batching.refine(*jax.tree.map(lambda x: x[..., None], (market, point)))
        point, code = jax.tree.map(lambda x: jnp.atleast_1d(x)[..., 0], found[:2])
    else:
        point, code = batching.refine(market, point)[:2]
    found = checked(near.candidate._replace(point=point, code=code), domain.first_broken(market))
    return Verdict(found, jnp.full((), jnp.nan, float))


@for_one_market()
def search(market: Market, verdict: Verdict) -> Verdict:
    return verdict_at(market, verdict.candidate)


@for_one_market()
def _screen(market: Market, verdict: Verdict) -> Verdict:
    given = jax.tree.map(lambda x: x[..., None], (market, verdict.candidate))
    return jax.tree.map(lambda x: x[..., 0], screened(*given))


def screened(market: Market, candidate: Candidate) -> Verdict:
    """The verdicts of a market with lanes: `solved` where its screen suffices, else unchanged."""
    screen = market.batching(frozenset()).screen
    assert screen is not None
    replies = filled(screen(market, candidate.point), len(candidate.code), jnp)
    verdict = _verdict(market, candidate, replies)
    passed = verdict.candidate.code == Code.SOLVED
    code = jnp.where(passed, verdict.candidate.code, candidate.code)
    return verdict._replace(
        candidate=candidate._replace(code=code), regret=only(passed, verdict.regret)
    )


def verdict_at(market: Market, candidate: Candidate) -> Verdict:
    """A candidate after the deviation search: of one market, or of one with lanes."""
    return _verdict(market, candidate, market.verify(candidate.point))


def _verdict(market: Market, candidate: Candidate, replies: Replies | None) -> Verdict:
    xp = namespace(market, candidate)
    stands = candidate.code == Code.UNVERIFIED
    shown = stands | (candidate.code == Code.DEVIATION)
    regret, deviation = xp.zeros(()), None
    if replies is not None and replies.players:
        regrets = replies.gain / replies.scale
        regret, worst = regrets.max(axis=0, initial=0.0), regrets.argmax(axis=0)
        players = np.arange(len(replies.players))
        own = (
            xp.where(along(players, x) == worst, x, 0.0).sum(axis=0)
            for x in (replies.reply, replies.gain)
        )
        deviation = Deviation(replies.players, worst, *only(shown, tuple(own)))
    # A search that gave NaN has shown nothing either way.
    searched = xp.select(
        [regret <= market.tolerance, regret > market.tolerance],
        [Code.SOLVED, Code.DEVIATION],
        Code.NOT_CONVERGED,
    )
    code = xp.where(stands, searched, candidate.code).astype(np.int8)
    diagnostics = Group() if replies is None else only(shown, replies.diagnostics)
    return Verdict(candidate._replace(code=code), only(shown, regret), deviation, diagnostics)


def checked(found: Candidate, broken: Any) -> Candidate:
    """A candidate in the engine's own types, and `invalid` where a rule is `broken`."""
    xp = namespace(found, broken)
    code = xp.where(broken > 0, Code.INVALID, found.code).astype(np.int8)
    # A reason explains the solver's own failure, and not one that the deviation search finds later.
    reason = xp.where(code == Code.UNVERIFIED, 0, found.reason)
    reason = xp.where(broken > 0, broken, reason).astype(np.int32)
    return Candidate(found.point, code, reason, tuple(xp.asarray(x, float) for x in found.detail))


def only(keep: Any, tree: PyTree) -> PyTree:
    xp = namespace(keep, tree)
    return jax.tree.map(lambda leaf: xp.where(keep, leaf, jnp.nan).astype(float), tree)
