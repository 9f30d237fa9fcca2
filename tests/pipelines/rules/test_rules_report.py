"""The report's section on pricing rules, for results of real solves."""

import pytest

import steadyprice
from steadyprice_report.rules import build_rules_section
from steadyprice_report.sections import build_sections
from support.markets import build_single_bus_case, build_thermal_unit


def get_chart(result, name):
    return next(chart for chart in build_rules_section(result, "").charts if chart.name == name)


def get_row(table, index):
    return dict(zip(table.header, table.rows[index], strict=True))


def build_example_case(period_count=1):
    """In each hour, 35 MW cost 1,850. The LMP is 50, and the convex hull price is 12."""
    units = [
        build_thermal_unit("flexible", 50, 50, min_output=10, no_load=100),
        build_thermal_unit("block", 50, 10, min_output=50, no_load=100),
    ]
    return build_single_bus_case([35] * period_count, units)


def test_section_matches_the_example_of_hua_and_baldick():
    case = build_example_case()
    rules = ["convex-hull", "fixed-commitment", "zero-make-whole"]
    result = steadyprice.solve(case, steadyprice.Pipeline(rules=rules, workers=1))
    _, section, _ = build_sections([result])
    totals = get_row(section.leading_tables[0], 0)
    assert totals["Load-weighted price"] == "12.00"
    assert totals["Load pays"] == "420.00"
    assert totals["Make-whole payments"] == totals["Lost opportunity cost"] == "1,430.00"
    assert totals["Load pays with make-whole"] == "1,850.00"
    assert "from 1,430.00 under convex-hull, to 2,085.71 under zero" in section.paragraphs[1]
    prices = [curve.y[0] for curve in get_chart(result, "rule-prices").curves]
    assert prices == pytest.approx([12, 50, 1850 / 35], rel=1e-4)


def test_section_of_a_roll_sums_the_windows():
    pipeline = steadyprice.Pipeline(rules=["convex-hull", "fixed-commitment"], workers=1)
    _, section, _ = build_sections([steadyprice.roll(build_example_case(2), pipeline, window=1)])
    assert "losses netted by rolling window" in section.paragraphs[0]
    assert get_row(section.leading_tables[0], 1)["Make-whole payments"] == "200.00"
    assert get_row(section.tables[0], 0)["Load"] == "0.00"  # Both rules make it pay the cost.


def test_section_of_a_sweep_draws_the_frontier():
    pipeline = steadyprice.Pipeline(rules=["zero-make-whole"], workers=1)
    chart = get_chart(steadyprice.sweep(build_example_case(), pipeline, [0, 9]), "rule-payments")
    (frontier,) = chart.curves
    assert chart.x == pytest.approx([1430, 2085.71], abs=0.1)
    assert frontier.y == pytest.approx([1430, 0], abs=0.1)
    assert frontier.hover_texts[-1] == "zero-make-whole:weight=9.0"
