"""Differentiable equilibria of two-settlement electricity markets.

Importing this package switches JAX to 64-bit floats.
"""

from importlib.metadata import version as _version

import jax as _jax

_jax.config.update("jax_enable_x64", True)

from diffmarket.analysis.calibration import calibrate
from diffmarket.analysis.design import optimize
from diffmarket.analysis.sensitivity import sensitivity
from diffmarket.analysis.spreads import rank_locations, spreads
from diffmarket.analysis.sweeps import sweep
from diffmarket.engine.solve import best_response, clear, solve
from diffmarket.errors import InputError
from diffmarket.io.results import read_results, write_results
from diffmarket.io.study import read_study
from diffmarket.markets import Flexible, Nodal, Oligopoly, Renewables, TwoStage, VirtualBidding
from diffmarket.markets.game import Game
from diffmarket.report import plot, write_report

__version__ = _version("diffmarket")

__all__ = [
    "Flexible",
    "Game",
    "InputError",
    "Nodal",
    "Oligopoly",
    "Renewables",
    "TwoStage",
    "VirtualBidding",
    "best_response",
    "calibrate",
    "clear",
    "optimize",
    "plot",
    "rank_locations",
    "read_results",
    "read_study",
    "sensitivity",
    "solve",
    "spreads",
    "sweep",
    "write_report",
    "write_results",
]
