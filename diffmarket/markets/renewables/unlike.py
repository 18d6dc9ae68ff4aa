"""Expectations over capacities when each supplier has a commitment of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffmarket.markets.renewables.model import DayAhead, Expected, Model, add
from diffmarket.markets.renewables.over_demand import over_demand
from diffmarket.markets.renewables.scarcity import over_one_capacity, sides
from diffmarket.solvers.cubature import Cubature, gauss
from diffmarket.solvers.elementwise import by_rank, from_rank, leading, ranks, stack, within

# Sobol points for each one of a stratum of alike suppliers, of which there are several.
_MORE_POINTS = 8


def at_capacities(model: Model, day: DayAhead, capacity: Float[Array, "n ..."]) -> Expected:
    """Real time in expectation when capacities are known."""
    surplus = capacity - day.commitment
    return _in_any_order(model, day, surplus, (surplus > 0).sum(axis=0) > 1)


def expected(model: Model, day: DayAhead) -> Expected:
    """Real time in expectation over uniform capacities, with earnings by supplier."""
    rule = model.cubature
    assert rule is not None
    if not rule.sampled:
        surplus, weight = _nested_panels(model, day, rule)
        rivalry = jnp.where((surplus > 0).sum(axis=0) > 1, weight, 0.0)
        contested = _summed(_in_any_order(model, day, surplus), rivalry)
        return add(contested, _scarcity(model, day, rule._replace(size=2 * rule.size)))

    # Sampled everywhere, the rule for rivals is continuous in each surplus. Where it does not
    # apply it is taken off again, at points that stay inside that region as the region moves.
    rule = rule._replace(size=_MORE_POINTS * rule.size)
    points, weights = rule.cube(model.suppliers)
    batch = day.price.ndim
    least = sides(model, day.commitment)[0][:, None]
    surplus = least + model.width * rule.shaped(points, batch)
    everywhere = _summed(_in_any_order(model, day, surplus), rule.shaped_weights(weights, batch))
    return add(everywhere, _scarcity(model, day, rule._replace(size=rule.size // _MORE_POINTS)))


def _in_any_order(
    model: Model, day: DayAhead, surplus: Array, rivalry: Array | bool = True
) -> Expected:
    rank = ranks(surplus)
    found = over_demand(model, day, by_rank(surplus, rank), rivalry)
    return found._replace(earnings=from_rank(found.earnings, rank))


def _summed(values: Expected, weight: Array | np.ndarray) -> Expected:
    """The weighted sum over the axis of points."""
    return Expected(*((weight * value).sum(axis=-weight.ndim) for value in values))


def _nested_panels(model: Model, day: DayAhead, rule: Cubature) -> tuple[Array, Array]:
    """Surpluses (supplier, point, ...) and weights, on panels that end at every jump and kink."""
    batch = day.price.shape
    unit, weights = (leading(x, len(batch) + 2) for x in gauss(rule.size))
    least, zero, most = sides(model, day.commitment)
    chosen: list[Array] = []
    weight = jnp.ones((1, *batch))
    for i in range(model.suppliers):
        # Ranges are equally wide, so one end at most of an inner supplier's lies in this one.
        ends = [jnp.where(least[j] > least[i], least[j], most[j]) for j in range(i + 1, len(least))]
        cuts = stack(model.slope * day.threshold(model), *ends, *chosen, weight)[:-1]
        cuts = within(cuts, zero[i], most[i])
        edges = stack(least[i], zero[i], *by_rank(cuts, ranks(cuts)), most[i])
        length = edges[1:] - edges[:-1]
        *chosen, weight = (
            part.reshape(-1, *batch)
            for part in stack(*chosen, edges[:-1] + length * unit, weight * length * weights)
        )
    return jnp.stack(chosen), weight / model.width**model.suppliers


def _scarcity(model: Model, day: DayAhead, rule: Cubature) -> Expected:
    """The outcomes in which all suppliers but one fall short, taking each as that one in turn."""
    count, batch = model.suppliers, day.price.ndim
    points, weights = rule.cube(count - 1 + rule.sampled)
    least, zero, most = sides(model, day.commitment)
    slot = leading(np.arange(count), batch)

    def turn(total: Expected, index: Array) -> tuple[Expected, None]:
        is_own = slot == index
        place = jnp.roll(
            rule.shaped(np.insert(points[: count - 1], 0, 0.0, axis=0), batch), index, 0
        )
        shortfall = least[:, None] + (zero - least)[:, None] * place
        shortfall = jnp.where(is_own[:, None], 0.0, shortfall)
        others = shortfall.sum(axis=0)
        # Each of the turns counts a share of the outcome in which all fall short.
        found = over_one_capacity(model, day, day.commitment[index], others, 1 / count, 1.0)
        if rule.sampled:
            own = least[index], zero[index], most[index]
            found = add(
                found, _as_if_rivals(model, day, others, own, rule.shaped(points[-1], batch))
            )
        found = found._replace(
            earnings=jnp.where(is_own[:, None], found.earnings, shortfall * found.price)
        )
        chance = jnp.where(is_own, 1.0, (zero - least) / model.width).prod(axis=0)
        return add(total, _summed(found, chance * rule.shaped_weights(weights, batch))), None

    nothing = jnp.zeros_like(day.price)
    start = Expected(*[nothing] * len(Expected._fields))._replace(earnings=jnp.zeros_like(least))
    return jax.lax.scan(turn, start, jnp.arange(count))[0]


def _as_if_rivals(
    model: Model, day: DayAhead, others: Array, own: tuple[Array, Array, Array], place: np.ndarray
) -> Expected:
    """Minus what `over_one_capacity` would be in one turn, under the rule for rivals."""
    least, zero, most = own
    start, length = stack(least, zero)[:, None], stack(zero - least, most - zero)[:, None]
    found = over_demand(model, day, stack(others, start + length * place))
    found = found._replace(earnings=found.earnings[1])
    share = leading(np.array([1 / model.suppliers, 1.0]), others.ndim)
    return Expected(*((-share * length / model.width * value).sum(axis=0) for value in found))
