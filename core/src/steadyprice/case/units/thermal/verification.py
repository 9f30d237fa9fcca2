"""Checking a thermal unit's schedule and computing its cost, independently of the formulation."""

from collections.abc import Iterator, Mapping

import numpy as np

from steadyprice.arrays import Floats, Mask
from steadyprice.case.horizon import TIME_TOLERANCE_HOURS, Horizon, get_period_value
from steadyprice.case.units.curves import evaluate_curve, interpolate_cost
from steadyprice.case.units.draws import Draw
from steadyprice.case.units.reserves import (
    ReserveAllocation,
    get_schedule_key,
    list_offered_series,
    verify_reserves,
)
from steadyprice.case.units.thermal.model import ThermalUnit, broadcast_forced
from steadyprice.case.verification import Audit, Auditor


def audit_thermal(unit: ThermalUnit, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
    """Return the cost, outputs and violations of a schedule with `on`, `power` and reserves."""
    auditor = Auditor(schedule, horizon)
    commitment = auditor.series("on")
    power = auditor.series("power")
    on = commitment > 0.5
    auditor.equal("on", commitment, "0 or 1", on.astype(float))
    reserves, cost = _read_reserves(unit, horizon, auditor, on, power)
    _check_output_limits(unit, horizon, auditor, on, power, reserves)
    ramp_reserve = reserves.get_ramp_sharing_total("up")
    _check_switching_limits(unit, horizon, auditor, on, power, ramp_reserve)
    _check_ramp_limits(unit, horizon, auditor, on, power, reserves)
    switching_cost = _audit_switches(unit, horizon, auditor, on)
    cost += switching_cost + _compute_production_cost(unit, horizon, on, power)
    reserve_outputs = reserves.group_by_series().values() or [np.zeros(horizon.periods)]
    injection = power - ~on * horizon.spread(unit.offline_consumption)
    return auditor.finish(cost, [injection, *reserve_outputs][: len(unit.ports)])


def compute_curve_draw(
    unit: ThermalUnit, draw: Draw, on: Mask, power: Floats, horizon: Horizon
) -> Floats:
    """Return the amount per hour of `draw.curve` in each period."""
    curves = draw.curves(unit.min_output, unit.max_output, horizon)
    amounts = np.zeros(len(on))
    for period in np.flatnonzero(on).tolist():
        amounts[period] = evaluate_curve(curves[period % len(curves)], power[period])
    return amounts


def compute_startup_draw(unit: ThermalUnit, draw: Draw, on: Mask, horizon: Horizon) -> Floats:
    """Return the amount per hour of `draw.per_start` in each period."""
    category_amounts = draw.starts(len(unit.startup_costs))
    amounts = np.zeros(len(on))
    for period, hours in _iterate_switches(unit, horizon, on):
        if on[period]:
            downtime = hours + TIME_TOLERANCE_HOURS
            category = sum(colder.hours_off <= downtime for colder in unit.startup_costs[1:])
            amounts[period] = category_amounts[category] / horizon.hours
    return amounts


def _read_reserves(
    unit: ThermalUnit, horizon: Horizon, auditor: Auditor, on: Mask, power: Floats
) -> tuple[ReserveAllocation[Floats], Floats]:
    """If a series has a spinning and an offline offer, `on` decides which one its MW belong to."""
    offers = unit.reserve_offers()
    totals = {
        series: auditor.series(get_schedule_key(series, unit.reserve))
        for series in list_offered_series(offers)
    }
    if unit.reserve is None:
        auditor.equal("reserve", auditor.series("reserve"), "what the unit offers", 0.0)
    offered = [offer.series for offer in offers]
    amounts = [
        totals[offer.series] * (on != offer.offline if offered.count(offer.series) > 1 else 1.0)
        for offer in offers
    ]
    return verify_reserves(auditor, offers, horizon, amounts, power)


def _check_output_limits(
    unit: ThermalUnit,
    horizon: Horizon,
    auditor: Auditor,
    on: Mask,
    power: Floats,
    reserves: ReserveAllocation[Floats],
) -> None:
    lower = on * horizon.spread(unit.min_output)
    capacity = horizon.spread(unit.max_output)
    subject = "power less downward reserve" if reserves.has_offer("down") else "power"
    auditor.at_least(subject, power - reserves.get_total("down"), "min_output", lower)
    with_reserve = power + reserves.get_total("up")
    auditor.at_most("power plus reserve", with_reserve, "max_output", on * capacity)
    if reserves.has_offer("up", offline=True):
        offline_reserve = reserves.get_total("up", offline=True)
        auditor.at_most("offline reserve", offline_reserve, "the offline capacity", ~on * capacity)
    forced = broadcast_forced(unit, horizon)
    auditor.forbid(~on & [state is True for state in forced], "is off but forced on")
    auditor.forbid(on & [state is False for state in forced], "is on but forced off")


def _check_switching_limits(
    unit: ThermalUnit, horizon: Horizon, auditor: Auditor, on: Mask, power: Floats, reserve: Floats
) -> None:
    is_first = on & ~np.concatenate([[unit.initial_on], on[:-1]])
    limit = np.where(is_first, horizon.spread(unit.startup_limit), np.inf)
    floor = is_first * horizon.spread(unit.startup_floor, 0)
    auditor.at_most("power plus reserve", power + reserve, "startup_limit", limit)
    auditor.at_least("power", power, "startup_floor", floor)

    is_last = on & ~np.concatenate([on[1:], [True]])
    limit = horizon.spread(unit.shutdown_limit)
    floor = horizon.spread(unit.shutdown_floor, 0)
    active_limit = np.where(is_last, limit, np.inf)
    if unit.shutdown_limits_reserve:
        auditor.at_most("power plus reserve", power + reserve, "shutdown_limit", active_limit)
    else:
        auditor.at_most("power", power, "shutdown_limit", active_limit)
    auditor.at_least("power", power, "shutdown_floor", is_last * floor)
    if unit.initial_on and not on[0] and unit.initial_output is not None:
        initial = np.array([unit.initial_output])
        auditor.at_most("the stop from initial_output", initial, "shutdown_limit", limit[0])
        auditor.at_least("the stop from initial_output", initial, "shutdown_floor", floor[0])


def _check_ramp_limits(
    unit: ThermalUnit,
    horizon: Horizon,
    auditor: Auditor,
    on: Mask,
    power: Floats,
    reserves: ReserveAllocation[Floats],
) -> None:
    was_on = np.concatenate([[unit.initial_on], on[:-1]])
    initial = unit.initial_output or 0.0
    if unit.ramp_rule == "above_minimum":
        min_output = horizon.spread(unit.min_output)
        change = np.diff(power - on * min_output, prepend=initial - unit.initial_on * min_output[0])
        up_applies, down_applies = on, was_on
    else:
        change = np.diff(power, prepend=initial)
        up_applies = down_applies = on & was_on
    max_increase = np.where(up_applies, horizon.hours * horizon.spread(unit.ramp_up), np.inf)
    max_decrease = np.where(down_applies, horizon.hours * horizon.spread(unit.ramp_down), np.inf)
    if unit.initial_on and unit.initial_output is None:
        max_increase[0] = max_decrease[0] = np.inf
    increase = change + reserves.get_ramp_sharing_total("up")
    decrease = reserves.get_ramp_sharing_total("down") - change
    auditor.at_most("rise with reserve", increase, "ramp_up", max_increase)
    subject = "fall with reserve" if reserves.has_offer("down") else "fall"
    auditor.at_most(subject, decrease, "ramp_down", max_decrease)


def _iterate_switches(unit: ThermalUnit, horizon: Horizon, on: Mask) -> Iterator[tuple[int, float]]:
    """Yield the period of each start-up or shut-down, and the hours in the previous state."""
    was_on = unit.initial_on
    hours = np.inf if unit.initial_hours is None else unit.initial_hours
    for period, is_on in enumerate(on.tolist()):
        if is_on != was_on:
            yield period, hours
            was_on = is_on
            hours = 0.0
        hours += horizon.hours


def _audit_switches(unit: ThermalUnit, horizon: Horizon, auditor: Auditor, on: Mask) -> Floats:
    """Check the minimum times, and return the start-up or shut-down cost of each period."""
    costs = np.zeros(horizon.periods)
    for period, hours in _iterate_switches(unit, horizon, on):
        verb, field = ("starts", "min_down") if on[period] else ("stops", "min_up")
        min_hours = getattr(unit, field)
        if hours < min_hours - TIME_TOLERANCE_HOURS:
            auditor.report(f"{verb} after {hours:g} h, before {field} ({min_hours:g} h)", period)
        costs[period] = unit.startup_cost_after(hours) if on[period] else unit.shutdown_cost
    return costs


def _compute_production_cost(
    unit: ThermalUnit, horizon: Horizon, on: Mask, power: Floats
) -> Floats:
    """A nonconvex curve is evaluated as given, although the formulation uses its envelope."""
    curves = unit.curves(horizon)
    envelope_errors = unit.envelope_errors(horizon)
    costs = np.zeros(horizon.periods)
    for t in np.flatnonzero(on).tolist():
        curve = curves[t % len(curves)]
        if envelope_errors[t % len(curves)]:
            points = [
                (get_period_value(point.output, t), get_period_value(point.cost, t))
                for point in unit.cost_curve
            ]
            costs[t] = interpolate_cost(points, min(max(float(power[t]), curve.low), curve.high))
        else:
            costs[t] = evaluate_curve(curve, float(power[t]))
    return horizon.hours * costs
