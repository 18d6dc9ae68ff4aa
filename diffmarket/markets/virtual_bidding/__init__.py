"""Virtual bidding on a congested network, after Kim (2018)."""

from diffmarket.markets.virtual_bidding.market import VirtualBidding

__all__ = ["VirtualBidding"]
