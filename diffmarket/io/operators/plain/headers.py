"""A header's two parts: its name for the column, and the remarks in its brackets."""

import re
import unicodedata

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_MOST_CHARACTERS = 200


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


def not_understood(header: str, remark: str) -> str:
    return f"rows read without regard to {remark!r} in the header {header!r}, which is not known"
