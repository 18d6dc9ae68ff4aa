"""The one table reader: CSV and its relatives, xlsx and Parquet, as people really save them."""

import copy
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from diffmarket.errors import InputError, unknown
from diffmarket.formats import numerals
from diffmarket.formats.cells import MOST_TABLE_BYTES, UNSAVED, Cells, as_id, is_number
from diffmarket.formats.delimited import read_delimited
from diffmarket.formats.parquet import parquet_cells
from diffmarket.formats.text import read_bytes
from diffmarket.formats.workbook import Workbook

TRUTHS = {"true": 1, "false": 0}

# The apostrophe that keeps a name from being a formula in a spreadsheet.
_GUARD = r"^'('*[=+\-@])"
_TOTAL = re.compile(r"(grand\s+)?(totals?|sum)\b", re.IGNORECASE)
_NOT_SAVED = (
    "the formulas have no saved values. Open the workbook in a spreadsheet and save it again."
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook: save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"%PDF": "a PDF document, not a table",
}


class Table:
    """Named columns of equal length. Every error names the file, the row and the column.

    `index` holds the dates of a DataFrame's index that was saved to Parquet without a name, and
    `titles` the rows above the header.
    """

    def __init__(self, cells: Cells, source: str, index: pd.Index | None = None) -> None:
        self.path, self.index = Path(source), index
        self.source, self.titles = source, cells.titles
        self._whole: Table | None = None
        self._delimiter, self._commas = cells.delimiter, cells.commas
        columns, self._rows = cells.columns, cells.rows
        if cells.blank_rows:
            columns, self._rows = _without_blank_rows(columns, self._rows)
        names = [_heading(name) for name in cells.header]
        named = list(filter(None, names))
        if UNSAVED in named:
            raise InputError(f"{source}, in the header: {_NOT_SAVED}")
        if not named:
            raise InputError(f"{source} has no named column")
        if all(map(is_number, named)) and not all(map(as_id, named)):
            raise InputError(
                f"{source} has no header: it begins with the number {named[0]!r}. "
                "Put a row of column names above the numbers."
            )
        for name, count in Counter(named).items():
            if count > 1:
                raise InputError(f"{source}: the header names column {name!r} {count} times")
        self._cells = {name: column for name, column in zip(names, columns, strict=True) if name}
        self.columns = list(self._cells)
        for place, (name, column) in enumerate(zip(names, columns, strict=True)):
            if name or column.null_count == len(column):
                continue
            if not (place == 0 and _counts_rows(column)):
                self._require_empty(column, place)
        if not len(self):
            raise InputError(f"{source} has a header but no rows")
        self._refuse_totals()

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, name: str) -> str | None:
        """The column of that name, ignoring letter case, spaces and underscores."""
        if name in self._cells:
            return name
        matches = self._by_key.get(header_key(name), [])
        if len(matches) > 1:
            raise InputError(f"{self.source}: {name!r} could be any of the columns {matches}")
        return matches[0] if matches else None

    def take(self, indices: np.ndarray) -> "Table":
        """Some of the rows, which keep their numbers and the file's decimal mark."""
        part, wanted = copy.copy(self), pa.array(indices)
        part._whole, part._rows = self._whole or self, self._rows[indices]
        part._cells = {name: cells.take(wanted) for name, cells in self._cells.items()}
        part.index = None if self.index is None else self.index[indices]
        return part

    def row_number(self, index: int) -> int:
        """Where row `index` stands in the file, counting from 1 as an editor does."""
        return int(self._rows[index])

    @property
    def row_numbers(self) -> np.ndarray:
        return self._rows

    def error(self, index: int, column: str, cause: str) -> InputError:
        """The error for one cell."""
        row = self.row_number(index)
        return InputError(f"{self.source}, row {row}, column {self._name(column)!r}: {cause}")

    def texts(self, column: str, *, allow_empty: bool = False) -> list[str]:
        """A column as text, without the spaces around it."""
        codes, distinct = self.categories(column, allow_empty=allow_empty)
        return np.array(distinct, object)[codes].tolist()

    def categories(self, column: str, *, allow_empty: bool = False) -> tuple[np.ndarray, list[str]]:
        """Each row's index into a column's distinct texts, and those texts in order of arrival."""
        encoded = pc.dictionary_encode(_strings(self._cells[self._name(column)])).combine_chunks()
        texts = _trimmed(encoded.dictionary)
        if pc.any(pc.starts_with(texts, "'")).as_py():
            texts = pc.replace_substring_regex(texts, _GUARD, r"\1")
        merged = pc.dictionary_encode(texts)
        codes = merged.indices.to_numpy()[encoded.indices.to_numpy()]
        distinct = merged.dictionary.to_pylist()
        for text in [UNSAVED] if allow_empty else [UNSAVED, ""]:
            if text in distinct:
                index = int(np.argmax(codes == distinct.index(text)))
                raise self.error(index, column, _NOT_SAVED if text else "the cell is empty")
        return codes, distinct

    def mapped(self, column: str, read: Callable[[str], Any], wrong: str = "") -> np.ndarray:
        """What `read` makes of each cell. Where that is None, the error says it is `wrong`."""
        codes, texts = self.categories(column)
        values = [read(text) for text in texts]
        if None in values:
            place = values.index(None)
            cause = f"{texts[place][:60]!r} is {wrong}"
            raise self.error(int(np.argmax(codes == place)), column, cause)
        return np.array(values)[codes]

    def first(self, column: str) -> str:
        """The text of a column's first cell."""
        cell = self._cells[self._name(column)][0].as_py()
        return "" if cell is None else str(cell).strip()

    def currency(self, column: str) -> str | None:
        """The currency sign in a column's cells. They cannot show two."""
        cells = self._cells[self._name(column)]
        if not pa.types.is_string(cells.type):
            return None
        shown = numerals.currencies_shown(cells)
        signs = sorted(shown, key=shown.__getitem__)
        if len(signs) > 1:
            cause = f"it is in {signs[1]}, but row {self.row_number(shown[signs[0]])} in {signs[0]}"
            raise self.error(shown[signs[1]], column, cause)
        return signs[0] if signs else None

    def numbers(self, column: str, *, finite: bool = True, truths: bool = False) -> np.ndarray:
        """A column as floats. With `finite=False`, empty cells, NaN and infinities may stand, and
        with `truths`, true and false for 1 and 0."""
        cells = self._cells[self._name(column)]
        for word, number in TRUTHS.items() if truths else ():
            cells = pc.replace_substring_regex(_strings(cells), rf"(?i)^\s*{word}\s*$", str(number))
        values = self._plain_numbers(cells)
        if values is None:
            self.currency(column)
            tidy = numerals.tidy(_trimmed(_strings(cells)))
            values = numerals.convert(tidy, self._decimal_mark(tidy, column))
        suspects = np.flatnonzero(~np.isfinite(values))
        if suspects.size:
            texts = _trimmed(_strings(cells.take(suspects)))
            excused = pc.match_substring_regex(texts, r"(?i)^(|nan|[+-]?inf(inity)?)$").to_numpy()
            if finite or not excused.all():
                first = 0 if finite else int(excused.argmin())
                text = texts[first].as_py()
                kind = "a finite number" if np.isinf(values[suspects[first]]) else "a number"
                cause = f"{text[:60]!r} is not {kind}" if text else "the cell is empty"
                raise self.error(suspects[first], column, _NOT_SAVED if text == UNSAVED else cause)
        return values if values.flags.writeable else values.copy()

    def truth_values(self, column: str) -> np.ndarray:
        """A column of true and false, in any letter case, or of 1 and 0."""
        known = TRUTHS | {"1": 1, "0": 0}
        return self.mapped(column, lambda x: known.get(x.lower()), "neither True nor False") > 0

    def _plain_numbers(self, cells: pa.ChunkedArray) -> np.ndarray | None:
        """The fast path, for stored numbers and for text in which a point can only be decimal."""
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return pc.cast(cells, pa.float64(), safe=False).to_numpy()
        try:
            values = pc.cast(_strings(cells), pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return None
        if self._delimiter == ";" or self._commas:
            texts = _strings(cells)
            point = pc.find_substring(texts, ".").to_numpy()
            after = (pc.binary_length(texts).to_numpy() - point - 1)[point >= 0]
            if after.size and (after == 3).all():  # as in a group of thousands
                return None
        return values

    def _decimal_mark(self, cells: pa.ChunkedArray, column: str) -> str:
        """The mark that the column shows, or else the rest of the file, or else the delimiter."""
        shown = numerals.marks_shown(cells)
        if len(shown) == 2:
            first, second = sorted(shown.values())
            raise self.error(
                second,
                column,
                f"{cells[second].as_py()!r} has another decimal mark than "
                f"{cells[first].as_py()!r} in row {self.row_number(first)}",
            )
        if shown:
            return next(iter(shown))
        doubtful = numerals.fits(cells, ".") & pc.match_substring_regex(cells, "[.,]").to_numpy()
        if not doubtful.any():
            return "."
        if len(self._marks_shown) == 1:
            return next(iter(self._marks_shown))
        index = int(doubtful.argmax())
        text = cells[index].as_py()
        used = {mark for mark in ".," if pc.any(pc.match_substring(cells, mark)).as_py()}
        if not self._marks_shown:
            if self._delimiter == ";" and "," in used:
                return ","
            if self._delimiter == "," or (self._delimiter != ";" and used == {"."}):
                return "."
        whole, decimal = re.sub("[.,]", "", text), text.replace(",", ".")
        raise self.error(
            index,
            column,
            f"{text!r} is ambiguous: it could be {whole} or {decimal}. "
            f"Write {whole} or {text}0, whichever is meant.",
        )

    @cached_property
    def _marks_shown(self) -> set[str]:
        if self._whole:
            return self._whole._marks_shown
        texts = (cells for cells in self._cells.values() if pa.types.is_string(cells.type))
        return {mark for c in texts for mark in numerals.marks_shown(numerals.tidy(_trimmed(c)))}

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        columns: dict[str, list[str]] = {}
        for name in self.columns:
            columns.setdefault(header_key(name), []).append(name)
        return columns

    def _name(self, column: str) -> str:
        name = self.find(column)
        if name is None:
            raise InputError(f"{self.source}: {unknown('column', column, self.columns)}")
        return name

    def _refuse_totals(self) -> None:
        """A last row that is called a total, and is one, must not pass for one more sample."""
        if len(self) < 3 or not self.columns:
            return
        first, *others = self.columns
        label = str(self._cells[first][-1]).strip()
        for column in others if _TOTAL.match(label) else ():
            try:
                values = self.numbers(column)
            except InputError:
                continue
            # A spreadsheet saves numbers rounded as it shows them.
            if values[-1] and np.isclose(values[-1], values[:-1].sum(), rtol=1e-2, atol=0):
                cause = f"{label[:60]!r} is the sum of the rows above it. Remove that row."
                raise self.error(-1, first, cause)

    def _require_empty(self, column: pa.ChunkedArray, place: int) -> None:
        filled = np.flatnonzero(~_blank(column))
        if filled.size:
            raise InputError(
                f"{self.source}, row {self.row_number(filled[0])}, column {place + 1}: "
                f"{str(column[filled[0]])[:60]!r} stands in a column that has no name in the "
                "header. Name the column or remove it."
            )


def read_table(path: str | os.PathLike[str]) -> Table:
    """The table in a file. Its content decides the format, whatever the suffix."""
    return parse_table(read_bytes(path, MOST_TABLE_BYTES), str(path))


def parse_table(content: bytes, source: str) -> Table:
    """The table in a file's content; `source` names the file in errors."""
    for signature, description in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"{source} is {description}")
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Table(_only_sheet(Workbook(content, source)), source)
    if content.startswith(b"PAR1") and b"\0" in content:
        cells, index = parquet_cells(content, source)
        return Table(cells, source, index)
    return Table(read_delimited(content, source), source)


def sheet_table(book: Workbook, name: str) -> Table:
    """The table on one of several sheets."""
    return Table(book.cells(name), f"{book.source}, sheet {name!r}")


def _only_sheet(book: Workbook) -> Cells:
    """The one sheet with numbers in it. Empty sheets and sheets of notes are passed over."""
    filled = {name: rows for name in book.names if (rows := book.first_rows(name))}
    names = [
        name
        for name, rows in filled.items()
        if any(is_number(cell) or cell == UNSAVED for row in rows for cell in row)
    ] or list(filled)
    if not names:
        raise InputError(f"{book.source} is empty")
    if len(names) > 1:
        raise InputError(f"{book.source} has tables on several sheets, {names}: save one by itself")
    return book.cells(names[0])


@lru_cache(maxsize=2**16)
def key(name: str) -> str:
    """What is left of a name without its letter case and spaces."""
    return "".join(unicodedata.normalize("NFKC", name).split()).casefold()


def header_key(name: str) -> str:
    """What two spellings of one header share: `Price Day Ahead` is `price_day_ahead`."""
    return key(name).replace("_", "")


def _heading(cell: str) -> str:
    name = re.sub(_GUARD, r"\1", cell.strip())
    return as_id(name) or name


def _strings(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    texts = cells if pa.types.is_string(cells.type) else pc.cast(cells, pa.string())
    return pc.fill_null(texts, "") if texts.null_count else texts


def _trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim_whitespace(cells)


def _blank(cells: pa.ChunkedArray) -> np.ndarray:
    return pc.binary_length(_trimmed(_strings(cells))).to_numpy() == 0


def _without_blank_rows(
    columns: list[pa.ChunkedArray], rows: np.ndarray
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    blank = np.arange(len(rows))
    for column in columns:
        blank = blank[_blank(column if len(blank) == len(rows) else column.take(blank))]
        if not blank.size:
            return columns, rows
    kept = np.delete(np.arange(len(rows)), blank)
    return [column.take(kept) for column in columns], rows[kept]


def _counts_rows(column: pa.ChunkedArray) -> bool:
    """Whether a column is the row counter that pandas and R write without a name."""
    try:
        values = pc.cast(column, pa.int64()).to_numpy()
    except pa.ArrowInvalid:
        return False
    return bool(np.all(np.diff(values) == 1)) and values[:1].tolist() in ([0], [1])
