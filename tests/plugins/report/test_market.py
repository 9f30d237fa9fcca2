"""The market section, against values computed by hand or by the settlement."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice import Window, solve
from steadyprice.case import (
    Balance,
    Budget,
    Case,
    Draw,
    Horizon,
    Line,
    Link,
    Network,
    RenewableUnit,
)
from steadyprice_report.page import render_page
from steadyprice_report.sections import build_sections
from support.results import build_full_result, build_plain_result


def build_market_section(result):
    section = build_sections([result])[0]
    charts = {chart.name: chart for chart in section.charts}
    return section, charts, {table.title: table.rows for table in section.tables}


def test_lines_rank_by_rent_and_a_budget_shows_its_price():
    """A hub sells at 10 through three congested branches, to buses that pay 20, 50 and 30."""
    costs = {"hub": 10, "wide": 20, "narrow": 50, "cable": 30}
    units = [RenewableUnit(name=bus, bus=bus, max_output=500, cost=costs[bus]) for bus in costs]
    units.append(
        RenewableUnit(name="gas", bus="wide", max_output=50, cost=5, draws=[Draw("fuel", rate=1)])
    )
    lines = [
        Line(name="wide", source="hub", target="wide", susceptance=1, limit=60),
        Line(name="narrow", source="narrow", target="hub", susceptance=1, limit=20),
    ]
    case = Case(
        horizon=Horizon(2, 0.5),
        balances=[Balance(f"energy:{bus}", 100) for bus in costs],
        units=units,
        network=Network(
            lines=lines, links=[Link(name="cable", source="hub", target="cable", max_flow=35)]
        ),
        couplings=[Budget(name="fuel", limit=10, measure="t")],
        currency="EUR",
    )
    section, charts, tables = build_market_section(solve(case))
    assert charts["rents"].rows == charts["congestion"].rows == ["narrow", "cable", "wide"]
    assert charts["rents"].curves[0].y == pytest.approx([20 * 40, 35 * 20, 60 * 10], rel=1e-4)
    assert dict(section.key_figures)["Load-weighted price, per MWh"] == "27.50 EUR"
    assert dict(section.key_figures)["Load pays"] == "11,000 EUR"
    assert tables["Budgets"][0][-1] == "15.00 per t"
    assert charts["commodities-1"].value_title == "Price (EUR per t)"


def test_make_whole_chart_includes_a_unit_without_uplift():
    result = build_full_result(units=[f"g{n}" for n in range(30)])
    accounts = dict(result.settlement.units)
    accounts["g0"] = evolve(accounts["g0"], make_whole=2e6, lost_opportunity=0.0)
    section, charts, _ = build_market_section(
        evolve(result, settlement=evolve(result.settlement, units=accounts))
    )
    assert charts["make-whole"].rows[0] == "g0"
    assert "g0" not in charts["uplifts"].rows
    assert dict(section.key_figures)["Uplift (lost opportunity cost), at a gap of 2.23%"] == "22.00"


def test_uplift_chart_ranks_the_couplings_with_the_units():
    result = build_full_result()
    settlement = evolve(result.settlement, network_lost_opportunity=1e4)
    chart = build_market_section(evolve(result, settlement=settlement))[1]["uplifts"]
    assert (chart.rows[0], chart.curves[0].y[0]) == ("(network and other couplings)", 1e4)


def test_dispatch_is_split_by_carrier():
    result = evolve(build_full_result(units=("a", "b", "c")), carriers={"a": "coal", "c": "coal"})
    layers = {curve.name: curve.y for curve in build_market_section(result)[1]["dispatch"].curves}
    powers = {name: series["power"] for name, series in result.schedule.units.items()}
    assert layers["coal"] == pytest.approx(powers["a"] + powers["c"])
    assert sum(layers.values()) - layers["Forecast demand"] == pytest.approx(sum(powers.values()))


def test_rolled_result_has_one_time_axis_a_daily_table_and_a_duration_curve():
    labels = [f"2026-01-0{day} {hour}:00" for day in (5, 6) for hour in ("00", "12")]
    unknown = dict.fromkeys(("time", "make_whole", "uplift", "bound", "gap"))
    zeros = ("look_ahead", "mean_price", "min_price", "max_price", "cost", "objective", "seconds")
    windows = tuple(
        Window(
            number=n + 1,
            first_period=2 * n + 1,
            periods=2,
            status="converged",
            iterations=1,
            **unknown,
            **dict.fromkeys(zeros, 0),
        )
        for n in (0, 1)
    )
    result = evolve(
        build_plain_result(),
        horizon=Horizon(4, 12.0, labels),
        prices={"energy": np.array([10.0, 40.0, 30.0, 20.0])},
        demand={"energy": np.array([1.0, 2.0, 1.0, 1.0])},
        windows=windows,
        bound=None,
    )
    _, charts, tables = build_market_section(result)
    assert [curve.y.tolist() for curve in charts["prices"].curves] == [[10, 40, 30, 20]]
    assert charts["duration"].curves[0].y[:4].tolist() == [40, 30, 20, 10]
    assert tables["Day by day"] == [
        ("2026-01-05", "30.00", "10.00", "40.00", "36.00", "1,080.00"),
        ("2026-01-06", "25.00", "20.00", "30.00", "24.00", "600.00"),
    ]
    assert "Nothing is proven about the whole" in build_sections([result])[1].paragraphs[0]


@pytest.mark.parametrize(("periods", "buses"), [(8760, 70), (48, 6000)])
def test_page_stays_small_with_a_year_or_thousands_of_buses(periods, buses):
    result = build_full_result(
        periods, [f"b{n}" for n in range(buses)], [f"g{n}" for n in range(150)]
    )
    sections = build_sections([result])
    charts = {chart.name: chart for chart in sections[0].charts}
    assert charts["buses"].values.size <= 150_000
    assert len(charts["map"].names) == buses
    assert (
        len(render_page(sections)) < len(render_page(build_sections([build_plain_result()]))) + 6e6
    )
