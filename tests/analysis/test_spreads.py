"""The statistics of `spreads`, against pandas and normal theory, and its command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import diffmarket as dm
from diffmarket import cli
from diffmarket.report.spreads import plot_spreads

CASES = [
    case
    for name in ("spreads", "more-spreads")
    for case in json.loads((Path(__file__).parents[1] / f"cases/{name}.json").read_text())
]
DAYS = 200


@pytest.fixture(scope="module")
def table():
    """Spreads that share one shock of size 5 a day, and rise by 3 from 1 April."""
    random = np.random.default_rng(1)
    time = pd.date_range("2023-01-01", periods=24 * DAYS, freq="h")
    shock = np.repeat(random.normal(0, 5, DAYS), 24) + random.normal(0, 1, time.size)
    demand = random.uniform(500, 1500, time.size)
    columns = {
        "location": "<b>$north$",
        "day_ahead_price": 40 + shock + 3 * (time >= "2023-04-01"),
        "real_time_price": 40 + time.hour / 10,
        "day_ahead_demand": demand * random.uniform(0.8, 1, time.size),
        "real_time_demand": demand,
    }
    return pd.DataFrame(columns, time.rename("time"))


@pytest.fixture(scope="module")
def result(table):
    return dm.spreads(table, split="2023-04-01")


def test_means_and_shares_equal_those_of_pandas(table, result):
    sides = table[:"2023-03-31"], table["2023-04-01":]
    for found, rows in zip((result, result.before, result.after), (table, *sides), strict=True):
        spread = rows.day_ahead_price - rows.real_time_price
        totals = rows.groupby(rows.index.hour).sum()
        assert (found.hours, found.days) == (len(rows), len(rows) // 24)
        assert found.mean_spread == pytest.approx(spread.mean())
        np.testing.assert_allclose(found.by_hour, spread.groupby(rows.index.hour).mean())
        day_ahead, real_time = totals.day_ahead_demand, totals.real_time_demand
        assert found.day_ahead_share == pytest.approx(day_ahead.sum() / real_time.sum())
        np.testing.assert_allclose(found.share_by_hour, day_ahead / real_time)
    np.testing.assert_allclose(result.change.by_hour, result.after.by_hour - result.before.by_hour)


def test_what_the_mean_hides_equals_pandas(table, result):
    spread = table.day_ahead_price - table.real_time_price
    early, late = spread[:"2023-03-31"], spread["2023-04-01":]
    for found, rows in (result, spread), (result.before, early), (result.after, late):
        assert found.median_spread == pytest.approx(rows.median())
        assert found.quantiles == pytest.approx(rows.quantile(list(found.quantiles)).to_dict())
        assert found.positive_share == (rows > 0).mean()
        for hours, ends in (
            (found.worst_hours, rows.nsmallest()),
            (found.best_hours, rows.nlargest()),
        ):
            assert [(x["local_time"], x["spread"]) for x in hours] == list(ends.items())
    assert result.change.median_spread == pytest.approx(late.median() - early.median())


@pytest.mark.parametrize(
    ("sign", "factor", "words"),
    [("da-rt", 1, "day-ahead minus real-time"), ("rt-da", -1, "real-time minus day-ahead")],
)
def test_a_sign_that_is_asked_for_holds_in_the_table_and_the_plot(
    table, result, sign, factor, words
):
    found = dm.spreads(table, sign=sign)
    np.testing.assert_allclose(found.by_hour, factor * result.by_hour)
    np.testing.assert_allclose(
        found.mean_spread_interval, factor * result.mean_spread_interval[::factor]
    )
    axes = dm.plot(found).axes[0]
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), found.by_hour)
    assert words in axes.get_ylabel()
    assert f"A spread is {words}" in str(found)


def standard_error(daily, run):
    """What a circular block bootstrap converges to: Bartlett's sum of autocovariances."""
    apart = daily.to_numpy() - daily.mean()
    lags = range(1 - run, run)
    return np.sqrt(sum((1 - abs(k) / run) * apart @ np.roll(apart, k) for k in lags)) / len(daily)


def test_intervals_are_as_wide_as_runs_of_whole_days_make_them(table, result):
    # Resampling single hours would give a fifth of these widths.
    daily = (table.day_ahead_price - table.real_time_price).resample("D").mean()
    sides = standard_error(daily[:"2023-03-31"], 4), standard_error(daily["2023-04-01":], 4)
    for found, error in (result, standard_error(daily, 5)), (result.change, np.hypot(*sides)):
        ends = (found.mean_spread_interval - found.mean_spread) / error
        np.testing.assert_allclose(ends, [-1.96, 1.96], atol=0.15)


def test_the_seed_alone_moves_the_intervals(table, result):
    shuffled = dm.spreads(table.sample(frac=1, random_state=0))
    np.testing.assert_array_equal(shuffled.by_hour_interval, result.by_hour_interval)
    assert not np.array_equal(dm.spreads(table, seed=1).by_hour_interval, result.by_hour_interval)


def test_what_one_day_cannot_tell_is_nan(table):
    found = dm.spreads(table.iloc[[0, 1, 24]])
    assert np.isfinite(found.by_hour).tolist() == [True, True] + [False] * 22
    assert np.isfinite(found.by_hour_interval[:, 0]).tolist() == [True] + [False] * 23
    assert found.missing_hours == 22
    assert np.isnan(dm.spreads(table.iloc[:24]).mean_spread_interval).all()


def test_unmatched_hours_are_counted(table):
    found = dm.spreads(
        [table[["day_ahead_price"]].iloc[:50], table[["real_time_price"]].iloc[5:57]]
    )
    assert (found.hours, found.unmatched_hours) == (45, 12)
    assert "12 (5 day-ahead only, 7 real-time only)" in str(found)
    assert np.isnan(found.day_ahead_share)


def test_demands_alone(table, result):
    found = dm.spreads(table[["day_ahead_demand", "real_time_demand"]])
    assert (found.hours, found.day_ahead_share) == (result.hours, result.day_ahead_share)
    assert np.isnan(found.mean_spread)
    assert len(plot_spreads(found).axes) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "4/1/2023"}, "a date such as"),
        ({"split": "2023-01-02 12:00"}, "without a time of day"),
        ({"split": "2023-01-01"}, "no matched hour comes before 2023-01-01"),
        ({"split": "2024-01-01"}, "on or after 2024-01-01: they run from 2023-01-01 to 2023-01-02"),
        ({"timezone": "America/NewYork"}, "Did you mean 'America/New_York'"),
        ({"seed": -1}, "whole number"),
        ({"sign": -1}, "unknown sign '-1'.*da-rt, rt-da"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(dm.InputError, match=message):
        dm.spreads(table.iloc[:48], **options)


def test_the_figure_has_the_papers_sign(result):
    prices, shares = plot_spreads(result).axes
    np.testing.assert_array_equal(prices.lines[1].get_ydata(), -result.before.by_hour)
    assert "The table has the reverse sign" in prices.get_title()
    np.testing.assert_array_equal(shares.lines[2].get_ydata(), result.after.share_by_hour)


def test_a_name_stays_text_in_a_notebook(result):
    assert "&lt;b&gt;$north$" in result._repr_html_()


def test_the_command(table, tmp_path, capsys):
    table.iloc[:30].to_csv(path := tmp_path / "prices.csv")
    picture = tmp_path / "profile.PNG"
    options = ["--split", "2023-01-02", "--json", "--plot", str(picture)]
    assert cli.run(["spreads", str(path), *options]) == 0
    printed = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (printed["hours"], printed["before"]["hours"]) == (30, 24)
    assert printed["by_hour"] == dm.spreads(path).by_hour.tolist()
    assert printed["after"]["by_hour"][6:] == [None] * 18
    assert picture.read_bytes().startswith(b"\x89PNG")

    assert cli.run(["spreads", str(path)]) == 0
    assert "day-ahead minus real-time ($/MWh)" in capsys.readouterr().out
    assert cli.run(["spreads", str(path), "--plot", str(tmp_path / "profile.doc")]) == 2
    assert "must end in .png" in capsys.readouterr().err


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["location"])
def test_published_files_give_independently_computed_answers(case, data):
    found = dm.spreads(
        [data / name.removeprefix("data/") for name in case["files"]], case["location"]
    )
    assert found.hours == case["hours"]
    assert found.mean_spread == pytest.approx(case["mean_spread"], abs=1e-7)
    np.testing.assert_allclose(found.by_hour, np.array(case["by_hour"], float), atol=1e-7)
