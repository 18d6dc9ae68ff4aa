"""A grid as the parts of a quadratic program, and a solution back in the grid's own terms.

A segment is one piece of a unit's cost curve. Its value is the unit's output clipped to the
piece, so a unit with one piece has its output as its segment. All of this takes NumPy or JAX
arrays with lanes: the grid's columns have a last axis, of length 1 where the lanes share them.
"""

from typing import Any

import numpy as np

from diffmarket.grid.islands import Islands
from diffmarket.grid.layout import Layout
from diffmarket.grid.model import Grid
from diffmarket.grid.network import Network
from diffmarket.grid.topology import apply, matrix
from diffmarket.solvers.arrays import joined, namespace


def in_service(grid: Grid) -> Any:
    """Whether each unit runs."""
    return (_by_unit(grid, "status", 1.0) != 0) & grid.layout.unit_usable[:, None]


def fixed_loss(grid: Grid) -> Any:
    """The MW that DC lines lose at each bus, whatever they carry."""
    layout = grid.layout
    if not layout.fixed_loss.any():
        return np.zeros((len(layout.bus_ids), 1))
    lost = joined(np.zeros(layout.generators), layout.fixed_loss)[:, None] * in_service(grid)
    return apply(layout.topology.at_end, lost)


def fixed_injection(grid: Grid) -> Any:
    """The MW at each bus with no load, and every segment at 0."""
    layout = grid.layout
    return -layout.shunt[:, None] - layout.topology.injection @ origin(layout) - fixed_loss(grid)


def costs(grid: Grid) -> tuple[Any, Any]:
    """Each segment's linear and quadratic cost."""
    unit, slope = grid.layout.segment_unit, grid.layout.segment_slope[:, None]
    return _by_unit(grid, "cost_linear")[unit] + slope, _by_unit(grid, "cost_quadratic")[unit]


def ranges(grid: Grid) -> tuple[Any, Any]:
    """Each segment's least and most MW."""
    layout, xp = grid.layout, namespace(grid)
    rating = grid.lines.limit[layout.loops] if len(layout.loops) else 0.0
    least = _by_unit(grid, "min", -rating)[layout.segment_unit]
    most = _by_unit(grid, "max", rating)[layout.segment_unit]
    start, end = layout.segment_start[:, None], layout.segment_end[:, None]
    if np.isfinite(start).any():
        # At a breakpoint a limit belongs to the piece on its inner side alone.
        least = xp.where(least < start, start, xp.where(least >= end, end, least))
        most = xp.where(most <= start, start, xp.where(most > end, end, most))
    on = in_service(grid)[layout.segment_unit]
    if xp is np and on.all():
        return least, most
    return xp.where(on, least, origin(layout)), xp.where(on, most, origin(layout))


def row_limits(grid: Grid, network: Network, islands: Islands) -> tuple[Any, Any]:
    """The bounds of the rows. An angle limit becomes a limit on the line's flow."""
    layout, topology, xp = grid.layout, grid.layout.topology, namespace(grid)
    upper = grid.lines.limit
    lower = -upper
    for angle, is_top in (layout.angle_min, False), (layout.angle_max, True):
        applies = np.isfinite(angle) & topology.has_reactance
        if applies.any():
            flow = (network.susceptance * np.where(applies, angle - layout.shift, 0.0))[:, None]
            caps = (network.susceptance > 0) == is_top
            upper = xp.where((applies & caps)[:, None] & (flow < upper), flow, upper)
            lower = xp.where((applies & ~caps)[:, None] & (flow > lower), flow, lower)
    idle, angle = xp.where(network.connected, 0.0, np.inf), topology.pair_angle[:, None]
    held, zero = pinned(layout, islands), np.zeros(layout.balances)
    return tuple(
        joined(
            zero,
            xp.where(held, network.stiffness * angle, side * np.inf),
            xp.where(islands.on, bound, side * idle),
        )
        for side, bound in ((-1, lower), (1, upper))
    )


def pinned(layout: Layout, islands: Islands) -> Any:
    """The pairs of reference buses whose angle holds: a later one, and its island's first."""
    later, first = layout.topology.pairs
    return islands.reference[later] == first[:, None]


def by_unit(layout: Layout, segments: Any) -> Any:
    return apply(layout.topology.segments, segments)


def outputs(layout: Layout, x: Any) -> Any:
    """MW by unit."""
    return by_unit(layout, x - origin(layout))


def flows(layout: Layout, rows: Any, units: Any) -> Any:
    """MW by line, from the values of the program's rows and the units' outputs."""
    flow, loops, count = rows[layout.first_line :], len(layout.loops), len(layout.unit_bus)
    if not loops:
        return flow
    chosen = matrix(layout.loops, np.arange(count - loops, count), 1, len(layout.tap), count)
    return flow + apply(chosen, units)


def by_table_row(layout: Layout, by_line: Any) -> Any:
    """Each line's value together with those of its copies."""
    count = len(layout.tap)
    if count == layout.lines:
        return by_line
    return apply(matrix(layout.line_row, np.arange(count), 1, layout.lines, count), by_line)


def objective(linear: Any, quadratic: Any, x: Any) -> Any:
    """The program's own cost in each lane."""
    if linear.shape[1] == quadratic.shape[1] == 1:
        flat = isinstance(quadratic, np.ndarray) and not quadratic.any()
        return linear[:, 0] @ x + (0.0 if flat else quadratic[:, 0] @ (x * x))
    return (x * (linear + quadratic * x)).sum(axis=0)


def cost_at_rest(grid: Grid) -> Any:
    """The $/h to add to `objective` for the whole cost, constant terms included."""
    return constant_costs(grid).sum(axis=0) - objective(*costs(grid), origin(grid.layout))


def constant_costs(grid: Grid) -> Any:
    return grid.layout.constant_cost[:, None] * in_service(grid)


def at_no_output(grid: Grid) -> Any:
    """Each segment's value when its unit makes nothing."""
    layout = grid.layout
    zero, rest = np.clip(0.0, layout.segment_start, layout.segment_end)[:, None], origin(layout)
    if (zero == rest).all():
        return rest
    return namespace(grid).where(in_service(grid)[layout.segment_unit], zero, rest)


def unit_costs(grid: Grid, x: Any, rest: Any = None) -> Any:
    """$/h by unit, without the constant terms; or above its cost with its segments at `rest`."""
    (linear, quadratic), rest = costs(grid), origin(grid.layout) if rest is None else rest
    return by_unit(grid.layout, (x - rest) * (linear + quadratic * (x + rest)))


def _by_unit(grid: Grid, column: str, loops: Any = 0.0) -> Any:
    """A column of the generators and the DC lines, and then a value for each loop's link."""
    parts = [getattr(units, column) for units in (grid.generators, grid.dc_lines) if units]
    if count := len(grid.layout.loops):
        parts.append(loops * np.ones((count, 1)))
    return joined(*parts) if len(parts) > 1 else parts[0]


def origin(layout: Layout) -> np.ndarray:
    """The value at which a segment adds nothing to its unit's output or cost."""
    return np.where(np.isfinite(layout.segment_start), layout.segment_start, 0.0)[:, None]
