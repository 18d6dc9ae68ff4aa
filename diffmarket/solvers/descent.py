"""Local minimisation in the unit cube, under limits, of a function that has no value in places.

SciPy's quasi-Newton methods take the steps. One that lands where there is no value is backed out
of, and a plane then keeps the method away, so that it slides along the edge and does not stall.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from diffmarket.solvers.edges import MARGIN, Cut, is_on_edge, tangent_cut

#: A slack this far below zero still counts as met.
SLACK_TOLERANCE = 1e-9
_MOST_ROUNDS = 60
_MOST_EVALUATIONS = 5000
_UNLIMITED = {"ftol": 1e-14, "gtol": 1e-9, "maxfun": 1000}
_LIMITED = {"ftol": 1e-12, "maxiter": 200}
_FIRST_STEP = 0.2
_LAST_STEP = 1e-10  # below it, line searches only sift rounding errors


class Trial(NamedTuple):
    """The function at `x`. Each `slack`, of order one, is at least zero where its limit is met."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    slack: np.ndarray
    slack_gradient: np.ndarray

    @property
    def violation(self) -> float:
        return max(-self.slack.min(initial=0.0) - SLACK_TOLERANCE, 0.0)

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better: meeting the limits comes first."""
        return self.violation, self.value


Evaluate = Callable[[np.ndarray], Trial | None]


class Descent(NamedTuple):
    """The best point seen, and whether the method had stopped improving."""

    best: Trial
    converged: bool


class _NoValueError(Exception):
    """Ends one of SciPy's runs, which cannot be told that a point has no value."""


class _StalledError(Exception):
    """Ends a run whose steps no longer move."""


def descend(evaluate: Evaluate, start: Trial) -> Descent:
    """Improve on `start`. `evaluate` gives None where the function has no value."""
    walk = _Walk(evaluate, start)
    cuts: list[Cut] = []
    least_scale = 0.0
    for _ in range(_MOST_ROUNDS):
        if walk.evaluations > _MOST_EVALUATIONS:
            break
        before, scale = walk.best, max(_scale(walk.best), least_scale)
        try:
            walk.run(scale, cuts)
        except _NoValueError as error:
            (beyond,) = error.args
            cut, close = walk.back_out(beyond, start.x)
            if close and any(old.room(beyond) < 10 * MARGIN for old in cuts):
                return Descent(walk.best, True)
            # Where the edge bends away, an earlier plane cuts off points that have values.
            cuts = [old for old in [*cuts, cut] if old.room(walk.best.x) > -10 * MARGIN]
            continue
        kept = [cut for cut in cuts if not walk.is_held_back(cut)]
        gained = walk.best.violation < (1 - 1e-3) * before.violation or (
            before.value - walk.best.value > 1e-11 * max(abs(before.value), scale)
        )
        if len(kept) == len(cuts) and not gained:
            return Descent(walk.best, True)
        # Tolerances follow the slope at the start of a run, so a finer run confirms it.
        cuts, least_scale = kept, 1e-2 * scale
    return Descent(walk.best, False)


class _Walk:
    def __init__(self, evaluate: Evaluate, start: Trial) -> None:
        self._evaluate, self.best, self._last, self.evaluations = evaluate, start, start, 0
        self._outward = 0 * start.x  # across the edge where it was last met

    def has_value(self, x: np.ndarray) -> bool:
        self.evaluations += 1
        return self._evaluate(x) is not None

    def visit(self, x: np.ndarray) -> Trial | None:
        for known in self._last, self.best:
            if np.array_equal(x, known.x):
                return known
        self.evaluations += 1
        trial = self._evaluate(x)
        if trial:
            self._last, self.best = trial, min(self.best, trial, key=lambda t: t.rank)
        return trial

    def run(self, scale: float, cuts: list[Cut]) -> None:
        from scipy.optimize import minimize

        def at(x: np.ndarray) -> Trial:
            x = np.clip(np.nan_to_num(x), 0, 1)
            moved = abs(x - self._last.x).max()
            if (trial := self.visit(x)) is None:
                raise _NoValueError(x)
            if 0 < moved < _LAST_STEP:
                raise _StalledError
            return trial

        limits = {
            "type": "ineq",
            "fun": lambda x: np.r_[at(x).slack, [cut.room(x) for cut in cuts]],
            "jac": lambda x: np.vstack([at(x).slack_gradient, *(-cut.normal for cut in cuts)]),
        }
        settings: dict[str, Any] = {"method": "L-BFGS-B", "options": _UNLIMITED}
        if cuts or self.best.slack.size:
            settings = {"method": "SLSQP", "constraints": limits, "options": _LIMITED}
        self._last = self.best
        with suppress(_StalledError):
            minimize(
                lambda x: (at(x).value / scale, at(x).gradient / scale),
                self.best.x,
                jac=True,
                bounds=[(0, 1)] * len(self.best.x),
                **settings,
            )

    def back_out(self, beyond: np.ndarray, start: np.ndarray) -> tuple[Cut, bool]:
        """A cut that excludes `beyond`, and whether that point was all but on the edge."""
        origin = self.best
        step = beyond - origin.x
        for share in 0.5, 0.25, 0.125:
            if (trial := self.visit(origin.x + share * step)) is None:
                continue
            if trial is not self.best and not origin.slack.size and trial.gradient @ step > 0:
                # The function turns upward before the edge, whose shape need not be learnt.
                return Cut(trial.x, step / np.linalg.norm(step)), False
            break
        # Seen from well inside, the edge is crossed near `beyond`, and not at a glancing angle.
        deeper = np.clip(origin.x - min(np.linalg.norm(step), 0.2) * self._outward, 0, 1)
        within = deeper if self._outward.any() and self.has_value(deeper) else start
        cut = tangent_cut(self.has_value, within, beyond)
        self._outward = cut.normal
        self.visit(cut.point)
        return cut, -cut.room(beyond) < 2 * MARGIN

    def is_held_back(self, cut: Cut) -> bool:
        """Whether the best point rests on a cut although there are values beyond it."""
        x = self.best.x
        return cut.room(x) < 10 * MARGIN and not is_on_edge(self.has_value, x, cut.normal[None])


def _scale(trial: Trial) -> float:
    """What to divide the function by for a first step of modest length."""
    x, value, gradient, _, _ = trial
    blocked = np.where(gradient > 0, x == 0, x == 1)
    slope = np.linalg.norm(gradient[~blocked]) or np.linalg.norm(gradient)
    return max(float(slope) / _FIRST_STEP, 1e-9 * abs(value)) or 1.0
