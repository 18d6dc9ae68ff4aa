"""MISO's daily reports of hourly LMPs: a row a node, under a title with the market and the day."""

import re
from functools import partial
from pathlib import PurePath

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.stamps import DAY, HOUR, date_of, spelled
from diffmarket.formats.tables import Table
from diffmarket.io.operators.export import (
    Export,
    Part,
    Readings,
    by_location,
    has_columns,
    market_in,
    market_in_name,
    no_readings,
)

_ZONE, _BEHIND_UTC = "EST", 5 * HOUR  # all year
_HOURS = [f"HE {hour}" for hour in range(1, 25)]
COLUMNS = "Node", "Value", *_HOURS
_UNSETTLED = {"exante": "ex-ante", "prelim": "preliminary"}


def recognise(table: Table) -> Export | None:
    if not has_columns(table, *COLUMNS):
        return None
    cells = [cell.strip() for row in table.titles for cell in row if cell.strip()]
    title = " ".join(cells)
    quantity = market_in(title) or market_in_name(table.source)
    if not quantity:
        raise InputError(
            f"{table.source} holds MISO prices, but not the first line, which names the market"
        )
    said = re.sub(r"[\W_]", "", title + PurePath(table.source).name).lower()
    kinds = [kind for word, kind in _UNSETTLED.items() if word in said]
    return by_location(table, "Node", partial(_read, quantity, _day(table.source, cells), kinds))


def _day(source: str, cells: list[str]) -> int:
    """The report's date. A spreadsheet may have swapped its day and month, which the name shows."""
    stated = next((day for day in map(date_of, cells) if day is not None), None)
    name = re.match(r"(\d{4})(\d\d)(\d\d)_", PurePath(source).name)
    named = date_of("-".join(name.groups())) if name else None
    if stated is None:
        if named is None:
            raise InputError(f"{source} holds MISO prices, but not the second line, their date")
        return named
    if name and named != stated == date_of(f"{name[1]}-{name[3]}-{name[2]}"):
        raise InputError(
            f"{source} is dated {spelled(stated)[:10]} inside, with the day and the month of its "
            "name swapped. Use the file as downloaded."
        )
    return stated


def _read(quantity: str, midnight: int, kinds: list[str], part: Part) -> Readings:
    whole = part.table.mapped("Value", lambda value: value.upper() == "LMP")
    if not whole.any():
        return no_readings(part.table.source, {"files that hold only components of the price": 1})
    table, place = part.where(whole)
    prices = np.column_stack([table.numbers(hour) for hour in _HOURS]).ravel()
    start = np.tile(midnight + _BEHIND_UTC + np.arange(0, DAY, HOUR), len(table))
    counts = {f"{kind} prices, which MISO does not settle at": prices.size for kind in kinds}
    rows, place = (np.repeat(x, len(_HOURS)) for x in (table.row_numbers, place))
    values = {quantity: prices}
    return Readings(table.source, rows, place, start, start + HOUR, values, _ZONE, counts=counts)
