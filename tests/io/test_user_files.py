"""Slips that people make in studies and scenario tables are forgiven or named."""

import pytest

import diffmarket as dm
from diffmarket import cli
from diffmarket.analysis.scenarios import read_scenarios

STUDY = 'market = "two-stage"\ncost = [1, 2, 3]\ndemand = [100, 200]\n'
HUGE = "1" + "0" * 400


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY + "spot_charge = 0,05\n", "line reads: spot_charge = 0,05\nWrite numbers with a"),
        (STUDY + "spot_charge = .05\n", "a digit on both sides"),
        (STUDY + "spot_charge =\u00a00.05\n", "invisible space"),
        (STUDY + "bidding = slope\n", "needs quotation marks"),
        (STUDY + "bidding = “slope”\n", "straight quotes"),
        (STUDY + "[sweep]\ncost[0] = [1, 2]\n", "A key with brackets"),
        (STUDY + '[sweep]\nscenarios = ["a.csv"]\n', "the path of one table"),
        (STUDY.replace("market", "Market"), "unknown key 'Market'. Did you mean 'market'?"),
        (STUDY + f"spot_charge = {HUGE}\n", "too large"),
        (STUDY + f"virtual_bidders = {HUGE}\n", "too large"),
        (STUDY + f"[sweep]\nspot_charge = [{HUGE}]\n", "too large"),
        (STUDY + f"spot_charge = {HUGE * 20}\n", "not valid TOML"),
        ("market: nodal\n", "key = value"),
        ('market = "nodal"\ngrid = "C:\\Users\\case5.m"\n', "with / between folders"),
        ('market = "nodal"\ngrid = "grids\\new.m"\n', "write / between folders"),
        ('market = "nodal"\ngrid = "a\\u0000b"\n', "no such file"),
        ('{\n"market": "nodal",\n}', "comma before"),
        ('{\n// grid\n"market": "nodal"}', "JSON has no comments"),
        ("PK\x03\x04\0", "a workbook or an archive"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_slip_in_a_study_is_named(text, message, tmp_path, capsys):
    (path := tmp_path / "study.toml").write_text(text, "utf-8")
    assert cli.run(["sweep", str(path)]) == 2
    assert message in capsys.readouterr().err


def test_a_name_too_long_for_a_file():
    with pytest.raises(dm.InputError, match="cannot read"):
        dm.read_study("a" * 5000 + ".toml")


def test_paths_may_begin_at_home(tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "study.toml").write_text(STUDY + '[sweep]\nscenarios = "~/hours.csv"\n')
    assert dm.read_study("~/study.toml").scenarios == tmp_path / "hours.csv"


@pytest.fixture
def scenarios(tmp_path):
    def read(text):
        (path := tmp_path / "hours.csv").write_text(text)
        return read_scenarios(dm.TwoStage(cost=[1.0, 2.0, 3.0], demand=[100.0]), path)

    return read


def test_counts_and_choices_are_read_like_any_other_cell(scenarios):
    found = scenarios("Bidding;Virtual Bidders;Spot Charge\nSlope;2,0;0,5\nUNIFORM;1.000;1\n")
    assert {name: cells.tolist() for name, cells in found.columns.items()} == {
        "bidding": ["slope", "uniform"],
        "virtual_bidders": [2, 1000],
        "spot_charge": [0.5, 1],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bidding,spot_charge\nslope,1\nslop,1\n", "row 3, column 'bidding'.*Did you mean 'slope'"),
        ("virtual_bidders,spot_charge\n1,1\nn/a,1\n", "row 3, column 'virtual_bidders'.*'n/a'"),
    ],
)
def test_a_word_that_is_no_choice_names_its_cell(scenarios, text, message):
    with pytest.raises(dm.InputError, match=message):
        scenarios(text)


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        (["3", "1"], [3, 1]),
        (["0.5", "2"], [0.5, 2]),
        *((texts, texts) for texts in (["007", "8"], ["1.1", "1.10"], ["nan", "1"], ["1e3", "a"])),
    ],
)
def test_labels_keep_their_spelling(scenarios, written, labels):
    text = "scenario,spot_charge\n" + "".join(f"{label},1\n" for label in written)
    assert scenarios(text).labels.tolist() == labels
