"""Day-ahead equilibria, against known answers, SciPy's quadrature and brute-force payoffs."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import diffmarket as dm
from bench.audit import renewables as audit
from bench.baselines import renewables_oracle as oracle
from bench.baselines import renewables_search as search
from tests.renewables_cases import CASES, market, normal, study, surpluses

slow = pytest.mark.slow
# One group for the market's files, which solve the same few shapes.
pytestmark = pytest.mark.xdist_group("renewables")
QUICK = {
    "no-traders",
    "three-traders",
    "competitive-traders-narrow-demand",
    "curve-two-suppliers-flat-step",
    "curve-five-suppliers-one-short",
    "renewables-competitive",
    "renewables-competitive-no-equilibrium",
}


@pytest.mark.parametrize("name", [x if x in QUICK else pytest.param(x, marks=slow) for x in CASES])
def test_known_answers(name):
    case, result = CASES[name], dm.solve(market(name))
    assert result.status == ("solved" if case["solved"] else "deviation")
    for key, expected in case.get("outputs", {}).items():
        np.testing.assert_allclose(result.outputs[key], expected, case["rtol"], case["atol"])
    if case["solved"]:
        np.testing.assert_allclose(surpluses(result), result.welfare, rtol=1e-7)
    else:
        assert result.deviation.player == "load"
        assert np.isnan(result.spread)


@slow
@pytest.mark.parametrize("name", [name for name in CASES if "derivatives" in CASES[name]])
def test_known_derivatives(name):
    case = CASES[name]
    for known in case["derivatives"]:
        found = dm.sensitivity(market(name), of=known["of"], wrt=known["wrt"])
        np.testing.assert_allclose(found, known["value"], 100 * case["rtol"], 100 * case["atol"])


def test_without_renewables_production_cost_is_that_of_all_demand():
    result = dm.solve(market("three-traders", conventional_slope=14, conventional_exponent=0.5))
    cleared = float(result.cleared_day_ahead)

    def cost(output):
        return 10 * output + output**3 / (3 * 14**2)

    produced = quad(lambda x: cost(x) * norm.pdf(x, 100, 30), 0, 400)[0]
    saved = quad(lambda x: (cost(cleared) - cost(max(x, 0))) * norm.pdf(x, 100, 30), -200, cleared)
    np.testing.assert_allclose([result.production_cost, -result.welfare], produced, rtol=1e-8)
    np.testing.assert_allclose(result.avoided_cost, saved[0], rtol=1e-7)


def test_a_deviation_names_the_bid_and_the_gain_that_brute_force_finds():
    changes = {"demand": normal(100, 8), "conventional_min_price": 0, "virtual_slope": 0}
    given, narrow = study("three-traders", **changes), market("three-traders", **changes)
    result, candidate = dm.solve(narrow), dm.solve(narrow, verify=False)
    assert (result.status, candidate.status) == ("deviation", "unverified")
    loads = np.linspace(0, 100, 10_001)
    cleared = loads - float(candidate.virtual_bid)
    paid = oracle.conventional_payoffs(given, cleared / 2, cleared, loads)[1]
    assert result.deviation.player == "load"
    np.testing.assert_allclose(result.deviation.bid, loads[paid.argmin()], atol=0.01)
    np.testing.assert_allclose(result.deviation.gain, candidate.payment - paid.min(), rtol=1e-5)


def test_nothing_is_traded_if_real_time_is_expected_below_the_minimum_price():
    # Demand is negative 31% of the time, and the price is then zero.
    result = dm.solve(market("no-traders", conventional_min_price=1000, demand=normal(10, 20)))
    assert result.status == "solved"
    assert result.cleared_day_ahead == 0
    assert set(result.not_unique) == {"price_day_ahead", "spread"}


@pytest.mark.parametrize("extreme", [False, True])
@pytest.mark.parametrize(
    ("part", "traders", "studies"),
    [("conventional", 3, 20), ("real-time", 0, 20), ("two", "competitive", 1)],
)
def test_random_studies_agree_with_brute_force(part, traders, studies, extreme):
    counts, _ = audit.row(part, "normal", traders, extreme, studies)
    assert counts["solved"] + counts["deviation"] == studies
    assert counts["wrong"] == counts["missed"] == 0


def test_the_audit_would_notice_a_wrong_or_a_missed_answer():
    given = study("renewables-competitive")
    known = CASES["renewables-competitive"]["outputs"]
    point = known["price_day_ahead"], known["commitment"][0], known["load_day_ahead"]
    assert search.regret(given, *np.multiply(point, [1, 1, 1.02])) > 2 * audit.TOLERANCE
    found = search.equilibrium(given, np.random.default_rng(0))
    np.testing.assert_allclose(found, point, rtol=1e-3)


@slow
def test_a_supplier_that_could_sell_far_beyond_its_capacity_pays_to_buy_it_back():
    # These traders would take millions of MW, and the best move is wider than the capacity law.
    given = {
        "conventional_slope": 122_000.0,
        "conventional_min_price": 0.064,
        "demand": normal(12_700.0, 95.0),
        "virtual_bidders": 3,
        "virtual_slope": 1.8e7,
        "renewable_suppliers": 2,
        "capacity": {"distribution": "uniform", "low": 184.0, "high": 444.0},
        "bid_exponent": 1.4,
    }
    result, point = (dm.solve(dm.Renewables(**given), verify=x) for x in (True, False))
    price, commitment = float(point.price_day_ahead), float(point.commitment[0])
    outcome = given, price, commitment, float(point.load_day_ahead)

    def sale(new_price):
        sales, excess = oracle.moved(given, price, commitment, new_price)
        return sales[0] - excess

    withdrawn, now = (
        oracle.deviation(*outcome, "supplier", x, **search.fine(given))
        for x in (brentq(sale, price, 2 * price, xtol=1e-17) * (1 - 1e-14), price)
    )
    assert result.status == "deviation"
    np.testing.assert_allclose(result.deviation.gain, withdrawn - now, rtol=1e-4)


def test_with_renewables_units_do_not_matter():
    result = dm.solve(market("renewables-competitive"))
    in_kilowatts_and_cents = market(
        "renewables-competitive",
        conventional_slope=20,
        conventional_min_price=1000,
        demand=normal(1e5, 3e4),
        capacity={"distribution": "uniform", "low": 0, "high": 6e4},
    )
    other = dm.solve(in_kilowatts_and_cents)
    for name, factor in {"price_day_ahead": 100, "commitment": 1e3, "welfare": 1e5}.items():
        np.testing.assert_allclose(other.outputs[name], factor * result.outputs[name], rtol=1e-8)


@pytest.mark.parametrize(("exponent", "commitment"), [(0.5, 11.77), (2.0, 14.03)])
def test_each_bid_exponent_has_an_equilibrium_of_its_own(exponent, commitment):
    result = dm.solve(market("renewables-competitive", bid_exponent=exponent), verify=False)
    np.testing.assert_allclose(result.commitment, commitment, atol=0.005)


def test_demand_too_narrow_for_the_nodes_gets_a_note_and_then_no_answer():
    wide = market("renewables-competitive")
    for std, noted in (30, False), (3, True):
        result = dm.solve(wide.replace({"demand.std": std}), verify=False)
        assert result.status == "unverified"
        assert any("capacity_nodes" in note for note in result.notes) == noted
    result = dm.solve(wide.replace({"demand.std": 2}), verify=False)
    assert result.status == "not-converged"
    assert "30 standard deviations" in result.message


def test_a_market_with_narrow_demand_takes_more_nodes():
    built = [
        market("renewables-competitive", demand=normal(100, std)) for std in (10, 5, 3, 1, 0.1)
    ]
    assert [one.capacity_nodes for one in built] == [12, 24, 40, 128, 256]


@slow
def test_unlike_bids_clear_to_the_brute_force_payoffs():
    bids = {"load_day_ahead": 30.0, "virtual_intercept": 34.0, "bid_coefficient": [0.2, 0.6]}
    found = dm.clear(market("renewables-competitive"), bids)
    # 2 (p - 10) + 0.8 p = 64.
    expected = oracle.payoffs(study("renewables-competitive"), 30.0, [6.0, 18.0], 30.0, chords=32)
    np.testing.assert_allclose(found.price_day_ahead, 30.0, rtol=1e-12)
    np.testing.assert_allclose(
        [found.price_real_time, found.payment, *found.profit], np.hstack(expected), rtol=1e-6
    )


def assert_within_errors(result, expected, share):
    """Each value lies within four reported errors, which are under `share` of it."""
    for name, value in expected.items():
        error = np.asarray(result.outputs[f"{name}_error"])
        assert (error > 0).all(), name
        assert (error < share * np.abs(value)).all(), name
        assert (abs(result.outputs[name] - np.asarray(value)) < 4 * error).all(), name


@slow
def test_sampled_capacities_give_the_equilibrium_of_quadrature_at_three_suppliers():
    name = "three-renewables-competitive"
    result = dm.solve(market(name, capacity_samples=1024), verify=False)
    known = CASES[name]["outputs"]
    names = "price_day_ahead", "load_day_ahead", "commitment", "profit", "payment"
    assert_within_errors(result, {key: known[key] for key in names}, 5e-3)


@slow
def test_ten_suppliers_get_the_payoffs_of_plain_monte_carlo():
    changes = {
        "renewable_suppliers": 10,
        "capacity": {"distribution": "uniform", "low": 0.0, "high": 12.0},
        "capacity_samples": 128,
    }
    result = dm.solve(market("renewables-competitive", **changes), verify=False)
    assert result.status == "unverified"
    outcome = float(result.price_day_ahead), result.commitment, float(result.load_day_ahead)
    draws = np.random.default_rng(0).uniform(0, 12, (10, 1000))
    real_time, payment, profit = oracle.payoffs(
        study("renewables-competitive", **changes),
        *outcome,
        chords=2,
        capacities=np.hstack([draws, 12 - draws]),
    )
    np.testing.assert_allclose(
        [result.price_day_ahead, result.payment, result.profit[0]],
        [real_time, payment, profit.mean()],
        rtol=5e-3,
    )


UNIFORM = {"distribution": "uniform", "low": 0, "high": 60}
FIXED = {"distribution": "fixed", "values": [20, 30]}
TWO = {"renewable_suppliers": 2, "capacity": UNIFORM}
GIVEN = {"price": 10, "commitment": 5}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"conventional_slope": 0}, "conventional_slope must be positive"),
        ({"conventional_exponent": 1.5}, "at most 1"),
        ({"demand": normal(100, 0)}, "demand.std must be positive"),
        ({"demand": {"distribution": "normal", "mean": 100}}, "std"),
        ({"demand": normal(100, 30) | {"distribution": "gamma"}}, "demand.distribution"),
        ({"virtual_bidders": "many"}, "competitive"),
        ({"virtual_bidders": 2.5}, "virtual_bidders"),
        ({"virtual_bidder": 2}, "virtual_bidders"),
        ({"renewable_suppliers": 2}, "capacity must be given"),
        ({"capacity": UNIFORM}, "renewable_suppliers must say"),
        (TWO | {"renewable_suppliers": 1}, "0 or at least 2"),
        (TWO | {"renewable_suppliers": 41}, "40"),
        (TWO | {"conventional_exponent": 0.5}, "be 1 with renewable suppliers"),
        (TWO | {"virtual_bidders": "competitive", "virtual_slope": 1}, "without bound"),
        (TWO | {"capacity": UNIFORM | {"low": 60}}, "above capacity.low"),
        (TWO | {"capacity": FIXED}, "fixed capacities need day_ahead"),
        (TWO | {"capacity": FIXED | {"values": [1, 2, 3]}, "day_ahead": GIVEN}, "3 entries"),
        (TWO | {"day_ahead": GIVEN | {"commitment": [1, -1]}}, "commitment.* at least 0"),
        (TWO | {"day_ahead": GIVEN, "net_demand": [10]}, "fixed capacities"),
        (TWO | {"capacity_samples": 100}, "power of 2"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(dm.InputError, match=message):
        market("no-traders", **changes)


def test_bad_bids_name_their_cause():
    with pytest.raises(dm.InputError, match="load_day_ahead must be at least 0"):
        dm.clear(market("no-traders"), {"load_day_ahead": -1})
    with pytest.raises(dm.InputError, match="virtual_intercept"):
        dm.clear(market("three-traders"), {"load_day_ahead": 1})
    with pytest.raises(dm.InputError, match="takes no bids"):
        dm.clear(market("curve-two-suppliers-flat-step"), {"load_day_ahead": 1})


def test_a_mixed_derivative_in_the_exponent_holds_at_linear_supply():
    demand = {"distribution": "normal", "mean": 100.0, "std": 30.0}
    market = dm.Renewables(conventional_slope=2.0, conventional_min_price=10.0, demand=demand)

    def welfare(std, exponent):
        changes = {"demand.std": std, "conventional_exponent": exponent}
        return dm.solve(market.replace(changes), verify=False).welfare

    slope, step = jax.jit(jax.grad(welfare)), 1e-4
    near = [slope(30.0, 1 - k * step) for k in range(3)]
    np.testing.assert_allclose(near[0], (welfare(30.01, 1.0) - welfare(29.99, 1.0)) / 0.02, 1e-6)
    expected = (3 * near[0] - 4 * near[1] + near[2]) / (2 * step)
    np.testing.assert_allclose(jax.jacfwd(slope, 1)(30.0, 1.0), expected, 1e-5)
