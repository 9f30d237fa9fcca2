"""A small market that is hard to price, solved by listing every schedule of every unit.

All limits are multiples of `GRID`, and bound a power or the difference of two. So every corner of a
unit's schedules lies on that grid, and the list spans their convex hull.
"""

import functools
import itertools

import cvxpy
import numpy as np

from steadyprice.case import Balance, Case, Horizon, StartupCost
from support.markets import build_thermal_unit

GRID = 20
DEMAND = np.array([280.0, 200, 130, 290])
RESERVE = np.array([30.0, 50, 10, 30])
PERIODS = len(DEMAND)


def _build_unit(name, low, high, fixed, rate, start=0, **limits):
    limits["startup_costs"] = [StartupCost(0, start)]
    return build_thermal_unit(name, high, rate, min_output=low, no_load=fixed, **limits)


UNITS = [
    _build_unit(
        "coal", 60, 140, 300, 10, 900, ramp_up=40, ramp_down=40, initial_on=True, min_down=3
    ),
    _build_unit("gas", 40, 100, 350, 22, 700, ramp_up=40, startup_limit=60, min_up=3),
    _build_unit("oil", 20, 60, 150, 38, 250, min_down=2),
    _build_unit("peaker", 20, 60, 200, 70),
]
CASE = Case(
    horizon=Horizon(PERIODS),
    balances=[Balance("energy", tuple(DEMAND)), Balance("reserve", tuple(RESERVE))],
    units=UNITS,
)


def _satisfies_minimum_times(unit, on):
    runs = [(state, len(list(run))) for state, run in itertools.groupby([unit.initial_on, *on])]
    return all(hours >= (unit.min_up if state else unit.min_down) for state, hours in runs[1:-1])


def _evaluate_schedule(unit, power):
    """Return the cost and the maximum reserve of `power`, or None if it is infeasible."""
    on = power > 0
    (first_point, last_point) = unit.cost_curve
    starts = on & ~np.append(unit.initial_on, on[:-1])
    max_power = np.where(starts, unit.startup_limit or unit.max_output, unit.max_output) * on
    for period in np.flatnonzero(on[1:] & on[:-1]) + 1:
        max_power[period] = min(max_power[period], power[period - 1] + (unit.ramp_up or np.inf))
        if power[period - 1] - power[period] > (unit.ramp_down or np.inf):
            return None
    if (power > max_power).any() or not _satisfies_minimum_times(unit, on):
        return None
    running_costs = np.interp(
        power[on], [first_point.output, last_point.output], [first_point.cost, last_point.cost]
    )
    return running_costs.sum() + starts.sum() * unit.startup_costs[0].cost, max_power - power


@functools.cache
def _enumerate_schedules(unit):
    """The costs, powers and reserves of all of a unit's schedules on the grid."""
    levels = [0, *range(int(unit.min_output), int(unit.max_output) + 1, GRID)]
    powers = map(np.array, itertools.product(levels, repeat=PERIODS))
    feasible = [
        (evaluation[0], power, evaluation[1])
        for power in powers
        if (evaluation := _evaluate_schedule(unit, power))
    ]
    return [np.array(column) for column in zip(*feasible, strict=True)]


def _formulate_market(shift, unit_weights):
    """Return the cost and the constraints, given each unit's weights on its schedules."""
    cost, power, reserve = (
        sum(
            weights @ _enumerate_schedules(unit)[column_index]
            for unit, weights in zip(UNITS, unit_weights, strict=True)
        )
        for column_index in range(3)
    )
    constraints = [power == DEMAND - shift, reserve >= RESERVE]
    return cost, constraints + [cvxpy.sum(weights) == 1 for weights in unit_weights]


def compute_optimum(conjugate=None, *, integer):
    """The least cost of the market, or of its convex hull, which is the dual optimum.

    `conjugate()` gives a stabilizer's shift of the demand, its cost and its limits. A `integer`
    unit mixes only schedules that are on in the same periods.
    """
    shift, shift_cost, constraints = conjugate() if conjugate else (0, 0, [])
    unit_weights = [
        cvxpy.Variable(len(_enumerate_schedules(unit)[0]), nonneg=True) for unit in UNITS
    ]
    cost, balances = _formulate_market(shift, unit_weights)
    if integer:
        for unit, weights in zip(UNITS, unit_weights, strict=True):
            constraints.append(
                weights @ (_enumerate_schedules(unit)[1] > 0)
                == cvxpy.Variable(PERIODS, boolean=True)
            )
    problem = cvxpy.Problem(cvxpy.Minimize(cost + shift_cost), balances + constraints)
    return problem.solve(cvxpy.SCIP if integer else cvxpy.CLARABEL)
