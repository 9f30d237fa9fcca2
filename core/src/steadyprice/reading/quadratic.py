"""Piecewise-linear approximation of quadratic production costs."""

import math

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case import CostPoint, Profile
from steadyprice.errors import InputError

MAX_CHORD_REL_ERROR = 1e-4


def chords(
    constant: Profile,
    linear: Profile,
    quadratic: Profile,
    low: Profile,
    high: Profile,
    *,
    segments: int | None = None,
) -> tuple[CostPoint, ...]:
    """Linearize the cost `constant + linear·p + quadratic·p²` with segments of equal width.

    The curve is exact at its breakpoints. Between them, a segment of width w overestimates a convex
    cost, and underestimates a concave one, by at most `|quadratic|·w² / 4` currency/h.

    Args:
        constant: No-load cost in currency/h.
        linear: Coefficient in currency/MWh.
        quadratic: Coefficient in currency/(MW²·h).
        low: Minimum output in MW.
        high: Maximum output in MW. If it is infinite, the cost must be linear, and the curve ends
            1 MW above `low`; the case extrapolates it.
        segments: The number of segments. The default is the smallest number whose error is within
            0.01% of the sum of the absolute terms at `high`, which is at most 50.
    """
    a, b, c, start, end = (np.asarray(x, float) for x in (constant, linear, quadratic, low, high))
    if np.isinf(end).any():
        if np.any(np.isinf(end) & (c != 0)):
            raise InputError("a quadratic cost needs a finite capacity to be linearized")
        end = np.where(np.isinf(end), start + 1, end)
    if np.allclose(start, end, rtol=1e-12, atol=0):
        segments = 0
    elif segments is None:
        max_error = MAX_CHORD_REL_ERROR * (abs(a) + abs(b * end) + abs(c) * end**2)
        single_chord_error = abs(c) * (end - start) ** 2 / 4
        ratio = np.max(single_chord_error / np.where(max_error > 0, max_error, np.inf))
        segments = max(1, math.ceil(math.sqrt(min(ratio, 0.25 / MAX_CHORD_REL_ERROR))))
    interior_outputs = (start + (end - start) * step / segments for step in range(1, segments))
    outputs = [start, *interior_outputs, end] if segments else [start]
    return tuple(CostPoint(_to_profile(p), _to_profile(a + b * p + c * p**2)) for p in outputs)


def _to_profile(values: Floats) -> Profile:
    return tuple(values.tolist()) if values.ndim else float(values)
