"""Drawing one line plot or heat map of a sweep, with the points that have no answer hatched."""

from datetime import UTC
from itertools import compress, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.patches import Rectangle
from matplotlib.ticker import NullLocator

from diffmarket.engine.status import NAMES
from diffmarket.io.store_format import MISSING
from diffmarket.report import drawing, words
from diffmarket.report.drawing import HATCH, INK, SERIES, UNANSWERED, numbered
from diffmarket.report.views import Failures, Scale

STATUSES = (*NAMES, MISSING)
#: Up to this many points along an axis are each marked, and this many values each get a curve.
FEW, MOST_CURVES = 25, 6
_LOWEST_MARK = 0.02


def draw_lines(
    scale: Scale, values: np.ndarray, labels: list[str], failures: Failures, axes: Axes
) -> None:
    places, edges = _cells(scale)
    exists = np.isfinite(values).any(axis=0)
    values, labels = values[:, exists], list(compress(labels, exists))
    known = np.isfinite(values)
    count = np.add.reduceat(known, scale.starts, dtype=float)
    mean = np.add.reduceat(np.where(known, values, 0.0), scale.starts)
    mean /= np.where(count > 0, count, np.nan)
    low, high = (ufunc.reduceat(values, scale.starts) for ufunc in (np.fmin, np.fmax))
    if len(labels) > len(SERIES):
        mean, low, high = (x[:, None] for x in (mean_of(mean, 1), *_extremes(low, high)))
    joined = scale.is_real or scale.to_scale or len(places) > FEW
    handles = []
    for i, colour in zip(range(mean.shape[1]), SERIES, strict=False):
        if np.any(high[:, i] > low[:, i]):
            axes.fill_between(places, low[:, i], high[:, i], color=colour, alpha=0.2, linewidth=0.6)
        # A point between two gaps would not show as a line.
        drawn = np.pad(np.isfinite(mean[:, i]), 1)
        dotted = drawn[1:-1] & ((len(places) <= FEW) | (not joined) | ~(drawn[2:] | drawn[:-2]))
        style = {"marker": "o", "markevery": dotted.tolist(), "markersize": 3.5 if joined else 6}
        width = (1.1 if scale.is_table else 1.8) * joined
        handles += axes.plot(places, mean[:, i], color=colour, linewidth=width, **style)
    code, share = failures
    bounds = np.flatnonzero(np.diff(code + share / 2, prepend=-1, append=-1))
    for start, stop in pairwise(bounds):
        if code[start]:
            # The hatched area is the share of the points that have no answer.
            shade = to_rgba(UNANSWERED[STATUSES[code[start]]], 0.6 if share[start] == 1 else 1)
            top = max(share[start], _LOWEST_MARK)
            axes.axvspan(edges[start], edges[stop], 0, top, facecolor=shade, zorder=0, **HATCH)
    if scale.own is not None:
        axes.axvline(scale.own, color=INK, linewidth=0.7, linestyle=":")
    if len(handles) > 1:
        drawing.legend_above(axes, handles, [words.short(label) for label in labels])
    axes.set_xlim(edges[0], edges[-1])
    axes.grid(axis="y")
    numbered(axes.yaxis) if np.isfinite(mean).any() else axes.set_yticks([])
    _mark(axes, "x", scale)


def draw_map(
    columns: Scale, rows: Scale, values: np.ndarray, failures: Failures, axes: Axes
) -> None:
    # While few cells have a failure, each shows it. Else only those do whose own point failed.
    is_rare = np.mean(failures.code > 0) <= max(2 * failures.share.mean(), 0.01)
    marked = np.where(is_rare | np.isnan(values), failures.code, 0)
    values = np.where(marked == 0, values, np.nan)
    known, (x, y) = np.isfinite(values), (_cells(scale)[1] for scale in (columns, rows))
    colours = np.ones((*values.shape, 4))
    if known.any():
        scale = drawing.colour_scale(values[known].min(), values[known].max())
        colours[known] = scale["cmap"](scale["norm"](values[known]))
        drawing.colour_bar(axes, scale)
    for code in np.unique(marked[marked > 0]):
        colours[marked == code] = to_rgba(UNANSWERED[STATUSES[code]], 0.6)
    if marked.any():
        # The hatching lies beneath, and shows through the cells without an answer.
        sheet = Rectangle((0, 0), 1, 1, transform=axes.transAxes, facecolor="white", zorder=0)
        axes.add_patch(sheet).set(**HATCH | {"edgecolor": INK})
    axes.pcolormesh(x, y, colours, rasterized=True)
    if columns.own is not None and rows.own is not None:
        for colour, width in (INK, 3), ("white", 1.4):
            ring: dict[str, Any] = {
                "markeredgecolor": colour,
                "markeredgewidth": width,
                "clip_on": False,
            }
            axes.plot(columns.own, rows.own, "o", fillstyle="none", markersize=7, **ring)
    axes.spines[:].set_visible(False)
    _mark(axes, "x", columns)
    _mark(axes, "y", rows)


def _cells(scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """The centres and the edges of a scale's cells."""
    places, starts = np.log(scale.places) if scale.is_logarithmic else scale.places, scale.starts
    centres = np.add.reduceat(places, starts) / np.diff(starts, append=len(places))
    edges = _edges(centres) if scale.is_time else _edges(places)[[*starts, -1]]
    return (np.exp(centres), np.exp(edges)) if scale.is_logarithmic else (centres, edges)


def _edges(places: np.ndarray) -> np.ndarray:
    edges = np.concatenate([places[:1], (places[1:] + places[:-1]) / 2, places[-1:]])
    edges[[0, -1]] = 2 * edges[[0, -1]] - edges[[1, -2]]
    return edges


def _mark(axes: Axes, side: str, scale: Scale) -> None:
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_label_text(words.with_unit("time" if scale.is_time else scale.name, scale.unit))
    if scale.to_scale:
        axis.set_major_locator(dates := AutoDateLocator(UTC, minticks=3, maxticks=7))
        # A tick names the day or the year that it begins, and the corner says the rest.
        corner = ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d %H:%M"]
        ticks = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
        firsts = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
        return axis.set_major_formatter(ConciseDateFormatter(dates, UTC, ticks, corner, firsts))
    if scale.is_logarithmic:
        axes.set(**{f"{side}scale": "log"})
        axis.set_major_formatter(lambda value, _: words.number(value))
        return axis.set_minor_locator(NullLocator())
    if scale.is_real and (scale.labels.dtype.kind == "f" or len(scale.order) > 8):
        return numbered(axis)
    if scale.is_table and len(scale.order) > FEW and np.array_equal(scale.labels, scale.places):
        return numbered(axis)
    longest = max(len(words.short(words.label(x))) for x in scale.sampled_labels)
    room = 12 if side == "y" else max(2, min(8, 44 // (longest + 2)))
    count = len(scale.order) if len(scale.order) <= MOST_CURVES else min(len(scale.order), room)
    shown = (2 * np.arange(count) + 1) * len(scale.order) // (2 * count)
    labels = [words.short(words.label(x)) for x in scale.labels[shown].tolist()]
    slanted: dict[str, Any] = {"rotation": 25, "ha": "right"} if count > room else {}
    axis.set_ticks(scale.places[shown], labels, **slanted)


def mean_of(values: np.ndarray, axis: int) -> np.ndarray:
    count = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(count > 0, count, np.nan)


def _extremes(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.fmin.reduce(low, 1), np.fmax.reduce(high, 1)
