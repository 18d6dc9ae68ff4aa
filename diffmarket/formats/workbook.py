"""Excel workbooks. Formulas are never evaluated: the values saved with them are read."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from diffmarket.errors import InputError
from diffmarket.formats.cells import HEADER_ROWS, UNSAVED, Cells, header_index, require_shape
from diffmarket.formats.text import MEBIBYTE, require_size

MOST_UNPACKED_BYTES = 2048 * MEBIBYTE

_Row = dict[int, object]
"""The values of a row's filled cells, by their place from 0."""


class Workbook:
    """The visible sheets of an xlsx file, each read when it is asked for."""

    def __init__(self, content: bytes, source: str) -> None:
        import openpyxl

        self.source = source
        with self._reading():
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if "xl/workbook.xml" not in archive.namelist():
                    raise InputError(f"{source} is an archive, not a table: unpack it or save xlsx")
                size = sum(member.file_size for member in archive.infolist())
                require_size(size, MOST_UNPACKED_BYTES, f"{source}, unpacked,")
                settings = archive.read("xl/workbook.xml")
            self._uncalculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        self._sheets = {s.title: s for s in book.worksheets if s.sheet_state == "visible"}
        self.names = list(self._sheets)

    def first_rows(self, name: str) -> list[list[str]]:
        with self._reading():
            return [_texts(row) for _, row in islice(self._rows(name, []), HEADER_ROWS)]

    def cells(self, name: str) -> Cells:
        formulas: list[tuple[_Row, int]] = []
        with self._reading():
            rows = dict(self._rows(name, formulas))
        # Programs that cannot calculate save 0 for every formula, and leave the work to Excel.
        if self._uncalculated and all(row[place] == 0 for row, place in formulas):
            for row, place in formulas:
                row[place] = UNSAVED
        numbers = list(islice(rows, HEADER_ROWS))
        # One blank row stands for any run of them.
        shown = sorted({*numbers, *(number - 1 for number in numbers)} - {0})
        first = [_texts(rows.get(number, {})) for number in shown]
        index = header_index(first, self.source)
        body = {number: row for number, row in rows.items() if number > shown[index]}
        used = {place for row in body.values() for place in row}
        require_shape(len(body), len(used), self.source)
        width = max(len(first[index]), max(used, default=0) + 1)
        empty = pa.chunked_array([pa.nulls(len(body), pa.int64())])
        columns = [
            _column([row.get(place) for row in body.values()]) if place in used else empty
            for place in range(width)
        ]
        header = first[index] + [""] * (width - len(first[index]))
        return Cells(header, columns, np.array(list(body), int), titles=first[:index])

    def _rows(self, name: str, formulas: list[tuple[_Row, int]]) -> Iterator[tuple[int, _Row]]:
        """The rows that hold something, by number. Cells that were calculated join `formulas`."""
        for number, cells in _parsed_rows(self._sheets[name]):
            row: _Row = {}
            for cell in cells:
                if _text(cell["value"]).strip():
                    row[cell["column"] - 1] = cell["value"]
                    if cell["formula"]:
                        formulas.append((row, cell["column"] - 1))
            if row:
                yield number, row

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions
                yield
        except InputError:
            raise
        except Exception as error:  # a damaged file fails in zip, XML or openpyxl, in many ways
            raise InputError(f"{self.source} is not a readable xlsx workbook: {error}") from error


def _parsed_rows(sheet: Any) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """The cells that a sheet stores, from the parser under openpyxl's `iter_rows`.

    That method pads each row to its last styled cell, and shows an unsaved formula as empty.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            cell["formula"] = element.find(FORMULA_TAG) is not None
            if cell["formula"] and cell["value"] is None and element.get("t") != "str":
                cell["value"] = UNSAVED
            return cell

    book = sheet.parent
    with sheet._get_source() as content:
        dates = book.epoch, book._date_formats, book._timedelta_formats
        yield from Parser(content, sheet._shared_strings, True, *dates).parse()


def _texts(row: _Row) -> list[str]:
    texts = [""] * (max(row, default=-1) + 1)
    for place, value in row.items():
        texts[place] = _text(value)
    return texts


def _text(value: object) -> str:
    if isinstance(value, timedelta):  # as the hour ending 24:00 is
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)


def _column(values: list[object]) -> pa.ChunkedArray:
    if all(value is None or (type(value) is int and abs(value) < 2**63) for value in values):
        return pa.chunked_array([values], pa.int64())  # as text, a long id keeps its digits
    if all(value is None or type(value) in (int, float) for value in values):
        return pa.chunked_array([pa.array(np.array(values, float), from_pandas=True)])
    texts = [_without_mark(v) if type(v) is float else _text(v) for v in values]
    return pa.chunked_array([texts], pa.string())


def _without_mark(value: float) -> str:
    """1.234 as 1234e-3: a stored number says nothing of the decimal mark in the text beside it."""
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
