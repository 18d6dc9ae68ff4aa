"""Results as text for a terminal and as HTML for a notebook."""

import textwrap
import unicodedata
from html import escape
from typing import Any, NamedTuple

import numpy as np

_MOST_ROWS = 20
_ROUNDING = 1e-12


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def number(value: float) -> str:
    """Seven significant digits, in plain notation at everyday sizes."""
    if np.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1e7 <= abs(value) < 1e13 else f"{value + 0.0:,.7g}"


def largest(values: Any) -> float:
    return float(np.nan_to_num(np.abs(np.asarray(values, float)), posinf=0).max(initial=0))


def without_rounding(values: Any, size: float = 0.0) -> np.ndarray:
    """For display: 0 in place of what is only rounding beside the largest entry, or `size`."""
    values = np.asarray(values, float)
    return np.where(abs(values) < _ROUNDING * max(size, largest(values)), 0.0, values)


def moment(time: np.datetime64) -> str:
    """A date and time, without the seconds that it does not have."""
    whole = time.astype("datetime64[m]")
    return str(whole if whole == time else time).replace("T", " ")


def sentences(result: Any) -> list[str]:
    """The status and whatever qualifies it."""
    if not hasattr(result, "status"):
        return [f"{result._legend.market}: cleared at the given bids"]
    regret = "" if np.isnan(result.regret) else f" (regret {float(result.regret):.1e})"
    lines = [f"{result._legend.market}: {result.status}{regret}", result.message, *result.notes]
    if result.status.answered:
        lines += [f"{name}: {number(float(x))}" for name, x in result.diagnostics.items()]
    if result.not_unique:
        lines.append(f"Not unique, one valid choice is shown: {', '.join(result.not_unique)}.")
    return lines


def tables(result: Any, most_rows: int | None = None) -> list[Table]:
    """One table of the single numbers, then one for each set of dimensions."""
    if hasattr(result, "status") and not result.status.answered:
        return []
    axes, units = dict(result._legend.axes), result.units
    sizes: dict[str, float] = {}
    for name, unit in units.items():
        sizes[unit] = max(sizes.get(unit, 0.0), largest(result.outputs[name]))
    groups: dict[tuple[str, ...], dict[str, np.ndarray]] = {}
    for name, quantity in result._legend.quantities:
        size = 0.0 if not quantity.unit else sizes[quantity.unit]
        groups.setdefault(quantity.dims, {})[name] = without_rounding(result.outputs[name], size)
    singles = [[name, number(float(x)), units[name]] for name, x in groups.pop((), {}).items()]
    found = [Table(["output", "value", "unit"], singles)] if singles else []
    for dims, columns in groups.items():
        indices = list(np.ndindex(*(len(axes[dim].labels) for dim in dims)))
        rows = [
            [str(axes[dim].labels[i]) for dim, i in zip(dims, index, strict=True)]
            + [number(values.item(index)) for values in columns.values()]
            for index in indices[:most_rows]
        ]
        header = [*dims, *(f"{name} ({units[name]})" if units[name] else name for name in columns)]
        if len(rows) < len(indices):
            rows.append([f"{len(indices) - len(rows)} more", *[""] * (len(header) - 1)])
        if rows:
            found.append(Table(header, rows))
    return found


def aligned(table: Table) -> str:
    """A table as text: names and units to the left, numbers to the right."""
    widths = [max(map(_width, column)) for column in zip(table.header, *table.rows, strict=True)]
    left = [i == 0 or title == "unit" for i, title in enumerate(table.header)]
    return "\n".join(
        "  ".join(
            (str.ljust if flush else str.rjust)(cell, width + len(cell) - _width(cell))
            for cell, width, flush in zip(row, widths, left, strict=True)
        ).rstrip()
        for row in [table.header, ["-" * width for width in widths], *table.rows]
    )


def _width(text: str) -> int:
    """The columns that a terminal gives a text: two to a Chinese letter, none to an accent."""
    if text.isascii():
        return len(text)
    spacing = (x for x in text if unicodedata.category(x) not in ("Mn", "Me", "Cf"))
    return sum(1 + (unicodedata.east_asian_width(x) in "WF") for x in spacing)


def as_text(result: Any, most_rows: int | None = _MOST_ROWS) -> str:
    head = "\n".join(textwrap.fill(line, 100) for line in sentences(result))
    return "\n\n".join([head, *map(aligned, tables(result, most_rows))])


def as_html(result: Any) -> str:
    return html_page(sentences(result), tables(result, _MOST_ROWS))


def html_page(lines: list[str], parts: list[Table]) -> str:
    """A title, the lines after it and some tables."""

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    title, *rest = map(escape, lines)
    html = [f"<p><b>{title}</b></p>", *(f"<p>{line}</p>" for line in rest)]
    for header, rows in parts:
        html.append(f"<table>{row(header, 'th')}{''.join(row(r, 'td') for r in rows)}</table>")
    return f"<div>{''.join(html)}</div>"
