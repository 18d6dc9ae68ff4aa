"""System operators' price exports, recognised by their layout and matched hour by hour."""

from diffmarket.io.operators.hours import Hours, read_hours

__all__ = ["Hours", "read_hours"]
