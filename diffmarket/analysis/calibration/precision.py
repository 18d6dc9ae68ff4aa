"""Standard errors and intervals, and the parameters that deserve none."""

from typing import NamedTuple

import numpy as np

from diffmarket.analysis.calibration.goal import FitGoal
from diffmarket.analysis.calibration.linearized import Linearized
from diffmarket.errors import listed
from diffmarket.solvers.descent import Descent

# Another search's end point is a rival if it is within two standard deviations by its fit, yet
# this many standard errors away.
_RIVAL_CHI_SQUARE = 4.0
_RIVAL_DISTANCE = 5.0


class Precision(NamedTuple):
    """For each free number, its standard error and 95% interval within the bounds."""

    errors: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    remarks: list[str]


def precision(goal: FitGoal, model: Linearized, descents: list[Descent]) -> Precision:
    from scipy.special import stdtrit

    space, best = goal.responses.space, descents[0].best
    noise, freedom = np.eye(len(goal.noise)), np.inf
    if not goal.known:
        noise = model.estimated_noise(goal.pool) + np.diag(goal.least_variance)
        freedom = ((goal.pool > 0) @ model.freedom).min()
    errors = np.sqrt(np.maximum(model.covariance(noise).diagonal(), 0)) * space.stretch(best.x)
    values, remarks = space.values(best.x), []
    if np.isnan(noise).any():
        remarks.append("No observations are left over to estimate the noise: give noise, or more.")
    if (persistence := model.persistence(goal.least_variance)) > 0:
        remarks.append(
            f"Residuals of consecutive rows are correlated (up to {persistence:.2f}), so the "
            "standard errors, which take rows as independent, are likely too small."
        )

    def give_up(which: np.ndarray | list[int], why: str) -> None:
        if names := [space.entries[i] for i in which if errors[i] != np.inf]:
            errors[which] = np.inf
            remarks.append(why.format(listed(names)))

    groups = model.confounded()
    give_up([g[0] for g in groups if len(g) == 1], "The observations do not depend on {}.")
    for group in groups:
        give_up(group, "The data cannot tell these apart: {}.")
    vague = np.flatnonzero(errors > (space.upper - space.lower) / 2)
    give_up(vague, "The data do not narrow the bounds of {}.")
    variance = noise.diagonal().mean()
    for other, _ in descents[1:]:
        if 2 * model.residuals.size * (other.value - best.value) < _RIVAL_CHI_SQUARE * variance:
            far = abs(space.values(other.x) - values) > _RIVAL_DISTANCE * errors
            far &= abs(other.x - best.x) > 1e-5
            give_up(np.flatnonzero(far), "Quite other values of {} fit as well.")
    reach = stdtrit(max(freedom, 1), 0.975) * errors
    lower, upper = np.maximum(values - reach, space.lower), np.minimum(values + reach, space.upper)
    return Precision(errors, lower, upper, remarks)
