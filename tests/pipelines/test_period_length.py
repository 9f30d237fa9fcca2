"""Prices are per MWh, so cutting each hour in two must not change them."""

import numpy as np
import pytest

from steadyprice import Pipeline, solve
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    FlexibleDemand,
    Horizon,
    Mismatch,
    OperatingPoint,
    Plant,
    Pump,
    RenewableUnit,
    Reservoir,
    StorageUnit,
    ThermalUnit,
    Valley,
)


def build_case(cuts, relax):
    """Five hours, each cut into `cuts` periods. A quadratic mismatch makes the prices unique.

    The volumes are whole hours of flow, so the valley gains nothing from finer periods.
    """

    def repeat_hourly(*values):
        return np.repeat(values, cuts)

    lake = Reservoir(
        name="lake",
        initial_volume=5,
        max_volume=9,
        end_min_volume=4.856,
        water_value=9000,
        downstream="pond",
        delay=1,
        in_transit=20,
    )
    pond = Reservoir(name="pond", initial_volume=0.072, max_volume=0.144, water_value=2000)
    valley = Valley(
        name="valley",
        reservoirs=[lake, pond],
        plants=[
            Plant(name="high", reservoir="lake", points=[OperatingPoint(20, 30)]),
            Plant(name="low", reservoir="pond", points=[OperatingPoint(20, 8)]),
        ],
        pumps=[Pump(name="pump", reservoir="lake", source="pond", points=[OperatingPoint(20, 36)])],
        relax=relax,
    )
    curve = [CostPoint(40, 1500), CostPoint(100, 3600), CostPoint(150, 6600)]
    return Case(
        horizon=Horizon(5 * cuts, 1 / cuts),
        balances=[Balance("energy", repeat_hourly(60, 90, 170, 230, 140), Mismatch(quadratic=2))],
        units=[
            valley,
            ThermalUnit(name="gas", min_output=40, max_output=150, cost_curve=curve),
            StorageUnit(
                name="battery", max_level=15, max_charge=10, max_discharge=10, charge_efficiency=0.9
            ),
            RenewableUnit(name="wind", max_output=repeat_hourly(90, 40, 10, 0, 20)),
            FlexibleDemand(name="smelter", max_demand=15, value=50),
        ],
    )


@pytest.mark.parametrize("relax", [True, False])
def test_prices_are_equal_at_30_and_60_minutes(relax):
    pipeline = Pipeline(
        oracles=["dp", "scip:gap=0"], executor="serial", tolerance=1e-10, max_iterations=200
    )
    hours, halves = (solve(build_case(cuts, relax), pipeline) for cuts in (1, 2))
    assert np.ptp(hours.prices["energy"]) > 20
    assert halves.bound == pytest.approx(hours.bound, rel=1e-8)
    assert halves.prices["energy"] == pytest.approx(hours.prices["energy"].repeat(2), abs=0.01)
