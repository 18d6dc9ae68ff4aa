"""`sensitivity` against a closed form, on a kink and on a jump."""

import numpy as np
import pytest

import diffmarket as dm
from tests.engine.auction import Auction

MARKET = Auction({"West": 1.0, "East": 4.0, "Coast": 9.0}, 11.0)


def test_the_axes_are_the_outputs_and_then_the_parameters():
    found = dm.sensitivity(MARKET, of="output", wrt="cost")
    assert found.dims == ("firm", "wrt_firm")
    assert found.wrt_firm.values.tolist() == ["West", "East", "Coast"]
    cost, output = np.array([1, 4, 9]), np.array([6, 3, 2])
    expected = (output[:, None] / 11 - np.eye(3)) * output / (2 * cost)
    np.testing.assert_allclose(found, expected, rtol=1e-11)
    assert not found.kink.any()
    one = dm.sensitivity(MARKET, of="output.East", wrt="cost")
    np.testing.assert_allclose(one, expected[1], rtol=1e-11)


def test_a_kink_gives_the_slope_for_a_rise_and_says_so():
    on_the_cap = MARKET.replace(cap=float(dm.solve(MARKET).price))
    found = dm.sensitivity(on_the_cap, of="capped", wrt="demand")
    assert (found.item(), found.kink.item()) == (0, True)
    assert "one-sided" in found.message
    below = dm.sensitivity(MARKET.replace(cap=36.1), of="capped", wrt="demand")
    assert (below.item(), below.kink.item()) == (pytest.approx(72 / 11), False)


def test_at_a_jump_the_slope_is_from_the_side_that_joins_the_value():
    found = dm.sensitivity(MARKET.replace(cap=11.0), of="penalty", wrt="demand")
    assert (found.item(), found.kink.item()) == (pytest.approx(1), True)


def test_without_an_answer_there_is_no_derivative():
    found = dm.sensitivity(MARKET.replace(demand=101), of="capped", wrt="demand")
    assert np.isnan(found.item())
    assert (found.status, found.message) == ("infeasible", "1 MW cannot be served.")


@pytest.mark.parametrize(
    ("of", "wrt", "meant"), [("prise", "cost", "price"), ("price", "cots", "cost")]
)
def test_an_unknown_name_suggests_the_nearest(of, wrt, meant):
    with pytest.raises(dm.InputError, match=meant):
        dm.sensitivity(MARKET, of=of, wrt=wrt)
