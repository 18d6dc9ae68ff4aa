"""A plain table's prices and demands: a column a market, or one with the market beside it."""

from dataclasses import dataclass

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.stamps import HOUR
from diffmarket.formats.tables import Table
from diffmarket.io.operators.export import (
    PRICES,
    REAL_TIME_PRICE,
    WORDS,
    Part,
    market_in,
    market_in_name,
)
from diffmarket.io.operators.plain.times import Intervals
from diffmarket.io.operators.plain.value_headers import ValueColumn, value_column

_MARKET = "Market"
_FORECASTS = "Case Approval Time", "RTD Timestamp", "Publish Time", "Creation Time"
"""Columns that gridstatus gives only to the prices of look-ahead runs."""
_UNSETTLED = {"EX_ANTE": "ex-ante", "PRELIM": "preliminary"}
_NEW_YORK = {"CAPITL", "CENTRL", "DUNWOD", "GENESE", "HUD VL", "LONGIL", "MHK VL", "MILLWD"}
_NEW_YORK |= {"N.Y.C.", "NORTH", "WEST", "H Q", "NPX", "O H", "PJM"}


@dataclass(frozen=True)
class Quantities:
    columns: dict[str | None, ValueColumn]
    """By quantity. Under None is a column of prices whose header does not name the market."""
    notes: list[str]

    def by_market(self, part: Part) -> tuple[Part, Part]:
        """The rows with each market's together, and the same with a `place` for each series."""
        if None not in self.columns or not part.table.find(_MARKET):
            return part, part
        codes, markets = part.table.categories(_MARKET)
        series = part.place.astype(np.int64) * len(markets) + codes
        order = np.argsort(series, kind="stable")
        part = part.take(order)
        return part, Part(part.table, series[order])

    def read(
        self, table: Table, intervals: Intervals, counts: dict[str, int]
    ) -> tuple[dict[str, np.ndarray], str | None]:
        """The values in money a MWh and in MW, and the currency if the table shows one."""
        values: dict[str, np.ndarray] = {}
        currencies: dict[str, str] = {}
        for quantity, column in self.columns.items():
            numbers = table.numbers(column.header)
            if column.factor not in (None, 1):
                unit = "MW" if column.kind == "demand" else "a price per MWh"
                counts[f"values of {column.header!r} converted to {unit}"] = len(table)
                numbers = numbers * column.factor
            if column.is_energy:
                numbers = numbers * (HOUR / (intervals.end - intervals.start))
            if column.kind == "price":
                shown = column.currency, table.currency(column.header)
                currencies |= {_sign(sign, shown): column.header for sign in shown if sign}
            if quantity:
                values[quantity] = numbers
            else:
                markets = _markets(table, column.header, intervals, counts)
                values |= {
                    q: np.where(markets == q, numbers, np.nan) for q in PRICES if q in markets
                }
        if len(currencies) > 1:
            where = " and ".join(f"{name!r} ({sign})" for sign, name in currencies.items())
            raise InputError(f"{table.source}: the prices are in different currencies: {where}")
        return values, next(iter(currencies), None)


def quantities_of(table: Table) -> Quantities | None:
    found = [value_column(name, table.source) for name in table.columns]
    notes = [note for note in found if isinstance(note, str)]
    columns = [column for column in found if isinstance(column, ValueColumn)]
    marked = [column for column in columns if column.market]
    by_quantity: dict[str | None, list[ValueColumn]] = {}
    for column in marked or [column for column in columns if column.kind == "price"]:
        quantity = f"{column.market}_{column.kind}" if column.market else None
        by_quantity.setdefault(quantity, []).append(column)
        notes += column.notes
    for quantity, alike in by_quantity.items():
        if len(alike) > 1:
            what, names = WORDS.get(quantity or "", "price"), [column.header for column in alike]
            raise InputError(f"{table.source}: the {what} could be in any of the columns {names}")
    for kind in "price", "demand":
        factors = {column.factor: column.header for column in marked if column.kind == kind}
        if None in factors and (other := factors.keys() - {None, 1}):
            raise InputError(
                f"{table.source}: column {factors[other.pop()]!r} has a unit and "
                f"{factors[None]!r} has none. Give both their units."
            )
    chosen = {quantity: alike[0] for quantity, alike in by_quantity.items()}
    return Quantities(chosen, notes) if chosen else None


def _sign(sign: str, shown: tuple[str | None, str | None]) -> str:
    """Cells in $ under a header that says which dollar are in that dollar."""
    return shown[0] if sign == "$" and shown[0] in ("AUD", "CAD", "NZD") else sign


def _markets(table: Table, header: str, intervals: Intervals, counts: dict[str, int]) -> np.ndarray:
    """Which price each row holds, or the empty text for a forecast."""
    if not table.find(_MARKET):
        return np.full(len(table), _only_market(table, header, intervals, counts))
    markets = table.mapped(_MARKET, market_in, "neither the day-ahead nor the real-time market")
    codes, labels = table.categories(_MARKET)
    for code, label in enumerate(labels):
        for word, kind in _UNSETTLED.items():
            if word in label.upper():
                counts[f"{kind} prices, which are not those settled at"] = np.sum(codes == code)
        if label == "REAL_TIME_15_MIN" and _is_new_york(table, intervals):
            counts["NYISO's 15-minute look-ahead prices left out"] = np.sum(codes == code)
            markets[codes == code] = ""
    return markets


def _is_new_york(table: Table, intervals: Intervals) -> bool:
    """gridstatus does not name the operator, and NYISO's 15-minute prices alone are forecasts."""
    if intervals.offset is None or not (table.find("Location") and table.find("Location Type")):
        return False
    kinds, names = (
        set(table.categories(x, allow_empty=True)[1]) for x in ("Location Type", "Location")
    )
    eastern = np.isin(intervals.offset, [-4 * HOUR, -5 * HOUR]).all()
    return bool(
        eastern
        and (kinds & {"Generator", "Reference Bus"} or ("Zone" in kinds and names <= _NEW_YORK))
    )


def _only_market(table: Table, header: str, intervals: Intervals, counts: dict[str, int]) -> str:
    if column := next(filter(table.find, _FORECASTS), None):
        raise InputError(f"{table.source} has the column {column!r}, so its prices are forecasts")
    if named := market_in_name(table.source):
        counts[f"rows read as {WORDS[named]}s, by their file's name"] = len(table)
        return named
    if np.max(intervals.end - intervals.start) <= 300:
        counts["rows read as real-time prices, since they last five minutes"] = len(table)
        return REAL_TIME_PRICE
    raise InputError(
        f"{table.source}, column {header!r}: nothing says of which market these prices are. Head "
        "it day_ahead_price or real_time_price, or add a column Market with DAY_AHEAD or REAL_TIME."
    )
