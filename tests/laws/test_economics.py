"""Laws that hold in every market: accounts add up, and units and order do not matter."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffmarket as dm
from diffmarket.markets import MARKETS, market_class
from tests.laws.specimen import UNITS

fractions = st.floats(0, 1)
factors = st.floats(-3, 3).map(lambda power: 10.0**power)


def moved(specimen, market, fraction):
    low, high = specimen.span
    return market.replace({specimen.parameter: low + fraction * (high - low)})


def assert_same(specimen, got, expected, reference, name):
    """Equal to the specimen's tolerance, relative to the largest output in the same unit."""
    alike = [key for key, unit in reference.units.items() if unit == reference.units[name]]
    size = max(np.nanmax(np.abs(reference.outputs[key]), initial=0) for key in alike)
    np.testing.assert_allclose(got, expected, 0, specimen.rtol * size, err_msg=name)


def test_every_market_has_a_specimen(specimens):
    assert {type(specimen.build()) for specimen in specimens} == {
        dm.Game,
        *map(market_class, MARKETS),
    }


@settings(max_examples=10)
@given(fractions)
def test_the_accounts_add_up(specimen, market, fraction):
    market = moved(specimen, market, fraction)
    result = dm.solve(market)
    assert result.status == "solved"
    assert 0 <= result.regret <= market.tolerance
    np.testing.assert_allclose(*specimen.identity(market, result), rtol=1e-9)


@settings(max_examples=8)
@given(factors, factors)
def test_units_do_not_matter(specimen, market, result, quantity, price):
    other = dm.solve(specimen.rescaled(market, quantity, price))
    assert other.status == "solved"
    for name, unit in result.units.items():
        # A game does not know its units: here they are a quantity, money and a price.
        own = {"strategy": (1, 0), "payoff": (1, 1), "multiplier": (0, 1)}
        powers = own.get(name) or UNITS[unit]
        back = np.asarray(other.outputs[name]) / (quantity ** powers[0] * price ** powers[1])
        assert_same(specimen, back, result.outputs[name], result, name)


def test_order_does_not_matter(specimen, market, result):
    reordered, positions = specimen.reordered(market)
    other = dm.solve(reordered)
    assert other.status == "solved"
    for name, quantity in market.outputs().items():
        expected = np.asarray(result.outputs[name])
        for axis, dim in enumerate(quantity.dims):
            expected = expected.take(positions[dim], axis) if dim in positions else expected
        assert_same(specimen, other.outputs[name], expected, result, name)


def test_the_bids_clear_to_the_same_outputs_and_answer_each_other(specimen, market, result):
    if result.bids is None:
        for function in dm.clear, dm.best_response:
            with pytest.raises(dm.InputError, match="no strategic players"):
                function(market, np.zeros(1))
        return
    cleared = dm.clear(market, result.bids)
    assert specimen.output.split("[")[0].split(".")[0] in cleared.outputs
    for name, value in cleared.outputs.items():
        assert_same(specimen, value, result.outputs[name], result, name)
    replies = dm.best_response(market, result.bids)
    assert replies.regret <= market.tolerance
    size = max(np.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(result.bids))
    for reply, bid in zip(*map(jax.tree.leaves, (replies.bids, result.bids)), strict=True):
        np.testing.assert_allclose(reply, bid, 1e-4, 1e-6 * size)
