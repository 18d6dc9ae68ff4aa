"""The virtual-bidding market. Not built yet."""

from diffmarket.engine.market import Market


class VirtualBidding(Market):
    study_name = "virtual-bidding"
