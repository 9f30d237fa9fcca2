"""One predictor-corrector step, through the normal equations in the row multipliers y.

`solvers.interior_point` derives them. Symmetric matrices use only their upper triangle.
"""

from numba import uintp

from steadyprice.arrays import Floats, Indices
from steadyprice.compiled import kernel
from steadyprice.dual.master.kernels.records import (
    FRACTION_TO_BOUNDARY,
    GROUPED,
    Records,
    Workspace,
)

_DIAGONAL_SHIFT = 1e-14
"""The relative increase of the diagonal, which keeps dependent rows positive definite."""


@kernel
def compute_residuals(workspace: Workspace) -> None:
    """Set the weights and the residuals at the current iterate."""
    entries = workspace.entries
    variables = workspace.variables
    multiply_banded(workspace.metric, workspace.bandwidth[0], workspace.y, workspace.metric_y)
    for row in range(len(workspace.y)):
        workspace.residual[row] = workspace.rhs[row] - workspace.metric_y[row]
    for variable in variables:
        variable.weight = variable.quadratic + variable.regularization
        revenue = _dot_column(entries, variable, workspace.y)
        variable.residual = revenue - variable.cost - variable.quadratic * variable.x
        _add_column(entries, variable, -variable.x, workspace.residual)
    for bound in workspace.bounds:
        variables[bound.variable].weight += bound.multiplier / bound.slack
        variables[bound.variable].residual += bound.sign * bound.multiplier
    for variable in variables:
        variable.weight = 1 / variable.weight
    for group in workspace.groups:
        group.weight = 0.0
        group.residual = 1.0
        for member in range(group.first_member, group.end_member):
            group.weight += variables[member].weight
            group.residual -= variables[member].x
            variables[member].residual += group.multiplier


@kernel
def take_newton_step(workspace: Workspace) -> float:
    """Take Mehrotra's step after `compute_residuals`, and return its length."""
    _factorize_normal_matrix(workspace)
    for bound in workspace.bounds:
        bound.rhs = -bound.multiplier
    length = min(1.0, _compute_direction(workspace))

    gap = affine_gap = 0.0
    for bound in workspace.bounds:
        gap += bound.slack * bound.multiplier
        slack = bound.slack + length * bound.slack_delta
        affine_gap += slack * (bound.multiplier + length * bound.multiplier_delta)
    ratio = affine_gap / gap
    centring = ratio * ratio * affine_gap / len(workspace.bounds)
    for bound in workspace.bounds:
        bound.rhs += (centring - bound.slack_delta * bound.multiplier_delta) / bound.slack
    length = min(1.0, FRACTION_TO_BOUNDARY * _compute_direction(workspace))

    for variable in workspace.variables:
        variable.x += length * variable.delta
    for row in range(len(workspace.y)):
        workspace.y[row] += length * workspace.y_delta[row]
    for group in workspace.groups:
        group.multiplier += length * group.delta
    for bound in workspace.bounds:
        bound.slack += length * bound.slack_delta
        bound.multiplier += length * bound.multiplier_delta
    return length


@kernel
def _compute_direction(workspace: Workspace) -> float:
    """Set every delta for the bounds' `rhs`. Return the step length to the nearest bound."""
    entries = workspace.entries
    variables = workspace.variables
    for variable in variables:
        variable.rhs = variable.residual
    for bound in workspace.bounds:
        variables[bound.variable].rhs += bound.sign * bound.rhs
    _solve_primal_block(workspace)
    for row in range(len(workspace.y)):
        workspace.y_delta[row] = workspace.residual[row]
    for variable in variables:
        _add_column(entries, variable, -variable.delta, workspace.y_delta)
    _solve_factorized(workspace.normal_matrix, workspace.row_ends, workspace.y_delta)
    for variable in variables:
        variable.rhs += _dot_column(entries, variable, workspace.y_delta)
    _solve_primal_block(workspace)

    max_decrease_rate = 1e-9  # Keeps the result finite.
    for bound in workspace.bounds:
        bound.slack_delta = bound.sign * variables[bound.variable].delta
        slack_rate = bound.slack_delta / bound.slack
        bound.multiplier_delta = bound.rhs - bound.multiplier * slack_rate
        multiplier_rate = bound.multiplier_delta / bound.multiplier
        max_decrease_rate = max(max_decrease_rate, -slack_rate, -multiplier_rate)
    return 1 / max_decrease_rate


@kernel
def _solve_primal_block(workspace: Workspace) -> None:
    """Set the deltas of x and of the group multipliers, given each variable's `rhs`."""
    variables = workspace.variables
    for variable in variables:
        variable.delta = variable.weight * variable.rhs
    for group in workspace.groups:
        residual = group.residual
        for member in range(group.first_member, group.end_member):
            residual -= variables[member].delta
        group.delta = residual / group.weight
        for member in range(group.first_member, group.end_member):
            variable = variables[member]
            variable.delta = variable.weight * (variable.rhs + group.delta)


@kernel
def _factorize_normal_matrix(workspace: Workspace) -> None:
    """Set `normal_matrix` to the factors of the metric plus the scatter matrix of all columns."""
    matrix = workspace.normal_matrix
    size = len(workspace.y)
    for row in range(size):
        workspace.y_delta[row] = 0.0
        matrix[row, row : workspace.row_ends[row]] = 0.0
        for column in range(row, min(row + workspace.bandwidth[0] + 1, size)):
            matrix[row, column] = workspace.metric[row, column]
    for group in workspace.groups:
        _add_scatter_matrix(workspace, group)
    for variable in workspace.variables:
        if variable.kind != GROUPED:
            _add_outer_product(workspace.entries, variable, matrix)
    for row in range(size):
        matrix[row, row] *= 1 + _DIAGONAL_SHIFT
    factorize_envelope(matrix, workspace.row_ends)


@kernel
def _add_scatter_matrix(workspace: Workspace, group: Records) -> None:
    """Add `Σ w (c − m)(c − m)ᵀ` over a group's columns c, with weights w and weighted mean m.

    One weight is often far larger than the others, and its terms would cancel. So this adds the
    scatter among the lighter columns, and then that between their mean and the heaviest column.
    """
    entries = workspace.entries
    variables = workspace.variables
    rows = workspace.group_rows
    sums = workspace.y_delta  # Zero on entry and on exit.
    heaviest = group.first_member
    for member in range(group.first_member, group.end_member):
        if variables[member].weight > variables[heaviest].weight:
            heaviest = member
    lighter_weight = 0.0
    for member in range(group.first_member, group.end_member):
        if member != heaviest:
            lighter_weight += variables[member].weight
            _add_column(entries, variables[member], variables[member].weight, sums)
            _add_outer_product(entries, variables[member], workspace.normal_matrix)

    first, end = uintp(group.first_row), uintp(group.end_row)
    for index in range(first, end):
        rows[index].mean = sums[rows[index].row] / lighter_weight
        sums[rows[index].row] = 0.0
    _add_column(entries, variables[heaviest], 1.0, sums)
    for index in range(first, end):
        rows[index].deviation = sums[rows[index].row] - rows[index].mean
        sums[rows[index].row] = 0.0

    between_weight = lighter_weight * variables[heaviest].weight / group.weight
    for index in range(first, end):
        row = rows[index].row
        mean, deviation = lighter_weight * rows[index].mean, between_weight * rows[index].deviation
        for other_index in range(index, end):
            other = rows[other_index]
            workspace.normal_matrix[row, other.row] += (
                deviation * other.deviation - mean * other.mean
            )


@kernel
def _dot_column(entries: Records, variable: Records, vector: Floats) -> float:
    total = 0.0
    for index in range(variable.first_entry, variable.end_entry):
        total += entries[index].value * vector[entries[index].row]
    return total


@kernel
def _add_column(entries: Records, variable: Records, factor: float, vector: Floats) -> None:
    for index in range(variable.first_entry, variable.end_entry):
        vector[entries[index].row] += factor * entries[index].value


@kernel
def _add_outer_product(entries: Records, variable: Records, matrix: Floats) -> None:
    """Add the variable's weight times the outer product of its column."""
    end = uintp(variable.end_entry)
    for index in range(uintp(variable.first_entry), end):
        row = entries[index].row
        factor = variable.weight * entries[index].value
        for other in range(index, end):
            matrix[row, entries[other].row] += factor * entries[other].value


@kernel
def multiply_banded(matrix: Floats, bandwidth: int, vector: Floats, product: Floats) -> None:
    """Write `vector @ matrix` into `product`. Both triangles of the band must be stored."""
    product[:] = 0.0
    for row in range(len(vector)):
        factor = vector[row]
        end = uintp(min(row + bandwidth + 1, len(vector)))
        for column in range(uintp(max(row - bandwidth, 0)), end):
            product[column] += factor * matrix[row, column]


@kernel
def factorize_envelope(matrix: Floats, row_ends: Indices) -> None:
    """Factorize `matrix = Uᵀ D⁻¹ U` in place, with D the diagonal of U, which is stored inverted.

    Row i of U is `matrix[i] − Σ (U[k, i] / D[k]) U[k]` over k < i. To save loads and stores, four
    rows k are handled at once: a, b, c, d, with the factors p, q, r, s. So `row_ends` must be
    nondecreasing, and constant within each block of four rows.
    """
    first_block = 0
    for i in range(len(matrix)):
        while row_ends[first_block] <= i:
            first_block += 4
        row = matrix[i, i:]
        for k in range(first_block, i - 3, 4):
            a, b, c, d = matrix[k, i:], matrix[k + 1, i:], matrix[k + 2, i:], matrix[k + 3, i:]
            p, q = a[0] * matrix[k, k], b[0] * matrix[k + 1, k + 1]
            r, s = c[0] * matrix[k + 2, k + 2], d[0] * matrix[k + 3, k + 3]
            if p != 0 or q != 0 or r != 0 or s != 0:
                for offset in range(row_ends[k] - i):
                    row[offset] -= (p * a[offset] + q * b[offset]) + (r * c[offset] + s * d[offset])
        for k in range(i - i % 4, i):
            a, p = matrix[k, i:], matrix[k, i] * matrix[k, k]
            for offset in range(row_ends[k] - i):
                row[offset] -= p * a[offset]
        # Roundoff can leave a nonpositive pivot. That component of the solution is then zero.
        row[0] = 1 / row[0] if row[0] > 0 else 0.0


@kernel
def _solve_factorized(factors: Floats, row_ends: Indices, vector: Floats) -> None:
    """Overwrite the right-hand side `vector` with the solution, after `factorize_envelope`."""
    size = uintp(len(vector))
    for pivot in range(size):
        factor = vector[pivot] * factors[pivot, pivot]
        for row in range(pivot + uintp(1), uintp(row_ends[pivot])):
            vector[row] -= factor * factors[pivot, row]
    for solved_count in range(size):
        pivot = size - solved_count - uintp(1)
        total = vector[pivot]
        for column in range(pivot + uintp(1), uintp(row_ends[pivot])):
            total -= factors[pivot, column] * vector[column]
        vector[pivot] = total * factors[pivot, pivot]
