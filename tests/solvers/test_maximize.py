"""Global maxima of functions whose peaks are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffmarket.solvers.maximize import maximize_on_grid, maximize_quadratic, scan_and_bisect

# Each function, where it is highest on [0, 1], and how high.
FUNCTIONS = [
    (lambda x: x * jnp.exp(-3 * x), 1 / 3, np.exp(-1) / 3),
    (lambda x: -abs(x - 0.4321), 0.4321, 0.0),
    (lambda x: x, 1.0, 1.0),
    (lambda x: -((x - 0.003) ** 2), 0.003, 0.0),
    # On the grid, the lower peak looks the higher.
    (lambda x: jnp.maximum(1 - (x - 0.2) ** 2, 1.001 - 100 * (x - 0.775) ** 2), 0.775, 1.001),
    (lambda x: jnp.where(x < 0.61, x, -jnp.inf), 0.61, 0.61),
    (lambda x: jnp.where(x < 0.337, 0.0, 2 - x), 0.337, 1.663),
]
GRID = np.sort(np.append(np.linspace(0, 1, 21), [0.0, 0.6]))


@pytest.mark.parametrize("samples", [0, 4])
def test_smooth_kinked_edge_and_hidden_peaks(samples):
    functions, places, heights = zip(*FUNCTIONS, strict=True)

    def value(x):
        return jnp.stack([f(x[..., i]) for i, f in enumerate(functions)], axis=-1)

    grid = np.outer(GRID, np.ones(len(places)))
    found = jax.jit(lambda grid: maximize_on_grid(value, grid, samples=samples))(grid)
    np.testing.assert_allclose(found.at, places, atol=1e-6)
    np.testing.assert_allclose(found.value, heights, atol=1e-6)


def test_samples_find_a_second_peak_inside_the_bracket():
    def value(x):
        return jnp.maximum(-((x - 0.5) ** 2), 1 - 200 * abs(x - 0.541))

    np.testing.assert_allclose(maximize_on_grid(value, GRID), (0.541, 1.0), atol=1e-5)


def test_a_vertex_that_falls_on_a_sample_does_not_close_the_bracket():
    """A kink 2/7 or 4/9 of a cell from a grid point puts the first vertex at 1/5 or 2/5 of it."""
    places = (
        np.linspace(0.1, 0.9, 17)[:, None] + np.array([2 / 7, -2 / 7, 4 / 9, -4 / 9]) / 20
    ).ravel()
    grid = np.outer(np.linspace(0, 1, 21), np.ones(len(places)))
    found = maximize_on_grid(lambda x: 100 - abs(x - places), grid)
    np.testing.assert_allclose(found.at, places, atol=1e-7)


def test_nan_loses():
    found = maximize_on_grid(lambda x: jnp.sqrt(x - 0.3) - x, GRID)
    np.testing.assert_allclose(found, (0.55, -0.05), atol=1e-7)
    assert maximize_on_grid(lambda x: x * jnp.nan, GRID).value == -np.inf


def test_a_flat_peak_is_not_refined():
    found = maximize_on_grid(lambda x: -1e-9 * (x - 0.41) ** 2, GRID, flat=1e-10)
    assert found.at == GRID[9]


@pytest.mark.parametrize(("function", "place", "height"), FUNCTIONS[:5] + FUNCTIONS[6:])
def test_bisection_finds_the_same_peaks_and_repeats_no_point(function, place, height):
    points, values = scan_and_bisect(function, GRID, 1e-12)
    assert (np.diff(points[np.isfinite(points)]) > 0).all()
    np.testing.assert_allclose([points[values.argmax()], values.max()], [place, height], atol=1e-6)


@pytest.mark.parametrize(
    ("curvature", "high", "expected"),
    [(-1, np.inf, (1, 1)), (-1, 0.5, (0.5, 0.75)), (1, 2.0, (2, 8)), (1, np.inf, (np.inf, np.inf))],
)
def test_quadratics(curvature, high, expected):
    found = maximize_quadratic(lambda x: 2 * x + curvature * x**2, jnp.array(0.25), 0.0, high)
    np.testing.assert_allclose(found, expected)
