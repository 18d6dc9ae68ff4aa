"""Unequal firms, loads and virtual bidders, all strategic, with slope and with intercept bids."""

from functools import partial

import numpy as np

import diffmarket as dm
from tests.laws.specimen import Specimen

FIRMS, LOADS = [2, 0, 3, 1], [3, 1, 0, 2]

build = partial(dm.TwoStage, [0.08, 0.1, 0.12, 0.15], [0.2, 25.6, 106.6, 199.6], virtual_bidders=2)


def identity(market, result):
    surplus = result.producer_surplus + result.consumer_surplus + result.trader_profit
    return surplus + result.charge_revenue, result.welfare


def rescaled(market, quantity, price):
    slopes = ("slope_day_ahead", "slope_real_time") if market.bidding == "intercept" else ()
    return market.replace(
        {key: getattr(market, key) * price / quantity for key in ("cost", "spot_charge")}
        | {key: getattr(market, key) * quantity / price for key in slopes},
        demand=market.demand * quantity,
    )


def reordered(market):
    other = market.replace(cost=np.take(market.cost, FIRMS), demand=np.take(market.demand, LOADS))
    return other, {"firm": FIRMS, "load": LOADS}


specimen = partial(
    Specimen,
    parameter="cost[0]",
    output="spread",
    identity=identity,
    rescaled=rescaled,
    reordered=reordered,
    span=(0.06, 0.11),
    rtol=1e-9,
)

SPECIMENS = [
    specimen(name="two-stage-slope", build=partial(build, spot_charge=0.05), bad=-0.1),
    specimen(
        name="two-stage-intercept",
        build=partial(build, bidding="intercept", slope_day_ahead=12.0, slope_real_time=7.0),
        bad=0.0,
    ),
]
