"""Each solver's answer meets the plain conditions of its market, and a changed answer does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmarket as dm
from diffmarket.engine import steps
from diffmarket.markets.flexible import conditions as flexible
from diffmarket.markets.flexible.offers import ByClass
from diffmarket.markets.renewables import conditions as renewables
from diffmarket.markets.renewables import curve, settling
from diffmarket.markets.two_stage import conditions as two_stage
from diffmarket.markets.two_stage.clearing import Trades
from diffmarket.markets.virtual_bidding import conditions as virtual_bidding


def largest(residuals):
    return np.max([np.abs(x).max() for x in jax.tree.leaves(residuals)])


INTERCEPT = {"bidding": "intercept", "slope_day_ahead": 8.0, "slope_real_time": 12.0}
TWO_STAGE = {
    "subgame-perfect": {"spot_charge": 0.05, "virtual_bidders": 2},
    "a firm out of real time": {"cost": [0.05, 0.06, 0.07, 0.08, 1.0], "spot_charge": 0.018}
    | {"demand": [0.2, 25.6, 106.6, 199.6], "virtual_bidders": 6},
    "mirror": {"concept": "mirror", "spot_charge": 0.02},
    "mitigated": {"mitigation": "day-ahead", "cost_error": 0.01},
    "firms alone": {"strategic": "generators"},
    "loads alone": {"strategic": "loads"},
    "uniform": {"bidding": "uniform"},
    "intercept": INTERCEPT,
    "intercept, loads alone": INTERCEPT | {"strategic": "loads"},
    "intercept, day-ahead": INTERCEPT | {"mitigation": "day-ahead", "cost_error": 0.01},
    "intercept, real-time": INTERCEPT | {"mitigation": "real-time", "cost_error": 0.01},
}


@pytest.mark.parametrize("name", TWO_STAGE)
def test_two_stage(name):
    study = {"cost": np.linspace(0.08, 0.15, 7), "demand": [120.0, 200.0]}
    market = dm.TwoStage(**study | TWO_STAGE[name])
    result = dm.solve(market, verify=False)
    sales = np.asarray(result.output_day_ahead), np.asarray(result.output_real_time)
    prices = result.price_day_ahead, result.price_real_time
    buyers = result.load_day_ahead, -result.virtual_bid, sales[1].sum()
    trades = Trades(*prices, *sales, *buyers, None, None)
    residuals = jax.jit(two_stage.residuals)
    assert largest(residuals(market, trades)) < 1e-9
    moved = trades._replace(output_day_ahead=np.roll(sales[0], 1) + np.arange(len(sales[0])))
    assert largest(residuals(market, moved)["day_ahead"]) > 1e-3 or "loads alone" in name
    moved = trades._replace(price_real_time=1.01 * prices[1])
    assert largest(residuals(market, moved)["loads"]) > 1e-3


def test_flexible():
    market = dm.read_study("flexible").market.replace(oversupply_penalty_linear=5.0)
    result = dm.solve(market, verify=False)
    slopes = ByClass(1 / result.inflexible_offer, 1 / result.flexible_offer)
    residuals, given = jax.jit(flexible.residuals), (market._operator, market._cost)
    assert largest(residuals(*given, slopes, result.commitment)) < 1e-9
    moved = residuals(*given, jax.tree.map(lambda x: 1.01 * x, slopes), result.commitment)
    assert min(map(largest, moved.values())) > 1e-3


@pytest.mark.parametrize(
    "changes",
    [
        {"renewable_suppliers": 0, "capacity": None, "virtual_bidders": 3, "virtual_slope": 1.0},
        {"renewable_suppliers": 0, "capacity": None},
        pytest.param({"virtual_bidders": 10}, marks=pytest.mark.slow),
    ],
    ids=["three traders", "competitive", "two suppliers"],
)
def test_renewables_day_ahead(changes):
    market = dm.Renewables(**dm.read_study("renewables").market.keywords() | changes)
    result, residuals = dm.solve(market, verify=False), jax.jit(renewables.residuals)
    bids = settling.from_group(result.bids)
    assert (result.commitment > 0).all()
    # With suppliers the two forms use different Gauss nodes.
    allowed = 1e-4 if market.renewable_suppliers else 1e-9
    assert largest(residuals(market._model, bids, result.price_day_ahead)) < allowed
    moved = residuals(market._model, bids, 1.01 * result.price_day_ahead)
    assert min(map(largest, moved.values())) > 1e-2


def test_renewables_real_time():
    model, capacities, threshold = (
        dm.read_study("renewables").market._model,
        [5.0, 20, 45, 70],
        12.0,
    )

    @jax.jit
    def along(net_demand):
        return curve.clear(jnp.array(capacities), model.slope, jnp.array(threshold), net_demand)[:2]

    net_demand = np.linspace(3, 125, 40)
    (price, supply), (by_price, by_supply) = jax.jvp(along, (net_demand,), (np.ones(40),))
    rivals = (np.array(capacities)[:, None] > supply).sum(axis=0) - 1
    assert set(rivals.tolist()) == {1, 2, 3}
    assert price.min() < threshold < price.max()
    found = renewables.supply_function(
        model, threshold, rivals, price, supply, by_supply / by_price
    )
    assert largest(found) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("traders", "limit"), [(1, 60.0), (3, 200.0), ("competitive", 60.0)])
def test_virtual_bidding(traders, limit):
    market = dm.read_study("virtual-bidding").market.replace(
        {"virtual_bidders": traders, "lines.limit[0]": limit, "bid_buses": [2]}
    )
    point, result = steps.find(market).candidate.point, dm.solve(market)
    auctions, settlement = market._model()
    x, dual = point.cleared.x[:2], point.cleared.dual
    accounts = settlement.accounts(auctions, result.bid, x, dual)
    system = virtual_bidding.PowerSystem(
        *(np.zeros(2), np.array([0.5, 1.25]), 2.0, 0.0, np.inf),
        *(np.eye(2), np.array([[0.0, -1.0]]), np.array([limit])),
    )
    loads, parts = settlement.auction.load.T, (x.T, accounts.price.T, accounts.shadow_price.T)
    first, *scenarios = map(virtual_bidding.Dispatch, *parts)
    assert largest(virtual_bidding.day_ahead(system, loads[0], result.bid, first)) < 1e-8
    assert largest(virtual_bidding.day_ahead(system, loads[0], 0 * result.bid, first)) > 0.1
    for load, found in zip(loads[1:], scenarios, strict=True):
        assert largest(virtual_bidding.real_time(system, load, first.output, found)) < 1e-8

    @jax.jit
    def marginal_profit(total):
        count = np.inf if traders == "competitive" else traders
        return virtual_bidding.trader(
            lambda x: dm.clear(market, x).spread[1:], total, count, -15, 15
        )

    assert largest(marginal_profit(result.bids)) < 1e-7
    assert largest(marginal_profit(result.bids + 0.3)) > 1e-2
