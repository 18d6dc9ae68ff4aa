"""A PYPOWER-style case as a grid, by the conventions of MATPOWER's DC optimal power flow."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from diffmarket.errors import InputError
from diffmarket.grid.case_tables import CaseTable
from diffmarket.grid.costs import CostError, Curve, read_curve
from diffmarket.grid.layout import Layout
from diffmarket.grid.model import Buses, Generators, Grid, Lines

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
    if not fields["unit_on"].any():
        raise InputError(f"{source} has no generator in service")
    curves += _links(case, position, fields)
    fields |= _segments(curves, fields["unit_on"])

    entries = (len(lines.limit) + 1) * len(fields["segment_unit"])
    if entries > MOST_ENTRIES:
        raise InputError(
            f"{source} is too large: its lines times its cost segments come to {entries:,}, "
            f"and at most {MOST_ENTRIES:,} are supported"
        )
    return Grid(Buses(bus.column(3, "Pd")), lines, generators, Layout(**fields))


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
    on = (branch.column(11, "the status") != 0) & fields["bus_on"][start] & fields["bus_on"][end]
    reactance, rating = branch.column(4, "x"), branch.column(6, "rateA", infinite=True)
    branch.require((rating >= 0) | ~on, lambda row: f"rateA is negative: {rating[row]:g}")
    tap, shift = branch.column(9, "the tap ratio"), branch.column(10, "the shift") * on

    low, high = np.full(len(branch), -np.inf), np.full(len(branch), np.inf)
    if branch.values.shape[1] >= 13 and str(case.get("version", "2")) != "1":
        least, most = branch.column(12, "angmin", True), branch.column(13, "angmax", True)
        limited = on & ~(((least == 0) & (most == 0)) | ((least <= -360) & (most >= 360)))
        low = np.where(limited & (least >= -360), least, low)
        high = np.where(limited & (most <= 360), most, high)
    tie = on & (reactance == 0)
    branch.require(
        (low <= high) & (low < np.inf) & (high > -np.inf),
        lambda row: f"angmin, {low[row]:g}, is above angmax, {high[row]:g}",
    )
    branch.require(
        ~tie | ((low <= shift) & (shift <= high)),
        lambda row: f"with no reactance its angle is {shift[row]:g}°, outside its own limits",
    )
    fields |= {
        "line_start": start,
        "line_end": end,
        "line_on": on,
        "tap": np.where(tap == 0, 1.0, tap),
        "shift": shift * per_degree,
        "angle_min": low * per_degree,
        "angle_max": high * per_degree,
        "tie": tie,
        "loops": _loops(branch, start, end, tie, shift),
        "pivoted": on & (reactance * np.where(tap == 0, 1.0, tap) <= 0),
    }
    return Lines(np.where((rating <= 0) | (rating >= _NO_RATING), np.inf, rating), reactance)


def _loops(
    branch: CaseTable, start: np.ndarray, end: np.ndarray, tie: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """Ties whose ends other ties already join. No law fixes their flow, so it is chosen."""
    # Imported here, because it adds a tenth to the time that every command takes to start.
    from scipy.cluster.hierarchy import DisjointSet

    joined = DisjointSet(np.concatenate([start[tie], end[tie]]).tolist())
    loops = [row for row in np.flatnonzero(tie) if not joined.merge(start[row], end[row])]
    looped = {joined[start[row]] for row in loops}
    for row in np.flatnonzero(tie & (shift != 0)).tolist():
        if joined[start[row]] in looped:
            raise branch.error(
                row, "a phase shift beside a loop of zero reactance is not supported"
            )
    return np.array(loops, np.int64)


def _generators(
    case: Mapping[str, Any], position: Mapping[int, int], fields: Fields
) -> tuple[Generators, list[Curve]]:
    gen = CaseTable(case, "gen", 10)
    at = gen.buses(1, position)
    on = (gen.column(8, "the status") > 0) & fields["bus_on"][at]
    most, least = gen.column(9, "Pmax", infinite=True), gen.column(10, "Pmin", infinite=True)
    _require_range(gen, on, least, most)
    curves = _curves(case, "gencost", gen, on)
    for row in np.flatnonzero(np.isinf(least) & np.isinf(most)):
        curves[row] = curves[row].split_at_zero()
    fields |= {"unit_bus": at, "unit_on": on}
    linear, quadratic = np.reshape([curve[1:3] for curve in curves], (-1, 2)).T
    return Generators(linear, quadratic, least, most), curves


def _links(case: Mapping[str, Any], position: Mapping[int, int], fields: Fields) -> list[Curve]:
    """The DC lines, and then the ties that close loops."""
    table, loops = CaseTable(case, "dcline", 17), fields["loops"]
    start, end = table.buses(1, position), table.buses(2, position)
    on = (table.column(3, "the status") > 0) & fields["bus_on"][start] & fields["bus_on"][end]
    lost, kept = table.column(16, "loss0") * on, 1 - table.column(17, "loss1") * on
    table.require(kept > 0, lambda row: f"loss1 must be below 1, not {1 - kept[row]:g}")
    least, most = (
        np.where(limit >= 0, limit, (limit + lost) / kept)
        for limit in (table.column(10, "Pmin", True), table.column(11, "Pmax", True))
    )
    _require_range(table, on, least, most)
    curves = [Curve()] * len(table)
    if len(CaseTable(case, "dclinecost", 4)):
        curves = _curves(case, "dclinecost", table, on)
    costs = np.reshape([curve[1:3] for curve in curves], (-1, 2))
    fields |= {
        "unit_bus": np.concatenate([fields["unit_bus"], start, fields["line_start"][loops]]),
        "unit_on": np.concatenate([fields["unit_on"], on, np.ones(len(loops), bool)]),
        "link_end": np.concatenate([end, fields["line_end"][loops]]),
        "link_efficiency": np.concatenate([kept, np.ones(len(loops))]),
        "dc_lines": np.column_stack([costs, least, most]),
        "fixed_loss": np.bincount(end, lost, len(position)).astype(float),
    }
    return [curve.split_at_zero() for curve in curves + [Curve()] * len(loops)]


def _require_range(table: CaseTable, on: np.ndarray, least: np.ndarray, most: np.ndarray) -> None:
    table.require(
        ~on | ((least <= most) & (least < np.inf) & (most > -np.inf)),
        lambda row: f"no output is between Pmin, {least[row]:g}, and Pmax, {most[row]:g}",
    )


def _curves(case: Mapping[str, Any], name: str, units: CaseTable, on: np.ndarray) -> list[Curve]:
    table = CaseTable(case, name, 4)
    if len(table) not in (len(units), 2 * len(units)):
        cause = f"{name} has {len(table)} rows, but {units.name} has {len(units)}"
        if not len(table):
            raise InputError(f"{case.get('path', 'the case')}: {cause}")
        raise table.error(len(table) - 1, cause)
    curves = []
    for row in range(len(units)):
        try:
            curves.append(read_curve(table.values[row]))
        except CostError as error:
            if on[row]:
                raise table.error(row, str(error)) from None
            curves.append(Curve())
    return curves


def _segments(curves: list[Curve], on: np.ndarray) -> Fields:
    running = [curves[unit] for unit in np.flatnonzero(on)]
    return {
        "constant_cost": float(sum(curve.constant for curve in running)),
        "segment_unit": np.repeat(np.flatnonzero(on), [len(curve.slopes) for curve in running]),
        "segment_slope": np.concatenate([curve.slopes for curve in running]),
        "segment_start": np.concatenate([(-np.inf, *curve.breakpoints) for curve in running]),
        "segment_end": np.concatenate([(*curve.breakpoints, np.inf) for curve in running]),
    }
