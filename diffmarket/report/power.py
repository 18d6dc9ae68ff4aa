"""Market power: prices against competition, who holds it, when and where."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from diffmarket.report import drawing, profiles, words
from diffmarket.report.drawing import AMBER, BLUE, GAIN, INK, LOSS, Card, Panel, Section, bars
from diffmarket.report.gains import against
from diffmarket.report.measures import Measure
from diffmarket.report.prices import draw_prices
from diffmarket.report.series import Series
from diffmarket.report.subject import Subject

_SIGNS = "price_hub_competitive", "markup", "unilateral_gain", "pivotal_supply"
_BY_BUS = "price", "price_competitive"
_REPLACES = {
    "Gain over competition": "Firm market power",
    "Price against the competitive one": "Price by bus",
    "Hub price by rank": "Duration curve",
}
_PIVOTAL = 1e-6  # MW
_MOST_BUSES, _MOST_FIRMS = 10, 12


def power(subject: Subject) -> list[Section]:
    known = {k: m for k, m in subject.measures.items() if not np.isnan(m.value).all()}
    if not any(name in known for name in _SIGNS):
        return []
    series = Series.of(subject.sweep) if subject.result is None else None
    series = series if series and series.count > 1 else None
    means = " These are means over the points with an answer." * (subject.result is None)
    panels = list(_prices(known, series))
    for name, title, note, colours in (
        ("markup", "Mark-up", "offers less marginal cost", (AMBER, BLUE)),
        ("firm_market_power", "Gain over competition", "in profit", (GAIN, LOSS)),
    ):
        if (m := known.get(name)) and not m.is_zero:
            panels.append(bars(title, m.unit, note, m.labels, m.value, colours))
    caption = f"All firms bid strategically, against a market in which all offer at cost.{means}"
    findings, cards = _against_competition(known, subject.result is None)
    replaced = [_REPLACES[panel.title] for panel in panels if panel.title in _REPLACES]
    columns = drawing.columns_for(panels)
    sections = [
        Section("Against competition", caption, panels, columns, (), findings, cards, (), replaced)
    ]
    if "unilateral_gain" in known or "pivotal_supply" in known:
        sections.append(_alone(known, series, means))
    return sections


def _prices(known: Mapping[str, Measure], series: Series | None) -> Iterator[Panel]:
    if series and series.has("price_hub", "price_hub_competitive"):
        names = {"with market power": "price_hub", "competitive": "price_hub_competitive"}
        curves = {label: series.total(name) for label, name in names.items()}
        yield profiles.duration("Hub price by rank", "$/MWh", series.noun, curves)
    if "price" in known and "price_competitive" in known:
        both = [m._replace(low=m.value, high=m.value) for m in map(known.__getitem__, _BY_BUS)]
        draw = partial(draw_prices, both, names=["with market power", "competitive"])
        yield Panel("Price against the competitive one", "$/MWh", "by bus", draw, 3.0)


def _against_competition(
    known: Mapping[str, Measure], is_mean: bool
) -> tuple[list[str], list[Card]]:
    value = {name: float(m.value[0]) for name, m in known.items() if not m.dims}
    findings, cards = [], []
    if "price_hub" in value and "price_hub_competitive" in value:
        fair, price = value["price_hub_competitive"], value["price_hub"]
        name = "the mean hub price" if is_mean else "the hub price"
        findings.append(f"With market power {name} {words.moves(fair, price, '$/MWh')}.")
        cards.append(Card("Hub price", words.number(price), "$/MWh", "with market power"))
        cards.append(Card("Competitive price", words.number(fair), "$/MWh", "if all offer at cost"))
    gains, changes = against(value, "competition")
    if gains:
        welfare, rent = value["welfare_change"], value.get("congestion_rent_change", 0)
        # Without the rent, the three figures would seem not to add up.
        if abs(rent) > 1e-6 * abs(welfare):
            gains.append(f"congestion rent {words.rises(rent)}")
        findings.append(words.capital(f"{', '.join(gains)}, and welfare {words.rises(welfare)}."))
        cards += changes
    parts = []
    if (m := known.get("markup")) and np.nanmax(m.value) > 0:
        parts.append(f"{m.top} marks up most, by {words.number(np.nanmax(m.value))} $/MWh")
    if (m := known.get("firm_market_power")) and np.nanmax(m.value) > 0:
        who = "" if parts and known["markup"].top == m.top else f"{m.top} "
        parts.append(f"{who}gains most, {words.rate(np.nanmax(m.value))}")
    return findings + [f"{', and '.join(parts)}."] * bool(parts), cards


def _alone(known: Mapping[str, Measure], series: Series | None, means: str) -> Section:
    panels, findings = [], []
    if m := known.get("pivotal_supply"):
        note = "the load cannot be served without the firm"
        if series:
            counts = series.by_entry(lambda x: x > _PIVOTAL, m.name)
            panels.append(bars("Pivotal", f"{series.noun}s", note, m.labels, counts, (LOSS, LOSS)))
            amounts = [f"in {series.share(count)}" for count in counts]
        else:
            counts = np.where(m.value > _PIVOTAL, m.value, 0.0)
            panels.append(bars("Pivotal supply", "MW", note, m.labels, counts, (LOSS, LOSS)))
            amounts = [f"for {words.number(x)} MW{' on average' * bool(means)}" for x in counts]
        if not counts.any():
            panels, findings = [], ["No firm is pivotal: the load can be served without any one."]
        else:
            top, others = int(np.argmax(counts)), int(np.count_nonzero(counts)) - 1
            more = f" {words.count(others, 'other firm')} can be pivotal too." * bool(others)
            findings.append(f"{m.labels[top]} is pivotal {amounts[top]}.{more}")
            panels += _when_pivotal(series, m, counts) if series else []
    gain, moved = known.get("unilateral_gain"), known.get("unilateral_price_change")
    if gain and gain.is_zero:
        findings.append("No firm gains by marking up alone.")
    elif gain:
        note = "from its best mark-up"
        panels.append(bars("Gain if it acts alone", gain.unit, note, gain.labels, gain.value))
        finding = f"Acting alone, {gain.top} could gain most: {words.rate(np.nanmax(gain.value))}"
        if moved and (table := _by_firm_and_bus(moved, gain)):
            rises, buses = table
            own = np.nan_to_num(rises[np.nanargmax(gain.value)])
            place = "every bus" if np.ptp(own) <= 1e-6 * own.max() else buses[np.argmax(own)]
            finding += f", by raising the price at {place} by {words.number(own.max())} $/MWh"
            panels.append(_where(rises, gain.labels, buses))
        findings.append(f"{finding}.")
    caption = f"Each firm by itself, while all the others offer at cost.{means}"
    return Section("What one firm could do", caption, panels, 2, (), findings)


def _when_pivotal(series: Series, supply: Measure, counts: np.ndarray) -> list[Panel]:
    """For the firm that is pivotal most often, short of always."""
    firm = int(np.argmax(np.where(counts < series.count, counts, 0)))
    if series.times is None or not series.hours or not 0 < counts[firm] < series.count:
        return []
    pivotal = series.by_row(lambda x: 100.0 * (x[:, firm] > _PIVOTAL), supply.name)
    table = profiles.by_hour_of_day(series.times, np.where(series.answered, pivotal, np.nan))
    title = f"When {supply.labels[firm]} is pivotal"
    return [profiles.calendar(title, "% of the time", series.zone, table, good=-1)]


def _by_firm_and_bus(moved: Measure, gain: Measure) -> tuple[np.ndarray, list[str]] | None:
    if not moved.labels or len(moved.labels) % len(gain.labels):
        return None
    rises = moved.value.reshape(len(gain.labels), -1)
    first = moved.labels[: rises.shape[1]]
    # A CSV file joins the firm and the bus with a dot.
    return rises, [label[len(gain.labels[0]) + 1 :].strip() for label in first]


def _where(rises: np.ndarray, firms: list[str], buses: list[str]) -> Panel:
    size = np.nan_to_num(abs(rises))
    rows, columns = (
        np.sort(np.argsort(-size.max(axis=axis), kind="stable")[:most])
        for axis, most in ((1, _MOST_FIRMS), (0, _MOST_BUSES))
    )
    shown = rises[np.ix_(rows, columns)]

    def draw(axes: Axes) -> None:
        scale = drawing.colour_scale(min(0, np.nanmin(shown)), np.nanmax(shown))
        axes.pcolormesh(np.ma.masked_invalid(shown), edgecolor="white", linewidth=1, **scale)
        for (row, column), value in np.ndenumerate(shown):
            is_dark = np.mean(scale["cmap"](scale["norm"](np.nan_to_num(value)))[:3]) < 0.55
            text = words.number(round(value, 1), 3)
            style = {"color": "white" if is_dark else INK, "size": 7.5}
            axes.text(column + 0.5, row + 0.5, text, style, ha="center", va="center")
        names = [words.short(buses[i]) for i in columns]
        axes.set_xticks(np.arange(len(columns)) + 0.5, names, rotation=35, ha="right")
        axes.set_yticks(np.arange(len(rows)) + 0.5, [words.short(firms[i]) for i in rows])
        axes.invert_yaxis()
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)

    note = "by its best mark-up"
    if len(columns) < len(buses):
        note += f"; the {len(columns)} of {len(buses):,} buses that move most"
    return Panel("Where it moves prices", "$/MWh", note, draw, 0.8 + 0.3 * len(rows))
