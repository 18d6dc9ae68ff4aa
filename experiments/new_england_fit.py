"""`Renewables` fitted to ISO New England's prices and demands, and tested on months left out.

The market is that of Capponi, Iyengar, Yang and Bienstock without renewable suppliers: one
strategic load, conventional supply and competitive traders. Each hour's metered demand stands in
for the mean that the players expected. January to April 2017 are fitted; May and June are not.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import diffmarket as dm
from experiments.common import print_table, run

WORKBOOK = "iso/isone/2017_smd_hourly.xlsx"
LEFT_OUT_FROM = "2017-05-01"
#: The workbook's column for each output. Its day-ahead demand is net of virtual bids.
OBSERVED = {
    "price_day_ahead": "day_ahead_price",
    "price_real_time": "real_time_price",
    "cleared_day_ahead": "day_ahead_demand",
}
OVER = {
    "conventional_slope": (50, 20_000),
    "conventional_min_price": (0, 30),
    "conventional_exponent": (0.1, 1),
    "demand.std": (10, 3000),
}


def read_hours(path):
    hourly = dm.spreads(path, location="ISO NE CA").hourly.set_index("local_time")
    columns = {"demand.mean": "real_time_demand", **OBSERVED}
    return pd.DataFrame({name: hourly[column] for name, column in columns.items()})


def predictions(market, hours, fitted):
    """Every hour by the model, and by two plain rules that were given the same fitted hours."""
    demand = hours["demand.mean"]
    swept = dm.sweep(market, scenarios=hours[["demand.mean"]], outputs=list(OBSERVED))
    if not (swept.status == "solved").all():
        raise SystemExit("the fitted market has no equilibrium in some hours")
    lines = {name: np.polyfit(fitted["demand.mean"], fitted[name], 1) for name in OBSERVED}
    rules = {
        "model": {name: swept[name].values for name in OBSERVED},
        "line in demand": {name: np.polyval(lines[name], demand) for name in OBSERVED},
        "fitted months' mean": {name: fitted[name].mean() for name in OBSERVED},
    }
    return {rule: pd.DataFrame(columns, hours.index) for rule, columns in rules.items()}


def print_errors(hours, predicted):
    rows, left_out = [], hours.index >= LEFT_OUT_FROM
    for name in OBSERVED:
        for period, which in ("fitted", ~left_out), ("left out", left_out):
            errors = [(hours[name] - rule[name])[which] for rule in predicted.values()]
            sizes = [f"{np.sqrt(np.mean(error**2)):.1f}" for error in errors]
            rows.append([f"`{name}`", period, which.sum(), f"{errors[0].mean():.1f}", *sizes])
    rules = [f"rms, {rule}" for rule in predicted]
    print_table(["output", "months", "hours", "observed less model", *rules], rows)


def draw(hours, model, out):
    figure, panels = plt.subplots(1, 2, figsize=(12, 4.2), layout="constrained")
    by_demand, by_day = panels
    left_out, demand = hours.index >= LEFT_OUT_FROM, hours["demand.mean"]
    for label, which in ("fitted hours", ~left_out), ("hours left out", left_out):
        by_demand.scatter(demand[which], hours.price_day_ahead[which], 3, alpha=0.4, label=label)
    order = np.argsort(demand.to_numpy())
    by_demand.plot(demand.iloc[order], model.price_day_ahead.iloc[order], "k", label="model")
    by_demand.set(xlabel="metered demand (MW)", ylabel="day-ahead price ($/MWh)")
    by_day.plot(hours.price_day_ahead.resample("D").mean(), label="observed")
    by_day.plot(model.price_day_ahead.resample("D").mean(), "k", label="model")
    by_day.axvspan(LEFT_OUT_FROM, hours.index[-1], color="C1", alpha=0.15, label="left out")
    by_day.set(ylabel="daily mean day-ahead price ($/MWh)")
    for axes in panels:
        axes.legend(frameon=False, markerscale=3)
    figure.savefig(out / "new_england_fit.png", dpi=150)


def main(out, small, data):
    if not data or not (data / WORKBOOK).is_file():
        print(f"Skipped: the fit needs {WORKBOOK}; see docs/data.md.")
        return
    hours = read_hours(data / WORKBOOK)
    fitted = hours[hours.index < LEFT_OUT_FROM][:: 7 if small else 1]
    # With a positive slope, the traders' bids pin the price, and every hour has an equilibrium.
    market = dm.Renewables(
        conventional_slope=400,
        demand={"distribution": "normal", "mean": 13_000, "std": 300},
        virtual_bidders="competitive",
        virtual_slope=1,
    )
    fit = dm.calibrate(market, observed=fitted, over=OVER, starts=2 if small else 4)
    print(fit, end="\n\n")
    if fit.status != "solved":
        raise SystemExit(1)
    predicted = predictions(fit.market, hours, fitted)
    print_errors(hours, predicted)
    draw(hours, predicted["model"], out)


if __name__ == "__main__":
    run(main)
