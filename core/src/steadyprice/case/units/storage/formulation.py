"""The LP or MILP of a storage unit, and the terms of its energy balance."""

from typing import TYPE_CHECKING

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case.balance import Direction
from steadyprice.case.horizon import Horizon
from steadyprice.case.units.reserves import ReserveAllocation, add_reserves
from steadyprice.formulation import Expression, Formulation, FormulationBuilder

if TYPE_CHECKING:
    from steadyprice.case.units.storage.model import StorageUnit

_MAX_UNSHIFTED_LEVEL_MWH = 2.0**12
"""Above this `initial_level`, the variables are offset by it, which keeps them near zero."""

RATES_BY_DIRECTION: dict[Direction, tuple[str, str]] = {
    "up": ("discharge", "charge"),
    "down": ("charge", "discharge"),
}
"""The rate that increases to deliver a reserve, and the one that decreases."""


def formulate_storage(unit: StorageUnit, horizon: Horizon) -> Formulation:
    """Return the unit's feasible set and cost."""
    builder = FormulationBuilder()
    hours = horizon.hours
    broadcast = horizon.spread
    charge = builder.variables(horizon.periods, upper=broadcast(unit.max_charge))
    discharge = builder.variables(horizon.periods, upper=broadcast(unit.max_discharge))
    spill = builder.variables(horizon.periods, upper=broadcast(unit.inflow).clip(min=0))
    lower, upper = unit.level_limits(horizon)
    is_shifted = not unit.cyclic and abs(unit.initial_level) > _MAX_UNSHIFTED_LEVEL_MWH
    offset = unit.initial_level if is_shifted else 0.0
    level = builder.variables(horizon.periods, lower=lower - offset, upper=upper - offset) + offset
    power = discharge - charge

    retained = compute_retention(unit, horizon) * _compute_previous_level(unit, level)
    gain = broadcast(unit.charge_efficiency) * charge + broadcast(unit.inflow) - spill
    gain -= 1 / broadcast(unit.discharge_efficiency) * discharge
    balance = level.equals(retained + compute_balance_hours(unit, horizon) * gain)
    builder.require_named("level", balance)
    if unit.min_power is not None:
        builder.require(power >= broadcast(unit.min_power))
    if unit.max_power is not None:
        builder.require(power <= broadcast(unit.max_power))
    if unit.max_throughput is not None:
        builder.require(charge + discharge <= broadcast(unit.max_throughput))
    _add_modes(builder, unit, charge, discharge, horizon)
    for rate, initial, ramp_up, ramp_down in (
        (charge, unit.initial_charge, unit.charge_ramp_up, unit.charge_ramp_down),
        (discharge, unit.initial_discharge, unit.discharge_ramp_up, unit.discharge_ramp_down),
    ):
        change = rate[1:] - rate[:-1] if initial is None else rate - rate.delayed(outside=initial)
        if ramp_up is not None:
            builder.require(change <= ramp_up * hours)
        if ramp_down is not None:
            builder.require(change >= -ramp_down * hours)

    builder.charge(hours * broadcast(unit.charge_cost) * charge)
    builder.charge(hours * broadcast(unit.discharge_cost) * discharge)
    builder.charge(hours * broadcast(unit.spill_cost) * spill)
    builder.charge(hours * broadcast(unit.holding_cost) * level)
    series = {
        "power": power,
        "charge": charge,
        "discharge": discharge,
        "spill": spill,
        "level": level,
    }
    reserves = _add_storage_reserves(builder, unit, series, horizon)
    _add_power_ramps(builder, unit, power, reserves, horizon)
    outputs = [power, *reserves.group_by_series().values()]
    return builder.build(outputs, series | reserves.group_by_schedule_key())


def compute_balance_hours(unit: StorageUnit, horizon: Horizon) -> Floats:
    """Return the hours over which the energy balance integrates power, for each period."""
    return horizon.hours * horizon.spread(unit.energy_balance_weight)


def compute_retention(unit: StorageUnit, horizon: Horizon) -> Floats:
    """Return the fraction of the previous level that the standing loss leaves in each period."""
    return (1 - horizon.spread(unit.standing_loss)) ** compute_balance_hours(unit, horizon)


def compute_depletion[Values: (Floats, Expression)](
    unit: StorageUnit, level: Values, horizon: Horizon
) -> Values:
    """Return the decrease of `level` in each period, in MWh per hour."""
    return (_compute_previous_level(unit, level) - level) * (1 / horizon.hours)


def compute_power_limits(unit: StorageUnit, horizon: Horizon) -> tuple[Floats, Floats]:
    """Return the minimum and maximum of discharge minus charge by period, in MW."""
    lower = np.maximum(-horizon.spread(unit.max_charge), horizon.spread(unit.min_power, -np.inf))
    upper = np.minimum(horizon.spread(unit.max_discharge), horizon.spread(unit.max_power))
    return lower, upper


def get_initial_power(unit: StorageUnit) -> float | None:
    """Return discharge minus charge before the first period in MW, if both are known."""
    if unit.initial_charge is None or unit.initial_discharge is None:
        return None
    return unit.initial_discharge - unit.initial_charge


def get_sustain_hours(unit: StorageUnit, direction: Direction, horizon: Horizon) -> list[float]:
    """Return the hours for which each offer must be sustained, or 0 for the other direction."""
    return [
        (horizon.hours if offer.hours is None else offer.hours)
        if offer.has_direction(direction)
        else 0.0
        for offer in unit.reserves
    ]


def _compute_previous_level[Values: (Floats, Expression)](
    unit: StorageUnit, level: Values
) -> Values:
    """Return the MWh at the start of each period, given the `level` at its end."""
    periods = np.arange(len(level))
    shifted_level = level[np.roll(periods, 1)]
    if unit.cyclic:
        return shifted_level
    is_first = (periods == 0).astype(float)
    previous_level: Values = shifted_level * (1 - is_first) + unit.initial_level * is_first
    return previous_level


def _add_modes(
    builder: FormulationBuilder,
    unit: StorageUnit,
    charge: Expression,
    discharge: Expression,
    horizon: Horizon,
) -> None:
    """Add charging and discharging binaries, in the periods that need them."""
    is_exclusive = np.full(horizon.periods, unit.exclusive)
    modes = []
    for rate, lower, upper in (
        (charge, horizon.spread(unit.min_charge), horizon.spread(unit.max_charge)),
        (discharge, horizon.spread(unit.min_discharge), horizon.spread(unit.max_discharge)),
    ):
        has_binary = is_exclusive | (lower > 0)
        on = builder.variables(int(has_binary.sum()), upper=1.0, integer=True)
        rate = rate[has_binary]
        builder.require(rate >= lower[has_binary] * on, rate <= upper[has_binary] * on)
        modes.append(on[is_exclusive[has_binary]])
    builder.require(modes[0] + modes[1] <= 1)


def _add_power_ramps(
    builder: FormulationBuilder,
    unit: StorageUnit,
    power: Expression,
    reserves: ReserveAllocation[Expression],
    horizon: Horizon,
) -> None:
    """Limit the change of `power`, together with the reserves that share the ramp."""
    if unit.ramp_up is None and unit.ramp_down is None:
        return
    initial_power = get_initial_power(unit)
    linked = slice(1 if initial_power is None else 0, None)
    increase = power - power.delayed(outside=initial_power or 0.0)
    for ramp, change in (
        (unit.ramp_up, reserves.get_ramp_sharing_total("up") + increase),
        (unit.ramp_down, reserves.get_ramp_sharing_total("down") - increase),
    ):
        if ramp is not None:
            builder.require((change - horizon.hours * horizon.spread(ramp))[linked] <= 0.0)


def _add_storage_reserves(
    builder: FormulationBuilder, unit: StorageUnit, series: dict[str, Expression], horizon: Horizon
) -> ReserveAllocation[Expression]:
    """Add the reserves, limited by the power range, the level and the ramp limits."""
    broadcast = horizon.spread
    lower, upper = compute_power_limits(unit, horizon)
    power_range = (upper - lower).clip(0.0)
    discharge = series["discharge"]
    reserves = add_reserves(builder, unit.reserves, horizon, power_range, output=discharge)
    if reserves.has_offer("up"):
        energy = reserves.compute_weighted_sum(get_sustain_hours(unit, "up", horizon))
        level = series["level"] - 1 / broadcast(unit.discharge_efficiency) * energy
        power = series["power"] + reserves.get_total("up")
        builder.require(power <= upper, level >= broadcast(unit.min_level))
    if reserves.has_offer("down"):
        energy = reserves.compute_weighted_sum(get_sustain_hours(unit, "down", horizon))
        level = series["level"] + broadcast(unit.charge_efficiency) * energy
        power = series["power"] - reserves.get_total("down")
        builder.require(power >= lower, level <= broadcast(unit.max_level))
    for direction, (rising, falling) in RATES_BY_DIRECTION.items():
        ramp_up = getattr(unit, f"{rising}_ramp_up")
        ramp_down = getattr(unit, f"{falling}_ramp_down")
        if not reserves.has_offer(direction) or (ramp_up is None and ramp_down is None):
            continue
        max_rising = broadcast(getattr(unit, f"max_{rising}"))
        max_falling = broadcast(getattr(unit, f"max_{falling}"))
        increase = builder.variables(horizon.periods, upper=max_rising)
        decrease = builder.variables(horizon.periods, upper=max_falling)
        builder.require(series[rising] + increase <= max_rising, decrease <= series[falling])
        builder.require(reserves.get_ramp_sharing_total(direction) <= increase + decrease)
        for name, sign, deployment, ramp in (
            (rising, 1, increase, ramp_up),
            (falling, -1, decrease, ramp_down),
        ):
            if ramp is not None:
                initial = getattr(unit, f"initial_{name}")
                change = sign * (series[name] - series[name].delayed(outside=initial or 0.0))
                first_period = 1 if initial is None else 0
                builder.require((change + deployment)[first_period:] <= ramp * horizon.hours)
    return reserves
