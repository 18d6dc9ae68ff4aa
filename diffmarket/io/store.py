"""A sweep's Zarr store, written chunk by chunk by a run that may be killed at any moment.

The root's metadata waits in `__unfinished__/` until every chunk is there, and then one rename makes
the folder a Zarr group. Until then no Zarr reader opens it. A chunk counts as written when each of
its files matches its checksum, so there is no journal that could disagree with the data.
"""

import json
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from diffmarket.errors import InputError
from diffmarket.formats.atomic import replacing
from diffmarket.io.store_format import ROOT, Format, is_intact, storable
from diffmarket.io.store_reading import open_store

_UNFINISHED = "__unfinished__"
_ELSEWHERE = "It was left as it is: remove it, or write to another path."


def is_store_path(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".zarr"


class Chunks(NamedTuple):
    """Checks and writes chunks, here or on a worker.

    Files are drafted in a folder that lasts as long as one run, so a worker left over from a killed
    run can write nothing once another has begun.
    """

    path: Path
    format: Format
    drafts: Path

    def has(self, region: tuple[slice, ...]) -> bool:
        keys = self.format.keys(region).values()
        return all(is_intact(_content(self.path / key)) for key in keys)

    def write(self, region: tuple[slice, ...], arrays: Mapping[str, np.ndarray]) -> None:
        if not self.drafts.is_dir():
            raise InputError(
                f"cannot write {self.path}: it was removed, or this worker cannot see it. Every "
                "worker needs the store at that same path."
            )
        for key, content in self.format.chunk(region, arrays):
            self.put(key, content)

    def put(self, key: str, content: bytes) -> None:
        draft = self.drafts / uuid.uuid4().hex
        with _explained(self.path):
            draft.write_bytes(content)
            draft.replace(self.path / key)


class Store:
    """The store of the sweep that `template` describes, whose `fingerprint` attribute names it."""

    def __init__(
        self, path: str | os.PathLike[str], template: xr.Dataset, chunk_shape: tuple[int, ...]
    ) -> None:
        self.path, self._template = Path(path).resolve(), template
        self._unfinished = self.path / _UNFINISHED
        self._waiting, self._root = self._unfinished / "root.json", self.path / ROOT
        drafts = self._unfinished / f"drafts-{uuid.uuid4().hex}"
        self.chunks = Chunks(self.path, Format(template, chunk_shape), drafts)

    def is_finished(self) -> bool:
        """Whether a run of this sweep ended well here. Refuses whatever is not this sweep's."""
        with _explained(self.path):
            self._require_own()
            return self._root.exists() and not self._unfinished.exists()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the store for this run, and finish it if the block ends well."""
        from filelock import FileLock, Timeout

        lock = FileLock(self._unfinished / "lock", timeout=0)
        with _explained(self.path):
            self._require_own()
            self._unfinished.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise InputError(
                    f"{self.path} is being written by another run. It was left as it is: wait for "
                    "that run, or write to another path."
                ) from None
        try:
            with _explained(self.path):
                self._require_own()
                self._lay_out()
            yield
            with _explained(self.path):
                self._waiting.replace(self._root)
        finally:
            shutil.rmtree(self.chunks.drafts, ignore_errors=True)
            lock.release()
        shutil.rmtree(self._unfinished, ignore_errors=True)

    def _require_own(self) -> None:
        if not self.path.exists():
            return
        if not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a store. {_ELSEWHERE}")
        # Listed first and read in this order, so that a run at work beside us is seen whole.
        others = set(os.listdir(self.path)) - {_UNFINISHED}
        root = _parsed(_content(self._waiting)) or _parsed(_content(self._root))
        if not root and not others:
            return
        found, own = root.get("attributes", {}), self._template.attrs
        if not isinstance(found, dict) or "fingerprint" not in found:
            raise InputError(f"{self.path} is not a store that a sweep was run into. {_ELSEWHERE}")
        if (version := found.get("diffmarket_version")) != own["diffmarket_version"]:
            raise InputError(
                f"{self.path} was written by diffmarket {version}, and this is "
                f"{own['diffmarket_version']}. {_ELSEWHERE}"
            )
        if found["fingerprint"] != own["fingerprint"] or not self.chunks.format.describes(root):
            difference = _difference(found.get("study", "{}"), own["study"])
            raise InputError(f"{self.path} holds a different study{difference}. {_ELSEWHERE}")

    def _lay_out(self) -> None:
        """Bring the store to the state in which only chunks are missing, from any other."""
        for stale in self._unfinished.glob("drafts-*"):
            shutil.rmtree(stale, ignore_errors=True)
        root, files = self.chunks.format.metadata(self._template)
        if self._root.exists():
            self._root.replace(self._waiting)
        if _content(self._waiting) != root:
            with replacing(self._waiting) as draft:
                draft.write_bytes(root)
        self.chunks.drafts.mkdir()
        for key, content in files.items():
            if _content(self.path / key) != content:
                (self.path / key).parent.mkdir(parents=True, exist_ok=True)
                self.chunks.put(key, content)


def read_store(path: Path) -> xr.Dataset:
    """A finished store, opened lazily and without Dask."""
    if not (path / ROOT).exists() and (path / _UNFINISHED).exists():
        raise InputError(f"{path} is unfinished: run the same sweep again to resume it")
    return open_store(path)


def require_absent(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} already exists. {_ELSEWHERE}")


def write_store(results: xr.Dataset, path: Path) -> None:
    """Save results that are already solved. A folder is never replaced."""
    require_absent(path)
    stored = storable(results).assign_attrs(variables=json.dumps(list(results.data_vars)))
    stored.attrs.pop("fingerprint", None)
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        stored.to_zarr(draft, zarr_format=3, consolidated=True)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. Finished chunks are kept: mend that, "
            "and run the same sweep again."
        ) from error


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return b""


def _parsed(content: Any) -> dict[str, Any]:
    try:
        document = json.loads(content)
    except (ValueError, TypeError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}


def _difference(found: str, own: str) -> str:
    """The keys in which two recorded studies differ, where that can be told."""
    first, second = _parsed(found), _parsed(own)
    keys = [k for k in first | second if json.dumps(first.get(k)) != json.dumps(second.get(k))]
    keys = ["market"] if "market" in keys else keys
    return f" (it differs in {', '.join(keys)})" if keys else ""
