"""Small markets with big-M capacities."""

import numpy as np

from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    FlexibleDemand,
    Horizon,
    Line,
    Link,
    Mismatch,
    Network,
    OperatingPoint,
    Outage,
    Plant,
    RenewableUnit,
    Reservoir,
    StartupCost,
    StorageUnit,
    ThermalUnit,
    Valley,
)

BIG_M_KINDS = [
    "link",
    "lossy link",
    "slack",
    "slack plant",
    "started slack",
    "sink",
    "store",
    "lossy store",
]


def build_thermal_unit(name, size, cost, bus, no_load=0.0, min_output=0.0, **fields):
    curve = [
        CostPoint(min_output, no_load + cost * min_output),
        CostPoint(size, no_load + cost * size),
    ]
    return ThermalUnit(
        name=name, bus=bus, min_output=min_output, max_output=size, cost_curve=curve, **fields
    )


def build_big_m_market(kind, size, seed=0, periods=4):
    """Two buses that are sometimes short of capacity, and one unit or link of capacity `size`."""
    random = np.random.default_rng(seed)
    sizes = random.uniform(40, 90, 4)
    costs = random.uniform(10, 60, 4)
    units = [
        build_thermal_unit(f"G{n}", sizes[n], costs[n], "ab"[n % 2], 150.0, sizes[n] / 3)
        for n in range(4)
    ]
    units += [RenewableUnit(name=bus, bus=bus, max_output=300, cost=400) for bus in "ab"]
    link = {"max_flow": 30, "min_flow": -30}
    if "link" in kind:
        link = {"max_flow": size, "min_flow": -size}
        link = {"max_flow": size, "efficiency": 0.93, "cost": 1.3} if "lossy" in kind else link
    elif kind == "slack":
        units.append(RenewableUnit(name="X", bus="a", max_output=size, cost=77.7))
    elif kind == "sink":
        units.append(FlexibleDemand(name="X", bus="a", max_demand=size, value=33.3))
    elif "store" in kind:
        limits = dict.fromkeys(["max_level", "max_charge", "max_discharge"], size)
        efficiency = 0.9 if "lossy" in kind else 1.0
        units.append(StorageUnit(name="X", bus="a", charge_efficiency=efficiency, **limits))
    else:
        starts = [StartupCost(0, 500)] if "started" in kind else []
        units.append(build_thermal_unit("X", size, 77.7, "a", startup_costs=starts))
    return Case(
        horizon=Horizon(periods),
        balances=[Balance(f"energy:{bus}", random.uniform(20, 190, periods)) for bus in "ab"],
        units=units,
        network=Network(links=[Link(name="ab", source="a", target="b", **link)]),
    )


def build_mixed_market(seed, cost_factor=1.0, big_m=2e3):
    """Every kind of unit on one to four buses, with all costs scaled by `cost_factor`."""
    random = np.random.default_rng(seed)
    horizon = Horizon(int(random.integers(2, 4)), float(random.choice([0.25, 1, 2])))
    buses = [f"b{number}" for number in range(random.integers(1, 5))]

    def sample_profile(low, high):
        return random.uniform(low, high, horizon.periods)

    def build_at_random_bus(kind, name, **fields):
        return kind(name=name, bus=str(random.choice(buses)), **fields)

    units = [
        _build_random_thermal_unit(random, f"G{n}", str(random.choice(buses)), cost_factor)
        for n in range(4)
    ]
    storage_limits = {"max_level": 40, "max_charge": 15, "max_discharge": 20, "initial_level": 10}
    storage_limits = (
        dict.fromkeys(storage_limits, big_m) | {"initial_level": 10}
        if seed % 5 == 0
        else storage_limits
    )
    points = [OperatingPoint(flow=10, power=8), OperatingPoint(flow=30, power=21)]
    lake = {"initial_volume": 0.1, "max_volume": 0.3, "inflow": 8, "water_value": 6e3 * cost_factor}
    units += [
        build_at_random_bus(RenewableUnit, "wind", max_output=sample_profile(0, 60)),
        build_at_random_bus(
            RenewableUnit, "slack", max_output=big_m, cost=random.uniform(90, 300) * cost_factor
        ),
        build_at_random_bus(
            FlexibleDemand, "works", max_demand=20, value=sample_profile(10, 70) * cost_factor
        ),
        build_at_random_bus(
            StorageUnit, "store", charge_efficiency=0.9, exclusive=seed % 5 == 1, **storage_limits
        ),
        Valley(
            name="valley",
            reservoirs=[Reservoir(name="lake", **lake)],
            plants=[build_at_random_bus(Plant, "dam", reservoir="lake", points=points)],
        ),
    ]
    mismatch = Mismatch(shortage_cost=1e3 * cost_factor, surplus_cost=50 * cost_factor)
    balances = [Balance(f"energy:{bus}", sample_profile(10, 110), mismatch) for bus in buses]
    balances.append(
        Balance("reserve", sample_profile(0, 25), Mismatch(shortage_cost=400 * cost_factor))
    )
    network = _build_random_network(random, buses, cost_factor, big_m) if len(buses) > 1 else None
    return Case(horizon=horizon, balances=balances, units=units, network=network)


def _build_random_thermal_unit(random, name, bus, cost_factor):
    size = random.uniform(30, 120)
    return build_thermal_unit(
        name,
        size,
        random.uniform(5, 80) * cost_factor,
        bus,
        no_load=random.uniform(0, 500) * cost_factor,
        min_output=random.uniform(0, 0.5) * size,
        startup_costs=[StartupCost(0, random.uniform(0, 900) * cost_factor)],
        ramp_up=random.uniform(0.4, 2) * size,
        min_up=int(random.integers(0, 4)),
    )


def _build_random_network(random, buses, cost_factor, big_m):
    ring = list(zip(buses, [*buses[1:], buses[0]], strict=True))
    lines = [
        Line(
            name=f"L{number}",
            source=source,
            target=target,
            susceptance=random.uniform(50, 900),
            limit=(limit := random.uniform(10, 50)),
            emergency_limit=1.3 * limit,
            overload_cost=random.uniform(20, 200) * cost_factor if random.random() < 0.5 else None,
            phase_shift=random.uniform(-1, 1) * (number == 0),
        )
        for number, (source, target) in enumerate(ring)
    ]
    link = Link(name="K", source=buses[0], target=buses[1], max_flow=big_m, cost=25 * cost_factor)
    outages = [Outage(name=line.name, line=line.name) for line in lines if random.random() < 0.5]
    return Network(lines=lines, links=[link], outages=outages)
