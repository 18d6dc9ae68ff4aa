"""Virtual bids: where they go, what they risk, and how close they stand to a cliff."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from diffmarket.engine.records import PayoffCurve
from diffmarket.report import words
from diffmarket.report.drawing import (
    AMBER,
    BLUE,
    GAIN,
    INK,
    LOSS,
    Card,
    Panel,
    Section,
    bars,
    numbered,
)
from diffmarket.report.gains import against
from diffmarket.report.measures import Measure
from diffmarket.report.subject import Subject

_BINS = 24


class Cliff(NamedTuple):
    """After a `move` of the bid, the payoff is `after`: NaN if the market no longer clears."""

    curve: PayoffCurve
    peak: float
    move: float
    after: float


def bids(subject: Subject) -> list[Section]:
    known = {k: m for k, m in subject.measures.items() if not np.isnan(m.value).all()}
    if "bid" not in known or "trader_profit" not in known:
        return []
    bid, profit = known["bid"], float(known["trader_profit"].value[0])
    is_mean = subject.result is None
    panels = [
        bars(title, "MW", note, m.labels, np.where(m.value != 0, m.value, np.nan), (BLUE, AMBER))
        for title, note, m in (
            ("Bid by bus", "above zero sells day-ahead, below zero buys", bid),
            ("Bid by path", "from source to sink", known.get("path_bid")),
        )
        if m and m.value.any()
    ]
    findings = [_positions(bid, profit, is_mean)]
    cards = [
        Card("Traders' profit", words.number(profit), "$/h", "mean" if is_mean else "expected")
    ]
    if bid.value.any() and subject.market is not None and subject.result is not None:
        outcomes = subject.market.payoff_outcomes(subject.point, subject.result.bids)
        if outcomes is not None and np.ptp(outcomes[0]) > known["trader_profit"].noise:
            draw = partial(_draw_outcomes, *outcomes)
            note = f"over {words.count(len(outcomes[0]), 'scenario')}; the line is its mean"
            panels.append(Panel("Distribution of profit", "$/h", note, draw, 2.4))
            chance = outcomes[1][outcomes[0] < -known["trader_profit"].noise].sum()
            findings.append(_risk(*outcomes, chance))
            cards.append(Card("Chance of a loss", words.percent(chance), "", "over the scenarios"))
        if cliffs := [cliff for curve in subject.curves for cliff in cliffs_of(curve)]:
            findings.append(_in_words(min(cliffs, key=lambda cliff: abs(cliff.move))))
    value = {name: float(m.value[0]) for name, m in known.items() if not m.dims}
    gains, changes = against(value, "no bids")
    if bid.value.any() and gains:
        welfare = words.rises(value["welfare_change"])
        findings.append(f"Against no bids, {', '.join(gains)}, and welfare {welfare}.")
        cards += changes
    caption = "These are means over the points with an answer." * is_mean
    if subject.result is not None and "bid" in subject.result.not_unique:
        caption = "The split among the buses is one of many that earn the same."
    return [Section("The bids", caption, panels, 2, (), findings, cards)]


def _positions(bid: Measure, profit: float, is_mean: bool) -> str:
    if not bid.value.any():
        return "The traders do not bid."
    sides = []
    for verb, sign in ("sell", 1), ("buy", -1):
        own = np.maximum(sign * np.nan_to_num(bid.value), 0)
        place, others = bid.labels[np.argmax(own)], np.count_nonzero(own) - 1
        most = f" (most at {place})" * bool(np.sum(own > 0.999 * own.max()) == 1)
        place = f"{words.count(int(others) + 1, 'bus')}{most}" if others else place
        sides += [f"{verb} {words.number(own.sum())} MW at {place}"] * bool(own.any())
    outcome = f"{'earn' if profit >= 0 else 'lose'} {words.rate(abs(profit))}"
    opening = "On average the traders" if is_mean else "The traders"
    return f"{opening} {' and '.join(sides)} day-ahead, and expect to {outcome}."


def _risk(profits: np.ndarray, probability: np.ndarray, chance: float) -> str:
    possible = profits[probability > 0]
    ends = words.signed(possible.min()), words.signed(possible.max())
    odds = f"lose money with a chance of {words.percent(chance)}" if chance else "never lose money"
    return f"They {odds}: the worst scenario brings {ends[0]} $/h, and the best {ends[1]}."


def cliffs_of(curve: PayoffCurve) -> Iterator[Cliff]:
    """Where half the payoff goes in two steps and the fall then eases, unlike a smooth peak's."""
    order = np.argsort(curve.choices, kind="stable")
    moves, payoffs = curve.choices[order] - curve.chosen, curve.payoffs[order]
    centre = int(np.argmin(abs(moves)))
    if not (peak := payoffs[centre]) > 0:
        return
    for side in np.arange(centre, len(moves)), np.arange(centre, -1, -1):
        if not len(low := np.flatnonzero(~(payoffs[side] > peak / 2))):
            continue
        edge, first, second, _, later = side[np.minimum(low[0] + np.arange(-1, 4), len(side) - 1)]
        fall = payoffs[edge] - payoffs[second]
        end = first if not payoffs[edge] - payoffs[first] < 0.9 * fall else second
        if np.isnan(payoffs[first]) or fall > max(peak / 2, 3 * (payoffs[second] - payoffs[later])):
            yield Cliff(curve, peak, moves[end], payoffs[end])


def _in_words(cliff: Cliff) -> str:
    curve, peak, move, after = cliff
    more = "more" if move * curve.chosen > 0 else "less"
    change = f"{words.number(abs(move), 3)} {curve.label.replace(' at ', f' {more} at ', 1)}"
    if np.isnan(after):
        return f"The bid is at an edge: with {change} the market cannot clear."
    ends = f"{words.signed(peak)} $/h into {words.signed(after)}"
    return f"The bid stands near a cliff: {change} turns {ends}."


def _draw_outcomes(profits: np.ndarray, probability: np.ndarray, axes: Axes) -> None:
    # Zero is an edge, so that no bar holds both gains and losses.
    width = np.ptp(profits) / min(_BINS, 2 * len(profits))
    places, which = np.unique(np.floor(profits / width), return_inverse=True)
    colours = np.where(places < 0, LOSS, GAIN)
    axes.bar((places + 0.5) * width, np.bincount(which, probability), 0.92 * width, color=colours)
    axes.axvline(profits @ probability, color=INK, linewidth=1, linestyle=":")
    numbered(axes.xaxis, axes.yaxis, most=4)
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    axes.set(xlabel="profit", ylabel="chance")
    axes.grid(axis="y")
