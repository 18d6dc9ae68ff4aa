"""Measured spreads as text and as HTML."""

from typing import Any, NamedTuple

import numpy as np

from diffmarket.engine.display import Table, aligned, html_page

_UNMATCHED = {
    "day_ahead_only": "day-ahead only",
    "real_time_only": "real-time only",
    "incomplete": "covered only in part",
}


class _Measure(NamedTuple):
    title: str
    overall: str
    profile: str
    digits: int


_MEASURES = (
    _Measure("Spread, day-ahead minus real-time ($/MWh)", "mean_spread", "by_hour", 2),
    _Measure("Day-ahead share of demand", "day_ahead_share", "share_by_hour", 4),
)


def as_text(result: Any) -> str:
    parts = [f"{title}\n{aligned(table)}" for title, table in _tables(result).items()]
    return "\n\n".join(["\n".join(_sentences(result)), *parts])


def as_html(result: Any) -> str:
    tables = _tables(result).items()
    titled = [Table([f"{title}, by {t.header[0]}", *t.header[1:]], t.rows) for title, t in tables]
    return html_page(_sentences(result), titled)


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
    notes = [f"Note: {note}" for note in result.notes]
    return [*lines, *notes, "Brackets hold 95% intervals from a bootstrap over whole days."]


def _tables(result: Any) -> dict[str, Table]:
    periods = {"whole period": result}
    if result.split:
        periods |= {"before": result.before, "after": result.after, "change": result.change}
    hours = ["all", *(f"{hour:02}:00" for hour in range(24))]
    tables = {}
    for measure in _MEASURES:
        if not np.isnan(getattr(result, measure.overall)):
            columns = [column for period in periods.values() for column in _cells(period, measure)]
            header = ["hour", *(title for name in periods for title in (name, "95%"))]
            tables[measure.title] = Table(
                header, list(map(list, zip(hours, *columns, strict=True)))
            )
    return tables


def _cells(period: Any, measure: _Measure) -> tuple[list[str], list[str]]:
    def text(value: float) -> str:
        return "–" if np.isnan(value) else f"{value:z,.{measure.digits}f}"

    values, intervals = (
        [getattr(period, measure.overall + kind), *getattr(period, measure.profile + kind)]
        for kind in ("", "_interval")
    )
    brackets = ["–" if np.isnan(low) else f"[{text(low)}, {text(high)}]" for low, high in intervals]
    return [text(value) for value in values], brackets
