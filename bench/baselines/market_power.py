"""The oligopoly market in angle form, by HiGHS or Clarabel, with replies by brute force.

It shares no code with diffmarket's solver. Firms are lists of rows of `gen`, counted from 0.
"""

import time
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar

from bench.baselines.dcopf import INFEASIBLE, DcOpf

# HiGHS's quadratic solver often gives up on a column without a bound. No load here comes near this.
_FAR = 1e6


class NoAnswer(Exception):
    """The program is infeasible, or the solver gave up."""


class Clock:
    """The CPU time spent inside the solvers, without the Python that feeds them."""

    seconds = 0.0

    @classmethod
    def run(cls, solve):
        start = time.process_time()
        answer = solve()
        cls.seconds += time.process_time() - start
        return answer


@dataclass
class Rules:
    """The keys of a study, as arrays by bus and by firm."""

    firms: list
    elasticity: np.ndarray
    reference_price: np.ndarray
    conduct: np.ndarray
    contracts: np.ndarray
    shortage_price: float | None = None
    surplus_price: float | None = None


class Highs:
    """Each solve starts from the last one's solution and basis."""

    def __init__(self, program):
        self.program, self.highs, self.last = program, program.highs(), None
        self.columns = np.arange(len(program.lower), dtype=np.int32)

    def reload(self, balance, bounded):
        """Take the program's balances, the bounds of some columns, and its Hessian."""
        program, highs, count = self.program, self.highs, len(self.columns)
        demand = program.row_lower[balance]
        highs.changeRowsBounds(len(balance), balance.astype(np.int32), demand, demand)
        highs.changeColsBounds(
            len(bounded), bounded.astype(np.int32), program.lower[bounded], program.upper[bounded]
        )
        curved = np.flatnonzero(program.square).astype(np.int32)
        start = np.searchsorted(curved, np.arange(count + 1)).astype(np.int32)
        highs.passHessian(count, len(curved), 1, start, curved, 2 * program.square[curved])

    def solve(self, linear):
        highs = self.highs
        highs.changeColsCost(len(linear), self.columns, linear)
        if self.last is not None:
            highs.setSolution(self.last[0])
            highs.setBasis(self.last[1])
        Clock.run(highs.run)
        if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            if self.last is None:
                raise NoAnswer("infeasible" if status in INFEASIBLE else "HiGHS gave up")
            self.last = None
            highs.clearSolver()
            return self.solve(linear)
        self.last = solution, _ = highs.getSolution(), highs.getBasis()
        return np.array(solution.col_value), np.array(solution.row_dual)


class Clarabel:
    """One solver object, whose data are updated. Bounds must stay finite or infinite."""

    def __init__(self, program):
        import clarabel

        self.program, count = program, len(program.lower)
        rows = sparse.vstack([program.matrix(), sparse.eye_array(count)], format="csr")
        lower, upper = self._bounds()
        self.equal = lower == upper
        self.below, self.above = ~self.equal & (upper < _FAR), ~self.equal & (lower > -_FAR)
        matrix = sparse.vstack([rows[self.equal], rows[self.below], -rows[self.above]])
        equalities, settings = int(self.equal.sum()), clarabel.DefaultSettings()
        settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
        cones = [
            clarabel.ZeroConeT(equalities),
            clarabel.NonnegativeConeT(matrix.shape[0] - equalities),
        ]
        self.curved = np.flatnonzero(program.square)
        hessian = sparse.csc_matrix(
            (2 * program.square[self.curved], (self.curved, self.curved)), shape=(count, count)
        )
        self.solver = clarabel.DefaultSolver(
            hessian, program.linear, sparse.csc_matrix(matrix), self._limits(), cones, settings
        )

    def reload(self, balance, bounded):
        self.solver.update(P=2 * self.program.square[self.curved], b=self._limits())

    def solve(self, linear):
        self.solver.update(q=linear)
        solution = Clock.run(self.solver.solve)
        if "Solved" not in str(solution.status):
            raise NoAnswer("Clarabel gave up")
        dual = np.zeros(len(self.equal))
        dual[self.equal] = -np.array(solution.z)[: self.equal.sum()]
        return np.array(solution.x), dual

    def _bounds(self):
        program = self.program
        return np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]

    def _limits(self):
        lower, upper = self._bounds()
        return np.r_[upper[self.equal], upper[self.below], -lower[self.above]]


class Spot(DcOpf):
    """One scenario's spot market, or with `competitive` its benchmark."""

    def __init__(self, case, rules, competitive=False, solver=Highs):
        super().__init__(case)
        program, self.rules, self.case, self._solver = self.program, rules, case, solver
        gen, buses = np.asarray(case["gen"], float), np.arange(len(self.load))
        self.at = self._buses(gen[:, 0])
        self.on = (gen[:, 7] > 0) & self._live[self.at]
        self.elastic = buses[self._live & (self.load > 0) & (rules.elasticity > 0)]
        self.taken = self._at_buses(self.elastic, -1.0, 0.0)
        self.relief = []
        if rules.shortage_price is not None:
            fixed = np.setdiff1d(buses[self._live & (self.load > 0)], self.elastic)
            self.relief += [*self._at_buses(fixed, 1.0, rules.shortage_price, self.load[fixed])]
        if rules.surplus_price is not None:
            self.relief += [*self._at_buses(buses[self._live], -1.0, rules.surplus_price)]
        self.totals = np.zeros(0, int)
        if not competitive:
            count = len(rules.firms)
            self.totals = program.columns([-_FAR] * count, [_FAR] * count)
            sums = program.rows([0] * count, [0] * count)
            program.add(sums, self.totals, -1.0)
            for row, units in zip(sums, rules.firms, strict=True):
                program.add(row, self.output[units], 1.0)
        for name in "lower", "upper", "linear", "square", "row_lower", "row_upper":
            setattr(program, name, np.array(getattr(program, name), float))
        self.solver = None
        self.set_load(self.load)

    def _at_buses(self, buses, sign, cost, most=_FAR):
        columns = self.program.columns(np.zeros(len(buses)), np.broadcast_to(most, len(buses)))
        self.program.add(self.balance[buses], columns, sign)
        for column in columns:
            self.program.linear[column] = cost
        return columns

    def set_load(self, load):
        """Other loads, which must be elastic at the same buses."""
        program, rules, elastic, self.load = self.program, self.rules, self.elastic, load
        reference = rules.reference_price[elastic]
        slope = rules.elasticity[elastic] * load[elastic] / reference
        program.linear[self.taken] = -(reference + load[elastic] / slope)
        program.square[self.taken], self.slope = 0.5 / slope, slope.sum()
        self.steepness = rules.conduct[: len(self.totals)] / (self.slope or 1.0)
        program.square[self.totals] = self.steepness / 2
        fixed = load.copy()
        fixed[elastic] = 0
        program.row_lower[self.balance] = program.row_upper[self.balance] = self.demand(fixed)
        self.hub = np.where(self._live, np.maximum(load, 0), 0.0)
        self.hub = self.hub / (self.hub.sum() or 1.0)
        if self.solver is None:
            self.solver = self._solver(program)
        else:
            self.solver.reload(self.balance, self.taken)

    def clear(self, sales=0.0, markups=0.0):
        """Prices, dispatch and all columns, after day-ahead sales and mark-ups by generator."""
        linear = self.program.linear.copy()
        linear[self.totals] = -self.steepness * (self.rules.contracts + sales)[: len(self.totals)]
        linear[self.output] += markups
        values, duals = self.solver.solve(linear)
        return np.where(self._live, duals[self.balance], 0.0), values[self.output], values

    def outputs(self, dispatch):
        return np.array([dispatch[units].sum() for units in self.rules.firms])

    def profit(self, firm, price, dispatch):
        units = self.rules.firms[firm]
        cost = sum(_cost(self.case["gencost"][u], dispatch[u]) for u in units if self.on[u])
        return price[self.at[units]] @ dispatch[units] - cost

    def payoff(self, firm, price, dispatch):
        return self.profit(firm, price, dispatch) - self.rules.contracts[firm] * (self.hub @ price)

    def welfare(self, dispatch, values):
        program, others = self.program, np.r_[self.taken, self.relief].astype(int)
        cost = sum(_cost(self.case["gencost"][u], dispatch[u]) for u in np.flatnonzero(self.on))
        others = np.r_[others, self._transfer]
        return -cost - values[others] @ (
            program.linear[others] + program.square[others] * values[others]
        )


def _cost(row, output):
    """C(output) - C(0), by one row of `gencost`."""
    count = int(row[3])
    if row[0] == 2:
        cost = 0.0
        for term in row[4 : 3 + count]:
            cost = (cost + term) * output
        return cost
    points, money = row[4 : 4 + 2 * count].reshape(count, 2).T
    slope = np.diff(money) / np.diff(points)
    at_zero = money[:-1] - slope * points[:-1]
    return (at_zero + slope * output).max() - at_zero.max()


def highest(function, top, points, tolerance=1e-7):
    """The best of a mesh from 0 to `top`, refined by Brent's method: its place and its value."""
    mesh = np.linspace(0, top, points)
    values = [function(x) for x in mesh]
    best = int(np.argmax(values))
    if top <= 0:
        return 0.0, values[0]
    bounds = mesh[max(best - 1, 0)], mesh[min(best + 1, points - 1)]
    found = minimize_scalar(
        lambda x: -function(x), bounds=bounds, options={"xatol": tolerance * top}
    )
    return (found.x, -found.fun) if -found.fun > values[best] else (mesh[best], values[best])


def markup_payoff(benchmark, firm, marked=True):
    """A firm's payoff as a function of its mark-up on the generators that are `marked`."""
    own = marked * np.isin(np.arange(len(benchmark.at)), benchmark.rules.firms[firm])
    return lambda markup: benchmark.payoff(firm, *benchmark.clear(markups=markup * own)[:2])


def pivotal_supply(case, units):
    """The least output of some units above their minimum, or NaN if the load cannot be served."""
    return PivotalLp(case, units).supply()


class PivotalLp(DcOpf):
    def __init__(self, case, units):
        gencost = np.zeros((len(case["gen"]), 6))
        gencost[:, 0], gencost[:, 3], gencost[units, 4] = 2, 2, 1
        super().__init__({**case, "gencost": gencost, "dclinecost": []})
        self.least = sum(self.program.lower[column] for column in self.output[units])

    def supply(self, load=None):
        return self.solve(load, flows=False).cost - self.least


class DayAhead:
    """The firms' payoffs from their day-ahead sales. `bidders` may be infinite."""

    def __init__(self, spots, probability, bidders):
        self.spots, self.probability, self.rules = spots, np.asarray(probability), spots[0].rules
        self.share = 1 / ((bidders + 1) * (self.probability @ [spot.slope for spot in spots]))
        capacity = [
            [
                (np.maximum(x.case["gen"][:, 8], 0) * 1.0)[own][x.on[own]].sum()
                for own in x.rules.firms
            ]
            for x in spots
        ]
        demand = [((1 + x.rules.elasticity) * np.maximum(x.load, 0))[x._live].sum() for x in spots]
        most = np.minimum(self.probability @ capacity, self.probability @ demand)
        self.most = np.maximum(most - self.rules.contracts, 0)

    def payoff(self, firm, sales):
        payoff, held = 0.0, -(self.rules.contracts + sales).sum()
        for spot, weight in zip(self.spots, self.probability, strict=True):
            price, dispatch, _ = spot.clear(sales)
            payoff += weight * spot.payoff(firm, price, dispatch)
            held += weight * spot.outputs(dispatch).sum()
        return payoff + sales[firm] * self.share * held

    def payoff_of(self, firm, sales):
        """As a function of the firm's own sale."""
        return lambda own: self.payoff(firm, np.where(np.arange(len(sales)) == firm, own, sales))

    def in_turn(self, tolerance=1e-6, rounds=50):
        """Replies in turn from no sales, each by Brent's method, which finds one local peak."""
        sales = np.zeros(len(self.most))
        for _ in range(rounds):
            before = sales.copy()
            for firm, most in enumerate(self.most):
                payoff = self.payoff_of(firm, sales)
                options = {"xatol": tolerance * most}
                found = minimize_scalar(
                    lambda x, f=payoff: -f(x), bounds=(0, most), options=options
                )
                sales[firm] = found.x
            if abs(sales - before).max() <= 100 * tolerance * self.most.max():
                break
        return sales
