"""The marginal cost breakdown of a thermal unit, for price explanations."""

from typing import TYPE_CHECKING

import numpy as np

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.case.horizon import Horizon
from steadyprice.case.units.base import Change, Reasons
from steadyprice.case.units.curves import Curve

if TYPE_CHECKING:
    from steadyprice.case.units.thermal.model import ThermalUnit

_CHANGE_TOLERANCE = 1e-7
"""A change below this, for weights normalized to a largest magnitude of 1, is solver error."""

_OFF_TOLERANCE_MW = 1e-3


def break_down_cost(unit: ThermalUnit, change: Change, horizon: Horizon) -> Reasons:
    """Split a change of cost into running, no-load, reserve, start-up and shut-down costs."""
    # The integer variables of a subclass need not begin with `on`.
    if any(len(commitment) < horizon.periods for commitment in change.commitments):
        return Reasons()
    on = np.array([commitment[: horizon.periods] for commitment in change.commitments]) > 0.5
    power = change.outputs[:, 0] + ~on * horizon.spread(unit.offline_consumption)
    if np.abs(power[~on]).max(initial=0.0) > _OFF_TOLERANCE_MW:
        return Reasons()
    curves = unit.curves(horizon)
    no_load_costs = horizon.hours * on * np.array([_get_no_load_cost(curve) for curve in curves])
    running_costs = horizon.hours * on * _compute_hourly_costs(curves, power) - no_load_costs
    reserve_costs = np.zeros(on.shape)
    for offer in unit.reserves:
        reserve = change.outputs[:, unit.ports.index(offer.series)] * (on != offer.offline)
        reserve_costs += horizon.spread(offer.price) * reserve
    switching_costs = [_compute_switching_costs(unit, states, horizon) for states in on]
    startup_cost, shutdown_cost = (float(change.of(c)) for c in np.transpose(switching_costs))
    action, constraint, action_has_periods = _describe_action(unit, change, on, horizon)
    return Reasons(
        action=action,
        running={
            "running cost": change.of(running_costs),
            "no-load cost": change.of(no_load_costs),
            "reserve offer": change.of(horizon.hours * reserve_costs),
        },
        lumps={"start-up": startup_cost, "shut-down": shutdown_cost},
        other_costs="other costs",
        tie=constraint,
        action_has_periods=action_has_periods,
    )


def _get_no_load_cost(curve: Curve) -> float:
    """Extrapolate the first segment to zero output, in currency/h."""
    if not curve.low:
        return curve.base
    return max(curve.base - curve.slopes[0] * curve.low, 0.0) if curve.slopes else 0.0


def _compute_hourly_costs(curves: list[Curve], power: Floats) -> Floats:
    """Evaluate the curves at `power`, of shape (schedules, periods)."""

    def interpolate_curve(curve: Curve, outputs: Floats) -> Floats:
        breakpoints = np.cumsum([curve.low, *curve.widths])
        costs = np.cumsum([curve.base, *np.multiply(curve.widths, curve.slopes)])
        return np.asarray(np.interp(outputs, breakpoints, costs))

    if len(curves) == 1:
        return interpolate_curve(curves[0], power)
    return np.transpose([interpolate_curve(curve, power[:, t]) for t, curve in enumerate(curves)])


def _compute_switching_costs(unit: ThermalUnit, on: Mask, horizon: Horizon) -> tuple[float, float]:
    startup_cost = shutdown_cost = 0.0
    last_switch_time = -np.inf if unit.initial_hours is None else -unit.initial_hours
    for period in np.flatnonzero(np.diff(on, prepend=unit.initial_on)).tolist():
        if on[period]:
            startup_cost += unit.startup_cost_after(horizon.hours * period - last_switch_time)
        else:
            shutdown_cost += unit.shutdown_cost
        last_switch_time = horizon.hours * period
    return startup_cost, shutdown_cost


def _describe_action(
    unit: ThermalUnit, change: Change, on: Mask, horizon: Horizon
) -> tuple[str, str, bool]:
    """Return `action`, `tie` and `action_has_periods`, given `on` of shape (schedules, periods)."""
    weights = change.weights / np.abs(change.weights).max()
    is_explained = change.periods
    on_change = weights @ on
    power_change = weights @ change.outputs[:, 0]
    is_recommitted = np.abs(on_change) > _CHANGE_TOLERANCE
    is_committed = on_change > _CHANGE_TOLERANCE
    constraint = "its commitment" if is_recommitted[~is_explained].any() else "its ramp"
    if not (is_explained & is_committed).any():
        if is_recommitted[is_explained].any():
            return "stays off", constraint, False
        increase = power_change[is_explained].sum()
        if abs(increase) <= _CHANGE_TOLERANCE:
            return "frees capacity for it", constraint, False
        return "raises its output" if increase > 0 else "lowers its output", constraint, False

    period = int(np.argmax(is_explained & is_committed))
    schedule = int(np.argmax(weights * on[:, period]))
    added_interval = _find_interval(is_committed, period)
    on_interval = _find_interval(on[schedule], period)
    supplying_periods = np.flatnonzero(is_explained & (power_change > _CHANGE_TOLERANCE))
    if not np.isin(supplying_periods, added_interval).all():
        return "raises its output", constraint, False
    if len(added_interval) > 1:
        switch_count_change = weights @ np.diff(on, prepend=unit.initial_on).sum(axis=1)
        avoids_shutdown = switch_count_change < -_CHANGE_TOLERANCE
        power = change.outputs[schedule, 0, period]
        if avoids_shutdown and len(added_interval) == horizon.covering(unit.min_down):
            constraint = "its minimum down time"
        elif len(on_interval) == horizon.covering(unit.min_up):
            constraint = "its minimum up time"
        elif _is_ramp_limited(unit, power, period, added_interval, horizon):
            constraint = "its ramp"
    periods = _describe_interval(added_interval, change, horizon)
    if len(added_interval) < len(on_interval):
        return f"extends its run to {periods}", constraint, True
    action = f"runs for {periods} only" if len(added_interval) == 1 else f"runs in {periods}"
    return action, constraint, True


def _describe_interval(interval: Indices, change: Change, horizon: Horizon) -> str:
    if len(interval) > 1:
        conjunction = "and" if len(interval) == 2 else "to"
        return f"periods {interval[0] + 1} {conjunction} {interval[-1] + 1}"
    if change.explained_period not in (None, interval[0]):
        return f"period {interval[0] + 1}"
    return "this hour" if horizon.hours == 1 else "this period"


def _is_ramp_limited(
    unit: ThermalUnit, power: float, period: int, interval: Indices, horizon: Horizon
) -> bool:
    """Return whether `interval` extends past `period` as `power` exceeds a switching limit."""
    for extends_past, limit, ramp in (
        (interval[0] < period, unit.startup_limit, unit.ramp_up),
        (interval[-1] > period, unit.shutdown_limit, unit.ramp_down),
    ):
        max_power = horizon.spread(limit)[period]
        if unit.ramp_rule == "above_minimum":
            ramp_limit = horizon.spread(unit.min_output) + horizon.hours * horizon.spread(ramp)
            max_power = min(max_power, ramp_limit[period])
        if extends_past and power > max_power * (1 + _CHANGE_TOLERANCE):
            return True
    return False


def _find_interval(mask: Mask, period: int) -> Indices:
    """Return the consecutive true entries of `mask` that include `period`."""
    interval_labels = (~mask).cumsum()
    return np.flatnonzero(mask & (interval_labels == interval_labels[period]))
