"""Numerical methods. Nothing here knows any economics.

A method "in lanes" takes many problems at once, on the last axis of its arrays.

Why these are not a library's, as `python -m bench.solvers` measures:

- optimistix's `Newton` keeps no bracket and has no damping, its fixed points have no acceleration,
  and in a batch it calls LAPACK for each tiny matrix.
- lineax passes a whole batch to LAPACK at once, which can hang a process: see `linalg`.

Why some have two forms:

- A batch waits for its slowest member. So the forms in lanes have no line search, give up a far
  lane at once, and leave it to the plain form.
- LAPACK is slow on batches of tiny systems. `solve_small` exchanges rows, but is slow to compile
  beyond a few unknowns. `gauss_jordan` exchanges none, so its caller must check the pivots.
- `scan_and_bisect` compiles its function once, for payoffs that take seconds to compile. On a cheap
  one `maximize_on_grid` is far faster.
"""
