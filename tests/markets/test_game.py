"""Games with published or closed-form answers. Each payoff function compiles once, so few exist."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffmarket as dm
from bench.baselines.oligopoly import COST, conditions, solve_in_turn
from tests.laws.specimens.game import oligopoly


def test_murphy_sherali_soyster():
    result = dm.solve(oligopoly().replace(upper=np.inf))
    assert result.status == "solved"
    assert_allclose(result.strategy, [36.9325, 41.8181, 43.7066, 42.6592, 39.1790], atol=6e-5)


@pytest.mark.parametrize("start", [0.0, 1e-3, 1e4])
def test_oligopoly_from_poor_starts(start):
    result = dm.solve(oligopoly().replace(start=start, upper=np.inf), verify=False)
    assert_allclose(result.strategy, solve_in_turn(COST[None], np.full((1, 5), 1e3))[0], rtol=1e-8)


def test_derivatives_respect_the_bounds_that_hold():
    game = oligopoly().replace(upper=42.0)
    output = np.asarray(dm.solve(game).strategy)
    held = output == 42.0
    assert held.tolist() == [False, True, True, True, False]
    inverse = np.linalg.inv(conditions(output, COST, np.full(5, 42.0))[1])
    assert_allclose(dm.sensitivity(game, of="strategy", wrt="cost"), -inverse * ~held, atol=1e-9)


def test_sweep_across_capacities_and_exit_agrees_with_scipy():
    axes = {"upper": np.linspace(30, 50, 20), "cost[0]": np.linspace(5, 30, 60)}
    swept = dm.sweep(oligopoly(), axes, verify=False)
    assert (swept.status == "unverified").all()
    outputs = swept.strategy.values
    assert (outputs[..., 0] == 0).any()
    for i, j in np.ndindex(20, 60):
        cost = np.r_[axes["cost[0]"][j], COST[1:]]
        residual, _ = conditions(outputs[i, j] + 1e-200, cost, axes["upper"][i])
        assert abs(residual).max() < 1e-10


def blend(x, p):
    """Two players' payoffs, as a weighted sum of shapes, so that one compilation serves many."""
    own, other, w = x, x[::-1], p["weight"]
    return (
        p["constant"]
        + p["slope"] * own
        - w["bowl"] * (own - p["centre"] - p["follow"] * other) ** 2
        - w["corner"] * abs(own - p["centre"] - p["follow"] * other)
        - w["wells"] * (own**2 - 1) ** 2
        + w["spike"] * jnp.exp(-(((own - p["spike_at"]) / p["spike_width"]) ** 2))
    )


def blended(start=0.5, lower=-np.inf, upper=np.inf, **given):
    weight = {key: given.pop(key, 0.0) for key in ("bowl", "corner", "wells", "spike")}
    pairs = {key: np.ones(2) * given.pop(key, 0.0) for key in ("slope", "centre", "follow")}
    single = {"constant": 0.0, "spike_at": 0.0, "spike_width": 1.0} | given
    start = dict(zip(["north", "east"], np.ones(2) * start, strict=True))
    parameters = {"weight": weight, **pairs, **single}
    return dm.Game(blend, start, lower=lower, upper=upper, parameters=parameters)


LOW, _, HIGH = np.sort(np.roots([-4, 0, 4, 0.3]))


@pytest.mark.parametrize("constant", [0.0, 1e9])
def test_a_local_peak_is_left_for_the_higher_one_beside_it(constant):
    game = blended(start=[1.0, -1.0], wells=1.0, slope=0.3, constant=constant)
    local = dm.solve(game, verify=False)
    assert_allclose(local.strategy, [HIGH, LOW], rtol=1e-10)
    height = np.poly1d([-1, 0, 2, 0.3, -1])
    assert_allclose(dm.best_response(game, local.bids).gain[1], height(HIGH) - height(LOW), 1e-6)
    result = dm.solve(game)
    assert result.status == "solved"
    assert_allclose(result.strategy, HIGH, rtol=1e-10)


def test_derivatives_and_sweeps_are_those_of_the_point_after_a_restart():
    game = blended(start=[1.0, -1.0], wells=1.0, slope=0.3)
    slope = dm.sensitivity(game, of="strategy[1]", wrt="slope[1]")
    assert_allclose(slope, 1 / (12 * HIGH**2 - 4))
    slopes = np.linspace(-0.3, 0.3, 40)
    swept = dm.sweep(game, {"slope[1]": slopes})
    peaks = [np.sign(s) * np.roots([-4, 0, 4, abs(s)]).max() for s in slopes]
    assert (swept.status == "solved").all()
    assert_allclose(swept.strategy[:, 1], peaks, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("points", [4, 64])
def test_restarts_under_jit_vmap_and_grad(points):
    def east(slope):
        return dm.solve(blended(start=[1.0, -1.0], wells=1.0, slope=slope)).strategy[1]

    slopes = np.linspace(-0.3, 0.3, points)
    peaks = np.array([np.sign(s) * np.roots([-4, 0, 4, abs(s)]).max() for s in slopes])
    found = jax.jit(jax.vmap(jax.value_and_grad(east)))(slopes)
    assert_allclose(found, [peaks, 1 / (12 * peaks**2 - 4)], rtol=1e-9)


@pytest.mark.parametrize(("at", "width", "bound"), [(7.3, 0.05, 10.0), (300.0, 60.0, np.inf)])
def test_a_narrow_or_distant_peak_is_found(at, width, bound):
    given = {"spike": 1.0, "spike_at": at, "spike_width": width}
    result = dm.solve(blended(lower=-bound, upper=bound, bowl=0.5 / at**2, **given))
    assert result.status == "solved"
    assert (abs(result.strategy - at) < width / 2).all()


def test_local_peaks_without_an_equilibrium_end_as_a_deviation():
    # Matching pennies: north wants east's side of zero, and east the side that north is not on.
    game = blended(start=[1.0, 1.0], wells=1.0, bowl=0.05, follow=[1.0, -1.0])
    result, local = dm.solve(game), dm.solve(game, verify=False).strategy
    assert result.status == "deviation"
    assert np.isnan(result.strategy).all()
    east = -(np.poly1d([1, 0, -1]) ** 2) - 0.05 * np.poly1d([1, float(local[0])]) ** 2
    best = east.deriv().roots.min()
    assert result.deviation.player == "east"
    assert_allclose(result.deviation.bid, best, rtol=1e-3)
    assert_allclose(result.deviation.gain, east(best) - east(local[1]), rtol=1e-6)


def test_a_gain_over_a_payoff_of_zero_is_a_regret_of_one():
    game = blended(lower=-10.0, upper=10.0, spike=1.0, spike_at=7.0, spike_width=0.1)
    replies = dm.best_response(game, [0.0, 0.0])
    assert_allclose([replies.payoff, replies.gain], [[0, 0], [1, 1]], atol=1e-9)
    assert_allclose(replies.regret, 1.0)


def test_a_start_at_a_minimum_ends_at_a_peak():
    result = dm.solve(blended(start=0.0, wells=1.0))
    assert result.status == "solved"
    assert_allclose(abs(result.strategy), 1.0, rtol=1e-10)


def test_best_replies_take_over_where_payoffs_have_corners():
    # Each replies with centre + other / 2.
    game = blended(corner=1.0, centre=[1.0, 2.0], follow=0.5)
    result = dm.solve(game)
    assert result.status == "solved"
    assert_allclose(result.strategy, [8 / 3, 10 / 3], rtol=1e-9)
    slopes = dm.sensitivity(game, of="strategy", wrt="centre")
    assert_allclose(slopes, np.array([[4, 2], [2, 4]]) / 3, rtol=1e-7)


def test_linear_payoffs_end_on_their_bounds():
    result = dm.solve(blended(lower=-2.0, upper=3.0, slope=[1.0, -1.0]))
    assert result.to_dict()["outputs"]["strategy"] == {"north": 3.0, "east": -2.0}


@pytest.mark.parametrize("given", [{"slope": 1.0}, {"bowl": -1.0}, {"bowl": 1.0, "centre": 1.0}])
def test_games_without_an_equilibrium_have_no_answer(given):
    result = dm.solve(blended(follow=1.0, **given))
    assert not result.status.answered
    assert np.isnan(result.payoff).all()


def test_a_continuum_of_equilibria_is_marked():
    result = dm.solve(blended(start=[1.0, 2.0], bowl=1.0, follow=1.0))
    assert result.status == "solved"
    assert_allclose(result.strategy[0], result.strategy[1])
    assert "strategy" in result.not_unique


def test_a_lone_answer_at_which_the_jacobian_is_singular_is_unique():
    game = dm.Game(lambda x, p: -((x - 1) ** 4), [1.0, 1.0])
    for start in [1.0, 1.0], [1.0, 3.0]:
        result = dm.solve(game.replace(start=start))
        assert result.status == "solved"
        assert_allclose(result.strategy, 1.0, atol=1e-3)
        assert not result.not_unique


def test_a_regular_answer_from_a_singular_start_is_unique():
    # The payoff has no curvature at the start.
    result = dm.solve(blended(start=3**-0.5, lower=0.0, wells=1.0))
    assert_allclose(result.strategy, 1.0, rtol=1e-10)
    assert not result.not_unique


def test_best_response_and_clear_at_any_strategy():
    game = blended(bowl=2.0, centre=[1.0, 2.0], follow=0.5)
    replies = dm.best_response(game, {"east": 4.0, "north": 0.0})
    assert_allclose(replies.reply, [3.0, 2.0], rtol=1e-7)
    assert_allclose(replies.gain, [18.0, 8.0])
    assert_allclose(dm.clear(game, [0.0, 4.0]).payoff, [-18.0, -8.0])


def test_a_pickled_game_is_the_same_game():
    game = blended(bowl=1.0)
    assert jax.tree.structure(pickle.loads(pickle.dumps(game))) == jax.tree.structure(game)


@pytest.mark.slow
def test_several_variables_and_a_payoff_that_closes_over_a_tracer():
    # Cournot in two markets: (intercept - cost) / 3 each, or the reply to a rival at capacity.
    def sold(cost):
        def payoffs(x, _):
            return (x * (jnp.array([100.0, 40.0]) - x.sum(axis=0) - cost)).sum(axis=1)

        upper = [[20.0, np.inf], [np.inf, np.inf]]
        return (dm.solve(dm.Game(payoffs, np.ones((2, 2)), lower=0.0, upper=upper)).strategy,) * 2

    slopes, strategy = jax.jacrev(sold, has_aux=True)(10.0)
    assert_allclose(strategy, [[20, 10], [35, 10]], rtol=1e-10)
    assert_allclose(slopes, [[0, -1 / 3], [-1 / 2, -1 / 3]], atol=1e-10)


@pytest.mark.slow
def test_stackelberg_by_a_payoff_that_solves_the_follower():
    def leader(x, p):
        def follower(y, _):
            return y * (100 - x - y - p["cost"])

        y = dm.solve(dm.Game(follower, [1.0], lower=0.0), verify=False).strategy
        return x * (100 - x - y - p["cost"])

    def outputs(cost):
        result = dm.solve(dm.Game(leader, [1.0], lower=0.0, parameters={"cost": cost}))
        return jnp.concatenate([result.strategy, result.payoff])

    # The leader sells (100 - cost) / 2 and earns (100 - cost)² / 8.
    values, slopes = jax.jvp(outputs, (10.0,), (1.0,))
    assert_allclose(values, [45.0, 1012.5], rtol=1e-10)
    assert_allclose(slopes, [-0.5, -22.5], rtol=1e-10)


CENTRE = np.array([1.0])


def around_centre(x, p):
    return -((x - CENTRE) ** 2)


def test_a_game_keeps_the_numbers_that_it_closed_over_when_it_was_built():
    game = dm.Game(around_centre, [0.0])
    stored = pickle.dumps(game)
    try:
        CENTRE[0] = 2.0
        games = game, game.replace(start=[5.0]), dm.Game(around_centre, [0.0])
        assert_allclose([dm.clear(each, [0.0]).payoff[0] for each in games], [-1, -1, -4])
        with pytest.raises(dm.InputError, match="closes over"):
            pickle.loads(stored)
    finally:
        CENTRE[0] = 1.0


def test_an_equal_closure_compiles_nothing_and_a_changed_one_is_not_mistaken_for_it():
    def structure(centre):
        return jax.tree.structure(dm.Game(lambda x, _: -((x - centre) ** 2), [0.0]))

    assert structure(1.0) == structure(1.0)
    assert structure(1.0) != structure(2.0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"payoffs": 3}, "must be a function"),
        ({"payoffs": lambda x, p: x.sum()}, "each of the 2 players"),
        ({"payoffs": lambda x, p: np.log(x)}, "jax.numpy"),
        ({"payoffs": lambda x, p: p["cots"] * x}, "cost"),
        ({"start": []}, "start must hold"),
        ({"start": [1.0, np.nan]}, r"start\[1\] must be a finite"),
        ({"lower": [0.0, 0.0, 0.0]}, "does not broadcast"),
        ({"lower": 2.0, "upper": 1.0}, "at least lower"),
        ({"parameters": {"cost": "high"}}, "cost must be numeric"),
        ({"parameters": [1.0]}, "table of numbers"),
        ({"uper": 1.0}, "upper"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    given = {"payoffs": lambda x, p: -(x**2), "start": [1.0, 1.0], "parameters": {"cost": 1.0}}
    with pytest.raises(dm.InputError, match=cause):
        dm.Game(**given | changes)
