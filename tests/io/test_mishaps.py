"""Full disks, signals, damaged files and other file systems lose nothing and leave nothing."""

import csv
import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import diffmarket as dm
from diffmarket import cli
from diffmarket.io.stored_names import store_names

SAMPLES = Path(__file__).parents[1] / "released/0.1.0"
SUFFIXES = ".csv", ".parquet", ".nc", ".zarr"
NAMES = ["K", "k", "é", "e\u0301", "É", "a:b", "a*", "con", "NUL", "%4B"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX's signals and limits")


def python(code, *arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.run([sys.executable, "-c", code, *map(str, arguments)], **options)


def test_a_stores_folders_differ_on_any_file_system(tmp_path):
    def payoffs(x, parameters):
        return -((x - sum(n * parameters[name] for n, name in enumerate(NAMES))) ** 2)

    game = dm.Game(payoffs, [0.0], parameters=dict.fromkeys(NAMES, 0.0))
    table = {name: [1.0, n] for n, name in enumerate(NAMES[2:])}
    options = {"axes": {"K": [1.0], "k": [2.0, 3.0]}, "scenarios": table, "verify": False}
    expected = dm.sweep(game, **options)
    dm.sweep(game, out=tmp_path / "run.zarr", **options)
    dm.write_results(expected, tmp_path / "saved.zarr")
    for store in tmp_path.iterdir():
        folders = os.listdir(store)
        assert len({unicodedata.normalize("NFD", x).lower() for x in folders}) == len(folders)
        assert not [x for x in folders if re.search(r'(?i)[<>:"|?*]|\.$|^(con|nul)(\.|$)', x)]
        xr.testing.assert_equal(dm.read_results(store), expected)


def test_names_that_windows_or_zarr_would_take_for_others():
    names = {"con.a": "%63on.a", "cost.Ltd.": "cost.Ltd%2E", "Zarr.json": "Zarr%2Ejson"}
    names |= {"cost.Hydro": "cost.Hydro", "contracts": "contracts"}
    assert store_names(xr.Dataset(dict.fromkeys(names, 1.0))) == names


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "12"],
        ["1.10", "1.1"],
        ["1e3", "2"],
        ["$5", "(6)"],
        ["1,000", "2"],
        [2**60 + 1, 2**60],
    ],
    ids=str,
)
def test_csv_labels_come_back_as_written(labels, tmp_path):
    results = xr.Dataset({"status": ("scenario", ["solved"] * 2)}, {"scenario": labels})
    dm.write_results(results, tmp_path / "a.csv")
    assert dm.read_results(tmp_path / "a.csv").scenario.values.tolist() == list(map(str, labels))


@pytest.mark.parametrize("labels", [[0.5, 1.0], [20240101120000, -3]], ids=str)
def test_csv_labels_that_are_numbers_stay_so(labels, tmp_path):
    results = xr.Dataset({"status": ("scenario", ["solved"] * 2)}, {"scenario": labels})
    dm.write_results(results, tmp_path / "a.csv")
    assert dm.read_results(tmp_path / "a.csv").scenario.values.tolist() == labels


@pytest.mark.parametrize("mark", ";\t|")
def test_no_separator_frees_a_formula_in_csv(mark, tmp_path):
    name, path = f"a{mark}=1+1", tmp_path / "a.csv"
    results = xr.Dataset({"status": (name, ["solved"])}, {name: [name]})
    dm.write_results(results, path)
    assert path.read_text().splitlines() == [f'"{name}",status', f'"{name}","solved"']
    assert next(csv.reader(path.read_text().splitlines(), delimiter=mark))[0].startswith(name)
    assert dm.read_results(path)[name].values.tolist() == [name]


WRITE_ON_A_FULL_DISK = """
import resource, sys, numpy as np, xarray as xr, diffmarket as dm
values = np.random.default_rng(0).random(100_000)
results = xr.Dataset({"status": ("x", ["solved"] * values.size), "y": ("x", values)}, {"x": values})
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
for path in sys.argv[1:]:
    try:
        dm.write_results(results, path)
    except dm.InputError as error:
        print(error)
"""


@posix
def test_a_full_disk_is_an_error_in_every_format(tmp_path):
    ended = python(WRITE_ON_A_FULL_DISK, *(tmp_path / f"a{suffix}" for suffix in SUFFIXES))
    assert (ended.returncode, ended.stdout.count("cannot write")) == (0, len(SUFFIXES))
    assert os.listdir(tmp_path) == []


END_WHILE_WRITING = """
import os, signal, sys
from diffmarket.formats.atomic import replacing
with replacing(sys.argv[1]) as file, replacing(sys.argv[2]) as folder:
    file.write_text("new")
    (folder / "inner").mkdir(parents=True)
    os.kill(os.getpid(), signal.SIGTERM)
"""


@posix
def test_sigterm_leaves_no_draft(tmp_path):
    (old := tmp_path / "a.csv").write_text("old")
    assert python(END_WHILE_WRITING, old, tmp_path / "a.zarr").returncode == -signal.SIGTERM
    assert (os.listdir(tmp_path), old.read_text()) == (["a.csv"], "old")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_standard_output():
    with open("/dev/full", "w") as full:
        ended = python("from diffmarket.cli import main; main()", "example", stdout=full)
    assert (ended.returncode, ended.stderr) == (
        2,
        "error: cannot write the output: No space left on device\n",
    )


COMPILE = """
import jax
from diffmarket.cli.cache import cache_compilations
cache_compilations()
for function in jax.lax.sin, jax.lax.cos:
    print(jax.jit(function)(0.0))
"""


def test_a_damaged_compile_cache_heals(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_COMPILATION_CACHE_MAX_SIZE": "9999999",
    }
    python(COMPILE, env=os.environ | settings, check=True)
    sizes = {path: path.stat().st_size for path in tmp_path.glob("*-cache")}
    os.truncate(next(tmp_path.glob("jit_sin*-cache")), 100)
    (tmp_path / "jit_killed-0-cache").write_bytes(b"before its time of use was written")
    for _ in range(2):
        ended = python(COMPILE, env=os.environ | settings, check=True)
        # On some processors an old XLA takes its own tuning flags for missing instructions, and
        # says so whenever it loads a sound entry.
        said = [x for x in ended.stderr.splitlines() if "machine feature +prefer-no-" not in x]
        assert (ended.stdout, said) == ("0.0\n1.0\n", [])
    healed = {path: path.stat().st_size for path in sizes}
    assert healed == pytest.approx(sizes, rel=0.2)


def test_any_damage_to_a_store_is_bad_input(tmp_path):
    source, store, draw = SAMPLES / "nodal-sweep.zarr", tmp_path / "a.zarr", random.Random(0)
    whole = dm.read_results(source).load()
    shutil.copytree(source, store)
    for file in sorted(path for path in store.rglob("*") if path.is_file()):
        content = file.read_bytes()
        for damage in content[: len(content) // 2], draw.randbytes(len(content)), b"[]":
            file.write_bytes(damage)
            try:
                found = dm.read_results(store).load()
            except dm.InputError:
                continue
            xr.testing.assert_identical(found, whole)  # an array's metadata is in the root's too
        file.write_bytes(content)


@pytest.mark.parametrize("change", [{"format_version": "one"}, {"variables": 7}])
def test_damaged_attributes_are_bad_input(change, tmp_path):
    root = shutil.copytree(SAMPLES / "nodal-sweep.zarr", tmp_path / "a.zarr") / "zarr.json"
    document = json.loads(root.read_text())
    document["attributes"] |= change
    root.write_text(json.dumps(document))
    with pytest.raises(dm.InputError, match="damaged"):
        dm.read_results(root.parent)


def test_a_report_of_a_damaged_store(tmp_path, capsys):
    store = shutil.copytree(SAMPLES / "nodal-sweep.zarr", tmp_path / "a.zarr")
    os.truncate(store / "price/c.0.0", 20)
    assert np.isfinite(dm.read_results(store).production_cost).any()
    assert cli.run(["report", str(store), "--out", str(tmp_path / "a.html")]) == 2
    assert "price in" in capsys.readouterr().err
