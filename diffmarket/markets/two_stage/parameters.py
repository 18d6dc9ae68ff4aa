"""The parameters of the two-stage market, and the totals that its equations share.

Firms and loads lie on the first axis of every array here. Further axes are independent lanes.
"""

import equinox as eqx
from jaxtyping import Array, Float

from diffmarket.engine.market import Market


class Parameters(Market):
    cost: Float[Array, "firms ..."]
    demand: Float[Array, "loads ..."]
    bidding: str = eqx.field(static=True)
    strategic: str = eqx.field(static=True)
    concept: str = eqx.field(static=True)
    mitigation: str = eqx.field(static=True)
    virtual_bidders: int = eqx.field(static=True)
    spot_charge: Array
    slope_day_ahead: Array | None
    slope_real_time: Array | None
    cost_error: Array
    _firm_names: tuple[str, ...] | None = eqx.field(static=True)
    _load_names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def firms(self) -> int:
        return len(self.cost)

    @property
    def buyers(self) -> int:
        """Loads and virtual bidders."""
        return len(self.demand) + self.virtual_bidders

    @property
    def strategic_firms(self) -> bool:
        return self.strategic in ("generators", "all")

    @property
    def strategic_loads(self) -> bool:
        return self.strategic in ("loads", "all")

    @property
    def total_demand(self) -> Array:
        return self.demand.sum(0)

    @property
    def estimated_cost(self) -> Array:
        """The operator's estimate, which replaces the bids of a mitigated stage."""
        return self.cost + self.cost_error

    @property
    def supply_slope(self) -> Array:
        """The MW that all firms together supply per $/MWh at their true costs."""
        return (1 / self.cost).sum(0)

    @property
    def operator_slopes(self) -> tuple[Array, Array]:
        """The slopes of intercept bids, day-ahead and in real time."""
        assert self.slope_day_ahead is not None
        assert self.slope_real_time is not None
        return self.slope_day_ahead, self.slope_real_time

    def charge(self, shortfall: Array) -> Array:
        """What both sides pay on each real-time unit."""
        return self.spot_charge * shortfall / 2
