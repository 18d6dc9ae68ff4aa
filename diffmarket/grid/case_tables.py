"""The matrices of a PYPOWER-style case, with errors that say where a bad number is."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.arrays import as_array


class CaseTable:
    """One matrix. Columns are counted from 1, as in MATPOWER's manual."""

    def __init__(self, case: Mapping[str, Any], name: str, least: int) -> None:
        self.name, self._case = name, case
        source = case.get("path", "the case")
        try:
            values = as_array(name, case[name] if case.get(name) is not None else [])
            values = np.asarray(np.real(values), float)  # pandapower's branch table is complex
        except (TypeError, ValueError):
            raise InputError(f"{source}: {name} must be a matrix of numbers") from None
        self.values = np.atleast_2d(values) if values.size else np.empty((0, least))
        if self.values.ndim != 2 or self.values.shape[1] < least:
            raise InputError(f"{source}: {name} must be a matrix with at least {least} columns")

    def __len__(self) -> int:
        return len(self.values)

    def error(self, row: int, cause: str) -> InputError:
        lines = self._case.get("lines", {}).get(self.name, ())
        where = f"{self._case.get('path')}, line {lines[row]}: " if len(lines) == len(self) else ""
        name = self._case.get("names", {}).get(self.name, self.name)
        return InputError(f"{where}{name} row {row + 1}: {cause}")

    def require(self, holds: np.ndarray, cause: Callable[[int], str]) -> None:
        for row in np.flatnonzero(~holds).tolist():
            raise self.error(row, cause(row))

    def column(self, number: int, title: str, infinite: bool = False) -> np.ndarray:
        values = self.values[:, number - 1].copy()
        kind = "a number" if infinite else "a finite number"
        self.require(
            ~np.isnan(values) if infinite else np.isfinite(values),
            lambda row: f"{title} (column {number}) must be {kind}, not {values[row]}",
        )
        return values

    def ids(self, number: int, title: str) -> np.ndarray:
        values = self.column(number, title)
        self.require(
            (values == np.round(values)) & (np.abs(values) < 2**53),
            lambda row: f"{title} (column {number}) must be a whole number, not {values[row]:g}",
        )
        return values.astype(np.int64)

    def buses(self, number: int, position: Mapping[int, int]) -> np.ndarray:
        """The positions of the buses whose ids are in a column."""
        ids = self.ids(number, "the bus id")
        found = np.array([position.get(bus, -1) for bus in ids.tolist()], np.int64)
        self.require(found >= 0, lambda row: f"there is no bus {ids[row]}")
        return found
