"""What traders may bid on: single buses, and up-to-congestion paths."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from diffmarket.errors import InputError
from diffmarket.grid import Layout
from diffmarket.grid.layout import Label
from diffmarket.markets.network.names import bus_list, items


class Instruments(NamedTuple):
    """Bus ids, and (source, sink) pairs of them. Positions list the buses first."""

    buses: tuple[Label, ...]
    paths: tuple[tuple[Label, Label], ...] = ()

    @classmethod
    def read(cls, buses: Any, paths: Any, layout: Layout, has_price: np.ndarray) -> "Instruments":
        priced = tuple(layout.bus_ids[has_price].tolist())
        pairs = tuple(_path(i, path, layout) for i, path in enumerate(items("bid_paths", paths)))
        if buses is None:
            buses = () if pairs else priced
        own = cls(bus_list("bid_buses", buses, layout), pairs)
        for bus in sorted({*own.buses, *(bus for pair in pairs for bus in pair)} - {*priced}):
            cause = "no generator reaches it to set a price, day-ahead and in every scenario"
            raise InputError(f"nobody can bid at bus {bus}: {cause}")
        return own

    @property
    def labels(self) -> list[str]:
        return [f"bus {bus}" for bus in self.buses] + [f"path {a} to {b}" for a, b in self.paths]

    def injection(self, layout: Layout) -> np.ndarray:
        """The MW of virtual supply at each bus, per MW of each instrument."""
        sources = [*self.buses, *(source for source, _ in self.paths)]
        sinks = [-1] * len(self.buses) + [layout.position[sink] for _, sink in self.paths]
        at = np.arange(len(layout.bus_ids))[:, None]
        return 1.0 * (at == [layout.position[bus] for bus in sources]) - (at == sinks)

    def bounds(self, limit: Array) -> tuple[Array, Array]:
        """A bus takes either sign. A path runs only from its source to its sink."""
        low = np.append(-np.ones(len(self.buses)), np.zeros(len(self.paths)))
        return limit * low, limit * np.ones(len(low))


def _path(index: int, value: Any, layout: Layout) -> tuple[Label, Label]:
    key = f"bid_paths[{index}]"
    ends = bus_list(key, value, layout)
    if len(ends) != 2:
        raise InputError(f"{key} must be [source, sink]; it is {list(ends)}")
    return ends
