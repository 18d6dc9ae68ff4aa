"""Why a study has no answer, and which outputs of an answer are one choice among several."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code
from diffmarket.grid import dispatching
from diffmarket.markets.network import diagnosis
from diffmarket.markets.network.settlement import Quantities, moves
from diffmarket.markets.virtual_bidding.auctions import Auctions
from diffmarket.markets.virtual_bidding.clearing import Cleared
from diffmarket.markets.virtual_bidding.equilibrium import Equilibrium
from diffmarket.markets.virtual_bidding.settlement import TwoSettlement
from diffmarket.solvers.arrays import either, in_lanes

_PLACES = ("Day-ahead, without bids", "Day-ahead, at the bid", "Real time, scenario {2:.0f}")
REASONS = (
    *(f"{place}: {cause}" for place in _PLACES for cause in diagnosis.CAUSES),
    "No position was found at which the traders' conditions hold. Try a larger search_width.",
)

ON_A_JUMP = (
    "The best bid lies where day-ahead prices jump. Prices are the limit from the profitable "
    "side, and there are no derivatives."
)
ON_A_KINK = "The best bid lies on a kink of the traders' payoff, and derivatives follow that kink."
SKIPPED = "The search passed over bids that the solver could not clear. Raise binding_limit."

_TIGHT = 1e-10
_MOVES = 1e-6
_NEED_PRICES = (
    "price_real_time",
    "spread",
    "trader_profit",
    "consumer_surplus",
    "producer_surplus",
    "congestion_rent",
)
_NEED_BOTH_PRICES = (
    "consumer_surplus_change",
    "producer_surplus_change",
    "congestion_rent_change",
    "consumer_surplus_change_by_bus",
    "producer_surplus_change_by_bus",
)


def candidate(
    settlement: TwoSettlement, auctions: Auctions, solution: Equilibrium, injection: Array
) -> Candidate:
    """A rest with its status. A failure without bids is named before one at the bid."""
    network, at_bid = settlement.network, solution.baseline.ok
    auction, outcome, ray = either(at_bid, solution.cleared.failure, solution.baseline.failure)
    program = auctions.with_positions(solution.position * at_bid).offers.in_lanes(auction[None])
    own = in_lanes(settlement.with_bid(injection @ solution.position * at_bid), auction[None])
    told = diagnosis.diagnose(own, network, program, outcome[None], ray[:, None])
    code, (reason, *detail) = diagnosis.code_of(network, outcome), (x[0] for x in told)
    reason += len(diagnosis.CAUSES) * jnp.where(auction > 0, 2, at_bid)
    lost = (code == Code.UNVERIFIED) & ~jnp.asarray(solution.converged)
    code, reason = jnp.where(lost, Code.NOT_CONVERGED, code), jnp.where(lost, len(REASONS), reason)
    return Candidate(solution, code, reason, (*detail, auction))


def not_unique(
    settlement: TwoSettlement,
    now: tuple[Auctions, Cleared],
    before: tuple[Auctions, Cleared],
    solution: Equilibrium,
    injection: Array,
) -> dict[str, Array]:
    """Marks by output. `injection` is buses × instruments."""
    auctions, cleared = now
    here, there = has_price_gap(*now), has_price_gap(*before).any()
    network, day_ahead = settlement.network, in_lanes(settlement.auction, jnp.zeros(1, int))
    tied = Quantities(day_ahead, network, cleared.freedom, change=True)
    marks = {
        "price_day_ahead": here[0],
        **dict.fromkeys(_NEED_PRICES, here.any()),
        **dict.fromkeys(_NEED_BOTH_PRICES, here.any() | there),
        "spread_without_bids": there,
        "generation_day_ahead": moves(tied.dispatch[:, 0]),
        "flow_day_ahead": moves(tied.flow[:, 0]),
    }
    if solution.freedom is None:
        return marks
    by_bus = injection @ solution.freedom
    lines = (auctions.exposure @ solution.freedom)[network.layout.first_line :]
    lines = dispatching.by_table_row(network.layout, lines)
    return marks | {
        "bid": abs(by_bus).max(axis=1) > _MOVES,
        "virtual_bid": abs(by_bus.sum(axis=0)).max() > _MOVES,
        "path_bid": abs(solution.freedom).max(axis=1) > _MOVES,
        "flow_day_ahead": marks["flow_day_ahead"] | (abs(lines) > _MOVES).any(axis=1),
    }


def has_price_gap(auctions: Auctions, cleared: Cleared) -> Array:
    """For each auction, whether an island's load ends in a gap of its merit order."""
    offers, x = auctions.offers, cleared.x
    balance, tight = offers.matrix[: auctions.balances], _TIGHT * auctions.power
    can_rise, can_fall = offers.upper - x > tight, x - offers.lower > tight

    def measured() -> Array:
        excess = abs(auctions.excess(cleared.region.above, auctions.primal_dual(x, cleared.dual)))

        def spare(gives: Array, takes: Array) -> Array:
            answers = jnp.where(balance[..., None] > 0, gives, (balance[..., None] < 0) & takes)
            return jnp.where(answers, excess, jnp.inf).min(axis=1)

        gap = spare(can_rise, can_fall) + spare(can_fall, can_rise)
        return ((gap > 1e-8 * auctions.price) & balance.any(axis=1)[:, None]).any(axis=0)

    # A segment strictly within its limits sets its island's price.
    is_set = abs(balance) @ (1.0 * (can_rise & can_fall & (cleared.region.active.side == 0))) > 0
    return jax.lax.cond(is_set.all(), lambda: jnp.zeros(x.shape[1], bool), measured)


def is_degenerate(auctions: Auctions, cleared: Cleared) -> Array:
    """Whether some auction is on the boundary of its critical region."""
    slacks = auctions.slacks(cleared.region, auctions.primal_dual(cleared.x, cleared.dual))
    return jnp.stack([part.min() for part in slacks]).min() <= _TIGHT
