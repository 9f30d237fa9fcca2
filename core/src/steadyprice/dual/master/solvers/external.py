"""General-purpose solvers of the master QP: PIQP, and Clarabel for cones and as the last resort."""

import logging
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from steadyprice.dual.master.problem import NO_PARENT
from steadyprice.dual.master.qp import MasterQp, QpSolution
from steadyprice.formulation import Formulation, Solution
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.solvers import solve_with_clarabel, solve_with_piqp

logger = logging.getLogger(__name__)

MAX_PIQP_FLOPS = 4e7
"""About two seconds of work, during which PIQP ignores the deadline and Ctrl-C."""

MAX_PIQP_TWO_STAGE_VARIABLES = 1_000
"""Beyond this size, `interior_point` is faster on a QP with parents."""

MIN_TOLERANCE = 1e-11
MAX_TOLERANCE = 1e-8
"""The range of the feasibility tolerance on the scaled QP."""

CONE_UNIT = 1e3
"""The unit of a cone's variables, relative to that of the other energy variables.

A cone's norm sums over the horizon and can exceed the demand. Unless it is scaled to below one,
Clarabel loses primal feasibility near the optimum.
"""

MAX_CONE_TOLERANCE = 1e-10
"""The loosest tolerance with cones, as `CONE_UNIT` multiplies their residuals."""


def solve_qp_with_piqp(qp: MasterQp) -> QpSolution | None:
    """Solve `qp` with PIQP. Return None if it has cones, or if `interior_point` would be faster.

    PIQP needs each column multiplied by the PTDFs of its periods, which `interior_point` avoids.
    But that method has dense factors, and a fixed overhead for each solve.
    """
    if qp.cones or (qp.group_parents is not None and len(qp.cost) > MAX_PIQP_TWO_STAGE_VARIABLES):
        return None
    columns = qp.restrict_columns()
    interior_point_flops = _count_flops(qp.columns) + qp.space.size**3 / 1000 + 1e6
    if _count_flops(columns) > min(interior_point_flops, MAX_PIQP_FLOPS):
        return None
    qp.check_deadline()
    return _solve_scaled(qp, columns, solve_with_piqp, "piqp")


def solve_qp_with_clarabel(qp: MasterQp) -> QpSolution | None:
    """Solve `qp` with Clarabel. Return None on failure."""
    solve = partial(solve_with_clarabel, time_limit=qp.deadline - time.time())
    if (solution := _solve_scaled(qp, qp.restrict_columns(), solve, "clarabel")) is None:
        qp.check_deadline()
    return solution


def _count_flops(columns: CooMatrix) -> float:
    counts = np.bincount(columns.rows).astype(float)
    return float(counts @ counts)


def _solve_scaled(
    qp: MasterQp,
    columns: CooMatrix,
    solve: Callable[[Formulation, float, float], Solution | None],
    name: str,
) -> QpSolution | None:
    """Scale `qp` to magnitudes near 1, solve it, and unscale the solution.

    A solution that the solver flags as inaccurate is accepted, since it only proposes a trial point
    and the caller checks its rows. `columns` are those of `qp` over the restricted rows.
    """
    space = qp.space
    variable_count = len(qp.cost)
    row_unit = 0.1 * qp.row_scale
    cost_unit = qp.objective_scale / space.price_count * 5
    group_count = int(qp.group_indices.max(initial=-1)) + 1
    scales = np.where(np.arange(variable_count) < qp.grouped_count, qp.typical_values, row_unit)
    for cone in qp.cones:
        scales[cone] *= CONE_UNIT
    factor = space.metric_factor
    zeros = np.zeros(factor.shape[0])
    members = np.arange(qp.grouped_count)
    values = columns.values * scales[columns.rows] / row_unit
    group_parents = (
        np.full(group_count, NO_PARENT) if qp.group_parents is None else qp.group_parents
    )
    children = np.flatnonzero(group_parents >= 0)
    parents = group_parents[children]
    group_rows = space.size + np.append(qp.group_indices, children)
    matrix = CooMatrix(
        np.concatenate([columns.columns, factor.columns, group_rows]),
        np.concatenate([columns.rows, variable_count + factor.rows, members, parents]),
        np.concatenate([values, factor.values, scales[members], -scales[parents]]),
        (space.size + group_count, variable_count + len(zeros)),
    )
    rhs = np.append(qp.rhs / row_unit, (group_parents < 0).astype(float))
    formulation = Formulation(
        cost=np.append(qp.cost * scales, zeros) / cost_unit,
        quadratic=np.append(qp.quadratic * scales**2, zeros + qp.step * row_unit**2) / cost_unit,
        lower=np.append(qp.lower / scales, zeros - np.inf),
        upper=np.append(qp.upper / scales, zeros + np.inf),
        integer=np.zeros(matrix.shape[1], bool),
        matrix=matrix,
        row_lower=rhs,
        row_upper=rhs,
        cones=qp.cones,
        outputs=matrix,
    )
    gap = max(qp.absolute_gap / cost_unit, MIN_TOLERANCE)
    max_tolerance = MAX_CONE_TOLERANCE if qp.cones else MAX_TOLERANCE
    solution = solve(formulation, min(gap, max_tolerance), gap)
    if solution is None:
        logger.info("The master solver %s failed on a QP with %d rows", name, space.size)
        return None
    x = np.clip(scales * solution.values[:variable_count], qp.lower, qp.upper)
    return QpSolution(x, cost_unit / row_unit * solution.duals[: space.size])
