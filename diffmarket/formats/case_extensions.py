"""What a MATPOWER case may hold besides its grid. Each part is refused, noted or of no account."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from diffmarket.errors import InputError, listed

#: Fields that change what MATPOWER or pandapower solves.
REFUSED = {
    "A": "constraints of its own",
    "N": "costs of its own",
    "Cw": "costs of its own",
    "H": "costs of its own",
    "bus_dc": "DC buses",
    "tcsc": "controlled series capacitors",
}
#: By the name in `toggle_...`: the field with its data, and what that is.
_SWITCHED = {
    "iflims": ("if", "interface limits"),
    "reserves": ("reserves", "reserve requirements"),
    "softlims": ("softlims", "soft limits"),
}
_OF_NO_ACCOUNT = re.compile(
    "baseMVA|bus|gen|branch|gencost|dcline|dclinecost|lines|names|userfcn|areas?"  # read, or unused
    "|gentype|genfuel|.*name.*|.*(geo|coord|location).*|.*(_id|_data)"  # labels
    "|l|u|z0|zl|zu|fparm"  # nothing without A or N
    "|order|om|x|mu|var|lin|nl[nei]|qdc|cost|raw|d?g|d2?f|task"  # a solution
    "|internal|svc|ssc|branch_.*"  # pandapower's, for AC power flow
)


def review(source: str, case: Mapping[str, Any]) -> list[str]:
    """The notes on a case's further fields. One that changes the problem is an error."""
    filled = [name for name, value in case.items() if _holds_numbers(value)]
    for name, what in REFUSED.items():
        if name in filled or isinstance(case.get(name), int | float):
            raise _refusal(source, f"{what} (mpc.{name})", name)
    # DC lines always count, so the extension that makes MATPOWER count them changes nothing.
    if on := sorted(set(_switched_on(case.get("userfcn"))) - {"dcline"}):
        kinds = listed(_SWITCHED.get(name, ("", name))[1] for name in on)
        raise _refusal(source, f"extensions switched on ({kinds})", "userfcn")
    off = dict(_SWITCHED.values())
    notes = [
        f"The case has {off[name]} (mpc.{name}) that are not switched on, so they do not count."
        for name in filled
        if name in off
    ]
    others = [f"mpc.{x}" for x in filled if not (x in off or _OF_NO_ACCOUNT.fullmatch(str(x)))]
    if others:
        notes.append(f"The case's {listed(others)} cannot be modelled, and had no effect.")
    return notes


def _refusal(source: str, what: str, field: str) -> InputError:
    return InputError(
        f"{source} has {what}, which cannot be modelled. "
        f"To go on without them, remove mpc.{field} or the line that sets it."
    )


def _holds_numbers(value: Any) -> bool:
    """Whether a field is a table, or a struct with one. A lone number or text is a setting."""
    if isinstance(value, Mapping):
        return any(map(_holds_numbers, value.values()))
    if isinstance(value, list | tuple):
        return any(isinstance(x, int | float | np.number) or _holds_numbers(x) for x in value)
    shape = getattr(value, "shape", ())
    return bool(shape) and 0 not in shape and np.dtype(value.dtype).kind not in "SU"


def _switched_on(userfcn: Any) -> Iterator[str]:
    """MATPOWER keeps each extension's status. Of PYPOWER's there are only the callbacks."""
    if not isinstance(userfcn, Mapping):
        yield from ["callbacks"] * _holds_numbers(userfcn)
        return
    status = userfcn.get("status") or {}
    on = [name for name, value in status.items() if np.any(value)]
    yield from on
    callbacks = userfcn.get("formulation", [])
    callbacks = [callbacks] if isinstance(callbacks, Mapping) else list(np.ravel(callbacks))
    for callback in callbacks if len(callbacks) > len(on) else []:
        named = re.search(r"userfcn_([a-z]+)_", str(callback))
        yield named[1] if named else "callbacks"
