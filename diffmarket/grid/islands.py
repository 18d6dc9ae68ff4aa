"""The islands that the lines in service form, found from NumPy or JAX arrays with lanes.

The network's matrix must keep its shape whatever is out of service. So wherever outages split the
grid, just enough of the lines that are out stay in the matrix, as *bridges* that hold it together.
A bridge may carry nothing, and since no loop runs through it, that is its island's balance.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from diffmarket.grid.layout import Layout
from diffmarket.solvers.arrays import (
    branch,
    distinct,
    filled,
    in_lanes,
    namespace,
    pick,
    repeat,
    spread,
)


class Islands(NamedTuple):
    """Which lines are `on` and which are bridges, and the position of each bus's reference bus."""

    on: Any
    bridges: Any
    reference: Any

    @classmethod
    def of(cls, layout: Layout, status: Any, connected: Any = True) -> "Islands":
        """Bridges are chosen among the `connected` lines."""
        xp, usable = namespace(status, connected), layout.line_usable[:, None]
        on = ((status != 0) | layout.line_stuck[:, None]) & usable
        out = ~on & usable & connected

        def whole() -> tuple[Any, Any]:
            return xp.zeros_like(on), filled(layout.topology.reference[:, None], on.shape[1], xp)

        def split() -> tuple[Any, Any]:
            if xp is jnp:
                return _split(layout, on, out)
            first, kind = distinct(on)
            bridges, reference = _split(layout, on[:, first], out[:, first])
            return bridges[:, kind], reference[:, kind]

        return cls(on, *(branch(out.any(), split, whole) if len(on) else whole()))

    def total(self, by_bus: Any) -> Any:
        """The sum over each island, at its reference bus."""
        return spread(by_bus, self.reference, len(self.reference))

    def at_reference(self, by_bus: Any) -> Any:
        """For each bus, the value at its reference bus."""
        if self.reference.shape[1] == 1:
            return namespace(by_bus, self.reference).asarray(by_bus)[self.reference[:, 0]]
        return pick(by_bus, self.reference)

    def reached(self, by_bus: Any) -> Any:
        """The buses in whose island these numbers, none negative, are not all 0."""
        if namespace(self, by_bus) is np and by_bus.shape[1] == 1 < self.reference.shape[1]:
            first, kind = distinct(self.on)
            few = in_lanes(self, first)
            return (few.at_reference(few.total(by_bus)) > 0)[:, kind]
        return self.at_reference(self.total(by_bus)) > 0


def _split(layout: Layout, on: Any, out: Any) -> tuple[Any, Any]:
    """Buses are renumbered by their claim to be a reference, and each island takes its least."""
    xp, by_claim = namespace(on), layout.topology.by_claim
    rank, lanes = np.argsort(by_claim), np.arange(on.shape[1])
    start, end = rank[layout.line_start], rank[layout.line_end]

    def hook(label: Any) -> Any:
        ends = label[start], label[end]
        low, high = xp.where(on, xp.minimum(*ends), len(rank)), xp.maximum(*ends)
        if xp is np:
            np.minimum.at(label, (high, lanes), low)
        else:
            label = label.at[high, lanes].min(low)
        return pick(label, label)

    def apart(label: Any) -> Any:
        return label[start] != label[end]

    label = filled(np.arange(len(rank))[:, None], len(lanes), xp)
    label = repeat(lambda label: (on & apart(label)).any(), hook, label, xp is jnp)

    def bridge(state: tuple[Any, Any]) -> tuple[Any, Any]:
        bridges, joined = state
        wanted = out & apart(joined)
        line, found = wanted.argmax(axis=0), wanted.any(axis=0)
        one, other = pick(joined[start], line), pick(joined[end], line)
        chosen = found & (np.arange(len(on))[:, None] == line)
        return bridges | chosen, xp.where(found & (joined == one), other, joined)

    state = xp.zeros_like(on), label
    bridges = repeat(lambda state: (out & apart(state[1])).any(), bridge, state, xp is jnp)[0]
    return bridges, xp.asarray(by_claim)[label[rank]]
