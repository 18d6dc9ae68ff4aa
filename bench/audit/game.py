"""Seeded random games at everyday and extreme scales, judged by NumPy and SciPy alone.

The argument, if any, is the number of games in each family.
"""

from bench import harness  # isort: skip

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize, root

import diffmarket as dm


class Family(NamedTuple):
    """Games at unit scale, with variables in [0, upper]. `payoffs` broadcasts over leading axes."""

    name: str
    shape: tuple[int, int]
    payoffs: Callable  # (x, parameters, numpy or jax.numpy) -> payoffs
    draw: Callable  # generator -> parameters, upper


def oligopoly(x, p, xp):
    output = x[..., 0]
    price = (p["size"] / output.sum(axis=-1, keepdims=True)) ** p["flexibility"]
    return (price - p["cost"]) * output - output ** p["power"] / p["power"]


def draw_oligopoly(rng):
    given = {"size": 10 ** rng.uniform(0, 2), "flexibility": rng.uniform(0.3, 0.95)}
    given |= {"cost": rng.uniform(0, 3, 5), "power": rng.uniform(1.3, 3, 5)}
    return given, rng.uniform(0.3, 8, (5, 1))


def rippled(x, p, xp):
    output = x[..., 0]
    margin = p["margin"] - output.sum(axis=-1, keepdims=True)
    return margin * output + p["height"] * xp.sin(p["frequency"] * output)


def draw_rippled(rng):
    given = {"margin": rng.uniform(4, 10, 3), "height": 10 ** rng.uniform(-2, 0, 3)}
    return given | {"frequency": rng.uniform(1, 8, 3)}, rng.uniform(1, 8, (3, 1))


def two_markets(x, p, xp):
    revenue = (x * (p["margin"] - x.sum(axis=-2, keepdims=True))).sum(axis=-1)
    return revenue - p["bend"] * x.sum(axis=-1) ** 2 + p["joint"] * xp.log1p(x.prod(axis=-1))


def draw_two_markets(rng):
    given = {"margin": rng.uniform(0, 10, (2, 2)), "bend": 10 ** rng.uniform(-1, 1, 2)}
    return given | {"joint": rng.uniform(-4, 4, 2)}, rng.uniform(0.5, 5, (2, 2))


FAMILIES = [
    Family("oligopoly with capacities", (5, 1), oligopoly, draw_oligopoly),
    Family("payoffs with many peaks", (3, 1), rippled, draw_rippled),
    Family("two variables a player", (2, 2), two_markets, draw_two_markets),
]


def regret(family, x, given, upper):
    """The largest relative gain that a dense grid, polished by L-BFGS-B, finds for any player."""
    players, variables = family.shape
    line = np.linspace(0, 1, 4001 if variables == 1 else 81)
    grid = np.stack(np.meshgrid(*[line] * variables), axis=-1).reshape(-1, variables)
    payoffs, gains = family.payoffs(x, given, np), []
    for i in range(players):

        def loss(choice, i=i):
            mine = np.arange(players)[:, None] == i
            return -family.payoffs(np.where(mine, choice[..., None, :], x), given, np)[..., i]

        best = (grid * upper[i])[np.nanargmin(loss(grid * upper[i]))]
        gains.append(-minimize(loss, best, bounds=[(0, top) for top in upper[i]]).fun - payoffs[i])
    return max(gains) / (abs(payoffs).max() + 1e-9)


def scipy_finds_one(family, given, upper, rng):
    """Whether any of twenty starts of `root` reaches an equilibrium."""
    size, owner = upper.size, np.repeat(np.arange(len(upper)), upper.shape[1])

    def residual(flat):
        x = np.clip(flat, 1e-12, None) + 1e-30j * np.eye(size)
        slopes = family.payoffs(x.reshape(size, *family.shape), given, np).imag * 1e30
        return flat - np.clip(flat + slopes[np.arange(size), owner], 0, upper.ravel())

    for _ in range(20):
        found = root(residual, rng.uniform(0, upper).ravel())
        x = np.clip(found.x.reshape(family.shape), 0, upper)
        if found.success and regret(family, x, given, upper) < 1e-7:
            return True
    return False


def audit(family, games, rng):
    def scaled(x, p):
        return p["money"] * family.payoffs(x / p["quantity"], p, jnp)

    studies = [family.draw(rng) for _ in range(games)]
    uppers = np.array([upper for _, upper in studies])
    extreme = np.arange(games) % 2
    quantity, money = 10 ** (extreme * rng.uniform(-8, 8, (2, games)))
    # One start in five is on the lower bounds.
    starts = rng.uniform(0, uppers) * (rng.random((games, 1, 1)) > 0.2)
    parameters = studies[0][0] | {"money": 1.0, "quantity": 1.0}
    game = dm.Game(scaled, starts[0], lower=0.0, upper=uppers[0], parameters=parameters)
    counts = dict.fromkeys(["solved", "deviation", "not-converged", "wrong", "missed"], 0)
    for (given, upper), start, size, worth in zip(studies, starts, quantity, money, strict=True):
        changes = {"start": start * size, "upper": upper * size, "quantity": size, "money": worth}
        result = dm.solve(game.replace(given | changes))
        counts[status := str(result.status)] += 1
        if status == "solved":
            x = np.asarray(result.strategy) / size
            counts["wrong"] += not regret(family, x, given, upper) < 1e-7
        else:
            counts["missed"] += scipy_finds_one(family, given, upper, rng)
    return [family.name, games, *counts.values()]


def main(games=1000):
    header = ["family", "games", "`solved`", "`deviation`", "`not-converged`", "solved wrongly"]
    header += ["not solved, and SciPy finds one"]
    with np.errstate(all="ignore"):
        rows = [audit(kind, games, np.random.default_rng(i)) for i, kind in enumerate(FAMILIES)]
    harness.print_table(header, rows)
    if any(row[5] or row[6] > 0.02 * (row[2] + row[6]) for row in rows):
        raise SystemExit("the audit failed")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
