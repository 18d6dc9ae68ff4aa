"""A table of hours on a grid: prices, the costliest lines, scarcity, and who earns and pays."""

import numpy as np

from diffmarket.engine.display import Table
from diffmarket.report import profiles, words
from diffmarket.report.drawing import LOSS, Card, Section, bars
from diffmarket.report.prices import line_names
from diffmarket.report.series import MeanPrice, Series
from diffmarket.report.subject import Subject

_MOST_SCARCE = 10
_REPLACED = "Congested lines", "Congested lines day-ahead"
_SHED = 1e-6  # MW


def year(subject: Subject) -> list[Section]:
    series, measures = Series.of(subject.sweep), subject.swept
    is_grid = any(m.dims and m.name.startswith("price") for m in measures.values())
    if not (series and is_grid and series.count > 1 and series.price):
        return []
    if np.isnan(series.price.mean):
        return []
    return [_prices(series, series.price), *_lines(subject, series), *_scarcity(series)]


def _prices(series: Series, price: MeanPrice) -> Section:
    values, peak = price.by_row, int(np.nanargmax(price.by_row))
    panels = [profiles.duration("Duration curve", "$/MWh", series.noun, {price.name: values})]
    if series.times is not None and series.hours:
        table = profiles.by_hour_of_day(series.times, values, price.weight)
        panels.append(profiles.calendar("By hour of the day", "$/MWh", series.zone, table))
    finding = (
        f"Over {series.rows(series.count)}, the {price.name} averages "
        f"{words.number(price.mean)} $/MWh. It peaks at {words.number(values[peak])} "
        f"{series.when(peak)}"
    )
    if free := int(np.sum(values <= 1e-9)):
        finding += f", and is zero or less in {series.rows(free)}"
    ends = f"each {series.noun}: {words.span(np.nanmin(values), values[peak])}"
    cards = [Card(words.capital(price.name), words.number(price.mean), "$/MWh", ends)]
    if series.has("production_cost"):
        cards.append(_money(series, "Production cost", np.nanmean(series.total("production_cost"))))
    caption = f"The {price.name} in each {series.noun}."
    if price.name.endswith("buses") and series.has("price"):
        caption += " To weight it by load, keep the outputs payment and dispatch."
    return Section("When prices are high", caption, panels, 2, (), [f"{finding}."], cards)


def _lines(subject: Subject, series: Series) -> list[Section]:
    name = next((x for x in ("shadow_price", "shadow_price_day_ahead") if series.has(x)), None)
    if name is None or not (shadow := subject.swept[name]).labels:
        return []
    congested = series.by_row(lambda x: (abs(x) > shadow.noise).any(axis=1), name).sum()
    card = Card("Congested", words.percent(congested / series.count), "", series.share(congested))
    if not congested:
        return [Section("", "", [], findings=["No line is ever congested."], cards=[card])]
    binding = series.by_entry(lambda x: abs(x) > shadow.noise, name)
    names, cards = line_names(subject, shadow), [card]
    if series.has(flow := name.replace("shadow_price", "flow")):
        cost = series.by_entry(np.multiply, name, flow) / series.count
        title, unit, note = "Congestion rent", "$/h", "mean of shadow price × flow"
        worth = f"collects {series.money(cost.max())} of congestion rent"
        worth += f" ({words.percent(cost.max() / cost.sum())} of all)" if cost.sum() > 0 else ""
    else:
        cost = series.by_entry(abs, name) / series.count
        title, unit, note = "Shadow price", "$/MWh", "mean saving from one more MW of limit"
        worth = f"has a mean shadow price of {words.number(cost.max())} $/MWh"
    top, cost = int(np.argmax(cost)), np.where(binding > 0, cost, np.nan)
    panels = [
        bars(title, unit, note, names, cost, (LOSS, LOSS), ranked=True),
        bars(
            "At the limit",
            f"{series.noun}s",
            "",
            names,
            np.where(binding > 0, binding, np.nan),
            (LOSS, LOSS),
            ranked=True,
        ),
    ]
    finding = (
        f"The grid is congested in {series.share(congested)}. The costliest line is {names[top]}, "
        f"which binds in {int(binding[top]):,} of them and {worth}."
    )
    caption = f"{np.count_nonzero(binding):,} of {words.count(len(names), 'line')} ever bind."
    return [Section("The costliest lines", caption, panels, 2, (), [finding], cards, (), _REPLACED)]


def _scarcity(series: Series) -> list[Section]:
    if not series.has("shed") or series.price is None:
        return []
    shed = np.nan_to_num(series.total("shed"))
    short = np.argsort(-shed, kind="stable")[: np.count_nonzero(shed > _SHED)]
    energy = f"{words.number(shed.sum() * series.hours)} MWh" if series.hours else ""
    card = Card("Scarcity", f"{len(short):,}", f"{series.noun}s", f"{energy or 'load'} not served")
    if not len(short):
        return [Section("", "", [], findings=["No load is shed."], cards=[card._replace(note="")])]
    finding = (
        f"Load is shed in {series.rows(len(short))}{f', {energy} in all' * bool(energy)}: at worst "
        f"{words.number(shed[short[0]])} MW, {series.when(short[0])}."
    )
    rows = [
        [series.label(row), words.number(shed[row]), words.number(series.price.by_row[row])]
        for row in short[:_MOST_SCARCE]
    ]
    table = Table([series.noun, "shed (MW)", "price ($/MWh)"], rows)
    caption = f"The worst {_MOST_SCARCE} of {len(short):,}." * (len(short) > _MOST_SCARCE)
    return [Section("Scarcity", caption, [], 2, (), [finding], [card], [table])]


def _money(series: Series, title: str, mean: float) -> Card:
    if series.hours:
        return Card(title, series.money(mean), "", f"over {series.rows(series.count)}")
    return Card(title, words.number(mean), "$/h", "mean")
