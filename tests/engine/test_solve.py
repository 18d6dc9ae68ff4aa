"""`solve`, its statuses and its derivatives, on a market with a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmarket as dm
from diffmarket.engine.display import without_rounding
from tests.engine.auction import Auction

COST = {"West": 1.0, "East": 4.0, "<b>": 9.0}
MARKET = Auction(COST, 11.0)


def closed_form(cost, demand):
    return (demand / (cost**-0.5).sum()) ** 2


def price(cost, demand):
    return dm.solve(MARKET.replace(cost=cost, demand=demand)).price


def test_a_result_has_its_outputs_as_attributes_and_keeps_the_order_of_names():
    result = dm.solve(MARKET)
    assert (result.status, result.regret, result.units["price"]) == ("solved", 0, "$/MWh")
    assert result.price == pytest.approx(36, rel=1e-13)
    outputs = result.to_dict()["outputs"]
    assert list(outputs["output"]) == list(COST)
    assert list(outputs["output"].values()) == pytest.approx([6, 3, 2])
    with pytest.raises(AttributeError, match="it has: price"):
        _ = result.prize


def test_a_result_prints_with_units_and_names_stay_text():
    result = dm.solve(MARKET)
    assert "output (MW)" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()


def test_without_the_search_an_answer_is_unverified():
    result = dm.solve(MARKET.replace(temptation=3), verify=False)
    assert result.status == "unverified"
    assert np.isnan(result.regret)
    assert result.price == pytest.approx(36)


def test_a_deviation_says_who_gains_how_much_and_has_no_numbers():
    result = dm.solve(MARKET.replace(temptation=3))
    assert (result.status, result.regret) == ("deviation", pytest.approx(0.3))
    assert result.to_dict()["deviation"] == {"player": "firm <b>", "bid": 9, "gain": 3}
    assert all(np.isnan(value).all() for value in result.outputs.values())


def test_a_failure_has_the_markets_own_message():
    result = dm.solve(MARKET.replace(demand=107))
    assert (result.status, result.message) == ("infeasible", "7 MW cannot be served.")
    assert np.isnan(result.price)


def test_a_batch_has_a_status_for_each_element():
    def solve(cost, demand):
        return dm.solve(MARKET.replace({"cost.East": cost}, demand=demand))

    batch = jax.jit(jax.vmap(solve))(jnp.array([4.0, -4, 4, np.nan]), jnp.array([11.0, 11, 200, 1]))
    assert batch.status.tolist() == ["solved", "invalid", "infeasible", "invalid"]
    assert "cost must be positive" in batch[1].message
    np.testing.assert_allclose(batch.price, [36, np.nan, np.nan, np.nan])


def test_a_misspelt_status_is_an_error_and_not_false():
    with pytest.raises(dm.InputError, match="solved"):
        _ = dm.solve(MARKET).status == "sloved"


@pytest.mark.parametrize("derive", [jax.jacfwd, jax.grad, jax.hessian])
def test_derivatives_match_the_closed_form(derive):
    def both(cost, demand):
        return [derive(function, (0, 1))(cost, demand) for function in (price, closed_form)]

    found, expected = map(jax.tree.leaves, jax.jit(both)(jnp.array([1.0, 3.0, 7.0]), 9.0))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-11)


def test_replace_takes_names_and_positions_and_leaves_the_original():
    changed = MARKET.replace({"cost.East": 5, "cost[0]": 2})
    assert (changed.cost.tolist(), MARKET.cost.tolist()) == ([2, 5, 9], [1, 4, 9])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cost.East": -1}, r"cost.*must be positive"),
        ({"cost.Est": 1}, "East"),
        ({"cost[3]": 1}, r"cost\[3\]"),
        ({"demnad": 1}, "demand"),
        ({"demand": "high"}, "'high'"),
        ({"demand": np.nan}, "demand"),
        ({"demand": [1, 2]}, "demand"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(dm.InputError, match=cause):
        MARKET.replace(changes)


def test_a_study_in_place_of_its_market_is_pointed_out():
    with pytest.raises(dm.InputError, match=r"pass its \.market"):
        dm.solve(dm.read_study("two-stage"))


def test_rounding_prints_as_zero_and_a_small_market_keeps_its_digits():
    np.testing.assert_array_equal(without_rounding([-3.2e-10, 1e-3], 5000.0), [0, 1e-3])
    np.testing.assert_array_equal(
        without_rounding([-3.2e-10, np.nan, np.inf]), [-3.2e-10, np.nan, np.inf]
    )
