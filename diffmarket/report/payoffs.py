"""Each player's payoff around its own bid."""

from collections import Counter
from collections.abc import Iterable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from diffmarket.engine.records import PayoffCurve
from diffmarket.report import words
from diffmarket.report.drawing import BLUE, INK, Panel, Section, numbered
from diffmarket.report.subject import Subject

_MOST_CURVES = 12


def payoffs(subject: Subject) -> list[Section]:
    subject = subject.as_written
    if (result := subject.result) is None:
        return []
    caption = (
        "Each player's payoff as its own bid moves and the others' stay. The dot is its bid: "
        "at an equilibrium no point of the curve is higher."
    )
    if result.status == "deviation":
        caption += " These bids meet the first-order conditions, but they are no equilibrium."
    curves = _distinct([x for x in subject.curves if np.isfinite(x.payoffs).sum() > 1])
    if len(curves) > _MOST_CURVES:
        caption += f" {_MOST_CURVES} of {len(curves):,} are shown."
    is_alone = len(curves) > 1 and len({curve.player for curve in curves}) == 1

    def title(curve: PayoffCurve) -> str:
        return f"{curve.player}: {curve.label}" if is_alone else curve.player

    panels = [
        Panel(title(curve), "", f"bids {words.number(curve.chosen)}", partial(_draw, curve), 1.9)
        for curve in _some_of_each_kind(curves)
    ]
    columns = 3 if len(panels) in (1, 2, 3, 5, 6, 9) else 4
    return [Section("Would anyone bid differently?", caption, panels, columns)] if panels else []


def _distinct(curves: list[PayoffCurve]) -> list[PayoffCurve]:
    """One curve for three or more that are alike: of equal players, or of one's equal choices."""
    groups: dict[tuple[str, ...], list[PayoffCurve]] = {}
    for curve in curves:
        step = max(1, len(curve.choices) // 16)
        numbers = curve.chosen, *curve.choices[::step], *curve.payoffs[::step]
        groups.setdefault(tuple(f"{x:.5g}" for x in numbers), []).append(curve)

    def together(names: Iterable[str]) -> str:
        first, *others = dict.fromkeys(names)
        return f"{first} (and {len(others)} more like it)" if others else first

    kept = []
    for own in groups.values():
        player, label = together(x.player for x in own), together(x.label for x in own)
        kept += own if len(own) <= 2 else [own[0]._replace(player=player, label=label)]
    return kept


def _some_of_each_kind(curves: list[PayoffCurve]) -> list[PayoffCurve]:
    seen: Counter[str] = Counter()
    turns = []
    for curve in curves:
        turns.append(seen[curve.label])
        seen[curve.label] += 1
    return [curves[i] for i in sorted(np.argsort(turns, kind="stable")[:_MOST_CURVES])]


def _draw(curve: PayoffCurve, axes: Axes) -> None:
    known = np.flatnonzero(np.isfinite(curve.payoffs))
    known = known[np.argsort(curve.choices[known])]
    choices, values = curve.choices[known], curve.payoffs[known]
    own = np.interp(curve.chosen, choices, values)
    axes.plot(curve.choices, np.where(np.isfinite(curve.payoffs), curve.payoffs, np.nan), c=BLUE)
    axes.axvline(curve.chosen, color=INK, linewidth=0.6, linestyle=":")
    axes.plot(curve.chosen, own, "o", color=INK, markeredgecolor="white", markersize=7)
    # A plunge at one end would flatten the peak, which is what the plot is for.
    top, floor = values.max(), min(own, np.quantile(values, 0.12))
    if top - floor > 1e-9 * abs(top):
        axes.set_ylim(floor - 0.05 * (top - floor), top + 0.12 * (top - floor))
    else:
        axes.set_ylim(top - (0.05 * abs(top) or 1), top + (0.05 * abs(top) or 1))
    axes.set(xlabel=curve.label, ylabel="payoff")
    axes.grid(axis="y")
    numbered(axes.xaxis, axes.yaxis, most=4)
