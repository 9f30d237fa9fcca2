"""Terminal values and targets: rolls against the optimum of the whole horizon."""

import os

import attrs
import numpy as np
import pytest

from steadyprice import InputError, Pipeline, WindowError, check, read_case, roll
from steadyprice.api.rolling import relaxation, relaxed_market
from steadyprice.case import (
    Balance,
    Budget,
    Draw,
    Mismatch,
    RenewableUnit,
    ReserveOffer,
    StorageUnit,
)
from steadyprice.cli.summary import summarize_result
from support.data import ROOT
from support.markets import build_single_bus_case, build_thermal_unit
from support.rolling_cases import build_rolling_case, compute_optimum

FAULTS = ROOT / "tests/faults"
PIPELINE = Pipeline(workers=1)
SEED_COUNT = int(os.environ.get("STEADYPRICE_ROLL_SEEDS", "6"))


@pytest.mark.parametrize("seed", range(SEED_COUNT))
def test_roll_of_random_convex_case_is_optimal(seed):
    case, window, look_ahead = build_rolling_case(seed)
    result = roll(case, PIPELINE, window=window, look_ahead=look_ahead)
    assert check(case, result).violations == ()
    optimum = compute_optimum(case)
    assert result.bound == pytest.approx(optimum, rel=1e-6)
    assert result.schedule.objective == pytest.approx(optimum, rel=1e-5)


def test_roll_of_random_nonconvex_case_steps_back_and_finishes():
    case, window, look_ahead = build_rolling_case(0, convex=False)
    pipeline = Pipeline(workers=1, recovery="augmented-lagrangian:gap=0.01", tolerance=1e-4)
    result = roll(case, pipeline, window=window, look_ahead=look_ahead)
    assert check(case, result).violations == ()
    assert result.bound <= compute_optimum(case) <= result.schedule.objective


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "window", "look_ahead", "optimum", "max_excess"),
    [
        ("roll-budget", 2, 0, 2000, 0),
        ("roll-co2-store", 2, 0, 28000, 0),
        ("roll-e-sum-min", 2, 0, 24000, 0),
        ("roll-store-target", 4, 2, 29310, 0),
        ("roll-spill", 4, 0, 0, 0),
        ("roll-storage-ramp.json", 3, 0, 30399.65, 0.015),  # Its storage unit is not convex.
    ],
)
def test_roll_reaches_the_optimum_that_fixed_rules_missed(
    name, window, look_ahead, optimum, max_excess
):
    if (FAULTS / name / "network.csv").exists():
        pytest.importorskip("pypsa")
    case = read_case(FAULTS / name)
    result = roll(case, PIPELINE, window=window, look_ahead=look_ahead)
    assert check(case, result).violations == ()
    assert optimum - 0.01 <= result.schedule.objective <= optimum * (1 + max_excess) + 0.01
    if name == "roll-co2-store":
        assert result.prices["cap"] == pytest.approx(np.full(8, 60.0))
    if name == "roll-spill":
        assert result.schedule.units["dam"]["spill"][:4] == pytest.approx(np.zeros(4))


def test_slack_budget_has_no_price_in_any_window():
    result = roll(read_case(FAULTS / "roll-budget"), PIPELINE, window=1)
    assert result.prices["co2"] == pytest.approx(np.zeros(4), abs=1e-7)
    assert result.prices["energy"] == pytest.approx(np.full(4, 10.0))
    assert "does not bind" in summarize_result(result, None)


def test_summary_of_a_roll_gives_the_price_of_a_binding_budget():
    result = roll(read_case(FAULTS / "roll-budget-summary"), PIPELINE, window=24, look_ahead=12)
    assert "shadow price 60.00 per MWh, in 3 of 3 windows" in summarize_result(result, None)


def test_time_limit_ends_a_long_roll_with_a_message_that_names_it():
    case = read_case(FAULTS / "roll-time-limit")
    with pytest.raises(WindowError, match=r"the time limit ran out in window \d+ of 200"):
        roll(case, attrs.evolve(PIPELINE, time_limit=0.5), window=6)


def build_seasonal_case(period_count=24):
    """The dam should displace the dearest gas, which comes last."""
    dam = StorageUnit(name="dam", max_level=900, initial_level=250, max_charge=0, max_discharge=30)
    gas = RenewableUnit(name="gas", max_output=200, cost=np.linspace(30, 99, period_count))
    coal = build_thermal_unit("coal", 40, 10, draws=[Draw("co2", 1.0)], reserve=None)
    case = build_single_bus_case(
        [100] * period_count, [dam, gas], mismatch=Mismatch(shortage_cost=900)
    )
    return attrs.evolve(case, units=[*case.units, coal], couplings=[Budget(name="co2", limit=500)])


def test_terminal_values_are_the_marginal_costs_of_the_whole_horizon():
    case = build_seasonal_case()
    result = roll(case, PIPELINE, window=6)
    values = {(entry.window, entry.name, entry.state): entry for entry in result.terminal_values}
    # The dam runs in the last 8.3 hours, and coal in the last 12.5.
    assert values[1, "dam", "level"].value == pytest.approx(75)
    assert values[1, "co2", "remaining"].value == pytest.approx(63 - 10)
    assert values[3, "dam", "level"].target == pytest.approx(6 * 30)
    assert values[3, "co2", "remaining"].target == pytest.approx(6 * 40)
    assert result.storage_values["dam"][:18] == pytest.approx(np.full(18, 75.0), rel=0.025)
    assert result.schedule.gap == pytest.approx(0, abs=1e-9)
    assert "terminal cost" not in result.schedule.costs
    myopic = roll(case, PIPELINE, window=6, foresight="none")
    assert (myopic.terminal_values, myopic.bound) == ((), None)
    assert myopic.schedule.units["dam"]["level"][11] == pytest.approx(0, abs=1e-6)


def test_thermal_units_with_terminal_costs_stay_on_dp():
    ramps = {"ramp_up": 10, "ramp_down": 10, "initial_on": True, "initial_output": 20}
    slow = build_thermal_unit("slow", 100, 30, forced=True, **ramps)
    units = [slow, RenewableUnit(name="wind", max_output=[99] * 6 + [0] * 2)]
    result = roll(build_single_bus_case([80] * 8, units), PIPELINE, window=2)
    assert result.schedule.units["slow"]["power"] == pytest.approx([20, 30, 40, 50, 60, 70, 80, 80])
    assert [window.look_ahead for window in result.windows] == [0] * 4
    assert [oracle.name for oracle in result.pipeline.oracles] == ["dp"]


def test_zero_make_whole_rule_does_not_count_terminal_values_as_income():
    battery = StorageUnit(name="B", max_level=50, max_charge=25, max_discharge=25)
    gas = RenewableUnit(name="gas", max_output=200, cost=[10, 10, 50, 50])
    case = build_single_bus_case([60] * 4, [gas, battery])
    pipeline = attrs.evolve(PIPELINE, rules=["zero-make-whole"])
    [row] = roll(case, pipeline, window=2).rules.values()
    assert row.notes[0].startswith("in window 1, no prices avoid all make-whole payments")
    assert row.make_whole == pytest.approx(50 * 10)


@pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")
@pytest.mark.parametrize("seed", [0, 2, 4, 7])
def test_each_resolution_gives_a_lower_bound(seed):
    case, *_ = build_rolling_case(seed, convex=False)
    resolutions = [resolution for resolution, _ in relaxed_market._RESOLUTIONS]
    bounds = [relaxation.solve_relaxation(case, r, np.inf).bound for r in resolutions]
    assert (np.diff([compute_optimum(case), *bounds]) <= 1e-6 * abs(bounds[0])).all()


def test_aggregated_relaxation_gives_values_but_no_bound(monkeypatch):
    monkeypatch.setattr(relaxed_market, "MAX_COLUMNS", 100)
    case = build_seasonal_case(48)
    result = roll(case, PIPELINE, window=12)
    assert result.roll.block_length > 1
    assert result.roll.bound is None
    assert result.bound <= compute_optimum(case) + 1e-6  # It is the dual function's.
    assert check(case, result)
    assert result.schedule.objective == pytest.approx(compute_optimum(case), rel=1e-3)


def test_roll_rejects_unknown_foresight():
    with pytest.raises(InputError, match="foresight is 'perfect'; expected relaxation or none"):
        roll(build_seasonal_case(), window=6, foresight="perfect")


def test_roll_carries_symmetric_reserves_and_offline_consumption():
    offers = [ReserveOffer(series="fcr", direction="symmetric", limit=15)]
    limits = {"ramp_up": 30, "ramp_down": 30, "min_up": 2, "reserve": None, "reserves": offers}
    units = [
        build_thermal_unit("base", 90, 10, min_output=20, initial_on=True, **limits),
        build_thermal_unit("peak", 80, 50, min_output=20, offline_consumption=3, **limits),
        StorageUnit(name="B", max_level=60, max_charge=20, max_discharge=20, reserves=offers),
    ]
    case = build_single_bus_case([40, 50, 45, 60, 100, 130, 120, 70], [])
    balances = [*case.balances, Balance("fcr", 10, direction="symmetric")]
    case = attrs.evolve(case, balances=balances, units=units)
    result = roll(case, PIPELINE, window=2, look_ahead=1)
    assert check(case, result).violations == ()
    optimum = compute_optimum(case)
    assert result.bound <= optimum + 1e-6
    assert result.schedule.objective <= 1.05 * optimum
