"""Deviation searches and a multi-start solver on the payoffs of `renewables_oracle`."""

import numpy as np
from scipy.optimize import least_squares, minimize_scalar
from scipy.stats import qmc

from bench.baselines import renewables_oracle as oracle


def rough(study):
    """The oracle's rule to scan with."""
    count = study["renewable_suppliers"]
    if count > 3:
        return _sampled(study, 1024, chords=1)
    return {"nodes": 6, "chords": 3} if count == 2 else {"nodes": 3, "chords": 2}


def fine(study, chords=16):
    """The rule to measure with. Two suppliers get three nodes a standard deviation, or 32."""
    count, width = (
        study["renewable_suppliers"],
        study["capacity"]["high"] - study["capacity"]["low"],
    )
    if count > 3:
        return _sampled(study, 16_384, chords=2)
    if count == 3:
        return {"nodes": 10, "chords": min(chords, 24) // 3}
    return {"nodes": int(np.clip(3 * width / study["demand"]["std"], 32, 384)), "chords": chords}


def _sampled(study, points, chords):
    """Plain Sobol points in the capacities, with no strata."""
    unit = qmc.Sobol(study["renewable_suppliers"], seed=2026).random(points).T
    low, high = study["capacity"]["low"], study["capacity"]["high"]
    return {"capacities": low + (high - low) * unit, "chords": chords}


def peaks(value, grid, values):
    """Where `value` has its three highest local maxima, given its values on a sorted grid."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    rows = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    for row in sorted(rows, key=lambda row: -values[row])[:3]:
        low, high = grid[max(row - 1, 0)], grid[min(row + 1, len(grid) - 1)]
        found = minimize_scalar(
            lambda t, low=low, high=high: -max(value(low + t * (high - low)), -1e100),
            bounds=(0, 1),
            options={"xatol": 2e-2},
        )
        yield low + found.x * (high - low) if -found.fun > values[row] else grid[row]


def conventional_regret(study, price, cleared, load):
    """The largest gain over the payment without renewables, on a grid of 1,000 prices."""
    demand, least_price = study["demand"], study["conventional_min_price"]
    traders, slope = oracle.trader_count(study), study["virtual_slope"]
    real_time, payment = oracle.conventional_payoffs(study, price, cleared, load)
    if study["virtual_bidders"] == "competitive" and slope > 0:
        loads = np.linspace(0, 2 * demand["mean"], 1000)
        return 1 - oracle.conventional_payoffs(study, price, cleared, loads)[1].min() / payment
    steps = np.geomspace(1e-5, 1, 100) * (cleared or demand["mean"])
    around = demand["mean"] + demand["std"] * np.linspace(-6, 6, 350)
    outputs = np.r_[np.linspace(0, around[-1], 400), around, cleared - steps, cleared + steps]
    outputs = np.r_[np.zeros(50), np.maximum(outputs, 0.0)]
    prices = np.r_[np.linspace(0, least_price, 50), oracle.conventional_price(study, outputs[50:])]
    excess = outputs - cleared + traders * slope * (prices - price)
    expected, paid = oracle.conventional_payoffs(study, prices, outputs, load + excess)
    gain = payment - paid[load + excess >= 0].min()
    if traders:
        position = (cleared - load) / traders
        profit = (expected - prices) * (position + excess - slope * (prices - price))
        gain = max(gain, profit.max() - (real_time - price) * position)
    return max(gain / payment, 0.0)


def players(study):
    return ["load", "supplier"] + ["trader"] * (oracle.trader_count(study) > 0)


def regret(study, price, commitment, load, points=20):
    """The same with renewables. Any gain that a rough scan finds is measured by the fine rule."""
    demand, least_price = study["demand"], study["conventional_min_price"]
    count, scan = study["renewable_suppliers"], rough(study)
    unit = (demand["mean"] + demand["std"]) / study["conventional_slope"]
    top = oracle.conventional_price(study, demand["mean"] + 4 * demand["std"])
    # Steep rival bids leave a player only prices very near the present one.
    steps = np.geomspace(4e-5, 0.04, 4)
    near = price + min(unit, price) * np.r_[-steps[::-1], 0.0, steps]
    grid = np.r_[np.linspace(0, least_price, 7), np.linspace(least_price, top, points), near]
    grid, outcome = np.unique(grid[grid > 0]), (study, price, commitment, load)
    payment, gain = oracle.payoffs(study, price, [commitment] * count, load, **scan)[1], 0.0
    for player in players(study):

        def value(new_price, rule=scan, player=player):
            return oracle.deviation(*outcome, player, new_price, **rule)

        values = np.array([value(x) for x in grid])
        now = values[grid == price][0]
        for peak in peaks(value, grid, values):
            if value(peak) > now + (1e-6 if near[0] < peak < near[-1] else -1e-3) * payment:
                gain = max(gain, value(peak, fine(study)) - value(price, fine(study)))
    return gain / payment


def equilibrium(study, random, starts=4):
    """A price, commitment and purchase from which nobody deviates, if any start finds one."""
    size, least_price = study["demand"]["mean"], study["conventional_min_price"]
    count, scan = study["renewable_suppliers"], rough(study)
    scales = np.array([least_price + size / study["conventional_slope"], size, size])

    def conditions(shares):
        price, commitment, load = shares * scales
        outcome = study, price, commitment, load
        real_time = oracle.payoffs(study, price, [commitment] * count, load, **scan)[0]

        def loss(player, step):
            """What the player loses on one more MW of its own."""
            now, then = (
                oracle.deviation(*outcome, player, price * x, **scan) for x in (1, 1 + step)
            )
            sales, excess = oracle.moved(study, price, commitment, price * (1 + step))
            own = excess if step > 0 else sales[0] - commitment - excess
            return (now - then) / max(own, 1e-12 * size) / (price + real_time)

        cleared = study["conventional_slope"] * max(price - least_price, 0) + count * commitment
        if oracle.trader_count(study):
            first = loss("trader", 1e-6)
        elif study["virtual_bidders"]:
            first = (price - real_time) / (price + real_time)
        else:
            first = (cleared - load) / size
        return first, min(shares[1], loss("supplier", -1e-6)), min(shares[2], loss("load", 1e-6))

    for _ in range(starts):
        start = random.uniform(0.05, 1, 3) * [1, min(study["capacity"]["high"] / size, 0.4), 0.8]
        found = least_squares(
            conditions, start, bounds=([1e-6, 0, 0], np.inf), diff_step=1e-4, max_nfev=12
        )
        if abs(found.fun).max() < 1e-4 and regret(study, *found.x * scales) < 1e-6:
            return found.x * scales
    return None
