"""Why a study has no answer, and which outputs of an answer are one choice among several."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code
from diffmarket.grid import Network
from diffmarket.markets.nodal import diagnosis
from diffmarket.markets.virtual_bidding.auctions import Auctions
from diffmarket.markets.virtual_bidding.clearing import Cleared
from diffmarket.markets.virtual_bidding.equilibrium import Rest
from diffmarket.solvers import dispatch

_CAUSES = diagnosis.REASONS[: len(diagnosis.REASONS) // 2]
_PLACES = ("Day-ahead, without bids", "Day-ahead, at the bid", "Real time, scenario {2:.0f}")
REASONS = (
    *(f"{place}: {cause}" for place in _PLACES for cause in _CAUSES),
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


def candidate(network: Network, auctions: Auctions, rest: Rest) -> Candidate:
    """A rest with its status. A failure without bids is named before one at the bid."""
    at_bid = rest.baseline.ok
    failure = jax.tree.map(
        lambda a, b: jnp.where(at_bid, a, b), rest.cleared.failure, rest.baseline.failure
    )
    offers = auctions.with_positions(rest.position * at_bid).offers
    program = dispatch.Program(*(part[:, 0] for part in offers))
    program = program._replace(matrix=offers.matrix, offset=offers.offset[:, failure.auction])
    found = dispatch.Found(failure.outcome, None, None, None, None, failure.ray, failure.gap)  # type: ignore[arg-type]
    code, reason, *detail = diagnosis.diagnose(network, program, found)
    reason += len(_CAUSES) * jnp.where(failure.auction > 0, 2, at_bid)
    lost = (code == Code.UNVERIFIED) & ~jnp.asarray(rest.converged)
    code, reason = jnp.where(lost, Code.NOT_CONVERGED, code), jnp.where(lost, len(REASONS), reason)
    return Candidate(rest, code, reason, (*detail, failure.auction))


def not_unique(
    now: tuple[Auctions, Cleared], before: tuple[Auctions, Cleared], rest: Rest, injection: Array
) -> dict[str, Array]:
    """Marks by output. `injection` is buses × instruments."""
    auctions, cleared = now
    here, there = has_price_gap(*now), has_price_gap(*before).any()
    tied = _has_tie(auctions, cleared)
    marks = {
        "price_day_ahead": here[0],
        **dict.fromkeys(_NEED_PRICES, here.any()),
        **dict.fromkeys(_NEED_BOTH_PRICES, here.any() | there),
        "spread_without_bids": there,
        "generation_day_ahead": tied,
        "flow_day_ahead": tied,
    }
    if rest.freedom is None:
        return marks
    by_bus = injection @ rest.freedom
    lines = (auctions.exposure @ rest.freedom)[auctions.balances :]
    return marks | {
        "bid": abs(by_bus).max(axis=1) > _MOVES,
        "virtual_bid": abs(by_bus.sum(axis=0)).max() > _MOVES,
        "path_bid": abs(rest.freedom).max(axis=1) > _MOVES,
        "flow_day_ahead": tied | (abs(lines) > _MOVES).any(),
    }


def has_price_gap(auctions: Auctions, cleared: Cleared) -> Array:
    """For each auction, whether an island's load ends in a gap of its merit order."""
    offers, x = auctions.offers, cleared.flow.x
    excess = abs(auctions.excess(cleared.regime.above, cleared.flow))
    can_rise = offers.upper - x > _TIGHT * auctions.power
    can_fall = x - offers.lower > _TIGHT * auctions.power
    balance = offers.matrix[: auctions.balances, :, None]

    def room(gives: Array, takes: Array) -> Array:
        answers = jnp.where(balance > 0, gives, (balance < 0) & takes)
        return jnp.where(answers, excess, jnp.inf).min(axis=1)

    gap = room(can_rise, can_fall) + room(can_fall, can_rise)
    return ((gap > 1e-8 * auctions.price) & balance.any(axis=1)).any(axis=0)


def is_degenerate(auctions: Auctions, cleared: Cleared) -> Array:
    """Whether some auction is on the boundary of its regime."""
    return (auctions.slacks(cleared.regime, cleared.flow) <= _TIGHT).any()


def _has_tie(auctions: Auctions, cleared: Cleared) -> Array:
    """Whether a flat segment at a bound offers at exactly its day-ahead price."""
    offers = auctions.offers
    level = abs(auctions.excess(cleared.regime.above, cleared.flow)) <= 1e-9 * auctions.price
    idle = (offers.quadratic == 0) & (offers.lower < offers.upper)
    return (level & idle & (cleared.regime.active.side != 0))[:, 0].any()
