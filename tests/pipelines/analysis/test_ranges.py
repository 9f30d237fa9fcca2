"""Price ranges and ties, against LPs over the enumerated convex hull."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice import Pipeline, read_case, read_result, solve, write_result
from steadyprice.analysis import price_selectors
from steadyprice.case import Mismatch
from steadyprice.dual.function import DualFunction
from support.markets import (
    build_degenerate_market,
    build_round_number_market,
    build_single_bus_case,
    build_thermal_unit,
)
from support.price_ranges import compute_optimal_ranges

RANGES = Pipeline(ranges=True, workers=1)


def get_range_bounds(result, names):
    ranges = [result.price_ranges[name] for name in names]
    return np.concatenate([price_range.low for price_range in ranges]), np.concatenate(
        [price_range.high for price_range in ranges]
    )


@pytest.mark.parametrize(
    ("seed", "buses", "stabilizers"),
    [(1, 1, []), (18, 1, []), (24, 1, []), (4, 1, ["tv:alpha=5"]), (9, 3, []), (12, 3, [])],
)
def test_ranges_match_enumerated_convex_hull(seed, buses, stabilizers):
    case = build_round_number_market(seed, buses=buses)
    pipeline = evolve(RANGES, stabilizers=stabilizers)
    result = solve(case, pipeline)
    _, low, high = compute_optimal_ranges(case, pipeline.stabilizers)
    assert (high - low).max() > 1
    assert result.range_status == "tight"
    np.testing.assert_allclose(get_range_bounds(result, case.series), (low, high), atol=5e-3)
    for tie in result.ties:
        index = case.series.index(tie.series) * 3 + tie.period - 1
        assert low[index] - 0.01 <= tie.low < (tie.high or np.inf) <= high[index] + 0.01


def test_ranges_query_inexact_oracles_with_nonzero_gap(monkeypatch):
    gaps = []
    evaluate = DualFunction.evaluate

    def record_gap(function, prices, gap, deadline):
        gaps.append(gap)
        return evaluate(function, prices, gap, deadline)

    monkeypatch.setattr(DualFunction, "evaluate", record_gap)
    monkeypatch.setattr("steadyprice.analysis.sensitivity.RANGE_ORACLE_CALL_FACTOR", 1)
    case = read_case("example:hydro-thermal:size=tiny")
    result = solve(case, evolve(RANGES, oracles=["dp", "scip:node_limit=0"]))
    range_gaps = gaps[result.oracle_calls :]
    assert (result.range_status, len(range_gaps) > 10) == ("inexact_oracle", True)
    assert range_gaps.count(0.0) <= 1


def test_ranges_on_large_network_cover_system_price_and_requested_series(monkeypatch):
    monkeypatch.setattr(price_selectors, "MAX_ANALYZED_BUSES", 2)
    case = build_round_number_market(12, buses=3)
    result = solve(case, evolve(RANGES, series=["b1"]))
    assert list(result.price_ranges) == ["system", "energy:b1", "reserve"]
    weights = np.vstack([case.demand[:3] / case.demand[:3].sum(axis=0), np.zeros(3)])
    _, low, high = compute_optimal_ranges(
        case, directions=[(weights * t).ravel() for t in np.eye(3)]
    )
    np.testing.assert_allclose(get_range_bounds(result, ["system"]), (low, high), atol=5e-3)


@pytest.mark.parametrize(
    ("settings", "status"),
    [
        ({"oracles": "noisy:error=0.05"}, "inexact_oracle"),
        ({"max_iterations": 1}, "tight"),
        ({"aggregate": True}, "tight"),
    ],
)
def test_ranges_contain_optimal_prices_after_inexact_solve(settings, status):
    case = build_single_bus_case(
        [100, 50, 150],
        [
            build_thermal_unit("A", 100, 30),
            build_thermal_unit("B", 100, 50, min_output=20, no_load=99),
        ],
    )
    result = solve(case, evolve(RANGES, **settings))
    (low, high) = get_range_bounds(result, ["energy"])
    (_, expected_low, expected_high) = compute_optimal_ranges(case)
    assert result.range_status == status
    assert np.isfinite([low, high]).all()
    assert (low <= expected_low + 1e-5).all()
    assert (high >= expected_high - 1e-5).all()


@pytest.mark.parametrize(
    "stabilizers", [[], ["squared-jump:limit=1e6"], ["squared-jump:alpha=1e-9"]]
)
def test_range_is_narrow_under_quadratic_mismatch_cost(stabilizers):
    case = build_single_bus_case(
        [110, 130], [build_thermal_unit("A", 100, 30)], mismatch=Mismatch(quadratic=4)
    )
    low, high = get_range_bounds(solve(case, evolve(RANGES, stabilizers=stabilizers)), ["energy"])
    assert ((low <= [40, 120]) & (high >= [40, 120]) & (high - low < 0.1)).all()


def test_ties_are_reported_by_default_when_demand_equals_capacity():
    result = solve(build_degenerate_market())
    assert [tie.period for tie in result.ties] == [1, 4]
    np.testing.assert_allclose([(t.low, t.high) for t in result.ties], [(30, 3000)] * 2, atol=1e-3)
    assert not solve(build_single_bus_case([99, 50], [build_thermal_unit("A", 100, 30)])).ties


def test_unbounded_range_round_trips_as_null(tmp_path):
    result = solve(build_single_bus_case([100, 0], [build_thermal_unit("A", 100, 30)]), RANGES)
    assert [(tie.low is None, tie.high is None) for tie in result.ties] == [(0, 1), (1, 0)]
    write_result(result, tmp_path)
    assert '"low":[' in (text := (tmp_path / "result.json").read_text())
    assert ',null],"high":[null,' in text
    expected = [[30, -np.inf], [np.inf, 30]]
    np.testing.assert_allclose(
        get_range_bounds(read_result(tmp_path), ["energy"]), expected, atol=1e-3
    )
