"""Every public name serves `help()`: its arguments, its result, and an example that runs."""

import doctest
import inspect
import re
import subprocess
import sys
import typing

import pytest

import diffmarket as dm

FUNCTIONS = [name for name in dm.__all__ if name != "InputError"]
MARKETS = [name for name in FUNCTIONS if name[0].isupper()]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_argument_and_the_result_are_described(name):
    public = getattr(dm, name)
    parts = re.split(r"^(?:Args|Returns|Example):\n", inspect.getdoc(public), flags=re.MULTILINE)
    _, arguments, result, example = parts
    described = ", ".join(re.findall(r"^    (\w[\w, ]*):", arguments, re.MULTILINE)).split(", ")
    taken = inspect.signature(public.__init__ if name in MARKETS else public).parameters
    assert sorted(described) == sorted(set(taken) - {"self"})
    assert result.strip()
    assert f"dm.{name}(" in example


@pytest.mark.parametrize("name", MARKETS)
def test_no_argument_of_a_market_is_typed_as_anything(name):
    assert typing.Any not in typing.get_type_hints(getattr(dm, name).__init__).values()


@pytest.mark.slow
@pytest.mark.parametrize("name", dm.__all__)
def test_the_example_runs_as_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(dm, name).__doc__, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried
    assert not failed


def test_names_are_listed_before_they_are_imported_and_a_solve_needs_no_table_library():
    script = (
        "import sys, diffmarket as dm, diffmarket.cli\n"
        "assert set(dm.__all__) <= set(dir(dm)) and not hasattr(dm, 'solv')\n"
        "dm.solve, [dm.read_study(name) for name in ('two-stage', 'flexible', 'renewables')]\n"
        "print({'pandas', 'xarray', 'scipy', 'pyarrow', 'matplotlib', 'zarr'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
