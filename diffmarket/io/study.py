"""Study files: a market and what to do with it, in TOML or JSON. They are data, never executed."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import assign
from diffmarket.errors import InputError, unknown
from diffmarket.formats.arrays import MOST_POINTS
from diffmarket.formats.documents import parse_document
from diffmarket.formats.other_tools import refuse_other_tools
from diffmarket.formats.paths import as_path
from diffmarket.formats.pypsa_network.opening import is_network
from diffmarket.formats.text import read_text
from diffmarket.io.examples import examples
from diffmarket.markets import MARKETS, market_class

if TYPE_CHECKING:
    import pandas as pd

# Axes with more than this together have a product that no store could hold.
_MOST_POINTS_IN_ALL = MOST_POINTS + MOST_POINTS // 10
_TASKS = ("sweep", "optimize", "calibrate")
_TASK_FILES = ("scenarios", "observed")


@dataclass(frozen=True)
class Study:
    """A study file's content, with its file paths resolved.

    `sweep` and `scenarios` are the axes and the table of `[sweep]`. `optimize` and `calibrate` are
    keyword arguments for the functions of those names, and empty if the file has no such table.
    For a PyPSA network, `scenarios` is a DataFrame.
    """

    path: Path
    market: Market
    sweep: dict[str, Any]
    scenarios: "Path | pd.DataFrame | None"
    optimize: dict[str, Any]
    calibrate: dict[str, Any]


def read_study(path: Any) -> Study:
    """Read a study file, a shipped example or a PyPSA network.

    Args:
        path: A TOML or JSON file, or the name of an example. Or a `pypsa.Network`, its `.nc` file
            or its folder of CSV files, which need the `pypsa` extra.

    Returns:
        The study. For a network, `market` is `Nodal` at the first snapshot, and `scenarios` has a
        row a snapshot and a column for each number that varies.

    Example:
        >>> import diffmarket as dm
        >>> dm.read_study("two-stage").market.study_name
        'two-stage'
    """
    if isinstance(path, str | os.PathLike):
        as_path(path)
    refuse_other_tools(path)
    # A folder of tables does not hide the example that it is named after.
    if is_network(path) and not (isinstance(path, str) and path in examples()):
        return _network_study(path)
    path = locate(path)
    if path.suffix.lower() in (".m", ".mat") and os.path.isfile(path):
        raise InputError(
            f"{path} is a MATPOWER case, not a study. A study of it is a TOML file with the lines "
            f'market = "nodal" and grid = "{path.name}"'
        )
    text = read_text(path)
    try:
        content = _parse(text, path)
        sweep, optimize, calibrate = (_task(content, name, path.parent) for name in _TASKS)
        market = _market(content, path.parent)
        if not isinstance(sweep.get("scenarios", path), Path):
            raise InputError("sweep.scenarios must be the path of one table")
        scenarios = sweep.pop("scenarios") if isinstance(sweep.get("scenarios"), Path) else None
        axes = _axes(_flat(sweep, _is_range))
        for task in optimize, calibrate:
            if isinstance(task.get("over"), Mapping):
                task["over"] = _flat(task["over"], lambda table: False)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Study(path, market, axes, scenarios, optimize, calibrate)


def _network_study(source: Any) -> Study:
    from diffmarket.formats.pypsa_network.tables import read_network
    from diffmarket.markets.network.tables import grid_from_network
    from diffmarket.markets.nodal import Nodal

    network = read_network(source)
    path = Path(source if isinstance(source, str | os.PathLike) else "network")
    try:
        return Study(path, Nodal(grid_from_network(network)), {}, network.snapshots, {}, {})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def locate(study: str | os.PathLike[str]) -> Path:
    """The file that `study` names: a path if there is one, else a shipped example."""
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"a study is named by its path, not by {type(study).__name__}")
    path = Path(study)
    if os.path.isfile(path) or path.suffix or len(path.parts) != 1:
        return path
    if path.name in examples():
        return examples()[path.name]
    raise InputError(f"there is no file {path}, and {unknown('example', path, examples())}")


def _parse(text: str, path: Path) -> dict[str, Any]:
    if not text.strip():
        raise InputError("the file is empty")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    content = parse_document(text, is_json)
    if not isinstance(content, dict):
        raise InputError("a study is a table of keys and values")
    return content


def _market(content: dict[str, Any], folder: Path) -> Market:
    if "market" not in content:
        for key in difflib.get_close_matches("market", content, n=1, cutoff=0.8):
            raise unknown("key", key, ["market"])
        raise InputError(f"the key 'market' is missing; it is one of {', '.join(MARKETS)}")
    name = inputs.choice("market", content.pop("market"), MARKETS)
    kind = market_class(name)
    for key, value in content.items():
        if key in kind.study_keys():
            continue
        if isinstance(value, Mapping) and key not in kind.elsewhere:
            raise unknown("table", key, [*_TASKS, *kind.study_keys()])
        raise kind.unknown_key(key)
    for key in kind.file_keys:
        value = content
        for part in key.split("."):
            value = value.get(part) if isinstance(value, Mapping) else None
        if isinstance(value, str):
            content = assign(content, key, str(_beside(folder, value)))
    return kind(**content)


def _task(content: dict[str, Any], name: str, folder: Path) -> dict[str, Any]:
    table = content.pop(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, written [{name}]")
    return {
        key: _beside(folder, value) if key in _TASK_FILES and isinstance(value, str) else value
        for key, value in table.items()
    }


def _beside(folder: Path, name: str) -> Path:
    """A file named in a study, which may have been written on Windows."""
    name = os.path.expanduser(name)
    path = folder / name
    return path if os.path.exists(path) else folder / name.replace("\\", "/")


def _is_range(table: Mapping[str, Any]) -> bool:
    return not table or any(not isinstance(value, Mapping | list) for value in table.values())


def _flat(table: Mapping[str, Any], is_value: Any, prefix: str = "") -> dict[str, Any]:
    """TOML reads an unquoted `demand.std` as nested tables: join them into addresses again."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, Mapping) and not is_value(value)
        more = _flat(value, is_value, f"{prefix}{key}.") if nested else {prefix + key: value}
        for name in more.keys() & flat.keys():
            raise InputError(f"the key {name!r} is given twice")
        flat |= more
    return flat


def _axes(table: dict[str, Any]) -> dict[str, Any]:
    ranges = {name: _range(name, x) for name, x in table.items() if not isinstance(x, list)}
    if (points := sum(points for *_, points in ranges.values())) > _MOST_POINTS_IN_ALL:
        raise InputError(
            f"the sweep is too large: its axes have {points:,} points together, and the limit is "
            f"{_MOST_POINTS_IN_ALL:,}"
        )
    return table | {name: np.linspace(*own) for name, own in ranges.items()}


def _range(name: str, values: Any) -> tuple[float, float, int]:
    key = f"sweep.{name}"
    if not isinstance(values, Mapping):
        hint = '. A table of scenarios is given as scenarios = "FILE".' * isinstance(values, str)
        raise InputError(f"{key} must be a list of values, or {{ from, to, points }}{hint}")
    values = inputs.table(key, values, required=("from", "to", "points"))
    ends = [float(inputs.numbers(f"{key}.{end}", values[end], 0)) for end in ("from", "to")]
    if not np.isfinite(ends).all():
        raise InputError(f"{key} must run between finite numbers")
    return ends[0], ends[1], inputs.count(f"{key}.points", values["points"], 1, MOST_POINTS)
