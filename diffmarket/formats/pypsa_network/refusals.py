"""What a PyPSA network may hold that an hour's dispatch cannot, and the lines that remove it.

Whatever is not listed as carried over or as without effect is refused, so that an attribute or a
component that PyPSA gains later is not passed over.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffmarket.errors import InputError
from diffmarket.formats.pypsa_network.components import Components

_MOST_NAMED = 3
_KINDS = ("Generator", "Load", "Link", "Line", "Transformer")
_KINDS_WITHOUT_CONSTRAINTS = {
    *("Bus", "Carrier", "LineType", "TransformerType"),
    *("Shape", "ShuntImpedance", "SubNetwork"),
}
_KIND_REASONS = {
    "StorageUnit": "storage units, which join the hours",
    "Store": "stores, which join the hours",
    "GlobalConstraint": "global constraints",
    "Process": "processes",
}
_CARRIED = re.compile(
    r"name|bus[01]?|type|carrier|active|build_year|lifetime|sign|[ps]_nom|[ps]_m(in|ax)_pu|p_set"
    r"|marginal_cost(_quadratic)?|efficiency|x|r|length|num_parallel|tap_(ratio|position)"
    r"|phase_shift(_min|_max)?|v_ang_max|bus\d+"
)
# These count only in a power flow, or together with something that is refused.
_WITHOUT_EFFECT = re.compile(
    r"control|q_set|g|b|model|tap_side|terrain_factor|weight|v_ang_min|[ps]_nom_(mod|min|max)"
    r"|(capital|overnight|fom|start_up|shut_down|stand_by)_cost|discount_rate|p_init"
    r"|min_(up|down)_time|(up|down)_time_before|maintenance_(duration|pu|events)"
    r"|cyclic_delay\d*|(efficiency|delay)\d+"
)
_REASONS = {
    r"[ps]_nom_(extendable|set)": "extendable capacity",
    "committable": "unit commitment",
    "maintainable": "maintenance to be scheduled",
    r"ramp_limit_\w+": "ramp limits, which join the hours",
    r"e_sum_m(in|ax)": "limits on energy, which join the hours",
    "delay": "delays, which join the hours",
}


class Refusal(NamedTuple):
    """Something that is not modelled, and the Python that takes it out of a network `n`."""

    what: str
    remedy: str


def refuse(refusals: list[Refusal]) -> None:
    """One error for all of them, if there are any."""
    if refusals:
        found = "".join(f"\n- {refusal.what}" for refusal in refusals)
        lines = "".join(f"\n    {line}" for line in dict.fromkeys(x.remedy for x in refusals))
        raise InputError(
            f"each snapshot is cleared alone, on a fixed grid, so this cannot be modelled:{found}\n"
            f"To go on without it, change the network n in PyPSA:{lines}"
        )


def unsupported(network: Any) -> Iterator[Refusal]:
    """All that can be told without calculating impedances."""
    if network.has_scenarios:
        names = network.scenarios.tolist()
        what = f"stochastic scenarios: {named(names)}"
        yield Refusal(what, f"n = n.get_scenario({names[0]!r})")
        return
    if not (network.snapshot_weightings["objective"] > 0).all():
        what = "snapshot weightings of the objective that are not positive"
        yield Refusal(what, 'n.snapshot_weightings["objective"] = 1.0')
    for kind in sorted(network.all_components - _KINDS_WITHOUT_CONSTRAINTS):
        own = network.c[kind]
        if kind in _KINDS:
            yield from _attributes(network, kind)
        elif len(names := own.static.index[own.static.get("active", slice(None))]):
            what = f"{_KIND_REASONS.get(kind, own.list_name)}: {kind} {named(names)}"
            yield Refusal(what, f'n.remove("{kind}", {_table(own)}.index)')
    yield from _links(network)
    yield from _phase_shifts(network)


def named(names: Any) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(repr(str(name)) for name in names[:_MOST_NAMED]) + more


def _attributes(network: Any, kind: str) -> Iterator[Refusal]:
    own, rows = network.c[kind], Components(network, kind)
    inputs = own.defaults[own.defaults.status.str.contains("Input")]
    for attribute, default in inputs.default.items():
        if _CARRIED.fullmatch(attribute) or _WITHOUT_EFFECT.fullmatch(attribute):
            continue
        values = rows.static[attribute] if isinstance(default, str) else rows.values(attribute)
        reasons = (text for key, text in _REASONS.items() if re.fullmatch(key, attribute))
        value = f'float("{default}")' if re.fullmatch("nan|-?inf", str(default)) else repr(default)
        remedy = f'{_table(own)}["{attribute}"] = {value}'
        if attribute in own.dynamic and not own.dynamic[attribute].empty:
            remedy += f"; {_emptying(own, 'dynamic', attribute)}"
        if attribute.endswith("_extendable") and network.is_solved:
            remedy = "n.optimize.fix_optimal_capacities()"
        differs = np.asarray(pd.notna(values) & (values != default))
        yield from _where(rows, differs, next(reasons, "an unknown setting"), attribute, remedy)
    for attribute, curves in own.piecewise.items():
        # A generator's efficiency counts only in global constraints.
        if attribute == "marginal_cost" or (kind, attribute) == ("Link", "efficiency"):
            curved = rows.static.index.isin(curves.dropna(axis=1, how="all").columns.unique(0))
            what = "piecewise curves, each of which needs one value in its place"
            yield from _where(rows, curved, what, attribute, _emptying(own, "piecewise", attribute))


def _links(network: Any) -> Iterator[Refusal]:
    own, rows = network.c.links, Components(network, "Link")
    for port in own.additional_ports:
        used = (rows.static[f"bus{port}"].fillna("") != "").to_numpy()
        remedy = f'{_table(own)}["bus{port}"] = ""'
        yield from _where(rows, used, "links among more than two buses", f"bus{port}", remedy)
    yield from _varying(own, rows, "efficiency")


def _phase_shifts(network: Any) -> Iterator[Refusal]:
    own, rows = network.c.transformers, Components(network, "Transformer")
    free = rows.fixed("phase_shift_min") < rows.fixed("phase_shift_max")
    remedy = f'{_table(own)}[["phase_shift_min", "phase_shift_max"]] = 0.0'
    yield from _where(rows, free, "phase shifts to be optimised", "phase_shift_max", remedy)
    yield from _varying(own, rows, "phase_shift")


def _varying(own: Any, rows: Components, attribute: str) -> Iterator[Refusal]:
    values, series = rows.values(attribute), f'n.c.{own.list_name}.dynamic["{attribute}"]'
    remedy = f"{series}.loc[:] = {series}.mean().to_numpy()"
    varies = np.ptp(values, axis=0) > 0
    yield from _where(rows, varies, "a value that varies in time", attribute, remedy)


def _where(
    rows: Components, found: np.ndarray, reason: str, attribute: str, remedy: str
) -> Iterator[Refusal]:
    names = rows.names[np.atleast_2d(found).any(axis=0) & rows.active.any(axis=0)]
    if len(names):
        yield Refusal(f"{reason}: {attribute} of {rows.kind} {named(names)}", remedy)


def _table(own: Any) -> str:
    return f"n.c.{own.list_name}.static"


def _emptying(own: Any, store: str, attribute: str) -> str:
    frame = f'n.c.{own.list_name}.{store}["{attribute}"]'
    return f"{frame} = {frame}.iloc[:, :0]"
