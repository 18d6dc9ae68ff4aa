"""A fast path for auctions on one island in which no line binds: one supply curve serves them all.

Its answers are checked. The auctions that it leaves go to the general solver.
"""

import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.virtual_bidding.auctions import Auctions
from diffmarket.solvers import qp
from diffmarket.solvers.xla.fusion import materialise

# Shares of the auctions' scales: the distance from a limit or a tie that leaves no doubt, and the
# rounding allowed in the balance.
_CLEAR, _ROUNDING = 1e-9, 1e-12


def by_merit_order(
    auctions: Auctions, offers: qp.Program, schedule: Array | None
) -> tuple[qp.Solution, Array]:
    """The solutions, which are `OPTIMAL` or still `RUNNING`, and the segments above `schedule`.

    The auctions differ only in their loads. Without a schedule, no marginal cost has a kink.
    """
    linear, quadratic, lower, upper, matrix, offset = offers[:6]
    # Where a load that differs between them is shed, the one curve does not hold.
    own_upper, upper = upper, upper[:, :1]
    steepening = 0.0 if schedule is None else auctions.steepening
    kink = jnp.clip(0.0 if schedule is None else schedule, lower, upper)
    curved, index, load = quadratic > 0, jnp.arange(len(linear))[:, None], -offset[:1]

    def total(parts: Array) -> Array:
        # A product, because XLA is slow to sum along the first axis.
        return jnp.ones(len(parts)) @ parts

    # The price at which each segment starts, ends and passes its schedule, and all supply there.
    output = jnp.hstack([lower, upper, kink])
    rise = quadratic * output + steepening * jnp.maximum(output - kink, 0)
    price = jnp.where(curved, linear + 2 * rise, linear).T.ravel()
    # Flat segments at the same price run in the order of their index, and before curved ones.
    turn = jnp.where(curved, jnp.array([len(index), 0, 0]), index + jnp.arange(3)).T.ravel()
    price, turn = materialise((price, 1.0 * turn))
    runs = (linear < price) | ((linear == price) & (index < turn))
    cheap = (price - linear) * (0.5 / quadratic)
    dear = kink + (cheap - kink) * (quadratic / (quadratic + steepening))
    made = jnp.where(curved, jnp.minimum(cheap, dear), jnp.where(runs, upper, lower))
    starts, ends, kinks = total(jnp.clip(made, lower, upper)).reshape(3, -1, 1)

    side = jnp.where(load <= starts, -1, load >= ends).astype(jnp.int8)
    above = curved & (side >= 0) & (load > kinks) & (schedule is not None)
    flat, follows = (side == 0) & ~curved, (side == 0) & curved
    # Each segment that follows the price makes `base + response * price`.
    response = jnp.where(above, 0.5 / (quadratic + steepening), 0.5 / quadratic)
    response = jnp.where(follows, response, 0.0)
    base = jnp.where(follows, kink - response * (linear + 2 * quadratic * kink), 0.0)
    base = jnp.where(side < 0, lower, jnp.where(side > 0, upper, base))
    left, flats, marginal = load[0] - total(base), total(1.0 * flat), total(1.0 * flat * index)
    price = jnp.where(flats > 0, total(flat * linear), left / total(response))
    x = base + response * price + flat * (left - total(response) * price)

    rows, margin = matrix @ x + offset, _CLEAR * auctions.power
    holds = ((rows > offers.row_lower + margin) & (rows < offers.row_upper - margin))[1:].all(0)
    holds &= (abs(rows[0]) <= _ROUNDING * auctions.power) & (flats <= 1) & (matrix[0] == 1).all()
    doubtful = (side == 0) & (jnp.minimum(x - lower, upper - x) <= margin)
    if schedule is None:
        # Day-ahead ties decide the schedule, which must be the general solver's.
        level = abs(linear - price) <= _CLEAR * auctions.price
        doubtful |= level & ~curved & (side != 0) & (lower < upper)
    if own_upper.shape[1] > 1:
        doubtful |= (side >= 0) & (own_upper != upper)
    holds &= total(1.0 * doubtful) == 0

    first, no = jnp.arange(auctions.slots)[:, None] == 0, jnp.zeros_like(holds)
    active = qp.ActiveSet(
        side=side,
        marginal=jnp.where(first & (flats > 0), marginal, -1).astype(jnp.int32),
        rows=jnp.zeros((auctions.slots, len(holds)), jnp.int32),
        row_side=jnp.where(first, jnp.where(price < 0, 1, -1), 0).astype(jnp.int8),
        dual=jnp.where(first, price, 0.0),
    )
    outcome = jnp.where(holds, qp.Outcome.OPTIMAL, qp.Outcome.RUNNING).astype(jnp.int8)
    return qp.Solution(
        outcome, active, x, no, no, jnp.zeros_like(x), jnp.zeros_like(active.dual)
    ), above
