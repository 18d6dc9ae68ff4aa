"""Numbers and names as people read them."""

import math
import re

_LONGEST_NAME = 32
_NO_SECONDS = re.compile(r"(?<=\d{4}-\d\d-\d\d[ T])(\d\d:\d\d):00(\.0+)?")


def number(value: float, digits: int = 4) -> str:
    """`digits` significant digits, or a whole number at everyday sizes."""
    if math.isnan(value):
        return "–"
    whole = 10 ** (digits - 1) - 0.5 <= abs(value) < 1e12
    return (f"{value:,.0f}" if whole else f"{value + 0.0:,.{digits}g}").replace("-", "−")


def signed(value: float, digits: int = 4) -> str:
    return "+" * bool(value > 0) + number(value, digits)


def span(low: float, high: float) -> str:
    ends = number(low), number(high)
    return ends[0] if ends[0] == ends[1] else " to ".join(ends)


def label(value: object) -> str:
    """A coordinate's value. A time loses the seconds that it does not have."""
    return number(value) if isinstance(value, float) else _NO_SECONDS.sub(r"\1", str(value))


def title(name: str) -> str:
    """`price_day_ahead` as "Price day-ahead". A derivative keeps its name."""
    if name.startswith("d_"):
        return name
    spaced = name.replace("day_ahead", "day-ahead").replace("real_time", "real-time")
    return spaced[:1].upper() + spaced[1:].replace("_", " ")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def short(name: str) -> str:
    """A name on one line, cut in the middle if it would squeeze a plot."""
    name, half = " ".join(name.split()), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"
