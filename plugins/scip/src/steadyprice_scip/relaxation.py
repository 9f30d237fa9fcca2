"""The continuous relaxation of a unit's subproblem."""

import math
import time

import numpy as np
from attrs import evolve
from highspy import HighsBasis, HighsBasisStatus, HighsModelStatus, HighsStatus
from numpy.typing import NDArray

from steadyprice.formulation import Formulation, load_highs, solve_convex
from steadyprice.protocols import Commitment, Floats

type Basis = NDArray[np.int8]
"""For each variable and then each row: 0 at its lower bound, 1 at its upper bound, 2 if basic."""

_BASIS_STATUSES = np.array(
    [HighsBasisStatus.kLower, HighsBasisStatus.kUpper, HighsBasisStatus.kBasic], object
)
_DEVEX = 1
_STEEPEST_EDGE = 2
_MAX_VALUE_SCALING = 4
_DUAL_SIMPLEX = 1
_PRIMAL_SIMPLEX = 4


class Relaxation:
    """The relaxation at one set of prices. Each solve is warm-started from the previous basis."""

    def __init__(self, problem: Formulation, *, presolve: bool = False) -> None:
        """`presolve` helps only if most variables are fixed, as it discards the edge weights."""
        self.problem = problem
        self._lower = problem.lower.copy()
        self._upper = problem.upper.copy()
        self._integer_columns = np.flatnonzero(problem.integer).astype(np.int32)
        is_linear = not problem.cones and not problem.quadratic.any()
        self._highs = load_highs(problem.relaxed()) if is_linear else None
        if self._highs is not None:
            self._highs.setOptionValue("presolve", "on" if presolve else "off")
            self._highs.setOptionValue("simplex_dual_edge_weight_strategy", _STEEPEST_EDGE)
            self._highs.setOptionValue("simplex_scale_strategy", _MAX_VALUE_SCALING)

    def set_integer_bounds(self, lower: Floats, upper: Floats) -> None:
        """Replace the bounds of the integer variables."""
        is_changed = (lower != self._lower[self._integer_columns]) | (
            upper != self._upper[self._integer_columns]
        )
        columns = self._integer_columns[is_changed]
        self._lower[self._integer_columns] = lower
        self._upper[self._integer_columns] = upper
        if self._highs is not None:
            self._highs.changeColsBounds(
                len(columns), columns, lower[is_changed], upper[is_changed]
            )

    def solve(self, deadline: float = math.inf, cutoff: float = math.inf) -> Floats | None:
        """Return an optimal solution, or None if none is found by `deadline`.

        It may also return None once it has proven that the optimal value exceeds `cutoff`.
        """
        if (remaining_seconds := deadline - time.time()) <= 0:
            return None
        if self._highs is None:
            solution = solve_convex(evolve(self.problem, lower=self._lower, upper=self._upper))
            return solution.values if solution and solution.accurate else None
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + remaining_seconds)
        self._highs.setOptionValue("objective_bound", cutoff)
        self._highs.run()
        if self._highs.getModelStatus() != HighsModelStatus.kOptimal:
            return None
        values = np.fromiter(self._highs.getSolution().col_value, float, self.problem.size)
        return values.clip(self._lower, self._upper)

    def solve_from_basis(self, basis: Basis | None, deadline: float) -> Floats | None:
        """Solve by primal simplex from `basis`, which a change of prices leaves primal feasible."""
        highs = self._highs
        row_count, column_count = self.problem.matrix.shape
        if highs is None or basis is None or len(basis) != row_count + column_count:
            return self.solve(deadline)
        initial_basis = HighsBasis()
        initial_basis.col_status = _BASIS_STATUSES[basis[:column_count]].tolist()
        initial_basis.row_status = _BASIS_STATUSES[basis[column_count:]].tolist()
        initial_basis.valid = True
        initial_basis.alien = False
        highs.setBasis(initial_basis)
        highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        values = self.solve(deadline)
        highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
        if values is None:
            highs.clearSolver()
            return self.solve(deadline)
        # For this basis, steepest-edge weights would cost more to initialize than they save.
        highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
        return values

    def get_basis(self, values: Floats) -> Basis | None:
        """Return the basis of the optimal solution `values`. `getBasis` takes ten times as long."""
        problem = self.problem
        if self._highs is None or not problem.matrix.nnz:
            return None
        status, basic = self._highs.getBasicVariables()  # type: ignore[attr-defined]
        if status != HighsStatus.kOk:
            return None
        activities = np.concatenate([values, problem.matrix @ values])
        lower = np.concatenate([self._lower, problem.row_lower])
        upper = np.concatenate([self._upper, problem.row_upper])
        basis: Basis = (upper - activities < activities - lower).astype(np.int8)
        basis[np.where(basic < 0, problem.size - 1 - basic, basic)] = 2
        return basis


def solve_dispatch(problem: Formulation, commitment: Commitment | Floats) -> Floats | None:
    """Return the optimal solution with the integer variables fixed, or None if it is infeasible."""
    committed = problem.committed(np.rint(commitment).astype(np.int32))
    return Relaxation(committed, presolve=True).solve()


def compute_box_bound(problem: Formulation) -> float:
    """Return the lower bound that ignores all rows, with each variable at its cheaper bound."""
    has_cost = problem.cost != 0
    cheaper_bounds = np.where(problem.cost > 0, problem.lower, problem.upper)
    return problem.offset + float(problem.cost[has_cost] @ cheaper_bounds[has_cost])
