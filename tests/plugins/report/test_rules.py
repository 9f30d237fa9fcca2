"""The report's section on pricing rules."""

import attrs
import numpy as np
import pytest

from steadyprice import RuleSettlement
from steadyprice_report.images import render_image
from steadyprice_report.rules import build_rules_section, compute_gains
from steadyprice_report.sections import build_sections
from support.results import build_full_result, build_rules_result

AMOUNTS = {"convex-hull": (2.0, 3.0, 10.0), "fixed-commitment": (1.0, 50.0, 60.0)}


def get_chart(result, name):
    return next(chart for chart in build_rules_section(result, "").charts if chart.name == name)


def test_gains_include_make_whole_payments_and_are_grouped_by_carrier():
    result = build_rules_result(AMOUNTS)
    carriers = dict(zip(result.schedule.units, ["gas"] * 3 + ["water"] * 2, strict=True))
    parties, gains = compute_gains(attrs.evolve(result, carriers=carriers), "fixed-commitment")
    assert parties == ["gas", "water", "Load"]
    unit_gain = 20 + (3 - 50) / 5
    assert gains == {"convex-hull": pytest.approx([3 * unit_gain, 2 * unit_gain, -100 - 3 + 50])}


def test_gains_sum_to_zero_with_rents_and_many_carriers():
    result = build_rules_result(AMOUNTS)
    names = [f"unit {index}" for index in range(10)]
    rules = {}
    for name, row in result.rules.items():
        account = next(iter(row.units.values()))
        rules[name] = attrs.evolve(
            row,
            units=dict.fromkeys(names, account),
            make_whole=10 * account.make_whole,
            congestion_rent=row.load_payment - 10 * account.profit,
        )
    parties, gains = compute_gains(attrs.evolve(result, rules=rules), "fixed-commitment")
    assert parties == [*names[:7], "3 others", "Rents", "Load"]
    assert gains["convex-hull"].sum() == pytest.approx(0, abs=1e-9)


def test_notes_and_errors_are_listed_once_and_marked_in_the_totals():
    result = build_rules_result(AMOUNTS)
    rules = {name: attrs.evolve(row, notes=("a penalty",)) for name, row in result.rules.items()}
    rules["join"] = RuleSettlement(error="the time limit ran out")
    totals, notes = build_rules_section(attrs.evolve(result, rules=rules), "").leading_tables
    assert [row[0] for row in totals.rows] == ["convex-hull *", "fixed-commitment *", "join *"]
    assert set(totals.rows[-1][1:]) == {"–"}
    assert notes.rows == [
        ("convex-hull, fixed-commitment", "a penalty"),
        ("join", "no prices: the time limit ran out"),
    ]


def test_section_has_no_charts_if_no_rule_has_prices():
    result = attrs.evolve(build_full_result(), rules={"join": RuleSettlement(error="refused")})
    assert build_rules_section(result, "").charts == []


def test_frontier_joins_the_weights_and_omits_infinite_costs():
    frontier = {"zero-make-whole:weight=9": (3.0, 1.0, 30.0), "zero-make-whole": (4.0, 0.0, 40.0)}
    result = build_rules_result(AMOUNTS | {"given": (9.0, 0.0, None)} | frontier)
    chart = get_chart(result, "rule-payments")
    assert [curve.name for curve in chart.curves] == [*AMOUNTS, "zero-make-whole"]
    np.testing.assert_array_equal(chart.x, [10, 30, 40, 60])
    np.testing.assert_array_equal(chart.curves[-1].y, [np.nan, 1, 0, np.nan])
    assert b"zero-make-whole" in render_image(chart, "svg")


def test_price_axis_is_cut_only_for_extreme_prices():
    assert get_chart(build_rules_result(AMOUNTS), "rule-prices").value_range is None
    chart = get_chart(build_rules_result(AMOUNTS | {"given": (8e4, 0.0, 1.0)}), "rule-prices")
    lower, upper = chart.value_range
    assert lower < chart.curves[0].y.min() < chart.curves[0].y.max() < upper < 200
    assert "The axis is cut" in chart.caption


def test_gain_axis_is_cut_for_one_extreme_rule():
    result = build_rules_result(AMOUNTS | {"join": (3.0, 0.0, 1.0), "aelmp": (90.0, 0.0, 1.0)})
    chart = get_chart(result, "rule-gains")
    assert chart.curves[-1].y.min() < chart.value_range[0] < chart.curves[0].y.min()
    assert b"aelmp" in render_image(chart, "svg")


def test_chart_names_are_unique_across_results():
    sections = build_sections([build_rules_result(AMOUNTS)] * 2)
    names = [chart.name for section in sections for chart in section.charts]
    assert "result2-rule-gains" in names
    assert len(names) == len(set(names))
