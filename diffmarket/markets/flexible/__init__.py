"""The flexible market. Not built yet."""

from diffmarket.engine.market import Market


class Flexible(Market):
    study_name = "flexible"
