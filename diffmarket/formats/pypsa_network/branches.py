"""PyPSA's lines and transformers as one table, with the impedances that its optimiser uses."""

from typing import Any

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats.pypsa_network.components import Components
from diffmarket.formats.pypsa_network.refusals import Refusal, named, refuse

_BASE_MVA = 100.0
_NEEDED = ("Bus", "Line", "Transformer", "LineType", "TransformerType")


def branches(network: Any) -> tuple[Components, Components]:
    """Lines and transformers, with their standard types applied and per-unit values filled in."""
    # PyPSA calculates in place, and cannot copy a network that it has solved.
    scratch = type(network)()
    for kind in _NEEDED:
        scratch.c[kind].static = network.c[kind].static.copy()
    try:
        scratch.calculate_dependent_values()
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"PyPSA cannot calculate its impedances: {error}") from None
    return (
        Components(network, "Line", scratch.c.lines.static),
        Components(network, "Transformer", scratch.c.transformers.static),
    )


def alternating(network: Any, *kinds: Components) -> np.ndarray:
    """By bus, whether its sub-network is AC. PyPSA goes by the carrier of the first bus."""
    from scipy.sparse import coo_array, csgraph

    is_ac = (network.c.buses.static["carrier"] == "AC").to_numpy()
    start, end = (
        np.concatenate([rows.buses(side)[rows.active.any(axis=0)] for rows in kinds])
        for side in ("bus0", "bus1")
    )
    joined = coo_array((np.ones(len(start)), (start, end)), shape=(len(is_ac),) * 2)
    island = csgraph.connected_components(joined, directed=False)[1]
    return is_ac[np.unique(island, return_index=True)[1]][island]


def branch_columns(rows: Components, is_ac: np.ndarray) -> dict[str, np.ndarray]:
    """`reactance`, `shift` and `limit`. Outside AC, flows divide by resistance."""
    x = rows.fixed("x_pu_eff")
    impedance = np.where(is_ac[rows.buses("bus0")], x, rows.fixed("r_pu_eff"))
    is_line = rows.kind == "Line"
    divisor = "v_nom of its bus" if is_line else "s_nom"
    rows.require(np.isfinite(impedance), f"its impedance is not finite: check x, r and {divisor}")
    shift = np.zeros(len(x)) if is_line else rows.numbers("phase_shift")[0]
    share = rows.numbers("s_max_pu", infinite=True)
    limit = np.where(share == 0, 0.0, share * rows.numbers("s_nom", infinite=True))
    rows.require(limit >= 0, "s_nom × s_max_pu must be at least 0")

    # An angle limit holds the flow within `reach` of minus `offset`.
    angle = rows.fixed("v_ang_max")
    limited = np.isfinite(angle / x) & (not is_line or (rows.static["carrier"] == "AC").to_numpy())
    reach = np.where(limited, np.radians(angle) / x, np.inf)
    offset = np.where(limited, np.abs(np.radians(shift) / x), 0.0)
    rows.require(reach >= 0, "v_ang_max and x differ in sign, so PyPSA allows no flow at all")
    lopsided = (offset > 0) & (reach - offset < limit).any(axis=0) & rows.active.any(axis=0)
    if lopsided.any():
        names = named(rows.names[lopsided])
        what = f"angle limits beside a phase shift: v_ang_max of Transformer {names}"
        refuse([Refusal(what, 'n.c.transformers.static["v_ang_max"] = float("inf")')])
    return {"reactance": impedance * _BASE_MVA, "shift": shift, "limit": np.minimum(limit, reach)}
