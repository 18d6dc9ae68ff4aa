"""What the page on a market, a sweep or a comparison holds, and in which order."""

from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import Any

import numpy as np

from diffmarket.engine import display
from diffmarket.engine.display import Table
from diffmarket.engine.leaves import AddressBook
from diffmarket.engine.market import Market
from diffmarket.engine.records import Quantity
from diffmarket.errors import listed
from diffmarket.report import words
from diffmarket.report.drawing import Card, Section
from diffmarket.report.measures import Measure, headline
from diffmarket.report.page import Page
from diffmarket.report.sections import KINDS
from diffmarket.report.series import Series
from diffmarket.report.subject import Subject

# The kinds that tell a subject's own story, and those that suit any.
_STORIES = ("bids", "power", "year")
_GENERAL = ("prices", "sweep", "gains", "elasticities", "payoffs")
# The kinds that look at a market as it is written, and not at its sweep.
_SOLO = ("elasticities", "payoffs")
_MOST_CARDS = 6
_MOST_ROWS = 300
_MOST_LISTED = 12


def page_of(subject: Subject) -> Page:
    if compared := subject.compared:
        opening = Section("", "", [], findings=compared.gaps())
        sections = KINDS["comparison"](subject)
        sections.insert(1, opening)
        numbers = {"Before, after and the change": compared.tables(_MOST_ROWS)}
        statuses = compared.statuses("change")
    else:
        sections, statuses = _sections(subject), subject.statuses
        numbers = {"Every output": _output_tables(subject)}
        if subject.market is not None:
            numbers["The study's parameters"] = [_parameters(subject.market)]
    result, notes = subject.result, []
    if result is not None:
        notes = display.sentences(result)[1 if subject.answered else 2 :] + _regret(subject)
    if subject.sweep is not None:
        notes += str(subject.sweep.attrs.get("notes", "")).splitlines()
    return Page(
        subject.title,
        subject.summary,
        _market_name(subject) + " · comparison" * bool(compared),
        sections,
        "" if result is None else str(result.status),
        statuses,
        [note for note in dict.fromkeys(notes) if note],
        {title: tables for title, tables in numbers.items() if tables},
    )


def _sections(subject: Subject) -> list[Section]:
    """The sections, of which only the telling ones keep their findings."""
    on_grid = hasattr(subject.market, "grid")
    solo = () if subject.market is None or (subject.is_table and on_grid) else _SOLO
    # Both are mostly compilation, which leaves the interpreter free.
    with ThreadPoolExecutor(1) as pool:
        early = {kind: pool.submit(KINDS[kind], subject) for kind in solo}
        try:
            subject.sweep  # noqa: B018
            found = {kind: future.result() for kind, future in early.items()}
        finally:
            pool.shutdown(cancel_futures=True)
    for kind in (*_STORIES, *_GENERAL):
        if kind not in found:
            found[kind] = [] if kind in _SOLO and subject.is_table else KINDS[kind](subject)
    # Only the first story speaks, but for a year, to which the general sections add.
    first = next((kind for kind in _STORIES if found[kind]), "")
    speaks = ("year", *_GENERAL) if first in ("year", "") else (first,)
    replaced = {title for own in found.values() for section in own for title in section.replaces}
    sections = []
    for kind in (*_STORIES, *_GENERAL):
        for section in found[kind]:
            kept = section._replace(panels=[x for x in section.panels if x.title not in replaced])
            sections.append(kept if kind in speaks else kept._replace(findings=(), cards=()))
    opening = Section("", "", [], findings=_gaps(subject))
    if not first:
        shown = headline(subject.measures, _MOST_CARDS)
        cards = [card for m in shown if (card := _card(m, subject))]
        opening = opening._replace(
            findings=[*opening.findings, *_overview(subject, shown)], cards=cards
        )
    return [opening, *sections]


def _gaps(subject: Subject) -> list[str]:
    """What has no answer, which every other finding leaves out."""
    result, findings = subject.result, []
    if result is not None and not subject.answered:
        findings.append(f"The market as it is written has no answer. {result.message}")
    failed = {k: n for k, n in subject.statuses.items() if k not in ("solved", "unverified")}
    if failed and result is None:
        series, count = Series.of(subject.sweep), sum(failed.values())
        points = words.count(subject.statuses.total(), series.noun if series else "point")
        causes = ", ".join(f"{n:,} {k}" if len(failed) > 1 else k for k, n in failed.items())
        verb = "has" if count == 1 else "have"
        findings.append(
            f"{count:,} of {points} {verb} no answer ({causes}). No figure here counts them."
        )
    return findings


def _overview(subject: Subject, shown: list[Measure]) -> list[str]:
    """The prices, or else the first output."""
    value = {m.name: float(m.value[0]) for m in shown if not m.dims}
    verb = "averages" if subject.result is None else "is"
    if {"price_day_ahead", "spread"} <= value.keys():
        price, spread = words.number(value["price_day_ahead"]), value["spread"]
        gap = f"{words.number(abs(spread))} {'above' if spread > 0 else 'below'}"
        gap = gap if spread else "the same as"
        return [f"The day-ahead price {verb} {price} $/MWh, {gap} the real-time price."]
    if not shown or (shown[0].name == "price" and shown[0].dims):
        return []
    first = shown[0]
    amount = f"{words.span(np.nanmin(first.value), np.nanmax(first.value))} {first.unit}".strip()
    return [f"The {words.spoken(words.title(first.name))} {verb} {amount}."]


def _market_name(subject: Subject) -> str:
    if subject.result is not None:
        return subject.result._legend.market
    return "" if subject.sweep is None else str(subject.sweep.attrs.get("market", ""))


def _regret(subject: Subject) -> list[str]:
    regret = np.nan if subject.result is None else float(subject.result.regret)
    size = f"{regret:.0e}".replace("-", "−")
    return [f"Regret, the largest relative gain found: {size}."] * (regret > 0)


def _card(measure: Measure, subject: Subject) -> Card | None:
    """A single number, or the range of prices. That of another list would say nothing."""
    if measure.dims and not measure.name.startswith(("price", "strategy", "payoff")):
        return None
    value, note = words.span(np.nanmin(measure.value), np.nanmax(measure.value)), measure.meaning
    if subject.result is None:
        ends = words.span(np.nanmin(measure.low), np.nanmax(measure.high))
        note = f"mean; range {ends.replace(' ', chr(160))}" if " " in ends else "at every point"
    elif measure.name in subject.result.not_unique:
        note = "not unique: one valid choice"
    return Card(words.title(measure.name), value, measure.unit, note)


def _output_tables(subject: Subject) -> list[Table]:
    """Single numbers with their meanings, then the lists."""
    swept = subject.result is None
    header = ["output", *(["mean", "lowest", "highest"] if swept else ["value"]), "unit", "meaning"]
    single = []
    lists: dict[tuple[str, ...], list[Measure]] = {}
    for m in subject.measures.values():
        if m.dims:
            lists.setdefault(m.dims, []).append(m)
        else:
            numbers = (m.value, m.low, m.high) if swept else (m.value,)
            single.append([m.name, *(words.number(x[0], 7) for x in numbers), m.unit, m.meaning])
    tables = [Table(header, single)]
    for dims, measures in lists.items():
        labels = measures[0].labels
        rows = [
            [label, *(words.number(m.value[i], 7) for m in measures)]
            for i, label in enumerate(labels[:_MOST_ROWS])
        ]
        if len(labels) > _MOST_ROWS:
            rows.append([f"{len(labels) - _MOST_ROWS:,} more", *[""] * len(measures)])
        names = [words.with_unit("mean " * swept + m.name, m.unit) for m in measures]
        tables.append(Table([", ".join(dims).removesuffix("_entry"), *names], rows))
    return [table for table in tables if table.rows]


def _parameters(market: Market) -> Table:
    rows = [[key, str(x), ""] for key, x in market.keywords().items() if isinstance(x, str | int)]
    book, inputs = AddressBook(market), market.inputs()
    for address, (_, leaf) in book.leaves.items():
        axes = list(book.axes(address).values())
        names = axes[0].labels if len(axes) == 1 and axes[0].keyed else None
        quantity, values = inputs.get(address, Quantity()), np.ravel(leaf)
        if len(values):
            show = _in_service if quantity.discrete and names else _listed
            rows.append([address, show(values, names), quantity.unit])
    return Table(["parameter", "setting", "unit"], rows)


def _in_service(status: np.ndarray, names: Any) -> str:
    count = f"{np.count_nonzero(status):,} of {len(status):,} in service"
    return (
        count if status.all() else f"{count}; out: {listed(map(str, compress(names, status == 0)))}"
    )


def _listed(values: np.ndarray, names: Any) -> str:
    if len(values) > _MOST_LISTED:
        return f"{len(values):,} values, {words.span(values.min(), values.max())}"
    shown = [words.number(value, 7) for value in values]
    return ";  ".join(map("{} = {}".format, names, shown) if names else shown)
