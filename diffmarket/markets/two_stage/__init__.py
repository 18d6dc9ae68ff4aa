"""Firms with quadratic costs sell to inelastic loads, day-ahead and then in real time."""

from diffmarket.markets.two_stage.market import TwoStage

__all__ = ["TwoStage"]
