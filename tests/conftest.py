"""Settings and fixtures for the whole suite."""

import os
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import jax
import pytest
from hypothesis import HealthCheck, settings

# The suite's time is nearly all compilation, which XLA's optimiser and its newer code generator
# each double. XLA aborts on a flag that it does not know, hence the version.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="slow to compile: run with --slow"))
        # A file's tests stay on one worker, where they share compilations.
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Small sweeps go one by one. The tests of markets and of batches are about the batch path."""
    from diffmarket.analysis.sweeps import plan

    batched = {"markets", "laws", "engine", "test_sweep"} & {item.path.parent.name, item.path.stem}
    if not batched or item.get_closest_marker("one_by_one"):
        return (yield)
    usual = plan.batching_of
    with mock.patch.object(plan, "batching_of", lambda *given: usual(*given)._replace(few=0)):
        return (yield)


@pytest.fixture
def compilations():
    """The names of the functions that are compiled during the test."""
    names = []

    def listen(event, duration, **about):
        if event.endswith("backend_compile_duration"):
            names.append(about.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert names, "JAX no longer reports compilations in this way"
    names.clear()
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def data():
    """The folder of public data that DIFFMARKET_DATA names; see docs/data.md."""
    folder = os.environ.get("DIFFMARKET_DATA", "")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data: set DIFFMARKET_DATA (see docs/data.md)")
    return Path(folder).resolve()
