"""Whatever a case holds that changes the problem is honoured, noted or refused."""

from pathlib import Path

import numpy as np
import pytest
from pypower.toggle_dcline import toggle_dcline
from pypower.toggle_iflims import toggle_iflims
from scipy import sparse
from scipy.io import savemat

import diffmarket as dm
from diffmarket.formats.matpower import read_matpower

FAULTS = Path(__file__).parents[1] / "cases/faults"
BASE = (FAULTS / "one_edit.m").read_text().replace("mpc.branch(3, 6) = 80;", "")
INTERFACE = {"map": np.array([[1, 1], [1, 3]]), "lims": np.array([[1, -100, 100]])}


@pytest.fixture
def script(tmp_path):
    def write(more):
        (path := tmp_path / "case.m").write_text(f"{BASE}\n{more}\n")
        return path

    return write


@pytest.fixture
def case(script):
    return {k: v for k, v in read_matpower(script("")).items() if k not in ("lines", "path")}


@pytest.mark.parametrize(
    ("name", "cost", "note"),
    [
        ("iflim", 1500, "interface limits (mpc.if) that are not switched on"),
        ("pwl_repeat", 2100, None),
        ("pwl_round", 2100.606, "not quite convex in row 1"),
        ("one_edit", 2700, None),
    ],
)
def test_known_answers(name, cost, note):
    result = dm.solve(dm.Nodal(FAULTS / f"{name}.m"))
    assert float(result.production_cost) == pytest.approx(cost, abs=5e-4)
    assert [note in text for text in result.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("joint_cap", r"constraints of its own \(mpc.A\)"), ("iflim_on", "interface limits")],
)
def test_known_refusals(name, cause):
    with pytest.raises(dm.InputError, match=cause):
        dm.Nodal(FAULTS / f"{name}.m")


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("mpc.A = sparse([1 1], [4 5], [1 0.5], 1, 5);", "constraints of its own"),
        ("mpc.N = [0 0 0 1 0]; mpc.Cw = 5;", "costs of its own"),
        ("mpc = toggle_reserves(mpc, 'on');", "reserve requirements"),
        ("mpc = add_userfcn(mpc, 'formulation', @mine);", "extensions switched on"),
        ("mpc.gencost = [1 0 0 3 0 0 100 1001 300 3000; 2 0 0 2 30 0 0 0 0 0];", "not convex"),
        ("mpc.gencost = [1 0 0 3 0 0 0.01 0.2 300 3000; 2 0 0 2 30 0 0 0 0 0];", "not convex"),
        ("mpc.gencost = [1 0 0 3 0 0 100 1000 100 3000; 2 0 0 2 30 0 0 0 0 0];", "must rise"),
    ],
)
def test_statements_that_change_the_problem_are_refused(script, more, cause):
    with pytest.raises(dm.InputError, match=cause):
        dm.Nodal(script(more))


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"A": sparse.eye(5).tocsr()}, "constraints of its own"),
        ({"A": [[0, 0, 0, 1, 0.5]]}, "constraints of its own"),
        ({"N": np.ones((1, 5))}, "costs of its own"),
        ({"Cw": 5.0}, "costs of its own"),
        ({"userfcn": {"status": {"iflims": 1}}}, "interface limits"),
    ],
)
def test_fields_that_change_the_problem_are_refused(case, tmp_path, more, cause):
    savemat(path := tmp_path / "case.mat", {"mpc": case | more})
    for grid in case | more, path:
        with pytest.raises(dm.InputError, match=cause):
            dm.Nodal(grid)


def test_pypowers_switches(case):
    on = toggle_iflims(case | {"if": INTERFACE}, "on")
    with pytest.raises(dm.InputError, match="interface limits"):
        dm.Nodal(on)
    link = np.array([[1, 3, 1, 0, 0, 0, 0, 1, 1, 0, 10, 0, 0, 0, 0, 0, 0.0]])
    assert dm.solve(dm.Nodal(toggle_dcline(case | {"dcline": link}, "on"))).notes == ()


def test_other_tables_are_noted(case, script, tmp_path):
    more = {"if": INTERFACE, "storage": np.ones((1, 17)), "areas": np.ones((1, 2)), "f": 1.0}
    savemat(saved := tmp_path / "case.mat", {"mpc": case | more})
    text = (
        "mpc.if.map = [1 1]; mpc.storage = [1 2]; mpc.areas = [1 1]; mpc.switch = []; mpc.A = [];"
    )
    for grid in case | more, saved, script(text):
        first, second = dm.solve(dm.Nodal(grid)).notes
        assert "interface limits" in first
        assert second == "The case's mpc.storage cannot be modelled, and had no effect."


@pytest.mark.parametrize(
    ("edit", "limits"),
    [
        ("mpc.branch(end, 6) = 2 * mpc.branch(3, 6) - 5;", [0, 0, 175]),
        ("mpc.branch(:, 6) = 7;", [7, 7, 7]),
        ("mpc.branch(1:end-1, 6) = 7;", [7, 7, 90]),
        ("define_constants; mpc.branch([1 3], [RATE_A, RATE_B]) = 7;", [7, 0, 7]),
        ("mpc.branch(2:3, 6) = mpc.branch(1:2, 4) * 10;", [0, 1, 1]),
    ],
)
def test_entries_set_after_the_matrices(script, edit, limits):
    assert read_matpower(script(edit))["branch"][:, 5].tolist() == limits
