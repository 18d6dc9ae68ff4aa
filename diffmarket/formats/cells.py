"""What every table format is read into, and how its header is told from a title."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise, takewhile
from statistics import median

import numpy as np
import pyarrow as pa

from diffmarket.errors import InputError
from diffmarket.formats.arrays import MOST_CELLS
from diffmarket.formats.numerals import CURRENCIES, PATTERNS
from diffmarket.formats.text import MEBIBYTE

MOST_TABLE_BYTES = 8192 * MEBIBYTE
MOST_COLUMNS = 200_000
HEADER_ROWS = 60
"""The header is looked for among this many rows that are not blank."""
UNSAVED = "=(no saved value)"
"""The text of a workbook's cell whose formula was never calculated."""

_ID = re.compile(r"[0-9]+(?:\.[0-9]+)?(?:[eE]\+[0-9]{2})?")
_Filled = dict[int, dict[int, str]]
_NUMBER = re.compile("|".join(PATTERNS.values()))
_NO_VALUE = re.compile(
    r"#[^\s#]*[!?]|#[a-z]/[a-z]|#(nv|n/a n/a|getting_data)|#{2,}|err:\d+|[-–—.?*]+"
    r"|<na>|na[nt]?|n[/.]a\.?|null|none|nil|missing|error|unknown|tb[ad]"
    r"|no (data|value)|not available|[+-]?inf(inity)?"
    rf"|[^\w{CURRENCIES}]?[{CURRENCIES}]?\s*\d[\d.,\s]*(%|[kmg]wh?|[{CURRENCIES}]|\*)?\)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Cells:
    """A header and the columns under it, blank rows and unnamed columns included."""

    header: list[str]
    columns: list[pa.ChunkedArray]
    rows: np.ndarray
    """The number of each row in the file, from 1."""
    delimiter: str = ""
    commas: bool = True
    """False if no cell holds a comma, so that none need be searched for a decimal one."""
    blank_rows: bool = True
    """False if a row of empty cells is missing data and not a blank line."""
    titles: Sequence[Sequence[str]] = ()
    """The rows above the header."""


def require_shape(rows: int, columns: int, source: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"{source} has {columns:,} columns: the limit is {MOST_COLUMNS:,}")
    if rows * columns > MOST_CELLS:
        raise InputError(f"{source} has {rows * columns:,} cells: the limit is {MOST_CELLS:,}")


def is_number(cell: str) -> bool:
    return _NUMBER.match(cell.strip()) is not None


def as_id(cell: str) -> str | None:
    """The digits of a whole number, the only kind that may head a column.

    Programs that hold ids as floats write 101 as 101.0 or 1.01e+02.
    """
    if not _ID.fullmatch(cell):
        return None
    whole, _, fraction = (f"{Decimal(cell):f}" if "+" in cell else cell).partition(".")
    return None if fraction.strip("0") else whole


def header_index(rows: Sequence[Sequence[str]], source: str) -> int:
    """Which of a file's first rows is the header. Those above it are titles or blank."""
    filled = {
        index: cells
        for index, row in enumerate(rows)
        if (cells := {place: cell.strip() for place, cell in enumerate(row) if cell.strip()})
    }
    if not filled:
        raise InputError(f"{source} is empty")
    widths = [len(cells) for cells in filled.values()]
    width = int(median(widths[len(widths) // 2 :]) + 0.5)
    if not _is_prose(rows[max(filled)]):
        for index in takewhile(lambda index: len(filled[index]) != width, list(filled)):
            if _is_prose(rows[index]):
                filled[index] = {min(filled[index]): ", ".join(filled[index].values())}
    alone = len(next(iter(filled.values()))) == 1
    if width == 1 and (alone or len(widths) > 2) and _is_one_column(filled):
        return _one_column_header({index: _first(cells) for index, cells in filled.items()})
    return _header_of_width(filled, width)


def _is_prose(row: Sequence[str]) -> bool:
    """Whether a row is text such as `Loads by bus, MW`, cut at commas that a space follows."""
    first, *rest = filter(str.strip, row)
    return bool(rest) and not is_number(first) and all(cell.startswith(" ") for cell in rest)


def _is_one_column(filled: _Filled) -> bool:
    """Whether the first number, or else the first row, stands under nothing wider than itself."""
    for above, cells in pairwise(filled.values()):
        if _has_number(cells) and len(cells) == 1:
            return len(above) == 1
    return len(next(iter(filled.values()))) == 1


def _one_column_header(cells: dict[int, str]) -> int:
    numeric = any(map(is_number, cells.values()))
    for index, following in pairwise(cells):
        title = " " in cells[index] or cells[index].startswith("#")
        apart = numeric and following > index + 1
        if _stands_for_a_number(cells[following]) or not (title or apart):
            return index
    return next(iter(cells))


def _stands_for_a_number(cell: str) -> bool:
    """Whether a cell is a number, a mistyped one or the mark of a missing one, and so no name."""
    mistyped = cell[0].isdigit() and sum(map(str.isdigit, cell)) > sum(map(str.isalpha, cell))
    dated = mistyped and re.search(r"\d[-/:]\w|\d\.\d+\.\d", cell)  # as a title may be
    return bool(
        is_number(cell) or _NO_VALUE.fullmatch(cell) or cell == UNSAVED or (mistyped and not dated)
    )


def _header_of_width(filled: _Filled, width: int) -> int:
    order = list(filled)
    margin = min(min(cells) for cells in filled.values())
    only_titles = True
    for place, (index, cells) in enumerate(filled.items()):
        if _first(cells).startswith("#") and len(cells) != width:
            continue
        numbers = [cell for cell in cells.values() if is_number(cell)]
        indexed = len(cells) == width - 1 and min(cells) == margin + 1
        if len(cells) >= width or indexed:
            if _is_cut_title(cells, [filled[below] for below in order[place + 1 :]], width):
                continue
            # Numbers head columns only as ids, and then only plain titles may stand above them.
            if not numbers or (only_titles and all(map(as_id, numbers))):
                return index
            break
        if len(numbers) == len(cells):
            break
        only_titles &= len(cells) == 1 or index + 1 not in filled
    return next((index for index in order if len(filled[index]) > 1), order[0])


def _is_cut_title(cells: dict[int, str], below: list[dict[int, str]], width: int) -> bool:
    """Whether a wide row is prose that its commas cut up, with a better header under it."""
    prose = any(" " in cell or is_number(cell) for cell in cells.values())
    above_numbers = list(takewhile(lambda row: not _has_number(row), below))
    if not prose or len(above_numbers) == len(below) or not above_numbers:
        return False
    names = list(above_numbers[-1].values())
    named = all(name[0].isalpha() and not _stands_for_a_number(name) for name in names)
    return named and len(set(names)) == len(names) >= width


def _first(cells: dict[int, str]) -> str:
    return next(iter(cells.values()))


def _has_number(cells: dict[int, str]) -> bool:
    return any(map(is_number, cells.values()))


def arrow_reader(content: bytes, start: int = 0) -> pa.BufferReader:
    """A copy of the bytes from `start` on, in Arrow's own memory.

    Its threads may let go of their input after a read has returned. With Python's bytes they would
    need the interpreter for that, and abort the process if it is exiting.
    """
    part = memoryview(content)[start:]
    copy = pa.allocate_buffer(len(part))
    memoryview(copy).cast("B")[:] = part
    return pa.BufferReader(copy)
