"""The initial state of a thermal unit in one window of a rolling horizon."""

import numpy as np
from attrs import evolve

from steadyprice.case.horizon import Past, Profile, Span, get_period_value
from steadyprice.case.units.reserves import get_schedule_key
from steadyprice.case.units.thermal.model import Forced, ThermalUnit, broadcast_forced
from steadyprice.case.verification import estimate_rounding
from steadyprice.errors import InfeasibleError


def carry_thermal[Thermal: ThermalUnit](unit: Thermal, span: Span, past: Past) -> Thermal:
    """Slice the unit to `span`, and set its initial status, duration and output from `past`."""
    window_unit = span.cut(unit, forced=span.of(unit.forced))
    if not span.start:
        return window_unit
    states = past["on"].round()
    is_on = bool(states[-1])
    hours = span.hours_unchanged(states, unit.initial_on, unit.initial_hours)
    # Dropping a duration that has reached every threshold lets identical units be grouped again.
    thresholds = [unit.min_down, *(category.hours_off for category in unit.startup_costs)]
    if hours is not None and hours >= (unit.min_up if is_on else max(thresholds)):
        hours = None
    if not is_on:
        return evolve(window_unit, initial_on=False, initial_hours=hours, initial_output=None)

    last_period = span.start - 1
    output = _snap_last_output(unit, span, past)
    forced = window_unit.forced
    if not _can_shut_down(unit, last_period, output, past):
        forced = _force_first_period_on(window_unit, span)
    if unit.ramp_rule == "above_minimum":
        # The window assumes that its first minimum output also held in the period before it.
        first_minimum = get_period_value(unit.min_output, span.start)
        output += first_minimum - get_period_value(unit.min_output, last_period)
    return evolve(
        window_unit, initial_on=True, initial_hours=hours, initial_output=output, forced=forced
    )


def _snap_last_output(unit: ThermalUnit, span: Span, past: Past) -> float:
    """Snap the last output to a nearby limit, so that solver error cannot forbid a shut-down."""
    last_period = span.start - 1
    output = float(past["power"][-1])
    min_output = get_period_value(unit.min_output, last_period)
    limits = [
        _get_limit(unit.shutdown_limit, last_period),
        _get_limit(unit.shutdown_floor, last_period),
        min_output + span.whole.hours * _get_limit(unit.ramp_down, span.start),
        get_period_value(unit.max_output, last_period),
    ]
    tolerance = estimate_rounding(output)
    nearby_limits = (limit for limit in limits if abs(limit - output) <= tolerance)
    return next(nearby_limits, max(output, min_output))


def _can_shut_down(unit: ThermalUnit, last_period: int, output: float, past: Past) -> bool:
    """Check the shut-down limits in `last_period`, whose reserve is not in the initial state."""
    output_with_reserve = output
    if unit.shutdown_limits_reserve:
        output_with_reserve += sum(
            past[get_schedule_key(offer.series, unit.reserve)][-1]
            for offer in unit.reserve_offers()
            if offer.has_direction("up") and offer.shares_ramp and not offer.offline
        )
    lower_limit = _get_limit(unit.shutdown_floor, last_period, 0.0)
    upper_limit = _get_limit(unit.shutdown_limit, last_period)
    return lower_limit <= output and output_with_reserve <= upper_limit + estimate_rounding(
        output_with_reserve
    )


def _force_first_period_on(window_unit: ThermalUnit, span: Span) -> Forced:
    states = broadcast_forced(window_unit, span.horizon)
    if states[0] is False:
        raise InfeasibleError(
            f'unit "{window_unit.name}" is forced off in {span.horizon.describe(0)}, '
            "but the previous window ends outside its shut-down limits"
        )
    return (True, *states[1:])


def _get_limit(limit: Profile | None, period: int, default: float = np.inf) -> float:
    return default if limit is None else get_period_value(limit, period)
