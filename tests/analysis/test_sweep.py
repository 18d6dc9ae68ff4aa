"""`sweep`, against price takers, whose price is the total demand over the sum of 1/cost."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import diffmarket as dm
from diffmarket.analysis.sweeps.plan import Plan

# The names are out of alphabetical order, into which JAX would sort them.
MARKET = dm.TwoStage(
    cost={"Oil": 0.2, "Coal": 0.1}, demand={"Town": 100.0, "City": 200.0}, strategic="none"
)
OUTPUTS = ["profit", "price_day_ahead"]


def sweep(axes=None, market=MARKET, **options):
    return dm.sweep(market, axes, **{"outputs": OUTPUTS} | options)


def price(oil=0.2, coal=0.1, town=100.0, city=200.0):
    return (town + city) / (1 / oil + 1 / coal)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("chunk_size", [1, 2, 7, 4096])
def test_axes_and_their_values_keep_the_order_given(monkeypatch, chunk_size):
    monkeypatch.setattr("diffmarket.analysis.sweeps.plan._CHUNK_BYTES", 40 * chunk_size)
    axes = {"demand.Town": [30, 10, 20, 10], "cost.Oil": (0.4, 0.1), "demand.City": range(3)}
    results = sweep(axes)
    assert results.status.dims == results.price_day_ahead.dims == tuple(axes)
    assert [results[name].values.tolist() for name in axes] == list(map(list, axes.values()))
    town, oil, city = np.meshgrid(*axes.values(), indexing="ij")
    assert_close(results.price_day_ahead, price(oil=oil, town=town, city=city))
    assert (results.status == "solved").all()


def test_participants_keep_their_names_and_order():
    results = sweep({"cost.Coal": [0.1, 0.3]})
    assert results.profit.dims == ("cost.Coal", "firm")
    assert results.firm.values.tolist() == ["Oil", "Coal"]
    assert_close(results.profit.sel(firm="Oil"), [20**2 / 0.4, 36**2 / 0.4])
    assert_close(results.profit.sel(firm="Coal"), [20**2 / 0.2, 36**2 / 0.6])
    assert (results.profit.units, results["cost.Coal"].units) == ("$/h", "$/MWh per MW")


def test_a_list_is_swept_by_one_number_for_all_or_by_whole_lists():
    assert_close(sweep({"cost": [0.1, 0.4]}).price_day_ahead, [15, 60])
    results = sweep({"cost": [[0.2, 0.1], [0.1, 0.4], [1.0, 1.0]]})
    assert_close(results.price_day_ahead, [20, 24, 150])
    assert results.cost.values.tolist() == [0, 1, 2]


def test_a_failed_point_has_no_numbers_and_harms_no_other():
    results = sweep({"cost.Oil": [0.2, -1.0, np.nan, np.inf, 0.1]})
    assert results.status.values.tolist() == ["solved", *["invalid"] * 3, "solved"]
    assert_close(results.price_day_ahead, [20, np.nan, np.nan, np.nan, 15])
    assert results[["profit", "regret"]].isel({"cost.Oil": [1, 2, 3]}).to_dataarray().isnull().all()


def test_without_the_search_points_are_unverified_and_have_no_regret():
    results = sweep({"cost.Oil": [0.2, -1.0]}, verify=False)
    assert results.status.values.tolist() == ["unverified", "invalid"]
    assert results.regret.isnull().all()
    assert_close(results.price_day_ahead, [20, np.nan])


def test_counts_and_choices_are_swept_and_an_invalid_setting_is_marked():
    """Virtual bidders find no spread between price takers. Mirror needs slope bids."""
    axes = {"virtual_bidders": [1, -1, 0], "demand.City": [50.0, 200.0], "concept": ["mirror", "x"]}
    results = sweep(axes, verify=False, market=MARKET.replace(concept="mirror"))
    assert results.status.dims == tuple(axes)
    assert results.virtual_bidders.dtype.kind == "i"
    valid = (results.virtual_bidders >= 0) & (results.concept == "mirror")
    assert ((results.status == "unverified") == valid).all()
    assert ((results.status == "invalid") == ~valid).all()
    assert_close(results.price_day_ahead.sel(concept="mirror"), [[10, 20], [np.nan] * 2, [10, 20]])


def test_each_swept_choice_has_its_own_equilibrium():
    """Three like firms bid one slope each: the markup is (G − 1)/(G − 2) = 2 on the price of 10."""
    market = dm.TwoStage([0.1] * 3, [300.0], bidding="uniform", strategic="none")
    table = {"strategic": ["generators", "none", "generators"], "demand": [300.0, 300.0, 600.0]}
    results = sweep(market=market, scenarios=table, outputs="price_day_ahead", verify=False)
    assert results.strategic.values.tolist() == table["strategic"]
    assert_close(results.price_day_ahead, [20, 10, 40])


@pytest.mark.parametrize("form", ["file", "frame", "map"])
def test_a_table_has_a_scenario_a_row(tmp_path, form):
    columns = {"demand.City": [500.0, 50.0, 200.0], "cost.Coal": [0.1, 0.2, 0.3]}
    labels = ["peak", "night", "day"]
    (path := tmp_path / "hours.csv").write_text(
        "Scenario; Demand.City ;COST.coal\npeak;500;0,1\nnight;50;0,2\nday;200;0,3\n"
    )
    tables = {
        "file": path,
        "frame": pd.DataFrame(columns, labels),
        "map": {"scenario": labels, **columns},
    }
    results = sweep(scenarios=tables[form])
    assert results.status.dims == ("scenario",)
    assert results.scenario.values.tolist() == labels
    assert {name: results[name].values.tolist() for name in columns} == columns
    assert_close(results.price_day_ahead, [40, 15, 36])


def test_axes_come_before_the_table():
    results = sweep({"cost.Coal": [0.1, 0.3]}, scenarios={"demand.City": [500, 50, 200]})
    assert results.profit.dims == ("cost.Coal", "scenario", "firm")
    assert_close(results.price_day_ahead, [[40, 10, 20], [72, 18, 36]])


def test_outputs_are_those_asked_for_or_else_all():
    axes = {"cost.Coal": [0.1, 0.3]}
    some, every = sweep(axes), sweep(axes, outputs=None)
    assert list(some.data_vars) == ["status", "regret", *OUTPUTS, "kink"]
    assert list(every.data_vars) == ["status", "regret", *MARKET.outputs(), "kink"]
    xr.testing.assert_allclose(some[OUTPUTS], every[OUTPUTS], rtol=1e-12)


def test_derivatives_are_those_of_the_closed_form_and_nan_without_an_answer():
    results = sweep({"cost.Coal": [0.1, -1.0, 0.3]}, wrt=["cost", "demand.City"])
    coal, oil = np.array([0.1, np.nan, 0.3]), 0.2
    own = price(coal=coal)
    by_cost = own[:, None] ** 2 / 300 / np.stack([0 * coal + oil, coal], 1) ** 2
    assert_close(results.d_price_day_ahead_d_cost, by_cost)
    assert_close(results["d_price_day_ahead_d_demand.City"], own / 300)
    assert results["d_price_day_ahead_d_demand.City"].units == "($/MWh) / MW"

    profit = results.d_profit_d_cost
    assert profit.dims == ("cost.Coal", "firm", "wrt_firm")
    assert_close(profit.sel(firm="Oil", wrt_firm="Coal"), own / oil * by_cost[:, 1])
    assert profit.isel({"cost.Coal": 1}).isnull().all()


def test_progress_counts_every_point_once(monkeypatch):
    monkeypatch.setattr("diffmarket.analysis.sweeps.plan._CHUNK_BYTES", 40 * 4)
    reports = []
    sweep({"cost.Coal": np.linspace(1, 2, 12)}, progress=lambda *counts: reports.append(counts))
    assert reports == [(0, 12), (4, 12), (8, 12), (12, 12)]


@pytest.mark.parametrize(
    ("axes", "name", "cause"),
    [
        (3, None, r"1,000,000,000,000 points need 40,000\.0 GB.*\.zarr"),
        (3, "sweep.csv", "too large for memory"),
        (3, "sweep.zarr", "too large for a store"),
        (5, None, "too large for memory"),
        (5, "sweep.zarr", "too large for a store"),
    ],
)
def test_a_grid_too_large_is_refused_before_memory_is_taken(tmp_path, axes, name, cause):
    names = ["cost.Oil", "cost.Coal", "demand.Town", "demand.City", "spot_charge"][:axes]
    grid = dict.fromkeys(names, np.linspace(1, 2, 10_000))
    tracemalloc.start()
    try:
        with pytest.raises(dm.InputError, match=cause):
            sweep(grid, out=name and tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"axes": {}}, "nothing to sweep"),
        ({"axes": [1.0, 2.0]}, "pass a table as scenarios="),
        ({"axes": {"spot_chrage": [1.0]}}, "Did you mean 'spot_charge'"),
        ({"axes": {"cost.Gas": [1.0]}}, "Gas"),
        ({"axes": {"cost.Oil": []}}, "has no values"),
        ({"axes": {"cost.Oil": 0.1}}, "needs a list of values"),
        ({"axes": {"cost.Oil": [0.1, "dear"]}}, "row 2: 'dear' is not a number"),
        ({"axes": {"cost": [[0.1, 0.2, 0.3]]}}, r"have shape \[2\]"),
        ({"axes": {"cost": [0.1], "cost.Oil": [0.1]}}, "sweep the same thing"),
        ({"scenarios": {"cost[0]": [0.1]}}, "sweep the same thing"),
        ({"scenarios": {"demand.City": [1.0], "demand.Town": [1.0, 2.0]}}, "has 1 rows"),
        ({"axes": {"bidding": ["sealed"]}}, "bidding"),
        ({"axes": {"virtual_bidders": range(10_001)}}, "at most 10,000 counts and choices"),
        ({"outputs": ["spred"]}, "Did you mean 'spread'"),
        ({"wrt": ["virtual_bidders"]}, "virtual_bidders"),
        ({"out": "sweep.xlsx"}, r"must end in \.csv"),
        ({"out": "absent/sweep.csv"}, "does not exist"),
    ],
)
def test_bad_input_is_named_before_anything_is_solved(options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reports = []
    with pytest.raises(dm.InputError, match=cause):
        sweep(**{"axes": {"cost.Oil": [0.1]}} | options, progress=lambda *x: reports.append(x))
    assert not reports


@pytest.mark.one_by_one
def test_a_mesh_of_fixed_bids_is_one_batch_but_as_many_searches_are_not():
    trader = dm.read_study("virtual-bidding").market
    for market, in_turn in (trader, True), (trader.replace(fixed_bid={1: 1.0}), False):
        plan = Plan(market, {"line_limit_scale": np.linspace(0.9, 1, 256)}, None, None, (), True)
        assert plan.variants[0].request.one_by_one == in_turn


@pytest.mark.one_by_one
def test_a_small_sweep_starts_a_failed_point_again_from_its_neighbour():
    def payoffs(x, given):
        # Defined only within 1 of its peak, which no start of `solve` reaches beyond 5.
        return jnp.log(1 - (x - given["peak"]) ** 2)

    game, peaks = (
        dm.Game(payoffs, [1.0], lower=-1e9, upper=1e9, parameters={"peak": 1.0}),
        np.arange(1, 30) * 0.4,
    )
    assert dm.solve(game.replace(peak=peaks[-1]), verify=False).status == "not-converged"
    swept = dm.sweep(game, {"peak": peaks}, verify=False)
    np.testing.assert_allclose(swept.strategy[:, 0], peaks)
