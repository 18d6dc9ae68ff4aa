"""A strategic load, renewable suppliers and virtual traders (Capponi, Iyengar, Yang, Bienstock)."""

from diffmarket.markets.renewables.market import Renewables

__all__ = ["Renewables"]
