"""A screen passes most true equilibria, and nothing that the full search would refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmarket as dm
from diffmarket.engine import steps
from diffmarket.engine.records import Candidate
from diffmarket.engine.status import Code


def verdicts(market, columns, nudge=None):
    """Where the screen passes a candidate, and the status that the full search gives it."""
    markets = [
        market.replace(dict(zip(columns, row, strict=True)))
        for row in zip(*columns.values(), strict=True)
    ]
    found = [steps.find(own) for own in markets]
    if nudge:
        found = [
            x._replace(candidate=x.candidate._replace(point=nudge(x.candidate.point)))
            for x in found
        ]
    searched = np.array(
        [steps.search(*pair).candidate.code for pair in zip(markets, found, strict=True)]
    )
    given = [(own, Candidate(*x.candidate[:2])) for own, x in zip(markets, found, strict=True)]
    screened = SCREEN(*jax.tree.map(lambda *each: np.stack(each, axis=-1), *given))
    return np.asarray(screened.candidate.code) == Code.SOLVED, searched


SCREEN = jax.jit(steps.screened)


def test_two_stage_across_the_entry_of_a_dear_firm():
    cost, demand = [0.05, 0.06, 0.07, 0.08, 1.0], [0.2, 25.6, 106.6, 199.6]
    market = dm.TwoStage(cost, demand, virtual_bidders=6, spot_charge=0.02)
    columns = {"spot_charge": np.append(np.linspace(0.016, 0.032, 81), np.linspace(0.04, 0.3, 19))}
    passed, searched = verdicts(market, columns)
    assert (searched == Code.DEVIATION).sum() > 10
    assert (searched[passed] == Code.SOLVED).all()
    assert passed[:20].all()
    assert passed[-10:].all()

    def nudge(point):
        return point._replace(own=point.own * (1 + 1e-3 * np.array([1, -1, 0, 0, 0])))

    passed, searched = verdicts(market, columns, nudge)
    assert not passed.any()


def test_flexible_over_costs_and_uncertainty():
    market, random = dm.read_study("flexible").market, np.random.default_rng(0)
    columns = {
        "inflexible_cost": 10 ** random.uniform(-1.5, 0.5, (100, 4)),
        "flexible_cost": 10 ** random.uniform(-1, 1, (100, 4)),
        "demand.std": 10 ** random.uniform(0, 2.7, 100),
    }
    passed, searched = verdicts(market, columns)
    assert (searched[passed] == Code.SOLVED).all()
    assert passed.sum() > 80

    passed, searched = verdicts(
        market, columns, lambda point: point._replace(flexible_response=1.02 * point[2])
    )
    assert not (passed & (searched != Code.SOLVED)).any()
    assert (searched == Code.DEVIATION).sum() > 50


def bumpy(x, given):
    bump = given["height"] * jnp.exp(-(((x - given["place"]) / given["width"]) ** 2))
    return (9 - x.sum()) * x + bump


def test_a_proof_never_passes_a_higher_bump_however_narrow():
    given = {"height": 0.0, "place": 8.0, "width": 0.1}
    game, random = dm.Game(bumpy, [3.0, 3.0], lower=0.0, parameters=given), np.random.default_rng(0)
    place, high = random.uniform(4, 9, 60), np.arange(60) % 2 == 1
    columns = {"height": high * 1.5 * (place - 3) ** 2, "place": place}
    passed, _ = verdicts(game, columns | {"width": 10 ** random.uniform(-6, -1, 60)})
    np.testing.assert_array_equal(passed, ~high)


@pytest.mark.parametrize("upper", [35.0, np.inf])
def test_a_concave_game_compiles_no_search(upper, compilations):
    def profits(output, given):
        return ((5000 / output.sum()) ** (1 / 1.1) - given["cost"]) * output - 0.1 * output**1.9

    game = dm.Game(profits, [30.0] * 3, lower=0.0, upper=upper, parameters={"cost": [10, 6, 2]})
    assert dm.solve(game).status == "solved"
    assert "jit(search)" not in compilations
