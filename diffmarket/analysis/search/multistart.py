"""Local searches from several starts, ending at the best point that passes the deviation search."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from diffmarket.analysis.search.responses import Responses
from diffmarket.analysis.search.starts import starting_trials
from diffmarket.engine import inputs
from diffmarket.solvers.descent import Descent, Trial
from diffmarket.solvers.edges import is_on_edge

Progress = Callable[[int, int], None]

_NEAR = 1e-2  # the edge is looked for only if a point this close had no answer


class Goal(Protocol):
    """What is minimised, and how."""

    responses: Responses

    def evaluate(self, x: np.ndarray, rows: np.ndarray | None = None) -> Trial | None: ...

    def improve(self, start: Trial) -> Descent: ...

    def settle(self, found: list[Descent]) -> list[Descent]:
        """The searches' end points, best first, after any work that needs them all."""


class Found(NamedTuple):
    """`descents` has the chosen one first, and `result` is None if there is no answer."""

    descents: list[Descent]
    result: Any = None
    on_edge: bool = False


def search(goal: Goal, starts: int, progress: Progress | None) -> Found:
    """The deviation search is costly, so it runs at every step only if the best point fails it."""
    responses, report = goal.responses, inputs.reporter(progress)
    for responses.verify in False, True:
        report(0, starts)
        trials = starting_trials(goal.evaluate, responses.space.own_point(), starts, responses.size)
        descents = []
        for trial in trials:
            descents.append(goal.improve(trial))
            report(len(descents), len(trials))
        if not descents:
            break
        descents = goal.settle(descents)
        if descents[0].best.violation:
            return Found(descents)
        for i, (best, _) in enumerate(descents if responses.verify else descents[:1]):
            if best.violation:
                continue
            result = responses.verified(best.x)
            if np.all(result.status == "solved") and responses.agrees(best.x, result):
                return Found(descents[i:], result, touches_edge(goal, best.x))
    return Found([])


def touches_edge(goal: Goal, x: np.ndarray) -> bool:
    near = any(abs(x - failure).max() < _NEAR for failure in goal.responses.failures)
    moves = np.vstack([np.eye(len(x)), -np.eye(len(x))])
    return near and is_on_edge(lambda y: goal.evaluate(y) is not None, x, moves)


def snapped(goal: Goal, descent: Descent) -> Descent:
    """Coordinates that stopped a rounding error short of a bound, put on it."""
    x = descent.best.x
    exact = np.where(np.minimum(x, 1 - x) < 1e-8, np.round(x), x)
    trial = goal.evaluate(exact) if (exact != x).any() else None
    usable = trial and trial.violation <= descent.best.violation
    return descent._replace(best=trial) if trial and usable else descent


def no_answer(responses: Responses) -> tuple[str, str]:
    """The status and message of a search that found no point with an answer."""
    status, why = responses.explain(responses.space.own_point())
    return status, (
        "No parameters that were tried within the bounds give a verified equilibrium. At the "
        f"market's own values, brought within them, {why}"
    )
