"""Scaling of a formulation whose variables have unknown units of measure."""

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Indices
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.expression import Expression
from steadyprice.formulation.problem import Formulation, get_constraint_coo, get_output_coo

_REGULARIZATION = 1e-9
"""The weight that keeps a factor at 1 if no output or integer variable determines it."""


def scale_formulation(
    problem: Formulation, port_factors: Floats, cost_factor: float
) -> Formulation:
    """Return an equivalent problem with its outputs and cost divided by the given factors.

    Rows and continuous variables are equilibrated by powers of two. Integer variables and the
    named series keep their values.
    """
    outputs = get_output_coo(problem)
    output_factors = np.repeat(port_factors, outputs.shape[0] // len(port_factors))
    outputs = evolve(outputs, values=outputs.values / output_factors[outputs.rows])
    row_factors, column_factors = _compute_factors(evolve(problem, outputs=outputs))
    matrix = get_constraint_coo(problem)
    matrix_values = matrix.values * column_factors[matrix.columns] / row_factors[matrix.rows]
    return evolve(
        problem,
        cost=problem.cost * column_factors / cost_factor,
        quadratic=problem.quadratic * column_factors**2 / cost_factor,
        offset=problem.offset / cost_factor,
        lower=problem.lower / column_factors,
        upper=problem.upper / column_factors,
        matrix=evolve(matrix, values=matrix_values),
        row_lower=problem.row_lower / row_factors,
        row_upper=problem.row_upper / row_factors,
        outputs=evolve(outputs, values=outputs.values * column_factors[outputs.columns]),
        series={
            name: _scale_columns(series, column_factors) for name, series in problem.series.items()
        },
        named_rows={
            name: _scale_columns(rows, 1 / row_factors) for name, rows in problem.named_rows.items()
        },
    )


def _scale_columns(expression: Expression, column_factors: Floats) -> Expression:
    coefficients = expression.coefficients * column_factors[expression.columns]
    return evolve(expression, coefficients=coefficients)


def _compute_factors(problem: Formulation) -> tuple[Floats, Floats]:
    """Return the Curtis-Reid scaling factors of the rows and of the columns.

    They minimize the sum of the squared logarithms of the scaled entries of `matrix` and `outputs`.
    The factors of the outputs and of integer variables are fixed at 1.
    """
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import spsolve

    row_count = len(problem.row_lower)
    unknown_count = row_count + problem.size
    if unknown_count == 0:
        return np.empty(0), np.empty(0)
    blocks = [CooMatrix.from_matrix(problem.matrix), CooMatrix.from_matrix(problem.outputs)]
    entries = CooMatrix.stack(blocks, offset_rows=True, offset_columns=False)
    column_groups = _group_columns(problem)
    is_nonzero = entries.values != 0
    rows = entries.rows[is_nonzero]
    groups = column_groups[entries.columns[is_nonzero]]
    is_fixed_group = np.bincount(column_groups, problem.integer, problem.size) > 0
    has_free_row = np.flatnonzero(rows < row_count)
    has_free_column = np.flatnonzero(~is_fixed_group[groups])
    signs = np.repeat([1.0, -1.0], [len(has_free_row), len(has_free_column)])
    equations = np.concatenate([has_free_row, has_free_column])
    unknowns = np.concatenate([rows[has_free_row], row_count + groups[has_free_column]])
    design = csc_array((signs, (equations, unknowns)), shape=(len(rows), unknown_count))
    normal_matrix = csc_array(design.T @ design + _REGULARIZATION * eye_array(unknown_count))
    logarithms = np.log2(np.abs(entries.values[is_nonzero]))
    factors = np.exp2(np.round(spsolve(normal_matrix, design.T @ logarithms)))
    return factors[:row_count], factors[row_count + column_groups]


def _group_columns(problem: Formulation) -> Indices:
    """Return a label for each variable. Those of one cone share a label, and thus a factor."""
    labels = np.arange(problem.size)
    for cone in problem.cones:
        labels[np.isin(labels, labels[cone])] = labels[cone[0]]
    return labels
