"""A header's two parts: its name for the column, and the remarks in its brackets."""

import re
import unicodedata

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_MOST_CHARACTERS = 200
_POWER = re.compile(r"(?<![a-z/])([kmg])w(?:hr?)?$")
MEGAWATTS = {"k": 1e-3, "m": 1.0, "g": 1e3}


def split(header: str) -> tuple[str, list[str]]:
    """The text outside the brackets and each remark inside them, in lower case."""
    text = unicodedata.normalize("NFKC", header[:_MOST_CHARACTERS]).lower().replace("−", "-")
    remarks = []
    while found := _BRACKETS.findall(text):
        remarks += [x.strip() for inside in found for x in re.split("[,;]", inside) if x.strip()]
        text = _BRACKETS.sub(" ", text)
    return text.strip(), remarks


def stem(header: str) -> str:
    """The letters and digits outside the brackets."""
    return re.sub(r"[\W_]", "", split(header)[0])


def megawatts(header: str) -> float:
    """The MW in one unit of a column such as `Load (GW)` or `wind_kw`, or 1 if it names none."""
    outside, remarks = split(header)
    found = next(filter(None, map(_POWER.search, [*remarks, outside])), None)
    return MEGAWATTS[found[1]] if found else 1.0


def not_understood(header: str, remark: str) -> str:
    return f"rows read without regard to {remark!r} in the header {header!r}, which is not known"
