"""The game market. Not built yet."""

from diffmarket.engine.market import Market


class Game(Market):
    study_name = "game"
