"""The page on measured spreads, at one location or ranked over all."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from diffmarket.analysis.spreads import Spreads, display
from diffmarket.analysis.spreads.matching import SIGNS, TABLE_SIGN, higher_price
from diffmarket.analysis.spreads.ranking import Ranking
from diffmarket.engine.display import Table
from diffmarket.report import profiles, words
from diffmarket.report.drawing import BLUE, MUTED, Card, Panel, Section, numbered
from diffmarket.report.page import Page
from diffmarket.report.spreads import draw_profiles, periods_of

_MOST_LOCATIONS, _MOST_ROWS = 24, 300
_EXTREMES = "Worst hours", "Best hours"


def page_of(measured: Spreads | Ranking) -> Page:
    if isinstance(measured, Ranking):
        title, (lines, tables) = "Spreads by location", display.of_ranking(measured)
        sections = [_ranked(measured)]
    else:
        title, (lines, tables) = measured.location, display.of_spreads(measured)
        sections = [*_prices(measured, tables), *_demand(measured)]
        lines = [line for line in lines if not line.startswith("The mean is")]
    numbers = {
        name: [Table(table.header, table.rows[:_MOST_ROWS])]
        for name, table in tables.items()
        if name not in _EXTREMES
    }
    notes = [line.removesuffix(".") + "." for line in lines[1:]]
    return Page(
        title,
        lines[0].removeprefix(f"{title}: "),
        "measured spreads",
        sections,
        notes=notes,
        numbers=numbers,
    )


def _prices(result: Spreads, tables: dict[str, Table]) -> list[Section]:
    if np.isnan(result.mean_spread):
        return []
    unit, sign, higher = (
        result.unit,
        SIGNS[result.sign or TABLE_SIGN],
        higher_price(result.sign).replace(" ", "-"),
    )
    mean, spread = result.mean_spread, result.hourly.spread.to_numpy()
    widest, extreme = int(np.nanargmax(abs(result.by_hour))), int(np.argmax(abs(spread)))
    times = pd.DatetimeIndex(result.hourly.local_time).tz_localize(None)
    lower = "real-time" if higher == "day-ahead" else "day-ahead"
    side, peak = "above" if mean >= 0 else "below", words.signed(result.by_hour[widest], 3)
    findings = [
        f"On average the {higher} price is {words.number(abs(mean), 3)} {unit} {side} the "
        f"{lower}. " + _certainty(result.mean_spread_interval),
        f"{words.capital(higher)} is higher in {words.percent(result.positive_share)} of the "
        f"hours, and the median spread is {words.signed(result.median_spread, 3)}. "
        f"The widest is "
        f"{words.signed(spread[extreme])}, on {times[extreme].day} {times[extreme]:%b %Y, %H:%M}.",
        f"The mean is widest in the hour from {widest:02}:00, at {peak}.",
    ]
    if result.change:
        moved = words.signed(result.change.mean_spread, 3)
        certainty = _certainty(result.change.mean_spread_interval)
        findings.insert(
            1, f"From {result.split} on, the mean spread changes by {moved}. {certainty}"
        )
    low, high = result.mean_spread_interval
    cards = [
        Card(
            "Mean spread", words.signed(mean, 3), unit, f"95% interval {words.span(low, high, 3)}"
        ),
        Card("Median", words.signed(result.median_spread, 3), unit, sign),
        Card("Above zero", words.percent(result.positive_share), "", "of the hours"),
        Card("Lowest hour", words.signed(spread.min()), unit, ""),
        Card("Highest hour", words.signed(spread.max()), unit, ""),
    ]
    hourly = {name: (p.by_hour, p.by_hour_interval) for name, p in periods_of(result).items()}
    panels = [
        Panel(
            "Mean by hour of the day", unit, "with 95% intervals", partial(_by_hour, hourly, 0), 3.0
        ),
        profiles.calendar(
            "Through the period", unit, "local", profiles.by_hour_of_day(times, spread)
        ),
        profiles.duration("Every hour's spread", unit, "hour", {"spread": spread}),
    ]
    extremes = [
        Table(
            [name.replace("Worst", "lowest").replace("Best", "highest"), *table.header[1:]],
            table.rows,
        )
        for name, table in tables.items()
        if name in _EXTREMES
    ]
    return [
        Section("The spread", f"{words.capital(sign)}.", panels, 2, (), findings, cards),
        Section("The widest hours", f"In {unit}, by local hour beginning.", [], tables=extremes),
    ]


def _certainty(interval: np.ndarray) -> str:
    low, high = interval
    if np.isnan(low):
        return "There are too few days for an interval."
    verdict = "includes zero, so chance could explain it" if low <= 0 <= high else "excludes zero"
    return f"The 95% interval, {words.span(low, high, 3)}, {verdict}."


def _demand(result: Spreads) -> list[Section]:
    if np.isnan(result.day_ahead_share):
        return []
    periods = periods_of(result).items()
    shares = {name: (p.share_by_hour, p.share_by_hour_interval) for name, p in periods}
    draw, share = partial(_by_hour, shares, 1), f"{result.day_ahead_share:.1%}"
    panel = Panel("Day-ahead over real-time demand", "", "with 95% intervals", draw, 3.0)
    card = Card("Day-ahead share", share, "", "of real-time demand")
    finding = f"Day-ahead demand is {share} of real-time demand."
    return [Section("Demand", "", [panel], 2, (), [finding], [card])]


def _by_hour(curves: dict[str, tuple[np.ndarray, np.ndarray]], level: float, axes: Axes) -> None:
    draw_profiles(axes, curves, "", level)
    axes.set_xlabel("local hour beginning")
    numbered(axes.yaxis)


def _ranked(ranking: Ranking) -> Section:
    table, unit, half = ranking.table, ranking.unit, _MOST_LOCATIONS // 2
    shown = table if len(table) <= _MOST_LOCATIONS else table.iloc[np.r_[:half, -half:0]]

    def draw(axes: Axes) -> None:
        rows = np.arange(len(shown))
        axes.axvline(0, color=MUTED, linewidth=0.7)
        axes.hlines(rows, shown.low, shown.high, color=BLUE, alpha=0.35, linewidth=3)
        axes.plot(shown.mean_spread, rows, "o", color=BLUE, markersize=5)
        axes.set_yticks(rows, [words.short(str(name)) for name in shown.index])
        axes.set_ylim(len(shown) - 0.5, -0.5)
        numbered(axes.xaxis)

    ends = [
        f"{words.signed(table.mean_spread.iloc[i], 3)} {unit} at {table.index[i]}" for i in (0, -1)
    ]
    certain = int(((table.low > 0) | (table.high < 0)).sum())
    findings = [
        f"The mean spread runs from {ends[0]} to {ends[1]}."
        if len(table) > 1
        else f"The mean spread is {ends[0]}.",
        f"Its 95% interval excludes zero at {certain:,} of {words.count(len(table), 'location')}.",
    ]
    note = "with 95% intervals" + f"; the {half} highest and lowest" * (len(shown) < len(table))
    panel = Panel("Mean spread", unit, note, draw, 0.5 + 0.22 * len(shown))
    caption = f"{words.capital(SIGNS[ranking.sign or TABLE_SIGN])}."
    return Section("By location", caption, [panel], 2, (), findings)
