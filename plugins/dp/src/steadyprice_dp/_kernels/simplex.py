"""The parametric primal simplex method, for a small dense LP with one piecewise-linear cost.

For each value of a parameter, it minimizes `function(x)` plus a linear cost of the other variables,
each of which lies between zero and an upper bound. A constraint is a slack variable.

The tableau has a column for each variable. Its row `VALUES` is the current vertex, and each row
from `FIRST_EDGE` on is an edge: the change of all variables as one nonbasic variable leaves its
bound. Ties are broken by Bland's rule, which prevents cycling.
"""

from math import inf

from steadyprice.compiled import kernel
from steadyprice.protocols import Floats
from steadyprice_dp._kernels.piecewise import evaluate_segment, find_segment, set_knot
from steadyprice_dp._kernels.records import (
    COST,
    FIRST_EDGE,
    FIRST_SLACK,
    NONBASIC,
    PARAMETER,
    UPPER_BOUNDS,
    VALUES,
    Records,
    X,
)

_PIVOT_TOLERANCE = 1e-11
"""A smaller entry of an edge is roundoff. Its entries are ratios of MW."""

_COST_RELATIVE_TOLERANCE = 1e-13

_MAX_PIVOTS_PER_KNOT = 50


@kernel
def run_simplex(
    tableau: Floats,
    function: Records,
    min_x: float,
    max_x: float,
    max_parameter: float,
    cost_scale: float,
    result: Records,
) -> int:
    """Pivot to the optimum, and follow it as the parameter rises as far as it can.

    Args:
        tableau: A feasible vertex, at which the parameter and x are nonbasic. It is left at the
            last optimum.
        function: The cost of x.
        min_x: The lower bound of x, within the domain of `function`.
        max_x: Its upper bound.
        max_parameter: The upper bound of the parameter.
        cost_scale: The largest linear cost of any variable.
        result: Receives the minimum as a function of the parameter.

    Returns:
        The number of knots of `result`, or 0 if its length does not suffice.
    """
    values = tableau[VALUES]
    # The segments of `function` on both sides of x. They are the same while x is basic.
    right = find_segment(function, values[X])
    left = right if function[right].x < values[X] else max(right - 1, 0)
    is_x_basic = False
    knot_count = 0
    for _ in range(_MAX_PIVOTS_PER_KNOT * len(result)):
        left_slope = function[left].slope if is_x_basic or values[X] > min_x else -inf
        right_slope = function[right].slope if is_x_basic or values[X] < max_x else inf
        entering, slope = _select_edge(tableau, left_slope, right_slope, cost_scale)
        if values[PARAMETER] >= max_parameter and slope > -inf:
            slope = inf
        if slope > (result[knot_count - 1].slope if knot_count else -inf):
            if knot_count == len(result):
                return 0
            value = values[COST] + evaluate_segment(function[right], values[X])
            set_knot(result[knot_count], values[PARAMETER], value, slope)
            knot_count += 1
        if slope == inf:
            return knot_count
        edge = tableau[entering]
        if edge[NONBASIC] == X:
            is_x_basic = True
            left = right = right if edge[X] > 0.0 else left
        x_bound = max(function[left].x, min_x)
        if edge[X] > _PIVOT_TOLERANCE:
            x_bound = min(function[right + 1].x, max_x)
        leaving = move_along_edge(tableau, edge, x_bound, max_parameter)
        if leaving == X:
            is_x_basic = False
            if edge[X] < 0.0:
                left = max(left - 1, 0)
            elif x_bound == function[right + 1].x:
                right += 1
        if leaving != PARAMETER:
            _exchange_variables(tableau, entering, leaving)
    return 0


@kernel
def _select_edge(
    tableau: Floats, left_slope: float, right_slope: float, cost_scale: float
) -> tuple[int, float]:
    """Return the edge with the lowest cost per unit of the parameter, and that cost.

    It is minus infinity if the edge lowers the cost at a constant parameter, and infinity if no
    edge raises the parameter. An edge on which x is nonbasic is first reversed if that is better.
    """
    best_index, best_slope = FIRST_EDGE, inf
    for index in range(FIRST_EDGE, len(tableau)):
        edge = tableau[index]
        slope = _compute_edge_slope(edge, 1.0, left_slope, right_slope, cost_scale)
        if edge[NONBASIC] == X:
            reverse_slope = _compute_edge_slope(edge, -1.0, left_slope, right_slope, cost_scale)
            if reverse_slope < slope:
                slope = reverse_slope
                for variable in range(COST, len(edge)):
                    edge[variable] = -edge[variable]
        if slope < best_slope or (
            slope == best_slope and edge[NONBASIC] < tableau[best_index, NONBASIC]
        ):
            best_index, best_slope = index, slope
    return best_index, best_slope


@kernel
def _compute_edge_slope(
    edge: Floats, sign: float, left_slope: float, right_slope: float, cost_scale: float
) -> float:
    x_change, parameter_change = sign * edge[X], sign * edge[PARAMETER]
    x_cost = 0.0
    if abs(x_change) > _PIVOT_TOLERANCE:
        x_cost = x_change * (right_slope if x_change > 0.0 else left_slope)
    cost = sign * edge[COST] + x_cost
    if parameter_change > _PIVOT_TOLERANCE:
        return float(cost / parameter_change)
    is_improving = cost < -_COST_RELATIVE_TOLERANCE * (cost_scale + abs(x_cost))
    return -inf if is_improving and parameter_change >= -_PIVOT_TOLERANCE else inf


@kernel
def move_along_edge(tableau: Floats, edge: Floats, x_bound: float, max_parameter: float) -> int:
    """Move to the first bound of any variable on `edge`, and return that variable."""
    values, upper_bounds = tableau[VALUES], tableau[UPPER_BOUNDS]
    leaving, length, bound = PARAMETER, inf, max_parameter
    if edge[PARAMETER] > _PIVOT_TOLERANCE:
        length = (max_parameter - values[PARAMETER]) / edge[PARAMETER]
    for variable in range(X, len(edge)):
        change = edge[variable]
        if abs(change) > _PIVOT_TOLERANCE:
            limit = upper_bounds[variable] if change > 0.0 else 0.0
            limit = x_bound if variable < FIRST_SLACK else limit
            distance = max((limit - values[variable]) / change, 0.0)
            if distance < length:
                leaving, length, bound = variable, distance, limit
    if length > 0.0:
        for variable in range(COST, len(edge)):
            values[variable] += length * edge[variable]
    values[leaving] = bound
    return leaving


@kernel
def _exchange_variables(tableau: Floats, entering: int, leaving: int) -> None:
    """Make the variable `leaving` nonbasic, in place of that of the edge `entering`."""
    edge = tableau[entering]
    pivot = edge[leaving]
    for index in range(FIRST_EDGE, len(tableau)):
        if index != entering and tableau[index, leaving] != 0.0:
            factor = tableau[index, leaving] / pivot
            for variable in range(COST, len(edge)):
                tableau[index, variable] -= factor * edge[variable]
            tableau[index, leaving] = 0.0
    factor = -1.0 / abs(pivot)
    for variable in range(COST, len(edge)):
        edge[variable] *= factor
    edge[NONBASIC] = leaving
