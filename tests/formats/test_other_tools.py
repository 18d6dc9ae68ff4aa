"""Binary MATPOWER files, and the grids of tools that are only named."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from diffmarket.errors import InputError
from diffmarket.formats.matpower import read_matpower
from diffmarket.formats.other_tools import refuse_other_tools

CASE = read_matpower(Path(__file__).parents[1] / "cases/inputs/grid-dcline.m")
MPC = {key: value for key, value in CASE.items() if key not in ("lines", "path")}


def saved(tmp_path, variables, **options):
    savemat(tmp_path / "case.mat", variables, **options)
    return read_matpower(tmp_path / "case.mat")


@pytest.mark.parametrize("name", ["mpc", "results"])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_file_holds_the_same_case(tmp_path, name, compressed):
    more = {"bus_name": np.array(["a", "b"], object), "A": np.empty((0, 0))}
    more["userfcn"] = {"status": {"dcline": 1}}
    case = saved(tmp_path, {name: MPC | more, "other": 3}, do_compression=compressed)
    for key, value in MPC.items():
        np.testing.assert_array_equal(case[key], value)


def test_bare_variables_are_version_1(tmp_path):
    flows = np.column_stack([MPC["branch"][:, :11], np.full((len(MPC["branch"]), 2), 7.0)])
    bare = {key: MPC[key] for key in ("baseMVA", "bus", "gencost")}
    case = saved(tmp_path, bare | {"gen": MPC["gen"][:, :10], "branch": flows})
    assert (case["branch"][:, 11:13] == [-360, 360]).all()


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"x": 1}, "holds no MATPOWER case"),
        ({"a": MPC, "b": MPC}, "several cases, a, b"),
        ({"mpc": {k: v for k, v in MPC.items() if k != "gencost"}}, "has no gencost"),
        ({"mpc": MPC | {"gen": "none"}}, "gen must be a matrix of numbers"),
        ({"mpc": MPC | {"bus": MPC["bus"][:, :4]}}, "bus needs at least 13 columns"),
        ({"mpc": MPC | {"version": "3"}}, "version must be 1 or 2"),
        ({"mpc": MPC | {"internal": {"a": 1}, "dcline": [[0, 2]]}}, "pandapower does not convert"),
    ],
)
def test_a_bad_case_is_named(tmp_path, variables, cause):
    with pytest.raises(InputError, match=cause):
        saved(tmp_path, variables)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"MATLAB 7.3 MAT-file", "'-v7'"), (b"", "is damaged"), (b"mpc.bus = [];" * 20, "is damaged")],
)
def test_a_mat_file_that_cannot_be_read_is_named(tmp_path, content, cause):
    (tmp_path / "case.MAT").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_matpower(tmp_path / "case.MAT")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.RAW", b"0, 100.0, 33", "PSS/E.*psse2mpc"),
        ("a.rawx", b'{"network": {}}', "PSS/E"),
        ("a.h5", b"\x89HDF", "export_to_netcdf"),
        ("a.p", b"\x80\x02}", "from_pickle"),
        ("a.json", b'{\n "_module": "pandapower.auxiliary",\n "_class": "pandapowerNet"', "to_mpc"),
    ],
)
def test_another_tools_file_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        refuse_other_tools(tmp_path / name)


def test_a_pandapower_network_gets_the_line_that_converts_it():
    with pytest.raises(InputError, match=r'to_mpc\(net, "grid.mat"'):
        refuse_other_tools(type("pandapowerNet", (dict,), {})())
