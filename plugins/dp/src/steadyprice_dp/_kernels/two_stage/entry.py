"""The entry point that Python calls, which solves the commitments of a batch in turn."""

from math import inf
from typing import Any

import numpy as np
from numba import carray

from steadyprice.compiled import kernel
from steadyprice.protocols import Commitment, Floats
from steadyprice_dp._kernels import entry, records, relaxation
from steadyprice_dp._kernels.records import BatchArrays, Record, Records, UnitTables, Workspace
from steadyprice_dp._kernels.search import POOL_OVERFLOW, backtrack_commitment, dispatch_commitment
from steadyprice_dp._kernels.stages import (
    NO_PERIOD,
    is_run_end,
    is_run_start,
    load_limits,
    sum_transition_costs,
)
from steadyprice_dp._kernels.two_stage.records import COPY_RANGE, SharedArrays
from steadyprice_dp._kernels.two_stage.search import get_scenario, search_commitments


def main(address: Any, shape: Any) -> None:
    """Take the arguments of the enclosing package's `main`, and then those of `SharedArrays`."""
    tables, batch, workspace, task = entry.read_arguments(address, shape)
    first = entry.ARGUMENT_COUNT
    shared = SharedArrays(
        carray(address[first], shape[first][:1], COPY_RANGE),
        carray(address[first + 1], shape[first + 1][:1], records.UNIT),
        carray(address[first + 2], shape[first + 2][:1], np.float64),
        carray(address[first + 3], shape[first + 3][:1], records.STARTUP_CATEGORY),
        carray(address[first + 4], shape[first + 4][:1], np.float64),
    )
    for index in range(task.first_unit, len(shared.units), max(task.stride, 1)):
        copies = shared.copy_ranges[index]
        if not _are_incumbents_optimal(tables, task.hours, batch, copies):
            status = _solve_copies(tables, task.hours, batch, shared, index, workspace)
            batch.status[copies.first : copies.end] = status


@kernel
def _are_incumbents_optimal(
    tables: UnitTables, hours: float, batch: BatchArrays, copies: Record
) -> bool:
    """Return whether each previous schedule is optimal even if its scenario is certain."""
    for copy in range(copies.first, copies.end):
        if not entry.can_reuse_incumbent(tables, hours, batch, copy):
            return False
    return True


@kernel
def _solve_copies(
    tables: UnitTables,
    hours: float,
    batch: BatchArrays,
    shared: SharedArrays,
    index: int,
    workspace: Workspace,
) -> int:
    """Write the schedules of commitment `index` into `batch`, and return its status."""
    unit, copies = shared.units[index], shared.copy_ranges[index]
    weights = shared.weights[copies.first : copies.end]
    first_stage = get_scenario(workspace, len(weights))
    load_limits(unit, tables.limits, hours, first_stage.stages)
    _clear_first_stage(first_stage.cost_to_go, shared.categories)
    for scenario, weight in enumerate(weights):
        recourse = get_scenario(workspace, scenario)
        entry.load_unit(tables, hours, batch, copies.first + scenario, recourse)
        relaxation.load_period_values(recourse)
        _add_scenario(recourse, weight, first_stage)
        _add_categories(
            tables, copies.first + scenario, weight, len(batch.on[0]), shared.categories
        )
    on = batch.on[copies.first]
    power = batch.outputs[copies.first : copies.end]
    status = _optimize_schedules(unit, shared, hours, weights, workspace, on, power)
    for scenario in range(len(weights)):
        recourse = get_scenario(workspace, scenario)
        if status == records.SOLVED:
            for period, state in enumerate(on):
                batch.on[copies.first + scenario, period] = state
            entry.write_answer(tables, hours, batch, copies.first + scenario, recourse)
        if recourse.stages[-1].is_truncated:
            return records.SCRATCH_EXHAUSTED
    return status


@kernel
def _clear_first_stage(cost_to_go: Records, categories: Records) -> None:
    for values in cost_to_go:
        values.interior_value = values.start_value = values.end_value = values.single_value = 0.0
    for category in categories:
        category.cost = 0.0


@kernel
def _add_scenario(recourse: Workspace, weight: float, first_stage: Workspace) -> None:
    """Add a scenario's weighted period values and its forced states to `first_stage`."""
    for period in range(len(recourse.net_costs)):
        values, totals = recourse.cost_to_go[period], first_stage.cost_to_go[period]
        totals.interior_value += weight * values.interior_value
        totals.start_value += weight * values.start_value
        totals.end_value += weight * values.end_value
        totals.single_value += weight * values.single_value
        stage, merged = recourse.stages[period], first_stage.stages[period]
        merged.next_forced_on = min(merged.next_forced_on, stage.next_forced_on)
        merged.next_forced_off = min(merged.next_forced_off, stage.next_forced_off)


@kernel
def _add_categories(
    tables: UnitTables, copy: int, weight: float, period_count: int, totals: Records
) -> None:
    unit = tables.units[copy]
    for index in range(unit.category_count + unit.category_stride * (period_count - 1)):
        category = tables.categories[unit.first_category + index]
        totals[index].hours_off = category.hours_off
        totals[index].cost += weight * category.cost


@kernel
def _optimize_schedules(
    unit: Record,
    shared: SharedArrays,
    hours: float,
    weights: Floats,
    workspace: Workspace,
    on: Commitment,
    outputs: Floats,
) -> int:
    """Write the optimal commitment, and each scenario's power. Return the status."""
    categories = shared.categories
    first_stage = get_scenario(workspace, len(weights))
    relaxation.compute_cost_to_go(unit, categories, hours, first_stage)
    if not relaxation.write_relaxed_commitment(unit, categories, hours, first_stage, on):
        return records.INFEASIBLE
    value, is_relaxed = _dispatch_scenarios(workspace, weights, on, outputs)
    if is_relaxed:
        return records.SOLVED
    if value == -inf:
        return records.POOL_EXHAUSTED
    cutoff = value + sum_transition_costs(unit, categories, hours, on)
    context = workspace, weights, shared.start_values
    downtime = search_commitments(unit, categories, hours, cutoff, first_stage, context)
    if downtime == POOL_OVERFLOW:
        return records.POOL_EXHAUSTED
    if downtime != NO_PERIOD and backtrack_commitment(workspace.labels, downtime, on):
        value, _ = _dispatch_scenarios(workspace, weights, on, outputs)
    if value == -inf:
        return records.POOL_EXHAUSTED
    return records.SOLVED if value < inf else records.INFEASIBLE


@kernel
def _dispatch_scenarios(
    workspace: Workspace, weights: Floats, on: Commitment, outputs: Floats
) -> tuple[float, bool]:
    """Return the expected value of `dispatch_commitment`, and whether no ramp limit binds."""
    total = 0.0
    is_relaxed = True
    for scenario, weight in enumerate(weights):
        recourse = get_scenario(workspace, scenario)
        if relaxation.write_relaxed_dispatch(recourse, on, outputs[scenario, 0]):
            total += weight * _sum_period_values(recourse.cost_to_go, on)
            continue
        is_relaxed = False
        value = dispatch_commitment(recourse, on, outputs[scenario, 0])
        if abs(value) == inf:
            return value, False
        total += weight * value
    return total, is_relaxed


@kernel
def _sum_period_values(cost_to_go: Records, on: Commitment) -> float:
    total = 0.0
    for period in range(len(on)):
        values = cost_to_go[period]
        if on[period] and is_run_start(on, period):
            total += values.single_value if is_run_end(on, period) else values.start_value
        elif on[period]:
            total += values.end_value if is_run_end(on, period) else values.interior_value
    return total
