"""The kinds of picture. Each gives the sections that a subject has the numbers for, or none."""

from collections.abc import Callable

from diffmarket.engine import inputs
from diffmarket.errors import InputError
from diffmarket.report.across import across
from diffmarket.report.drawing import Section
from diffmarket.report.elasticities import elasticities
from diffmarket.report.gains import gains
from diffmarket.report.payoffs import payoffs
from diffmarket.report.prices import prices
from diffmarket.report.subject import Subject

KINDS: dict[str, Callable[[Subject], list[Section]]] = {
    "sweep": across,
    "prices": prices,
    "payoffs": payoffs,
    "gains": gains,
    "elasticities": elasticities,
}
_NEEDS = {
    "sweep": "a sweep, or a study with a [sweep] table",
    "prices": "prices by bus",
    "payoffs": "a market or study whose strategic players have bids",
    "gains": "profits, payments or surpluses",
    "elasticities": "a market, or a sweep over a real axis, with outputs that move",
}


def sections_of_kind(subject: Subject, kind: str | None) -> list[Section]:
    for name in KINDS if kind is None else [inputs.choice("kind of plot", kind, KINDS)]:
        if sections := KINDS[name](subject):
            return sections
    cause = f"a plot of {kind} needs {_NEEDS[kind]}" if kind else "there is nothing to plot"
    if subject.result is not None and not subject.answered:
        cause += f". The status is {subject.result.status}: {subject.result.message}"
    raise InputError(cause)
