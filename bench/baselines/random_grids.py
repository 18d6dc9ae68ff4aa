"""Seeded random grids as PYPOWER-style cases, with every oddity that the format allows."""

import numpy as np

COST_COLUMNS = 14


def random_case(rng, buses, odd=True, congestion=1.0):
    """A grid that can usually serve its load. Round numbers make ties and degenerate bases.

    Without `odd` it is one island with plain lines. `congestion` from 0 up tightens the ratings.
    """
    round_numbers = rng.random() < 0.5

    def draw(low, high, size=None, step=10):
        values = rng.uniform(low, high, size)
        return np.round(values / step) * step if round_numbers else values

    def some(share, size):
        return rng.random(size) < share * odd * (rng.random() < 0.5)

    ids = rng.permutation(3 * buses)[:buses] + 1
    bus = np.zeros((buses, 13))
    bus[:, 0], bus[:, 1] = ids, np.where(some(0.03, buses), 4, 1)
    bus[:, 2] = draw(-5, 60, buses) * (rng.random(buses) < 0.7)
    bus[:, 4] = draw(0, 3, buses, 1) * some(0.2, buses)
    references = rng.choice(buses, rng.choice([0, 1, 2], p=[0.2, 0.7, 0.1]) if odd else 1)
    bus[references, 1], bus[references, 8] = 3, rng.uniform(-0.5, 0.5, len(references))

    # Each bus joins an earlier one near it, which keeps the graph as thin as real grids are.
    later = np.concatenate([np.arange(1, buses), rng.integers(0, buses, buses // 2)])
    earlier = np.maximum(later - rng.geometric(0.15, len(later)), 0)
    ends = np.stack([later, earlier], axis=1)[later != earlier]
    branch = np.zeros((len(ends), 13))
    branch[:, :2], branch[:, 3] = ids[rng.permuted(ends, axis=1)], draw(0.03, 0.3, len(ends), 0.05)
    rating = draw(40, 300, len(ends)) / max(congestion, 1e-9)
    branch[:, 5], branch[:, 10] = rating * (rng.random(len(ends)) < 0.8), ~some(0.06, len(ends))
    branch[some(0.04, len(ends)), 3] = -0.0137
    branch[:, 8] = rng.uniform(0.9, 1.1, len(ends)) * some(0.3, len(ends))
    if rng.random() < 0.7:
        branch[:, 9] = rng.uniform(-3, 3, len(ends)) * some(0.15, len(ends))
    else:
        branch[some(0.3, len(ends)), 3] = 0
    limited = some(0.3, len(ends))
    branch[limited, 11:13] = rng.choice([[-5, 5], [-360, 4], [-8, 400], [0, 9]], limited.sum())
    branch = np.vstack([branch, branch[rng.random(len(branch)) < 0.1]])

    count = max(2, int(buses * rng.uniform(0.3, 0.9) if buses < 1000 else buses / 5))
    gen = np.zeros((count, 10))
    gen[:, 0], gen[:, 7] = rng.choice(ids, count), ~some(0.1, count)
    gen[:, 8] = draw(0.5, 4, count, 0.5) * 10 * np.ceil(3 * buses / count)
    gen[:, 9] = draw(-10, 15, count) * (rng.random(count) < 0.3)
    gen[some(0.1, count), 8:10] = 0, -20
    gen[some(0.1, count), 8] = np.inf
    gen[0, 7], bus[ids == gen[0, 0], 1] = 1, np.minimum(bus[ids == gen[0, 0], 1], 3)

    kinds = rng.dirichlet([0.5, 0.5, 0.5]) if rng.random() < 0.7 else [1, 0, 0]
    gencost = np.zeros((count, COST_COLUMNS))
    for row, kind in zip(gencost, rng.choice(3, count, p=kinds), strict=True):
        if kind == 2:
            points = np.cumsum(draw(10, 60, rng.integers(2, 6))) - 20
            slopes = np.sort(draw(5, 60, len(points) - 1))
            money = np.append(0, np.cumsum(slopes * np.diff(points))) + 50
            row[[0, 3]] = 1, len(points)
            row[4 : 4 + 2 * len(points)] = np.stack([points, money], axis=1).ravel()
        else:
            row[:7] = 2, 0, 0, 3, kind * 10 ** rng.uniform(-3.5, -0.5), draw(0, 50), draw(0, 100)

    case = {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    if odd and buses > 2 and rng.random() < 0.3:
        dcline = np.zeros((2, 17))
        dcline[:, :2] = [rng.choice(ids, 2, replace=False) for _ in range(2)]
        dcline[:, 2], dcline[:, 9], dcline[:, 10] = 1, draw(-60, 10, 2), draw(10, 80, 2)
        dcline[0, 15:17] = 1, 0.03
        case["dcline"] = dcline
        case["dclinecost"] = np.array([[2, 0, 0, 2, 0.7, 3], [2, 0, 0, 1, 0, 0]])
    return case


def in_other_units(case, quantity, price):
    """The same case with every MW and every $/MWh multiplied."""
    case = {name: np.array(table, float) for name, table in case.items()}
    case["baseMVA"] = float(case["baseMVA"]) * quantity
    case["bus"][:, [2, 4]] *= quantity
    case["gen"][:, [8, 9]] *= quantity
    case["branch"][:, 5] *= quantity
    if "dcline" in case:
        case["dcline"][:, [9, 10, 15]] *= quantity
    for row in [*case["gencost"], *case.get("dclinecost", [])]:
        count = int(row[3])
        if row[0] == 1:
            row[4 : 4 + 2 * count] *= np.tile([quantity, quantity * price], count)
        else:
            row[4 : 4 + count] *= price * quantity ** (1.0 - np.arange(count)[::-1])
    return case
