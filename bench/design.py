"""`optimize` and `calibrate` with 50 free parameters, beside SciPy with finite differences.

Both sides have one start. SciPy works in well-scaled variables, starts each equilibrium from that
scenario's last, and is stopped as soon as its objective is as good as ours to six digits.
"""

from bench import harness  # isort: skip

import sys

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares, minimize

import diffmarket as dm
from bench.baselines import flexible, two_stage

FIRMS, AGREEMENT = 50, 1e-6


class ReachedError(Exception):
    """SciPy has matched the objective."""


def until(target, solve):
    """The time SciPy takes to reach `target`, and the value it has then."""
    seen = []

    def watch(value):
        seen.append(value)
        if value <= target * (1 + AGREEMENT):
            raise ReachedError
        return value

    def run():
        try:
            solve(watch)
        except ReachedError:
            return seen[-1]
        raise SystemExit(f"SciPy ended at {min(seen)}, short of {target}")

    return harness.seconds(run)


def design(hours):
    """Each firm's size, the inverse of its cost, for the least system cost plus building cost."""
    rng, half = np.random.default_rng(0), FIRMS // 2
    start = np.repeat([2.0, 6.0], half)
    building = np.repeat([1700.0, 700.0], half) * rng.uniform(0.8, 1.25, FIRMS)
    loads = 1200 + 250 * np.sin(np.arange(hours) * np.pi / 12) + rng.normal(0, 40, hours)
    winds, low, high = rng.uniform(200, 500, hours), 0.25, 25.0

    def study(cost, load, wind):
        return flexible.Study(cost[:half], cost[half:], 0.33, load, 180.0, wind, 80.0)

    def outlay(cost):
        return (building * (start / cost) ** 2 / start).sum() / 4

    def total(result, chosen):
        parts = chosen["inflexible_cost"], chosen["flexible_cost"]
        return result.system_cost + outlay(jnp.concatenate(parts))

    market = dm.Flexible(**study(start.tolist(), loads[0], winds[0]).keywords())
    over = dict.fromkeys(["inflexible_cost", "flexible_cost"], (low, high))
    table = {"demand.mean": loads, "wind.mean": winds} if hours > 1 else None
    ours = harness.warm(
        lambda: dm.optimize(market, minimize=total, over=over, scenarios=table, starts=1)
    )
    roots, hourly = [None] * hours, list(zip(loads.tolist(), winds.tolist(), strict=True))

    def objective(logs):
        cost, system = np.exp(logs).tolist(), 0.0
        for hour, (load, wind) in enumerate(hourly):
            roots[hour] = flexible.solve(own := study(cost, load, wind), roots[hour])
            system += flexible.outputs(own, roots[hour])["system_cost"]
        return system / hours + outlay(np.exp(logs))

    def by_scipy(watch):
        bounds, options = [np.log([low, high])] * FIRMS, {"eps": 1e-6, "ftol": 1e-13, "gtol": 0}
        minimize(lambda x: watch(objective(x)) / 1e3, np.log(start), bounds=bounds, options=options)

    return ours, ours[2].objective, until(ours[2].objective, by_scipy)


def calibration(hours):
    """Each firm's cost, from its noisy day-ahead sales and both prices."""
    rng = np.random.default_rng(0)
    true, start, charge = rng.uniform(0.8, 1.6, FIRMS), np.full(FIRMS, 1.2), 0.05
    loads = 1000 + 250 * np.sin(np.arange(hours) * np.pi / 12) + rng.normal(0, 40, hours)
    noise = {"price_day_ahead": 0.2, "price_real_time": 0.2, "output_day_ahead": 0.5}
    levels = np.repeat(list(noise.values()), [1, 1, FIRMS])
    roots = [two_stage.guess(true, load + 500) for load in loads]

    def predicted(cost):
        rows = []
        for hour, load in enumerate(loads.tolist()):
            roots[hour], *prices = two_stage.solve(
                roots[hour], cost.tolist(), load + 500, 2, charge
            )
            rows.append([*prices, *roots[hour][:-1]])
        return np.array(rows)

    seen = predicted(true) + rng.normal(0, levels, (hours, len(levels)))
    columns = seen[:, 0], seen[:, 1], seen[:, 2:]
    observed = {"demand[0]": loads, **dict(zip(noise, columns, strict=True))}
    market = dm.TwoStage(cost=start, demand=[1000.0, 500.0], spot_charge=charge)
    given = {"observed": observed, "over": {"cost": (0.3, 3)}, "noise": noise, "starts": 1}
    ours = harness.warm(lambda: dm.calibrate(market, **given))
    squares = np.sum((ours[2].residuals.to_numpy() / levels) ** 2)

    def by_scipy(watch):
        def residuals(cost):
            watch(np.sum((misfit := (predicted(cost) - seen) / levels) ** 2))
            return misfit.ravel()

        least_squares(residuals, start, bounds=(0.3, 3), diff_step=1e-6, ftol=1e-13, xtol=1e-13)

    return ours, squares, until(squares, by_scipy)


def main():
    harness.print_machine()
    cases = [
        ("`optimize`, `Flexible`", design, 168),
        ("`optimize`, `Flexible`", design, 48),
        ("`optimize`, `Flexible`", design, 1),
        ("`calibrate`, `TwoStage`", calibration, 12),
    ]
    rows = []
    for name, case, hours in cases:
        (spent, compiling, answer), objective, (baseline, reached) = case(hours)
        gap = abs(reached / objective - 1)
        if answer.status != "solved" or not gap < 2 * AGREEMENT:
            raise SystemExit(f"{name}: {answer.status}, {objective} against SciPy's {reached}")
        times = f"{baseline:.3g}", f"{spent:.3g}", f"{baseline / spent:.0f}×", f"{compiling:.0f}"
        rows.append([name, hours, *times, answer.evaluations, f"{gap:.0e}"])
        print(*rows[-1], file=sys.stderr)
    header = ["task", "scenarios", "SciPy, s", "diffmarket, s", "speed-up", "compiling, s"]
    harness.print_table([*header, "evaluations", "objectives differ by"], rows)


if __name__ == "__main__":
    main()
