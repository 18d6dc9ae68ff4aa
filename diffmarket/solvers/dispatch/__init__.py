"""Convex programs with separable linear or quadratic costs, of whose many rows few bind.

`search` finds the optimal active set, and `evaluate` gives the solution on it, with derivatives.
"""

from diffmarket.solvers.dispatch.piece import System, evaluate, margins
from diffmarket.solvers.dispatch.program import ActiveSet, Found, Outcome, Program
from diffmarket.solvers.dispatch.proof import is_optimal
from diffmarket.solvers.dispatch.searching import search

OPTIMAL, INFEASIBLE, UNBOUNDED = Outcome.OPTIMAL, Outcome.INFEASIBLE, Outcome.UNBOUNDED
CROWDED, STALLED = Outcome.CROWDED, Outcome.STALLED

__all__ = [
    "CROWDED",
    "INFEASIBLE",
    "OPTIMAL",
    "STALLED",
    "UNBOUNDED",
    "ActiveSet",
    "Found",
    "Outcome",
    "Program",
    "System",
    "evaluate",
    "is_optimal",
    "margins",
    "search",
]
