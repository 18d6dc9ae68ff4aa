"""A sweep's points solved in turn as `solve` would, so that no batch has to be compiled."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from diffmarket.analysis.jacobians import Settled, output_shape, settled, settled_alone
from diffmarket.engine import domain, solve, steps
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Slot
from diffmarket.engine.status import Code, is_answer
from diffmarket.engine.steps import Verdict

#: A point's status code, its regret, and what was asked of it.
Row = tuple[Any, Any, Settled]


def compiled(
    markets: Sequence[Market], names: tuple[str, ...], wrt: tuple[Slot, ...], verify: bool
) -> list[Row]:
    """By the programs of `solve`. A point that fails starts again from its nearest answer."""
    verdicts = [domain.on_host(steps.solve_and_verify(market, verify)) for market in markets]
    codes = np.array([verdict.candidate.code for verdict in verdicts])
    if is_answer(codes).any() and markets[0].batching(frozenset()).refine:
        for i in np.flatnonzero(np.isin(codes, (Code.NOT_CONVERGED, Code.DEVIATION))).tolist():
            answered = np.flatnonzero(is_answer(codes))
            nearest = verdicts[answered[np.argmin(abs(answered - i))]]
            again = domain.on_host(steps.refine(markets[i], nearest))
            if verify and is_answer(again.candidate.code):
                again = domain.on_host(steps.verified(markets[i], again))
            if is_answer(again.candidate.code):
                verdicts[i], codes[i] = again, again.candidate.code
    return [
        (verdict.candidate.code, verdict.regret, _settled(market, verdict, names, wrt))
        for market, verdict in zip(markets, verdicts, strict=True)
    ]


def _settled(
    market: Market, verdict: Verdict, names: tuple[str, ...], wrt: tuple[Slot, ...]
) -> Settled:
    if wrt:
        return settled_alone(market, verdict.candidate.point, names, wrt, verdict.candidate.code)
    result = solve.settle(market, verdict)
    kink = bool(result.kink) or bool(result.jump) or not set(names).isdisjoint(result.not_unique)
    return Settled([result.outputs[name] for name in names], [[] for _ in names], kink)


def on_host(market: Market, names: tuple[str, ...], wrt: tuple[Slot, ...], verify: bool) -> Row:
    """In NumPy, but for the derivatives."""
    if domain.first_broken(market):
        shapes = [output_shape(market, name) for name in names]
        jacobians = [[np.full(own + slot.shape, np.nan) for slot in wrt] for own in shapes]
        found = Settled([np.full(own, np.nan) for own in shapes], jacobians, False)
        return np.int8(Code.INVALID), np.nan, found
    with np.errstate(all="ignore"):
        candidate, regret = steps.checked(market.find(), 0), np.nan
        if verify:
            candidate, regret = steps.verdict_at(market, candidate)[:2]  # type: ignore[assignment]
        point, code = candidate[:2]
        if wrt:
            return code, regret, settled_alone(market, point, names, wrt, code)
        return code, regret, settled(market, point, names, (), (), code)


def side_by_side(rows: Sequence[Row]) -> Row:
    """The rows with the points on a last axis."""
    return jax.tree.map(lambda *each: np.stack(each, axis=-1), *domain.on_host(rows))
