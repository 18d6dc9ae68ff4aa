"""A real year, outages and relief beside HiGHS: `python -m bench.own_grids [PART ...]`.

The parts are `year`, `outages`, `relief` and `decade`. They read the folder that DIFFMARKET_DATA
names (docs/data.md). `decade` reports the peak of the whole process, so run it alone.
"""

from bench import harness  # isort: skip

import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import diffmarket as dm
from bench import nodal
from bench.baselines.dcopf import INFEASIBLE, DcOpf, Program
from experiments import rts_gmlc

OUTPUTS = ["production_cost", "price"]
RELIEF = {"shortage_price": 5000.0, "surplus_price": 30.0}


def beside(ours, baseline, rounds):
    """Both times and answers. HiGHS gets the best of its rules for choosing a row: Dantzig's,
    Devex and steepest edge."""
    own, *theirs = harness.in_turn([ours, *map(baseline, (0, 1, 2))], rounds)
    return own, min(theirs, key=lambda run: run[0])


def with_rule(program, rule):
    highs = program.highs()
    highs.setOptionValue("simplex_dual_edge_weight_strategy", rule)
    return highs


def micro(seconds, count):
    return f"{seconds / count * 1e6:,.1f} µs"


def rts():
    tables, hours = rts_gmlc.system(Path(os.environ["DIFFMARKET_DATA"]))
    return tables, hours


def year_by_highs(tables, hours, rule):
    """Each hour from the last one's basis, changing only the bounds that move.

    It is given the smaller problem, without relief, which this year never needs.
    """
    buses, lines, units = (tables[name] for name in ("buses", "lines", "generators"))
    place = pd.Series(range(len(buses)), buses["id"])
    case = {"baseMVA": 100.0, "bus": np.zeros((len(buses), 13)), "gen": np.zeros((len(units), 10))}
    case |= {"branch": np.zeros((len(lines), 13)), "gencost": np.zeros((len(units), 6))}
    case["bus"][:, 0], case["bus"][:, 1] = place, 1
    case["branch"][:, 0], case["branch"][:, 1] = place[lines["from"]], place[lines["to"]]
    case["branch"][:, [3, 5]], case["branch"][:, 10] = lines[["reactance", "limit"]], 1
    case["gen"][:, 0], case["gen"][:, 7] = place[units["bus"]], 1
    case["gen"][:, [8, 9]] = units[["max", "min"]]
    case["gencost"][:, [0, 3]], case["gencost"][:, 4] = 2, units["cost_linear"]
    model = DcOpf(case)
    highs, rows = with_rule(model.program, rule), model.balance.astype(np.int32)
    moves = units[[f"generators.max.{name}" in hours for name in units["name"]]]
    columns = model.output[moves.index].astype(np.int32)
    least, most = (
        np.column_stack(
            [
                np.broadcast_to(hours.get(f"generators.{end}.{name}", fixed), len(hours))
                for name, fixed in zip(moves["name"], moves[end], strict=True)
            ]
        )
        for end in ("min", "max")
    )
    loads = np.ascontiguousarray(hours.reindex(columns=buses["id"], fill_value=0.0))

    def clear():
        costs, prices = np.empty(len(hours)), np.empty(loads.shape)
        for hour, load in enumerate(loads):
            highs.changeRowsBounds(len(rows), rows, load, load)
            highs.changeColsBounds(len(columns), columns, least[hour], most[hour])
            highs.run()
            costs[hour] = highs.getObjectiveValue()
            prices[hour] = highs.getSolution().row_dual[: len(rows)]
        return costs, prices

    return clear


def year():
    tables, hours = rts()
    market = dm.Nodal(**tables, **RELIEF)
    work = partial(dm.sweep, market, scenarios=hours, outputs=OUTPUTS)
    (ours, swept), (theirs, (costs, prices)) = beside(
        work, partial(year_by_highs, tables, hours), 8
    )
    assert (swept.status == "solved").all()
    np.testing.assert_allclose(swept.production_cost, costs, 1e-8)
    unique = ~swept.kink.values
    np.testing.assert_allclose(swept.price[unique], prices[unique], atol=1e-5)
    row = [micro(x, len(hours)) for x in (ours, theirs)] + [f"{theirs / ours:.1f}×"]
    header = ["diffmarket", "HiGHS", "speed-up", "mean cost", "hours with unique prices"]
    harness.print_table(header, [[*row, f"{costs.mean():,.2f}", unique.sum()]])


def outages_by_highs(case, loads, rule):
    """One model with a column for each flow, so that an outage changes only bounds: its flow is 0
    and its angle equation is freed. Every hour starts from the last basis."""
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    place, program = {number: row for row, number in enumerate(bus[:, 0])}, Program()
    start, end, at = ([place[x] for x in ids] for ids in (*branch[:, :2].T, gen[:, 0]))
    free, rating = np.where(bus[:, 1] == 3, 0, np.inf), branch[:, 5]
    reactance = branch[:, 3] * np.where(branch[:, 8] == 0, 1, branch[:, 8])
    rating = np.minimum(rating, case["baseMVA"] * np.radians(branch[:, 12]) / reactance)
    balance, law = (program.rows(np.zeros(len(x)), np.zeros(len(x))) for x in (bus, branch))
    output, angle = program.columns(gen[:, 9], gen[:, 8]), program.columns(-free, free)
    flow = program.columns(-rating, rating)
    for column, cost in zip(output, case["gencost"], strict=True):
        program.price(column, cost)
    program.add(balance[at], output, 1.0)
    program.add(law, flow, 1.0)
    for side, sign in (start, -1.0), (end, 1.0):
        program.add(balance[side], flow, sign)
        program.add(law, angle[side], sign / reactance)
    highs, rows = with_rule(program, rule), balance.astype(np.int32)

    def clear():
        costs = np.full((len(branch), len(loads)), np.nan)
        prices = np.empty((len(branch), *loads.shape))
        for line, limit in enumerate(rating):
            highs.changeColBounds(flow[line], 0, 0)
            highs.changeRowBounds(law[line], -np.inf, np.inf)
            for hour, load in enumerate(loads):
                highs.changeRowsBounds(len(rows), rows, load, load)
                highs.run()
                if highs.getModelStatus() not in INFEASIBLE:
                    costs[line, hour] = highs.getObjectiveValue()
                    prices[line, hour] = highs.getSolution().row_dual[: len(rows)]
            highs.changeColBounds(flow[line], -limit, limit)
            highs.changeRowBounds(law[line], 0, 0)
        return costs, prices

    return clear


def outages():
    case = nodal.read("118_ieee")
    hours, each_out = nodal.scenarios(case, 100), 1 - np.eye(len(case["branch"]))
    work = partial(dm.sweep, dm.Nodal(case), {"lines.status": each_out}, outputs=OUTPUTS)
    baseline = partial(outages_by_highs, case, nodal.by_bus(case, hours))
    (ours, swept), (theirs, (costs, prices)) = beside(partial(work, scenarios=hours), baseline, 4)
    assert set(swept.status.values.flat) <= {"solved", "infeasible"}
    np.testing.assert_allclose(swept.production_cost, costs, 1e-8)
    unique = np.isfinite(swept.price.values) & ~swept.kink.values[..., None]
    np.testing.assert_allclose(swept.price.values[unique], prices[unique], atol=1e-5)
    row = [micro(x, costs.size) for x in (ours, theirs)] + [f"{theirs / ours:.1f}×"]
    header = ["points", "infeasible", "diffmarket", "HiGHS", "speed-up"]
    harness.print_table(header, [[f"{costs.size:,}", np.isnan(costs).sum(), *row]])


def relief():
    rows, (tables, hours) = [], rts()
    studies = {"RTS-GMLC, the year": (tables, hours)}
    for name in "118_ieee", "1354_pegase":
        case = nodal.read(name)
        studies[f"{name}, 10,000 loads"] = {"grid": case}, nodal.scenarios(case, 10_000)
    for name, (keys, table) in studies.items():
        markets = dm.Nodal(**keys), dm.Nodal(**keys, **RELIEF)
        works = [partial(dm.sweep, x, scenarios=table, outputs=OUTPUTS) for x in markets]
        (without, plain), (given, swept) = harness.in_turn(works, 10)
        np.testing.assert_allclose(swept.production_cost, plain.production_cost, 1e-9)
        times = (micro(x, len(table)) for x in (without, given))
        rows.append([name, *times, f"{given / without:.2f}"])
    harness.print_table(["study", "without the prices", "with them", "ratio"], rows)


def decade():
    """The year ten times over, each time with its loads scaled by another factor near 1."""
    tables, hours = rts()
    loads = hours.columns.intersection(tables["buses"]["id"])
    years = [hours.assign(**hours[loads] * scale) for scale in np.linspace(0.98, 1.02, 10)]
    work = partial(dm.sweep, dm.Nodal(**tables, **RELIEF))
    works = [partial(work, scenarios=x) for x in (hours, pd.concat(years, ignore_index=True))]
    # Only the statuses are kept, so that the peak is that of one sweep.
    (one, _), (ten, status) = harness.in_turn([lambda x=x: x().status.values for x in works], 3)
    assert (status == "solved").all()
    row = f"{one:.2f} s", f"{ten:.2f} s", f"{ten / one:.1f}", f"{harness.peak_gigabytes():.1f} GB"
    harness.print_table(["one year", "ten years", "ratio", "peak memory"], [row])


PARTS = {part.__name__: part for part in (year, outages, relief, decade)}

if __name__ == "__main__":
    harness.print_machine()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
