"""Firms with market power on a network.

- `study` and `firms`: the keys; `setting`: the auctions that they describe;
- `stake`: a firm's payoff along a piece of a parametric walk;
- `replies`, `newton` and `equilibrium`: the day-ahead game;
- `screens`: unilateral mark-ups and pivotal supply;
- `accounts`: the outputs; `answer`: their derivatives and marks; `market`: the steps of a solve.
"""

from diffmarket.markets.oligopoly.market import Oligopoly

__all__ = ["Oligopoly"]
