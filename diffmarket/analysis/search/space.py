"""The parameters in `over`, laid end to end and mapped onto the unit cube."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver, Slot, put
from diffmarket.engine.result import labelled
from diffmarket.errors import InputError

MOST_FREE = 2000
_LOGARITHMIC = 50  # positive bounds further apart than this factor are searched by their logarithm


class Space:
    """`entries` has the address of each coordinate: `cost` gives `cost[0]`, `cost[1]` and so on."""

    def __init__(self, market: Market, over: Any) -> None:
        if not isinstance(over, Mapping) or not over:
            raise InputError('over must map parameters to their bounds, as in {"subsidy": (0, 50)}')
        self._resolver = resolver = Resolver(market)
        self.slots: dict[str, Slot] = {}
        for name in over:
            slot = resolver.slot(name)
            self.refuse_overlap(name, slot, "over")
            self.slots[name] = slot
        sizes = [math.prod(slot.shape) for slot in self.slots.values()]
        if not 0 < sum(sizes) <= MOST_FREE:
            raise InputError(f"over must free 1 to {MOST_FREE:,} numbers, not {sum(sizes):,}")
        self._ends = np.cumsum(sizes)[:-1]
        self.entries = [
            resolver.book.entry(slot.leaf, slot.entry + index).replace(
                slot.leaf, _stem(name, slot), 1
            )
            if slot.shape
            else name
            for name, slot in self.slots.items()
            for index in np.ndindex(slot.shape)
        ]
        self.units = np.repeat([resolver.unit(slot) for slot in self.slots.values()], sizes)
        self.lower, self.upper = np.hstack([_bounds(k, over[k], s) for k, s in self.slots.items()])
        self._curved = (self.lower > 0) & (self.upper > _LOGARITHMIC * self.lower)
        self._low = self._straight(self.lower)
        self._width = self._straight(self.upper) - self._low

    def refuse_overlap(self, name: str, slot: Slot, where: str) -> None:
        for free, own in self.slots.items():
            shared = all(i == j for i, j in zip(own.entry, slot.entry, strict=False))
            if own.position == slot.position and shared:
                raise InputError(f"{free} is free in over, but {name} in {where} sets it too")

    def own_point(self) -> np.ndarray:
        """The market's own values, brought within the bounds."""
        leaves = jax.tree.leaves(self._resolver.market)
        own = [np.asarray(leaves[s.position])[s.entry].ravel() for s in self.slots.values()]
        values = np.clip(np.concatenate(own), self.lower, self.upper)
        return np.clip((self._straight(values) - self._low) / self._width, 0, 1)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The parameters at a point of the cube. Its faces give the bounds exactly."""
        values = self._low + x * self._width
        np.exp(values, out=values, where=self._curved)
        inside = np.clip(values, self.lower, self.upper)
        return np.where(x <= 0, self.lower, np.where(x >= 1, self.upper, inside))

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each parameter in its coordinate."""
        return self._width * np.where(self._curved, self.values(x), 1.0)

    def by_address(self, flat: Any) -> dict[str, Any]:
        """A number, or an array of the parameter's shape, for each address in `over`."""
        edges = [0, *self._ends, len(flat)]
        return {
            name: flat[a:b].reshape(slot.shape)[()]
            for (name, slot), a, b in zip(self.slots.items(), edges, edges[1:], strict=False)
        }

    def plain(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Values by address as numbers, lists, and maps by name."""
        axes = {name: self._resolver.describe(slot)[1] for name, slot in self.slots.items()}
        return {k: labelled(np.asarray(values[k]).tolist(), [*axes[k].values()]) for k in axes}

    def on_bound(self, x: np.ndarray) -> dict[str, str]:
        touching = np.flatnonzero((x <= 0) | (x >= 1))
        return {self.entries[i]: "lower" if x[i] <= 0 else "upper" for i in touching}

    def put(self, market: Market, x: np.ndarray) -> Market:
        """The market at a point. The domain is not checked: outside it, the status is `invalid`."""
        slots = self.slots
        if market is not self._resolver.market:
            resolver = Resolver(market)
            slots = {name: resolver.slot(name) for name in slots}
        return put(market, ((slots[k], x) for k, x in self.by_address(self.values(x)).items()))

    def _straight(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.copy(), where=self._curved)


def _stem(name: str, slot: Slot) -> str:
    """The leaf as the user spelled it, if the whole of it was meant."""
    return slot.leaf if slot.entry else name


def _bounds(name: str, pair: Any, slot: Slot) -> np.ndarray:
    is_array = isinstance(pair, np.ndarray | jax.Array) and pair.ndim
    if not (is_array or isinstance(pair, list | tuple)) or len(pair) != 2:
        raise InputError(f"over.{name} must be two bounds, the lower and the upper; it is {pair!r}")
    ends = [np.asarray(inputs.numbers(f"over.{name}", end)) for end in pair]
    if any(end.shape not in ((), slot.shape) for end in ends):
        wanted = f" or have shape {list(slot.shape)}" if slot.shape else ""
        raise InputError(f"each bound of {name} must be a number{wanted}")
    lower, upper = bounds = np.array([np.broadcast_to(end, slot.shape).ravel() for end in ends])
    if not np.isfinite(bounds).all():
        raise InputError(f"the bounds of {name} must be finite; they are {pair!r}")
    if not (lower < upper).all():
        raise InputError(f"the lower bound of {name} must be below the upper; they are {pair!r}")
    return bounds
