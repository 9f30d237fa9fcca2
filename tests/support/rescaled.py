"""A seeded market that is built in any units of measure by its own arithmetic."""

from typing import NamedTuple

import numpy as np

from steadyprice.case import (
    Balance,
    Budget,
    Case,
    CostPoint,
    Crossing,
    Draw,
    DrawPoint,
    FlexibleDemand,
    Horizon,
    Interface,
    Line,
    Link,
    Mismatch,
    Nesting,
    Network,
    OperatingPoint,
    Plant,
    RenewableUnit,
    ReserveOffer,
    Reservoir,
    StartupCost,
    StorageUnit,
    ThermalUnit,
    Tier,
    Valley,
)

PERIOD_COUNT = 3


class Units(NamedTuple):
    """The number that stands for 1 MW, 1 unit of currency, 1 t of CO₂ and 1 MWh of oil."""

    power: float = 1.0
    money: float = 1.0
    co2: float = 1.0
    oil: float = 1.0

    @property
    def price(self):
        return self.money / self.power

    def get_amount(self, series):
        return {"co2": self.co2, "energy:oil": self.oil}.get(series, self.power)


def build_market(seed, units=Units(), *, with_valley=True):  # noqa: B008
    """Return three buses and an oil bus, with two reserves and a binding CO₂ budget."""
    random = np.random.default_rng(seed)
    power = units.power
    price = units.price

    def sample_profile(low, high):
        return random.uniform(low, high, PERIOD_COUNT)

    shedding = Mismatch(
        shortage_tiers=[Tier(5 * power, 300 * price)],
        shortage_cost=2000 * price,
        surplus_cost=50 * price,
    )
    balances = [
        *(Balance(f"energy:{bus}", sample_profile(50, 90) * power, shedding) for bus in "abc"),
        Balance("energy:oil", 0.0, kind="commodity"),
        Balance("reserve", 15 * power, Mismatch(shortage_cost=400 * price)),
        Balance("fast", 5 * power, Mismatch(shortage_cost=500 * price)),
    ]
    generators = [
        _build_thermal("coal", "a", 20, 0.9, random, units),
        _build_thermal("gas", "b", 45, 0.4, random, units),
        _build_thermal("peaker", "c", 90, 0.2, random, units),
        RenewableUnit(name="wind", bus="c", max_output=sample_profile(5, 30) * power),
        FlexibleDemand(name="smelter", bus="a", max_demand=10 * power, value=70 * price),
        StorageUnit(
            name="battery",
            bus="b",
            max_level=30 * power,
            initial_level=10 * power,
            end_min_level=8 * power,
            max_charge=12 * power,
            max_discharge=12 * power,
            charge_efficiency=0.9,
            discharge_cost=2 * price,
        ),
        StorageUnit(
            name="tank",
            bus="oil",
            max_level=60 * units.oil,
            initial_level=60 * units.oil,
            max_charge=0.0,
            max_discharge=30 * units.oil,
            discharge_cost=12 * units.money / units.oil,
            draws=[Draw("co2", 0.25 * units.co2 / units.oil, of="discharge")],
        ),
    ]
    network = Network(
        lines=[
            Line(name="ab", source="a", target="b", susceptance=900 * power, limit=25 * power),
            Line(name="bc", source="b", target="c", susceptance=700 * power, phase_shift=0.5),
            Line(
                name="ac",
                source="a",
                target="c",
                susceptance=500 * power,
                limit=20 * power,
                overload_cost=150 * price,
            ),
        ],
        links=[
            Link(
                name="engine",
                source="oil",
                target="c",
                max_flow=40 * units.oil,
                efficiency=0.4 * power / units.oil,
                cost=units.money / units.oil,
            )
        ],
        interfaces=[
            Interface(name="north", crossings=[Crossing("ab"), Crossing("ac")], max_flow=40 * power)
        ],
    )
    return Case(
        horizon=Horizon(PERIOD_COUNT, 2.0),
        balances=balances,
        units=[*generators, *([_build_valley(units)] if with_valley else [])],
        network=network,
        couplings=[
            Budget(name="co2", limit=random.uniform(520, 560) * units.co2, measure="t"),
            Nesting(name="fast", counts_toward=["reserve"]),
        ],
    )


def _build_thermal(name, bus, marginal_cost, emission_rate, random, units):
    outputs = np.array([20, 70, 120]) * random.uniform(0.9, 1.1)
    costs = marginal_cost * outputs * np.array([1.2, 1.0, 1.1]) * random.uniform(0.9, 1.1)
    emissions = emission_rate * outputs * np.array([1.1, 1.0, 1.05])
    return ThermalUnit(
        name=name,
        bus=bus,
        min_output=outputs[0] * units.power,
        max_output=outputs[-1] * units.power,
        cost_curve=list(map(CostPoint, outputs * units.power, costs * units.money, strict=True)),
        startup_costs=[StartupCost(0, random.uniform(200, 900) * units.money)],
        shutdown_cost=30 * units.money,
        ramp_up=20 * units.power,
        ramp_down=25 * units.power,
        min_up=4,
        reserves=[ReserveOffer(series="fast", limit=8 * units.power, price=units.price)],
        draws=[
            Draw(
                "co2",
                curve=list(
                    map(DrawPoint, outputs * units.power, emissions * units.co2, strict=True)
                ),
                per_start=3 * units.co2,
            )
        ],
    )


def _build_valley(units):
    reservoir = Reservoir(
        name="lake", initial_volume=0.3, max_volume=1.0, inflow=2.0, water_value=9000 * units.money
    )
    points = [
        OperatingPoint(flow=10, power=9 * units.power, reserve=2 * units.power),
        OperatingPoint(flow=20, power=16 * units.power),
    ]
    plant = Plant(name="dam", reservoir="lake", points=points, bus="b")
    return Valley(name="river", reservoirs=[reservoir], plants=[plant])
