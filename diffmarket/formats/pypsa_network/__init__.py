"""PyPSA networks as plain tables. PyPSA itself is imported only when one is read."""

from diffmarket.formats.pypsa_network.opening import holds_network, is_network
from diffmarket.formats.pypsa_network.tables import NetworkTables, read_network

__all__ = ["NetworkTables", "holds_network", "is_network", "read_network"]
