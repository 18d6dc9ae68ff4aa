"""Numbers and names as people read them."""

import math
import re
from collections.abc import Callable, Sequence

Show = Callable[[float], str]

_TITLES = {"hhi": "HHI", "price_hub": "Hub price", "price_hub_competitive": "Competitive hub price"}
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


def span(low: float, high: float, digits: int = 4) -> str:
    ends = number(low, digits), number(high, digits)
    return ends[0] if ends[0] == ends[1] else " to ".join(ends)


def difference(old: float, new: float) -> float:
    return 0.0 if abs(new - old) <= 1e-9 * abs(old) else new - old


def from_to(old: float, new: float) -> str:
    """With enough digits to tell the two apart."""
    if not difference(old, new):
        return f"stays at {number(old)}"
    digits = next((n for n in range(4, 10) if number(old, n) != number(new, n)), 10)
    return f"from {number(old, digits)} to {number(new, digits)}"


def moves(old: float, new: float, unit: str) -> str:
    """Such as "rises from 50 to 60 $/MWh (+20%)"."""
    text = f"{from_to(old, new)} {unit}".strip()
    if not difference(old, new):
        return text
    share = f" ({'+' * bool(new > old)}{percent(new / old - 1)})" if old > 0 and new > 0 else ""
    return f"{'rises' if new > old else 'falls'} {text}{share}"


def percent(share: float) -> str:
    """Never 0% or 100% for a share that is not quite so."""
    digits = next((n for n in range(2, 8) if f"{100 * share:.{n}g}" not in ("1e+02", "100")), 3)
    return f"{number(100 * share, digits)}%"


def rate(value: float) -> str:
    return f"{number(value)} $/h"


def money(value: float) -> str:
    size, sign = abs(value), "−" * bool(value < 0)
    for scale, word in (1e9, " billion"), (1e6, " million"):
        if size >= scale:
            return f"{sign}${number(size / scale, 3)}{word}"
    return f"{sign}${number(size, 3)}"


def gain(value: float, show: Show = rate) -> str:
    """What a plural subject does."""
    return f"{'gain' if value > 0 else 'lose'} {show(abs(value))}" if value else "gain nothing"


def rises(value: float, show: Show = rate) -> str:
    return f"{'rises' if value > 0 else 'falls'} by {show(abs(value))}" if value else "is unchanged"


def count(size: int, noun: str) -> str:
    return f"{size:,} {noun}" + ("" if size == 1 else "es" if noun.endswith("s") else "s")


def joined(parts: Sequence[str], most: int = 8) -> str:
    parts = parts if len(parts) <= most else [*parts[: most - 1], f"{len(parts) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def price(name: str) -> str:
    return spoken(title(name))


def spoken(title: str) -> str:
    """A title inside a sentence: "Price day-ahead" as "day-ahead price"."""
    lower = title if title.isupper() else title[:1].lower() + title[1:]
    return re.sub(r"^price (day-ahead|real-time)$", r"\1 price", lower)


def label(value: object) -> str:
    """A coordinate's value. A time loses the seconds that it does not have."""
    return number(value) if isinstance(value, float) else _NO_SECONDS.sub(r"\1", str(value))


def title(name: str) -> str:
    """`price_day_ahead` as "Price day-ahead". A derivative keeps its name."""
    if name.startswith("d_"):
        return name
    spaced = name.replace("day_ahead", "day-ahead").replace("real_time", "real-time")
    return _TITLES.get(name) or capital(spaced.replace("_", " "))


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def short(name: str) -> str:
    """A name on one line, cut in the middle if it would squeeze a plot."""
    name, half = " ".join(name.split()), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"
