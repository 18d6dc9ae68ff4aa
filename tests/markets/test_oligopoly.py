"""`Oligopoly` against known answers, closed forms, HiGHS and its own laws."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffmarket as dm
from bench.audit import oligopoly as audit
from bench.baselines.market_power import DayAhead, Spot
from diffmarket.markets.oligopoly import answer, replies, screens
from experiments import market_power as new_england
from tests.markets.three_towns import RELIEF

CASES = json.loads((Path(__file__).parents[1] / "cases" / "oligopoly.json").read_text())
CASES = {case["name"]: case for case in CASES}


def market_of(name, request=None, **changes):
    keys = {key: value for key, value in CASES[name]["study"].items() if key != "market"}
    if "grid" in keys:
        data = request.getfixturevalue("data")
        keys["grid"] = data / keys["grid"]
        keys |= {"scenarios": new_england.loads(data, 19)} if "scenarios" in keys else {}
    return dm.Oligopoly(**keys | changes)


def assert_close(got, expected, rtol, atol, name):
    if isinstance(expected, dict):
        got = {str(key): value for key, value in got.items()}
        for key, value in expected.items():
            assert_close(got[key], value, rtol, atol, f"{name}[{key}]")
    else:
        np.testing.assert_allclose(got, expected, rtol, atol, err_msg=name)


@pytest.mark.parametrize("name", CASES)
def test_known_answers(name, request):
    case, result = CASES[name], dm.solve(market_of(name, request)).to_dict()
    assert (result["status"] == "solved") == case["solved"]
    for output, expected in case.get("outputs", {}).items():
        assert_close(result["outputs"][output], expected, case["rtol"], case["atol"], output)


@settings(max_examples=20)
@given(
    st.sampled_from([1, 2, 4]),
    st.floats(0.2, 1),
    st.floats(-5, 10),
    st.sampled_from([None, 0, 1, 5, "competitive"]),
)
def test_equal_firms_at_one_bus_follow_the_closed_form(n, conduct, contracts, bidders):
    rules = {} if bidders is None else {"settlements": 2, "virtual_bidders": bidders}
    market = dm.Oligopoly(
        buses={"id": [1], "load": [60.0]},
        generators={"bus": [1] * n, "cost_linear": 10.0, "owner": list("ABCD")[:n]},
        **{"elasticity": 1.5, "reference_price": 45.0, "conduct": conduct, "contracts": contracts},
        **rules,
    )
    found = audit.on_the_host(market)
    intercept, slope, u = 150.0, 2.0, 1 / (bidders + 1) if isinstance(bidders, int) else 0.0
    z = max(0, n + conduct - 2 + u * n * (n + conduct) / conduct) / (conduct + u * n) * bool(rules)
    m = (intercept - slope * 10 - n * contracts) / (1 + n / conduct + n * z)
    assert found.status == "solved"
    assert found.outputs["price_hub"] == pytest.approx(10 + m / slope, rel=1e-8)
    assert found.outputs["output_day_ahead"] == pytest.approx([z * m] * n, abs=1e-6)
    assert found.outputs["spread"] == pytest.approx(u * n * m / slope / conduct, abs=1e-7)


def test_random_studies_agree_with_brute_force():
    counts = audit.audit([*range(16), 267])
    assert not [told for _, told in counts if "WRONG" in told or "not-converged" in told]
    assert counts["one settlement", "solved"] >= 6
    assert counts["two settlements", "solved"] >= 4


@pytest.mark.parametrize(
    ("module", "name", "value", "seeds"),
    [(screens, "_EQUAL", 0.05, range(0, 12, 2)), (replies, "LEVEL", 0.1, range(1, 12, 2))],
)
def test_the_audit_sees_a_reply_that_is_not_the_best(monkeypatch, module, name, value, seeds):
    monkeypatch.setattr(module, name, value)
    assert any("gains more" in told for _, told in audit.audit(seeds))


def test_price_takers_with_fixed_loads_are_the_nodal_market():
    study = dm.read_study("own-grid")
    nodal, hours = study.market, {"scenarios": study.scenarios, "axes": {"load_scale": [0.2, 1]}}
    firms = {"Coal": ["Mill Coal"], "Gas": ["Harbour Gas", "City Peaker"]}
    market = dm.Oligopoly(**nodal.keywords(), firms=firms, elasticity=0, conduct=0)
    names = ["price", "dispatch", "flow", "shadow_price", "shed", "spill", "welfare"]
    ours, theirs = (dm.sweep(x, **hours, outputs=names) for x in (market, nodal))
    assert theirs.shed.max() > 0
    assert theirs.spill.max() > 0
    for name in names:
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-7, err_msg=name)


@settings(max_examples=15)
@given(st.lists(st.floats(-50, 400), min_size=3, max_size=3), st.floats(0.05, 2.5))
def test_the_accounts_add_up_at_any_sales(sales, scale):
    market = dm.read_study("oligopoly").market.replace(
        settlements=2, elasticity=[0.3, 0.3, 0.3, 0], load_scale=scale, **RELIEF
    )
    found = dm.clear(market.replace({"generators.min.Falls": 350}), sales)
    parts = "consumer_surplus", "producer_surplus", "trader_profit", "congestion_rent"
    assert sum(found.outputs[name] for name in parts) == pytest.approx(float(found.welfare), 1e-9)
    assert found.dispatch.sum() == pytest.approx(float(found.consumption.sum() + found.spill))
    held_back = float((found.output - market.contracts - np.array(sales)).sum())
    assert found.virtual_bid == pytest.approx(held_back * 2 / 3, abs=1e-7)


def test_replies_to_any_sales_are_those_of_brute_force():
    market, rules, cases, probability = audit.draw(11)
    game = DayAhead([Spot(case, rules) for case in cases], probability, 1)
    sales = game.most * np.resize([0.3, 1.2, 0.7, -0.1], len(game.most))
    found = dm.best_response(
        market.replace(virtual_bidders=1), dict(zip(market.firms, sales, strict=True))
    )
    assert len(sales) > 1
    assert found.regret > 1e-3
    for firm, most in enumerate(game.most):
        payoff = game.payoff_of(firm, sales)
        best = audit.market_power.highest(payoff, most, 101)[1]
        assert found.payoff[firm] == pytest.approx(payoff(sales[firm]), abs=1e-3)
        assert payoff(float(found.bids[firm])) == pytest.approx(best, abs=1e-2)
        assert found.gain[firm] == pytest.approx(max(best - payoff(sales[firm]), 0), abs=1e-2)


def test_the_payoff_curves_are_the_payoffs_that_clearing_gives():
    market = market_of("four-bus-two-settlements")
    bids = np.asarray(dm.solve(market).bids)
    for firm, curve in enumerate(market.payoff_curves(bids)):
        assert curve.choices[curve.payoffs.argmax()] == pytest.approx(bids[firm])
        for sale, payoff in zip(curve.choices[::80], curve.payoffs[::80], strict=True):
            cleared = dm.clear(market, np.where(np.arange(2) == firm, sale, bids))
            assert cleared.profit[firm] == pytest.approx(payoff, rel=1e-9)


def test_without_an_equilibrium_the_message_names_the_limit_that_accepts_the_best_point():
    market = market_of("thin-line-no-equilibrium")
    result = dm.solve(market)
    assert result.status == dm.solve(market, verify=False).status == "deviation"
    assert np.isnan(result.price_hub)
    assert result.deviation.gain > 0
    # No pair of sales has less regret than 0.011.
    assert 0.011 <= result.regret < 0.04
    limit = float(re.search(r"regret_limit = ([\d.e-]+)", result.message)[1])
    swept = dm.sweep(market, {"regret_limit": [0.9 * limit, limit]}, outputs=["price_hub"])
    assert swept.status.values.tolist() == ["deviation", "solved"]
    np.testing.assert_allclose(swept.regret, float(result.regret))
    assert swept.kink.values.tolist() == [False, True]
    near = dm.solve(market.replace(regret_limit=limit))
    assert near.jump
    assert "approximate" in near.notes[0]
    assert dm.best_response(market, near.bids).regret == pytest.approx(float(result.regret))


def test_of_several_equilibria_the_one_from_no_sales_is_given_and_what_differs_is_marked():
    market = market_of("allaz-vila-duopoly")
    assert not dm.solve(market).not_unique
    result = dm.solve(market.replace({"generators.max": [30, 99]}))
    # A is at its capacity with any sale, and B is a monopolist on the rest, who sells nothing.
    assert result.price_hub == pytest.approx(40)
    np.testing.assert_allclose([*result.diagnostics.values()], 40)
    assert result.bids[1] == pytest.approx(0, abs=1e-9)
    # The firms' costs tie, so the benchmark leaves open how much B has to withhold from.
    marked = {"output_day_ahead", "markup", "lerner", "virtual_bid", "unilateral_withholding"}
    assert set(result.not_unique) == marked
    assert "several equilibria" in result.notes[0]


def test_two_runs_that_reach_other_prices_give_both():
    market = audit.draw(39)[0]
    result = dm.solve(market)
    other = dm.clear(market, audit.on_the_host(market).point.day_ahead.other_sales[:, 0])
    assert dm.best_response(market, other.bids).regret < 1e-9
    assert abs(result.price_hub - other.price_hub) > 1e-3
    np.testing.assert_allclose([*result.diagnostics.values()], [result.price_hub, other.price_hub])
    assert "output" in result.not_unique
    assert "residual_supply_index" not in result.not_unique


def test_notes_say_what_the_firms_believe_and_why_a_screen_has_no_value():
    result = dm.solve(market_of("islands-negative-load-demand-at-zero"))
    priced_out, islands, unserved = result.notes
    assert "priced out at bus 2," in priced_out
    assert "several islands" in islands
    assert "pivotal_supply" in unserved
    assert np.isnan(result.pivotal_supply).all()


def test_what_is_measured_from_a_degenerate_price_is_marked():
    """Any price from 10 to 30 clears this load, and so A earns from 0 to 2,000."""
    market = dm.Oligopoly(
        buses={"id": [1], "load": [100]},
        generators={
            "bus": [1] * 3,
            "cost_linear": [10, 30, 50],
            "max": 100,
            "owner": ["A", "B", ""],
        },
        **{"elasticity": 0, "conduct": 0},
    )
    result = dm.solve(market)
    assert result.price == result.price_competitive
    assert not result.firm_market_power.any()
    open_ = {"firm_market_power", "consumer_surplus_change", "unilateral_gain", "unilateral_markup"}
    assert open_ <= set(result.not_unique)
    assert "welfare_change" not in result.not_unique
    assert not dm.solve(market.replace(load_scale=0.99)).not_unique


def test_pivotal_supply_passes_over_a_scenario_of_no_weight_and_names_a_unit_without_a_minimum():
    market = dm.read_study("oligopoly").market
    result = dm.solve(market.replace(scenarios={"City": [600, 1200], "weight": [1, 0]}))
    np.testing.assert_allclose(result.pivotal_supply, [0, 0, 600 - 2 * 220 - 80], atol=1e-9)
    assert not any("pivotal_supply" in note for note in result.notes)
    result = dm.solve(market.replace({"generators.min.Falls": -np.inf}))
    assert np.isnan(result.pivotal_supply).tolist() == [True, False, False]
    assert "firm Northern" in result.notes[0]


def test_demand_that_an_outage_cuts_off_has_the_price_at_which_it_ends():
    market = dm.read_study("oligopoly").market.replace({"generators.status": [1, 1, 1, 1, 1, 0, 0]})
    out = np.array([[1, 1, 1, 0, 0], [1, 1, 1, 1, 0]] * 200)
    table = {"lines.status": out, "load_scale": np.linspace(0.5, 1.5, len(out))}
    swept = dm.sweep(market, scenarios=table, outputs=["price", "price_competitive", "consumption"])
    cut_off = swept.sel(bus="City").isel(scenario=slice(0, None, 2))
    np.testing.assert_allclose([cut_off.price, cut_off.price_competitive], 50 * (1 + 1 / 0.3))
    np.testing.assert_allclose(cut_off.consumption, 0, atol=1e-9)
    assert cut_off.kink.all()


def test_an_infeasible_scenario_is_named():
    result = dm.solve(market_of("pocket-pivotal-inelastic", scenarios={3: [180, 300]}))
    assert result.status == "infeasible"
    assert "Scenario 2" in result.message
    assert "30 MW" in result.message


@pytest.mark.parametrize("module", [screens, replies])
def test_a_walk_that_is_cut_short_is_not_converged(monkeypatch, module):
    monkeypatch.setattr(module, "_STEPS", 1)
    monkeypatch.setattr(module, "_STEPS_A_VARIABLE" if module is screens else "_STEPS_A_SEGMENT", 0)
    result = dm.solve(market_of("four-bus-two-settlements"))
    assert result.status == "not-converged"
    assert ("a screen" if module is screens else "reply") in result.message


@pytest.mark.parametrize("settlements", [1, 2])
def test_a_sweep_equals_a_loop(settlements):
    market = dm.read_study("oligopoly").market.replace(settlements=settlements, **RELIEF)
    rng, size = np.random.default_rng(0), 80
    table = {
        "City": rng.uniform(300, 900, size),
        "contracts.Civic": rng.uniform(0, 200, size),
        "conduct": np.r_[2.0, rng.uniform(0.3, 1, size - 1)],
        "lines.status.Port-City": rng.random(size) < 0.7,
        "generators.max.Port Wind": rng.uniform(0, 150, size),
    }
    swept = dm.sweep(market, scenarios=table)
    assert swept.status[0] == "invalid"
    assert (swept.status == "solved").sum() > size / 2
    for row in range(1, size, 9):
        result = dm.solve(market.replace({name: column[row] for name, column in table.items()}))
        assert result.status == swept.status.values[row]
        for name in result.outputs.keys() - result.not_unique:
            np.testing.assert_allclose(
                swept[name][row], result.outputs[name], 1e-7, 1e-6, err_msg=name
            )


def test_own_scenarios_are_the_mean_of_a_sweep_and_can_be_swept():
    market, loads = dm.read_study("oligopoly").market, {"City": [400, 600, 650]}
    hours = dm.sweep(market, {"elasticity": [0.2, -1, 0.4]}, scenarios=loads)
    pooled = dm.sweep(market.replace(scenarios=loads), {"elasticity": [0.2, -1, 0.4]})
    assert pooled.status.values.tolist() == ["solved", "invalid", "solved"]
    for name in market.outputs().keys() - {"lerner"}:
        mean = hours[name].mean("scenario", skipna=False)
        np.testing.assert_allclose(pooled[name], mean, atol=1e-6, err_msg=name)


def test_uniform_scenarios_are_the_table_of_their_midpoints():
    market = dm.read_study("oligopoly").market.replace(settlements=2, regret_limit=1e-2)
    uniform = {"half_width": {"City": 30}, "mean": {"City": 5}, "points": 3}
    ours, table = (
        dm.solve(market.replace(scenarios=x)) for x in (uniform, {"City": [585, 605, 625]})
    )
    assert ours.status == table.status == "solved"
    for name, value in table.outputs.items():
        np.testing.assert_allclose(ours.outputs[name], value, 1e-9, 1e-7, err_msg=name)


def test_a_sweep_computes_only_what_is_asked_for(monkeypatch):
    market, completed, parts = dm.read_study("oligopoly").market, answer.Candidates.completed, set()

    def spy(*arguments):
        point = completed(*arguments)
        parts.update(name for name, part in point._asdict().items() if part is not None)
        return point

    monkeypatch.setattr(answer.Candidates, "completed", spy)
    for outputs, needed in [
        (["price", "hhi", "residual_supply_index"], set()),
        (["welfare_change"], {"benchmark"}),
        (["pivotal_supply"], {"pivotal"}),
        (["unilateral_markup"], {"benchmark", "markups"}),
    ]:
        parts.clear()
        dm.sweep(market, {"load_scale": [0.9, 1.0]}, outputs=outputs)
        assert parts == {"spot", *needed}


@pytest.mark.slow
def test_the_year_in_new_england(data):
    year = dm.sweep(new_england.hourly_market(data), scenarios=new_england.loads(data))
    assert (year.status == "solved").all()
    mean = year.drop_vars("status").mean("scenario")
    assert mean.output.values == pytest.approx(
        [3063.37, 2961.72, 1371.89, 2166.03, 1660.67], abs=0.006
    )
    assert mean.unilateral_gain.values == pytest.approx(
        [451.2, 3625.1, 1000.2, 2014.3, 26234.1], abs=0.06
    )
    assert (year.pivotal_supply > 1e-6).sum("scenario").values.tolist() == [
        1031,
        8640,
        5333,
        46,
        4941,
    ]
    assert float(mean.price_hub) == pytest.approx(73.144, abs=6e-4)
    assert float(mean.welfare_change) == pytest.approx(-13_351, abs=0.6)
