"""Generators with their cost curves, and storage units."""

import numpy as np
from attrs import evolve, frozen

from steadyprice.case import (
    CostPoint,
    Draw,
    DrawPoint,
    Horizon,
    RenewableUnit,
    StartupCost,
    StorageUnit,
    ThermalUnit,
)
from steadyprice.reading import Node, chords
from steadyprice_formats._collectors import Diagnostics
from steadyprice_formats._profiles import (
    Floats,
    compact_flags,
    exceeds_limit,
    read_list,
    snap_upper_bound,
    to_profile,
)
from steadyprice_formats.egret._records import (
    find_time_series,
    read_flag_series,
    read_limit_series,
    read_series,
)

_EGRET_SEGMENT_COUNT = 2
_MIN_RELATIVE_SEGMENT_WIDTH = 1e-12
"""As a fraction of the largest output. The slope of a narrower segment is rounding error."""

_LINEARIZATION_NOTE = "two chords stand in for the quadratic cost, as in Egret"


def _read_cost_curve(
    record: Node, horizon: Horizon, limits: Floats, diagnostics: Diagnostics
) -> tuple[CostPoint, ...]:
    """Return the hourly cost curve. As in Egret, `p_fuel` overrides `p_cost`."""
    record.skip("p_cost", "p_fuel", "fuel_cost")
    if "p_fuel" in record:
        if "p_cost" in record:
            diagnostics.add_warning("p_cost is not used, because p_fuel overrides it", record.where)
        outputs, fuel = _read_curve_by_period(record, "p_fuel", limits, diagnostics)
        costs = fuel * read_series(record, "fuel_cost", horizon)
    elif "p_cost" in record:
        outputs, costs = _read_curve_by_period(record, "p_cost", limits, diagnostics)
    else:
        diagnostics.add_warning("with neither p_cost nor p_fuel, running is free", record.where)
        outputs = np.where(np.isinf(limits), limits[0] + 1, limits)
        costs = np.zeros_like(outputs)
    costs = costs + read_series(record, "non_fuel_no_load_cost", horizon, 0.0)
    return tuple(map(CostPoint, map(to_profile, outputs), map(to_profile, costs), strict=True))


def _read_startup_costs(
    record: Node, horizon: Horizon, hours_off: float
) -> tuple[StartupCost, ...]:
    """Return the start-up categories of a unit that is initially off for `hours_off`.

    Egret rounds the lags and `hours_off` to the nearest whole period. It removes duplicate rounded
    lags but keeps all costs, so each cost after a duplicate shifts by one category, except the
    last.
    """
    record.skip("startup_cost", "startup_fuel")
    # Egret's log says that startup_fuel overrides startup_cost, but its model does the opposite.
    is_fuel_based = "startup_fuel" in record and "startup_cost" not in record
    key = "startup_fuel" if is_fuel_based else "startup_cost"
    price = record.number("fuel_cost") if is_fuel_based else 1.0
    pairs = _read_startup_pairs(record, key)
    fixed_cost = record.number("non_fuel_startup_cost", 0.0)
    hours = horizon.hours
    lags = list(dict.fromkeys(max(round(lag / hours), 1) for lag, _ in pairs))
    costs = [fixed_cost + price * amount for _, amount in (*pairs[: len(lags) - 1], pairs[-1])]
    if hours_off and costs[0] < costs[-1]:
        remaining_down_periods = horizon.covering(record.number("min_down_time", 0.0) - hours_off)
        if 0 < round(hours_off / hours) < lags[0] - remaining_down_periods:
            record.refuse(
                "early-cold-starts",
                "its earliest start precedes the first start-up lag, and so pays the coldest cost "
                "(if ignored, the hottest)",
            )
    rounding_hours = max(round(hours_off / hours) * hours - hours_off, 0.0)
    return tuple(
        StartupCost(lag * hours - rounding_hours, cost)
        for lag, cost in zip(lags, costs, strict=True)
    )


def read_fuel_draw(
    record: Node, unit: ThermalUnit, supply: str, horizon: Horizon, diagnostics: Diagnostics
) -> Draw:
    """Return a unit's consumption of the budget `supply`, with one start-up amount per category."""
    if "p_fuel" not in record:
        record.fail("fuel_supply", "needs p_fuel, which gives the generator's fuel consumption")
    limits = np.array([horizon.spread(unit.min_output), horizon.spread(unit.max_output)])
    if np.isinf(limits).any():
        record.fail("fuel_supply", "needs a finite p_max as the end of the fuel curve")
    outputs, fuel = _read_curve_by_period(record, "p_fuel", limits, diagnostics)
    curve = tuple(map(DrawPoint, map(to_profile, outputs), map(to_profile, fuel), strict=True))
    amounts = [amount for _, amount in _read_startup_pairs(record, "startup_fuel")]
    hotter_amounts = (
        amounts[min(index, len(amounts) - 1)] for index in range(len(unit.startup_costs) - 1)
    )
    startup_amounts = (*hotter_amounts, amounts[-1])
    return Draw(
        supply,
        curve=curve,
        per_start=startup_amounts if len(set(startup_amounts)) > 1 else startup_amounts[0],
    )


def _read_startup_pairs(record: Node, key: str) -> list[tuple[float, float]]:
    if isinstance(record.members.get(key), list):
        return read_list(record, key, _read_pair)
    return [(0.0, record.number(key, 0.0))]


def _read_curve_by_period(
    record: Node, key: str, limits: Floats, diagnostics: Diagnostics
) -> Floats:
    """Return a curve's outputs and values, stacked in an array of shape (2, points, periods).

    Args:
        record: The generator.
        key: `p_cost` or `p_fuel`.
        limits: The minimum and maximum output in MW, of shape (2, periods). The curve spans them.
        diagnostics: Collects the warnings.
    """
    data_type = "fuel_curve" if key == "p_fuel" else "cost_curve"
    series_node = find_time_series(record, key)
    if series_node is None:
        return _read_curve(record.child(key), data_type, limits, record.where, diagnostics)
    nodes = series_node.children("values")
    if len(nodes) != limits.shape[1]:
        series_node.fail("values", f"has {len(nodes)} curves for {limits.shape[1]} periods")
    curves = [
        _read_curve(node, data_type, limits[:, [period]], record.where, diagnostics)
        for period, node in enumerate(nodes)
    ]
    # Pad each period's curve to the same length by repeating its last point.
    indices = np.arange(max(curve.shape[1] for curve in curves))
    return np.concatenate([curve.take(indices, axis=1, mode="clip") for curve in curves], axis=2)


def _read_curve(
    node: Node, data_type: str, limits: Floats, location: str, diagnostics: Diagnostics
) -> Floats:
    if node.text("data_type") != data_type:
        node.fail("data_type", f'is "{node.text("data_type")}"; expected "{data_type}"')
    curve_type = node.text(f"{data_type}_type", "piecewise")
    if curve_type == "polynomial":
        return _linearize_polynomial(node.child("values"), limits, location, diagnostics)
    if curve_type != "piecewise":
        node.fail(f"{data_type}_type", f'is "{curve_type}"; expected "piecewise" or "polynomial"')
    outputs, costs = np.transpose(list(dict.fromkeys(read_list(node, "values", _read_pair))))
    if (np.diff(outputs) <= _MIN_RELATIVE_SEGMENT_WIDTH * np.abs(outputs).max()).any():
        node.fail("values", "must rise in output from each point to the next")
    # With an infinite p_max the curve may end anywhere, because the case extrapolates it.
    limits = np.where(np.isinf(limits), np.maximum(outputs[-1], limits[0] + 1), limits)
    if not np.allclose(limits, limits.clip(outputs[0], outputs[-1])):
        if len(outputs) == 1:
            node.fail("values", f"has one point, at {outputs[0]:g} MW, but p_min or p_max differs")
        diagnostics.add_warning("the cost curve was extended linearly to p_min and p_max", location)
    return _fit_curve_to_limits(outputs, costs, limits)


def _linearize_polynomial(
    coefficients: Node, limits: Floats, location: str, diagnostics: Diagnostics
) -> Floats:
    constant, linear, quadratic = (coefficients.number(exponent, 0.0) for exponent in "012")
    for exponent in coefficients.members.keys() - set("012"):
        coefficients.fail(exponent, "is not a power that Egret supports; expected 0, 1 or 2")
    if quadratic and np.isinf(limits).any():
        coefficients.fail("2", "needs a finite p_max as the end of its linearization")
    if quadratic > 0:
        diagnostics.simplify(_LINEARIZATION_NOTE, location, warn=False)
    # Egret rejects a concave cost, so that one gets the default, nearly exact linearization.
    segment_count = _EGRET_SEGMENT_COUNT if quadratic > 0 else None
    min_output, max_output = map(to_profile, limits)
    points = chords(constant, linear, quadratic, min_output, max_output, segments=segment_count)
    curve = np.empty((2, len(points), limits.shape[1]))
    for index, point in enumerate(points):
        curve[0, index] = point.output
        curve[1, index] = point.cost
    return curve


def _fit_curve_to_limits(outputs: Floats, costs: Floats, limits: Floats) -> Floats:
    """Truncate or extrapolate a piecewise-linear curve to the output limits of each period."""
    lower, upper = limits
    if len(outputs) == 1:
        return np.array([[lower], [np.full_like(lower, costs[0])]])
    breakpoints = np.vstack([lower, np.clip(outputs[1:-1, None], lower, upper), upper])
    segment = np.searchsorted(outputs[1:-1], breakpoints, side="right")
    slopes = np.diff(costs) / np.diff(outputs)
    values = costs[segment] + slopes[segment] * (breakpoints - outputs[segment])
    return np.array([breakpoints, values])


def _read_pair(node: Node, key: str) -> tuple[float, float]:
    values: tuple[float, ...] = node.numbers(key)
    if len(values) != 2:
        node.fail(key, f"has {len(values)} numbers; expected a pair")
    return values[0], values[1]


@frozen
class UnitContext:
    """The system-wide data on which the meaning of a unit's record depends.

    Attributes:
        horizon: The periods.
        diagnostics: Collects the warnings.
        base_mva: The system's `baseMVA`.
        has_service_ramp_down: Whether ancillary services add a ramp-down constraint to each unit.
    """

    horizon: Horizon
    diagnostics: Diagnostics
    base_mva: float = 1.0
    has_service_ramp_down: bool = False

    def read_per_unit(self, record: Node, key: str, default: float) -> float:
        """Return the MW of a key that Egret omits from its scaling, and so takes as per unit."""
        value = record.number(key, None)
        if value is None:
            return default
        if value and self.base_mva != 1:
            self.diagnostics.add_warning(
                f"{key} is multiplied by baseMVA, as in Egret", record.where
            )
        return value * self.base_mva


def read_generator(
    record: Node, bus: str | None, context: UnitContext
) -> ThermalUnit | RenewableUnit:
    """Return a thermal, renewable or virtual generator."""
    kind = record.text("generator_type")
    if kind == "thermal":
        return read_thermal_unit(record, bus, context)
    horizon = context.horizon
    if kind not in ("renewable", "virtual"):
        record.fail("generator_type", f'is "{kind}"; expected thermal, renewable or virtual')
    return RenewableUnit(
        name=record.name,
        bus=bus,
        min_output=to_profile(read_limit_series(record, "p_min", horizon, 0.0)),
        max_output=to_profile(read_limit_series(record, "p_max", horizon, 0.0)),
        cost=to_profile(read_series(record, "p_cost", horizon, 0.0)),
    )


def read_storage(record: Node, name: str, bus: str | None, context: UnitContext) -> StorageUnit:
    """Return a storage unit. In Egret it never charges and discharges at once."""
    horizon = context.horizon
    capacity = record.number("energy_capacity")
    initial_fraction = record.number("initial_state_of_charge", 0.5)
    efficiency = record.number("discharge_efficienty", 1.0)
    if record.number("discharge_efficiency", efficiency) != efficiency:
        message = "discharge_efficiency is not used: Egret reads only discharge_efficienty (sic)"
        context.diagnostics.add_warning(message, record.where)
    loss = horizon.spread(1 - record.number("retention_rate_60min", 1.0))
    loss[0] = 0.0  # Egret applies no standing loss to the initial level.
    return StorageUnit(
        name=name,
        bus=bus,
        exclusive=True,
        max_level=capacity,
        min_level=capacity * record.number("minimum_state_of_charge", 0.0),
        initial_level=capacity * initial_fraction,
        end_min_level=capacity * record.number("end_state_of_charge", initial_fraction),
        min_charge=record.number("min_charge_rate", 0.0),
        max_charge=record.limit("max_charge_rate", default=0.0),
        min_discharge=record.number("min_discharge_rate", 0.0),
        max_discharge=record.limit("max_discharge_rate", default=0.0),
        charge_efficiency=record.number("charge_efficiency", 1.0),
        discharge_efficiency=efficiency,
        standing_loss=to_profile(loss),
        charge_cost=record.number("charge_cost", 0.0),
        discharge_cost=record.number("discharge_cost", 0.0),
        charge_ramp_up=_read_storage_ramp(record, "ramp_up_input_60min", "charge", horizon),
        charge_ramp_down=_read_storage_ramp(record, "ramp_down_input_60min", "charge", horizon),
        discharge_ramp_up=_read_storage_ramp(record, "ramp_up_output_60min", "discharge", horizon),
        discharge_ramp_down=_read_storage_ramp(
            record, "ramp_down_output_60min", "discharge", horizon
        ),
        initial_charge=_read_initial_rate(record, "charge", context),
        initial_discharge=_read_initial_rate(record, "discharge", context),
    )


def _read_initial_rate(record: Node, mode: str, context: UnitContext) -> float:
    """Return the MW before the first period, for the `mode` "charge" or "discharge"."""
    key = f"initial_{mode}_rate"
    rate = context.read_per_unit(record, key, 0.0)
    max_rate = record.limit(f"max_{mode}_rate", default=0.0)
    if context.base_mva != 1 and exceeds_limit(rate, max_rate):
        value = record.number(key)
        record.fail(
            key,
            f"is {value:g}, which Egret multiplies by baseMVA: {rate:g} MW exceeds max_{mode}_rate "
            f"of {max_rate:g} MW. For {value:g} MW, write {value / context.base_mva:g}",
        )
    return rate


def _read_storage_ramp(record: Node, key: str, mode: str, horizon: Horizon) -> float | None:
    """Return a ramp limit, or None if it spans the rate range, because Egret then drops it."""
    max_rate = record.limit(f"max_{mode}_rate", default=0.0)
    rate_range = max_rate - record.number(f"min_{mode}_rate", 0.0)
    ramp: float = record.limit(key, default=np.inf)
    return ramp if exceeds_limit(rate_range, ramp * horizon.hours) else None


def read_thermal_unit(record: Node, bus: str | None, context: UnitContext) -> ThermalUnit:
    """Return a thermal generator, without its offers of ancillary services."""
    horizon = context.horizon
    diagnostics = context.diagnostics
    _refuse_unmodelled(record, diagnostics)
    min_output = read_series(record, "p_min", horizon, 0.0)
    max_output = read_limit_series(record, "p_max", horizon)
    output_limits = np.array([min_output, max_output])
    ramp_up = record.limit("ramp_up_60min")
    ramp_down = record.limit("ramp_down_60min")
    startup_capacity = _read_transition_capacity(
        record, "startup_capacity", horizon, min_output, ramp_up
    )
    shutdown_capacity = _read_transition_capacity(
        record, "shutdown_capacity", horizon, min_output, ramp_down
    )
    status = record.number("initial_status")
    if status == 0:
        record.fail("initial_status", "is 0; expected the hours on, or minus the hours off")
    record.skip("initial_p_output", "initial_p_min", "initial_shutdown_capacity")
    initial_output = record.number("initial_p_output") if status > 0 else None
    shutdown_limit = _scale_to_period(shutdown_capacity, min_output, horizon)
    unit = ThermalUnit(
        name=record.name,
        bus=bus,
        min_output=to_profile(min_output),
        max_output=to_profile(max_output),
        cost_curve=_read_cost_curve(record, horizon, output_limits, diagnostics),
        startup_costs=_read_startup_costs(record, horizon, max(-status, 0.0)),
        shutdown_cost=record.number("shutdown_cost", 0.0),
        ramp_up=ramp_up,
        ramp_down=ramp_down,
        startup_limit=to_profile(_scale_to_period(startup_capacity, min_output, horizon)),
        shutdown_limit=to_profile(snap_upper_bound(shutdown_limit, initial_output or 0.0)),
        min_up=record.number("min_up_time", 0.0),
        min_down=record.number("min_down_time", 0.0),
        initial_on=status > 0,
        initial_hours=abs(status),
        initial_output=initial_output,
        forced=compact_flags(read_flag_series(record, "fixed_commitment", horizon)),
    )
    has_initial_limit = "initial_shutdown_capacity" in record or "initial_p_min" in record
    if initial_output is not None and has_initial_limit:
        return _apply_initial_shutdown_limit(
            record, unit, initial_output, shutdown_capacity[0], context
        )
    just_stopped = status < 0 and round(status / horizon.hours) == 0
    return _force_cold_first_start(record, unit, horizon) if just_stopped else unit


def _force_cold_first_start(record: Node, unit: ThermalUnit, horizon: Horizon) -> ThermalUnit:
    """Make the first start cold, as Egret does if the initial downtime rounds to 0 periods."""
    if len(unit.startup_costs) < 2:
        return unit
    forced = read_flag_series(record, "fixed_commitment", horizon)
    down_periods = unit.initial_hold(horizon)
    if True in forced[:down_periods]:
        record.fail(
            "fixed_commitment", "is 1 before initial_status and min_down_time allow a start"
        )
    return evolve(
        unit,
        initial_hours=None,
        forced=compact_flags((False,) * down_periods + forced[down_periods:]),
    )


def _refuse_unmodelled(record: Node, diagnostics: Diagnostics) -> None:
    for key in ("startup_curve", "shutdown_curve"):
        if any(record.numbers(key, ())):
            record.refuse("startup-curves", key)
    if record.flag("aux_fuel_capable", False):
        record.refuse("dual-fuel")
    # `fuel_supply` has an effect only if such an element exists, and is read with it.
    record.skip("fuel_supply", *(key for key in record.members if key.startswith("aux_")))
    if record.flag("must_run", False):
        diagnostics.add_warning(
            "must_run is not used: Egret reads only fixed_commitment", record.where
        )


def _read_transition_capacity(
    record: Node, key: str, horizon: Horizon, min_output: Floats, ramp: float
) -> Floats:
    """Return the start-up or shut-down capacity of a period of one hour."""
    record.skip(key)
    capacity = read_limit_series(record, key, horizon) if key in record else min_output + ramp / 2
    for period in np.flatnonzero(exceeds_limit(min_output, capacity) & (key in record)):
        detail = (
            f"{capacity[period]:g} against {min_output[period]:g} MW in "
            f"{horizon.describe(int(period))}"
        )
        record.fail(key, f"is below p_min: {detail}")
    return snap_upper_bound(capacity, min_output)


def _scale_to_period(
    capacity: Floats | float, min_output: Floats | float, horizon: Horizon
) -> Floats:
    """Scale the part of a start-up or shut-down capacity above the minimum output."""
    return np.asarray(
        capacity if horizon.hours == 1 else min_output + horizon.hours * (capacity - min_output)
    )


def _apply_initial_shutdown_limit(
    record: Node, unit: ThermalUnit, output: float, capacity: float, context: UnitContext
) -> ThermalUnit:
    """Allow a stop in the first period exactly when Egret does.

    A `ThermalUnit` compares its initial output with the first period's shut-down limit. Egret
    compares it with a limit from `initial_shutdown_capacity` and `initial_p_min`, but only if it
    generates a ramp-down constraint for the first period.

    Args:
        record: The generator.
        unit: The unit with the first period's limits.
        output: `initial_p_output`, in MW.
        capacity: The first period's `shutdown_capacity`, in MW.
        context: The system-wide data.
    """
    horizon = context.horizon
    min_output = horizon.spread(unit.min_output)[0]
    max_output = horizon.spread(unit.max_output)[0]
    ramp_up = horizon.spread(unit.ramp_up)
    ramp_down = horizon.spread(unit.ramp_down)
    first_limit = float(_scale_to_period(capacity, min_output, horizon))
    initial_limit = _scale_to_period(
        context.read_per_unit(record, "initial_shutdown_capacity", capacity),
        context.read_per_unit(record, "initial_p_min", min_output),
        horizon,
    )
    max_fall = ramp_down[0] * horizon.hours
    is_constrained = context.has_service_ramp_down or exceeds_limit(
        output, min(first_limit, max_output, min_output + max_fall)
    )
    forced = read_flag_series(record, "fixed_commitment", horizon)
    if is_constrained and exceeds_limit(output, initial_limit):
        if forced[0] is False:
            record.fail("fixed_commitment", "is 0 in period 1, but initial_p_output forbids a stop")
        return evolve(unit, forced=compact_flags((True, *forced[1:])))
    if not exceeds_limit(output, first_limit) or forced[0] or unit.initial_hold(horizon):
        return unit
    excess = output - first_limit
    if exceeds_limit(excess, max_fall):
        record.refuse(
            "initial-limits",
            "only initial_shutdown_capacity or initial_p_min lets it stop at once "
            "(if ignored, it may not)",
        )
        return unit
    # Lowering the initial output to the limit allows the stop. The first period's ramps move by
    # the same amount, so its range of output is unchanged.
    ramp_up[0] += excess / horizon.hours
    ramp_down[0] = max(ramp_down[0] - excess / horizon.hours, 0.0)
    return evolve(
        unit,
        initial_output=first_limit,
        ramp_up=to_profile(ramp_up),
        ramp_down=to_profile(ramp_down),
    )
