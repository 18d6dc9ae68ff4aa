"""Two firms and a fringe on three buses with one full line: with one settlement, and with two."""

import numpy as np

import diffmarket as dm
from tests.laws.specimen import Specimen

BUSES = {"id": [4, 9, 2], "load": [150.0, 250.0, 310.0]}
LINES = {"from": [4, 4, 9], "to": [9, 2, 2], "reactance": [0.1, 0.12, 0.08]}
LINES |= {"limit": [10.0, 500.0, np.inf]}
GENERATORS = {
    "name": ["Lake", "Hill", "Port", "Mill"],
    "bus": [4, 9, 2, 4],
    "cost_linear": [12.0, 20.0, 24.0, 5.0],
    "cost_quadratic": [0.004, 0.01, 0.05, 0.0],
    "max": [900.0, 800.0, 700.0, 40.0],
}
FIRMS = {"West": ["Lake", "Mill"], "East": ["Hill"]}


def build(tables=(BUSES, LINES, GENERATORS), firms=FIRMS, **keys):
    return dm.Oligopoly(
        **dict(zip(("buses", "lines", "generators"), tables, strict=True)),
        firms=firms,
        elasticity=0.5,
        reference_price=40.0,
        conduct={"West": 0.9, "East": 0.7},
        contracts={"West": 60.0, "East": 20.0},
        **keys,
    )


def identity(market, result):
    surplus = result.consumer_surplus + result.producer_surplus + result.trader_profit
    return surplus + result.congestion_rent, result.welfare


def rescaled(market, quantity, price):
    units = market.generators
    return market.replace(
        {
            "buses.load": market.buses.load * quantity,
            "lines.limit": market.lines.limit * quantity,
            "generators.max": units.max * quantity,
            "contracts": market.contracts * quantity,
            "generators.cost_linear": units.cost_linear * price,
            "generators.cost_quadratic": units.cost_quadratic * price / quantity,
            "reference_price": market.reference_price * price,
            "markup_limit": market.markup_limit * price,
        }
    )


def reordered(market):
    order = {"bus": [2, 0, 1], "line": [1, 2, 0], "generator": [2, 0, 3, 1]}
    tables = [
        {name: np.array(column)[rows] for name, column in table.items()}
        for table, rows in zip((BUSES, LINES, GENERATORS), order.values(), strict=True)
    ]
    keys = {"settlements": market.settlements, "virtual_bidders": market.virtual_bidders}
    return build(tables, dict(reversed(FIRMS.items())), **keys), order | {"firm": [1, 0]}


SHARED = {"identity": identity, "rescaled": rescaled, "reordered": reordered}
SPECIMENS = [
    Specimen(
        "oligopoly", build, "elasticity", (0.45, 0.55), -1.0, "unilateral_gain.East", **SHARED
    ),
    Specimen(
        "oligopoly-two-settlements",
        lambda: build(settlements=2, virtual_bidders=2),
        *("elasticity", (0.45, 0.55), -1.0, "spread"),
        **SHARED,
    ),
]
