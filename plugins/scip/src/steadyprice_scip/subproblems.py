"""Solving each unit's MILP by the cheapest method that reaches the allowed gap.

In order, these are the previous commitment, the LP relaxation, diving, and branch and bound. Work
limits depend on the unit's *gross revenue*, the sum of the magnitudes of its payments. Unlike the
objective, that is not near zero when the unit breaks even. No default limit depends on the clock,
so results are reproducible.
"""

import logging
import math
import re
import time
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from attrs import evolve, frozen

from steadyprice import InfeasibleError, InputError, SteadypriceError
from steadyprice.case import Horizon, Unit
from steadyprice.formulation import Formulation
from steadyprice.protocols import Answers, Floats, Query
from steadyprice_scip.branch_and_bound import ScipModel, SearchLimits
from steadyprice_scip.diving import DivingHeuristic
from steadyprice_scip.relaxation import Basis, Relaxation, compute_box_bound, solve_dispatch

if TYPE_CHECKING:
    from steadyprice_scip.oracle import Scip


logger = logging.getLogger(__name__)

_TYPICAL_COST = 1e2
_MAX_COST = 1e7
"""The objective is scaled to this median coefficient, unless the largest would exceed this."""

_ROUNDOFF_TOLERANCE = 1e-11
"""The roundoff in an integer variable, and the relative roundoff in an objective value."""

_MAX_WARM_START_PRICE_CHANGE = 0.03
"""After a larger relative change in prices, the LP is solved faster without the old basis."""

_MODERATE_GAP = 0.005
_WIDE_GAP = 0.02
_VERY_WIDE_GAP = 0.1
"""Thresholds on the gap after diving, as fractions of the gross revenue."""

_MAX_SMALL_INTEGERS = 200
_MAX_MEDIUM_INTEGERS = 800
_MAX_LARGE_INTEGERS = 2000
"""Size classes of units, by their number of integer variables."""

_SINGLE_MACHINE_NODE_LIMIT = 1000
"""The minimum node limit of a unit with at most one integer variable for each period."""


class MilpSubproblems:
    """The subproblems of the units that were prepared together, solved one at a time."""

    def __init__(self, settings: Scip, units: Sequence[Unit], horizon: Horizon) -> None:
        self._subproblems = [UnitSubproblem(settings, unit, horizon) for unit in units]

    def answer(self, query: Query) -> Answers:
        """Return a feasible schedule and a proven bound for each unit."""
        outputs = np.zeros(query.prices.shape)
        costs, bounds = np.zeros((2, len(outputs)))
        is_fractional = np.zeros(len(outputs), bool)
        commitments = []
        states = []
        for index, subproblem in enumerate(self._subproblems):
            values, bounds[index], state, is_fractional[index] = subproblem.solve(query, index)
            states.append(state)
            formulation = subproblem.formulation
            unit_outputs = (formulation.outputs @ values).reshape(-1, query.prices.shape[-1])
            outputs[index, : len(unit_outputs)] = unit_outputs
            costs[index] = formulation.cost_of(values)
            commitments.append(np.rint(values[formulation.integer]).astype(np.int32))
        return Answers(
            outputs=outputs,
            costs=costs,
            bounds=bounds,
            commitments=commitments,
            fractional=is_fractional,
            notes=states,
        )


@frozen(kw_only=True, eq=False)
class WarmStartState:
    """What a unit's next solve reuses. It travels in the query, so any worker gives one answer.

    Attributes:
        basis: The last optimal basis of the LP relaxation.
        output_prices: The prices of that solve, per MW and period, flattened over the outputs.
        dive_count: The number of solves that have run the diving heuristic.
        gap: The gap that the last of them left, in currency.
        branching_helped: Whether the last branch and bound closed the gap or improved the schedule.
    """

    basis: Basis | None = None
    output_prices: Floats | None = None
    dive_count: int = 0
    gap: float = 0.0
    branching_helped: bool = True

    @classmethod
    def from_query(cls, query: Query, index: int) -> WarmStartState:
        """Return the state of unit `index` in `query`, or an empty one."""
        state = None if query.notes is None else query.notes[index]
        return state if isinstance(state, WarmStartState) else cls()

    def get_basis(self, output_prices: Floats) -> Basis | None:
        """Return the basis if it is a good start at `output_prices`."""
        if self.output_prices is None or self.output_prices.shape != output_prices.shape:
            return None
        max_change = _MAX_WARM_START_PRICE_CHANGE * abs(output_prices).sum()
        return self.basis if abs(output_prices - self.output_prices).sum() <= max_change else None


class UnitSolution(NamedTuple):
    """The variables of a schedule, or of the relaxation if `is_fractional`, and a proven bound."""

    values: Floats
    bound: float
    warm_start: WarmStartState
    is_fractional: bool = False


class PrimalDualBounds:
    """The incumbent of a problem, its objective value, and the best proven lower bound."""

    def __init__(self, problem: Formulation) -> None:
        self.problem = problem
        self.incumbent: Floats | None = None
        self.primal_bound = math.inf
        self.dual_bound = compute_box_bound(problem)

    @property
    def gap(self) -> float:
        """The primal bound minus the dual bound."""
        return self.primal_bound - self.dual_bound

    def update_incumbent(self, values: Floats | None) -> None:
        """Make the feasible solution `values` the incumbent if it is better."""
        if values is not None and (value := self.problem.cost_of(values)) < self.primal_bound:
            self.incumbent = values
            self.primal_bound = value

    def update_from_relaxation(self, lp_solution: Floats) -> None:
        """Take the relaxation's optimum as the dual bound, and as a schedule if it is integral."""
        self.dual_bound = self.problem.cost_of(lp_solution)
        fractionality = abs(lp_solution - lp_solution.round())[self.problem.integer]
        if (fractionality < _ROUNDOFF_TOLERANCE).all():
            self.update_incumbent(lp_solution)

    def can_stop(self, allowed_gap: float, deadline: float = math.inf) -> bool:
        """Return whether there is an incumbent, and it is within `allowed_gap` or time is up."""
        if self.incumbent is None:
            return False
        tolerance = _ROUNDOFF_TOLERANCE * abs(self.primal_bound)
        return self.gap <= allowed_gap + tolerance or time.time() >= deadline


class UnitSubproblem:
    """One unit's MILP. Nothing that it caches between queries affects an answer."""

    def __init__(self, settings: Scip, unit: Unit, horizon: Horizon) -> None:
        self.formulation = unit.formulate(horizon)
        self._integer_count = int(self.formulation.integer.sum())
        self._settings = settings
        self._unit = unit
        self._horizon = horizon

    def solve(self, query: Query, index: int) -> UnitSolution:
        """Solve the unit at position `index` of `query`."""
        deadline = min(query.deadline, time.time() + (self._settings.time_limit or math.inf))
        state = WarmStartState.from_query(query, index)
        prices = self._horizon.hours * query.prices[index, : len(self._unit.ports)].ravel()
        unscaled = apply_prices(self.formulation, prices)
        if query.pull is not None:
            unscaled = query.pull.apply(unscaled, index)
        problem, scale = scale_objective(unscaled)

        bounds = PrimalDualBounds(problem)
        start = None if query.starts is None else query.starts[index]
        if start is not None and problem.integer.any() and not query.relaxed:
            bounds.update_incumbent(solve_dispatch(problem, start))

        relaxation = Relaxation(problem)
        lp_deadline = math.inf if bounds.incumbent is None else query.deadline
        lp_solution = relaxation.solve_from_basis(state.get_basis(prices), lp_deadline)
        gross_revenue = 0.0
        if lp_solution is not None:
            bounds.update_from_relaxation(lp_solution)
            state = evolve(state, basis=relaxation.get_basis(lp_solution), output_prices=prices)
            gross_revenue = float(abs(prices) @ abs(problem.outputs @ lp_solution)) / scale
            if query.relaxed and bounds.incumbent is None:
                values = lp_solution[: self.formulation.size]
                bound = unscaled.offset + scale * bounds.dual_bound
                return UnitSolution(values, bound, state, is_fractional=True)

        allowed_gap = self._get_allowed_gap(query) / scale
        allowed_gap = max(allowed_gap, (self._settings.gap or 0.0) * gross_revenue)
        if lp_solution is not None and not bounds.can_stop(allowed_gap, deadline):
            heuristic = DivingHeuristic(
                relaxation=relaxation,
                lp_solution=lp_solution,
                period_count=self._horizon.periods,
                tolerance=min(max(0.005 * allowed_gap, 1e-6 * gross_revenue), 2e-5 * gross_revenue),
                deadline=deadline,
            )
            stale_gap = 2 * (state.gap / scale) + 2e-3 * gross_revenue
            _run_dives(bounds, heuristic, state.dive_count, stale_gap, allowed_gap)
            state = evolve(state, dive_count=state.dive_count + 1, gap=scale * bounds.gap)

        if not bounds.can_stop(allowed_gap, deadline):
            relative_gap = bounds.gap / gross_revenue if gross_revenue else math.inf
            node_limit = self._get_node_limit(query, state, relative_gap)
            if node_limit != 0 or bounds.incumbent is None:
                limits = SearchLimits(
                    absolute_gap=allowed_gap, node_limit=node_limit, deadline=deadline
                )
                state = evolve(state, branching_helped=self._run_branch_and_bound(bounds, limits))
        assert bounds.incumbent is not None
        bound = unscaled.offset + scale * min(bounds.dual_bound, bounds.primal_bound)
        return UnitSolution(bounds.incumbent[: self.formulation.size], bound, state)

    def _get_allowed_gap(self, query: Query) -> float:
        """Return `query.slack`, or 0 under `gap=0`, since any iteration may be the last.

        A large unit under a deadline keeps the slack, or it would spend all the time on one solve.
        """
        is_small = self._integer_count <= max(self._horizon.periods, _MAX_SMALL_INTEGERS)
        if self._settings.gap == 0 and (is_small or math.isinf(query.deadline)):
            return 0.0
        return query.slack

    def _get_node_limit(
        self, query: Query, state: WarmStartState, relative_gap: float
    ) -> int | None:
        """Return the user's node limit, or else one that spends nodes where they can close the gap.

        On a long cascade the root node alone takes seconds, and gains little over diving. But a
        wide `relative_gap` usually comes from a weak relaxation, which SCIP's presolve and cuts
        tighten.
        """
        settings = self._settings
        if settings.node_limit is not None or settings.time_limit or settings.gap == 0:
            return settings.node_limit
        needs_full_accuracy = query.slack == 0
        is_single_machine = self._integer_count <= self._horizon.periods
        # Only schedules move the prices, so a tighter bound can wait for the last iteration.
        if not (state.branching_helped or needs_full_accuracy or is_single_machine):
            return 0
        if query.pull:  # A wide gap is then normal: no schedule tracks the target as the LP does.
            relative_gap = 0.0
        is_promising = relative_gap > _MODERATE_GAP or self._integer_count <= _MAX_MEDIUM_INTEGERS
        should_branch = relative_gap > _WIDE_GAP or (needs_full_accuracy and is_promising)
        max_integer_count = _MAX_LARGE_INTEGERS if should_branch else _MAX_SMALL_INTEGERS
        node_limit = int((max_integer_count / max(self._integer_count, 1)) ** 2)
        if is_single_machine:
            return max(node_limit, _SINGLE_MACHINE_NODE_LIMIT)
        return max(node_limit, 1) if relative_gap > _VERY_WIDE_GAP else node_limit

    def _run_branch_and_bound(self, bounds: PrimalDualBounds, limits: SearchLimits) -> bool:
        """Tighten `bounds`. Return whether the gap closed, or the incumbent improved by as much."""
        problem = bounds.problem
        previous_value = bounds.primal_bound
        model = self._scip_model if problem.size == self.formulation.size else ScipModel(problem)
        result = model.solve(problem, bounds.incumbent, limits)
        logger.debug('Unit "%s": SCIP ended with status %s', self._unit.name, result.status)
        if result.values is not None:
            # SCIP's tolerances are looser than the LP's, and its heuristics' dispatch can be poor.
            polished = solve_dispatch(problem, result.values[problem.integer])
            bounds.update_incumbent(result.values if polished is None else polished)
        if bounds.incumbent is None or result.status in ("unbounded", "inforunbd"):
            raise self._make_error(result.status)
        bounds.dual_bound = max(bounds.dual_bound, result.bound)
        has_improved = bounds.primal_bound < previous_value - limits.absolute_gap
        return has_improved or bounds.can_stop(limits.absolute_gap)

    @cached_property
    def _scip_model(self) -> ScipModel:
        return ScipModel(self.formulation)

    def _make_error(self, status: str) -> SteadypriceError:
        name = self._unit.name
        if status in ("unbounded", "inforunbd"):
            return InputError(f'unit "{name}" has unbounded profit; bound its variables', name)
        if status != "infeasible":
            return SteadypriceError(
                f'unit "{name}": SCIP ended with status {status} and no schedule'
            )
        reason = self._unit.why_infeasible(self._horizon)
        cause = f": {reason}" if reason else ""
        return InfeasibleError(
            f'unit "{name}" has no feasible schedule{cause}. {self._save_lp_file()}'
        )

    def _save_lp_file(self) -> str:
        """Write the constraints if `save_infeasible` is set, and return a message for the user."""
        if self._settings.save_infeasible is None:
            return "To save it as an LP file, use the oracle scip:save_infeasible=DIRECTORY"
        stem = re.sub(r"[^\w-]", "_", self._unit.name)[:60]
        path = Path(self._settings.save_infeasible) / f"{stem}.lp"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._scip_model.write_lp_file(path)
        except OSError as error:
            return f"Its constraints could not be saved as {path}: {error.strerror or error}"
        return f"Its constraints are saved as {path}"


def _run_dives(
    bounds: PrimalDualBounds,
    heuristic: DivingHeuristic,
    dive_count: int,
    stale_gap: float,
    allowed_gap: float,
) -> None:
    """Improve the incumbent. Above `stale_gap` it suits other prices, and needs a full dive."""
    if bounds.incumbent is None:
        bounds.update_incumbent(heuristic.find_initial_schedule())
    elif bounds.gap > stale_gap:
        bounds.update_incumbent(heuristic.improve_over_horizon(bounds.incumbent))
        if bounds.can_stop(allowed_gap):
            return
    if bounds.incumbent is not None:
        bounds.update_incumbent(heuristic.improve_by_windows(bounds.incumbent, dive_count))


def apply_prices(formulation: Formulation, output_prices: Floats) -> Formulation:
    """Subtract the revenue at `output_prices`, per MW and period, from the objective."""
    return evolve(formulation, cost=formulation.cost - formulation.outputs.T @ output_prices)


def scale_objective(problem: Formulation) -> tuple[Formulation, float]:
    """Return `problem` without its offset and with its objective divided by a scale, and the scale.

    Solver tolerances are absolute. The scale is a power of two, so the division is exact.
    """
    magnitudes = abs(np.concatenate([problem.cost, problem.quadratic]))
    magnitudes = magnitudes[magnitudes > 0]
    objective_scale = 1.0
    if len(magnitudes):
        ideal_scale = max(np.median(magnitudes) / _TYPICAL_COST, magnitudes.max() / _MAX_COST)
        objective_scale = float(2.0 ** np.round(np.log2(ideal_scale)))
    cost = problem.cost / objective_scale
    quadratic = problem.quadratic / objective_scale
    return evolve(problem, cost=cost, quadratic=quadratic, offset=0.0), objective_scale
