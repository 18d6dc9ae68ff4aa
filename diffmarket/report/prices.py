"""Prices by bus, and the lines that are congested."""

import re
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from diffmarket.grid import Grid
from diffmarket.io.flat import sweep_dims
from diffmarket.io.slabs import slabs
from diffmarket.report import drawing, words
from diffmarket.report.drawing import INK, LOSS, SERIES, Panel, Section, bars, numbered
from diffmarket.report.embedding import places
from diffmarket.report.measures import Measure, read
from diffmarket.report.subject import Subject

_PRICE = re.compile(r"price(_day_ahead|_real_time)?")
_MOST_LABELS = 30
_MOST_VECTOR_MARKS = 500
_AT_LIMIT = 1 - 1e-7


def prices(subject: Subject) -> list[Section]:
    shown = [m for m in subject.measures.values() if m.dims and _PRICE.fullmatch(m.name)]
    shown = [m for m in shown if np.isfinite(m.value).any()]
    if not shown:
        return []
    grid: Grid | None = getattr(subject.market, "grid", None)
    congested, table = _congestion(subject, grid)
    note = "mean and range over the sweep" if subject.result is None else "in the grid's order"
    panels = [Panel("Price by bus", shown[0].unit, note, partial(_draw_prices, shown), 3.6)]
    if grid is not None:
        draw = partial(_draw_grid, grid, shown[0].value, congested)
        note = "a schematic, not a map" + "; red lines are congested" * bool(congested.any())
        panels.insert(0, Panel(words.title(shown[0].name), shown[0].unit, note, draw, 3.6))
    caption = ""
    if len(congested):
        caption = f"Congested lines: {congested.sum():,} of {len(congested):,}."
    return [Section("Prices and congestion", caption, panels + table * bool(congested.any()), 2)]


def _congestion(subject: Subject, grid: Grid | None) -> tuple[np.ndarray, list[Panel]]:
    """Which lines are congested, by their shadow prices or else their flows, and a list of them."""
    shadow = subject.measures.get("shadow_price")
    flow = next((m for k, m in subject.measures.items() if k.startswith("flow") and m.dims), None)
    if shadow is not None and subject.result is None:
        values, unit, note = _share_binding(subject, shadow), "%", "share of the answered points"
    elif shadow is not None:
        values, unit, note = abs(shadow.value), shadow.unit, "saving from one more MW of limit"
    elif flow is not None and grid is not None:
        full = abs(flow.value) >= _AT_LIMIT * np.asarray(grid.lines.limit)
        values, unit, note = abs(flow.value) * full, flow.unit, f"{flow.name}, at the limit"
    else:
        return np.zeros(0, bool), []
    names = (shadow or flow).labels  # type: ignore[union-attr]
    if grid is not None:
        ids, layout = grid.layout.bus_ids, grid.layout
        ends = zip(names, ids[layout.line_start], ids[layout.line_end], strict=True)
        names = [f"{name} ({start}–{end})" for name, start, end in ends]
    congested = values > 0
    return congested, [
        bars(
            "Congested lines", unit, note, names, np.where(congested, values, np.nan), (LOSS, LOSS)
        )
    ]


def _share_binding(subject: Subject, shadow: Measure) -> np.ndarray:
    assert subject.sweep is not None
    dims = sweep_dims(subject.sweep)
    variable = subject.sweep[shadow.name].transpose(*dims, ...)
    binding, answered = np.zeros((2, len(shadow.labels)))
    for slab in slabs(variable, dims) if shadow.labels else ():
        values = read(variable, slab).reshape(-1, len(shadow.labels))
        binding += (abs(values) > shadow.noise).sum(axis=0)
        answered += np.isfinite(values).sum(axis=0)
    return 100 * binding / np.maximum(answered, 1)


def _draw_prices(measures: list[Measure], axes: Axes) -> None:
    labels = [label.removeprefix("bus ") for label in measures[0].labels]
    buses = np.arange(len(labels))
    size = np.clip(40 / np.sqrt(len(buses)), 1.5, 7)
    style: dict[str, Any] = {"rasterized": len(buses) > _MOST_VECTOR_MARKS}
    for i, (m, colour) in enumerate(zip(measures, SERIES, strict=False)):
        x = buses + 0.2 * (i - (len(measures) - 1) / 2)
        if m.varies:
            axes.vlines(x, m.low, m.high, color=colour, alpha=0.3, linewidth=size / 2, **style)
        name = words.title(m.name).lower()
        axes.plot(x, m.value, "oD"[i % 2], color=colour, markersize=size, label=name, **style)
    if len(measures) > 1:
        axes.legend()
    count = min(len(buses), 60 // (max(map(len, labels)) + 2))
    ticks = buses[:: -(-len(buses) // max(count, 1))]
    axes.set_xticks(ticks, [labels[i] for i in ticks])
    axes.set_xlabel("bus")
    axes.grid(axis="y")
    numbered(axes.yaxis)


def _draw_grid(grid: Grid, price: np.ndarray, congested: np.ndarray, axes: Axes) -> None:
    layout = grid.layout
    ends = np.column_stack([layout.line_start, layout.line_end])
    on = np.asarray(grid.lines.status) != 0
    points = places(len(price), *ends[on].T)
    congested = congested if len(congested) else np.zeros(len(ends), bool)
    many, labelled = len(price) > _MOST_VECTOR_MARKS, len(price) <= _MOST_LABELS
    plain = points[ends[on & ~congested]]
    thin = {"color": "#b9c1ca", "linewidth": 0.4 if many else 0.9, "rasterized": many}
    axes.add_collection(LineCollection(list(plain), zorder=1, **thin))
    thick: dict[str, Any] = {
        "color": LOSS,
        "linewidth": 3,
        "capstyle": "round",
        "zorder": 3 if many else 1.5,
    }
    axes.add_collection(LineCollection(list(points[ends[congested]]), **thick))
    known = np.isfinite(price)
    scale = drawing.colour_scale(price[known].min(), price[known].max())
    colours = np.where(known[:, None], scale["cmap"](scale["norm"](np.nan_to_num(price))), 1.0)
    area = np.clip(5000 / len(price), 3, 330) * (1.3 if labelled else 1)
    edge: dict[str, Any] = {"edgecolors": INK, "linewidths": 0 if many else 0.4, "rasterized": many}
    axes.scatter(points[:, 0], points[:, 1], area, colours, zorder=2, clip_on=False, **edge)
    for point, bus, colour in zip(points, layout.bus_ids, colours, strict=True) if labelled else ():
        ink = INK if colour[:3].mean() > 0.55 else "white"
        axes.text(
            point[0],
            point[1],
            str(bus),
            color=ink,
            fontsize=7.5,
            ha="center",
            va="center",
            zorder=4,
        )
    axes.margins(0.08 if labelled else 0.03)
    axes.set_axis_off()
    drawing.colour_bar(axes, scale, shrink=0.8)
