"""Tables in memory, read as table files are."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from diffmarket.errors import InputError
from diffmarket.formats.arrays import as_array
from diffmarket.formats.tables import TRUTHS, Table, read_table


class MemoryTable:
    """A DataFrame, Dataset, Arrow table or mapping of columns, with the methods of a `Table`."""

    def __init__(self, source: Any, name: str = "the table") -> None:
        source = source.to_pandas() if hasattr(source, "to_pandas") else source
        if not isinstance(source, Mapping | pd.DataFrame):
            kind = type(source).__name__
            raise InputError(f"{name} is a path, a DataFrame or a map of columns, not {kind}")
        self.path = self.source = name
        self.index = getattr(source, "index", None)
        self._cells: dict[str, np.ndarray] = {}
        if isinstance(source, pd.DataFrame) and (source.dtypes == np.float64).all():
            pairs: Any = zip(source.columns, source.to_numpy().T, strict=True)
        else:
            pairs = source.items()
        for key, column in pairs:
            header = str(key).strip()
            if header in self._cells:
                raise InputError(f"{name} has the column {header!r} twice")
            self._cells[header] = as_column(header, column)
        self.columns = list(self._cells)
        lengths = {header: len(cells) for header, cells in self._cells.items()}
        self._rows = max(lengths.values(), default=0)
        for header, length in lengths.items():
            if length != self._rows:
                raise InputError(
                    f"{name}: column {header!r} has {length} rows, but another has {self._rows}"
                )

    def __len__(self) -> int:
        return self._rows

    def row_number(self, index: int) -> int:
        return index + 1

    def error(self, index: int, column: str, cause: str) -> InputError:
        return InputError(f"{self.source}, row {index + 1}, column {column!r}: {cause}")

    def cells(self, column: str) -> np.ndarray:
        return self._cells[column]

    def numbers(self, column: str, *, finite: bool = False, truths: bool = False) -> np.ndarray:
        """A column as floats. Unlike a file, memory may hold NaN unless told otherwise."""
        values = as_numbers(f"{self.source}, column {column!r}", self._cells[column], truths)
        for index in np.argwhere(~np.isfinite(values))[:1] if finite else ():
            raise self.error(index[0], column, f"{values[*index]} is not a finite number")
        return values

    def texts(self, column: str) -> list[Any]:
        """A column's cells, whether or not they are text."""
        cells = self._cells[column]
        return (pd.Index(cells) if cells.dtype.kind in "mM" and cells.ndim == 1 else cells).tolist()

    def categories(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Each row's index into a column's distinct texts, and those texts in order of arrival."""
        cells = pd.Series(self.texts(column), dtype=object)
        texts = cells.map(str).str.strip()
        for index in np.flatnonzero(cells.isna() | (texts == ""))[:1]:
            raise self.error(index, column, "the cell is empty")
        codes, distinct = pd.factorize(texts)
        return codes, distinct.tolist()


AnyTable = Table | MemoryTable


def open_table(source: Any, name: str = "the table") -> AnyTable:
    """A table with at least one row, from a path or from memory, where errors call it `name`."""
    if isinstance(source, Table | MemoryTable):
        return source
    is_path = isinstance(source, str | os.PathLike)
    table = read_table(source) if is_path else MemoryTable(source, name)
    if not table.columns or not len(table):
        raise InputError(f"{table.path} has no rows")
    return table


def parameter_column(
    table: AnyTable, column: str, *, checked: bool, infinite: bool = False, truths: bool = False
) -> np.ndarray:
    """The values of a parameter that may be `infinite`, or be written as `truths`.

    Unless they are `checked`, NaN and infinities are left for the market's own rules to judge.
    """
    values = table.numbers(column, finite=checked and not infinite, truths=truths)
    for index in np.argwhere(np.isnan(values))[:1] if checked else ():
        raise table.error(index[0], column, "there is no number. Write inf where there is no limit")
    return values


def as_column(name: str, values: Any) -> np.ndarray:
    """A list of values as an array that keeps numbers apart from words and truth values."""
    mixed = isinstance(values, list | tuple) and any(isinstance(x, str | bool) for x in values)
    try:
        column = as_array(name, values, object if mixed else None)
    except InputError:
        raise
    except ValueError:
        raise InputError(f"the values of {name} differ in length") from None
    if not column.ndim:
        raise InputError(f"{name} needs a list of values, not {values!r}")
    return column


def as_numbers(name: str, column: np.ndarray, truths: bool = False) -> np.ndarray:
    """A column as floats. With `truths`, true and false stand for 1 and 0."""
    if truths and column.dtype.kind == "b":
        return column.astype(float)
    if truths and column.dtype.kind in "OU":
        column = np.frompyfunc(lambda cell: TRUTHS.get(str(cell).lower(), cell), 1, 1)(column)
    if column.dtype.kind in "mM":
        raise InputError(f"{name} holds times, not numbers")
    if column.dtype.kind not in "iuf":
        for index, cell in np.ndenumerate(column.astype(object)):
            if isinstance(cell, bool) or not isinstance(cell, int | float | np.number):
                raise InputError(f"{name}, row {index[0] + 1}: {cell!r} is not a number")
            if isinstance(cell, int) and abs(cell) > sys.float_info.max:
                raise InputError(f"{name} holds a number that is too large")
    return column.astype(float, copy=False)
