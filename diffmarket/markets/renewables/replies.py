"""Best replies for all players, and their payoffs around a bid, in the engine's records."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffmarket.engine.records import PayoffCurve
from diffmarket.markets.renewables import deviations
from diffmarket.markets.renewables.bidding import Bids, clearing_level
from diffmarket.markets.renewables.deviations import Player, Role
from diffmarket.markets.renewables.model import Model

_LABELS = {
    Role.LOAD: "day-ahead purchase (MW)",
    Role.TRADER: "intercept of the bid (MW)",
    Role.SUPPLIER: "coefficient of the bid",
}


def cast(model: Model, everyone: bool) -> list[tuple[Role, int]]:
    """The strategic players, or the first in each role."""
    counts = {Role.LOAD: 1, Role.TRADER: model.traders or 0, Role.SUPPLIER: model.suppliers}
    return [(role, i) for role, n in counts.items() for i in range(n if everyone else min(n, 1))]


def names(model: Model, everyone: bool) -> tuple[str, ...]:
    return tuple(
        "load" if role == Role.LOAD else f"{role.name.lower()} {index}"
        for role, index in cast(model, everyone)
    )


def search(model: Model, bids: Bids, level: Array, everyone: bool) -> tuple[Array, Array, Array]:
    """Each player's best bid, its payoff there and its payoff now.

    Unless `everyone` is asked for, players of one role must bid alike.
    """

    def among(players: Player, is_symmetric: bool) -> tuple[Array, Array, Array]:
        return jax.lax.map(
            lambda player: deviations.best_reply(model, bids, player, level, is_symmetric), players
        )

    def by_role() -> tuple[Array, Array, Array]:
        found = among(_players(model, bids, False), True)
        roles = [role for role, _ in cast(model, False)]
        rows = np.array([roles.index(role) for role, _ in cast(model, everyone)])
        return jax.tree.map(lambda x: x[rows], found)

    if not everyone:
        return by_role()
    one_by_one = partial(among, _players(model, bids, True), False)
    if not model.suppliers:
        return one_by_one()
    same = are_equal(bids.intercept) & are_equal(bids.coefficient)
    return jax.lax.cond(same, by_role, one_by_one)


def are_equal(values: Array) -> Array:
    return (values == values[:1]).all()


def payoff_curves(model: Model, bids: Bids) -> Sequence[PayoffCurve]:
    """One curve for each role, around the bids of an equilibrium."""
    chosen, payoffs, choices = map(np.asarray, _curves(model, bids))
    curves = []
    for i, (name, (role, _)) in enumerate(
        zip(names(model, False), cast(model, False), strict=True)
    ):
        order = np.argsort(choices[i])
        curves.append(
            PayoffCurve(name, _LABELS[role], choices[i][order], payoffs[i][order], float(chosen[i]))
        )
    return curves


@jax.jit
def _curves(model: Model, bids: Bids) -> tuple[Array, Array, Array]:
    level = clearing_level(model, bids.totals(model))

    def around(player: Player) -> tuple[Array, Array, Array]:
        low, high = deviations.reach(model, bids, player, level)
        # A supplier's coefficient grows without bound as the price nears zero.
        near = jnp.minimum(model.demand.size, level - low) / 2
        low = jnp.where(
            player.role == Role.LOAD,
            jnp.maximum(low, jnp.minimum(level - near, 0.0)),
            level - jnp.where(level > 0, jnp.minimum(near, level / 2), near),
        )
        levels = jnp.linspace(low, jnp.minimum(high, level + model.demand.size / 2), 80)
        along = partial(deviations.path, model, bids, player, is_symmetric=True)
        payoffs, choices = jax.lax.map(along, levels)
        return player.bid, payoffs, choices

    return jax.lax.map(around, _players(model, bids, False))


def _players(model: Model, bids: Bids, everyone: bool) -> Player:
    roles, indices = np.array(cast(model, everyone)).T
    own = bids.load[None], bids.intercept[: model.traders or 0], bids.coefficient
    return Player(roles, jnp.concatenate([x if everyone else x[:1] for x in own]), indices)
