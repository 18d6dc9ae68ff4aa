"""An ordered table of named values that JAX can trace."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax


@jax.tree_util.register_pytree_with_keys_class
class Group(Mapping[str, Any]):
    """A read-only mapping whose entries are attributes too, kept in the order given.

    Strings, Python integers, tuples and None are static; everything else is traced. It serves for
    nested parameters (`demand.std`), outputs and bids, where a dict would have its keys sorted.
    """

    _entries: dict[str, Any]

    def __init__(self, entries: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        entries = {**(entries or {}), **more}
        static = frozenset(
            key for key, value in entries.items() if isinstance(value, str | int | tuple | None)
        )
        vars(self).update(_entries=entries, _static=static)

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __getattribute__(self, name: str) -> Any:
        # An entry called `values` (a sample's) takes precedence over the mapping's method.
        entries = object.__getattribute__(self, "__dict__").get("_entries", ())
        if name in entries and name not in ("keys", "items"):
            return entries[name]
        return object.__getattribute__(self, name)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"no entry {name!r}; there are: {', '.join(vars(self).get('_entries', ()))}"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Group is read-only")

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __or__(self, other: Mapping[str, Any]) -> "Group":
        return Group({**self, **other})

    def __repr__(self) -> str:
        return f"Group({', '.join(f'{key}={value!r}' for key, value in self.items())})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        static = vars(self)["_static"]
        traced = [(jax.tree_util.GetAttrKey(k), v) for k, v in self.items() if k not in static]
        return traced, (tuple(self), tuple((k, v) for k, v in self.items() if k in static))

    @classmethod
    def tree_unflatten(cls, layout: Any, children: Any) -> "Group":
        keys, static, traced = layout[0], dict(layout[1]), iter(children)
        group = object.__new__(cls)
        entries = {key: static[key] if key in static else next(traced) for key in keys}
        vars(group).update(_entries=entries, _static=frozenset(static))
        return group


class Lazy(Mapping[str, Any]):
    """A mapping whose entries are computed when they are asked for. JAX does not trace it."""

    def __init__(self, names: Iterable[str], compute: Callable[[str], Any]) -> None:
        self._names, self._compute = tuple(names), compute

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return self._compute(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
