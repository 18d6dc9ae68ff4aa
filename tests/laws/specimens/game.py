"""The five-firm oligopoly of Murphy, Sherali and Soyster, and the river basin game."""

import numpy as np

import diffmarket as dm
from bench.baselines.shared_constraints import LINEAR_COST, POLLUTION, QUADRATIC_COST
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


def basin_profits(output, p):
    return (p["intercept"] - p["slope"] * output.sum() - p["cost"] - p["steep"] * output) * output


def pollution(output, p):
    return p["pollution"] @ output - p["limit"]


def river_basin(quantity=1.0, money=1.0, order=slice(None)):
    given = {"intercept": 3 * money, "cost": LINEAR_COST[order] * money}
    given |= {"slope": 0.01 * money / quantity, "steep": QUADRATIC_COST[order] * money / quantity}
    given |= {"pollution": POLLUTION[:, order], "limit": np.full(2, 100.0 * quantity)}
    start = np.full(3, 10.0 * quantity)
    return dm.Game(basin_profits, start, lower=0.0, parameters=given, constraints=pollution)


def profit_two_ways(game, result):
    """By the conditions, profit is the rent of the limits and what market power adds."""
    given = game.parameters
    power = (given["slope"] + given["steep"]) @ result.strategy**2
    return result.payoff.sum(), result.multiplier @ given["limit"] + power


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
    ),
    Specimen(
        name="constrained game",
        build=river_basin,
        parameter="limit[0]",
        span=(96.0, 104.0),
        bad=-1.0,
        output="payoff[0]",
        identity=profit_two_ways,
        rescaled=lambda game, quantity, money: river_basin(quantity, money),
        reordered=lambda game: (river_basin(order=[2, 0, 1]), {"player": [2, 0, 1]}),
        slow=True,
    ),
]
