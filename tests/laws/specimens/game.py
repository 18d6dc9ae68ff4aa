"""The five-firm oligopoly of Murphy, Sherali and Soyster, with capacities."""

import numpy as np

import diffmarket as dm
from tests.laws.specimen import Specimen

ORDER = [3, 0, 4, 2, 1]


def price(output, p):
    return p["unit_price"] * (p["market_size"] / output.sum()) ** (1 / 1.1)


def costs(output, p):
    power = 1 + 1 / p["elasticity"]
    return (
        p["cost"] * output + p["unit_price"] * p["plant"] / power * (output / p["plant"]) ** power
    )


def profits(output, p):
    return price(output, p) * output - costs(output, p)


def oligopoly(quantity=1.0, money=1.0, order=slice(None)):
    parameters = {
        "cost": money * np.array([10.0, 8.0, 6.0, 4.0, 2.0])[order],
        "elasticity": np.array([1.2, 1.1, 1.0, 0.9, 0.8])[order],
        "market_size": 5000.0 * quantity,
        "plant": 5.0 * quantity,
        "unit_price": money,
    }
    start = np.full(5, 10.0 * quantity)
    return dm.Game(profits, start, lower=0.0, upper=43.0 * quantity, parameters=parameters)


def revenue_two_ways(game, result):
    output, given = result.strategy, game.parameters
    return (result.payoff + costs(output, given)).sum(), price(output, given) * output.sum()


SPECIMENS = [
    Specimen(
        name="game",
        build=oligopoly,
        parameter="cost[0]",
        span=(9.6, 10.4),
        bad=np.nan,
        output="payoff[0]",
        identity=revenue_two_ways,
        rescaled=lambda game, quantity, money: oligopoly(quantity, money),
        reordered=lambda game: (oligopoly(order=ORDER), {"player": ORDER}),
    )
]
