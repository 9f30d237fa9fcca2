"""The page, opened in headless Chromium."""

import re
import shutil
from pathlib import Path

import attrs
import pytest

from steadyprice import RuleSettlement, Run
from steadyprice_report import Html
from support.results import (
    FORMULA,
    MARKUP,
    SCRIPT,
    build_full_result,
    build_hydro_result,
    build_plain_result,
    build_rules_result,
)

CHARTS = """prices trade-off prices-by-weight map buses rents congestion make-whole uplifts dispatch
    reservoirs storage reserves demand demand-shift convergence""".split()  # noqa: SIM905
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
TIMES = ("01:00", "02:00", "02:00", "<b>3</b>")


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None:
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.fixture
def open_report(browser, tmp_path):
    """Yield a function that opens a report. Teardown asserts no errors and no requests."""
    context = browser.new_context(offline=True)
    page = context.new_page()
    path = tmp_path / "report.html"
    errors = []
    requests = []
    page.on("console", lambda line: line.type == "error" and errors.append(line.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))

    def write_and_open(*results, write=Html.write):
        write(Html(), results, path)
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-drawn=all]", timeout=120_000)
        return page

    yield write_and_open
    context.close()
    assert errors == []
    assert {url for url in requests if not url.startswith(("data:", "blob:"))} == {path.as_uri()}


def read_tooltip(page, chart, x_fraction):
    area = page.locator(f"#{chart} .nsewdrag")
    box = area.bounding_box()
    area.hover(position={"x": x_fraction * box["width"], "y": 0.25 * box["height"]}, force=True)
    page.wait_for_selector(f"#{chart} .hoverlayer text")
    return page.locator(f"#{chart} .hoverlayer").text_content()


def test_full_result_is_described_drawn_and_downloadable(open_report):
    result = attrs.evolve(build_full_result(labels=TIMES), currency="€")
    page = open_report(result)
    market, solver = page.locator(".paragraphs").all_inner_texts()
    for fragment in (
        "load-weighted price",
        "Make-whole payments of €11.00",
        "2.23%",
        "fuel-limits",
    ):
        assert fragment in market
    for fragment in ("converged", "987.50", "2.23%", "removed 75.0%", "loss of 0.200%"):
        assert fragment in solver
    rule = "approximate convex hull prices, stabilized by tv:alpha=50 (inexact oracle)"
    assert page.inner_text("h1").endswith(rule)
    assert [chart.get_attribute("id") for chart in page.locator(".chart").all()] == CHARTS
    for chart in CHARTS:
        assert page.locator(f"#{chart} .cartesianlayer :is(.js-line, .point, .hm image)").count(), (
            chart
        )
        assert page.locator(f"#{chart} .xtitle").text_content(), chart
    assert page.text_content("#prices .ytitle") == "Price (€ per MWh)"

    tooltip = read_tooltip(page, "reserves", 0.9)
    assert f"{result.prices['reserve'][-1]:.3f}"[:-1] in tooltip
    assert TIMES[-1] in tooltip
    assert f"{FORMULA}01:00: 100" in read_tooltip(page, "congestion", 0.1)

    for kind, signature in (("png", b"\x89PNG"), ("svg", b"<svg")):
        with page.expect_download() as download:
            page.locator(f"button[data-format={kind}]").first.click()
        assert download.value.suggested_filename == f"prices.{kind}"
        assert Path(download.value.path()).read_bytes().startswith(signature)


def test_reservoir_chart_shows_the_selected_volume_limits_and_water_value(open_report):
    result = build_hydro_result()
    page = open_report(result)
    assert page.evaluate("window.ran") is None
    assert page.locator("select option").all_text_contents() == [
        f"Volume and water value of river: {name}" for name in (MARKUP, SCRIPT)
    ]
    assert page.text_content("#reservoir .y2title") == "Water value (money per hm³)"
    scheduled_volume = result.schedule.units["river"][f"volume:{MARKUP}"][-1]
    tooltip = read_tooltip(page, "reservoir", 0.9)
    assert f"Volume : {scheduled_volume:.4f}"[:-1] in tooltip
    assert "(right axis) : 800" in tooltip
    page.select_option("select", index=1)
    curves = page.evaluate("document.getElementById('reservoir').data.map((trace) => trace.y[0])")
    assert curves == [7, 0.5, 9, 12_345]
    for chart in ("reservoirs", "water-values", "storage-values"):
        assert page.locator(f"#{chart} .cartesianlayer :is(.js-line, .hm image)").count(), chart


def test_names_stay_text(open_report):
    page = open_report(build_full_result())
    assert page.evaluate("window.ran") is None
    assert SCRIPT in page.inner_text("h1")
    assert page.locator("main a, main script").count() == 0
    assert {SCRIPT, MARKUP, FORMULA} <= set(
        page.locator("#dispatch .legendtext").all_text_contents()
    )
    assert {MARKUP, FORMULA} <= set(page.locator("#uplifts .ytick").all_text_contents())


def test_rules_are_drawn_and_their_names_and_notes_stay_text(open_report):
    result = build_rules_result({MARKUP: (1.0, 7.0, 70.0), SCRIPT: (2.0, 0.0, 90.0)})
    rules = {**result.rules, FORMULA: RuleSettlement(error=MARKUP)}
    page = open_report(attrs.evolve(result, rules=rules))
    assert page.evaluate("window.ran") is None
    assert page.locator("main a, main script").count() == 0
    assert f"no prices: {MARKUP}" in page.inner_text("main")
    for chart in ("rule-prices", "rule-payments"):
        assert page.locator(f"#{chart} .legendtext").all_text_contents() == [MARKUP, SCRIPT]
    assert page.locator("#rule-payments .cartesianlayer .point").count() == 2
    assert {SCRIPT[:15], "Load"} <= {
        label[:15] for label in page.locator("#rule-gains .ytick").all_text_contents()
    }


def test_large_system_is_drawn_with_few_elements(open_report):
    buses = [f"b{n}" for n in range(300)]
    units = [f"g{n}" for n in range(1000)]
    page = open_report(build_full_result(periods=48, buses=buses, units=units))
    assert page.evaluate("document.getElementById('units').data[0].z.length") == 1002
    assert page.evaluate("document.getElementById('buses').data[0].z.length") == 300
    assert re.fullmatch(r"g\d+: [\d.]+ MW", read_tooltip(page, "units", 0.5))
    assert page.locator("*").count() < 5000  # There are 62,400 values.


def test_results_with_different_horizons_are_compared(open_report):
    unproven = attrs.evolve(
        build_plain_result(1), status="interrupted", bound=None, oracle_error=None
    )
    page = open_report(build_plain_result(6), unproven)
    assert len(page.locator("#compared .legendtext").all()) == 2
    assert page.locator("#result2-prices .cartesianlayer .js-line").count() == 1
    assert "No lower bound" in page.locator(".paragraphs").last.inner_text()


def test_comparison_shows_profiles_and_convergence_and_escapes_names(open_report):
    result = attrs.evolve(build_plain_result(), oracle_calls=9)
    page = open_report(
        Run(case=MARKUP, pipeline=SCRIPT, status="converged", result=result),
        Run(case=MARKUP, pipeline="other", status="failed", message=SCRIPT),
        write=Html.write_runs,
    )
    charts = [chart.get_attribute("id") for chart in page.query_selector_all(".chart:has(svg)")]
    assert charts == ["profile-calls", "profile-seconds", "profile-near", "convergence-1"]
    for fragment in (
        "Of 2 runs, 1 finished, 1 failed.",
        "approximate convex hull prices",
        f"Convergence on {MARKUP}",
        SCRIPT,
    ):
        assert fragment in page.inner_text("main")
