"""Payoffs, and the outputs that follow from a set of trades."""

from jaxtyping import Array

from diffmarket.engine.records import Quantity
from diffmarket.markets.two_stage.clearing import Trades
from diffmarket.markets.two_stage.parameters import Parameters

_FIRM, _LOAD = ("firm",), ("load",)


def profit(
    cost: Array, day_ahead: Array, price: Array, real_time: Array, net_price: Array
) -> Array:
    """A firm's, from its sale and price in each stage. `net_price` is λ − γ. You (5)."""
    return price * day_ahead + net_price * real_time - cost * (day_ahead + real_time) ** 2 / 2


def payment(demand: Array | float, bought: Array, price: Array, gross_price: Array) -> Array:
    """A load buys `bought` day-ahead, and the rest at `gross_price`, λ + γ: You (6)."""
    return price * bought + gross_price * (demand - bought)


def describe(market: Parameters) -> dict[str, Quantity]:
    bid = "MW" if market.bidding == "intercept" else "MW per $/MWh"
    outputs = {
        "price_day_ahead": Quantity("$/MWh", (), "day-ahead price"),
        "price_real_time": Quantity("$/MWh", (), "real-time price, without the spot charge"),
        "spread": Quantity("$/MWh", (), "day-ahead minus real-time price"),
        "day_ahead_share": Quantity("", (), "share of demand cleared day-ahead"),
        "welfare": Quantity("$/h", (), "minus the production cost"),
        "production_cost": Quantity("$/h", (), "the firms' true cost"),
        "producer_surplus": Quantity("$/h", (), "the firms' total profit"),
        "consumer_surplus": Quantity("$/h", (), "minus the loads' total payment"),
        "trader_profit": Quantity("$/h", (), "the virtual bidders' total profit"),
        "charge_revenue": Quantity("$/h", (), "the spot charge, which leaves the market"),
        "virtual_bid": Quantity("MW", (), "total virtual supply; a purchase is negative"),
        "bid_day_ahead": Quantity(bid, _FIRM, "day-ahead bid"),
        "bid_real_time": Quantity(bid, _FIRM, "real-time bid"),
        "output_day_ahead": Quantity("MW", _FIRM, "sold day-ahead"),
        "output_real_time": Quantity("MW", _FIRM, "sold in real time"),
        "output": Quantity("MW", _FIRM, "produced"),
        "profit": Quantity("$/h", _FIRM, "profit"),
        "firm_market_power": Quantity("$/h", _FIRM, "profit above the competitive outcome's"),
        "load_day_ahead": Quantity("MW", _LOAD, "bought day-ahead"),
        "payment": Quantity("$/h", _LOAD, "payment"),
        "load_market_power": Quantity("$/h", _LOAD, "payment below the competitive outcome's"),
    }
    outputs.pop(f"bid_{market.mitigation.replace('-', '_')}", None)
    return outputs


def outputs(market: Parameters, trades: Trades) -> dict[str, Array]:
    first, second, output_day_ahead, output_real_time = trades[:4]
    charge = market.charge(trades.shortfall)
    profits = profit(market.cost, output_day_ahead, first, output_real_time, second - charge)
    payments = payment(market.demand, trades.purchases, first, second + charge)
    production_cost = (market.cost * (output_day_ahead + output_real_time) ** 2).sum(0) / 2
    fair_price, fair_output = competitive(market)
    fair_profits = fair_price * fair_output - market.cost * fair_output**2 / 2
    found = {
        "price_day_ahead": first,
        "price_real_time": second,
        "spread": first - second,
        "day_ahead_share": 1 - trades.shortfall / market.total_demand,
        "welfare": -production_cost,
        "production_cost": production_cost,
        "producer_surplus": profits.sum(0),
        "consumer_surplus": -payments.sum(0),
        "trader_profit": -payment(0.0, trades.virtual_purchase, first, second + charge),
        "charge_revenue": 2 * charge * trades.shortfall,
        "virtual_bid": -trades.virtual_purchase,
        "bid_day_ahead": trades.bid_day_ahead,
        "bid_real_time": trades.bid_real_time,
        "output_day_ahead": output_day_ahead,
        "output_real_time": output_real_time,
        "output": output_day_ahead + output_real_time,
        "profit": profits,
        "firm_market_power": profits - fair_profits,
        "load_day_ahead": trades.purchases,
        "payment": payments,
        "load_market_power": fair_price * market.demand - payments,
    }
    return {name: value for name, value in found.items() if value is not None}


def competitive(market: Parameters) -> tuple[Array, Array]:
    """The price of both stages and each firm's output when nobody is strategic."""
    cost = market.estimated_cost if market.mitigation == "real-time" else market.cost
    price = market.total_demand / (1 / cost).sum(0)
    return price, price / cost
