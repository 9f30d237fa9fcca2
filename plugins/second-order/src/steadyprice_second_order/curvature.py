"""Norms of the second differences of prices."""

from steadyprice.penalties import DifferenceStabilizer


class Curvature(DifferenceStabilizer):
    """The weighted L1 norm of second differences, which makes prices piecewise linear."""

    order = 2
    norm = "sum"


class MaxCurvature(DifferenceStabilizer):
    """The largest weighted second difference, which reduces only the sharpest spikes."""

    order = 2
    norm = "max"


class SquaredCurvature(DifferenceStabilizer):
    """The weighted sum of squared second differences, which makes prices smooth."""

    order = 2
    norm = "squares"
