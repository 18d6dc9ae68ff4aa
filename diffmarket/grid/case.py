"""A PYPOWER-style case as a grid, by the conventions of MATPOWER's DC optimal power flow."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from diffmarket.errors import InputError, listed
from diffmarket.formats.case_extensions import review
from diffmarket.grid.case_tables import CaseTable
from diffmarket.grid.costs import CostError, Curve, read_curve
from diffmarket.grid.layout import Layout
from diffmarket.grid.model import Buses, Grid, Lines, Note, Units

MOST_BUSES = 12_000
#: The dispatch program is dense in lines × cost segments: 480 MB at this size.
MOST_ENTRIES = 60_000_000
_NO_RATING = 1e10
_REFERENCE, _ISOLATED = 3, 4

Fields = dict[str, Any]


def from_case(case: Mapping[str, Any]) -> Grid:
    """The grid, in NumPy arrays, of a dict with `baseMVA`, `bus`, `gen`, `branch` and `gencost`."""
    source = case.get("path", "the case")
    for key in "baseMVA", "bus", "gen", "branch", "gencost":
        if case.get(key) is None:
            raise InputError(f"{source} has no {key}")
    notes = review(source, case)
    base = np.ravel(case["baseMVA"])[0] if np.size(case["baseMVA"]) == 1 else None
    if not isinstance(base, Real) or not 0 < float(base) < np.inf:
        raise InputError(f"{source}: baseMVA must be a positive number, not {case['baseMVA']!r}")
    per_degree = float(base) * np.pi / 180

    bus = CaseTable(case, "bus", 9)
    if len(bus) > MOST_BUSES:
        raise InputError(f"{source} has {len(bus):,} buses; at most {MOST_BUSES:,} are supported")
    fields = _buses(bus, per_degree)
    position = {number: i for i, number in enumerate(fields["bus_ids"].tolist())}
    lines = _lines(case, position, per_degree, fields)
    generators, curves = _generators(case, position, fields)
    if not generators.status.any():
        raise InputError(f"{source} has no generator in service")
    dc_lines, more = _links(case, position, fields)
    fields |= _segments(curves + more, fields["unit_usable"])
    unnamed = dict.fromkeys(("line_names", "generator_names", "dc_line_names"), np.zeros(0, int))
    layout = Layout(**fields, **unnamed)

    running = np.append(generators.status, np.ones(len(more)))[layout.segment_unit]
    require_room(source, layout, int(running.sum()))
    notes += _rounded("gencost", curves) + _rounded("dclinecost", more)
    buses = Buses(bus.column(3, "Pd"))
    return Grid(buses, lines, generators, dc_lines, layout, notes=tuple(map(Note, notes)))


def require_room(source: str, layout: Layout, segments: int) -> None:
    if (entries := (len(layout.tap) + 1) * segments) > MOST_ENTRIES:
        raise InputError(
            f"{source} is too large: its lines times its cost segments come to {entries:,}, "
            f"and at most {MOST_ENTRIES:,} are supported"
        )


def _buses(bus: CaseTable, per_degree: float) -> Fields:
    ids, kind = bus.ids(1, "the bus id"), bus.column(2, "the type")
    first = np.isin(np.arange(len(ids)), np.unique(ids, return_index=True)[1])
    bus.require(first, lambda row: f"bus {ids[row]} is listed twice")
    bus.require(np.isin(kind, [1, 2, 3, 4]), lambda row: f"the type is {kind[row]:g}, not 1 to 4")
    angle = bus.column(9, "Va") * per_degree
    return {
        "bus_ids": ids,
        "bus_on": kind != _ISOLATED,
        "bus_angle": np.where(kind == _REFERENCE, angle, np.nan),
        "shunt": bus.column(5, "Gs"),
    }


def _lines(
    case: Mapping[str, Any], position: Mapping[int, int], per_degree: float, fields: Fields
) -> Lines:
    branch = CaseTable(case, "branch", 11)
    start, end = branch.buses(1, position), branch.buses(2, position)
    usable = fields["bus_on"][start] & fields["bus_on"][end]
    on = (branch.column(11, "the status") != 0) & usable
    reactance, rating = branch.column(4, "x"), branch.column(6, "rateA", infinite=True)
    tap, shift = branch.column(9, "the tap ratio"), branch.column(10, "the shift") * usable

    low, high = np.full(len(branch), -np.inf), np.full(len(branch), np.inf)
    if branch.values.shape[1] >= 13 and str(case.get("version", "2")) != "1":
        least, most = branch.column(12, "angmin", True), branch.column(13, "angmax", True)
        limited = usable & ~(((least == 0) & (most == 0)) | ((least <= -360) & (most >= 360)))
        low = np.where(limited & (least >= -360), least, low)
        high = np.where(limited & (most <= 360), most, high)

    def require(holds: np.ndarray, cause: Callable[[int], str]) -> None:
        """A fault in a row that is out of service only keeps it out."""
        branch.require(holds | ~on, cause)
        usable[~holds] = False

    require(rating >= 0, lambda row: f"rateA is negative: {rating[row]:g}")
    require(
        (low <= high) & (low < np.inf) & (high > -np.inf),
        lambda row: f"angmin, {low[row]:g}, is above angmax, {high[row]:g}",
    )
    require(
        (reactance != 0) | ((low <= shift) & (shift <= high)),
        lambda row: f"with no reactance its angle is {shift[row]:g}°, outside its own limits",
    )
    closes, looped = _loops(start, end, usable & (reactance == 0), on)
    usable &= on | ~closes
    branch.require(
        ~looped | (shift == 0),
        lambda _: "a phase shift beside a loop of zero reactance is not supported",
    )
    tap = np.where(tap == 0, 1.0, tap)
    fields |= {
        "line_start": start,
        "line_end": end,
        "line_usable": usable,
        "line_stuck": looped,
        "line_row": np.arange(len(branch)),
        "tap": tap,
        "shift": shift * usable * per_degree,
        "angle_min": low * per_degree,
        "angle_max": high * per_degree,
        "tie": usable & (reactance == 0),
        "loops": np.flatnonzero(closes & on),
        "pivoted": usable & (reactance * tap <= 0),
    }
    limit = np.where((rating <= 0) | (rating >= _NO_RATING), np.inf, rating)
    return Lines(limit, reactance, 1.0 * on)


def _loops(
    start: np.ndarray, end: np.ndarray, tie: np.ndarray, on: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ties whose ends other ties already join, and the ties in service that are joined to one.

    No law fixes the flow of the first kind, so it is chosen.
    """
    closes, looped = np.zeros((2, len(tie)), bool)
    if not tie.any():
        return closes, looped
    # Imported here, because it adds a tenth to the time that every command takes to start.
    from scipy.cluster.hierarchy import DisjointSet

    joined = DisjointSet(np.concatenate([start[tie], end[tie]]).tolist())
    serving, idle = np.flatnonzero(tie & on), np.flatnonzero(tie & ~on)
    closes[serving] = [not joined.merge(start[row], end[row]) for row in serving]
    groups = {joined[bus] for bus in start[closes]}
    looped[serving] = [joined[bus] in groups for bus in start[serving]]
    closes[idle] = [not joined.merge(start[row], end[row]) for row in idle]
    return closes, looped


def _generators(
    case: Mapping[str, Any], position: Mapping[int, int], fields: Fields
) -> tuple[Units, list[Curve]]:
    gen = CaseTable(case, "gen", 10)
    at = gen.buses(1, position)
    on = (gen.column(8, "the status") > 0) & fields["bus_on"][at]
    most, least = gen.column(9, "Pmax", infinite=True), gen.column(10, "Pmin", infinite=True)
    _require_range(gen, on, least, most)
    curves, readable = _curves(case, "gencost", gen, on)
    for row in np.flatnonzero(np.isinf(least) & np.isinf(most)):
        curves[row] = curves[row].split_at_zero()
    fields |= {"unit_bus": at, "unit_usable": fields["bus_on"][at] & readable}
    return _units(curves, least, most, on), curves


def _links(
    case: Mapping[str, Any], position: Mapping[int, int], fields: Fields
) -> tuple[Units | None, list[Curve]]:
    """The DC lines; and their curves, then those of the ties that close loops."""
    table, loops = CaseTable(case, "dcline", 17), fields["loops"]
    start, end = table.buses(1, position), table.buses(2, position)
    usable = fields["bus_on"][start] & fields["bus_on"][end]
    on = (table.column(3, "the status") > 0) & usable
    lost, kept = table.column(16, "loss0"), 1 - table.column(17, "loss1")
    table.require((kept > 0) | ~on, lambda row: f"loss1 must be below 1, not {1 - kept[row]:g}")
    usable, kept = usable & (kept > 0), np.where(kept > 0, kept, 1.0)
    least, most = (
        np.where(limit >= 0, limit, (limit + lost) / kept)
        for limit in (table.column(10, "Pmin", True), table.column(11, "Pmax", True))
    )
    _require_range(table, on, least, most)
    curves = [Curve()] * len(table)
    if len(CaseTable(case, "dclinecost", 4)):
        curves, readable = _curves(case, "dclinecost", table, on)
        usable &= readable
    fields |= {
        "unit_bus": np.concatenate([fields["unit_bus"], start, fields["line_start"][loops]]),
        "unit_usable": np.concatenate([fields["unit_usable"], usable, np.ones(len(loops), bool)]),
        "link_end": np.concatenate([end, fields["line_end"][loops]]),
        "link_efficiency": np.concatenate([kept, np.ones(len(loops))]),
        "fixed_loss": np.concatenate([lost, np.zeros(len(loops))]),
    }
    dc_lines = _units(curves, least, most, on) if len(table) else None
    return dc_lines, [curve.split_at_zero() for curve in curves + [Curve()] * len(loops)]


def _units(curves: list[Curve], least: np.ndarray, most: np.ndarray, on: np.ndarray) -> Units:
    linear, quadratic = np.reshape([curve[1:3] for curve in curves], (-1, 2)).T
    return Units(linear, quadratic, least, most, 1.0 * on)


def _require_range(table: CaseTable, on: np.ndarray, least: np.ndarray, most: np.ndarray) -> None:
    table.require(
        ~on | ((least <= most) & (least < np.inf) & (most > -np.inf)),
        lambda row: f"no output is between Pmin, {least[row]:g}, and Pmax, {most[row]:g}",
    )


def _curves(
    case: Mapping[str, Any], name: str, units: CaseTable, on: np.ndarray
) -> tuple[list[Curve], np.ndarray]:
    """Each row's curve, and whether it could be read. One that is in service must be."""
    table = CaseTable(case, name, 4)
    if len(table) not in (len(units), 2 * len(units)):
        cause = f"{name} has {len(table)} rows, but {units.name} has {len(units)}"
        if not len(table):
            raise InputError(f"{case.get('path', 'the case')}: {cause}")
        raise table.error(len(table) - 1, cause)
    curves, readable = [], np.ones(len(units), bool)
    for row in range(len(units)):
        try:
            curves.append(read_curve(table.values[row]))
        except CostError as error:
            if on[row]:
                raise table.error(row, str(error)) from None
            curves.append(Curve())
            readable[row] = False
    return curves, readable


def _rounded(name: str, curves: list[Curve]) -> list[str]:
    rows = [str(row + 1) for row, curve in enumerate(curves) if curve.excess]
    if not rows:
        return []
    return [
        f"Rounding leaves {name} not quite convex in row {listed(rows)}. The cost is the largest "
        f"of its segments' lines, up to {max(x.excess for x in curves):.3g} $/h above its points."
    ]


def _segments(curves: list[Curve], usable: np.ndarray) -> Fields:
    running = [curves[unit] for unit in np.flatnonzero(usable)]
    return {
        "constant_cost": np.array([curve.constant for curve in curves]),
        "segment_unit": np.repeat(np.flatnonzero(usable), [len(curve.slopes) for curve in running]),
        "segment_slope": np.concatenate([curve.slopes for curve in running]),
        "segment_start": np.concatenate([(-np.inf, *curve.breakpoints) for curve in running]),
        "segment_end": np.concatenate([(*curve.breakpoints, np.inf) for curve in running]),
    }
