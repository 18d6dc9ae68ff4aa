"""Bansal, Chen, You and Mallada, "Intercept Function and Quantity Bidding in Two-stage
Electricity Market with Market Power Mitigation"."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np

import diffmarket as dm
from experiments.common import print_table, run

COST, DEMAND = 0.1, [0.2, 25.6, 106.6, 199.6]


def intercept(slope=1 / COST):
    return {"bidding": "intercept", "slope_day_ahead": slope, "slope_real_time": slope}


RULES = {
    "day-ahead mitigation": intercept() | {"mitigation": "day-ahead"},
    "no mitigation": intercept(),
    "slopes 1/(c + 0.025)": intercept(1 / (COST + 0.025)),
    "slopes 1/(c − 0.025)": intercept(1 / (COST - 0.025)),
    "slope bids, mirror": {"concept": "mirror"},
}


@cache
def ratios(rules, firms, loads):
    """Total profit and payment over those of the competitive outcome."""
    result = dm.solve(dm.TwoStage([COST] * firms, [sum(DEMAND) / loads] * loads, **RULES[rules]))
    profit, payment = result.profit.sum(), result.payment.sum()
    return {
        "profit": float(profit / (profit - result.firm_market_power.sum())),
        "payment": float(payment / (payment + result.load_market_power.sum())),
    }


def table_2(firms=4, loads=4):
    """The paper's formulas, with the corrections in docs/papers.md, at slopes of 1/c."""
    reach = (firms - 1) / firms
    mitigated = 1 - reach * loads / (loads + 1) ** 2
    early, late = 1 + (loads + 1) / (firms - 1), (1 + 1 / (firms - 1)) * (firms + loads - 1)
    share = early / (early + late)
    standard = 1 + (1 - share + share / ((firms - 1) * (early + late))) / (firms - 1)
    rows = [
        [rules, 2 * payment - 1, found["profit"], payment, found["payment"]]
        for rules, payment in {"day-ahead mitigation": mitigated, "no mitigation": standard}.items()
        for found in [ratios(rules, firms, loads)]
    ]
    print("Table II: ratios to the competitive outcome, for four equal firms and four loads\n")
    print_table(["rules", "profit, formula", "recomputed", "payment, formula", "recomputed"], rows)


def panels(path, title, shown, firms, loads):
    figure, grid = plt.subplots(2, 2, figsize=(9, 6.5), sharex=True, layout="constrained")
    for axes, (rules, total) in zip(grid.flat, shown, strict=True):
        for count in loads:
            values = [ratios(rules, number, count)[total] for number in firms]
            axes.plot(firms, values, "o-", label=f"{count} load{'s' * (count > 1)}")
        axes.axhline(1, color="0.7")
        axes.set(title=rules, ylabel=f"{total} over competitive {total}")
    grid[0, 0].legend()
    figure.supxlabel("firms")
    figure.suptitle(title)
    figure.savefig(path, dpi=150)


def figure_2(out, small):
    market = dm.TwoStage([COST] * 4, DEMAND, **intercept())
    slopes = np.linspace(1, 40, 40 if small else 196)
    axes = {"slope_real_time": slopes, "slope_day_ahead": slopes}
    share = dm.sweep(market, axes, outputs=["day_ahead_share"]).day_ahead_share
    figure, plot = plt.subplots(figsize=(6, 4.5), layout="constrained")
    figure.colorbar(plot.contourf(slopes, slopes, share, 20), label="share bought day-ahead")
    plot.set(xlabel="day-ahead slope (MW per $/MWh)", ylabel="real-time slope (MW per $/MWh)")
    plot.set_title("Figure 2")
    figure.savefig(out / "bansal-2-allocation.png", dpi=150)
    print("Figure 2: the share bought day-ahead\n")
    rows = [
        [x, y, float(share.sel(slope_day_ahead=x, slope_real_time=y, method="nearest"))]
        for x, y in [(10, 10), (35, 10), (10, 2)]
    ]
    print_table(["day-ahead slope", "real-time slope", "share"], rows)


def main(out, small, data):
    firms, loads = ([4, 8], [4]) if small else ([3, 4, 6, 10, 20], [1, 4, 16])
    table_2()
    shown = [(rules, total) for rules in list(RULES)[:2] for total in ("profit", "payment")]
    panels(out / "bansal-1-mitigation.png", "Figure 1", shown, firms, loads)
    figure_2(out, small)
    compared = [list(RULES)[i] for i in (2, 1, 3, 4)]
    shown = [(rules, "profit") for rules in compared]
    panels(out / "bansal-3-bid-forms.png", "Figure 3", shown, firms, loads)
    print("Figure 3, for four equal firms and four loads\n")
    print_table(["rules", "profit ratio"], [[x, ratios(x, 4, 4)["profit"]] for x in compared])


if __name__ == "__main__":
    run(main)
