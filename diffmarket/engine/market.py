"""The interface between a market and everything that is written once for all markets."""

import dataclasses
import functools
import inspect
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from diffmarket.engine import domain, inputs, parameters
from diffmarket.engine.records import (
    Axis,
    Batching,
    Candidate,
    PayoffCurve,
    Quantity,
    Replies,
    Rule,
    Settlement,
)
from diffmarket.errors import InputError, unknown


class Market(eqx.Module):
    """A market: float64 leaves, static choices, and the steps that `solve` runs in order.

    1. `find` locates a point where the conditions hold. It is never differentiated.
    2. `verify` looks for a player who gains by deviating. It is never differentiated.
    3. `settle` gives the outputs, and is where derivatives enter, by `solvers.implicit`.

    All three are traced. The engine turns failures into NaN with zero derivatives, so no step has
    to protect a batch from a bad element, except by ending its loops. Fields carry the names of
    the study keys; one whose name starts with `_` has no address.
    """

    #: The value of `market` in a study file.
    study_name: ClassVar[str]
    #: Messages for `Candidate.reason`, formatted with `Candidate.detail`.
    reasons: ClassVar[tuple[str, ...]] = ()
    #: Keys that a study file resolves against its own folder, when they hold a string.
    file_keys: ClassVar[tuple[str, ...]] = ()
    #: Addresses that may be infinite. No number may be NaN.
    unbounded: ClassVar[tuple[str, ...]] = ()
    #: Keys that users try here though another market has them, with what to tell them.
    elsewhere: ClassVar[Mapping[str, str]] = {}
    #: The largest regret that still counts as `solved`.
    tolerance: ClassVar[float] = 1e-8
    #: How often `find` may start again, by `restarted`, after the deviation search finds a gain.
    restarts: ClassVar[int] = 0

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = _with_key_errors(cls.__init__)  # type: ignore[method-assign]
        # Equinox makes each bound method a pytree, by walking the whole market: a third of the
        # time of a small sweep or an `optimize`. The package's own markets have no use for that.
        if cls.__module__.startswith("diffmarket."):
            cls.__getattribute__ = object.__getattribute__  # type: ignore[method-assign]

    def __check_init__(self) -> None:
        domain.check(self)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with other values, given by address: `market.replace({"cost[0]": 0.2})`."""
        return parameters.replace(self, inputs.by_name("replace", changes) | more)

    # Description.

    @classmethod
    def study_keys(cls) -> list[str]:
        return list(inspect.signature(cls.__init__).parameters)[1:]

    @classmethod
    def unknown_key(cls, key: str) -> InputError:
        if key in cls.elsewhere:
            return InputError(f"the {cls.study_name} market has no {key}. {cls.elsewhere[key]}")
        return unknown(f"key of the {cls.study_name} market", key, cls.study_keys())

    def inputs(self) -> Mapping[str, Quantity]:
        """The unit and dimensions of each real parameter, by address."""
        return {}

    def outputs(self) -> Mapping[str, Quantity]:
        """Every output that `settle` gives for this market's choices, in the order to show."""
        raise NotImplementedError

    def axes(self) -> Mapping[str, Axis]:
        """The labels of every dimension named by `inputs` and `outputs`."""
        return {}

    def evidence(self) -> str:
        """One sentence on what `solved` rests on: a proof, or a search and its width."""
        raise NotImplementedError

    def forewarning(self) -> str:
        """What a user should hear before a long wait. It is logged once."""
        return ""

    def about_axis(self, dim: str) -> Mapping[str, str]:
        """Attributes for a dimension of a sweep: what a report on the saved file has to know."""
        return {}

    def rules(self) -> Iterable[Rule]:
        """The domain. Leaves may be NumPy or traced, and may have lanes: use operators only."""
        return ()

    def keywords(self) -> dict[str, Any]:
        """Arguments that rebuild this market; `replace` changes counts and choices with them."""
        keys = [f.name for f in dataclasses.fields(self) if not f.name.startswith("_")]
        return {key: parameters.with_names(self, key, getattr(self, key)) for key in keys}

    def address(self, name: str) -> str:
        """The full address that a user's name stands for, such as a bus id for that bus's load."""
        return name

    def remarks(self, swept: Collection[parameters.Slot] = ()) -> Mapping[str, Any]:
        """Notes on the input, which hold whatever the status, as sentences with traced flags.

        A sentence may name a dimension in braces. Its flags then run along that, and it lists the
        labels of those that are set. `swept` has the slots that a sweep changes.
        """
        return {}

    # Solving.

    def find(self) -> Candidate:
        """Solve the conditions from nothing, as reliably as possible."""
        raise NotImplementedError

    def settle(self, point: PyTree) -> Settlement:
        """Outputs at a point that `find` gave, differentiable in the market's leaves."""
        raise NotImplementedError

    def verify(self, point: PyTree) -> Replies | None:
        """The deviation search, or None where the conditions prove the answer.

        If `Batching.find` is given, this takes a market with lanes too.
        """
        return self.respond(self.settle(point).bids)

    def restarted(self, point: PyTree, player: Array, reply: Array, number: Array) -> Self:
        """The same market, whose `find` looks elsewhere: at `point`, `player` gains by `reply`.

        `number` counts the restarts, and at 0 nothing may change. Only leaves may differ.
        """
        raise NotImplementedError

    def clear(self, bids: PyTree) -> Mapping[str, Array]:
        """Outputs at any bids; NaN if the market does not clear at them."""
        raise InputError(f"{type(self).__name__} has no strategic players, so it takes no bids")

    def respond(self, bids: PyTree) -> Replies:
        """Every strategic player's global best reply, from payoffs and clearing rules alone."""
        raise InputError(f"{type(self).__name__} has no strategic players, so it takes no bids")

    def read_bids(self, bids: Any) -> PyTree:
        """A user's bids, checked and converted to the form of `Settlement.bids`."""
        return bids

    def payoff_curves(self, bids: PyTree) -> Sequence[PayoffCurve]:
        """Each player's payoff around its bid, for plots. Not traced."""
        return ()

    def payoff_outcomes(self, point: PyTree, bids: PyTree) -> tuple[np.ndarray, np.ndarray] | None:
        """The players' total payoff in each scenario, and its probability, for plots."""
        return None

    def for_sweep(self, swept: Collection[parameters.Slot]) -> Self:
        """The same market, with any static choice that suits a sweep over these entries."""
        return self

    def for_outputs(self, names: Collection[str]) -> Self:
        """The same market, told that `find` need not prepare for any other output."""
        return self

    def batching(self, varying: frozenset[str]) -> Batching:
        """How to solve many markets like this one, which differ in the leaves at `varying`.

        Sweeps, `optimize`, `calibrate` and `vmap` all ask. The default maps `find` over blocks.
        """
        return Batching()


def _with_key_errors(init: Any) -> Any:
    """`init`, raising InputError and not TypeError for an unknown or missing study key."""
    signature = inspect.signature(init)
    known = list(signature.parameters)[1:]

    @functools.wraps(init)
    def checked(self: Market, *args: Any, **keywords: Any) -> None:
        for key in keywords:
            if key not in known:
                raise self.unknown_key(key)
        try:
            signature.bind(self, *args, **keywords)
        except TypeError as error:
            raise InputError(f"the {self.study_name} market: {error}") from None
        init(self, *args, **keywords)

    return checked
