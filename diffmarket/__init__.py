"""Differentiable equilibria of two-settlement electricity markets.

Importing this package switches JAX to 64-bit floats. Each name is imported when it is first used,
so that a `solve` does not wait for the libraries that read tables and draw plots.
"""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from typing import TYPE_CHECKING

import jax as _jax

_jax.config.update("jax_enable_x64", True)

__version__ = _version("diffmarket")

_MODULES = {
    "Flexible": "markets.flexible",
    "Game": "markets.game",
    "InputError": "errors",
    "Nodal": "markets.nodal",
    "Oligopoly": "markets.oligopoly",
    "Renewables": "markets.renewables",
    "TwoStage": "markets.two_stage",
    "VirtualBidding": "markets.virtual_bidding",
    "best_response": "engine.solve",
    "calibrate": "analysis.calibration",
    "clear": "engine.solve",
    "compare": "analysis.comparison",
    "optimize": "analysis.design",
    "plot": "report",
    "rank_locations": "analysis.spreads",
    "read_results": "io.results",
    "read_study": "io.study",
    "sensitivity": "analysis.sensitivity",
    "solve": "engine.solve",
    "spreads": "analysis.spreads",
    "sweep": "analysis.sweeps",
    "write_report": "report",
    "write_results": "io.results",
}
__all__ = list(_MODULES)


def _load(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'diffmarket' has no attribute {name!r}")
    return globals().setdefault(name, getattr(_import_module(f"diffmarket.{_MODULES[name]}"), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})


if TYPE_CHECKING:
    from diffmarket.analysis.calibration import calibrate as calibrate
    from diffmarket.analysis.comparison import compare as compare
    from diffmarket.analysis.design import optimize as optimize
    from diffmarket.analysis.sensitivity import sensitivity as sensitivity
    from diffmarket.analysis.spreads import rank_locations as rank_locations
    from diffmarket.analysis.spreads import spreads as spreads
    from diffmarket.analysis.sweeps import sweep as sweep
    from diffmarket.engine.solve import best_response as best_response
    from diffmarket.engine.solve import clear as clear
    from diffmarket.engine.solve import solve as solve
    from diffmarket.errors import InputError as InputError
    from diffmarket.io.results import read_results as read_results
    from diffmarket.io.results import write_results as write_results
    from diffmarket.io.study import read_study as read_study
    from diffmarket.markets.flexible import Flexible as Flexible
    from diffmarket.markets.game import Game as Game
    from diffmarket.markets.nodal import Nodal as Nodal
    from diffmarket.markets.oligopoly import Oligopoly as Oligopoly
    from diffmarket.markets.renewables import Renewables as Renewables
    from diffmarket.markets.two_stage import TwoStage as TwoStage
    from diffmarket.markets.virtual_bidding import VirtualBidding as VirtualBidding
    from diffmarket.report import plot as plot
    from diffmarket.report import write_report as write_report
else:
    __getattr__ = _load
