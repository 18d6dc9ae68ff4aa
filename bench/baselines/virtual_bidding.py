"""Both settlements by HiGHS in angle form, and SciPy searches over them.

None of this shares code with diffmarket's solver.
"""

from itertools import cycle

import highspy
import numpy as np
from scipy import optimize

from bench.baselines.dcopf import INFEASIBLE, DcOpf

_STATUS = highspy.HighsBasisStatus
LOWER, UPPER, BASIC, NONBASIC = _STATUS.kLower, _STATUS.kUpper, _STATUS.kBasic, _STATUS.kNonbasic


class SolverFailure(RuntimeError):
    """HiGHS neither solved a program nor showed it infeasible."""


def case_of(study):
    """The PYPOWER-style case of a study's three inline tables."""
    buses, units = study["buses"], study["generators"]
    lines = study.get("lines", {"from": [], "to": [], "reactance": []})

    def table(rows, width, columns):
        filled = np.zeros((len(rows), width))
        for column, values in columns.items():
            filled[:, column] = values
        return filled

    ends = {0: lines["from"], 1: lines["to"], 3: lines["reactance"], 10: 1}
    limits = {0: units["bus"], 7: 1, 8: units.get("max", np.inf), 9: units.get("min", 0)}
    costs = {0: 2, 3: 3, 4: units.get("cost_quadratic", 0), 5: units.get("cost_linear", 0)}
    return {
        "baseMVA": 100.0,
        "bus": table(buses["id"], 13, {0: buses["id"], 1: 1, 2: buses["load"]}),
        "branch": table(lines["from"], 13, ends | {5: lines.get("limit", 0)}),
        "gen": table(units["bus"], 10, limits),
        "gencost": table(units["bus"], 7, costs),
    }


class _RealTime:
    """A case with a row and a column for the excess of each unit whose cost has a kink."""

    def __init__(self, case, factor):
        self.opf = DcOpf(case)
        program, output = self.opf.program, self.opf.output
        steepening = (np.asarray(factor) - 1) * np.array(program.square)[output]
        self.kinked = np.flatnonzero(steepening > 0)
        free = np.full(len(self.kinked), np.inf)
        excess = program.columns(np.zeros(len(free)), free)
        for column, unit in zip(excess, self.kinked, strict=True):
            program.square[column] = steepening[unit]
        self.kinks = program.rows(-free, free).astype(np.int32)
        program.add(self.kinks, output[self.kinked], 1.0)
        program.add(self.kinks, excess, -1.0)

    def highs(self, load):
        highs, demand = self.opf.program.highs(), self.opf.demand(load)
        highs.changeRowsBounds(len(demand), self.opf.balance.astype(np.int32), demand, demand)
        return highs


class TwoSettlements:
    """Day-ahead, then each scenario. Every auction has its own model, which starts from its last
    solution if `hot`. Checks start cold, to rest on nothing but HiGHS.

    In real time a unit pays (k - 1) c2 e² for an excess e >= y - g, so that the schedule g enters
    only the bounds of rows. `cases` has each scenario's own case, where more than loads differ.
    """

    def __init__(self, case, loads, factor, forecast=None, weights=None, hot=False, cases=None):
        self.loads, self.hot = np.asarray(loads, float), hot
        weights = np.ones(len(self.loads)) if weights is None else np.asarray(weights, float)
        self.weights = weights / weights.sum()
        self.day_ahead = DcOpf(case)
        self.forecast = self.day_ahead.load if forecast is None else np.asarray(forecast, float)
        models = [_RealTime(own, factor) for own in cases or [case]]
        self.models = [
            (model, model.highs(load))
            for model, load in zip(cycle(models), self.loads, strict=False)
        ]

    def prices(self, bid):
        """Day-ahead prices by bus and real-time prices by scenario and bus; None if infeasible."""
        ahead = self.day_ahead.solve(self.forecast - bid)
        if ahead.status not in ("solved", "infeasible"):
            self.day_ahead.highs = None
            ahead = self.day_ahead.solve(self.forecast - bid)
        if ahead.status == "infeasible":
            return None
        if ahead.status != "solved":
            raise SolverFailure(ahead.status)
        later = []
        for model, highs in self.models:
            self._reschedule(model, highs, ahead.dispatch[model.kinked])
            if not _solved(highs):
                return None
            later.append(highs.getSolution().row_dual[: len(bid)])
        return np.nan_to_num(ahead.price), np.array(later)

    def _reschedule(self, model, highs, schedule):
        """Move the kinks, and mend the last solution and basis for a hot start.

        HiGHS trusts both: given a constraint marked active that is not, it calls a wrong point
        optimal. So each unit's one active constraint is set anew, e >= 0 or e >= y - g.
        """
        basis, solution, count = highs.getBasis(), highs.getSolution(), len(schedule)
        highs.changeRowsBounds(count, model.kinks, schedule - np.inf, schedule)
        if not self.hot:
            highs.clearSolver()
        if not (self.hot and count and basis.valid and solution.value_valid):
            return
        columns, rows = np.array(solution.col_value), np.array(solution.row_value)
        output = columns[model.opf.output[model.kinked]]
        columns[-count:] = np.maximum(output - schedule, 0)
        rows[model.kinks] = output - columns[-count:]
        solution.col_value, solution.row_value = columns, rows
        by_column, by_row = basis.col_status, basis.row_status
        for i, above in enumerate((output > schedule).tolist(), -count):
            loose = BASIC if BASIC in (by_column[i], by_row[i]) else NONBASIC
            by_column[i], by_row[i] = (loose, UPPER) if above else (LOWER, loose)
        basis.col_status, basis.row_status = by_column, by_row
        highs.setSolution(solution)
        highs.setBasis(basis)

    def objective(self, own, others=0.0, risk=None):
        """What a trader with the net bid `own` (MW by bus) maximises; -inf if it does not clear."""
        prices = self.prices(own + others)
        if prices is None:
            return -np.inf
        profits = (prices[0] - prices[1]) @ own
        mean = self.weights @ profits
        if risk is None:
            return mean
        # Rockafellar and Uryasev: the best threshold is one of the profits.
        shortfall = np.maximum(profits[:, None] - profits, 0) @ self.weights
        cvar = (profits - shortfall / (1 - risk["level"])).max()
        return (1 - risk["weight"]) * mean + risk["weight"] * cvar


def _solved(highs):
    """Whether a model is feasible. A hot start that fails is tried again from cold."""
    for _ in range(2):
        highs.run()
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal or status in INFEASIBLE:
            return status not in INFEASIBLE
        highs.clearSolver()
    raise SolverFailure(highs.modelStatusToString(status))


def brute_force(objective, low, high, points, polished=3, steps=80):
    """The best of a mesh with `points` a side, and of Nelder-Mead from its best few points."""
    low, high = np.asarray(low, float), np.asarray(high, float)
    mesh = np.stack(np.meshgrid(*np.linspace(low, high, points).T), -1).reshape(-1, len(low))
    values = np.array([objective(x) for x in mesh])
    best = values.max(), mesh[values.argmax()]
    for start in mesh[np.argsort(-values)[:polished]]:
        steps_in = np.diag(np.where(start < high, 1, -1) * (high - low) / (points - 1) / 2)
        found = optimize.minimize(
            lambda x: min(-objective(x), 1e300),
            start,
            method="Nelder-Mead",
            bounds=optimize.Bounds(low, high),
            options={
                "initial_simplex": np.vstack([start, start + steps_in]),
                "maxfev": steps,
                "xatol": 0,
                "fatol": 0,
            },
        )
        best = max(best, (-found.fun, found.x), key=lambda pair: pair[0])
    return best
