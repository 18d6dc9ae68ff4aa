"""Unequal firms and correlated wind that is sometimes cut."""

import diffmarket as dm
from tests.laws.specimen import Specimen


def build():
    return dm.Flexible(
        inflexible_cost=[0.2, 0.35],
        flexible_cost=[0.6, 0.9, 1.3],
        oversupply_penalty=0.5,
        oversupply_penalty_linear=5.0,
        policy="economic-curtailment",
        subsidy=15.0,
        demand={"distribution": "normal", "mean": 1000.0, "std": 160.0},
        wind={"distribution": "normal", "mean": 250.0, "std": 70.0},
        correlation=-0.4,
        inflexible_emission_rate=0.039,
        flexible_emission_rate=0.0106,
    )


def identity(market, result):
    subsidy = market.subsidy * result.wind_output
    operator_surplus = result.oversupply_revenue - result.oversupply_cost
    surplus = result.consumer_surplus + result.producer_surplus + operator_surplus
    return surplus - subsidy, result.welfare


def rescaled(market, quantity, price):
    slopes = "inflexible_cost", "flexible_cost", "oversupply_penalty"
    rates = "inflexible_emission_rate", "flexible_emission_rate"
    return market.replace(
        {key: getattr(market, key) * price / quantity for key in slopes}
        | {key: getattr(market, key) / (price * quantity) for key in rates}
        | {key: getattr(market, key) * price for key in ("subsidy", "oversupply_penalty_linear")}
        | {
            f"{key}.{moment}": getattr(market, key)[moment] * quantity
            for key in ("demand", "wind")
            for moment in ("mean", "std")
        }
    )


def reordered(market):
    other = market.replace(
        inflexible_cost=market.inflexible_cost[::-1], flexible_cost=market.flexible_cost[::-1]
    )
    return other, {"inflexible_firm": [1, 0], "flexible_firm": [2, 1, 0], "firm": [1, 0, 4, 3, 2]}


SPECIMENS = [
    Specimen(
        name="flexible",
        build=build,
        parameter="demand.std",
        span=(100.0, 220.0),
        bad=-1.0,
        output="system_cost",
        identity=identity,
        rescaled=rescaled,
        reordered=reordered,
    )
]
