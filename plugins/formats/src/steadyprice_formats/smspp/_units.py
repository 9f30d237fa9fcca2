"""Thermal, battery, intermittent and slack units.

SMS++ states costs, ramp limits and durations per period, and stored energy in MW·periods. A block's
`Scale` copies operate as one unit, so they multiply its sizes and fixed costs.
"""

import numpy as np

from steadyprice.case import (
    Budget,
    Draw,
    DrawPoint,
    Profile,
    RenewableUnit,
    StartupCost,
    StorageUnit,
    ThermalUnit,
)
from steadyprice.reading import chords
from steadyprice_formats._profiles import Floats, compact_flags, to_profile
from steadyprice_formats.smspp._blocks import Block
from steadyprice_formats.smspp._system import RESERVE_PRODUCTS, Generator, System


def read_scale(block: Block, system: System) -> float:
    """Return a block's number of copies."""
    weights = [block.attributes.get(name, 1) for name in ("ObjectiveWeight", "ConstraintsWeight")]
    if "Scale" not in block and not all(np.array_equal(weight, 1) for weight in weights):
        system.source.refuse("block-weights", f"{block.path}: ObjectiveWeight, ConstraintsWeight")
    scale = block.read_scalar("Scale", 1.0)
    if not 0 < scale < np.inf:
        block.fail(f"Scale is {scale:g}; expected a positive number")
    return scale


def to_limit(values: Floats, nonbinding: Floats | float) -> Profile | None:
    """Return an upper limit as a profile of at most `nonbinding`, or None if it is never below."""
    return to_profile(np.minimum(values, nonbinding)) if np.any(values < nonbinding) else None


def read_thermal(block: Block, name: str, system: System, generator: Generator) -> ThermalUnit:
    """Return the unit of a `ThermalUnitBlock`."""
    hours = system.horizon.hours
    scale = read_scale(block, system)
    rated_min = scale * block.read_series("MinPower")
    rated_max = scale * block.read_series("MaxPower", None)
    availability = block.read_series("Availability", 1.0)
    max_output = availability * rated_max
    min_output = np.where(availability > 0, rated_min, 0.0)
    startup_limit, shutdown_limit = (
        to_profile(scale * block.read_series(key) if key in block else min_output)
        for key in ("StartUpLimit", "ShutDownLimit")
    )
    is_unavailable = (min_output > max_output) & (rated_min <= rated_max)
    max_output = np.where(is_unavailable, min_output, max_output)
    must_run = (max_output > 0) & (block.read_scalar("FixToMaximum") > 0)
    min_output = np.where(must_run, np.maximum(min_output, max_output), min_output)
    forced = np.where(is_unavailable, False, np.where(must_run, True, np.array(None)))

    min_up, min_down = (max(block.read_scalar(key), 1.0) for key in ("MinUpTime", "MinDownTime"))
    initial_power = scale * block.read_scalar("InitialPower")
    initial_periods = block.read_scalar(
        "InitUpDownTime", min_up if initial_power > 0 else -min_down
    )
    initial_on = initial_periods > 0
    max_change = max(max_output.max(), initial_power) * 2  # Of power plus reserve.
    ramp_up, ramp_down = (
        to_limit(scale * block.read_series(key, np.inf) / hours, max_change / hours)
        for key in ("DeltaRampUp", "DeltaRampDown")
    )
    output_range = float(min_output.min()), float(max(max_output.max(), min_output.max()))
    quadratic_cost = block.read_series("QuadTerm") / (scale * hours)
    cost_curve = chords(
        to_profile(scale * block.read_series("ConstTerm") / hours),
        to_profile(block.read_series("LinearTerm") / hours),
        to_profile(quadratic_cost),
        *output_range,
    )
    if quadratic_cost.any():
        description = "QuadTerm is linearized, within 0.01% of the cost at full output"
        system.source.simplify(description, block.path, warn=False)

    offers = []
    for product in RESERVE_PRODUCTS:
        fraction = block.read_series(f"{product}Rho")
        price = to_profile(block.read_series(f"{product}SpinningReserveCost") / hours)
        if product in generator.zones and fraction.any():
            offers.append(
                generator.build_offer(product, output_fraction=to_profile(fraction), price=price)
            )
    draws = generator.build_draws()
    inertia = scale * block.read_series("InertiaCommitment")
    if "Inertia" in generator.zones and inertia.any():
        curve = [DrawPoint(output, to_profile(-inertia)) for output in sorted(set(output_range))]
        draws.append(Draw(generator.zones["Inertia"], curve=curve))
    return ThermalUnit(
        name=name,
        min_output=to_profile(min_output),
        max_output=to_profile(max_output),
        cost_curve=cost_curve,
        startup_costs=_read_startup_costs(block, system, scale),
        shutdown_cost=scale * _read_switching_cost(block, "ShutDownCost", system),
        ramp_up=ramp_up,
        ramp_down=ramp_down,
        startup_limit=startup_limit,
        shutdown_limit=shutdown_limit,
        min_up=hours * min_up,
        min_down=hours * min_down,
        initial_on=initial_on,
        initial_hours=hours * abs(initial_periods),
        initial_output=max(initial_power, float(rated_min[0])) if initial_on else None,
        forced=compact_flags(tuple(forced.tolist())),
        offline_consumption=to_profile(scale * block.read_series("FixedConsumption")),
        reserve=None,
        reserves=offers,
        draws=draws,
        bus=generator.bus,
    )


def _read_switching_cost(block: Block, key: str, system: System) -> float:
    costs = block.read_series(key)
    if np.all(costs == costs[0]):
        return float(costs[0])
    system.source.refuse("varying-switching-costs", f"{block.path}: {key} (if ignored, its mean)")
    return float(costs.mean())


def _read_startup_costs(block: Block, system: System, scale: float) -> list[StartupCost]:
    base_cost = _read_switching_cost(block, "StartUpCost", system)
    tier_count = block.read_array("StartUpTierDelay").size
    delays = system.horizon.hours * block.read_vector("StartUpTierDelay", tier_count)
    costs = scale * (base_cost + block.read_vector("StartUpTierCost", tier_count))
    return list(map(StartupCost, delays.tolist(), costs.tolist(), strict=True))


def read_battery(block: Block, name: str, system: System, generator: Generator) -> StorageUnit:
    """Return the unit of a `BatteryUnitBlock`."""
    hours = system.horizon.hours
    scale = read_scale(block, system)
    kappa = block.read_scalar("Kappa", 1.0)
    size = scale * kappa
    max_power = size * block.read_series("MaxPower", None)
    min_power = size * block.read_series("MinPower") if "MinPower" in block else -max_power
    max_charge = -min_power.clip(max=0) * block.read_scalar("MaxCRateCharge", 1.0)
    max_discharge = max_power.clip(min=0) * block.read_scalar("MaxCRateDischarge", 1.0)
    if np.any((max_charge < -min_power) | (max_discharge < max_power)):
        system.source.refuse("c-rates", f"{block.path} (if ignored, they also limit reserves)")
    converter_power = block.read_series("ConverterMaxPower", np.inf)
    converter_power[converter_power <= 0] = np.inf
    converter_power *= scale * block.read_scalar("ConverterKappa", kappa)

    # SMS++ may fold a period length into both factors, so that one exceeds its range here.
    storing = block.read_series("StoringBatteryRho", 1.0)
    extracting = block.read_series("ExtractingBatteryRho", 1.0)
    if np.any((extracting <= 0) | (storing > extracting)):
        block.fail("ExtractingBatteryRho must be positive, and at least StoringBatteryRho")
    weight = np.clip(1.0, storing, extracting)
    initial_level = block.read_scalar("InitialStorage")
    retention = block.read_series("StandingBatteryRho", 1.0)
    if np.any((retention < 0) | (retention > 1)):
        block.fail("StandingBatteryRho must be from 0 to 1")
    if initial_level >= 0:
        retention[0] = 1.0
    demand = scale * block.read_series("Demand")
    if np.any(demand < 0):
        system.source.refuse("battery-inflows", f"{block.path}: Demand (if ignored, it can spill)")

    max_change = 2 * max(max_charge.max(), max_discharge.max())
    initial_power = scale * block.read_scalar("InitialPower")
    ramp_up, ramp_down = (
        to_limit(
            scale * block.read_series(key, np.inf) / hours,
            (max_change + abs(initial_power)) / hours,
        )
        for key in ("DeltaRampUp", "DeltaRampDown")
    )
    offers = []
    for product in RESERVE_PRODUCTS:
        limit = size * block.read_series(f"Max{product}Power")
        if product in generator.zones and limit.any():
            offers.append(
                generator.build_offer(product, limit=to_profile(limit), hours=0, shares_ramp=False)
            )
    cost = block.read_series("Cost") / hours
    return StorageUnit(
        name=name,
        min_level=to_profile(hours * size * block.read_series("MinStorage")),
        max_level=to_profile(hours * size * block.read_series("MaxStorage", None)),
        initial_level=hours * scale * max(initial_level, 0.0),
        cyclic=initial_level < 0,
        max_charge=to_profile(max_charge + 0.0),
        max_discharge=to_profile(max_discharge),
        min_power=to_profile(min_power) if np.any(min_power > -max_charge) else None,
        max_power=to_limit(max_power, max_discharge),
        max_throughput=to_limit(converter_power, max_charge + max_discharge),
        charge_efficiency=to_profile(storing / weight),
        discharge_efficiency=to_profile(weight / extracting),
        energy_balance_weight=to_profile(weight),
        standing_loss=to_profile(1 - retention ** (1 / (hours * weight))),
        inflow=to_profile(0.0 - demand / weight),
        charge_cost=to_profile(cost),
        discharge_cost=to_profile(0.0 - cost),
        ramp_up=ramp_up,
        ramp_down=ramp_down,
        initial_charge=max(0.0, -initial_power),
        initial_discharge=max(0.0, initial_power),
        reserves=offers,
        draws=generator.build_draws(),
        bus=generator.bus,
    )


def read_intermittent(
    block: Block, name: str, system: System, generator: Generator
) -> RenewableUnit:
    """Return the unit of an `IntermittentUnitBlock`, and add its energy budget to `system`."""
    hours = system.horizon.hours
    scale = read_scale(block, system)
    size = scale * block.read_scalar("Kappa", 1.0)
    headroom_fraction = block.read_scalar("Gamma")
    products = [product for product in RESERVE_PRODUCTS if product in generator.zones]
    offers = [generator.build_offer(product) for product in products if headroom_fraction]
    draws = generator.build_draws(block.read_series("InertiaPower"))
    min_energy = scale * hours * block.read_scalar("MinGeneration", -np.inf)
    max_energy = scale * hours * block.read_scalar("MaxGeneration", np.inf)
    if np.isfinite([min_energy, max_energy]).any():
        budget = Budget(name=f"{name} generation", minimum=min_energy, limit=max_energy)
        system.couplings.append(budget)
        draws.append(Draw(budget.name, 1.0))
    return RenewableUnit(
        name=name,
        min_output=to_profile(size * block.read_series("MinPower")),
        max_output=to_profile(size * block.read_series("MaxPower", None)),
        cost=to_profile(block.read_series("ActivePowerCost") / hours),
        reserves=offers,
        headroom_fraction=headroom_fraction if offers else 1.0,
        draws=draws,
        bus=generator.bus,
    )


def read_slack(block: Block, name: str, system: System, generator: Generator) -> RenewableUnit:
    """Return the power of a `SlackUnitBlock`. Its other offers become shortage tiers."""
    hours = system.horizon.hours
    scale = read_scale(block, system)
    for product in (*RESERVE_PRODUCTS, "Inertia"):
        width = block.read_series("MaxInertia" if product == "Inertia" else f"Max{product}Power")
        cost = block.read_series(f"{product}Cost") / hours
        if product in generator.zones and width.any():
            system.add_shortage_tier(generator.zones[product], scale * width, cost)
    limit = scale * block.read_series("MaxPower")
    return RenewableUnit(
        name=name,
        carrier="slack",
        min_output=to_profile(limit.clip(max=0)),
        max_output=to_profile(limit.clip(min=0)),
        cost=to_profile(block.read_series("ActivePowerCost") / hours),
        draws=generator.build_draws(),
        bus=generator.bus,
    )
