"""Random grids against HiGHS: `python -m bench.audit.nodal [GRIDS] [GRIDS IN JAX]`.

Each grid is cleared at several loads, in units from kW to GW: one at a time and as a sweep, both in
NumPy, and for the first few grids, which each compile anew, by `jit(vmap(solve))`. Prices, dispatch
and flows must equal HiGHS's unless the result marks them as not unique, and where prices are
marked, every way must still give the same.
"""

import argparse
import sys
from collections import Counter

import jax
import numpy as np
import pandas as pd

import diffmarket as dm
from bench.baselines.dcopf import DcOpf
from bench.baselines.random_grids import in_other_units, random_case
from diffmarket.engine.domain import on_host
from diffmarket.engine.status import names_of

#: The loads that every way clears, and those of a batch, which has enough to learn from itself.
ALONE, IN_A_BATCH = 8, 300
OUTPUTS = "production_cost", "price", "dispatch", "flow"


def on_the_host(market):
    """The steps of `solve`, without its last, which compiles for each grid."""
    market = on_host(market)
    with np.errstate(all="ignore"):
        point, code, _, _ = market.find()
        settlement = market.settle(point)
        outputs, free = dict(settlement.outputs), dict(settlement.not_unique)
    return names_of(code).replace("unverified", "solved"), outputs, free


def one_at_a_time(market, loads):
    return [on_the_host(market.replace({"buses.load": load})) for load in loads[:ALONE]]


def as_a_sweep(market, loads):
    table = pd.DataFrame(loads, columns=list(market.axes()["bus"].labels))
    swept = {name: dm.sweep(market, scenarios=table, outputs=[name]) for name in OUTPUTS[1:]}
    swept["production_cost"] = first = dm.sweep(market, scenarios=table, outputs=OUTPUTS[:1])
    outputs = {name: own[name].values for name, own in swept.items()}
    kinks = {name: own.kink.values for name, own in swept.items()}
    for i, status in enumerate(first.status.values):
        yield status, *({name: x[i] for name, x in part.items()} for part in (outputs, kinks))


def compiled(market, loads):
    batch = jax.jit(jax.vmap(lambda load: dm.solve(market.replace({"buses.load": load}))))(loads)
    for i in range(len(loads)):
        result = batch[i]
        yield str(result.status), result.outputs, result._not_unique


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
        gap = np.nan_to_num(np.abs(outputs[name] / unit - theirs))
        tolerance = (1e-6 if name == "price" else 1e-4) * max(np.nanmax(np.abs([1, *theirs])), 1)
        if (~free[name] & (gap > tolerance)).any():
            return f"WRONG: {name}"
    return status


def audit(seeds, in_jax=()):
    counts = Counter()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        buses = int(rng.choice([2, 3, 5, 10, 20, 40, 80]))
        case = random_case(rng, buses, congestion=rng.choice([0.3, 1.0, 1.5]))
        quantity, price = rng.choice([1e-3, 1.0, 1.0, 1e3]), rng.choice([1e-3, 1.0, 1.0, 1e3])
        loads = case["bus"][:, 2] * rng.uniform(0.6, 1.2, (IN_A_BATCH, 1))
        loads *= rng.uniform(0.8, 1.2, loads.shape)
        # Round loads end exactly on the round limits.
        loads[:2], loads[2::3] = [[1], [0.5]] * case["bus"][:, 2], loads[2::3].round(-1)
        market, oracle = dm.Nodal(in_other_units(case, quantity, price)), DcOpf(case)
        expected, alone = [oracle.solve(load) for load in loads], []
        ways = {"solve": one_at_a_time, "sweep": as_a_sweep}
        ways |= {"vmap": compiled} if seed in in_jax else {}
        for way, clear in ways.items():
            for row, (status, outputs, free) in enumerate(clear(market, quantity * loads)):
                told = verdict(expected[row], status, outputs, free, quantity, price)
                alone += [outputs["price"]] * (way == "solve")
                if told == "solved" and row < ALONE:
                    gap = np.nan_to_num(abs(outputs["price"] - alone[row])).max() / price
                    told = (
                        told
                        if gap < 1e-6 * np.nanmax(abs(alone[row] / price) + 1)
                        else "another price"
                    )
                counts[way, told] += 1
                if told.startswith(("WRONG", "not", "another")):
                    print(f"seed {seed}, row {row}, {way}: {told}", flush=True)
    return counts


def main(audit, about, grids, in_jax):
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("grids", type=int, nargs="?", default=grids)
    parser.add_argument("in_jax", type=int, nargs="?", default=in_jax)
    options = parser.parse_args()
    found = audit(range(options.grids), range(options.in_jax))
    for (way, told), count in sorted(found.items()):
        print(f"{way}: {told}: {count}")
    sys.exit(any("WRONG" in told or told == "another price" for _, told in found))


if __name__ == "__main__":
    main(audit, __doc__, 250, 25)
