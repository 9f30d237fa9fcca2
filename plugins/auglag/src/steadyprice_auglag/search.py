"""The stages of a recovery: method of multipliers, dispatch, polish and repairs."""

import logging
import math
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice import SteadypriceError
from steadyprice.protocols import Commitment, Recovered, RecoveryProblem
from steadyprice_auglag.commitment_pool import CommitmentPool
from steadyprice_auglag.continuous import DemandShifts
from steadyprice_auglag.dispatch import GRACE_SECONDS, Candidate, Dispatcher
from steadyprice_auglag.multipliers import MethodOfMultipliers
from steadyprice_auglag.neighbourhoods import NeighbourhoodSampler
from steadyprice_auglag.polish import is_small_case, polish_schedule, solve_full_milp
from steadyprice_auglag.progress import report_stage
from steadyprice_auglag.repair import ViolationHistory, find_expensive_mismatch, repair_commitments
from steadyprice_auglag.scale import ProblemScale
from steadyprice_auglag.shortfalls import OBJECTIVE_REL_TOL, ShortfallRepair

if TYPE_CHECKING:
    from steadyprice_auglag.recoveries import Settings

logger = logging.getLogger(__name__)

EXACT_TIME_LIMIT_SECONDS = 40.0
INEXACT_TIME_LIMIT_SECONDS = 120.0
"""The default time limits, after a pricing without and with an oracle error."""

MULTIPLIER_TIME_FRACTION = 0.4
"""The largest fraction of the time for initializing the multipliers, and again for iterating."""

MAX_REPAIRS = 25
MARGIN_GROWTH = 1.3
"""Each repair asks for this factor more cover than the previous one."""

LOOSE_GAP = 1e-3
"""At or above this target gap, the rounded mixture often suffices, and is dispatched first."""

MIN_ROUNDING_LOSS_FRACTION = 0.02
"""An optimistic estimate of the cost of rounding, relative to the value of the energy it moves."""

STABILIZED_EFFORT_FRACTION = 0.2
"""The stabilized search gets this fraction of the time, and of the first search's polish work."""

SHORTFALL_TIME_FRACTION = 0.2
"""A polish that starts with a shortfall leaves this fraction of its time for the repair."""


def recover_schedule(
    problem: RecoveryProblem, settings: Settings, proximal_weight: float
) -> Recovered:
    """Return the best schedule found that serves the demand, even after Ctrl-C.

    Under a stabilizer, a second search starts from that schedule and solves the stabilized problem.

    Args:
        problem: The priced case.
        settings: The user's options.
        proximal_weight: The weight of the primal proximal term, in units of price over demand.

    Raises:
        TimeoutError: The run's time limit came before the first schedule.
    """
    start_time = time.time()
    time_limit = settings.time_limit or _get_default_time_limit(problem)
    deadline = min(problem.deadline, start_time + time_limit)
    shifts = DemandShifts(problem, settings.shift)
    reserved_seconds = 0.0
    if shifts.penalties:
        reserved_seconds = STABILIZED_EFFORT_FRACTION * (deadline - start_time)

    pool = CommitmentPool(problem)
    demand_search = _ScheduleSearch(
        problem,
        settings,
        proximal_weight,
        pool,
        DemandShifts(problem, False),
        deadline - reserved_seconds,
    )
    demand_search.run_stages()
    recovered = demand_search.build_recovered()
    if recovered is None:
        if demand_search.interrupted:
            raise KeyboardInterrupt
        if time.time() >= problem.deadline:
            raise TimeoutError
        raise SteadypriceError("the recovery's LP solver failed on every dispatch")
    if not shifts.penalties or recovered.interrupted:
        return recovered

    logger.info("Recovering the stabilized schedule")
    stabilized_search = _ScheduleSearch(problem, settings, proximal_weight, pool, shifts, deadline)
    stabilized_search.run_stages(warm_start=demand_search)
    return evolve(
        recovered,
        interrupted=stabilized_search.interrupted,
        stabilized=stabilized_search.build_recovered(),
    )


class _ScheduleSearch:
    """The search for one schedule, in which `shifts` may move the demand.

    Attributes:
        interrupted: Whether a `KeyboardInterrupt` ended it.
    """

    def __init__(
        self,
        problem: RecoveryProblem,
        settings: Settings,
        proximal_weight: float,
        pool: CommitmentPool,
        shifts: DemandShifts,
        deadline: float,
    ) -> None:
        self._deadline = deadline
        self._problem = problem
        self._settings = settings
        self._proximal_weight = proximal_weight
        self._pool = pool
        self._shifts = shifts
        self._scale = ProblemScale.from_problem(problem)
        self._dispatcher = Dispatcher(problem, shifts, self._scale, deadline)
        self._polish_work = 0.0
        self.interrupted = False

    def run_stages(self, warm_start: _ScheduleSearch | None = None) -> None:
        """Search from the commitments and limits of `warm_start`, if given."""
        deadline = self._deadline
        dispatcher = self._dispatcher
        try:
            max_work = math.inf
            if warm_start is not None:
                self._dispatch_warm_start(warm_start._dispatcher)
                max_work = STABILIZED_EFFORT_FRACTION * warm_start._polish_work
            # Under a strong stabilizer, the mixture's commitments can beat the warm start by far.
            is_feasible = dispatcher.best is not None and dispatcher.best.is_feasible
            can_improve = dispatcher.gap > self._settings.gap and time.time() < deadline
            if can_improve and self._settings.polish and self._solve_small_case():
                return
            if can_improve or not is_feasible:
                self._run_multipliers()
                logger.info("Gap after the method of multipliers: %.3g", dispatcher.gap)
            if dispatcher.gap > self._settings.gap:
                self._reduce_mismatch()
            shortfall_repair = ShortfallRepair(self._problem, dispatcher, self._pool, self._scale)
            if self._settings.polish:
                polish_deadline = deadline
                if shortfall_repair.is_needed:
                    polish_deadline -= SHORTFALL_TIME_FRACTION * max(deadline - time.time(), 0.0)
                sampler = NeighbourhoodSampler(self._problem, self._pool, self._scale)
                self._polish_work = polish_schedule(
                    self._problem,
                    dispatcher,
                    sampler,
                    gap=self._settings.gap,
                    deadline=polish_deadline,
                    max_work=max_work,
                )
            shortfall_repair.remove_shortfalls(deadline)
        except KeyboardInterrupt:
            self.interrupted = True

    def build_recovered(self) -> Recovered | None:
        """Return the best schedule, or None if no dispatch succeeded."""
        candidate = self._dispatcher.best
        if candidate is None:
            return None
        return self._dispatcher.build_recovered(candidate, self.interrupted)

    def _dispatch_warm_start(self, source: Dispatcher) -> None:
        """Dispatch the best commitments of `source`. If feasible there, they are so with δ = 0."""
        assert source.best is not None
        self._dispatcher.limit_keys = source.limit_keys
        self._dispatcher.dispatch_commitments(source.best.commitments)

    def _log_progress(self, stage: str) -> None:
        report_stage(stage, self._dispatcher.gap)

    def _solve_small_case(self) -> bool:
        """Solve a small linear case as one MILP, and return whether the optimum is proven."""
        problem = self._problem
        dispatcher = self._dispatcher
        if not is_small_case(problem) or not self._shifts.is_formulated:
            return False
        mixture = problem.mixture
        order = np.argsort(mixture.weights, kind="stable").tolist()
        heaviest = {int(mixture.units[index]): mixture.commitments[index] for index in order}
        dispatcher.dispatch_commitments([heaviest[unit] for unit in range(len(problem.units))])
        start = dispatcher.best
        if start is None or start.market.suppliers.cones or start.market.suppliers.quadratic.any():
            return False
        if dispatcher.gap <= OBJECTIVE_REL_TOL:
            return True
        self._log_progress("MILP")
        is_optimal = solve_full_milp(problem, dispatcher, start, self._deadline)
        logger.info("Gap after the MILP: %.3g", dispatcher.gap)
        return is_optimal and dispatcher.gap < math.inf

    def _run_multipliers(self) -> None:
        """Run the method of multipliers, then dispatch and repair its commitments."""
        problem = self._problem
        start_time = time.time()
        # On a large network each step takes seconds, and time must remain for the dispatch.
        step_seconds = MULTIPLIER_TIME_FRACTION * (problem.deadline - start_time)
        step_deadline = start_time + max(step_seconds, GRACE_SECONDS)
        commitments: Sequence[Commitment] = [np.empty(0, np.int32)] * len(problem.units)
        # Without integer variables, and with every shift formulated, one dispatch is optimal.
        if problem.pooled.suppliers.integer.any() or not self._shifts.is_formulated:
            phase_seconds = MULTIPLIER_TIME_FRACTION * (self._deadline - start_time)
            method = MethodOfMultipliers(
                problem,
                self._pool,
                self._shifts,
                self._scale,
                self._proximal_weight,
                time.time() + phase_seconds,
                step_deadline,
            )
            if self._is_rounding_promising(method):
                self._dispatcher.dispatch_commitments(method.units.commitments)
                self._reduce_mismatch()
                if self._dispatcher.gap <= self._settings.gap:
                    return
            iteration_deadline = min(time.time() + phase_seconds, step_deadline)
            for _ in method.run_iterations():
                if time.time() >= iteration_deadline:
                    break
                self._log_progress("method of multipliers")
            commitments = method.units.commitments
        self._restore_feasibility(self._dispatcher.dispatch_commitments(commitments))

    def _is_rounding_promising(self, method: MethodOfMultipliers) -> bool:
        """Return whether the rounded mixture may be within the gap, and is worth a dispatch."""
        gap = self._settings.gap
        rounding_value = self._scale.price * method.units.compute_displaced_energy()
        if not self._pool.has_inexact_units:
            if gap >= LOOSE_GAP:
                return True
            rounding_value *= MIN_ROUNDING_LOSS_FRACTION
        return rounding_value <= gap * self._dispatcher.compute_cost_scale(self._problem.bound)

    def _restore_feasibility(self, candidate: Candidate | None) -> None:
        """Repair the commitments of `candidate` until their dispatch meets the balances."""
        problem = self._problem
        history = ViolationHistory(problem.prices.shape)
        for attempt in range(MAX_REPAIRS):
            if candidate is None or candidate.is_feasible or time.time() >= problem.deadline:
                return
            logger.info("Repairing an imbalance of %g MW", np.abs(candidate.imbalance).max())
            self._log_progress("repair")
            shortfall = history.compute_shortfall(candidate).add_margin(MARGIN_GROWTH**attempt)
            call_oracles = self._pool.query_with_search
            commitments = repair_commitments(
                problem, candidate, shortfall, call_oracles, self._scale, problem.deadline
            )
            if commitments is None:
                return
            candidate = self._dispatcher.dispatch_commitments(commitments)

    def _reduce_mismatch(self) -> None:
        """Replace expensive mismatch by other commitments, while that lowers the objective."""
        dispatcher = self._dispatcher
        while (best := dispatcher.best) and best.is_feasible and time.time() < self._deadline:
            self._log_progress("repair")
            shortfall = find_expensive_mismatch(best, self._problem, self._scale)
            if shortfall is None:
                return
            call_oracles = self._pool.query_without_search
            if commitments := repair_commitments(
                self._problem, best, shortfall, call_oracles, self._scale, self._deadline
            ):
                dispatcher.dispatch_commitments(commitments)
            if dispatcher.best is best:
                return


def _get_default_time_limit(problem: RecoveryProblem) -> float:
    if (problem.values > problem.bounds).any():
        return INEXACT_TIME_LIMIT_SECONDS
    return EXACT_TIME_LIMIT_SECONDS
