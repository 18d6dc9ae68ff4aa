"""A market in closed form, which compiles at once and whose optima and fits can be worked out."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.engine.records import Axis, Candidate, Quantity, Replies, Rule, Settlement
from diffmarket.engine.status import Code


class Toy(Market):
    """It has no equilibrium with `fee` below `floor`, and a deviation with it above `ceiling`."""

    study_name = "toy"

    cost: Array
    fee: Array
    load: Array
    floor: Array
    ceiling: Array
    traders: int = eqx.field(static=True)

    def __init__(self, cost=(1.0, 2.0), fee=1.0, load=1.0, floor=-99.0, ceiling=99.0, traders=0):
        self.cost = inputs.participants("cost", cost)[0]
        self.fee, self.load = inputs.numbers("fee", fee), inputs.numbers("load", load)
        self.floor, self.ceiling = inputs.numbers("floor", floor), inputs.numbers("top", ceiling)
        self.traders = inputs.count("traders", traders)

    def inputs(self):
        return {"cost": Quantity("", ("firm",))}

    def axes(self):
        return {"firm": Axis.of(2, ("North", "East"))}

    def outputs(self):
        return {
            "price": Quantity("$/MWh"),
            "output": Quantity("MW", ("firm",)),
            "welfare": Quantity("$/h"),
            "hills": Quantity(),
        }

    def evidence(self):
        return "A proof."

    def rules(self):
        yield Rule("cost", self.cost > 0, "be positive")

    def find(self):
        exists = self.fee >= self.floor
        return Candidate(jnp.zeros(()), jnp.where(exists, Code.UNVERIFIED, Code.NO_EQUILIBRIUM))

    def verify(self, point):
        gain = jnp.maximum(jnp.sign(self.fee - self.ceiling), 0)[None]
        return Replies(("North",), gain, gain, gain, gain, jnp.ones(()))

    def settle(self, point):
        fee, load, cost = self.fee, self.load + self.traders, self.cost
        outputs = {
            "price": fee + cost.sum() * load,
            "output": 1000 * cost * load,
            "welfare": -((fee - load) ** 2) - jnp.sum((cost - 3) ** 2),
            "hills": -((fee**2 - 1) ** 2) - (cost[0] - 1) * fee,
        }
        return Settlement(outputs)
