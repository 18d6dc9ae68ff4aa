"""A meshed grid of four buses with one full line, and both flat and rising marginal costs;
and a ladder of buses so long that its network is solved by sparse elimination."""

import numpy as np

import diffmarket as dm
from tests.laws.specimen import Specimen

BUSES = {"id": [4, 9, 2, 7], "load": [20.0, 90.0, 160.0, 40.0]}
LINES = {
    "from": [4, 4, 9, 9, 7],
    "to": [9, 2, 2, 7, 2],
    "reactance": [0.1, 0.08, 0.12, 0.2, 0.15],
    "limit": [200.0, 90.0, 200.0, 200.0, np.inf],
}
GENERATORS = {
    "bus": [4, 9, 2, 7],
    "cost_linear": [10.0, 18.0, 25.0, 12.0],
    "cost_quadratic": [0.0, 0.06, 0.09, 0.01],
    "min": [0.0, 5.0, 0.0, 0.0],
    "max": [400.0, 200.0, 200.0, 30.0],
}


def build():
    return dm.Nodal(buses=BUSES, lines=LINES, generators=GENERATORS)


def identity(market, result):
    return result.congestion_rent, result.shadow_price @ result.flow


def rescaled(market, quantity, price):
    units, lines = market.generators, market.lines
    return market.replace(
        {
            "buses.load": market.buses.load * quantity,
            "lines.limit": lines.limit * quantity,
            "generators.min": units.min * quantity,
            "generators.max": units.max * quantity,
            "generators.cost_linear": units.cost_linear * price,
            "generators.cost_quadratic": units.cost_quadratic * price / quantity,
        }
    )


def reordered(market):
    # The first bus is the reference, on which the split of a price depends.
    order = {"bus": [0, 3, 1, 2], "line": [4, 2, 0, 3, 1], "generator": [2, 0, 3, 1]}
    buses, lines, generators = (
        {name: np.array(column)[rows] for name, column in table.items()}
        for table, rows in zip((BUSES, LINES, GENERATORS), order.values(), strict=True)
    )
    return dm.Nodal(buses=buses, lines=lines, generators=generators), order


def ladder(order=slice(None)):
    """Two rails of 220 buses, with rungs. Power from the cheap end fills one line in the middle."""
    rng, ids = np.random.default_rng(0), np.arange(1, 441)
    start, end = np.r_[ids[:-2], ids[::2]], np.r_[ids[2:], ids[1::2]]
    limit = np.where(np.arange(len(start)) == 220, 60.0, 5000.0)
    market = dm.Nodal(
        buses={"id": ids[order], "load": rng.uniform(1, 5, 440)[order]},
        lines={
            "from": start,
            "to": end,
            "reactance": rng.uniform(0.05, 0.2, len(start)),
            "limit": limit,
        },
        generators={
            "bus": [1, 100, 300, 440],
            "cost_linear": [10.0, 8.0, 25.0, 30.0],
            "cost_quadratic": [0.0, 0.01, 0.03, 0.02],
            "max": 1000.0,
        },
    )
    assert len(market.grid.layout.elimination.nodes)
    return market


SPECIMENS = [
    Specimen(
        name="nodal",
        build=build,
        parameter="load_scale",
        span=(0.95, 1.2),
        bad=5.0,
        output="production_cost",
        identity=identity,
        rescaled=rescaled,
        reordered=reordered,
    ),
    Specimen(
        name="nodal-sparse",
        build=ladder,
        parameter="load_scale",
        span=(0.99, 1.03),
        bad=5.0,
        output="production_cost",
        identity=identity,
        rescaled=rescaled,
        reordered=lambda market: (ladder(np.r_[0, 439:0:-1]), {"bus": np.r_[0, 439:0:-1]}),
        slow=True,
    ),
]
