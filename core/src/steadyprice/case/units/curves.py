"""Piecewise-linear cost and fuel curves, and their convex envelopes."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats
from steadyprice.case.fields import exceeds_limit, profile
from steadyprice.case.horizon import Horizon, Profile, get_period_value

CURVE_RELATIVE_TOLERANCE = 1e-4
"""Source files round their numbers, so a curve may miss convexity or a limit by this much."""

type Point = tuple[float, float]
"""An output in MW, and the cost or amount per hour at that output."""

type CurveData = tuple[list[Point], float, float]
"""The breakpoints of one period, with its minimum and maximum output."""


@frozen
class CostPoint:
    """A breakpoint of a production cost curve.

    Attributes:
        output: In MW.
        cost: The total cost at that output, including no-load cost, in currency/h.
    """

    output: Profile = profile()
    cost: Profile = profile()


@frozen
class Curve:
    """The convex piecewise-linear cost of one period, from the minimum to the maximum output.

    Attributes:
        low: The minimum output, in MW.
        high: The maximum output, in MW.
        base: The cost at the minimum output, in currency/h.
        widths: The size of each segment in MW. They are positive and sum to `high - low`.
        slopes: The marginal cost of each segment in currency/MWh, in increasing order.
    """

    low: float
    high: float
    base: float
    widths: tuple[float, ...]
    slopes: tuple[float, ...]


def expand_curve_data(
    points: list[tuple[Any, Any]], min_output: Any, max_output: Any, horizon: Horizon
) -> list[CurveData]:
    """Evaluate the profiles of a curve in each period, or only once if all are constant."""
    if tuple not in map(type, chain((min_output, max_output), *points)):
        return [(points, min_output, max_output)]
    return [
        (
            [(get_period_value(output, t), get_period_value(cost, t)) for output, cost in points],
            get_period_value(min_output, t),
            get_period_value(max_output, t),
        )
        for t in range(horizon.periods)
    ]


def find_curve_error(points: list[Point], min_output: float, max_output: float) -> str | None:
    """Return why the points do not define a function over the output range, or None."""
    for (output, cost), (next_output, next_cost) in pairwise(points):
        if next_output < output and exceeds_limit(output, next_output):
            return f"goes back from {output:g} to {next_output:g} MW; list it by rising output"
        if next_output <= output:
            tolerance = CURVE_RELATIVE_TOLERANCE * _get_max_cost(points)
            if abs(next_cost - cost) > tolerance:
                return f"has two costs at {output:g} MW"
    tolerance = CURVE_RELATIVE_TOLERANCE * max(abs(min_output), abs(max_output))
    if points[0][0] > min_output + tolerance or points[-1][0] < max_output - tolerance:
        return (
            f"runs from {points[0][0]:g} to {points[-1][0]:g} MW, "
            f"but must cover the output limits of {min_output:g} to {max_output:g} MW"
        )
    return None


def compute_envelope_error(points: list[Point], min_output: float, max_output: float) -> float:
    """Return the largest gap between a curve and its convex envelope, in currency/h.

    It is zero for a curve that is convex within `CURVE_RELATIVE_TOLERANCE`.
    """
    if len(points) < 3 or len(_compute_lower_hull(points)) == len(points):
        return 0.0
    points = _clip_points(points, min_output, max_output)
    hull = _compute_lower_hull(points)
    absolute_tolerance = 1e-12 * _get_max_cost(points)
    gaps = [(cost - _interpolate_points(hull, output), cost) for output, cost in points]
    if any(gap > CURVE_RELATIVE_TOLERANCE * abs(cost) + absolute_tolerance for gap, cost in gaps):
        return max(gaps)[0]
    return 0.0


def interpolate_cost(points: list[Point], output: float) -> float:
    """Return the cost at an output on the curve itself, not on its envelope, in currency/h."""
    return _interpolate_points(list(dict(points).items()), output)


def evaluate_curve(curve: Curve, output: float) -> float:
    """Return the value of a convex curve at an output, clipped to its range."""
    value = curve.base
    remaining_output = output - curve.low
    for width, slope in zip(curve.widths, curve.slopes, strict=True):
        value += slope * min(max(remaining_output, 0.0), width)
        remaining_output -= width
    return value


def extend_curve(points: Sequence[CostPoint], output: float) -> tuple[CostPoint, ...]:
    """Extrapolate the last segment up to `output`. An invalid curve is returned unchanged."""
    try:
        fields = [np.array(x, float) for point in points[-2:] for x in (point.output, point.cost)]
        left, left_cost, right, right_cost = np.broadcast_arrays(*fields)
    except AttributeError, TypeError, ValueError:
        return tuple(points)
    slope = (right_cost - left_cost) / np.where(right > left, right - left, np.inf)
    end = np.maximum(right, output)
    return (*points, CostPoint(end, right_cost + slope * (end - right)))


def build_convex_curve(points: list[Point], min_output: float, max_output: float) -> Curve:
    """Return the convex envelope of the points, clipped or extrapolated to the output range."""
    hull = _compute_lower_hull(points)
    if len(hull) < len(points):
        hull = _compute_lower_hull(_clip_points(points, min_output, max_output))
    base = hull[0][1] if hull[0][0] == min_output else _interpolate_points(hull, min_output)
    if max_output <= min_output:
        return Curve(min_output, max_output, base, (), ())
    if len(hull) == 1:
        return Curve(min_output, max_output, base, (max_output - min_output,), (0.0,))
    widths = []
    slopes = []
    start = min_output
    for left, right in pairwise(hull):
        end = max_output if right is hull[-1] or right[0] > max_output else right[0]
        if end > start:
            widths.append(end - start)
            slopes.append(_compute_slope(left, right))
            start = end
    return Curve(min_output, max_output, base, tuple(widths), tuple(slopes))


def tabulate_lines(curves: Sequence[Curve], period_count: int) -> Floats:
    """Return the intercept and the slope of each segment, of shape (2, segments, periods).

    A convex curve is the maximum of these lines. One with fewer segments repeats its last line.
    """
    lines = np.empty((2, max(1, *(len(curve.widths) for curve in curves)), len(curves)))
    intercepts, slopes = lines
    for period, curve in enumerate(curves):
        output, value = curve.low, curve.base
        intercepts[:, period] = value
        slopes[:, period] = 0.0
        for segment, (width, slope) in enumerate(zip(curve.widths, curve.slopes, strict=True)):
            intercepts[segment:, period] = value - slope * output
            slopes[segment:, period] = slope
            output += width
            value += width * slope
    return np.broadcast_to(lines, (*lines.shape[:2], period_count))


def _get_max_cost(points: list[Point]) -> float:
    return max(abs(cost) for _, cost in points)


def _clip_points(points: list[Point], min_output: float, max_output: float) -> list[Point]:
    """Remove the parts beyond the output limits, which could lower the envelope."""
    outputs = dict.fromkeys(min(max(output, min_output), max_output) for output, _ in points)
    return [(output, interpolate_cost(points, output)) for output in outputs]


def _compute_slope(left: Point, right: Point) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])


def _compute_lower_hull(points: list[Point]) -> list[Point]:
    hull = points[:1]
    for point in points[1:]:
        if point[0] > hull[-1][0]:
            while len(hull) > 1 and (
                _compute_slope(hull[-2], hull[-1]) >= _compute_slope(hull[-1], point)
            ):
                hull.pop()
            hull.append(point)
    return hull


def _interpolate_points(points: list[Point], output: float) -> float:
    """Interpolate or extrapolate points whose outputs are strictly increasing."""
    if len(points) == 1:
        return points[0][1]
    right_index = min(max(bisect_right(points, (output, float("inf"))), 1), len(points) - 1)
    left = points[right_index - 1]
    return left[1] + _compute_slope(left, points[right_index]) * (output - left[0])
