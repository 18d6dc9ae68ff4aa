"""The sentences that open a page, on subjects whose numbers are known in closed form."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import diffmarket as dm
from diffmarket import cli
from diffmarket.engine.records import PayoffCurve
from diffmarket.report import words
from diffmarket.report.bids import cliffs_of
from tests.report.test_page import text_of
from tests.report.test_plots import bars, panels

#: Bus 30's load. Up to 120 MW every price is 10; at 150 they are 10, 30 and 50.
HOURS = pd.DataFrame(
    {"30": [60.0, 60.0, 150.0, 60.0]}, pd.date_range("2025-03-01", periods=4, freq="h", name="time")
)


@pytest.fixture
def findings(tmp_path):
    def read(subject):
        dm.write_report(subject, path := tmp_path / "page.html")
        assert not re.search(r"\bnan\b", text_of(path))
        return html.unescape(" ".join(re.findall("<li>(.*?)</li>", path.read_text("utf-8"))))

    return read


@pytest.mark.parametrize("suffix", [".parquet", ".nc", ".zarr"])
def test_a_saved_table_of_hours(triangle, findings, tmp_path, suffix):
    dm.sweep(triangle, scenarios=HOURS, out=(path := tmp_path / f"hours{suffix}"))
    text = findings(path)
    # Loads pay 3 × 600 + 7,500 for 330 MWh, and line 2 carries 80 MW at a shadow price of 60.
    assert "load-weighted price averages 28.18 $/MWh. It peaks at 50 on 1 Mar 2025, 02:00" in text
    assert "congested in 1 of 4 hours. The costliest line is line 2 (10–30)" in text
    assert "collects $4,800 of congestion rent (100% of all)" in text
    assert "Loads pay $9,300" in text


def test_the_weights_survive_a_price_of_zero(triangle, findings):
    free = triangle.replace({"generators.cost_linear": [0, 30]})
    # 150 MW at 60 $/MWh, and 180 MW at nothing.
    assert "averages 27.27 $/MWh" in findings(dm.sweep(free, scenarios=HOURS))
    alone = findings(dm.sweep(free, scenarios=HOURS, outputs=["price"]))
    assert "price over all buses averages 7.5 $/MWh" in alone


def test_scarcity_and_hours_without_an_answer(triangle, findings):
    # With bus 10 silent, line 2 carries a third of bus 20's 200 MW: 220 MW at most arrive.
    short = HOURS * 2
    assert "1 of 4 hours has no answer (infeasible)" in findings(
        dm.sweep(triangle, scenarios=short)
    )
    text = findings(dm.sweep(triangle.replace(shortage_price=1000), scenarios=short))
    assert "shed in 1 hour, 80 MWh in all: at worst 80 MW, on 1 Mar 2025, 02:00" in text


def test_the_year_has_a_duration_curve_and_a_calendar(triangle):
    found = panels(dm.plot(dm.sweep(triangle, scenarios=HOURS), "year"))
    assert found["Duration curve ($/MWh)"].lines[0].get_ydata()[:4] == pytest.approx(
        [50, 10, 10, 10]
    )
    cells = found["By hour of the day ($/MWh)"].collections[0].get_array()
    assert cells.compressed() == pytest.approx([10, 10, 50, 10])
    assert bars(found["At the limit (hours)"]) == {"line 2 (10–30)": 1}


def test_a_study_of_a_table_is_about_its_rows(findings):
    assert "Over 48 hours, the load-weighted price" in findings("own-grid")


def duopoly():
    """Demand is 100 - p, and costs are 10 up to 60 MW each. Cournot's price is 40."""
    return dm.Oligopoly(
        buses={"id": ["Town", "Farm"], "load": [70, 0]},
        lines={"from": ["Town"], "to": ["Farm"], "reactance": [1]},
        generators={
            "bus": ["Town", "Town"],
            "cost_linear": [10, 10],
            "max": [80, 60],
            "owner": ["Ash", "Oak"],
        },
        elasticity=3 / 7,
        reference_price=30,
    )


def test_market_power(findings):
    text = findings(dm.solve(duopoly()))
    assert "hub price rises from 10 to 40 $/MWh (+300%)" in text
    assert "Consumers lose 2,250 $/h, generators gain 1,800 $/h, and welfare falls by 450" in text
    assert "Ash is pivotal for 10 MW." in text
    # Beside Oak's 60 MW, Ash faces the demand 40 - p, and sells 15 at 25.
    assert "Ash could gain most: 225 $/h, by raising the price at every bus by 15 $/MWh" in text
    hours = dm.sweep(duopoly(), scenarios=HOURS.set_axis(["Town"], axis=1) / 2)
    assert "Ash is pivotal in 1 of 4 hours" in findings(hours)
    assert "When Ash is pivotal (% of the time)" in panels(dm.plot(hours, "power"))


def test_a_comparison_says_who_where_and_when(triangle, findings):
    found = dm.compare(triangle, triangle.replace({"lines.limit.2": 120}), HOURS)
    text = findings(found)
    assert "load-weighted price falls from 28.18 to 10 $/MWh (−65%)" in text
    assert "Loads gain $6,000, congestion rent falls by $4,800 and welfare rises by $1,200" in text
    assert "falls most at bus 30, by 10 $/MWh" in text
    assert "falls in 1 of 4 hours. It moves most on 1 Mar 2025, 02:00: by −40 $/MWh" in text
    assert bars(panels(dm.plot(found))["Congestion by line ($/MWh)"]) == pytest.approx(
        {"line 2 (10–30)": -15}
    )
    assert findings(dm.compare(triangle, triangle)) == "Nothing changes."
    assert "infeasible after" in findings(dm.compare(triangle, triangle.replace(load_scale=9.0)))
    with pytest.raises(dm.InputError, match="take one side"):
        dm.plot(found, "prices")


def test_any_market_has_findings(study, findings):
    text = findings(study)
    assert "The day-ahead price is 20 $/MWh, the same as the real-time price." in text
    assert "from 0 to 400, the day-ahead price rises from 6.667 to 33.33 $/MWh" in text
    assert "moves the day-ahead price most: by +1%" in text


@pytest.mark.slow
def test_an_elasticity_is_marked_where_solving_again_parts_from_it(triangle):
    # At 120.6 MW, line 2 has only just filled. Rent is 60 × 80, and with 1% more limit it is gone.
    axes = panels(dm.plot(triangle.replace({"30": 120.6}), "elasticities"))["Congestion rent"]
    texts = dict(zip(bars(axes), (text.get_text() for text in axes.texts), strict=True))
    assert texts["lines.limit.2"] == "+1 (−100)"
    assert texts["generators.cost_linear.2"] == "+1.5"


@pytest.mark.slow
def test_virtual_bids(findings, tmp_path):
    market = dm.read_study("virtual-bidding").market.replace(line_limit_scale=0.8)
    result = dm.solve(market)
    text, page = findings(market), text_of(tmp_path / "page.html")
    assert f"expect to earn {words.rate(float(result.trader_profit))}" in text
    assert "Congested lines: 1 of 1." in page
    assert not re.search(r"(lines|generators)\.\w+\[\d", page)
    axes = panels(dm.plot(market, "bids"))["Distribution of profit ($/h)"]
    assert sum(bar.get_height() for bar in axes.patches) == pytest.approx(1)
    assert axes.lines[0].get_xdata()[0] == pytest.approx(float(result.trader_profit))


@pytest.mark.parametrize("width", [3.0, 30.0, 300.0])
def test_only_a_jump_is_a_cliff(width):
    bids = np.linspace(-100, 100, 201)
    smooth = 50 * (1 - ((bids - 20) / width) ** 2)
    assert not list(cliffs_of(PayoffCurve("trader", "MW", bids, smooth, 20.0)))
    (cliff,) = cliffs_of(PayoffCurve("", "", bids, np.where(bids > 21.5, -40.0, smooth), 20.0))
    assert cliff[1:] == (50, 2, -40)


def test_measured_spreads(findings, tmp_path):
    hours = pd.date_range("2024-01-01", periods=96, freq="h", tz="UTC")
    prices = pd.DataFrame({"time": hours, "location": "<i>Hub", "price_day_ahead": 32.0})
    prices["price_real_time"] = np.where(hours.hour == 18, 104.0, 32.0)
    text = findings(dm.spreads(prices))
    assert "day-ahead price is 3 $/MWh below the real-time" in text
    assert "widest in the hour from 18:00, at −72" in text
    assert "real-time price is 3 $/MWh above the day-ahead" in findings(
        dm.spreads(prices, sign="rt-da")
    )
    assert "−3 $/MWh at <i>Hub" in findings(dm.rank_locations(prices))
    prices.to_csv(path := tmp_path / "prices.csv", index=False)
    assert cli.run(["spreads", str(path), "--out", str(page := tmp_path / "own.html")]) == 0
    assert "&lt;i&gt;Hub" in page.read_text("utf-8")


def test_a_few_scattered_failures_hatch_their_share_of_the_plot(made_up):
    hours = np.arange(8784)
    failed = np.random.default_rng(0).random(8784) < 0.035
    results = made_up({"scenario": hours}, lambda x: x % 24, lambda x: x.copy(data=failed))
    axes = panels(dm.plot(results))["Spread ($/MWh)"]
    area = sum(mark.get_width() * mark.get_height() for mark in axes.patches) / 8784
    assert area == pytest.approx(failed.mean(), rel=0.02)


def test_a_row_has_one_label_on_a_page(triangle):
    results = dm.sweep(triangle, {"lines.limit[1]": [70.0, 80.0]})
    assert dm.plot(results).axes[0].get_xlabel().startswith("lines.limit.2 (MW)")
    assert not {"Welfare ($/h)", "Flow (MW)"} & {*panels(dm.plot(results))}


@pytest.mark.slow
def test_players_in_the_same_position_share_a_panel():
    game = dm.Game(
        lambda x, p: (p["margin"] - x.sum()) * x, np.ones(4), parameters={"margin": [9, 9, 9, 10]}
    )
    assert list(panels(dm.plot(game, "payoffs"))) == ["player 0 (and 2 more like it)", "player 3"]


@pytest.mark.parametrize(
    ("share", "text"), [(0.035, "3.5%"), (0.9997, "99.97%"), (1, "100%"), (3, "300%")]
)
def test_a_share_is_never_rounded_to_all(share, text):
    assert words.percent(share) == text


def test_a_merged_firm_is_not_ranked_among_the_others(findings, tmp_path):
    before = dm.read_study("oligopoly").market
    owned = before.keywords()["firms"]
    after = before.replace(
        firms={"Northern": owned["Northern"], "Both": [*owned["Delta"], *owned["Civic"]]},
        contracts=0.0,
    )
    text = findings(dm.compare(before.replace(contracts=0.0), after))
    assert "Of those on both sides, Northern gains most" in text
    assert "Delta and Civic exist only before" in text
    assert "Both exists only after" in text
    # Ownership cannot move the competitive price, so it is no headline.
    assert "stays at" not in text_of(tmp_path / "page.html")
