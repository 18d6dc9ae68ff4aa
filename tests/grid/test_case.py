"""Cases as grids. Expected values follow from the numbers written here."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffmarket import InputError
from diffmarket.formats.matpower import read_matpower
from diffmarket.grid import from_case
from diffmarket.grid.case import MOST_BUSES
from diffmarket.grid.costs import read_curve

DC_LINES = Path(__file__).parents[1] / "cases/inputs/grid-dcline.m"
TABLES = "bus", "gen", "branch", "gencost", "dcline", "dclinecost"


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        ("bus", 1, 1, 1, "bus 1 is listed twice"),
        ("bus", 1, 1, 2.5, "must be a whole number"),
        ("bus", 2, 2, 7, "the type is 7"),
        ("bus", 2, 3, np.nan, "Pd .* must be a finite number"),
        ("gen", 1, 1, 99, "there is no bus 99"),
        ("gen", 2, 10, 500, "no output is between Pmin, 500, and Pmax, 300"),
        ("branch", 1, 2, 99, "there is no bus 99"),
        ("branch", 0, 4, np.inf, "x .* must be a finite number"),
        ("branch", 0, 6, -5, "rateA is negative"),
        ("branch", 0, 12, 400, "angmin, 400, is above angmax"),
        ("gencost", 1, 1, 3, "cost model must be 1"),
        ("gencost", 1, 4, 5, "n is 5, but only 2 numbers follow"),
        ("dcline", 0, 17, 1, "loss1 must be below 1"),
    ],
)
def test_a_bad_number_names_its_line(table, row, column, value, message):
    case = read_matpower(DC_LINES)
    case[table][row, column - 1] = value
    line = case["lines"][table][row]
    with pytest.raises(InputError, match=rf"line {line}: {table} row {row + 1}: .*{message}"):
        from_case(case)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([2, 0, 0, 4, 1, 0, 5, 0, 0, 0], "degree 3"),
        ([2, 0, 0, 3, -1, 5, 0, 0, 0, 0], "not convex"),
        ([1, 0, 0, 3, 0, 0, 10, 100, 20, 199.9], "falls from 10 to 9.99"),
        ([1, 0, 0, 3, 0, 0, 10, 100, 10, 200], "must rise"),
    ],
)
def test_unsupported_costs_are_refused_only_in_service(row, message):
    case = read_matpower(DC_LINES)
    case["gencost"] = np.vstack([row, np.pad(case["gencost"][1:], ((0, 0), (0, 4)))])
    with pytest.raises(InputError, match=message):
        from_case(case)
    case["gen"][0, 7] = 0
    assert 0 not in from_case(case).layout.segment_unit


@given(st.lists(st.sampled_from([0, 0, -9e-4, 2e-4, 3.0]), min_size=1, max_size=7))
def test_a_piecewise_cost_is_the_largest_of_its_lines(rises):
    slopes, output = 10 + np.cumsum(rises), 10.0 * np.arange(len(rises) + 1)
    money = np.append(0, np.cumsum(10 * slopes))
    curve = read_curve(np.r_[1, 0, 0, len(output), np.c_[output, money].ravel()])
    at = np.linspace(-50, 150, 81)[:, None]
    bends = np.maximum(at - np.array(curve.breakpoints), 0) @ np.diff(curve.slopes)
    expected = (money[:-1] + slopes * (at - output[:-1])).max(axis=1)
    assert np.all(np.diff(curve.breakpoints) > 0)
    np.testing.assert_allclose(
        curve.constant + curve.slopes[0] * at[:, 0] + bends, expected, 0, 1e-8
    )


@settings(max_examples=200)
@given(st.randoms(use_true_random=False))
def test_a_mutated_case_is_a_grid_or_an_input_error(random):
    case = read_matpower(DC_LINES)
    for _ in range(random.randint(1, 3)):
        table = case[random.choice(TABLES)]
        place = random.randrange(len(table)), random.randrange(table.shape[1])
        table[place] = random.choice([0, 1, 2, 3, 4, -1, 0.5, 1e30, np.inf, -np.inf, np.nan])
    try:
        layout = from_case(case).layout
    except InputError as error:
        layout, message = None, str(error)
    assert layout.balances >= 1 if layout else DC_LINES.name in message


def test_too_large_a_grid_is_refused_at_once():
    case = read_matpower(DC_LINES)
    with pytest.raises(InputError, match="at most 12,000"):
        from_case(case | {"bus": np.zeros((MOST_BUSES + 1, 13))})
    many = {name: np.repeat(case[name], 3500, axis=0) for name in ("gen", "gencost", "branch")}
    with pytest.raises(InputError, match="too large"):
        from_case(case | many)


def test_layouts_are_equal_unless_something_fixed_differs():
    case = read_matpower(DC_LINES)
    layout = from_case(case).layout
    case["bus"][1, 2], case["branch"][0, 3] = 5, 0.3
    case["branch"][0, 10] = case["gen"][0, 7] = 0
    assert from_case(case).layout == layout == pickle.loads(pickle.dumps(layout))
    case["branch"][0, 8] = 0.9
    assert from_case(case).layout != layout
