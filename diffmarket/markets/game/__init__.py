"""A game with the user's own payoffs."""

from diffmarket.markets.game.market import Game

__all__ = ["Game"]
