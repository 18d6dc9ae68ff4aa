"""The markets that a study file can name. `Game` is not one: its payoffs are code."""

from diffmarket.engine.market import Market
from diffmarket.markets.flexible import Flexible
from diffmarket.markets.nodal import Nodal
from diffmarket.markets.oligopoly import Oligopoly
from diffmarket.markets.renewables import Renewables
from diffmarket.markets.two_stage import TwoStage
from diffmarket.markets.virtual_bidding import VirtualBidding

MARKETS: dict[str, type[Market]] = {
    market.study_name: market
    for market in (TwoStage, Flexible, Renewables, Nodal, VirtualBidding, Oligopoly)
}
