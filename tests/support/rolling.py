"""A rolling horizon for a single unit at fixed prices."""

import numpy as np

from steadyprice.api.rolling.plan import WindowPlan
from support.hydro import solve_unit


def roll_unit(unit, horizon, prices, window, look_ahead):
    """Return the concatenated optimal schedules of the windows, or None if one is infeasible."""
    plan = WindowPlan.from_hours(horizon, window * horizon.hours, look_ahead * horizon.hours)
    past = {}
    for number in range(1, len(plan) + 1):
        span = plan.get_solved_span(number)
        window_unit = unit.carry(span, past)
        solution = solve_unit(window_unit, span.horizon, prices[:, span.start : span.stop])
        if solution is None:
            return None
        past = {name: np.append(past.get(name, []), s[:window]) for name, s in solution[3].items()}
    return past
