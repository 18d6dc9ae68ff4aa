"""MATPOWER case files, versions 1 and 2, as PYPOWER-style dicts of arrays."""

import math
import os
import re
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np

from diffmarket.errors import InputError
from diffmarket.formats import matlab
from diffmarket.formats.case_extensions import REFUSED
from diffmarket.formats.matfile import read_matfile
from diffmarket.formats.matlab import Expression, LineError, Statement
from diffmarket.formats.text import read_text

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dcline": 17, "dclinecost": 4}
_REQUIRED = ("baseMVA", "bus", "gen", "branch", "gencost")
_NO_ANGMAX = "a branch has angmin (column 12) but no angmax"

# What each of MATPOWER's index functions returns, in its order, which is not column order.
_INDEX_FUNCTIONS = {
    function: {name: float(number) for name, number in re.findall(r"(\w+)=(\d+)", listing)}
    for function, listing in {
        "idx_bus": """PQ=1 PV=2 REF=3 NONE=4 BUS_I=1 BUS_TYPE=2 PD=3 QD=4 GS=5 BS=6 BUS_AREA=7
            VM=8 VA=9 BASE_KV=10 ZONE=11 VMAX=12 VMIN=13 LAM_P=14 LAM_Q=15 MU_VMAX=16 MU_VMIN=17""",
        "idx_brch": """F_BUS=1 T_BUS=2 BR_R=3 BR_X=4 BR_B=5 RATE_A=6 RATE_B=7 RATE_C=8 TAP=9
            SHIFT=10 BR_STATUS=11 PF=14 QF=15 PT=16 QT=17 MU_SF=18 MU_ST=19 ANGMIN=12 ANGMAX=13
            MU_ANGMIN=20 MU_ANGMAX=21""",
        "idx_gen": """GEN_BUS=1 PG=2 QG=3 QMAX=4 QMIN=5 VG=6 MBASE=7 GEN_STATUS=8 PMAX=9 PMIN=10
            MU_PMAX=22 MU_PMIN=23 MU_QMAX=24 MU_QMIN=25 PC1=11 PC2=12 QC1MIN=13 QC1MAX=14
            QC2MIN=15 QC2MAX=16 RAMP_AGC=17 RAMP_10=18 RAMP_30=19 RAMP_Q=20 APF=21""",
        "idx_cost": "PW_LINEAR=1 POLYNOMIAL=2 MODEL=1 STARTUP=2 SHUTDOWN=3 NCOST=4 COST=5",
    }.items()
}
_NAME = r"[A-Za-z]\w*"
_HEADER = re.compile(rf"function\s*(?:({_NAME})|\[([\w\s,]*)\])\s*=\s*\w[\w-]*\s*(?:\(\s*\))?")
_INDICES = re.compile(rf"\[([\w\s,~]*)\]\s*=\s*({'|'.join(_INDEX_FUNCTIONS)})\s*(?:\(\s*\))?")
_TOGGLE = re.compile(rf"""toggle_(\w+)\s*\(\s*{_NAME}\s*,\s*['"](on|off)['"]\s*\)""", re.IGNORECASE)
_EMPTY = re.compile(r"[\[{][\s;]*[\]}]|(zeros|sparse)\s*\(\s*0\s*,\s*\d+\s*\)")
_TARGET = re.compile(rf"{_NAME}(?:\.{_NAME})*")


def read_matpower(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The case in a MATPOWER `.m` or `.mat` file, with its unit conversions and nothing executed.

    The keys are "version" (always "2": version 1 columns are converted), "baseMVA", "bus", "gen",
    "branch", "gencost", "dcline" and "dclinecost" if the file has them, "lines" (for each matrix,
    the line of the file that holds each row) and "path". The numbers are not interpreted. Further
    fields are there by name, for `review` to judge, though not with their content.
    """
    if Path(path).suffix.lower() == ".mat":
        return _saved_case(Path(path))
    script = _Script()
    try:
        for statement in matlab.statements(read_text(path)):
            script.read(statement)
        return script.case(Path(path))
    except LineError as error:
        raise InputError(f"{path}, {error}") from None


class _Script:
    """What the statements read so far have assigned."""

    def __init__(self) -> None:
        self.names: dict[str, matlab.Value] = {}
        self.lines: dict[str, list[int]] = {}
        self.prefix: str | None = None  # "mpc." in version 2; "" for version 1's bare names
        self.version: str | None = None
        self.ended = False
        self.others: dict[str, Any] = {}
        self.switches: dict[str, bool] = {}

    def read(self, statement: Statement) -> None:
        line, text = statement.line, statement.text
        target, equals, source = (part.strip() for part in text.partition("="))
        if text in ("end", "endfunction", "return"):
            self.ended = True
        elif self.ended:
            raise LineError(line, f"{matlab.quoted(text)} comes after the end of the function")
        elif (header := _HEADER.fullmatch(text)) and self.prefix is None:
            outputs = (header[1] or header[2]).replace(",", " ").split()
            self.prefix = f"{outputs[0]}." if len(outputs) == 1 else ""
        elif text == "define_constants":
            for indices in _INDEX_FUNCTIONS.values():
                self.names.update(indices)
        elif call := _INDICES.fullmatch(text):
            self._name_columns(line, call[1].replace(",", " ").split(), call[2])
        elif f"{target}." == self.prefix and (toggle := _TOGGLE.fullmatch(source)):
            self.switches[toggle[1]] = toggle[2].lower() == "on"
        elif f"{target}." == self.prefix and source.startswith("add_userfcn"):
            self.switches["callbacks"] = True
        elif equals and _TARGET.fullmatch(target):
            self._assign(statement, target, source)
        elif equals and target.partition("(")[0].strip() in self.lines:
            self._edit(line, target, source)
        else:
            raise LineError(
                line,
                f"cannot read {matlab.quoted(text)}. Nothing in a case file is executed: it may "
                "hold matrices, arithmetic on numbers, and entries set to a number or multiplied "
                "by one. Write the result into the matrices, for example with savecase",
            )

    def _name_columns(self, line: int, names: list[str], function: str) -> None:
        numbers = _INDEX_FUNCTIONS[function].values()
        if len(names) > len(numbers):
            raise LineError(line, f"{function} gives {len(numbers)} values, not {len(names)}")
        self.names.update(zip(names, numbers, strict=False))

    def _assign(self, statement: Statement, target: str, source: str) -> None:
        line = statement.line
        owner, dot, field = target.partition(".")
        field = field if dot else owner
        if self.prefix is None and (dot or field in _REQUIRED):
            self.prefix = owner + dot if dot else ""
        if (dot and owner + dot != self.prefix) or f"{target}." == self.prefix:
            raise LineError(line, f"{target} is not a field of the case")
        if target != f"{self.prefix}{field}":
            field = ""
        name = field.partition(".")[0]
        if dot and name not in ("version", "baseMVA", *_LEAST_COLUMNS):
            if _EMPTY.fullmatch(source):
                self.others.pop(field, None)
                return
            if name in REFUSED or source.startswith(("[", "{")):
                self.others[name] = [1.0]
            if name in REFUSED:  # often written with sparse(), which could not be read
                return

        if field == "version":
            self.version = source.strip("'\"")
            if self.version not in ("1", "2"):
                raise LineError(line, f"the version must be 1 or 2, not {matlab.quoted(source)}")
        elif field == "baseMVA":
            self.names[target] = base = Expression(line, source, self.names).scalar()
            if not 0 < base < math.inf:
                raise LineError(line, f"baseMVA must be a positive number, not {base:g}")
        elif field in _LEAST_COLUMNS:
            self._assign_matrix(statement, target, source, _LEAST_COLUMNS[field])
        elif matlab.is_literal(source):
            self.names.pop(target, None)
        else:
            self.names[target] = Expression(line, source, self.names).scalar()

    def _assign_matrix(self, statement: Statement, target: str, source: str, least: int) -> None:
        if re.fullmatch(r"zeros\s*\(\s*0\s*,\s*\d+\s*\)", source):
            table, lines = np.empty((0, 0)), list[int]()
        elif source.startswith("["):
            table, lines = matlab.matrix(statement, self.names)
        else:
            cause = f"{target} must be a matrix in square brackets, not {matlab.quoted(source)}"
            raise LineError(statement.line, cause)
        if lines and table.shape[1] < least:
            cause = f"{target} needs at least {least} columns, but has {table.shape[1]}"
            raise LineError(lines[0], cause)
        self.names[target] = table if lines else np.empty((0, least))
        self.lines[target] = lines

    def _edit(self, line: int, target: str, source: str) -> None:
        table, entries = Expression(line, target, self.names).entries()
        value = Expression(line, source, self.names).value()
        if np.shape(value) not in ((), table[entries].shape):
            raise LineError(line, "entries can only be set to a number, or to as many entries")
        table[entries] = value

    def case(self, path: Path) -> dict[str, Any]:
        prefix = "mpc." if self.prefix is None else self.prefix
        _require_whole(path, self.names, prefix)
        fields = [field for field in _LEAST_COLUMNS if prefix + field in self.lines]
        case: dict[str, Any] = {field: self.names[prefix + field] for field in ["baseMVA", *fields]}
        lines = {field: self.lines[prefix + field] for field in fields}
        case = _as_version_2(case, self.version or (None if prefix else "1"))
        if case["branch"].shape[1] == 12:
            raise LineError(lines["branch"][0], _NO_ANGMAX)
        if self.switches.get("dcline") is False:
            case = {name: x for name, x in case.items() if not name.startswith("dcline")}
        others = {"userfcn": {"status": self.switches}} if self.switches else {}
        others |= {name: x for name, x in self.others.items() if name != "names"}
        return {**others, **case, "lines": lines, "path": str(path)}


def _saved_case(path: Path) -> dict[str, Any]:
    case: dict[str, Any]
    case, version = read_matfile(path)
    _require_whole(path, case, "")
    if version not in (None, "1", "2"):
        raise InputError(f"{path}: the version must be 1 or 2, not {version!r}")
    for field, least in _LEAST_COLUMNS.items():
        if field in case and not case[field].size:
            case[field] = np.empty((0, least))
        elif field in case and (width := case[field].shape[1]) < least:
            raise InputError(f"{path}: {field} needs at least {least} columns, but has {width}")
    case = _as_version_2(case, version)
    if case["branch"].shape[1] == 12:
        raise InputError(f"{path}: {_NO_ANGMAX}")
    return {**case, "lines": {}, "path": str(path)}


def _require_whole(path: Path, names: Container[str], prefix: str) -> None:
    missing = [prefix + field for field in _REQUIRED if prefix + field not in names]
    if missing == [f"{prefix}gencost"]:
        raise InputError(f"{path} has no {missing[0]}: generator costs are needed to clear it")
    if missing:
        raise InputError(f"{path} is not a whole MATPOWER case: no {', '.join(missing)}")


def _as_version_2(case: dict[str, Any], version: str | None) -> dict[str, Any]:
    gen, branch = case["gen"], case["branch"]
    # Without a stated version, only the width of the tables tells flows from angle limits.
    narrow = gen.shape[1] < 21 and branch.shape[1] not in (13, 21)
    if version == "1" or (version is None and narrow):
        gen, branch = np.insert(gen, [10] * 11, 0.0, axis=1), _without_angle_limits(branch)
    elif branch.shape[1] == 11:
        branch = _without_angle_limits(branch)
    return {"version": "2", **case, "gen": gen, "branch": branch}


def _without_angle_limits(branch: np.ndarray) -> np.ndarray:
    return np.insert(branch, [11, 11], [-360.0, 360.0], axis=1)
