"""The walk away from a candidate, against a dense scan in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.lone_peak import Step, gain_at_lone_peak

AWAY = np.concatenate([[1e-4, 7e-4], np.geomspace(2.2e-3, 0.1, 7)[:-1], np.linspace(0.1, 1, 15)])


def walk(function, count, error=0.0, trials=AWAY.size):
    def trial(number, state, before):
        away = jnp.asarray(AWAY)[number]
        return state, Step(away, function(0.0) - function(away), error, number == len(AWAY) - 1)

    return np.asarray(jax.jit(lambda: gain_at_lone_peak(trial, (), jnp.ones(count), trials))())


def test_the_gain_of_a_parabola_is_its_vertex():
    slope = np.array([-1.0, 0.0, 1e-5, 1e-4])
    gain = walk(lambda t: slope * t - t * t, 4)
    np.testing.assert_allclose(gain, np.maximum(slope, 0) ** 2 / 4, rtol=1e-6, atol=1e-15)


def test_no_kink_that_leads_higher_passes():
    random, count = np.random.default_rng(0), 4000
    place = 10 ** random.uniform(-4, -1.5, count)
    bend = place * 10 ** random.uniform(-3, 1.5, count)
    highest = (bend > 2 * place) * (bend**2 / 4 - bend * place)
    passed = walk(lambda t: bend * jnp.maximum(t - place, 0) - t * t, count) <= 1e-10
    assert (highest > 0).sum() > 500
    assert passed.sum() > 1000
    assert not (passed & (highest > 1e-10)).any()


def test_a_second_peak_a_hole_a_rough_value_and_an_unfinished_walk_show_nothing():
    def bump(t):
        return 0.2 * jnp.exp(-(((t - 0.6) / 0.1) ** 4)) - t * t + jnp.zeros(1)

    assert np.isnan(walk(bump, 1))
    assert np.isnan(walk(lambda t: jnp.where(t > 0.5, jnp.nan, -t * t) + jnp.zeros(1), 1))
    assert np.isnan(walk(lambda t: jnp.zeros(1) - t * t, 1, error=1e-3))
    assert np.isnan(walk(lambda t: jnp.zeros(1) - t * t, 1, trials=10))
