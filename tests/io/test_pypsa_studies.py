"""PyPSA networks as studies and grids, against PyPSA's own costs and prices."""

import json
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import diffmarket as dm
from diffmarket.cli import run
from diffmarket.report.subject import Subject
from tests.pypsa_networks import (
    HOURS,
    forbid_connections,
    optimized,
    random_network,
    small_network,
    using_pypsa,
)

SMALL_COSTS = [3500, 2500, 2500, 0]


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    attempts = forbid_connections(monkeypatch)
    yield
    assert attempts == []


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, n = tmp_path_factory.mktemp("pypsa"), small_network()
    with using_pypsa():
        n.snapshot_weightings["objective"] = 2.0
        n.export_to_netcdf(folder / "network.nc")
        n.export_to_csv_folder(folder / "tables")
    return folder


def assert_agrees(n, tolerance=1e-6, **options):
    study = dm.read_study(n)
    hours = dm.sweep(study.market, scenarios=study.scenarios, outputs=["production_cost", "price"])
    cost, price = optimized(n, **options)
    assert (hours.status == "solved").all()
    assert hours.production_cost.values == pytest.approx(cost, rel=1e-7)
    ours = hours.price.transpose("scenario", "bus").values
    assert ours == pytest.approx(price[[str(x) for x in hours.bus.values]].values, abs=tolerance)


def seeds(quick, count):
    return [pytest.param(k, marks=() if k == quick else pytest.mark.slow) for k in range(count)]


@pytest.mark.parametrize("seed", seeds(1, 12))
def test_a_random_network_clears_as_in_pypsa(seed):
    assert_agrees(random_network(seed))


@pytest.mark.parametrize("seed", seeds(0, 4))
def test_quadratic_costs_clear_as_in_pypsa(seed):
    exact = {"qp_regularization_value": 1e-12}
    assert_agrees(random_network(seed, quadratic=True), 1e-3, solver_options=exact)


ODDITIES = {
    "mixed carriers": (
        'n.buses.loc["North", "carrier"] = "DC"; '
        'n.add("Line", "a", bus0="North", bus1="South", x=10, r=4, s_nom=9)'
    ),
    "series capacitor": 'n.add("Line", "a", bus0="North", bus1="South", x=-40, s_nom=17)',
    "angle limit": 'n.transformers["v_ang_max"] = 2.0; n.add("Generator", "Oil", bus="Town", '
    "p_nom=99, marginal_cost=200)",
    "no limits": 'n.lines["s_nom"] = n.generators.loc["Gas 1", "p_nom"] = float("inf")',
    "fixed link": 'n.links["p_set"] = 5.0; n.add("Generator", "Oil", bus="Isle", p_nom=9, '
    "marginal_cost=20)",
    "steady series": 'n.links_t.efficiency["Cable"] = 0.5',
    "odd names": 'n.add("Generator", [" a ", "b[0]", "1", "01", "x=y", "time"], bus="Town", '
    "p_nom=3)\nfor name in n.generators.index[2:]: n.generators_t.p_max_pu[name] = [0, 1, 0.5, 1]",
    "one bus": 'n.remove("Bus", ["North", "Town", "Isle"]); n.remove("Line", "NS"); '
    'n.remove("Link", "Cable"); n.remove("Transformer", "Step"); '
    'n.loads["bus"] = n.generators["bus"] = "South"',
}


@pytest.mark.slow
@pytest.mark.parametrize("oddity", ODDITIES)
def test_an_odd_network_clears_as_in_pypsa(oddity):
    n = small_network()
    with using_pypsa():
        exec(ODDITIES[oddity], {"n": n})
    assert_agrees(n)


@pytest.mark.slow
def test_lines_without_reactance_carry_all_the_flow():
    """`Network.optimize()` does not return from this network, so the answer is worked out."""
    n = small_network()
    with using_pypsa():
        n.add("Line", ["a", "b"], bus0="North", bus1="South", s_nom=[5, 9])
    assert dm.solve(dm.Nodal(n)).production_cost == pytest.approx(50 * (90 - 14))


@pytest.mark.slow
def test_investment_periods_switch_assets_in_and_out():
    n = random_network(0)
    with using_pypsa():
        n.investment_periods = [2030, 2040]
        n.investment_period_weightings["objective"] = [1.0, 0.5]
        n.generators.loc["unit 7", ["build_year", "lifetime"]] = 2010, 25
        n.lines.loc["7", "build_year"] = n.links.loc["link 0", "build_year"] = 2035
    assert dm.read_study(n).scenarios["scenario"][4] == "2040 2030-03-01 00:00:00"
    assert_agrees(n, multi_investment_periods=True)


@pytest.mark.parametrize("name", ["network.nc", "tables"])
def test_a_saved_network_is_a_study_and_a_grid(saved, name):
    study = dm.read_study(saved / name)
    assert study.scenarios["time"].tolist() == list(HOURS)
    result = dm.solve(study.market).to_dict()
    assert result == dm.solve(dm.Nodal(saved / name)).to_dict()
    outputs = result["outputs"]
    assert outputs["dispatch"] == pytest.approx({"Wind": 20, "Gas 1": 70})
    assert outputs["dc_flow"] == pytest.approx({"Cable": 10})
    assert outputs["price"]["Isle"] == pytest.approx(62.5)


def test_a_networks_notes_stay_with_its_grid(saved):
    market, hours = dm.Nodal(saved / "network.nc"), dm.read_study(saved / "network.nc").scenarios
    weightings, first = dm.solve(market.replace(shortage_price=900)).notes
    assert "snapshot_weightings" in weightings
    assert "first snapshot" in first
    assert dm.sweep(market, {"load_scale": [1]}).attrs["notes"].splitlines() == [weightings, first]
    assert dm.sweep(market, scenarios=hours).attrs["notes"] == weightings
    assert dm.solve(dm.Nodal(saved / "network.nc", scenarios=hours)).notes == (weightings,)


def test_a_study_file_and_virtual_bidding_take_a_network_as_grid(saved):
    (saved / "study.toml").write_text('market = "nodal"\ngrid = "network.nc"\n')
    markets = (
        dm.read_study(saved / "study.toml").market,
        dm.VirtualBidding(small_network(), scenarios={"Town": [70, 90]}, bid_limit=5),
    )
    for market in markets:
        assert market.buses.load.tolist() == [0, 0, 80, 8]


def test_the_commands_solve_and_sweep_a_network(saved, capsys):
    network, out = str(saved / "network.nc"), saved / "hours.csv"
    assert run(["solve", network, "--json", "--set", "generators.max.Wind=30"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["outputs"]["production_cost"] == pytest.approx(3000)
    assert "snapshot_weightings" in result["notes"][0]
    assert run(["sweep", network, "--out", str(out)]) == 0
    assert "snapshot_weightings" in capsys.readouterr().err
    assert pd.read_csv(out)["production_cost"].tolist() == pytest.approx(SMALL_COSTS)


def test_a_report_tells_a_network_from_its_sweep(saved):
    study = Subject.of(saved / "network.nc")
    dm.write_results(study.sweep, saved / "swept.nc")
    assert Subject.of(saved / "swept.nc").statuses == study.statuses != {}
    assert Subject.of(study.study).market is not None


def test_a_network_in_which_nothing_varies_can_be_swept():
    n = small_network()
    with using_pypsa():
        n.set_snapshots(HOURS[:1])
    study = dm.read_study(n)
    hours = dm.sweep(study.market, scenarios=study.scenarios)
    assert hours.production_cost.values == pytest.approx(SMALL_COSTS[:1])


def test_a_saved_sweep_is_not_taken_for_a_network(saved):
    dm.sweep(dm.Nodal(saved / "network.nc"), {"load_scale": [1.0]}, out=saved / "sweep.nc")
    with pytest.raises(dm.InputError, match=r"sweep\.nc: .*read_results"):
        dm.read_study(saved / "sweep.nc")


@pytest.mark.parametrize("read", [dm.read_study, dm.Nodal])
def test_other_tools_are_named_as_a_study_and_as_a_grid(read, tmp_path):
    (tmp_path / "grid.raw").write_text("0, 100.0, 33")
    with pytest.raises(dm.InputError, match="PSS/E"):
        read(tmp_path / "grid.raw")
    with pytest.raises(dm.InputError, match="to_mpc"):
        read(type("pandapowerNet", (dict,), {})())


def test_a_mat_file_is_a_grid_and_not_a_study(tmp_path):
    bus, gen = np.zeros((1, 13)), np.zeros((1, 10))
    bus[0, :3], gen[0, [0, 7, 8]] = (1, 3, 40), (1, 1, 90)
    case = {"baseMVA": 100, "bus": bus, "gen": gen, "branch": [], "gencost": [2, 0, 0, 2, 7, 0]}
    savemat(tmp_path / "case.mat", {"mpc": case})
    assert dm.solve(dm.Nodal(tmp_path / "case.mat")).production_cost == pytest.approx(280)
    with pytest.raises(dm.InputError, match=r'grid = "case\.mat"'):
        dm.read_study(tmp_path / "case.mat")


def test_the_german_grid_clears_to_pypsas_costs(data):
    network = data / "pypsa/scigrid-de-no-storage.nc"
    if not network.exists() or not find_spec("pypsa"):
        pytest.skip("needs the pypsa extra, and pypsa/ in the public data (see docs/data.md)")
    study = dm.read_study(network)
    known = pd.read_csv(data / "pypsa/scigrid-de-no-storage-costs.csv", parse_dates=["snapshot"])
    hours = dm.sweep(study.market, scenarios=study.scenarios, outputs=["production_cost"])
    assert study.scenarios["time"].tolist() == known["snapshot"].tolist()
    assert hours.production_cost.values == pytest.approx(known["production_cost"].values, rel=1e-7)
