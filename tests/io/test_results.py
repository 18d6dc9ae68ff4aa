"""Saved sweeps. Files are checked with plain csv, pandas and xarray, and then read back."""

import csv
import errno
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import diffmarket as dm
from diffmarket.io import flat

FILES = [".csv", ".parquet", ".nc"]
AWKWARD = ["=1+1", "+a", "-b", "@c", "'=d", 'e, "f"; é/東京']


def sweep(cost, axes=None, **options):
    """Price takers: the price is the demand over the sum of 1/cost."""
    market = dm.TwoStage(cost, [300.0], strategic="none")
    options = {"outputs": ["price_day_ahead", "profit"], "verify": False} | options
    return dm.sweep(market, axes, **options)


@pytest.fixture(scope="module")
def grid():
    axes = {"demand[0]": [300.0, -1.0, 100.0], "cost.Coal": [0.3, 0.1]}
    return sweep({"Oil": 0.2, "Coal": 0.1}, axes, wrt=["cost"])


@pytest.fixture(scope="module")
def awkward():
    cost = dict.fromkeys(AWKWARD, 0.6)
    return sweep(cost, scenarios={"scenario": AWKWARD, "cost.=1+1": [0.6, 1, 2, 3, 4, -5]})


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def saved(results, path):
    dm.write_results(results, path)
    return path


@pytest.mark.parametrize("suffix", [".parquet", ".nc", ".zarr", ".PARQUET"])
@pytest.mark.parametrize("name", ["grid", "awkward"])
def test_a_sweep_comes_back_with_its_labels_units_and_order(request, tmp_path, name, suffix):
    results = request.getfixturevalue(name)
    found = dm.read_results(saved(results, tmp_path / f"sweep{suffix}"))
    xr.testing.assert_identical(found, results)
    assert list(found.data_vars) == list(results.data_vars)


@pytest.mark.parametrize("name", ["grid", "awkward"])
def test_csv_gives_back_every_bit_and_label(request, tmp_path, name):
    results = request.getfixturevalue(name)
    found = dm.read_results(saved(results, tmp_path / "sweep.csv")).rename(profit_entry="firm")
    kept = ["status", "regret", "price_day_ahead", "profit", "kink"]
    xr.testing.assert_equal(found[kept], results[kept])


def test_a_table_has_a_row_a_point_and_a_column_an_entry(grid, tmp_path):
    header, *rows = rows_of(saved(grid, tmp_path / "sweep.csv"))
    assert header == [
        *["demand[0]", "cost.Coal", "status", "regret"],
        *["price_day_ahead", "profit.Oil", "profit.Coal"],
        *["d_price_day_ahead_d_cost.Oil", "d_price_day_ahead_d_cost.Coal"],
        *["d_profit.Oil_d_cost.Oil", "d_profit.Oil_d_cost.Coal"],
        *["d_profit.Coal_d_cost.Oil", "d_profit.Coal_d_cost.Coal"],
        "kink",
    ]
    assert [row[:2] for row in rows] == [
        [d, c] for d in ("300", "-1", "100") for c in ("0.3", "0.1")
    ]
    assert rows[2][2:] == ["invalid", *[""] * 10, "false"]
    # At a price of 20, Oil's profit 20²/0.4 moves by 20/0.2 times the price's own 400/3.
    second = dict(zip(header, rows[1], strict=True))
    names = ["price_day_ahead", "profit.Oil", "profit.Coal", "d_profit.Oil_d_cost.Coal"]
    assert [float(second[name]) for name in names] == pytest.approx([20, 1000, 2000, 40_000 / 3])

    pd.testing.assert_frame_equal(
        pd.read_parquet(saved(grid, tmp_path / "sweep.parquet")),
        pd.read_csv(tmp_path / "sweep.csv"),
        check_dtype=False,
        rtol=1e-15,
    )


def test_participants_without_names_are_numbered(tmp_path):
    sweep([0.2, 0.1], scenarios={"cost[1]": [0.1, 0.3]}, out=(path := tmp_path / "sweep.csv"))
    assert rows_of(path)[0][:3] == ["scenario", "cost[1]", "status"]
    assert rows_of(path)[0][-3:] == ["profit[0]", "profit[1]", "kink"]
    np.testing.assert_allclose(dm.read_results(path).profit, [[1000, 2000], [3240, 2160]])


def test_plain_xarray_opens_netcdf(grid, tmp_path):
    xr.testing.assert_identical(xr.load_dataset(saved(grid, tmp_path / "sweep.nc")), grid)


def test_what_a_spreadsheet_would_run_stays_text_in_csv(awkward, tmp_path):
    results = awkward.rename({"cost.=1+1": "=a"})
    header, *rows = rows_of(path := saved(results, tmp_path / "sweep.csv"))
    assert header[:2] == ["scenario", "'=a"]
    assert header[-7:-1] == [f"profit.{name}" for name in AWKWARD]
    assert [row[0] for row in rows] == ["'=1+1", "'+a", "'-b", "'@c", "''=d", AWKWARD[-1]]
    assert rows[-1][1] == "-5"
    assert dm.read_results(path)["=a"].values[-1] == -5


@pytest.mark.parametrize("suffix", FILES)
@pytest.mark.parametrize(
    "labels",
    [["a", "b", "a"], [7, 3, 5], pd.date_range("2024-03-01", periods=3, freq="h")],
    ids=["repeated", "numbers", "hours"],
)
def test_rows_keep_their_labels_and_order(tmp_path, labels, suffix):
    table = pd.DataFrame({"cost[1]": [0.1, 0.3, 0.2]}, labels)
    sweep([0.2, 0.1], {"demand[0]": [300, 600]}, scenarios=table, out=tmp_path / f"a{suffix}")
    found = dm.read_results(tmp_path / f"a{suffix}")
    np.testing.assert_allclose(found.price_day_ahead.values.ravel(), [20, 36, 30, 40, 72, 60])
    own = found.scenario.values[:3]
    assert list(pd.to_datetime(own) if hasattr(labels, "freq") else own) == list(labels)


@pytest.mark.parametrize("suffix", [*FILES, ".zarr"])
@pytest.mark.parametrize("rows", [0, [2, 0]])
def test_part_of_a_sweep_can_be_saved(grid, tmp_path, suffix, rows):
    part = grid.isel({"demand[0]": rows})
    found = dm.read_results(saved(part, tmp_path / f"part{suffix}"))
    np.testing.assert_array_equal(found.profit.squeeze(), part.profit)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_long_table_is_written_in_blocks(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(flat, "_CELLS_AT_ONCE", 1)
    demand = np.arange(1.0, 2501.0)
    sweep([0.2, 0.1], {"demand[0]": demand}, out=(path := tmp_path / f"long{suffix}"))
    np.testing.assert_allclose(dm.read_results(path).price_day_ahead, demand / 15)


@pytest.mark.parametrize("suffix", FILES)
@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), dm.InputError), (KeyboardInterrupt(), None)],
)
def test_a_failed_write_leaves_the_old_file(grid, tmp_path, monkeypatch, suffix, fault, raised):
    (path := tmp_path / f"sweep{suffix}").write_text("old")

    def fail(descriptor):
        assert path.read_text() == "old"
        raise fault

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        with pytest.raises(raised or KeyboardInterrupt):
            dm.write_results(grid, path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
    assert dm.read_results(saved(grid, path)).status.size == 6
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [*FILES, ".zarr"])
def test_what_is_not_a_saved_sweep_is_bad_input(tmp_path, suffix):
    path = tmp_path / f"sweep{suffix}"
    with pytest.raises(dm.InputError, match="there is no file"):
        dm.read_results(path)
    path.write_text("hour,load\n1,2\n")
    with pytest.raises(dm.InputError, match="not a saved sweep"):
        dm.read_results(path)
    with pytest.raises(dm.InputError, match="dataset that sweep returns"):
        dm.write_results(xr.Dataset({"load": ("hour", [2.0])}), path)


@pytest.mark.parametrize("suffix", FILES)
def test_a_file_cut_short_is_bad_input(grid, tmp_path, suffix):
    path = saved(grid, tmp_path / f"sweep{suffix}")
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(dm.InputError, match=path.name):
        dm.read_results(path)


@pytest.mark.parametrize("suffix", [".parquet", ".nc", ".zarr"])
def test_a_later_format_is_refused(grid, tmp_path, suffix):
    path = saved(grid.assign_attrs(format_version=2), tmp_path / f"sweep{suffix}")
    with pytest.raises(dm.InputError, match="newer diffmarket"):
        dm.read_results(path)
