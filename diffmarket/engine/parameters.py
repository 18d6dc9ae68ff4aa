"""Addresses such as `subsidy`, `demand.std`, `cost[2]` and `demand.CT`: reading and writing."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, TypeVar
from unicodedata import normalize

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.engine import domain
from diffmarket.engine.inputs import numbers
from diffmarket.engine.leaves import AddressBook, Described
from diffmarket.engine.records import Axis, Quantity
from diffmarket.errors import InputError, unknown
from diffmarket.solvers.xla.compiling import is_traced

M = TypeVar("M", bound=Described)
_INDEXED = re.compile(r"(.+)\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]")


class Slot(NamedTuple):
    """A real parameter: all or part of the leaf at `position`, whose own address is `leaf`."""

    leaf: str
    position: int
    entry: tuple[int, ...]
    shape: tuple[int, ...]


class Resolver:
    """Resolves many addresses of one market."""

    def __init__(self, market: Described) -> None:
        self.market = market
        self.book = AddressBook(market)
        # Equinox walks the whole market whenever a bound method is looked up or called.
        self._address = partial(type(market).address, market)
        self._labels: dict[str, dict[str, int]] = {}
        self._found: dict[str, Slot | None] = {}

    def find(self, name: str) -> Slot | None:
        """The slot of a real parameter, or None if `name` is not one."""
        if name not in self._found:
            self._found[name] = self._find(name)
        return self._found[name]

    def _find(self, name: str) -> Slot | None:
        address = self._address(name)
        if address in self.book.leaves:
            return self._slot(address, ())
        indexed = _INDEXED.fullmatch(address)
        if indexed and (leaf := self._address(indexed[1])) in self.book.leaves:
            return self._slot(leaf, tuple(int(i) for i in indexed[2].split(",")))
        for leaf, (position, value) in self.book.leaves.items():
            if address.startswith(leaf + "."):
                entry = self._position(leaf, address[len(leaf) + 1 :])
                return Slot(leaf, position, (entry,), np.shape(value)[1:])
        return None

    def slot(self, name: str) -> Slot:
        """The slot of a parameter that has derivatives."""
        if not isinstance(name, str):
            raise InputError(f"a parameter is named by a string, not by {name!r}")
        if slot := self.find(name):
            if self.is_discrete(slot.leaf):
                raise InputError(f"{name} is 0 or 1, so it has no derivative: sweep it instead")
            return slot
        if name in self.choices():
            raise InputError(f"{name} is not a real number in this market, so it has no derivative")
        raise unknown("parameter", name, self.book.leaves)

    def choices(self) -> list[str]:
        """The addresses that are not real numbers: counts, choices and keys left unset."""
        keys = _dotted(self.market.keywords(), self.book.leaves)
        return [key for key in keys if self._address(key) not in self.book.leaves]

    def require_choice(self, name: str) -> None:
        if name in self.market.elsewhere:
            raise self.market.unknown_key(name)
        if name not in (choices := self.choices()):
            raise unknown("parameter", name, [*self.book.leaves, *choices])

    def spelling(self, header: str) -> str:
        """The address that a table's header means, whatever its letter case and stray spaces."""
        try:
            if not self.find(header):
                self.require_choice(header)
            return header
        except InputError:
            known = [*self.book.leaves, *self.choices()]
            for leaf in self.book.leaves:
                first = next(iter(self.book.axes(leaf).values()), None)
                if first and (first.keyed or first.numbered):
                    known += [f"{leaf}.{label}" for label in first.labels]
            folded = _folded(header)
            stem, index = (m[1], f"[{m[2]}]") if (m := _INDEXED.fullmatch(folded)) else (folded, "")
            matches = [name for name in known if _folded(name) == folded]
            matches = matches or [name + index for name in known if _folded(name) == stem]
            if len(matches) != 1:
                raise
            self.find(matches[0])
            return matches[0]

    def describe(self, slot: Slot) -> tuple[str, dict[str, Axis]]:
        """A slot's unit and labelled dimensions."""
        axes = list(self.book.axes(slot.leaf).items())[len(slot.entry) :]
        return self.unit(slot), dict(axes)

    def is_discrete(self, leaf: str) -> bool:
        return self.book.quantity(leaf).discrete

    def numbers(self, name: str, slot: Slot, value: Any) -> jax.Array:
        return numbers(name, value, truths=self.is_discrete(slot.leaf))

    def unit(self, slot: Slot) -> str:
        return self.book.quantity(slot.leaf).unit

    def _position(self, leaf: str, label: str) -> int:
        if leaf not in self._labels:
            first = next(iter(self.book.axes(leaf).values()), None)
            if first is None or not (first.keyed or first.numbered):
                hint = f"; address its entries as {leaf}[0]" if first else ""
                raise InputError(f"{leaf}.{label}: {leaf} has no named entries{hint}")
            self._labels[leaf] = first.positions()
        return _entry(leaf, label, self._labels[leaf])

    def _slot(self, leaf: str, entry: tuple[int, ...]) -> Slot:
        position, value = self.book.leaves[leaf]
        shape = np.shape(value)
        return Slot(leaf, position, _inside(leaf, entry, shape), shape[len(entry) :])


def output_entry(market: Described, name: str) -> tuple[str, tuple[int, ...]]:
    """An output's name and the entry meant by `spread`, `profit[0]` or `payment.CT`."""
    outputs, axes = market.outputs(), market.axes()
    indexed = _INDEXED.fullmatch(str(name))
    indexed = indexed if indexed and "." not in indexed[1] else None
    output, _, label = (indexed[1], "", "") if indexed else str(name).partition(".")
    if output not in outputs:
        raise unknown("output", output, outputs)
    own = [axes[dim] for dim in outputs[output].dims]
    if label:
        labels = own[0].positions() if own else {}
        return output, (_entry(output, label, labels),)
    entry = tuple(int(i) for i in indexed[2].split(",")) if indexed else ()
    return output, _inside(output, entry, tuple(len(axis.labels) for axis in own))


def _entry(name: str, label: str, positions: Mapping[str, int]) -> int:
    """Names that look alike: an accent may be one character or two, and a space non-breaking."""
    if label in positions:
        return positions[label]
    typed = normalize("NFKC", label)
    alike = [place for known, place in positions.items() if normalize("NFKC", known) == typed]
    if len(alike) == 1:
        return alike[0]
    raise unknown(f"entry of {name}", label, positions)


def _inside(name: str, entry: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    inside = all(-n <= i < n for i, n in zip(entry, shape, strict=False))
    if len(entry) > len(shape) or not inside:
        size = f"has shape {list(shape)}, counted from 0" if shape else "is a single number"
        raise InputError(f"{name}{list(entry)} does not exist: {name} {size}")
    return tuple(i % n for i, n in zip(entry, shape, strict=False))


def get(market: Described, slot: Slot) -> Any:
    leaf = jax.tree.leaves(market)[slot.position]
    return leaf[slot.entry] if slot.entry else leaf


def put(market: M, values: Iterable[tuple[Slot, Any]]) -> M:
    """The market with other values in some slots. Traceable; the domain is not checked."""
    moved = leaves_with(market, values)
    return with_leaves(
        market, {i: x if is_traced(x) else jax.device_put(x) for i, x in moved.items()}
    )


def leaves_with(
    market: Described, values: Iterable[tuple[Slot, Any]], lanes: tuple[int, ...] = ()
) -> dict[int, Any]:
    """The leaves that other values in some slots change, by position: NumPy's unless traced.

    Each value has the slot's shape or is one number for all of it, and then the axes `lanes`.
    """
    leaves = jax.tree.leaves(market)
    by_leaf: dict[int, list[tuple[tuple[int, ...], Any]]] = {}
    for (_, position, entry, _), value in values:
        by_leaf.setdefault(position, []).append((entry, value))
    return {i: _changed(leaves[i], changes, lanes) for i, changes in by_leaf.items()}


def _changed(leaf: Any, changes: list[tuple[tuple[int, ...], Any]], lanes: tuple[int, ...]) -> Any:
    traced = any(isinstance(x, jax.core.Tracer) for x in (leaf, *(x for _, x in changes)))
    xp, shape = jnp if traced else np, np.shape(leaf)
    leaf = xp.broadcast_to(xp.asarray(leaf).reshape(shape + (1,) * len(lanes)), shape + lanes)
    if not traced:
        leaf = leaf.copy()
        for entry, value in changes:
            leaf[entry] = value
        return leaf
    # Entries of one depth are set together: XLA can take minutes over a long chain of updates.
    for depth, group in groupby(changes, lambda change: len(change[0])):
        latest = {entry: jnp.broadcast_to(x, leaf.shape[depth:]) for entry, x in group}
        if depth and len(latest) > 1:
            leaf = leaf.at[tuple(np.array(list(latest)).T)].set(jnp.stack(list(latest.values())))
        else:
            ((entry, value),) = latest.items()
            leaf = leaf.at[entry].set(value) if depth else value
    return leaf


def with_leaves(market: M, leaves: Mapping[int, Any]) -> M:
    """The market with other leaves at some positions."""
    own, layout = jax.tree.flatten(market)
    return jax.tree.unflatten(layout, [leaves.get(i, leaf) for i, leaf in enumerate(own)])


def replace(market: M, changes: Mapping[str, Any]) -> M:
    """The market with real parameters, counts or choices changed, and checked as a whole."""
    resolver = Resolver(market)
    real, rebuilt = [], {}
    for name, value in changes.items():
        slot = resolver.find(name)
        if slot is None:
            resolver.require_choice(name)
            rebuilt[name] = value
        elif not slot.entry and isinstance(value, Mapping):
            rebuilt[slot.leaf] = value
        elif (array := resolver.numbers(name, slot, value)).shape in ((), slot.shape):
            real.append((slot, array))
        elif slot.entry:
            raise InputError(f"{name} must have shape {list(slot.shape)}, not {list(array.shape)}")
        else:
            rebuilt[slot.leaf] = array
    with jax.ensure_compile_time_eval():
        market = put(market, real)
    if not rebuilt:
        domain.check(market)
        return market
    keywords = market.keywords()
    for name, value in rebuilt.items():
        keywords = assign(keywords, name, value)
    return type(market)(**keywords)


def assign(table: Mapping[str, Any] | None, address: str, value: Any) -> dict[str, Any]:
    """A copy of nested tables with the entry at a dotted address set."""
    table = dict(table or {})
    head, _, rest = address.partition(".")
    return table | {head: assign(table.get(head), rest, value) if rest else value}


def with_names(market: Described, key: str, value: Any) -> Any:
    """A list of participants as the table of names it was given as; anything else as it is."""
    if getattr(value, "ndim", 0) != 1:
        return value
    dims = market.inputs().get(key, Quantity()).dims
    axis = market.axes()[dims[0]] if dims else None
    if axis and axis.keyed and all(isinstance(label, str) for label in axis.labels):
        return dict(zip(axis.labels, domain.on_host(value), strict=True))
    return value


def _folded(name: str) -> str:
    return "".join(normalize("NFC", name).lower().replace("_", " ").split())


def _dotted(table: Mapping[str, Any], skip: Mapping[str, Any], prefix: str = "") -> Iterable[str]:
    for key, value in table.items():
        address = f"{prefix}{key}"
        yield address
        if isinstance(value, Mapping) and address not in skip:
            yield from _dotted(value, skip, address + ".")
