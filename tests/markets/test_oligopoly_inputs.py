"""The keys of `Oligopoly`: who owns what, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import diffmarket as dm

UNITS = {
    "name": ["Lake", "Hill", "Port", "2"],
    "bus": ["East", "East", "West", "West"],
    "cost_linear": [10.0, 20.0, 30.0, 40.0],
    "cost_quadratic": 0.05,
    "max": 100.0,
}
KEYS = {
    "buses": {"id": ["East", "West"], "load": [80.0, 120.0]},
    "lines": {"from": ["East"], "to": ["West"], "reactance": [0.1], "limit": [50.0]},
    "generators": UNITS,
    "firms": {"A": ["Lake", "Port"], "B": ["Hill"]},
    "elasticity": 0.4,
    "reference_price": 40.0,
}


def market(**changes):
    return dm.Oligopoly(**KEYS | changes)


def test_generators_are_listed_by_name_or_row_and_a_name_wins():
    listed = market(firms={"A": [1, "port "], "B": np.array([2])})
    assert listed.firms == {"A": ["Lake", "Port"], "B": ["2"]}


@pytest.mark.parametrize("form", ["map", "frame", "csv", "xlsx"])
def test_a_column_of_owners_stands_in_for_firms(form, tmp_path):
    table = UNITS | {"owner": ["A", "B", "A", None]}
    if form != "map":
        table = pd.DataFrame(table).rename(columns={"owner": "Owner"})
    if form in ("csv", "xlsx"):
        path = tmp_path / f"units.{form}"
        (table.to_csv if form == "csv" else table.to_excel)(path, index=False)
        table = path
    owned = market(generators=table, firms=None)
    assert owned.firms == KEYS["firms"]
    assert owned.replace(settlements=2).firms == KEYS["firms"]
    assert not dm.solve(owned).notes
    assert (
        dm.solve(dm.Nodal(buses=KEYS["buses"], lines=KEYS["lines"], generators=table)).status
        == "solved"
    )


def test_firms_take_the_place_of_the_column_and_a_note_says_so():
    both = market(generators=UNITS | {"owner": ["X", "X", "", ""]})
    assert both.firms == KEYS["firms"]
    assert "owner" in dm.solve(both).notes[0]


def test_a_map_by_firm_takes_the_default_and_the_firms_order():
    given = market(conduct={"B": 0.5}, contracts={"B": 7, "A": -3}, elasticity={"West": 0.2})
    assert given.conduct.tolist() == [1, 0.5]
    assert given.contracts.tolist() == [-3, 7]
    assert given.elasticity.tolist() == [0, 0.2]
    assert given.replace({"contracts.B": 9}, settlements=2).contracts.tolist() == [-3, 9]
    assert market().conduct.shape == ()


def test_a_merger_joins_two_lists_and_raises_the_price():
    merged = market().replace(firms={"AB": ["Lake", "Port", "Hill"]})
    assert dm.solve(merged).price_hub > dm.solve(market()).price_hub + 1
    hedged = market(contracts={"A": 20})
    assert hedged.replace(firms=merged.firms, contracts=0).contracts.tolist() == [0]
    with pytest.raises(dm.InputError, match="give contracts anew"):
        hedged.replace(firms=merged.firms)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"firms": {"A": ["Lake"], "B": [1]}}, "generator Lake has two owners: A and B"),
        ({"firms": {"A": ["Lake", 1]}}, "firm A lists generator Lake twice"),
        ({"firms": {"A": ["Lak"]}}, "firms.A: unknown generator 'Lak'. Did you mean 'Lake'"),
        ({"firms": {"A": [0]}}, "firms.A: unknown generator '0'"),
        ({"firms": {"A": [5]}}, "firms.A: unknown generator '5'"),
        ({"firms": {"A": [1.5]}}, "firms.A: unknown generator '1.5'"),
        ({"firms": {"A": ["Lake"], "B": []}}, "firm B is empty"),
        ({"firms": {"A": "Lake"}}, "firms.A must be a list"),
        ({"firms": [[1], [2]]}, "firms must map each name"),
        ({"firms": {}}, "firms must map each name"),
        ({"firms": None}, "needs firms"),
        (
            {"firms": None, "generators": UNITS | {"owner": ["Elm", "elm", "", ""]}},
            "'Elm' and 'elm'",
        ),
        ({"elasticity": 0}, "conduct must be 0 unless some load is elastic"),
        ({"elasticity": 0, "conduct": {"A": 0}}, "conduct.B must be 0 unless some load is elastic"),
        ({"elasticity": [0.4, 0], "scenarios": {"East": [80, 0]}}, "elastic, in every scenario"),
        ({"reference_price": None}, "elasticity must be 0, unless reference_price is given"),
        ({"reference_price": [40, 0]}, "reference_price.West must be above 0"),
        ({"elasticity": [0.1] * 3}, "elasticity has 3 entries, but there are 2 buses"),
        ({"conduct": {"B": 1.5}}, "conduct.B must be from 0 to 1"),
        ({"conduct": {"C": 1}}, "conduct: unknown firm 'C'"),
        ({"conduct": {"A": 0}, "settlements": 2}, "conduct.A must be above 0 with two settlements"),
        ({"settlements": 3}, "settlements must be from 1 to 2"),
        ({"virtual_bidders": -1}, "virtual_bidders must be from 0"),
        ({"markup_buses": ["South"]}, "markup_buses: unknown bus id 'South'"),
        ({"markup_limit": -1}, "markup_limit must be at least 0"),
        (
            {"scenarios": {"half_width": [1, 1], "points": 10**5}},
            "scenarios: there are 10,000,000,000",
        ),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(dm.InputError, match=message):
        market(**changes)


def test_one_number_for_all_has_no_entries_and_the_error_says_what_to_write():
    with pytest.raises(dm.InputError, match=r"contracts is one number for all.*map"):
        market().replace({"contracts.A": 10})


def test_bids_need_two_settlements_and_every_firm():
    with pytest.raises(dm.InputError, match="set settlements = 2"):
        dm.clear(market(), [0, 0])
    with pytest.raises(dm.InputError, match="bids has no entry for B"):
        dm.best_response(market(settlements=2), {"A": 3})
