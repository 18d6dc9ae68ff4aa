"""From matched hours to spreads, shares and their change across a date."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from diffmarket.analysis.spreads.bootstrap import Estimate, ratio_of_sums
from diffmarket.analysis.spreads.result import Spreads, Statistics
from diffmarket.errors import InputError, listed
from diffmarket.io.operators import Hours, read_hours
from diffmarket.io.operators.export import DEMANDS, PRICES, WORDS


def spreads(
    files: Any,
    location: str | int | None = None,
    *,
    split: str | datetime.date | None = None,
    timezone: str | None = None,
    seed: int = 0,
) -> Spreads:
    """Measure day-ahead minus real-time prices, and the day-ahead share of demand.

    `files` is a path or a DataFrame, or several in any order: exports of NYISO, PJM, ISO New
    England or CAISO, zip archives or folders of them, or plain tables. `location` may be left out
    if they hold only one. `split` compares the local days before that date with those from it on.
    `timezone` is the market's, for plain tables. `seed` seeds the bootstrap.
    """
    split = None if split is None else _date(split)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is a whole number from 0, not {seed!r}")
    hours = read_hours(files, location, timezone)
    pair = PRICES if any(name in hours.table for name in PRICES) else DEMANDS
    table, unmatched = _matched(hours, pair)
    if pair == PRICES:
        table.insert(3, "spread", table[PRICES[0]] - table[PRICES[1]])
    dates = _dates(table)

    streams = np.random.default_rng(seed).spawn(3)
    whole = _estimates(table, streams[0])
    before = after = change = None
    if split:
        early = dates < np.datetime64(split)
        if early.all() or not early.any():
            raise InputError(
                f"no matched hour comes {'on or after' if early.all() else 'before'} {split}: "
                f"they run from {dates.min()} to {dates.max()}"
            )
        old, new = _estimates(table[early], streams[1]), _estimates(table[~early], streams[2])
        before, after = _statistics(table[early], *old), _statistics(table[~early], *new)
        change = _statistics(table, new[0] - old[0], new[1] - old[1])

    held = hours.table.index[hours.table[list(pair)].notna().any(axis=1) | _partial(hours, pair)]
    first, last = table.index[[0, -1]]
    span = (last - first) // pd.Timedelta(hours=1) + 1
    return Spreads(
        **vars(_statistics(table, *whole)),
        location=hours.location,
        clock=hours.clock,
        first_day=dates.min().item(),
        last_day=dates.max().item(),
        unmatched_hours=sum(unmatched.values()),
        unmatched=unmatched,
        missing_hours=int(span - np.sum((held >= first) & (held <= last))),
        split=split,
        before=before,
        after=after,
        change=change,
        notes=hours.notes + _demand_notes(table, whole[1]),
        hourly=table,
    )


def _date(split: object) -> datetime.date:
    try:
        moment = datetime.datetime.fromisoformat(str(split).strip())
    except ValueError:
        raise InputError(f"the split is a date such as 2011-02-01, not {split!r}") from None
    if moment.time() != datetime.time():
        raise InputError(f"the split is a date without a time of day, not {split!r}")
    return moment.date()


def _dates(table: pd.DataFrame) -> np.ndarray:
    return table["local_time"].to_numpy().astype("M8[D]")


def _partial(hours: Hours, pair: tuple[str, str]) -> pd.Series:
    return hours.partial[list(pair)].any(axis=1)


def _matched(hours: Hours, pair: tuple[str, str]) -> tuple[pd.DataFrame, dict[str, int]]:
    """The hours that have both markets, and the others counted by cause."""
    for name in pair:
        if name not in hours.table:
            others = f" Files without it hold {listed(hours.others)}." if hours.others else ""
            raise InputError(
                f"the files hold no {WORDS[name]}s for {hours.location}, "
                f"only {_holdings(hours)}.{others}"
            )
    day_ahead, real_time = (hours.table[name].notna() for name in pair)
    if not (day_ahead & real_time).any():
        raise InputError(
            f"no hour has both markets for {hours.location}: the files hold {_holdings(hours)}"
        )
    partial = _partial(hours, pair)
    unmatched = {
        "day_ahead_only": int(np.sum(day_ahead & ~real_time & ~partial)),
        "real_time_only": int(np.sum(real_time & ~day_ahead & ~partial)),
        "incomplete": int(partial.sum()),
    }
    return hours.table[day_ahead & real_time].copy(), unmatched


def _holdings(hours: Hours) -> str:
    def holding(name: str) -> str:
        dates = _dates(hours.table[hours.table[name].notna()])
        if not dates.size:
            return f"{WORDS[name]}s that cover no whole hour"
        return f"{WORDS[name]}s from {dates.min()} to {dates.max()}"

    return " and ".join(holding(name) for name in WORDS if name in hours.table)


def _estimates(table: pd.DataFrame, random: np.random.Generator) -> tuple[Estimate, Estimate]:
    """The mean spread and the day-ahead share."""
    spread, day_ahead, real_time = table.reindex(columns=["spread", *DEMANDS]).to_numpy(float).T
    local_time = table["local_time"].to_numpy()
    return (
        ratio_of_sums(spread, np.ones(len(table)), local_time, random),
        ratio_of_sums(day_ahead, real_time, local_time, random),
    )


def _statistics(table: pd.DataFrame, spread: Estimate, share: Estimate) -> Statistics:
    spread_intervals, share_intervals = spread.intervals(), share.intervals()
    return Statistics(
        hours=len(table),
        days=len(np.unique(_dates(table))),
        mean_spread=float(spread.values[-1]),
        mean_spread_interval=spread_intervals[-1],
        by_hour=spread.values[:-1],
        by_hour_interval=spread_intervals[:-1],
        demand_hours=share.hours,
        day_ahead_share=float(share.values[-1]),
        day_ahead_share_interval=share_intervals[-1],
        share_by_hour=share.values[:-1],
        share_by_hour_interval=share_intervals[:-1],
    )


def _demand_notes(table: pd.DataFrame, share: Estimate) -> list[str]:
    lacking = len(table) - share.hours
    if lacking and any(name in table for name in DEMANDS):
        return [f"matched hours left out of the share for lack of one market's demand: {lacking:,}"]
    return []
