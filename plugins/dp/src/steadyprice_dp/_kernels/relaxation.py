"""The relaxation without ramp limits inside runs: an on/off recursion, backwards in time.

Its costs-to-go are lower bounds on the true ones, and equal them where no ramp limit binds.
"""

from math import inf

from steadyprice.compiled import kernel
from steadyprice.protocols import Commitment, Floats
from steadyprice_dp._kernels.piecewise import evaluate_function, exceeds_limit, find_minimum
from steadyprice_dp._kernels.records import Record, Records, Workspace
from steadyprice_dp._kernels.reserves import get_reserve_limits, optimize_power
from steadyprice_dp._kernels.stages import (
    NO_PERIOD,
    find_best_downtime,
    find_best_restart,
    get_first_start_cost,
    get_hot_start_cost,
    get_power_limits,
    is_run_end,
    is_run_start,
)


@kernel
def load_period_values(workspace: Workspace) -> None:
    """Set each period's minimum value as the interior, the start, the end or all of a run."""
    for period in range(len(workspace.net_costs)):
        stage, current = workspace.stages[period], workspace.cost_to_go[period]
        minimum = find_minimum(workspace.net_costs[period])
        current.best_value, current.best_power = minimum.y, minimum.x
        if stage.profitable_count > 0:
            optimum = optimize_power(workspace, period, False, False)
            current.best_value, current.best_power, current.best_floor, current.best_capacity = (
                optimum
            )
        current.interior_value = current.best_value - stage.reserve_price * stage.max_output
        current.start_value = current.end_value = current.single_value = inf
        if stage.next_forced_off != period:
            current.start_value = _minimize_period(workspace, period, is_start=True, is_end=False)
            current.end_value = _minimize_period(workspace, period, is_start=False, is_end=True)
            if stage.earliest_end == period:
                current.single_value = _minimize_period(
                    workspace, period, is_start=True, is_end=True
                )


@kernel
def compute_cost_to_go(
    unit: Record, categories: Records, hours: float, workspace: Workspace
) -> None:
    """Fill `workspace.cost_to_go` for every period, after `load_period_values`."""
    stages = workspace.stages
    cost_to_go = workspace.cost_to_go
    period_count = len(workspace.net_costs)
    terminal = cost_to_go[period_count]
    terminal.if_start = terminal.if_on = inf
    terminal.if_off = terminal.always_on = 0.0
    start_values = cost_to_go.if_start
    minimizer = NO_PERIOD  # Of `start_values`, over the feasible next starts.
    for period in range(period_count - 1, -1, -1):
        _set_on_values(workspace, period)
        current = cost_to_go[period]
        earliest, latest = period + unit.min_down, stages[period].next_forced_on
        current.if_off = 0.0 if latest == period_count else inf  # Off until the end.
        current.next_start = period_count
        if earliest > latest:
            minimizer = NO_PERIOD
            continue
        if minimizer == NO_PERIOD or start_values[earliest] <= start_values[minimizer]:
            minimizer = earliest
        value, start = inf, NO_PERIOD
        if unit.category_stride:
            value, start = find_best_restart(unit, categories, hours, start_values, period, latest)
        elif (
            start_values[minimizer] + get_hot_start_cost(unit, categories, period) < current.if_off
        ):
            value, start = find_best_downtime(
                unit, categories, hours, start_values, period, earliest, minimizer
            )
        if value < current.if_off:
            current.if_off, current.next_start = value, start


@kernel
def _set_on_values(workspace: Workspace, period: int) -> None:
    """Set the costs-to-go with `period` as the interior, the end, the start or all of a run."""
    stages, cost_to_go = workspace.stages, workspace.cost_to_go
    stage = stages[period]
    current, following = cost_to_go[period], cost_to_go[period + 1]
    interior = current.interior_value
    current.always_on = interior + following.always_on
    if stage.next_forced_off == period:
        current.if_start = current.if_on = current.if_end = inf
        return
    after_stop = stage.stop_cost + following.if_off
    current.if_end = current.end_value + after_stop
    current.ends_if_on = current.if_end <= interior + following.if_on
    current.if_on = min(current.if_end, interior + following.if_on)

    current.if_start = current.start_value + get_run_cost_to_go(
        stages, cost_to_go, period + 1, stage.earliest_end
    )
    current.ends_if_start = False
    if stage.earliest_end == period:
        value = current.single_value
        current.ends_if_start = value + after_stop <= current.if_start
        current.if_start = min(value + after_stop, current.if_start)


@kernel
def _optimize_with_offers(
    workspace: Workspace, period: int, is_start: bool, is_end: bool
) -> tuple[float, float, float, float]:
    """Return `optimize_power`, reusing the optimum of a run's interior where it is feasible."""
    stage, best = workspace.stages[period], workspace.cost_to_go[period]
    min_power, max_power, _ = get_power_limits(stage, is_start, is_end)
    floor, capacity = get_reserve_limits(stage, is_start, is_end)
    has_feasible_reserves = floor <= best.best_floor and best.best_capacity <= capacity
    if has_feasible_reserves and min_power <= best.best_power <= max_power:
        return best.best_value, best.best_power, best.best_floor, best.best_capacity
    return optimize_power(workspace, period, is_start, is_end)


@kernel
def _minimize_period(workspace: Workspace, period: int, is_start: bool, is_end: bool) -> float:
    """Return the minimum value of a period at a position in a run."""
    stage, best = workspace.stages[period], workspace.cost_to_go[period]
    if stage.profitable_count > 0:
        return _optimize_with_offers(workspace, period, is_start, is_end)[0]
    min_power, max_power, capacity = get_power_limits(stage, is_start, is_end)
    value: float = best.best_value
    if not min_power <= best.best_power <= max_power:
        net_cost = workspace.net_costs[period]
        min_power = max(min_power, net_cost[0].x)
        if exceeds_limit(min_power, max_power):
            return inf
        value = evaluate_function(net_cost, max(min(best.best_power, max_power), min_power))
    return float(value - stage.reserve_price * capacity)


@kernel
def get_run_cost_to_go(
    stages: Records, cost_to_go: Records, period: int, earliest_end: int
) -> float:
    """Return the cost-to-go of a run that continues in `period` and at least to `earliest_end`."""
    end = max(period, earliest_end)
    if stages[period].next_forced_off < end:
        return inf
    return float(cost_to_go[period].always_on - cost_to_go[end].always_on + cost_to_go[end].if_on)


@kernel
def write_relaxed_commitment(
    unit: Record, categories: Records, hours: float, workspace: Workspace, on: Commitment
) -> bool:
    """Write the relaxation's optimal commitment into `on`. Return whether it is feasible."""
    stages = workspace.stages
    cost_to_go = workspace.cost_to_go
    period_count = len(on)
    latest_start = stages[0].next_forced_on
    if unit.initial_on:
        best_value = unit.shutdown_cost + cost_to_go[0].if_off if latest_start > 0 else inf
        start = cost_to_go[0].next_start
    else:
        best_value = 0.0 if latest_start == period_count else inf
        start = period_count
    for period in range(min(latest_start + 1, period_count)):
        value = get_first_start_cost(unit, categories, hours, period) + cost_to_go[period].if_start
        if value < best_value:
            best_value, start = value, period
    on[:] = 0
    while start < period_count and best_value < inf:
        end = start
        if not cost_to_go[start].ends_if_start:
            end = max(start + 1, stages[start].earliest_end)
            while not cost_to_go[end].ends_if_on:
                end += 1
        on[start : end + 1] = 1
        start = cost_to_go[end + 1].next_start if end + 1 < period_count else period_count
    return best_value < inf


@kernel
def write_relaxed_dispatch(workspace: Workspace, on: Commitment, power: Floats) -> bool:
    """Write the relaxation's power. Return whether it and its reserves satisfy the ramp limits."""
    for period in range(len(on)):
        if not on[period]:
            continue
        stage = workspace.stages[period]
        is_start, is_end = is_run_start(on, period), is_run_end(on, period)
        min_power, max_power, capacity = get_power_limits(stage, is_start, is_end)
        power[period] = max(min(workspace.cost_to_go[period].best_power, max_power), min_power)
        floor = power[period]
        if stage.profitable_count > 0:
            optimum = _optimize_with_offers(workspace, period, is_start, is_end)
            _, power[period], floor, capacity = optimum
        elif stage.reserve_price == 0.0:
            capacity = power[period]
        if is_start:
            continue
        if exceeds_limit(capacity, power[period - 1] + stage.ramp_up):
            return False
        if exceeds_limit(power[period - 1] - stage.ramp_down, floor):
            return False
    return True
