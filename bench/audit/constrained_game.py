"""Seeded random games with shared constraints and unequal players, judged by NumPy and SciPy.

The argument, if any, is the number of games in each family.
"""

from bench import harness  # isort: skip

import sys
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import root

import diffmarket as dm
from bench.baselines.shared_constraints import best_feasible, quadratic_game


class Family(NamedTuple):
    """Games at unit scale, with the variables end to end in [0, upper]."""

    name: str
    sizes: tuple[int, ...]
    payoffs: Callable  # (x, parameters, numpy or jax.numpy) -> payoffs
    draw: Callable  # generator -> parameters, upper
    equalities: int = 0
    is_linear: bool = False  # whether Lemke's method applies

    @property
    def owns(self):
        return np.repeat(np.eye(len(self.sizes)), self.sizes, axis=1)


def rows(x, p):
    return p["rows"] @ x + p["bends"] @ x**2 - p["limits"]


def draw_rows(rng, upper, count, bent=False, signed=True):
    """Rows that are sometimes repeated, tight at the same point, or impossible to meet."""
    shape, inside = (count, len(upper)), rng.uniform(0, upper) * (rng.random(len(upper)) > 0.2)
    given = {"rows": rng.uniform(-1 if signed else 0, 1, shape) * (rng.random(shape) > 0.2)}
    given |= {"bends": bent * rng.uniform(0, 1, shape), "limits": np.zeros(count)}
    room = rng.choice([0.0, 0.3, -3.0], count, p=[0.2, 0.75, 0.05]) * rng.random(count)
    given["limits"] = rows(inside, given) + room + 1e-3 * bent
    if count > 1 and rng.random() < 0.15:
        for part in given.values():
            part[0] = 2 * part[1]
    return given


def quadratic(sizes):
    owns = np.repeat(np.eye(len(sizes)), sizes, axis=1)

    def payoffs(x, p, xp):
        return owns @ (x * (p["margin"] - (p["slopes"] * (1 - owns.T @ owns / 2)) @ x))

    return payoffs


def draw_quadratic(rng):
    factor, skew = rng.normal(size=(7, rng.choice([3, 7, 7]))), rng.normal(size=(7, 7))
    owner, upper = np.repeat(range(3), (4, 2, 1)), rng.uniform(0.3, 3, 7)
    slopes = factor @ factor.T / 3 + (skew - skew.T) * (owner[:, None] != owner) / 2
    return {"slopes": slopes, "margin": rng.normal(2, 2, 7)} | draw_rows(rng, upper, 4), upper


def draw_fleets(rng):
    upper, owner = rng.uniform(0.05, 0.6, 25), np.repeat(range(2), (18, 7))
    slopes = rng.uniform(0.2, 2) * (1.0 + (owner[:, None] == owner))
    given = {"slopes": slopes, "margin": rng.uniform(1, 10, 25)}
    return given | draw_rows(rng, upper / 2, 2, signed=False), upper


def isoelastic(x, p, xp):
    owns = np.repeat(np.eye(3), (3, 2, 1), axis=1)
    price = (p["size"] / (x.sum() + 1e-3)) ** p["flexibility"]
    return owns @ ((price - p["cost"]) * x - p["steep"] * x**2)


def draw_isoelastic(rng):
    given = {"size": 10 ** rng.uniform(0, 2), "flexibility": rng.uniform(0.3, 0.95)}
    given |= {"cost": rng.uniform(0, 3, 6), "steep": rng.uniform(0, 1, 6) * (rng.random() < 0.7)}
    upper = rng.uniform(0.3, 5, 6)
    return given | draw_rows(rng, upper / 2, 3, bent=True), upper


def rippled(x, p, xp):
    owns = np.repeat(np.eye(2), (2, 1), axis=1)
    return owns @ ((p["margin"] - x.sum()) * x + p["height"] * xp.sin(p["frequency"] * x))


def draw_rippled(rng):
    given = {"margin": rng.uniform(4, 10, 3), "height": 10 ** rng.uniform(-2, 0, 3)}
    given, upper = given | {"frequency": rng.uniform(1, 8, 3)}, rng.uniform(1, 5, 3)
    return given | draw_rows(rng, upper / 2, 1, signed=False), upper


FAMILIES = [
    Family("quadratic, with an equality", (4, 2, 1), quadratic((4, 2, 1)), draw_quadratic, 1, True),
    Family("18 and 7 units with linear costs", (18, 7), quadratic((18, 7)), draw_fleets, 0, True),
    Family("oligopoly with curved constraints", (3, 2, 1), isoelastic, draw_isoelastic),
    Family("payoffs with many peaks", (2, 1), rippled, draw_rippled),
]


def split(family, values):
    """The inequalities' entries and the equalities'."""
    first = len(values) - family.equalities
    return values[:first], values[first:]


def marginal_losses(family, given, x):
    """The slopes of the owners' payoffs and of the rows, by complex steps."""
    steps = x + 1e-30j * np.eye(len(x))
    slopes = np.array([family.payoffs(y, given, np) for y in steps]).imag * 1e30
    return -(slopes.T * family.owns).sum(axis=0), given["rows"] + 2 * given["bends"] * x


def residual(family, given, upper, unknowns):
    x, multiplier = np.split(unknowns, [len(upper)])
    loss, gradients = marginal_losses(family, given, np.clip(x, 0, None))
    slack, gap = split(family, -rows(x, given))
    own = x - np.clip(x - loss - multiplier @ gradients, 0, upper)
    return np.concatenate([own, np.minimum(slack, split(family, multiplier)[0]), gap])


def best_payoffs(family, given, upper, x, rng):
    """Each player's best feasible payoff by SLSQP; with few variables, from a cloud's best too."""
    best = []
    for player, mine in enumerate(family.owns > 0):

        def whole(choice, mine=mine):
            return np.where(mine, np.pad(choice, (mine.argmax(), mine[::-1].argmax())), x)

        def payoff(choice, player=player):
            return family.payoffs(whole(choice), given, np)[player]

        def part(choice, kind, mine=mine):
            used = split(family, (abs(given["rows"]) + given["bends"])[:, mine].any(axis=1))[kind]
            return np.append(split(family, rows(whole(choice), given))[kind][used], [-1][kind:])

        cloud = rng.uniform(0, upper[mine], (400 if family.payoffs is rippled else 1, mine.sum()))
        starts = sorted(cloud, key=lambda y: 1e3 * part(y, 0).max().clip(0) - payoff(y))[:4]
        kinds = [lambda y, kind=kind: part(y, kind) for kind in (0, 1)]
        best.append(best_feasible(payoff, *kinds, [x[mine], *starts], upper[mine]))
    return np.array(best)


def is_equilibrium(family, given, upper, unknowns, rng):
    x = unknowns[: len(upper)]
    error = abs(residual(family, given, upper, unknowns)).max() / (1 + abs(unknowns).max())
    if not error < 1e-8:
        return False
    payoffs = family.payoffs(x, given, np)
    return (best_payoffs(family, given, upper, x, rng) - payoffs).max() < 1e-6 * (1 + max(payoffs))


def exists(family, given, upper, rng):
    """Whether a point is feasible, and whether an equilibrium is found: by Lemke, or by SciPy."""
    if family.is_linear:
        keys = given["slopes"], given["margin"], upper, given["rows"], given["limits"]
        return (quadratic_game(*keys, family.equalities) is not None,) * 2
    starts = rng.uniform(0, upper, (20, len(upper)))
    if best_feasible(lambda y: 0, lambda y: rows(y, given), lambda y: y[:0], starts[:3], upper) < 0:
        return False, False
    starts = np.hstack([starts, rng.random((20, len(given["limits"])))])
    ends = (root(lambda z: residual(family, given, upper, z), start).x for start in starts)
    return True, any(is_equilibrium(family, given, upper, z, rng) for z in ends)


def build(family, given, upper):
    """The game, with `quantity`, `money` and `weight` as the units of x, payoffs and rows."""

    def flat(x, p):
        return jnp.concatenate(list(x.values())) / p["quantity"]

    def part(kind):
        return lambda x, p: split(family, p["weight"] * rows(flat(x, p), p))[kind]

    return dm.Game(
        lambda x, p: p["money"] * family.payoffs(flat(x, p), p, jnp),
        by_player(family, upper / 2),
        lower=0.0,
        upper=by_player(family, upper),
        parameters=given | {"money": 1.0, "quantity": 1.0, "weight": np.ones(len(given["limits"]))},
        constraints=part(0),
        equalities=part(1) if family.equalities else None,
    )


def by_player(family, values, prefix=""):
    return {f"{prefix}firm {i}": values[mine > 0] for i, mine in enumerate(family.owns)}


def judge(family, game, seed):
    """The status of one game, and what is wrong with it, if anything."""
    rng = np.random.default_rng(seed)
    given, upper = family.draw(rng)
    quantity, money, *weight = 10 ** (seed % 2 * rng.uniform(-6, 6, 2 + len(given["limits"])))
    start = rng.uniform(0, upper) * (rng.random() > 0.2 * (1 - seed % 2))
    changes = given | {"quantity": quantity, "money": money, "weight": weight}
    changes |= by_player(family, start * quantity, "start.")
    game = game.replace(changes | by_player(family, upper * quantity, "upper."))
    result = dm.solve(game)
    if result.status != "solved":
        feasible, found = exists(family, given, upper, rng)
        if result.status == "infeasible":
            return "infeasible", "wrong" if feasible else ""
        return str(result.status), "missed" if found or not feasible else ""
    x = np.concatenate(list(result.bids.values())) / quantity
    unknowns = np.concatenate([x, result.multiplier * np.array(weight) / money])
    if not is_equilibrium(family, given, upper, unknowns, rng):
        return "solved", "wrong"
    # Away from the equilibrium, where a best reply has to move along the constraints.
    other = np.clip(x + 0.1 * upper * rng.normal(size=len(x)), 0, upper)
    replies = list(dm.best_response(game, by_player(family, other * quantity)).bids.values())
    for i, best in enumerate(best_payoffs(family, given, upper, other, rng)):
        moved = other.copy()
        moved[family.owns[i] > 0] = replies[i] / quantity
        if best > -np.inf and not family.payoffs(moved, given, np)[i] > best - 1e-6 * (
            1 + abs(best)
        ):
            return "solved", "poor reply"
    return "solved", ""


def main(games=300):
    statuses, faults = ["solved", "infeasible", "deviation", "not-converged"], ["wrong", "missed"]
    table = []
    for family in FAMILIES:
        game = build(family, *family.draw(np.random.default_rng(0)))
        with np.errstate(all="ignore"):
            counts = Counter(word for seed in range(games) for word in judge(family, game, seed))
        table.append([family.name, *(counts[key] for key in [*statuses, *faults, "poor reply"])])
    header = ["family", *(f"`{status}`" for status in statuses), "wrong", "missed", "poor replies"]
    harness.print_table(header, table)
    if any(row[5] or row[6] > 0.02 * games for row in table):
        raise SystemExit("the audit failed")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
