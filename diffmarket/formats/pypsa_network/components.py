"""The numbers of one kind of PyPSA component, by snapshot, with errors that say where."""

from typing import Any

import numpy as np
import pandas as pd

from diffmarket.errors import InputError


def texts(names: Any) -> np.ndarray:
    """Names without spaces at either end, as in every table."""
    return np.array([str(name).strip() for name in names], object)


class Components:
    """Arrays have a column a component, and a row a snapshot or one row for all of them.

    `static` stands in for the component's own table. `kept` is false for an inactive component
    whose numbers are unusable: PyPSA never looks at those.
    """

    def __init__(self, network: Any, kind: str, static: pd.DataFrame | None = None) -> None:
        own = network.c[kind]
        self.kind, self._snapshots = kind, network.snapshots
        varying = own.defaults.index[own.defaults.varying]
        self._series = {name: own.dynamic.get(name) for name in varying}
        self.static = own.static if static is None else static
        self.names = texts(self.static.index)
        self.kept = np.ones(len(self.names), bool)
        self._buses = network.c.buses.static.index
        self.active = self.fixed("active")[None] != 0
        if network.has_periods and "build_year" in self.static:
            period = network.snapshots.get_level_values(0).to_numpy()[:, None]
            built = self.fixed("build_year")
            self.active = self.active & (built <= period)
            self.active &= period < built + self.fixed("lifetime")

    def fixed(self, attribute: str) -> np.ndarray:
        """An attribute's values in the static table."""
        return self._floats(attribute, self.static[attribute])

    def values(self, attribute: str) -> np.ndarray:
        """An attribute's time series where it has one, and its static value elsewhere."""
        values, series = self.fixed(attribute)[None], self._series.get(attribute)
        if series is None or series.empty:
            return values
        for name in series.columns[series.columns.duplicated()]:
            raise InputError(f"{self.kind} {name!r} has two time series of {attribute}")
        if not series.index.equals(self._snapshots):
            series = series[~series.index.duplicated()].reindex(self._snapshots)
        columns = self.static.index.get_indexer(series.columns)
        values = np.repeat(values, len(self._snapshots), axis=0)
        values[:, columns[columns >= 0]] = self._floats(attribute, series.loc[:, columns >= 0])
        return values

    def numbers(self, attribute: str, infinite: bool = False) -> np.ndarray:
        """As `values`, where none may be missing."""
        values = self.values(attribute)
        self.require(~np.isnan(values), f"{attribute} is missing (NaN)")
        self.require(infinite | np.isfinite(values), f"{attribute} is infinite")
        return values

    def buses(self, attribute: str) -> np.ndarray:
        """The positions of the buses that an attribute names."""
        found = self._buses.get_indexer(self.static[attribute])
        for column in np.flatnonzero((found < 0) & self.active.any(axis=0)):
            bus = self.static[attribute].iloc[column]
            raise InputError(f"{self.kind} {self.names[column]!r}: there is no bus {bus!r}")
        self.kept &= found >= 0
        return found

    def require(self, holds: np.ndarray, cause: str) -> None:
        """Fail at the first component that is ever active and for which this does not hold."""
        fails = ~np.atleast_2d(holds)
        for row, column in np.argwhere(fails & self.active.any(axis=0))[:1]:
            when = "" if fails[:, column].all() else f" at snapshot {self._snapshots[row]}"
            raise InputError(f"{self.kind} {self.names[column]!r}{when}: {cause}")
        self.kept &= ~fails.any(axis=0)

    def _floats(self, attribute: str, cells: pd.Series | pd.DataFrame) -> np.ndarray:
        try:
            return cells.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"{attribute} of a {self.kind} is not a number: {error}") from None
