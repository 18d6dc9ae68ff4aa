"""A market small enough to compile at once, with a nonlinear root, a kink and a jump."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.engine.records import Axis, Candidate, Quantity, Replies, Rule, Settlement
from diffmarket.engine.status import Code
from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.newton import increasing_root


def _excess(price, market):
    return jnp.sqrt(price / market.cost).sum() - market.demand


class Auction(Market):
    """Marginal costs are cost·output², so the price is (demand / Σ cost^-½)².

    A demand above 100 is infeasible, and with `temptation` above 0 the last firm gains that much.
    """

    study_name = "auction"
    reasons = ("{0:g} MW cannot be served.",)

    cost: Array
    demand: Array
    cap: Array
    temptation: Array
    _names: tuple | None = eqx.field(static=True)

    def __init__(self, cost, demand, cap=50.0, temptation=0.0):
        self.cost, self._names = inputs.participants("cost", cost)
        self.demand, self.cap = inputs.numbers("demand", demand, 0), inputs.numbers("cap", cap, 0)
        self.temptation = inputs.numbers("temptation", temptation, 0)

    def rules(self):
        yield Rule("cost", self.cost > 0, "be positive")

    def inputs(self):
        return {"cost": Quantity("$/MWh per MW²", ("firm",)), "demand": Quantity("MW")}

    def outputs(self):
        price, output = Quantity("$/MWh"), Quantity("MW", ("firm",))
        return {"price": price, "capped": price, "penalty": Quantity("$/h"), "output": output}

    def axes(self):
        return {"firm": Axis.of(len(self.cost), self._names)}

    def evidence(self):
        return "A proof."

    def find(self):
        def equation(price):
            return _excess(price, self), (0.5 / jnp.sqrt(price * self.cost)).sum()

        price = increasing_root(equation, 0.0, self.cost.max() * self.demand**2)
        code = jnp.where(self.demand > 100, Code.INFEASIBLE, Code.UNVERIFIED)
        return Candidate(price, code, 1, (self.demand - 100,))

    def verify(self, point):
        gain = jnp.zeros_like(self.cost).at[-1].set(self.temptation)
        players = tuple(f"firm {label}" for label in self.axes()["firm"].labels)
        return Replies(players, self.cost, self.cost, self.cost, gain, jnp.array(10.0))

    def settle(self, point):
        price = implicit(_excess, point, self)
        return Settlement(
            {
                "price": price,
                "capped": jnp.minimum(price, self.cap),
                "penalty": jnp.where(self.demand > self.cap, 2.0, 1.0) * self.demand,
                "output": jnp.sqrt(price / self.cost),
            }
        )
