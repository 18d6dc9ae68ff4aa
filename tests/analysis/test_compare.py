"""`compare`, on markets whose answers are known in closed form."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import diffmarket as dm
from diffmarket import cli
from diffmarket.analysis.comparison import sides

#: The town imports at 10 up to the line's limit, then runs its own 100 MW at 30.
STUDY = """market = "nodal"
buses = { id = ["Dam", "Town"], load = [0, 150] }
lines = { name = ["Tie"], from = ["Dam"], to = ["Town"], reactance = [0.1], limit = [100] }

[generators]
name = ["Hydro", "Gas"]
bus = ["Dam", "Town"]
cost_linear = [10, 30]
max = [300, 100]

[sweep]
scenarios = "hours.csv"
load_scale = [0.5, 1]
"""
LOADS = [80.0, 120.0, 180.0, 220.0, 400.0]
TIMES = pd.date_range("2025-01-01", periods=5, freq="h", name="time")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    pd.DataFrame({"Town": LOADS}, TIMES).to_csv(folder / "hours.csv")
    (folder / "town.toml").write_text(STUDY)
    return dm.read_study(folder / "town.toml")


@pytest.fixture(scope="module")
def upgrade(study):
    return dm.compare(study, study.market.replace({"lines.limit.Tie": 150}))


def with_units(study, **units):
    """The study's grid with other generators, each as (bus, cost, capacity)."""
    columns = dict(
        zip(
            ["bus", "cost_linear", "max"], map(list, zip(*units.values(), strict=True)), strict=True
        )
    )
    return dm.Nodal(
        buses={"id": ["Town", "Dam"], "load": [150, 0]},
        lines={
            "name": ["Tie"],
            "from": ["Dam"],
            "to": ["Town"],
            "reactance": [0.1],
            "limit": [100],
        },
        generators={"name": list(units), **columns},
    )


def test_before_after_and_the_change_over_a_studys_table(upgrade):
    assert dict(upgrade.status.sizes) == {"case": 3, "scenario": 5}
    assert list(upgrade.case.values) == ["before", "after", "change"]
    nan = np.nan
    prices = [[10, 30, 30, nan, nan], [10, 10, 30, 30, nan], [0, -20, 0, nan, nan]]
    assert_allclose(upgrade.price.sel(bus="Town"), prices, atol=1e-9)
    assert_allclose(upgrade.production_cost[2], [0, -400, -1000, nan, nan], atol=1e-8)
    assert list(upgrade.status[2].values) == ["solved"] * 3 + ["infeasible"] * 2
    assert upgrade.attrs["unanswered"] == 2
    assert upgrade.price.units == "$/MWh"


def test_the_change_has_the_status_of_whichever_side_has_no_answer(study):
    found = dm.compare(study.market, study.market.replace(load_scale=2.0), outputs=["price"])
    assert list(found.status.values) == ["solved", "infeasible", "infeasible"]
    assert list(found) == ["status", "regret", "price", "kink"]
    assert np.isnan(found.price[1:]).all()


def test_participants_are_matched_by_name_in_any_order(study):
    after = with_units(study, Wind=("Town", 0, 60), Hydro=("Dam", 10, 300))
    found = dm.compare(study.market, after)
    assert list(found.generator.values) == ["Hydro", "Gas", "Wind"]
    nan = np.nan
    assert_allclose(found.dispatch, [[100, 50, nan], [90, nan, 60], [-10, nan, nan]], atol=1e-9)
    assert_allclose(found.price.sel(case="change", bus=["Dam", "Town"]), [0, -20], atol=1e-9)
    assert found.notes.splitlines() == [
        "Only before: generator Gas.",
        "Only after: generator Wind.",
    ]


def test_a_column_that_one_side_lacks_goes_to_the_other(study):
    after = with_units(study, Hydro=("Dam", 10, 300), Gas=("Town", 30, 100), Wind=("Town", 0, 60))
    found = dm.compare(study.market, after, {"generators.max.Wind": [0, 20]})
    assert_allclose(found.production_cost[2], [0, -600], atol=1e-8)
    assert "generators.max.Wind applies only after" in found.notes
    with pytest.raises(dm.InputError, match="Wnid"):
        dm.compare(study.market, after, {"generators.max.Wnid": [0, 20]})


def test_a_change_that_the_table_overrides_is_named(study):
    found = dm.compare(study, study.market.replace({"Town": 10}))
    assert "sets Town on both sides" in found.notes


@given(st.floats(10, 200), st.floats(10, 200))
def test_swapping_the_sides_turns_the_change_and_the_accounts_add_up(study, one, other):
    markets = [study.market.replace({"lines.limit": x}) for x in (one, other)]
    there, back = (
        dm.compare(*x, study.scenarios).sel(case="change") for x in (markets, markets[::-1])
    )
    assert_allclose(there.price, -back.price)
    gains = (
        there.generator_profit.sum("generator") + there.congestion_rent - there.payment.sum("bus")
    )
    assert_allclose(gains, there.welfare, atol=1e-7)


def test_sides_of_one_shape_are_one_batch(monkeypatch):
    """Price takers: the price is total demand over the sum of 1 / cost."""
    runs, run = [], sides.into_memory
    monkeypatch.setattr(
        sides, "into_memory", lambda plan, *x: runs.append(plan.size) or run(plan, *x)
    )
    market = dm.TwoStage({"A": 0.1, "B": 0.2}, {"Town": 100, "City": 200}, strategic="none")
    city, seen = np.array([50.0, 200.0, 500.0]), []
    after = market.replace({"cost.B": 0.1, "demand.Town": 40})
    found = dm.compare(market, after, {"demand.City": city}, progress=lambda *x: seen.append(x))
    assert runs == [6]
    assert seen[-1] == (6, 6)
    assert_allclose(found.price_day_ahead[:2], [(100 + city) / 15, (40 + city) / 20])
    assert_allclose(found["demand.City"], city)
    assert list(found.firm.values) == ["A", "B"]


def test_a_merger_in_cournots_market():
    """With demand 100 - p and no costs, n firms each earn (100 / (n + 1))²."""
    market = dm.Oligopoly(
        buses={"id": [1, 2], "load": [50, 0]},
        lines={"from": [1], "to": [2], "reactance": [1]},
        generators={"bus": [1, 1, 1], "max": 100},
        firms={"A": [1], "B": [2], "C": [3]},
        elasticity=1,
        reference_price=50,
    )
    found = dm.compare(market, market.replace(firms={"C": [3], "AB": [1, 2]}), outputs=["profit"])
    few, many, nan = 100**2 / 9, 25.0**2, np.nan
    wanted = [[many, many, many, nan], [nan, nan, few, few], [nan, nan, few - many, nan]]
    assert_allclose(found.profit, wanted, rtol=1e-9)


def test_markets_of_two_kinds_share_what_they_can(study):
    firms = dm.Oligopoly(study.market.grid, firms={"A": ["Gas"]}, elasticity=0, conduct=0)
    found = dm.compare(study.market, firms)
    assert_allclose(found.price[2], 0, atol=1e-9)
    assert np.isnan(found.hhi[[0, 2]]).all()
    auctions = dm.TwoStage({"A": 0.1, "B": 0.2}, {"Town": 100, "City": 200}, strategic="none")
    assert "units differ: payment" in dm.compare(study.market, auctions).notes


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".nc", ".zarr"])
@pytest.mark.parametrize("has_table", [True, False])
def test_every_format_holds_a_comparison_and_makes_its_page(study, tmp_path, suffix, has_table):
    after = with_units(study, Wind=("Town", 0, 60), Hydro=("Dam", 10, 300))
    path, page = tmp_path / f"saved{suffix}", tmp_path / "page.html"
    found = dm.compare(study if has_table else study.market, after, out=path)
    again = dm.read_results(path)
    if suffix != ".csv":
        xr.testing.assert_equal(again.drop_vars("status"), found.drop_vars("status"))
    assert_allclose(again.dispatch, found.dispatch)
    assert again.status.values.tolist() == found.status.values.tolist()
    dm.write_report(path, page)
    assert "Wind exists only after" in page.read_text("utf-8")


def test_the_command_prints_means_over_the_points_that_both_answer(study, capsys):
    command = ["compare", str(study.path), "--set", "lines.limit.Tie=150"]
    assert cli.run([*command, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["points"], found["unanswered"]) == (5, 2)
    assert [found[x]["price"]["Town"] for x in ("before", "after", "change")] == pytest.approx(
        [70 / 3, 50 / 3, -20 / 3]
    )
    assert cli.run(command) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Town 23.33333 16.66667 -6.666667" in text
    assert "2 of 5 points lack an answer" in text
    assert "2 infeasible before, 1 infeasible after" in text


def test_the_command_without_an_answer_or_with_bad_input(study, tmp_path, capsys):
    (tmp_path / "taken.zarr").mkdir()
    path = str(study.path)
    assert cli.run(["compare", path, "--set", "load_scale=9"]) == 1
    for arguments, cause in [
        ([path], "nothing to compare"),
        ([path, "absent.toml"], "absent.toml"),
        ([path, path, "--output", "prise"], "Did you mean 'price'"),
        ([path, path, "--out", str(tmp_path / "a.txt")], "must end in"),
        ([path, path, "--out", str(tmp_path / "taken.zarr")], "already exists"),
    ]:
        assert cli.run(["compare", *arguments]) == 2
        assert cause in capsys.readouterr().err
    with pytest.raises(dm.InputError, match="after must be a market"):
        dm.compare(study, dm.solve(study.market))
