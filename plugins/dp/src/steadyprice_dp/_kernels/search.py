"""The exact recursion under ramp limits, forwards in time.

Each open run has a convex value function of its latest power. A run is pruned if the relaxation's
cost-to-go shows that it cannot beat the incumbent, or if it is dominated: another run that may end
as early is no worse at any power. Few runs are ever open at once.
"""

from collections.abc import Callable
from math import inf

from steadyprice.compiled import kernel
from steadyprice.protocols import Commitment, Floats
from steadyprice_dp._kernels.piecewise import (
    add_functions,
    find_minimum,
    is_nowhere_above,
    minimize_over_ramp,
    set_knot,
)
from steadyprice_dp._kernels.records import Record, Records, Workspace
from steadyprice_dp._kernels.relaxation import get_run_cost_to_go
from steadyprice_dp._kernels.reserves import minimize_with_reserves
from steadyprice_dp._kernels.stages import (
    NO_PERIOD,
    find_best_downtime,
    get_first_start_cost,
    get_hot_start_cost,
    get_power_limits,
    is_run_end,
    is_run_start,
)

POOL_OVERFLOW = -2
"""Returned in place of a period or a count if the knot pools are too small."""


@kernel
def apply_bellman_step(
    workspace: Workspace,
    period: int,
    is_start: bool,
    is_end: bool,
    function: Records,
    result: Records,
) -> tuple[int, float]:
    """Extend a run's value function by one period into `result`, which may alias `function`.

    From a previous power x, the simple reserve is `min(capacity, x + ramp_up) − power`. The first
    term earns a concave revenue in x, and the second is part of the net cost.

    Returns:
        The knot count of `result`, which is 0 if the run cannot continue, and the previous power
        that is optimal without ramp limits. The latter is unset with profitable allocations.
    """
    stage, net_cost = workspace.stages[period], workspace.net_costs[period]
    scratch = workspace.scratch
    ramp_up, ramp_down = (stage.max_output, 0.0) if is_start else (stage.ramp_up, stage.ramp_down)
    min_power, max_power, capacity = get_power_limits(stage, is_start, is_end)
    if stage.profitable_count > 0:
        knot_count, _ = minimize_with_reserves(
            workspace, period, is_start, is_end, function, min_power, max_power
        )
        if knot_count == 0:
            return 0, 0.0
        return add_functions(scratch[0], net_cost, min_power, max_power, result), 0.0
    if stage.reserve_price > 0.0:
        _write_reserve_term(stage.reserve_price, capacity, ramp_up, scratch[0])
        add_functions(function, scratch[0], 0.0, inf, scratch[1])
        function = scratch[1]
    minimizer = minimize_over_ramp(function, ramp_down, ramp_up, scratch[0])
    return add_functions(scratch[0], net_cost, min_power, max_power, result), minimizer


@kernel
def _write_reserve_term(price: float, capacity: float, ramp_up: float, function: Records) -> None:
    """Write `function(x) = −price · min(capacity, x + ramp_up)` for x ≥ 0."""
    x = min(0.0, capacity - ramp_up)
    set_knot(function[0], x, -price * (x + ramp_up), -price)
    set_knot(function[1], capacity - ramp_up, -price * capacity, 0.0)
    set_knot(function[2], inf, inf, inf)


@kernel
def dispatch_commitment(workspace: Workspace, on: Commitment, power: Floats) -> float:
    """Write the optimal power for the commitment `on`.

    Returns:
        Its value without start-up and shutdown costs: infinity if it is infeasible, and minus
        infinity if the knot pool is too small.
    """
    stages = workspace.stages
    pool = workspace.knot_pools[0]
    function = workspace.scratch[2]
    value = 0.0
    knot_count = pool_end = 0
    for period in range(len(on)):
        if not on[period]:
            continue
        is_start, is_end = is_run_start(on, period), is_run_end(on, period)
        if is_start:
            set_knot(function[0], 0.0, value, inf)
        elif stages[period].profitable_count > 0:
            # The optimal previous power depends on this period's, so the backward pass needs this.
            if pool_end + knot_count > len(pool):
                return -inf
            for index, knot in enumerate(function[:knot_count]):
                set_knot(pool[pool_end + index], knot.x, knot.y, knot.slope)
            workspace.runs[period].first_knot = pool_end
            pool_end += knot_count
        knot_count, minimizer = apply_bellman_step(
            workspace, period, is_start, is_end, function, function
        )
        if knot_count == 0:
            return inf
        if not is_start:
            power[period - 1] = minimizer
        if is_end:
            minimum = find_minimum(function)
            power[period], value = minimum.x, minimum.y
    for period in range(len(on) - 1, 0, -1):
        if on[period] and on[period - 1]:
            power[period - 1] = _find_previous_power(
                workspace, period, is_run_end(on, period), power[period], power[period - 1]
            )
    return value


@kernel
def _find_previous_power(
    workspace: Workspace, period: int, is_end: bool, power: float, minimizer: float
) -> float:
    """Return the optimal power before `period`, given its `power` and the Bellman step's result."""
    stage = workspace.stages[period]
    if stage.profitable_count == 0:
        return float(min(max(minimizer, power - stage.ramp_up), power + stage.ramp_down))
    function = workspace.knot_pools[0, workspace.runs[period].first_knot :]
    return minimize_with_reserves(workspace, period, False, is_end, function, power, power)[1]


def build_commitment_search[Context](
    start_run: Callable[[Context, int, float], None],
    label_shutdown: Callable[[Context, int, int, float], None],
    extend_runs: Callable[[Context, int, int, float], int],
    prune_runs: Callable[[Context, int, int], int],
) -> Callable[[Record, Records, float, float, Workspace, Context], int]:
    """Return the kernel of the forward recursion, for one representation of the runs' functions.

    Each argument is a kernel that takes the search's `context` and the period first.

    Args:
        start_run: Writes the initial function of a run, given the value up to its start-up.
        label_shutdown: Labels the next period, given the run count and the cutoff.
        extend_runs: Takes the same, and returns the new run count or `POOL_OVERFLOW`.
        prune_runs: Takes the run count, and returns that of the undominated runs.
    """

    @kernel
    def search_commitments(
        unit: Record,
        categories: Records,
        hours: float,
        cutoff: float,
        workspace: Workspace,
        context: Context,
    ) -> int:
        """Find the best schedule with a value below `cutoff`, and leave its path in the labels.

        Returns:
            The start of its final downtime, `NO_PERIOD` if there is no such schedule, or
            `POOL_OVERFLOW`.
        """
        stages = workspace.stages
        labels = workspace.labels
        period_count = len(workspace.runs)
        final_downtime = minimizer = NO_PERIOD
        run_count = 0
        labels[0].value = unit.shutdown_cost if unit.initial_on else inf
        always_off = unit.shutdown_cost if unit.initial_on else 0.0
        if stages[0].next_forced_on == period_count and always_off < cutoff:
            cutoff, final_downtime = always_off, 0
        for period in range(period_count):
            minimizer = _update_minimizer(stages, labels, period, period - unit.min_down, minimizer)
            start_value = _label_start(unit, categories, hours, stages, labels, period, minimizer)
            if start_value + workspace.cost_to_go[period].if_start < cutoff:
                # The first knot of each pool is reserved for the run that starts.
                set_run(workspace.runs[run_count], period, 0, start_value)
                start_run(context, period, start_value)
                run_count += 1
            label = labels[period + 1]
            label.value = inf
            if run_count == 0:
                continue
            label_shutdown(context, period, run_count, cutoff)
            if stages[period + 1].next_forced_on == period_count and label.value < cutoff:
                cutoff, final_downtime = label.value, period + 1
            run_count = extend_runs(context, period, run_count, cutoff)
            if run_count == POOL_OVERFLOW:
                return POOL_OVERFLOW
            if run_count > 1:
                run_count = prune_runs(context, period, run_count)
        return final_downtime

    return search_commitments


@kernel
def backtrack_commitment(labels: Records, final_downtime: int, on: Commitment) -> bool:
    """Write the commitment that `search_commitments` found. Return whether `on` changed."""
    has_changed = False
    downtime_start = final_downtime
    for period in range(len(on) - 1, -1, -1):
        is_on = period < downtime_start
        has_changed |= on[period] != is_on
        on[period] = is_on
        if is_on and period == labels[downtime_start].run_start:
            downtime_start = labels[period].downtime_start
    return has_changed


@kernel
def set_run(run: Record, start: int, first_knot: int, min_value: float) -> None:
    """Set all fields of a run."""
    run.start = start
    run.first_knot = first_knot
    run.min_value = min_value


@kernel
def _update_minimizer(
    stages: Records, labels: Records, period: int, candidate: int, minimizer: int
) -> int:
    """Return the downtime start with the lowest label that allows a start-up in `period`.

    `minimizer` is the result for the previous period, and `candidate` has just become eligible.
    """
    if candidate < 0 or stages[candidate].next_forced_on < period:
        return NO_PERIOD
    if minimizer == NO_PERIOD or labels[candidate].value <= labels[minimizer].value:
        return candidate
    return minimizer


@kernel
def _label_start(
    unit: Record,
    categories: Records,
    hours: float,
    stages: Records,
    labels: Records,
    period: int,
    minimizer: int,
) -> float:
    """Return the minimum value up to and including a start-up in `period`. Set its predecessor."""
    best_value = inf
    labels[period].downtime_start = 0
    if stages[0].next_forced_on >= period:
        best_value = get_first_start_cost(unit, categories, hours, period)
    if minimizer == NO_PERIOD:
        return best_value
    if labels[minimizer].value + get_hot_start_cost(unit, categories, period) < best_value:
        value, downtime_start = find_best_downtime(
            unit, categories, hours, labels.value, period, period - unit.min_down, minimizer
        )
        if value < best_value:
            best_value, labels[period].downtime_start = value, downtime_start
    return best_value


@kernel
def _start_run(workspace: Workspace, period: int, start_value: float) -> None:
    set_knot(workspace.knot_pools[period % 2, 0], 0.0, start_value, inf)


@kernel
def _label_shutdown(workspace: Workspace, period: int, run_count: int, cutoff: float) -> None:
    """Label the next period with the best open run that ends with `period`."""
    stage, label = workspace.stages[period], workspace.labels[period + 1]
    result = workspace.scratch[2]
    for run in workspace.runs[:run_count]:
        if workspace.stages[run.start].earliest_end > period:
            continue
        if run.min_value + workspace.cost_to_go[period].if_end >= cutoff:
            continue
        function = workspace.knot_pools[period % 2, run.first_knot :]
        is_start = run.start == period
        knot_count, _ = apply_bellman_step(workspace, period, is_start, True, function, result)
        value = find_minimum(result).y + stage.stop_cost if knot_count > 0 else inf
        if value < label.value:
            label.value, label.run_start = value, run.start


@kernel
def _extend_runs(workspace: Workspace, period: int, run_count: int, cutoff: float) -> int:
    """Extend the open runs through `period`. Return how many remain, or `POOL_OVERFLOW`."""
    stages = workspace.stages
    pools = workspace.knot_pools
    if stages[period].next_forced_off == period:
        return 0
    remaining_count = 0
    pool_end = 1
    for run in workspace.runs[:run_count]:
        function = pools[period % 2, run.first_knot :]
        result = pools[(period + 1) % 2, pool_end:]
        if len(result) < workspace.scratch.shape[1]:
            return POOL_OVERFLOW
        is_start = run.start == period
        knot_count, _ = apply_bellman_step(workspace, period, is_start, False, function, result)
        min_value = find_minimum(result).y if knot_count > 0 else inf
        earliest_end = stages[run.start].earliest_end
        cost_to_go = get_run_cost_to_go(stages, workspace.cost_to_go, period + 1, earliest_end)
        if min_value + cost_to_go < cutoff:
            set_run(workspace.runs[remaining_count], run.start, pool_end, min_value)
            remaining_count += 1
            pool_end += knot_count
    return remaining_count


@kernel
def find_best_run(stages: Records, runs: Records, period: int) -> int:
    """Return the index of the cheapest run that may end with `period`, or else of the oldest."""
    best_index = 0
    for index in range(1, len(runs)):
        can_end = stages[runs[index].start].earliest_end <= period
        if can_end and runs[index].min_value < runs[best_index].min_value:
            best_index = index
    return best_index


@kernel
def _prune_dominated_runs(workspace: Workspace, period: int, run_count: int) -> int:
    """Remove the runs that the best one dominates at every power. Return how many remain."""
    runs = workspace.runs[:run_count]
    pool = workspace.knot_pools[(period + 1) % 2]
    best_index = find_best_run(workspace.stages, runs, period + 1)
    best_function = pool[runs[best_index].first_knot :]
    remaining_count = 0
    for index, run in enumerate(runs):
        if index == best_index or not is_nowhere_above(best_function, pool[run.first_knot :]):
            set_run(runs[remaining_count], run.start, run.first_knot, run.min_value)
            remaining_count += 1
    return remaining_count


search_commitments = build_commitment_search(
    _start_run, _label_shutdown, _extend_runs, _prune_dominated_runs
)
"""Its context is the workspace."""
