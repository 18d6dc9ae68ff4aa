"""The renewables market's known answers. Tests start from these, to share their compilations."""

import json
from pathlib import Path

import diffmarket as dm

CASES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parent / "cases/renewables.json").read_text())
}


def study(name, **changes):
    return {key: value for key, value in CASES[name]["study"].items() if key != "market"} | changes


def market(name, **changes):
    return dm.Renewables(**study(name, **changes))


def normal(mean, std):
    return {"distribution": "normal", "mean": mean, "std": std}


def surpluses(result):
    """What all parties gain, which adds up to welfare."""
    names = "consumer_surplus", "producer_surplus", "operator_surplus", "trader_profit"
    return sum(result.outputs[name] for name in names)
