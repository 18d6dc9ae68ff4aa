"""The outputs: prices, quantities, and who pays and earns what."""

import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.records import Quantity
from diffmarket.markets.renewables import curve
from diffmarket.markets.renewables.model import DayAhead, Expected, Model, coefficient
from diffmarket.solvers.elementwise import by_rank, from_rank, ranks

_EACH = ("supplier",)
OUTPUTS = {
    "price_day_ahead": Quantity("$/MWh", (), "day-ahead price"),
    "price_real_time": Quantity("$/MWh", (), "expected real-time price"),
    "spread": Quantity("$/MWh", (), "day-ahead minus expected real-time price"),
    "load_day_ahead": Quantity("MW", (), "what the load buys day-ahead"),
    "cleared_day_ahead": Quantity("MW", (), "physical supply cleared day-ahead"),
    "virtual_bid": Quantity("MW", (), "all traders' virtual supply; negative is virtual demand"),
    "commitment": Quantity("MW", _EACH, "each renewable supplier's day-ahead sale"),
    "bid_coefficient": Quantity("MW per ($/MWh)^α", _EACH, "the c of its day-ahead bid c p^α"),
    "profit": Quantity("$/h", _EACH, "each renewable supplier's expected profit"),
    "payment": Quantity("$/h", (), "the load's expected payment"),
    "trader_profit": Quantity("$/h", (), "all traders' expected profit"),
    "consumer_surplus": Quantity("$/h", (), "minus the payment"),
    "producer_surplus": Quantity("$/h", (), "expected profit of all suppliers, conventional too"),
    "operator_surplus": Quantity("$/h", (), "value of the load's unused purchase, not refunded"),
    "production_cost": Quantity("$/h", (), "expected cost of what conventional supply produces"),
    "avoided_cost": Quantity("$/h", (), "expected conventional cost saved by curtailment"),
    "welfare": Quantity("$/h", (), "minus the production cost"),
}
CURVE_OUTPUTS = {
    "curve_price": Quantity("$/MWh", ("curve_point",), "real-time price at each net demand"),
    "curve_supply": Quantity("MW", ("curve_point", *_EACH), "each supplier's real-time sale there"),
    "capacity_price": Quantity("$/MWh", _EACH, "real-time price at which each supplier runs out"),
}
#: The outputs whose sampling error is reported, as `<name>_error`.
ESTIMATED = (
    "price_day_ahead",
    "price_real_time",
    "load_day_ahead",
    "commitment",
    "profit",
    "payment",
    "production_cost",
)
ERROR_OUTPUTS = {
    f"{name}_error": OUTPUTS[name]._replace(meaning=f"standard error of {name} from sampling")
    for name in ESTIMATED
}


def accounts(model: Model, day: DayAhead, expected: Expected) -> dict[str, Array]:
    price, spread, virtual_bid = day.price, day.price - expected.price, day.load - day.cleared
    commitment = jnp.broadcast_to(day.commitment, (model.suppliers, *price.shape))
    profit = price * commitment + expected.earnings
    payment = price * day.load + expected.purchase
    conventional = price * day.conventional + expected.conventional_revenue
    return {
        "price_day_ahead": price,
        "price_real_time": expected.price,
        "spread": spread,
        "load_day_ahead": day.load,
        "cleared_day_ahead": day.cleared,
        "virtual_bid": virtual_bid,
        "commitment": commitment,
        "bid_coefficient": coefficient(model, price, commitment),
        "profit": profit,
        "payment": payment,
        "trader_profit": spread * virtual_bid + 0.0,
        "consumer_surplus": -payment,
        "producer_surplus": profit.sum(axis=0) + conventional - expected.production_cost,
        "operator_surplus": expected.unrefunded + 0.0,
        "production_cost": expected.production_cost,
        "avoided_cost": expected.scheduled_cost - expected.production_cost,
        "welfare": -expected.production_cost,
    }


def curve_accounts(model: Model, day: DayAhead, net_demand: Array) -> dict[str, Array]:
    """The real-time equilibrium at fixed capacities, with suppliers in the order given."""
    surplus = model.capacity - day.commitment
    residual_capacities = jnp.where(surplus > 0, surplus, 0.0)
    rank = ranks(residual_capacities)
    price, supply, run_out = curve.clear(
        by_rank(residual_capacities, rank), model.slope, day.threshold(model), net_demand
    )
    return {
        "curve_price": price,
        "curve_supply": jnp.minimum(supply[:, None], residual_capacities),
        "capacity_price": from_rank(run_out, rank),
    }
