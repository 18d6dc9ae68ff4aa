"""Competitive dispatch on a network, with locational prices."""

from diffmarket.markets.nodal.market import Nodal

__all__ = ["Nodal"]
