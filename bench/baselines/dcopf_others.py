"""DC optimal power flow by `scipy.optimize.linprog` and by PYPOWER. Neither takes a warm start."""

import warnings

import numpy as np
from pypower.api import ppoption, rundcopf
from scipy import sparse
from scipy.optimize import linprog

from bench.baselines.dcopf import DcOpf


def by_linprog(case):
    """A function from loads to the least cost, with the matrices built once; None for a QP."""
    model = DcOpf(case)
    program, buses = model.program, len(model.balance)
    if any(program.square):
        return None
    matrix = program.matrix().tocsr()
    sides = np.r_[program.row_upper[buses:], np.negative(program.row_lower[buses:])]
    finite = np.isfinite(sides)
    limits = sparse.vstack([matrix[buses:], -matrix[buses:]], format="csr")[finite]
    fixed = program.linear, limits, sides[finite], matrix[:buses]
    bounds = np.c_[program.lower, program.upper]

    def cost(load):
        found = linprog(*fixed, model.demand(load), bounds)
        return found.fun + program.constant if found.success else np.nan

    return cost


def by_pypower(case):
    """A function from loads to the least cost, or to NaN where PYPOWER does not converge."""
    own = {name: np.array(case[name]) for name in ("bus", "branch", "gencost")}
    # PYPOWER takes a case with fewer than 21 `gen` columns for version 1.
    own["gen"] = np.pad(case["gen"], ((0, 0), (0, max(21 - case["gen"].shape[1], 0))))
    own |= {"version": "2", "baseMVA": case["baseMVA"]}
    options = ppoption(VERBOSE=0, OUT_ALL=0)

    def cost(load):
        own["bus"][:, 2] = load
        with warnings.catch_warnings(action="ignore"):
            found = rundcopf(own, options)
        return found["f"] if found["success"] else np.nan

    return cost
