"""Study files: what they hold, where their paths lead, and how their faults are named."""

import json
import re
import tomllib

import numpy as np
import pytest

import diffmarket as dm
from diffmarket import cli

MARKET = """\
market = "two-stage"
cost = { Oil = 0.15, "Köln" = 0.1, Gas = 0.12 }
demand = [100, 200]
"""
STUDY = f"""\
{MARKET}spot_charge = 0.05

[sweep]
spot_charge = {{ from = 0.1, to = 0, points = 3 }}
cost.Oil = [0.2, 0.1]
bidding = ["slope", "intercept"]
scenarios = "tables/hours.csv"

[optimize]
maximize = "welfare"
over = {{ cost.Gas = [0.1, 0.2], spot_charge = [0, 1] }}

[calibrate]
observed = 'tables\\prices.csv'
over = {{ "cost.Gas" = [0, 1] }}
"""
JSON = json.dumps(tomllib.loads(STUDY), indent=2, ensure_ascii=False)
SAMPLED = """\
market = "flexible"
policy = "economic-curtailment"
oversupply_penalty = 0.33
inflexible_cost = [0.3, 0.4]
flexible_cost = [0.8, 0.9]
demand = { distribution = "sample", file = "../load.csv", column = "MW" }
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Saves a study in a folder that is not the working one."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "my studies").mkdir()

    def saved(text, name="study.toml", encoding="utf-8"):
        (folder / name).write_bytes(text.encode(encoding))
        return folder / name

    return saved


@pytest.mark.parametrize(
    ("text", "name", "encoding"),
    [
        (STUDY, "study.toml", "utf-8"),
        (STUDY, "study.toml", "utf-8-sig"),
        (STUDY.replace("\n", "\r\n"), "study.toml.txt", "cp1252"),
        (JSON, "study.JSON", "utf-8"),
        (JSON, "study.txt", "utf-16"),
    ],
    ids=lambda text: text[:16],
)
def test_toml_and_json_read_alike_however_saved(write, text, name, encoding):
    study = dm.read_study(path := write(text, name, encoding))
    assert isinstance(study.market, dm.TwoStage)
    cost = study.market.keywords()["cost"]
    assert list(cost.items()) == [("Oil", 0.15), ("Köln", 0.1), ("Gas", 0.12)]
    assert study.market.spot_charge == 0.05
    assert [(name, list(values)) for name, values in study.sweep.items()] == [
        ("spot_charge", [0.1, 0.05, 0]),
        ("cost.Oil", [0.2, 0.1]),
        ("bidding", ["slope", "intercept"]),
    ]
    assert study.scenarios == path.parent / "tables" / "hours.csv"
    over = {"cost.Gas": [0.1, 0.2], "spot_charge": [0, 1]}
    assert study.optimize == {"maximize": "welfare", "over": over}
    observed = path.parent / "tables" / "prices.csv"
    assert study.calibrate == {"observed": observed, "over": {"cost.Gas": [0, 1]}}


def test_a_market_alone_has_no_tasks(write):
    study = dm.read_study(write(MARKET))
    assert (study.sweep, study.scenarios, study.optimize, study.calibrate) == ({}, None, {}, {})


def test_a_markets_files_are_found_beside_the_study(write, tmp_path):
    (tmp_path / "load.csv").write_text("MW\n900\n1100\n")
    write(SAMPLED)
    market = dm.read_study("my studies/study.toml").market
    np.testing.assert_array_equal(market.demand.values, [900, 1100])


def test_a_missing_file_is_named_with_the_study_that_asks_for_it(write):
    with pytest.raises(dm.InputError, match=r"study\.toml: cannot read .*load\.csv: there is no"):
        dm.read_study(write(SAMPLED))


def test_a_file_comes_before_the_example_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert isinstance(dm.read_study("flexible").market, dm.Flexible)
    (tmp_path / "flexible").write_text(MARKET, "utf-8")
    assert isinstance(dm.read_study("flexible").market, dm.TwoStage)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.toml", "cannot read absent.toml: there is no such file"),
        ("two_stage", "Did you mean 'two-stage'?"),
        (".", "it is a folder"),
        ({"market": "nodal"}, "named by its path, not by dict"),
    ],
)
def test_a_study_that_is_not_there(name, message):
    with pytest.raises(dm.InputError, match=re.escape(message)):
        dm.read_study(name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MARKET + "spot_chrage = 1", "'spot_chrage'. Did you mean 'spot_charge'?"),
        (MARKET + "self = 1", "'self'"),
        (MARKET + "[swep]", "unknown table 'swep'. Did you mean 'sweep'?"),
        (MARKET.replace("two-stage", "twostage"), "Did you mean 'two-stage'?"),
        (MARKET.replace("demand = [100, 200]", ""), "demand"),
        ("cost = [1, 2]", "the key 'market' is missing; it is one of two-stage"),
        (MARKET + "sweep = 3", "sweep must be a table, written [sweep]"),
        (MARKET + '[optimize]\nover = { cost.Gas = [0, 1], "cost.Gas" = [1, 2] }', "given twice"),
        ('{"market": "nodal", "market": "flexible"}', "the key 'market' is given twice"),
        (" \n", "the file is empty"),
    ],
    ids=lambda text: text[-24:],
)
def test_a_bad_key_is_named(write, text, message):
    with pytest.raises(dm.InputError, match=rf"study\.toml: .*{re.escape(message)}"):
        dm.read_study(write(text))


def test_json_that_is_no_table(write):
    with pytest.raises(dm.InputError, match="a study is a table of keys and values"):
        dm.read_study(write("[1, 2]", "study.json"))


@pytest.mark.parametrize(
    ("axis", "message"),
    [
        ("spot_charge = 0.1", "sweep.spot_charge must be a list of values, or { from, to"),
        ("spot_charge = { from = 0, to = 1 }", "needs the key 'points'"),
        ("spot_charge = { from = 0, to = 1, point = 3 }", "Did you mean 'points'?"),
        ("spot_charge = { from = 0, to = 1, points = 0 }", "points must be from 1 to"),
        ("spot_charge = { from = 0, to = 1, points = 1e12 }", "from 1 to 100,000,000"),
        ("spot_charge = { from = 0, to = 1, points = 2.5 }", "points must be a whole number"),
        ("spot_charge = { from = 0, to = inf, points = 3 }", "between finite numbers"),
        ('spot_charge = { from = "0", to = 1, points = 3 }', "spot_charge.from must be a number"),
        ('spot_charge = [0, "1"]', "'1' is not a number"),
        ("spot_charge = [0, true]", "True is not a number"),
        ("spot_charge = [[0], [1, 2]]", "differ in length"),
        ("spot_charge = []", "spot_charge"),
        ("spot_chrage = [0, 1]", "Did you mean 'spot_charge'?"),
        ("cost.Oli = [1, 2]", "Did you mean 'Oil'?"),
        ('"demand[2]" = [1, 2]', "demand[2] does not exist"),
        ('cost.Oil = [1, 2]\n"cost.Oil" = [3]', "the key 'cost.Oil' is given twice"),
        ('scenario = "hours.csv"', 'is given as scenarios = "FILE"'),
        ('scenarios = "hours.csv"', "hours.csv: there is no such file"),
    ],
)
def test_a_bad_axis_stops_a_sweep(write, axis, message, capsys):
    assert cli.run(["sweep", str(write(f"{MARKET}[sweep]\n{axis}\n"))]) == 2
    assert message in capsys.readouterr().err
