"""A grid with awkward names, through every file, command and picture."""

import io
import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import LineCollection

import diffmarket as dm
from diffmarket.analysis.scenarios import read_scenarios
from diffmarket.cli import run
from diffmarket.engine.display import Table, aligned

BUSES = ["bus 7", 'St. John\'s, "NL"', "São Paulo", "東京", "2", "Time"]
UNITS = ["a=b", "Gas 1/2", "Unit [2]"]
LINES = ["N;E;x", "1", "%41", "spare $a$", "x.y", "z|w", "a\\b"]
#: A triangle with a tail. Line "1" carries two thirds of what the first bus sends and a third of
#: what the second does, so its 80 MW bind at 90 and 60 MW, and the prices are 10, 30 and 50.
STUDY = {
    "market": "nodal",
    "shortage_price": 1000,
    "buses": {"id": BUSES, "load": [0, 0, 120, 10, 10, 10]},
    "lines": {
        "name": LINES,
        "from": [BUSES[i] for i in (0, 0, 1, 0, 2, 3, 4)],
        "to": [BUSES[i] for i in (1, 2, 2, 3, 3, 4, 5)],
        "reactance": [1] * 7,
        "limit": [500, 80, 500, 500, 500, 500, 500],
        "status": [1, 1, 1, 0, 1, 1, 1],
    },
    "generators": {
        "name": UNITS,
        "bus": BUSES[:3],
        "cost_linear": [10, 30, 5],
        "max": [200, 200, 50],
        "status": [1, 1, 0],
    },
    "sweep": {"generators.max.Gas 1/2": [100, 200], "lines.status.1": [0, 1]},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("names") / "study.json"
    path.write_text(json.dumps(STUDY))
    return dm.read_study(path)


def swept(study, **options):
    table = {"東京": [10, 20], BUSES[1]: [0, 1], "lines.limit.%41": [500, 400], "2": [10, 10]}
    options |= {"outputs": ["price", "dispatch", "flow"], "wrt": ["generators.cost_linear.Gas 1/2"]}
    return dm.sweep(study.market, study.sweep, scenarios=table, **options)


def panels(figure):
    return {axes.get_title("left"): axes for axes in figure.axes if axes.get_title("left")}


def bars(axes):
    names = [label.get_text() for label in axes.get_yticklabels()]
    return dict(zip(names, [bar.get_width() for bar in axes.patches], strict=True))


@pytest.mark.parametrize("suffix", [".parquet", ".nc", ".zarr"])
def test_names_come_back_from_files(study, tmp_path, suffix):
    results = swept(study)
    swept(study, out=tmp_path / f"a{suffix}")
    dm.write_results(dm.read_results(tmp_path / f"a{suffix}"), tmp_path / f"b{suffix}")
    for name in "ab":
        xr.testing.assert_equal(dm.read_results(tmp_path / f"{name}{suffix}"), results)


def test_names_come_back_from_csv(study, tmp_path):
    results = swept(study, out=tmp_path / "a.csv")
    found = dm.read_results(tmp_path / "a.csv")
    found = found.rename(price_entry="bus", dispatch_entry="generator", flow_entry="line")
    xr.testing.assert_equal(
        found[["price", "dispatch", "flow"]], results[["price", "dispatch", "flow"]]
    )
    slope = found["d_price.São Paulo_d_generators.cost_linear.Gas 1/2"]
    assert slope.values[1, 1, 0] == pytest.approx(2)


def test_set_takes_any_name(study, capsys):
    settings = "generators.cost_linear.a=b=20", "generators.cost_linear.Gas 1/2 = 40", "東京=10"
    assert run(["solve", str(study.path), "--json", *(f"--set={x}" for x in settings)]) == 0
    price = json.loads(capsys.readouterr().out)["outputs"]["price"]
    assert price == pytest.approx(dict(zip(BUSES, [20, 40, 60, 60, 60, 60], strict=True)))


def test_a_bus_called_time_leaves_the_time_column_alone(study):
    table = read_scenarios(study.market, {"time": ["2024-01-01"], "buses.load.Time": [1]})
    assert (table.labels.dtype.kind, list(table.columns)) == ("M", ["buses.load.Time"])


def test_wide_letters_and_accents_stay_in_their_columns():
    table = Table(["bus", "x"], [["東京", "1"], ["Sa\u0303o", "2"]])
    assert aligned(table).splitlines() == ["bus   x", "----  -", "東京  1", "Sa\u0303o   2"]


def test_the_schematic_names_buses_and_dashes_outages(study):
    figure = dm.plot(study.market, "prices")
    grid, by_bus = (panels(figure)[f"{name} ($/MWh)"] for name in ("Price", "Price by bus"))
    assert [text.get_text() for text in grid.texts] == BUSES
    assert [label.get_text() for label in by_bus.get_xticklabels()] == BUSES
    plain, congested, out = (x for x in grid.collections if isinstance(x, LineCollection))
    assert [len(x.get_segments()) for x in (plain, congested, out)] == [5, 1, 1]
    np.testing.assert_array_equal(out.get_segments()[0], [grid.texts[i].xy for i in (0, 3)])
    assert out.get_linestyle()[0][1]
    figure.savefig(io.BytesIO(), bbox_inches="tight")


def test_letters_that_the_usual_font_lacks_come_from_another(study):
    name = "\N{MATHEMATICAL BOLD FRAKTUR CAPITAL A}"  # in the STIX fonts that Matplotlib ships
    results = xr.Dataset({"status": (name, ["solved"] * 2), "price": (name, [1.0, 2.0])})
    assert len(dm.plot(results).axes[0].xaxis.label.get_fontfamily()) == 2


def test_gains_add_up_generators_and_loads(study):
    found = panels(dm.plot(study.market.replace({"generators.max.a=b": 50}), "gains"))
    totals = {"generator profit": 1000, "payment": -4500}
    assert bars(found["Surplus ($/h)"]) == pytest.approx(totals)
    assert bars(found["Generator profit ($/h)"]) == pytest.approx(
        {"a=b": 1000} | dict.fromkeys(UNITS[1:], 0)
    )


def test_a_status_has_no_elasticity_and_is_listed_by_name(study, tmp_path):
    axes = {"lines.status.1": [0, 1], "generators.cost_linear.Gas 1/2": [30, 31]}
    results = dm.sweep(study.market, axes | {"generators.max.Unit [2]": [1]})
    assert list(bars(panels(dm.plot(results, "elasticities"))["Production cost"])) == list(axes)[1:]
    dm.write_report(results, path := tmp_path / "page.html")
    assert "has no effect: generator Unit [2]" in path.read_text()
    dm.write_report(study.market, path)
    assert "6 of 7 in service; out: spare $a$" in path.read_text()


def test_observed_names_are_found_whatever_their_case_and_spaces(study):
    observed = {"são paulo": [120, 125], "Price.SA\u0303O  PAULO": [64, 64]}
    over = {"generators.cost_linear.Gas 1/2": (20, 50)}
    fit = dm.calibrate(study.market, observed=observed, over=over, starts=1)
    assert list(fit.parameters.values()) == pytest.approx([37])
    assert list(fit.residuals) == ["price.São Paulo"]


def test_a_bus_named_like_an_output_is_told_its_address():
    generators = {"bus": ["flow"], "cost_linear": [1], "max": [9]}
    market = dm.Nodal(buses={"id": ["flow"], "load": [1]}, generators=generators)
    with pytest.raises(dm.InputError, match=r"Write it as buses\.load\.flow"):
        dm.sweep(market, {"flow": [1, 2]})
