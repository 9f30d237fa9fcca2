"""The entry point that Python calls, which solves the units of a batch in turn."""

from math import inf
from typing import Any

import numpy as np
from numba import carray, njit

from steadyprice.compiled import kernel
from steadyprice.protocols import Commitment, Floats
from steadyprice_dp._kernels import records, relaxation, reserves, search
from steadyprice_dp._kernels.piecewise import evaluate_function
from steadyprice_dp._kernels.records import BatchArrays, Record, Records, UnitTables, Workspace
from steadyprice_dp._kernels.stages import (
    NO_PERIOD,
    add_proximal_term,
    compute_hours_off,
    get_limits,
    get_power_limits,
    get_startup_cost,
    is_run_end,
    is_run_start,
    load_limits,
    load_net_costs,
    sum_transition_costs,
)

_COST_RELATIVE_TOLERANCE = 1e-14
"""The roundoff in a period's cost, within which the incumbent counts as optimal."""


ARGUMENT_COUNT = 25


def main(address: Any, shape: Any) -> None:
    """Run a `THREAD_TASK`, which follows the arrays of `UnitTables`, `BatchArrays`, `Workspace`."""
    tables, batch, workspace, task = read_arguments(address, shape)
    # `max` proves to the compiler that the step is not zero, for which `range` would raise.
    for index in range(task.first_unit, len(tables.units), max(task.stride, 1)):
        if not can_reuse_incumbent(tables, task.hours, batch, index):
            batch.status[index] = _solve_unit(tables, task.hours, batch, index, workspace)


@njit(inline="always")  # `carray` needs the compiler flags of `main`, which a kernel lacks.
def read_arguments(address: Any, shape: Any) -> tuple[UnitTables, BatchArrays, Workspace, Record]:
    """Return the first `ARGUMENT_COUNT` arrays of a call."""
    tables = UnitTables(
        carray(address[0], shape[0][:1], records.UNIT),
        carray(address[1], shape[1][:1], records.LIMITS),
        carray(address[2], shape[2][:1], records.STARTUP_CATEGORY),
        carray(address[3], shape[3][:1], records.KNOT),
        carray(address[4], shape[4][:1], records.OFFER),
    )
    batch = BatchArrays(
        carray(address[5], shape[5][:3], np.float64),
        carray(address[6], shape[6][:4], np.float64),
        carray(address[7], shape[7][:4], np.float64),
        carray(address[8], shape[8][:3], np.float64),
        carray(address[9], shape[9][:2], np.int32),
        carray(address[10], shape[10][:1], np.float64),
        carray(address[11], shape[11][:1], np.intp),
        carray(address[12], shape[12][:2], np.float64),
        carray(address[13], shape[13][:2], np.float64),
    )
    workspace = Workspace(
        carray(address[14], shape[14][:1], records.STAGE),
        carray(address[15], shape[15][:1], records.COST_TO_GO),
        carray(address[16], shape[16][:1], records.LABEL),
        carray(address[17], shape[17][:1], records.RUN),
        carray(address[18], shape[18][:2], records.KNOT),
        carray(address[19], shape[19][:2], records.KNOT),
        carray(address[20], shape[20][:2], records.KNOT),
        carray(address[21], shape[21][:2], records.ALLOCATION),
        tables.offers,
        carray(address[23], shape[23][:2], np.float64),
    )
    return tables, batch, workspace, carray(address[24], 1, records.THREAD_TASK)[0]


@kernel
def _solve_unit(
    tables: UnitTables, hours: float, batch: BatchArrays, index: int, workspace: Workspace
) -> int:
    """Write the optimal schedule of unit `index` and its cost into `batch`. Return its status."""
    unit = tables.units[index]
    load_unit(tables, hours, batch, index, workspace)
    categories = tables.categories[unit.first_category :]
    status = _optimize_schedule(
        unit, categories, hours, workspace, batch.on[index], batch.outputs[index, 0]
    )
    if status == records.SOLVED:
        write_answer(tables, hours, batch, index, workspace)
    return records.SCRATCH_EXHAUSTED if workspace.stages[-1].is_truncated else status


@kernel
def load_unit(
    tables: UnitTables, hours: float, batch: BatchArrays, index: int, workspace: Workspace
) -> None:
    """Write the stages, the net costs and the allocations of unit `index` into `workspace`."""
    unit = tables.units[index]
    load_limits(unit, tables.limits, hours, workspace.stages)
    load_net_costs(unit, tables, batch.prices[index], hours, workspace)
    if unit.offer_count > 0:
        reserves.load_allocations(unit, tables.offers, batch.prices[index], hours, workspace)
    if batch.kinks.size:
        for period in range(batch.on.shape[1]):
            kinks, weights = batch.kinks[index, 0, period], batch.weights[index, 0, period]
            offline_output = -get_limits(unit, tables.limits, period).offline_consumption
            net_cost = workspace.net_costs[period]
            add_proximal_term(kinks, weights, offline_output, net_cost, workspace.scratch)


@kernel
def write_answer(
    tables: UnitTables, hours: float, batch: BatchArrays, index: int, workspace: Workspace
) -> None:
    """Write the reserves, the states and the costs of unit `index`, given its `on` and power."""
    unit = tables.units[index]
    on, outputs = batch.on[index], batch.outputs[index]
    _complete_outputs(unit, tables.limits, workspace.stages, on, outputs)
    states, costs = batch.states[index], batch.period_costs[index]
    cost = _write_states(tables, unit, hours, workspace.stages, on, outputs[0], states, costs)
    if unit.offer_count > 0:
        cost += reserves.allocate_reserves(hours, workspace, on, outputs, costs)
    batch.costs[index] = cost


@kernel
def can_reuse_incumbent(tables: UnitTables, hours: float, batch: BatchArrays, index: int) -> bool:
    """Return whether the previous answer for unit `index` holds for this query too."""
    is_comparable = batch.status[index] == records.SOLVED and not batch.kinks.size
    has_no_offers = tables.units[index].offer_count == 0
    return is_comparable and has_no_offers and _is_incumbent_optimal(tables, hours, batch, index)


@kernel
def _is_incumbent_optimal(tables: UnitTables, hours: float, batch: BatchArrays, index: int) -> bool:
    """Return whether the unit's previous schedule is provably still optimal, as it usually is.

    The proof is a forward recursion without ramp limits, minimum times or cold starts. `if_on` and
    `if_off` are its minimum values so far by final state, minus the incumbent's value so far.
    """
    unit = tables.units[index]
    prices, outputs = batch.prices[index], batch.outputs[index]
    if_on, if_off = (0.0, inf) if unit.initial_on else (inf, 0.0)
    tolerance = 0.0
    for period, cost in enumerate(batch.period_costs[index]):
        limits = get_limits(unit, tables.limits, period)
        revenue = prices[0, period] * outputs[0, period]
        reserve_price = 0.0
        if unit.has_simple_reserve:
            reserve_price = max(prices[1, period], 0.0)
            revenue += reserve_price * outputs[1, period]
        curve = tables.knots[limits.first_knot :]
        min_net_cost = _minimize_net_cost(curve, prices[0, period] - reserve_price)
        min_net_cost -= reserve_price * limits.max_output
        hot_start = tables.categories[unit.first_category + unit.category_stride * period].cost
        incumbent_value = cost - hours * revenue
        if_on, if_off = min(if_on, if_off + hot_start), min(if_off, if_on + unit.shutdown_cost)
        if_on = inf if limits.forced == 0.0 else if_on + (hours * min_net_cost - incumbent_value)
        offline_cost = hours * prices[0, period] * limits.offline_consumption
        if_off = inf if limits.forced == 1.0 else if_off + (offline_cost - incumbent_value)
        tolerance += _COST_RELATIVE_TOLERANCE * abs(cost)
        if (if_on if batch.on[index, period] else if_off) < -tolerance:
            return False
    return bool(min(if_on, if_off) >= -tolerance)


@kernel
def _minimize_net_cost(curve: Records, price: float) -> float:
    """Return the minimum of `curve(power) − price · power`."""
    index = 0
    while curve[index].slope < price:
        index += 1
    return float(curve[index].y - price * curve[index].x)


@kernel
def _optimize_schedule(
    unit: Record,
    categories: Records,
    hours: float,
    workspace: Workspace,
    on: Commitment,
    power: Floats,
) -> int:
    """Write the optimal commitment and power. Return the status."""
    relaxation.load_period_values(workspace)
    relaxation.compute_cost_to_go(unit, categories, hours, workspace)
    if not relaxation.write_relaxed_commitment(unit, categories, hours, workspace, on):
        return records.INFEASIBLE
    if relaxation.write_relaxed_dispatch(workspace, on, power):
        return records.SOLVED
    value = search.dispatch_commitment(workspace, on, power)
    if value == -inf:
        return records.POOL_EXHAUSTED
    value += sum_transition_costs(unit, categories, hours, on)
    downtime = search.search_commitments(unit, categories, hours, value, workspace, workspace)
    if downtime == search.POOL_OVERFLOW:
        return records.POOL_EXHAUSTED
    if downtime != NO_PERIOD and search.backtrack_commitment(workspace.labels, downtime, on):
        value = search.dispatch_commitment(workspace, on, power)
    if value == -inf:
        return records.POOL_EXHAUSTED
    return records.SOLVED if value < inf else records.INFEASIBLE


@kernel
def _complete_outputs(
    unit: Record, limits: Records, stages: Records, on: Commitment, outputs: Floats
) -> None:
    """Clip the power `outputs[0]` to its limits, and give all headroom to the simple reserve."""
    power = outputs[0]
    for period in range(len(on)):
        current = get_limits(unit, limits, period)
        if not on[period]:
            outputs[:, period] = 0.0
            power[period] -= current.offline_consumption
            continue
        power[period] = min(max(power[period], current.min_output), current.max_output)
        if unit.has_simple_reserve:
            is_start = is_run_start(on, period)
            _, _, capacity = get_power_limits(stages[period], is_start, is_run_end(on, period))
            if not is_start:
                capacity = min(capacity, power[period - 1] + stages[period].ramp_up)
            outputs[1, period] = max(capacity - power[period], 0.0)


@kernel
def _write_states(
    tables: UnitTables,
    unit: Record,
    hours: float,
    stages: Records,
    on: Commitment,
    power: Floats,
    states: Floats,
    costs: Floats,
) -> float:
    """Write the per-period states and costs of `Seams`, and return the total cost.

    When off, the state is −1 minus the hours off, capped where they stop mattering. When on, it is
    4 times the remaining minimum up periods, plus 2 if a shutdown follows, or else plus the power
    as a fraction of the maximum if a ramp limit can bind.
    """
    categories = tables.categories[unit.first_category :]
    max_hours_off = max(hours * unit.min_down, categories[unit.category_count - 1].hours_off)
    total_cost = 0.0
    was_on = unit.initial_on
    downtime_start = NO_PERIOD
    earliest_end = 0
    for period in range(len(on)):
        hours_off = compute_hours_off(unit, hours, downtime_start, period)
        if on[period]:
            limits = get_limits(unit, tables.limits, period)
            cost = hours * evaluate_function(tables.knots[limits.first_knot :], power[period])
            cost += 0.0 if was_on else get_startup_cost(unit, categories, period, hours_off)
            if is_run_start(on, period):
                earliest_end = stages[period].earliest_end
            state = 4.0 * max(earliest_end - period, 0)
            if is_run_end(on, period):
                state += 2.0
            elif _can_ramps_bind(
                limits, get_limits(unit, tables.limits, period + 1), stages[period + 1]
            ):
                state += power[period] / limits.max_output if limits.max_output > 0 else 0.0
        elif was_on:
            cost = unit.shutdown_cost
            state = -1.0 - min(hours, max_hours_off)
            downtime_start = period
        else:
            cost = 0.0
            state = -1.0 - min(hours_off + hours, max_hours_off)
        states[period], costs[period] = state, cost
        was_on = on[period] != 0
        total_cost += cost
    return total_cost


@kernel
def _can_ramps_bind(current: Record, following: Record, next_stage: Record) -> bool:
    return bool(
        next_stage.ramp_up < following.max_output - current.min_output
        or next_stage.ramp_down < current.max_output - following.min_output
    )
