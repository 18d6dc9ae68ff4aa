"""The batch path under `vmap`, against a loop of solves and against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmarket as dm
from diffmarket.engine import inputs
from diffmarket.engine.market import Market
from diffmarket.engine.records import Batching, Candidate, Quantity, Replies, Rule, Settlement
from diffmarket.engine.status import Code
from diffmarket.solvers.implicit import implicit
from diffmarket.solvers.xla import device


class Root(Market):
    """The equilibrium is √(area × scale), and minus that is a false root, which `refine` reaches
    above `trap`. Below `floor` it gives up, and with no area there is no equilibrium."""

    study_name = "root"
    reasons = ("An area of {0:g} has no root.",)

    area: jax.Array
    scale: jax.Array
    lanes: int = eqx.field(static=True)

    def __init__(self, area=4.0, scale=1.0, lanes=8):
        self.area, self.scale = inputs.numbers("area", area), inputs.numbers("scale", scale)
        self.lanes = lanes

    def rules(self):
        yield Rule("scale", self.scale > 0, "be positive")

    def outputs(self):
        return {"root": Quantity(), "warm": Quantity()}

    def evidence(self):
        return "A search."

    def find(self):
        code = jnp.where(self.area > 0, Code.UNVERIFIED, Code.NO_EQUILIBRIUM)
        point = jnp.sqrt(abs(self.area * self.scale)), jnp.array(False)
        return Candidate(point, code, 1, (self.area,))

    def refine(self, point):
        root = jnp.sqrt(self.area * self.scale) * jnp.where(self.area > TRAP, -1, 1) + 0 * point[0]
        code = jnp.where(self.area >= FLOOR, Code.UNVERIFIED, Code.NOT_CONVERGED)
        return Candidate((root, root == root), code)

    def batching(self, varying):
        return Batching(self.lanes, 64, in_lanes=self.lanes > 1, refine=Root.refine)

    def verify(self, point):
        gain = jnp.maximum(-point[0], 0)[None]
        return Replies(("root",), gain, gain, gain, gain, jnp.ones(()))

    def settle(self, point):
        def step(x, market, change):
            return change / (2 * x)

        root = implicit(lambda x, market: x**2 - market.area * market.scale, point[0], self, step)
        return Settlement({"root": root, "warm": 1.0 * point[1]})


FLOOR, TRAP = 2.0, 90.0
AREAS = np.random.default_rng(0).permutation(np.linspace(-10, 100, 45))


def solve(area, scale=1.0, lanes=8):
    return dm.solve(Root(lanes=lanes).replace(area=area, scale=scale))


@pytest.mark.parametrize("lanes", [1, 8])
def test_vmap_and_sweep_take_the_quick_way_and_redo_what_it_gets_wrong(lanes):
    mapped = jax.vmap(lambda area: solve(area, lanes=lanes))(AREAS)
    swept = dm.sweep(Root(lanes=lanes), {"area": AREAS})
    exists = AREAS > 0
    for found in mapped, swept:
        assert ((found.status == "solved") == exists).all()
        np.testing.assert_allclose(found.root[exists], np.sqrt(AREAS[exists]), 1e-15)
        np.testing.assert_array_equal(
            found.warm[exists], ((AREAS >= FLOOR) & (AREAS <= TRAP))[exists]
        )


class Counting(Root):
    """Its `warm` counts the points that have been refined."""

    def find(self):
        found = super().find()
        return found._replace(point=(found.point[0], jnp.array(-1)))

    def refine(self, point):
        found = super().refine(point)
        return found._replace(point=(found.point[0], point[1] + 1))

    def batching(self, varying):
        return Batching(1, 64, refine=Counting.refine, anchored=False)


def test_without_an_anchor_a_point_starts_from_zeros_or_from_one_that_failed():
    areas = np.linspace(3, 80, 40)
    areas[[0, 5]] = FLOOR / 2
    mapped = jax.vmap(lambda area: dm.solve(Counting().replace(area=area)))(areas)
    for found in mapped, dm.sweep(Counting(), {"area": areas}):
        np.testing.assert_allclose(found.root, np.sqrt(areas), 1e-15)
        np.testing.assert_array_equal(found.warm, np.where(areas < FLOOR, -1, np.arange(1, 41)))


def test_each_element_has_the_message_and_marks_of_its_own_solve():
    scales = np.where(np.arange(45) == 7, -1.0, 2.0)
    mapped = jax.jit(jax.vmap(solve))(AREAS, scales)
    assert mapped[7].message == "A value is outside its domain: scale must be positive."
    for index in np.flatnonzero(scales > 0):
        got, expected = mapped[index].to_dict(), solve(AREAS[index], 2.0).to_dict()
        del got["outputs"]["warm"], expected["outputs"]["warm"]
        np.testing.assert_equal(got, expected)


def test_nested_maps_are_one_batch():
    areas, scales = np.linspace(3, 80, 9), np.linspace(1, 2, 5)
    found = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(areas, scales)
    np.testing.assert_allclose(found.root, np.sqrt(np.outer(areas, scales)), 1e-15)
    # Neither map alone has enough elements for a warm start.
    assert found.warm.all()


def test_an_expectation_differentiates_through_the_batch():
    def expected_root(scale):
        found = jax.vmap(solve, (0, None))(AREAS, scale)
        return jnp.where(found.status.answered, found.root, 0.0).mean()

    value = np.sqrt(np.maximum(AREAS, 0) * 4).mean()
    np.testing.assert_allclose(jax.value_and_grad(expected_root)(4.0), [value, value / 8])
    np.testing.assert_allclose(jax.hessian(expected_root)(4.0), -value / 64)


@pytest.mark.parametrize("size", [0, 1, 3])
def test_a_short_batch_is_solved_cold(size):
    found = jax.vmap(solve)(np.full(size, 9.0))
    assert (found.root.tolist(), found.warm.tolist()) == ([3] * size, [0] * size)


def test_a_games_parameter_may_be_called_kink():
    game = dm.Game(lambda x, p: -((x - p["kink"]) ** 2), [0.0], parameters={"kink": 1.0})
    swept = dm.sweep(game, {"kink": [2.0, 3.0]}, outputs=["strategy"], verify=False)
    np.testing.assert_allclose(swept.strategy[:, 0], swept.kink)
    assert swept.kink_.values.tolist() == [False, False]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two-stage", "nodal"])
def test_a_gpus_block_sizes_give_the_same_answers(name, monkeypatch):
    if name == "nodal":
        market = dm.Nodal(**NODAL)
        axes, wrt = {"load_scale": np.linspace(0.2, 4, 300)}, ["lines.limit"]
    else:
        market = dm.TwoStage([0.08, 0.1, 0.12, 0.15], [130.0, 200.0], spot_charge=0.1)
        axes, wrt = {"spot_charge": np.linspace(0.0, 0.3, 300)}, ["cost"]
    options = {"outputs": ["welfare"], "wrt": wrt, "verify": False}
    expected = dm.sweep(market, axes, **options)
    monkeypatch.setattr(device, "is_cpu", lambda: False)
    found = dm.sweep(market, axes, **options)
    assert len(set(expected.status.values)) > 1
    assert (found.status == expected.status).all()
    for key in "welfare", f"d_welfare_d_{wrt[0]}", "kink":
        np.testing.assert_allclose(found[key], expected[key], 1e-8, 1e-9)


NODAL = {
    "buses": {"id": [1, 2, 3], "load": [10.0, 50.0, 90.0]},
    "lines": {"from": [1, 1, 2], "to": [2, 3, 3], "reactance": 0.1, "limit": [200, 70, 200]},
    "generators": {"bus": [1, 2, 3], "cost_linear": [10, 20, 40], "max": [200, 150, 100]},
}
