"""The name of a result's pricing rule, and the formatting of numbers."""

import pytest
from attrs import evolve

from steadyprice import format_amount, format_count
from steadyprice.results.result import PartRecord
from support.results import build_full_result, build_plain_result

EXACT_RESULT = evolve(build_plain_result(), oracle_error=0.0)
SWEEP_ROW = build_full_result().sweep[0]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({}, None),
        ({"oracle_error": 12.5}, "inexact oracle"),
        ({"status": "noise_limited"}, "inexact oracle"),
        ({"oracle_error": None}, "unknown oracle error"),
        ({"status": "time_limit"}, "not converged"),
        ({"status": "stalled", "oracle_error": 12.5}, "inexact oracle, not converged"),
        ({"pipeline": evolve(EXACT_RESULT.pipeline, tolerance=0.01)}, "tolerance 0.01"),
        ({"status": "time_limit", "sweep": (SWEEP_ROW,)}, "not converged"),
        ({"status": "time_limit", "sweep": (evolve(SWEEP_ROW, loss_low=0.0),)}, None),
    ],
)
def test_pricing_rule_gives_the_reason_for_approximate_prices(changes, reason):
    expected = f"approximate convex hull prices ({reason})" if reason else "convex hull prices"
    assert evolve(EXACT_RESULT, **changes).describe_pricing_rule() == expected


def test_pricing_rule_names_all_stabilizers():
    stabilizers = (PartRecord("tv", {"alpha": 50.0}), PartRecord("curvature", {"alpha": [1, 2]}))
    result = evolve(EXACT_RESULT, pipeline=evolve(EXACT_RESULT.pipeline, stabilizers=stabilizers))
    expected = "convex hull prices, stabilized by tv:alpha=50 and curvature"
    assert result.describe_pricing_rule() == expected


@pytest.mark.parametrize(
    ("value", "scale", "expected"),
    [
        (1234.5, 0, "1,234.50"),
        (-1e-9, 30, "0.00"),
        (0.012345678, 0, "0.01235"),
        (2.5e-9, 0, "2.5e-09"),
        (2.5e-9, 4e-9, "2.5e-09"),
        (1e-20, 4e-9, "0"),
        (None, 0, "unknown"),
    ],
)
def test_format_amount_keeps_small_amounts_and_drops_noise(value, scale, expected):
    assert format_amount(value, scale) == expected


def test_format_count_forms_plurals():
    phrases = [format_count(2, noun) for noun in ("unit", "bus", "contingency", "day")]
    assert phrases == ["2 units", "2 buses", "2 contingencies", "2 days"]
    assert format_count(1, "contingency") == "1 contingency"
