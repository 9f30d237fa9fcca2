"""The exact recursion under ramp limits, for runs with a value function in each scenario.

A run's functions are consecutive in the knot pools. Its value is that of its start-up, plus their
weighted sum. Pruning is as in the deterministic search, on those sums.
"""

from math import inf

from steadyprice.compiled import kernel
from steadyprice.protocols import Floats
from steadyprice_dp._kernels.piecewise import evaluate_segment, find_minimum, set_knot
from steadyprice_dp._kernels.records import Record, Records, Workspace
from steadyprice_dp._kernels.relaxation import get_run_cost_to_go
from steadyprice_dp._kernels.search import (
    POOL_OVERFLOW,
    apply_bellman_step,
    build_commitment_search,
    find_best_run,
    set_run,
)

type _Context = tuple[Workspace, Floats, Floats]
"""The workspace of all scenarios, their weights, and `SharedArrays.start_values`."""

_DOMINANCE_RELATIVE_TOLERANCE = 1e-13
"""Absorbs the roundoff in two expected values that were summed in different orders."""


@kernel
def get_scenario(workspace: Workspace, scenario: int) -> Workspace:
    """Return a scenario's part of `workspace`. The one after the last holds the first stage."""
    period_count = len(workspace.runs)
    stages = slice(scenario * (period_count + 1), (scenario + 1) * (period_count + 1))
    periods = slice(scenario * period_count, (scenario + 1) * period_count)
    return Workspace(
        workspace.stages[stages],
        workspace.cost_to_go[stages],
        workspace.labels,
        workspace.runs,
        workspace.net_costs[periods],
        workspace.scratch,
        workspace.knot_pools,
        workspace.allocations[periods],
        workspace.offers,
        workspace.tableau,
    )


@kernel
def _start_run(context: _Context, period: int, start_value: float) -> None:
    """All scenarios share the initial function, which excludes `start_value`."""
    workspace, _, start_values = context
    start_values[period] = start_value
    set_knot(workspace.knot_pools[period % 2, 0], 0.0, 0.0, inf)


@kernel
def _count_knots(function: Records) -> int:
    count = 1
    while function[count - 1].slope < inf:
        count += 1
    return count


@kernel
def _extend_functions(
    workspace: Workspace, weights: Floats, run: Record, period: int, is_end: bool, results: Records
) -> tuple[float, int]:
    """Apply the Bellman step to a run in each scenario. If `is_end`, results overwrite each other.

    Returns:
        The weighted sum of their minima, and their total knot count or `POOL_OVERFLOW`.
    """
    functions = workspace.knot_pools[period % 2, run.first_knot :]
    is_start = run.start == period
    total = 0.0
    results_end = 0
    for scenario, weight in enumerate(weights):
        result = results[results_end:]
        if len(result) < workspace.scratch.shape[1]:
            return inf, POOL_OVERFLOW
        recourse = get_scenario(workspace, scenario)
        knot_count, _ = apply_bellman_step(recourse, period, is_start, is_end, functions, result)
        if knot_count == 0:
            return inf, 0
        total += weight * find_minimum(result).y
        results_end += 0 if is_end else knot_count
        functions = functions[0 if is_start else _count_knots(functions) :]
    return total, results_end


@kernel
def _label_shutdown(context: _Context, period: int, run_count: int, cutoff: float) -> None:
    """Label the next period with the best open run that ends with `period`."""
    workspace, weights, start_values = context
    first_stage = get_scenario(workspace, len(weights))
    label = workspace.labels[period + 1]
    for run in workspace.runs[:run_count]:
        can_end = first_stage.stages[run.start].earliest_end <= period
        if can_end and run.min_value + first_stage.cost_to_go[period].if_end < cutoff:
            value, _ = _extend_functions(
                workspace, weights, run, period, True, workspace.scratch[2]
            )
            value += start_values[run.start] + first_stage.stages[period].stop_cost
            if value < label.value:
                label.value, label.run_start = value, run.start


@kernel
def _extend_runs(context: _Context, period: int, run_count: int, cutoff: float) -> int:
    """Extend the open runs through `period`. Return how many remain, or `POOL_OVERFLOW`."""
    workspace, weights, start_values = context
    first_stage = get_scenario(workspace, len(weights))
    stages = first_stage.stages
    if stages[period].next_forced_off == period:
        return 0
    remaining_count = 0
    pool_end = 1
    for run in workspace.runs[:run_count]:
        earliest_end = stages[run.start].earliest_end
        cost_to_go = get_run_cost_to_go(stages, first_stage.cost_to_go, period + 1, earliest_end)
        results = workspace.knot_pools[(period + 1) % 2, pool_end:]
        min_value, knot_count = _extend_functions(workspace, weights, run, period, False, results)
        if knot_count == POOL_OVERFLOW:
            return POOL_OVERFLOW
        min_value += start_values[run.start]
        if min_value + cost_to_go < cutoff:
            set_run(workspace.runs[remaining_count], run.start, pool_end, min_value)
            remaining_count += 1
            pool_end += knot_count
    return remaining_count


@kernel
def _prune_dominated_runs(context: _Context, period: int, run_count: int) -> int:
    """Remove the runs that the best one dominates at every vector of powers after `period`."""
    workspace, weights, start_values = context
    runs = workspace.runs[:run_count]
    pool = workspace.knot_pools[(period + 1) % 2]
    best_index = find_best_run(get_scenario(workspace, len(weights)).stages, runs, period + 1)
    best_functions = pool[runs[best_index].first_knot :]
    best_start_value = start_values[runs[best_index].start]
    remaining_count = 0
    for index, run in enumerate(runs):
        excess = inf
        if index != best_index:
            excess = _sum_max_excess(best_functions, pool[run.first_knot :], weights)
            excess += best_start_value - start_values[run.start]
        if excess > _DOMINANCE_RELATIVE_TOLERANCE * abs(run.min_value):
            set_run(runs[remaining_count], run.start, run.first_knot, run.min_value)
            remaining_count += 1
    return remaining_count


@kernel
def _sum_max_excess(lowers: Records, uppers: Records, weights: Floats) -> float:
    """Return the weighted sum over the scenarios of the maximum of `lower(x) − upper(x)`.

    As `lower` is convex and `upper` is linear between its knots, those knots suffice.
    """
    total = 0.0
    for weight in weights:
        if lowers[0].x > uppers[0].x:
            return inf
        knot_count = _count_knots(uppers)
        max_excess = -inf
        index = 0
        for knot in uppers[:knot_count]:
            while lowers[index].slope < inf and lowers[index + 1].x <= knot.x:
                index += 1
            max_excess = max(max_excess, evaluate_segment(lowers[index], knot.x) - knot.y)
        total += weight * max_excess
        lowers = lowers[index + _count_knots(lowers[index:]) :]
        uppers = uppers[knot_count:]
    return total


search_commitments = build_commitment_search(
    _start_run, _label_shutdown, _extend_runs, _prune_dominated_runs
)
"""It takes the first stage's part of the workspace, and a `_Context`."""
