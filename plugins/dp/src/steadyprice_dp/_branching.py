"""The subproblems of thermal units that only their formulation describes."""

import math
import time
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from steadyprice import InfeasibleError
from steadyprice.case import Horizon, ThermalUnit
from steadyprice.formulation import Formulation
from steadyprice.protocols import Answers, Floats, Pull, Query, Seams
from steadyprice_dp._milp import MilpSolution, MilpSolver
from steadyprice_dp._seams import SeamBuilder

_NEGLIGIBLE_PRICE = 1e-6
_TIE_BREAKING_PRICE = -1e-9
"""A reserve price below the first fraction of the mean energy price is replaced by the second."""

_MAX_TIE_BREAKING_GAP = 0.2
"""The fraction of the allowed gap that this replacement may cost."""


class BranchingSubproblems:
    """The MILPs of a batch of units, solved one at a time."""

    def __init__(self, units: Sequence[ThermalUnit], horizon: Horizon) -> None:
        self._horizon = horizon
        self._subproblems = [_UnitSubproblem(unit, horizon) for unit in units]

    def answer(self, query: Query) -> Answers:
        """Return each unit's best schedule and a proven bound.

        A unit that reaches the work limit is deferred if it has no schedule, or if the query
        allows no gap. Otherwise its gap counts as oracle error, which is cheaper than closing it.
        """
        outputs = np.zeros(query.prices.shape)
        unit_count, _, period_count = outputs.shape
        bounds = np.empty(unit_count)
        states, period_costs = np.full((2, unit_count, period_count), np.inf)
        is_deferred = np.ones(unit_count, bool)
        needs_full_accuracy = query.slack == 0 and query.pull is None
        commitments = []
        for index, subproblem in enumerate(self._subproblems):
            formulation = subproblem.formulation
            values, bounds[index], is_finished = subproblem.solve(query, index)
            if values is None:
                commitments.append(np.zeros(formulation.integer.sum(), np.int32))
                continue
            is_deferred[index] = needs_full_accuracy and not is_finished
            unit_outputs = (formulation.outputs @ values).reshape(-1, period_count)
            outputs[index, : len(unit_outputs)] = unit_outputs
            commitments.append(values[formulation.integer].astype(np.int32))
            states[index], period_costs[index] = subproblem.seam_builder.compute_seams(values)
        return Answers(
            outputs=outputs,
            costs=period_costs.sum(axis=1),
            bounds=bounds,
            commitments=commitments,
            seams=Seams(states, period_costs),
            deferred=is_deferred,
        )


class _UnitSubproblem:
    """One unit's MILP, with a solver for plain queries and one for the last proximal term."""

    def __init__(self, unit: ThermalUnit, horizon: Horizon) -> None:
        self.formulation = unit.formulate(horizon)
        self.seam_builder = SeamBuilder(self.formulation, horizon.periods)
        self._revenue_matrix = horizon.hours * self.formulation.outputs.T
        magnitudes = np.maximum(abs(self.formulation.lower), abs(self.formulation.upper))
        self._max_outputs = abs(self.formulation.outputs) @ magnitudes
        self._is_reserve = np.isin(unit.ports, [offer.series for offer in unit.reserve_offers()])
        self._unit = unit
        self._horizon = horizon
        self._solver = MilpSolver(self.formulation, self.seam_builder.periods)
        self._proximal_solver = self._solver

    def solve(self, query: Query, index: int) -> MilpSolution:
        """Solve the unit at position `index` of `query`."""
        allowed_gap = query.slack if time.time() < query.deadline else math.inf
        prices, price_error = self._break_ties(
            query.prices[index, : len(self._unit.ports)], allowed_gap
        )
        cost = self.formulation.cost - self._revenue_matrix @ prices.ravel()
        problem = evolve(self.formulation, cost=cost)
        solver = self._solver
        if query.pull is not None:
            problem = self._apply_pull(problem, query.pull, index)
            solver = self._proximal_solver
        start = None if query.starts is None else query.starts[index]
        values, bound, is_finished = solver.solve(problem.cost, start, allowed_gap - price_error)
        if bound == math.inf:
            reason = self._unit.why_infeasible(self._horizon) or "its limits contradict each other"
            raise InfeasibleError(f'unit "{self._unit.name}" has no feasible schedule: {reason}')
        if values is not None:
            values = values[: len(cost)]
        return MilpSolution(values, problem.offset + bound - price_error, is_finished)

    def _break_ties(self, prices: Floats, allowed_gap: float) -> tuple[Floats, float]:
        """Return prices at which no unpaid reserve is provided, if `allowed_gap` permits that.

        Such reserves would follow the master's roundoff, so schedules would share few states.

        Returns:
            The prices, and the most by which they can lower the revenue of any schedule.
        """
        mean_price = abs(prices[0]).mean()
        is_negligible = (prices >= 0) & (prices < _NEGLIGIBLE_PRICE * mean_price)
        is_negligible &= self._is_reserve[:, None]
        lowered = np.where(is_negligible, _TIE_BREAKING_PRICE * mean_price, prices)
        error = self._horizon.hours * float((prices - lowered).ravel() @ self._max_outputs)
        return (lowered, error) if error <= _MAX_TIE_BREAKING_GAP * allowed_gap else (prices, 0.0)

    def _apply_pull(self, problem: Formulation, pull: Pull, index: int) -> Formulation:
        """Return `problem` with its proximal term, and build `_proximal_solver` for that."""
        extended = pull.apply(problem, index)
        # The added variables are distances between an output and its kinks.
        max_distance = self._max_outputs.max() + abs(pull.kinks[index]).max(initial=0.0)
        upper = np.append(problem.upper, extended.upper[problem.size :].clip(max=max_distance))
        extended = evolve(extended, upper=upper)
        _, penalized_periods = np.nonzero(pull.weights[index, : len(self._unit.ports)].any(axis=2))
        added_periods = penalized_periods.repeat(pull.kinks.shape[-1] + 1)
        solver = MilpSolver(extended, np.append(self.seam_builder.periods, added_periods))
        solver.copy_warm_start(self._proximal_solver)
        self._proximal_solver = solver
        return extended
