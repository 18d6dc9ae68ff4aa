"""A meshed grid of four buses with one full line, and both flat and rising marginal costs."""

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
    )
]
