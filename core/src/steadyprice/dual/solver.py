"""One dual solve: the bundle method under the pipeline's limits, with its history and status."""

import logging
import math
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from attrs import evolve, frozen

from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.dual.bundle_method import BundleMethod, IterationInfo
from steadyprice.dual.extraction import build_dual_solution
from steadyprice.dual.master.problem import DeadlineExceededError
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.proximal import NearOptimalProximal, Proximal
from steadyprice.dual.solution import DualSolution, WarmStart
from steadyprice.dual.step_rule import ValidatingStepRule
from steadyprice.errors import OUT_OF_MEMORY, CaseWarning, WorkersLostError
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.registry import get_registry
from steadyprice.protocols.stabilizers import Penalties
from steadyprice.results.result import Iteration, Status
from steadyprice.results.scaling import unscale_result
from steadyprice.runtime.blas import limit_blas_threads

logger = logging.getLogger(__name__)

RELAXED_PHASE_FRACTION = 0.5
"""The fraction of the time and iteration limits that relaxed subproblems may use."""

ABORT_EXCEPTIONS = (KeyboardInterrupt, MemoryError, WorkersLostError)
"""The exceptions after which a run still returns its best prices."""

ABORT_STATUSES = ("interrupted", "aborted")


def get_abort_status(cause: BaseException) -> Status:
    """Return the status for one of the `ABORT_EXCEPTIONS`, and log it unless it is an interrupt."""
    if isinstance(cause, KeyboardInterrupt):
        return "interrupted"
    reason = OUT_OF_MEMORY if isinstance(cause, MemoryError) else cause
    logger.error("The run ends with its best prices so far: %s", reason)
    return "aborted"


@frozen(eq=False)
class DualSolver:
    """Runs the bundle method on a `DualProblem`.

    Attributes:
        deadline: The `time.time()` at which a solve stops.
        on_iteration: Called with each iteration, in the user's units of measure.
        on_state: Called after each iteration with the state from which the solve could resume.
        divergence_check: Replaces `problem.divergence_detector`.
        demand: Replaces the case's demand: MW, of shape (series, periods).
        tolerance: Replaces the pipeline's.
        max_iterations: Replaces the pipeline's.
        noise_level: The decrease, in currency, below which a solve with slow oracles stops. They
            are then never asked to reduce their error at the centre. By default it is that error.
    """

    problem: DualProblem
    deadline: float = math.inf
    on_iteration: Callable[[Iteration], None] | None = None
    on_state: Callable[[WarmStart], None] | None = None
    divergence_check: Callable[[Floats, Floats, float], str | None] | None = None
    demand: Floats | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    noise_level: float | None = None

    @property
    def case(self) -> Case:
        """The scaled case of `problem`."""
        return self.problem.case

    @property
    def pipeline(self) -> Pipeline:
        """The pipeline of `problem`."""
        return self.problem.pipeline

    def with_time_fraction(self, fraction: float) -> DualSolver:
        """Return a copy that may use only `fraction` of the remaining time."""
        return evolve(self, deadline=time.time() + fraction * (self.deadline - time.time()))

    def solve(self, start: WarmStart, penalties: Penalties = ()) -> DualSolution:
        """Minimize the negated Lagrangian dual function Θ plus `penalties`.

        If the oracles solve relaxed subproblems first, an integer phase starts at that optimum.
        After one of the `ABORT_EXCEPTIONS`, the best prices so far are returned.
        """
        iteration_limit = len(start.history) + (self.max_iterations or self.pipeline.max_iterations)
        run_phase = partial(self._run_phase, penalties=penalties, iteration_limit=iteration_limit)
        group_count = len(self.problem.unit_groups)
        may_relax = start.cuts is None or start.cuts.component_count < group_count
        method, status, state = run_phase(start, may_relax=may_relax)
        if method.function.is_relaxed and status not in ABORT_STATUSES:
            logger.info("Switching from relaxed to integer subproblems")
            try:
                method, status, state = run_phase(state)
            except ABORT_EXCEPTIONS as cause:
                status = get_abort_status(cause)
        if method.function.is_relaxed:
            # A result needs feasible schedules, so even an aborted solve tries one evaluation.
            with suppress(*ABORT_EXCEPTIONS):
                expired_solver = evolve(self, deadline=0.0)
                method, _, state = expired_solver._run_phase(state, penalties, iteration_limit)
        if status == "stalled":
            message = f"the bundle method stalled: {method.stall_detector.reason}"
            warnings.warn(message, CaseWarning, stacklevel=2)
        solution = build_dual_solution(self.problem, method, penalties, status, state)
        if method.function.is_relaxed:
            return evolve(solution, oracle_error=math.inf, dual_ceiling=math.inf)
        return solution

    def _run_phase(
        self,
        start: WarmStart,
        penalties: Penalties,
        iteration_limit: int,
        *,
        may_relax: bool = False,
    ) -> tuple[BundleMethod, Status, WarmStart]:
        """Run the bundle method once, at most until the history has `iteration_limit` entries."""
        problem = self.problem
        history = list(start.history)
        status: Status
        with limit_blas_threads():
            function = problem.build_dual_function(
                penalties, start, may_relax_start=may_relax, demand=self.demand
            )
            prices = problem.project_initial_prices(function, start.prices)
            function.load_warm_start(start.cuts, start.notes, prices)
            step = function.options.initial_step * problem.scale.price / problem.scale.energy
            master = problem.master
            if function.options.tolerate_null_steps and type(master) is Proximal:
                master = NearOptimalProximal()
            step_rule = ValidatingStepRule(master, step)
            tolerance = self.tolerance or self.pipeline.tolerance
            method = BundleMethod(
                function, step_rule, prices, tolerance, self.deadline, self.noise_level
            )
            try:
                status = self._run_iterations(method, start, history, iteration_limit)
                if not function.is_relaxed:
                    method.finish_step_rule()
            except ABORT_EXCEPTIONS as cause:
                status = get_abort_status(cause)
            except DeadlineExceededError:
                status = "time_limit"
        logger.info(
            "The bundle method stopped after %d iterations: %s",
            len(history) - len(start.history),
            method.stall_detector.reason if status == "stalled" else status,
        )
        return method, status, _build_state(method, start, history)

    def _run_iterations(
        self, method: BundleMethod, start: WarmStart, history: list[Iteration], iteration_limit: int
    ) -> Status:
        """Append iterations to `history` until `method` ends or reaches a limit."""
        max_iteration_count = iteration_limit - len(history)
        start_time = previous_time = time.time()
        min_iteration_seconds = math.inf
        for iteration_count, info in enumerate(method.run_iterations(), start=1):
            self._record_iteration(method, info, start, history)
            if reason := self._check_divergence(method):
                method.stall_detector.reason = reason
                return "stalled"
            now = time.time()
            predicted_end_time = now
            if iteration_count > 1:  # The first iteration's evaluation precedes `start_time`.
                min_iteration_seconds = min(min_iteration_seconds, now - previous_time)
                predicted_end_time += min_iteration_seconds
            previous_time = now
            fraction = RELAXED_PHASE_FRACTION if method.function.is_relaxed else 1.0
            if predicted_end_time - start_time >= fraction * (self.deadline - start_time):
                return "time_limit"
            if iteration_count >= int(fraction * max_iteration_count):
                return "iteration_limit"
        if method.stall_detector.reason:
            return "stalled"
        return "converged" if method.centre.error <= method.absolute_tolerance else "noise_limited"

    def _record_iteration(
        self, method: BundleMethod, info: IterationInfo, start: WarmStart, history: list[Iteration]
    ) -> None:
        """Append an iteration to `history`, and report it to the callbacks and the plugins."""
        centre = method.centre
        iteration = Iteration(
            number=len(history) + 1,
            step=info.step,
            estimate=-centre.value,
            oracle_error=centre.error if math.isfinite(centre.error) else None,
            predicted=info.predicted,
            noisy=info.noisy,
            cuts=len(method.function.bundle.cuts),
            seconds=self.problem.elapsed_seconds,
            relaxed=method.function.is_relaxed,
            oracle_calls=start.oracle_calls + method.function.evaluation_count,
        )
        history.append(iteration)
        if self.on_state is not None:
            self.on_state(_build_state(method, start, history))
        iteration = unscale_result(iteration, self.case)
        if self.on_iteration is not None:
            self.on_iteration(iteration)
        get_registry().hook.steadyprice_progress(iteration=iteration)

    def _check_divergence(self, method: BundleMethod) -> str | None:
        if method.last_master is None:
            return None
        check = self.divergence_check or partial(
            self.problem.divergence_detector, flow_constraints=method.function.flow_constraints
        )
        return check(
            method.centre.prices, method.last_master.proposal.slope, method.aggregate_error
        )


def _build_state(method: BundleMethod, start: WarmStart, history: list[Iteration]) -> WarmStart:
    function = method.function
    flow_limit_keys = start.flow_limit_keys
    if function.flow_constraints is not None:
        flow_limit_keys = function.flow_constraints.get_required_keys(method.centre.prices)
    solve_counts = function.easy_components.solvers.solve_counts
    return WarmStart(
        prices=method.centre.prices,
        cuts=function.unit_cuts or start.cuts,
        flow_limit_keys=flow_limit_keys,
        notes=function.notes,
        best_bound=max(start.best_bound, function.best_bound),
        history=tuple(history),
        master_seconds=start.master_seconds + method.master_seconds,
        master_solvers=Counter(start.master_solvers) + solve_counts,
    )
