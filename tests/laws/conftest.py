"""Every law runs on every specimen in `specimens/`."""

from importlib import import_module
from pathlib import Path

import pytest

import diffmarket as dm

SPECIMENS = [
    specimen
    for path in sorted(Path(__file__).with_name("specimens").glob("*.py"))
    for specimen in import_module(f"tests.laws.specimens.{path.stem}").SPECIMENS
]


@pytest.fixture(
    scope="session",
    # One worker takes all the laws of a market, so that they share its compilations.
    params=[
        pytest.param(
            s, id=s.name, marks=[pytest.mark.xdist_group(s.name), *[pytest.mark.slow] * s.slow]
        )
        for s in SPECIMENS
    ],
)
def specimen(request):
    return request.param


@pytest.fixture(scope="session")
def market(specimen):
    return specimen.build()


@pytest.fixture(scope="session")
def result(market):
    return dm.solve(market)


@pytest.fixture(scope="session")
def specimens():
    return SPECIMENS
