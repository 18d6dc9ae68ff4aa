"""`optimize`: the parameters that make an output greatest or least, through the equilibrium."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from diffmarket.analysis.design.goal import DesignGoal
from diffmarket.analysis.design.objective import read_limits, read_objective
from diffmarket.analysis.scenarios import read_scenarios
from diffmarket.analysis.search.answer import Answer, answered, flat, unanswered
from diffmarket.analysis.search.multistart import Progress, no_answer, search
from diffmarket.analysis.search.responses import Responses
from diffmarket.analysis.search.space import Space
from diffmarket.engine import inputs
from diffmarket.engine.display import Table, number
from diffmarket.engine.market import Market
from diffmarket.engine.solve import prepared
from diffmarket.errors import InputError, listed

Objective = str | Callable[..., Any]


@dataclass(frozen=True, repr=False, eq=False)
class Design(Answer):
    """What `optimize` returns. `limited` has each limited output's value; some are `binding`."""

    objective: float
    limited: dict[str, Any]
    binding: tuple[str, ...]
    _labels: tuple[tuple[str, str], ...]

    def _more(self) -> dict[str, Any]:
        limited = {name: np.asarray(value).tolist() for name, value in self.limited.items()}
        return {"objective": self.objective, "limited": limited, "binding": list(self.binding)}

    def _tables(self) -> list[Table]:
        rows = []
        values = [self.objective, *self.limited.values()]
        for (name, unit), value in zip(self._labels, values, strict=True):
            ends = dict.fromkeys(number(end(value)) for end in (np.min, np.max))
            rows.append([name, " to ".join(ends), unit])
        found = self._parameter_table({"value": list(map(number, flat(self.parameters)))})
        return [found, Table(["output", "value", "unit"], rows)]


def optimize(
    market: Market,
    *,
    over: Mapping[str, Any],
    maximize: Objective | None = None,
    minimize: Objective | None = None,
    limits: Mapping[str, Any] | None = None,
    scenarios: Any = None,
    starts: int = 8,
    progress: Progress | None = None,
) -> Design:
    """The best verified equilibrium found with the parameters in `over` within their bounds.

    Args:
        market: Any market. The first local search begins at its own values.
        over: `(low, high)` by address, in each parameter's own unit.
        maximize, minimize: The objective, given as one of the two: an output's name, or a JAX
            function `f(result)` or `f(result, parameters)`.
        limits: `{"min": a, "max": b}` or `(a, b)` by output; none by default.
        scenarios: A table or its path. The objective and the limited outputs are then means over
            its rows, each of which must have an answer.
        starts: How many local searches to make; 8 by default.
        progress: `progress(done, total)` is called as they end.

    Returns:
        The `status` and `message`, the best `parameters` and `objective`, the `market` and `result`
        there, and which limits are `binding`.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [332], strategic="generators")
        >>> over, limits = {"demand[0]": (100, 900)}, {"price_day_ahead": {"max": 15}}
        >>> best = dm.optimize(market, maximize="producer_surplus", over=over, limits=limits)
        >>> print(best.status, round(best.parameters["demand[0]"]))
        solved 400
    """
    market = prepared(market)
    if (maximize is None) == (minimize is None):
        raise InputError('give either maximize or minimize, such as maximize = "welfare"')
    key, given, sign = ("minimize", minimize, 1) if maximize is None else ("maximize", maximize, -1)
    space = Space(market, over)
    objective, bounded = read_objective(market, space, key, given), read_limits(market, limits)
    parts = [objective, *(limit.output for limit in bounded)]
    outputs = list(dict.fromkeys(name for part in parts for name in part.outputs))
    if not outputs:
        raise InputError("neither the objective nor a limit depends on the market's outputs")
    table = None if scenarios is None else read_scenarios(market, scenarios)
    responses = Responses(market, space, outputs, table)
    goal = DesignGoal(responses, objective, sign, bounded)
    found = search(goal, inputs.count("starts", starts, 1, 1000), progress)

    values, binding = [np.full(part.shape, np.nan) for part in parts], []
    if not found.descents:
        fields = unanswered(responses, *no_answer(responses))
    elif found.result is None:
        fields = unanswered(responses, "infeasible", _shortfall(goal, found.descents[0].best.x))
    else:
        best = found.descents[0].best
        values, binding = [value for value, _ in goal.means(best.x)], goal.binding(best)
        mean = "" if table is None else f", as a mean over {responses.size:,} scenarios"
        sentences = [
            f"The {'least' if sign > 0 else 'greatest'} {objective.name} found{mean}, at a "
            "verified equilibrium.",
            *([f"Limits that bind: {listed(binding)}."] if binding else []),
        ]
        fields = answered(responses, found, sentences)
    named = [(part.name, y.reshape(part.shape)[()]) for part, y in zip(parts, values, strict=True)]
    return Design(
        **fields,
        objective=float(named[0][1]),
        limited=dict(named[1:]),
        binding=tuple(binding),
        _labels=tuple((part.name, part.unit) for part in parts),
    )


def _shortfall(goal: DesignGoal, x: np.ndarray) -> str:
    missed = []
    for (output, lower, upper), (value, _) in zip(goal.limits, goal.means(x)[1:], strict=True):
        allowed = np.clip(value, lower, upper)
        worst = np.argmax(abs(value - allowed))
        if value[worst] != allowed[worst]:
            missed.append(f"{output.name} is {value[worst]:.7g} against {allowed[worst]:.7g}")
    return f"No parameters were found that meet the limits. At the closest, {listed(missed)}."
