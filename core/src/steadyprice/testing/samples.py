"""Small units and cases that together cover most features of the case model."""

from typing import Any

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    Draw,
    DrawPoint,
    Horizon,
    Line,
    Mismatch,
    Network,
    RenewableUnit,
    ReserveOffer,
    StartupCost,
    StorageUnit,
    ThermalUnit,
    Unit,
)
from steadyprice.penalties import DifferenceStabilizer

HORIZONS = (Horizon(1), Horizon(2), Horizon(8, hours=0.5))


class SampleTotalVariation(DifferenceStabilizer):
    """Total variation, so that the suites need no plugin."""

    order = 1
    norm = "sum"


def build_demand(horizon: Horizon) -> tuple[float, ...]:
    """Return a demand that rises and falls between 90 and 250 MW."""
    return tuple(np.round(170 - 80 * np.cos(0.9 * np.arange(horizon.periods))).tolist())


def build_separable_units() -> list[Unit]:
    """Return units whose periods do not interact."""
    return [
        _build_thermal_unit("cheap", 0, 120, 12, reserve=None),
        _build_thermal_unit("block", 40, 70, 25),
        _build_thermal_unit("peaker", 0, 200, 90),
    ]


def build_coupled_units() -> list[Unit]:
    """Return units with ramps, minimum times, start-up costs and storage."""
    starts = (StartupCost(1, 150), StartupCost(2, 400))
    initially_on = {"initial_on": True, "initial_output": 70, "initial_hours": 1}
    return [
        _build_thermal_unit(
            "slow", 50, 130, 15, ramp_up=40, ramp_down=30, min_up=2, **initially_on
        ),
        _build_thermal_unit(
            "cycling", 30, 80, 28, startup_costs=starts, min_down=1, startup_limit=50
        ),
        _build_thermal_unit("fixed", 25, 25, 35, shutdown_cost=60, min_up=1.5, reserve=None),
        StorageUnit(name="battery", max_level=30, max_charge=15, max_discharge=20),
    ]


def build_switching_units() -> list[Unit]:
    """Return units that each have one limit on starts or stops, and are named after it.

    Each is most profitable at 60 MW, so its limit binds over a wide range of prices.
    """
    curve = CostPoint(20, 200), CostPoint(60, 600), CostPoint(100, 20_600)
    limits: dict[str, Any] = {
        "startup_limit": 30,
        "shutdown_limit": 30,
        "startup_floor": 65,
        "shutdown_floor": 65,
    }
    unrestricted = ThermalUnit(name="", min_output=20, max_output=100, cost_curve=curve)
    return [evolve(unrestricted, name=name, **{name: limit}) for name, limit in limits.items()]


def add_reserve_offers(unit: ThermalUnit) -> ThermalUnit:
    """Return a copy of `unit` that offers an upward and a downward reserve."""
    limit = float(np.max(unit.max_output)) / 4
    offers = [
        ReserveOffer(series="reserve:up", limit=limit, price=1.0),
        ReserveOffer(series="reserve:down", direction="down", limit=limit),
    ]
    return evolve(unit, name=f"{unit.name} with reserve offers", reserve=None, reserves=offers)


def add_fuel_use(unit: ThermalUnit, horizon: Horizon, *, proportional: bool) -> ThermalUnit:
    """Return a copy of `unit` with a fuel curve, and with an emission rate if `proportional`."""
    capacity = float(horizon.spread(unit.max_output).max())
    curve = [DrawPoint(0.0, capacity / 10), DrawPoint(capacity, capacity)]
    draws = [Draw("fuel", curve=curve, per_start=capacity / 10)]
    if proportional:
        draws.append(Draw("co2", rate=0.4))
    return evolve(unit, name=f"{unit.name} with fuel use", draws=draws)


def build_infeasible_unit() -> Unit:
    """Return a unit that is forced on while its minimum down time keeps it off."""
    return _build_thermal_unit("impossible", 10, 20, 30, forced=True, min_down=0.5, initial_hours=0)


def build_separable_case(horizon: Horizon) -> Case:
    """Return a case that the core alone can price."""
    balances = [Balance("energy", build_demand(horizon))]
    return Case(name="plain", horizon=horizon, balances=balances, units=build_separable_units())


def build_commitment_cases() -> list[Case]:
    """Return cases whose convexified schedules at the optimal prices are fractional."""
    hourly = Horizon(4)
    half_hourly = Horizon(5, hours=0.5)
    *thermal, battery = build_coupled_units()
    peaker = build_separable_units()[-1]
    wind = RenewableUnit(name="wind", max_output=(60, 10, 0, 35, 20))
    shedding = Mismatch(shortage_cost=300, surplus_cost=50)
    return [
        Case(
            name="exact balances with reserve",
            horizon=hourly,
            balances=[Balance("energy", build_demand(hourly)), Balance("reserve", 20)],
            units=[*thermal, peaker],
        ),
        Case(
            name="half-hours with wind, storage and load shedding",
            horizon=half_hourly,
            balances=[Balance("energy", build_demand(half_hourly), shedding)],
            units=[*thermal, battery, wind],
        ),
    ]


def build_pricing_cases() -> list[Case]:
    """Return cases in which a unit of the optimal schedule has a loss at the marginal costs."""
    half_hourly = Horizon(3, hours=0.5)
    _, cycling, _, battery = build_coupled_units()
    cheap, _, peaker = build_separable_units()
    shedding = Mismatch(shortage_cost=300, surplus_cost=50)
    lines = [
        Line(name=source + target, source=source, target=target, susceptance=1, limit=limit)
        for source, target, limit in (("a", "b", None), ("b", "c", None), ("a", "c", 70))
    ]
    return [
        Case(
            name="half-hours with reserve and storage",
            horizon=half_hourly,
            balances=[Balance("energy", (90, 130, 175), shedding), Balance("reserve", 10)],
            units=[cheap, cycling, peaker, battery],
        ),
        Case(
            name="a congested triangle",
            horizon=Horizon(2),
            balances=[
                Balance("energy:a", 0, shedding),
                Balance("energy:b", 10, shedding),
                Balance("energy:c", (105, 150), shedding),
            ],
            units=[
                _build_thermal_unit("cheap", 0, 120, 12, bus="a"),
                _build_thermal_unit("block", 40, 70, 25, bus="b"),
                _build_thermal_unit("peaker", 0, 200, 90, bus="c"),
            ],
            network=Network(lines=lines),
        ),
    ]


def build_convex_case() -> tuple[Case, Floats]:
    """Return a case without fixed costs or minimum outputs, and its unique marginal prices."""
    cheap, _, peaker = build_separable_units()
    case = Case(
        name="convex",
        horizon=Horizon(3, hours=0.5),
        balances=[Balance("energy", (40, 90, 150))],
        units=[cheap, peaker],
    )
    return case, np.array([12.0, 16.0, 90.0])


def _build_thermal_unit(
    name: str, min_output: float, max_output: float, cost: float, **fields: Any
) -> ThermalUnit:
    """Return a unit whose cost per MWh is a third higher over the upper half of its range."""
    middle = (min_output + max_output) / 2
    curve = (
        CostPoint(min_output, 1.2 * cost * min_output),
        CostPoint(middle, cost * (0.2 * min_output + middle)),
        CostPoint(max_output, cost * (0.2 * min_output + max_output + (max_output - middle) / 3)),
    )
    return ThermalUnit(
        name=name, min_output=min_output, max_output=max_output, cost_curve=curve, **fields
    )
