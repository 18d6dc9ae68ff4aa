"""Panels, their look, and their two forms: a figure for Python and SVG for the page."""

import io
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.ticker import Formatter, MaxNLocator

from diffmarket.engine.display import Table
from diffmarket.report import fonts, words

INK, MUTED, FAINT = "#1c2733", "#5d6b7a", "#e6eaee"
GAIN, LOSS, BLUE, AMBER = "#12827b", "#c4512c", "#24589c", "#dd8a1d"
SERIES = (BLUE, AMBER, GAIN, LOSS, "#7d5bb0", "#6f8f2a", "#c45c93", MUTED)
RISING = LinearSegmentedColormap.from_list(
    "rising", ["#f4f7c9", "#aadcb4", "#48b1b8", "#2470ab", "#1d2f6b"]
)
SIGNED = LinearSegmentedColormap.from_list(
    "signed", ["#8f2f12", "#e29a70", "#f7f5ef", "#6fb8b4", "#0a5559"]
)
#: The colour of each status without an answer. Plots hatch it too, so it is never read as a value.
UNANSWERED = {
    "deviation": "#f2b8c6",
    "no-equilibrium": "#c9ced4",
    "infeasible": "#e6b3e0",
    "not-converged": "#d5cdee",
    "invalid": "#dccfc4",
    "missing": "#ff8f8f",
}
HATCH: dict[str, Any] = {"hatch": "////", "edgecolor": MUTED, "linewidth": 0}

_PAGE_INCHES = 11.4
_MOST_BARS = 12
_PADDING: dict[str, Any] = {"w_pad": 0.12, "h_pad": 0.08}
_STYLE = {
    "font.size": 8.5,
    "text.color": INK,
    "text.parse_math": False,
    "axes.edgecolor": "#b9c1ca",
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "grid.color": FAINT,
    "hatch.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.8,
    "xtick.color": "#b9c1ca",
    "ytick.color": "#b9c1ca",
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "svg.fonttype": "none",
    "svg.hashsalt": "diffmarket",
}


class Panel(NamedTuple):
    """One plot. `height` is in inches."""

    title: str
    unit: str
    note: str
    draw: Callable[[Axes], None]
    height: float = 2.7


class Card(NamedTuple):
    """A headline number."""

    title: str
    value: str
    unit: str
    note: str


class Section(NamedTuple):
    """Panels and tables under one heading. `key` lists the statuses that are marked in them.

    Its `findings`, which are sentences, and its `cards` go to the top of the page. There it takes
    the place of the other sections' panels whose titles are in `replaces`.
    """

    title: str
    caption: str
    panels: Sequence[Panel]
    columns: int = 3
    key: Sequence[str] = ()
    findings: Sequence[str] = ()
    cards: Sequence[Card] = ()
    tables: Sequence[Table] = ()
    replaces: Sequence[str] = ()


class _Ticks(Formatter):
    """Whole values with as many decimals as tell the ticks apart: never an offset."""

    def __call__(self, value: float, position: int | None = None) -> str:
        return words.number(value)

    def format_ticks(self, values: Any) -> list[str]:
        step = np.ptp(values) / (len(values) - 1) if len(values) > 1 else 0.0
        values = [0.0 if abs(value) < 1e-6 * step else value for value in values]
        largest = max(map(abs, values), default=0.0)
        digits = 3 + int(np.log10(largest / step)) if step else 4
        return [words.number(value, digits) for value in values]


def numbered(*scales: Any, most: int = 5) -> None:
    for scale in scales:
        scale.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], min_n_ticks=3))
        scale.set_major_formatter(_Ticks())


def colour_scale(low: float, high: float, good: int = 0) -> dict[str, Any]:
    """One ramp for values of one sign, and two from a pale zero for values of both.

    A change always gets the two, with green on the side whose sign is `good`.
    """
    low, high = (min(low, 0), max(high, 0)) if good else (low, high)
    if (good and high > low) or (low < 0 < high and min(-low, high) > 0.02 * (high - low)):
        ends = (good or 1) * np.array([low, high]) / max(-low, high)
        part = SIGNED((1 + np.linspace(ends[0], ends[1], 256)) / 2)
        return {"cmap": LinearSegmentedColormap.from_list("", part), "norm": Normalize(low, high)}
    margin = 0.0 if high > low else 0.05 * abs(high) or 1.0
    return {"cmap": RISING, "norm": Normalize(low - margin, high + margin)}


def colour_bar(axes: Axes, scale: Mapping[str, Any], **options: Any) -> None:
    bar = axes.figure.colorbar(ScalarMappable(**scale), ax=axes, pad=0.03, aspect=22, **options)
    bar.outline.set_visible(False)  # type: ignore[operator]
    bar.ax.tick_params(length=0)
    numbered(bar.ax.yaxis)


def bars(
    title: str,
    unit: str,
    note: str,
    labels: Sequence[str],
    values: np.ndarray,
    colours: tuple[str, str] = (GAIN, LOSS),
    show: words.Show = words.number,
    ranked: bool = False,
    remarks: Sequence[str] = (),
) -> Panel:
    """Labelled bars, the largest if there are many. `colours` are for plus and for minus.

    They are `ranked` by size if some are left out. `remarks` follow the values.
    """
    known = np.flatnonzero(np.isfinite(values))
    kept = np.sort(known[np.argsort(-abs(values[known]), kind="stable")[:_MOST_BARS]])
    if len(kept) < len(known):
        note = f"{note}; the {len(kept)} largest of {len(known):,}".removeprefix("; ")
    if ranked or len(kept) < len(known):
        kept = kept[np.argsort(-abs(values[kept]), kind="stable")]
    shown = values[kept]
    texts = [show(values[i]) + (remarks[i] if remarks else "") for i in kept]

    def draw(axes: Axes) -> None:
        rows = np.arange(len(kept))
        axes.barh(rows, shown, 0.62, color=np.where(shown >= 0, *colours))
        for row, value, text in zip(rows, shown, texts, strict=True):
            where: dict[str, Any] = {
                "xytext": (4, 0),
                "textcoords": "offset points",
                "va": "center",
            }
            axes.annotate(text, (max(value, 0), row), **where)
        low, high = shown.min(initial=0), shown.max(initial=0)
        axes.set_xlim(low - 0.01 * (high - low), high + 0.25 * (high - low or 1))
        axes.set(xticks=[], ylim=(len(kept) - 0.5, -0.5))
        axes.set_yticks(rows, [words.short(labels[i]) for i in kept], color=INK)
        axes.axvline(0, color=MUTED, linewidth=0.7)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)

    return Panel(title, unit, note, draw, 0.2 + 0.25 * max(1, len(kept)))


def legend_above(axes: Axes, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Outside the plot, where its marks cannot be taken for data."""
    across = max(1, 38 // (max(map(len, names)) + 4))
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    axes.legend(handles, names, ncols=across, handlelength=1, columnspacing=1, **place)
    axes.set_title(axes.get_title("left"), pad=6 + 12 * -(-len(names) // across))


def columns_for(panels: Sequence[Panel]) -> int:
    """Bars read better wide, where that leaves no more gaps."""
    return 2 if len(panels) in (1, 2, 4) else 3


def as_svg(panel: Panel, columns: int) -> str:
    """The panel as an element for an HTML page. Matplotlib escapes its text."""
    with _styled(), fonts.boxes_allowed():  # the browser's own fonts draw the text
        figure = Figure((_PAGE_INCHES / columns - 0.3, panel.height), layout="constrained")
        panel.draw(figure.subplots())
        blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(buffer := io.StringIO(), format="svg", dpi=144, metadata=blank)
    head = re.search(r'<svg [^>]*?(viewBox="[^"]*")[^>]*>', buffer.getvalue())
    assert head is not None
    body = re.sub(r'<g id="[^"]*"', "<g", buffer.getvalue()[head.end() :])
    return f"<svg {head[1]}>" + re.sub(r">\s+<", "><", body)


def as_figure(sections: Sequence[Section]) -> Figure:
    """The sections one below another."""
    columns = max(min(section.columns, len(section.panels)) for section in sections)
    width = max(6.0, columns * _PAGE_INCHES / sections[0].columns)
    grids = [
        [s.panels[i : i + s.columns] for i in range(0, len(s.panels), s.columns)] for s in sections
    ]
    heights = [[0.75 + max(panel.height for panel in row) for row in grid] for grid in grids]
    totals = [sum(own) + 0.9 for own in heights]
    with _styled():
        figure = _Displayed((width, sum(totals)), layout=ConstrainedLayoutEngine(**_PADDING))
        parts = figure.subfigures(len(sections), squeeze=False, height_ratios=totals)[:, 0]
        for part, section, grid, own in zip(parts, sections, grids, heights, strict=True):
            part.suptitle(section.title, fontsize=12, fontweight="bold")
            part.supxlabel(textwrap.fill(section.caption, int(15 * width)), size=8, color=MUTED)
            cells = part.add_gridspec(len(grid), len(grid[0]), height_ratios=own)
            for i, panel in enumerate(section.panels):
                axes = part.add_subplot(cells[divmod(i, section.columns)])
                axes.set_title(words.with_unit(panel.title, panel.unit))
                panel.draw(axes)
                axes.set_xlabel(f"{axes.get_xlabel()}\n{panel.note}".strip())
            if section.key:
                patches = [Patch(facecolor=UNANSWERED[name], **HATCH) for name in section.key]
                part.legend(patches, section.key, loc="outside right upper")
    # Text made later, when the figure is drawn, holds only numbers.
    for text in (texts := figure.findobj(Text)):
        text.set_parse_math(False)
    fonts.cover(texts)
    return figure


class _Displayed(Figure):
    """A figure that a notebook shows without pyplot having been imported."""

    def draw(self, renderer: Any) -> None:
        with fonts.boxes_allowed():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with fonts.boxes_allowed():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]):
        yield
