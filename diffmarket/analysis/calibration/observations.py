"""A table of observations: a scenario table with columns of outputs too."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from diffmarket.analysis.jacobians import output_shape
from diffmarket.analysis.scenarios import SCENARIO, Scenarios, is_time, read_scenarios
from diffmarket.analysis.search.responses import Response
from diffmarket.analysis.search.space import Space
from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.engine.parameters import Resolver, output_entry
from diffmarket.errors import InputError, listed, unknown
from diffmarket.formats.frames import open_table
from diffmarket.formats.tables import header_key
from diffmarket.io.flat import KINK

# A saved sweep can be read as observations.
_IGNORED = ("status", "regret")


class Series(NamedTuple):
    """One observed column. Those of one `kind` are taken to be equally noisy."""

    name: str
    output: str
    entry: tuple[int, ...]
    unit: str

    @property
    def kind(self) -> str:
        return self.unit or self.output


class Observations(NamedTuple):
    """`values` has a row a scenario and a column a series."""

    series: list[Series]
    values: np.ndarray
    scenarios: Scenarios

    def predicted(self, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """The model's values (rows, series) and their slopes (rows, series, free)."""
        values, slopes = (
            np.stack(
                [np.moveaxis(part[s.output], 0, len(s.entry))[s.entry] for s in self.series], axis=1
            )
            for part in response
        )
        return values, slopes


def read_observations(market: Market, space: Space, source: Any) -> Observations:
    table, resolver = open_table(source), Resolver(market)
    series: dict[tuple[Any, ...], Series] = {}
    columns, skipped = [], set()
    for header in table.columns:
        if header.lower() in _IGNORED or (header.lower() == KINK and not resolver.find(header)):
            skipped.add(header)
        elif name := _output_name(market, resolver, space, header, table.path):
            skipped.add(header)
            output, entry = output_entry(market, name)
            shape, cells = output_shape(market, output)[len(entry) :], table.numbers(header)
            if cells.shape[1:] != shape:
                hint = f": give a column for each entry, as in {name}[0]" if shape else ""
                raise InputError(
                    f"{table.path}, column {header!r}: {name} has shape {list(shape)}{hint}"
                )
            unit = market.outputs()[output].unit
            for index in np.ndindex(shape):
                if (output, *entry, *index) in series:
                    raise InputError(f"{table.path} has two columns for {name}")
                own = f"{name}{list(index) or ''}"
                series[output, *entry, *index] = Series(own, output, entry + index, unit)
                columns.append(cells[:, *index])
    if not series:
        raise InputError(
            f"{table.path} has no column of observed outputs. This market's outputs are: "
            f"{listed(market.outputs())}."
        )
    found, values = list(series.values()), np.column_stack(columns)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        where = f"{table.path}, column {found[column].name!r}, row {row + 1}"
        raise InputError(f"{where}: {values[row, column]} is not a finite number")
    return Observations(found, values, read_scenarios(market, table, frozenset(skipped)))


def read_noise(series: list[Series], noise: Any) -> np.ndarray | None:
    """Each series' standard deviation, given by its own name or by its output's."""
    if noise is None:
        return None
    names = dict.fromkeys(name for s in series for name in (s.name, s.output))
    given = noise if isinstance(noise, Mapping) else dict.fromkeys(names, noise)
    given = inputs.table("noise", given, optional=names)
    levels = []
    for name, output, _, _ in series:
        if name not in given and output not in given:
            raise InputError(f"noise must cover every observed column; it lacks {name}")
        levels.append(float(inputs.numbers(f"noise.{name}", given.get(name, given.get(output)), 0)))
        if not 0 < levels[-1] < np.inf:
            raise InputError(f"noise.{name} must be positive and finite; it is {levels[-1]:g}")
    return np.array(levels)


def _output_name(market: Market, resolver: Resolver, space: Space, header: str, path: Any) -> str:
    """The output that a header names, or "" for a parameter, which wins unless it is free."""
    if header.lower() == SCENARIO:
        return ""
    stem = header.partition("[")[0].partition(".")[0]
    output = {header_key(name): name for name in market.outputs()}.get(header_key(stem))
    if not output and is_time(resolver, header):
        return ""
    try:
        parameter = resolver.spelling(header)
        if not output or parameter not in {*space.slots, *space.entries}:
            return ""
    except InputError as error:
        if not output:
            inputs_known = any(key.partition(".")[0] == stem for key in resolver.book.leaves)
            known = [*market.outputs(), *resolver.book.leaves]
            cause = error if inputs_known else unknown("output or parameter", header, known)
            raise InputError(f"{path}, column {header!r}: {cause}") from None
    name, axes = output + header[len(stem) :], market.axes()
    first = [axes[dim] for dim in market.outputs()[output].dims[:1]]
    spellings = [f"{output}.{label}" for axis in first if axis.keyed for label in axis.labels]
    matches = [known for known in spellings if header_key(known) == header_key(name)]
    name = matches[0] if len(matches) == 1 else name
    try:
        output_entry(market, name)
    except InputError as error:
        raise InputError(f"{path}, column {header!r}: {error}") from None
    return name
