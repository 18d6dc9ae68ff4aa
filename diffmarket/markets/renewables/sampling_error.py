"""Standard errors of sampled outputs, from the scatter between independent scramblings."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.markets.renewables import equilibrium, marginal, real_time
from diffmarket.markets.renewables.accounts import ESTIMATED, accounts
from diffmarket.markets.renewables.equilibrium import Root
from diffmarket.markets.renewables.model import DayAhead, Model
from diffmarket.solvers.cubature import SCRAMBLINGS


def standard_errors(model: Model, at: Root | DayAhead) -> dict[str, Array]:
    """At an equilibrium each scrambling has bids of its own, so their error is counted too."""
    model, at = jax.lax.stop_gradient((model, at))

    def estimates(scrambling: Array) -> dict[str, Array]:
        own, day = dataclasses.replace(model, scrambling=scrambling), at
        if isinstance(day, Root):
            day = marginal.day_ahead(own, equilibrium.corrected(own, day))
        outputs = accounts(own, day, real_time.expected(own, day))
        return {f"{name}_error": outputs[name] for name in ESTIMATED}

    found = jax.lax.map(estimates, jnp.arange(SCRAMBLINGS))
    return {k: (x - x[0]).std(axis=0, ddof=1) / math.sqrt(SCRAMBLINGS) for k, x in found.items()}
