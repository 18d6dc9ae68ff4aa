"""The HTML page, from the command line and in a browser."""

import dataclasses
import os
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import diffmarket as dm
from diffmarket import cli
from diffmarket.cli.compiling import unoptimised_if_small
from diffmarket.report.subject import Subject


def text_of(path):
    body = path.read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(re.sub(r"<[^>]*>", " ", body).split())


@pytest.fixture(scope="module")
def page(study, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    assert cli.run(["report", str(study.path), "--out", str(path)]) == 0
    return path


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        found = shutil.which("chromium") or driver.chromium.executable_path
        if not Path(found).exists():
            pytest.skip("needs Chromium")
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        yield driver.chromium.launch(executable_path=found, chromium_sandbox=not is_root)


def visit(browser, path):
    """The page, once loaded with no error, dialog or request."""
    tab, events = browser.new_page(), []
    for kind in "console", "pageerror", "dialog", "request":
        tab.on(kind, lambda event: events.append(event))
    tab.goto(path.as_uri())
    assert [getattr(event, "url", event) for event in events] == [path.as_uri()]
    return tab


def test_names_stay_text_in_a_browser(browser, page):
    tab = visit(browser, page)
    assert tab.locator("script, img").count() == 0
    assert tab.locator(".summary").inner_text() == "Costs & <b>loads</b>."
    for name in "<script>alert(1)</script>", '$\\frac$ <img src="x">', "</svg>東京":
        assert name in tab.locator("svg text").all_text_contents()
        assert name in tab.locator("td").all_text_contents()
    tab.set_viewport_size({"width": 360, "height": 700})
    assert tab.evaluate("document.documentElement.scrollWidth") == 360


def test_a_million_noisy_points_make_a_small_page(browser, made_up, tmp_path):
    random = np.random.default_rng(0)
    axes = {"a": np.linspace(0, 1, 1000), "b": np.geomspace(1, 1000, 1000)}
    results = made_up(axes, lambda a, b: a, lambda a, b: a * b > 500)
    for name in "abcdef":
        results[f"noise_{name}"] = results.spread * 0 + random.normal(size=(1000, 1000))
    dm.write_report(results, path := tmp_path / "large.html")
    assert path.stat().st_size < 3e6
    assert "1,000,000 points" in text_of(path)
    assert visit(browser, path).locator("svg image").count() >= 6


def test_the_page_has_the_headline_numbers_and_names_no_address(page):
    text = text_of(page)
    assert "Price day-ahead 20 $/MWh" in text
    assert "Spread 0 $/MWh" in text
    assert "11 points 9 solved 2 invalid" in text
    assert not re.search(r"https?:", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".nc", ".zarr"])
def test_every_saved_format_makes_a_page(study, tmp_path, suffix):
    saved, path = tmp_path / f"saved{suffix}", tmp_path / "report.html"
    dm.sweep(study.market, study.sweep, outputs=["price_day_ahead", "profit"], out=saved)
    assert cli.run(["report", str(saved), "--out", str(path), "--output", "price_day_ahead"]) == 0
    text = text_of(path).replace(" $/MWh", "")
    assert "Price day-ahead 20 mean; range 6.667 to 33.33" in text
    assert "Across demand.City" in text


@pytest.mark.parametrize("size", [1, 5])
def test_a_sweep_without_any_answer_makes_a_page(made_up, tmp_path, size):
    results = made_up(
        {"a": np.arange(size), "b": np.arange(size)}, lambda a, b: a, lambda a, b: True
    )
    dm.write_report(results, path := tmp_path / "report.html")
    assert f"{size**2} no-equilibrium" in text_of(path)
    assert "nan" not in text_of(path)


def test_a_study_without_an_answer_says_why_and_exits_1(study, tmp_path):
    path = tmp_path / "report.html"
    settings = ["--set", "strategic=all", "--set", "mitigation=real-time", "--no-sweep"]
    assert cli.run(["report", str(study.path), "--out", str(path), *settings]) == 1
    assert "no-equilibrium" in text_of(path)
    assert "Every output" not in text_of(path)


@pytest.mark.parametrize(("points", "optimised"), [(10, False), (100_000, True)])
def test_only_a_small_report_skips_the_optimiser(study, points, optimised):
    subject = Subject.of(dataclasses.replace(study, sweep={"demand.City": range(points)}))
    own = jax.config.values[setting := "jax_disable_most_optimizations"]
    jax.config.update(setting, False)
    try:
        with unoptimised_if_small(subject):
            assert jax.config.values[setting] != optimised
        assert not jax.config.values[setting]
    finally:
        jax.config.update(setting, own)


def test_bad_input_exits_2_and_writes_nothing(study, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dm.sweep(study.market, study.sweep, outputs=["price_day_ahead", "profit"], out="a.zarr")
    Path("a.zarr/profit/c.0.0").write_bytes(b"damaged")
    for arguments, cause in [
        (["a.zarr"], "damaged, in profit"),
        (["a.zarr", "--set", "spot_charge=1"], "is a saved sweep"),
        (["absent.nc"], "no file"),
        ([str(study.path), "--out", str(study.path)], "must end in .html"),
        ([str(study.path), "--out", "absent/report.html"], "does not exist"),
    ]:
        assert cli.run(["report", *arguments]) == 2
        assert cause in capsys.readouterr().err
    assert os.listdir() == ["a.zarr"]
