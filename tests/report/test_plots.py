"""What the figures show, read back from Matplotlib's own objects."""

import io

import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.dates import date2num

import diffmarket as dm
from diffmarket.report import words
from diffmarket.report.embedding import places


def panels(figure):
    return {axes.get_title("left"): axes for axes in figure.axes if axes.get_title("left")}


def bars(axes):
    names = [label.get_text() for label in axes.get_yticklabels()]
    return dict(zip(names, [bar.get_width() for bar in axes.patches], strict=True))


def test_elasticities_are_those_of_the_closed_form(study):
    """The price is total demand over the sum of 1/cost."""
    found = bars(panels(dm.plot(study, "elasticities"))["Price day-ahead"])
    assert [found["cost (all)"], found["demand (all)"]] == pytest.approx([1, 1])
    assert found["demand.City"] == pytest.approx(2 / 3)
    assert list(found.values()) == pytest.approx([1, 1, 2 / 3, 2 / 3, 1 / 3, 1 / 3])


def test_a_saved_sweep_has_elasticities_by_differences(made_up):
    axes = {"a": np.linspace(2, 1, 50), "b": np.linspace(1, 3, 400)}
    figure = dm.plot(made_up(axes, lambda a, b: -(a**2) / b), "elasticities")
    assert bars(panels(figure)["Spread"]) == pytest.approx({"a": -2, "b": 1}, rel=1e-3)


def test_gains_are_shown_by_party_and_along_the_sweep(study):
    found = panels(dm.plot(study, "gains"))
    assert list(bars(found["Profit ($/h)"]).values()) == pytest.approx([2000, 1000])
    surplus = {"producer surplus": 3000, "consumer surplus": -6000}
    assert bars(found["Surplus ($/h)"]) == pytest.approx(surplus)
    # Negative demand is invalid. Producers earn D²/30, and total demand goes from 100 to 500.
    change = {"producer surplus": 8000, "consumer surplus": -16000, "welfare": -8000}
    assert bars(found["As demand.City goes from 0 to 400 ($/h)"]) == pytest.approx(change)


def test_a_line_has_a_hatched_gap_where_there_is_no_answer(study):
    axes = panels(dm.plot(study))["Price day-ahead ($/MWh)"]
    x, y = axes.lines[0].get_data()
    np.testing.assert_allclose(y, np.where(x < 0, np.nan, (100 + x) / 15))
    (gap,) = axes.patches
    assert gap.get_hatch()
    assert (gap.get_x(), gap.get_x() + gap.get_width()) == (-125, -25)
    assert axes.get_xlabel() == "demand.City (MW)\nday-ahead price"


def test_a_map_is_sorted_and_keeps_one_failure_in_a_million(made_up):
    axes = {"a": np.arange(1000.0)[::-1], "b": np.arange(1000.0)}
    results = made_up(axes, lambda a, b: a, lambda a, b: (a == 701) & (b == 13))
    (mesh,) = panels(dm.plot(results))["Spread ($/MWh)"].findobj(QuadMesh)
    colours, corners = mesh.get_array(), mesh.get_coordinates()
    ((row, column),) = np.argwhere(colours[..., 3] < 1)
    assert (corners[row, column] < (701, 13)).all()
    assert (corners[row + 1, column + 1] > (701, 13)).all()
    assert (np.diff(colours[-1, :, :3].sum(axis=-1)) < 0).all()


def test_a_long_line_keeps_its_extremes(made_up):
    results = made_up({"scenario": np.arange(100_000)}, lambda hour: 1.0 + 99 * (hour == 54_321))
    axes = panels(dm.plot(results))["Spread ($/MWh)"]
    assert len(axes.lines[0].get_xdata()) < 300
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == 100


def test_further_axes_are_held_and_then_shown_alone(made_up):
    axes = {"policy": ["cut", "keep"], "a": np.arange(30.0), "b": [1.0, 2.0, 3.0]}
    figure = dm.plot(made_up(axes, lambda policy, a, b: a * b + 100 * (policy == "keep")))
    curves, alone = figure.axes
    np.testing.assert_array_equal([line.get_ydata()[-1] for line in curves.lines], [29, 58, 87])
    np.testing.assert_array_equal(alone.lines[0].get_ydata(), [28, 128])
    captions = [part.get_supxlabel() for part in figure.subfigs]
    assert captions == ["With policy = cut.", "With a = 14, b = 2."]


@pytest.mark.slow
def test_each_player_bids_at_its_peak():
    """Cournot's duopoly: each of two firms with cost 1 sells 3 at the price 10 - 6."""
    game = dm.Game(lambda x, p: (9 - x.sum()) * x, {"$a": 1.0, "$\\b$": 1.0}, lower=0.0)
    figure = dm.plot(game, "payoffs")
    assert list(panels(figure)) == ["$a", "$\\b$"]
    for axes in figure.axes:
        x, y = axes.lines[0].get_data()
        np.testing.assert_allclose(y, (6 - x) * x, atol=1e-9)
        np.testing.assert_allclose(axes.lines[-1].get_xydata(), [[3, 9]], rtol=1e-4)
    figure.savefig(io.BytesIO(), format="png")


def test_prices_by_bus_come_with_the_congested_line(triangle):
    found = panels(dm.plot(triangle))
    assert found["Price by bus ($/MWh)"].lines[0].get_ydata() == pytest.approx([10, 30, 50])
    assert bars(found["Congested lines ($/MWh)"]) == pytest.approx({"line 2 (10–30)": 60})
    grid = found["Price ($/MWh)"]
    at = {text.get_text(): text.get_position() for text in grid.texts}
    np.testing.assert_allclose(
        grid.findobj(LineCollection)[1].get_segments(), [[at["10"], at["30"]]]
    )


def test_a_sweep_counts_how_often_a_line_binds(made_up):
    results = made_up({"a": np.arange(5.0)}, lambda a: a, lambda a: a == 4)
    results["price"] = results.spread + xr.DataArray([0, 1], {"bus": [7, 9]})
    results["shadow_price"] = results.spread * xr.DataArray([0, -1], {"line": [1, 2]})
    assert bars(panels(dm.plot(results, "prices"))["Congested lines (%)"]) == {"line 2": 75}


@pytest.mark.parametrize("buses", [1, 2, 12, 500])
def test_buses_are_placed_apart_and_neighbours_near(buses):
    start = np.arange(max(0, buses - 2))  # a chain, and an isolated bus
    points = places(buses, start, start + 1)
    assert len(np.unique(points[np.isfinite(points).all(axis=1)], axis=0)) == buses
    steps = np.linalg.norm(points[start] - points[start + 1], axis=1)
    assert (steps < np.ptp(points) / 4).all()


def test_a_notebook_shows_figures_results_and_sweeps(study):
    """IPython calls these methods, and shows what they return."""
    assert dm.plot(study, outputs=["spread"])._repr_png_().startswith(b"\x89PNG")
    result = dm.solve(study.market)._repr_html_()
    assert "<td>price_day_ahead</td><td>20</td><td>$/MWh</td>" in result
    for html in result, dm.sweep(study.market, study.sweep)._repr_html_():
        assert "&lt;script&gt;" in html
        assert "<script" not in html


def test_what_cannot_be_plotted_is_bad_input(study, triangle):
    with pytest.raises(dm.InputError, match="Did you mean 'gains'"):
        dm.plot(study, "gain")
    with pytest.raises(dm.InputError, match="Did you mean 'spread'"):
        dm.plot(study, outputs=["spred"])
    with pytest.raises(dm.InputError, match="needs prices by bus"):
        dm.plot(study, "prices")
    with pytest.raises(dm.InputError, match="The status is infeasible"):
        dm.plot(triangle.replace(load_scale=9.0))
    with pytest.raises(dm.InputError, match="not list"):
        dm.plot([1.0])


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (999.96, "1,000"),
        (-0.0, "0"),
        (-1234567.8, "−1,234,568"),
        (0.012345, "0.01235"),
        (np.nan, "–"),
    ],
)
def test_numbers_read_plainly(value, text):
    assert words.number(value) == text


def test_times_are_drawn_in_order_and_equal_ones_together(made_up):
    hours = np.datetime64("2024-11-03T00") + np.array([2, 1, 0, 1])
    results = made_up({"scenario": [7.0, 1, 5, 3]}, lambda x: x)
    results = results.assign_coords(scenario=("scenario", hours, {"time_zone": "UTC"}))
    axes = panels(dm.plot(results))["Spread ($/MWh)"]
    x, y = axes.lines[0].get_data()
    np.testing.assert_allclose(x, date2num(np.unique(hours)), rtol=1e-12)
    assert y.tolist() == [5, 2, 7]
    assert axes.get_xlabel() == "time (UTC)"


def test_a_year_is_pooled_by_whole_days(made_up):
    hours = np.arange(8784)
    results = made_up({"scenario": hours}, lambda x: x % 24)
    figure = dm.plot(results.assign_coords(scenario=np.datetime64("2020-01-01T00") + hours))
    assert set(panels(figure)["Spread ($/MWh)"].lines[0].get_ydata()) == {11.5}


def test_long_gaps_between_times_are_closed(made_up):
    hours = np.array([4000, 4001, 4002, 0, 1, 2])
    results = made_up({"scenario": hours}, lambda x: x)
    figure = dm.plot(results.assign_coords(scenario=np.datetime64("2020-01-01T00") + hours))
    axes = panels(figure)["Spread ($/MWh)"]
    assert axes.lines[0].get_xydata().T.tolist() == [[0, 1, 2, 3, 4, 5], sorted(hours)]
    assert axes.get_xticklabels()[3].get_text() == "2020-06-15 16:00"
