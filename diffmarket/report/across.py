"""Choosing the lines and heat maps that show a sweep."""

from functools import partial

import numpy as np

from diffmarket.report import words
from diffmarket.report.charts import FEW, MOST_CURVES, STATUSES, draw_lines, draw_map, mean_of
from diffmarket.report.drawing import SERIES, Panel, Section
from diffmarket.report.measures import Measure, headline
from diffmarket.report.subject import Subject
from diffmarket.report.views import Failures, Scale, Sweep

_MOST_PANELS = 6
_MOST_FURTHER_AXES = 3
_MOST_MAPPED_ENTRIES = 4
_MOST_LINE_CELLS = 2**25


def across(subject: Subject) -> list[Section]:
    if subject.sweep is None or not (sweep := Sweep.of(subject)).scales:
        return []
    moving = {name: m for name, m in subject.swept.items() if m.varies}
    measures = [subject.swept[name] for name in subject.chosen if name in subject.swept]
    measures = measures or headline(moving or subject.swept, _MOST_PANELS)
    measures = [m for m in measures if not np.isnan(m.value).all()]
    # The longest axes make the main view. Rows without times have no order, and come last.
    ranked = sorted(
        sweep.scales,
        key=lambda s: (s.is_table and not s.is_time, -min(len(s.order), FEW), not s.is_time),
    )
    findings = _findings(sweep, measures, ranked[0])
    if len(ranked) == 1:
        return [_lines(sweep, measures, ranked[0])._replace(findings=findings)]
    first, second = ranked[:2]
    if len(first.order) <= MOST_CURVES < len(second.order):
        first, second = second, first
    main = _curves if len(second.order) <= MOST_CURVES and measures else _maps
    further = ranked[2 : 2 + _MOST_FURTHER_AXES]
    few = measures if subject.chosen else measures[:3]
    section = main(sweep, measures, first, second)._replace(findings=findings)
    return [section, *(_lines(sweep, few, s) for s in further)]


def _findings(sweep: Sweep, measures: list[Measure], scale: Scale) -> list[str]:
    """The first single number, from one end of the main axis to the other."""
    for m in (m for m in measures if not m.dims and not scale.is_table):
        values = sweep.line(m, scale)[:, 0]
        if len(known := np.flatnonzero(np.isfinite(values))) < 2 or not np.ptp(values[known]):
            continue
        first, last = (words.label(x) for x in scale.labels[known[[0, -1]]].tolist())
        others = [s for s in sweep.scales if s is not scale]
        held = ", ".join(_at(s, s.labels[[s.held]].tolist()[0]) for s in others)
        moves = words.moves(values[known[0]], values[known[-1]], m.unit)
        ends, low, high = values[known[[0, -1]]], values[known].min(), values[known].max()
        if high - low > 1.05 * np.ptp(ends):
            moves += f", and in between spans {words.span(low, high)}"
        return [
            f"As {scale.name} goes from {first} to {last}{f' (with {held})' * bool(held)}, "
            f"the {words.spoken(words.title(m.name))} {moves}."
        ]
    return []


def _lines(sweep: Sweep, measures: list[Measure], scale: Scale) -> Section:
    failures, panels = sweep.failures(scale), []
    for m in measures:
        if m.dims and len(m.labels) * len(scale.order) > _MOST_LINE_CELLS:
            continue
        note = m.meaning
        if len(m.labels) > len(SERIES):
            note = f"mean and range of {len(m.labels):,}"
        draw = partial(draw_lines, scale, sweep.line(m, scale), m.labels, failures)
        panels.append(Panel(words.title(m.name), m.unit, note, draw))
    blank = partial(draw_lines, scale, np.empty((len(scale.order), 0)), [], failures)
    notes = ["A band is the range of the points at that place."] * scale.is_pooled
    notes += ["The dotted line is the study's own value."] * (scale.own is not None)
    return _section(sweep, [scale], panels or [Panel("Status", "", "", blank)], failures, notes)


def _curves(sweep: Sweep, measures: list[Measure], scale: Scale, family: Scale) -> Section:
    """A line for each of the few values of `family`."""
    code, share = sweep.failures(family, scale)
    failures, panels = Failures(code.max(axis=0), share.mean(axis=0)), []
    labels = [_at(family, x) for x in family.labels.tolist()]
    for m in measures:
        lines = [
            _only(sweep, family, position).line(m, scale)
            for position in family.order
            if not m.dims or len(m.labels) * len(scale.order) <= _MOST_LINE_CELLS
        ]
        for title, note, values in _entries(m, np.stack(lines, 1)) if lines else ():
            draw = partial(draw_lines, scale, values, labels, failures)
            panels.append(Panel(title, m.unit, note, draw, 3.0))
    notes = ["Where a line is missing, the hatching says why."] * bool(code.any())
    notes += ["A band is the range of the points at that place."] * scale.is_pooled
    notes += ["The dotted line is the study's own value."] * (scale.own is not None)
    return _section(sweep, [scale, family], panels, failures, notes)


def _maps(sweep: Sweep, measures: list[Measure], columns: Scale, rows: Scale) -> Section:
    failures = sweep.failures(rows, columns)
    panels = [
        Panel(title, m.unit, note, partial(draw_map, columns, rows, values, failures))
        for m in measures
        for title, note, values in _entries(m, sweep.plane(m, rows, columns))
    ]
    blank = partial(draw_map, columns, rows, np.full(failures.code.shape, np.nan), failures)
    notes = ["The ring is the study itself."] * (None not in (rows.own, columns.own))
    if rows.is_pooled or columns.is_pooled:
        notes.append("A cell shows one of its points.")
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
        return [(title, f"mean of {len(measure.labels):,}", mean_of(values, -1))]
    return [
        (f"{title}: {label}".removesuffix(": "), measure.meaning, values[..., i])
        for i, label in enumerate(measure.labels)
    ]


def _section(
    sweep: Sweep, shown: list[Scale], panels: list[Panel], failures: Failures, notes: list[str]
) -> Section:
    names = [scale.name for scale in shown]
    held = [_at(s, s.labels[[s.held]].tolist()[0]) for s in sweep.scales if s.name not in names]
    key = [STATUSES[code] for code in np.unique(failures.code) if code]
    notes = [f"With {', '.join(held)}."] * bool(held) + notes
    is_partial = len(failures.share.shape) == 1 and np.any((failures.share % 1) > 0)
    height = ", and their height is the share of such points" * bool(is_partial)
    notes += [f"Hatched regions have no answer{height}."] * bool(key)
    if any(s.is_time and not s.to_scale for s in shown):
        notes.append("The times are in order, with the gaps between them closed.")
    titles = ("time" if s.is_time else "the scenarios" if s.is_table else s.name for s in shown)
    return Section(f"Across {' and '.join(titles)}", " ".join(notes), panels, key=key)


def _at(scale: Scale, value: object) -> str:
    if scale.is_time:
        return f"{words.label(value)} {scale.unit}".strip()
    return f"{scale.name} = {words.label(value)}"
