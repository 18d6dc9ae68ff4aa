"""Measured spreads and day-ahead shares by hour of the day."""

import os
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffmarket.analysis.spreads import Spreads, Statistics
from diffmarket.analysis.spreads.matching import PAPER_SIGN, SIGNS, TABLE_SIGN, higher_price
from diffmarket.errors import InputError
from diffmarket.formats.atomic import replacing, require_writable

_PICTURES = ".png", ".svg", ".pdf"
_HOURS = np.arange(24)


def plot_spreads(result: Spreads) -> Figure:
    """Figures 3 and 4 of Capponi, Iyengar, Yang and Bienstock, as far as the files allow.

    Prices have the sign that was asked for, or else the paper's: real-time minus day-ahead.
    """
    periods = periods_of(result)
    priced, shared = ~np.isnan([result.mean_spread, result.day_ahead_share])
    count = max(int(priced) + int(shared), 1)
    figure = Figure(figsize=(6 * count, 4.4), layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    if priced:
        sign, turn = result.sign or PAPER_SIGN, 1 if result.sign else -1
        gaps = {name: (turn * p.by_hour, turn * p.by_hour_interval) for name, p in periods.items()}
        draw_profiles(panels[0], gaps, f"{SIGNS[sign]} price ({result.unit})", level=0)
        words = f"Above zero, {higher_price(sign)} is the higher price"
        reverse = f".\nThe table has the reverse sign: {SIGNS[TABLE_SIGN]}."
        panels[0].set_title(words if result.sign else words + reverse, fontsize="medium")
    if shared:
        shares = {name: (p.share_by_hour, p.share_by_hour_interval) for name, p in periods.items()}
        draw_profiles(panels[-1], shares, "day-ahead over real-time demand", level=1)
    figure.suptitle(f"{result.location}: by hour of the day, with 95% intervals", parse_math=False)
    figure.supxlabel(f"local hour beginning ({result.clock})", fontsize="medium")
    return figure


def periods_of(result: Spreads) -> dict[str, Statistics]:
    if result.before and result.after:
        return {f"before {result.split}": result.before, f"from {result.split}": result.after}
    return {f"{result.first_day} to {result.last_day}": result}


def draw_profiles(
    axes: Axes, profiles: dict[str, tuple[np.ndarray, np.ndarray]], label: str, level: float
) -> None:
    axes.axhline(level, color="0.4", linewidth=0.8)
    for (name, (values, intervals)), marker in zip(profiles.items(), "os", strict=False):
        (line,) = axes.plot(_HOURS, values, marker=marker, markersize=4, label=name)
        axes.fill_between(_HOURS, *intervals.T, color=line.get_color(), alpha=0.18, linewidth=0)
    axes.set(ylabel=label, xticks=_HOURS[::3], xlim=(-0.5, 23.5))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    axes.legend(frameon=False)


def require_picture(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"cannot draw {path}: the name must end in {', '.join(_PICTURES)}")
    require_writable(path)


def save_spreads(result: Spreads, path: str | os.PathLike[str]) -> None:
    require_picture(path)
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        plot_spreads(result).savefig(draft, dpi=150, format=Path(path).suffix[1:].lower())
