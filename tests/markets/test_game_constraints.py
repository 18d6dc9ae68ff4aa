"""Games with shared constraints, against published answers, closed forms and Lemke's method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffmarket as dm
from bench.audit import constrained_game as audit
from bench.baselines.shared_constraints import LINEAR_COST, quadratic_game, river_basins
from tests.laws.specimens.game import river_basin


def test_the_river_basin_game_of_haurie_and_krawczyk():
    result = dm.solve(river_basin())
    assert result.status == "solved"
    assert_allclose(result.strategy, [21.145, 16.028, 2.726], atol=5e-4)
    assert_allclose(result.multiplier, [0.574, 0.0], atol=5e-4)
    assert not result.not_unique
    assert not result.kink


def test_a_sweep_across_every_regime_of_the_river_basin_agrees_with_scipy():
    axes = {"limit[0]": np.linspace(20, 600, 12), "limit[1]": np.linspace(20, 400, 25)}
    swept = dm.sweep(river_basin(), axes)
    limits = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).reshape(-1, 2)
    wanted = np.vstack([river_basins(LINEAR_COST[None], limit[None]) for limit in limits])
    assert len(np.unique(wanted[:, 3:] > 1e-9, axis=0)) == 4
    assert (swept.status == "solved").all()
    assert_allclose(swept.strategy.values.reshape(-1, 3), wanted[:, :3], atol=1e-9)
    assert_allclose(swept.multiplier.values.reshape(-1, 2), wanted[:, 3:], atol=1e-10)


def quadratic(x, p):
    slopes = p["slopes"] - jnp.diag(jnp.diag(p["slopes"])) / 2
    return x * (p["margin"] - slopes @ x)


def two_rows(x, p):
    return p["rows"] @ x + p["bends"] @ x**2 - p["limits"]


def duopoly(start=1.0, upper=np.inf, **given):
    """Cournot, with 30 each unless a row binds. One compilation serves every such game."""
    usual = {"slopes": [[2, 1], [1, 2]], "margin": [90, 90], "limits": [np.inf, np.inf]}
    usual |= {"rows": np.ones((2, 2)), "bends": np.zeros((2, 2))}
    start = np.ones(2) * start
    return dm.Game(
        quadratic, start, lower=0.0, upper=upper, parameters=usual | given, constraints=two_rows
    )


@pytest.mark.parametrize("start", [[1.0, 0.0], [0.5, 0.5], [0.0, 0.0], [30.0, 70.0]])
def test_rosens_example(start):
    # Every point of x₁ + x₂ = 1 with x₁ >= ½ is a generalised equilibrium.
    given = {"slopes": [[1, -1], [1, 2]], "margin": [0, 0], "rows": -np.ones((2, 2))}
    result = dm.solve(duopoly(start, **given, limits=[-1, np.inf]))
    assert result.status == "solved"
    assert_allclose(result.strategy, [1, 0], atol=1e-10)
    assert_allclose(result.multiplier, [1, 0], atol=1e-10)
    assert result.kink
    assert not result.not_unique


@pytest.mark.parametrize("start", [[0.0, 0.0], [9.5, 5.5], [10.0, 10.0]])
def test_harkers_example(start):
    given = {"slopes": [[2, 8 / 3], [5 / 4, 2]], "margin": [34, 24.25], "limits": [15, np.inf]}
    game = duopoly(start, 10.0, **given)
    result = dm.solve(game)
    assert result.status == "solved"
    assert_allclose(result.strategy, [5, 9], rtol=1e-10)
    assert_allclose(result.multiplier, 0, atol=1e-10)
    # Another generalised equilibrium, at which the two would pay different prices.
    assert_allclose(dm.best_response(game, [9.5, 5.5]).gain, 0, atol=1e-9)


@pytest.mark.slow
def test_a_curved_constraint_has_derivatives_of_higher_orders():
    # On the circle x₁² + x₂² = c, each sells x = √(c / 2), and 90 - 3x = 2λx.
    def multiplier(c):
        game = duopoly(rows=np.zeros((2, 2)), bends=np.ones((2, 2)), limits=jnp.array([c, 1e4]))
        return dm.solve(game, verify=False).multiplier[0]

    def closed_form(c):
        return 45 / jnp.sqrt(c / 2) - 1.5

    def orders(f):
        return f(200.0), jax.jacfwd(jax.grad(f))(200.0), jax.jacfwd(jax.hessian(f))(200.0)

    assert_allclose(jax.jit(lambda: orders(multiplier))(), orders(closed_form), rtol=1e-9)


def test_a_best_reply_keeps_to_what_the_other_leaves():
    game = duopoly(limits=[40, np.inf])
    replies = dm.best_response(game, [5.0, 30.0])
    assert_allclose(replies.reply, [10, 35], rtol=1e-9)
    assert_allclose(replies.gain, [10 * 50 - 5 * 55, 35 * 50 - 30 * 55], rtol=1e-9)

    crowded_out = dm.best_response(game, [5.0, 50.0])
    assert_allclose(crowded_out.reply, [np.nan, 35], rtol=1e-9)
    assert np.isnan(crowded_out.gain[0])
    assert_allclose(crowded_out.diagnostics.violation, 15)


@pytest.mark.parametrize(
    "given",
    [
        {"limits": [-1, np.inf]},
        {"rows": [[1, 1], [-1, -1]], "limits": [10, -11]},
        {"rows": [[0, 0], [-1, -1]], "bends": [[1, 1], [0, 0]], "limits": [1, -1.5]},
        {"rows": -np.ones((2, 2)), "limits": [-21, 0], "upper": 10.0},
    ],
)
def test_an_empty_feasible_set_is_reported(given):
    result = dm.solve(duopoly(**given))
    assert result.status == "infeasible"
    assert "feasible set is empty" in result.message
    assert np.isnan([*result.strategy, *result.multiplier]).all()


def test_dependent_constraints_share_a_price_and_leave_the_strategy_its_derivatives():
    game = duopoly(rows=[[1, 1], [2, 2]], limits=[40, 80])
    result = dm.solve(game)
    assert result.status == "solved"
    assert_allclose(result.strategy, 20, rtol=1e-10)
    assert_allclose(result.multiplier @ np.array([1, 2]), 30, rtol=1e-10)
    assert list(result.not_unique) == ["multiplier"]
    slopes = dm.sensitivity(game, of="strategy", wrt="margin")
    assert_allclose(slopes, [[0.5, -0.5], [-0.5, 0.5]], rtol=1e-9)


def test_a_repeated_constraint_that_is_slack_marks_nothing():
    assert not dm.solve(duopoly(limits=[70, 70])).not_unique


@pytest.mark.parametrize("seed", range(12))
def test_random_quadratic_games_agree_with_lemkes_method(seed):
    rng = np.random.default_rng(seed)
    factor, upper = rng.normal(size=(2, 2)), rng.uniform(0.5, 3, 2)
    slopes = factor @ factor.T + 0.1 * np.eye(2) + rng.normal() * np.array([[0, 1], [-1, 0]])
    margin, rows, limits = rng.normal(3, 2, 2), rng.uniform(-0.3, 1, (2, 2)), rng.uniform(0, 1, 2)
    result = dm.solve(duopoly(1.0, upper, slopes=slopes, margin=margin, rows=rows, limits=limits))
    x, multiplier = quadratic_game(slopes, margin, upper, rows, limits)
    assert result.status == "solved"
    assert_allclose(result.strategy, x, atol=1e-9)
    assert_allclose(result.multiplier, multiplier, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", audit.FAMILIES, ids=lambda family: family.name)
def test_a_few_games_of_each_family_of_the_audit(family):
    game = audit.build(family, *family.draw(np.random.default_rng(0)))
    with np.errstate(all="ignore"):
        verdicts = [audit.judge(family, game, seed) for seed in range(12)]
    assert sum(status == "solved" for status, _ in verdicts) > 6
    assert not any(fault for _, fault in verdicts)


@pytest.mark.slow
def test_an_equality_has_a_multiplier_of_either_sign_after_the_inequalities():
    game = duopoly().replace(
        constraints=lambda x, p: {"north": x[0] - p["limits"][0]},
        equalities=lambda x, p: {"total": x.sum() - p["limits"][1]},
    )
    forced = dm.solve(game.replace(limits=[50, 80]))
    assert forced.status == "solved"
    assert forced.to_dict()["outputs"]["multiplier"] == pytest.approx({"north": 0, "total": -30})
    both = dm.solve(game.replace(limits=[10, 40]))
    assert_allclose([both.strategy, both.multiplier], [[10, 30], [20, 20]], rtol=1e-10)
    assert_allclose(dm.best_response(game.replace(limits=[50, 80]), [30, 40]).reply, [40, 50])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"constraints": 3}, "constraints must be a function"),
        ({"constraints": lambda x, p: jnp.outer(x, x)}, r"constraints must .* shape \(2, 2\)"),
        ({"constraints": lambda x, p: x.sum() <= 1}, "not truths"),
        ({"constraints": lambda x, p: None}, "constraints must return a number"),
        ({"equalities": lambda x, p: np.ones((2, 3)) @ x}, r"equalities.* fails at x of shape"),
        (
            {"constraints": lambda x, p: {"a": x[0]}, "equalities": lambda x, p: {"a": x[1]}},
            "twice",
        ),
    ],
)
def test_a_bad_constraint_names_its_fault(changes, cause):
    with pytest.raises(dm.InputError, match=cause):
        duopoly().replace(**changes)
