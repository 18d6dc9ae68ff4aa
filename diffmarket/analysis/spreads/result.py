"""What `spreads` returns."""

import datetime
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from diffmarket.analysis.spreads import display


@dataclass(frozen=True, eq=False)
class Statistics:
    """Spreads (by default day-ahead minus real-time) and day-ahead shares of demand over a period.

    Profiles have a value for each local hour beginning, 0 to 23. An interval is the low and high
    end of a 95% bootstrap interval. What the files do not hold is NaN.
    """

    hours: int
    """Hours with both prices or, in files without prices, with both demands."""
    days: int
    mean_spread: float
    mean_spread_interval: np.ndarray
    by_hour: np.ndarray
    by_hour_interval: np.ndarray
    demand_hours: int
    day_ahead_share: float
    """Total day-ahead demand over total real-time demand."""
    day_ahead_share_interval: np.ndarray
    share_by_hour: np.ndarray
    share_by_hour_interval: np.ndarray
    median_spread: float
    quantiles: dict[float, float]
    """Of the hourly spreads, by level from 0.01 to 0.99."""
    positive_share: float
    """The share of hours with a spread above zero."""
    worst_hours: list[dict[str, Any]]
    """The five lowest spreads, each with its `local_time` and the two prices."""
    best_hours: list[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them."""
        names = (field.name for field in fields(self) if field.name != "hourly")
        return {name: _plain(getattr(self, name)) for name in names}


@dataclass(frozen=True, eq=False, repr=False)
class Spreads(Statistics):
    """The statistics of all matched hours at one location, and of each side of a split."""

    location: str
    clock: str
    """The time zone of local hours, or "as written" where the files' own times are used."""
    first_day: datetime.date
    last_day: datetime.date
    unmatched_hours: int
    unmatched: dict[str, int]
    """Hours left out: `day_ahead_only`, `real_time_only` and, if covered in part, `incomplete`."""
    missing_hours: int
    """Hours between the first and the last that no file holds."""
    split: datetime.date | None
    before: Statistics | None
    after: Statistics | None
    change: Statistics | None
    """After minus before."""
    sign: str | None
    """The sign that was asked for, "da-rt" or "rt-da". Otherwise day-ahead minus real-time."""
    unit: str
    notes: list[str]
    hourly: pd.DataFrame
    """The matched hours: `local_time`, the prices and `spread`, and the demands."""

    def __repr__(self) -> str:
        return display.as_text(*display.of_spreads(self))

    def _repr_html_(self) -> str:
        return display.as_html(*display.of_spreads(self))


def _plain(value: Any) -> Any:
    if isinstance(value, Statistics):
        return value.to_dict()
    if isinstance(value, dict):
        return {str(name): _plain(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value.tolist() if isinstance(value, np.ndarray) else value
