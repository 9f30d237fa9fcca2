"""`check` passes feasible schedules, and reports each kind of injected violation."""

import copy
import functools

import numpy as np
import pytest
from attrs import evolve

import steadyprice
from steadyprice import InputError, check
from steadyprice.case import Horizon, Mismatch, Tier
from steadyprice.testing.samples import SampleTotalVariation
from support.recovery import (
    MISMATCHES,
    FormulationOnlyUnit,
    make_single_bus_case,
    make_time_coupled_case,
    make_triangle_case,
    solve_and_recover,
)

CASES = {
    "coupled": make_time_coupled_case(),
    "one bus": make_single_bus_case(),
    "network": make_triangle_case(),
    "no audit": evolve(
        make_single_bus_case(),
        units=[*make_single_bus_case().units, FormulationOnlyUnit(name="block")],
    ),
}


@functools.cache
def get_result(name):
    return solve_and_recover(CASES[name])


def replace_series(result, unit, **series):
    units = copy.deepcopy(result.schedule.units)
    units[unit] |= {name: np.array(values, float) for name, values in series.items()}
    return replace_schedule(result, units=units)


def replace_schedule(result, **fields):
    return evolve(result, schedule=evolve(result.schedule, **fields))


def assert_violation(case, result, *words):
    verdict = check(case, result)
    assert not verdict
    assert any(all(word in line for word in words) for line in verdict.violations), verdict


@pytest.mark.parametrize("name", CASES)
def test_check_passes_optimal_schedule_after_round_trip(name, tmp_path):
    steadyprice.write_result(get_result(name), tmp_path)
    verdict = check(CASES[name], steadyprice.read_result(tmp_path / "result.json"))
    assert verdict.violations == ()
    assert verdict.objective == pytest.approx(get_result(name).schedule.objective)


@pytest.mark.parametrize(
    ("unit", "series", "words"),
    [
        ("base", {"power": [95, 120, 131, 100]}, ["max_output", "period 3"]),
        ("base", {"power": [39, 80, 120, 100]}, ["min_output", "period 1"]),
        ("base", {"power": [60, 120, 120, 100]}, ["ramp_up", "period 2"]),
        ("base", {"power": [95, 120, 120, 60]}, ["ramp_down", "period 4"]),
        ("base", {"reserve": [0, -3, 0, 0]}, ["reserve", "below zero", "period 2"]),
        ("base", {"on": [1, 0.6, 1, 1]}, ["0 or 1", "period 2"]),
        ("base", {"power": [95, 120]}, ['"power" must hold a number']),
        ("base", {"power": [95, np.nan, 120, 100]}, ['"power" must hold a number']),
        ("middle", {"on": [0, 1, 0, 0]}, ["min_up", "period 3"]),
        ("middle", {"on": [1, 1, 0, 1]}, ["min_down", "period 4"]),
        ("peak", {"on": [0, 0, 1, 0], "power": [0, 0, 75, 0]}, ["startup_limit", "period 3"]),
        ("peak", {"on": [0, 0, 0, 0], "power": [5, 0, 0, 0]}, ["max_output", "period 1"]),
    ],
)
def test_check_reports_unit_violation(unit, series, words):
    corrupted = replace_series(get_result("coupled"), unit, **series)
    assert_violation(CASES["coupled"], corrupted, f'unit "{unit}"', *words)


def test_check_reports_output_above_forecast():
    corrupted = replace_series(get_result("one bus"), "wind", power=[30, 5, 1, 20])
    assert_violation(CASES["one bus"], corrupted, 'unit "wind"', "max_output", "period 3")


@pytest.mark.parametrize(("change", "side"), [(-0.01, "low"), (0.01, "high")])
def test_check_reports_imbalance_with_size(change, side):
    result = get_result("one bus")
    power = result.schedule.units["base"]["power"] + [change, 0, 0, 0]
    corrupted = replace_series(result, "base", power=power)
    assert_violation(CASES["one bus"], corrupted, '"energy"', f"0.01 MW too {side} in period 1")


def test_check_reports_reserve_shortage_but_not_surplus():
    case = CASES["one bus"]
    result = get_result("one bus")
    for demand, is_violated in ((500, True), (1, False)):
        balances = [case.balances[0], evolve(case.balances[1], demand=demand)]
        violations = check(evolve(case, balances=balances), result).violations
        assert any('"reserve": supply' in line for line in violations) == is_violated


def test_check_reports_mismatch_beyond_last_tier():
    result = solve_and_recover(make_single_bus_case(MISMATCHES["tiers"]))
    assert check(make_single_bus_case(MISMATCHES["tiers"]), result)
    assert result.schedule.mismatch["energy"][2] == pytest.approx(15)
    narrower = make_single_bus_case(Mismatch(shortage_tiers=(Tier(6, 20), Tier(7, 40))))
    assert_violation(narrower, result, "2 MW too low in period 3")


@pytest.mark.parametrize("field", ["cost", "objective", "gap"])
def test_check_reports_misstated_figure(field):
    result = get_result("one bus")
    corrupted = replace_schedule(result, **{field: 0.999 * getattr(result.schedule, field)})
    assert_violation(CASES["one bus"], corrupted, f"{field} is stated as")


@pytest.mark.parametrize("field", ["mismatch", "demand_shift"])
def test_check_reports_misstated_series(field):
    result = get_result("one bus")
    stated = {**getattr(result.schedule, field), "energy": np.array([0, 4.0, -4, 0])}
    assert_violation(
        CASES["one bus"], replace_schedule(result, **{field: stated}), field, "period 2"
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ab": 1, "bc": 1, "ac": -1}, ['line "ab"', "DC power flow"]),
        ({"ac": 10}, ['line "ac"', "its limit"]),
        ({"cable": 30}, ['link "cable"', "max_flow"]),
        ({"cable": -1}, ['"energy:d"', "0.95 MW too low"]),
    ],
)
def test_check_reports_flow_violation(changes, words):
    result = get_result("network")
    flows = {name: flow + changes.get(name, 0) for name, flow in result.schedule.flows.items()}
    assert_violation(CASES["network"], replace_schedule(result, flows=flows), *words)


def test_check_reports_shift_outside_stabilizer_domain():
    result = solve_and_recover(
        make_single_bus_case(), stabilizers=[SampleTotalVariation(alpha=3.0)]
    )
    assert check(make_single_bus_case(), result, [SampleTotalVariation(alpha=3.0)])
    (violation,) = check(
        make_single_bus_case(), result, [SampleTotalVariation(alpha=2.9)]
    ).violations
    assert violation.startswith('balance "energy": the demand shift is beyond')


def test_check_uses_formulation_for_unit_without_audit():
    case = CASES["no audit"]
    result = get_result("no audit")
    assert ['unit "block"' in note for note in check(case, result).notes] == [True]
    for running, supply in (([1, 1, 1, 0], [12, 12, 12, 0]), ([1, 0, 0, 0], [11, 0, 0, 0])):
        corrupted = replace_series(result, "block", **{"running": running, "supply:energy": supply})
        assert_violation(case, corrupted, 'unit "block"', "formulation")


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (make_time_coupled_case(), "4 periods of 0.5 h"),
        (
            evolve(make_single_bus_case(), units=make_single_bus_case().units[1:]),
            'the case has no unit "base"',
        ),
        (CASES["no audit"], 'it lacks the unit "block"'),
        (evolve(make_triangle_case(), horizon=Horizon(4, 0.5)), 'it lacks the series "energy:a"'),
    ],
)
def test_check_rejects_result_of_another_case(other, reason):
    with pytest.raises(InputError, match=f"another case.*{reason}"):
        check(other, get_result("one bus"))


def test_check_rejects_result_without_schedule():
    with pytest.raises(InputError, match=r"no schedule.*--recovery"):
        check(CASES["one bus"], evolve(get_result("one bus"), schedule=None))
