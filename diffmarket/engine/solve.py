"""`solve`, `clear` and `best_response`, for any market."""

import logging
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from diffmarket.engine import batch, domain, inputs, steps
from diffmarket.engine.group import Group
from diffmarket.engine.market import Market
from diffmarket.engine.records import Candidate, Replies, Settlement
from diffmarket.engine.result import Legend, Outcome, Result
from diffmarket.engine.status import Status, is_answer
from diffmarket.engine.steps import Verdict, for_one_market, only
from diffmarket.errors import InputError
from diffmarket.solvers.implicit import mask_gradient
from diffmarket.solvers.traced import inside_payoff
from diffmarket.solvers.xla.compiling import is_traced

M = TypeVar("M", bound=Market)


def solve(market: Market, *, verify: bool = True) -> Result:
    """The market's equilibrium. Composes with `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    Args:
        market: Any market, such as `read_study("two-stage").market`.
        verify: Whether to search for a player who gains by deviating; true by default. Without
            that, the best status is `unverified`.

    Returns:
        The `status` and its `message`, the `regret`, the `bids`, and each output as an attribute,
        with its unit in `units`. Without an answer the numbers are NaN.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [332], strategic="generators")
        >>> result = dm.solve(market)
        >>> print(result.status, f"{result.price_day_ahead:.2f}", result.units["price_day_ahead"])
        solved 12.45 $/MWh
    """
    market = prepared(market)
    return settle(market, solve_and_verify(market, verify))


def clear(market: Market, bids: Any) -> Outcome:
    """The outputs at any bids, equilibrium or not.

    Args:
        market: A market with strategic players.
        bids: In the form and units of `solve(market).bids`.

    Returns:
        Each output as an attribute, differentiable in both arguments. They are NaN if the market
        does not clear at these bids.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [332], bidding="uniform")
        >>> outcome = dm.clear(market, {"day_ahead": [10, 10, 10, 10], "load": [332]})
        >>> print(f"{outcome.price_day_ahead:.2f}")
        8.30
    """
    market = prepared(market)
    bids = market.read_bids(bids)
    return _clear(market, bids, _on_host(market, lambda own, at: Group(own.clear(at)), bids))


def best_response(market: Market, bids: Any) -> Replies:
    """Each player's global best reply to the others' bids, and what it gains by it.

    Args:
        market: A market with strategic players.
        bids: In the form and units of `solve(market).bids`.

    Returns:
        The `players`, their best replies as `bids`, each one's present `payoff` and its `gain` (in
        $/h, but for a `Game`), and the `regret`. They have no derivatives.

    Example:
        >>> import diffmarket as dm
        >>> game = dm.Game(lambda x, _: (90 - x.sum()) * x, [1.0, 1.0], lower=0.0)
        >>> replies = dm.best_response(game, [10.0, 50.0])
        >>> print(replies.bids.round(3), replies.gain.round(3))
        [20. 40.] [100. 100.]
    """
    market = prepared(market)
    market, bids = _frozen((market, market.read_bids(bids)))
    return _respond(market, bids, _on_host(market, type(market).respond, bids))


def outcome(market: Market, outputs: Any) -> Outcome:
    """A market's outputs, given by name, as attributes."""
    return Outcome(Group({name: outputs[name] for name in market.outputs()}), None, _legend(market))


def prepared(market: M) -> M:
    """The market with float64 leaves, so that a Python number put in one compiles nothing new."""
    if not isinstance(market, Market):
        hint = ": pass its .market" if hasattr(market, "market") else ""
        raise InputError(f"expected a market, not {type(market).__name__}{hint}")

    _say_once(market.forewarning())

    def strong(leaf: Any) -> Any:
        if isinstance(leaf, int | float) or getattr(leaf, "weak_type", False):
            return jnp.asarray(leaf, jnp.float64)
        return leaf

    return jax.tree.map(strong, market)


@cache
def _say_once(sentence: str) -> None:
    if sentence:
        logging.getLogger("diffmarket").warning(sentence)


def solve_and_verify(market: Market, verify: bool) -> Verdict:
    """Find a candidate and, if asked, verify it. Under `vmap` that is done as a batch."""
    market, verify = _frozen(market), inputs.truth("verify", verify)
    # A game calls its payoffs at many batch shapes, and a batch path for each compiles too long.
    if is_traced(market) and not inside_payoff.value:
        return batch.solve_mapped(market, verify)
    return steps.solve_and_verify(market, verify)


def finder(market: Market, result: Result) -> Callable[[Market], Verdict]:
    """How to find, in markets close to this one, the equilibrium that its `result` has."""
    if market.restarts:
        bids = map(jax.tree.leaves, (settle(market, steps.find(market)).bids, result.bids))
        if not all(map(np.array_equal, *bids)):
            return partial(steps.solve_and_verify, verify=True)
    return steps.find


def _frozen(tree: PyTree) -> PyTree:
    traced = jax.core.Tracer
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, traced) else x, tree)


def settle(market: Market, verdict: Verdict) -> Result:
    """The result at a verdict: the only differentiable step."""
    # Outside jit, so that concrete leaves, which may be large, stay shared under vmap.
    if is_traced(market):
        market = mask_gradient(market, is_answer(verdict.candidate.code))
    result = _settle(market, verdict.candidate, _on_host(market, _whole, verdict.candidate.point))
    searched = {name: getattr(verdict, name) for name in ("regret", "deviation", "diagnostics")}
    return Result(**vars(result) | searched)


def _on_host(market: Market, step: Callable[[Any, Any], Any], given: PyTree) -> Any:
    """`step(market, given)` in NumPy, or None if it is left to compiled code."""
    if not steps.runs_on_host(market, given):
        return None
    with np.errstate(all="ignore"):
        return step(*domain.on_host((market, given)))


def _whole(market: Market, point: PyTree) -> Settlement:
    settlement = market.settle(point)
    outputs, free, notes = map(Group, (settlement.outputs, settlement.not_unique, settlement.notes))
    return settlement._replace(outputs=outputs, not_unique=free, notes=notes)


@for_one_market()
def _settle(market: Market, candidate: Candidate, settlement: Settlement | None = None) -> Result:
    answered = is_answer(candidate.code)
    if settlement is None:
        # Batches the point whenever the mask has batched the market, as `implicit` needs.
        settlement = market.settle(mask_gradient(candidate.point, answered))
    outputs = Group({name: settlement.outputs[name] for name in market.outputs()})

    def marks(flags: Any) -> Group:
        return Group({key: answered & jnp.asarray(flag) for key, flag in flags.items()})

    return Result(
        outputs=only(answered, outputs),
        bids=only(answered, settlement.bids),
        _legend=_legend(market),
        status=Status(jnp.asarray(candidate.code)),
        regret=jnp.full((), jnp.nan, float),
        deviation=None,
        diagnostics=Group(),
        kink=answered & reduce(jnp.logical_or, settlement.kink_in.values(), settlement.kink),
        jump=answered & jnp.asarray(settlement.jump),
        _not_unique=marks(settlement.not_unique),
        _notes=marks(settlement.notes) | {k: jnp.asarray(x) for k, x in market.remarks().items()},
        _reason=jnp.asarray(candidate.reason),
        _detail=tuple(map(jnp.asarray, candidate.detail)),
    )


@for_one_market()
def _clear(market: Market, bids: PyTree, cleared: Any) -> Outcome:
    valid = domain.first_broken(market) == 0
    if cleared is None:
        cleared = mask_gradient(market, valid).clear(mask_gradient(bids, valid))
    outputs = Group({name: cleared[name] for name in market.outputs() if name in cleared})
    return Outcome(only(valid, outputs), bids, _legend(market, outputs))


@for_one_market()
def _respond(market: Market, bids: PyTree, replies: Replies | None) -> Replies:
    return only(domain.first_broken(market) == 0, replies or market.respond(bids))


def _legend(market: Market, names: Any = None) -> Legend:
    return Legend(
        market=market.study_name,
        quantities=tuple(
            item for item in market.outputs().items() if not names or item[0] in names
        ),
        axes=tuple(market.axes().items()),
        evidence=market.evidence(),
        reasons=market.reasons,
        rules=tuple(f"{rule.address} must {rule.requirement}" for rule in domain.all_rules(market)),
    )
