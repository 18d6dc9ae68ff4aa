"""Sweeps on threads, devices and a cluster. Each must equal the sweep on one thread."""

import json
import os
import socket
import threading

import numpy as np
import psutil
import pytest

import diffmarket as dm
from diffmarket import cli
from diffmarket.analysis.sweeps import cluster, local
from diffmarket.io.results import read_results
from tests.analysis.scale_study import AXES, assert_same, in_small_chunks, start, sweep

distributed = pytest.importorskip("distributed")

LONG = AXES | {"demand.mean": np.linspace(900, 1500, 81)}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(dm.Flexible, "batching", in_small_chunks)


@pytest.fixture
def expected(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(local, "cores", lambda: 1)
        return sweep(axes=LONG)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            preload=["tests.analysis.scale_study"],
            env={"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
        ) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


def test_chunks_run_side_by_side_on_every_core(monkeypatch):
    monkeypatch.setattr(local, "cores", lambda: 3)
    barrier, kept = threading.Barrier(3, timeout=60), {}
    ended = list(local.run_locally(lambda chunk: barrier.wait(), kept.__setitem__, range(30)))
    assert sorted(ended) == sorted(kept) == list(range(30))


@pytest.mark.slow
def test_chunks_are_dealt_to_every_device_and_need_no_dask(tmp_path, expected):
    script = """
import json, numpy
from diffmarket.analysis.sweeps import rows
settle, devices = rows.settle_batch, []
def watched(*arguments):
    settled = settle(*arguments)
    devices.extend(device.id for device in settled.outputs[0].devices())
    return settled
rows.settle_batch = watched
axes = study.AXES | {"demand.mean": numpy.linspace(900, 1500, 81)}
study.sweep(axes=axes, out=sys.argv[1]).load()
try:
    study.sweep(client="tcp://127.0.0.1")
except study.dm.InputError as error:
    print(json.dumps([devices, str(error)]))
"""
    with start(script, store := tmp_path / "sweep.zarr", JAX_NUM_CPU_DEVICES="3") as process:
        devices, message = json.loads(process.stdout.read())
    assert np.bincount(devices).tolist() == [14, 14, 13]
    assert "diffmarket[cluster]" in message
    assert_same(read_results(store), expected)


@pytest.mark.slow
def test_the_cluster_listens_on_loopback_only(client):
    pids = [os.getpid(), *client.run(os.getpid).values()]
    sockets = [s for pid in pids for s in psutil.Process(pid).net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.slow
def test_each_worker_compiles_once(client, expected):
    def listen(dask_worker):
        import jax

        def note(event, duration, **about):
            if event.endswith("backend_compile_duration"):
                dask_worker.compiled.append(about["fun_name"])

        dask_worker.compiled = []
        jax.monitoring.register_event_duration_secs_listener(note)

    client.run(listen)
    assert_same(sweep(axes=LONG, client=client), expected)
    for names in client.run(lambda dask_worker: dask_worker.compiled).values():
        assert (names.count("jit(_cold)"), names.count("jit(settle_batch)")) == (1, 1)


@pytest.mark.parametrize("name", [None, "sweep.zarr"])
@pytest.mark.slow
def test_a_worker_killed_midway_loses_nothing(client, expected, tmp_path, name):
    client.wait_for_workers(2, timeout=120)
    victims, reports = [min(client.run(os.getpid).values())], []

    def progress(done, total):
        reports.append(done)
        if done > total / 4 and victims:
            psutil.Process(victims.pop()).kill()

    out = name and tmp_path / name
    assert_same(sweep(axes=LONG, client=client, out=out, progress=progress), expected)
    assert not victims
    assert len(set(reports)) == len(reports) == 42


@pytest.mark.slow
def test_the_command_resumes_a_local_run_on_a_cluster(client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(
        'market = "flexible"\nmodel = "competitive"\noversupply_penalty = 0.3\n'
        "inflexible_cost = { coal = 0.3, lignite = 0.4 }\nflexible_cost = { gas = 1, oil = 1.5 }\n"
        'demand = { distribution = "normal", mean = 1200, std = 180 }\n'
        '[sweep]\n"demand.std" = { from = 0, to = 290, points = 30 }\n'
    )
    command = "sweep study.toml --out a.zarr --no-verify --output commitment --output profit"
    assert cli.run(command.split()) == 0
    expected = read_results("a.zarr").load()
    (tmp_path / "a.zarr" / "profit" / "c.1.0").unlink()
    assert cli.run([*command.split(), "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == "30 points: 29 unverified, 1 invalid\n" * 2
    assert_same(read_results("a.zarr"), expected)


@pytest.mark.slow
def test_a_worker_that_cannot_see_the_store_says_so(client, tmp_path):
    store = tmp_path / "sweep.zarr"
    with pytest.raises(dm.InputError, match="needs the store at that same path"):
        sweep(client=client, out=store, progress=lambda *_: store.rename(tmp_path / "moved"))
    assert not store.exists()


@pytest.mark.slow
def test_a_worker_of_another_release_is_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "version", lambda name: "0.0.1")
    with pytest.raises(dm.InputError, match=r"a worker has diffmarket .* started by 0\.0\.1"):
        sweep(client=client)


def test_a_scheduler_that_does_not_answer_is_bad_input(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(dm.InputError, match="cannot reach a Dask scheduler"):
            sweep(client=f"tcp://127.0.0.1:{deaf.getsockname()[1]}", out=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("client", ["", 8786, True])
def test_a_client_is_a_client_or_an_address(client):
    with pytest.raises(dm.InputError, match=r"expected a distributed\.Client"):
        sweep(client=client)
