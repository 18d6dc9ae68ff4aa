"""Solving both sides of a comparison: as one batch where that is no slower, and else in turn."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from diffmarket.analysis.scenarios import SCENARIO, Scenarios, is_time, read_scenarios
from diffmarket.analysis.sweeps.dataset import template
from diffmarket.analysis.sweeps.local import run_locally
from diffmarket.analysis.sweeps.plan import Plan
from diffmarket.analysis.sweeps.targets import Progress, into_memory
from diffmarket.engine import inputs
from diffmarket.engine.blocks import batching_of
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver
from diffmarket.errors import InputError, listed, unknown
from diffmarket.formats.frames import AnyTable, open_table

SIDES = "before", "after"
_MOST_DIFFERENCES = 200


def solve_sides(
    markets: Sequence[Market],
    scenarios: Any,
    outputs: Sequence[str] | None,
    verify: bool,
    progress: Progress | None,
) -> tuple[list[xr.Dataset], list[str]]:
    """Each side's sweep, and notes on how the table met them."""
    known = [market.outputs() for market in markets]
    for name in outputs or ():
        if not any(name in own for own in known):
            raise unknown("output", name, {**known[0], **known[1]})
    tables, notes = _tables(markets, scenarios)
    plans = [
        Plan(market, None, table, outputs and [x for x in outputs if x in own], (), verify)
        for market, table, own in zip(markets, tables, known, strict=True)
    ]
    report, size = inputs.reporter(progress), plans[0].size
    if joint := _as_one(plans, tables[0], outputs):
        both = into_memory(joint, run_locally, report)
        halves = ({k: x.values[i : i + size] for k, x in both.items()} for i in (0, size))
        sides = [template(plan).copy(data=own) for plan, own in zip(plans, halves, strict=True)]
    else:
        sides = [
            into_memory(plan, run_locally, lambda done, _, i=i: report(i + done, 2 * size))  # type: ignore[misc]
            for plan, i in zip(plans, (0, size), strict=True)
        ]
    if scenarios is None:
        sides = [side.isel({SCENARIO: 0}, drop=True) for side in sides]
    return sides, notes


def _tables(markets: Sequence[Market], scenarios: Any) -> tuple[list[Scenarios], list[str]]:
    """The table as each side reads it. A column that only one side knows goes to that side."""
    if scenarios is None:
        return [Scenarios({}, np.zeros(1, int))] * 2, []
    table, resolvers = open_table(scenarios), [Resolver(market) for market in markets]
    lacking = [frozenset(_unknown_columns(table, resolver)) for resolver in resolvers]
    skipped = [own - other for own, other in (lacking, lacking[::-1])]
    tables = [read_scenarios(m, table, skip) for m, skip in zip(markets, skipped, strict=True)]
    notes = [
        f"The table's {listed(x for x in table.columns if x in skip)} applies only {side}."
        for skip, side in zip(skipped, SIDES[::-1], strict=True)
        if skip
    ]
    shared = [name for name in tables[0].columns if name in tables[1].columns]
    if hidden := [x for x in shared if not np.array_equal(*(_value(r, x) for r in resolvers))]:
        notes.append(
            f"The table sets {listed(hidden)} on both sides, so the difference that the markets "
            "have there has no effect."
        )
    return tables, notes


def _unknown_columns(table: AnyTable, resolver: Resolver) -> Iterator[str]:
    for header in table.columns:
        try:
            if header.lower() != SCENARIO and not is_time(resolver, header):
                resolver.spelling(header)
        except InputError:
            yield header


def _value(resolver: Resolver, name: str) -> Any:
    slot = resolver.find(name)
    if slot is None:
        return repr(resolver.market.keywords().get(name))
    return np.asarray(resolver.book.leaves[slot.leaf][1])[slot.entry]


def _as_one(plans: list[Plan], table: Scenarios, outputs: Sequence[str] | None) -> Plan | None:
    """The table twice over, with a column for each number in which the sides differ."""
    before, after = (plan.market for plan in plans)
    (old, layout), (new, other) = (jax.tree.flatten(market) for market in (before, after))
    if (layout, *map(np.shape, old)) != (other, *map(np.shape, new)):
        return None
    if len(plans[0].variants) > 1 or not (variant := plans[0].variants[0]):
        return None
    positions = {slot.position for slot in variant.slots}
    # A batch in NumPy compiles nothing, and is quickest where its points share most numbers.
    if (usual := batching_of(before, positions)).on_host:
        return None
    resolver, size = Resolver(before), plans[0].size
    addresses = {position: name for name, (position, _) in resolver.book.leaves.items()}
    differs = [np.array(np.asarray(a) != np.asarray(b)) for a, b in zip(old, new, strict=True)]
    for swept in variant.slots:
        differs[swept.position][swept.entry] = False
    if sum(own.sum() for own in differs) > _MOST_DIFFERENCES:
        return None
    columns = {name: np.concatenate([own, own]) for name, own in table.columns.items()}
    for position, own in enumerate(differs):
        for index in map(tuple, np.argwhere(own).tolist()):
            name = addresses.get(position, "") + (str(list(index)) if index else "")
            slot = resolver.find(name) if position in addresses else None
            if (
                not slot
                or slot.position != position
                or name in {*plans[0].variables, *plans[0].axes}
            ):
                return None
            columns[name] = np.repeat([np.asarray(x[position])[index] for x in (old, new)], size)
            positions.add(position)
    if batching_of(before, positions).lanes != usual.lanes:
        return None
    return Plan(before, None, Scenarios(columns, np.arange(2 * size)), outputs, (), plans[0].verify)
