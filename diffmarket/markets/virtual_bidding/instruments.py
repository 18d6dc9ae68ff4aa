"""What traders may bid on: single buses, and up-to-congestion paths."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from diffmarket.errors import InputError
from diffmarket.grid import Layout
from diffmarket.markets.network.tables import bus_list, items


class Instruments(NamedTuple):
    """Bus ids, and (source, sink) pairs of them. Positions list the buses first."""

    buses: tuple[int, ...]
    paths: tuple[tuple[int, int], ...] = ()

    @classmethod
    def read(cls, buses: Any, paths: Any, layout: Layout) -> "Instruments":
        priced = tuple(layout.bus_ids[layout.topology.priced].tolist())
        pairs = tuple(_path(i, path, layout) for i, path in enumerate(items("bid_paths", paths)))
        if buses is None:
            buses = () if pairs else priced
        own = cls(bus_list("bid_buses", buses, layout), pairs)
        for bus in sorted({*own.buses, *(bus for pair in pairs for bus in pair)} - {*priced}):
            raise InputError(f"nobody can bid at bus {bus}: no generator reaches it to set a price")
        return own

    @property
    def labels(self) -> list[str]:
        return [f"bus {bus}" for bus in self.buses] + [f"path {a} to {b}" for a, b in self.paths]

    def injection(self, layout: Layout) -> np.ndarray:
        """The MW of virtual supply at each bus, per MW of each instrument."""
        sources = [*self.buses, *(source for source, _ in self.paths)]
        sinks = [np.nan] * len(self.buses) + [sink for _, sink in self.paths]
        ids = layout.bus_ids[:, None]
        return 1.0 * (ids == np.array(sources)) - (ids == np.array(sinks))

    def bounds(self, limit: Array) -> tuple[Array, Array]:
        """A bus takes either sign. A path runs only from its source to its sink."""
        low = np.append(-np.ones(len(self.buses)), np.zeros(len(self.paths)))
        return limit * low, limit * np.ones(len(low))


def _path(index: int, value: Any, layout: Layout) -> tuple[int, int]:
    key = f"bid_paths[{index}]"
    ends = bus_list(key, value, layout)
    if len(ends) != 2:
        raise InputError(f"{key} must be [source, sink]; it is {list(ends)}")
    return ends
