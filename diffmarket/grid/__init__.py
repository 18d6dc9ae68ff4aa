"""The network as data: its numbers, its topology, its shift factors and its dispatch program."""

from diffmarket.grid.case import from_case
from diffmarket.grid.layout import Layout
from diffmarket.grid.model import Buses, Generators, Grid, Lines
from diffmarket.grid.network import Network

__all__ = ["Buses", "Generators", "Grid", "Layout", "Lines", "Network", "from_case"]
