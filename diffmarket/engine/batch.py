"""The one batch path: many markets found and verified, the quick way first and then the safe way.

`solve_batch` is traceable. A user's `vmap` reaches it through `solve_mapped`. A sweep calls it on
concrete numbers, where its own control flow runs in Python and only the steps in use compile.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from diffmarket.engine import domain, steps
from diffmarket.engine.blocks import Batch, Storage, padded, tuned_by_lanes
from diffmarket.engine.market import Market
from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code
from diffmarket.engine.steps import Verdict
from diffmarket.solvers.arrays import branch, either, filled, namespace, repeat
from diffmarket.solvers.xla import device
from diffmarket.solvers.xla.compiling import WIDE_VECTORS, is_traced, tuned
from diffmarket.solvers.xla.mapping import everywhere, into_lanes, out_of_lanes

# Under `vmap`, fewer points than this do not repay compiling a warm start.
_FEW = 32


def solve_batch(
    batch: Batch,
    storage: Storage,
    verify: bool,
    *,
    row: int = 1,
    explain: bool = True,
    warm: bool = True,
) -> Verdict:
    """Each point's verdict. Those `row` places apart are neighbours on a grid.

    Unless `explain`, only the points, the codes and the regrets are of use.
    """
    batching, (length, lanes), traced = batch.batching, storage, is_traced(batch)
    if batching.find:
        find = _at_once.__wrapped__ if namespace(batch) is np else _at_once
        with np.errstate(all="ignore"):
            return storage.held(find(batch, length, verify, explain))

    def codes(verdict: Verdict) -> Any:
        """The status of each point; in NumPy if it is known, where that compiles nothing."""
        code = verdict.candidate.code
        return code if traced else np.asarray(code)

    real, slow_lanes = np.arange(length) < batch.size, lanes
    if batching.refine:
        slow_lanes = min(lanes, device.block_width(math.gcd(batching.lanes, batching.slow_lanes)))
    if warm and batching.refine:
        stride = row * -(-lanes // row) if 4 * row <= batch.size else lanes
        anchor = _anchor(batch) if batching.anchored else _zeros(batch.market)
        batch = batch if traced else jax.device_put(batch)
        verdict = _warm(batch, anchor, stride, storage)
        cold = real & (codes(verdict) == Code.NOT_CONVERGED)
    else:
        layout = jax.eval_shape(steps.find, batch.market)
        verdict = storage.blank(layout, jnp if traced else np)
        verdict, cold = verdict._replace(regret=np.full(length, np.nan)), real
    restarts = batch.market.restarts if verify else 0
    explain = explain or restarts > 0
    if verify and explain:
        layout = jax.eval_shape(partial(steps.solve_and_verify, verify=True), batch.market)
        searched = jax.tree.map(lambda x: x + _NO_NUMBER[x.dtype.kind], storage.blank(layout[2:]))
        verdict = Verdict(*verdict[:2], *searched)

    def attempt(state: _Attempt) -> _Attempt:
        count, verdict, cold, first = state
        restart = namespace(count).maximum(count - 1, 0) if restarts else None
        verdict = branch(
            cold.any(),
            lambda: _cold(batch, verdict, cold, storage, slow_lanes, restart),
            lambda: verdict,
        )
        if verify and batching.screen:
            verdict = _after_search(batch, verdict, storage, lanes, explain, True)
        # Known points may all have passed, and the full search then need not be compiled.
        if verify and (traced or (real & steps.is_unsearched(domain.on_host(verdict))).any()):
            verdict = _after_search(batch, verdict, storage, slow_lanes, explain, False)
        # A warm start may reach a false root where `solve` would not.
        failed = (codes(verdict) == Code.DEVIATION) | (codes(verdict) == Code.NOT_CONVERGED)
        wanted = real & failed & ~cold
        if not restarts:
            return count + 1, verdict, wanted, None
        # As in `solve`, a restart counts only if it leads to an equilibrium.
        keeps = codes(verdict) == Code.SOLVED
        first = branch(count < 2, lambda: verdict, lambda: _chosen(keeps, verdict, first, storage))
        wanted = namespace(count).where(count == 0, wanted, real & (codes(first) == Code.DEVIATION))
        return count + 1, verdict, wanted, first

    def goes_on(state: _Attempt) -> Any:
        count, verdict, wanted, _ = state
        restarts_next = (count == 1) & (restarts > 0) & (codes(verdict) == Code.DEVIATION).any()
        return (count == 0) | ((count < 2 + restarts) & (wanted.any() | restarts_next))

    state: _Attempt = 0, verdict, cold, verdict if restarts else None
    _, verdict, _, first = repeat(goes_on, attempt, state, traced)
    return first or verdict


#: How many attempts were made, the latest verdicts, the points to find next, and what is kept.
_Attempt = tuple[Any, Verdict, Any, Any]
_NO_NUMBER = {"f": np.nan, "i": 0}


@partial(jax.jit, static_argnums=1)
def solve_mapped(market: Market, verify: bool) -> Verdict:
    """`steps.solve_and_verify`, traced. Under any number of `vmap`s it is `solve_batch`."""
    leaves, layout = jax.tree.flatten(market)
    return _mappable(layout, frozenset(), verify)(leaves)


def _mappable(layout: Any, swept: frozenset[int], verify: bool) -> Any:
    """The verdict of a market's leaves, of which those at `swept` have points on a last axis."""

    @custom_vmap
    def solved(leaves: list[Array]) -> Verdict:
        if not swept:
            return steps.solve_and_verify(jax.tree.unflatten(layout, leaves), verify)
        size = leaves[min(swept)].shape[-1]
        first = [leaf[..., 0] if i in swept else leaf for i, leaf in enumerate(leaves)]
        batch = Batch(jax.tree.unflatten(layout, first), {i: leaves[i] for i in swept}, size)
        lanes = min(device.block_width(batch.batching.lanes), size)
        storage = Storage(size if batch.batching.find else -(-size // lanes) * lanes, lanes)
        batch = batch._replace(swept=padded(batch.swept, storage.length))
        verdict = storage.points_last(solve_batch(batch, storage, verify, warm=size >= _FEW))
        return jax.tree.map(lambda x: x[..., :size], verdict)

    @solved.def_vmap
    def rule(size: int, mapped: list[list[bool]], leaves: list[Array]) -> tuple[Verdict, Any]:
        inner = leaves[min(swept)].shape[-1] if swept else 1
        if not size:
            verdict = jax.vmap(solved.fun, ([0 if own else None for own in mapped[0]],))(leaves)
            return verdict, jax.tree.map(lambda _: True, verdict)

        def as_points(position: int, leaf: Array) -> Array:
            leaf = everywhere(
                leaf if position in swept else leaf[..., None], mapped[0][position], size
            )
            return into_lanes(filled(leaf, inner, jnp))

        def as_mapped(points: Array) -> Array:
            points = out_of_lanes(points, size, inner)
            return points if swept else points[..., 0]

        now = swept | {i for i, own in enumerate(mapped[0]) if own}
        leaves = [as_points(i, leaf) if i in now else leaf for i, leaf in enumerate(leaves)]
        verdict = jax.tree.map(as_mapped, _mappable(layout, now, verify)(leaves))
        return verdict, jax.tree.map(lambda _: True, verdict)

    return solved


@tuned(WIDE_VECTORS, static_argnums=(1, 2, 3))
def _at_once(batch: Batch, length: int, verify: bool, explain: bool) -> Verdict:
    """The verdicts of a market that finds and proves a whole batch itself."""
    xp, find, market = namespace(batch), batch.batching.find, batch.with_lanes()
    assert find is not None
    broken = domain.first_broken(market, lanes=True)
    found = find(market, (broken == 0) & (xp.arange(length) < batch.size), explain)
    found = steps.checked(found, broken)
    return steps.verdict_at(market, found) if verify else Verdict(found, xp.full(length, np.nan))


def _anchor(batch: Batch) -> Candidate:
    """A solved point of the batch, if one of a few is."""
    size, traced = batch.size, is_traced(batch)
    places = list(dict.fromkeys([0, size // 2, size - 1, size // 4, 3 * size // 4]))
    tried: Any = jnp.array(places) if traced else places

    def attempt(state: tuple[Any, Any]) -> tuple[Any, Candidate]:
        return state[0] + 1, steps.find(batch.at(tried[state[0]])).candidate

    def unsolved(state: tuple[Any, Candidate]) -> Any:
        code = state[1].code if traced else np.asarray(state[1].code)
        return (state[0] < len(tried)) & (code != Code.UNVERIFIED)

    first = _zeros(batch.market) if traced else Candidate(None, Code.NOT_CONVERGED)
    return repeat(unsolved, attempt, (0, first), traced)[1]


def _zeros(market: Market) -> Candidate:
    layout = jax.eval_shape(steps.find, market).candidate
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), layout)


@tuned_by_lanes(static_argnums=(3,))
def _warm(batch: Batch, anchor: Candidate, stride: int, storage: Storage) -> Verdict:
    """Each point from those a multiple of `stride` earlier, or else from `anchor` or the last."""
    (length, lanes), batching = storage, batch.batching

    def refined(market: Market, guess: PyTree) -> Candidate:
        assert batching.refine is not None
        found = batching.refine(market, guess)
        found = found._replace(detail=found.detail or (0.0,) * len(anchor.detail))
        found = steps.checked(found, domain.first_broken(market, batching.in_lanes))
        return jax.tree.map(jnp.atleast_1d, found) if batching.in_lanes else found

    def block(start: Array, done: Candidate) -> Candidate:
        if batching.anchored:
            guess = filled(jax.tree.map(lambda x: x[..., None], anchor.point), lanes, jnp)
        else:
            guess = storage.block(done.point, jnp.maximum(start - lanes, 0))
        guess = _predicted(done, start, stride, storage, guess, batching.in_lanes)
        own = batch.block(start, lanes)
        return refined(own.with_lanes(), guess) if batching.in_lanes else own.each(refined, guess)

    found = storage.in_order(block, storage.blank(anchor), batch.size)
    return Verdict(found, jnp.full(length, jnp.nan, float))


def _predicted(
    done: Candidate, start: Array, stride: int, storage: Storage, fallback: PyTree, smooth: bool
) -> PyTree:
    """The point one stride earlier or, if `smooth`, the parabola through three: on a fine grid,
    one Newton step then suffices."""
    points, solved = [], []
    for offset in (stride, 2 * stride, 3 * stride)[: 3 if smooth else 1]:
        point, code = storage.block(done[:2], jnp.maximum(start - offset, 0))
        points.append(point)
        solved.append((start >= offset) & (code == Code.UNVERIFIED))

    def predict(fallback: Array, last: Array, *earlier: Array) -> Array:
        if smooth and jnp.issubdtype(last.dtype, jnp.floating):
            second, third = earlier
            change = jnp.where(solved[2], 2 * last - 3 * second + third, last - second)
            # A large change means a coarse grid or unrelated rows, and could flip a sign.
            last = jnp.where(solved[1] & (abs(change) < abs(last) / 20), last + change, last)
        return jnp.where(solved[0], last, fallback)

    return jax.tree.map(predict, fallback, *points)


@tuned_by_lanes(static_argnums=(3, 4), slow=True)
def _cold(
    batch: Batch, verdict: Verdict, wanted: Array, storage: Storage, lanes: int, restart: Any
) -> Verdict:
    """The verdicts with the `wanted` points found from nothing, or by the restart of a number."""

    def again(market: Market, last: Verdict) -> Verdict:
        found = steps.find(steps.restarted(market, last, restart))
        fails = (restart > 0) & (found.candidate.code != Code.UNVERIFIED)
        return Verdict(*either(fails, last[:2], found[:2]))

    def block(which: Array) -> tuple[Candidate, Array]:
        if restart is None:
            return batch.taken(which).each(steps.find)[:2]
        return batch.taken(which).each(again, storage.taken(verdict, which))[:2]

    candidate, regret = storage.where_wanted(block, verdict[:2], wanted, lanes)
    return verdict._replace(candidate=candidate, regret=regret)


@partial(jax.jit, static_argnums=3)
def _chosen(flags: Array, chosen: Verdict, otherwise: Verdict, storage: Storage) -> Verdict:
    return storage.held(either(flags, *storage.points_last((chosen, otherwise))))


def _after_search(batch: Batch, verdict: Verdict, *how: Any) -> Verdict:
    """The points are put back here: compiled code would copy them."""
    code, *searched = _searched(batch, verdict, *how)
    return Verdict(verdict.candidate._replace(code=code), *searched)


@tuned_by_lanes(static_argnums=(2, 3, 4, 5))
def _searched(
    batch: Batch, verdict: Verdict, storage: Storage, lanes: int, explain: bool, screen: bool
) -> tuple[Any, ...]:
    """What the deviation search, or its `screen`, changes wherever the conditions hold."""
    candidate = verdict.candidate

    def parts(found: Verdict) -> tuple[Any, ...]:
        return found.candidate.code, found.regret, *(found[2:] if explain else verdict[2:])

    def one(market: Market, point: PyTree, code: Array) -> tuple[Any, ...]:
        return parts(steps.search(market, Verdict(Candidate(point, code), jnp.zeros(()))))

    def block(which: Array) -> tuple[Any, ...]:
        own, given = batch.taken(which), storage.taken(candidate[:2], which)
        if screen:
            return parts(steps.screened(own.with_lanes(), Candidate(*given)))
        return own.each(one, *given)

    wanted = steps.is_unsearched(verdict) & (jnp.arange(len(candidate.code)) < batch.size)
    return storage.where_wanted(block, (candidate.code, *verdict[1:]), wanted, lanes)
