"""Ratios of sums by hour of the day, with intervals from resampling whole days."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from diffmarket.errors import InputError

RESAMPLES = 2000
CONFIDENCE = 0.95
_ENDS = (1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2
_FEWEST_DAYS = 2
_BATCH = 100
"""Resamples drawn at a time, which bounds memory over decades of days."""


@dataclass(frozen=True)
class Estimate:
    """Values for the 24 hours of the day and, last, for all hours; and the same a resample."""

    values: np.ndarray
    resampled: np.ndarray
    hours: int

    def __sub__(self, other: "Estimate") -> "Estimate":
        resampled = self.resampled - other.resampled
        return Estimate(self.values - other.values, resampled, self.hours + other.hours)

    def intervals(self) -> np.ndarray:
        """Each value's percentile interval, over the resamples in which it is defined."""
        defined = (column[~np.isnan(column)] for column in self.resampled.T)
        return np.array([np.quantile(x, _ENDS) if x.size else [np.nan, np.nan] for x in defined])


class MeanIntervals:
    """The interval of a mean over all hours, as `ratio_of_sums` has it, for many locations."""

    def __init__(self, seed: int) -> None:
        streams_of(seed)
        self._drawn = lru_cache(maxsize=8)(lambda days: _all_times_drawn(days, seed))

    def of(self, values: np.ndarray, local_time: np.ndarray) -> np.ndarray:
        day = np.unique(local_time.astype("M8[D]"), return_inverse=True)[1]
        if day.max() + 1 < _FEWEST_DAYS:
            return np.full(2, np.nan)
        times = self._drawn(day.max() + 1)
        return np.quantile(times @ np.bincount(day, values) / (times @ np.bincount(day)), _ENDS)


def streams_of(seed: int) -> list[np.random.Generator]:
    """Random numbers for the whole period, and for each side of a split."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is a whole number from 0, not {seed!r}")
    return np.random.default_rng(seed).spawn(3)


def ratio_of_sums(
    top: np.ndarray, bottom: np.ndarray, local_time: np.ndarray, random: np.random.Generator
) -> Estimate:
    """`sum(top) / sum(bottom)` over the hours that have both. A mean has ones at the bottom."""
    both = ~np.isnan(top + bottom)
    date, hour = np.divmod(local_time[both].astype("M8[h]").astype(np.int64), 24)
    dates, day = np.unique(date, return_inverse=True)
    days = len(dates)

    def by_day(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(day * 24 + hour, values[both], days * 24).reshape(days, 24)
        return np.column_stack([sums, sums.sum(axis=1)])

    tops, bottoms = by_day(top), by_day(bottom)
    resampled = np.full((RESAMPLES, 25), np.nan)
    if days >= _FEWEST_DAYS:
        for batch in np.split(resampled, RESAMPLES // _BATCH):
            times = _times_drawn(days, random)
            batch[:] = _ratio(times @ tops, times @ bottoms)
        # One day resamples only to itself, which would pass for certainty.
        resampled[:, (by_day(np.ones(len(top))) > 0).sum(axis=0) < _FEWEST_DAYS] = np.nan
    return Estimate(_ratio(tops.sum(axis=0), bottoms.sum(axis=0)), resampled, int(both.sum()))


def _times_drawn(days: int, random: np.random.Generator) -> np.ndarray:
    """How often each resample of a batch draws each day: a circular block bootstrap.

    Weather lasts, so days are drawn in runs. Their length is the usual cube root of the sample's.
    """
    run = int(np.cbrt(days + 0.5))
    firsts = random.integers(days, size=(_BATCH, -(-days // run), 1))
    drawn = (firsts + np.arange(run)).reshape(_BATCH, -1)[:, :days] % days
    drawn += days * np.arange(_BATCH)[:, None]
    return np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)


def _all_times_drawn(days: int, seed: int) -> np.ndarray:
    random = streams_of(seed)[0]
    return np.vstack([_times_drawn(days, random) for _ in range(RESAMPLES // _BATCH)], dtype=float)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom != 0)
