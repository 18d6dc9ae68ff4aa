"""Al-Gwaiz, Chao and Wu: Table 1, Figures 3 to 5, and the 140 settings of the robustness claims.

"Supply Function Competition in Electricity Markets with Flexible, Inflexible, and Variable
Generation". Its quantities are MWh in five minutes; here they are MW, so twelve times as large.
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import diffmarket as dm
from experiments.common import print_table, run

POUNDS_PER_TONNE = 2204.62262
COAL, GAS = 215 / 2.5 / POUNDS_PER_TONNE, 117 / 5 / POUNDS_PER_TONNE
LOAD = 1200.0
#: Wind as a multiple of the base case, which is 5% of load.
MULTIPLES = [0, 1, 3, 6, 10]
#: The subsidy under economic curtailment, or None for priority dispatch.
POLICIES = {"priority": None, "r = 40": 40.0, "r = 20": 20.0, "r = 0": 0.0}
MODELS = {
    "strategic": "FG-IG",
    "klemperer-meyer": "KM est. 1",
    "klemperer-meyer-committed": "KM est. 2",
}
COSTS, PENALTIES = [1 / 6, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 2, 3], [1 / 4, 1 / 3, 1 / 2, 1, 2]
PANELS = {
    "flexible_offer": "Flexible offer ($/MWh per MW)",
    "inflexible_offer": "Inflexible offer ($/MWh per MW)",
    "price_real_time": "Mean price ($/MWh)",
    "price_std": "Standard deviation of the price ($/MWh)",
}

PUBLISHED_OFFERS = {"strategic": (0.429, 1.139), "klemperer-meyer": (0.427, 1.082)}
#: Table 1: the decimals printed, and a row for each policy, at 5, 15, 30 and 50% wind.
PUBLISHED = {
    "Wind delivered, % of load": (2, {
        "r = 40": [4.97, 14.91, 29.73, 49.10],
        "r = 20": [4.93, 14.79, 29.42, 48.34],
        "r = 0": [4.84, 14.53, 28.85, 46.99],
    }),
    "System cost, k$/h": (2, {
        "priority": [44.85, 36.96, 27.04, 17.31],
        "r = 40": [44.83, 36.89, 26.82, 16.57],
        "r = 20": [44.81, 36.84, 26.70, 16.29],
        "r = 0": [44.79, 36.80, 26.61, 16.11],
    }),
    "Saving per MWh curtailed, $": (1, {
        "r = 40": [67.1, 65.0, 66.8, 69.3],
        "r = 20": [48.9, 47.0, 48.8, 51.3],
        "r = 0": [30.1, 29.3, 30.8, 33.1],
    }),
    "CO₂, coal and gas, t/h": (1, {
        "priority": [1287.8, 1044.7, 729.9, 403.1],
        "r = 40": [1288.4, 1045.9, 733.4, 411.2],
        "r = 20": [1289.2, 1047.7, 737.4, 418.5],
        "r = 0": [1290.6, 1051.7, 745.2, 432.6],
    }),
    "CO₂, nuclear and gas, t/h": (1, {
        "priority": [171.6, 146.4, 116.3, 86.9],
        "r = 40": [171.3, 145.9, 114.7, 82.8],
        "r = 20": [170.9, 145.1, 112.9, 79.3],
        "r = 0": [170.4, 143.4, 109.5, 73.2],
    }),
}  # fmt: skip

MARKET = dm.Flexible(
    inflexible_cost=[1 / 3] * 4,
    flexible_cost=[1.0] * 4,
    oversupply_penalty=1 / 3,
    demand={"distribution": "normal", "mean": LOAD, "std": 180.0},
    inflexible_emission_rate=COAL,
    flexible_emission_rate=GAS,
)


def wind(multiple):
    return {"wind.mean": 60.0 * multiple, "wind.std": 21.0 * multiple**0.75}


def solve_all(settings, multiples):
    """One sweep over (inflexible cost, flexible cost, penalty, coal's rate), policy and wind.

    Each output comes back with those three axes; one by firm, for the first of its equal firms.
    """
    rows = [
        {
            "inflexible_cost": inflexible,
            "flexible_cost": flexible,
            "oversupply_penalty": penalty,
            "inflexible_emission_rate": rate,
            "policy": "priority-dispatch" if subsidy is None else "economic-curtailment",
            "subsidy": subsidy or 0.0,
            **wind(multiple),
        }
        for inflexible, flexible, penalty, rate in settings
        for subsidy in POLICIES.values()
        for multiple in multiples
    ]
    swept = dm.sweep(MARKET, scenarios=pd.DataFrame(rows))
    if not (swept.status == "solved").all():
        raise RuntimeError("a setting of the paper has no equilibrium")
    shape = len(settings), len(POLICIES), len(multiples), -1
    return {name: values.values.reshape(shape)[..., 0] for name, values in swept.items()}


def benchmark(model, changes):
    result = dm.solve(MARKET.replace(changes, model=model))
    return {name: np.ravel(result.outputs[name])[0] for name in PANELS}


def table_1():
    found = solve_all([(1 / 3, 1, 1 / 3, COAL), (1 / 3, 1, 1 / 3, 0.0)], MULTIPLES[1:])
    cost, cut = found["system_cost"][0], found["curtailment"][0]
    recomputed = (
        100 * found["wind_output"][0] / LOAD,
        cost / 1000,
        (cost[0] - cost) / np.where(cut > 0, cut, np.nan),
        *found["emissions"],
    )
    rows, matches = [], []
    for (measure, (digits, table)), values in zip(PUBLISHED.items(), recomputed, strict=True):
        same = []
        for policy, published in table.items():
            pairs = list(zip(published, values[list(POLICIES).index(policy)], strict=True))
            rows.append(
                [measure, policy, *(f"{a:.{digits}f} / {b:.{digits + 1}f}" for a, b in pairs)]
            )
            same += [f"{a:.{digits}f}" == f"{b:.{digits}f}" for a, b in pairs]
        matches.append([measure, f"{sum(same)} of {len(same)}"])
    print("Table 1, as published / recomputed\n")
    print_table(["Measure", "Policy", "5% wind", "15%", "30%", "50%"], rows)
    print_table(["Measure", "Equal in every printed digit"], matches)


def figure_3(out, without_wind):
    rows = [
        [MODELS[model], name, published, float(without_wind[model][name])]
        for model, offers in PUBLISHED_OFFERS.items()
        for name, published in zip(("inflexible_offer", "flexible_offer"), offers, strict=True)
    ]
    print_table(["Model, no wind", "Offer", "Published", "Recomputed"], rows)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    panels = (
        ("(a) Offers ($/MWh per MW)", ["Flexible", "Inflexible"], "%.3f"),
        ("(b) Price ($/MWh)", ["Mean", "Standard deviation"], "%.1f"),
    )
    for axis, (title, groups, form), names in zip(
        axes, panels, np.split(np.array([*PANELS]), 2), strict=True
    ):
        for i, (model, label) in enumerate(MODELS.items()):
            heights = [without_wind[model][name] for name in names]
            axis.bar_label(
                axis.bar(np.arange(2) + 0.27 * (i - 1), heights, 0.25, label=label), fmt=form
            )
        axis.set(title=title, xticks=[0, 1], xticklabels=groups)
        axis.margins(y=0.1)
    axes[0].legend()
    figure.suptitle("Figure 3: Klemperer-Meyer and FG-IG equilibria without wind")
    figure.savefig(out / "al-gwaiz-figure-3.png", dpi=150)
    plt.close(figure)


def four_panels(path, title, multiples, lines):
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharex=True, layout="constrained")
    for letter, axis, (name, label) in zip("abcd", axes.flat, PANELS.items(), strict=True):
        for legend, values in lines.items():
            style = {"KM est. 1": "k:", "KM est. 2": "k--"}.get(legend, "-")
            axis.plot(5 * multiples, values[name], style, label=legend)
        axis.set_title(f"({letter}) {label}")
    axes[0, 0].legend()
    figure.supxlabel("Available wind, % of load")
    figure.suptitle(title)
    figure.savefig(path, dpi=150)
    plt.close(figure)


def figures(out, small):
    multiples = np.linspace(0, 10, 6 if small else 41)
    found = solve_all([(1 / 3, 1, 1 / 3, COAL)], multiples)
    policies = {key: {n: found[n][0, i] for n in PANELS} for i, key in enumerate(POLICIES)}
    models = {"strategic": pd.DataFrame(policies["priority"])}
    for model in list(MODELS)[1:]:
        models[model] = pd.DataFrame([benchmark(model, wind(m)) for m in multiples])
    figure_3(out, {model: table.iloc[0] for model, table in models.items()})
    lines = {MODELS[model]: table for model, table in models.items()}
    four_panels(out / "al-gwaiz-figure-4.png", "Figure 4: priority dispatch", multiples, lines)
    four_panels(out / "al-gwaiz-figure-5.png", "Figure 5: curtailment", multiples, policies)


def robustness():
    pairs = list(itertools.combinations(COSTS, 2))
    found = solve_all(
        [(*pair, penalty, COAL) for pair in pairs for penalty in PENALTIES], MULTIPLES
    )
    costs = [{"inflexible_cost": [a] * 4, "flexible_cost": [b] * 4} for a, b in pairs]
    classic = pd.DataFrame([benchmark("klemperer-meyer", changes) for changes in costs])
    classic = classic.loc[classic.index.repeat(len(PENALTIES))]

    def above_classic(name):
        return found[name][:, 0, 0] > classic[name].to_numpy()

    def rises_with_wind(name):
        return (np.diff(found[name][:, 0]) > 0).all(axis=1)

    def falls_with_subsidy(name):
        return (np.diff(found[name][:, :, 1:], axis=1) < 0).all(axis=(1, 2))

    cost = found["system_cost"][:, :, 1:]
    claims = {
        "Without wind, flexible offers exceed Klemperer-Meyer's": above_classic("flexible_offer"),
        "Without wind, inflexible offers do too": above_classic("inflexible_offer"),
        "Under priority dispatch, flexible offers rise with wind": rises_with_wind(
            "flexible_offer"
        ),
        "Under priority dispatch, inflexible offers do too": rises_with_wind("inflexible_offer"),
        "Under priority dispatch, price volatility does too": rises_with_wind("price_std"),
        "Offers fall from priority to r = 40, 20 and 0": falls_with_subsidy("flexible_offer")
        & falls_with_subsidy("inflexible_offer"),
        "Curtailment at r = 0 lowers system cost": (cost[:, -1] < cost[:, 0]).all(axis=1),
    }
    rows = [[claim, holds.sum(), (~holds).sum()] for claim, holds in claims.items()]
    print_table([f"Claim, in the paper's {len(cost)} settings", "Holds", "Fails"], rows)


def main(out, small, data):
    table_1()
    figures(out, small)
    robustness()


if __name__ == "__main__":
    run(main)
