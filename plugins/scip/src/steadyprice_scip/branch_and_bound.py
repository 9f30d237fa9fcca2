"""Branch and bound with SCIP."""

import functools
import math
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import numpy as np
from attrs import frozen
from pyscipopt import SCIP_PARAMSETTING, Expr, ExprCons, Model, quicksum
from pyscipopt.scip import Term

from steadyprice.formulation import Formulation
from steadyprice.protocols import Floats

_POLL_SECONDS = 0.1

_VALID_BOUND_STATUSES = ("optimal", "gaplimit", "nodelimit", "totalnodelimit", "timelimit")
"""The statuses with which SCIP's dual bound counts as proven."""


@frozen(kw_only=True)
class SearchLimits:
    """When to stop branch and bound, once it has a feasible solution.

    Attributes:
        absolute_gap: The accepted gap, in the objective's units.
        node_limit: The maximum number of nodes, or None.
        deadline: A `time.time()`.
    """

    absolute_gap: float
    node_limit: int | None
    deadline: float


@frozen(eq=False)
class SearchResult:
    """SCIP's status, its best solution if it has one, and its proven lower bound."""

    status: str
    values: Floats | None
    bound: float


class ScipModel:
    """The constraints of a formulation in SCIP, built once for all objectives.

    Each solve runs on a copy. SCIP would otherwise carry solutions and statistics from one solve to
    the next, and an answer would depend on which worker had computed the earlier ones.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._model = _build_model(formulation)

    def solve(
        self, problem: Formulation, start: Floats | None, limits: SearchLimits
    ) -> SearchResult:
        """Minimize the objective of `problem`, which has these constraints, from `start`."""
        model = Model(sourceModel=self._model, origcopy=True)
        _set_parameters(model)
        variables = sorted(model.getVars(), key=lambda variable: int(variable.name[1:]))
        quadratic_columns = np.flatnonzero(problem.quadratic)
        costs = np.concatenate([problem.cost, problem.quadratic[quadratic_columns] / 2]).tolist()
        model.setObjective(
            Expr(
                {Term(column): cost for column, cost in zip(variables, costs, strict=True) if cost}
            )
        )
        if start is not None:
            solution = model.createSol()
            for variable, value in zip(
                variables, [*start, *start[quadratic_columns] ** 2], strict=True
            ):
                model.setSolVal(solution, variable, value)
            model.addSol(solution)
        else:
            model.setParam("limits/solutions", 1)
            _optimize_interruptibly(model)
            model.resetParam("limits/solutions")
        if start is not None or model.getStatus() == "sollimit":
            _set_limits(model, limits)
            _optimize_interruptibly(model)

        values = None
        if model.getNSols():
            best_solution = model.getBestSol()
            values = np.array(
                [model.getSolVal(best_solution, column) for column in variables[: problem.size]]
            )
        status = model.getStatus()
        bound = model.getDualbound()
        is_bound_valid = status in _VALID_BOUND_STATUSES and abs(bound) < model.infinity()
        return SearchResult(status, values, bound if is_bound_valid else -math.inf)

    def write_lp_file(self, path: Path) -> None:
        """Write the constraints as an LP file."""
        self._model.writeProblem(str(path), verbose=False)
        if not path.read_bytes().rstrip().endswith(b"End"):  # SCIP does not notice a full disk.
            path.unlink()
            raise OSError("the file was truncated; the disk may be full")


def _build_model(formulation: Formulation) -> Model:
    """Return a model with the formulation's variables, then an epigraph variable per square."""
    model = Model()
    model.hideOutput()
    columns = zip(formulation.integer, formulation.lower, formulation.upper, strict=True)
    variables = [
        model.addVar(
            f"x{index}", "I" if is_integer else "C", _convert_bound(lower), _convert_bound(upper)
        )
        for index, (is_integer, lower, upper) in enumerate(columns)
    ]
    terms = [Term(variable) for variable in variables]
    matrix = formulation.matrix
    entries = list(
        zip([terms[member] for member in matrix.indices], matrix.data.tolist(), strict=True)
    )
    for row in np.flatnonzero(np.isfinite([formulation.row_lower, formulation.row_upper]).any(0)):
        activity = Expr(dict(entries[matrix.indptr[row] : matrix.indptr[row + 1]]))
        sides = (
            _convert_bound(formulation.row_lower[row]),
            _convert_bound(formulation.row_upper[row]),
        )
        model.addCons(ExprCons(activity, *sides), f"row{row}")
    for index, column in enumerate(np.flatnonzero(formulation.quadratic), formulation.size):
        model.addCons(variables[column] ** 2 <= model.addVar(f"x{index}"))
    for head, *tail in formulation.cones:
        model.addCons(variables[head] >= 0)
        model.addCons(quicksum(variables[member] ** 2 for member in tail) <= variables[head] ** 2)
    return model


def _convert_bound(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


def _set_parameters(model: Model) -> None:
    model.hideOutput()
    model.setParam("misc/catchctrlc", False)
    model.setPresolve(SCIP_PARAMSETTING.FAST)
    model.setSeparating(SCIP_PARAMSETTING.FAST)
    model.setHeuristics(SCIP_PARAMSETTING.FAST)


def _set_limits(model: Model, limits: SearchLimits) -> None:
    model.setParam("limits/absgap", min(limits.absolute_gap, model.infinity()))
    if limits.node_limit is not None:
        model.setParam("limits/totalnodes", min(limits.node_limit, 2**62))
    remaining_seconds = max(limits.deadline - time.time(), 0.0)
    model.setParam("limits/time", min(model.getSolvingTime() + remaining_seconds, model.infinity()))


def _optimize_interruptibly(model: Model) -> None:
    """Solve `model`. If a signal handler raises, interrupt SCIP and re-raise.

    Python runs signal handlers only on the main thread, between bytecodes, so SCIP runs on another
    thread. SCIP's own handler would print, and handles only SIGINT.
    """
    if threading.current_thread() is not threading.main_thread():
        model.optimizeNogil()
        return
    future = _get_solver_thread(os.getpid()).submit(model.optimizeNogil)
    try:
        while wait([future], _POLL_SECONDS).not_done:
            pass
    except BaseException:
        while not future.done():
            with suppress(Exception):  # SCIP rejects the call between two of its stages.
                model.interruptSolve()
            wait([future], _POLL_SECONDS)
        raise
    future.result()


@functools.cache
def _get_solver_thread(process_id: int) -> ThreadPoolExecutor:
    """Return the process's one solver thread, as SCIP's nonlinear code limits the thread count."""
    return ThreadPoolExecutor(1, "scip")
