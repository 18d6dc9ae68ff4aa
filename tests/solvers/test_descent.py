"""Descent on functions whose minima are known in closed form, some with holes in their domain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from diffmarket.solvers.descent import Trial, descend


def run(function, start, inside=lambda x: True, limit=None):
    def evaluate(x):
        slack, tilt = limit(x) if limit else (np.empty(0), np.empty((0, len(x))))
        return Trial(x.copy(), *function(x), slack, tilt) if inside(x) else None

    best, converged = descend(evaluate, evaluate(np.array(start, float)))
    assert converged
    assert inside(best.x)
    return best.x


def distance_to(target, scale=1.0, constant=0.0):
    return lambda x: (constant + scale * np.sum((x - target) ** 2), 2 * scale * (x - target))


@pytest.mark.parametrize(("scale", "constant"), [(1e-12, 0.0), (1e12, 0.0), (1.0, 1e4)])
def test_the_size_of_the_function_does_not_matter(scale, constant):
    found = run(distance_to([0.3, 1.4, -1.0], scale, constant), [0.9, 0.1, 0.5])
    assert_allclose(found, [0.3, 1, 0], atol=1e-6)


def test_rosenbrock():
    found = run(lambda x: (rosen(4 * x - 2), 4 * rosen_der(4 * x - 2)), [0.2, 0.75])
    assert_allclose(found, 0.75, atol=1e-7)


def test_a_step_over_the_edge_is_backed_out_of():
    found = run(distance_to([0.52, 0.5]), [0.5, 0.5], lambda x: x[0] < 0.55)
    assert_allclose(found, [0.52, 0.5], atol=1e-7)


@pytest.mark.parametrize("size", [1, 2, 6])
def test_it_slides_along_a_flat_edge(size):
    normal = np.arange(1.0, size + 1) / np.arange(1.0, size + 1).sum()
    target = np.full(size, 0.8)
    found = run(distance_to(target), np.linspace(0.1, 0.3, size), lambda x: normal @ x < 0.5)
    assert_allclose(found, target - 0.3 * normal / (normal @ normal), atol=2e-4)


def test_it_slides_around_an_edge_that_bends_inward():
    found = run(distance_to([0.6, 0.8]), [0.4, 0.05], lambda x: x @ x < 0.25)
    assert_allclose(found, [0.3, 0.4], atol=1e-3)


def test_it_slides_around_a_hole():
    found = run(distance_to([0.15, 0.2]), [0.9, 0.1], lambda x: x @ x > 0.25)
    assert_allclose(found, [0.3, 0.4], atol=1e-3)


def test_it_finds_the_corner_of_an_edge_and_a_bound():
    found = run(lambda x: (x @ [2, 1], np.array([2.0, 1])), [0.9, 0.6], lambda x: x.sum() > 0.5)
    assert_allclose(found, [0, 0.5], atol=1e-5)


def test_a_limit_is_reached_from_outside():
    def limit(x):
        return np.array([0.25 - x @ x]), -2 * x[None]

    assert_allclose(run(distance_to([0.6, 0.8]), [1.0, 0.2], limit=limit), [0.3, 0.4], atol=1e-6)


def test_a_minimum_in_a_corner_of_the_function():
    found = run(lambda x: (abs(x - 0.37).sum(), np.sign(x - 0.37)), [0.9, 0.1])
    assert_allclose(found, 0.37, atol=1e-6)
