"""The make-whole window, against payments computed by hand."""

import attrs
import numpy as np
import pytest

from steadyprice import CaseWarning, InputError, Pipeline, roll, solve
from steadyprice.case import Horizon, RenewableUnit, Span, StartupCost, ThermalUnit
from steadyprice.settlement.make_whole import find_day_starts, find_run_boundaries
from support.hydro import sample_prices, sample_storage, sample_valley, solve_unit
from support.markets import build_single_bus_case, build_thermal_unit

GIVEN_PRICES = "given:prices=[40,5,10,15,5,5]"
"""At these prices the block unit earns 1500, -30, -900 on day 1, and -400, -30, 0 on day 2."""


@attrs.frozen(kw_only=True)
class TotalCostUnit(ThermalUnit):
    def audit(self, schedule, horizon):
        return attrs.evolve(super().audit(schedule, horizon), period_costs=None)


def build_block_case(cost_factor=1.0, unit_class=ThermalUnit):
    block = build_thermal_unit(
        "block",
        10,
        20 * cost_factor,
        min_output=5,
        forced=(True, False, True, True, False, False),
        startup_costs=[StartupCost(0, 100 * cost_factor)],
        shutdown_cost=30 * cost_factor,
    )
    block = unit_class(**attrs.asdict(block, recurse=False, filter=lambda field, _: field.init))
    base = RenewableUnit(name="base", max_output=[40, 60, 40, 40, 60, 60], cost=0.0)
    backup = RenewableUnit(name="backup", max_output=50, cost=25 * cost_factor)
    return build_single_bus_case([55] * 6, [block, base, backup], hours=8)


@pytest.mark.parametrize(("window", "expected"), [("horizon", 0), ("day", 430), ("run", 1330)])
def test_window_nets_losses_of_rules(window, expected):
    pipeline = Pipeline(
        rules=[GIVEN_PRICES, "zero-make-whole"], make_whole_window=window, workers=1
    )
    rules = solve(build_block_case(), pipeline).rules
    account = rules["given"].units["block"]
    assert account.profit == pytest.approx(140)
    assert account.make_whole == pytest.approx(expected)
    assert rules["zero-make-whole"].make_whole == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("cost_factor", [1.0, 1e6])
def test_window_applies_to_settlement_without_rules(cost_factor):
    """At the price of 25, the first run earns 400 - 130; at a start cost of 500 it loses 130."""
    case = build_block_case(cost_factor)
    block = attrs.evolve(case.units[0], startup_costs=[StartupCost(0, 500 * cost_factor)])
    case = attrs.evolve(case, units=[block, *case.units[1:]])
    pipeline = Pipeline(recovery="augmented-lagrangian", make_whole_window="run", workers=1)
    settlement = solve(case, pipeline).settlement
    assert settlement.units["block"].profit > 0
    assert settlement.total.make_whole == pytest.approx(130 * cost_factor, rel=1e-3)
    assert settlement.fixed_commitment.make_whole == pytest.approx(130 * cost_factor, rel=1e-3)


def test_unit_without_period_costs_is_netted_over_the_horizon():
    pipeline = Pipeline(rules=GIVEN_PRICES, make_whole_window="run", workers=1)
    with pytest.warns(CaseWarning, match='no cost by period is known for "block"'):
        row = solve(build_block_case(unit_class=TotalCostUnit), pipeline).rules["given"]
    assert row.units["block"].make_whole == 0
    assert "netted over the horizon" in row.notes[0]


def test_roll_counts_days_from_the_start_of_the_full_horizon():
    """The windows hold periods 1-2, 3-4 and 5-6, and day 2 starts within the second."""
    pipeline = Pipeline(rules="given:prices=[40,5,40,15,5,5]", make_whole_window="day", workers=1)
    result = roll(build_block_case(), pipeline, window=16, look_ahead=8)
    assert result.rules["given"].units["block"].make_whole == pytest.approx(400 + 30)


def test_day_starts_follow_dates_or_else_hours():
    labels = ["2020-07-01 12:00", "2020-07-02 00:00", "2020-07-02 12:00", "2020-07-03T00:00"]
    assert find_day_starts(Horizon(4, 12, labels)).tolist() == [True, True, False, True]
    assert find_day_starts(Horizon(4, 12, "abcd")).tolist() == [True, False, True, False]
    assert np.flatnonzero(find_day_starts(Horizon(300, 1 / 6))).tolist() == [0, 144, 288]


def test_run_includes_the_period_of_its_stop():
    is_on = np.array([0, 0, 1, 1, 0, 0, 0, 1, 0, 1], bool)
    assert np.flatnonzero(find_run_boundaries(is_on)).tolist() == [0, 1, 2, 5, 7, 9]


@pytest.mark.parametrize("kind", ["valley", "storage"])
def test_period_costs_add_up_to_the_cost_of_a_shorter_horizon(kind):
    horizon = Horizon(6)
    span = Span(horizon, 0, 4, sparing=False)
    checked_count = 0
    for seed in range(6):
        random = np.random.default_rng(seed)
        if kind == "valley":
            unit = sample_valley(random, horizon, [2, 2], pump=True)
        else:
            unit = sample_storage(random, horizon)
        if solution := solve_unit(unit, horizon, sample_prices(random, unit, horizon)):
            _, cost, _, schedule = solution
            period_costs = unit.audit(schedule, horizon).period_costs
            leading = {name: values[:4] for name, values in schedule.items()}
            expected = unit.carry(span, {}).audit(leading, span.horizon).cost
            assert period_costs.sum() == pytest.approx(cost, abs=1e-4)
            assert period_costs[:4].sum() == pytest.approx(expected, abs=1e-4)
            checked_count += 1
    assert checked_count >= 2


def test_unknown_window_is_rejected():
    with pytest.raises(InputError, match="'week'; expected horizon, day or run"):
        Pipeline(make_whole_window="week")
