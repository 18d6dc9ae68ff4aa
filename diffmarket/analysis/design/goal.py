"""A design as something to minimise."""

import numpy as np

from diffmarket.analysis.design.objective import Function, Limit, Output
from diffmarket.analysis.search.multistart import snapped
from diffmarket.analysis.search.responses import Responses
from diffmarket.solvers.descent import SLACK_TOLERANCE, Descent, Trial, descend


class DesignGoal:
    """`sign` times the objective, with a slack for each finite side of each limit."""

    def __init__(
        self, responses: Responses, objective: Output | Function, sign: float, limits: list[Limit]
    ) -> None:
        self.responses, self.objective, self.sign, self.limits = responses, objective, sign, limits
        lower, upper = (np.concatenate([[], *(limit[i] for limit in limits)]) for i in (1, 2))
        ends = np.r_[lower, -upper]
        self._finite = np.isfinite(ends)
        self._ends = ends[self._finite]
        # Drawn in by the solver's tolerance, so that a limit that is met is met exactly.
        self._margin = SLACK_TOLERANCE * np.tile(lower < upper, 2)[self._finite]
        self._sizes: np.ndarray | None = None

    def means(self, x: np.ndarray, rows: np.ndarray | None = None) -> list[tuple[np.ndarray, ...]]:
        """The objective, then each limited output, with their slopes. Empty without an answer."""
        response = self.responses.at(x, rows)
        if response is None:
            return []
        parts = [self.objective, *(limit.output for limit in self.limits)]
        return [part.mean(response, x) for part in parts]

    def evaluate(self, x: np.ndarray, rows: np.ndarray | None = None) -> Trial | None:
        if not (means := self.means(x, rows)):
            return None
        values, slopes = (np.concatenate(parts) for parts in zip(*means, strict=True))
        levels, tilts = (np.concatenate([y[1:], -y[1:]])[self._finite] for y in (values, slopes))
        if not np.isfinite(np.r_[values[0], levels]).all():
            self.responses.failures.append(x.copy())
            return None
        if self._sizes is None:
            sizes = np.max([abs(self._ends), abs(levels), abs(tilts).max(axis=1)], axis=0)
            self._sizes = np.where(sizes > 0, sizes, 1.0)
        slack = (levels - self._ends) / self._sizes - self._margin
        value, gradient = self.sign * values[0], self.sign * slopes[0]
        return Trial(x.copy(), value, gradient, slack, tilts / self._sizes[:, None])

    def improve(self, start: Trial) -> Descent:
        return descend(self.evaluate, start)

    def settle(self, found: list[Descent]) -> list[Descent]:
        best, *others = sorted(found, key=lambda descent: descent.best.rank)
        return [snapped(self, best), *others]

    def binding(self, trial: Trial) -> list[str]:
        """The names of the limits that the point rests on, or misses."""
        owners = [limit.output.name for limit in self.limits for _ in limit.lower]
        names = np.tile(owners, 2)[self._finite]
        return list(dict.fromkeys(names[trial.slack < 1e-6].tolist()))
