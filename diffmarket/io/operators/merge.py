"""One value an hour from readings that may repeat, overlap or last minutes."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.stamps import DAY, HOUR, spelled
from diffmarket.io.operators.clock import offsets
from diffmarket.io.operators.export import WORDS

_USUAL_INTERVAL, _LONG_INTERVAL = 300, 900
_ROUNDING = 0.0101
"""How far an hourly price may be from the mean of its intervals: each is rounded to the cent."""


class Rows(NamedTuple):
    """One quantity's values, from any files. An open-ended interval starts where it ends."""

    start: np.ndarray
    end: np.ndarray
    value: np.ndarray
    file: np.ndarray
    row: np.ndarray
    offset: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Rows":
        return Rows(*(column[which] for column in self))


class Origin(NamedTuple):
    """What a file says of all its rows."""

    source: str
    zone: str | None
    has_offsets: bool
    currency: str | None


def joined(parts: list[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass
class Merger:
    """Merges one location's rows, a quantity at a time."""

    files: list[Origin]
    location: str
    zone: str | None
    shift: int
    """Seconds past each hour of UTC at which the market's hours begin: not 0 in India, say."""
    counts: Counter[str]

    def hourly(self, quantity: str, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The start of each hour and its value, which is NaN if only part of it is covered."""
        rows = self._distinct(quantity, rows)
        whole = (rows.end - rows.start == HOUR) & (self._floor(rows.start) == rows.start)
        hours, open_ended = rows.take(whole), rows.start == rows.end
        if whole.all():
            return hours.start, hours.value
        intervals = rows.take(~whole & ~open_ended)
        if open_ended.any():
            intervals = _sorted(joined([intervals, self._with_starts(rows.take(open_ended))]))
        overlaps = np.flatnonzero(intervals.start[1:] < intervals.end[:-1])
        if overlaps.size:
            raise self._conflict(quantity, intervals, overlaps)

        covered, means = self._means(intervals)
        starts = np.union1d(covered, hours.start)
        values, published = np.full(len(starts), np.nan), np.searchsorted(starts, hours.start)
        values[np.searchsorted(starts, covered)] = means
        apart = np.flatnonzero(np.abs(hours.value - values[published]) > _ROUNDING)
        if apart.size:
            hour, mean = hours.start[apart[0]], values[published[apart[0]]]
            inside = int(np.searchsorted(intervals.end, hour, "right"))
            raise InputError(
                f"conflicting {WORDS[quantity]}s for {self.location} at {self._when(hour)}: "
                f"{self._cell(hours, apart[0])}, but the intervals from "
                f"{self._place(intervals, inside)} average {mean:.2f}. "
                "Give the hourly files or the interval files, not both."
            )
        values[published] = hours.value
        return starts, values

    def _distinct(self, quantity: str, rows: Rows) -> Rows:
        """The rows in time order, each once."""
        rows = _sorted(rows)
        again = np.flatnonzero((np.diff(rows.start) == 0) & (np.diff(rows.end) == 0))
        # A spreadsheet keeps 15 digits, so a copy saved from one may differ in the last.
        differs = ~np.isclose(rows.value[again], rows.value[again + 1], rtol=1e-13, atol=0)
        if differs.any():
            raise self._conflict(quantity, rows, again[differs])
        self.counts[f"{WORDS[quantity]}s given twice and counted once"] += again.size
        return rows.take(np.delete(np.arange(len(rows.end)), again + 1))

    def _with_starts(self, rows: Rows) -> Rows:
        """Each interval runs from the end of the one before, unless rows are missing between."""
        hour = self._floor(rows.end - 1)
        previous = np.concatenate([[0], rows.end])[:-1]
        if self.zone:  # a day's first interval begins at midnight
            opens_day = (hour + offsets(hour, self.zone)) % DAY == 0
            previous = np.where(opens_day & (previous < hour - _LONG_INTERVAL), hour, previous)
        step = rows.end - previous
        follows = (step <= _LONG_INTERVAL) | (previous >= hour)
        # After a gap, an interval that ends early in its hour began with the hour.
        fresh = np.where(rows.end - hour <= _LONG_INTERVAL, hour, rows.end - _USUAL_INTERVAL)
        long = np.sum(follows & (step > _LONG_INTERVAL))
        self.counts["intervals longer than 15 minutes, where rows may be missing"] += long
        return rows._replace(start=np.where(follows, previous, fresh))

    def _means(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Each hour's mean, weighted by time. An interval that spans two hours counts in both."""
        hour = self._floor(rows.start)
        inside = np.minimum(rows.end, hour + HOUR) - rows.start
        seconds = np.concatenate([inside, rows.end - rows.start - inside])
        used = seconds > 0
        hours, index = np.unique(np.concatenate([hour, hour + HOUR])[used], return_inverse=True)
        covered = np.bincount(index, seconds[used])
        total = np.bincount(index, (seconds * np.tile(rows.value, 2))[used])
        return hours, np.where(covered == HOUR, total / HOUR, np.nan)

    def _floor(self, instants: np.ndarray) -> np.ndarray:
        return instants - (instants - self.shift) % HOUR

    def _conflict(self, quantity: str, rows: Rows, places: np.ndarray) -> InputError:
        first = int(places[0])
        more = f" There are {places.size - 1:,} more conflicts." if places.size > 1 else ""
        origin = self.files[rows.file[first]]
        clock_only = not (origin.zone or origin.has_offsets)
        hint = " If the clock went back in that hour, give the time zone." if clock_only else ""
        return InputError(
            f"conflicting duplicates of the {WORDS[quantity]} for {self.location} at "
            f"{self._when(rows.start[first + 1])}: {self._cell(rows, first)}, and "
            f"{self._cell(rows, first + 1)}.{more}{hint}"
        )

    def _cell(self, rows: Rows, index: int) -> str:
        return f"{rows.value[index]:.10g} in {self._place(rows, index)}"

    def _place(self, rows: Rows, index: int) -> str:
        return f"{self.files[rows.file[index]].source}, row {rows.row[index]}"

    def _when(self, instant: int) -> str:
        if self.zone:
            return spelled(instant + offsets(np.array([instant]), self.zone)[0])
        return spelled(instant) + " UTC" * self.files[0].has_offsets


def _sorted(rows: Rows) -> Rows:
    return rows.take(np.lexsort((rows.end, rows.start)))
