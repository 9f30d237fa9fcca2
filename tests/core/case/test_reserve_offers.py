"""The maximum reserve of each unit kind, against analytic values and the independent audit."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice.case import (
    CostPoint,
    FlexibleDemand,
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
from steadyprice.formulation import load_highs

HOUR = Horizon(1)
UP = ReserveOffer(series="up")
DOWN = ReserveOffer(series="down", direction="down")
OFFLINE = ReserveOffer(series="idle", offline=True)
SYMMETRIC = ReserveOffer(series="both", direction="symmetric")

GAS = ThermalUnit(
    name="gas",
    min_output=40,
    max_output=100,
    cost_curve=[CostPoint(40, 0), CostPoint(100, 0)],
    reserve=None,
    reserves=[UP, DOWN, OFFLINE],
)
SLOW = evolve(GAS, initial_on=True, initial_output=60, ramp_up=15, ramp_down=5)
BATTERY = StorageUnit(
    name="battery",
    max_level=100,
    initial_level=50,
    max_charge=20,
    max_discharge=30,
    reserves=[UP, DOWN],
)
POINTS = [OperatingPoint(10, 12), OperatingPoint(20, 22), OperatingPoint(30, 30)]
RIVER = Valley(
    name="river",
    reservoirs=[Reservoir(name="lake", max_volume=9, initial_volume=5, water_value=0)],
    plants=[Plant(name="dam", reservoir="lake", points=POINTS)],
    reserves=[UP, DOWN, OFFLINE],
)


def build_valley(**changes):
    return evolve(RIVER, plants=[evolve(RIVER.plants[0], **changes)])


def maximize_reserves(unit, power):
    """Return the schedule with this power and the largest total reserve."""
    formulation = unit.formulate(HOUR)
    revenue = evolve(
        formulation,
        cost=formulation.cost - 100 * formulation.outputs[1:].sum(axis=0),
        outputs=formulation.outputs[:1],
    )
    solver = load_highs(revenue.serving(np.array([power])))
    solver.run()
    return formulation.schedule_of(np.array(solver.getSolution().col_value))


@pytest.mark.parametrize(
    ("unit", "power", "expected"),
    [
        (GAS, 70, [30, 30, 0]),
        (GAS, 0, [0, 0, 100]),
        (evolve(GAS, startup_limit=75), 70, [5, 30, 0]),
        (SLOW, 70, [5, 15, 0]),
        (evolve(SLOW, reserves=[evolve(UP, shares_ramp=False, limit=20)]), 70, [20]),
        (
            RenewableUnit(name="wind", min_output=5, max_output=50, reserves=[UP, DOWN]),
            35,
            [15, 30],
        ),
        (
            FlexibleDemand(name="kiln", min_demand=5, max_demand=50, value=0, reserves=[UP, DOWN]),
            -35,
            [30, 15],
        ),
        (evolve(GAS, reserves=[SYMMETRIC]), 50, [10]),
        (evolve(GAS, reserves=[SYMMETRIC]), 95, [5]),
        (evolve(SLOW, reserves=[SYMMETRIC]), 58, [3]),
        (evolve(SLOW, reserves=[SYMMETRIC]), 71, [4]),
        (evolve(GAS, reserves=[evolve(SYMMETRIC, output_fraction=0.1)]), 70, [7]),
        (evolve(GAS, offline_consumption=3), -3, [0, 0, 100]),
        (RenewableUnit(name="wind", max_output=50, reserves=[SYMMETRIC]), 35, [15]),
        (evolve(BATTERY, reserves=[SYMMETRIC]), -10, [10]),
        (evolve(BATTERY, reserves=[evolve(SYMMETRIC, hours=4)]), 10, [10]),
        (evolve(RIVER, reserves=[SYMMETRIC]), 22, [8]),
        (BATTERY, -10, [40, 10]),
        (evolve(BATTERY, reserves=[evolve(UP, hours=4), evolve(DOWN, hours=4)]), 10, [10, 15]),
        (evolve(BATTERY, initial_level=12, discharge_efficiency=0.5, max_charge=0), 2, [4, 2]),
        (evolve(BATTERY, exclusive=True, discharge_ramp_up=12, initial_discharge=0), 10, [2, 30]),
        (RIVER, 22, [8, 10, 0]),
        (RIVER, 0, [0, 0, 30]),
        (build_valley(max_flow=25), 12, [10, 0, 0]),
        (build_valley(continuous=True, max_flow=25), 17, [9, 5, 0]),
        (build_valley(points=[OperatingPoint(10, 12, 3), POINTS[2]]), 12, [3, 15, 0, 0]),
        (
            evolve(RIVER, plants=[], pumps=[Pump(name="lift", reservoir="lake", points=POINTS)]),
            -22,
            [10, 8, 0],
        ),
    ],
)
def test_maximum_reserve_equals_the_headroom(unit, power, expected):
    schedule = maximize_reserves(unit, power)
    audit = unit.audit(schedule, HOUR)
    assert audit.violations == ()
    assert audit.outputs[:, 0] == pytest.approx([power, *expected])
    for name in (name for name in schedule if "reserve:" in name):
        assert unit.audit(schedule | {name: schedule[name] + 0.01}, HOUR).violations, name


@pytest.mark.parametrize(
    ("unit", "power"),
    [(GAS, 40), (BATTERY, 0), (RIVER, 12), (RenewableUnit(name="wind", max_output=50), 0)],
)
def test_nested_offer_counts_against_the_enclosing_limit(unit, power):
    fast = ReserveOffer(series="fast", limit=4, within="slow")
    unit = evolve(unit, reserves=[fast, ReserveOffer(series="slow", limit=9, price=2)])
    schedule = maximize_reserves(unit, power)
    audit = unit.audit(schedule, HOUR)
    assert (*audit.outputs[1:, 0], audit.cost) == pytest.approx([4, 5, 10])
    (violation,) = unit.audit(schedule | {"reserve:slow": np.array([6.0])}, HOUR).violations
    assert 'reserve "slow" with those within it of 10 is above its limit (9)' in violation
