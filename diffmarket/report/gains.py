"""Who gains and who loses. Outputs are known as someone's money by their names."""

import re

import numpy as np

from diffmarket.report import words
from diffmarket.report.drawing import GAIN, LOSS, Panel, Section, bars, columns_for
from diffmarket.report.measures import Measure
from diffmarket.report.subject import Subject
from diffmarket.report.views import Scale, Sweep

_PARTY = re.compile(r"(?!d_)(\w+_(surplus|profit|rent|revenue|payment))(_change)?")
_PARTICIPANT = re.compile(
    r"(?!d_)(profit|generator_profit|payoff|payment|\w+_market_power|\w+_change_by_\w+)"
)
_MOST_AXES = 3


def gains(subject: Subject) -> list[Section]:
    measures = [m for m in subject.measures.values() if not m.is_zero]
    parties = _parties(measures)
    panels = []
    for title, is_change in ("Change in surplus", True), ("Surplus", False):
        if own := [m for m in parties if m.name.endswith("_change") == is_change]:
            values = np.array([_sign(m) * np.nansum(m.value) for m in own])
            note = own[0].meaning if len(own) == 1 else "by party; a total may include another"
            panels.append(bars(title, own[0].unit, note, [_party(m) for m in own], values))
    for m in measures:
        if m.dims and _PARTICIPANT.fullmatch(m.name):
            note = m.meaning if m.meaning not in ("", m.name) else "by participant"
            colours = (LOSS, GAIN) if m.name == "payment" else (GAIN, LOSS)
            panels.append(bars(words.title(m.name), m.unit, note, m.labels, m.value, colours))
        elif m.name == "price_congestion":
            note = "added to the price: loads there lose by it, and generators gain"
            panels.append(bars("Congestion", m.unit, note, m.labels, m.value, (LOSS, GAIN)))
    caption = "Green is money received or saved, and red is money paid or lost."
    if subject.result is None:
        caption += " Levels are means over the points with an answer."
    moves = _along_the_sweep(subject)
    along = "The change from one end of an axis to the other, as a mean over any other axes."
    sections = [
        Section("Who gains and who loses", caption, panels, columns_for(panels)),
        Section("Who gains along the sweep", along, moves, columns_for(moves)),
    ]
    return [section for section in sections if section.panels]


def _along_the_sweep(subject: Subject) -> list[Panel]:
    if subject.sweep is None:
        return []
    moving = [m for m in subject.swept.values() if m.varies and not m.name.endswith("_change")]
    parties = _parties(moving)
    earners = parties or [m for m in moving if m.name in ("profit", "payoff")][:1]
    earners = earners + [m for m in moving if m.name == "welfare" and earners]
    sweep = Sweep.of(subject)
    axes = [scale for scale in sweep.scales if not scale.is_table][:_MOST_AXES]
    panels = (_change(sweep, scale, earners, bool(parties)) for scale in axes if earners)
    return [panel for panel in panels if panel]


def _change(sweep: Sweep, scale: Scale, earners: list[Measure], totals: bool) -> Panel | None:
    """From the first to the last value of an axis that have answers side by side."""
    answered = np.isfinite(sweep.sample(earners[0], scale)).any(axis=-1)
    rows = np.flatnonzero(answered.any(axis=1))
    if len(rows) < 2:
        return None
    first, last = rows[0], rows[(answered[rows] & answered[rows[0]]).any(axis=1)][-1]
    both = answered[first] & answered[last]
    if first == last:
        return None
    changes = []
    for measure in earners:
        values = sweep.sample(measure, scale)
        change = _sign(measure) * (values[last, both] - values[first, both]).mean(axis=0)
        change = np.nansum(change, keepdims=True) if totals and measure.dims else change
        changes.append(np.where(abs(change) <= measure.noise, 0.0, change))
    ends = (words.label(scale.sampled_labels[row]) for row in (first, last))
    title = "As {} goes from {} to {}".format(scale.name, *ends)
    names = [label or _party(m) for m in earners for label in ([""] if totals else m.labels)]
    return bars(title, earners[0].unit, "", names, np.concatenate(changes), show=words.signed)


def _parties(measures: list[Measure]) -> list[Measure]:
    """The totals of whole sides. What load pays stands for it where it has no surplus."""
    parties = [m for m in measures if not m.dims and _PARTY.fullmatch(m.name)]
    if not any(m.name == "consumer_surplus" for m in parties):
        parties += [m for m in measures if not m.dims and m.name == "payment"]
    if not any(m.name.endswith("_surplus") for m in parties):
        # A grid's sides are known only by generator and by bus.
        own = [m for m in measures if m.dims and m.name in ("generator_profit", "payment")]
        parties += own if any(m.name == "generator_profit" for m in own) else []
    return sorted(parties, key=lambda m: "surplus" not in m.name)


def _sign(measure: Measure) -> int:
    return -1 if measure.name.endswith("payment") else 1


def _party(measure: Measure) -> str:
    return words.title(measure.name.removesuffix("_change")).lower()
