"""Whose each of a game's variables is, and the forms in which users see them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffmarket.engine.group import Group


@dataclass(frozen=True)
class Layout:
    """The shape of each player's variables. The solvers see them all end to end."""

    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...] | None

    @cached_property
    def is_table(self) -> bool:
        """Whether the variables are a table by player, as they are unless they make one array."""
        return len(set(self.shapes)) > 1 or len(self.shapes[0]) > 1

    @property
    def players(self) -> int:
        return len(self.shapes)

    @cached_property
    def owner(self) -> Int[np.ndarray, " n"]:
        return np.repeat(np.arange(self.players), [math.prod(shape) for shape in self.shapes])

    @property
    def size(self) -> int:
        return len(self.owner)

    @cached_property
    def slots(self) -> Int[np.ndarray, "players most"]:
        """The positions of each player's variables, padded with one past the last."""
        sizes = np.bincount(self.owner)[:, None]
        place = np.arange(sizes.max())
        return np.where(place < sizes, sizes.cumsum(axis=0) - sizes + place, self.size)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the output `strategy`."""
        return self.slots.shape if self.is_table else (self.players, *self.shapes[0])

    @property
    def by_name(self) -> dict[str, tuple[int, ...]]:
        return dict(zip(self.names or (), self.shapes, strict=True))

    def flat(self, given: Any) -> Float[Array, " n"]:
        """The variables end to end, from the user's form or what broadcasts to it."""
        if isinstance(given, Group):
            parts = (jnp.broadcast_to(given[name], shape) for name, shape in self.by_name.items())
            return jnp.concatenate([part.ravel() for part in parts])
        return jnp.broadcast_to(given, self.size if self.is_table else self.shape).ravel()

    def shown(self, x: Float[Array, " n"]) -> Any:
        """The user's form: an array, or a table by player."""
        if not self.is_table:
            return x.reshape(self.shape)
        parts = zip(self.by_name.items(), jnp.split(x, self.slots[1:, 0].tolist()), strict=True)
        return Group({name: part.reshape(shape) for (name, shape), part in parts})

    def rows(self, x: Float[Array, " n"], fill: float = np.nan) -> Float[Array, "players most"]:
        """A row for each player, filled up to the longest."""
        return jnp.append(x, fill)[self.slots] if self.is_table else x.reshape(self.players, -1)

    def of_rows(self, rows: Float[Array, "players most"]) -> Float[Array, " n"]:
        return (
            rows.ravel()[np.flatnonzero(self.slots < self.size)] if self.is_table else rows.ravel()
        )

    def with_choice(self, x: Float[Array, " n"], player: Any, choice: Array) -> Float[Array, " n"]:
        """`x`, with one player's variables taken from its row `choice`."""
        everyone = jnp.broadcast_to(choice, self.slots.shape)
        return jnp.where(self.owner == player, self.of_rows(everyone), x)
