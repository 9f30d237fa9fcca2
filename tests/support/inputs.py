"""Small cases in each format, and a plugin unit kind, for the tests of reading."""

import json
from typing import Literal

import pytest
from attrs import field, frozen

from steadyprice import InputError, read_case
from steadyprice.case import (
    Balance,
    Canal,
    Case,
    CostPoint,
    FlexibleDemand,
    Horizon,
    Line,
    Link,
    Mismatch,
    Network,
    OperatingPoint,
    Plant,
    Profile,
    Pump,
    RenewableUnit,
    Reservoir,
    StartupCost,
    StorageUnit,
    ThermalUnit,
    Tier,
    Unit,
    Valley,
    number,
    profile,
    records,
)
from steadyprice.pipeline.registry import Origin, RegistryEntry, get_registry


@frozen
class Batch:
    size: float = number(least=0)
    unit: str = "tonne"


@frozen
class Owner:
    name: str
    share: float = 1.0


@frozen(kw_only=True)
class Smelter(Unit):
    """A plugin unit kind with a field of each supported type."""

    draw: Profile = profile(least=0)
    pots: int = 1
    mode: Literal["base", "swing"] = "base"
    batches: tuple[Batch, ...] = records()
    weights: tuple[float, ...] = ()
    owner: Owner | None = None
    tariffs: dict[str, float] = field(factory=dict)
    bus: str | None = None

    @property
    def ports(self):
        return ("energy" if self.bus is None else f"energy:{self.bus}",)

    def formulate(self, horizon):
        raise NotImplementedError


def register_component(monkeypatch, kind, name, component, priority=None):
    entry = RegistryEntry(
        kind, name, component, priority, Origin("extra", "steadyprice-extra", "1.0")
    )
    monkeypatch.setattr(get_registry(), "entries", [*get_registry().entries, entry])


def get_read_error(path, **options):
    """Return the message of the `InputError` that reading `path` raises."""
    with pytest.raises(InputError) as caught:
        read_case(path, **options)
    return str(caught.value)


def save_json(directory, document):
    path = directory / "case.json"
    path.write_text(json.dumps(document))
    return path


def save_tables(directory, tables):
    directory.mkdir(exist_ok=True)
    for name, content in tables.items():
        (directory / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return directory


def build_pglib_document():
    thermal = {
        "must_run": 0,
        "power_output_minimum": 20.0,
        "power_output_maximum": 100.0,
        "ramp_up_limit": 31.0,
        "ramp_down_limit": 32.0,
        "ramp_startup_limit": 33.0,
        "ramp_shutdown_limit": 34.0,
        "time_up_minimum": 3,
        "time_down_minimum": 2,
        "power_output_t0": 40.0,
        "unit_on_t0": 1,
        "time_up_t0": 5,
        "time_down_t0": 0,
        "startup": [{"lag": 2, "cost": 100.0}, {"lag": 6, "cost": 250.0}],
        "piecewise_production": [{"mw": 20.0, "cost": 500.0}, {"mw": 100.0, "cost": 2100.0}],
    }
    wind = {"name": "W", "power_output_minimum": [0, 1], "power_output_maximum": [5, 8]}
    return {
        "time_periods": 2,
        "demand": [50.0, 70.0],
        "reserves": [4.0, 6.0],
        "thermal_generators": {"G7": thermal},
        "renewable_generators": {"W": wind},
    }


def build_varied_case():
    """Return a two-bus case with interleaved unit kinds and many non-default fields."""
    coal = ThermalUnit(
        name="coal",
        min_output=20,
        max_output=(100, 90, 100),
        cost_curve=(CostPoint(20, (500, 510, 520)), CostPoint(60, 1300), CostPoint(100, 2500.125)),
        startup_costs=(StartupCost(1, 100), StartupCost(6, 250)),
        ramp_up=30,
        ramp_rule="above_minimum",
        initial_on=True,
        initial_output=1 / 3 + 40,
        forced=(True, None, False),
        reserve="spinning",
        bus="north",
    )
    gas = ThermalUnit(
        name="gas",
        max_output=50,
        cost_curve=(CostPoint(0, 10), CostPoint(50, 2010)),
        startup_costs=(StartupCost(0, 75),),
        forced=False,
        reserve=None,
        bus="south",
    )
    points = (OperatingPoint(10, 8, 1), OperatingPoint(20, 15))
    valley = Valley(
        name="Arc",
        reservoirs=(
            Reservoir(
                name="top", initial_volume=5, max_volume=9, inflow=(1, 2, 3), downstream="low"
            ),
            Reservoir(name="low", initial_volume=1, max_volume=2, water_value=300),
        ),
        plants=(
            Plant(name="upper", reservoir="top", points=points, bus="north"),
            Plant(name="lower", reservoir="low", points=points[:1], bus="south"),
        ),
        pumps=(Pump(name="lift", reservoir="top", source="low", points=points[1:], bus="north"),),
        canals=(Canal(name="bypass", reservoir="top", max_flow=4),),
    )
    battery = StorageUnit(
        name="battery",
        max_level=40,
        max_charge=10,
        max_discharge=10,
        exclusive=(True, False, True),
        bus="south",
    )
    tiers = Mismatch(shortage_tiers=(Tier((5, 6, 7), 300),), shortage_cost=3000, surplus_cost=50)
    return Case(
        name="Région nord",
        horizon=Horizon(3, 0.5, ("06:00", "06:30", "07:00")),
        balances=(
            Balance("spinning", 5, Mismatch(quadratic=2)),
            Balance("energy:north", (60, 70.5, 1e-7), tiers),
            Balance("energy:south", (30, 30, 1234.567)),
        ),
        units=(
            valley,
            coal,
            RenewableUnit(name="wind", max_output=(5, 0, 7.25), cost=-3, bus="south"),
            battery,
            gas,
            FlexibleDemand(name="mill", max_demand=9, value=(80, 90, 100), bus="north"),
        ),
        network=Network(
            lines=(Line(name="tie", source="north", target="south", susceptance=8, limit=25),),
            links=(Link(name="cable", source="south", target="north", max_flow=(1, 2, 3)),),
        ),
        ignored=("contingencies", "fuel-limits"),
    )
