"""Outages and relief against HiGHS: `python -m bench.audit.outages [GRIDS] [GRIDS IN JAX]`.

Each random grid is cleared in scenarios that switch lines and generators out and in, often into
islands, and change loads and capacities; with neither, one or both prices of relief. The oracle
is a new case for each scenario. They are cleared one at a time, as a sweep and as the market's own
scenarios, all in NumPy, and for the first few grids by `jit(vmap(solve))`.
"""

from collections import Counter

import jax
import numpy as np
import pandas as pd

import diffmarket as dm
from bench.audit import nodal
from bench.baselines.own_grids import cleared
from bench.baselines.random_grids import random_case
from diffmarket.engine.domain import on_host

ALONE, IN_A_BATCH = 6, 40
OUTPUTS = "welfare", "price", "dispatch", "flow"
_RELIEF = {"shortage_price": 200.0, "surplus_price": 15.0}


def draw(seed):
    """A case, its prices of relief, and a table of scenarios."""
    rng = np.random.default_rng(seed)
    case = random_case(rng, int(rng.choice([2, 3, 5, 10, 20, 40])), congestion=rng.choice([0.3, 1]))
    prices = {key: price for key, price in _RELIEF.items() if rng.random() < 0.7}
    layout, table = dm.Nodal(case).grid.layout, {}
    for row, load in enumerate(case["bus"][:, 2]):
        table[f"buses.load[{row}]"] = load * rng.uniform(0.6, 1.4, IN_A_BATCH)
    for row in np.flatnonzero(layout.line_usable & ~layout.line_stuck):
        if rng.random() < 0.6:
            table[f"lines.status[{row}]"] = 1.0 * (rng.random(IN_A_BATCH) > rng.choice([0.05, 0.3]))
    for row in np.flatnonzero(layout.unit_usable[: layout.generators]):
        least, most = case["gen"][row, [9, 8]]
        if rng.random() < 0.3 and least <= most:
            table[f"generators.status[{row}]"] = 1.0 * (rng.random(IN_A_BATCH) > 0.3)
            if most < np.inf:
                table[f"generators.max[{row}]"] = rng.uniform(least, most, IN_A_BATCH)
    return case, prices, pd.DataFrame(table)


def one_at_a_time(market, table):
    return [nodal.on_the_host(market.replace(row)) for row in table[:ALONE].to_dict("records")]


def as_its_own(market, table):
    """All the weight is on one row, and the others are the same but for their outages."""
    for row in range(2):
        own = table[:ALONE].assign(weight=1.0 * (np.arange(ALONE) == row))
        status, outputs, free = nodal.on_the_host(market.replace(scenarios=own))
        yield status if status == "solved" else None, outputs, free


def as_a_sweep(market, table):
    swept = {name: dm.sweep(market, scenarios=table, outputs=[name]) for name in OUTPUTS}
    for i, status in enumerate(swept["welfare"].status.values):
        outputs = {name: own[name].values[i] for name, own in swept.items()}
        yield status, outputs, {name: own.kink.values[i] for name, own in swept.items()}


def compiled(market, table):
    markets = [on_host(market.replace(row)) for row in table.to_dict("records")]
    batch = jax.jit(jax.vmap(dm.solve))(jax.tree.map(lambda *own: np.stack(own), *markets))
    return [(str(x.status), x.outputs, x._not_unique) for x in map(batch.__getitem__, table.index)]


def verdict(expected, status, outputs, free):
    if status is None:
        return "another row has no answer"
    # The oracle's cost is the whole objective.
    outputs = {**outputs, "production_cost": -outputs["welfare"]}
    return nodal.verdict(expected, status, outputs, free, 1.0, 1.0)


def audit(seeds, in_jax=()):
    counts = Counter()
    for seed in seeds:
        case, prices, table = draw(seed)
        market = dm.Nodal(case, **prices)
        expected = [cleared(case, row, **prices) for row in table.to_dict("records")]
        ways = {"solve": one_at_a_time, "sweep": as_a_sweep, "own scenarios": as_its_own}
        ways |= {"vmap": compiled} if seed in in_jax else {}
        for way, clear in ways.items():
            for row, found in enumerate(clear(market, table)):
                counts[way, told := verdict(expected[row], *found)] += 1
                if "WRONG" in told or "not-converged" in told:
                    print(f"seed {seed}, row {row}, {way}: {told}", flush=True)
    return counts


if __name__ == "__main__":
    nodal.main(audit, __doc__, 300, 4)
