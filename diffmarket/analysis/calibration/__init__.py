"""`calibrate`: parameters fitted to observed outputs by least squares, through the equilibrium."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffmarket.analysis.calibration.goal import FitGoal
from diffmarket.analysis.calibration.observations import read_noise, read_observations
from diffmarket.analysis.calibration.precision import Precision, precision
from diffmarket.analysis.scenarios import SCENARIO, TIME
from diffmarket.analysis.search.answer import Answer, answered, flat, unanswered
from diffmarket.analysis.search.multistart import Progress, no_answer, search
from diffmarket.analysis.search.responses import Responses
from diffmarket.analysis.search.space import Space
from diffmarket.engine import inputs
from diffmarket.engine.display import Table, number
from diffmarket.engine.market import Market
from diffmarket.engine.solve import prepared
from diffmarket.formats.stamps import Times


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Answer):
    """What `calibrate` returns. `residuals` are observed less fitted, a column a series.

    `intervals` hold 95%. An entry in `unidentified` has an infinite standard error: its value in
    `parameters` is one of many that fit equally well.
    """

    standard_errors: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    unidentified: tuple[str, ...]
    residuals: pd.DataFrame
    _units: tuple[str, ...]
    _times: Times | None

    @property
    def rmse(self) -> dict[str, float]:
        """The root mean squared residual of each series."""
        return {
            name: float(np.sqrt(np.mean(x.to_numpy() ** 2))) for name, x in self.residuals.items()
        }

    def _more(self) -> dict[str, Any]:
        plain = self._space.plain
        lower, upper = (plain({k: ends[i] for k, ends in self.intervals.items()}) for i in (0, 1))
        times = [time.isoformat() for time in self._times.as_index()] if self._times else []
        return {
            "standard_errors": plain(self.standard_errors),
            "intervals": {name: [lower[name], upper[name]] for name in lower},
            "unidentified": list(self.unidentified),
            "rmse": self.rmse,
            "residuals": self.residuals.to_dict("list"),
            **({TIME: times} if times else {}),
        }

    def _tables(self) -> list[Table]:
        columns: dict[str, list[str]] = {"value": [], "standard error": [], "95% interval": []}
        ends = [flat({k: pair[i] for k, pair in self.intervals.items()}) for i in (0, 1)]
        for value, error, low, high in zip(
            flat(self.parameters), flat(self.standard_errors), *ends, strict=True
        ):
            cells = [number(value), f"{error:.3g}", f"{low:.5g} to {high:.5g}"]
            if not np.isfinite(error):
                cells = ["not identified" if error == np.inf else cells[0], "–", "–"]
            for column, cell in zip(columns.values(), cells, strict=True):
                column.append(cell)
        rows = [
            [name, f"{rmse:.4g}", f"{self.residuals[name].mean():.3g}", unit]
            for (name, rmse), unit in zip(self.rmse.items(), self._units, strict=True)
        ]
        header = ["observed", "rms residual", "mean residual", "unit"]
        return [self._parameter_table(columns), Table(header, rows)]


def calibrate(
    market: Market,
    *,
    observed: Any,
    over: Mapping[str, Any],
    noise: Any = None,
    starts: int = 8,
    progress: Progress | None = None,
) -> Calibration:
    """The parameters in `over`, within their bounds, whose equilibria best match `observed`.

    Args:
        market: Any market. The first local search begins at its own values.
        observed: A table or its path: a row a scenario, with columns of parameters and of outputs.
        over: `(low, high)` by address, in each parameter's own unit.
        noise: The standard deviation of the observations, in their units: one number, or a map by
            column or output. By default it is estimated from the residuals.
        starts: How many local searches to make; 8 by default.
        progress: `progress(done, total)` is called as they end.

    Returns:
        The `status` and `message`, the fitted `parameters` with their `standard_errors` and
        `intervals`, those that are `unidentified`, the `residuals`, and the fitted `market`.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.5, 0.1], [100], strategic="none")
        >>> observed = {"demand[0]": [100, 200, 300], "price_day_ahead": [5, 10, 15]}
        >>> fit = dm.calibrate(market, observed=observed, over={"cost[0]": (0.01, 1)}, starts=1)
        >>> print(f"{fit.parameters['cost[0]']:.4f}")
        0.1000
    """
    market = prepared(market)
    space = Space(market, over)
    data = read_observations(market, space, observed)
    outputs = list(dict.fromkeys(series.output for series in data.series))
    table = data.scenarios if data.scenarios.columns else None
    responses = Responses(market, space, outputs, table)
    goal = FitGoal(responses, data, read_noise(data.series, noise))
    found = search(goal, inputs.count("starts", starts, 1, 1000), progress)

    if found.result is None:
        fields = unanswered(responses, *no_answer(responses))
        blank = flat(fields["parameters"])
        known, residuals = Precision(blank, blank, blank, []), np.nan * data.values
    else:
        model = goal.linearized(found.descents[0].best.x)
        known, residuals = precision(goal, model, found.descents), model.residuals * goal.noise
        summary = f"A least-squares fit to {residuals.size:,} observations, at verified equilibria."
        fields = answered(responses, found, [summary, *known.remarks])
    lower, upper = space.by_address(known.lower), space.by_address(known.upper)
    labels, times = data.scenarios.labels, data.scenarios.times
    dated = times and data.scenarios.time_name == SCENARIO
    rows = pd.Index(times.as_index() if times and dated else labels, name=SCENARIO)
    return Calibration(
        **fields,
        standard_errors=space.by_address(known.errors),
        intervals={name: (lower[name], upper[name]) for name in lower},
        unidentified=tuple(space.entries[i] for i in np.flatnonzero(known.errors == np.inf)),
        residuals=pd.DataFrame(residuals, rows, [series.name for series in data.series]),
        _units=tuple(series.unit for series in data.series),
        _times=times,
    )
