"""A grid as a dispatch program, and the program's solution back in the grid's own terms.

A segment is one piece of a unit's cost curve. Its value is the unit's output clipped to the
piece, so a unit with one piece has its output as its segment. All of this takes NumPy or JAX.
"""

from typing import Any

import numpy as np

from diffmarket.grid.layout import Layout
from diffmarket.grid.model import Grid
from diffmarket.grid.network import Network
from diffmarket.grid.topology import along, apply, matrix
from diffmarket.solvers.arrays import namespace
from diffmarket.solvers.dispatch import Program


def program(grid: Grid, network: Network, load: Any, dense: bool = True) -> Program:
    """Least-cost dispatch of `load`, in MW by bus. Unless `dense`, `matrix` is left out."""
    injection, xp = grid.layout.topology.injection, namespace(grid, load)
    columns = None
    if dense and xp is np:
        columns = network.dense(injection)
    elif dense:
        columns = network.rows(apply(injection, xp.eye(injection.shape[1])))
    offset = network.rows(fixed_injection(grid.layout) - load, shifted=True)
    return Program(*offers(grid), columns, offset, *row_limits(grid, network))


def fixed_injection(layout: Layout) -> np.ndarray:
    """The MW at each bus with no load, and every segment at 0."""
    return -layout.shunt - layout.fixed_loss - layout.topology.injection @ _origin(layout)


def offers(grid: Grid) -> tuple[Any, Any, Any, Any]:
    """Each segment's linear and quadratic cost, and its least and most MW."""
    layout, own, xp = grid.layout, grid.generators, namespace(grid)
    rating = xp.asarray(grid.lines.limit)[..., layout.loops] if len(layout.loops) else np.zeros(0)
    free = np.zeros(len(layout.loops))
    linear, quadratic, least, most = (
        _joined(xp, generators, dc_lines, loops)[..., layout.segment_unit]
        for generators, dc_lines, loops in zip(
            (own.cost_linear, own.cost_quadratic, own.min, own.max),
            layout.dc_lines.T,
            (free, free, -rating, rating),
            strict=True,
        )
    )
    # At a breakpoint a limit belongs to the piece on its inner side alone.
    start, end = layout.segment_start, layout.segment_end
    lower = xp.where(least < start, start, xp.where(least >= end, end, least))
    upper = xp.where(most <= start, start, xp.where(most > end, end, most))
    return linear + layout.segment_slope, quadratic, lower, upper


def row_limits(grid: Grid, network: Network) -> tuple[Any, Any]:
    """The bounds of the rows. An angle limit becomes a limit on the line's flow."""
    layout, xp = grid.layout, namespace(grid)
    upper = xp.where(layout.line_on, grid.lines.limit, np.inf)
    lower = -upper
    for angle, is_top in (layout.angle_min, False), (layout.angle_max, True):
        applies = np.isfinite(angle) & layout.topology.has_reactance
        if applies.any():
            flow = network.susceptance * np.where(applies, angle - layout.shift, 0.0)
            caps = (network.susceptance > 0) == is_top
            upper = xp.where(applies & caps & (flow < upper), flow, upper)
            lower = xp.where(applies & ~caps & (flow > lower), flow, lower)
    fixed = [np.zeros(layout.balances), network.stiffness * layout.topology.pinned_angle]
    return _joined(xp, *fixed, lower), _joined(xp, *fixed, upper)


def outputs(grid: Grid, x: Any) -> Any:
    """MW by unit."""
    return apply(grid.layout.topology.segments, x - along(_origin(grid.layout), x))


def flows(grid: Grid, rows: Any, x: Any) -> Any:
    """MW by line, from the values of the program's rows and segments."""
    layout = grid.layout
    flow, loops, units = rows[layout.first_line :], len(layout.loops), len(layout.unit_bus)
    if not loops:
        return flow
    chosen = matrix(layout.loops, np.arange(units - loops, units), 1, len(layout.tap), units)
    return flow + apply(chosen, outputs(grid, x))


def unit_costs(grid: Grid, x: Any) -> Any:
    """$/h by unit, without the constant terms."""
    linear, quadratic = (along(part, x) for part in offers(grid)[:2])
    origin = along(_origin(grid.layout), x)
    return apply(grid.layout.topology.segments, (x - origin) * (linear + quadratic * (x + origin)))


def total_cost(grid: Grid, x: Any) -> Any:
    """$/h, with the constant terms."""
    (linear, quadratic), origin = offers(grid)[:2], _origin(grid.layout)
    fixed = grid.layout.constant_cost - (linear + quadratic * origin) @ origin
    return linear @ x + quadratic @ (x * x) + fixed


def _joined(xp: Any, *parts: Any) -> Any:
    """Arrays joined along their last axis. Limits may have a batch axis before it."""
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(p, (*batch, p.shape[-1])) for p in parts], axis=-1)


def _origin(layout: Layout) -> np.ndarray:
    """The value at which a segment adds nothing to its unit's output or cost."""
    return np.where(np.isfinite(layout.segment_start), layout.segment_start, 0.0)
