"""The kinds of picture. Each gives the sections that a subject has the numbers for, or none."""

from collections.abc import Callable

from diffmarket.engine import inputs
from diffmarket.errors import InputError
from diffmarket.report.across import across
from diffmarket.report.bids import bids
from diffmarket.report.comparison import comparison
from diffmarket.report.drawing import Section
from diffmarket.report.elasticities import elasticities
from diffmarket.report.gains import gains
from diffmarket.report.payoffs import payoffs
from diffmarket.report.power import power
from diffmarket.report.prices import prices
from diffmarket.report.subject import Subject
from diffmarket.report.year import year

KINDS: dict[str, Callable[[Subject], list[Section]]] = {
    "comparison": comparison,
    "sweep": across,
    "prices": prices,
    "payoffs": payoffs,
    "gains": gains,
    "elasticities": elasticities,
    "year": year,
    "power": power,
    "bids": bids,
}
_NEEDS = {
    "comparison": "what compare returns, with something that changes",
    "year": "prices by bus over a table of scenarios",
    "power": "the outputs of an oligopoly",
    "bids": "virtual bids by bus",
    "sweep": "a sweep, or a study with a [sweep] table",
    "prices": "prices by bus",
    "payoffs": "a market or study whose strategic players have bids",
    "gains": "profits, payments or surpluses",
    "elasticities": "a market, or a sweep over a real axis, with outputs that move",
}


def sections_of_kind(subject: Subject, kind: str | None) -> list[Section]:
    kinds = list(KINDS) if kind is None else [inputs.choice("kind of plot", kind, KINDS)]
    if subject.compared:
        # Any other kind would pool the levels with their change.
        if kinds[0] != "comparison":
            raise InputError(f'for a plot of {kind}, take one side, as with .sel(case="after")')
        kinds, kind = kinds[:1], kinds[0]
    for name in kinds:
        if sections := [section for section in KINDS[name](subject) if section.panels]:
            return sections
    cause = f"a plot of {kind} needs {_NEEDS[kind]}" if kind else "there is nothing to plot"
    if subject.result is not None and not subject.answered:
        cause += f". The status is {subject.result.status}: {subject.result.message}"
    raise InputError(cause)
