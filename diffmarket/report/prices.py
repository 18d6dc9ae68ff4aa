"""Prices by bus, and the lines that are congested."""

import json
import re
from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from diffmarket.errors import listed
from diffmarket.grid import Grid
from diffmarket.io.flat import sweep_dims
from diffmarket.io.slabs import slabs
from diffmarket.markets.network.addresses import ENDS
from diffmarket.report import words
from diffmarket.report.drawing import LOSS, SERIES, Panel, Section, bars, legend_above, numbered
from diffmarket.report.measures import Measure, read
from diffmarket.report.schematic import MOST_VECTOR_MARKS, draw_grid, out_of_service
from diffmarket.report.series import Series
from diffmarket.report.subject import Subject

_PRICE = re.compile(r"price(_day_ahead|_real_time)?")
_SHADOW = re.compile(r"shadow_price(_day_ahead|_real_time)?")
_MOST_SLANTED = 20


def prices(subject: Subject) -> list[Section]:
    shown = [m for m in subject.measures.values() if m.dims and _PRICE.fullmatch(m.name)]
    shown = [m for m in shown if np.isfinite(m.value).any()]
    if not shown:
        return []
    # An oligopoly's spot price goes by three names.
    shown = [m for i, m in enumerate(shown) if not i or not np.array_equal(m.value, shown[0].value)]
    grid: Grid | None = getattr(subject.market, "grid", None)
    congested, table, findings = _congestion(subject)
    note = "mean and range over the sweep" if subject.result is None else "in the grid's order"
    panels = [Panel("Price by bus", shown[0].unit, note, partial(draw_prices, shown), 3.6)]
    at_times = " at times" * (subject.result is None)
    if grid is not None:
        draw = partial(draw_grid, grid, shown[0].value, congested)
        note = "a schematic, not a map" + f"; red lines are congested{at_times}" * bool(
            congested.any()
        )
        note += "; dashed lines are out of service" * bool(out_of_service(grid).any())
        panels.insert(0, Panel(words.title(shown[0].name), shown[0].unit, note, draw, 3.6))
    caption = ""
    if len(congested):
        caption = f"Congested lines{at_times}: {congested.sum():,} of {len(congested):,}."
    if grid is not None and (out := out_of_service(grid)).any():
        lines = listed(map(str, compress(grid.layout.labels["lines"], out)))
        caption = f"{caption} Lines out of service: {lines}.".strip()
    findings = [_range(shown[0], subject.result is None), *findings]
    if subject.result is None and Series.of(subject.sweep):
        findings = findings[:1]  # the section on the costliest lines says more
    return [Section("Prices and congestion", caption, panels + table, 2, (), findings)]


def _range(price: Measure, is_mean: bool) -> str:
    name = f"The {'mean ' * is_mean}{words.price(price.name)}"
    low, high = (words.number(pick(price.value)) for pick in (np.nanmin, np.nanmax))
    if low == high:
        return f"{name} is {low} $/MWh at every bus."
    cheapest = price.labels[np.nanargmin(price.value)]
    return f"{name} runs from {low} $/MWh at {cheapest} to {high} at {price.top}."


def line_names(subject: Subject, measure: Measure) -> list[str]:
    """Each line with its end buses, which all but a CSV file keep."""
    (dim,) = measure.dims
    if subject.market is not None:
        about = subject.market.about_axis(dim)
    else:
        about = {} if subject.sweep is None else subject.sweep[dim].attrs
    ends = json.loads(about.get(ENDS, "{}"))
    return [
        "{} ({}–{})".format(label, *ends[str(key)]) if str(key) in ends else label
        for label, key in zip(measure.labels, measure.keys, strict=True)
    ]


def _congestion(subject: Subject) -> tuple[np.ndarray, list[Panel], list[str]]:
    """Which lines have a shadow price, in either settlement; lists of them; and the worst."""
    shadows = [m for k, m in subject.measures.items() if _SHADOW.fullmatch(k) and m.dims]
    if not shadows:
        return np.zeros(0, bool), [], []
    names, panels, findings = line_names(subject, shadows[0]), [], []
    congested = np.zeros(len(names), bool)
    for shadow in shadows:
        if subject.result is None:
            values, unit, note = _share_binding(subject, shadow), "%", "of the answered points"
            worst = (
                f"binds most often, at {words.percent(values.max(initial=0) / 100)} of the points"
            )
        else:
            values, unit, note = abs(shadow.value), shadow.unit, "saving from one more MW of limit"
            worst = (
                f"matters most: one more MW of limit would save {words.rate(values.max(initial=0))}"
            )
        if (values > 0).any():
            congested |= values > 0
            when = words.title(shadow.name).removeprefix("Shadow price")
            values = np.where(values > 0, values, np.nan)
            panels.append(bars(f"Congested lines{when}", unit, note, names, values, (LOSS, LOSS)))
            findings.append(f"Of the congested lines, {names[np.nanargmax(values)]} {worst}.")
    return congested, panels, findings[:1] or ["No line is congested."]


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


def draw_prices(measures: list[Measure], axes: Axes, names: Sequence[str] = ()) -> None:
    labels = [words.short(str(bus)) for bus in measures[0].keys]
    buses = np.arange(len(labels))
    size = np.clip(40 / np.sqrt(len(buses)), 1.5, 7)
    style: dict[str, Any] = {"rasterized": len(buses) > MOST_VECTOR_MARKS}
    for i, (m, colour) in enumerate(zip(measures, SERIES, strict=False)):
        x = buses + 0.2 * (i - (len(measures) - 1) / 2)
        if m.varies:
            axes.vlines(x, m.low, m.high, color=colour, alpha=0.3, linewidth=size / 2, **style)
        name = names[i] if names else words.price(m.name)
        axes.plot(x, m.value, "oD"[i % 2], color=colour, markersize=size, label=name, **style)
    if len(measures) > 1:
        legend_above(axes, *axes.get_legend_handles_labels())
    room = 60 // (max(map(len, labels)) + 2)
    # A number tells where its neighbours are, but a name does not, so more of them are shown.
    slant = room < len(buses) and not all(label.isdigit() for label in labels)
    ticks = buses[:: -(-len(buses) // (_MOST_SLANTED if slant else max(room, 1)))]
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(ticks, [labels[i] for i in ticks], **slanted if slant else {})
    axes.set_xlabel("bus")
    axes.grid(axis="y")
    numbered(axes.yaxis)
