"""The two-stage market. Not built yet."""

from diffmarket.engine.market import Market


class TwoStage(Market):
    study_name = "two-stage"
