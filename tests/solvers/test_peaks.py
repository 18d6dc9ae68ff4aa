"""Global maxima of functions whose peaks are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np

from diffmarket.solvers.peaks import highest_points

# Each function, where it is highest on [0, 1], and how high.
FUNCTIONS = [
    (lambda x: x * jnp.exp(-3 * x), 1 / 3, np.exp(-1) / 3),
    (lambda x: -abs(x - 0.4321), 0.4321, 0.0),
    (lambda x: x, 1.0, 1.0),
    (lambda x: -((x - 0.003) ** 2), 0.003, 0.0),
    # On the grid, the lower peak looks the higher.
    (lambda x: jnp.maximum(1 - (x - 0.2) ** 2, 1.001 - 100 * (x - 0.775) ** 2), 0.775, 1.001),
    (lambda x: jnp.where(x < 0.61, x, -jnp.inf), 0.61, 0.61),
]


def test_smooth_kinked_edge_and_hidden_peaks():
    functions, places, heights = zip(*FUNCTIONS, strict=True)

    def value(x):
        return jnp.stack([f(x[..., i]) for i, f in enumerate(functions)], axis=-1)

    points = np.sort(np.append(np.linspace(0, 1, 21), [0.0, 0.6]))
    found = jax.jit(highest_points, static_argnums=0)(value, np.outer(points, np.ones(len(places))))
    np.testing.assert_allclose(found.at, places, atol=1e-6)
    np.testing.assert_allclose(found.value, heights, atol=1e-6)
