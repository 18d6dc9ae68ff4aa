"""Standard errors of sampled outputs, from the scatter between independent scramblings."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.renewables import conditions, equilibrium, real_time
from diffmarket.markets.renewables.accounts import ESTIMATED, accounts
from diffmarket.markets.renewables.equilibrium import Root
from diffmarket.markets.renewables.model import DayAhead, Model
from diffmarket.solvers.cubature import SCRAMBLINGS


def standard_errors(model: Model, at: Root | DayAhead) -> dict[str, Array]:
    """At an equilibrium each scrambling has bids of its own, so their error is counted too."""
    assert model.cubature is not None
    model, at = jax.lax.stop_gradient((model, at))
    model = jax.tree.map(lambda x: x[..., None], model)
    model = dataclasses.replace(model, cubature=model.cubature._replace(apart=True))
    at = jax.tree.map(lambda x: jnp.repeat(x[..., None], SCRAMBLINGS, axis=-1), at)
    if isinstance(at, Root):
        at = conditions.day_ahead(model, equilibrium.corrected(model, at))
    outputs = accounts(model, at, real_time.expected(model, at))
    return {
        f"{name}_error": (outputs[name] - outputs[name][..., :1]).std(axis=-1, ddof=1)
        / math.sqrt(SCRAMBLINGS)
        for name in ESTIMATED
    }
