"""Lines and heat maps over a sweep's axes, with the points that have no answer marked."""

from functools import partial
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle

from diffmarket.engine.status import NAMES
from diffmarket.io.store_format import MISSING
from diffmarket.report import drawing, words
from diffmarket.report.drawing import HATCH, INK, SERIES, UNANSWERED, Panel, Section, numbered
from diffmarket.report.measures import Measure, headline
from diffmarket.report.subject import Subject
from diffmarket.report.views import MOST_CELLS, Scale, Sweep

_STATUSES = (*NAMES, MISSING)
_MOST_PANELS = 6
_MOST_FURTHER_AXES = 3
_MOST_CURVES = 6
_MOST_MAPPED_ENTRIES = 4
_MOST_LINE_CELLS = 2**25
_FEW = 25


def across(subject: Subject) -> list[Section]:
    if subject.sweep is None or not (sweep := Sweep.of(subject)).scales:
        return []
    moving = {name: m for name, m in subject.swept.items() if m.varies}
    measures = [subject.swept[name] for name in subject.chosen if name in subject.swept]
    measures = measures or headline(moving or subject.swept, _MOST_PANELS)
    measures = [m for m in measures if not np.isnan(m.value).all()]
    # The longest axes make the main view. A table's rows have no order, so they come last.
    ranked = sorted(sweep.scales, key=lambda s: (s.is_table, -min(len(s.order), _FEW)))
    if len(ranked) == 1:
        return [_lines(sweep, measures, ranked[0])]
    first, second = ranked[:2]
    if len(first.order) <= _MOST_CURVES < len(second.order):
        first, second = second, first
    main = _curves if len(second.order) <= _MOST_CURVES and measures else _maps
    further = ranked[2 : 2 + _MOST_FURTHER_AXES]
    few = measures if subject.chosen else measures[:3]
    return [main(sweep, measures, first, second), *(_lines(sweep, few, s) for s in further)]


def _lines(sweep: Sweep, measures: list[Measure], scale: Scale) -> Section:
    failures, panels = sweep.failures(scale), []
    for m in measures:
        if m.dims and len(m.labels) * len(scale.order) > _MOST_LINE_CELLS:
            continue
        note = m.meaning
        if len(m.labels) > len(SERIES):
            note = f"mean and range of {len(m.labels):,}"
        draw = partial(_draw_lines, scale, sweep.line(m, scale), m.labels, failures)
        panels.append(Panel(words.title(m.name), m.unit, note, draw))
    blank = partial(_draw_lines, scale, np.empty((len(scale.order), 0)), [], failures)
    notes = ["A band is the range of the points at that place."] * (len(scale.order) > MOST_CELLS)
    notes += ["The dotted line is the study's own value."] * (scale.own is not None)
    return _section(sweep, [scale], panels or [Panel("Status", "", "", blank)], failures, notes)


def _curves(sweep: Sweep, measures: list[Measure], scale: Scale, family: Scale) -> Section:
    """A line for each of the few values of `family`."""
    failures, panels = sweep.failures(family, scale).max(axis=0), []
    labels = [f"{family.name} = {words.label(x)}" for x in family.sampled_labels]
    for m in measures:
        lines = [
            _only(sweep, family, position).line(m, scale)
            for position in family.order
            if not m.dims or len(m.labels) * len(scale.order) <= _MOST_LINE_CELLS
        ]
        for title, note, values in _entries(m, np.stack(lines, 1)) if lines else ():
            draw = partial(_draw_lines, scale, values, labels, failures)
            panels.append(Panel(title, m.unit, note, draw, 3.0))
    notes = ["Where a line is missing, the hatching says why."] * bool(failures.any())
    notes += ["A band is the range of the points at that place."] * (len(scale.order) > MOST_CELLS)
    notes += ["The dotted line is the study's own value."] * (scale.own is not None)
    return _section(sweep, [scale, family], panels, failures, notes)


def _maps(sweep: Sweep, measures: list[Measure], columns: Scale, rows: Scale) -> Section:
    failures = sweep.failures(rows, columns)
    panels = [
        Panel(title, m.unit, note, partial(_draw_map, columns, rows, values, failures))
        for m in measures
        for title, note, values in _entries(m, sweep.plane(m, rows, columns))
    ]
    blank = partial(_draw_map, columns, rows, np.full(failures.shape, np.nan), failures)
    notes = ["The ring is the study itself."] * (None not in (rows.own, columns.own))
    if max(len(rows.order), len(columns.order)) > MOST_CELLS:
        notes.append("A cell shows one of its points, and is hatched if any has no answer.")
    panels = panels or [Panel("Status", "", "", blank)]
    return _section(sweep, [columns, rows], panels, failures, notes)


def _only(sweep: Sweep, scale: Scale, position: int) -> Sweep:
    return Sweep(
        sweep.results.isel({scale.name: position}), [s for s in sweep.scales if s is not scale]
    )


def _entries(measure: Measure, values: np.ndarray) -> list[tuple[str, str, np.ndarray]]:
    """A title, a note and the values of each entry on the last axis, or of their mean if many."""
    title = words.title(measure.name)
    if len(measure.labels) > _MOST_MAPPED_ENTRIES:
        return [(title, f"mean of {len(measure.labels):,}", _mean(values, -1))]
    return [
        (f"{title}: {label}".removesuffix(": "), measure.meaning, values[..., i])
        for i, label in enumerate(measure.labels)
    ]


def _section(
    sweep: Sweep, shown: list[Scale], panels: list[Panel], failures: np.ndarray, notes: list[str]
) -> Section:
    names = [scale.name for scale in shown]
    held = [
        f"{s.name} = {words.label(s.labels[[s.held]].tolist()[0])}"
        for s in sweep.scales
        if s.name not in names
    ]
    key = [_STATUSES[code] for code in np.unique(failures) if code]
    notes = [f"With {', '.join(held)}."] * bool(held) + notes
    notes += ["Hatched regions have no answer."] * bool(key)
    title = " and ".join("the scenarios" if s.is_table else s.name for s in shown)
    return Section(f"Across {title}", " ".join(notes), panels, key=key)


def _draw_lines(
    scale: Scale, values: np.ndarray, labels: list[str], failures: np.ndarray, axes: Axes
) -> None:
    places, edges = _cells(scale)
    known = np.isfinite(values)
    count = np.add.reduceat(known, scale.starts, dtype=float)
    mean = np.add.reduceat(np.where(known, values, 0.0), scale.starts)
    mean /= np.where(count > 0, count, np.nan)
    low, high = (ufunc.reduceat(values, scale.starts) for ufunc in (np.fmin, np.fmax))
    if len(labels) > len(SERIES):
        mean, low, high = (x[:, None] for x in (_mean(mean, 1), *_extremes(low, high)))
    joined = scale.is_real or (scale.is_table and len(places) > _FEW)
    handles = []
    for i, colour in zip(range(mean.shape[1]), SERIES, strict=False):
        if np.any(high[:, i] > low[:, i]):
            axes.fill_between(places, low[:, i], high[:, i], color=colour, alpha=0.2, linewidth=0)
        # A point between two gaps would not show as a line.
        drawn = np.pad(np.isfinite(mean[:, i]), 1)
        dotted = drawn[1:-1] & ((len(places) <= _FEW) | (not joined) | ~(drawn[2:] | drawn[:-2]))
        style = {"marker": "o", "markevery": dotted.tolist(), "markersize": 3.5 if joined else 6}
        width = (1.1 if scale.is_table else 1.8) * joined
        handles += axes.plot(places, mean[:, i], color=colour, linewidth=width, **style)
    bounds = np.flatnonzero(np.diff(failures, prepend=-1, append=-1))
    for start, stop in pairwise(bounds):
        if failures[start]:
            colour = UNANSWERED[_STATUSES[failures[start]]]
            axes.axvspan(edges[start], edges[stop], facecolor=colour, alpha=0.6, zorder=0, **HATCH)
    if scale.own is not None:
        axes.axvline(scale.own, color=INK, linewidth=0.7, linestyle=":")
    if len(handles) > 1:
        names = [words.short(label) for label in labels]
        across = max(1, 38 // (max(map(len, names)) + 4))
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
        axes.legend(handles, names, ncols=across, handlelength=1, columnspacing=1, **place)
        axes.set_title(axes.get_title("left"), pad=6 + 12 * -(-len(names) // across))
    axes.set_xlim(edges[0], edges[-1])
    axes.grid(axis="y")
    numbered(axes.yaxis) if np.isfinite(mean).any() else axes.set_yticks([])
    _mark(axes.xaxis, scale)


def _draw_map(
    columns: Scale, rows: Scale, values: np.ndarray, failures: np.ndarray, axes: Axes
) -> None:
    values = np.where(failures == 0, values, np.nan)
    known, (x, y) = np.isfinite(values), (_cells(scale)[1] for scale in (columns, rows))
    colours = np.ones((*values.shape, 4))
    if known.any():
        scale = drawing.colour_scale(values[known].min(), values[known].max())
        colours[known] = scale["cmap"](scale["norm"](values[known]))
        drawing.colour_bar(axes, scale)
    for code in np.unique(failures[failures > 0]):
        colours[failures == code] = to_rgba(UNANSWERED[_STATUSES[code]], 0.6)
    if failures.any():
        # The hatching lies beneath, and shows through the cells without an answer.
        sheet = Rectangle((0, 0), 1, 1, transform=axes.transAxes, facecolor="white", zorder=0)
        axes.add_patch(sheet).set(**HATCH | {"edgecolor": INK})
    axes.pcolormesh(x, y, colours, rasterized=True)
    if columns.own is not None and rows.own is not None:
        for colour, width in (INK, 3), ("white", 1.4):
            ring = {"markeredgecolor": colour, "markeredgewidth": width, "clip_on": False}
            axes.plot(columns.own, rows.own, "o", fillstyle="none", markersize=7, **ring)
    axes.spines[:].set_visible(False)
    _mark(axes.xaxis, columns)
    _mark(axes.yaxis, rows)


def _cells(scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """The centres and the edges of a scale's cells."""
    places, starts = scale.places, scale.starts
    edges = np.concatenate([places[:1], (places[1:] + places[:-1]) / 2, places[-1:]])
    edges[[0, -1]] = 2 * edges[[0, -1]] - edges[[1, -2]]
    centres = np.add.reduceat(places, starts) / np.diff(starts, append=len(places))
    return centres, edges[[*starts, -1]]


def _mark(axis: Axis, scale: Scale) -> None:
    axis.set_label_text(words.with_unit(scale.name, scale.unit))
    if scale.is_real and (scale.labels.dtype.kind == "f" or len(scale.order) > 8):
        return numbered(axis)
    longest = max(len(words.short(words.label(x))) for x in scale.sampled_labels)
    count = min(len(scale.order), max(2, min(8, 44 // (longest + 2))))
    shown = np.linspace(0, len(scale.order) - 1, count).round().astype(int)
    labels = [words.short(words.label(x)) for x in scale.labels[shown].tolist()]
    axis.set_ticks(scale.places[shown], labels)


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    count = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(count > 0, count, np.nan)


def _extremes(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.fmin.reduce(low, 1), np.fmax.reduce(high, 1)
