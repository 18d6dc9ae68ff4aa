"""The markets, by the name that a study file gives them."""

from diffmarket.engine.market import Market

_CLASSES: list[type[Market]] = [
]

MARKETS = {market.study_name: market for market in _CLASSES}
