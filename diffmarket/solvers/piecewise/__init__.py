"""Global maximisation of a piecewise quadratic function that has kinks and jumps."""

from diffmarket.solvers.piecewise.search import Found, Piece, fingerprint, maximize, on_walls
from diffmarket.solvers.piecewise.seeds import seed_count
from diffmarket.solvers.piecewise.summit import Facets, Quadratic, Resolution

__all__ = [
    "Facets",
    "Found",
    "Piece",
    "Quadratic",
    "Resolution",
    "fingerprint",
    "maximize",
    "on_walls",
    "seed_count",
]
