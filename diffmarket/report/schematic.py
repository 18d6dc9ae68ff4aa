"""A grid drawn with its buses' prices and names, and its lines by their state."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from diffmarket.grid import Grid
from diffmarket.report import drawing, words
from diffmarket.report.drawing import INK, LOSS, MUTED
from diffmarket.report.embedding import places

MOST_VECTOR_MARKS = 500
_MOST_LABELS = 30
# An id of this many letters fits inside its bus.
_MOST_INSIDE = 4
# The plot's size, and that of a letter of a name, in points.
_ROOM, _LETTER = np.array([290, 225]), np.array([4.6, 10])
_BACKING = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.8}


def out_of_service(grid: Grid) -> np.ndarray:
    return np.asarray(grid.lines.status) == 0


def draw_grid(grid: Grid, price: np.ndarray, congested: np.ndarray, axes: Axes) -> None:
    layout, out = grid.layout, out_of_service(grid)
    ends = np.column_stack([layout.line_start, layout.line_end])
    points = places(len(price), *ends.T)
    congested = congested & ~out if len(congested) else np.zeros(len(ends), bool)
    many, few = len(price) > MOST_VECTOR_MARKS, len(price) <= _MOST_LABELS
    styles: list[tuple[np.ndarray, dict[str, Any]]] = [
        (~out & ~congested, {"color": "#b9c1ca", "lw": 0.4 if many else 0.9, "rasterized": many}),
        (congested, {"color": LOSS, "lw": 3, "capstyle": "round", "zorder": 3 if many else 1.5}),
        (out, {"color": MUTED, "lw": 1.1, "linestyle": (0, (3, 3)), "zorder": 1.7}),
    ]
    for lines, style in styles[: 2 + out.any()]:
        axes.add_collection(LineCollection(list(points[ends[lines]]), **{"zorder": 1} | style))

    names = [words.short(str(bus)) for bus in layout.labels["buses"]]
    inside = few and max(map(len, names)) <= _MOST_INSIDE
    known = np.isfinite(price)
    scale = drawing.colour_scale(price[known].min(), price[known].max())
    colours = np.where(known[:, None], scale["cmap"](scale["norm"](np.nan_to_num(price))), 1.0)
    area = 1.3 * min(5000 / len(price), 330) if inside else np.clip(5000 / len(price), 3, 130)
    edge: dict[str, Any] = {"edgecolors": INK, "linewidths": 0 if many else 0.4, "rasterized": many}
    axes.scatter(points[:, 0], points[:, 1], area, colours, zorder=2, clip_on=False, **edge)
    if inside:
        for (x, y), name, colour in zip(points, names, colours, strict=True):
            ink = INK if colour[:3].mean() > 0.55 else "white"
            axes.text(x, y, name, color=ink, fontsize=7.5, ha="center", va="center", zorder=4)
    else:
        notable = [np.nanargmax(price), np.nanargmin(price), *ends[congested].flat, *ends[out].flat]
        wanted = range(len(names)) if few else list(dict.fromkeys(notable))[:_MOST_LABELS]
        _name_beside(axes, points, {int(bus): names[bus] for bus in wanted}, area**0.5 / 2, few)
    axes.margins(0.08 if few else 0.03, 0.08)
    axes.set_axis_off()
    drawing.colour_bar(axes, scale, shrink=0.8)


def _name_beside(
    axes: Axes, points: np.ndarray, names: dict[int, str], radius: float, every: bool
) -> None:
    """Each name on the side of its bus where it hides least. Unless `every`, none hides a name."""
    on_page = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9) * _ROOM
    centres, halves = np.empty((2, 0, 2))
    for bus, name in names.items():
        half = _LETTER * [len(name), 1] / 2
        shifts = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]]) * (half + radius + 1)
        spots = on_page[bus] + shifts
        on_names = (abs(spots[:, None] - centres) < half + halves).all(axis=-1).sum(axis=1)
        on_buses = (abs(spots[:, None] - on_page) < half + radius).all(axis=-1).sum(axis=1)
        outside = abs(spots[:, 0] - _ROOM[0] / 2) > _ROOM[0] / 2
        inward = shifts[:, 1] * (on_page[bus, 1] - _ROOM[1] / 2) <= 0
        side = np.argmin(on_names * (len(points) + 3) + on_buses + 2 * outside + inward / 2)
        if every or not on_names[side]:
            centres, halves = np.vstack([centres, spots[side]]), np.vstack([halves, half])
            style: dict[str, Any] = {"ha": "center", "va": "center", "size": 7.5, "zorder": 4}
            axes.annotate(
                name, points[bus], shifts[side], textcoords="offset points", bbox=_BACKING, **style
            )
