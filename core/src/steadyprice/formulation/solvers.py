"""Interfaces to HiGHS for linear problems, and to PIQP and Clarabel for convex ones."""

import logging
import math
import time
from collections.abc import Sequence
from functools import partial
from threading import Event
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats
from steadyprice.errors import SteadypriceError
from steadyprice.formulation.problem import Formulation, is_linear
from steadyprice.runtime.threads import run_interruptibly

if TYPE_CHECKING:
    from highspy import Highs, HighsCallbackEvent


logger = logging.getLogger(__name__)

CONE_STEP_FRACTION = 0.8
"""Clarabel's default of 0.99 comes so near a second-order cone's boundary that the primal residual
grows again, and the solve ends with a numerical error."""


@frozen(eq=False)
class Solution:
    """An optimum of a convex formulation.

    Attributes:
        values: The variables.
        duals: For each row, the derivative of the optimal cost with respect to its bounds.
        accurate: Whether the solver reached the tolerance. If not, the values are only
            approximate, and their cost is not a valid bound.
    """

    values: Floats
    duals: Floats
    accurate: bool = True


def solve_convex(
    formulation: Formulation, tolerance: float = 1e-9, gap: float = 0.0
) -> Solution | None:
    """Solve the continuous relaxation by PIQP or Clarabel. Return None if there is no optimum.

    Before taking the solution's cost as a bound, check that it is `accurate`.

    Args:
        formulation: The problem.
        tolerance: The accuracy of the rows and of the objective, both absolute and relative.
        gap: An absolute duality gap that is also accepted.
    """
    arguments = formulation, tolerance, max(gap, tolerance)
    solution = None if formulation.cones else solve_with_piqp(*arguments)
    return solution or solve_with_clarabel(*arguments)


def solve_with_piqp(problem: Formulation, tolerance: float, gap: float) -> Solution | None:
    """Solve a problem without cones by PIQP. The arguments are those of `solve_convex`."""
    import piqp
    from scipy.sparse import csc_matrix, diags_array

    is_equality = problem.row_lower == problem.row_upper
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = tolerance
    settings.eps_duality_gap_abs = gap
    settings.eps_rel = settings.eps_duality_gap_rel = tolerance
    settings.max_iter = 100
    solver.setup(
        csc_matrix(diags_array(problem.quadratic)),
        problem.cost,
        csc_matrix(problem.matrix[is_equality]),
        problem.row_upper[is_equality],
        csc_matrix(problem.matrix[~is_equality]),
        problem.row_lower[~is_equality],
        problem.row_upper[~is_equality],
        problem.lower,
        problem.upper,
    )
    if (status := solver.solve()) != piqp.PIQP_SOLVED:
        logger.info("PIQP ended as %s on %d variables", status, problem.size)
        return None
    duals = np.empty(len(is_equality))
    duals[is_equality] = -solver.result.y
    duals[~is_equality] = solver.result.z_l - solver.result.z_u
    return Solution(np.clip(solver.result.x, problem.lower, problem.upper), duals)


def solve_with_clarabel(
    problem: Formulation, tolerance: float, gap: float, time_limit: float = np.inf
) -> Solution | None:
    """Solve by Clarabel, for at most `time_limit` seconds. Ctrl-C interrupts it."""
    import clarabel
    from scipy.sparse import csc_matrix, diags_array, eye_array, vstack

    identity = eye_array(problem.size, format="csr")
    rows = vstack([problem.matrix, identity], format="csr")
    lower = np.concatenate([problem.row_lower, problem.lower])
    upper = np.concatenate([problem.row_upper, problem.upper])
    equalities = np.flatnonzero(lower == upper)
    upper_rows = np.flatnonzero((lower != upper) & np.isfinite(upper))
    lower_rows = np.flatnonzero((lower != upper) & np.isfinite(lower))
    cone_columns = np.concatenate([np.empty(0, np.intp), *problem.cones])

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = max(time_limit, 0.0)
    settings.tol_gap_abs = gap
    settings.tol_gap_rel = settings.tol_feas = tolerance
    if problem.cones:
        settings.max_step_fraction = CONE_STEP_FRACTION
    arguments = (
        csc_matrix(diags_array(problem.quadratic)),
        problem.cost,
        csc_matrix(
            vstack([rows[equalities], rows[upper_rows], -rows[lower_rows], -identity[cone_columns]])
        ),
        np.concatenate(
            [upper[equalities], upper[upper_rows], -lower[lower_rows], np.zeros(len(cone_columns))]
        ),
        [
            clarabel.ZeroConeT(len(equalities)),
            clarabel.NonnegativeConeT(len(upper_rows) + len(lower_rows)),
            *(clarabel.SecondOrderConeT(len(cone)) for cone in problem.cones),
        ],
    )

    def run_solver(stop_event: Event) -> Any:
        solver = clarabel.DefaultSolver(*arguments, settings)
        solver.set_termination_callback(lambda _: stop_event.is_set())
        return solver.solve()

    [result] = run_interruptibly([run_solver])
    if result.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        logger.info("Clarabel ended as %s on %d variables", result.status, problem.size)
        return None
    source_rows = np.concatenate([equalities, upper_rows, lower_rows])
    sign = np.where(np.arange(len(source_rows)) < len(equalities) + len(upper_rows), -1.0, 1.0)
    duals = np.zeros(len(lower))
    np.add.at(duals, source_rows, sign * np.array(result.z)[: len(source_rows)])
    values = np.clip(result.x, problem.lower, problem.upper)
    accurate = result.status == clarabel.SolverStatus.Solved
    return Solution(values, duals[: len(problem.row_lower)], accurate)


def load_highs(formulation: Formulation) -> Highs:
    """Return a silent HiGHS instance that holds a linear formulation, ready to `run`."""
    import highspy

    if not is_linear(formulation):
        raise ValueError("HiGHS takes linear formulations only; use solve_convex")
    matrix = formulation.matrix
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("large_matrix_value", 1e30)
    # This overload copies whole arrays, whereas a `HighsLp` converts element by element.
    status = solver.passModel(
        formulation.size,
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        formulation.offset,
        formulation.cost,
        formulation.lower,
        formulation.upper,
        formulation.row_lower,
        formulation.row_upper,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        formulation.integer.astype(np.int32),
    )
    # After rejecting a model, HiGHS would solve an empty one.
    if status == highspy.HighsStatus.kError:
        raise SteadypriceError(
            "HiGHS rejected a formulation: a coefficient or bound is far too large"
        )
    return solver


def run_highs(solvers: Sequence[Highs], deadline: float = math.inf, workers: int = 1) -> None:
    """Run solvers, `workers` at a time, until they finish or `time.time()` is `deadline`.

    A `KeyboardInterrupt` stops them and is raised again. They keep their incumbents.
    """

    def run_solver(solver: Highs, stop_event: Event) -> None:
        def check_stop_event(event: HighsCallbackEvent) -> None:
            if stop_event.is_set():
                event.interrupt()

        solver.setOptionValue("threads", 1)
        solver.setOptionValue("time_limit", solver.getRunTime() + max(deadline - time.time(), 0.0))
        callbacks = (solver.cbSimplexInterrupt, solver.cbIpmInterrupt, solver.cbMipInterrupt)
        for callback in callbacks:
            callback.subscribe(check_stop_event)
        solver.run()
        for callback in callbacks:
            callback.unsubscribe(check_stop_event)
        if solver.getModelStatus().name == "kMemoryLimit":
            raise MemoryError("HiGHS ran out of memory")

    run_interruptibly([partial(run_solver, solver) for solver in solvers], workers)


def solve_to_optimality(problem: Formulation) -> Floats | None:
    """Return the optimal values of a MILP or convex problem, or None if it has no optimum."""
    if problem.size == 0:
        return np.empty(0)
    if not problem.integer.any() and not is_linear(problem):
        solution = solve_convex(problem)
        return None if solution is None else solution.values
    solver = load_highs(problem)
    solver.setOptionValue("mip_rel_gap", 0.0)
    solver.setOptionValue("mip_feasibility_tolerance", 1e-8)
    solver.run()
    is_optimal = solver.modelStatusToString(solver.getModelStatus()) == "Optimal"
    return np.array(solver.getSolution().col_value) if is_optimal else None


def solve_auxiliary_lp(problem: Formulation) -> dict[str, Floats] | None:
    """Return the named series at an LP's optimum, or None if it has no optimum."""
    solver = load_highs(problem)
    solver.run()
    # HiGHS keeps its thread pool, and would then reject a run with another thread count.
    solver.resetGlobalScheduler(True)
    if solver.getModelStatus().name != "kOptimal":
        return None
    return problem.schedule_of(np.array(solver.getSolution().col_value))


def is_unbounded(problem: Formulation) -> bool:
    """Return whether an LP is unbounded."""
    solver = load_highs(problem)
    solver.run()
    return solver.getModelStatus().name == "kUnbounded"


def compute_optimal_cost(problem: Formulation) -> float:
    """Return the optimal cost, which is infinite if the problem has no solution."""
    values = solve_to_optimality(problem)
    return np.inf if values is None else problem.cost_of(values)
