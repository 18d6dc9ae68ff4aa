"""Text tables: commas, semicolons, tabs or bars between cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from diffmarket.errors import InputError
from diffmarket.formats.cells import (
    HEADER_ROWS,
    Cells,
    arrow_reader,
    header_index,
    is_number,
    require_shape,
)
from diffmarket.formats.text import MEBIBYTE, decode

_DELIMITERS = "\t;|,"  # on a tie the comma loses, since it also occurs inside numbers
_NO_DELIMITER = "\x1f"
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_GLANCE = 12
_MOST_FIRST_LINES = 10_000
_MOST_BLANK_ROWS = 2**21  # two sheets' worth
_DECLARED = re.compile(r'"?sep=([^"\r\n])"?\s*')  # Excel's hint
_END = "\0"
_EMPTY_CELL = re.compile(rb'[\r\n]""(?![^\r\n])')  # in one column, what tells it from a blank line


def read_delimited(content: bytes, source: str) -> Cells:
    if not content.isascii() or b"\0" in content or content.endswith(b"\x1a"):
        content = decode(content, source).encode()
    lines = content.count(b"\n") or content.count(b"\r")
    _require_filled(content, lines, source)
    delimiter, (*titles, header), header_lines, start = _layout(content, source)
    require_shape(lines, len(header), source)

    quotes = content.count(b'"', start) if b'"' in content else 0
    if quotes and len(header) == 1 and (empty := _EMPTY_CELL.search(content, start - 1)):
        row = len(content[: empty.end()].splitlines())
        raise InputError(f"{source}, row {row}, column {header[0].strip()!r}: the cell is empty")
    # Arrow would keep the quotation marks of a cell that follows a space.
    regular = quotes % 2 == 0 and not (quotes and content.find(f'{delimiter} "'.encode()) >= 0)
    regular &= delimiter.isascii()
    columns = _parse_regular(content, start, delimiter, len(header), quotes > 0) if regular else []
    if columns:
        rows = np.arange(len(columns[0])) + header_lines + 1
    else:
        body = io.StringIO(content[start:].decode(), newline="")
        columns, rows = _parse_ragged(body, delimiter, header, header_lines, source)
    commas = quotes > 0 if delimiter == "," else content.find(b",", start) >= 0
    return Cells(header, columns, rows, delimiter.replace(_NO_DELIMITER, ""), commas, titles=titles)


def _require_filled(content: bytes, lines: int, source: str) -> None:
    """A row that is not blank has a character of its own, so counting those bounds the others."""
    if lines > _MOST_BLANK_ROWS:
        filled = len(content.translate(None, f' "\r\n{_DELIMITERS}'.encode()))
        if not filled:
            raise InputError(f"{source} is empty")
        if lines - filled > _MOST_BLANK_ROWS:
            raise InputError(f"{source} has more than {_MOST_BLANK_ROWS:,} blank rows: remove them")


def _layout(content: bytes, source: str) -> tuple[str, list[list[str]], int, int]:
    """The delimiter, and the rows, the lines and the bytes up to the header's end."""
    # Most files begin with a header over even rows, which a few lines show.
    for most in _GLANCE, HEADER_ROWS:
        lines = _first_lines(content, most, source)
        declared = _DECLARED.fullmatch(lines[0]) if lines else None
        sample = ["\n", *lines[1:]] if declared else lines
        delimiter = declared[1] if declared else _delimiter(sample, source)
        first = list(_records(sample, delimiter, source))
        index = header_index(_with_spaces(first, sample, delimiter), source)
        header, header_lines = first[index]
        even = all(len(cells) == len(header) for cells, _ in first)
        if index == 0 and even and len(header) > 2 and all(header):
            break
    rows = [cells for cells, _ in first[: index + 1]]
    return delimiter, rows, header_lines, len("".join(lines[:header_lines]).encode())


def _with_spaces(
    records: list[tuple[list[str], int]], lines: list[str], delimiter: str
) -> list[list[str]]:
    """The rows with the spaces after their delimiters, by which a title can be told."""
    rows = []
    for cells, last in records:
        line = lines[last - 1]
        rows.append(cells if '"' in line else line.rstrip("\r\n").split(delimiter))
    return rows


def _first_lines(content: bytes, most: int, source: str) -> list[str]:
    lines, filled = [], 0
    for match in islice(_LINE.finditer(content), _MOST_FIRST_LINES):
        lines.append(match[0].decode())
        filled += bool(lines[-1].strip(f" \r\n{_DELIMITERS}"))
        if filled == most:
            break
    if not filled and len(lines) == _MOST_FIRST_LINES:
        raise InputError(f"{source} has no header: its first {len(lines):,} rows are blank")
    return lines


def _records(
    lines: Iterable[str], delimiter: str, source: str, above: int = 0
) -> Iterator[tuple[list[str], int]]:
    """Each record with the number of its last line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = above
    try:
        for cells in reader:
            line = above + reader.line_num
            yield cells, line
    except csv.Error:
        raise InputError(
            f"{source}, row {line + 1}: a cell is longer than {csv.field_size_limit():,} "
            "characters. Is a quotation mark left open?"
        ) from None


def _delimiter(lines: list[str], source: str) -> str:
    """The delimiter that cuts the most lines into the same number of cells."""

    def rows_agreeing(delimiter: str) -> int:
        try:
            widths = Counter(len(cells) for cells, _ in _records(lines, delimiter, source))
        except InputError:
            return 0
        return max((rows for width, rows in widths.items() if width > 1), default=0)

    filled = [line.strip(" \r\n") for line in lines if line.strip()]
    body = "".join(filled[len(filled) // 2 :])  # a mark that only titles hold is punctuation
    scores = {mark: rows_agreeing(mark) for mark in _DELIMITERS if mark in body}
    best = max(scores, key=scores.__getitem__, default=",")
    if best != ",":
        return best
    # A name above lines such as 1,5 heads one column with decimal commas.
    numbers = next((i for i, line in enumerate(filled) if is_number(line)), 0)
    if numbers and "," not in filled[numbers - 1]:
        below = filled[numbers:]
        if all(is_number(line) or "," not in line for line in below):
            return _NO_DELIMITER
    return ","


def _parse_regular(
    content: bytes, start: int, delimiter: str, width: int, quoted: bool
) -> list[pa.ChunkedArray]:
    """The columns by Arrow's parser, or none if some row has another width."""
    names = [str(place) for place in range(width)]
    try:
        return pyarrow.csv.read_csv(
            arrow_reader(content, start),
            pyarrow.csv.ReadOptions(column_names=names, block_size=16 * MEBIBYTE),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        ).columns
    except pa.ArrowInvalid:
        return []


def _parse_ragged(
    lines: Iterable[str], delimiter: str, header: list[str], above: int, source: str
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """The columns and row numbers, forgiving stray delimiters at the ends of lines."""
    width = len(header)
    named = max(place for place, name in enumerate(header) if name.strip()) + 1
    rows = []

    def checked() -> Iterator[list[str]]:
        row = above + 1
        for cells, last in _records(chain(lines, [_END]), delimiter, source, above):
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                raise InputError(f"{source}, row {row}: a quotation mark is never closed")
            if any(cell.strip() for cell in cells):
                if len(cells) < named or any(cell.strip() for cell in cells[width:]):
                    raise _wrong_width(cells, header[:named], delimiter, f"{source}, row {row}")
                rows.append(row)
                yield cells[:width] + [""] * (width - len(cells))
            row = last + 1

    records = checked()
    chunks: list[list[pa.Array]] = [[] for _ in header]
    while block := list(islice(records, 1 + 1_000_000 // width)):
        for column, cells in zip(chunks, zip(*block, strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(column, pa.string()) for column in chunks], np.array(rows, int)


def _wrong_width(cells: list[str], header: list[str], delimiter: str, where: str) -> InputError:
    counts = f"the row has {len(cells)} and the header {len(header)}"
    if len(cells) < len(header):
        return InputError(
            f"{where}, column {header[len(cells)].strip()!r}: a cell is missing ({counts})"
        )
    hint = " A number or a name with a comma in it needs quotation marks." * (delimiter == ",")
    return InputError(
        f"{where}: too many cells after column {header[-1].strip()!r} ({counts}).{hint}"
    )
