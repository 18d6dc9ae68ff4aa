"""A fit as something to minimise: weighted least squares."""

from typing import NamedTuple

import numpy as np

from diffmarket.analysis.calibration.linearized import Linearized
from diffmarket.analysis.calibration.observations import Observations
from diffmarket.analysis.search.multistart import snapped, touches_edge
from diffmarket.analysis.search.responses import Responses
from diffmarket.solvers.descent import Descent, Trial, descend

_MOST_REWEIGHTINGS = 6
_LEAST_FREEDOM = 3  # degrees of freedom from which a kind's noise is worth estimating
_ROUNDING = 1e-9  # the least noise, as a share of the observations


class Misfit(NamedTuple):
    """Observed less fitted (rows, series), and the fitted values' slopes, in the noise's units."""

    residuals: np.ndarray
    slopes: np.ndarray


class FitGoal:
    """Half the mean squared residual, each divided by its series' `noise`.

    Unless the noise is known it starts as the size of the observations of each kind, and is then
    estimated from the residuals, so that the fit does not depend on units.
    """

    def __init__(self, responses: Responses, data: Observations, noise: np.ndarray | None) -> None:
        self.responses, self.data, self.known = responses, data, noise is not None
        kinds = np.array([series.kind for series in data.series])
        #: Averages a value over the series of the same kind.
        self.pool = (same := kinds[:, None] == kinds) / same.sum(axis=1)
        sizes = np.sqrt(self.pool @ np.mean(data.values**2, axis=0))
        self.sizes = np.where(sizes > 0, sizes, 1.0)
        self.noise = self.sizes if noise is None else noise

    def misfit(self, x: np.ndarray, rows: np.ndarray | None = None) -> Misfit | None:
        response = self.responses.at(x, rows)
        if response is None:
            return None
        observed = self.data.values if rows is None else self.data.values[rows]
        values, slopes = self.data.predicted(response)
        if not np.isfinite(values).all():
            self.responses.failures.append(x.copy())
            return None
        slopes = np.broadcast_to(slopes / self.noise[:, None], (*observed.shape, len(x)))
        return Misfit((observed - values) / self.noise, slopes)

    def evaluate(self, x: np.ndarray, rows: np.ndarray | None = None) -> Trial | None:
        misfit = self.misfit(x, rows)
        return None if misfit is None else _trial(x, misfit)

    def improve(self, start: Trial) -> Descent:
        """A trust-region Gauss-Newton method, which shortens a step that has no answer."""
        from scipy.optimize import least_squares

        size, best, slopes = self.data.values.size, start, np.empty(0)
        scale = np.sqrt(2 * start.value * size) or 1.0

        def residuals(x: np.ndarray) -> np.ndarray:
            nonlocal best, slopes
            if (misfit := self.misfit(x)) is None:
                return np.full(size, np.nan)
            best = min(best, _trial(x, misfit), key=lambda trial: trial.value)
            slopes = misfit.slopes.reshape(size, -1) / scale
            return -misfit.residuals.ravel() / scale

        # SciPy moves a start off the bounds, and insists on an answer there.
        first = np.clip(start.x, 1e-9, 1 - 1e-9)
        if not start.gradient.any() or ((first != start.x).any() and not self.misfit(first)):
            return descend(self.evaluate, start)
        tolerances = {"ftol": 1e-12, "xtol": 1e-11, "gtol": 1e-15, "max_nfev": 300}
        with np.errstate(all="ignore"):
            found = least_squares(residuals, first, lambda _: slopes, (0, 1), **tolerances)
        if touches_edge(self, best.x):
            return descend(self.evaluate, best)
        return Descent(best, found.status > 0)

    def settle(self, found: list[Descent]) -> list[Descent]:
        found = sorted(found, key=lambda descent: descent.best.value)
        for _ in range(0 if self.known else _MOST_REWEIGHTINGS):
            if not self._reweigh(found[0].best.x):
                break
            # Searches that ended at the same point need not all be repeated.
            points = {descent.best.x.round(4).tobytes(): descent.best.x for descent in found[::-1]}
            trials = filter(None, map(self.evaluate, points.values()))
            found = sorted(map(self.improve, trials), key=lambda descent: descent.best.value)
        return [snapped(self, found[0]), *found[1:]]

    def linearized(self, x: np.ndarray) -> Linearized:
        misfit = self.misfit(x)
        assert misfit is not None, "only called at points that a search has ended on"
        size = float(np.linalg.norm(self.data.values / self.noise))
        return Linearized(*misfit, size)

    @property
    def least_variance(self) -> np.ndarray:
        return (_ROUNDING * self.sizes / self.noise) ** 2

    def _reweigh(self, x: np.ndarray) -> bool:
        """Estimate each kind's noise. True if that changes their weights against each other."""
        if self.pool.all():
            return False
        model = self.linearized(x)
        if ((self.pool > 0) @ model.freedom).min() < _LEAST_FREEDOM:
            return False
        change = np.sqrt(np.maximum(model.pooled_variance(self.pool), self.least_variance))
        if change.max() < 1.02 * change.min():
            return False
        self.noise = self.noise * change
        return True


def _trial(x: np.ndarray, misfit: Misfit) -> Trial:
    residuals, slopes = misfit
    gradient = -np.einsum("rs,rsf->f", residuals, slopes) / residuals.size
    return Trial(x.copy(), np.mean(residuals**2) / 2, gradient, np.empty(0), np.empty((0, len(x))))
