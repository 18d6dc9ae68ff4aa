"""What every operator's file is read into."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffmarket.formats.tables import Table

PRICES = DAY_AHEAD_PRICE, REAL_TIME_PRICE = "day_ahead_price", "real_time_price"
DEMANDS = DAY_AHEAD_DEMAND, REAL_TIME_DEMAND = "day_ahead_demand", "real_time_demand"
WORDS = {
    DAY_AHEAD_PRICE: "day-ahead price",
    REAL_TIME_PRICE: "real-time price",
    DAY_AHEAD_DEMAND: "day-ahead demand",
    REAL_TIME_DEMAND: "real-time demand",
}
_MARKET_WORDS = {
    DAY_AHEAD_PRICE: r"day[\W_]?ahead|(?<![a-z])dam?(?![a-z])",
    REAL_TIME_PRICE: r"real[\W_]?time|(?<![a-z])(rt|rtm|rtbm)(?![a-z])",
}


class Location(NamedTuple):
    name: str
    id: str = ""


class Part(NamedTuple):
    """Rows of a table, each location's together and in the order of the file."""

    table: Table
    place: np.ndarray
    """Each row's index into the export's locations."""

    def where(self, kept: np.ndarray) -> "Part":
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def take(self, rows: np.ndarray) -> "Part":
        return Part(self.table.take(rows), self.place[rows])


@dataclass(frozen=True)
class Readings:
    """A file's values at some of its locations. Times are seconds since 1970 in UTC."""

    source: str
    rows: np.ndarray
    place: np.ndarray
    start: np.ndarray
    """Equal to `end` where an interval runs from the end of the one before, in whichever file."""
    end: np.ndarray
    values: Mapping[str, np.ndarray]
    """By quantity, with NaN in the rows that are of another."""
    zone: str | None
    """The market's time zone, where it is known."""
    offset: np.ndarray | None = None
    """Without a zone, each row's offset from UTC. With neither, times are as written, not UTC."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """How many rows each note for the user applies to."""
    currency: str | None = "$"


def readings(
    part: Part,
    start: np.ndarray,
    end: np.ndarray,
    values: Mapping[str, np.ndarray],
    zone: str,
    counts: Mapping[str, int],
) -> Readings:
    """An operator's values for each row of `part`."""
    table = part.table
    return Readings(
        table.source, table.row_numbers, part.place, start, end, values, zone, None, counts
    )


def no_readings(source: str, counts: Mapping[str, int]) -> Readings:
    none = np.empty(0, int)
    return Readings(source, none, none, none, none, {}, None, None, counts)


class Export(NamedTuple):
    """A recognised table: the locations that it holds, and how to read some of them."""

    locations: list[Location]
    read: Callable[[np.ndarray], Readings]
    """The values at the locations that a mask chooses."""


def has_columns(table: Table, *names: str) -> bool:
    """Whether a table has each of the columns, which may have several names: `A or B`."""
    return all(column_of(table, name) for name in names)


def column_of(table: Table, names: str) -> str:
    """The first that a table has of `A or B`, or the empty text."""
    return next(filter(None, map(table.find, names.split(" or "))), "")


def by_location(
    table: Table, names: str, read: Callable[[Part], Readings], ids: str | None = None
) -> Export:
    """The export in a table with a column of location names, and perhaps one of their ids."""
    place, spelled = table.categories(names)
    locations = [Location(name) for name in spelled]
    if ids and table.find(ids):
        id_of, numbers = table.categories(ids, allow_empty=True)
        place, pairs = pd.factorize(place.astype(np.int64) * len(numbers) + id_of)
        locations = [
            Location(spelled[name], numbers[number])
            for name, number in zip(*np.divmod(pairs, len(numbers)), strict=True)
        ]

    def read_chosen(chosen: np.ndarray) -> Readings:
        rows = np.flatnonzero(chosen[place])
        return read(Part(table, place).take(rows[np.argsort(place[rows], kind="stable")]))

    return Export(locations, read_chosen)


def single_location(
    name: str, table: Callable[[], Table], read: Callable[[Part], Readings]
) -> Export:
    """The export in a table of one location, which is opened only if that one is chosen."""

    def read_all(_: np.ndarray) -> Readings:
        opened = table()
        return read(Part(opened, np.zeros(len(opened), int)))

    return Export([Location(name)], read_all)


def market_in(text: str) -> str | None:
    """The price that a title or a label names, if it names one market and not both."""
    named = [price for price, words in _MARKET_WORDS.items() if re.search(words, text.lower())]
    return named[0] if len(named) == 1 else None


def market_in_name(source: str) -> str | None:
    return market_in(PurePath(source).name)
