"""Reading a user's three tables and scenarios."""

import numpy as np
import pandas as pd
import pytest

import diffmarket as dm
from diffmarket.engine.parameters import Resolver, output_entry
from tests.markets.three_towns import towns

TABLES = "buses", "lines", "generators"
SAVERS = {
    "plain.csv": lambda table, path: table.to_csv(path, index=False),
    "counted.csv": lambda table, path: table.to_csv(path),
    "german.csv": lambda t, path: t.to_csv(
        path, index=False, sep=";", decimal=",", encoding="cp1252"
    ),
    "unicode.txt": lambda table, path: table.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "shouted.csv": lambda t, path: t.rename(columns=lambda x: f" {x.upper()} ").to_csv(
        path, index=False
    ),
    "book.xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2),
    "table.parquet": lambda table, path: table.to_parquet(path),
}


def numbers(market):
    return [
        np.asarray(x).tolist() for table in TABLES for x in vars(getattr(market, table)).values()
    ]


@pytest.mark.parametrize("name", SAVERS)
def test_tables_saved_any_way_give_the_same_market(tmp_path, name):
    keys = towns(1234.5, {"status": [True, False, True], "limit": [np.inf, 120, 90.25]})
    for table in TABLES:
        SAVERS[name](pd.DataFrame(keys[table]), tmp_path / f"{table}-{name}")
    lines = "".join(f'{table} = "{table}-{name}"\n' for table in TABLES)
    (tmp_path / "study.toml").write_text(f'market = "nodal"\n{lines}')
    market, expected = dm.read_study(tmp_path / "study.toml").market, dm.Nodal(**keys)
    assert (market.axes(), numbers(market)) == (expected.axes(), numbers(expected))


def test_ids_are_numbers_only_if_all_are_written_so(tmp_path):
    def ids(*cells):
        (tmp_path / "buses.csv").write_text("id,load\n" + "".join(f"{x},1\n" for x in cells))
        return dm.Nodal(buses=tmp_path / "buses.csv", generators={"bus": [7]}).axes()["bus"].labels

    assert ids(7, "12.0") == (7, 12)
    assert ids(7, "007", "1.10") == ("7", "007", "1.10")


INDEXED = {
    "by label": lambda frame: frame.set_index(frame.columns[0]),
    "shouted": lambda frame: frame.rename(columns=str.upper).set_index(frame.columns[0].upper()),
    "unnamed": lambda frame: frame.set_index(frame.columns[0]).rename_axis(None),
    "named otherwise": lambda frame: frame.set_index(frame.columns[0]).rename_axis("UID"),
    "by two columns": lambda frame: frame.set_index(list(frame.columns[:2])),
    "column kept": lambda frame: frame.set_index(frame.columns[1], drop=False),
    "filtered": lambda frame: frame.set_axis(7 * frame.index + 3),
}


@pytest.mark.parametrize("way", INDEXED)
def test_a_frames_index_keeps_its_names_and_numbers(way):
    frames = {table: INDEXED[way](pd.DataFrame(columns)) for table, columns in towns().items()}
    market, expected = dm.Nodal(**frames), dm.Nodal(**towns())
    assert (market.axes(), numbers(market)) == (expected.axes(), numbers(expected))


def test_an_index_of_buses_does_not_name_the_generators():
    units = pd.DataFrame(towns()["generators"]).drop(columns="name").set_index("bus")
    assert dm.Nodal(**towns() | {"generators": units}).axes()["generator"].labels == (1, 2)


@pytest.mark.parametrize("name", [*SAVERS, "memory"])
def test_a_sweep_and_a_market_read_the_same_table_of_scenarios(tmp_path, name):
    """With no limit on NS the wind serves all 160 MW. Without NS, ES leaves 30 MW unserved."""
    table = pd.DataFrame({"lines.status.NS": [True, False], "lines.limit.NS": [np.inf, 90.25]})
    if name in SAVERS:
        SAVERS[name](table, tmp_path / name)
        table = tmp_path / name
    keys = towns(shortage_price=1000)
    swept = dm.sweep(dm.Nodal(**keys), scenarios=table, outputs=["welfare"])
    assert swept.welfare.values == pytest.approx([-1600, -31_300])
    assert dm.Nodal(**keys, scenarios=table).keywords()["scenarios"]["lines.limit.NS"][0] == np.inf


def test_a_status_may_be_true_or_false_and_other_numbers_may_not():
    market = dm.Nodal(**towns(shortage_price=1000))
    assert market.replace({"lines.status.NS": False}).lines.status.tolist() == [1, 1, 0]
    assert market.replace({"lines.status": [True, 0, 1]}).lines.status.tolist() == [1, 0, 1]
    for axes in {"lines.status": ~np.eye(3, dtype=bool)[2:]}, {"lines.status.NS": [False]}:
        assert dm.sweep(market, axes).shed.values == pytest.approx([30])
    with pytest.raises(dm.InputError, match="must be numeric"):
        market.replace({"lines.limit.NS": True})
    with pytest.raises(dm.InputError, match="True is not a number"):
        dm.sweep(market, scenarios={"lines.limit.NS": [True]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("East,lines.status.NS\n1,TRUE\n2,maybe\n", "row 3, .*'maybe' is not a number"),
        ("East,lines.limit.NS\n1,inf\n2,\n", "row 3, .*Write inf"),
        ("East,lines.limit.NS\n1,inf\ninf,2\n", "row 3, .*'inf' is not a finite number"),
    ],
)
def test_a_bad_cell_in_a_sweeps_file_is_named(tmp_path, text, message):
    (tmp_path / "hours.csv").write_text(text)
    with pytest.raises(dm.InputError, match=message):
        dm.sweep(dm.Nodal(**towns()), scenarios=tmp_path / "hours.csv")


@pytest.mark.parametrize("kind", [dm.Nodal, dm.VirtualBidding])
def test_a_name_wins_over_a_row_number(kind):
    own = {} if kind is dm.Nodal else {"scenarios": {"East": [9.0]}, "fixed_bid": {"North": 1}}
    market = kind(**towns(150, {"name": ["3", "a.b", "c[0]"]}), **own)
    changes = {"lines.limit.3": 1, "lines.limit.2": 2, "lines.limit.c[0]": 3, "São Paulo": 4}
    market = market.replace(changes | {"generators.max.Gas 1.2": 5})
    assert market.lines.limit.tolist() == [1, 2, 3]
    assert (market.buses.load[2], market.generators.max[1]) == (4, 5)
    assert market.axes()["generator"].keyed


@pytest.mark.parametrize(
    ("table", "column", "cells", "message"),
    [
        (
            "buses",
            "id",
            ["North", "East", "North"],
            "row 4, column 'id': bus North .* twice.* row 2",
        ),
        ("lines", "name", ["A", "A", "B"], "row 3, column 'name': the name A is listed twice"),
        ("lines", "to", ["East", "Eats", "East"], "row 3, column 'to': .*no bus Eats.*mean 'East'"),
        ("lines", "status", [1, 1, 2], "row 4, column 'status': .*0 or 1; it is 2"),
        ("lines", "limit", [1, None, 2], "row 3, column 'limit': .*Write inf"),
        ("lines", "rating", [1, 1, 1], "unknown key of lines 'rating'"),
        ("generators", "status", [1, "off"], "row 3, column 'status': 'off' is not a number"),
        ("generators", "name", ["Wind", ""], "row 3, column 'name': the cell is empty"),
        ("generators", "min", [0, 150], "row 3, column 'max': .*Gas 1.2 must be at least"),
    ],
)
def test_a_bad_table_names_its_file_row_and_cause(tmp_path, table, column, cells, message):
    keys = towns()
    pd.DataFrame(keys[table] | {column: cells}).to_csv(tmp_path / "own.csv", index=False)
    with pytest.raises(dm.InputError, match=rf"own\.csv[,:] {message}"):
        dm.Nodal(**keys | {table: tmp_path / "own.csv"})


@pytest.mark.parametrize("kind", [dm.Nodal, dm.VirtualBidding])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,East\n2024-01-01 00:00,1\nnoon,2\n", "row 3, column 'time': 'noon' is not a date"),
        ("lines.status.NS\n1\n0.5\n", "row 3, column 'lines.status.NS': .*0 or 1"),
        ("generators.min.Wind\n0\n301\n", "row 3, column 'generators.min.Wind': .*at least"),
        ("generators.max.Wnid\n1\n", "Did you mean 'Wind'"),
        ("Esat\n1\n", "Did you mean 'East'"),
        ("East,buses.load.East\n1,2\n", "two columns for bus East"),
    ],
)
def test_a_bad_table_of_scenarios_is_named(tmp_path, kind, text, message):
    (tmp_path / "hours.csv").write_text(text)
    own = {} if kind is dm.Nodal else {"bid_limit": 1}
    with pytest.raises(dm.InputError, match=rf"hours\.csv.*{message}"):
        kind(**towns(), scenarios=tmp_path / "hours.csv", **own)


def test_a_row_that_cannot_be_switched_says_why():
    market = dm.Nodal(**towns(150, {"reactance": [0, 0, 0]}))
    with pytest.raises(dm.InputError, match=r"lines\.status\.NS must stay 1 .* without reactance"):
        market.replace({"lines.status.NS": 0})
    market = dm.Nodal(**towns(150, {"reactance": [0, 0, 0], "status": [1, 1, 0]}))
    with pytest.raises(dm.InputError, match=r"lines\.status\.NS must stay 0"):
        market.replace({"lines.status.NS": 1})


def test_nobody_bids_at_a_bus_that_an_outage_leaves_without_a_price():
    keys = towns(0, scenarios={"lines.status.ES": [1, 0], "lines.status.NS": [1, 0]}, bid_limit=5)
    assert dm.VirtualBidding(**keys).bid_buses == ("North", "East")
    with pytest.raises(dm.InputError, match="nobody can bid at bus São Paulo"):
        dm.VirtualBidding(**keys, bid_buses=["São Paulo"])


def test_names_with_brackets_and_accents_are_found_in_addresses():
    market = dm.Nodal(**towns(generators={"name": ["Wind", "Unit [2]"]}))
    assert output_entry(market, "dispatch.Unit [2]") == ("dispatch", (1,))
    assert output_entry(market, "price.Sa\u0303o Paulo") == ("price", (2,))
    pasted = dm.Nodal(**towns(generators={"name": ["Ridge\xa0Wind", "Gas"]}))
    assert output_entry(pasted, "dispatch.Ridge Wind") == ("dispatch", (0,))
    assert Resolver(market).spelling("Generators.Max.unit [2]") == "generators.max.Unit [2]"
