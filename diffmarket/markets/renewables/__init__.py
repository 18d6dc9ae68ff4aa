"""The renewables market. Not built yet."""

from diffmarket.engine.market import Market


class Renewables(Market):
    study_name = "renewables"
