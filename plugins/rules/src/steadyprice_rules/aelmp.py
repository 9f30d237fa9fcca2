"""The modified offer of a thermal unit under approximate extended LMP (AELMP)."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from steadyprice.case import (
    CostPoint,
    Curve,
    Draw,
    DrawPoint,
    Horizon,
    Profile,
    StartupCost,
    ThermalUnit,
)
from steadyprice.protocols import Floats


def convexify_offer(
    unit: ThermalUnit, horizon: Horizon, *, amortize_startup_costs: bool
) -> ThermalUnit:
    """Return `unit` with a minimum output of zero, and with only its hottest start-up cost.

    Args:
        unit: The unit to modify.
        horizon: The periods of its case.
        amortize_startup_costs: Whether the start-up cost moves into the cost curve.
    """
    startup_cost = unit.startup_cost_after(0.0)
    capacities = horizon.spread(unit.max_output)
    # UnitCommitment.jl divides by the first period's capacity, which an outage can make zero.
    capacity = capacities[np.argmax(capacities > 0)]
    price_adder = 0.0
    if amortize_startup_costs and capacity > 0:
        price_adder = startup_cost / (capacity * horizon.hours)
        startup_cost = 0.0
    points = _extend_curves_to_zero(unit.curves(horizon), price_adder)
    return evolve(
        _convert_ramp_rule(unit, horizon),
        min_output=0.0,
        cost_curve=[CostPoint(*point) for point in points],
        startup_costs=[StartupCost(0.0, startup_cost)],
        startup_floor=None,
        shutdown_floor=None,
        draws=[_convexify_draw(draw, unit, horizon) for draw in unit.draws],
    )


def _convexify_draw(draw: Draw, unit: ThermalUnit, horizon: Horizon) -> Draw:
    """Return `draw` with its curve extended to zero output, and the amount of the hottest start."""
    draw = evolve(draw, per_start=float(draw.starts(len(unit.startup_costs))[0]))
    if not draw.curve:
        return draw
    points = _extend_curves_to_zero(draw.curves(unit.min_output, unit.max_output, horizon), 0.0)
    return evolve(draw, curve=[DrawPoint(*point) for point in points])


def _extend_curves_to_zero(
    curves: Sequence[Curve], slope_adder: float
) -> list[tuple[Profile, Profile]]:
    """Return the breakpoints, as (output, value), of `curves` with a segment below the minimum.

    That segment's slope is the average at the minimum output. An LP fills the cheapest segments
    first, so they are sorted by slope.

    Args:
        curves: One curve for each period, or one for all.
        slope_adder: Added to the slope of every segment.
    """
    point_count = 2 + max(len(curve.widths) for curve in curves)
    outputs, values = np.empty((2, point_count, len(curves)))
    for period, curve in enumerate(curves):
        segments = list(zip(curve.slopes, curve.widths, strict=True))
        no_load_value = curve.base
        if curve.low > 0:
            segments.append((curve.base / curve.low, curve.low))
            no_load_value = 0.0
        padding = [(0.0, 0.0)] * (point_count - len(segments))
        slopes, widths = np.transpose(padding + sorted(segments))
        outputs[:, period] = widths.cumsum()
        values[:, period] = no_load_value + ((slopes + slope_adder) * widths).cumsum()
    return [
        (_convert_to_profile(output), _convert_to_profile(value))
        for output, value in zip(outputs, values, strict=True)
    ]


def _convert_ramp_rule(unit: ThermalUnit, horizon: Horizon) -> ThermalUnit:
    """Return `unit` with ramps that do not depend on its minimum output."""
    if unit.ramp_rule == "output":
        return unit
    min_output = horizon.spread(unit.min_output)
    first_output = min_output + horizon.hours * horizon.spread(unit.ramp_up)
    last_output = min_output + horizon.hours * horizon.spread(unit.ramp_down)
    startup_limit = np.minimum(horizon.spread(unit.startup_limit), first_output)
    shutdown_limit = np.minimum(horizon.spread(unit.shutdown_limit), last_output)
    return evolve(
        unit,
        ramp_rule="output",
        startup_limit=_convert_to_limit(startup_limit),
        shutdown_limit=_convert_to_limit(shutdown_limit),
    )


def _convert_to_limit(values: Floats) -> Profile | None:
    return _convert_to_profile(values) if np.isfinite(values).all() else None


def _convert_to_profile(values: Floats) -> Profile:
    return float(values[0]) if (values == values[0]).all() else tuple(values.tolist())
