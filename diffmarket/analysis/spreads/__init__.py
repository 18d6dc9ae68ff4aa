"""The spread between day-ahead and real-time prices, measured from operators' files."""

from diffmarket.analysis.spreads.measure import spreads
from diffmarket.analysis.spreads.result import Spreads, Statistics

__all__ = ["Spreads", "Statistics", "spreads"]
