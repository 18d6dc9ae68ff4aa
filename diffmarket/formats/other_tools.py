"""Grids of other tools that are not read: each is named, with the way to convert it."""

import os
import re
from pathlib import Path
from typing import Any

from diffmarket.errors import InputError

_START_BYTES = 512
_PANDAPOWER = re.compile(rb'\s*\{[^{]*"_class"\s*:\s*"pandapowerNet"')
_TO_MATPOWER = (
    "from pandapower.converter.matpower import to_mpc; "
    'to_mpc({}, "grid.mat", init="flat", mode="opf")'
)


def refuse_other_tools(source: Any) -> None:
    """Fail if this is a pandapower network, a PSS/E file, or PyPSA's in its HDF5 form."""
    if any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        raise _pandapower("this", _TO_MATPOWER.format("net"))
    if not isinstance(source, str | os.PathLike):
        return
    path = Path(os.path.expanduser(source))
    if not os.path.isfile(path):
        return
    suffix, quoted = path.suffix.lower(), repr(str(path))
    if suffix in (".raw", ".rawx"):
        first = "Save it from PSS/E as .raw, then convert" if suffix == ".rawx" else "Convert"
        raise InputError(
            f"{source} is a PSS/E file, which is not read and holds no costs. {first} it with "
            "MATPOWER's psse2mpc, add mpc.gencost, and save it with savecase"
        )
    if suffix == ".h5":
        raise InputError(
            f"{source} is an HDF5 file, which is not read. If it is a PyPSA network, convert it:\n"
            f'    import pypsa; pypsa.Network({quoted}).export_to_netcdf("network.nc")'
        )
    start = _start(path)
    is_pickle = suffix == ".p" and start.startswith(b"\x80")
    if is_pickle or _PANDAPOWER.match(start):
        load = "from_pickle" if is_pickle else "from_json"
        line = _TO_MATPOWER.format(f"pandapower.{load}({quoted})")
        raise _pandapower(str(source), f"import pandapower; {line}")


def _pandapower(subject: str, line: str) -> InputError:
    return InputError(
        f"{subject} is a pandapower network. Convert it to a MATPOWER case, which takes all but "
        f'its DC lines, and give grid = "grid.mat":\n    {line}'
    )


def _start(path: Path) -> bytes:
    """The first bytes. Whichever reader comes next says why a file cannot be opened."""
    try:
        with path.open("rb") as file:
            return file.read(_START_BYTES).removeprefix(b"\xef\xbb\xbf")
    except OSError:
        return b""
