"""The oligopoly market beside HiGHS and Clarabel, whichever is faster.

    python -m bench.oligopoly [hours] [screens] [settlements] [compiled] [memory]

It reads the folder that DIFFMARKET_DATA names (docs/data.md). `memory` reports the peak of the
whole process, so run it alone. A baseline is charged only for the time inside its solver.
"""

from bench import harness  # isort: skip

import os
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import diffmarket as dm
from bench import nodal
from bench.baselines import market_power
from bench.baselines.market_power import Clarabel, Clock, DayAhead, Highs, NoAnswer, Rules, Spot
from diffmarket.formats.matpower import read_matpower
from experiments import market_power as new_england

#: Each grid's firms, and its hours.
GRIDS = {"118_ieee": (4, 8640), "1354_pegase": (5, 1000)}
MESH = 32


def data():
    return Path(os.environ["DIFFMARKET_DATA"])


def studies():
    """The name, case, market and hours of each. On PGLib's grids the units are dealt out by size,
    to the firms and the fringe in turn."""
    case = read_matpower(data() / new_england.GRID)
    yield "New England", case, new_england.hourly_market(data()), new_england.loads(data())
    for name, (count, hours) in GRIDS.items():
        case = nodal.read(name)
        order = np.argsort(-case["gen"][:, 8], kind="stable")[: (case["gen"][:, 8] > 0).sum()]
        firms = {f"F{firm}": order[firm :: count + 1] + 1 for firm in range(count)}
        market = dm.Oligopoly(case, firms=firms, elasticity=0.2, reference_price=30)
        yield name, case, market, nodal.scenarios(case, hours)


def rules_of(market):
    by_bus = (
        np.broadcast_to(x, market.buses.load.shape)
        for x in (market.elasticity, market.reference_price)
    )
    by_firm = (np.broadcast_to(x, len(market.firms)) for x in (market.conduct, market.contracts))
    return Rules([np.array(own) - 1 for own in market.firms.values()], *by_bus, *by_firm)


def fastest(work_with, items, least=3):
    """The solver that takes less for each item, its seconds, and its answers to the first items."""
    timed = []
    for solver in Highs, Clarabel:
        try:
            work = work_with(solver)
            answers, start = [work(items[0])], Clock.seconds
            for item in items[1:]:
                answers.append(work(item))
                if Clock.seconds - start > nodal.BUDGET and len(answers) > least:
                    break
            timed.append(((Clock.seconds - start) / (len(answers) - 1), answers, solver))
        except NoAnswer as cause:
            print(f"{solver.__name__} is left out: {cause}")
    seconds, answers, solver = min(timed, key=lambda own: own[0])
    return solver.__name__, seconds, answers


def swept(market, table, outputs, repeats=2):
    work = partial(dm.sweep, market, scenarios=table, outputs=outputs)
    seconds, _, found = harness.warm(work, repeats)
    assert (found.status == "solved").all()
    return seconds / len(table), found


def longer(table, times=10):
    """So many times the rows, each load moved by up to 1%."""
    table = pd.concat([table] * times, ignore_index=True)
    return table * np.random.default_rng(1).uniform(0.99, 1.01, table.shape)


def hourly_prices(case, market, solver):
    spot = Spot(case, rules_of(market), solver=solver)

    def price(load):
        spot.set_load(load)
        return spot.clear()[0]

    return price


def hours():
    rows = []
    for name, case, market, table in studies():
        ours, found = swept(market, table, ["price", "output"])
        more = swept(market, longer(table), ["price", "output"], 1)[0]
        loads = nodal.by_bus(case, table)
        solver, theirs, prices = fastest(partial(hourly_prices, case, market), loads)
        gap = abs(found.price.values[: len(prices)] / prices - 1).max()
        assert gap < 1e-3, gap
        times = f"{ours * 1e6:,.0f} µs", f"{more * 1e6:,.0f} µs", f"{theirs * 1e6:,.0f} µs"
        rows.append([name, len(table), *times, solver, f"{theirs / ours:.1f}×", f"{gap:.0e}"])
    header = ["grid", "hours", "an hour", "at 10× the hours", "baseline", "by", "speed-up"]
    harness.print_table([*header, "price gap"], rows)


def hourly_gains(case, market, solver):
    """Only the unilateral screen, though diffmarket's time is for every output."""
    spot, limit = Spot(case, rules_of(market), True, solver), float(market.markup_limit)

    def gains(load):
        spot.set_load(load)
        payoffs = [market_power.markup_payoff(spot, firm) for firm in range(len(market.firms))]
        return [market_power.highest(x, limit, MESH, 1e-5)[1] - x(0) for x in payoffs]

    return gains


def screens():
    _, case, market, table = next(studies())
    firms, (ours, found) = len(market.firms), swept(market, table, None, 1)
    more = harness.seconds(partial(dm.sweep, market, scenarios=longer(table)))[0] / (
        10 * len(table)
    )
    loads = nodal.by_bus(case, table)[::43]
    solver, theirs, gains = fastest(partial(hourly_gains, case, market), loads, 60)
    own = found.unilateral_gain.values[::43][: len(gains)]
    assert (gains <= own + 1e-3 * own.max()).all()
    times = (f"{seconds / firms * 1e6:,.0f} µs" for seconds in (ours, more, theirs))
    missed = f"{(gains < 0.99 * own - 1).sum()} of {own.size}"
    header = ["the year", "a firm and hour", "at 10× the hours", "baseline", "by", "speed-up"]
    harness.print_table(
        [*header, "baseline over 1% short"],
        [[f"{ours * len(table):.1f} s", *times, solver, f"{theirs / ours:.0f}×", missed]],
    )


def settlements():
    case, loads = read_matpower(data() / new_england.GRID), new_england.loads(data(), 19)
    market = new_england.evening_market(data(), virtual_bidders=3)
    ours, _, result = harness.warm(partial(dm.solve, market))
    assert result.status == "solved"
    wider = market.replace(scenarios=longer(loads), regret_limit=1e-3)
    more = harness.warm(partial(dm.solve, wider), 1)[0]
    cases = [case | {"bus": np.c_[case["bus"][:, :2], x, case["bus"][:, 3:]]} for x in loads.values]

    def game(solver):
        spots = [Spot(own, rules_of(market), solver=solver) for own in cases]
        return DayAhead(spots, np.full(len(spots), 1 / len(spots)), 3)

    trials = np.asarray(result.bids) * np.random.default_rng(0).uniform(0.9, 1.1, (20, 5))
    solver = fastest(lambda solver: partial(game(solver).payoff, 0), trials)[0]
    baseline, start = game({"Highs": Highs, "Clarabel": Clarabel}[solver]), Clock.seconds
    sales, theirs = baseline.in_turn(), Clock.seconds - start
    gap = abs(sales - result.bids).max() / sales.max()
    assert gap < 0.05, gap
    times = f"{ours:.2f} s", f"{more:.1f} s", f"{theirs:.1f} s", solver, f"{theirs / ours:.1f}×"
    header = ["90 scenarios", "900", "baseline", "by", "speed-up", "gap in the sales"]
    harness.print_table(header, [[*times, f"{gap:.0e}"]])


def compiled():
    """A user's own `jit(vmap(solve))`, verified. The baseline gives no gradient."""
    rows = []
    for name, case, market, table in studies():
        loads = nodal.by_bus(case, table[:2048])

        def price(conduct, load, market=market):
            result = dm.solve(market.replace({"buses.load": load, "conduct": conduct}))
            return result.price_hub, result.status.code

        _, theirs, _ = fastest(partial(hourly_prices, case, market), loads)
        expected = dm.sweep(market, scenarios=table[:2048], outputs=["price_hub"]).price_hub
        row = [name]
        for work in price, jax.value_and_grad(price, has_aux=True):
            work = jax.jit(jax.vmap(work, (None, 0)))
            seconds, compiling, found = harness.warm(partial(work, 1.0, loads), 2)
            np.testing.assert_allclose(jax.tree.leaves(found)[0], expected, 1e-8)
            each = seconds / len(loads)
            row += [f"{each * 1e6:,.0f} µs", f"{theirs / each:.1f}×", f"{compiling:.0f} s"]
        rows.append(row)
    header = ["grid", "an hour", "speed-up", "compiling", "with the gradient", "speed-up"]
    harness.print_table([*header, "compiling"], rows)


def memory():
    _, _, market, table = next(studies())
    dm.sweep(market, scenarios=table)
    print(f"The year with every output peaks at {harness.peak_gigabytes():.2f} GB.")


if __name__ == "__main__":
    harness.print_machine()
    for part in sys.argv[1:] or ["hours", "screens", "settlements"]:
        globals()[part]()
