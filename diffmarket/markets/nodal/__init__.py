"""The nodal market. Not built yet."""

from diffmarket.engine.market import Market


class Nodal(Market):
    study_name = "nodal"
