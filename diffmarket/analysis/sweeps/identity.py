"""What a store records of its sweep: the study, for people, and a fingerprint, for resuming."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from functools import cached_property
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from diffmarket.analysis.sweeps.plan import Plan
from diffmarket.solvers.traced import Traced

# Longer arrays are recorded by shape and hash. The sweep's own values are its coordinates.
_MOST_ENTRIES = 10_000
_MOST_SWEPT_ENTRIES = 20
_FUNCTION = "<function>"


def identity(plan: Plan) -> dict[str, str]:
    """The attributes `study` and `fingerprint`, which are the same in every process."""
    variants = list(filter(None, plan.variants))
    study = {
        "market": plan.market.study_name,
        **_plain(plan.market.keywords(), _MOST_ENTRIES),
        "sweep": {c.name: _plain(c.values, _MOST_SWEPT_ENTRIES) for c in plan.columns},
        "outputs": list(dict.fromkeys(name for v in variants for name in v.request.outputs)),
        "wrt": list(variants[0].request.wrt),
        "verify": plan.verify,
    }
    hidden = [_plain(plan.dims, 0), plan.chunk_shape, *(_plain(v.market, 0) for v in variants)]
    hidden += [_plain(times, 0) for times in plan.times.items()]
    return {"study": json.dumps(study), "fingerprint": _hash(json.dumps([study, hidden]).encode())}


def _plain(value: Any, most: int) -> Any:
    """A value as JSON can hold it. An array of more than `most` entries becomes its hash."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        numeric = array.dtype.kind in "biuf"
        if array.size <= most:
            return (array if numeric else array.astype(str)).tolist()
        content = array.tobytes() if numeric else "\0".join(map(str, array.flat)).encode()
        return {"shape": array.shape, "sha256": _hash(content)}
    if isinstance(value, Mapping):
        return {str(key): _plain(value[key], most) for key in value}
    if isinstance(value, list | tuple):
        return [_plain(item, most) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(json.dumps(_plain(item, most)) for item in value)
    if isinstance(value, bytes):
        return _hash(value)
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, Traced):
        return value.fingerprint()
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    elif callable(value):
        return _FUNCTION
    else:
        # What an object caches, its hash included, differs from one process to the next.
        names = [
            name
            for name in vars(value)
            if name != "_hash" and not isinstance(getattr(type(value), name, None), cached_property)
        ]
    return {name: _plain(getattr(value, name), most) for name in names}


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
