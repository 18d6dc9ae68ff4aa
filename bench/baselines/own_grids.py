"""Outages, other offers, shedding and spilling, written into a case for the plain oracle."""

import numpy as np

from bench.baselines.dcopf import DcOpf

#: The table and the column of a case that each address sets. Costs must have three terms.
PLACES = {
    "buses.load": ("bus", 2),
    "lines.reactance": ("branch", 3),
    "lines.limit": ("branch", 5),
    "lines.status": ("branch", 10),
    "generators.status": ("gen", 7),
    "generators.max": ("gen", 8),
    "generators.min": ("gen", 9),
    "generators.cost_quadratic": ("gencost", 4),
    "generators.cost_linear": ("gencost", 5),
}

# HiGHS's quadratic solver often gives up on a column without a bound. No random grid spills this.
_SPILL = 1e4


def changed(case, changes):
    """A copy with other values at addresses such as `lines.status[3]`."""
    case = {name: np.array(x, float) if np.ndim(x) else x for name, x in case.items()}
    for address, value in changes.items():
        leaf, _, row = address.rstrip("]").partition("[")
        table, column = PLACES[leaf]
        case[table][int(row) if row else slice(None), column] = value
    return case


def with_relief(case, shortage_price=None, surplus_price=None):
    """The case with a generator at each bus for what it sheds, and another for what it spills."""
    case, bus = changed(case, {}), case["bus"]
    case["gencost"] = np.pad(case["gencost"][: len(case["gen"])], ((0, 0), (0, 3)))
    kinds = (shortage_price, 1, np.maximum(bus[:, 2], 0), 0), (surplus_price, -1, 0, -_SPILL)
    for price, sign, most, least in kinds:
        if price is not None:
            gen, cost = (np.zeros((len(bus), case[x].shape[1])) for x in ("gen", "gencost"))
            gen[:, 0], gen[:, 7], gen[:, 8], gen[:, 9] = bus[:, 0], 1, most, least
            cost[:, :7] = 2, 0, 0, 3, 0, sign * price, 0
            case["gen"] = np.vstack([case["gen"], gen])
            case["gencost"] = np.vstack([case["gencost"], cost])
    return case


def cleared(case, changes, **prices):
    """HiGHS's clearing from cold. Its `cost` is the whole objective."""
    found = DcOpf(with_relief(changed(case, changes), **prices)).solve()
    if found.status == "solved":
        found.dispatch = found.dispatch[: len(case["gen"])]
    return found
