"""The one result type of every market."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from diffmarket.engine.group import Group
from diffmarket.engine.records import Axis, Quantity
from diffmarket.engine.sentences import sentences, with_labels
from diffmarket.engine.status import Code, Status
from diffmarket.errors import InputError
from diffmarket.solvers.xla.compiling import is_traced

_SENTENCES = {
    Code.SOLVED: "",
    Code.UNVERIFIED: "The conditions hold, but the deviation search was skipped.",
    Code.NO_EQUILIBRIUM: "This market has no equilibrium.",
    Code.INFEASIBLE: "The load cannot be served.",
    Code.NOT_CONVERGED: (
        "The solver found no equilibrium, which does not prove that there is none. "
        "A sweep from a nearby setting that solves shows where the answers end."
    ),
}


@dataclass(frozen=True)
class Legend:
    """The labels and sentences of a result, which are static under jit."""

    market: str
    quantities: tuple[tuple[str, Quantity], ...]
    axes: tuple[tuple[str, Axis], ...]
    evidence: str
    reasons: tuple[str, ...]
    rules: tuple[str, ...]

    def plain(self, name: str, value: Any) -> Any:
        """An output as lists and maps. Batch axes, which come first, become lists."""
        axes = dict(self.axes)
        own = [axes[dim] for dim in dict(self.quantities)[name].dims]
        batch = [Axis(())] * (np.ndim(value) - len(own))
        return labelled(np.asarray(value).tolist(), batch + own)


def labelled(values: Any, axes: list[Axis]) -> Any:
    """Nested lists, with a map in place of each list along a keyed axis."""
    if not axes:
        return values
    entries = [labelled(value, axes[1:]) for value in values]
    return dict(zip(axes[0].labels, entries, strict=True)) if axes[0].keyed else entries


def _unpadded(bid: Any) -> np.ndarray:
    """A player's bid, without the NaN that makes it as long as the others'."""
    bid = np.asarray(bid)
    return bid[: len(np.trim_zeros(~np.isnan(bid), "b")) or None] if bid.ndim == 1 else bid


class Deviation(eqx.Module):
    """The player who gains most by deviating, the bid it moves to, and its gain."""

    players: tuple[str, ...] = eqx.field(static=True)
    index: Array
    bid: Array
    gain: Array

    @property
    def player(self) -> Any:
        """The player's name, or an array of names for a batch."""
        return np.array(self.players, object)[np.asarray(self.index)]

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Deviation(traced, among {len(self.players)} players)"
        with np.printoptions(precision=7, threshold=20):
            player, bid, gain = (
                x if isinstance(x, str) else np.array2string(np.asarray(x), separator=", ")
                for x in (self.player, self.bid, self.gain)
            )
        return f"Deviation(player={player}, bid={bid}, gain={gain})"

    def to_dict(self) -> dict[str, Any]:
        parts = {"player": self.player, "bid": self.bid, "gain": self.gain}
        return {key: np.asarray(value).tolist() for key, value in parts.items()}


class Outcome(eqx.Module):
    """A market's outputs, as attributes. `clear` returns one."""

    outputs: Group
    bids: PyTree
    _legend: Legend = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        outputs = vars(self).get("outputs")
        if isinstance(outputs, Mapping) and name in outputs:
            return outputs[name]
        known = ", ".join(outputs) if isinstance(outputs, Mapping) else ""
        raise AttributeError(f"this result has no output {name!r}; it has: {known}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.outputs]

    @property
    def units(self) -> dict[str, str]:
        return {name: quantity.unit for name, quantity in self._legend.quantities}

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, lists and maps."""
        return {"outputs": {k: self._legend.plain(k, v) for k, v in self.outputs.items()}}

    def __repr__(self) -> str:
        from diffmarket.engine.display import as_text

        return as_text(self) if self._is_single() else eqx.tree_pformat(self.outputs)

    def _repr_html_(self) -> str | None:
        from diffmarket.engine.display import as_html

        return as_html(self) if self._is_single() else None

    def _is_single(self) -> bool:
        return all(
            isinstance(value := self.outputs[name], np.ndarray | jax.Array)
            and not isinstance(value, jax.core.Tracer)
            and value.ndim == len(quantity.dims)
            for name, quantity in self._legend.quantities
        )


class Result(Outcome):
    """What `solve` returns. Outputs and bids are NaN unless the status is an answer.

    `regret` is NaN where no search ran. `deviation` is the best one that the search found, however
    small, and None if there was no search; `diagnostics` has whatever else it measured. At a `kink`
    derivatives are one-sided; at a `jump` there are none.
    """

    status: Status
    regret: Array
    deviation: Deviation | None
    diagnostics: Group
    kink: Array
    jump: Array
    _not_unique: Group
    _notes: Group
    _reason: Array
    _detail: tuple[Array, ...]

    __repr__ = Outcome.__repr__

    @property
    def evidence(self) -> str:
        """What `solved` rests on in this market: a proof, or a search and its width."""
        return self._legend.evidence

    @property
    def not_unique(self) -> tuple[str, ...]:
        """The outputs of which this result reports one valid choice among several."""
        return tuple(name for name, flag in self._not_unique.items() if np.any(flag))

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences that qualify the answer."""
        return sentences(self._notes, dict(self._legend.axes))

    @property
    def message(self) -> str:
        """Why the status is what it is, and what to try."""
        if self.status.shape:
            raise InputError("a batch has a message for each element: take result[i].message")
        code, reason = Code(int(self.status)), int(self._reason)
        if code == Code.INVALID:
            return f"A value is outside its domain: {self._legend.rules[reason - 1]}."
        if code == Code.DEVIATION and self.deviation is not None and not reason:
            bid = np.array2string(_unpadded(self.deviation.bid), precision=6, separator=", ")
            return (
                f"The conditions hold, but this is no equilibrium: {self.deviation.player} gains "
                f"{float(self.deviation.gain):.6g} by moving its bid to {bid}."
            )
        if reason and not self.status.answered:
            return with_labels(
                self._legend.reasons[reason - 1], self._detail, dict(self._legend.axes)
            )
        return _SENTENCES[code] or self.evidence

    def __getitem__(self, index: Any) -> "Result":
        """Part of a batch."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, lists and maps: `status`, `regret`, `outputs` and the marks."""
        summary = {"status": self.status.tolist(), "regret": np.asarray(self.regret).tolist()}
        if not self.status.shape:
            summary["message"] = self.message
        if self.deviation is not None and np.any(self.status == "deviation"):
            summary["deviation"] = self.deviation.to_dict()
        if self.diagnostics:
            summary["diagnostics"] = {
                k: np.asarray(v).tolist() for k, v in self.diagnostics.items()
            }
        marks = {"kink": np.asarray(self.kink).tolist(), "jump": np.asarray(self.jump).tolist()}
        marks |= {"not_unique": list(self.not_unique), "notes": list(self.notes)}
        return summary | super().to_dict() | marks
