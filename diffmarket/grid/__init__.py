"""The network as data: its numbers, its topology, its shift factors and its dispatch program."""

from diffmarket.grid.case import from_case
from diffmarket.grid.dispatching import flows, offers, outputs, program, total_cost, unit_costs
from diffmarket.grid.layout import Layout
from diffmarket.grid.model import Buses, Generators, Grid, Lines
from diffmarket.grid.network import Network

__all__ = [
    "Buses",
    "Generators",
    "Grid",
    "Layout",
    "Lines",
    "Network",
    "flows",
    "from_case",
    "offers",
    "outputs",
    "program",
    "total_cost",
    "unit_costs",
]
