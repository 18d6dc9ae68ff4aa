"""Sweeps into Zarr stores. The expected values are those of the same sweep in memory."""

import errno
import itertools
import json
import shutil
import signal
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import diffmarket as dm
from diffmarket.analysis.sweeps import local, targets
from diffmarket.analysis.sweeps.identity import identity
from diffmarket.analysis.sweeps.plan import Plan
from diffmarket.io.results import read_results, write_results
from tests.analysis.scale_study import (
    AXES,
    CHUNKS,
    MARKET,
    assert_same,
    files,
    in_small_chunks,
    start,
    sweep,
)


@pytest.fixture(autouse=True)
def solved(monkeypatch):
    """Makes chunks small, and lists those that are solved."""
    chunks, solve_chunk = [], targets.solve_chunk
    monkeypatch.setattr(dm.Flexible, "batching", in_small_chunks)
    monkeypatch.setattr(targets, "solve_chunk", lambda p, i: chunks.append(i) or solve_chunk(p, i))
    return chunks


@pytest.fixture
def expected(solved):
    results = sweep()
    solved.clear()
    return results


@pytest.fixture
def store(tmp_path):
    return tmp_path / "sweep.zarr"


@pytest.fixture
def one_thread(monkeypatch):
    monkeypatch.setattr(local, "cores", lambda: 1)
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])


def written(store):
    """The chunks that have all their files."""
    keys = ("status/c.{}.0", "regret/c.{}.0", "commitment/c.{}.0", "profit/c.{}.0.0", "kink/c.{}.0")
    return {i for i in range(CHUNKS) if all((store / key.format(i)).exists() for key in keys)}


def assert_unreadable(store):
    with pytest.raises(dm.InputError, match=r"unfinished|no file|not a saved sweep"):
        read_results(store)
    for consolidated in (None, False):
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(store, consolidated=consolidated)


def interrupt(store, **options):
    def progress(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(out=store, progress=progress, **options)


@pytest.mark.parametrize("consolidated", [None, False])
def test_plain_xarray_opens_a_store(store, expected, consolidated):
    assert_same(sweep(out=store), expected)
    plain = xr.open_zarr(store, consolidated=consolidated)
    xr.testing.assert_equal(plain, expected)
    assert (plain.status == "invalid").sum().values == 7
    assert (plain.status == "unverified").sum().values == 28
    assert plain.profit.sel(firm="gas").units == "$/h"
    assert plain.attrs["diffmarket_version"] == dm.__version__
    assert plain.attrs["format_version"] == 1


def test_the_recorded_study_rebuilds_the_market(store):
    study = json.loads(sweep(out=store).attrs["study"])
    assert study.pop("market") == "flexible"
    axes, options = study.pop("sweep"), {k: study.pop(k) for k in ("outputs", "wrt", "verify")}
    assert_same(dm.sweep(dm.Flexible(**study), axes, **options), read_results(store))


def test_a_store_of_format_1_opens():
    """Written by version 0.1.0; never write it again. Price takers offer at cost, so the load that
    they serve is their total output, and equal prices share it in inverse proportion to cost."""
    results = read_results(Path(__file__).parent / "stores" / "format-1.zarr")
    assert results.status.values.tolist() == [["invalid", "solved"]] * 3
    assert json.loads(results.attrs["study"])["model"] == "competitive"
    output = results.inflexible_output.sel({"demand.std": 1.0})
    assert output.units == "MW"
    shares = output / output.sum("inflexible_firm")
    np.testing.assert_allclose(shares.sel(inflexible_firm="coal"), 4 / 7)
    assert results.inflexible_output.sel({"demand.std": -1.0}).isnull().all()


def test_a_finished_store_is_neither_solved_nor_written_again(store, solved):
    first = sweep(out=store).load()
    before, reports = files(store), []
    solved.clear()
    assert_same(sweep(out=store, progress=lambda *counts: reports.append(counts)), first)
    assert (solved, reports, files(store)) == ([], [(35, 35)], before)


def test_a_run_resumes_from_every_state_that_a_kill_can_leave(
    store, expected, solved, one_thread, monkeypatch
):
    states = []

    def copied_first(change):
        def wrapped(*arguments, **options):
            if store.exists() and not copying:
                copying.append(True)
                states.append(shutil.copytree(store, store.with_name(f"{len(states)}.zarr")))
                copying.clear()
            return change(*arguments, **options)

        return wrapped

    copying = []
    with monkeypatch.context() as patch:
        for owner, name in (Path, "replace"), (Path, "mkdir"), (shutil, "rmtree"):
            patch.setattr(owner, name, copied_first(getattr(owner, name)))
        sweep(out=store)
    assert {len(written(state)) for state in states} == set(range(CHUNKS + 1))
    for state in states:
        if (state / "zarr.json").exists():
            assert_same(read_results(state), expected)
        else:
            assert_unreadable(state)
        lacking = sorted(set(range(CHUNKS)) - written(state))
        solved.clear()
        assert_same(sweep(out=state), expected)
        assert solved == lacking
        assert files(state).keys() == files(store).keys()


@pytest.mark.parametrize("room", [0, 3, 12, 21, 26])
def test_a_full_disk_is_an_error_after_which_the_run_resumes(
    store, expected, solved, monkeypatch, room
):
    count, write = itertools.count(), Path.write_bytes

    def write_or_fail(path, content):
        if next(count) < room:
            return write(path, content)
        write(path, content[: len(content) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_or_fail)
        with pytest.raises(dm.InputError, match="No space left"):
            sweep(out=store)
    assert_unreadable(store)
    lacking = set(range(CHUNKS)) - written(store)
    solved.clear()
    assert_same(sweep(out=store), expected)
    assert sorted(solved) == sorted(lacking)


def test_an_interrupted_run_resumes_with_its_progress(store, expected, one_thread):
    interrupt(store)
    assert_unreadable(store)
    reports = []
    assert_same(sweep(out=store, progress=lambda done, total: reports.append(done)), expected)
    assert reports == [10, 20, 30, 35]


@pytest.mark.slow
def test_a_live_run_is_refused_and_a_killed_one_resumed(store, expected, solved):
    script = (
        "from diffmarket.analysis.sweeps import local\n"
        "local.cores = lambda: 1\n"
        "study.sweep(out=sys.argv[1], progress=lambda done, _: done == 20 and input('held\\n'))"
    )
    with start(script, store) as other:
        assert other.stdout.readline() == "held\n"
        before = files(store)
        with pytest.raises(dm.InputError, match="being written by another run"):
            sweep(out=store)
        assert files(store) == before
        other.kill()
        assert other.wait() == -signal.SIGKILL
    assert_unreadable(store)
    assert_same(sweep(out=store), expected)
    assert sorted(solved) == [2, 3]


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: b"x" + content[1:]])
def test_a_damaged_chunk_is_never_read_and_is_solved_again(store, expected, solved, damage):
    sweep(out=store)
    chunk = store / "commitment" / "c.2.0"
    chunk.write_bytes(damage(chunk.read_bytes()))
    with pytest.raises(ValueError, match="checksum"):
        read_results(store).load()
    solved.clear()
    assert_same(sweep(out=store), expected)
    assert solved == [2]


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"market": MARKET.replace({"flexible_cost.gas": 1.0 + 1e-15})}, "flexible_cost"),
        ({"market": MARKET.replace(policy="economic-curtailment")}, "policy"),
        ({"axes": AXES | {"demand.std": [1.0, 100.0, 150.0, 200.0, 250.0]}}, "sweep"),
        ({"axes": dict(reversed(AXES.items()))}, "sweep"),
        ({"outputs": ["commitment"]}, "outputs"),
        ({"wrt": ["subsidy"]}, "wrt"),
        ({"verify": True}, "verify"),
    ],
)
def test_another_study_is_refused(store, one_thread, finished, change, named):
    sweep(out=store) if finished else interrupt(store)
    before = files(store)
    with pytest.raises(dm.InputError, match=rf"different study \(it differs in {named}\)"):
        sweep(out=store, **change)
    assert files(store) == before


@pytest.mark.parametrize("key", ["payoffs", "constraints", "equalities", "derived"])
def test_a_game_is_known_by_what_its_functions_compute(key):
    def run(best):
        def function(x, p):
            value = -((x - p["a"] * best) ** 2)
            return {"value": value} if key == "derived" else value

        given = {"payoffs": lambda x, p: -(x**2), key: function}
        game = dm.Game(**given, start=[0.0], parameters={"a": 1.0})
        return identity(Plan(game, {"a": [1.0, 2.0]}))["fingerprint"]

    assert run(np.array([1.0])) == run(np.array([1.0])) != run(np.array([2.0]))


@pytest.mark.parametrize(
    "inside", [lambda f: f, jax.jit, jax.checkpoint], ids=["bare", "jit", "remat"]
)
@pytest.mark.parametrize("kind", [np.array, jax.numpy.array])
def test_a_game_is_known_by_the_large_constants_in_its_payoffs(inside, kind):
    def run(last):
        demand = kind([*range(364), last], float)
        payoffs = inside(lambda x, p: -((x - p["a"] * demand) ** 2).mean(keepdims=True))
        game = dm.Game(lambda x, p: payoffs(x, p), [0.0], parameters={"a": 1.0})
        return identity(Plan(game, {"a": [1.0, 2.0]}))["fingerprint"]

    assert run(1) == run(1) != run(2)


def test_another_release_does_not_add_to_a_store(store, one_thread, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("diffmarket.analysis.sweeps.dataset.version", lambda name: "0.0.1")
        interrupt(store)
    with pytest.raises(dm.InputError, match=r"written by diffmarket 0\.0\.1"):
        sweep(out=store)


@pytest.mark.parametrize(
    "make",
    [
        lambda path: path.write_text("notes"),
        lambda path: path.mkdir() or (path / "notes.txt").write_text("notes"),
        lambda path: path.mkdir() or (path / "zarr.json").write_text("[1"),
        lambda path: xr.Dataset({"status": ("x", [1.0])}).to_zarr(path, consolidated=False),
        lambda path: write_results(sweep(), path),
    ],
)
def test_what_a_sweep_did_not_write_is_refused(store, make):
    make(store)
    before = files(store.parent)
    for write in (lambda: sweep(out=store)), (lambda: write_results(sweep(), store)):
        with pytest.raises(dm.InputError, match="left as it is"):
            write()
    assert files(store.parent) == before


def test_an_empty_folder_is_used(store, expected):
    store.mkdir()
    assert_same(sweep(out=store), expected)


@pytest.mark.parametrize(
    "labels", [["peak", "night", "été"], pd.date_range("2024-03-01", periods=3, freq="h")]
)
def test_names_and_labels_come_back(store, labels):
    market = MARKET.replace(flexible_cost={"../../a 50%": 1.0, "b\\c": 1.5})
    columns = {"flexible_cost.../../a 50%": [1.0, 2.0, 3.0], "flexible_cost.b\\c": [2.0, 1.0, 3.0]}
    options = {"market": market, "axes": None, "scenarios": pd.DataFrame(columns, labels)}
    assert_same(sweep(out=store, **options), sweep(**options))
    assert list(store.parent.iterdir()) == [store]


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".parquet", ".csv"])
def test_a_store_converts_to_every_format(store, expected, suffix):
    write_results(sweep(out=store), copy := store.with_name(f"copy{suffix}"))
    found = read_results(copy)
    assert found.status.values.tolist() == expected.status.values.tolist()
    np.testing.assert_array_equal(found.profit, expected.profit)
