"""The network as data: its numbers, its topology, its shift factors and its dispatch program."""

from diffmarket.grid.case import from_case
from diffmarket.grid.islands import Islands
from diffmarket.grid.layout import Layout
from diffmarket.grid.model import Buses, Grid, Lines, Note, Units
from diffmarket.grid.network import Network

__all__ = ["Buses", "Grid", "Islands", "Layout", "Lines", "Network", "Note", "Units", "from_case"]
