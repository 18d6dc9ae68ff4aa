"""One of a grid's tables, from a file or from memory, with errors that name the row."""

import os
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from diffmarket.engine import inputs
from diffmarket.errors import InputError, unknown
from diffmarket.formats.frames import AnyTable, MemoryTable, parameter_column
from diffmarket.formats.tables import Table, header_key, read_table
from diffmarket.markets.network.names import Finder, whole_number

_LABELS = "id", "name", "from", "to", "bus", "owner"


class Columns:
    """The table that the study key `key` gives. In a map, one number stands for a whole column."""

    def __init__(
        self, key: str, source: Any, required: tuple[str, ...], defaults: Mapping[str, Any]
    ) -> None:
        self._defaults = defaults
        self._traced: dict[str, Any] = {}
        known = [*required, *defaults]
        if isinstance(source, Mapping):
            source = self._whole(key, inputs.table(key, source, required, defaults), required[0])
        elif isinstance(source, pd.DataFrame):
            source = _with_index(source, known)
        is_path = isinstance(source, str | os.PathLike)
        self.table = read_table(source) if is_path else MemoryTable(source, key)
        self._headers: dict[str, str] = {}
        for header in self.table.columns:
            name = next((x for x in known if header_key(x) == header_key(header)), None)
            if name is None:
                raise InputError(f"{self.table.source}: {unknown(f'key of {key}', header, known)}")
            if self._headers.setdefault(name, header) != header:
                raise InputError(f"{self.table.source} has two columns for {name}")
        for name in required:
            if name not in self._headers and name not in self._traced:
                raise InputError(f"{self.table.source} needs the column {name!r}")

    def __len__(self) -> int:
        return len(self.table)

    def numbers(self, name: str, infinite: bool = False) -> Any:
        """The grid's rules judge the numbers that are not from a file."""
        if (header := self._headers.get(name)) is None:
            return self._traced.get(name, np.full(len(self), self._defaults.get(name)))
        if name == "status":
            return statuses(self.table, header)
        return numbers(self.table, header, infinite, checked=isinstance(self.table, Table))

    def labels(self, name: str) -> np.ndarray:
        """A column of distinct whole numbers, or else of text. Empty if there is no such column."""
        if name not in self._headers:
            return np.zeros(0, int)
        cells = self._texts(name)
        rows: dict[str, int] = {}
        for row, cell in enumerate(cells):
            if (first := rows.setdefault(cell, row)) != row:
                noun, place = "bus" if name == "id" else "the name", self.table.row_number(first)
                raise self.error(row, name, f"{noun} {cell} is listed twice, first in row {place}")
        given_as_text = not isinstance(self.table, Table) and any(
            isinstance(cell, str) for cell in self.table.texts(self._headers[name])
        )
        if given_as_text or any(str(whole_number(cell)) != cell for cell in cells):
            return np.array(cells, str)
        return np.array(list(map(int, cells)), np.int64)

    def optional_texts(self, name: str) -> tuple[str, ...]:
        """A column of names in which a cell may be empty. Nothing if there is no such column."""
        return tuple(self._texts(name, allow_empty=True)) if name in self._headers else ()

    def buses(self, name: str, ids: np.ndarray) -> np.ndarray:
        """The positions of the buses in a column."""
        position, find = {bus: i for i, bus in enumerate(ids.tolist())}, Finder(ids.tolist())
        cells = self._texts(name)
        found = np.array([position.get(find(cell), -1) for cell in cells], np.int64)
        for row in np.flatnonzero(found < 0).tolist():
            hint = str(unknown("bus", cells[row], position)).partition("'. ")[2]
            raise self.error(row, name, f"there is no bus {cells[row]}. {hint}")
        return found

    def error(self, row: int, name: str, cause: str) -> InputError:
        if isinstance(self.table, Table) and name in self._headers:
            return self.table.error(row, self._headers[name], cause)
        return InputError(f"{self.table.source} row {self.table.row_number(row)}: {cause}")

    def _texts(self, name: str, allow_empty: bool = False) -> list[str]:
        """Labels as text. A whole number has no fraction, however it was saved."""
        texts, table, header = [], self.table, self._headers[name]
        cells: list[Any]
        if from_file := isinstance(table, Table):
            cells = table.texts(header, allow_empty=allow_empty)
        else:
            cells = table.texts(header)
        for row, cell in enumerate(cells):
            text = cell.strip() if isinstance(cell, str) else None
            if text is None or (from_file and text == f"{whole_number(text)}.0"):
                text = "" if (number := whole_number(cell)) is None else str(number)
            if not text and not (allow_empty and (isinstance(cell, str) or pd.isna(cell) is True)):
                cause = f"{name} must be a whole number or a name, not {cell!r}"
                raise self.error(row, name, cause)
            texts.append(text)
        return texts

    def _whole(self, key: str, given: dict[str, Any], first: str) -> dict[str, Any]:
        """A map's concrete columns, each as long as the first. Traced ones are put aside."""
        for name in _LABELS:
            if inputs.is_traced(given.get(name)):
                raise InputError(f"{key}.{name} holds labels, so it cannot be traced")
        if isinstance(given[first], str) or not hasattr(given[first], "__len__"):
            raise InputError(f"{key}.{first} must be a list; it is {given[first]!r}")
        size, columns = len(given[first]), {}
        for name, column in given.items():
            if traced := inputs.is_traced(column):
                column = inputs.numbers(f"{key}.{name}", column, (0, 1))
            single = not isinstance(column, list | tuple) and not np.ndim(column)
            if not single and len(column) != size:
                cause = f"has {len(column)} entries, but {key}.{first} has {size}"
                raise InputError(f"{key}.{name} {cause}")
            if traced:
                self._traced[name] = jnp.broadcast_to(column, (size,))
            else:
                columns[name] = [np.asarray(column).item()] * size if single else column
        return columns


def _with_index(frame: pd.DataFrame, known: list[str]) -> pd.DataFrame:
    """Each level of the index that is named as a missing column, as that column. An index of
    distinct texts names the rows, whatever it is called."""
    present = {header_key(str(header)) for header in frame.columns}
    index, keys = frame.index, [header_key(str(name)) for name in frame.index.names]
    columns = set(map(header_key, known))
    if index.inferred_type == "string" and index.is_unique and keys[0] not in columns | present:
        keys = ["name" if "name" in known else "id"]
    missing = {key: level for level, key in enumerate(keys) if key in columns - present}
    return frame.assign(**{key: index.get_level_values(level) for key, level in missing.items()})


def numbers(
    table: AnyTable, header: str, infinite: bool = False, checked: bool = True, truths: bool = False
) -> np.ndarray:
    """A column with one number in each cell."""
    values = parameter_column(table, header, checked=checked, infinite=infinite, truths=truths)
    if values.ndim > 1:
        raise table.error(0, header, "a cell must hold one number, not a list")
    return values


def statuses(table: AnyTable, header: str) -> np.ndarray:
    """A column of 1 and 0, or of true and false."""
    values = numbers(table, header, truths=True)
    for row in np.flatnonzero((values != 0) & (values != 1)).tolist():
        raise table.error(row, header, f"a status must be 0 or 1; it is {values[row]:g}")
    return values
