"""Global maximisation of a piecewise quadratic function that has kinks and jumps."""

from diffmarket.solvers.piecewise.active_set import Facets, Quadratic, Resolution
from diffmarket.solvers.piecewise.search import Found, Piece, fingerprint, maximize, on_jumps
from diffmarket.solvers.piecewise.seeds import seed_count

__all__ = [
    "Facets",
    "Found",
    "Piece",
    "Quadratic",
    "Resolution",
    "fingerprint",
    "maximize",
    "on_jumps",
    "seed_count",
]
