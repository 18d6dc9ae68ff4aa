"""Reading a virtual-bidding study. Nothing here is solved."""

import numpy as np
import pytest

import diffmarket as dm
from diffmarket.markets.network import scenarios

STUDY = {
    "buses": {"id": [30, 10, 20], "load": [100, 200, 0]},
    "lines": {"from": [30, 10], "to": [10, 20], "reactance": [0.1, 0.1]},
    "generators": {"bus": [30, 10], "cost_quadratic": [0.5, 1.25]},
    "scenarios": {"half_width": [10, 20, 0], "points": 2},
    "bid_limit": 15,
}


def build(**keys):
    return dm.VirtualBidding(**STUDY | keys)


def real_time(market):
    loads, weights = scenarios.loads(market.scenarios, market.buses.load, market.grid.layout)
    return np.asarray(loads).T.tolist(), np.asarray(weights).tolist()


def test_uniform_scenarios_are_all_combinations_of_midpoints():
    market = build(scenarios={"half_width": {10: 20, 30: 10}, "mean": [0, 0, 7], "points": 2})
    loads = [[95, 190, 7], [95, 210, 7], [105, 190, 7], [105, 210, 7]]
    assert real_time(market) == (loads, [0.25] * 4)


def test_a_file_replaces_only_its_own_buses(tmp_path):
    (tmp_path / "loads.csv").write_text("20; Weight ;30\n1,5;3;90\n2,5;1;110\n")
    market = build(scenarios={"file": tmp_path / "loads.csv"}).replace({"buses.load.10": 222})
    assert real_time(market) == ([[90, 222, 1.5], [110, 222, 2.5]], [0.75, 0.25])


def test_changing_a_choice_keeps_everything_else():
    market = build(bid_buses=[20], bid_paths=[[30, 10]], real_time_slope_factor=[2, 3])
    other = market.replace({"virtual_bidders": "competitive", "scenarios.points": 3})
    assert (other.bid_buses, other.bid_paths) == ((20,), ((30, 10),))
    assert len(real_time(other)[0]) == 9
    assert other.real_time_slope_factor.tolist() == [2, 3]


def test_traders_bid_everywhere_unless_paths_are_given():
    assert build().bid_buses == (30, 10, 20)
    assert build(bid_paths=[[30, 10]]).bid_buses == ()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bid_buses": [11]}, "bid_buses: .*11"),
        ({"bid_buses": [10, 10]}, "bus 10 twice"),
        ({"bid_buses": 10}, "must be a list"),
        ({"bid_buses": []}, "nothing to bid on"),
        ({"bid_paths": [[10, 99]]}, r"bid_paths\[0\]: .*99"),
        ({"bid_paths": [[10]]}, r"\[source, sink\]"),
        ({"fixed_bid": {"99": 1}}, "fixed_bid: .*99"),
        ({"bid_limit": None}, "give bid_limit"),
        ({"bid_limit": -1}, "bid_limit must be at least 0"),
        ({"real_time_slope_factor": 0.5}, "at least 1"),
        ({"real_time_slope_factor": [2, 2, 2]}, "3 entries"),
        ({"virtual_bidders": 0}, "from 1"),
        ({"virtual_bidders": "competetive"}, "competitive"),
        ({"risk": {"weight": 0.5, "level": 1}}, "risk.level"),
        ({"risk": {"weight": 0.5, "level": 0.9}, "virtual_bidders": 2}, "one trader only"),
        ({"scenarios": {"load": [[1, 2, 3]] * 2, "weight": [2, -1]}}, r"weight\[1\] .* at least 0"),
        ({"scenarios": {"load": [[1, 2, 3]], "weight": [0]}}, "0 everywhere"),
        ({"scenarios": {"load": [[1, 2]]}}, "each of the 3 buses"),
        ({"scenarios": {"half_width": [1, 1, 1], "points": 1000}}, "1,000,000,000 .* at most"),
        ({"scenarios": {"half_width": [1, 1, 1]}}, "points"),
        ({"scenarios": {"halfwidth": [1, 1, 1]}}, "half_width"),
        (
            {"lines": {"from": [30], "to": [10], "reactance": [1]}, "bid_buses": [20]},
            "no generator",
        ),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(dm.InputError, match=message):
        build(**keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [("10,weight\n5,1\n6,-2\n", "row 3, column 'weight'"), ("10,40\n5,1\n", "40")],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    (tmp_path / "loads.csv").write_text(text)
    with pytest.raises(dm.InputError, match=f"loads.csv.*{message}"):
        build(scenarios={"file": tmp_path / "loads.csv"})


def test_a_certain_bus_becomes_uncertain_only_if_listed():
    with pytest.raises(dm.InputError, match=r"scenarios\.buses"):
        build().replace({"scenarios.half_width.20": 5})
    listed = build(scenarios=STUDY["scenarios"] | {"buses": [20]})
    assert len(real_time(listed.replace({"scenarios.half_width.20": 5}))[0]) == 8


@pytest.mark.parametrize("kind", [dm.Nodal, dm.VirtualBidding])
def test_both_network_markets_take_the_same_addresses(kind):
    tables = {
        "buses": {"id": [7, 3], "load": [0.0, 50.0]},
        "lines": {"from": [7, 7], "to": [3, 3], "reactance": [0.1, 0.2], "limit": [10.0, 20.0]},
        "generators": {"bus": [7, 3], "max": [100.0, 200.0]},
    }
    own = {"scenarios": {"load": [[0.0, 60.0]]}, "fixed_bid": {}} if kind is not dm.Nodal else {}
    changes = {"lines.limit.1": 1.0, "lines.limit[1]": 2.0, "generators.max.2": 3.0, "3": 4.0}
    market = kind(**tables, **own).replace(changes)
    assert market.lines.limit.tolist() == [1, 2]
    assert (market.generators.max.tolist(), market.buses.load.tolist()) == ([100, 3], [0, 4])
    assert market.axes()["line"].keyed == (kind is dm.Nodal)
    with pytest.raises(dm.InputError, match=r"unknown entry of lines\.limit '0'"):
        market.replace({"lines.limit.0": 1.0})
