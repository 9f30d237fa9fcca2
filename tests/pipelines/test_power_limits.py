"""Power limits and reserves in proportion to output, on hydro plants, storage and renewables."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice import InputError, Pipeline, solve
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    Horizon,
    OperatingPoint,
    Plant,
    Pump,
    RenewableUnit,
    ReserveOffer,
    Reservoir,
    StorageUnit,
    ThermalUnit,
    Valley,
)
from steadyprice.testing import check_unit
from steadyprice.testing.reference import ReferenceOracle, compute_optimum
from support.hydro import build_single_unit_case, solve_unit

HORIZON = Horizon(3, 0.5)
OFFERS = [ReserveOffer(series="primary", direction="symmetric", output_fraction=0.25, price=1)]
LAKE = Reservoir(name="lake", initial_volume=1, max_volume=2, min_volume=0.95, inflow=8)
POINTS = [OperatingPoint(10, 40), OperatingPoint(30, 100)]
PLANT = Plant(name="plant", reservoir="lake", points=POINTS, reserves=OFFERS)
PUMP = Pump(name="pump", reservoir="lake", points=[OperatingPoint(5, 30)], cost=2)
BATTERY = StorageUnit(
    name="battery", initial_level=50, max_level=100, max_charge=40, max_discharge=40
)
WIND = RenewableUnit(name="wind", max_output=100, reserves=OFFERS, headroom_fraction=0.5)


def build_valley(reservoir=LAKE, **plant_fields):
    return Valley(name="valley", reservoirs=[reservoir], plants=[evolve(PLANT, **plant_fields)])


@pytest.mark.parametrize(
    "unit",
    [
        build_valley(max_power=110, cost=5),
        build_valley(continuous=True, curtailable=True, min_power=[0, 30, 0], ramp_up=[9, 20, 5]),
        evolve(build_valley(evolve(LAKE, cyclic=True, max_release=20)), pumps=[PUMP]),
        evolve(BATTERY, reserves=OFFERS, max_throughput=30, ramp_up=30, ramp_down=[20, 40, 60]),
        evolve(BATTERY, ramp_up=30, initial_charge=10, initial_discharge=0),
        WIND,
    ],
)
def test_formulation_audit_and_files_agree(unit):
    check_unit(unit, [HORIZON])


@pytest.mark.parametrize(
    ("unit", "power", "reserve"),
    [
        (WIND, 200 / 3, 50 / 3),
        (build_valley(continuous=True), 80, 20),
        (build_valley(), 40, 10),
        (build_valley(max_power=120), 100, 20),
        (build_valley(curtailable=True, min_power=90), 95, 5),
        (evolve(BATTERY, reserves=OFFERS, exclusive=True), 32, 8),
    ],
)
def test_reserve_is_limited_by_output_and_headroom(unit, power, reserve):
    _, _, outputs, _ = solve_unit(unit, Horizon(1, 0.1), [[1], [100]])
    assert outputs.ravel() == pytest.approx([power, reserve])


def test_cyclic_reservoir_releases_only_its_inflow():
    valley = build_valley(evolve(LAKE, cyclic=True), reserves=(), continuous=True)
    _, _, _, schedule = solve_unit(valley, HORIZON, [[0, 50, 0]])
    assert schedule["flow:plant"] == pytest.approx([0, 24, 0])


@pytest.mark.parametrize(
    "fields",
    [
        {"min_power": 40, "max_power": 120},
        {"curtailable": True, "continuous": True, "points": [OperatingPoint(0, 5), POINTS[1]]},
    ],
)
def test_outage_overrides_the_power_limits_of_a_plant(fields):
    case = build_single_unit_case(build_valley(**fields), HORIZON)
    _, _, outputs, _ = solve_unit(case.take_out("valley", 2).units[0], HORIZON, np.ones((2, 3)) * 9)
    assert outputs[:, 1] == pytest.approx([0, 0])


def test_linear_valley_with_more_ports_than_any_oracle_unit_is_priced():
    valley = build_valley(continuous=True, points=[OperatingPoint(0, 0), *POINTS])
    curve = [CostPoint(0, 0), CostPoint(200, 6000)]
    gas = ThermalUnit(name="gas", max_output=200, cost_curve=curve, reserve=None)
    balances = [Balance("energy", 120), Balance("primary", 5)]
    case = Case(horizon=HORIZON, balances=balances, units=[valley, gas])
    assert valley.is_linear()
    pipeline = Pipeline(oracles=[ThermalOracle()], workers=1)
    assert solve(case, pipeline).bound == pytest.approx(compute_optimum(case))


class ThermalOracle(ReferenceOracle):
    def accepts(self, unit, horizon):
        return isinstance(unit, ThermalUnit)


@pytest.mark.parametrize(
    ("valley", "message"),
    [
        (evolve(build_valley(), reserves=[ReserveOffer(series="primary")]), "Move those offers"),
        (build_valley(min_power=150), "min_power of 150 is above its max_power of 100"),
        (build_valley(ramp_up=[50, 60, 70]), "ramp_up varies by period, which requires continuous"),
        (build_valley(reserves=[*OFFERS, *OFFERS]), r'plants\["plant"\].reserves\[2\].series'),
    ],
)
def test_contradictory_plant_fields_are_rejected(valley, message):
    with pytest.raises(InputError, match=message):
        build_single_unit_case(valley, HORIZON)
