"""Settings and fixtures for the whole suite."""

import os
from importlib.metadata import version
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# The suite's time is nearly all compilation, which XLA's optimiser and its newer code generator
# each double. XLA aborts on a flag that it does not know, hence the version.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public data that DIFFMARKET_DATA names; see docs/data.md."""
    folder = os.environ.get("DIFFMARKET_DATA", "")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data: set DIFFMARKET_DATA (see docs/data.md)")
    return Path(folder).resolve()
