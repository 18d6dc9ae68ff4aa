"""The records that pass between a market and the engine."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from diffmarket.engine.group import Group


class Quantity(NamedTuple):
    """The unit and dimension names of a parameter or an output, and what an output means."""

    unit: str = ""
    dims: tuple[str, ...] = ()
    meaning: str = ""


class Axis(NamedTuple):
    """The labels along a dimension. If `keyed`, `to_dict` gives a map and addresses take them."""

    labels: tuple[Any, ...]
    keyed: bool = False

    @classmethod
    def of(cls, size: int, names: tuple[Any, ...] | None = None) -> "Axis":
        """Keyed by `names` if there are any, else counted from 0."""
        return cls(tuple(range(size))) if names is None else cls(names, keyed=True)


class Rule(NamedTuple):
    """One condition on a market's numbers. It reads "<address> must <demand>"."""

    address: str
    holds: Any
    demand: str


class Candidate(NamedTuple):
    """What a market's solver found.

    `code` is UNVERIFIED where the conditions hold. `reason` indexes `Market.reasons`, counting
    from 1 (0 is the status's own sentence), and the numbers in `detail` fill that template.
    """

    point: PyTree
    code: ArrayLike
    reason: ArrayLike = 0
    detail: tuple[ArrayLike, ...] = ()


class Settlement(NamedTuple):
    """The outputs at a candidate, the bids behind them, and marks that may be traced booleans.

    `not_unique` is keyed by output and `notes` by sentence. At a `kink` derivatives are one-sided;
    at a `jump` there are none. A `not_unique` mark with its output's own shape names entries, whose
    derivatives are reported as NaN; a single mark on an array says only that some are not unique.
    """

    outputs: Mapping[str, Array]
    bids: PyTree = None
    not_unique: Mapping[str, ArrayLike] = Group()
    notes: Mapping[str, ArrayLike] = Group()
    kink: ArrayLike = False
    jump: ArrayLike = False


class Replies(eqx.Module):
    """Each player's global best reply to the others' bids.

    `bids` has the form of `result.bids`, with every player's entry replaced by its own best reply.
    `reply` lists the same choices by player. `gain / scale` is the regret. `diagnostics` holds
    whatever else a search measured, by name; it has no bearing on the status.
    """

    players: tuple[str, ...] = eqx.field(static=True)
    bids: PyTree
    reply: Float[Array, "players ..."]
    payoff: Float[Array, " players"]
    gain: Float[Array, " players"]
    scale: Float[Array, "..."]
    diagnostics: Group = eqx.field(default_factory=Group)

    @property
    def regret(self) -> Float[Array, "..."]:
        """The largest gain, relative to the size of the payoffs."""
        return (self.gain / self.scale).max(axis=-1, initial=0.0)


class PayoffCurve(NamedTuple):
    """A player's payoff as one of its own choices moves and the others' bids stay."""

    player: str
    label: str
    choices: np.ndarray
    payoffs: np.ndarray
    chosen: float


@dataclass(frozen=True)
class Request:
    """What a sweep asks of each point. Many small calls give `most_points`, to shrink buffers."""

    outputs: tuple[str, ...]
    wrt: tuple[str, ...] = ()
    verify: bool = True
    most_points: int | None = None


@dataclass
class Rows:
    """Solved points. Every array has the points on its last axis, and NaN where there is no answer.

    `derivatives[output, address]` has the axes of the output, then those of the parameter.
    """

    code: np.ndarray
    regret: np.ndarray
    outputs: dict[str, np.ndarray]
    derivatives: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
