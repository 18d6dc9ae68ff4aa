"""Scenario tables: a column a parameter and a row a scenario, from a file or from memory."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffmarket.engine import domain
from diffmarket.engine.inputs import require_representable
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver
from diffmarket.errors import InputError
from diffmarket.formats.cells import is_number
from diffmarket.formats.tables import Table, read_table

SCENARIO = "scenario"


class Scenarios(NamedTuple):
    """Columns by address, and a label a row. Counts and choices are object arrays."""

    columns: dict[str, np.ndarray]
    labels: np.ndarray


class MemoryTable:
    """A DataFrame, Dataset, Arrow table or mapping of columns, read like a table file."""

    path = "the table"

    def __init__(self, source: Any) -> None:
        source = source.to_pandas() if hasattr(source, "to_pandas") else source
        if not isinstance(source, Mapping | pd.DataFrame):
            raise InputError(
                f"a table is a path, a DataFrame or a map of columns, not {type(source).__name__}"
            )
        self.index = getattr(source, "index", None)
        self._cells: dict[str, np.ndarray] = {}
        if isinstance(source, pd.DataFrame) and (source.dtypes == np.float64).all():
            pairs: Any = zip(source.columns, source.to_numpy().T, strict=True)
        else:
            pairs = source.items()
        for key, column in pairs:
            name = str(key).strip()
            if name in self._cells:
                raise InputError(f"the table has the column {name!r} twice")
            self._cells[name] = as_column(name, column)
        self.columns = list(self._cells)
        lengths = {name: len(cells) for name, cells in self._cells.items()}
        self._rows = max(lengths.values(), default=0)
        for name, length in lengths.items():
            if length != self._rows:
                raise InputError(f"column {name!r} has {length} rows, but another has {self._rows}")

    def __len__(self) -> int:
        return self._rows

    def numbers(self, column: str) -> np.ndarray:
        return as_numbers(f"column {column!r}", self._cells[column])

    def texts(self, column: str) -> list[Any]:
        return self._cells[column].tolist()


def as_column(name: str, values: Any) -> np.ndarray:
    """A list of values as an array that keeps numbers apart from words and truth values."""
    mixed = isinstance(values, list | tuple) and any(isinstance(x, str | bool) for x in values)
    try:
        column = np.asarray(values, object if mixed else None)
    except ValueError:
        raise InputError(f"the values of {name} differ in length") from None
    if not column.ndim:
        raise InputError(f"{name} needs a list of values, not {values!r}")
    return column


def as_numbers(name: str, column: np.ndarray) -> np.ndarray:
    if column.dtype.kind not in "iuf":
        for index, cell in np.ndenumerate(column.astype(object)):
            if isinstance(cell, bool) or not isinstance(cell, int | float | np.number):
                raise InputError(f"{name}, row {index[0] + 1}: {cell!r} is not a number")
            require_representable(name, cell)
    return column.astype(float, copy=False)


def open_table(source: Any) -> Any:
    """A table with `path`, `columns`, `len`, `numbers` and `texts`, from a path or from memory."""
    table = read_table(source) if isinstance(source, str | os.PathLike) else MemoryTable(source)
    if not table.columns or not len(table):
        raise InputError(f"{table.path} has no rows")
    return table


def read_scenarios(market: Market, source: Any, skip: frozenset[str] = frozenset()) -> Scenarios:
    """The parameters in a table, or in one from `open_table`, leaving out the columns in `skip`.

    A column headed `scenario`, or else a DataFrame's index, labels the rows.
    """
    if isinstance(source, Scenarios):
        return source
    table = source if hasattr(source, "numbers") else open_table(source)
    resolver = Resolver(market)
    index = getattr(table, "index", None)
    labels = np.arange(len(table)) if index is None or index.nlevels > 1 else index.to_numpy()
    columns: dict[str, np.ndarray] = {}
    for header in table.columns:
        if header in skip:
            continue
        if header.lower() == SCENARIO:
            labels = _labels(table.texts(header))
            continue
        try:
            name = resolver.spelling(header)
        except InputError as error:
            raise InputError(f"{table.path}, column {header!r}: {error}") from None
        if name in columns:
            raise InputError(f"{table.path} has two columns for {name}")
        if resolver.find(name):
            columns[name] = table.numbers(header)
        elif isinstance(table, Table):
            columns[name] = np.array(_choices(market, name, table, header), object)
        else:
            columns[name] = np.array([_typed(cell) for cell in table.texts(header)], object)
    return Scenarios(columns, labels)


def _labels(cells: list[Any]) -> np.ndarray:
    """Numbers if all of them are written as numbers print, and otherwise text: 007 stays 007."""
    typed = [_typed(cell) for cell in cells]
    labels = pd.Series(typed).to_numpy()
    as_printed = all(str(x) == str(cell) for x, cell in zip(typed, cells, strict=True))
    if labels.dtype != object and as_printed and not pd.isna(labels).any():
        return labels
    return np.array([str(cell) for cell in cells], object)


def _choices(market: Market, name: str, table: Table, header: str) -> list[Any]:
    """A file's column of counts, numbers or words. A word that is no choice is a bad cell."""
    cells: list[Any] = [text.lower() for text in table.texts(header)]
    numeric = np.flatnonzero([is_number(cell) for cell in cells])
    if numeric.size:
        for row, value in zip(numeric, table.take(numeric).numbers(header).tolist(), strict=True):
            cells[row] = int(value) if value.is_integer() else value
    for word in dict.fromkeys(cell for cell in cells if isinstance(cell, str)):
        try:
            with domain.unchecked():
                market.replace({name: word})
        except InputError as error:
            # Any other fault may depend on the row's other cells, and makes only that row invalid.
            if str(error).startswith((f"unknown {name} ", f"{name} must be a ")):
                raise table.error(cells.index(word), header, str(error)) from None
    return cells


def _typed(cell: Any) -> Any:
    """A cell of a column that may hold counts, numbers or words."""
    if isinstance(cell, str):
        for kind in (int, float):
            try:
                return kind(cell)
            except ValueError:
                continue
    return cell
