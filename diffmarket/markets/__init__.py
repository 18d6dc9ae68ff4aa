"""The markets that a study file can name. `Game` is not one: its payoffs are code."""

from importlib import import_module

from diffmarket.engine.market import Market

#: Each market's class, by its `study_name`, which is also its module's.
MARKETS = {
    "two-stage": "TwoStage",
    "flexible": "Flexible",
    "renewables": "Renewables",
    "nodal": "Nodal",
    "virtual-bidding": "VirtualBidding",
    "oligopoly": "Oligopoly",
}


def market_class(name: str) -> type[Market]:
    """One of `MARKETS`. Only its own module is imported."""
    return getattr(import_module(f"{__name__}.{name.replace('-', '_')}"), MARKETS[name])
