"""Modified copies of a case for what-if studies. Each copy is validated like any new case."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from attrs import evolve

from steadyprice.arrays import Mask
from steadyprice.case.horizon import Horizon, Profile
from steadyprice.case.scaling.adapters import ScaledUnit
from steadyprice.case.units.base import Unit
from steadyprice.case.units.curtailable import FlexibleDemand, RenewableUnit
from steadyprice.case.units.storage.model import StorageUnit
from steadyprice.case.units.thermal.model import ThermalUnit, broadcast_forced
from steadyprice.case.units.valley.components import Plant, Station, compute_max_power
from steadyprice.case.units.valley.model import Valley
from steadyprice.errors import InputError, format_suggestion

if TYPE_CHECKING:
    from steadyprice.case.case import Case

_UNLIMITED_MW = 1e6
"""Replaces a limit of None outside an outage, since a profile cannot contain None."""

_STORAGE_POWER_FIELDS = [
    f"{bound}_{quantity}"
    for bound in ("min", "max")
    for quantity in ("charge", "discharge", "power")
]


def scale_demand(case: Case, factor: Profile, series: str | None) -> Case:
    """Implement `Case.scale_demand`."""
    if series is not None and series not in case.series:
        raise InputError(
            f'the case has no series "{series}". {format_suggestion(series, case.series)}'
        )
    try:
        factors = case.horizon.spread(factor, np.nan)
    except TypeError, ValueError:
        factors = np.array([np.nan])
    if not (np.isfinite(factors) & (factors >= 0)).all():
        raise InputError(
            f"the factor is {factor!r:.60}; expected a number of at least 0, "
            f"or one for each of the {case.horizon.periods} periods"
        )
    balances = (
        evolve(balance, demand=tuple((factors * demand).tolist()))
        if (balance.is_energy if series is None else balance.name == series)
        else balance
        for balance, demand in zip(case.balances, case.demand, strict=True)
    )
    return evolve(case, balances=balances)


def change_unit(case: Case, name: str, fields: Mapping[str, Any]) -> Case:
    """Implement `Case.change_unit`."""
    unit = case.unit(name)
    field_names = [field.alias for field in attrs.fields(type(unit)) if field.init]
    for key in fields:
        if key not in field_names:
            hint = format_suggestion(key, field_names)
            raise InputError(f'unit "{name}" has no field "{key}". {hint}', name, key)
    return _replace_unit(case, name, evolve(unit, **fields))


def apply_outage(case: Case, name: str, periods: Iterable[object] | int | str | None) -> Case:
    """Implement `Case.take_out`."""
    unit = case.unit(name)
    is_outage = _select_periods(case.horizon, periods)
    if not is_outage.any():
        return case
    new_unit: Any = _disable_unit(unit, is_outage, case.horizon)
    if getattr(new_unit, "reserves", ()):
        offers = [
            _zero_profiles(offer, is_outage, "limit") if offer.offline else offer
            for offer in new_unit.reserves
        ]
        new_unit = evolve(new_unit, reserves=offers)
    return _replace_unit(case, name, new_unit)


def _replace_unit(case: Case, name: str, new_unit: Unit) -> Case:
    return evolve(case, units=(new_unit if unit.name == name else unit for unit in case.units))


def _select_periods(horizon: Horizon, periods: Iterable[object] | int | str | None) -> Mask:
    if periods is None:
        return np.ones(horizon.periods, bool)
    if isinstance(periods, str) or not isinstance(periods, Iterable):
        periods = [periods]
    is_selected = np.zeros(horizon.periods, bool)
    labels = [label.replace("T", " ") for label in horizon.labels]
    for period in periods:
        if isinstance(period, int | np.integer) and not isinstance(period, bool):
            indices = [int(period) - 1] if 1 <= period <= horizon.periods else []
        else:
            indices = [t for t, label in enumerate(labels) if _matches_label(str(period), label)]
        if not indices:
            example = f', or a label such as "{horizon.labels[0]}"' if labels else ""
            raise InputError(
                f"the case has no period {period!r}; expected 1 to {horizon.periods}{example}"
            )
        is_selected[indices] = True
    return is_selected


def _matches_label(text: str, label: str) -> bool:
    """Return whether `text` is the label, with or without zero seconds, or the label's date."""
    text = text.replace("T", " ")
    return text in (label, f"{label}:00", label.partition(" ")[0]) or f"{text}:00" == label


def _disable_unit(unit: Unit, is_outage: Mask, horizon: Horizon) -> Unit:
    match unit:
        case ThermalUnit():
            return _force_off(unit, is_outage, horizon)
        case RenewableUnit():
            return _zero_profiles(unit, is_outage, "min_output", "max_output")
        case FlexibleDemand():
            return _zero_profiles(unit, is_outage, "min_demand", "max_demand")
        case StorageUnit():
            names = (name for name in _STORAGE_POWER_FIELDS if getattr(unit, name) is not None)
            return _zero_profiles(unit, is_outage, *names)
        case Valley():
            plants = [_disable_plant(plant, is_outage, horizon) for plant in unit.plants]
            pumps = [_disable_station(pump, is_outage) for pump in unit.pumps]
            return evolve(unit, plants=plants, pumps=pumps)
    raise InputError(
        f'unit "{unit.name}": take_out does not support the kind {type(unit).__name__}; '
        "set its limits with change_unit",
        unit.name,
    )


def _force_off(unit: ThermalUnit, is_outage: Mask, horizon: Horizon) -> ThermalUnit:
    """An outage overrides must-run status, also during the minimum down time that it starts."""
    min_down_window = np.ones(max(1, horizon.covering(unit.min_down)))
    is_within_min_down = np.convolve(is_outage, min_down_window)[: horizon.periods] > 0
    states = list(broadcast_forced(unit, horizon))
    for t, state in enumerate(states):
        if is_outage[t]:
            states[t] = False
        elif state and is_within_min_down[t]:
            states[t] = None
    forced = tuple(states)
    if unit.initial_on and is_outage[0]:
        return evolve(unit, forced=forced, initial_on=False, initial_hours=0, initial_output=None)
    if unit.initial_on and is_outage[: unit.initial_hold(horizon)].any():
        return evolve(unit, forced=forced, initial_hours=None)
    return evolve(unit, forced=forced)


def _disable_plant(plant: Plant, is_outage: Mask, horizon: Horizon) -> Plant:
    if plant.curtailable:  # Its curve may have power at zero flow.
        plant = evolve(plant, max_power=tuple(compute_max_power(plant, horizon).tolist()))
    names = (name for name in ("min_power", "max_power") if getattr(plant, name))
    return _zero_profiles(_disable_station(plant, is_outage), is_outage, *names)


def _disable_station[AnyStation: Station](station: AnyStation, is_outage: Mask) -> AnyStation:
    max_flow = station.points[-1].flow if station.max_flow is None else station.max_flow
    return _zero_profiles(evolve(station, max_flow=max_flow), is_outage, "min_flow", "max_flow")


def _zero_profiles[Record](record: Record, is_outage: Mask, *field_names: str) -> Record:
    changes = {}
    for name in field_names:
        value = getattr(record, name)
        changes[name] = np.where(is_outage, 0.0, _UNLIMITED_MW if value is None else value)
    untyped_record: Any = record
    new_record: Record = evolve(untyped_record, **changes)
    return new_record


def relax_valley(unit: Unit) -> Unit:
    """Set `relax` on a valley, even a scaled one, and return any other unit as it is.

    That omits its rounding cuts, which depend on the inflow and need memory that is quadratic in
    the number of periods.
    """
    if isinstance(unit, ScaledUnit):
        return evolve(unit, original=relax_valley(unit.original))
    return evolve(unit, relax=True) if isinstance(unit, Valley) else unit
