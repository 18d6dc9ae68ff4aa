"""Convex programs with separable linear or quadratic costs, of whose many rows few bind.

One dual active-set method serves a single program and a batch, in NumPy and in JAX. Every array
but the matrix has the programs in lanes, on its last axis. From the top down:

- `batch`: many programs, with `starts` taken from the active sets of those already solved;
- `merit_order`: a first pass for those in which only the balance holds;
- `search` and `host`: which lanes to take next, in compiled code and in NumPy;
- `blocks`: which rows to work on, with `screening` to rule the others out;
- `pairs`: starts for segments without bounds;
- `margin`: which segments to work on;
- `steps` and `line_search`: the method on those rows and segments;
- `solution`: its answer, checked by `certificates` and marked by `uniqueness`;
- `parametric`: the path of a solution as costs move, and its knots;
- `basis`: the linear algebra of an active set, from which `derivatives` come too.
"""

from diffmarket.solvers.qp.basis import KktSystem
from diffmarket.solvers.qp.batch import solve_batch
from diffmarket.solvers.qp.derivatives import Conditions, DenseMatrix, follow, optimal_cost
from diffmarket.solvers.qp.program import ActiveSet, Outcome, Program, Solution
from diffmarket.solvers.qp.screening import Inputs, Screen
from diffmarket.solvers.qp.search import solve

__all__ = [
    "ActiveSet",
    "Conditions",
    "DenseMatrix",
    "Inputs",
    "KktSystem",
    "Outcome",
    "Program",
    "Screen",
    "Solution",
    "follow",
    "optimal_cost",
    "solve",
    "solve_batch",
]
