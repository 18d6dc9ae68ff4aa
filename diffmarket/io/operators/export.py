"""What every operator's file is read into."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from diffmarket.errors import InputError, listed
from diffmarket.formats.tables import Table, key

PRICES = DAY_AHEAD_PRICE, REAL_TIME_PRICE = "day_ahead_price", "real_time_price"
DEMANDS = DAY_AHEAD_DEMAND, REAL_TIME_DEMAND = "day_ahead_demand", "real_time_demand"
WORDS = {
    DAY_AHEAD_PRICE: "day-ahead price",
    REAL_TIME_PRICE: "real-time price",
    DAY_AHEAD_DEMAND: "day-ahead demand",
    REAL_TIME_DEMAND: "real-time demand",
}


@dataclass(frozen=True)
class Readings:
    """One file's rows for one location. Times are seconds since 1970 in UTC."""

    source: str
    rows: np.ndarray
    start: np.ndarray | None
    """None where each interval runs from the end of the one before, in whichever file that is."""
    end: np.ndarray
    values: Mapping[str, np.ndarray]
    zone: str | None
    """The market's time zone, where it is known."""
    offset: np.ndarray | None = None
    """Without a zone, each row's offset from UTC. With neither, times are as written, not UTC."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """How many rows each note for the user applies to."""


class Export(NamedTuple):
    """A recognised file: the locations that it holds, and how to read any one of them."""

    locations: list[str]
    read: Callable[[str], tuple[str, Readings] | None]
    """The location as the file spells it and its rows, or None if the file does not hold it."""


def has_columns(table: Table, *names: str) -> bool:
    return all(table.find(name) for name in names)


def by_location(
    table: Table, names: str, read: Callable[[Table], Readings], ids: str | None = None
) -> Export:
    """The export in a table with a column of location names, and perhaps one of their ids."""
    codes, locations = table.categories(names)
    ids = ids and table.find(ids)

    def read_one(location: str) -> tuple[str, Readings] | None:
        rows = _rows_of(location, codes, locations)
        if not rows.size and ids and location.isdigit():
            rows = _rows_of(location, *table.categories(ids, allow_empty=True))
        if not rows.size:
            return None
        part, name = table.take(rows), locations[codes[rows[0]]]
        if ids and len(nodes := [x for x in part.categories(ids, allow_empty=True)[1] if x]) > 1:
            raise InputError(
                f"{table.source}: {name!r} is the name of {len(nodes)} nodes. "
                f"Give one's {ids} as the location: {listed(nodes)}."
            )
        return name, read(part)

    return Export(locations, read_one)


def single_location(name: str, read: Callable[[], Readings]) -> Export:
    return Export([name], lambda location: (name, read()) if key(location) == key(name) else None)


def _rows_of(location: str, codes: np.ndarray, names: list[str]) -> np.ndarray:
    wanted = key(location)
    return np.flatnonzero(np.array([key(name) == wanted for name in names])[codes])
