"""Scenario tables: a column a parameter and a row a scenario, from a file or from memory."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffmarket.engine import domain
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver
from diffmarket.errors import InputError
from diffmarket.formats.cells import is_number
from diffmarket.formats.frames import AnyTable, MemoryTable, open_table, parameter_column
from diffmarket.formats.stamps import Times, holds_times, times_of
from diffmarket.formats.tables import Table

SCENARIO, TIME = "scenario", "time"


class Scenarios(NamedTuple):
    """Columns by address, and a label a row. Counts and choices are object arrays.

    The rows' `times`, if they have any, are the labels too unless the table names its scenarios.
    """

    columns: dict[str, np.ndarray]
    labels: np.ndarray
    times: Times | None = None

    @property
    def time_name(self) -> str:
        """The coordinate that holds the times."""
        return SCENARIO if self.times and self.times.values is self.labels else TIME


def read_scenarios(
    market: Market,
    source: Any,
    skip: frozenset[str] = frozenset(),
    resolver: Resolver | None = None,
) -> Scenarios:
    """The parameters in a table, or in one from `open_table`, leaving out the columns in `skip`.

    A column headed `scenario` labels the rows, or else one headed `time`, unless the market has a
    parameter of that name, or else a DataFrame's index.
    """
    if isinstance(source, Scenarios):
        return source
    table, resolver = open_table(source), resolver or Resolver(market)
    labels, times, is_file = None, None, isinstance(table, Table)
    columns: dict[str, np.ndarray] = {}
    for header in table.columns:
        if header in skip:
            continue
        if header.lower() == SCENARIO:
            labels = _labels(table.texts(header))
            continue
        if is_time(resolver, header):
            if times:
                raise InputError(f"{table.path} has two columns for {TIME}")
            times = _times(table, header)
            continue
        try:
            name = _time_parameter(resolver, header) or resolver.spelling(header)
        except InputError as error:
            raise InputError(f"{table.path}, column {header!r}: {error}") from None
        if name in columns:
            raise InputError(f"{table.path} has two columns for {name}")
        if slot := resolver.find(name):
            columns[name] = parameter_column(
                table,
                header,
                checked=is_file,
                infinite=is_file and domain.is_unbounded(market, slot.leaf),
                truths=resolver.is_discrete(slot.leaf),
            )
        elif isinstance(table, Table):
            columns[name] = np.array(_choices(market, name, table, header), object)
        else:
            columns[name] = np.array([_typed(cell) for cell in table.texts(header)], object)
    index = table.index if table.index is not None and table.index.nlevels == 1 else None
    if index is not None and not times:
        times = _index_times(index, table.source) if labels is None or is_time(resolver) else None
    elif index is not None and labels is None and _names_rows(index):
        labels = index.to_numpy()
    if labels is None and times:
        labels = times.values
    elif labels is None:
        labels = np.arange(len(table)) if index is None else index.to_numpy()
    return Scenarios(columns, labels, times)


def is_time(resolver: Resolver, header: str = TIME) -> bool:
    """Whether a header stands over the rows' times, and not over a parameter called `time`."""
    return header.lower() == TIME and not _time_parameter(resolver, header)


def _time_parameter(resolver: Resolver, header: str) -> str | None:
    """The parameter that a header `time` means. A bus of that name needs its full address."""
    for name in (header, TIME) if header.lower() == TIME else ():
        with suppress(InputError):
            slot = resolver.find(spelled := resolver.spelling(name))
            return None if slot and slot.entry else spelled
    return None


def _times(table: AnyTable, header: str) -> Times:
    try:
        return times_of(table, header)
    except InputError as error:
        hint = f". For labels that are not dates, head the column {SCENARIO!r}."
        raise InputError(f"{error}{hint * ('is not a date' in str(error))}") from None


def _index_times(index: pd.Index, source: str) -> Times | None:
    """The times in an index of dates, or in one that is called `time` and reads as dates."""
    if not holds_times(index) and str(index.name).lower() != TIME:
        return None
    try:
        return times_of(MemoryTable({"index": index}, source), "index")
    except InputError:
        if holds_times(index):
            raise
        return None


def _names_rows(index: pd.Index) -> bool:
    """Whether an index holds names, and not dates or the row numbers that pandas leaves."""
    return str(index.name).lower() == SCENARIO or index.inferred_type == "string"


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
