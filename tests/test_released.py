"""What each release in `released/` offered and stored, as it recorded that itself."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest

import diffmarket as dm

RELEASES = sorted(Path(__file__).with_name("released").iterdir())


def recorded(part):
    """A parameter for each entry of that part of each release's record."""
    return [
        pytest.param(folder / name, value, id=f"{folder.name}/{name}")
        for folder in RELEASES
        for name, value in json.loads((folder / "offered.json").read_text())[part].items()
    ]


def assert_holds(found, expected):
    if isinstance(expected, dict):
        found = {str(key): value for key, value in found.items()}
        for key in expected.keys() - {"regret"}:
            assert_holds(found[key], expected[key])
    elif np.asarray(expected).dtype.kind == "U":
        assert found == expected
    else:
        np.testing.assert_allclose(found, expected, 1e-6, 1e-6)


@pytest.mark.parametrize(("path", "old"), recorded("arguments"))
def test_a_released_call_still_binds(path, old):
    if path.name == "InputError":
        assert issubclass(dm.InputError, ValueError)
        return
    signature = inspect.signature(getattr(dm, path.name))
    placed = [name for name, kind, _ in old if kind.startswith("POSITIONAL")]
    assert list(signature.parameters)[: len(placed)] == placed
    assert {name for name, _, _ in old} <= signature.parameters.keys()
    signature.bind(**{name: 0 for name, kind, needed in old if needed and "VAR" not in kind})


@pytest.mark.parametrize(("path", "old"), recorded("stored"))
def test_a_released_sweep_opens_whole_and_can_be_saved_again(path, old, tmp_path):
    dm.write_results(dm.read_results(path), again := tmp_path / path.name)
    for results in dm.read_results(path), dm.read_results(again):
        contents = {
            k: x.transpose(*sorted(x.dims)).values.tolist() for k, x in results.variables.items()
        }
        assert_holds(contents, old)
        assert "kink" not in results


@pytest.mark.slow
@pytest.mark.parametrize(("path", "old"), recorded("answers"))
def test_a_released_study_has_its_answer(path, old):
    assert_holds(dm.solve(dm.read_study(path).market).to_dict(), old)
