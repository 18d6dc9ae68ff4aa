"""Measured spreads as text and as HTML."""

from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from diffmarket.analysis.spreads.matching import SIGNS, TABLE_SIGN, higher_price
from diffmarket.engine.display import Table, aligned, html_page

_UNMATCHED = {
    "day_ahead_only": "day-ahead only",
    "real_time_only": "real-time only",
    "incomplete": "covered only in part",
}
_INTERVALS = "Brackets hold 95% intervals from a bootstrap over whole days."
_MOST_REASONS = 3


class _Measure(NamedTuple):
    overall: str
    profile: str
    digits: int


_SPREAD = _Measure("mean_spread", "by_hour", 2)
_SHARE = _Measure("day_ahead_share", "share_by_hour", 4)


def as_text(sentences: list[str], tables: dict[str, Table]) -> str:
    parts = [f"{title}\n{aligned(table)}" for title, table in tables.items()]
    return "\n\n".join(["\n".join(sentences), *parts])


def as_html(sentences: list[str], tables: dict[str, Table]) -> str:
    titled = [
        Table([f"{title}, by {table.header[0]}", *table.header[1:]], table.rows)
        for title, table in tables.items()
    ]
    return html_page(sentences, titled)


def of_spreads(result: Any) -> tuple[list[str], dict[str, Table]]:
    periods = {"whole period": result}
    if result.split:
        periods |= {"before": result.before, "after": result.after, "change": result.change}
    tables = {}
    if not np.isnan(result.mean_spread):
        tables[_title(result)] = _by_hour(periods, _SPREAD)
        tables["Hourly spreads"] = _distribution(periods)
        tables["Worst hours"] = _extremes(result.worst_hours)
        tables["Best hours"] = _extremes(result.best_hours)
    if not np.isnan(result.day_ahead_share):
        tables["Day-ahead share of demand"] = _by_hour(periods, _SHARE)
    return _sentences(result), tables


def of_ranking(ranking: Any) -> tuple[list[str], dict[str, Table]]:
    count, left_out = len(ranking.table), ranking.left_out
    lines = [
        f"{count:,} location{'s' * (count > 1)}, the highest mean spread first",
        _sign_in_words(ranking.sign),
        *(f"Left out: {reason}" for reason in islice(left_out.values(), _MOST_REASONS)),
    ]
    if len(left_out) > _MOST_REASONS:
        lines.append(f"Left out: {len(left_out) - _MOST_REASONS:,} more, listed in left_out")
    header = ["location", "hours", "mean", "95%", "median", "positive", "worst", "best"]
    rows = [
        [
            row.Index,
            f"{row.hours:,}",
            _number(row.mean_spread),
            _bracket(row.low, row.high),
            _number(row.median_spread),
            f"{row.positive_share:.1%}",
            _number(row.worst_spread),
            _number(row.best_spread),
        ]
        for row in ranking.table.itertuples()
    ]
    notes = [f"Note: {note}" for note in ranking.notes]
    return [*lines, *notes, _INTERVALS], {_title(ranking): Table(header, rows)}


def _sign_in_words(sign: str | None) -> str:
    words, higher = SIGNS[sign or TABLE_SIGN], higher_price(sign)
    return f"A spread is {words}: above zero, {higher} is the higher price."


def _title(result: Any) -> str:
    return f"Spread, {SIGNS[result.sign or TABLE_SIGN]} ({result.unit})"


def _sentences(result: Any) -> list[str]:
    causes = [f"{n:,} {_UNMATCHED[cause]}" for cause, n in result.unmatched.items() if n]
    lines = [
        f"{result.location}: {result.hours:,} matched hours on {result.days:,} days, "
        f"{result.first_day} to {result.last_day} (local time: {result.clock})",
        f"Unmatched hours: {result.unmatched_hours:,}" + f" ({', '.join(causes)})" * bool(causes),
    ]
    if result.missing_hours:
        lines.append(f"Hours of that period in no file: {result.missing_hours:,}")
    if result.split:
        lines.append(
            f"Split at {result.split}: {result.before.hours:,} hours before, "
            f"{result.after.hours:,} from that day on"
        )
    if result.worst_hours:
        lines.append(_sign_in_words(result.sign))
        lines.append(
            f"The mean is {_number(result.mean_spread)} {result.unit}, the median "
            f"{_number(result.median_spread)} and the worst hour "
            f"{_number(result.worst_hours[0]['spread'])}. {result.positive_share:.1%} of hours are "
            "above zero."
        )
    return [*lines, *(f"Note: {note}" for note in result.notes), _INTERVALS]


def _by_hour(periods: dict[str, Any], measure: _Measure) -> Table:
    hours = ["all", *(f"{hour:02}:00" for hour in range(24))]
    columns = []
    for period in periods.values():
        values, intervals = (
            [getattr(period, measure.overall + kind), *getattr(period, measure.profile + kind)]
            for kind in ("", "_interval")
        )
        columns.append([_number(value, measure.digits) for value in values])
        columns.append([_bracket(low, high, measure.digits) for low, high in intervals])
    header = ["hour", *(title for name in periods for title in (name, "95%"))]
    return Table(header, list(map(list, zip(hours, *columns, strict=True))))


def _distribution(periods: dict[str, Any]) -> Table:
    rows = [
        ["median" if x == 0.5 else f"{x:.0%}", *(_number(p.quantiles[x]) for p in periods.values())]
        for x in periods["whole period"].quantiles
    ]
    rows.append(["above zero", *(f"{period.positive_share:z.1%}" for period in periods.values())])
    return Table(["quantile", *periods], rows)


def _extremes(hours: list[dict[str, Any]]) -> Table:
    rows = [
        [f"{time:%Y-%m-%d %H:%M}", *map(_number, numbers)]
        for time, *numbers in (hour.values() for hour in hours)
    ]
    return Table(["local hour beginning", "day-ahead", "real-time", "spread"], rows)


def _number(value: float, digits: int = 2) -> str:
    return "–" if np.isnan(value) else f"{value:z,.{digits}f}"


def _bracket(low: float, high: float, digits: int = 2) -> str:
    return "–" if np.isnan(low) else f"[{_number(low, digits)}, {_number(high, digits)}]"
