"""A firm's real-time payoff, Σ own (P g - C(g)) - k P_hub, from the variables of a program.

It is a product of quantities and margins, which are both linear on a piece of a walk.
"""

from typing import Any, NamedTuple

from diffmarket.grid import Network, dispatching
from diffmarket.markets.network.auction import Auction
from diffmarket.markets.oligopoly.setting import hub_weights
from diffmarket.solvers.qp.parametric import Variables


class Standing(NamedTuple):
    """By segment, a firm's MW and its average margin on them; and what its contracts cost it at
    the hub. Or the rates at which these change."""

    quantity: Any
    margin: Any
    hedge: Any

    @property
    def profit(self) -> Any:
        return self._on(self)

    @property
    def payoff(self) -> Any:
        return self.profit - self.hedge

    def slope(self, rate: "Standing") -> Any:
        """The payoff's derivative along `rate`."""
        return self.bend(rate) - rate.hedge

    def bend(self, other: "Standing") -> Any:
        """The payoff's second derivative along two rates."""
        return self._on(other) + other._on(self)

    def _on(self, other: "Standing") -> Any:
        return (self.quantity * other.margin).sum(axis=-2)


class Terms(NamedTuple):
    """The units' segments at no output, their quadratic costs, and the hub's shift factors."""

    rest: Any
    quadratic: Any
    hub: Any

    @classmethod
    def of(cls, auction: Auction, network: Network) -> "Terms":
        hub = network.power_flow(hub_weights(auction))
        return cls(dispatching.at_no_output(auction.grid), auction.costs[1], hub)


class Stake(NamedTuple):
    """The segments that a firm owns, and its contracts. Axes before these may run over firms."""

    terms: Terms
    own: Any
    contracts: Any

    def standing(self, at: Variables, markup: Any, segments: int) -> Standing:
        """In a program of so many `segments`, where the firm offers at cost plus `markup`."""
        return self._of(at, markup, segments, self.terms.rest)

    def change(self, rate: Variables, markup: Any, segments: int) -> Standing:
        return self._of(rate, markup, segments, 0.0)

    def _of(self, at: Variables, markup: Any, segments: int, rest: Any) -> Standing:
        (_, quadratic, hub), (value, excess) = self.terms, at
        units, rows = slice(len(quadratic)), slice(segments, segments + len(hub))
        quantity = value[..., units, :] - rest
        margin = excess[..., units, :] + markup + quadratic * quantity
        hedge = -self.contracts * (hub * excess[..., rows, :]).sum(axis=-2)
        return Standing(self.own * quantity, margin, hedge)
