"""PyPSA networks as tables: what carries over, what is refused, and the lines that remove it."""

import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from diffmarket.errors import InputError
from diffmarket.formats.pypsa_network.opening import is_network
from diffmarket.formats.pypsa_network.tables import read_network
from tests.pypsa_networks import HOURS, forbid_connections, optimized, small_network, using_pypsa


@pytest.fixture(scope="module")
def original():
    return small_network()


@pytest.fixture
def n(original):
    with using_pypsa():
        return original.copy()


def changed(n, code):
    names = {"n": n, "np": np, "pd": pd}
    with using_pypsa():
        exec(code, names)
    return names["n"]


def test_tables_hold_the_first_snapshot_and_snapshots_only_what_varies(n):
    tables, snapshots, notes = read_network(n)
    assert tables["buses"]["load"].tolist() == [0, 0, 80, 8]
    assert tables["lines"]["name"].tolist() == ["NS", "Step"]
    assert tables["lines"]["reactance"] == pytest.approx([0.1, 0.05])
    assert tables["generators"]["max"].tolist() == [20, 300]
    assert tables["dc_lines"]["efficiency"].tolist() == [0.8]
    assert snapshots.to_dict("list") == {
        "time": list(HOURS),
        "buses.load.Town": [80, 90, 100, 40],
        "generators.max.Wind": [20, 50, 90, 100],
    }
    assert notes == ()


def test_reading_leaves_the_network_as_it_was(n, original):
    read_network(n)
    with using_pypsa():
        assert n.equals(original)


@pytest.mark.parametrize("snapshots", [["now"], [3, 1], ["winter", "summer"]])
def test_snapshots_that_are_not_dates_label_scenarios(n, snapshots):
    n = changed(n, f"n.set_snapshots({snapshots})")
    assert read_network(n).snapshots.to_dict("list") == {"scenario": snapshots}


@pytest.mark.parametrize(("name", "export"), [("a b.nc", "netcdf"), ("folder", "csv_folder")])
def test_a_saved_network_is_read_offline_and_in_silence(
    n, name, export, tmp_path, monkeypatch, caplog, capfd
):
    path = tmp_path / name
    changed(n, f"n.export_to_{export}({str(path)!r})")
    attempts = forbid_connections(monkeypatch)
    caplog.clear()
    with caplog.at_level(logging.DEBUG):
        saved = read_network(path)
    assert is_network(path)
    assert attempts == []
    assert [record for record in caplog.records if record.name.startswith("pypsa")] == []
    assert capfd.readouterr() == ("", "")
    assert saved.snapshots.to_dict("list") == read_network(n).snapshots.to_dict("list")
    np.testing.assert_equal(saved.tables, read_network(n).tables)
    changed(n, f"n.export_to_{export}({str(path)!r})")


def test_logging_is_not_configured_by_reading(n, monkeypatch):
    root = logging.getLogger()
    monkeypatch.setattr(root, "handlers", [])
    level = root.level
    read_network(n)
    assert (root.handlers, root.level) == ([], level)


STORAGE = 'n.add("StorageUnit", "Dam", bus="North", p_nom=5)'
CURVE = 'n.add("{}", "Curved", {}, p_nom=9, {}={{0.0: 0.0, 0.5: 0.4, 1.0: 0.6}})'
REFUSED = {
    "storage units.*'Dam'": STORAGE,
    "stores.*'Tank'": 'n.add("Store", "Tank", bus="North", e_nom=5)',
    "processes.*'Kiln'": 'n.add("Process", "Kiln", bus0="North", bus1="Isle", p_nom=5)',
    "global constraints.*'CO2'": 'n.add("GlobalConstraint", "CO2", constant=5)',
    "commitment.*Generator 'Wind'": 'n.generators.loc["Wind", "committable"] = True',
    "commitment.*Link 'Cable'": 'n.links["committable"] = True',
    "maintenance.*'Wind', 'Gas 1'": 'n.generators["maintainable"] = True',
    "extendable.*Generator": 'n.generators["p_nom_extendable"] = True',
    "extendable.*Line 'NS'": 'n.lines["s_nom_extendable"] = True',
    "extendable.*Transformer": 'n.transformers["s_nom_extendable"] = True',
    "p_nom_set of Link": 'n.links["p_nom_set"] = 4.0',
    "ramp_limit_up of Generator": 'n.generators["ramp_limit_up"] = 0.1',
    "ramp_limit_down of Link": 'n.links_t.ramp_limit_down["Cable"] = [np.nan, 0.1, 0.2, 0.3]',
    "ramp_limit_start_up": 'n.generators["ramp_limit_start_up"] = 0.1',
    "ramp_limit_shut_down": 'n.generators["ramp_limit_shut_down"] = 0.1',
    "e_sum_min": 'n.generators["e_sum_min"] = 1.0',
    "e_sum_max": 'n.generators["e_sum_max"] = 1.0',
    "delay of Link": 'n.links["delay"] = 1',
    "bus2 of Link 'CHP'": 'n.add("Link", "CHP", bus0="North", bus1="Isle", bus2="Town", p_nom=4)',
    "varies.*efficiency": 'n.links_t.efficiency["Cable"] = [0.7, 0.8, 0.9, 0.8]',
    "varies.*phase_shift": 'n.transformers_t.phase_shift["Step"] = [0.0, 1, 2, 3]',
    "phase shifts to be optimised": 'n.transformers["phase_shift_max"] = 5.0',
    "angle limits beside": 'n.transformers[["phase_shift", "v_ang_max"]] = 1.0, 3.0',
    "piecewise.*marginal_cost": CURVE.format("Generator", 'bus="North"', "marginal_cost"),
    "piecewise.*efficiency": CURVE.format("Link", 'bus0="North", bus1="Isle"', "efficiency"),
    "stochastic.*'low', 'high'": 'n.set_scenarios({"low": 0.5, "high": 0.5})',
    "weightings": 'n.snapshot_weightings["objective"] = [1.0, 0, 1, 1]',
    "(?s)ramp limits.*commitment|commitment.*ramp limits.*storage": (
        f'{STORAGE}; n.generators[["committable", "ramp_limit_up"]] = True, 0.5'
    ),
}


def remedied(n, cause):
    with pytest.raises(InputError, match=cause) as error:
        read_network(n)
    lines = str(error.value).partition("in PyPSA:\n")[2].splitlines()
    return changed(n, "\n".join(line.strip() for line in lines))


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_not_modelled_is_refused_with_a_line_that_removes_it(n, cause):
    read_network(remedied(changed(n, REFUSED[cause]), cause))


@pytest.mark.slow
@pytest.mark.parametrize("cause", REFUSED)
def test_pypsa_solves_what_the_line_leaves(n, cause):
    optimized(remedied(changed(n, REFUSED[cause]), cause))


def test_the_line_for_a_solved_expansion_keeps_what_was_built(n):
    n = changed(n, 'n.lines[["s_nom_extendable", "capital_cost"]] = True, 1.0')
    optimized(n)
    assert read_network(remedied(n, "extendable")).tables["lines"]["limit"][0] == pytest.approx(90)


def test_every_attribute_of_the_installed_pypsa_is_accounted_for(n):
    from diffmarket.formats.pypsa_network import refusals

    known = [refusals._CARRIED.pattern, refusals._WITHOUT_EFFECT.pattern, *refusals._REASONS]
    for kind in refusals._KINDS:
        defaults = n.c[kind].defaults
        inputs = defaults.index[defaults.status.str.contains("Input")]
        assert inputs[~inputs.str.fullmatch("|".join(known))].tolist() == []
    kinds = {*refusals._KINDS, *refusals._KINDS_WITHOUT_CONSTRAINTS, *refusals._KIND_REASONS}
    assert n.all_components == kinds


@pytest.mark.parametrize(
    ("code", "note"),
    [
        ('n.snapshot_weightings["objective"] = 3.0', "for one hour of each snapshot"),
        ('n.add("ShuntImpedance", "Coil", bus="Town", g=0.1)', "'Coil' takes no power"),
        ('n.lines["v_ang_min"] = -5.0', "v_ang_min of a Line has no effect"),
        ('n.loads_t.p_set["Hoems"] = 1.0', "'Hoems' belongs to no Load"),
        ('n.lines_t["s_nom"] = n.loads_t.p_set.set_axis(["NS"], axis=1)', "no time series s_nom"),
        ('n.add("Transformer", "NS", bus0="North", bus1="Town", s_nom=1)', "'Transformer NS'"),
        ('n.add("Transformer", "T", bus0="North", bus1="Town", active=False)', "Left out.*'T'"),
    ],
)
def test_what_changes_no_answer_gets_a_note(n, code, note):
    (found,) = read_network(changed(n, code)).notes
    assert pd.Series([found]).str.contains(note).all()


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ('n.lines["bus1"] = "Sud"', "Line 'NS': there is no bus 'Sud'"),
        ('n.loads["bus"] = ""', "Load 'Homes': there is no bus ''"),
        ('n.lines["type"] = "thick"', "thick"),
        ('n.lines["s_nom"] = -1.0', "Line 'NS': s_nom × s_max_pu must be at least 0"),
        ('n.transformers["s_nom"] = 0.0', "Transformer 'Step': its impedance is not finite"),
        ("n.loads_t.p_set.iloc[2] = np.nan", "'Homes' at snapshot 2030-03-01 02:00:00: p_set is m"),
        ("n.loads_t.p_set = n.loads_t.p_set.iloc[:3]", "03:00:00: p_set is missing"),
        ('n.generators["p_min_pu"] = 0.3', "'Wind' at snapshot .* 00:00:00: no output is between"),
        ('n.generators["p_set"] = 30.0', "'Wind' at snapshot .*: p_set fixes its output outside"),
        ('n.generators["marginal_cost"] = "dear"', "marginal_cost of a Generator is not a number"),
        ('n.generators["marginal_cost"] = np.inf', "marginal_cost is infinite"),
        ('n.generators["marginal_cost_quadratic"] = -1.0', "must be at least 0"),
        ('n.generators["sign"] = 0.0', "sign must not be 0"),
        ('n.generators["active"] = False', "no active generator"),
        ('n.links["efficiency"] = 0.0', "Link 'Cable': efficiency must be above 0"),
        ('n.links.drop(columns="p_nom", inplace=True)', "table of links has no column p_nom"),
        ("import pypsa; n = pypsa.NetworkCollection([n])", "give one of its networks"),
    ],
)
def test_bad_values_are_named(n, code, cause):
    with pytest.raises(InputError, match=f"^the PyPSA network: .*{cause}"):
        read_network(changed(n, code))


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such file"), (b"", "not a netCDF file"), (b"\x89HDF\r\n", "PyPSA cannot read it")],
)
def test_a_file_that_is_no_network_is_named(n, tmp_path, content, cause):
    if content is not None:
        (tmp_path / "grid.nc").write_bytes(content)
    with pytest.raises(InputError, match=f"grid.nc: .*{cause}"):
        read_network(tmp_path / "grid.nc")


def test_a_folder_of_our_own_tables_is_not_taken_for_a_network(tmp_path):
    (tmp_path / "buses.csv").write_text("ID; Load\nNorth; 5\n")
    with pytest.raises(InputError, match="its tables are not PyPSA's"):
        read_network(tmp_path)


def test_without_pypsa_the_error_says_how_to_install_it(tmp_path, monkeypatch):
    (tmp_path / "buses.csv").write_text("name\nNorth\n")
    monkeypatch.setitem(sys.modules, "pypsa", None)
    with pytest.raises(InputError, match=r"pip install 'diffmarket\[pypsa\]'"):
        read_network(tmp_path)


@pytest.mark.slow
def test_pypsa_is_not_imported_with_the_package():
    code = "import sys, diffmarket.cli; sys.exit('pypsa' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
