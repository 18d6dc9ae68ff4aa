"""One trader on two buses whose line binds in every auction."""

import numpy as np

import diffmarket as dm
from tests.laws.specimen import Specimen


def build(order=(0, 1)):
    order = list(order)
    return dm.VirtualBidding(
        buses={"id": np.array([1, 2])[order], "load": np.array([200.0, 201.0])[order]},
        lines={"from": [1], "to": [2], "reactance": [0.1], "limit": [60.0]},
        generators={
            "bus": np.array([1, 2])[order],
            "cost_linear": np.array([5.0, 12.0])[order],
            "cost_quadratic": np.array([0.5, 1.25])[order],
        },
        real_time_slope_factor=2.0,
        scenarios={"half_width": {1: 10.0, 2: 12.0}, "mean": {1: 0.7, 2: 0.4}, "points": 5},
        bid_limit=15.0,
    )


def identity(market, result):
    surplus = result.consumer_surplus + result.producer_surplus + result.trader_profit
    return surplus + result.congestion_rent, result.welfare


def rescaled(market, quantity, price):
    return market.replace(
        {
            "buses.load": market.buses.load * quantity,
            "lines.limit": market.lines.limit * quantity,
            "scenarios.half_width": market.scenarios.half_width * quantity,
            "scenarios.mean": market.scenarios.mean * quantity,
            "bid_limit": market.bid_limit * quantity,
            "generators.cost_linear": market.generators.cost_linear * price,
            "generators.cost_quadratic": market.generators.cost_quadratic * price / quantity,
            "reservation_price": market.reservation_price * price,
        }
    )


def reordered(market):
    return build((1, 0)), {"bus": [1, 0], "generator": [1, 0]}


SPECIMENS = [
    Specimen(
        name="virtual-bidding",
        build=build,
        parameter="real_time_slope_factor",
        span=(1.5, 2.5),
        bad=0.5,
        output="trader_profit",
        identity=identity,
        rescaled=rescaled,
        reordered=reordered,
    )
]
