"""`optimize` against optima worked out by hand on a toy market, and on the two-stage market."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffmarket as dm
from diffmarket import cli
from tests.analysis.toy_market import Toy

FEE = {"fee": (-5, 5)}


def test_an_optimum_inside_and_on_bounds():
    design = dm.optimize(Toy(), maximize="welfare", over=FEE | {"cost": (0.01, [2.5, 9])})
    assert design.status == design.result.status == "solved"
    assert_allclose(design.parameters["fee"], 1, atol=1e-6)
    assert_allclose(design.parameters["cost"], [2.5, 3], atol=1e-6)
    assert design.objective == pytest.approx(-0.25, abs=1e-11)
    assert design.objective == pytest.approx(float(dm.solve(design.market).welfare))
    assert (design.on_bound, design.on_edge) == ({"cost.North": "upper"}, False)
    assert design.to_dict()["parameters"]["cost"]["North"] == 2.5
    assert "cost.North" in design._repr_html_()


def test_several_starts_find_the_higher_hill():
    market = Toy(cost=[1.3, 2.0], fee=1.0)
    far, _, near = np.sort(np.roots([-4, 0, 4, -0.3]))
    for starts, peak in (1, near), (8, far):
        design = dm.optimize(market, maximize="hills", over={"fee": (-2, 2)}, starts=starts)
        assert_allclose(design.parameters["fee"], peak, atol=1e-6)


@pytest.mark.parametrize(("side", "fee"), [("floor", 2.0), ("ceiling", -1.5)])
def test_the_point_returned_is_on_the_side_of_the_edge_that_has_an_equilibrium(side, fee):
    design = dm.optimize(Toy(**{side: fee}), maximize="welfare", over=FEE | {"cost[1]": (1, 9)})
    assert design.on_edge
    assert not design.on_bound
    assert_allclose(list(design.parameters.values()), [fee, 3], atol=1e-4)
    assert dm.solve(design.market).status == "solved"


def test_bounds_that_leave_the_domain_are_an_edge():
    design = dm.optimize(Toy(), minimize="price", over={"cost.East": (-1, 1)})
    assert design.on_edge
    assert 0 < design.parameters["cost.East"] < 1e-6


@pytest.mark.parametrize(
    ("side", "status"), [("floor", "no-equilibrium"), ("ceiling", "deviation")]
)
def test_without_an_equilibrium_there_are_no_numbers(side, status):
    design = dm.optimize(Toy(**{side: 9 if side == "floor" else -9}), maximize="price", over=FEE)
    assert design.status == status
    assert np.isnan([design.objective, design.parameters["fee"]]).all()
    assert design.result is None


@pytest.mark.parametrize("limit", [{"max": 5}, (None, 5), (5, 5)])
def test_a_limit_that_binds(limit):
    # Nearest to (1, 3, 3) on the plane fee + both costs = 5.
    over = FEE | {"cost": (0.5, 9)}
    design = dm.optimize(Toy(), maximize="welfare", over=over, limits={"price": limit})
    assert_allclose(design.parameters["cost"], 7 / 3, atol=1e-6)
    assert design.binding == ("price",)
    assert design.limited["price"] <= 5 + (1e-8 if limit == (5, 5) else 0)


def test_a_limit_holds_for_each_entry_of_an_output():
    limits = {"output": {"max": [2000, 4000]}, "price": {"min": 0}}
    design = dm.optimize(Toy(), maximize="welfare", over={"cost": (0.5, 9)}, limits=limits)
    assert_allclose(design.parameters["cost"], [2, 3], atol=1e-6)
    assert design.binding == ("output",)


def test_limits_that_cannot_be_met():
    design = dm.optimize(Toy(), maximize="welfare", over=FEE, limits={"price": {"max": -4}})
    assert design.status == "infeasible"
    assert "price is -2 against -4" in design.message
    assert np.isnan(design.objective)


def test_a_function_of_the_result_and_the_parameters():
    def net(result, chosen):
        return result.welfare + jnp.sum(result.output) / 1000 - 4 * chosen["fee"]

    design = dm.optimize(Toy(), maximize=net, over=FEE | {"cost": (0.01, 9)})
    assert_allclose(design.parameters["fee"], -1, atol=1e-6)
    assert_allclose(design.parameters["cost"], 3.5, atol=1e-6)


@pytest.mark.parametrize("rows", [7, 3000])
def test_the_mean_over_scenarios(rows):
    load = np.random.default_rng(0).uniform(0, 4, rows)
    table = {"load": load, "traders": np.arange(rows) % 2}
    design = dm.optimize(Toy(), maximize=lambda r: r.welfare, over=FEE, scenarios=table, starts=3)
    assert_allclose(design.parameters["fee"], np.mean(load + table["traders"]), atol=1e-7)
    assert_allclose(design.objective, design.result.welfare.mean())
    assert (design.result.status == "solved").all()


def test_one_scenario_in_thousands_sets_the_edge():
    floor = np.where(np.arange(3000) == 1234, 3.0, -9.0)
    design = dm.optimize(Toy(), maximize="welfare", over=FEE, scenarios={"floor": floor}, starts=2)
    assert design.on_edge
    assert 3 <= design.parameters["fee"] < 3 + 1e-5


@pytest.mark.slow
def test_the_edge_of_existence_in_the_two_stage_market():
    market = dm.TwoStage(cost=[0.1] * 4, demand=[0.2, 25.6, 106.6, 199.6], spot_charge=0.05)
    design = dm.optimize(market, minimize="day_ahead_share", over={"spot_charge": (0, 0.2)})
    assert design.on_edge
    assert design.result.status == "solved"
    # The charge at which the closed form for identical firms leaves nothing to sell day-ahead.
    assert design.parameters["spot_charge"] == pytest.approx(0.016581, abs=1e-6)


@pytest.mark.slow
def test_the_command_on_its_example(capsys):
    assert cli.run(["optimize", "design", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    market, subsidy = dm.read_study("design").market, found["parameters"]["subsidy"]
    at, below, above = (dm.solve(market.replace(subsidy=subsidy + d)) for d in (0, -0.01, 0.01))
    assert at.emissions <= 736 < below.emissions
    assert found["objective"] == pytest.approx(float(at.system_cost))
    assert at.system_cost < above.system_cost
    assert cli.run(["optimize", "design", "--set", "demand.mean=2000"]) == 1
    assert "infeasible" in capsys.readouterr().out
    assert cli.run(["optimize", "calibration"]) == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"maximize": None}, "either maximize or minimize"),
        ({"minimize": "price"}, "either maximize or minimize"),
        ({"maximize": "wellfare"}, "Did you mean 'welfare'"),
        ({"maximize": "output"}, r"output\[0\]"),
        ({"maximize": lambda r: r.output}, "one number"),
        ({"maximize": lambda r: r.cost}, "no output 'cost'"),
        ({"maximize": lambda r: float(r.price)}, "traceable"),
        ({"over": {}}, "over must map"),
        ({"over": {"fea": (0, 1)}}, "Did you mean 'fee'"),
        ({"over": {"traders": (0, 5)}}, "not a real number"),
        ({"over": {"fee": 3}}, "two bounds"),
        ({"over": {"fee": (2, 1)}}, "below the upper"),
        ({"over": {"fee": (0, np.inf)}}, "finite"),
        ({"over": {"cost": (1, [2, 3, 4])}}, "shape"),
        ({"over": {"cost": (1, 2), "cost.East": (1, 2)}}, "sets it too"),
        ({"scenarios": {"fee": [1.0]}}, "sets it too"),
        ({"limits": {"price": 3}}, "min, max"),
        ({"limits": {"price": (2, 1)}}, "no room"),
        ({"starts": 0}, "starts"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(dm.InputError, match=cause):
        dm.optimize(Toy(), **{"maximize": "welfare", "over": FEE} | changes)
