"""The records that pass between a market and the engine."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from diffmarket.engine.group import Group


class Quantity(NamedTuple):
    """The unit and dimension names of a parameter or an output, and what an output means.

    A `discrete` parameter can be swept without compiling again, but has no derivative.
    """

    unit: str = ""
    dims: tuple[str, ...] = ()
    meaning: str = ""
    discrete: bool = False


class Axis(NamedTuple):
    """The labels along a dimension. If `keyed`, `to_dict` gives a map and addresses take them.

    If `numbered`, addresses also take rows counted from 1, where no label is spelled so.
    """

    labels: tuple[Any, ...]
    keyed: bool = False
    numbered: bool = False

    @classmethod
    def of(cls, size: int, names: tuple[Any, ...] | None = None) -> "Axis":
        """Keyed by `names` if there are any, else counted from 0."""
        return cls(tuple(range(size))) if names is None else cls(names, keyed=True)

    def positions(self) -> dict[str, int]:
        """The entry that each text stands for in an address."""
        own = {str(label): i for i, label in enumerate(self.labels) if self.keyed}
        rows = {str(i + 1): i for i in range(len(self.labels)) if self.numbered}
        return own | {row: i for row, i in rows.items() if row not in own}


class Rule(NamedTuple):
    """One condition on a market's numbers. It reads "<address> must <requirement>"."""

    address: str
    holds: Any
    requirement: str


class Candidate(NamedTuple):
    """What a market's solver found.

    `code` is UNVERIFIED where the conditions hold, and DEVIATION where the solver itself has seen
    a player gain. `reason` indexes `Market.reasons`, counting from 1 (0 is the status's own
    sentence), and the numbers in `detail` fill that template.
    """

    point: PyTree
    code: Any
    reason: ArrayLike = 0
    detail: tuple[ArrayLike, ...] = ()


class Settlement(NamedTuple):
    """The outputs at a candidate, the bids behind them, and marks that may be traced booleans.

    `not_unique` is keyed by output and `notes` by sentence. At a `kink` derivatives are one-sided;
    `kink_in` marks one only for the parameters that key it. At a `jump` there are none. A
    `not_unique` mark is one for all entries or has its output's shape, and the derivatives of the
    marked entries are reported as NaN.
    """

    outputs: Mapping[str, Array]
    bids: PyTree = None
    not_unique: Mapping[str, ArrayLike] = Group()
    notes: Mapping[str, ArrayLike] = Group()
    kink: ArrayLike = False
    jump: ArrayLike = False
    kink_in: Mapping[str, ArrayLike] = Group()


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


class Batching(NamedTuple):
    """How a market is best solved many at a time. The functions take the market first.

    A market *with lanes* has one more axis on every leaf, the last, with an entry for each point,
    or of length 1 if the points share that leaf. Its points, outputs and marks have that axis too.
    This layout vectorises on a CPU, where that of `vmap`, with the batch first, does not.
    """

    #: The points to put side by side on a CPU. Costly markets want few, or 1.
    lanes: int = 64
    #: The most points in one chunk of a sweep: the unit of progress, resuming and workers.
    chunk: int = 4096
    #: Whether `rules`, `settle` and `refine` take a market with lanes. If not, they are mapped.
    in_lanes: bool = False
    #: `refine(market, point)` solves quickly from a neighbour's point. What it leaves unsolved, or
    #: what then fails the deviation search, goes to `Market.find`.
    refine: Callable[..., Candidate] | None = None
    #: `screen(market, point)` is a cheap first pass of the deviation search, for a market with
    #: lanes. It must be no weaker. Where a gain is NaN or too large, `Market.verify` decides.
    screen: Callable[..., Replies] | None = None
    #: A sweep of up to this many points solves them one by one, with what `solve` has compiled.
    few: int = 64
    #: About how many solves repay the time that XLA's optimiser takes. If it is infinite, one
    #: market is always compiled without.
    payback: float = 0
    #: `find(market, wanted, explain)` solves and proves the `wanted` lanes of a whole batch at
    #: once. Unless `explain`, it need give no reasons.
    find: Callable[..., Candidate] | None = None
    #: Whether that, `Market.find` and `settle` take NumPy leaves, so that a CPU compiles nothing.
    #: `Market.clear` and `respond` then do too. Without `find`, a sweep takes one point at a time.
    on_host: bool = False
    #: `for_device(market, points)` gives NumPy's points the shapes that compiled code would.
    for_device: Callable[..., PyTree] = lambda market, points: points
    #: With `refine`, the most points side by side in a cold solve or a search, which run as long as
    #: their slowest lane. At 1 they compile in a third of the time.
    slow_lanes: int = 16
    #: Whether `refine` needs an answer to start from. If not, it gets zeros at first and then its
    #: own last point, solved or not, and a sweep compiles `Market.find` only if it gives up.
    anchored: bool = True
