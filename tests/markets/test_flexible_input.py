"""What the flexible market accepts, and what it says about the rest. Nothing here is solved."""

import re

import pytest

import diffmarket as dm

FIRMS = {"inflexible_cost": [0.3, 0.4], "flexible_cost": [1.0, 1.2], "oversupply_penalty": 0.5}
NORMAL = {"distribution": "normal", "mean": 1000, "std": 150}
STUDY = """
market = "flexible"
inflexible_cost = [0.3, 0.4]
flexible_cost = [1.0, 1.2]
oversupply_penalty = 0.5
demand = { distribution = "sample", file = "hours.csv", column = "demand" }
wind = { distribution = "sample", file = "hours.csv", column = "wind" }
weights = { file = "hours.csv", column = "hours" }
"""


def sample(*values):
    return {"distribution": "sample", "values": list(values)}


def read(folder, table, encoding="utf-8"):
    (folder / "hours.csv").write_text(table, encoding)
    (folder / "study.toml").write_text(STUDY)
    return dm.read_study(folder / "study.toml").market


@pytest.mark.parametrize(
    ("table", "encoding"),
    [
        ("time,demand,wind,hours\n00:00,900.5,80,1\n01:00,1100,0,3\n", "utf-8"),
        ("Year 2024\n\nTime; Demand ;WIND;Hours\n00:00;900,5;80;1\n\n01:00;1100;0;3\n", "utf-16"),
    ],
)
def test_samples_come_from_columns_of_a_file_beside_the_study(tmp_path, table, encoding):
    market = read(tmp_path, table, encoding)
    assert market.demand["values"].tolist() == [900.5, 1100]
    assert market.wind["values"].tolist() == [80, 0]
    assert market.weights.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("last_row", "message"),
    [
        ("1100,-4,1", "row 3, column 'wind'.*at least 0; it is -4"),
        ("1100,,1", "row 3, column 'wind'.*empty"),
        ("n/a,4,1", "row 3, column 'demand'"),
        ("1100,4,-1", "row 3, column 'hours'.*at least 0"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, last_row, message):
    with pytest.raises(dm.InputError, match=f"hours.csv.*{message}"):
        read(tmp_path, f"demand,wind,hours\n900,80,1\n{last_row}\n")


def test_a_missing_column_suggests_the_nearest(tmp_path):
    with pytest.raises(dm.InputError, match="winds"):
        read(tmp_path, "demand,winds,hours\n900,80,1\n")


def test_a_first_value_is_not_taken_for_a_header(tmp_path):
    (tmp_path / "load.csv").write_text("1200\n1350\n980\n")
    with pytest.raises(dm.InputError, match="begins with the number 1200"):
        dm.Flexible(**FIRMS, demand={"distribution": "sample", "file": tmp_path / "load.csv"})


def test_files_of_unequal_length_name_the_first_row_without_a_partner(tmp_path):
    (tmp_path / "load.csv").write_text("load\n900\n1000\n1100\n")
    (tmp_path / "wind.csv").write_text("wind\n10\n20\n")
    demand, wind = (
        {"distribution": "sample", "file": tmp_path / name} for name in ("load.csv", "wind.csv")
    )
    with pytest.raises(dm.InputError, match=r"load\.csv, row 4.*no partner"):
        dm.Flexible(**FIRMS, demand=demand, wind=wind)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"demand": 1000}, "demand must be a table"),
        ({"demand": NORMAL | {"std": 0}}, "demand.std must be positive"),
        ({"demand": NORMAL | {"distribution": "norml"}}, "normal"),
        ({"wind": sample(1.0)}, "wind.distribution must be 'normal'"),
        ({"wind": NORMAL | {"mean": -1}}, "wind.mean must be at least 0"),
        ({"correlation": 1}, "correlation must be above -1 and below 1"),
        ({"smoothing": 5}, "smoothing applies only to a sample"),
        ({"flexible_cost": []}, "flexible_cost must not be empty"),
        ({"flexible_cost": [1, 0]}, "flexible_cost[1] must be positive"),
        ({"flexible_cost": {"a": 1}, "inflexible_cost": {"a": 1}}, "'a' names both"),
        ({"flexible_emission_rate": [1, 2, 3]}, "give one number, or 2"),
        ({"policy": "priority"}, "priority-dispatch"),
        ({"demand": sample()}, "demand has no values"),
        ({"demand": sample(1, 2), "wind": sample(1)}, "demand.values[1] has no partner"),
        ({"demand": sample(1, 2), "wind": sample(1, -1)}, "wind.values[1] must be at least 0"),
        ({"demand": sample(1, 2), "weights": [0, 0]}, "weights must not all be 0"),
        ({"demand": sample(1, 2), "correlation": 0.5}, "correlation applies only to normal"),
        ({"demand": sample(1, 2), "oversupply_penalty_linear": 5}, "smoothing must be positive"),
    ],
)
def test_bad_input_names_its_cause(keys, message):
    with pytest.raises(dm.InputError, match=re.escape(message)):
        dm.Flexible(**FIRMS | {"demand": NORMAL} | keys)


def test_an_offer_must_be_positive():
    bids = {"inflexible_offer": [0.5, 0.0], "flexible_offer": 1.5}
    with pytest.raises(dm.InputError, match="inflexible_offer must be positive"):
        dm.clear(dm.Flexible(**FIRMS, demand=NORMAL), bids)
