"""Random oligopolies against HiGHS: `python -m bench.audit.oligopoly [STUDIES] [STUDIES IN JAX]`.

Each has a random grid with every oddity of the case format, one to four firms, one to four
scenarios of loads and outages, and perhaps prices of relief. Every second one has two settlements.
The spot market and the benchmark must equal HiGHS's wherever they are not marked as not unique.
Every reply and every mark-up must earn in HiGHS what is claimed, and no point of a mesh refined by
Brent's method may earn more. The first few studies are also solved under `jit`, and must agree.
"""

from collections import Counter
from types import SimpleNamespace

import jax
import numpy as np

import diffmarket as dm
from bench.audit import nodal
from bench.baselines import market_power
from bench.baselines.market_power import DayAhead, NoAnswer, Rules, Spot
from bench.baselines.own_grids import changed
from bench.baselines.random_grids import random_case
from diffmarket.engine import domain, steps
from diffmarket.engine.status import names_of

MESH = 41
#: HiGHS's quadratic solver is accurate to about this share of the money in the market.
TOLERANCE = 2e-6


class Wrong(Exception):
    pass


def draw(seed):
    """A market, the oracle's rules for it, and each scenario's case."""
    rng = np.random.default_rng(seed)
    buses = int(rng.choice([2, 3, 4, 6, 10, 16]))
    case = random_case(rng, buses, odd=rng.random() < 0.5, congestion=rng.choice([0.5, 2, 4]))
    live, units, two = case["bus"][:, 1] != 4, len(case["gen"]), seed % 2 == 1
    loaded = rng.choice(np.flatnonzero(live))
    case["bus"][loaded, 2] = max(case["bus"][loaded, 2], 40)
    count = min(int(rng.integers(1, 5)), units)
    owners = rng.permutation(np.r_[np.arange(count), rng.integers(-1, count, units - count)])
    elasticity = rng.choice([0.1, 0.3, 1.0]) * np.where(
        rng.random(buses) < rng.choice([0.5, 1]), 1, 0
    )
    elasticity[loaded] = 0.3
    conduct = rng.choice([1, 1, 0.5, rng.uniform(0.1, 1), 1 if two else 0], count)
    if not two and rng.random() < 0.25:
        elasticity, conduct = 0 * elasticity, 0 * conduct
    relief = {"shortage_price": 200.0, "surplus_price": 15.0}
    relief = {key: price for key, price in relief.items() if rng.random() < 0.4}
    firms = [np.flatnonzero(owners == firm) for firm in range(count)]
    contracts = rng.uniform(-10, 40, count) * (rng.random(count) < 0.4)
    numbers = elasticity, rng.choice([30.0, 40.0, 60.0], buses), conduct, contracts

    scenarios, layout = int(rng.choice([1, 1, 2, 4])), dm.Nodal(case).grid.layout
    loads = case["bus"][:, 2:3] * (
        rng.uniform(0.7, 1.3, (buses, scenarios)) if scenarios > 1 else 1
    )
    table = {f"buses.load[{row}]": load for row, load in enumerate(loads)}
    for row in np.flatnonzero(layout.line_usable & ~layout.line_stuck):
        if rng.random() < 0.08:
            table[f"lines.status[{row}]"] = 1.0 * (rng.random(scenarios) < 0.5)
    weight = rng.uniform(0.5, 1, scenarios)
    market = dm.Oligopoly(
        case,
        firms={f"F{firm}": own + 1 for firm, own in enumerate(firms)},
        **dict(
            zip(("elasticity", "reference_price", "conduct", "contracts"), numbers, strict=True)
        ),
        settlements=1 + two,
        virtual_bidders=[0, 1, 3, "competitive", "competitive"][rng.integers(5)],
        markup_limit=rng.choice([30, 150]),
        markup_buses=None if rng.random() < 0.7 else case["bus"][::2, 0].astype(int),
        scenarios=table | {"weight": weight},
        **relief,
    )
    cases = [changed(case, {key: x[i] for key, x in table.items()}) for i in range(scenarios)]
    return market, Rules(firms, *numbers, **relief), cases, weight / weight.sum()


def on_the_host(market):
    """The steps of `solve`, without its last, which compiles for each grid."""
    market = domain.on_host(market)
    with np.errstate(all="ignore"):
        candidate, regret, *_ = steps.verdict_at(market, steps.checked(market.find(), 0))
        settlement, point = market.settle(candidate.point), candidate.point
        outputs, free = dict(settlement.outputs), dict(settlement.not_unique)
    status = str(names_of(candidate.code))
    return SimpleNamespace(status=status, regret=regret, outputs=outputs, free=free, point=point)


def require(name, ours, theirs, size, free=False):
    if (~np.asarray(free) & ~(abs(np.nan_to_num(ours - theirs)) <= TOLERANCE * size)).any():
        raise Wrong(name)


def check_clearing(found, spots, benchmarks, probability):
    """Returns the money in the market."""
    outputs, free = found.outputs, found.free
    sales, expected = outputs["output_day_ahead"], Counter()
    for spot, benchmark, weight in zip(spots, benchmarks, probability, strict=True):
        price, dispatch, values = spot.clear(sales)
        competitive, *rest = benchmark.clear()
        own = {"price": price, "price_competitive": competitive, "output": spot.outputs(dispatch)}
        own["welfare"] = spot.welfare(dispatch, values)
        own["welfare_change"] = own["welfare"] - benchmark.welfare(*rest)
        own["profit"] = np.array([spot.profit(f, price, dispatch) for f in range(len(sales))])
        own["profit"] += sales * outputs["spread"]
        expected.update({name: weight * value for name, value in own.items()})
    power = abs(spots[0].load).sum() + abs(outputs["dispatch"]).sum()
    level = max(abs(expected["price"]).max(), 10)
    sizes = {"price": 10 * level, "price_competitive": 10 * level, "output": 50 * power}
    for name, value in expected.items():
        require(name, outputs[name], value, sizes.get(name, 10 * power * level), free[name])
    parts = "consumer_surplus", "producer_surplus", "trader_profit", "congestion_rent"
    require("identity", sum(map(outputs.get, parts)), outputs["welfare"], 1e-3 * power * level)
    return power * level


def check_screens(market, found, benchmarks, probability, money):
    limit, outputs = float(market.markup_limit), found.outputs
    for firm, units in enumerate(benchmarks[0].rules.firms):
        supply = probability @ [market_power.pivotal_supply(x.case, units) for x in benchmarks]
        if np.isnan(supply) != np.isnan(outputs["pivotal_supply"][firm]):
            raise Wrong("pivotal_supply")
        require("pivotal_supply", outputs["pivotal_supply"][firm], supply, 10)
        # Where the benchmark's prices are not unique, neither is what a gain is measured from.
        if found.free["price_competitive"].any():
            continue
        claimed = best = 0.0
        for spot, weight, markup in zip(
            benchmarks, probability, found.point.markups.markup[firm], strict=True
        ):
            marked = market.markup_buses is None or np.isin(
                spot.case["gen"][:, 0], market.markup_buses
            )
            payoff = market_power.markup_payoff(spot, firm, marked)
            below = [payoff(markup * (1 - share)) for share in (1e-4, 2e-4)]
            claimed += weight * (2 * below[0] - below[1] - payoff(0))
            best += weight * (market_power.highest(payoff, limit, MESH)[1] - payoff(0))
        gain = outputs["unilateral_gain"][firm]
        require("unilateral_gain is not earned", gain, claimed, 10 * money)
        require("a mark-up gains more", max(best - gain, 0), 0, 10 * money)


def check_replies(market, found, spots, probability, money):
    bidders, day_ahead = market.virtual_bidders, found.point.day_ahead
    game = DayAhead(spots, probability, np.inf if bidders == "competitive" else bidders)
    sales, (reply, _, gain, *_) = day_ahead.sales[:, 0], day_ahead.replies
    for firm, most in enumerate(game.most):
        payoff = game.payoff_of(firm, sales)
        present, best = payoff(sales[firm]), market_power.highest(payoff, most, MESH)[1]
        require("a reply is not earned", gain[firm, 0], payoff(reply[firm, 0]) - present, money)
        require("a sale gains more", max(best - present - gain[firm, 0], 0), 0, money)


def verdict(market, found, rules, cases, probability):
    try:
        spots, benchmarks = ([Spot(case, rules, own) for case in cases] for own in (False, True))
        if found.status not in ("solved", "deviation"):
            for spot in spots:
                spot.clear()
            return f"WRONG: {found.status}" if found.status == "infeasible" else found.status
        money = check_clearing(found, spots, benchmarks, probability)
        check_screens(market, found, benchmarks, probability, money)
        if market.settlements == 1:
            return found.status
        check_replies(market, found, spots, probability, money)
    except NoAnswer as cause:
        if str(cause) != "infeasible":
            return f"{cause}; {found.status}"
        return "infeasible" if found.status == "infeasible" else f"WRONG: {found.status}"
    except Wrong as cause:
        return f"WRONG: {cause}"
    several = found.point.day_ahead.several[0]
    return found.status + (", one of several" if several else "")


def under_jit(market, found):
    result = jax.jit(dm.solve)(market)
    if result.status != found.status:
        return f"WRONG: {result.status}"
    for name, value in found.outputs.items() if found.status == "solved" else ():
        size = np.nanmax(np.abs(np.r_[np.ravel(np.nan_to_num(value, posinf=0)), 1e3]))
        same = np.isclose(result.outputs[name], value, 0, 1e-6 * size, equal_nan=True)
        if not (same | found.free[name]).all():
            return f"WRONG: {name}"
    return "the same"


def audit(seeds, in_jax=()):
    counts = Counter()
    for seed in seeds:
        market, *oracle = draw(seed)
        found = on_the_host(market)
        told = {("one settlement", "two settlements")[seed % 2]: verdict(market, found, *oracle)}
        told |= {"jit": under_jit(market, found)} if seed in in_jax else {}
        for way, own in told.items():
            counts[way, own] += 1
            if "WRONG" in own or "not-converged" in own:
                print(f"seed {seed}, {way}: {own}", flush=True)
    return counts


if __name__ == "__main__":
    nodal.main(audit, __doc__, 1400, 4)
