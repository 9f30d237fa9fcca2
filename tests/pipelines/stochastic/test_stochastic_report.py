"""The report on a two-stage result."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice import Pipeline, solve_stochastic
from steadyprice_report import Html
from steadyprice_report.aggregates import compute_congestion_rents
from steadyprice_report.sections import build_sections
from support.markets import build_random_market
from support.two_stage import build_peaker_scenarios

RECOVERY = Pipeline(recovery="augmented-lagrangian", workers=1)


def test_report_has_the_price_fan_and_the_cost_distribution(tmp_path):
    low, high = build_peaker_scenarios().values()
    result = solve_stochastic({"low": evolve(low, scenario_weight=4), "<b>high": high}, RECOVERY)
    fan, distribution, *_ = build_sections([result])[0].charts
    # With a probability of 0.2, the high price is 30 + 1,000 / (0.2 · 100).
    limits = [band.hover_texts[0] for band in fan.curves[:3]]
    assert limits == ["20.00 to 80.00", "20.00 to 80.00", "20.00 to 20.00"]
    assert fan.curves[3].y == pytest.approx([32], abs=1e-3)
    for curve, costs in zip(distribution.curves, ([2000, 4800], [1000, 14000]), strict=True):
        np.testing.assert_allclose([curve.x[1:-1], curve.y[1:-1]], [costs, [80, 100]])
    Html().write([result], tmp_path / "report.html")
    assert "<b>high" not in (tmp_path / "report.html").read_text()


def test_report_rents_are_expectations_over_the_scenarios():
    case = build_random_market(2, buses=3, periods=1)
    result = solve_stochastic([case, case.scale_demand(0.8)], Pipeline(workers=1))
    first, second = (compute_congestion_rents(result.select_scenario(name)) for name in "12")
    expected = {name: (first.get(name, 0) + second.get(name, 0)) / 2 for name in first | second}
    assert expected
    assert compute_congestion_rents(result) == pytest.approx(expected)
