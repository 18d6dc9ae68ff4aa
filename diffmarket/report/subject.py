"""What a report is about: a market, a sweep, or both. Each part is computed when asked for."""

import math
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from diffmarket.analysis.comparison.matching import is_comparison
from diffmarket.analysis.sweeps import sweep
from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.engine.records import PayoffCurve
from diffmarket.engine.result import Result
from diffmarket.engine.solve import finder, prepared, solve
from diffmarket.errors import InputError, unknown
from diffmarket.formats.paths import as_path
from diffmarket.formats.pypsa_network.opening import holds_network, is_network
from diffmarket.formats.text import read_text
from diffmarket.io.flat import sweep_dims
from diffmarket.io.results import is_results_path, read_results
from diffmarket.io.slabs import count_statuses
from diffmarket.io.study import Study, read_study
from diffmarket.report.compared import Compared
from diffmarket.report.measures import Measure, measures_of_result, measures_of_sweep

# A study's sweep keeps an output of more entries only if it is asked for by name.
_MOST_SWEPT_ENTRIES = 200
# A table of hours is its study's subject, and keeps these at any size.
_OF_A_YEAR = (
    *("price", "payment", "consumption", "dispatch", "generator_profit", "flow", "shadow_price"),
    *("price_competitive", "unilateral_price_change"),
)


@dataclass
class Subject:
    """`chosen` names the outputs that the user wants to see; if empty, the report chooses."""

    title: str
    summary: str = ""
    market: Market | None = None
    study: Study | None = None
    given: Result | xr.Dataset | None = None
    chosen: tuple[str, ...] = ()
    progress: Callable[[int, int], None] | None = None

    @classmethod
    def of(cls, thing: Any, outputs: Sequence[str] | None = None) -> "Subject":
        if isinstance(thing, cls):
            return thing
        subject = cls._read(thing)
        subject.chosen = inputs.name_list("outputs", outputs)
        for name in subject.chosen:
            if name not in (known := subject._output_names()):
                raise unknown("output", name, known)
        return subject

    @classmethod
    def _read(cls, thing: Any) -> "Subject":
        if isinstance(thing, str | os.PathLike):
            if is_saved_sweep(as_path(thing)):
                return cls(Path(thing).name, given=read_results(thing))
            thing = read_study(thing)
        if isinstance(thing, Study):
            is_text = thing.path.is_file() and not is_network(thing.path)
            summary = _first_comment(thing.path) if is_text else ""
            return cls(thing.path.stem, summary, prepared(thing.market), thing)
        if isinstance(thing, Market):
            return cls(thing.study_name, market=prepared(thing))
        if isinstance(thing, xr.Dataset):
            sweep_dims(thing)
            return cls(str(thing.attrs.get("market", "sweep")), given=thing)
        if isinstance(thing, Result) and not thing.status.shape:
            return cls(thing._legend.market, given=thing)
        raise InputError(
            "expected a market, one result, a study, a sweep or the path of either, not "
            + ("a batch of results" if isinstance(thing, Result) else type(thing).__name__)
        )

    @property
    def is_table(self) -> bool:
        """Whether it is a study of a table's rows, beside which its own numbers matter little."""
        study = self.study
        return study is not None and study.scenarios is not None and not study.sweep

    @cached_property
    def as_written(self) -> "Subject":
        return replace(self, study=None) if self.is_table else self

    @cached_property
    def compared(self) -> Compared | None:
        given = self.given
        return Compared(given) if isinstance(given, xr.Dataset) and is_comparison(given) else None

    @cached_property
    def point(self) -> Any:
        """What the market's solver found."""
        assert self.market is not None
        assert self.result is not None
        return finder(self.market, self.result)(self.market).candidate.point

    @cached_property
    def curves(self) -> list[PayoffCurve]:
        """Each player's payoff around its bid, or around a candidate that is no equilibrium."""
        market, result = self.market, self.result
        if market is None or result is None:
            return []
        result = solve(market, verify=False) if result.status == "deviation" else result
        return list(market.payoff_curves(result.bids)) if result.status.answered else []

    @cached_property
    def result(self) -> Result | None:
        if self.market is not None and not self.is_table:
            return solve(self.market)
        return self.given if isinstance(self.given, Result) else None

    @property
    def answered(self) -> bool:
        return self.result is not None and bool(self.result.status.answered)

    @cached_property
    def sweep(self) -> xr.Dataset | None:
        study = self.study
        if study is None or (not study.sweep and study.scenarios is None):
            return self.given if isinstance(self.given, xr.Dataset) else None
        axes = study.market.axes()
        large = [
            name
            for name, output in study.market.outputs().items()
            if math.prod(len(axes[dim].labels) for dim in output.dims) > _MOST_SWEPT_ENTRIES
            and not (self.is_table and name in _OF_A_YEAR)
        ]
        # Left open where it can be, since a swept choice may bring outputs of its own.
        kept = [k for k in study.market.outputs() if k not in large or k in self.chosen]
        return sweep(
            study.market,
            study.sweep,
            scenarios=study.scenarios,
            outputs=kept if large else None,
            progress=self.progress,
        )

    @cached_property
    def statuses(self) -> Counter[str]:
        return Counter() if self.sweep is None else count_statuses(self.sweep)

    @cached_property
    def swept(self) -> dict[str, Measure]:
        """Each output's mean and range over the sweep's answered points."""
        return {} if self.sweep is None else measures_of_sweep(self.sweep)

    @cached_property
    def measures(self) -> dict[str, Measure]:
        """The outputs of the solved market, or else their means over a table or a saved sweep."""
        if self.result is None:
            return self.swept
        return measures_of_result(self.result) if self.answered else {}

    def _output_names(self) -> list[str]:
        if self.market is not None:
            return list(self.market.outputs())
        if isinstance(self.given, xr.Dataset):
            return [str(name) for name, x in self.given.items() if x.dtype.kind == "f"]
        return list(self.given.outputs) if self.given is not None else []


def is_saved_sweep(path: str | os.PathLike[str]) -> bool:
    """A PyPSA network is a study, although its name ends as a sweep's may."""
    return is_results_path(path) and not holds_network(path)


def _first_comment(path: Path) -> str:
    first = read_text(path).lstrip().partition("\n")[0]
    return first.lstrip("#").strip() if first.startswith("#") else ""
