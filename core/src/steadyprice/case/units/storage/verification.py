"""Checking a storage unit's schedule and computing its cost, without building its formulation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from steadyprice.arrays import Floats, Mask
from steadyprice.case.balance import Direction
from steadyprice.case.horizon import Horizon
from steadyprice.case.units.reserves import ReserveAllocation, verify_reserves
from steadyprice.case.units.storage.formulation import (
    RATES_BY_DIRECTION,
    compute_power_limits,
    get_initial_power,
    get_sustain_hours,
)
from steadyprice.case.verification import ABSOLUTE_TOLERANCE, Audit, Auditor

if TYPE_CHECKING:
    from steadyprice.case.units.storage.model import StorageUnit

_INTEGRALITY_TOLERANCE = 1e-6
"""A binary that a solver counts as zero can still allow this fraction of the capacity."""


def audit_storage(unit: StorageUnit, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
    """Return the cost, outputs and violations of a storage unit's schedule."""
    auditor = Auditor(schedule, horizon)
    broadcast = horizon.spread
    names = ("power", "charge", "discharge", "spill", "level")
    series = {name: auditor.series(name) for name in names}
    power, charge, discharge, spill, level = series.values()
    auditor.equal("power", power, "discharge less charge", discharge - charge)
    auditor.at_least("power", power, "min_power", broadcast(unit.min_power, -np.inf))
    auditor.at_most("power", power, "max_power", broadcast(unit.max_power))
    throughput = charge + discharge
    auditor.at_most("throughput", throughput, "max_throughput", broadcast(unit.max_throughput))
    is_charging = _check_rate(auditor, unit, "charge", charge, horizon)
    is_discharging = _check_rate(auditor, unit, "discharge", discharge, horizon)
    is_conflict = is_charging & is_discharging & np.array(unit.exclusive)
    auditor.forbid(is_conflict, "charges and discharges at once, but is exclusive,")
    auditor.at_least("spill", spill, "zero", 0.0)
    auditor.at_most("spill", spill, "the inflow", np.maximum(broadcast(unit.inflow), 0))

    previous_level = np.append(level[-1] if unit.cyclic else unit.initial_level, level[:-1])
    hours = horizon.hours * broadcast(unit.energy_balance_weight)
    retained = previous_level * (1 - broadcast(unit.standing_loss)) ** hours
    inflow = charge * broadcast(unit.charge_efficiency) + broadcast(unit.inflow)
    outflow = discharge / broadcast(unit.discharge_efficiency) + spill
    auditor.equal("level", level, "its energy balance", retained + hours * (inflow - outflow))
    _check_level(auditor, unit, level, horizon)

    hourly_cost = broadcast(unit.charge_cost) * charge + broadcast(unit.discharge_cost) * discharge
    hourly_cost += broadcast(unit.spill_cost) * spill + broadcast(unit.holding_cost) * level
    reserve_outputs, reserve_cost = _audit_reserves(auditor, unit, series, horizon)
    cost = reserve_cost + horizon.hours * hourly_cost
    return auditor.finish(cost, [power, *reserve_outputs])


def _check_rate(
    auditor: Auditor, unit: StorageUnit, name: str, rate: Floats, horizon: Horizon
) -> Mask:
    """Check the limits and ramps of `charge` or `discharge`, and return where it is nonzero."""
    fields = f"min_{name}", f"max_{name}", f"{name}_ramp_up", f"{name}_ramp_down"
    lower, upper, ramp_up, ramp_down = (horizon.spread(getattr(unit, field)) for field in fields)
    is_active: Mask = rate > ABSOLUTE_TOLERANCE + _INTEGRALITY_TOLERANCE * upper
    auditor.at_least(name, rate, f"min_{name}", lower * is_active)
    auditor.at_most(name, rate, f"max_{name}", upper)
    initial = getattr(unit, f"initial_{name}")
    increase = np.diff(rate, prepend=rate[0] if initial is None else initial) / horizon.hours
    auditor.at_most(f"hourly rise in {name}", increase, f"{name}_ramp_up", ramp_up)
    auditor.at_most(f"hourly fall in {name}", -increase, f"{name}_ramp_down", ramp_down)
    return is_active


def _check_level(auditor: Auditor, unit: StorageUnit, level: Floats, horizon: Horizon) -> None:
    auditor.at_least("level", level, "min_level", horizon.spread(unit.min_level))
    auditor.at_most("level", level, "max_level", horizon.spread(unit.max_level))
    lower = horizon.spread(unit.end_min_level, -np.inf)
    upper = horizon.spread(unit.end_max_level)
    lower[:-1] = -np.inf
    upper[:-1] = np.inf
    auditor.at_least("level", level, "end_min_level", lower)
    auditor.at_most("level", level, "end_max_level", upper)


def _audit_reserves(
    auditor: Auditor, unit: StorageUnit, series: dict[str, Floats], horizon: Horizon
) -> tuple[list[Floats], Floats]:
    """Check the reserves against the other series, and return their outputs and period costs."""
    reserves, cost = verify_reserves(auditor, unit.reserves, horizon, output=series["discharge"])
    _check_power_ramps(auditor, unit, series["power"], reserves, horizon)
    if not unit.reserves:
        return [], cost
    broadcast = horizon.spread
    lower, upper = compute_power_limits(unit, horizon)
    headroom = {"up": upper - series["power"], "down": series["power"] - lower}
    stored_energy = series["level"] - broadcast(unit.min_level)
    free_capacity = broadcast(unit.max_level) - series["level"]
    available_energy = {
        "up": stored_energy * broadcast(unit.discharge_efficiency),
        "down": free_capacity / broadcast(unit.charge_efficiency).clip(1e-12),
    }
    for direction, (rising, falling) in RATES_BY_DIRECTION.items():
        subject = f"{direction}ward reserve"
        total = reserves.get_total(direction)
        auditor.at_most(subject, total, "the headroom", headroom[direction].clip(0.0))
        energy = reserves.compute_weighted_sum(get_sustain_hours(unit, direction, horizon))
        max_energy = available_energy[direction].clip(0.0)
        auditor.at_most(f"the energy for {subject}", energy, "what the level allows", max_energy)
        max_increase = np.minimum(
            broadcast(getattr(unit, f"max_{rising}")) - series[rising],
            _compute_unused_ramp(unit, rising, "up", series[rising], horizon),
        )
        max_decrease = np.minimum(
            series[falling], _compute_unused_ramp(unit, falling, "down", series[falling], horizon)
        )
        ramping = reserves.get_ramp_sharing_total(direction)
        auditor.at_most(subject, ramping, "the unused ramp", (max_increase + max_decrease).clip(0))
    return list(reserves.group_by_series().values()), cost


def _check_power_ramps(
    auditor: Auditor,
    unit: StorageUnit,
    power: Floats,
    reserves: ReserveAllocation[Floats],
    horizon: Horizon,
) -> None:
    initial_power = get_initial_power(unit)
    increase = np.diff(power, prepend=initial_power or 0.0)
    for subject, field, change in (
        ("hourly rise in power", "ramp_up", reserves.get_ramp_sharing_total("up") + increase),
        ("hourly fall in power", "ramp_down", reserves.get_ramp_sharing_total("down") - increase),
    ):
        ramp = horizon.spread(getattr(unit, field))
        if initial_power is None:
            ramp[0] = np.inf
        auditor.at_most(subject, change / horizon.hours, field, ramp)


def _compute_unused_ramp(
    unit: StorageUnit, name: str, direction: Direction, rate: Floats, horizon: Horizon
) -> Floats:
    initial = getattr(unit, f"initial_{name}")
    change = np.diff(rate, prepend=initial or 0.0) * (1 if direction == "up" else -1)
    ramp = horizon.spread(getattr(unit, f"{name}_ramp_{direction}"))
    unused_ramp: Floats = horizon.hours * ramp - change
    if initial is None:
        unused_ramp[0] = np.inf
    return unused_ramp
