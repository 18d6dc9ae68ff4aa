"""Prices by bus, and the lines that are congested."""

import re
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from diffmarket.errors import listed
from diffmarket.grid import Grid
from diffmarket.io.flat import sweep_dims
from diffmarket.io.slabs import slabs
from diffmarket.report import words
from diffmarket.report.drawing import LOSS, SERIES, Panel, Section, bars, numbered
from diffmarket.report.measures import Measure, read
from diffmarket.report.schematic import MOST_VECTOR_MARKS, draw_grid, out_of_service
from diffmarket.report.subject import Subject

_PRICE = re.compile(r"price(_day_ahead|_real_time)?")
_MOST_SLANTED = 20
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
        draw = partial(draw_grid, grid, shown[0].value, congested)
        note = "a schematic, not a map" + "; red lines are congested" * bool(congested.any())
        note += "; dashed lines are out of service" * bool(out_of_service(grid).any())
        panels.insert(0, Panel(words.title(shown[0].name), shown[0].unit, note, draw, 3.6))
    caption = ""
    if len(congested):
        caption = f"Congested lines: {congested.sum():,} of {len(congested):,}."
    if grid is not None and (out := out_of_service(grid)).any():
        lines = listed(map(str, compress(grid.layout.labels["lines"], out)))
        caption = f"{caption} Lines out of service: {lines}.".strip()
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
    labels = [words.short(str(bus)) for bus in measures[0].keys]
    buses = np.arange(len(labels))
    size = np.clip(40 / np.sqrt(len(buses)), 1.5, 7)
    style: dict[str, Any] = {"rasterized": len(buses) > MOST_VECTOR_MARKS}
    for i, (m, colour) in enumerate(zip(measures, SERIES, strict=False)):
        x = buses + 0.2 * (i - (len(measures) - 1) / 2)
        if m.varies:
            axes.vlines(x, m.low, m.high, color=colour, alpha=0.3, linewidth=size / 2, **style)
        name = words.title(m.name).lower()
        axes.plot(x, m.value, "oD"[i % 2], color=colour, markersize=size, label=name, **style)
    if len(measures) > 1:
        axes.legend()
    room = 60 // (max(map(len, labels)) + 2)
    # A number tells where its neighbours are, but a name does not, so more of them are shown.
    slant = room < len(buses) and not all(label.isdigit() for label in labels)
    ticks = buses[:: -(-len(buses) // (_MOST_SLANTED if slant else max(room, 1)))]
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(ticks, [labels[i] for i in ticks], **slanted if slant else {})
    axes.set_xlabel("bus")
    axes.grid(axis="y")
    numbered(axes.yaxis)
