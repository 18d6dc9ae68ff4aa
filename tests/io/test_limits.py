"""Absurd sizes and arguments of the wrong kind are refused by name, before memory is taken."""

import io
import struct
import tracemalloc
import zlib
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

import diffmarket as dm
from diffmarket import cli

STUDY = 'market = "two-stage"\ncost = [1, 2, 3]\ndemand = [100, 200]\n'
AXIS = '"cost[{}]" = {{ from = 1, to = 2, points = 100_000_000 }}\n'
DOTS = ".".join("a" * 2000)
LONG = "a" * 300
MARKET = dm.TwoStage([0.2, 0.1], [300.0], strategic="none")
AXES = {"demand[0]": [300.0, 600.0]}
MASKED = np.ma.array([300.0, 1e20], mask=[False, True])


@pytest.fixture(autouse=True)
def little_memory():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (STUDY + "[sweep]\n" + "".join(map(AXIS.format, range(12))), "the sweep is too large"),
        (STUDY + f"{DOTS} = 1", "too many dots"),
        (STUDY + f"[sweep.{DOTS}]\nb = [1]", "too many dots"),
        (STUDY + f"sweep = {{ {DOTS} = [1] }}", "too many dots"),
        (STUDY + f"[sweep]\n{DOTS[:199]} = [1]", "nested more than"),
        (STUDY + f'[sweep]\n"{DOTS}" = [1]', "too many dots"),
        (STUDY + "spot_charge = " + "[" * 3000 + "]" * 3000, "nested too deep"),
        ((Path(__file__).parents[1] / "cases/faults/nested40.json").read_text(), "cost is nested"),
    ],
    ids=range(8),
)
def test_studies(text, cause, tmp_path, capsys):
    (path := tmp_path / "study").write_text(text)
    assert cli.run(["sweep", str(path)]) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert len(message) < 1000


@pytest.mark.parametrize(
    "arguments",
    [
        ["solve", "two-stage", "--set", "cost=" + "[" * 3000],
        ["solve", "two-stage", "--set", "cost=" + "[" * 3000 + "]" * 3000],
        ["solve", "two-stage", "--set", "cost=" + "[" * 40 + "1" + "]" * 40],
        ["solve", "two-stage", "--set", "spot_charge=" + "9" * 5000],
        ["solve", "two-stage", "--set", f"{DOTS}=1"],
        ["solve", f"{LONG}.toml"],
        ["sweep", "two-stage", "--scenarios", LONG],
        *(["sweep", "two-stage", "--out", LONG + x] for x in (".csv", ".zarr", "/a.nc")),
        ["report", f"{LONG}.nc"],
        ["report", "two-stage", "--out", f"{LONG}.html"],
        ["spreads", LONG],
        ["example", "--out", LONG],
    ],
    ids=lambda arguments: " ".join(arguments)[:40],
)
def test_command_lines(arguments, capsys):
    assert cli.run(arguments) == 2
    assert 10 < len(capsys.readouterr().err) < 1000


CALLS = {
    "too many values": [
        lambda: dm.sweep(MARKET, {"demand[0]": range(10**12)}),
        lambda: dm.sweep(MARKET, {"demand": [range(10**30)]}),
        lambda: dm.sweep(MARKET, scenarios={"demand[0]": np.broadcast_to(1, 10**12)}),
        lambda: dm.TwoStage(range(1, 10**12), [1]),
    ],
    "nested more than": [lambda: dm.TwoStage(reduce(lambda x, _: [x], range(5000), 1), [1])],
    "progress must be a function": [
        lambda: dm.sweep(MARKET, AXES, progress=True),
        lambda: dm.optimize(MARKET, maximize="spread", over={"demand[0]": [1, 2]}, progress=True),
    ],
    "expected the path of a file": [
        lambda: dm.sweep(MARKET, AXES, out=True),
        lambda: dm.sweep(MARKET, AXES, out=io.BytesIO()),
        lambda: dm.read_results(None),
        lambda: dm.write_report(MARKET, None),
    ],
    "name too long": [lambda: dm.read_results(f"{LONG}.nc"), lambda: dm.Nodal(f"{LONG}.m")],
    "must be true or false": [
        lambda: dm.solve(MARKET, verify=np.ones(2)),
        lambda: dm.sweep(MARKET, AXES, verify=np.ones(2)),
    ],
    "unknown kind of plot": [lambda: dm.plot(MARKET, kind=["gains"])],
    "takes a mapping": [lambda: MARKET.replace("x"), lambda: MARKET.replace([1])],
    "named by a string": [lambda: MARKET.replace({1: 2})],
    "a list of names": [
        lambda: dm.sweep(MARKET, AXES, outputs=True),
        lambda: dm.sweep(MARKET, AXES, wrt=[["cost"]]),
    ],
    "masked entries": [
        lambda: dm.TwoStage([1, 2], MASKED),
        lambda: MARKET.replace(cost=[1, np.ma.masked]),
        lambda: dm.Game(lambda x, p: -(x**2), [0.0], parameters={"a": [MASKED, MASKED]}),
    ],
}


@pytest.mark.parametrize(
    ("cause", "call"), [(cause, call) for cause, calls in CALLS.items() for call in calls]
)
def test_calls(cause, call):
    with pytest.raises(dm.InputError, match=cause):
        call()


def test_a_small_mat_file_cannot_unpack_to_a_huge_one(tmp_path):
    path = tmp_path / "case.mat"
    savemat(path, {"mpc": {"bus": csc_array((10**9, 13))}}, do_compression=True)
    with pytest.raises(dm.InputError, match="bus has the shape"):
        dm.Nodal(path)
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(10**6))
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(dm.InputError, match="unpacks to more than 512 MiB"):
        dm.Nodal(path)


def test_arrays_and_series_stand_for_lists_and_mappings():
    tracemalloc.stop()  # it slows compilation
    market = MARKET.replace(pd.Series({"cost[0]": 0.1, "demand[0]": 100}))
    assert market.cost.tolist() == [0.1, 0.1]
    names = np.array(["price_day_ahead", "spread"])
    results = dm.sweep(market, {"demand[0]": MASKED}, outputs=names, verify=False)
    assert results.status.values.tolist() == ["unverified", "invalid"]
    np.testing.assert_allclose(results.price_day_ahead, [15, np.nan])
