"""What every table format is read into, and how its header is told from a title."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from diffmarket.errors import InputError
from diffmarket.formats.numerals import PATTERNS

MOST_COLUMNS = 200_000
MOST_CELLS = 1_000_000_000
HEADER_ROWS = 60
"""The header is looked for among this many rows that are not blank."""

_NUMBER = re.compile("|".join(PATTERNS.values()))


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


def require_shape(rows: int, columns: int, source: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"{source} has {columns:,} columns: the limit is {MOST_COLUMNS:,}")
    if rows * columns > MOST_CELLS:
        raise InputError(f"{source} has {rows * columns:,} cells: the limit is {MOST_CELLS:,}")


def is_number(cell: str) -> bool:
    return _NUMBER.match(cell.strip()) is not None


def header_index(rows: Sequence[Sequence[str]], source: str) -> int:
    """Which of a file's first rows is the header. Those above it are titles or blank."""
    filled = {
        index: cells
        for index, row in enumerate(rows)
        if (cells := {place: cell.strip() for place, cell in enumerate(row) if cell.strip()})
    }
    if not filled:
        raise InputError(f"{source} is empty")
    order = list(filled)
    width = int(np.median([len(filled[index]) for index in order[len(order) // 2 :]]) + 0.5)
    margin = min(min(cells) for cells in filled.values())

    def first_cell(index: int) -> str:
        return next(iter(filled[index].values()))

    if width == 1 and len(filled[order[0]]) == 1:
        for index, following in pairwise(order):
            sentence = " " in first_cell(index) or first_cell(index).startswith("#")
            apart = following > index + 1 and any(is_number(first_cell(i)) for i in order)
            if is_number(first_cell(following)) or not (sentence or apart):
                return index
        return order[0]

    only_titles = True
    for index in order:
        cells = filled[index]
        if first_cell(index).startswith("#") and len(cells) != width:
            continue
        numbers = [cell for cell in cells.values() if is_number(cell)]
        indexed = len(cells) == width - 1 and min(cells) == margin + 1
        if len(cells) >= width or indexed:
            # Numbers head columns only as ids, and then only plain titles may stand above them.
            if not numbers or (only_titles and all(cell.isdigit() for cell in numbers)):
                return index
            break
        if len(numbers) == len(cells):
            break
        only_titles &= len(cells) == 1 or index + 1 not in filled
    return next((index for index in order if len(filled[index]) > 1), order[0])
