"""A PyPSA network as tables of buses, lines, generators and DC lines, and one of its snapshots."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffmarket.errors import InputError
from diffmarket.formats.pypsa_network.branches import alternating, branch_columns, branches
from diffmarket.formats.pypsa_network.components import Components, texts
from diffmarket.formats.pypsa_network.opening import opened
from diffmarket.formats.pypsa_network.refusals import named, refuse, unsupported

# A dispatch that a solver found, and that is then fixed by `p_set`, can pass a limit by this much.
_SLACK_MW = 1e-6

#: One-dimensional where the column cannot vary; otherwise as in `Components`.
Columns = dict[str, np.ndarray]


class NetworkTables(NamedTuple):
    """`tables` holds `buses`, `lines`, `generators` and `dc_lines` at the first snapshot.

    `snapshots` has a row a snapshot: `time` or `scenario`, then each number that varies, under its
    address. `notes` say what the tables leave out or rename.
    """

    tables: dict[str, Columns]
    snapshots: pd.DataFrame
    notes: tuple[str, ...]


def read_network(source: Any) -> NetworkTables:
    """The problem that `Network.optimize()` solves, from a network, a `.nc` file or a CSV folder.

    The network is left as it was. For example, `read_network("network.nc").tables["lines"]`
    has the columns `name`, `from`, `to`, `status`, `reactance`, `shift` and `limit`.
    """
    with opened(source) as network, np.errstate(all="ignore"):
        _require_whole(network)
        buses = network.c.buses.static.index
        refuse(list(unsupported(network)))
        units, links, loads = (Components(network, x) for x in ("Generator", "Link", "Load"))
        if not units.active.any():
            raise InputError("it has no active generator")
        lines, transformers = branches(network)
        renamed = _rename(transformers, lines)
        is_ac = alternating(network, lines, transformers)
        tables = {
            "buses": {"id": texts(buses), "load": _load(loads, len(buses))},
            "lines": _stacked(
                *(_table(rows, branch_columns(rows, is_ac)) for rows in (lines, transformers))
            ),
            "generators": _table(units, _generators(units)),
            "dc_lines": _table(links, _offers(links) | {"efficiency": _efficiency(links)}),
        }
        notes = (*renamed, *_notes(network, units, links, lines, transformers))
        first = {
            key: {name: values[0] if values.ndim > 1 else values for name, values in table.items()}
            for key, table in tables.items()
        }
        return NetworkTables(first, _snapshots(network.snapshots, tables), notes)


def _require_whole(network: Any) -> None:
    for kind in "Bus", "Generator", "Load", "Link", "Line", "Transformer":
        own = network.c[kind]
        for name in own.static.index[own.static.index.duplicated()]:
            raise InputError(f"{kind} {name!r} is listed twice")
        inputs = own.defaults.index[own.defaults.status.str.contains("Input")]
        for name in inputs.difference([*own.static.columns, "name"]):
            if not name[-1].isdigit() or name in ("bus0", "bus1"):
                raise InputError(f"its table of {own.list_name} has no column {name}")


def _table(rows: Components, numbers: Columns) -> Columns:
    ends = {"bus": "bus"} if rows.kind == "Generator" else {"from": "bus0", "to": "bus1"}
    for attribute in ends.values():
        rows.buses(attribute)
    columns = {name: texts(rows.static[attribute]) for name, attribute in ends.items()}
    columns = {"name": rows.names, **columns, "status": rows.active.astype(float), **numbers}
    return {name: values[..., rows.kept] for name, values in columns.items()}


def _stacked(*tables: Columns) -> Columns:
    def stack(parts: list[np.ndarray]) -> np.ndarray:
        rows = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(x, (*rows, x.shape[-1])) for x in parts], axis=-1)

    return {name: stack([table[name] for table in tables]) for name in tables[0]}


def _rename(transformers: Components, lines: Components) -> list[str]:
    """Set apart the transformers that have a line's name, and say so."""
    of_lines = set(lines.names)
    shared = [row for row, name in enumerate(transformers.names) if name in of_lines]
    taken = of_lines | set(transformers.names)
    for row in shared:
        while transformers.names[row] in taken:
            transformers.names[row] = f"Transformer {transformers.names[row]}"
        taken.add(transformers.names[row])
    names = named(transformers.names[shared])
    return [f"Transformers that have a line's name are called {names}."] if shared else []


def _load(loads: Components, buses: int) -> np.ndarray:
    at, taken = loads.buses("bus"), -loads.numbers("sign") * loads.numbers("p_set")
    on = loads.active.any(axis=0)
    total = np.zeros((buses, len(taken)))
    np.add.at(total, at[on], taken[:, on].T)
    return total.T


def _offers(rows: Components) -> Columns:
    """The costs and limits of generators or links. A `p_set` holds both limits at its value."""
    size = rows.numbers("p_nom", infinite=True)
    shares = (rows.numbers(share, infinite=True) for share in ("p_min_pu", "p_max_pu"))
    least, most = (np.where(share == 0, 0.0, share * size) for share in shares)
    rows.require(
        (least <= most + _SLACK_MW) & (least < np.inf) & (most > -np.inf),
        "no output is between p_nom × p_min_pu and p_nom × p_max_pu",
    )
    fixed = rows.values("p_set")
    free = np.isnan(fixed)
    rows.require(
        free | ((least - _SLACK_MW <= fixed) & (fixed <= most + _SLACK_MW) & np.isfinite(fixed)),
        "p_set fixes its output outside the limits p_nom × p_min_pu and p_nom × p_max_pu",
    )
    quadratic = rows.numbers("marginal_cost_quadratic")
    rows.require(quadratic >= 0, "marginal_cost_quadratic must be at least 0")
    return {
        "cost_linear": rows.numbers("marginal_cost"),
        "cost_quadratic": quadratic,
        "min": np.where(free, np.minimum(least, most), fixed),
        "max": np.where(free, most, fixed),
    }


def _generators(units: Components) -> Columns:
    """Output is what the bus receives: PyPSA's `p` times `sign`."""
    offers, sign = _offers(units), units.numbers("sign")
    units.require(sign != 0, "sign must not be 0")
    ends = offers["min"] * sign, offers["max"] * sign
    return {
        "cost_linear": offers["cost_linear"] / sign,
        "cost_quadratic": offers["cost_quadratic"] / sign**2,
        "min": np.minimum(*ends),
        "max": np.maximum(*ends),
    }


def _efficiency(links: Components) -> np.ndarray:
    efficiency = links.numbers("efficiency")[0]
    links.require(efficiency > 0, "efficiency must be above 0")
    return efficiency


def _snapshots(snapshots: pd.Index, tables: dict[str, Columns]) -> pd.DataFrame:
    addresses, blocks = [], [np.empty((len(snapshots), 0))]
    for key, table in tables.items():
        names = table["id" if key == "buses" else "name"]
        for column, values in table.items():
            if values.ndim > 1 and len(values) > 1:
                varies = (values != values[0]).any(axis=0)
                addresses += [f"{key}.{column}.{name}" for name in names[varies]]
                blocks.append(values[:, varies])
    frame = pd.DataFrame(np.concatenate(blocks, axis=1), columns=addresses, copy=False)
    steps = snapshots.get_level_values(-1)
    if isinstance(steps, pd.DatetimeIndex) and (snapshots.nlevels == 1 or steps.is_unique):
        frame.insert(0, "time", steps)
    elif snapshots.nlevels > 1:
        frame.insert(0, "scenario", [f"{period} {step}" for period, step in snapshots])
    else:
        frame.insert(0, "scenario", steps if steps.dtype.kind in "iuf" else texts(steps))
    return frame


def _notes(network: Any, *kinds: Components) -> Iterator[str]:
    weights = network.snapshot_weightings["objective"]
    if (weights != 1).any():
        yield (
            "Costs are for one hour of each snapshot. PyPSA's objective multiplies them by "
            "n.snapshot_weightings.objective, which is not 1 throughout."
        )
    if network.has_periods:
        yield "Assets are in service by investment period. Costs are not weighted by period."
    shunts = network.c.shunt_impedances.static
    if len(names := shunts.index[shunts["active"] & (shunts["g"] != 0)]):
        yield f"ShuntImpedance {named(names)} takes no power, as in Network.optimize()."
    for rows in kinds:
        if len(names := rows.names[~rows.kept]):
            yield f"Left out, being inactive and without usable values: {rows.kind} {named(names)}."
        if "v_ang_min" in rows.static and np.isfinite(rows.fixed("v_ang_min")).any():
            yield f"v_ang_min of a {rows.kind} has no effect, as in Network.optimize()."
    for kind in "Load", *(rows.kind for rows in kinds):
        own = network.c[kind]
        for attribute, series in own.dynamic.items():
            is_input = "Input" in own.defaults.status.get(attribute, "Input")
            if is_input and len(names := series.columns.difference(own.static.index)):
                yield f"The time series of {attribute} for {named(names)} belongs to no {kind}."
            elif attribute not in own.defaults.index[own.defaults.varying] and not series.empty:
                yield f"PyPSA has no time series {attribute} of a {kind}, so it has no effect."
