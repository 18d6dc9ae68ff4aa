"""The keys of an oligopoly study: reading them, their domain, and the auctions they set."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffmarket.engine import inputs
from diffmarket.engine.group import Group
from diffmarket.engine.kinds import BusId, Each, GridSource, Number, Table
from diffmarket.engine.records import Axis, Quantity, Rule
from diffmarket.errors import InputError
from diffmarket.grid import Note
from diffmarket.grid.case import require_room
from diffmarket.grid.layout import Label
from diffmarket.markets.network import scenario_table, scenarios
from diffmarket.markets.network.auction import Demand, Firms
from diffmarket.markets.network.market import NetworkMarket, with_scaled_limits
from diffmarket.markets.network.names import bus_list, by_bus
from diffmarket.markets.network.scenarios import read_scenarios
from diffmarket.markets.oligopoly import accounts, messages
from diffmarket.markets.oligopoly.firms import Ownership
from diffmarket.markets.oligopoly.setting import Setting, positive_loads, ratio

#: The most scenarios × firms × variables. A solve needs up to 100 bytes for each.
MOST_NUMBERS = 10**8
_NUMBERS = "load_scale", "line_limit_scale", "regret_limit", "markup_limit"
_DEFAULTS = {"conduct": 1.0, "contracts": 0.0}
_BY_FIRM_OR_BUS = "conduct", "contracts", "elasticity", "reference_price"
_NO_ELASTIC_LOAD = (
    "be 0 unless some load is elastic, in every scenario, since a firm could raise prices without "
    "end: give elasticity and reference_price, or set conduct = 0 for the screens alone"
)


class Study(NetworkMarket):
    """All of `Oligopoly` but the steps of its solve."""

    load_scale: Float[Array, ""]
    line_limit_scale: Float[Array, ""]
    scenarios: Group | None
    elasticity: Float[Array, "..."]
    reference_price: Float[Array, "..."] | None
    conduct: Float[Array, "..."]
    contracts: Float[Array, "..."]
    regret_limit: Float[Array, ""]
    markup_limit: Float[Array, ""]
    settlements: int = eqx.field(static=True)
    virtual_bidders: int | str = eqx.field(static=True)
    markup_buses: tuple[Label, ...] | None = eqx.field(static=True)
    _ownership: Ownership = eqx.field(static=True)
    #: The outputs that will be asked for, if that is known.
    _asked: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        grid: GridSource | None = None,
        *,
        firms: Mapping[str, Sequence[int | str]] | None = None,
        elasticity: Number | Each,
        reference_price: Number | Each | None = None,
        conduct: Number | Each = 1.0,
        contracts: Number | Each = 0.0,
        settlements: int = 1,
        virtual_bidders: int | str = "competitive",
        regret_limit: Number = 1e-9,
        markup_limit: Number = 1000.0,
        markup_buses: Sequence[BusId] | None = None,
        buses: Table | None = None,
        lines: Table | None = None,
        generators: Table | None = None,
        load_scale: Number = 1.0,
        line_limit_scale: Number = 1.0,
        scenarios: Table | None = None,
        shortage_price: Number | None = None,
        surplus_price: Number | None = None,
        binding_limit: int | None = None,
    ) -> None:
        tables, relief = (grid, buses, lines, generators), (shortage_price, surplus_price)
        grid = self._read(tables, relief, binding_limit)
        self._ownership, self._asked = Ownership.read(firms, grid), None
        if firms is not None and any(grid.owners):
            self._notes = (*self._notes, Note(messages.OWNERS_UNUSED))
        given = load_scale, line_limit_scale, regret_limit, markup_limit
        self.load_scale, self.line_limit_scale, self.regret_limit, self.markup_limit = (
            inputs.numbers(key, value, 0) for key, value in zip(_NUMBERS, given, strict=True)
        )
        self.scenarios = None if scenarios is None else read_scenarios(scenarios, self.grid)
        self.elasticity = self._by_bus("elasticity", elasticity)
        self.reference_price = (
            None if reference_price is None else self._by_bus("reference_price", reference_price)
        )
        self.conduct = self._ownership.numbers("conduct", conduct, _DEFAULTS["conduct"])
        self.contracts = self._ownership.numbers("contracts", contracts, _DEFAULTS["contracts"])
        self.settlements = inputs.count("settlements", settlements, 1, 2)
        self.virtual_bidders = (
            inputs.choice("virtual_bidders", virtual_bidders, ["competitive"])
            if isinstance(virtual_bidders, str)
            else inputs.count("virtual_bidders", virtual_bidders, 0)
        )
        self.markup_buses = (
            None if markup_buses is None else bus_list("markup_buses", markup_buses, self._layout)
        )
        self._require_room()

    @property
    def firms(self) -> dict[str, list[Label]]:
        """Each firm's generators."""
        return self._ownership.as_key(self.grid)

    def keywords(self) -> dict[str, Any]:
        """A map by firm leaves out the defaults, so that those firms can be merged or renamed."""
        keywords = super().keywords() | {"firms": self.firms}
        for key, default in _DEFAULTS.items():
            if isinstance(given := keywords[key], Mapping) and not inputs.is_traced(given):
                keywords[key] = {name: x for name, x in given.items() if x != default}
        return keywords

    def address(self, name: str) -> str:
        key, _, label = str(name).partition(".")
        value = getattr(self, key) if label and key in _BY_FIRM_OR_BUS else None
        if value is not None and value.ndim == self.load_scale.ndim:
            raise InputError(
                f"{name}: {key} is one number for all. To address its entries, give it as a map "
                f'or a list, as in {key} = {{"{label}": ...}}'
            )
        return super().address(name)

    def inputs(self) -> Mapping[str, Quantity]:
        return {
            **super().inputs(),
            **scenarios.INPUTS,
            "elasticity": Quantity("", ("bus",)),
            "reference_price": Quantity("$/MWh", ("bus",)),
            "conduct": Quantity("", ("firm",)),
            "contracts": Quantity("MW", ("firm",)),
            "markup_limit": Quantity("$/MWh"),
        }

    def outputs(self) -> Mapping[str, Quantity]:
        absent = {"dc_flow"} if self.dc_lines is None else set()
        absent |= set() if self._relief_segments else {"shed", "spill"}
        every = accounts.OUTPUTS | accounts.COMPARISONS | accounts.STRUCTURE | accounts.UNILATERAL
        return {name: output for name, output in every.items() if name not in absent}

    def axes(self) -> Mapping[str, Axis]:
        axes = {**super().axes(), "firm": Axis(self._ownership.names, keyed=True)}
        return axes if self.scenarios is None else axes | scenarios.axes(self.scenarios)

    def rules(self) -> Iterable[Rule]:
        yield from super().rules()
        if self.scenarios is not None and self._table is None:
            yield from scenarios.uniform_rules(self.scenarios, self._layout)
        for key in ("elasticity", *_NUMBERS[1:]):
            yield Rule(key, getattr(self, key) >= 0, "be at least 0")
        conduct, elasticity = self.conduct, self._in_lanes(self.elasticity)
        yield Rule("conduct", (conduct >= 0) & (conduct <= 1), "be from 0 to 1")
        if self.settlements == 2:
            yield Rule("conduct", conduct > 0, "be above 0 with two settlements")
        if self.reference_price is None:
            yield Rule("elasticity", self.elasticity == 0, "be 0, unless reference_price is given")
        else:
            holds = (self._in_lanes(self.reference_price) > 0) | (elasticity == 0)
            by_bus = self.reference_price.ndim > self.load_scale.ndim
            holds = self._as_leaf(holds if by_bus else holds.all(axis=0))
            yield Rule("reference_price", holds, "be above 0 where elasticity is")
        load = self._loads()[0] * self.load_scale
        elastic = ((load > 0) & (elasticity > 0) & self._layout.bus_on[:, None]).any(axis=0)
        elastic = elastic if self._has_lanes else elastic.all()
        yield Rule("conduct", (conduct == 0) | elastic, _NO_ELASTIC_LOAD)

    @property
    def _table(self) -> Group | None:
        return self.scenarios if self.scenarios is not None and "load" in self.scenarios else None

    @property
    def _has_lanes(self) -> bool:
        return self.load_scale.ndim > 0

    @property
    def _scenario_count(self) -> int:
        return 1 if self.scenarios is None else scenarios.count(self.scenarios)

    @property
    def _plain_segments(self) -> int:
        """The units' and the demand curves'."""
        layout = self._layout
        return len(layout.segment_unit) + len(layout.bus_ids) * (self.reference_price is not None)

    @property
    def _variables(self) -> int:
        segments = self._plain_segments + len(self._switched) + self._relief_segments
        return segments + self._layout.rows + 2 * len(self._ownership.names)

    def _in_lanes(self, leaf: Any) -> Any:
        """One number or a list of them, as entries × lanes."""
        return leaf.reshape(-1, leaf.shape[-1] if self._has_lanes else 1)

    def _as_leaf(self, values: Any) -> Any:
        return values if self._has_lanes else values[..., 0]

    def _by_bus(self, key: str, value: Any) -> Array:
        if isinstance(value, Mapping) or inputs.numbers(key, value, (0, 1)).ndim:
            return by_bus(key, value, self._layout)
        return inputs.numbers(key, value, 0)

    def _require_room(self) -> None:
        layout, firms = self._layout, len(self._ownership.names)
        segments = self._plain_segments + self._relief_segments
        require_room("With a demand curve at each bus, the grid", layout, segments)
        if self._scenario_count > (most := MOST_NUMBERS // (firms * self._variables)):
            count = f"{self._scenario_count:,}" if self._scenario_count < 10**15 else "over 10^15"
            raise InputError(
                f"scenarios: there are {count}, but at most {most:,} fit with this grid and these "
                "firms. Use fewer, or with one settlement, sweep over them"
            )

    def _loads(self) -> tuple[Any, Any]:
        """Buses × lanes, before `load_scale`; and the scenarios' probabilities."""
        if self.scenarios is None:
            return self._in_lanes(self.buses.load), np.ones(1)
        return scenarios.loads(self.scenarios, self.buses.load, self._layout)

    def _setting(self, points: int = 1) -> Setting:
        grid, layout, (load, probability) = self._grid_in_lanes, self._layout, self._loads()
        if self._table is not None:
            grid = scenario_table.in_scenarios(grid, self._table)
        grid = with_scaled_limits(grid, self.line_limit_scale)
        auction, network = self._auction_on(grid, load, self.load_scale)
        elasticity, positive = self._in_lanes(self.elasticity), positive_loads(auction)
        curves, total = None, np.zeros(1)
        if self.reference_price is not None:
            reference = self._in_lanes(self.reference_price) + np.zeros((len(load), 1))
            curves = Demand(ratio(elasticity * positive, reference), reference, reference)
            total = curves.slope.sum(axis=0)
        each = np.ones((len(self._ownership.names), 1))
        conduct, contracts = (self._in_lanes(x) * each for x in (self.conduct, self.contracts))
        firms = Firms(self._ownership.owners, ratio(conduct, total), contracts)

        chosen = layout.position if self.markup_buses is None else self.markup_buses
        marked = np.isin(layout.unit_bus, [layout.position[bus] for bus in chosen])
        bidders = self.virtual_bidders
        return Setting(
            auction._replace(curves=curves, firms=firms),
            network,
            lanes=points * len(probability),
            slots=self._slots_for(self._binding_lines, self._plain_segments) + len(each),
            probability=probability,
            friction=0.0 if isinstance(bidders, str) else 1 / (bidders + 1),
            satiation=((1 + elasticity) * positive).sum(axis=0),
            markup_limit=self.markup_limit.reshape(-1),
            marked=marked[layout.segment_unit],
        )
