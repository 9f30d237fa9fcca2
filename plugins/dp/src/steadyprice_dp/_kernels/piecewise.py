"""Convex piecewise-linear functions y(x) of power, which are infinite outside an interval.

A function is an array of `KNOT` records. It ends at the first knot whose slope is infinite.
"""

from math import inf

from steadyprice.compiled import kernel
from steadyprice_dp._kernels.records import Record, Records

_POWER_RELATIVE_TOLERANCE = 1e-9
"""Absorbs the roundoff in sums of limits that meet exactly in the input."""

_DOMINANCE_RELATIVE_TOLERANCE = 1e-14
"""Absorbs the roundoff in two values that were summed in different orders."""


@kernel
def exceeds_limit(power: float, limit: float) -> bool:
    """Return whether `power` is above `limit` by more than roundoff."""
    return power > limit + _POWER_RELATIVE_TOLERANCE * (1.0 + abs(limit))


@kernel
def set_knot(knot: Record, x: float, y: float, slope: float) -> None:
    """Set all fields of a knot."""
    knot.x = x
    knot.y = y
    knot.slope = slope


@kernel
def find_minimum(function: Records) -> Record:
    """Return the leftmost knot at which a function is minimal."""
    index = 0
    while function[index].slope < 0.0:
        index += 1
    return function[index]


@kernel
def find_segment(function: Records, x: float) -> int:
    """Return the index of the last knot at or to the left of `x`."""
    index = 0
    while function[index].slope < inf and function[index + 1].x <= x:
        index += 1
    return index


@kernel
def evaluate_segment(knot: Record, x: float) -> float:
    """Return the value at `x` of the segment that starts at `knot`."""
    if knot.slope < inf:
        return float(knot.y + knot.slope * (x - knot.x))
    return inf if exceeds_limit(x, knot.x) else knot.y


@kernel
def evaluate_function(function: Records, x: float) -> float:
    """Return a function's value at `x`, which must not be left of its first knot."""
    return evaluate_segment(function[find_segment(function, x)], x)


@kernel
def add_functions(
    first: Records, second: Records, lower: float, upper: float, total: Records
) -> int:
    """Write `total(x) = first(x) + second(x)` for `lower ≤ x ≤ upper`.

    Returns:
        The number of knots of `total`, which is 0 if its domain is empty.
    """
    x = max(first[0].x, second[0].x, lower)
    first_index = find_segment(first, x)
    second_index = find_segment(second, x)
    y = evaluate_segment(first[first_index], x) + evaluate_segment(second[second_index], x)
    if y == inf or exceeds_limit(x, upper):
        return 0
    knot_count = 0
    slope = first[first_index].slope + second[second_index].slope
    while x < upper and slope < inf:
        next_x = min(first[first_index + 1].x, second[second_index + 1].x, upper)
        if next_x > x:
            set_knot(total[knot_count], x, y, slope)
            knot_count += 1
            x, y = next_x, y + slope * (next_x - x)
        first_index += first[first_index + 1].x <= x
        second_index += second[second_index + 1].x <= x
        slope = first[first_index].slope + second[second_index].slope
    set_knot(total[knot_count], x, y, inf)
    return knot_count + 1


@kernel
def minimize_over_ramp(
    function: Records, ramp_down: float, ramp_up: float, result: Records
) -> float:
    """Write `result(p) = min {function(x): x − ramp_down ≤ p ≤ x + ramp_up}`.

    The decreasing part shifts left, the increasing part shifts right, and a flat segment joins
    them.

    Returns:
        The minimizer of `function`.
    """
    index = 0
    while function[index].slope < 0.0:
        knot = function[index]
        set_knot(result[index], knot.x - ramp_down, knot.y, knot.slope)
        index += 1
    minimizer: float = function[index].x
    set_knot(result[index], minimizer - ramp_down, function[index].y, 0.0)
    while result[index].slope < inf:
        knot = function[index]
        set_knot(result[index + 1], knot.x + ramp_up, knot.y, knot.slope)
        index += 1
    return minimizer


@kernel
def is_nowhere_above(lower: Records, upper: Records) -> bool:
    """Return whether `lower(x) ≤ upper(x)` for every x, up to roundoff.

    As `lower` is convex and `upper` is linear between its knots, those knots suffice.
    """
    if lower[0].x > upper[0].x:
        return False
    index = 0
    for knot in upper:
        while lower[index].slope < inf and lower[index + 1].x <= knot.x:
            index += 1
        tolerance = _DOMINANCE_RELATIVE_TOLERANCE * abs(knot.y)
        if evaluate_segment(lower[index], knot.x) > knot.y + tolerance:
            return False
        if knot.slope == inf:
            break
    return True
