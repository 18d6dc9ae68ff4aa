"""A grid as a quadratic program, and the program's solution back in the grid's own terms.

A segment is one piece of a unit's cost curve. Its value is the unit's output clipped to the
piece, so a unit with one piece has its output as its segment. All of this takes NumPy or JAX
arrays with lanes: the grid's columns have a last axis, of length 1 where the lanes share them.
"""

from typing import Any

import numpy as np

from diffmarket.grid.layout import Layout
from diffmarket.grid.model import Grid
from diffmarket.grid.network import Network
from diffmarket.grid.topology import apply, matrix
from diffmarket.solvers.arrays import joined, namespace
from diffmarket.solvers.qp import Program


def program(grid: Grid, network: Network, load: Any, shift_factors: Any) -> Program:
    """Least-cost dispatch of `load`, in MW by bus. `shift_factors` are those of the segments."""
    offset = network.power_flow(fixed_injection(grid.layout) - load, shifted=True)
    return Program(*offers(grid), shift_factors, offset, *row_limits(grid, network))


def fixed_injection(layout: Layout) -> np.ndarray:
    """The MW at each bus with no load, and every segment at 0."""
    drawn = layout.shunt + layout.fixed_loss
    return -drawn[:, None] - layout.topology.injection @ _origin(layout)


def offers(grid: Grid) -> tuple[Any, Any, Any, Any]:
    """Each segment's linear and quadratic cost, and its least and most MW."""
    layout, own, xp = grid.layout, grid.generators, namespace(grid)
    rating = grid.lines.limit[layout.loops] if len(layout.loops) else np.zeros(0)
    free = np.zeros(len(layout.loops))
    linear, quadratic, least, most = (
        joined(generators, dc_lines, loops)[layout.segment_unit]
        for generators, dc_lines, loops in zip(
            (own.cost_linear, own.cost_quadratic, own.min, own.max),
            layout.dc_lines.T,
            (free, free, -rating, rating),
            strict=True,
        )
    )
    # At a breakpoint a limit belongs to the piece on its inner side alone.
    start, end = layout.segment_start[:, None], layout.segment_end[:, None]
    lower = xp.where(least < start, start, xp.where(least >= end, end, least))
    upper = xp.where(most <= start, start, xp.where(most > end, end, most))
    return linear + layout.segment_slope[:, None], quadratic, lower, upper


def row_limits(grid: Grid, network: Network) -> tuple[Any, Any]:
    """The bounds of the rows. An angle limit becomes a limit on the line's flow."""
    layout, xp = grid.layout, namespace(grid)
    upper = xp.where(layout.line_on[:, None], grid.lines.limit, np.inf)
    lower = -upper
    for angle, is_top in (layout.angle_min, False), (layout.angle_max, True):
        applies = np.isfinite(angle) & layout.topology.has_reactance
        if applies.any():
            flow = (network.susceptance * np.where(applies, angle - layout.shift, 0.0))[:, None]
            caps = (network.susceptance > 0) == is_top
            upper = xp.where((applies & caps)[:, None] & (flow < upper), flow, upper)
            lower = xp.where((applies & ~caps)[:, None] & (flow > lower), flow, lower)
    fixed = [np.zeros(layout.balances), network.stiffness * layout.topology.pinned_angle]
    return joined(*fixed, lower), joined(*fixed, upper)


def by_unit(layout: Layout, segments: Any) -> Any:
    return apply(layout.topology.segments, segments)


def outputs(layout: Layout, x: Any) -> Any:
    """MW by unit."""
    return by_unit(layout, x - _origin(layout))


def flows(layout: Layout, rows: Any, units: Any) -> Any:
    """MW by line, from the values of the program's rows and the units' outputs."""
    flow, loops, count = rows[layout.first_line :], len(layout.loops), len(layout.unit_bus)
    if not loops:
        return flow
    chosen = matrix(layout.loops, np.arange(count - loops, count), 1, len(layout.tap), count)
    return flow + apply(chosen, units)


def objective(linear: Any, quadratic: Any, x: Any) -> Any:
    """The program's own cost in each lane."""
    if linear.shape[1] == quadratic.shape[1] == 1:
        return linear[:, 0] @ x + quadratic[:, 0] @ (x * x)
    return (x * (linear + quadratic * x)).sum(axis=0)


def cost_at_rest(grid: Grid) -> Any:
    """The $/h to add to `objective` for the whole cost, constant terms included."""
    return grid.layout.constant_cost - objective(*offers(grid)[:2], _origin(grid.layout))


def unit_costs(grid: Grid, x: Any) -> Any:
    """$/h by unit, without the constant terms."""
    (linear, quadratic), origin = offers(grid)[:2], _origin(grid.layout)
    return by_unit(grid.layout, (x - origin) * (linear + quadratic * (x + origin)))


def _origin(layout: Layout) -> np.ndarray:
    """The value at which a segment adds nothing to its unit's output or cost."""
    return np.where(np.isfinite(layout.segment_start), layout.segment_start, 0.0)[:, None]
