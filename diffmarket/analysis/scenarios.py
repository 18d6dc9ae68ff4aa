"""Scenario tables: a column a parameter and a row a scenario, from a file or from memory."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffmarket.engine import domain
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver
from diffmarket.errors import InputError
from diffmarket.formats.cells import is_number
from diffmarket.formats.frames import open_table
from diffmarket.formats.tables import Table

SCENARIO = "scenario"


class Scenarios(NamedTuple):
    """Columns by address, and a label a row. Counts and choices are object arrays."""

    columns: dict[str, np.ndarray]
    labels: np.ndarray


def read_scenarios(market: Market, source: Any, skip: frozenset[str] = frozenset()) -> Scenarios:
    """The parameters in a table, or in one from `open_table`, leaving out the columns in `skip`.

    A column headed `scenario`, or else a DataFrame's index, labels the rows.
    """
    if isinstance(source, Scenarios):
        return source
    table = open_table(source)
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
