"""`calibrate` against linear regression on a toy market, and on the two-stage market."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import diffmarket as dm
from diffmarket import cli
from diffmarket.analysis.calibration.observations import read_observations
from diffmarket.analysis.search.space import Space
from tests.analysis.toy_market import Toy

OVER = {"fee": (-50, 50), "cost.North": (0.01, 20)}


def observe(seed, rows=40, **noise):
    """The toy market at fee 4 and costs 1.5 and 2, with normal errors."""
    rng = np.random.default_rng(seed)
    load = rng.uniform(1, 5, rows)
    exact = {"price": 4 + 3.5 * load, "north": 1500 * load, "east": 2000 * load}
    names = {"price": "price", "north": "output.North", "east": "output.East"}
    noisy = {names[key]: exact[key] + rng.normal(0, level, rows) for key, level in noise.items()}
    return pd.DataFrame({"load": load, **noisy})


def test_estimates_and_errors_are_those_of_linear_regression():
    table = observe(0, price=0.3)
    line = stats.linregress(table.load, table.price)
    fit = dm.calibrate(Toy(), observed=table, over=OVER)
    assert_allclose(list(fit.parameters.values()), [line.intercept, line.slope - 2], rtol=1e-8)
    assert_allclose(list(fit.standard_errors.values()), [line.intercept_stderr, line.stderr])
    assert_allclose(
        fit.intervals["fee"], stats.t(38, line.intercept, line.intercept_stderr).interval(0.95)
    )
    assert_allclose(fit.residuals.price, table.price - fit.result.price.values, atol=1e-12)
    assert not fit.unidentified


@pytest.mark.parametrize("rows", [12, pytest.param(40, marks=pytest.mark.slow)])
def test_intervals_cover_with_columns_of_unequal_noise(rows):
    covered = []
    for seed in range(100):
        table = observe(seed, rows, price=0.5, north=40.0)
        fit = dm.calibrate(Toy(), observed=table, over=OVER, starts=1)
        covered += [a <= x <= b for (a, b), x in zip(fit.intervals.values(), (4, 1.5), strict=True)]
    # Three standard deviations either side of 95%, short of certainty.
    assert 0.90 <= np.mean(covered) <= 0.995


@pytest.mark.parametrize("known", [True, False])
def test_columns_are_weighted_by_their_noise(known):
    table = observe(1, price=0.05, north=400.0)
    noise = {"price": 0.05, "output": 400.0} if known else None
    fit = dm.calibrate(Toy(), observed=table, over=OVER, noise=noise)
    load = table.load.to_numpy()
    matrix = np.vstack([np.c_[0 * load + 1, load] / 0.05, np.c_[0 * load, 1000 * load] / 400])
    target = np.r_[(table.price - 2 * load) / 0.05, table["output.North"] / 400]
    errors = np.sqrt(np.linalg.inv(matrix.T @ matrix).diagonal())
    gap = list(fit.parameters.values()) - np.linalg.lstsq(matrix, target)[0]
    assert (abs(gap) < (1e-6 if known else 0.2) * errors).all()
    assert_allclose(list(fit.standard_errors.values()), errors, rtol=1e-8 if known else 0.3)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_parameters_that_the_data_cannot_tell_apart_are_named(noise):
    over = {"fee": (-50, 50), "cost": (0.01, 20), "floor": (-200, -100)}
    fit = dm.calibrate(Toy(), observed=observe(2, price=noise), over=over)
    assert fit.unidentified == ("cost.North", "cost.East", "floor")
    assert np.isinf(fit.standard_errors["cost"]).all()
    assert abs(fit.parameters["fee"] - 4) < 3 * fit.standard_errors["fee"] < 1
    assert "cannot tell these apart: cost.North, cost.East." in fit.message
    assert "do not depend on floor" in fit.message
    assert repr(fit).count("not identified") == 3


def test_errors_that_persist_from_row_to_row_are_pointed_out():
    table = observe(2, price=0.01)
    drifting = table.assign(price=table.price + np.sin(np.arange(40) / 5))
    for observed, told in (table, False), (observe(2, price=0.0), False), (drifting, True):
        assert ("correlated" in dm.calibrate(Toy(), observed=observed, over=OVER).message) == told


def test_two_values_that_fit_equally_well_are_not_given_as_one():
    observed = {"hills": np.random.default_rng(0).normal(-9, 0.01, 20)}  # at fee -2 and at 2
    fit = dm.calibrate(Toy(), observed=observed, over={"fee": (-3, 3)})
    assert fit.unidentified == ("fee",)
    assert not dm.calibrate(Toy(), observed=observed, over={"fee": (0, 3)}).unidentified


def test_an_exact_fit_has_no_standard_error_unless_the_noise_is_given():
    fit = dm.calibrate(Toy(), observed={"price": [7.0]}, over={"fee": (0, 9)})
    assert fit.parameters["fee"] == pytest.approx(4)
    assert np.isnan(fit.standard_errors["fee"])
    fit = dm.calibrate(Toy(), observed={"price": [7.0]}, over={"fee": (0, 9)}, noise=0.2)
    assert fit.standard_errors["fee"] == pytest.approx(0.2)


@pytest.mark.parametrize(("floor", "low"), [(5.0, -50), (-99.0, 5)])
def test_a_fit_held_by_the_edge_or_a_bound(floor, low):
    table = observe(3, price=0.1)
    fit = dm.calibrate(Toy(floor=floor), observed=table, over=OVER | {"fee": (low, 50)}, starts=2)
    slope = table.load @ (table.price - 5) / (table.load @ table.load)
    assert_allclose(list(fit.parameters.values()), [5, slope - 2], rtol=1e-4)
    assert (fit.on_edge, fit.on_bound) == ((True, {}) if floor == 5 else (False, {"fee": "lower"}))


def test_a_row_without_an_answer_is_named_and_not_dropped():
    table = observe(4, price=0.1).assign(floor=np.where(np.arange(40) == 6, 80.0, -99.0))
    fit = dm.calibrate(Toy(), observed=table, over=OVER)
    assert fit.status == "no-equilibrium"
    assert "row 7" in fit.message
    assert np.isnan(list(fit.parameters.values())).all()


def test_thousands_of_rows():
    table = observe(5, 3000, price=0.3)
    fit = dm.calibrate(Toy(), observed=table, over=OVER, starts=2)
    assert_allclose(fit.parameters["fee"], stats.linregress(table.load, table.price).intercept)


def test_a_file_saved_by_a_european_spreadsheet(tmp_path):
    table = observe(6, price=0.3, north=20.0)
    saved = table.set_axis([" Load", "PRICE ", "Output.north"], axis=1)
    saved.to_csv(tmp_path / "seen.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    fits = [dm.calibrate(Toy(), observed=x, over=OVER) for x in (table, tmp_path / "seen.csv")]
    assert fits[0].parameters == pytest.approx(fits[1].parameters)
    assert list(fits[1].residuals) == ["price", "output.North"]


def test_headers_may_have_spaces_for_underscores():
    market = dm.read_study("calibration").market
    space = Space(market, {"spot_charge": (0, 1)})
    (series,) = read_observations(market, space, {"Price Day Ahead": [13.0]}).series
    assert series.name == "price_day_ahead"


@pytest.mark.slow
def test_the_command_recovers_the_values_behind_its_example(capsys):
    assert cli.run(["calibrate", "calibration", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    for name, true in {"spot_charge": 0.05, "cost.Hydro": 0.08}.items():
        low, high = found["intervals"][name]
        assert 0.9 * true < low < true < high < 1.1 * true
    assert cli.run(["calibrate", "calibration", "--observed", "absent.csv"]) == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"observed": {"load": [1.0]}}, "no column of observed outputs"),
        ({"observed": {"prize": [1.0]}}, "Did you mean 'price'"),
        ({"observed": {"price": [1.0, np.nan]}}, "row 2"),
        ({"observed": {"price": ["high"]}}, "not a number"),
        ({"observed": {"output": [1.0]}}, "a column for each entry"),
        ({"observed": {"output.West": [1.0]}}, "West"),
        ({"observed": {"output[0]": [1.0], "output.North": [1.0]}}, "two columns"),
        ({"observed": {"price": [1.0], "fee": [1.0]}}, "sets it too"),
        ({"noise": 0}, "positive"),
        ({"noise": {"spread": 1}}, "spread"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(dm.InputError, match=cause):
        dm.calibrate(Toy(), **{"observed": {"price": [1.0]}, "over": OVER} | changes)
