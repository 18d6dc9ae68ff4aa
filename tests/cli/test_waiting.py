"""What shortens the wait for an answer, and what is said during it."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmarket as dm
from diffmarket.cli import waiting
from diffmarket.engine.group import Group
from diffmarket.solvers.xla import compiling, traces

TRACED = []


def scaled(given, power):
    TRACED.append(power)
    return Group(value=given.value**power, unit=given.unit), None


def in_a_new_run(*arguments):
    return compiling.tuned(compiling.UNOPTIMISED, static_argnums=(1,))(scaled)(*arguments)[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "folder", tmp_path / "traces")
    TRACED.clear()
    return traces.folder


def test_a_kept_trace_serves_new_numbers_and_nothing_else(folder, monkeypatch):
    assert in_a_new_run(Group(value=jnp.array(2.0, float), unit="MW"), 2).value == 4
    assert in_a_new_run(Group(value=np.array(3.0), unit="MW"), 2).value == 9
    assert TRACED == [2]
    assert in_a_new_run(Group(value=np.array(3.0), unit="MW"), 3).value == 27
    assert in_a_new_run(Group(value=np.array(3.0), unit="GW"), 2).unit == "GW"
    assert in_a_new_run(Group(value=np.ones(2), unit="MW"), 2).value.shape == (2,)
    monkeypatch.setattr(traces, "_source_digest", lambda: b"a later release")
    in_a_new_run(Group(value=np.array(3.0), unit="MW"), 2)
    assert TRACED == [2, 3, 2, 2, 2]


def test_threads_that_want_one_program_trace_and_compile_it_once(folder):
    @compiling.tuned(compiling.UNOPTIMISED)
    def wanted_twice(x):
        TRACED.append(time.sleep(0.2))
        return x + 1

    compiled = []

    def count(event, _, fun_name="", **more):
        compiled.append("backend_compile" in event and "wanted_twice" in fun_name)

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(wanted_twice, [np.array(1.0), np.array(2.0)])) == [2, 3]
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert len(TRACED) == sum(compiled) == 1


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:100], lambda x: x[:-1] + b"?"])
def test_a_damaged_trace_heals(damage, folder):
    given = Group(value=np.array(3.0), unit="MW"), 2
    in_a_new_run(*given)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [float(in_a_new_run(*given).value) for _ in range(2)] == [9, 9]
    assert TRACED == [2, 2]


def test_a_folder_that_cannot_be_written_or_is_full_costs_only_time(folder, monkeypatch):
    folder.write_text("not a folder")
    assert in_a_new_run(Group(value=np.array(3.0), unit="MW"), 2).value == 9
    folder.unlink()
    monkeypatch.setattr(traces, "_MOST_BYTES", 10)
    assert in_a_new_run(Group(value=np.array(3.0), unit="MW"), 2).value == 9
    assert not list(folder.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("study", ["two-stage", "nodal"])
def test_the_second_command_traces_nothing_and_prints_the_same(study, tmp_path):
    def run():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-m", "diffmarket", "solve", study, "--json"]
        ended = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return ended.stdout, sorted(tmp_path.glob("traces/*")), sorted(tmp_path.glob("*-cache"))

    first = run()
    assert first[1]
    assert run() == first


def test_compiling_is_announced_once_and_only_when_it_is_long(capsys, monkeypatch):
    announcer = waiting.Announcer()
    announcer.listen()
    try:
        monkeypatch.setattr(waiting, "_PATIENCE", 600.0)
        jax.jit(lambda: 1)()
        assert not capsys.readouterr().err
        monkeypatch.setattr(waiting, "_PATIENCE", 0.0)
        for _ in range(2):
            jax.jit(lambda: time.sleep(0.3))()
    finally:
        jax.monitoring.unregister_scalar_listener(announcer.started)
        jax.monitoring.unregister_event_duration_listener(announcer.ended)
    assert capsys.readouterr().err == waiting.MESSAGE + "\n"


def test_many_suppliers_are_announced_and_take_no_more_points_than_a_few():
    def market(count, **more):
        return dm.read_study("renewables").market.replace(renewable_suppliers=count, **more)

    points = [count * market(count)._cubature.size for count in range(4, 41)]
    assert min(points) > 1280
    assert max(points) == 2560
    assert market(40, capacity_samples=512)._cubature.size == 512
    assert "40 suppliers" in market(40).forewarning()
    assert not market(4).forewarning()
