"""From matched hours to spreads, shares and their change across a date."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from diffmarket.analysis.spreads.bootstrap import Estimate, ratio_of_sums, streams_of
from diffmarket.analysis.spreads.distribution import difference, distribution
from diffmarket.analysis.spreads.matching import known_sign, match, spread_of
from diffmarket.analysis.spreads.result import Spreads, Statistics
from diffmarket.errors import InputError
from diffmarket.io.operators import Hours, notes_of, read_hours
from diffmarket.io.operators.export import DEMANDS, PRICES


def spreads(
    files: Any,
    location: str | int | None = None,
    *,
    split: str | datetime.date | None = None,
    timezone: str | None = None,
    seed: int = 0,
    sign: str | None = None,
) -> Spreads:
    """Measure day-ahead minus real-time prices, and the day-ahead share of demand.

    The profiles by hour of the day are those of Capponi, Iyengar, Yang and Bienstock, "Virtual
    Trading in Multi-Settlement Electricity Markets".

    Args:
        files: A path or a DataFrame, or several in any order: exports of NYISO, PJM, ISO New
            England, CAISO, ERCOT, MISO or SPP, zip archives or folders of them, frames of
            gridstatus, or plain tables.
        location: A zone or node. It may be left out if the files hold only one.
        split: A date, to compare the local days before it with those from it on.
        timezone: The market's, such as "America/Chicago", for plain tables.
        seed: Seeds the bootstrap; 0 by default.
        sign: "da-rt" or "rt-da", for the numbers and the plot alike. By default the numbers are
            day-ahead minus real-time, and the plot is the reverse.

    Returns:
        The `mean_spread` with its interval, the `median_spread`, `quantiles`, `worst_hours` and
        profile `by_hour`, in the files' `unit`, and the matched prices as `hourly`.

    Example:
        >>> import diffmarket as dm
        >>> import pandas as pd
        >>> hours = pd.date_range("2024-01-01", periods=48, freq="h", tz="UTC")
        >>> table = pd.DataFrame({"time": hours, "price_day_ahead": 32.0, "price_real_time": 30.0})
        >>> result = dm.spreads(table)
        >>> print(result.hours, result.mean_spread)
        48 2.0
    """
    split = None if split is None else _date(split)
    streams, sign = streams_of(seed), known_sign(sign)
    hours, counts = read_hours(files, location, timezone)
    notes = notes_of(counts)
    try:
        matched = match(hours)
    except InputError as error:
        raise InputError("\nNote: ".join([str(error), *notes])) from None
    table = _hourly(hours, sign)[matched.which].copy()
    dates = _dates(table)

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
        change = _statistics(table, new[0] - old[0], new[1] - old[1], difference(new[2], old[2]))

    return Spreads(
        **vars(_statistics(table, *whole)),
        location=hours.location,
        clock=hours.clock,
        first_day=dates.min().item(),
        last_day=dates.max().item(),
        unmatched_hours=sum(matched.unmatched.values()),
        unmatched=matched.unmatched,
        missing_hours=matched.missing,
        split=split,
        before=before,
        after=after,
        change=change,
        sign=sign,
        unit=f"{hours.currency or '$'}/MWh",
        notes=notes + _demand_notes(table, whole[1]),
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


def _hourly(hours: Hours, sign: str | None) -> pd.DataFrame:
    index = pd.DatetimeIndex(hours.start, tz="UTC" if hours.is_utc else None, name="hour_beginning")
    table = pd.DataFrame({"local_time": hours.local_time, **hours.values}, index)
    if PRICES[0] in table:
        table.insert(3, "spread", spread_of(hours.values, sign))
    return table


def _dates(table: pd.DataFrame) -> np.ndarray:
    return table["local_time"].to_numpy().astype("M8[D]")


def _estimates(
    table: pd.DataFrame, random: np.random.Generator
) -> tuple[Estimate, Estimate, dict[str, Any]]:
    """The mean spread, the day-ahead share and the distribution of spreads."""
    spread, day_ahead, real_time = table.reindex(columns=["spread", *DEMANDS]).to_numpy(float).T
    local_time = table["local_time"].to_numpy()
    return (
        ratio_of_sums(spread, np.ones(len(table)), local_time, random),
        ratio_of_sums(day_ahead, real_time, local_time, random),
        distribution(table),
    )


def _statistics(
    table: pd.DataFrame, spread: Estimate, share: Estimate, shape: dict[str, Any]
) -> Statistics:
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
        **shape,
    )


def _demand_notes(table: pd.DataFrame, share: Estimate) -> list[str]:
    lacking = len(table) - share.hours
    if lacking and any(name in table for name in DEMANDS):
        return [f"matched hours left out of the share for lack of one market's demand: {lacking:,}"]
    return []
