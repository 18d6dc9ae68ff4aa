"""The rows of any set of exports, read once and sorted by location."""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

from diffmarket.formats.tables import key
from diffmarket.io.operators.export import WORDS, Export, Location, Readings
from diffmarket.io.operators.merge import Origin, Rows, joined


class Pool:
    """The values at the locations that are `wanted`, and the names of all the others."""

    def __init__(self, exports: Iterable[Export], wanted: Callable[[Location], bool]) -> None:
        self.held: dict[str, str] = {}
        """Every name in the files, as first spelled, by its key."""
        self.elsewhere: dict[str, None] = {}
        """The names in the files that hold no wanted location."""
        self.locations: list[Location] = []
        self.files: list[Origin] = []
        self.counts: Counter[str] = Counter()
        self._numbers: dict[tuple[str, str], int] = {}
        self._parts: dict[str, list[tuple[np.ndarray, Rows]]] = {}
        for export in exports:
            for location in export.locations:
                self.held.setdefault(key(location.name), location.name)
            chosen = np.array([wanted(location) for location in export.locations])
            if not chosen.any():
                self.elsewhere.update(dict.fromkeys(name for name, _ in export.locations))
                continue
            pairs = zip(export.locations, chosen, strict=True)
            numbers = np.array([self._number(x) if taken else -1 for x, taken in pairs], np.int32)
            self._add(export.read(chosen), numbers)
        self._sorted = {name: self._sort(name) for name in WORDS if name in self._parts}

    def rows(self, numbers: Iterable[int]) -> dict[str, Rows]:
        """The rows of each quantity that some of `locations` have."""
        found = {}
        for quantity, (edges, rows) in self._sorted.items():
            own = joined([rows.take(slice(*edges[n : n + 2])) for n in numbers])
            if own.value.size:
                found[quantity] = own
        return found

    def _number(self, location: Location) -> int:
        number = self._numbers.setdefault((key(location.name), location.id), len(self.locations))
        if number == len(self.locations):
            self.locations.append(location)
        return number

    def _add(self, read: Readings, numbers: np.ndarray) -> None:
        self.counts.update(read.counts)
        if not read.values:
            return
        file = np.full(len(read.end), len(self.files), np.int32)
        offset = np.zeros_like(file) if read.offset is None else read.offset.astype(np.int32)
        self.files.append(Origin(read.source, read.zone, read.offset is not None, read.currency))
        for quantity, values in read.values.items():
            rows = Rows(read.start, read.end, values, file, read.rows.astype(np.int32), offset)
            given = ~np.isnan(values)
            part = numbers[read.place[given]], rows.take(given)
            self._parts.setdefault(quantity, []).append(part)

    def _sort(self, quantity: str) -> tuple[np.ndarray, Rows]:
        """Where each location's rows begin, and the rows."""
        owners, parts = zip(*self._parts.pop(quantity), strict=True)
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")
        columns = (np.concatenate(column)[order] for column in zip(*parts, strict=True))
        return np.searchsorted(owner[order], np.arange(len(self.locations) + 1)), Rows(*columns)
