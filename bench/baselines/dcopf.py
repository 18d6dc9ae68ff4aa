"""DC optimal power flow in angle form, by HiGHS. It shares no code with diffmarket's solver."""

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

INFEASIBLE = (
    highspy.HighsModelStatus.kInfeasible,
    highspy.HighsModelStatus.kUnboundedOrInfeasible,
)


@dataclass
class Clearing:
    """Arrays are by row of the case's tables. Unless `status` is "solved" they are None."""

    status: str  # "solved", "infeasible", or HiGHS's own words
    cost: float = np.nan
    price: np.ndarray | None = None
    dispatch: np.ndarray | None = None
    flow: np.ndarray | None = None
    transfer: np.ndarray | None = None  # MW into each DC line


class Program:
    """A convex program with a diagonal Hessian, built a block at a time."""

    def __init__(self):
        self.lower, self.upper, self.linear, self.square = [], [], [], []
        self.row_lower, self.row_upper, self.entries = [], [], []
        self.constant = 0.0

    def columns(self, lower, upper):
        first = len(self.lower)
        self.lower.extend(lower)
        self.upper.extend(upper)
        self.linear.extend([0.0] * len(lower))
        self.square.extend([0.0] * len(lower))
        return np.arange(first, len(self.lower))

    def rows(self, lower, upper):
        first = len(self.row_lower)
        self.row_lower.extend(lower)
        self.row_upper.extend(upper)
        return np.arange(first, len(self.row_lower))

    def add(self, rows, columns, values):
        self.entries.append([np.ravel(a) for a in np.broadcast_arrays(rows, columns, values)])

    def matrix(self):
        rows, columns, values = map(np.concatenate, zip(*self.entries, strict=True))
        shape = len(self.row_lower), len(self.lower)
        return sparse.csc_array((values.astype(float), (rows, columns)), shape=shape)

    def price(self, column, cost):
        """Charge `column` by one row of a `gencost` table."""
        count = int(cost[3])
        if cost[0] == 2:
            rising = np.trim_zeros(cost[4 : 4 + count][::-1], "b")
            if len(rising) > 3:
                raise ValueError("a cost of degree above 2")
            constant, self.linear[column], self.square[column] = np.pad(
                rising, (0, 3 - len(rising))
            )
            self.constant += constant
            return
        output, money = cost[4 : 4 + 2 * count].reshape(count, 2).T
        slope = np.diff(money) / np.diff(output)
        (height,) = self.columns([-np.inf], [np.inf])
        self.linear[height] = 1.0
        segments = self.rows(money[:-1] - slope * output[:-1], np.full(count - 1, np.inf))
        self.add(segments, height, 1.0)
        self.add(segments, column, -slope)

    def highs(self):
        model, matrix = highspy.HighsModel(), self.matrix()
        lp = model.lp_
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = self.linear, self.lower, self.upper
        lp.row_lower_, lp.row_upper_, lp.offset_ = self.row_lower, self.row_upper, self.constant
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        curved = np.flatnonzero(self.square)
        if len(curved):
            hessian = model.hessian_
            hessian.dim_, hessian.index_ = lp.num_col_, curved
            hessian.start_ = np.searchsorted(curved, np.arange(lp.num_col_ + 1))
            hessian.value_ = 2 * np.array(self.square)[curved]
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        # The default adds 1e-7 x^2 / 2 to the cost, which shows in prices; with 0, solves fail.
        highs.setOptionValue("qp_regularization_value", 1e-12)
        highs.setOptionValue("qp_allow_hot_start", True)
        highs.setOptionValue("qp_iteration_limit", 20 * sum(matrix.shape) + 1000)
        highs.passModel(model)
        return highs


class DcOpf:
    """A PYPOWER-style case as a HiGHS model. Each `solve` starts from the previous basis."""

    def __init__(self, case):
        bus, gen, branch = (np.asarray(case[name], float) for name in ("bus", "gen", "branch"))
        self.load, self._shunt = bus[:, 2].copy(), bus[:, 4]
        self._row_of = {int(number): row for row, number in enumerate(bus[:, 0])}
        self._live = bus[:, 1] != 4
        self.program = Program()
        self.balance = self.program.rows(np.zeros(len(bus)), np.zeros(len(bus)))
        self._add_generators(gen, np.asarray(case["gencost"], float))
        self._add_network(bus, branch.reshape(-1, max(branch.shape[-1], 13)), case["baseMVA"])
        self._add_dc_lines(case)
        self.highs = None

    def _buses(self, ids):
        return np.array([self._row_of[int(number)] for number in ids], dtype=int)

    def _add_generators(self, gen, gencost):
        at = self._buses(gen[:, 0])
        on = (gen[:, 7] > 0) & self._live[at]
        self.output = self.program.columns(np.where(on, gen[:, 9], 0), np.where(on, gen[:, 8], 0))
        self.program.add(self.balance[at], self.output, 1.0)
        for row in np.flatnonzero(on):
            self.program.price(self.output[row], gencost[row])

    def _add_network(self, bus, branch, base):
        program, count = self.program, len(bus)
        start, end = self._buses(branch[:, 0]), self._buses(branch[:, 1])
        on = (branch[:, 10] != 0) & self._live[start] & self._live[end]
        links = sparse.coo_array((np.ones(on.sum()), (start[on], end[on])), shape=(count, count))
        island = connected_components(links, directed=False)[1]
        fixed = bus[:, 1] == 3
        first = np.unique(island, return_index=True)[1]
        fixed[first[~np.isin(island[first], island[fixed])]] = True

        # Angles are in radians times baseMVA, so that flows come out in MW.
        given, shift = base * np.radians(bus[:, 8]), base * np.radians(branch[:, 9])
        angle = program.columns(np.where(fixed, given, -np.inf), np.where(fixed, given, np.inf))
        rating = np.where((branch[:, 5] == 0) | (branch[:, 5] >= 1e10), np.inf, branch[:, 5])
        reactance = branch[:, 3] * np.where(branch[:, 8] == 0, 1, branch[:, 8])
        low, high = branch[:, 11], branch[:, 12]
        free = ((low == 0) & (high == 0)) | ((low <= -360) & (high >= 360))
        low = np.where(free | (low < -360), -np.inf, base * np.radians(low))
        high = np.where(free | (high > 360), np.inf, base * np.radians(high))

        # A branch without reactance has a flow of its own, and no angle beyond its shift.
        tie = on & (reactance == 0)
        tie_flow = program.columns(-rating[tie], rating[tie])
        susceptance = np.divide(1, reactance, out=np.zeros(len(branch)), where=on & ~tie)
        reach = np.where(tie, 0, rating) * np.where(reactance == 0, 1, np.abs(reactance))
        low, high = np.maximum(low, shift - reach), np.minimum(high, shift + reach)
        limited = on & (np.isfinite(low) | np.isfinite(high))
        weight = np.where(tie, 1, np.abs(susceptance))[limited]
        limits = program.rows(low[limited] * weight, high[limited] * weight)
        program.add(limits, angle[start[limited]], weight)
        program.add(limits, angle[end[limited]], -weight)

        self._fixed_load = np.zeros(count)
        for side, sign in (start, -1.0), (end, 1.0):
            program.add(self.balance[side], angle[start], sign * susceptance)
            program.add(self.balance[side], angle[end], -sign * susceptance)
            program.add(self.balance[side[tie]], tie_flow, sign)
            np.add.at(self._fixed_load, side, sign * susceptance * shift)

        def flows(values):
            flow = susceptance * (values[angle[start]] - values[angle[end]] - shift)
            flow[tie] = values[tie_flow]
            return flow

        self._flows = flows

    def _add_dc_lines(self, case):
        dcline = np.asarray(case.get("dcline", []), float)
        dcline = dcline if dcline.size else np.empty((0, 17))
        start, end = self._buses(dcline[:, 0]), self._buses(dcline[:, 1])
        on = (dcline[:, 2] > 0) & self._live[start] & self._live[end]
        lost, kept = dcline[:, 15], 1 - dcline[:, 16]
        low, high = (
            np.where(on, np.where(limit >= 0, limit, (limit + lost) / kept), 0)
            for limit in (dcline[:, 9], dcline[:, 10])
        )
        self._transfer = self.program.columns(low, high)
        self.program.add(self.balance[start], self._transfer, -1.0)
        self.program.add(self.balance[end], self._transfer, kept)
        np.add.at(self._fixed_load, end[on], lost[on])
        if len(case.get("dclinecost", [])):
            for row in np.flatnonzero(on):
                self.program.price(self._transfer[row], np.asarray(case["dclinecost"][row], float))

    def demand(self, load):
        """The right-hand side of the balance rows, for the loads `Pd`."""
        return np.where(self._live, load + self._shunt + self._fixed_load, 0.0)

    def solve(self, load=None, flows=True):
        """Clear the loads `Pd` (MW by row of `bus`), by default the case's own."""
        if self.highs is None:
            self.highs = self.program.highs()
        demand = self.demand(self.load if load is None else load)
        self.highs.changeRowsBounds(len(demand), self.balance.astype(np.int32), demand, demand)
        self.highs.run()
        status = self.highs.getModelStatus()
        if status in INFEASIBLE:
            return Clearing("infeasible")
        if status != highspy.HighsModelStatus.kOptimal:
            return Clearing(self.highs.modelStatusToString(status))
        solution = self.highs.getSolution()
        price = np.where(self._live, solution.row_dual[: len(demand)], np.nan)
        clearing = Clearing("solved", self.highs.getObjectiveValue(), price)
        if flows:
            values = np.array(solution.col_value)
            clearing.dispatch, clearing.transfer = values[self.output], values[self._transfer]
            clearing.flow = self._flows(values)
        return clearing
