"""`example:hydro-thermal`: random days modelled on a large nuclear, thermal and hydro system.

A valley has a lake at the head of each branch, and downstream ponds that store one to four hours of
their plant's flow. The operating points of consecutive plants do not match, which makes the MILP
hard. Stopping every plant and spilling all inflow is always feasible.

The order of the random draws defines the case of each seed, so it must not change.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from attrs import evolve, field, frozen, validators

from steadyprice.arrays import Floats
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    Horizon,
    Mismatch,
    OperatingPoint,
    Plant,
    Pump,
    RenewableUnit,
    Reservoir,
    StartupCost,
    ThermalUnit,
    Valley,
)
from steadyprice.case.units.valley.components import HM3_PER_HOUR


@frozen
class Technology:
    """The parameters of one thermal technology.

    Attributes:
        unit_share: Its share of the number of thermal units.
        capacity_share: Its total capacity, as a share of the winter peak.
        cost_range: The range of marginal costs in currency/MWh.
        min_output_share: The minimum output, as a share of a unit's capacity.
        ramp_share: The ramp limit, as a share of a unit's capacity per hour.
        startup_cost_per_mw: The cost of a hot start per MW of a unit's capacity.
        min_up: The minimum up time in hours.
        min_down: The minimum down time in hours.
    """

    name: str
    unit_share: float
    capacity_share: float
    cost_range: tuple[float, float]
    min_output_share: float
    ramp_share: float
    startup_cost_per_mw: float
    min_up: float
    min_down: float


NUCLEAR = Technology("nuclear", 0.31, 0.66, (8, 24), 0.45, 0.4, 120, 24, 24)
TECHNOLOGIES = (
    NUCLEAR,
    Technology("coal", 0.14, 0.11, (30, 44), 0.4, 0.6, 60, 8, 6),
    Technology("gas", 0.19, 0.14, (44, 70), 0.45, 1.2, 35, 4, 3),
    Technology("peaker", 0.36, 0.10, (80, 160), 0.3, 4.0, 12, 1, 1),
)


def _sample_thermal_units(
    rng: np.random.Generator,
    unit_count: int,
    winter_peak: float,
    seasonal_factor: float,
    initial_load: float,
) -> list[ThermalUnit]:
    """Return thermal units whose initial state serves `initial_load` MW in merit order.

    Reactors are maintained when demand is low, so only the share `seasonal_factor` is available.
    """
    units: list[ThermalUnit] = []
    for technology in TECHNOLOGIES:
        installed_count = round(technology.unit_share * unit_count)
        capacities = rng.uniform(0.75, 1.25, installed_count)
        capacities *= technology.capacity_share * winter_peak / capacities.sum()
        available_count = installed_count
        if technology is NUCLEAR:
            available_count = round(installed_count * seasonal_factor)
            # The unit count alone is too coarse to match the seasonal factor.
            capacities *= seasonal_factor * capacities.sum() / capacities[:available_count].sum()
        costs = np.sort(rng.uniform(*technology.cost_range, installed_count))
        for index, (capacity, cost) in enumerate(zip(capacities.round(), costs, strict=True)):
            name = f"{technology.name}-{index + 1:02}"
            unit = _build_thermal_unit(name, technology, capacity, cost)
            if index >= available_count:
                unit = evolve(unit, forced=False)
            elif initial_load > 0:
                output = round(np.clip(initial_load, unit.min_output, capacity))
                unit = evolve(unit, initial_on=True, initial_output=output)
                initial_load -= capacity
            units.append(unit)
    return units


def _build_thermal_unit(
    name: str, technology: Technology, capacity: float, cost: float
) -> ThermalUnit:
    outputs = np.linspace(technology.min_output_share * capacity, capacity, 3).round()
    # A no-load cost, and a marginal cost that rises by 10% from zero to full output.
    hourly_costs = cost * (0.06 * capacity + 0.95 * outputs + 0.05 * outputs**2 / capacity)
    ramp = round(technology.ramp_share * capacity)
    startup_cost = technology.startup_cost_per_mw * capacity
    transition_limit = min(capacity, outputs[0] + ramp / 2)
    return ThermalUnit(
        name=name,
        min_output=outputs[0],
        max_output=capacity,
        cost_curve=tuple(map(CostPoint, outputs, hourly_costs.round(2), strict=True)),
        startup_costs=(
            StartupCost(0, startup_cost),
            StartupCost(technology.min_down + 8, 1.5 * startup_cost),
        ),
        ramp_up=ramp,
        ramp_down=ramp,
        startup_limit=transition_limit,
        shutdown_limit=transition_limit,
        min_up=technology.min_up,
        min_down=technology.min_down,
    )


MAX_OPERATING_POINTS = 38
"""The maximum per valley. Each operating point adds one binary variable per period."""

MIN_RESERVOIRS_FOR_PUMP = 3
"""Smaller valleys have no pump."""


@frozen
class Site:
    """The location and size of a reservoir and its plant.

    Attributes:
        downstream_index: The index of the next site downstream, or None at the outlet.
        is_lake: Whether it is at the head of a branch.
        max_flow: The turbine flow at full load in m³/s.
        max_power: The output at full load in MW.
        mean_river_flow: The mean flow from the entire upstream catchment in m³/s.
        local_inflow: The part of `mean_river_flow` from its own catchment.
    """

    name: str
    downstream_index: int | None
    is_lake: bool
    max_flow: float
    max_power: float
    mean_river_flow: float
    local_inflow: float


def _sample_valleys(
    rng: np.random.Generator,
    reservoir_counts: Sequence[int],
    capacity: float,
    horizon: Horizon,
    relax: bool,
) -> list[Valley]:
    """Return one valley per entry of `reservoir_counts`, with `capacity` MW in total."""
    weights = np.power(reservoir_counts, 0.7) * rng.uniform(0.7, 1.3, len(reservoir_counts))
    capacities = capacity * weights / weights.sum()
    utilization = rng.uniform(0.15, 0.35)
    price = rng.uniform(42, 54)
    valleys = []
    for index, reservoir_count in enumerate(reservoir_counts):
        sites = _sample_sites(rng, reservoir_count, capacities[index], utilization)
        reservoirs = _sample_reservoirs(rng, sites, price * rng.uniform(0.85, 1.15))
        pumps = _sample_pumps(rng, sites)
        point_counts = _sample_point_counts(rng, reservoir_count, MAX_OPERATING_POINTS - len(pumps))
        plants = tuple(
            _sample_plant(rng, site, point_count, horizon)
            for site, point_count in zip(sites, point_counts, strict=True)
        )
        name = f"valley-{index + 1:02}"
        valleys.append(
            Valley(name=name, reservoirs=reservoirs, plants=plants, pumps=pumps, relax=relax)
        )
    return valleys


def _sample_sites(
    rng: np.random.Generator, site_count: int, capacity: float, utilization: float
) -> list[Site]:
    """Return the sites of a river with tributaries, upstream first.

    `utilization` is the typical ratio of a plant's mean river flow to its maximum flow.
    """
    downstream: list[int | None] = [
        min(index + int(rng.choice([1, 2, 3], p=[0.75, 0.15, 0.1])), site_count - 1)
        for index in range(site_count - 1)
    ]
    downstream.append(None)
    is_headwater = np.array([index not in downstream for index in range(site_count)])
    inflows = rng.uniform(0.6, 1.4, site_count) * np.where(is_headwater, 1.0, 0.1)
    river_flows = inflows.copy()
    for index, target in enumerate(downstream[:-1]):
        river_flows[target] += river_flows[index]
    flows = river_flows * rng.uniform(0.8, 1.3, site_count) / utilization
    # MW per m³/s. The head is hundreds of metres at a lake, and tens of metres at a pond.
    power_per_flow = np.where(
        is_headwater, rng.uniform(2, 6, site_count), rng.uniform(0.4, 1.6, site_count)
    )
    scale = capacity / (flows @ power_per_flow)
    site_data = scale * np.array([flows, flows * power_per_flow, river_flows, inflows]).T
    return [
        Site(f"{'lake' if is_lake else 'pond'}-{i + 1:02}", downstream[i], is_lake, *site_data[i])
        for i, is_lake in enumerate(is_headwater)
    ]


def _sample_reservoirs(
    rng: np.random.Generator, sites: list[Site], price: float
) -> tuple[Reservoir, ...]:
    """Return the reservoirs. Their water value is `price` per MWh of all downstream generation."""
    mwh_per_hm3: dict[int | None, float] = {None: 0.0}
    reservoirs = []
    for index, site in reversed(list(enumerate(sites))):
        hourly_volume = site.max_flow * HM3_PER_HOUR
        mwh_per_hm3[index] = mwh_per_hm3[site.downstream_index] + site.max_power / hourly_volume
        max_volume = hourly_volume * (rng.uniform(200, 1500) if site.is_lake else rng.uniform(1, 4))
        initial_volume = max_volume * rng.uniform(0.35, 0.75)
        max_drawdown = hourly_volume * rng.uniform(4, 16) if site.is_lake else 0.0
        next_site = None if site.downstream_index is None else sites[site.downstream_index]
        reservoirs.append(
            Reservoir(
                name=site.name,
                initial_volume=round(initial_volume, 4),
                min_volume=round(0.1 * max_volume, 4),
                max_volume=round(max_volume, 4),
                end_min_volume=round(initial_volume - max_drawdown, 4),
                inflow=round(site.local_inflow, 2),
                water_value=round(price * mwh_per_hm3[index]),
                min_release=0.0 if next_site else round(0.1 * site.local_inflow, 2),
                downstream=next_site.name if next_site else None,
                delay=float(rng.choice([0, 0.5, 1, 1.5, 2])) if next_site else 0.0,
                in_transit=round(0.5 * site.mean_river_flow, 2) if next_site else 0.0,
            )
        )
    return tuple(reversed(reservoirs))


def _sample_point_counts(rng: np.random.Generator, plant_count: int, max_total: int) -> list[int]:
    counts = rng.integers(2, 4, plant_count, endpoint=True)
    while counts.sum() > max_total:
        counts[counts.argmax()] -= 1
    return list(map(int, counts))


def _sample_plant(
    rng: np.random.Generator, site: Site, point_count: int, horizon: Horizon
) -> Plant:
    jitter = rng.uniform(-0.2, 0.2, point_count)
    loads: Floats = (np.arange(1, point_count + 1) + jitter) / point_count
    loads[-1] = 1.0
    # Efficiency peaks at 80% load. Part of the headroom is offered as reserve.
    efficiency = 1 - 0.25 * (loads - 0.8) ** 2
    powers = site.max_power * loads * efficiency / efficiency[-1]
    reserves = np.minimum(site.max_power - powers, 0.2 * powers).clip(min=0)
    flows = (site.max_flow * loads).round(2)
    max_flow_step = np.diff(flows, prepend=0).max()
    return Plant(
        name=f"plant-{site.name.partition('-')[2]}",
        reservoir=site.name,
        points=tuple(map(OperatingPoint, flows, powers.round(2), reserves.round(2), strict=True)),
        ramp_up=None if site.is_lake else np.ceil(max_flow_step / horizon.hours),
        ramp_down=None if site.is_lake else np.ceil(max_flow_step / horizon.hours),
        min_hold=float(rng.choice([0.0, 1.0, 1.0])),
        initial_flow=0.0,
    )


def _sample_pumps(rng: np.random.Generator, sites: list[Site]) -> tuple[Pump, ...]:
    lake = sites[0]
    if lake.downstream_index is None or len(sites) < MIN_RESERVOIRS_FOR_PUMP or rng.random() < 0.4:
        return ()
    load = rng.uniform(0.4, 0.7)
    round_trip_efficiency = rng.uniform(0.72, 0.8)
    point = OperatingPoint(
        round(load * lake.max_flow, 2), round(load * lake.max_power / round_trip_efficiency, 2)
    )
    source = sites[lake.downstream_index].name
    return (Pump(name="pump", reservoir=lake.name, source=source, points=(point,), min_hold=1.0),)


HYDRO_SHARE = 0.2
"""Hydro capacity, as a share of the day's peak demand."""

RESERVE_SHARE = 0.03
"""The reserve requirement, as a share of the day's peak demand."""


@frozen
class SystemSize:
    """The dimensions of a generated day.

    Attributes:
        winter_peak: The annual peak demand in MW.
        thermal_unit_count: The number of thermal units.
        valley_count_range: The minimum and maximum number of valleys.
        reservoir_count_range: The number of reservoirs in the smallest and in the largest valley.
    """

    horizon: Horizon
    winter_peak: float
    thermal_unit_count: int
    valley_count_range: tuple[int, int]
    reservoir_count_range: tuple[int, int]


SIZES = {
    "full": SystemSize(Horizon(96, 0.5), 85_000, 180, (15, 20), (1, 20)),
    "small": SystemSize(Horizon(48, 0.5), 19_000, 40, (4, 4), (1, 4)),
    "tiny": SystemSize(Horizon(24, 1.0), 7_500, 16, (2, 2), (2, 3)),
}


@frozen(kw_only=True)
class HydroThermal:
    """A day of nuclear, coal, gas and peaking units, and of hydro valleys that are hard MILPs.

    Attributes:
        seed: The random seed, which determines the units, the season and the weather.
        size: `full` has about 200 units over 96 half-hours, `small` 45 over 48 half-hours, and
            `tiny` 19 over 24 hours.
        relax: Whether the valleys are relaxed to LPs. Nothing else changes.
    """

    seed: int = field(default=1, validator=validators.ge(0))
    size: Literal["full", "small", "tiny"] = field(
        default="full", validator=validators.in_(tuple(SIZES))
    )
    relax: bool = False

    def build(self) -> Case:
        """Return the case, which is feasible for any seed."""
        size = SIZES[self.size]
        rng = np.random.default_rng(self.seed)
        horizon = size.horizon
        hour_of_day = horizon.hours * (np.arange(horizon.periods) + 0.5)
        winter_weight = (1 + np.cos(2 * np.pi * rng.random())) / 2
        seasonal_factor = 0.68 + 0.32 * winter_weight
        peak = size.winter_peak * seasonal_factor * rng.uniform(0.96, 1.04)
        demand = peak * _sample_demand_shape(rng, hour_of_day, winter_weight)
        wind_noise = _sample_smooth_noise(rng, hour_of_day, standard_deviation=0.4)
        wind = 0.04 * size.winter_peak * np.exp(wind_noise)
        initial_load = demand[0] - wind[0]
        thermal = _sample_thermal_units(
            rng, size.thermal_unit_count, size.winter_peak, seasonal_factor, initial_load
        )
        reservoir_counts = _sample_reservoir_counts(rng, size)
        valleys = _sample_valleys(rng, reservoir_counts, HYDRO_SHARE * peak, horizon, self.relax)
        return Case(
            name=(
                f"hydro-thermal ({self.size}, seed {self.seed}{', relaxed' if self.relax else ''})"
            ),
            horizon=horizon,
            balances=(
                Balance("energy", demand.round(1), Mismatch(shortage_cost=3000, surplus_cost=500)),
                Balance("reserve", round(RESERVE_SHARE * peak), Mismatch(shortage_cost=1000)),
            ),
            units=(*thermal, *valleys, RenewableUnit(name="wind", max_output=tuple(wind.round(1)))),
        )


def _sample_demand_shape(
    rng: np.random.Generator, hour_of_day: Floats, winter_weight: float
) -> Floats:
    """Return a night trough, a morning plateau, and an evening peak that grows in winter."""

    def compute_gaussian(hour: float, width: float) -> Floats:
        return np.exp(-0.5 * (((hour_of_day - hour + 12) % 24 - 12) / width) ** 2)

    shape = 0.86 - 0.17 * compute_gaussian(4, 2.2)
    shape += 0.06 * compute_gaussian(8.5, 1.3)
    shape += 0.09 * compute_gaussian(12, 2)
    shape += (0.04 + 0.11 * winter_weight) * compute_gaussian(19, 1.3)
    shape *= 1 + _sample_smooth_noise(rng, hour_of_day, standard_deviation=0.012)
    scaled: Floats = shape / shape.max()
    return scaled


def _sample_smooth_noise(
    rng: np.random.Generator, hour_of_day: Floats, standard_deviation: float
) -> Floats:
    """Return smooth zero-mean noise: a sum of three sinusoids with random phases."""
    cycle_hours = np.array([[11.0], [29.0], [70.0]])
    waves = np.sin(2 * np.pi * (hour_of_day / cycle_hours + rng.random(cycle_hours.shape)))
    noise: Floats = standard_deviation * waves.sum(axis=0) / np.sqrt(len(cycle_hours) / 2)
    return noise


def _sample_reservoir_counts(rng: np.random.Generator, size: SystemSize) -> list[int]:
    """Return the number of reservoirs in each valley, skewed towards small valleys."""
    valley_count = rng.integers(*size.valley_count_range, endpoint=True)
    min_count, max_count = size.reservoir_count_range
    counts = min_count * (max_count / min_count) ** (np.linspace(0, 1, valley_count) ** 1.3)
    return [round(count) for count in counts]
