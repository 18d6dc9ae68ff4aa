"""The flexible market against known answers, brute-force dispatch and an independent search."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import diffmarket as dm
from bench.baselines import flexible as baseline
from bench.baselines.flexible_oracle import Oracle, random_study

CASES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parents[1] / "cases" / "flexible.json").read_text())
}
CURTAILS = "economic-curtailment"


def study(name):
    """A case's keywords, in a form that lets cases of one size share a compilation."""
    keys = {key: value for key, value in CASES[name]["study"].items() if key != "market"}
    rates = keys.get("inflexible_emission_rate", 0.0)
    keys["inflexible_emission_rate"] = np.broadcast_to(rates, len(keys["inflexible_cost"]))
    if "values" in keys["demand"]:
        keys.setdefault("weights", np.ones(len(keys["demand"]["values"])))
    return keys


def market(name, changes=None):
    return dm.Flexible(**study(name)).replace(changes)


def slopes(bids):
    return 1 / np.concatenate([bids.inflexible_offer, bids.flexible_offer])


@pytest.mark.parametrize("name", CASES)
def test_known_answers(name):
    case, result = CASES[name], dm.solve(market(name))
    assert (result.status == "solved") == case["solved"]
    for output, expected in case["outputs"].items():
        assert_allclose(
            result.outputs[output], expected, case["rtol"], case["atol"], err_msg=output
        )


def summary(market):
    result = dm.solve(market, verify=False)
    return result.system_cost + 100 * result.price_std + result.wind_profit + result.payment


@pytest.mark.parametrize("name", ["unequal-firms-correlated", "paper-klemperer-meyer-committed"])
def test_derivatives_in_every_parameter_match_differences(name):
    leaves, layout = jax.tree.flatten(market(name, {"wind.mean": 250.0, "wind.std": 70.0}))
    gradient = jax.tree.leaves(jax.grad(summary)(layout.unflatten(leaves)))
    for i, leaf in enumerate(map(np.asarray, leaves)):
        step = 1e-5 * leaf * np.random.default_rng(i).uniform(0.5, 1, leaf.shape)
        up, down = (
            summary(layout.unflatten([*leaves[:i], moved, *leaves[i + 1 :]]))
            for moved in (leaf + step, leaf - step)
        )
        assert_allclose(np.sum(gradient[i] * step), (up - down) / 2, rtol=1e-6, atol=1e-9)


def test_at_a_subsidy_equal_to_the_linear_penalty_derivatives_are_for_a_rise():
    tied = market("unequal-firms-correlated", {"subsidy": 5.0})
    fall, rise = np.diff([summary(tied.replace(subsidy=5 + h)) for h in (-1e-5, 0, 1e-5)]) / 1e-5
    assert abs(fall / rise - 1) > 1e-3
    assert_allclose(jax.grad(summary)(tied).subsidy, rise, rtol=1e-5)
    assert dm.solve(tied).kink


def test_the_papers_best_response_iteration_reaches_the_newton_solution():
    paper = market("paper-subsidy-20-15-percent")
    newton = slopes(dm.solve(paper).bids)
    bids = {"inflexible_offer": paper.inflexible_cost, "flexible_offer": paper.flexible_cost}
    errors = []
    for _ in range(14):
        bids = dm.best_response(paper, bids).bids
        errors.append(abs(slopes(bids) / newton - 1).max())
    assert errors[0] > 1e-2
    assert errors[4] < 1e-3
    assert errors[-1] < 1e-6


def test_a_lone_flexible_firm_leaves_its_stationary_points():
    name = "stationary-point-is-no-equilibrium"
    assert dm.solve(market(name), verify=False).status == "unverified"
    result = dm.solve(market(name))
    assert result.status == "deviation"
    assert "flexible firm 0" in result.message
    assert np.isnan(result.commitment)

    # This root, found by SciPy, is a local maximum for the firm: only a global search rejects it.
    keys = study(name)
    costs = keys["inflexible_cost"], keys["flexible_cost"]
    scalar = baseline.Study(*costs, 2.0, 1200.0, 70.0, 200.0, 50.0, curtails=True)
    root = baseline.outputs(scalar, baseline.solve(scalar))
    assert root["flexible_offer"] == pytest.approx([1.486], abs=1e-3)
    replies = dm.best_response(market(name), {key: root[key] for key in result.bids})
    assert replies.reply[-1] == pytest.approx(0.55e6)
    assert replies.gain[-1] / replies.payoff[-1] == pytest.approx(0.87, abs=0.005)


def test_markets_without_an_equilibrium_say_why():
    two = dm.solve(market("two-firms-no-equilibrium"))
    flooded = dm.solve(market("paper-priority-50-percent", {"wind.mean": 1500.0}))
    assert two.status == flooded.status == "no-equilibrium"
    assert "third firm" in two.message
    assert "commitment is 0" in flooded.message


def test_a_benchmark_is_defined_when_nothing_is_committed():
    result = dm.solve(market("paper-competitive", {"wind.mean": 1500.0}))
    assert result.status == "solved"
    assert result.price_real_time < 0
    assert result.commitment == 0
    assert_allclose(result.profit[:4], 0)


@given(st.integers(0, 2**32), st.sampled_from([0, 10]))
def test_random_markets_pass_an_independent_search(seed, samples):
    keys = random_study(np.random.default_rng(seed), (3, 4, samples, CURTAILS), extreme=False)
    result = dm.solve(dm.Flexible(**keys, inflexible_emission_rate=np.zeros(3)))
    if result.status == "solved":
        assert Oracle(keys).regret(slopes(result.bids)) < 1e-8
    else:
        assert samples
        with np.errstate(all="ignore"):
            assert Oracle(keys).equilibrium(np.random.default_rng(seed)) is None


def test_clearing_matches_the_operators_problem_solved_by_brute_force():
    """Offers that are no equilibrium, and samples in all four regions of the price."""
    keys = study("sample-weighted")
    load = np.array([200.0, 420, 560, 565, 800, 1175, 1230, 1300, 1390, 1520])
    wind, weights = np.array(keys["wind"]["values"]), np.array(keys["weights"]) / 24
    subsidy, penalty = keys["subsidy"], keys["oversupply_penalty"]
    inflexible, flexible = np.array([2.0, 2.5, 1.0]), np.array([1.2, 0.5, 0.7, 0.3])
    bids = {"inflexible_offer": 1 / inflexible, "flexible_offer": 1 / flexible}
    outcome = dm.clear(market("sample-weighted", {"demand.values": load}), bids)

    def dispatch(x):
        commitment, delivered = x[0], x[1:]
        excess = commitment + delivered - load
        return commitment, delivered, np.maximum(-excess, 0), np.maximum(excess, 0)

    def stated_cost(x):
        commitment, delivered, following, excess = dispatch(x)
        price = following / flexible.sum() - penalty * excess
        each = following**2 / flexible.sum() / 2 - subsidy * delivered + penalty * excess**2 / 2
        slope = commitment / inflexible.sum() - weights @ price, *(-weights * (price + subsidy))
        return commitment**2 / inflexible.sum() / 2 + weights @ each, np.array(slope)

    bounds = [(0, None), *((0, available) for available in wind)]
    options = {"ftol": 0, "gtol": 1e-12}
    best = minimize(stated_cost, np.zeros(11), jac=True, bounds=bounds, options=options).x
    commitment, delivered, following, excess = dispatch(best)
    price = following / flexible.sum() - penalty * excess
    assert price.min() < -subsidy - 1
    assert np.any((delivered > 1) & (delivered < wind - 1))
    assert np.any((price < -1) & (price > 1 - subsidy))
    expected = {
        "commitment": commitment,
        "price_real_time": weights @ price,
        "price_std": np.sqrt(np.cov(price, aweights=weights, bias=True)),
        "wind_output": weights @ delivered,
        "oversupply": weights @ excess,
        "oversupply_cost": weights @ excess**2 * penalty / 2,
        "oversupply_revenue": -weights @ (price * excess),
        "wind_profit": weights @ ((price + subsidy) * delivered),
        "consumer_surplus": -weights @ (price * load),
    }
    for name, value in expected.items():
        assert_allclose(outcome.outputs[name], value, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["solved"]])
def test_surpluses_less_the_subsidy_and_the_oversupply_cost_are_welfare(name):
    result = dm.solve(market(name))
    subsidy = study(name).get("subsidy", 0) * result.wind_output
    surpluses = result.consumer_surplus + result.producer_surplus + result.oversupply_revenue
    assert_allclose(surpluses - subsidy - result.oversupply_cost, -result.system_cost, rtol=1e-12)
    assert_allclose(result.subsidy_payment, subsidy)
    assert result.welfare == -result.system_cost


def test_a_warm_started_sweep_agrees_with_solve_in_every_status():
    paper = market("paper-priority-50-percent")
    wind, std = np.linspace(0, 1500, 40), np.append(np.linspace(60, 300, 599), -1)
    axes = {"wind.mean": wind, "demand.std": std}
    swept = dm.sweep(paper, axes, outputs=["system_cost"], verify=False)
    assert set(swept.status.values.ravel()) == {"unverified", "no-equilibrium", "invalid"}
    for i, j in np.random.default_rng(0).integers(0, [40, 599], (60, 2)):
        alone = dm.solve(paper.replace({"wind.mean": wind[i], "demand.std": std[j]}), verify=False)
        assert alone.status == swept.status.values[i, j]
        assert_allclose(swept.system_cost[i, j], alone.system_cost, rtol=1e-12)


def test_payoff_curves_peak_at_the_equilibrium():
    paper = market("paper-subsidy-20-15-percent")
    result = dm.solve(paper)
    for curve, profit in zip(paper.payoff_curves(result.bids), result.profit, strict=True):
        assert 0.9999 * profit < curve.payoffs.max() <= profit * (1 + 1e-12)
