"""Pictures of one number a row: sorted by size, and by hour of the day."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, PercentFormatter

from diffmarket.report import drawing, words
from diffmarket.report.drawing import MUTED, SERIES, Panel, numbered

_MOST_POINTS = 400
# A spike this many times the usual size would flatten the rest, so the scale turns logarithmic.
_SPIKE = 8
_MOST_DAYS, _MOST_LABELS = 45, 12


def duration(title: str, unit: str, noun: str, curves: Mapping[str, np.ndarray]) -> Panel:
    """Each curve's values from the highest to the lowest."""
    ordered = {name: np.sort(x[np.isfinite(x)])[::-1] for name, x in curves.items()}
    every = abs(np.concatenate(list(ordered.values())))
    usual = np.quantile(every, 0.75)
    has_spikes = bool(every.max() > _SPIKE * usual > 1e-4 * every.max())
    linear = 10 ** np.ceil(np.log10(usual)) if has_spikes else 0.0

    def draw(axes: Axes) -> None:
        for (name, values), colour in zip(ordered.items(), SERIES, strict=False):
            # Closer together at the ends, where the curve is steep.
            share = (1 - np.cos(np.linspace(0, np.pi, _MOST_POINTS))) / 2
            kept = np.unique((share * (len(values) - 1)).round().astype(int))[: len(values)]
            steps = np.append(kept, len(values)) / max(1, len(values))
            heights = np.append(values[kept], values[-1:]) if len(values) else [np.nan]
            axes.step(steps, heights, where="post", color=colour, label=name)
        if min(x.min(initial=0) for x in ordered.values()) < 0:
            axes.axhline(0, color=MUTED, linewidth=0.7)
        if has_spikes:
            axes.set_yscale("symlog", linthresh=linear, linscale=2)
            axes.set_yticks(_ticks(*axes.get_ylim(), linear))
            axes.yaxis.set_major_formatter(lambda value, _: words.number(value))
            axes.yaxis.set_minor_locator(NullLocator())
        else:
            numbered(axes.yaxis)
        if len(ordered) > 1:
            axes.legend()
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
        axes.set(xlim=(-0.01, 1.01), xlabel=f"share of the {noun}s")
        axes.grid(axis="y")

    note = "highest to lowest" + f"; logarithmic beyond {words.number(linear)}" * has_spikes
    return Panel(title, unit, note, draw, 3.0)


def _ticks(low: float, high: float, linear: float) -> list[float]:
    sizes = [linear / 2, *(linear * 10**power for power in range(12))]
    return [x for x in (*(-size for size in sizes), 0.0, *sizes) if low <= x <= high]


def by_hour_of_day(
    times: pd.DatetimeIndex, values: np.ndarray, weight: np.ndarray | float = 1.0
) -> pd.DataFrame:
    """Weighted means, with a row a month, or a day if there are few, and a column an hour."""
    is_short = times.normalize().nunique() <= _MOST_DAYS
    weights = np.where(np.isfinite(values), weight, np.nan)
    sums = pd.DataFrame({"value": values * weights, "weight": weights})
    sums = sums.groupby([times.to_period("D" if is_short else "M"), times.hour]).sum()
    table = (sums.value / sums.weight).unstack().reindex(columns=range(24))
    form = "%d %b" if is_short else "%b" if times.year.nunique() == 1 else "%b %Y"
    return table.set_axis([period.strftime(form).lstrip("0") for period in table.index])


def calendar(title: str, unit: str, zone: str, table: pd.DataFrame, good: int = 0) -> Panel:
    """A heat map of `by_hour_of_day`. For a change, `good` is the sign that is drawn green."""
    values = table.to_numpy(float)
    known = values[np.isfinite(values)]
    usual = np.quantile(known, [0.02, 0.98])
    is_cut = bool(np.ptp(known) > 3 * np.ptp(usual) > 0)
    low, high = usual if is_cut else (known.min(), known.max())

    def draw(axes: Axes) -> None:
        scale = drawing.colour_scale(low, high, good)
        edges = np.arange(len(table) + 1) - 0.5
        axes.pcolormesh(range(25), edges, np.ma.masked_invalid(values), rasterized=True, **scale)
        beyond = ("neither", "max", "min", "both")[(known.max() > high) + 2 * (known.min() < low)]
        drawing.colour_bar(axes, scale, extend=beyond)
        rows = np.arange(0, len(table), -(-len(table) // _MOST_LABELS))
        axes.set_yticks(rows, table.index[rows])
        axes.set(xticks=range(0, 25, 6), ylim=edges[[-1, 0]])
        axes.set_xlabel(words.with_unit("hour of the day", zone))
        axes.tick_params(axis="y", length=0)
        axes.spines[:].set_visible(False)

    extremes = f"; the colours stop short of the extremes, {words.span(known.min(), known.max())}"
    return Panel(title, unit, "means" + extremes * is_cut, draw, 3.0)
