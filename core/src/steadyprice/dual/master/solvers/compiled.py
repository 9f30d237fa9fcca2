"""The numba interior-point solver, for master QPs with few rows."""

import logging

import numpy as np

from steadyprice.arrays import Mask
from steadyprice.dual.master.kernels import load_kernels, records
from steadyprice.dual.master.qp import LARGE_DECREASE_FACTOR, MasterQp, QpSolution
from steadyprice.dual.master.solvers.sifting import get_cheaper_bounds, solve_by_sifting

logger = logging.getLogger(__name__)

MAX_ROWS = 1500
"""The kernels need a dense square matrix of this size, though they use only its envelope."""

MAX_ROWS_WITH_NETWORK = 300
"""With flow constraints, the envelope is the full matrix."""

MAX_FLOPS = 8e6
"""Multiplications to form and factorize the normal matrix, above which BLAS is faster."""

RESIDUAL_TOLERANCE = 1e-9
"""The row residual, relative to `row_scale`, that is accepted near the optimum on a network."""


def solve_qp(qp: MasterQp, is_fixed: Mask) -> QpSolution | None:
    """Solve `qp`. Return None on failure, or if it has many rows, cones, parents or large cuts."""
    has_large_cuts = qp.typical_values[: qp.grouped_count].min(initial=1.0) != 1
    max_rows = MAX_ROWS if qp.space.is_full else MAX_ROWS_WITH_NETWORK
    is_supported = not (qp.cones or has_large_cuts) and qp.group_parents is None
    if not is_supported or qp.space.size > max_rows or load_kernels() is None:
        return None
    if qp.space.is_full:
        return _run_kernels(qp, is_fixed)
    # Sifting first avoids multiplying the fixed columns by the PTDF matrix.
    solution = solve_by_sifting(_run_kernels, qp, is_fixed)
    return solution if solution is not None and _is_accurate(qp, solution) else None


def _is_accurate(qp: MasterQp, solution: QpSolution) -> bool:
    """Return whether the row residuals are small enough, which matters only near the optimum.

    The kernels do no iterative refinement. The residual of a flow constraint counts as an overload,
    whose cost could keep the stopping test from passing.
    """
    if qp.compute_objective(*solution) > LARGE_DECREASE_FACTOR * qp.absolute_gap:
        return True
    activities = qp.space.restrict(qp.columns.transpose() @ solution.x)
    residual = np.abs(qp.rhs - activities - qp.space.metric @ solution.y / qp.step).max()
    if residual <= RESIDUAL_TOLERANCE * qp.row_scale:
        return True
    logger.info("The master solver kernels left a row residual of %.3g MWh", residual)
    return False


def _run_kernels(qp: MasterQp, is_fixed: Mask | None = None) -> QpSolution | None:
    """Solve `qp` in one kernel call, which sifts the variables in `is_fixed` itself."""
    kernels = load_kernels()
    assert kernels is not None
    columns = qp.restrict_columns()
    variable_count, row_count = columns.shape
    arrays = records.QpArrays(
        entry_variables=columns.rows,
        entry_rows=columns.columns,
        entry_values=columns.values,
        cost=qp.cost,
        quadratic=qp.quadratic,
        lower=qp.lower,
        upper=qp.upper,
        typical_values=qp.typical_values,
        group_indices=qp.group_indices,
        metric=qp.space.dense_metric,
        rhs=qp.rhs,
        is_strict_row=qp.space.is_strict_row,
        is_fixed=np.zeros(variable_count, bool) if is_fixed is None else is_fixed.copy(),
        x=get_cheaper_bounds(qp),
        y=np.empty(row_count),
        revenues=np.empty(variable_count),
        sorted_entries=np.empty(len(columns.values), records.ENTRY),
        column_ends=np.empty(variable_count, np.intp),
    )
    # Differencing at most doubles the entries, and the kernels write one past the last.
    max_entries = 2 * len(columns.values) + 1
    workspace = records.Workspace(
        entries=np.empty(max_entries, records.ENTRY),
        variables=np.empty(variable_count, records.VARIABLE),
        bounds=np.empty(2 * variable_count, records.BOUND),
        groups=np.empty(variable_count, records.GROUP),
        group_rows=np.empty(max_entries, records.GROUP_ROW),
        metric=np.empty((row_count, row_count)),
        normal_matrix=np.empty((row_count, row_count)),
        **{name: np.empty(row_count) for name in ("rhs", "y", "metric_y", "residual", "y_delta")},
        row_ends=np.empty(row_count, np.intp),
        bandwidth=np.array([1 if qp.space.is_full else row_count], np.intp),
    )
    inputs = (qp.offset, qp.step, qp.objective_scale, qp.absolute_gap, qp.relative_gap, MAX_FLOPS)
    scalars = np.array([(*inputs, False, False)], records.QP_SCALARS)
    kernels.bind([np.array([records.SOLVE_QP]), *arrays, *workspace, scalars])()
    if scalars["is_solved"][0]:
        return QpSolution(arrays.x, arrays.y)
    if not scalars["exceeds_max_flops"][0]:
        logger.info("The master solver kernels failed on a QP with %d rows", row_count)
    return None
