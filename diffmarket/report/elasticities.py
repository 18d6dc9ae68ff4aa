"""The parameters that matter most: exact for a market, and by differences across a saved sweep."""

from functools import partial

import numpy as np
from jaxtyping import Array, PyTree

from diffmarket.analysis.jacobians import settled
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver, Slot, get
from diffmarket.engine.solve import solve
from diffmarket.errors import InputError
from diffmarket.report import words
from diffmarket.report.drawing import AMBER, BLUE, Section, bars, columns_for
from diffmarket.report.measures import Measure, address_of, headline
from diffmarket.report.subject import Subject
from diffmarket.report.views import Sweep
from diffmarket.solvers.xla.compiling import UNOPTIMISED, tuned

#: For an output's entry, by title: its elasticity in each parameter.
Table = dict[str, dict[str, float]]

_MOST_OUTPUTS = 6
_MOST_PARAMETERS = 7
# Every entry of an output costs a backward pass.
_MOST_ENTRIES = 32
_NEGLIGIBLE = 1e-6
_MOST_SOLVES = 12
# A slope and a finite change part if they differ by more than this share.
_APART = 0.1
_MEANING = "How fast an output moves with a parameter, in percent of its size for each percent."


def elasticities(subject: Subject) -> list[Section]:
    subject = subject.as_written
    usable = {
        name: m
        for name, m in subject.measures.items()
        if 0 < len(m.labels) <= _MOST_ENTRIES and not m.is_zero and not name.startswith("d_")
    }
    single = {name: m for name, m in usable.items() if not m.dims}
    chosen = [usable[name] for name in subject.chosen if name in usable]
    measures = chosen if subject.chosen else headline(single or usable, _MOST_OUTPUTS)
    if measures and subject.market is not None and subject.result is not None:
        table = _exact(subject.market, subject.point, measures)
        caption = f"{_MEANING} These are exact slopes through the equilibrium."
        if subject.result.kink:
            caption += " The market is at a kink, so they hold on one side only."
        caption += " A parameter at zero has no elasticity."
    elif measures and subject.sweep is not None:
        table = _by_differences(Sweep.of(subject), measures)
        caption = f"{_MEANING} These are medians of differences between neighbouring points."
    else:
        return []
    table = {title: own for title, found in table.items() if (own := _largest(found))}
    table = dict(list(table.items())[: None if subject.chosen else _MOST_OUTPUTS])
    finite = _solved_again(subject, measures, table)
    panels, show = [], partial(words.signed, digits=3)
    for title, found in table.items():
        remarks = [_remark(slope, finite.get(title, {}).get(name)) for name, slope in found.items()]
        values = np.array(list(found.values()))
        panels.append(bars(title, "", "", list(found), values, (BLUE, AMBER), show, False, remarks))
    if finite:
        caption += (
            " The largest were checked by solving again with 1% more. Where that gives something "
            "else, it follows in brackets, and the slope holds only for a far smaller change."
        )
    findings = _findings(finite)
    sections = [Section("What matters most", caption, panels, columns_for(panels), (), findings)]
    return sections if panels else []


def _largest(found: dict[str, float]) -> dict[str, float]:
    names = [name for name, value in found.items() if _NEGLIGIBLE < abs(value) < np.inf]
    # Rounded, so that equal elasticities keep the market's order.
    names = sorted(names, key=lambda name: -round(abs(found[name]), 9))[:_MOST_PARAMETERS]
    return {name: found[name] for name in names}


def _solved_again(subject: Subject, measures: list[Measure], table: Table) -> Table:
    """Each output's change in percent after 1% more of the first parameters of each panel."""
    if (market := subject.market) is None:
        return {}
    ranks = [(i, name) for found in table.values() for i, name in enumerate(found)]
    names = list(dict.fromkeys(name for _, name in sorted(ranks, key=lambda pair: pair[0])))
    resolver, finite = Resolver(market), {title: dict[str, float]() for title in table}
    for name in names[:_MOST_SOLVES]:
        address = name.removesuffix(" (all)")
        try:
            larger = 1.01 * np.asarray(get(market, resolver.slot(address)))
            outputs = solve(market.replace({address: larger})).outputs
        except InputError:
            continue  # at the end of its domain
        for m in measures:
            values = np.ravel(outputs[m.name])
            for entry, (old, new) in enumerate(zip(m.value, values, strict=True)):
                if name in table.get(title := _title(m, entry), ()):
                    finite[title][name] = 100 * (new - old) / abs(old)
    return finite


def _remark(slope: float, finite: float | None) -> str:
    if finite is None or abs(finite - slope) <= _APART * abs(slope):
        return ""
    return " (no answer)" if np.isnan(finite) else f" ({words.signed(round(finite, 6), 3)})"


def _findings(finite: Table) -> list[str]:
    for title, found in finite.items():
        if known := {name: x for name, x in found.items() if abs(x) > _NEGLIGIBLE}:
            name = max(known, key=lambda name: round(abs(known[name]), 9))
            what = f"every {name.removesuffix(' (all)')}" if name.endswith(" (all)") else name
            change = f"{words.signed(known[name], 2)}%"
            return [f"Raising {what} by 1% moves the {words.spoken(title)} most: by {change}."]
    return []


def _exact(market: Market, point: PyTree, measures: list[Measure]) -> Table:
    resolver = Resolver(market)
    leaves = {k: np.asarray(leaf) for k, (_, leaf) in resolver.book.leaves.items()}
    leaves = {k: np.where(np.isfinite(x), x, 0.0) for k, x in leaves.items() if x.dtype == float}
    leaves = {
        address: leaf
        for address, leaf in leaves.items()
        if leaf.any() and not resolver.is_discrete(address)
    }
    names, slots = tuple(m.name for m in measures), tuple(map(resolver.slot, leaves))
    jacobians = _jacobians(market, point, names, slots)
    table: Table = {}
    for measure, blocks in zip(measures, jacobians, strict=True):
        for entry in np.flatnonzero(measure.value).tolist():
            found = table.setdefault(_title(measure, entry), {})
            for (address, leaf), block in zip(leaves.items(), blocks, strict=True):
                slopes = np.reshape(np.asarray(block), (-1, leaf.size))[entry]
                parts = np.where(leaf.ravel() != 0, slopes, 0.0) * leaf.ravel()
                parts /= abs(measure.value[entry])
                name = address.removeprefix("parameters.")
                found[f"{name} (all)" if leaf.size > 1 else name] = parts.sum()
                for i in (
                    np.sort(np.argsort(-abs(parts))[:_MOST_PARAMETERS]) if leaf.size > 1 else ()
                ):
                    index = tuple(map(int, np.unravel_index(i, leaf.shape)))
                    own = address_of(resolver.book, address, index).removeprefix("parameters.")
                    found[own] = parts[i]
    return table


# It runs once, so optimising it would take far longer than it saved.
@tuned(UNOPTIMISED, static_argnums=(2, 3))
def _jacobians(
    market: Market, point: PyTree, names: tuple[str, ...], slots: tuple[Slot, ...]
) -> list[list[Array]]:
    return settled(market, point, names, slots).jacobians


def _by_differences(sweep: Sweep, measures: list[Measure]) -> Table:
    table: Table = {}
    for scale in (scale for scale in sweep.scales if scale.is_real):
        x = scale.places[scale.sampled]
        for measure in measures:
            y = sweep.sample(measure, scale)
            with np.errstate(all="ignore"):
                reach = ((x[1:] + x[:-1]) / np.diff(x))[:, None, None]
                local = np.diff(y, axis=0) / abs(y[1:] + y[:-1]) * reach
            for entry, values in enumerate(np.moveaxis(local, -1, 0)):
                if len(known := values[np.isfinite(values)]):
                    table.setdefault(_title(measure, entry), {})[scale.name] = np.median(known)
    return table


def _title(measure: Measure, entry: int) -> str:
    return f"{words.title(measure.name)}: {measure.labels[entry]}".removesuffix(": ")
