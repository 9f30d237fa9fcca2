"""The LPs and MILPs that tie the series of a formulation to given values."""

import logging
import time
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Case
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.formulation import Expression, Formulation, load_highs
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.expression import stack_coefficients
from steadyprice.formulation.problem import get_constraint_coo, get_output_coo
from steadyprice.formulation.solvers import run_highs
from steadyprice.recovery.dispatch import (
    FEASIBILITY_TOL_MW,
    LIMITS_PER_ROUND,
    EconomicDispatchSolver,
)
from steadyprice.recovery.pooling import Pooling
from steadyprice.recovery.reduction import PRESOLVE_TOL, presolve

logger = logging.getLogger(__name__)

INTEGRALITY_TOL = 1e-6

MILP_REL_GAP = 1e-6

MILP_TIMEOUT_SECONDS = 60.0
"""After this time, the best commitments found are used although cheaper ones may exist."""


def tie_series(
    problem: Formulation, expressions: Sequence[Expression], values: Floats, tolerances: Floats
) -> Formulation:
    """Add a row `expression − increase + decrease = value` for each entry of `expressions`.

    The increases and then the decreases are appended as variables, at a cost of one.

    Args:
        problem: Its variables stay first.
        expressions: Vectors in those variables.
        values: The target of each entry, of shape (entries,).
        tolerances: The upper bound of its increase and its decrease, of the same shape.
    """
    count = len(values)
    size = problem.size + 2 * count
    series = stack_coefficients(list(expressions), size)
    entries = np.arange(count)
    ties = CooMatrix(
        np.concatenate([series.rows, entries, entries]),
        np.concatenate([series.columns, np.arange(problem.size, size)]),
        np.concatenate([series.values, np.repeat([-1.0, 1.0], count)]),
        (count, size),
    )
    constants = np.concatenate([np.empty(0), *(expression.constant for expression in expressions)])
    outputs = get_output_coo(problem)
    return evolve(
        problem,
        cost=np.append(problem.cost, np.ones(2 * count)),
        quadratic=np.pad(problem.quadratic, (0, 2 * count)),
        lower=np.pad(problem.lower, (0, 2 * count)),
        upper=np.concatenate([problem.upper, tolerances, tolerances]),
        integer=np.pad(problem.integer, (0, 2 * count)),
        matrix=CooMatrix.stack(
            [get_constraint_coo(problem), ties], offset_rows=True, offset_columns=False
        ),
        row_lower=np.append(problem.row_lower, values - constants),
        row_upper=np.append(problem.row_upper, values - constants),
        outputs=CooMatrix(outputs.rows, outputs.columns, outputs.values, (outputs.shape[0], size)),
    )


def solve_market(
    problem: Formulation, case: Case, deadline: float, limit_keys: Indices = NO_LIMIT_KEYS
) -> tuple[Floats, Indices] | None:
    """Minimize `problem` subject to the balances and flow limits of `case`.

    The MILP is solved only if the optimum of its relaxation is fractional.

    Args:
        problem: The suppliers, with one port for each series.
        case: The scaled case.
        deadline: The `time.time()` at which to stop.
        limit_keys: The flow limits to start with.

    Returns:
        The variables and the keys of the binding flow limits, or None if `problem` is infeasible.

    Raises:
        TimeoutError: There is neither a solution nor a proof of infeasibility in time.
    """
    presolved = presolve(problem)
    reduced = presolved.formulation
    if not _is_integral(presolved.fixed[problem.integer]):
        return None
    demand = case.demand - (problem.outputs @ presolved.fixed).reshape(case.demand.shape)
    solver = EconomicDispatchSolver(reduced.relaxed(), case, demand, np.zeros(demand.shape))
    if (dispatch := solver.solve(limit_keys, deadline)) is None:
        if time.time() >= deadline:
            raise TimeoutError
        return None
    if _is_integral(dispatch.values[reduced.integer], PRESOLVE_TOL):
        return presolved.expand(dispatch.values), dispatch.limits

    logger.info("Choosing %d commitments that the schedule leaves open", reduced.integer.sum())
    limit_keys = dispatch.limits
    while True:
        pooling = Pooling(case, limit_keys)
        values = solve_linearized(pooling.serving(pooling.supplying(reduced), demand), deadline)
        if values is None:
            return None
        values = values[: reduced.size]
        if case.grid is None:
            break
        withdrawals = demand - (reduced.outputs @ values).reshape(demand.shape)
        violated_keys = case.grid.find_violated(
            withdrawals, limit_keys, FEASIBILITY_TOL_MW, LIMITS_PER_ROUND
        )
        if not len(violated_keys):
            break
        limit_keys = np.union1d(limit_keys, violated_keys)
    commitment = np.rint(presolved.expand(values)[problem.integer]).astype(np.int32)
    return solve_market(problem.committed(commitment), case, deadline, limit_keys)


def solve_linearized(problem: Formulation, deadline: float) -> Floats | None:
    """Solve `problem` without its cones and quadratic costs. Return None if it is infeasible.

    Raises:
        TimeoutError: There is no solution by `deadline`, or within `MILP_TIMEOUT_SECONDS`.
    """
    solver = load_highs(evolve(problem, quadratic=np.zeros(problem.size), cones=()))
    solver.setOptionValue("mip_rel_gap", MILP_REL_GAP)
    solver.setOptionValue("mip_feasibility_tolerance", 1e-7)
    run_highs([solver], min(deadline, time.time() + MILP_TIMEOUT_SECONDS))
    status = solver.getModelStatus().name
    if status == "kTimeLimit":
        if not (problem.integer.any() and solver.getSolution().value_valid):
            raise TimeoutError
        logger.warning("The inferred commitments are feasible, but not proven to be the cheapest")
    elif status != "kOptimal":
        return None
    return np.array(solver.getSolution().col_value)


def _is_integral(values: Floats, tolerance: float = INTEGRALITY_TOL) -> bool:
    return bool((np.abs(values - np.rint(values)) <= tolerance).all())
