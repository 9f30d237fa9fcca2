"""A valley's full formulation: its LP relaxation, and the verification of schedules against it."""

import time
from typing import NamedTuple

import numpy as np
from attrs import evolve
from highspy import Highs, HighsModelStatus

from steadyprice.formulation import Formulation, load_highs
from steadyprice.protocols import Floats, Mask

_FEASIBILITY_TOLERANCE = 1e-6
"""The violation of a row or bound that a schedule may have, as in a MILP solver."""

_MAX_WARM_START_COST_CHANGE = 0.03
"""After a larger relative change of the costs, the LP is solved faster without the old basis."""

_MAX_SCALED_COST = 1e4
"""HiGHS's tolerances are absolute, so the largest cost is scaled to this."""

_DUAL_SIMPLEX = 1
_PRIMAL_SIMPLEX = 4
_MAX_VALUE_SCALING = 4


class LpSolution(NamedTuple):
    """The optimal variables of an LP, and the derivative of its cost in each row's bounds."""

    values: Floats
    duals: Floats


class PersistentLp:
    """The relaxation of a formulation, which keeps its basis from one objective to the next."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._highs = load_highs(formulation.relaxed())
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("simplex_scale_strategy", _MAX_VALUE_SCALING)
        self._costs = np.zeros(formulation.size)
        self._solution: LpSolution | None = None

    def solve(self, costs: Floats, deadline: float) -> LpSolution | None:
        """Return the optimum, or None if there is none or `deadline` has passed."""
        highs = self._highs
        change = float(abs(costs - self._costs).sum())
        if self._solution is not None and not change:
            return self._solution
        max_change = _MAX_WARM_START_COST_CHANGE * abs(costs - self._formulation.cost).sum()
        is_warm = self._solution is not None and change <= max_change
        self._costs = costs
        self._solution = None
        scale = _compute_cost_scale(costs)
        highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs / scale)
        for strategy in (_PRIMAL_SIMPLEX, _DUAL_SIMPLEX) if is_warm else (_DUAL_SIMPLEX,):
            if self._solution is None and (seconds := deadline - time.time()) > 0:
                if strategy == _DUAL_SIMPLEX:
                    highs.clearSolver()
                highs.setOptionValue("simplex_strategy", strategy)
                highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
                self._solution = _run_highs(highs, self._formulation, scale)
        return self._solution


def solve_lp(problem: Formulation) -> Floats | None:
    """Return the optimal variables of a problem without integers, or None if there are none."""
    scale = _compute_cost_scale(problem.cost)
    solution = _run_highs(load_highs(evolve(problem, cost=problem.cost / scale)), problem, scale)
    return None if solution is None else solution.values


class Verifier:
    """Checks a flow network's solutions against all rows and bounds of the formulation."""

    def __init__(self, formulation: Formulation, is_network_column: Mask) -> None:
        self._formulation = formulation
        self._other_columns = np.flatnonzero(~is_network_column)
        self._other_entries = formulation.matrix[:, self._other_columns].tocoo()

    def complete_values(self, values: Floats) -> Floats | None:
        """Return `values` with the variables outside the network, or None if they are infeasible.

        Each of those, such as the indicator of entering a point, takes the least nonnegative value
        that its rows allow.
        """
        formulation = self._formulation
        entries = self._other_entries
        if entries.nnz:
            sides = np.where(
                entries.data > 0,
                formulation.row_lower[entries.row],
                formulation.row_upper[entries.row],
            )
            minima = (sides - (formulation.matrix @ values)[entries.row]) / entries.data
            np.maximum.at(values, self._other_columns[entries.col], minima)
        activities = formulation.matrix @ values
        violations = (
            formulation.row_lower - activities,
            activities - formulation.row_upper,
            formulation.lower - values,
            values - formulation.upper,
        )
        is_feasible = all((violation <= _FEASIBILITY_TOLERANCE).all() for violation in violations)
        return values.clip(formulation.lower, formulation.upper) if is_feasible else None


def _compute_cost_scale(costs: Floats) -> float:
    return float(abs(costs).max()) / _MAX_SCALED_COST or 1.0


def _run_highs(highs: Highs, problem: Formulation, cost_scale: float) -> LpSolution | None:
    highs.run()
    if highs.getModelStatus() != HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    values = np.fromiter(solution.col_value, float, problem.size).clip(problem.lower, problem.upper)
    return LpSolution(values, cost_scale * np.fromiter(solution.row_dual, float))
