"""Recognising a PyPSA network and loading it, offline and in silence."""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from diffmarket.errors import InputError
from diffmarket.formats.text import read_text

_INSTALL = "pip install 'diffmarket[pypsa]'"
_OLDEST = (1, 4)
_NETCDF_MARKS = (b"\x89HDF", b"CDF")


def is_network(source: Any) -> bool:
    """Whether this is a `pypsa.Network`, or a path that names a saved one."""
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        return path.lower().endswith(".nc") or os.path.isfile(os.path.join(path, "buses.csv"))
    return any(
        kind.__module__.startswith("pypsa.") and kind.__name__ in ("Network", "NetworkCollection")
        for kind in type(source).__mro__
    )


def holds_network(path: str | os.PathLike[str]) -> bool:
    """Whether a file is netCDF with PyPSA's buses in it."""
    import h5py

    try:
        with h5py.File(os.path.expanduser(path), "r") as file:
            return "buses_i" in file
    except OSError:
        return False


@contextmanager
def opened(source: Any) -> Iterator[Any]:
    """The network. Within the block PyPSA stays silent, and errors name the source."""
    is_path = isinstance(source, str | os.PathLike)
    try:
        path = _saved(source) if is_path else None
        with _silence():
            pypsa = _pypsa()
            # Loading a file would otherwise ask GitHub for PyPSA's latest release.
            with pypsa.option_context("general.allow_network_requests", False):
                network = source if path is None else _load(pypsa.Network(), path)
                if not isinstance(network, pypsa.Network):
                    raise InputError("it is a collection: give one of its networks")
                yield network
    except InputError as error:
        raise InputError(f"{source if is_path else 'the PyPSA network'}: {error}") from None


def _saved(source: str | os.PathLike[str]) -> Path:
    """An absolute path, which neither PyPSA nor netCDF can take for an address to fetch."""
    path = Path(os.path.abspath(os.path.expanduser(source)))
    if os.path.isdir(path):
        # PyPSA would take our own columns for custom attributes, and find no load and no capacity.
        header = read_text(path / "buses.csv").partition("\n")[0]
        if set(re.findall(r"\w+", header.lower())) == {"id", "load"}:
            raise InputError(
                "its tables are not PyPSA's. Name them as buses, lines and generators in a study"
            )
        return path
    if not os.path.isfile(path):
        raise InputError("there is no such file")
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if not start.startswith(_NETCDF_MARKS):
        raise InputError("it is not a netCDF file, as n.export_to_netcdf() of PyPSA writes")
    return path


def _pypsa() -> Any:
    try:
        import pypsa
    except ImportError as error:
        raise InputError(f"reading it needs PyPSA ({error}). Install it with: {_INSTALL}") from None
    if tuple(int(part) for part in pypsa.__version__.split(".")[:2]) < _OLDEST:
        raise InputError(
            f"reading it needs PyPSA {_OLDEST[0]}.{_OLDEST[1]} or later, not {pypsa.__version__}. "
            f"Install it with: {_INSTALL}"
        )
    return pypsa


def _load(network: Any, path: Path) -> Any:
    try:
        (network.import_from_csv_folder if path.is_dir() else network.import_from_netcdf)(path)
    except Exception as error:  # PyPSA passes on whatever pandas, xarray or netCDF raise.
        raise InputError(f"PyPSA cannot read it: {type(error).__name__}: {error}") from None
    if network.c.buses.static.empty:
        hint = "" if path.is_dir() else ". A saved sweep is opened with read_results"
        raise InputError(f"it has no buses, so it is not a PyPSA network{hint}")
    return network


@contextmanager
def _silence() -> Iterator[None]:
    """Every new network calls `logging.basicConfig`, which a handler on the root disarms."""
    root, own, handler = logging.getLogger(), logging.getLogger("pypsa"), logging.NullHandler()
    level = own.level
    root.addHandler(handler)
    own.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        own.setLevel(level)
        root.removeHandler(handler)
