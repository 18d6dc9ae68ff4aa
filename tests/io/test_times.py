"""A `time` column: from every kind of table, through a sweep, to every kind of file and back."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import diffmarket as dm
from diffmarket.analysis.scenarios import read_scenarios
from diffmarket.cli.sweep import _preview
from diffmarket.formats.frames import MemoryTable
from diffmarket.formats.stamps import times_of

#: The night on which New York's clocks went back, out of order.
CLOCK = ["2024-11-03 02:00", "2024-11-03 01:00", "2024-11-03 01:00"]
OFFSETS = ["2024-11-03 02:00-05:00", "2024-11-03 01:00-04:00", "2024-11-03 01:00-05:00"]
UTC = ["2024-11-03 07:00", "2024-11-03 05:00", "2024-11-03 06:00"]
NAIVE = pd.to_datetime(CLOCK)
ZONED = pd.to_datetime(UTC, utc=True).tz_convert("America/New_York")
LOADS = {"demand[0]": [300.0, 600.0, 150.0]}


@pytest.fixture(scope="module")
def market():
    """Price takers: the price is a fifteenth of the demand."""
    return dm.TwoStage([0.2, 0.1], [300.0], strategic="none")


def sweep(market, table, axes=None, **options):
    options |= {"outputs": ["price_day_ahead"], "verify": False}
    return dm.sweep(market, axes, scenarios=table, **options)


def assert_times(found, expected):
    assert found.dtype.kind == "M"
    np.testing.assert_array_equal(found, np.array(expected, "M8"))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (CLOCK, CLOCK),
        (OFFSETS, UTC),
        (NAIVE, CLOCK),
        (NAIVE.as_unit("ns"), CLOCK),
        (np.array(CLOCK, "M8[m]"), CLOCK),
        (list(np.array(CLOCK, "M8[m]")), CLOCK),
        (list(NAIVE.to_pydatetime()), CLOCK),
        (NAIVE.to_period("h"), CLOCK),
        (pd.Categorical(NAIVE), CLOCK),
        (pd.Series(NAIVE).astype("timestamp[ns][pyarrow]"), CLOCK),
        ([NAIVE[0], *CLOCK[1:]], CLOCK),
        (ZONED, UTC),
        (list(ZONED), UTC),
        ([dt.datetime.fromisoformat(text) for text in OFFSETS], UTC),
        ([dt.date(2024, 2, 29)], ["2024-02-29"]),
        (pd.period_range("2024Q3", periods=1, freq="Q"), ["2024-07-01"]),
        (np.array(["2024-01-01T00:00:00.25"], "M8"), ["2024-01-01T00:00:00.25"]),
    ],
)
def test_times_in_memory(cells, expected):
    assert_times(times_of(MemoryTable({"time": cells}), "time").values, expected)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (pd.to_datetime([CLOCK[0], None]), "the cell is empty"),
        ([ZONED[0], pd.NaT], "the cell is empty"),
        (pd.PeriodIndex([CLOCK[0], None], freq="h"), "the cell is empty"),
        ([CLOCK[0], None], "the cell is empty"),
        ([CLOCK[0], " "], "the cell is empty"),
        ([CLOCK[0], 7], "'7' is not a date.*head the column 'scenario'"),
        ([NAIVE[0], dt.time(1)], "'01:00:00' is not a date"),
        ([ZONED[0], NAIVE[1]], ".* has no offset"),
        ([OFFSETS[0], CLOCK[1]], ".* has no offset"),
    ],
)
def test_a_time_that_cannot_be_read_names_its_row(market, cells, cause):
    with pytest.raises(dm.InputError, match=f"the table, row 2, column 'time': {cause}"):
        read_scenarios(market, {"time": cells, "demand[0]": [1, 2]})


def test_other_faults_are_named(market, tmp_path):
    (path := tmp_path / "hours.csv").write_text("Time,demand[0]\n2024-02-28,1\n\n2024-02-30,2\n")
    for table, message in [
        (path, r"hours.csv, row 4, column 'Time': '2024-02-30' is not a date"),
        ({"time": CLOCK, "TIME": CLOCK}, "two columns for time"),
        ({"time": [[1, 2]]}, "row 1, column 'time'"),
        ({"demand[0]": NAIVE.as_unit("ns")}, "holds times, not numbers"),
        (pd.DataFrame(LOADS, pd.to_datetime([*CLOCK[:2], None])), "row 3.*empty"),
    ]:
        with pytest.raises(dm.InputError, match=message):
            read_scenarios(market, table)


SAVED = {
    "frame": lambda frame, path: frame,
    "arrow": lambda frame, path: pa.table(frame),
    "index": lambda frame, path: frame.set_index("TIME").rename_axis(None),
    "text index": lambda frame, path: frame.astype({"TIME": str}).set_index("TIME"),
    "xarray": lambda frame, path: frame.set_index("TIME").to_xarray(),
    "csv": lambda frame, path: frame.to_csv(path) or path,
    "parquet": lambda frame, path: frame.to_parquet(path) or path,
    "parquet index": lambda f, path: f.set_index("TIME").rename_axis(None).to_parquet(path) or path,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False) or path,
}


@pytest.mark.parametrize(
    ("way", "zoned"), [*((way, False) for way in SAVED), *((way, True) for way in list(SAVED)[:-1])]
)
def test_every_kind_of_table_gives_the_same_dates(market, tmp_path, way, zoned):
    frame = pd.DataFrame({"TIME": ZONED if zoned else NAIVE} | LOADS)
    found = read_scenarios(market, SAVED[way](frame, tmp_path / "hours.xlsx"))
    assert_times(found.labels, UTC if zoned else CLOCK)
    assert (found.times.is_utc, found.time_name) == (zoned, "scenario")
    assert list(found.columns) == ["demand[0]"]


@pytest.mark.parametrize(
    "table",
    [
        {"scenario": list("abc"), "time": ZONED} | LOADS,
        pd.DataFrame({"scenario": list("abc")} | LOADS, ZONED),
        pd.DataFrame({"time": ZONED} | LOADS, list("abc")),
    ],
)
def test_named_scenarios_keep_their_times_beside_them(market, table):
    results = sweep(market, table)
    assert results.scenario.values.tolist() == list("abc")
    assert_times(results.time.values, UTC)
    assert (results.time.dims, results.time.time_zone) == (("scenario",), "UTC")
    assert _preview(results, False).header[:3] == ["scenario", "time (UTC)", "status"]


def test_an_index_of_hours_stays_as_it_is(market):
    table = pd.DataFrame(LOADS, pd.Index([7, 8, 9], name="time"))
    assert read_scenarios(market, table).labels.tolist() == [7, 8, 9]


def test_a_game_still_sweeps_its_parameter_called_time():
    game = dm.Game(lambda x, given: -((x - given["time"]) ** 2), [0.0], parameters={"time": 1.0})
    results = dm.sweep(game, scenarios=pd.DataFrame({"Time": [1.0, 2.0, 3.0]}, NAIVE), verify=False)
    assert results.time.values.tolist() == [1, 2, 3]
    assert_times(results.scenario.values, CLOCK)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".nc", ".zarr"])
@pytest.mark.parametrize(
    "labels",
    [
        {"time": CLOCK},
        {"time": OFFSETS},
        {"scenario": ["2024-11-03", "2024-11-04", "2024-11-04"], "time": OFFSETS},
        {"time": np.array(["1500-01-01", "2024-01-01T00:00:00.25", "2024"], "M8")},
    ],
    ids=["repeated", "utc", "named", "odd"],
)
def test_dates_come_back_from_every_file(market, tmp_path, labels, suffix):
    axes = {"cost[1]": [0.1, 0.3]}
    results = sweep(market, labels | LOADS, axes)
    sweep(market, labels | LOADS, axes, out=tmp_path / f"a{suffix}")
    dm.write_results(dm.read_results(tmp_path / f"a{suffix}"), tmp_path / f"b{suffix}")
    for name in "ab":
        found = dm.read_results(tmp_path / f"{name}{suffix}")
        xr.testing.assert_equal(found, results)
        for coordinate in {"scenario", "time"} & set(results.coords):
            assert found[coordinate].attrs == results[coordinate].attrs


def test_other_programs_see_dates_in_utc(market, tmp_path):
    results = sweep(market, {"time": OFFSETS} | LOADS)
    for suffix in ".csv", ".parquet", ".nc":
        dm.write_results(results, tmp_path / f"a{suffix}")
    assert (tmp_path / "a.csv").read_text().splitlines()[1].startswith("2024-11-03 07:00:00Z,300,")
    assert pd.read_parquet(tmp_path / "a.parquet").scenario.tolist() == list(ZONED)
    assert_times(xr.load_dataset(tmp_path / "a.nc").scenario.values, UTC)
    assert _preview(results, False).rows[0] == ["2024-11-03 07:00", "unverified", "20"]


def test_a_store_resumes_only_with_the_same_times(market, tmp_path):
    named, path = {"scenario": list("abc")} | LOADS, tmp_path / "a.zarr"
    first = sweep(market, named | {"time": OFFSETS}, out=path).load()
    (path / "price_day_ahead" / "c.0").unlink()
    xr.testing.assert_identical(sweep(market, named | {"time": ZONED}, out=path), first)
    for other in UTC, OFFSETS[::-1]:
        with pytest.raises(dm.InputError, match="a different study"):
            sweep(market, named | {"time": other}, out=path)


def test_calibrate_and_optimize_take_times(market):
    table, over = {"Time": OFFSETS} | LOADS, {"cost[1]": (0.05, 0.5)}
    observed = table | {"price_day_ahead": [30, 60, 15]}
    fit = dm.calibrate(market, observed=observed, over=over, starts=1)
    assert fit.parameters["cost[1]"] == pytest.approx(0.2)
    assert list(fit.residuals.index) == list(ZONED)
    assert json.loads(json.dumps(fit.to_dict()))["time"][0] == "2024-11-03T07:00:00+00:00"
    design = dm.optimize(market, over=over, minimize="price_day_ahead", scenarios=table, starts=1)
    assert design.objective == pytest.approx(350 / 25)
    assert_times(design.result.scenario.values, UTC)
    assert design.result.scenario.time_zone == "UTC"
