"""A market's real parameters, listed by address."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Protocol

import jax
import numpy as np

from diffmarket.engine.records import Axis, Quantity, Rule


class Described(Protocol):
    """The part of a `Market` that its addresses and its domain rest on."""

    unbounded: ClassVar[tuple[str, ...]]
    elsewhere: ClassVar[Mapping[str, str]]

    @classmethod
    def unknown_key(cls, key: str) -> Exception: ...

    def inputs(self) -> Mapping[str, Quantity]: ...

    def outputs(self) -> Mapping[str, Quantity]: ...

    def axes(self) -> Mapping[str, Axis]: ...

    def rules(self) -> Iterable[Rule]: ...

    def keywords(self) -> dict[str, Any]: ...

    def address(self, name: str) -> str: ...


class AddressBook:
    """`leaves` maps each address to the leaf's position in the flattened market, and its value."""

    def __init__(self, market: Described) -> None:
        self._market = market
        self.leaves: dict[str, tuple[int, Any]] = {}
        for position, (path, leaf) in enumerate(jax.tree.leaves_with_path(market)):
            keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
            if not any(key.startswith("_") for key in keys):
                self.leaves[".".join(keys)] = position, leaf

    @cached_property
    def described(self) -> tuple[Any, Any]:
        return self._market.inputs(), self._market.axes()

    def quantity(self, address: str) -> Quantity:
        return self.described[0].get(address) or Quantity()

    def axes(self, address: str) -> dict[str, Axis]:
        """The labelled dimensions of a leaf; plain positions if the market names none."""
        axes, dims = self.described[1], self.quantity(address).dims
        shape = np.shape(self.leaves[address][1])
        if len(dims) == len(shape):
            return {dim: axes[dim] for dim in dims}
        stem = address.rpartition(".")[2]
        return {f"{stem}_{i}" if i else stem: Axis.of(n) for i, n in enumerate(shape)}

    def entry(self, address: str, index: tuple[int, ...]) -> str:
        """The address of one entry of a leaf."""
        if not index:
            return address
        first = next(iter(self.axes(address).values()))
        if first.keyed and len(index) == 1:
            return f"{address}.{first.labels[index[0]]}"
        return f"{address}{list(index)}"
