"""What a market hands to the suite of laws. Each file in `specimens/` has a list, SPECIMENS."""

from collections.abc import Callable
from dataclasses import dataclass

#: Each unit as powers of (quantity, price).
UNITS = {
    "": (0, 0),
    "MW": (1, 0),
    "$/MWh": (0, 1),
    "$/h": (1, 1),
    "t/h": (0, 0),
    "$/MWh per MW": (-1, 1),
    "MW per $/MWh": (1, -1),
    "MW per ($/MWh)^α": (1, -1),  # at α = 1
}


@dataclass(frozen=True)
class Specimen:
    """A small market that is solved, smooth and has unique outputs near its own parameters."""

    name: str
    build: Callable  # () -> market
    parameter: str  # the address of one number
    span: tuple[float, float]  # the market is solved with the parameter anywhere in here
    bad: float  # a value of the parameter that has no answer
    output: str  # a scalar output that moves with the parameter, with some curvature
    identity: Callable  # (market, result) -> two sides of an accounting identity
    rescaled: Callable  # (market, quantity, price) -> the market with MW and $/MWh so multiplied
    reordered: Callable  # market -> (the market in another order, {dimension: old positions})
    rtol: float = 1e-7
    slow: bool = False  # it compiles for so long that all its laws wait for --slow
