"""Random grids against HiGHS: `python -m bench.audit.nodal [GRIDS]`.

Each grid is cleared at several loads, both one at a time and as a sweep, in units from kW to GW.
Prices, dispatch and flows must equal HiGHS's unless the result marks them as not unique.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd

import diffmarket as dm
from bench.baselines.dcopf import DcOpf
from bench.baselines.random_grids import in_other_units, random_case
from diffmarket.engine.domain import on_host
from diffmarket.engine.status import Code

SCENARIOS = 8
OUTPUTS = "production_cost", "price", "dispatch", "flow"


def one_at_a_time(market, loads):
    """The steps of `solve`, without its last, which compiles for each grid."""
    for load in loads:
        single = on_host(market.replace({"buses.load": load}))
        with np.errstate(all="ignore"):
            point, code, _, _ = single.find()
            settlement = single.settle(point)
        status = "solved" if code == Code.UNVERIFIED else Code(code).name.lower().replace("_", "-")
        yield status, dict(settlement.outputs), dict(settlement.not_unique)


def as_a_sweep(market, ids, loads):
    swept = dm.sweep(market, scenarios=pd.DataFrame(loads, columns=ids), outputs=OUTPUTS)
    for i, status in enumerate(swept.status.values):
        yield status, {name: swept[name].values[i] for name in OUTPUTS}, {}


def verdict(expected, status, outputs, free, quantity, price):
    """How an answer in other units stands beside HiGHS's. `free` marks what is not unique."""
    if expected.status not in ("solved", "infeasible"):
        return f"HiGHS gave up; {status}"
    if status != expected.status:
        return "not-converged" if status == "not-converged" else f"WRONG: {status}"
    if status == "infeasible":
        return status
    size = max(abs(expected.cost), np.abs(expected.dispatch).sum(), 1.0)
    if not abs(outputs["production_cost"] / (quantity * price) - expected.cost) <= 1e-8 * size:
        return "WRONG: cost"
    for name, unit in ("price", price), ("dispatch", quantity), ("flow", quantity):
        theirs = getattr(expected, name)
        gap = np.nan_to_num(np.abs(outputs[name] / unit - theirs)).max(initial=0)
        tolerance = (1e-6 if name == "price" else 1e-4) * max(np.nanmax(np.abs([1, *theirs])), 1)
        if not free[name] and gap > tolerance:
            return f"WRONG: {name}"
    return status


def audit(seeds):
    counts = Counter()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        buses = int(rng.choice([2, 3, 5, 10, 20, 40, 80]))
        case = random_case(rng, buses, congestion=rng.choice([0.3, 1.0, 1.5]))
        quantity, price = rng.choice([1e-3, 1.0, 1.0, 1e3]), rng.choice([1e-3, 1.0, 1.0, 1e3])
        loads = case["bus"][:, 2] * rng.uniform(0.6, 1.2, (SCENARIOS, 1))
        loads *= rng.uniform(0.8, 1.2, loads.shape)
        loads[:2] = case["bus"][:, 2], 0.5 * case["bus"][:, 2]
        market, oracle = dm.Nodal(in_other_units(case, quantity, price)), DcOpf(case)
        alone = one_at_a_time(market, quantity * loads)
        swept = as_a_sweep(market, case["bus"][:, 0].astype(int), quantity * loads)
        for row, (load, single, batched) in enumerate(zip(loads, alone, swept, strict=True)):
            expected = oracle.solve(load)
            for way, (status, outputs, _) in ("solve", single), ("sweep", batched):
                told = verdict(expected, status, outputs, single[2], quantity, price)
                counts[way, told] += 1
                if told.startswith(("WRONG", "not")):
                    print(f"seed {seed}, row {row}, {way}: {told}", flush=True)
    return counts


if __name__ == "__main__":
    found = audit(range(int(sys.argv[1]) if len(sys.argv) > 1 else 250))
    for (way, told), count in sorted(found.items()):
        print(f"{way}: {told}: {count}")
    sys.exit(any("WRONG" in told for _, told in found))
