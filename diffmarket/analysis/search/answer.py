"""What the results of `optimize` and `calibrate` share."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from diffmarket.analysis.search.multistart import Found
from diffmarket.analysis.search.responses import Responses
from diffmarket.analysis.search.space import Space
from diffmarket.engine import display
from diffmarket.engine.market import Market
from diffmarket.engine.result import Result
from diffmarket.errors import listed


@dataclass(frozen=True, repr=False, eq=False)
class Answer:
    """Unless `status` is `solved`, numbers are NaN and `market` and `result` are None.

    `result` is what `solve` gives at `parameters`, or with a table of scenarios, `sweep`.
    `on_bound` maps each entry that lies on a bound to "lower" or "upper". `on_edge` says that
    there is no equilibrium right beside the point.
    """

    status: str
    message: str
    parameters: dict[str, Any]
    market: Market | None
    result: Any
    on_bound: dict[str, str]
    on_edge: bool
    converged: bool
    evaluations: int
    _space: Space

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, lists and maps. A table's results are left out."""
        return {
            "status": self.status,
            "message": self.message,
            "parameters": self._space.plain(self.parameters),
            **self._more(),
            "on_bound": self.on_bound,
            "on_edge": self.on_edge,
            "converged": self.converged,
            "evaluations": self.evaluations,
            "result": self.result.to_dict() if isinstance(self.result, Result) else None,
        }

    def __repr__(self) -> str:
        lines, tables = self._shown()
        head = "\n".join(textwrap.fill(line, 100) for line in lines)
        return "\n\n".join([head, *map(display.aligned, tables)])

    def _repr_html_(self) -> str:
        return display.html_page(*self._shown())

    def _shown(self) -> tuple[list[str], list[display.Table]]:
        lines = [f"{type(self).__name__.lower()}: {self.status}", self.message]
        return lines, self._tables() if self.status == "solved" else []

    def _parameter_table(self, columns: dict[str, list[str]]) -> display.Table:
        space = self._space
        bounds = [self.on_bound.get(entry, "") for entry in space.entries]
        columns = {"parameter": space.entries, **columns, "unit": list(space.units)}
        columns |= {"on bound": bounds} if self.on_bound else {}
        return display.Table(
            list(columns), [list(row) for row in zip(*columns.values(), strict=True)]
        )

    def _more(self) -> dict[str, Any]:
        raise NotImplementedError

    def _tables(self) -> list[display.Table]:
        raise NotImplementedError


def flat(values: dict[str, Any]) -> np.ndarray:
    """Values by address, end to end."""
    return np.concatenate([np.ravel(value) for value in values.values()])


def answered(responses: Responses, found: Found, sentences: list[str]) -> dict[str, Any]:
    """The fields of an `Answer` at a verified point."""
    space, (best, converged) = responses.space, found.descents[0]
    on_bound = space.on_bound(best.x)
    remarks = {
        f"On a bound: {listed(on_bound)}.": on_bound,
        "It lies on the edge of existence: right beside it there is no equilibrium.": found.on_edge,
        "The search was still improving when it reached its limit of steps.": not converged,
        f"Here {listed(responses.rough)} jumps or is not unique, so no derivative guided the "
        "search: look at a sweep around this point.": responses.rough,
    }
    return {
        "status": "solved",
        "message": " ".join([*sentences, *(text for text, holds in remarks.items() if holds)]),
        "parameters": space.by_address(space.values(best.x)),
        "market": space.put(responses.market, best.x),
        "result": found.result,
        "on_bound": on_bound,
        "on_edge": found.on_edge,
        "converged": converged,
        "evaluations": responses.evaluations,
        "_space": space,
    }


def unanswered(responses: Responses, status: str, message: str) -> dict[str, Any]:
    """The fields of an `Answer` without a point."""
    space = responses.space
    return {
        "status": status,
        "message": message,
        "parameters": space.by_address(np.full(len(space.entries), np.nan)),
        "market": None,
        "result": None,
        "on_bound": {},
        "on_edge": False,
        "converged": False,
        "evaluations": responses.evaluations,
        "_space": space,
    }
