"""PGLib's grids and their load scenarios. This imports only what every release has."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from diffmarket.formats.matpower import read_matpower

USUAL = "118_ieee", "300_ieee", "1354_pegase", "2869_pegase", "500_goc", "2000_goc"
HARD = "24_ieee_rts__api", "73_ieee_rts__api", "118_ieee__api", "500_goc__api"
OUTPUTS = ["production_cost", "price"]
SCENARIOS = 10_000


def read(name):
    folder = Path(os.environ["DIFFMARKET_DATA"], "pglib", "api" if name.endswith("api") else "")
    return read_matpower(folder / f"pglib_opf_case{name}.m")


def scenarios(case, count, system=0.03):
    """Each bus's load, varied by ±`system` all together and by ±5% on its own."""
    rng, bus = np.random.default_rng(0), case["bus"][case["bus"][:, 2] != 0]
    loads = rng.uniform(0.95, 1.05, (len(bus), count))
    loads *= rng.uniform(1 - system, 1 + system, count)
    loads *= bus[:, 2:3]
    return pd.DataFrame(loads.T, columns=bus[:, 0].astype(int), copy=False)
