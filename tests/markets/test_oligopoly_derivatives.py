"""The derivatives of `Oligopoly`, and what rests on them. They compile for long."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import diffmarket as dm
from bench.audit import oligopoly as audit
from diffmarket.analysis.jacobians import settled
from diffmarket.engine import domain
from diffmarket.engine.parameters import Resolver
from tests.markets.test_oligopoly import CASES, assert_close, market_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.get("derivatives")])
def test_known_derivatives(name, request):
    """All of a case's in one compilation."""
    case, market = CASES[name], market_of(name, request)
    names, wrt = (list(dict.fromkeys(x[key] for x in case["derivatives"])) for key in ("of", "wrt"))
    market = market.for_outputs(names)
    with np.errstate(all="ignore"):
        point = domain.on_host(market).find().point
    slots = tuple(map(Resolver(market).slot, wrt))
    jacobians = jax.jit(lambda *given: settled(*given, names, slots).jacobians)(market, point)
    for known in case["derivatives"]:
        got = jacobians[names.index(known["of"])][wrt.index(known["wrt"])]
        if isinstance(known["value"], dict):
            dim = market.outputs()[known["of"]].dims[0]
            got = dict(zip(market.axes()[dim].labels, got, strict=True))
        assert_close(got, known["value"], 100 * case["rtol"], 100 * case["atol"], known["of"])


def differences(market, name, address, step=1e-5):
    value = float(Resolver(market).book.leaves[address][1])
    ends = [dm.solve(market.replace({address: value + x})).outputs[name] for x in (step, -step)]
    return (ends[0] - ends[1]) / (2 * step)


def test_a_sale_on_a_knot_moves_with_the_knot():
    """The firm sells just enough to keep out a fringe whose cost is 30."""
    market = dm.Oligopoly(
        buses={"id": [1], "load": [50]},
        generators={
            "bus": [1, 1],
            "cost_linear": [10, 45],
            "cost_quadratic": [0.02, 0.1],
            "owner": ["A", ""],
        },
        **{"elasticity": 1, "reference_price": 50, "settlements": 2, "load_scale": 1.0},
    )
    assert dm.solve(market).price_hub == pytest.approx(45)
    for name in "output_day_ahead", "profit":
        exact = dm.sensitivity(market, of=name, wrt="elasticity")
        assert abs(exact).min() > 1
        np.testing.assert_allclose(exact, differences(market, name, "elasticity"), 1e-6)


def test_the_derivative_in_an_elasticity_of_zero_is_that_of_a_rise():
    market = dm.read_study("oligopoly").market.replace(elasticity=[0.3, 0.3, 0.0, 0.3])
    swept = dm.sweep(
        market, {"elasticity.Port": [0, 1e-7]}, outputs=["price_hub"], wrt=["elasticity.Port"]
    )
    rise = swept.price_hub.diff("elasticity.Port").item() / 1e-7
    assert rise < -1
    np.testing.assert_allclose(swept["d_price_hub_d_elasticity.Port"], rise, 1e-5)


def test_an_approximate_equilibrium_has_no_derivatives():
    market = market_of("thin-line-approximate")
    swept = dm.sweep(market, {"lines.limit": [4, 40]}, outputs=["price_hub"], wrt=["elasticity"])
    assert (swept.status == "solved").all()
    assert np.isnan(swept.d_price_hub_d_elasticity).values.tolist() == [True, False]


@pytest.mark.parametrize("seed", [36, 5])
def test_compiled_code_gives_the_same_with_scenarios_outages_and_relief(seed):
    market = audit.draw(seed)[0]
    assert market._switched
    assert market._relief_segments
    assert market._scenario_count > 1
    found = audit.on_the_host(market)
    assert found.status == "solved"
    assert audit.under_jit(market, found) == "the same"


def test_a_large_batch_compiles_no_screen_that_it_does_not_use():
    market, scales = dm.read_study("oligopoly").market, jnp.linspace(0.6, 1.3, 300)

    def mapped(name):
        return jax.jit(jax.vmap(lambda x: dm.solve(market.replace(load_scale=x)).outputs[name]))

    price, gain = (mapped(name).lower(scales) for name in ("price_hub", "unilateral_gain"))
    assert price.as_text().count("stablehlo.while") < 0.6 * gain.as_text().count("stablehlo.while")
    expected = dm.sweep(market, {"load_scale": scales}, outputs=["unilateral_gain"])
    np.testing.assert_allclose(gain.compile()(scales), expected.unilateral_gain, 1e-7, 1e-6)


def test_optimize_chooses_the_contracts_that_undo_market_power():
    market = dm.read_study("oligopoly").market.replace(contracts={"Civic": 0})
    found = dm.optimize(market, maximize="welfare_change", over={"contracts": (0, 1000)})
    competitive = dm.solve(market.replace(conduct=0))
    # Northern runs at its capacity, and so has a range of such contracts.
    np.testing.assert_allclose(found.parameters["contracts"][1:], competitive.output[1:], 1e-5)
    np.testing.assert_allclose(found.result.output, competitive.output, 1e-5)
    assert found.result.welfare_change == pytest.approx(0, abs=1e-2)


def test_optimize_chooses_a_lines_limit():
    market, address = market_of("three-bus-congested"), "lines.limit.1"

    def net(result, parameters):
        return result.welfare - 0.05 * parameters[address] ** 2

    def loss(limit):
        return -float(net(dm.solve(market.replace({address: limit})), {address: limit}))

    found = dm.optimize(market, maximize=net, over={address: (5, 100)})
    expected = minimize_scalar(loss, bounds=(5, 100), options={"xatol": 1e-6}).x
    assert 6 < expected < 99
    assert found.parameters[address] == pytest.approx(expected, rel=1e-4)


def test_calibrate_recovers_each_firms_conduct_from_prices():
    truth = {"Northern": 0.35, "Delta": 0.8, "Civic": 0.6}
    market = dm.read_study("oligopoly").market.replace(conduct=truth)
    hours = {
        "load_scale": np.linspace(0.5, 1.5, 24),
        "contracts.Delta": np.resize([0, 150, 300], 24),
    }
    prices = dm.sweep(market, scenarios=hours, outputs=["price"]).price
    observed = hours | {f"price.{bus}": prices.sel(bus=bus).values for bus in ("North", "City")}
    fit = dm.calibrate(
        market.replace(conduct=[0.5] * 3), observed=observed, over={"conduct": (0, 1)}
    )
    np.testing.assert_allclose(fit.parameters["conduct"], list(truth.values()), 1e-5)
