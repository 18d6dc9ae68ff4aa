"""You et al., "Mixed Supply Function and Quantity Bidding in Two-Stage Settlement Markets"."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import diffmarket as dm
from experiments.common import print_table, run

COST, FIRMS, DEMAND = 0.1, 4, np.array([0.2, 25.6, 106.6, 199.6])
TOTAL, MARKUP = DEMAND.sum(), (FIRMS - 1) / (FIRMS - 2)
ONE_AUCTION = MARKUP * COST * TOTAL / FIRMS
SIDES = {"none": "nobody", "loads": "loads", "generators": "firms", "all": "everyone"}
# The paper's propositions describe the mirror concept.
MARKET = dm.TwoStage([COST] * FIRMS, DEMAND, concept="mirror")


def published(strategic):
    """Table 1: a firm's profit and the loads' total payment."""
    loads, unit = len(DEMAND), COST * TOTAL**2 / FIRMS**2
    if strategic in ("none", "loads"):
        return unit / 2, unit * FIRMS
    loss = (strategic == "all") * (loads * (FIRMS - 1) + 1) / ((loads + 1) ** 2 * (FIRMS - 2))
    return (1 / 2 + 1 / (FIRMS - 2) - loss) * unit, ONE_AUCTION * TOTAL - loss * unit * FIRMS


def table_1(results):
    print("Table 1, with the prices of Figure 2\n")
    rows = []
    for strategic, result in results.items():
        profit, payment = published(strategic)
        free = "day_ahead_share" in result.not_unique
        share = "any" if free else float(result.day_ahead_share)
        prices = float(result.price_day_ahead), float(result.price_real_time)
        pairs = profit, float(result.profit[0]), payment, float(result.payment.sum())
        rows.append([SIDES[strategic], *prices, share, *pairs])
    header = ["strategic", "day-ahead price", "real-time price", "day-ahead share"]
    print_table(
        [*header, "profit, published", "recomputed", "payment, published", "recomputed"], rows
    )


def prices_at_an_imposed_share(share):
    """Equal firms' bids that answer each other while the loads' purchases are held fixed."""

    def bids(day_ahead, real_time):
        return {"day_ahead": day_ahead, "real_time": real_time, "load": share * DEMAND}

    def reply(*own):
        return dm.best_response(MARKET, bids(*own)).bids

    second = brentq(lambda s: reply(1.0, s).real_time[0] - s, 1e-4, 100, xtol=1e-9)
    first = brentq(lambda x: reply(x, second).day_ahead[0] - x, 1, 1000, xtol=1e-7)
    cleared = dm.clear(MARKET, bids(first, second))
    return float(cleared.price_day_ahead), float(cleared.price_real_time)


def figure_1(out, small):
    shares = np.linspace(0.36, 0.99, 4 if small else 22)
    first, second = np.array([prices_at_an_imposed_share(share) for share in shares]).T
    line = np.linspace(1 / (FIRMS - 1), 1, 2)
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    axes.plot(100 * line, ONE_AUCTION - MARKUP**2 * COST * TOTAL * (1 - line) / FIRMS, "0.7")
    axes.plot(100 * line, [ONE_AUCTION] * 2, "0.7", label="published")
    axes.plot(100 * shares, first, "o", label="day-ahead, recomputed")
    axes.plot(100 * shares, second, "s", label="real time, recomputed")
    axes.set(xlabel="demand bought day-ahead (%)", ylabel="price ($/MWh)", title="Figure 1")
    axes.legend()
    figure.savefig(out / "you-1-prices.png", dpi=150)


def figure_2(out, results):
    figure, panels = plt.subplots(1, 4, figsize=(11, 3.2), sharey=True, layout="constrained")
    for axes, (strategic, result) in zip(panels, results.items(), strict=True):
        free = "day_ahead_share" in result.not_unique
        shares = [0, 100] if free else [100 * float(result.day_ahead_share)]
        for name, label, style in (
            ("day_ahead", "day-ahead", "o-"),
            ("real_time", "real time", "x--"),
        ):
            axes.plot(shares, [result.outputs[f"price_{name}"]] * len(shares), style, label=label)
        axes.set(title=f"{SIDES[strategic]} strategic", xlim=(-5, 105), ylim=(0, 14))
    panels[0].set_ylabel("price ($/MWh)")
    panels[0].legend()
    figure.supxlabel("demand bought day-ahead (%); a line means that any share is an equilibrium")
    figure.savefig(out / "you-2-equilibria.png", dpi=150)


def remedies(out, small):
    """Section 5 and Appendix F: virtual bidders and the spot charge restore the firms' profit."""
    traders = dm.sweep(MARKET, {"virtual_bidders": [0, 4] if small else [0, 1, 2, 4, 8, 16, 32]})
    charges = np.linspace(0, 0.3, 31 if small else 301)
    charged = dm.sweep(MARKET, {"concept": ["mirror", "subgame-perfect"], "spot_charge": charges})
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    left.plot(traders.virtual_bidders, traders.profit[:, 0], "o-")
    left.set(xlabel="virtual bidders", ylabel="a firm's profit ($/h)", title="mirror")
    for concept, style in ("mirror", "-"), ("subgame-perfect", "--"):
        own = charged.sel(concept=concept)
        middle.plot(charges, own.profit[:, 0], "C0" + style, label=concept)
        right.plot(charges, own.price_day_ahead, "C0" + style, label=f"day-ahead, {concept}")
        right.plot(charges, own.price_real_time, "C1" + style, label=f"real time, {concept}")
    for axes in left, middle:
        axes.axhline(published("generators")[0], color="0.7", label="price-taking loads")
    middle.set(xlabel="spot charge ($/MWh per MW)", ylabel="a firm's profit ($/h)")
    right.set(xlabel="spot charge ($/MWh per MW)", ylabel="price ($/MWh)")
    for axes in left, middle, right:
        axes.legend(fontsize="small")
    figure.savefig(out / "you-remedies.png", dpi=150)
    print("The two concepts under a spot charge\n")
    picked = charged.sel(spot_charge=[0, 0.02, 0.05, 0.1], method="nearest")
    columns = ["status", "price_day_ahead", "price_real_time", "day_ahead_share"]
    frame = picked[columns].to_dataframe().reset_index()
    print_table(frame.columns, frame.to_numpy().tolist())


def main(out, small, data):
    results = {side: dm.solve(MARKET.replace(strategic=side)) for side in SIDES}
    table_1(results)
    gain = results["all"].diagnostics.subgame_perfect_gain
    print(f"Proposition 4 is not subgame perfect: a firm gains {gain:.2f} $/h by deviating.\n")
    figure_1(out, small)
    figure_2(out, results)
    remedies(out, small)


if __name__ == "__main__":
    run(main)
