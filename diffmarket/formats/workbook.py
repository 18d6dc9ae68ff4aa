"""Excel workbooks. Formulas are never evaluated: the values saved with them are read."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice

import numpy as np
import pyarrow as pa

from diffmarket.errors import InputError
from diffmarket.formats.cells import HEADER_ROWS, Cells, header_index, require_shape
from diffmarket.formats.text import MEBIBYTE, require_size

MOST_UNPACKED_BYTES = 2048 * MEBIBYTE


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
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        self._sheets = {s.title: s for s in book.worksheets if s.sheet_state == "visible"}
        self.names = list(self._sheets)

    def first_rows(self, name: str) -> list[list[str]]:
        with self._reading():
            return [[_text(v) for v in row] for _, row in islice(self._rows(name), HEADER_ROWS)]

    def cells(self, name: str) -> Cells:
        with self._reading():
            rows = dict(self._rows(name))
        last = max(islice(rows, HEADER_ROWS), default=0)
        first = [[_text(value) for value in rows.get(row + 1, ())] for row in range(last)]
        index = header_index(first, self.source)
        body = {number: row for number, row in rows.items() if number > index + 1}
        width = max(len(row) for row in rows.values())
        require_shape(len(body), width, self.source)
        columns = [
            _column([row[place] if place < len(row) else None for row in body.values()])
            for place in range(width)
        ]
        header = first[index] + [""] * (width - len(first[index]))
        return Cells(header, columns, np.array(list(body), int))

    def _rows(self, name: str) -> Iterator[tuple[int, tuple[object, ...]]]:
        sheet = self._sheets[name]
        sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows off
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            if any(_text(value).strip() for value in row):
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


def _text(value: object) -> str:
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
