"""The command line: what it prints, what it writes, and its exit status."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import diffmarket as dm
from diffmarket import cli
from diffmarket.io.examples import examples
from diffmarket.markets import MARKETS

# Price takers, so both prices are total demand over Σ 1/cost, which is 30.
STUDY = """
market = "two-stage"
strategic = "none"
cost = [0.1, 0.05]
demand = { Town = 100, City = 200 }

[sweep]
"demand.Town" = [40, 100, -500]
"""
LONG_AXIS = "{ from = 1, to = 2, points = 999999 }"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    return lambda line: (cli.run(line.split()), *capsys.readouterr())


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_solve_prints_a_table_with_units(run):
    status, out, _ = run("solve study.toml")
    assert status == 0
    assert ["price_day_ahead", "10", "$/MWh"] in map(str.split, out.splitlines())


def test_solve_prints_json_alone_and_takes_settings(run):
    status, out, _ = run("solve study.toml --set demand.City=500 --json")
    assert (status, strict(out)["status"]) == (0, "solved")
    assert strict(out)["outputs"]["payment"] == pytest.approx({"Town": 2000, "City": 10000})


def test_no_answer_exits_1_with_the_reason_and_null_for_numbers(run):
    status, out, _ = run("solve study.toml --set strategic=all --json")
    assert (status, strict(out)["status"]) == (1, "no-equilibrium")
    assert "fewer than three" in strict(out)["message"]
    assert strict(out)["outputs"]["spread"] is None


def test_sensitivity_prints_the_derivative(run):
    status, out, _ = run("sensitivity study.toml --of price_real_time --wrt cost --json")
    assert status == 0
    assert strict(out)["value"] == pytest.approx([100 / 3, 400 / 3])


def test_sweep_writes_a_row_a_point_and_counts_the_statuses(run):
    status, out, _ = run("sweep study.toml --out points.csv")
    assert (status, out) == (0, "3 points: 2 solved, 1 invalid\n")
    table = pd.read_csv("points.csv")
    assert table["status"].tolist() == ["solved", "solved", "invalid"]
    np.testing.assert_allclose(table["profit[0]"], [320, 500, np.nan])
    np.testing.assert_allclose(table["payment.City"], [1600, 2000, np.nan])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.05]", "-0.05]", "must be positive"),
        ("strategic =", "stratgic =", "strategic"),
        ('"demand.Town" = [40, 100, -500]', 'scenarios = "absent.csv"', "absent.csv"),
        ('"demand.Town" = [40, 100, -500]', 'scenarios = "gap.csv"', "row 3"),
        ("[40, 100, -500]", f'{LONG_AXIS}\n"cost[0]" = {LONG_AXIS}', "memory"),
    ],
)
def test_bad_input_exits_2_and_leaves_the_output_untouched(run, tmp_path, old, new, cause):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    (tmp_path / "gap.csv").write_text("demand.Town,demand.City\n1,2\n3,\n")
    (tmp_path / "points.csv").write_text("kept")
    status, out, err = run("sweep study.toml --out points.csv")
    assert (status, out) == (2, "")
    assert cause in err
    assert (tmp_path / "points.csv").read_text() == "kept"


@pytest.mark.parametrize(
    "line", ["solve absent.toml", "solve study.toml --set cost", "solve", "example absent"]
)
def test_a_bad_command_exits_2(run, line):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert "error" in err.lower()


def test_examples_are_listed_printed_and_copied_with_their_files(run, tmp_path):
    assert [line.split()[0] for line in run("example")[1].splitlines()] == list(examples())
    assert 'market = "two-stage"' in run("example two-stage")[1]
    assert run("example --out copies")[0] == 0
    copies = [dm.read_study(tmp_path / "copies" / f"{name}.toml") for name in examples()]
    assert {study.market.study_name for study in copies} == set(MARKETS)


def test_the_entry_point_runs():
    command = [sys.executable, "-m", "diffmarket", "--version"]
    assert dm.__version__ in subprocess.run(command, capture_output=True, text=True).stdout
