import jax.numpy as jnp
import numpy as np
import pytest

from diffmarket.solvers.loops import iterate, multistart


@pytest.mark.parametrize(("most_steps", "expected"), [(9, [16, 64]), (2, [4, 16]), (0, [1, 4])])
def test_iteration_ends_with_the_last_lane_or_at_the_cap(most_steps, expected):
    found = iterate(lambda x: 2 * x, lambda x: x < 10, jnp.array([1, 4]), most_steps)
    assert found.tolist() == expected


@pytest.mark.parametrize(
    ("scores", "chosen"),
    [
        ([False, True, True], 1),
        ([0.0, 1.0, 5.0], 1),
        ([0.2, np.nan, 0.5, 0.5], 2),
        ([-np.inf, np.nan], -1),
    ],
)
def test_multistart_takes_the_first_good_start_or_else_the_best(scores, chosen):
    scores = jnp.array(scores)
    assert multistart(lambda i: (i, scores[i]), len(scores), jnp.array(-1))[0] == chosen
