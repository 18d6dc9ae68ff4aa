"""TOML and JSON, with errors that show the line and name the slips that people make in it."""

import json
import re
import tomllib
from typing import Any

from diffmarket.errors import InputError, clipped
from diffmarket.formats.arrays import require_shallow

_STRING = re.compile(r""""[^"]*"|'[^']*'""")
_NOT_IN_STRINGS = {
    "[“”‘’]": 'Use straight quotes ("), not curly ones.',
    r"[^\S \t]|\u200b": "It holds an invisible space: type the line again.",
    r"\d,\d": "Write numbers with a decimal point and no thousands separator, as 1200.5.",
    r"(?<![\w\]])\.\d|\d\.(?![\w])": "A number needs a digit on both sides of its point, as 0.5.",
}
_TOML_SLIPS = {
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*(?!(true|false|inf|nan)\b)[^\W\d]": "A word or a file name needs quotation marks.",
    r"^\s*[\w.]+\s*:": "TOML has key = value.",
    r"^\s*[\w.]+\[\d+\]\s*=": "A key with brackets in it needs quotation marks.",
}
_JSON_SLIPS = {
    r"^\s*(//|#|/\*)": "JSON has no comments; TOML does.",
    r"^\s*[}\]]|,\s*[}\]]": "JSON allows no comma before a closing bracket.",
}
_MOST_QUOTED = 80
# Python's TOML parser takes memory by the square of a key's parts.
_LONG_KEY = re.compile(r"""(?m)^[ \t\[]*+(?:[^=\n#,.]++\.){200}|[{,](?:[^=\n#,.{]++\.){200}""")


def parse_document(text: str, is_json: bool) -> Any:
    if not is_json and (key := _LONG_KEY.search(text)):
        raise InputError(f"the key {key[0].strip()[:_MOST_QUOTED]}... has too many dots")
    try:
        content = json.loads(text, object_pairs_hook=_once) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except RecursionError:
        raise InputError("brackets are nested too deep") from None
    except ValueError as error:
        cause = clipped(str(error).partition("; use sys.")[0])
        context = _context(text, cause, is_json)
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {cause}.{context}") from None
    for name, value in content.items() if isinstance(content, dict) else ():
        require_shallow(clipped(name), value)
    return content


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {key!r} is given twice")
        table[key] = value
    return table


def _context(text: str, cause: str, is_json: bool) -> str:
    """The line that a parser's message points to, and the likely slip in it."""
    place = re.search(r"line (\d+),? column (\d+)", cause)
    if not place:
        return ""
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2])
    start = max(0, column - _MOST_QUOTED // 2) if len(line) > _MOST_QUOTED else 0
    line = line[start : start + _MOST_QUOTED].strip(" \t")
    if not line:
        return ""
    slips = _NOT_IN_STRINGS | (_JSON_SLIPS if is_json else _TOML_SLIPS)
    bare = _STRING.sub('""', line)
    hints = [hint for slip, hint in slips.items() if re.search(slip, bare)]
    if "\\" in line:
        hints.insert(0, "Write paths with / between folders.")
    shown = "".join(mark if mark.isprintable() else " " for mark in line)
    return f" The line reads: {shown}" + (f"\n{hints[0]}" if hints else "")
