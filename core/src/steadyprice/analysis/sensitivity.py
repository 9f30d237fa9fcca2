"""Post-solve analysis: water values, degeneracy check, explanations, price ranges and ensembles.

Every solve imports this module, so it imports the optional analyses only when they are requested.
"""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import evolve

from steadyprice.analysis.degeneracy import find_non_unique_prices
from steadyprice.arrays import Floats
from steadyprice.case import FlexibleDemand, RenewableUnit, ThermalUnit
from steadyprice.case.scaling.factors import get_original_case
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solution import DualSolution
from steadyprice.dual.solver import ABORT_EXCEPTIONS, ABORT_STATUSES, DualSolver, get_abort_status
from steadyprice.errors import CaseWarning
from steadyprice.penalties.weights import get_weight_rule, reset_auto_weights
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.protocols import Stabilizer
from steadyprice.results.firmness import Band, Member, PriceRange
from steadyprice.results.result import Result
from steadyprice.runtime.blas import limit_blas_threads

if TYPE_CHECKING:
    from steadyprice.analysis.ensemble import Ensemble, ScenarioSolution
    from steadyprice.analysis.price_selectors import PriceSelector

logger = logging.getLogger(__name__)

RANGE_ORACLE_CALL_FACTOR = 10
"""The oracle call budget of the price ranges, as a multiple of the calls of the solve."""

EXTRA_FAST_ORACLE_CALLS = 600
"""Added to that budget if no oracle has adaptive accuracy, since calls are then cheap."""

type ResultFields = dict[str, Any]


class PriceAnalysis:
    """The analyses that a pipeline requests.

    Create it before the solve, so that invalid scenarios and series are reported at once.

    Attributes:
        ensemble: The demand scenarios, if the pipeline has any or `alpha=robust` needs them.
        is_requested: Whether there is any analysis beyond water values and the degeneracy check.
    """

    def __init__(self, problem: DualProblem, pipeline: Pipeline, solver: DualSolver) -> None:
        self._problem = problem
        self._pipeline = pipeline
        self._deadline = solver.deadline
        if pipeline.series:
            _ = self._selectors
        self.ensemble: Ensemble | None = None
        if pipeline.has_ensemble or "robust" in map(get_weight_rule, pipeline.stabilizers):
            from steadyprice.analysis import ensemble

            self.ensemble = ensemble.Ensemble(problem, pipeline, solver)
        self.is_requested = pipeline.explain or pipeline.ranges or self.ensemble is not None

    def add_to_result(
        self, result: Result, solution: DualSolution, stabilizers: Sequence[Stabilizer]
    ) -> Result:
        """Return `result` with the analyses of `solution`. An abort keeps the finished ones."""
        if result.status in ABORT_STATUSES:
            return result
        try:
            result = evolve(result, **self.compute_water_values(solution.prices))
            if solution.status == "converged":
                ties = find_non_unique_prices(self._problem, solution.method, self._deadline)
                result = evolve(result, ties=ties)
            if self._pipeline.explain or self._pipeline.ranges:
                with limit_blas_threads():
                    for fields in self._run_post_optimal_analysis(solution, result):
                        result = evolve(result, **fields)
            if self.ensemble is not None:
                result = evolve(result, **self._run_ensemble(self.ensemble, solution, stabilizers))
        except ABORT_EXCEPTIONS as error:
            result = evolve(result, status=get_abort_status(error))
        return evolve(result, seconds=evolve(result.seconds, total=self._problem.elapsed_seconds))

    def compute_water_values(self, prices: Floats) -> ResultFields:
        """Return the fields on the valleys and the storage units at `prices`, if there are any."""
        units = get_original_case(self._problem.case).units
        if all(isinstance(unit, ThermalUnit | RenewableUnit | FlexibleDemand) for unit in units):
            return {}
        from steadyprice.analysis.water_values import compute_water_values

        problem = self._problem
        return compute_water_values(
            problem.case, prices, problem.scale.price, problem.pipeline, self._deadline
        )._asdict()

    @cached_property
    def _selectors(self) -> list[PriceSelector]:
        from steadyprice.analysis.price_selectors import build_price_selectors

        return build_price_selectors(self._problem.case, self._pipeline.series)

    def _run_post_optimal_analysis(
        self, solution: DualSolution, result: Result
    ) -> Iterator[ResultFields]:
        """Yield the explanations, and then the price ranges."""
        if solution.is_relaxed:
            message = "the solve ended on relaxed units, so there are no explanations or ranges"
            warnings.warn(message, CaseWarning, stacklevel=2)
            return
        from steadyprice.analysis.explanations import explain_prices
        from steadyprice.analysis.post_optimal import PostOptimalAnalysis
        from steadyprice.analysis.ranges import compute_price_ranges

        problem = self._problem
        selectors = self._selectors
        analysis = PostOptimalAnalysis(problem, solution.method, self._deadline)
        solve_calls = solution.final_state.oracle_calls
        extra_calls = 0 if problem.has_adaptive_oracles else EXTRA_FAST_ORACLE_CALLS
        if self._pipeline.explain:
            logger.info("Explaining the prices of %d series", len(selectors))
            # This limits only the polishing; `MAX_PASSES` limits the confirmation of explanations.
            analysis.remaining_calls = 2 + solve_calls // 2 + extra_calls // 10
            explanations = explain_prices(problem, analysis, selectors, result.water_values)
            if len(explanations) < len(selectors) * problem.case.horizon.periods:
                message = "the time limit leaves some prices unexplained"
                warnings.warn(message, CaseWarning, stacklevel=2)
            yield {"explanations": explanations}
        if self._pipeline.ranges:
            logger.info("Computing the price ranges of %d series", len(selectors))
            analysis.remaining_calls = RANGE_ORACLE_CALL_FACTOR * solve_calls + extra_calls
            lower, upper, status = compute_price_ranges(analysis, selectors)
            ranges = {
                selector.name: PriceRange(low, high)
                for selector, low, high in zip(selectors, lower, upper, strict=True)
            }
            yield {"price_ranges": ranges, "range_status": status}

    def _run_ensemble(
        self, ensemble: Ensemble, solution: DualSolution, stabilizers: Sequence[Stabilizer]
    ) -> ResultFields:
        case = self._problem.case
        if stabilizers:  # Automatic weights are tuned again for the demand of each member.
            stabilizers = reset_auto_weights(stabilizers, self._pipeline.stabilizers, case)
        members = ensemble.solve_scenarios(solution, stabilizers)
        fields: ResultFields = {"unpriced_members": ensemble.list_unpriced(members)}
        if members:
            fields["spread"] = ensemble.compute_spread(members)
            fields["ensemble"] = self._build_bands(members)
            fields["members"] = tuple(map(self._build_member_record, members))
        return fields

    def _build_bands(self, members: Sequence[ScenarioSolution]) -> dict[str, Band]:
        """Return the mean, minimum and maximum price of every series and of the system price."""
        from steadyprice.analysis.ensemble import average_members

        member_prices = np.array([member.prices for member in members])
        samples = dict(zip(self._problem.case.series, member_prices.swapaxes(0, 1), strict=True))
        for selector in self._selectors:
            samples[selector.name] = np.array(list(map(selector.select_prices, member_prices)))
        return {
            name: Band(
                mean=average_members(prices, members),
                low=prices.min(axis=0),
                high=prices.max(axis=0),
            )
            for name, prices in samples.items()
        }

    def _build_member_record(self, member: ScenarioSolution) -> Member:
        demand = member.scenario.compute_demand(self._problem.case)
        selectors = self._selectors
        bound = member.stabilized_bound
        return Member(
            name=member.scenario.name,
            status=member.status,
            stabilized_bound=bound if math.isfinite(bound) else None,
            demand={selector.name: demand[selector.rows].sum(axis=0) for selector in selectors},
            prices={selector.name: selector.select_prices(member.prices) for selector in selectors},
        )
