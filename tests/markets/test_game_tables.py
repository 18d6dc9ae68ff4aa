"""Players of unequal size and derived outputs, in every analysis, against a closed form.

Two Cournot firms own units with costs `cost * x + x² / 2`, and the price is 100 - Σx. While all
units run, the conditions are linear.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffmarket as dm

COST = {"south": np.array([10.0, 11.0, 12.0]), "north": np.array([14.0])}


def price(x, p):
    return p["intercept"] - sum(own.sum() for own in x.values())


def profits(x, p):
    return {
        name: ((price(x, p) - p["cost"][name] - own / 2) * own).sum() for name, own in x.items()
    }


def reported(x, p):
    sold = {name: own.sum() for name, own in x.items()}
    return {"price": price(x, p), "sold": sold, "margin": price(x, p) - p["cost"]["south"]}


def fleets(**more):
    start = {name: np.ones(len(cost)) for name, cost in COST.items()}
    parameters = {"intercept": 100.0, "cost": COST}
    return dm.Game(profits, start, lower=0.0, parameters=parameters, derived=reported, **more)


def outputs_at(intercept):
    owner = np.array([0, 0, 0, 1])
    slopes = 1 + (owner[:, None] == owner) + np.eye(4)
    return np.linalg.solve(slopes, intercept - np.concatenate(list(COST.values())))


def price_at(intercept):
    return intercept - outputs_at(intercept).sum()


def test_tables_keep_the_order_given_and_the_strategy_is_padded():
    result, x = dm.solve(fleets()), outputs_at(100.0)
    assert result.status == "solved"
    assert "NaN" not in result.message
    assert list(result.bids) == ["south", "north"]
    assert_allclose(result.bids["south"], x[:3], rtol=1e-10)
    assert_allclose(result.strategy, [x[:3], [x[3], np.nan, np.nan]], rtol=1e-10)
    assert_allclose(result.price, price_at(100.0), rtol=1e-10)
    sold = {"south": x[:3].sum(), "north": x[3]}
    assert result.to_dict()["outputs"]["sold"] == pytest.approx(sold)
    assert "north" in str(result)


def test_bounds_by_player():
    game = fleets(upper={"north": 5.0, "south": [1.0, 2.0, 3.0]})
    assert_allclose(dm.solve(game).price, 89.0)
    assert_allclose(dm.solve(game.replace({"upper.south[1]": 4.0})).price, 87.0)


def test_clear_and_best_response_take_tables():
    bids = {"north": [10.0], "south": [5.0, 5.0, 5.0]}
    assert_allclose(dm.clear(fleets(), bids).price, 75.0)
    assert_allclose(dm.best_response(fleets(), bids).bids["north"], [71 / 3], rtol=1e-7)


def test_players_of_one_size_still_get_an_array():
    seen = []
    dm.Game(lambda x, p: seen.append(x.shape) or -x.sum(axis=1), {"b": [1, 2], "a": [3, 4]})
    assert set(seen) == {(2, 2)}


def test_a_derived_output_is_differentiated_and_the_padding_harms_nothing():
    slope = price_at(101.0) - price_at(100.0)
    assert_allclose(dm.sensitivity(fleets(), of="price", wrt="intercept"), slope, rtol=1e-9)
    slopes = dm.sensitivity(fleets(), of="strategy", wrt="intercept")
    assert_allclose(slopes[0], (outputs_at(101.0) - outputs_at(100.0))[:3], rtol=1e-9)
    assert np.isnan(slopes[1, 1:]).all()


def test_a_derived_output_is_swept_saved_and_plotted(tmp_path):
    intercepts = np.linspace(80, 120, 9)
    swept = dm.sweep(fleets(), {"intercept": intercepts}, wrt=["intercept"])
    assert (swept.status == "solved").all()
    assert_allclose(swept.price, [price_at(x) for x in intercepts], rtol=1e-10)
    assert swept.sold.dims == ("intercept", "player")
    assert swept.margin.dims == ("intercept", "margin_entry")
    dm.write_results(swept, tmp_path / "swept.nc")
    assert dm.read_results(tmp_path / "swept.nc").equals(swept)
    prices, strategies = dm.plot(swept, outputs=["price", "strategy"]).axes
    assert_allclose(prices.lines[0].get_ydata(), swept.price)
    assert len(strategies.lines) == 4


@pytest.mark.slow
def test_a_derived_output_is_optimised_and_fitted():
    best = dm.optimize(fleets(), maximize="price", over={"intercept": (80, 120)})
    assert_allclose(best.result.price, price_at(120.0), rtol=1e-8)
    fit = dm.calibrate(
        fleets(), observed={"price": [price_at(93.0)]}, over={"intercept": (80, 120)}
    )
    assert_allclose(fit.parameters["intercept"], 93.0, rtol=1e-7)


@pytest.mark.slow
def test_the_cap_that_gives_a_price_is_optimised_and_fitted():
    def cap(x, p):
        return {"cap": 100 - price(x, p) - p["cap"]}

    game = fleets().replace(parameters={"intercept": 100.0, "cost": COST, "cap": 30.0})
    game = game.replace(constraints=cap, derived=lambda x, p: {"price": price(x, p)})

    def rent(result):
        return result.multiplier[0] * (100 - result.price)

    # A multiplier acts as a lower intercept, so the rent is a parabola in the cap.
    best = dm.optimize(game, maximize=rent, over={"cap": (15, 50)})
    assert_allclose(best.parameters["cap"], outputs_at(100.0).sum() / 2, rtol=1e-6)
    fit = dm.calibrate(game, observed={"multiplier.cap": [20.0]}, over={"cap": (15, 50)})
    assert_allclose(fit.parameters["cap"], outputs_at(80.0).sum(), rtol=1e-7)


@pytest.mark.slow
def test_tables_under_jit_vmap_and_grad():
    def price_of(intercept):
        return dm.solve(fleets().replace(intercept=intercept)).price

    intercepts = np.linspace(80, 120, 40)
    prices, slopes = jax.jit(jax.vmap(jax.value_and_grad(price_of)))(intercepts)
    assert_allclose(prices, [price_at(x) for x in intercepts], rtol=1e-10)
    assert_allclose(slopes, price_at(101.0) - price_at(100.0), rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"derived": lambda x, p: price(x, p)}, "derived must return a table"),
        ({"derived": lambda x, p: {"payoff": 1.0}}, "'payoff': that name is taken"),
        ({"derived": lambda x, p: {"status": 1.0}}, "'status': that name is taken"),
        ({"derived": lambda x, p: {"output": x}}, "one number for each name"),
        ({"derived": lambda x, p: {"price": "high"}}, "derived.price must return numbers"),
        ({"payoffs": lambda x, p: x}, "one number for south"),
        ({"payoffs": lambda x, p: {"south": 1.0}}, "north"),
        ({"payoffs": lambda x, p: jnp.sum(x)}, "a table by player"),
        ({"upper": {"south": [1.0, 2.0], "north": 1.0}}, "upper.south"),
    ],
)
def test_a_bad_table_names_its_fault(changes, cause):
    with pytest.raises(dm.InputError, match=cause):
        fleets().replace(**changes)
