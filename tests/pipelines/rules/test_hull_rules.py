"""The hull and make-whole rules with the oracle `dp`, stabilizers, windows and rolls."""

import pytest

from steadyprice import Pipeline, roll, settle_schedule, solve
from steadyprice.case import StartupCost
from steadyprice_rules import Given
from support.markets import build_single_bus_case, build_thermal_unit
from support.recovery import MilpRecovery, make_time_coupled_case
from support.rescaled import Units, build_market

RULES = ["dispatched-hull", "average-incremental-cost", "min-make-whole", "zero-make-whole"]


def build_pipeline(rules, **settings):
    return Pipeline(rules=rules, recovery=MilpRecovery(lp_prices=False), workers=1, **settings)


def test_hull_rules_price_a_scaled_case_with_storage_and_budget():
    case = build_market(1, Units(power=1e3, money=1e-3, co2=1e3), with_valley=False)
    result = solve(case, build_pipeline(["convex-hull", *RULES]))
    minimum = result.rules["convex-hull"].lost_opportunity - 1e-5 * abs(result.schedule.objective)
    for name in RULES:
        assert result.rules[name].lost_opportunity >= minimum
        assert not result.rules[name].notes
    assert result.rules["zero-make-whole"].make_whole == pytest.approx(0, abs=1e-10)


def test_zero_make_whole_ignores_the_stabilizer_of_the_run():
    case = make_time_coupled_case()
    plain, stabilized = (
        solve(case, build_pipeline(["zero-make-whole"], stabilizers=stabilizers))
        for stabilizers in ([], ["tv:alpha=50"])
    )
    assert stabilized.rules["zero-make-whole"].lost_opportunity == pytest.approx(
        plain.rules["zero-make-whole"].lost_opportunity, abs=0.05
    )


@pytest.mark.parametrize(("window", "expected_price"), [("horizon", 20), ("run", 26)])
def test_zero_make_whole_covers_each_window(window, expected_price):
    """The peaker's second run pays for its first only if losses are netted over the horizon."""
    units = [
        build_thermal_unit("base", 100, 10),
        build_thermal_unit("peaker", 40, 20, min_output=5, startup_costs=[StartupCost(0, 60)]),
        build_thermal_unit("oil", 100, 90),
    ]
    case = build_single_bus_case([110, 20, 150], units)
    schedule = {"base": [100, 20, 100], "peaker": [10, 0, 40], "oil": [0, 0, 10]}
    rows = settle_schedule(
        case,
        schedule,
        rules=["min-make-whole", "zero-make-whole"],
        pipeline=Pipeline(make_whole_window=window, workers=1),
    ).rules
    assert rows["min-make-whole"].prices["energy"][0] == pytest.approx(expected_price)
    assert rows["zero-make-whole"].prices["energy"][0] >= expected_price - 1e-6
    assert all(row.make_whole == pytest.approx(0, abs=1e-8) for row in rows.values())


def test_hull_rules_price_a_schedule_without_output():
    case = build_single_bus_case([0, 0], [build_thermal_unit("G", 10, 5, min_output=2)])
    rows = solve(case, build_pipeline(RULES)).rules
    assert [row.make_whole for row in rows.values()] == [0] * len(RULES)


def test_given_prices_are_sliced_to_the_windows_of_a_roll():
    pipeline = build_pipeline([Given({"energy": [11, 12, 13, 14], "reserve": 1})])
    result = roll(make_time_coupled_case(), pipeline, window=2, look_ahead=1)
    assert result.rules["given"].prices["energy"].tolist() == [11, 12, 13, 14]
