"""Numbers as people write them: either decimal mark, and digits in groups."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

CURRENCIES = "$€£¥₹"
_SIGN = f"[{CURRENCIES}]"
_GROUPING = "[ '’\u00a0\u2009\u202f]"


def _pattern(decimal: str, thousands: str) -> str:
    # Groups of two before the last are the Indian style: 12,34,567.
    grouped = [
        rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"
        for mark in (f"[{thousands}]", _GROUPING)
    ]
    fraction = rf"(?:[{decimal}]\d*)?"
    scientific = rf"(?:\d+{fraction}|[{decimal}]\d+)(?:[eE][+-]?\d+)?"  # never in groups
    return rf"^[+-]?(?:(?:{'|'.join(grouped)}){fraction}|{scientific})$"


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
"""What a number looks like, by its decimal mark."""


def tidy(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trimmed cells without a spreadsheet's dress: ($5.00), −€5.00 and -5.00 € become -5.00."""
    space = r"[\s\pZ]*"
    cells = pc.replace_substring(cells, "−", "-")
    cells = pc.replace_substring_regex(cells, rf"([\d)]){space}{_SIGN}(\)?)$", r"\1\2")
    cells = pc.replace_substring_regex(cells, rf"^(?:{_SIGN}{space})?\((.*\d)\)$", r"-\1")
    return pc.replace_substring_regex(cells, rf"^([+-]?){_SIGN}{space}([^\pL])", r"\1\2")


def currencies_shown(cells: pa.ChunkedArray) -> dict[str, int]:
    """Each currency sign in the cells, with the first cell that has it."""
    found = {sign: pc.index(pc.match_substring(cells, sign), True).as_py() for sign in CURRENCIES}
    return {sign: index for sign, index in found.items() if index >= 0}


def fits(cells: pa.ChunkedArray, mark: str) -> np.ndarray:
    """Which cells are numbers if `mark` is the decimal mark."""
    return pc.match_substring_regex(cells, PATTERNS[mark]).to_numpy()


def marks_shown(cells: pa.ChunkedArray) -> dict[str, int]:
    """Each decimal mark that some cell needs in order to be a number, with the first such cell."""
    point, comma = fits(cells, "."), fits(cells, ",")
    needs = {".": point & ~comma, ",": comma & ~point}
    return {mark: int(rows.argmax()) for mark, rows in needs.items() if rows.any()}


def convert(cells: pa.ChunkedArray, mark: str) -> np.ndarray:
    """The cells' values, with NaN for those that are not numbers."""
    plain = pc.replace_substring_regex(cells, rf"[^0-9eE+\-{mark}]", "")
    plain = pc.if_else(fits(cells, mark), pc.replace_substring(plain, mark, "."), "nan")
    endless = pc.match_substring_regex(cells, r"(?i)^[+-]?inf(inity)?$")
    return pc.cast(pc.if_else(endless, cells, plain), pa.float64()).to_numpy()
