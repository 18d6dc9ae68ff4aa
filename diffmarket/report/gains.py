"""Who gains and who loses. Outputs are known as someone's money by their names."""

import re
from collections.abc import Mapping

import numpy as np

from diffmarket.report import words
from diffmarket.report.drawing import GAIN, LOSS, Card, Panel, Section, bars, columns_for
from diffmarket.report.measures import Measure
from diffmarket.report.series import Series
from diffmarket.report.subject import Subject
from diffmarket.report.views import Scale, Sweep

_PARTY = re.compile(r"(?!d_)(\w+_(surplus|profit|rent|revenue|payment))(_change)?")
_PARTICIPANT = re.compile(
    r"(?!d_)(profit|generator_profit|payoff|payment|\w+_market_power|\w+_change_by_\w+)"
)
_NAMES = {
    "payment": "loads",
    "consumer_surplus": "consumers",
    "generator_profit": "generators",
    "producer_surplus": "generators",
    "trader_profit": "traders",
}
_CHANGES = {
    "consumers": "consumer_surplus_change",
    "generators": "producer_surplus_change",
    "welfare": "welfare_change",
}
_MOST_AXES = 3


def gains(subject: Subject) -> list[Section]:
    measures = [m for m in subject.measures.values() if not m.is_zero]
    parties = parties_of(measures)
    panels: list[Panel] = []
    for title, is_change in ("Change in surplus", True), ("Surplus", False):
        own = [m for m in parties if m.name.endswith("_change") == is_change]
        # Beside its change, a level would mostly show what load is taken to be worth.
        if own and not panels:
            values = np.array([sign_of(m) * np.nansum(m.value) for m in own])
            note = own[0].meaning if len(own) == 1 else "by party; a total may include another"
            panels.append(bars(title, own[0].unit, note, [_party(m) for m in own], values))
    for m in measures:
        if m.dims and _PARTICIPANT.fullmatch(m.name):
            note = m.meaning if m.meaning not in ("", m.name) else "by participant"
            colours = (LOSS, GAIN) if m.name == "payment" else (GAIN, LOSS)
            panels.append(bars(words.title(m.name), m.unit, note, m.labels, m.value, colours))
        elif m.name == "price_congestion" and subject.result is not None:
            note = "added to the price: loads there lose by it, and generators gain"
            panels.append(bars("Congestion", m.unit, note, m.labels, m.value, (LOSS, GAIN)))
    caption = "Green is money received or saved, and red is money paid or lost."
    if subject.result is None:
        caption += " Levels are means over the points with an answer."
    moves = _along_the_sweep(subject)
    along = "The change from one end of an axis to the other, as a mean over any other axes."
    is_change = any(m.name.endswith(("_change", "_market_power")) for m in measures)
    title = "Who gains and who loses" if is_change else "Who earns and who pays"
    sections = [
        Section(title, caption, panels, columns_for(panels), findings=_findings(subject)),
        Section("Who gains along the sweep", along, moves, columns_for(moves)),
    ]
    return [section for section in sections if section.panels]


def against(value: Mapping[str, float], benchmark: str) -> tuple[list[str], list[Card]]:
    """Each side's gain over a benchmark in words, and cards for those and welfare, if known."""
    if not all(name in value for name in _CHANGES.values()):
        return [], []
    changes = {who: value[name] for who, name in _CHANGES.items()}
    cards = [
        Card(who.title(), words.signed(x), "$/h", f"against {benchmark}")
        for who, x in changes.items()
    ]
    return [f"{who} {words.gain(x)}" for who, x in changes.items() if who != "welfare"], cards


def _findings(subject: Subject) -> list[str]:
    series = Series.of(subject.sweep) if subject.result is None else None
    money, known = series.money if series else words.rate, subject.measures
    parts = []
    if (m := known.get("payment")) and np.isfinite(m.value).any():
        most = f" (most at {m.top})" if "generator_profit" in known else f" ({m.top} most)"
        parts.append(f"loads pay {money(np.nansum(m.value))}{most * (len(m.labels) > 1)}")
    if (m := known.get("generator_profit") or known.get("profit")) and np.isfinite(m.value).any():
        who = "generators" if m.name == "generator_profit" else "suppliers"
        most = f" ({m.top} most, {money(np.nanmax(m.value))})" * bool(np.ptp(m.value) > m.noise)
        parts.append(f"{who} earn {money(np.nansum(m.value))} above cost{most}")
    if (m := known.get("congestion_rent")) and m.value[0] > 0:
        parts.append(f"congestion rent is {money(m.value[0])}")
    mean = "on average " * (subject.result is None and not (series and series.hours))
    return [words.capital(f"{mean}{words.joined(parts)}.")] if parts else []


def _along_the_sweep(subject: Subject) -> list[Panel]:
    if subject.sweep is None:
        return []
    moving = [m for m in subject.swept.values() if m.varies and not m.name.endswith("_change")]
    parties = parties_of(moving)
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
        change = sign_of(measure) * (values[last, both] - values[first, both]).mean(axis=0)
        change = np.nansum(change, keepdims=True) if totals and measure.dims else change
        changes.append(np.where(abs(change) <= measure.noise, 0.0, change))
    ends = (words.label(scale.sampled_labels[row]) for row in (first, last))
    title = "As {} goes from {} to {}".format(scale.name, *ends)
    names = [label or _party(m) for m in earners for label in ([""] if totals else m.labels)]
    return bars(title, earners[0].unit, "", names, np.concatenate(changes), show=words.signed)


def parties_of(measures: list[Measure]) -> list[Measure]:
    """The totals of whole sides. What load pays stands for it where it has no surplus."""
    parties = [m for m in measures if not m.dims and _PARTY.fullmatch(m.name)]
    if not any(m.name == "consumer_surplus" for m in parties):
        parties += [m for m in measures if not m.dims and m.name == "payment"]
    if not any(m.name.endswith("_surplus") for m in parties):
        # A grid's sides are known only by generator and by bus.
        own = [m for m in measures if m.dims and m.name in ("generator_profit", "payment")]
        parties += own if any(m.name == "generator_profit" for m in own) else []
    return sorted(parties, key=lambda m: "surplus" not in m.name)


def sign_of(measure: Measure) -> int:
    return -1 if measure.name.endswith("payment") else 1


def party_name(measure: Measure) -> str:
    """Who stands behind a total."""
    return _NAMES.get(measure.name, _party(measure))


def _party(measure: Measure) -> str:
    return words.title(measure.name.removesuffix("_change")).lower()
