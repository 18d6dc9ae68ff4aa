"""Before against after: who gains and who loses, where and when."""

import numpy as np

from diffmarket.analysis.comparison.matching import CASES
from diffmarket.report import profiles, words
from diffmarket.report.compared import Compared
from diffmarket.report.drawing import GAIN, LOSS, Card, Panel, Section, bars
from diffmarket.report.gains import parties_of, party_name, sign_of
from diffmarket.report.measures import Measure, headline
from diffmarket.report.prices import line_names
from diffmarket.report.series import PRICES, Series
from diffmarket.report.subject import Subject

_EARNERS = "profit", "payoff", "generator_profit"
_PEOPLE = "loads", "consumers", "generators", "traders"
# A change below this share of the largest beside it is left to the tables.
_SLIGHT = 1e-3
_SCREENS = {"unilateral_gain": "Gain if it acts alone", "markup": "Mark-up"}


def comparison(subject: Subject) -> list[Section]:
    compared = subject.compared
    if compared is None or not compared.answered.any():
        return []
    sides = [Series.of(side) for side in compared.sides]
    return [
        _overall(compared, sides),
        _who(compared, sides[0]),
        *_where(subject, compared),
        *_when(compared, sides),
    ]


def _overall(compared: Compared, sides: list[Series | None]) -> Section:
    """The price, or else the first output, and then the other headline numbers."""
    old, new = (side.price if side else None for side in sides[:2])
    both = {k: m for k, m in compared.before.items() if np.isfinite(compared.change[k].value).any()}
    pairs = [
        (words.title(m.name), m.unit, m.value[0], m.value[0] + compared.change[m.name].value[0])
        for m in headline({k: m for k, m in both.items() if not m.dims}, 5)
        if not m.name.endswith(("_surplus", "_change")) and m.name != "welfare"
        if not (m.is_zero and compared.change[m.name].is_zero)
    ]
    if old and new and old.name == new.name and np.isfinite([old.mean, new.mean]).all():
        pairs = [pair for pair in pairs if pair[0] not in ("Hub price", "Price")]
        if not any(words.price(name) == old.name for name in PRICES[1:]):
            pairs.insert(0, (words.capital(old.name), "$/MWh", old.mean, new.mean))
    cards = [
        Card(title, words.signed(words.difference(*ends)), unit, words.from_to(*ends))
        for i, (title, unit, *ends) in enumerate(pairs[:5])
        if i == 0 or words.difference(*ends)
    ]
    if all(m.is_zero for m in compared.change.values()) and not _one_sided(compared):
        return Section("", "", [], findings=["Nothing changes."], cards=cards)
    findings = []
    for title, unit, first, last in pairs[:1]:
        series = sides[0]
        span = f"Over {series.rows(series.count)} the" if series and series.count > 1 else "The"
        findings.append(f"{span} {words.spoken(title)} {words.moves(first, last, unit)}.")
    return Section("", "", [], findings=findings, cards=cards)


def _one_sided(compared: Compared) -> bool:
    return any(
        (np.isnan(m.value) != np.isnan(compared.after[k].value)).any()
        for k, m in compared.before.items()
    )


def _who(compared: Compared, series: Series | None) -> Section:
    money = series.money if series and series.count > 1 else words.rate
    shared = [m for m in compared.change.values() if np.isfinite(m.value).any()]
    levels = [m for m in shared if not m.name.endswith("_change")]
    parties = parties_of(levels) + [m for m in levels if m.name == "welfare"]
    totals = {party_name(m): sign_of(m) * compared.gain(m.name).sum() for m in parties}
    least = _SLIGHT * max(map(abs, totals.values()), default=0)
    order = sorted(totals, key=lambda name: (*_PEOPLE, name).index(name))
    totals = {name: totals[name] for name in order if abs(totals[name]) > least}
    panels, findings = [], []
    if totals:
        note = "welfare is that of all together" * ("welfare" in totals)
        values = np.array(list(totals.values()))
        panels.append(bars("By side", "$/h", note, list(totals), values, show=words.signed))
        parts = [
            f"{name} {(words.gain if name in _PEOPLE else words.rises)(value, money)}"
            for name, value in totals.items()
        ]
        findings.append(words.capital(f"{words.joined(parts)}."))
    for name in (*_EARNERS, "payment"):
        m = compared.change.get(name)
        if m is None or not m.dims or not (gain := sign_of(m) * compared.gain(name)).any():
            continue
        title = "Saving in payment" if name == "payment" else words.title(name)
        shown = np.where(gain != 0, gain, np.nan)
        panels.append(
            bars(title, m.unit, "", compared.labels(name), shown, show=words.signed, ranked=True)
        )
        if name in _EARNERS and len(findings) < 1 + bool(totals):
            findings.append(
                _winners(compared, m, gain, money if name != "payoff" else words.number)
            )
    for name, title in _SCREENS.items():
        if name in compared.change and (gain := compared.gain(name)).any():
            unit, labels = compared.change[name].unit, compared.labels(name)
            panels.append(bars(title, unit, "", labels, gain, (LOSS, GAIN), words.signed))
    caption = "After less before. Whoever is on one side only counts as zero on the other."
    caption = caption if _one_sided(compared) else "After less before."
    caption += " These are means." * (compared.answered.size > 1)
    return Section("Who gains and who loses", caption, panels, 2, (), findings)


def _winners(compared: Compared, change: Measure, gain: np.ndarray, money: words.Show) -> str:
    both, parts = np.nan_to_num(change.value), []
    for verb, sign in ("gains", 1), ("loses", -1):
        if (own := sign * both).max() > 0:
            parts.append(f"{change.labels[np.argmax(own)]} {verb} most, {money(own.max())}")
    among = "Of those on both sides, " * bool(np.isnan(change.value).any())
    sentence = f"{among}{', and '.join(parts)}." * bool(parts)
    for side, case in zip((compared.before, compared.after), CASES, strict=False):
        alone = np.flatnonzero(np.isnan(change.value) & ~np.isnan(side[change.name].value))
        if len(alone):
            names = words.joined([change.labels[i] for i in alone], most=3)
            earned = money(side[change.name].value[alone].sum())
            sentence += f" {names} exist{'s' * (len(alone) == 1)} only {case}, earning {earned}."
    if np.isnan(change.value).any() and (total := gain.sum()):
        everyone = {"generator": "generators", "firm": "firms"}.get(change.dims[0], "of them")
        sentence += (
            f" All {everyone} together {'gain' if total > 0 else 'lose'} {money(abs(total))}."
        )
    return sentence.strip()


def _where(subject: Subject, compared: Compared) -> list[Section]:
    panels, findings = [], []
    price = next((m for k, m in compared.change.items() if k in PRICES and m.dims), None)
    if price and np.nan_to_num(price.value).any():
        note, colours = "after less before", (LOSS, GAIN)
        title = f"{words.title(price.name)} by bus"
        panels.append(
            bars(title, "$/MWh", note, price.labels, price.value, colours, words.signed, True)
        )
        low, high = np.nanmin(price.value), np.nanmax(price.value)
        ends = [price.labels[pick(price.value)] for pick in (np.nanargmin, np.nanargmax)]
        parts = [f"falls most at {ends[0]}, by {words.number(-low)} $/MWh"] * bool(low < 0)
        parts += [f"rises most at {ends[1]}, by {words.number(high)} $/MWh"] * bool(high > 0)
        if high - low <= 0.01 * max(high, -low):
            parts = ["moves about alike at every bus"]
        findings.append(f"The {words.price(price.name)} {', and '.join(parts)}.")
    for name in "shadow_price", "shadow_price_day_ahead":
        if name not in compared.change:
            continue
        old, new = (abs(side[name]).mean(side.status.dims).values for side in compared.sides[:2])
        change = np.nan_to_num(new) - np.nan_to_num(old)
        least = max(compared.change[name].noise, _SLIGHT * abs(change).max(initial=0))
        change = np.where(abs(change) > least, change, np.nan)
        if np.isfinite(change).any():
            names, note = (
                line_names(subject, compared.change[name]),
                "change in the shadow price's size",
            )
            panels.append(
                bars(
                    "Congestion by line",
                    "$/MWh",
                    note,
                    names,
                    change,
                    (LOSS, GAIN),
                    words.signed,
                    True,
                )
            )
    return [Section("Where", "", panels, 2, (), findings)]


def _when(compared: Compared, sides: list[Series | None]) -> list[Section]:
    before, after, series = sides
    if not (before and after and series and series.count > 1):
        return []
    if before.price and after.price and before.price.name == after.price.name:
        name, unit, old, new = before.price.name, "$/MWh", before.price.by_row, after.price.by_row
    elif moving := [m for m in headline(compared.change, 9) if not m.dims and not m.is_zero]:
        name, unit = words.spoken(words.title(moving[0].name)), moving[0].unit
        old, new = before.total(moving[0].name), after.total(moving[0].name)
    else:
        return []
    change = np.where(abs(new - old) <= 1e-9 * np.nanmax(abs(old), initial=0), 0.0, new - old)
    if not np.nan_to_num(change).any():
        return []
    title = f"Change in the {name}"
    panels: list[Panel] = [profiles.duration(title, unit, series.noun, {name: change})]
    if series.times is not None and series.hours:
        table = profiles.by_hour_of_day(series.times, change)
        panels.append(profiles.calendar("By hour of the day", unit, series.zone, table, good=-1))
    up, down, top = int(np.sum(change > 0)), int(np.sum(change < 0)), int(np.nanargmax(abs(change)))
    counts = [f"{verb} in {series.share(n)}" for verb, n in (("rises", up), ("falls", down)) if n]
    counts[1:] = [f"falls in {down:,}"] * (len(counts) - 1)
    amount = f"{words.signed(change[top])} {unit}".strip()
    finding = f"The {name} {' and '.join(counts)}. It moves most {series.when(top)}: by {amount}."
    return [Section("When", "", panels, 2, (), [finding])]
