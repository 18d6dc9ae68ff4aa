"""The spread between day-ahead and real-time prices, measured from operators' files."""

from diffmarket.analysis.spreads.measure import spreads
from diffmarket.analysis.spreads.ranking import Ranking, rank_locations
from diffmarket.analysis.spreads.result import Spreads, Statistics

__all__ = ["Ranking", "Spreads", "Statistics", "rank_locations", "spreads"]
