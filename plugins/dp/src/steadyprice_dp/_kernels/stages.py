"""The data of the recursions: each period's limits and net cost, and the start-up costs.

A unit that is initially on starts a run in the first period, at no cost. The end of the horizon is
a shutdown without cost or limits. A `categories` parameter begins at the unit's first category.
"""

from math import inf, isnan

from steadyprice.compiled import kernel
from steadyprice.protocols import Commitment, Floats
from steadyprice_dp._kernels.piecewise import add_functions, exceeds_limit, set_knot
from steadyprice_dp._kernels.records import Record, Records, UnitTables, Workspace

NO_PERIOD = -1

TIME_TOLERANCE_HOURS = 1e-9
"""A downtime that roundoff leaves this far short of a start-up category still reaches it."""


@kernel
def get_limits(unit: Record, limits: Records, period: int) -> Record:
    """Return the unit's `LIMITS` record for a period."""
    return limits[unit.first_limits + unit.limits_stride * period]


@kernel
def is_run_start(on: Commitment, period: int) -> bool:
    """Return whether `period`, in which the unit is on, is the first of its run."""
    return period == 0 or not on[period - 1]


@kernel
def is_run_end(on: Commitment, period: int) -> bool:
    """Return whether `period`, in which the unit is on, is the last of its run."""
    return period + 1 == len(on) or not on[period + 1]


@kernel
def get_power_limits(stage: Record, is_start: bool, is_end: bool) -> tuple[float, float, float]:
    """Return the minimum power, the maximum power and the capacity at a position in a run."""
    min_power = stage.start_min_power if is_start else 0.0
    capacity = stage.start_capacity if is_start else stage.max_output
    if is_end:
        max_power = min(capacity, stage.stop_max_power)
        return max(min_power, stage.stop_min_power), max_power, min(capacity, stage.stop_capacity)
    return min_power, capacity, capacity


@kernel
def load_limits(unit: Record, limits: Records, hours: float, stages: Records) -> None:
    """Set the limits of every stage. The last stage marks the end of the horizon."""
    period_count = len(stages) - 1
    stages[period_count].next_forced_on = stages[period_count].next_forced_off = period_count
    stages[period_count].is_truncated = False
    for period in range(period_count - 1, -1, -1):
        stage, next_stage = stages[period], stages[period + 1]
        current = get_limits(unit, limits, period)
        _set_start_limits(unit, get_limits(unit, limits, max(period - 1, 0)), current, hours, stage)
        if period + 1 < period_count:
            _set_stop_limits(unit, current, get_limits(unit, limits, period + 1), hours, stage)
        else:
            stage.stop_capacity = stage.stop_max_power = current.max_output
            stage.stop_min_power = stage.stop_cost = 0.0
        stage.earliest_end = min(period + unit.min_up, period_count) - 1
        has_initial_state = period < unit.initial_hold
        is_forced_on = current.forced == 1.0 or (has_initial_state and unit.initial_on)
        is_forced_off = current.forced == 0.0 or (has_initial_state and not unit.initial_on)
        stage.next_forced_on = period if is_forced_on else next_stage.next_forced_on
        stage.next_forced_off = period if is_forced_off else next_stage.next_forced_off
    if unit.initial_on:
        _continue_initial_run(unit, get_limits(unit, limits, 0), hours, stages[0])


@kernel
def _set_start_limits(
    unit: Record, previous: Record, current: Record, hours: float, stage: Record
) -> None:
    """Set the limits on entering a period, by a start-up or by ramping."""
    ramp_up, ramp_down = hours * current.ramp_up, hours * current.ramp_down
    stage.min_output = stage.start_min_output = current.min_output
    stage.max_output = current.max_output
    stage.start_min_power = current.startup_floor
    stage.start_capacity = min(current.startup_limit, current.max_output)
    if unit.ramps_above_minimum:
        stage.start_capacity = min(stage.start_capacity, current.min_output + ramp_up)
        ramp_up += current.min_output - previous.min_output
        ramp_down -= current.min_output - previous.min_output
    # Larger ramp limits cannot bind, and infinite ones would produce NaNs.
    stage.ramp_up = min(ramp_up, current.max_output)
    stage.ramp_down = min(ramp_down, previous.max_output)


@kernel
def _set_stop_limits(
    unit: Record, current: Record, following: Record, hours: float, stage: Record
) -> None:
    stage.stop_cost = unit.shutdown_cost
    stage.stop_min_power = current.shutdown_floor
    max_power = min(current.shutdown_limit, current.max_output)
    stage.stop_capacity = max_power if unit.shutdown_limits_reserve else current.max_output
    if unit.ramps_above_minimum:
        max_power = min(max_power, current.min_output + hours * following.ramp_down)
    stage.stop_max_power = max_power


@kernel
def _continue_initial_run(unit: Record, limits: Record, hours: float, stage: Record) -> None:
    """Replace the first period's start-up limits by the ramp limits from the initial output."""
    stage.earliest_end = 0
    stage.start_min_power = 0.0
    stage.start_capacity = limits.max_output
    if isnan(unit.initial_output):
        return
    stage.start_min_power = stage.start_min_output = unit.initial_output - hours * limits.ramp_down
    stage.start_capacity = min(unit.initial_output + stage.ramp_up, limits.max_output)
    cannot_shut_down = (
        (unit.ramps_above_minimum and exceeds_limit(stage.start_min_power, limits.min_output))
        or exceeds_limit(unit.initial_output, limits.shutdown_limit)
        or exceeds_limit(limits.shutdown_floor, unit.initial_output)
    )
    if cannot_shut_down:
        stage.next_forced_on = 0


@kernel
def load_net_costs(
    unit: Record, tables: UnitTables, prices: Floats, hours: float, workspace: Workspace
) -> None:
    """Write each period's net cost as a function of power.

    It is the cost, minus the energy revenue, plus the reserve revenue that the power displaces,
    minus the cost of the offline consumption that it avoids.
    """
    stages = workspace.stages
    net_costs = workspace.net_costs
    for period in range(len(net_costs)):
        reserve_price = max(prices[1, period], 0.0) if unit.has_simple_reserve else 0.0
        stages[period].reserve_price = hours * reserve_price
        stages[period].profitable_count = 0
        net_price = prices[0, period] - reserve_price
        limits = get_limits(unit, tables.limits, period)
        offline_cost = prices[0, period] * limits.offline_consumption
        for index in range(net_costs.shape[1]):
            knot = tables.knots[limits.first_knot + index]
            cost = hours * (knot.y - net_price * knot.x - offline_cost)
            slope = hours * (knot.slope - net_price)
            set_knot(net_costs[period, index], knot.x, cost, slope)
            if slope == inf:
                break


@kernel
def add_proximal_term(
    kinks: Floats, weights: Floats, offline_output: float, net_cost: Records, scratch: Records
) -> None:
    """Add `y(x) = Σ weight (|x − kink| − |offline_output − kink|)`: a `Pull` relative to off."""
    term, total = scratch[0], scratch[1]
    x = y = slope = 0.0
    for index, weight in enumerate(weights):
        y += weight * (abs(kinks[index]) - abs(offline_output - kinks[index]))
        slope -= weight
    for index in range(len(kinks)):
        set_knot(term[index], x, y, slope)
        next_x = max(kinks[index], 0.0)
        x, y = next_x, y + slope * (next_x - x)
        slope += 2.0 * weights[index]
    set_knot(term[len(kinks)], x, y, slope)
    set_knot(term[len(kinks) + 1], inf, inf, inf)
    for index in range(add_functions(net_cost, term, 0.0, inf, total)):
        set_knot(net_cost[index], total[index].x, total[index].y, total[index].slope)


@kernel
def get_hot_start_cost(unit: Record, categories: Records, start: int) -> float:
    """Return the lowest start-up cost in period `start`."""
    return float(categories[unit.category_stride * start].cost)


@kernel
def get_startup_cost(unit: Record, categories: Records, start: int, hours_off: float) -> float:
    """Return the cost of the coldest category that `hours_off` reaches, or else of the hottest."""
    hottest = unit.category_stride * start
    index = hottest + unit.category_count - 1
    while index > hottest and categories[index].hours_off > hours_off + TIME_TOLERANCE_HOURS:
        index -= 1
    return float(categories[index].cost)


@kernel
def get_first_start_cost(unit: Record, categories: Records, hours: float, start: int) -> float:
    """Return the start-up cost in period `start`, if no shutdown in the horizon precedes it."""
    if unit.initial_on:
        return 0.0 if start == 0 else inf
    return get_startup_cost(unit, categories, start, unit.initial_hours + hours * start)


@kernel
def compute_hours_off(unit: Record, hours: float, downtime_start: int, period: int) -> float:
    """Return the hours off before `period`. The initial downtime starts at `NO_PERIOD`."""
    if downtime_start == NO_PERIOD:
        return float(unit.initial_hours + hours * period)
    return hours * (period - downtime_start)


@kernel
def find_best_downtime(
    unit: Record,
    categories: Records,
    hours: float,
    values: Floats,
    period: int,
    nearest: int,
    minimizer: int,
) -> tuple[float, int]:
    """Minimize the start-up cost plus `values[end]` over the downtimes between `period` and `end`.

    The categories are those of `period`. The candidates for `end` run from `nearest` away from
    `period`, forwards or backwards in time, and `minimizer` is the one with the lowest value. A
    longer downtime never lowers the start-up cost, so no candidate beyond it can be optimal.

    Returns:
        The minimum, and the `end` that attains it.
    """
    best_end = minimizer
    cost = get_startup_cost(unit, categories, period, hours * abs(minimizer - period))
    best_value = cost + values[minimizer]
    for end in range(nearest, minimizer, 1 if nearest > period else -1):
        cost = get_startup_cost(unit, categories, period, hours * abs(end - period))
        if cost + values[minimizer] >= best_value:
            break
        if cost + values[end] < best_value:
            best_value, best_end = cost + values[end], end
    return best_value, best_end


@kernel
def find_best_restart(
    unit: Record, categories: Records, hours: float, values: Floats, stop: int, latest_start: int
) -> tuple[float, int]:
    """Like `find_best_downtime` forwards from `stop`, for start-up costs that vary by period."""
    best_value, best_start = inf, NO_PERIOD
    for start in range(stop + unit.min_down, min(latest_start + 1, len(values) - 1)):
        if get_hot_start_cost(unit, categories, start) + values[start] < best_value:
            cost = get_startup_cost(unit, categories, start, hours * (start - stop))
            if cost + values[start] < best_value:
                best_value, best_start = cost + values[start], start
    return best_value, best_start


@kernel
def sum_transition_costs(unit: Record, categories: Records, hours: float, on: Commitment) -> float:
    """Return the cost of a commitment's start-ups and shutdowns."""
    cost = 0.0
    was_on = unit.initial_on
    downtime_start = NO_PERIOD
    for period in range(len(on)):
        if was_on and not on[period]:
            cost += unit.shutdown_cost
            downtime_start = period
        elif on[period] and not was_on:
            hours_off = compute_hours_off(unit, hours, downtime_start, period)
            cost += get_startup_cost(unit, categories, period, hours_off)
        was_on = on[period] != 0
    return cost
