"""The report as one HTML page: no script, and nothing fetched."""

from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from itertools import compress
from typing import Any, NamedTuple

import jinja2
import numpy as np
from markupsafe import Markup

from diffmarket.engine import display
from diffmarket.engine.display import Table
from diffmarket.engine.leaves import AddressBook
from diffmarket.engine.market import Market
from diffmarket.engine.records import Quantity
from diffmarket.errors import listed
from diffmarket.report import words
from diffmarket.report.drawing import UNANSWERED, as_svg
from diffmarket.report.measures import Measure, headline
from diffmarket.report.sections import KINDS
from diffmarket.report.subject import Subject

_ORDER = ("prices", "sweep", "gains", "elasticities", "payoffs")
# The kinds that, for a market, do not look at its sweep.
_SOLO = ("elasticities", "payoffs")
_MOST_CARDS = 6
_MOST_ROWS = 300
_MOST_LISTED = 12


class _Card(NamedTuple):
    title: str
    value: str
    unit: str
    note: str


def render(subject: Subject, title: str | None = None) -> str:
    # Both are mostly compilation, which leaves the interpreter free.
    with ThreadPoolExecutor(1) as pool:
        early = {} if subject.market is None else {k: pool.submit(KINDS[k], subject) for k in _SOLO}
        try:
            subject.sweep  # noqa: B018
            sections = {kind: future.result() for kind, future in early.items()}
        finally:
            pool.shutdown(cancel_futures=True)
    sections = {k: sections[k] if k in sections else KINDS[k](subject) for k in _ORDER}
    result = subject.result
    notes = display.sentences(result)[1:] if result is not None else []
    if subject.sweep is not None:
        notes += str(subject.sweep.attrs.get("notes", "")).splitlines()
    cards = [_card(measure, subject) for measure in headline(subject.measures, _MOST_CARDS)]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("diffmarket.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        title=subject.title if title is None else str(title) or subject.title,
        summary=subject.summary,
        market=_market_name(subject),
        status=None if result is None else str(result.status),
        answered=subject.answered,
        regret=_regret(subject),
        notes=[note for note in dict.fromkeys(notes) if note],
        statuses=subject.statuses,
        cards=cards,
        sections=[section for own in sections.values() for section in own],
        svg=lambda panel, columns: Markup(as_svg(panel, columns)),
        colours=UNANSWERED,
        outputs=_output_tables(subject),
        parameters=None if subject.market is None else _parameters(subject.market),
        version=version("diffmarket"),
    )


def _market_name(subject: Subject) -> str:
    if subject.result is not None:
        return subject.result._legend.market
    return "" if subject.sweep is None else str(subject.sweep.attrs.get("market", ""))


def _regret(subject: Subject) -> str:
    regret = np.nan if subject.result is None else float(subject.result.regret)
    return f"{regret:.0e}".replace("-", "−") if regret > 0 else ""


def _card(measure: Measure, subject: Subject) -> _Card:
    value, note = words.span(np.nanmin(measure.value), np.nanmax(measure.value)), measure.meaning
    if subject.result is None:
        ends = words.span(np.nanmin(measure.low), np.nanmax(measure.high))
        note = f"mean; range {ends.replace(' ', chr(160))}" if " " in ends else "at every point"
    elif measure.name in subject.result.not_unique:
        note = "not unique: one valid choice"
    return _Card(words.title(measure.name), value, measure.unit, note)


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
