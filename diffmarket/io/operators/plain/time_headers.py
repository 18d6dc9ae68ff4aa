"""What the header of a column of times says: which end of the interval, and on which clock."""

import re
from dataclasses import dataclass, field

from diffmarket.errors import InputError
from diffmarket.formats.headers import not_understood, split
from diffmarket.formats.stamps import HOUR, Order, zone_offset
from diffmarket.formats.tables import Table
from diffmarket.io.operators.clock import CENTRAL, EASTERN, PACIFIC, zone_names

_GAP = r"[\W_]*"
_SPAN = rf"(?:hour|hr|interval|period){_GAP}"
_START, _END = "start(?:ing)?|begin(?:ning)?", "end(?:ing)?"
_STAMP = rf"(?:date{_GAP})?time(?:{_GAP}stamp)?"
_EDGE = rf"(?:{_SPAN})?(?:{_START}|{_END})"
_NAME = re.compile(
    rf"{_GAP}(?P<before>utc|gmt|local)?{_GAP}"
    rf"(?P<name>{_STAMP}{_GAP}{_EDGE}|{_EDGE}{_GAP}{_STAMP}|{_SPAN}(?:{_START}|{_END})|{_STAMP}"
    rf"|date|hour|(?:hr|he|hb)\b)[\s_]*(?P<after>.*)",
    re.DOTALL,
)
_EDGE_REMARK = re.compile(rf"(?<![a-z])({_EDGE}(?:\s+of\s+(?:the\s+)?{_SPAN})?|he|hb)(?![a-z])")
_PATTERN = re.compile(
    r"(?<![a-z])(m|d|y)\1*([-/. ])[mdy]+\2[mdy]+|(?<![a-z])t?hh?(24)?:m[mi](:ss)?"
)
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([+-])\s*(\d\d?)(?::?([0-5]\d)|(\.5))?\s*h?")
_ORDERS: dict[str, Order] = {"m": "month", "d": "day", "y": "year"}
_FIXED_HOURS = {"wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2}
_FIXED_HOURS |= {"eest": 3, "jst": 9, "aest": 10, "aedt": 11}
_CHANGING = {
    r"e(p?t|astern)|est/edt|edt/est": EASTERN,
    r"c(p?t|entral)|cst/cdt|cdt/cst": CENTRAL,
    r"m(p?t|ountain)|mst/mdt|mdt/mst": "America/Denver",
    r"p(p?t|acific)|pst/pdt|pdt/pst": PACIFIC,
    "cet/cest|mez/mesz": "Europe/Berlin",
    "eet/eest": "Europe/Athens",
    "gmt/bst|wet/west": "Europe/London",
}


@dataclass
class TimeColumn:
    header: str
    kind: str
    """What the name leads one to expect in the cells: a stamp, a date or an hour."""
    ends: bool | None = None
    """Whether the times end their intervals, if the header says."""
    clock: str | int | None = None
    """A time zone, or the seconds by which a clock that never changes is ahead of UTC."""
    order: Order | None = None
    notes: list[str] = field(default_factory=list)


def time_columns(table: Table) -> list[TimeColumn]:
    return [column for name in table.columns if (column := _column(name, table.source))]


def _column(header: str, source: str) -> TimeColumn | None:
    outside, remarks = split(header)
    match = _NAME.fullmatch(outside)
    if not match:
        return None
    name = match["name"]
    kind = "date" if name == "date" else "hour" if re.match("h[oreb]", name) else "stamp"
    column = TimeColumn(header, kind)
    if edge := re.search(f"{_START}|{_END}|^h[eb]", name):
        column.ends = edge[0].startswith(("end", "he"))
    where = f"{source}, column {header!r}"
    if not all(_heed(column, words or "", where) for words in match.group("before", "after")):
        return None
    column.notes += [not_understood(header, x) for x in remarks if not _heed(column, x, where)]
    return column


def _heed(column: TimeColumn, remark: str, where: str) -> bool:
    """Take in what a remark says, and tell whether all of it was understood."""
    if (clock := _clock(remark)) is None:
        remark = remark.replace("_", " ")
        for edge in _EDGE_REMARK.findall(remark):
            ends = bool(re.search("end|^he", edge))
            if column.ends not in (None, ends):
                raise InputError(f"{where}: the header names both the start and the end")
            column.ends = ends
        for pattern in _PATTERN.finditer(remark):
            column.order = _ORDERS.get(pattern[1], column.order)
        remark = _PATTERN.sub(" ", _EDGE_REMARK.sub(" ", remark))
        remark = re.sub(
            r"\b(local|time|zone|in|prevailing|iso ?8601)\b|^[\s:-]+(?!\d)", " ", remark
        )
        clock = _clock(remark.strip())
    if clock is None:
        return not re.search(r"\w", remark)
    if column.clock not in (None, clock):
        raise InputError(f"{where}: the header names two time zones")
    column.clock = clock
    return True


def _clock(words: str) -> str | int | None:
    words = re.sub(r"^([ecmp])[a-z]+ (s)tandard$|^([ecmp])[a-z]+ (d)aylight$", r"\1\2\3\4t", words)
    if offset := _OFFSET.fullmatch(words):
        sign, hours, minutes, half = offset.groups()
        seconds = int(hours) * HOUR + 60 * (30 if half else int(minutes or 0))
        return int(f"{sign}{seconds}") if seconds <= 14 * HOUR else None
    if words in _FIXED_HOURS:
        return _FIXED_HOURS[words] * HOUR
    if (ahead := zone_offset(words)) is not None:
        return ahead
    named = (zone for names, zone in _CHANGING.items() if re.fullmatch(names, words))
    return next(named, zone_names().get(words.replace(" ", "_")) if "/" in words else None)
