"""Three traders and curved supply; and two renewable suppliers, who take minutes to compile."""

import diffmarket as dm
from tests.laws.specimen import Specimen


def build():
    return dm.Renewables(
        conventional_slope=4.0,
        conventional_min_price=10.0,
        conventional_exponent=0.8,
        demand={"distribution": "normal", "mean": 100.0, "std": 30.0},
        virtual_bidders=3,
        virtual_slope=1.0,
    )


def with_suppliers():
    return dm.Renewables(
        conventional_slope=2.0,
        conventional_min_price=10.0,
        demand={"distribution": "normal", "mean": 100.0, "std": 30.0},
        virtual_bidders=3,
        renewable_suppliers=2,
        capacity={"distribution": "uniform", "low": 0.0, "high": 60.0},
    )


def identity(market, result):
    surplus = result.consumer_surplus + result.producer_surplus + result.operator_surplus
    return surplus + result.trader_profit, result.welfare


def rescaled(market, quantity, price):
    factors = {
        "conventional_slope": quantity / price**market.conventional_exponent,
        "conventional_min_price": price,
        "virtual_slope": quantity / price,
    }
    return market.replace(
        {key: getattr(market, key) * factor for key, factor in factors.items()}
        | ({"capacity.high": market.capacity.high * quantity} if market.capacity else {})
        | {f"demand.{moment}": market.demand[moment] * quantity for moment in ("mean", "std")}
    )


SPECIMENS = [
    Specimen(
        name="renewables",
        build=build,
        parameter="demand.std",
        span=(26.0, 40.0),
        bad=-1.0,
        output="load_day_ahead",
        identity=identity,
        rescaled=rescaled,
        # Players of one role are alike. Unlike suppliers are reordered in the market's own tests.
        reordered=lambda market: (market, {}),
    ),
    Specimen(
        name="renewables-with-suppliers",
        build=with_suppliers,
        parameter="demand.std",
        # Below about 29.4 the load buys nothing day-ahead, and its derivative is 0.
        span=(30.0, 36.0),
        bad=-1.0,
        output="load_day_ahead",
        identity=identity,
        rescaled=rescaled,
        reordered=lambda market: (market, {}),
        slow=True,
    ),
]
