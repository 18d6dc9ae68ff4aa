"""One value an hour from readings that may repeat, overlap or last minutes."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffmarket.errors import InputError
from diffmarket.formats.stamps import DAY, HOUR, spelled
from diffmarket.io.operators.clock import offsets
from diffmarket.io.operators.export import WORDS, Readings

_USUAL_INTERVAL, _LONG_INTERVAL = 300, 900
_ROUNDING = 0.0101
"""How far an hourly price may be from the mean of its intervals: each is rounded to the cent."""


class _Rows(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    value: np.ndarray
    file: np.ndarray
    row: np.ndarray

    def take(self, which: np.ndarray) -> "_Rows":
        return _Rows(*(column[which] for column in self))


@dataclass
class Merger:
    """Merges one location's readings, a quantity at a time."""

    readings: list[Readings]
    location: str
    zone: str | None
    shift: int
    """Seconds past each hour of UTC at which the market's hours begin: not 0 in India, say."""
    counts: Counter[str]

    def hourly(self, quantity: str) -> pd.Series:
        """A quantity by the start of the hour. An hour that is only partly covered is NaN."""
        stated, open_ended = (self._distinct(quantity, ended) for ended in (False, True))
        whole = (stated.end - stated.start == HOUR) & (self._floor(stated.start) == stated.start)
        hours = stated.take(whole)
        intervals = _sorted([stated.take(~whole), self._with_starts(open_ended)])
        overlaps = np.flatnonzero(intervals.start[1:] < intervals.end[:-1])
        if overlaps.size:
            raise self._conflict(quantity, intervals, overlaps)

        means, published = self._means(intervals), pd.Series(hours.value, hours.start)
        apart = np.flatnonzero((published - means.reindex(hours.start)).abs() > _ROUNDING)
        if apart.size:
            hour = hours.start[apart[0]]
            inside = int(np.searchsorted(intervals.end, hour, "right"))
            raise InputError(
                f"conflicting {WORDS[quantity]}s for {self.location} at {self._when(hour)}: "
                f"{self._cell(hours, apart[0])}, but the intervals from "
                f"{self._place(intervals, inside)} average {means[hour]:.2f}. "
                "Give the hourly files or the interval files, not both."
            )
        return pd.concat([published, means.drop(hours.start, errors="ignore")]).sort_index()

    def _distinct(self, quantity: str, open_ended: bool) -> _Rows:
        """The rows in time order, each once. An open-ended interval starts where it ends."""
        rows = _sorted(
            [
                _Rows(
                    r.end if r.start is None else r.start,
                    r.end,
                    r.values[quantity],
                    np.full(len(r.end), file),
                    r.rows,
                )
                for file, r in enumerate(self.readings)
                if quantity in r.values and (r.start is None) == open_ended
            ]
        )
        rows = rows.take(~np.isnan(rows.value))
        again = np.flatnonzero((np.diff(rows.start) == 0) & (np.diff(rows.end) == 0))
        # A spreadsheet keeps 15 digits, so a copy saved from one may differ in the last.
        differs = ~np.isclose(rows.value[again], rows.value[again + 1], rtol=1e-13, atol=0)
        if differs.any():
            raise self._conflict(quantity, rows, again[differs])
        self.counts[f"{WORDS[quantity]}s given twice and counted once"] += again.size
        return rows.take(np.delete(np.arange(len(rows.end)), again + 1))

    def _with_starts(self, rows: _Rows) -> _Rows:
        """Each interval runs from the end of the one before, unless rows are missing between."""
        hour = self._floor(rows.end - 1)
        previous = np.concatenate([[0], rows.end])[:-1]
        if self.zone:  # a day's first interval begins at midnight
            opens_day = (hour + offsets(hour, self.zone)) % DAY == 0
            previous = np.where(opens_day & (previous < hour - _LONG_INTERVAL), hour, previous)
        step = rows.end - previous
        joined = (step <= _LONG_INTERVAL) | (previous >= hour)
        # After a gap, an interval that ends early in its hour began with the hour.
        fresh = np.where(rows.end - hour <= _LONG_INTERVAL, hour, rows.end - _USUAL_INTERVAL)
        long = np.sum(joined & (step > _LONG_INTERVAL))
        self.counts["intervals longer than 15 minutes, where rows may be missing"] += long
        return rows._replace(start=np.where(joined, previous, fresh))

    def _means(self, rows: _Rows) -> pd.Series:
        """Each hour's mean, weighted by time. An interval that spans two hours counts in both."""
        hour = self._floor(rows.start)
        inside = np.minimum(rows.end, hour + HOUR) - rows.start
        seconds = np.concatenate([inside, rows.end - rows.start - inside])
        used = seconds > 0
        hours, index = np.unique(np.concatenate([hour, hour + HOUR])[used], return_inverse=True)
        covered = np.bincount(index, seconds[used])
        total = np.bincount(index, (seconds * np.tile(rows.value, 2))[used])
        return pd.Series(np.where(covered == HOUR, total / HOUR, np.nan), hours)

    def _floor(self, instants: np.ndarray) -> np.ndarray:
        return instants - (instants - self.shift) % HOUR

    def _conflict(self, quantity: str, rows: _Rows, places: np.ndarray) -> InputError:
        first = int(places[0])
        more = f" There are {places.size - 1:,} more conflicts." if places.size > 1 else ""
        readings = self.readings[rows.file[first]]
        clock_only = readings.zone is None and readings.offset is None
        hint = " If the clock went back in that hour, give the time zone." if clock_only else ""
        return InputError(
            f"conflicting duplicates of the {WORDS[quantity]} for {self.location} at "
            f"{self._when(rows.start[first + 1])}: {self._cell(rows, first)}, and "
            f"{self._cell(rows, first + 1)}.{more}{hint}"
        )

    def _cell(self, rows: _Rows, index: int) -> str:
        return f"{rows.value[index]:.10g} in {self._place(rows, index)}"

    def _place(self, rows: _Rows, index: int) -> str:
        return f"{self.readings[rows.file[index]].source}, row {rows.row[index]}"

    def _when(self, instant: int) -> str:
        if self.zone:
            return spelled(instant + offsets(np.array([instant]), self.zone)[0])
        return spelled(instant) + " UTC" * (self.readings[0].offset is not None)


def _sorted(parts: list[_Rows]) -> _Rows:
    nothing = _Rows(*(np.empty(0, kind) for kind in (int, int, float, int, int)))
    rows = _Rows(*map(np.concatenate, zip(nothing, *parts, strict=True)))
    return rows.take(np.lexsort((rows.end, rows.start)))
