"""Storage units and price-sensitive demand."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice import InputError
from steadyprice.case import FlexibleDemand, Horizon, StorageUnit
from support.hydro import build_single_unit_case, sample_prices, sample_storage, solve_unit

BATTERY = StorageUnit(
    name="B",
    max_level=10,
    max_charge=5,
    max_discharge=5,
    charge_efficiency=0.8,
    discharge_efficiency=0.5,
)
SCHEDULE = {
    "charge": [5, 5, 0],
    "discharge": [0, 1, 2],
    "spill": [0, 0, 0],
    "level": [4, 6, 2],
    "power": [-5, -4, 2],
}


@pytest.mark.parametrize(
    ("changes", "prices", "profit"),
    [
        ({}, [10, 100], 2 * 100 - 5 * 10),
        ({"standing_loss": 0.25}, [10, 100], 1.5 * 100 - 5 * 10),
        # Charging stores 0.8 × 5 × 0.5 MWh, half of which is lost; each MW sold takes 2 × 2 MWh.
        (
            {"energy_balance_weight": [0.5, 2], "standing_loss": 1 - 0.5**0.5},
            [1, 100],
            0.25 * 100 - 5 * 1,
        ),
        ({"min_level": -8, "max_level": -2}, [100], 4 * 100),
        ({"end_min_level": 2}, [10, 100], 1 * 100 - 5 * 10),
        ({"min_discharge": 3}, [10, 100], 0),
        ({"charge_cost": 1, "discharge_cost": 2, "holding_cost": 3}, [10, 100], 150 - 5 - 4 - 12),
        ({"cyclic": True}, [100, 10], 2 * 100 - 5 * 10),
        ({"initial_charge": 0, "charge_ramp_up": 2.5}, [10, 100], 1 * 100 - 2.5 * 10),
        ({"inflow": 30, "spill_cost": 1}, [100], 5 * 100 - 10),
        # A full battery can take energy only by wasting it, which exclusion forbids.
        ({"initial_level": 10}, [-10], (5 - 2) * 10),
        ({"initial_level": 10, "exclusive": True}, [-10], 0),
    ],
)
def test_storage_profit_matches_analytic_values(changes, prices, profit):
    solution = solve_unit(evolve(BATTERY, **changes), Horizon(len(prices)), prices)
    assert -solution[0] == pytest.approx(profit)


def test_standing_loss_is_per_hour():
    idle = evolve(BATTERY, max_charge=0, max_discharge=0, initial_level=8, standing_loss=0.75)
    assert solve_unit(idle, Horizon(2, 0.5), [0, 0])[3]["level"] == pytest.approx([4, 2])


def test_storage_optima_pass_the_audit_at_the_same_cost():
    checked_count = 0
    for seed in range(60):
        random = np.random.default_rng(seed)
        horizon = Horizon(1 + seed % 6, (0.5, 2.0)[seed < 30])
        unit = sample_storage(random, horizon)
        build_single_unit_case(unit, horizon)
        if solution := solve_unit(unit, horizon, sample_prices(random, unit, horizon)):
            _, cost, outputs, schedule = solution
            audit = unit.audit(schedule, horizon)
            assert audit.violations == ()
            assert audit.cost == pytest.approx(cost, abs=1e-6)
            assert audit.outputs == pytest.approx(outputs)
            checked_count += 1
    assert checked_count >= 40


def test_simple_battery_is_an_lp_and_its_reference_schedule_passes():
    assert not BATTERY.formulate(Horizon(3)).integer.any()
    assert BATTERY.audit(SCHEDULE, Horizon(3)).violations == ()


@pytest.mark.parametrize(
    ("changes", "series", "expected_message"),
    [
        ({"max_level": 5}, {}, "above max_level (5) in period 2"),
        ({"min_level": 3}, {}, "below min_level (3) in period 3"),
        ({"end_min_level": 5}, {}, "below end_min_level (5) in period 3"),
        ({"end_max_level": 1}, {}, "above end_max_level (1) in period 3"),
        ({"max_charge": 4}, {}, "above max_charge (4) in period 1"),
        ({"min_discharge": 2}, {}, "below min_discharge (2) in period 2"),
        ({"min_power": -4}, {}, "below min_power (-4) in period 1"),
        ({"max_power": 1}, {}, "above max_power (1) in period 3"),
        ({"exclusive": True}, {}, "at once, but is exclusive, in period 2"),
        ({"cyclic": True}, {}, "not its energy balance (6) in period 1"),
        ({"standing_loss": 0.5}, {}, "not its energy balance (4) in period 2"),
        ({"charge_ramp_down": 4}, {}, "above charge_ramp_down (4) in period 3"),
        ({"charge_ramp_up": 4, "initial_charge": 0}, {}, "above charge_ramp_up (4) in period 1"),
        ({}, {"spill": [1, 0, 0]}, "spill of 1 is above the inflow"),
        ({}, {"discharge": [-1, 1, 2]}, "discharge of -1 is below"),
        ({}, {"power": [-5, -4, 3]}, "not discharge less charge (2) in period 3"),
    ],
)
def test_storage_audit_reports_the_violated_constraint(changes, series, expected_message):
    audit = evolve(BATTERY, **changes).audit(SCHEDULE | series, Horizon(3))
    assert expected_message in " | ".join(audit.violations)


@pytest.mark.parametrize(
    ("changes", "expected_message"),
    [
        ({"charge_efficiency": 90}, "charge_efficiency is 90; expected at most 1"),
        ({"min_charge": 6}, "min_charge of 6 is above its max_charge of 5"),
        ({"end_min_level": 11}, "end_min_level of 11 is above its max_level of 10"),
        ({"exclusive": [True]}, "exclusive has 1 values for 3 periods"),
        ({"exclusive": "no"}, "exclusive may hold only true and false"),
    ],
)
def test_invalid_storage_error_names_the_field(changes, expected_message):
    with pytest.raises(InputError, match=f'unit "B": {expected_message}'):
        build_single_unit_case(evolve(BATTERY, **changes), Horizon(3))


def test_flexible_demand_is_served_while_the_price_is_below_its_value():
    demand = FlexibleDemand(name="D", max_demand=8, min_demand=2, value=40)
    horizon = Horizon(2, 0.5)
    _, cost, _, schedule = solve_unit(demand, horizon, [30, 50])
    assert schedule["power"] == pytest.approx([-8, -2])
    audit = demand.audit(schedule, horizon)
    assert (audit.violations, audit.cost, cost) == ((), -200, -200)
    low, high = demand.audit({"power": [-9, -1]}, horizon).violations
    assert "below min_demand" in low
    assert "above max_demand" in high
