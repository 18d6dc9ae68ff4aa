"""Networks for the tests of reading PyPSA, and PyPSA's own answers."""

import logging
import socket
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

HOURS = pd.date_range("2030-03-01", periods=4, freq="h")


@contextmanager
def using_pypsa():
    """PyPSA, offline and without its warnings, which this suite would turn into errors."""
    handler = logging.NullHandler()
    logging.getLogger().addHandler(handler)
    try:
        with warnings.catch_warnings(action="ignore"):
            pypsa = pytest.importorskip("pypsa", reason="needs the pypsa extra")
            with pypsa.option_context("general.allow_network_requests", False):
                yield pypsa
    finally:
        logging.getLogger().removeHandler(handler)


def forbid_connections(monkeypatch):
    """A list that gains an entry for each attempt to reach a host, all of which fail."""
    attempts = []

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise OSError("no network in tests")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    return attempts


def small_network():
    """Cheap wind behind a line of 60 MW, gas at the load, and one of every other component."""
    with using_pypsa() as pypsa:
        n = pypsa.Network(snapshots=HOURS)
        n.add("Bus", ["North", "South", "Town", "Isle"], v_nom=[100, 100, 20, 100])
        n.add("Line", "NS", bus0="North", bus1="South", x=10, r=1, s_nom=60)
        n.add("Transformer", "Step", bus0="South", bus1="Town", x=0.1, s_nom=200)
        n.add("Link", "Cable", bus0="South", bus1="Isle", p_nom=30, efficiency=0.8)
        n.add("Generator", "Wind", bus="North", p_nom=100, p_max_pu=[0.2, 0.5, 0.9, 1.0])
        n.add("Generator", "Gas 1", bus="South", p_nom=300, marginal_cost=50)
        n.add("Load", "Homes", bus="Town", p_set=[80.0, 90.0, 100.0, 40.0])
        n.add("Load", "Port", bus="Isle", p_set=8.0)
    return n


def random_network(seed, quadratic=False):
    """A meshed AC grid at two voltages and a meshed DC one, with links between them."""
    rng = np.random.default_rng(seed)

    def series(low, high, chance=0.5):
        return rng.uniform(low, high, len(HOURS) if rng.random() < chance else None)

    with using_pypsa() as pypsa:
        n = pypsa.Network(snapshots=HOURS)
        high, low, dc = ["1", "7", "b.2", "Øst 3"], ["4", "low 5", "6"], ["d0", "d1", "d2"]
        n.add("Bus", high, v_nom=380)
        n.add("Bus", low, v_nom=110)
        n.add("Bus", dc, v_nom=320, carrier="DC")
        pairs = [(ring[i - 1], bus) for ring in (high, low, dc) for i, bus in enumerate(ring)]
        pairs += [tuple(rng.choice(high, 2, replace=False)) for _ in range(2)]
        for number, (start, end) in enumerate(pairs[::-1]):
            kind = {"x": rng.uniform(5, 40), "r": rng.uniform(1, 9)}
            if rng.random() < 0.3:
                kind = {"type": "Al/St 240/40 4-bundle 380.0", "length": rng.uniform(30, 150)}
                kind["num_parallel"] = rng.integers(1, 3)
            n.add(
                "Line", str(number), bus0=start, bus1=end, **kind, active=rng.random() > 0.1,
                s_nom=rng.uniform(40, 160), s_max_pu=series(0.6, 1, 0.3),
                v_ang_max=rng.uniform(0.3, 1) if rng.random() < 0.3 else np.inf,
            )  # fmt: skip
        for name, start, end in zip(["0", "T"], high, low, strict=False):
            n.add(
                "Transformer", name, bus0=start, bus1=end, x=rng.uniform(0.05, 0.2), r=0.01,
                b=-0.02, s_nom=rng.uniform(80, 150), s_max_pu=series(0.7, 1),
                tap_ratio=rng.uniform(0.9, 1.1), phase_shift=rng.uniform(-3, 3),
            )  # fmt: skip
        n.add(
            "Transformer", "typed", bus0=high[2], bus1=low[2], type="160 MVA 380/110 kV",
            tap_position=rng.integers(-4, 5),
        )  # fmt: skip
        for number, (start, end) in enumerate([(high[0], dc[0]), (dc[1], low[1]), (low[0], dc[2])]):
            n.add(
                "Link", f"link {number}", bus0=start, bus1=end, p_nom=rng.uniform(30, 90),
                efficiency=rng.uniform(0.85, 1.1), p_min_pu=series(-1, 0) * (number != 1),
                p_max_pu=series(0.5, 1), marginal_cost=series(0, 3), active=rng.random() > 0.15,
                marginal_cost_quadratic=series(0.01, 0.1) * quadratic,
            )  # fmt: skip
        for bus in high + low + dc:
            n.add(
                "Generator", f"unit {bus}", bus=bus, p_nom=rng.uniform(50, 250),
                p_max_pu=series(0.2, 1), p_min_pu=series(0, 0.03), marginal_cost=series(5, 90),
                marginal_cost_quadratic=series(0.01, 0.2) * quadratic, active=rng.random() > 0.15,
            )  # fmt: skip
            n.add("Generator", f"peak {bus}", bus=bus, p_nom=500, marginal_cost=series(150, 300))
            n.add("Load", f"load {bus}", bus=bus, p_set=series(30, 120, 0.8))
        n.add("Generator", "fixed", bus=high[1], p_nom=30, p_set=[12, np.nan, 0, np.nan])
        n.add("Generator", "pump", bus=low[0], p_nom=25, sign=-1, marginal_cost=series(-90, -40))
        n.add(
            "Generator", "in kW", bus=low[1], p_nom=2e4, sign=1e-3, marginal_cost=0.02,
        )  # fmt: skip
        n.add("Load", "roofs", bus=high[0], p_set=series(0, 15), sign=1)
        n.add("Load", "closed", bus=high[0], p_set=500, active=False)
        n.add("StorageUnit", "planned", bus=high[0], p_nom=50, active=False)
        if seed % 2:
            n.snapshot_weightings["objective"] = rng.uniform(0.5, 3, len(HOURS))
    return n


def optimized(n, **options):
    """Each snapshot's cost, and the prices, from `Network.optimize()`."""
    with using_pypsa():
        status = n.optimize(log_to_console=False, include_objective_constant=False, **options)
        assert status == ("ok", "optimal")
        cost = 0
        for kind, output in ("Generator", "p"), ("Link", "p0"):
            p = n.c[kind].dynamic[output].fillna(0)
            for power, attribute in enumerate(["marginal_cost", "marginal_cost_quadratic"], 1):
                cost += (n.get_switchable_as_dense(kind, attribute) * p**power).sum(axis=1)
        if not n.has_periods and n.c.lines.extendables.empty:
            assert cost @ n.snapshot_weightings["objective"] == pytest.approx(n.objective)
        return cost.to_numpy(), n.c.buses.dynamic["marginal_price"]
