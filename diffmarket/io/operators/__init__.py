"""System operators' price exports, recognised by their layout and matched hour by hour."""

from diffmarket.io.operators.hours import Hours, notes_of, read_each, read_hours

__all__ = ["Hours", "notes_of", "read_each", "read_hours"]
