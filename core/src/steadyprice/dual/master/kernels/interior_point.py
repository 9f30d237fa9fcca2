"""Sifting around Mehrotra's interior-point method.

These are the algorithms of `solvers.sifting` and `solvers.interior_point`, without allocation.
"""

from math import inf, isfinite

from steadyprice.compiled import kernel
from steadyprice.dual.master.kernels import assembly, newton, records
from steadyprice.dual.master.kernels.records import QpArrays, Records, Workspace

_STRICT_ROW_TOLERANCE = 1e-10
"""The residual that a strict row may keep, relative to the sum of its terms' magnitudes."""


@kernel
def solve_by_sifting(qp: QpArrays, workspace: Workspace, scalars: Records) -> bool:
    """Write the solution into `qp`. Return False on failure, or if `max_flops` is exceeded."""
    assembly.sort_entries(qp)
    assembly.write_metric(qp.metric, scalars.step, workspace.bandwidth[0], workspace.metric)
    while True:
        objective = _solve_restricted_qp(qp, workspace, scalars)
        if objective == inf:
            return False
        qp.revenues[:] = 0.0
        for index, value in enumerate(qp.entry_values):
            qp.revenues[qp.entry_variables[index]] += value * qp.y[qp.entry_rows[index]]
        allowed_gain = records.SIFTING_GAP_FRACTION * scalars.relative_gap * abs(objective)
        if _price_fixed_variables(qp, 1.0, False) <= max(scalars.absolute_gap, allowed_gain):
            return True
        freed_gain = _price_fixed_variables(qp, 1.0, True)
        freed_gain += _price_fixed_variables(qp, records.SIFTING_LOOKAHEAD, True)
        if not freed_gain > 0:
            return False


@kernel
def _price_fixed_variables(qp: QpArrays, y_factor: float, should_free: bool) -> float:
    """Return a bound on what freeing the fixed variables gains at the multipliers `y_factor * y`.

    With `should_free`, those with a positive gain are freed.
    """
    total_gain = group_cost = 0.0
    for index, x in enumerate(qp.x):
        reduced_cost = qp.cost[index] - y_factor * qp.revenues[index]
        if index < len(qp.group_indices):
            if index == 0 or assembly.is_last_in_group(qp.group_indices, index - 1):
                group_cost = _compute_group_cost(qp, y_factor, index)
            gain = group_cost - reduced_cost
        else:
            gain = reduced_cost * (x - (qp.upper[index] if reduced_cost < 0 else qp.lower[index]))
        if qp.is_fixed[index] and gain > 0:
            total_gain += gain
            qp.is_fixed[index] = not should_free
    return total_gain


@kernel
def _compute_group_cost(qp: QpArrays, y_factor: float, member: int) -> float:
    """Return the x-weighted mean reduced cost of the group that starts with `member`."""
    total = 0.0
    while True:
        total += qp.x[member] * (qp.cost[member] - y_factor * qp.revenues[member])
        if assembly.is_last_in_group(qp.group_indices, member):
            return float(total)
        member += 1


@kernel
def _solve_restricted_qp(qp: QpArrays, buffers: Workspace, scalars: Records) -> float:
    """Optimize the free variables. Return the objective, or infinity on failure."""
    variable_count, group_count = assembly.select_variables(qp, buffers)
    variables = buffers.variables[:variable_count]
    flops = assembly.write_columns(qp, variables, buffers.entries)
    bounds = buffers.bounds[: assembly.write_bounds(qp, variables, buffers.bounds)]
    workspace = Workspace(
        buffers.entries,
        variables,
        bounds,
        buffers.groups[:group_count],
        buffers.group_rows,
        buffers.metric,
        buffers.normal_matrix,
        buffers.rhs,
        buffers.y,
        buffers.metric_y,
        buffers.residual,
        buffers.y_delta,
        buffers.row_ends,
        buffers.bandwidth,
    )
    assembly.write_rhs(qp, workspace.rhs)
    assembly.write_group_rows(workspace)
    if flops + assembly.write_envelope(workspace) > scalars.max_flops:
        scalars.exceeds_max_flops = True
        return inf
    _set_initial_point(qp, workspace, scalars)
    return _follow_central_path(qp, workspace, scalars)


@kernel
def _set_initial_point(qp: QpArrays, workspace: Workspace, scalars: Records) -> None:
    """Set the costs, and an interior point near the central path."""
    barrier = scalars.objective_scale / max(len(workspace.bounds), 1)
    regularization = records.PRIMAL_REGULARIZATION * scalars.objective_scale
    for variable in workspace.variables:
        variable.cost, variable.quadratic = qp.cost[variable.index], qp.quadratic[variable.index]
        lower, upper = qp.lower[variable.index], qp.upper[variable.index]
        margin = qp.typical_values[variable.index]
        variable.regularization = regularization / (margin * margin)
        cheaper_bound = 0.0
        if upper - lower < inf:
            margin = max(margin, barrier / abs(variable.cost))
            cheaper_bound = upper if variable.cost < 0 else lower
        margin = min(margin, 0.5 * (upper - lower))
        variable.x = min(max(cheaper_bound, lower + margin), upper - margin)
        if variable.kind == records.PAIRED:
            reduced_cost = max(variable.cost, 0.0) + 2 * barrier
            partner_reduced_cost = max(qp.cost[variable.partner], 0.0) + 2 * barrier
            variable.x = partner_reduced_cost / (reduced_cost + partner_reduced_cost)
            variable.cost -= qp.cost[variable.partner]
    for group in workspace.groups:
        members = workspace.variables[group.first_member : group.end_member]
        cost_shift = barrier * len(members)
        total = 0.0
        for variable in members:
            variable.x = 1.0 / (max(variable.cost, 0.0) + cost_shift)
            total += variable.x
        for variable in members:
            variable.x /= total
        group.multiplier = -barrier * total * cost_shift
    for bound in workspace.bounds:
        variable = workspace.variables[bound.variable]
        bound.slack = bound.sign * (variable.x - bound.limit)
        bound.multiplier = barrier / bound.slack + max(bound.sign * variable.cost, 0.0)
    workspace.y[:] = 0.0


@kernel
def _follow_central_path(qp: QpArrays, workspace: Workspace, scalars: Records) -> float:
    """Write the solution into `qp`. Return its objective, or infinity on failure."""
    infeasibility = 1.0
    for _ in range(records.MAX_NEWTON_STEPS):
        newton.compute_residuals(workspace)
        if infeasibility <= records.MAX_INFEASIBILITY:
            objective = scalars.offset + _write_solution(qp, workspace)
            gap = 0.0
            for bound in workspace.bounds:
                gap += bound.slack * bound.multiplier
            if not isfinite(objective + gap):
                break
            allowed_gap = max(scalars.absolute_gap, scalars.relative_gap * abs(objective))
            if max(gap, infeasibility * scalars.objective_scale) <= allowed_gap and (
                infeasibility < records.NEGLIGIBLE_INFEASIBILITY
                or _satisfies_strict_rows(qp, workspace, scalars.step)
            ):
                return float(objective)
        length = newton.take_newton_step(workspace)
        if not length > records.MIN_STEP_LENGTH:
            break
        infeasibility *= 1.0 - length
    return inf


@kernel
def _write_solution(qp: QpArrays, workspace: Workspace) -> float:
    """Copy the iterate into `qp`, and return its objective without the offset."""
    for variable in workspace.variables:
        lower, upper = assembly.get_bounds(qp, variable)
        qp.x[variable.index] = min(max(variable.x, lower), upper)
        if variable.kind == records.PAIRED:
            qp.x[variable.partner] = 1.0 - qp.x[variable.index]
    objective = next_y = 0.0
    for row in range(len(workspace.y) - 1, -1, -1):
        qp.y[row] = workspace.y[row] - next_y
        next_y = workspace.y[row]
        objective += 0.5 * workspace.y[row] * workspace.metric_y[row]
    for index, x in enumerate(qp.x):
        objective += x * (qp.cost[index] + 0.5 * qp.quadratic[index] * x)
    return objective


@kernel
def _satisfies_strict_rows(qp: QpArrays, workspace: Workspace, step: float) -> bool:
    activities = workspace.y_delta
    magnitudes = workspace.metric_y
    newton.multiply_banded(qp.metric, workspace.bandwidth[0], qp.y, activities)
    for row in range(len(activities)):
        activities[row] /= step
        magnitudes[row] = 0.0
    for index, value in enumerate(qp.entry_values):
        term = value * qp.x[qp.entry_variables[index]]
        activities[qp.entry_rows[index]] += term
        magnitudes[qp.entry_rows[index]] += abs(term)
    for row in range(len(activities)):
        tolerance = _STRICT_ROW_TOLERANCE * magnitudes[row]
        if qp.is_strict_row[row] and not abs(qp.rhs[row] - activities[row]) <= tolerance:
            return False
    return True
