"""`roll`: solve a long case window by window, carrying the state of each window to the next."""

import logging
import os
import time
import warnings
from bisect import bisect_left
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import orjson
from attrs import evolve

from steadyprice.api.checkpoints import WindowCheckpointStore, check_resume_option
from steadyprice.api.fingerprint import compute_fingerprint, find_named_files
from steadyprice.api.rolling.bound import tighten_bound
from steadyprice.api.rolling.foresight import Foresight, WindowProblem
from steadyprice.api.rolling.plan import WindowPlan
from steadyprice.api.rolling.result_builder import RollingResultBuilder, build_window_row
from steadyprice.api.rolling.window import shift_warm_start, solve_window
from steadyprice.api.solve import solve
from steadyprice.case import Case, Span
from steadyprice.dual.solver import ABORT_EXCEPTIONS, ABORT_STATUSES, get_abort_status
from steadyprice.errors import (
    CaseWarning,
    InfeasibleError,
    InfeasibleWindowError,
    InputError,
    WindowError,
)
from steadyprice.pipeline.parts import build_part_record
from steadyprice.pipeline.pipeline import Pipeline, prepare_rules
from steadyprice.pipeline.registry import get_registry
from steadyprice.results.formatting import format_count, shift_period_numbers
from steadyprice.results.result import Result, Status
from steadyprice.results.windows import RollRecord, Window
from steadyprice.runtime.progress import report_progress, track_phase
from steadyprice.settlement.rules import STABILIZED_RULE_NAME, name_rules

logger = logging.getLogger(__name__)

FORESIGHT_MODES = ("relaxation", "none")

MIN_WINDOW_SECONDS = 2.0
"""A window's time limit is at least this, as fewer solved windows are better than many unsolved."""

TIME_LIMIT_GROWTH = 4.0
"""A window that has no schedule within its time limit is solved again with this multiple of it."""

MAX_STEP_BACK_WINDOWS = 4
MAX_STEP_BACK_PERIODS = 336
"""A roll steps back by at most so many windows, or so many periods if that is further."""


def roll(
    case: Case,
    pipeline: Pipeline | None = None,
    *,
    window: float | Literal["day"],
    look_ahead: float = 0.0,
    foresight: Literal["relaxation", "none"] = "relaxation",
    observer: Callable[[Window], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> Result:
    """Price and schedule a case over a rolling horizon, and concatenate the binding periods.

    After the first window, Ctrl-C returns the finished windows with the status `interrupted`.

    Args:
        case: The unit commitment problem over the full horizon.
        pipeline: The components for each window. Without a recovery, the default one is used. The
            time limit is for the whole run.
        window: The binding hours of each window, or `day` for calendar days.
        look_ahead: The further hours that each window solves and discards.
        foresight: With `relaxation`, a convex relaxation of the whole horizon gives each window
            terminal values and targets. With `none`, a window sees only its look-ahead.
        observer: Called after each window, whether it was solved or resumed. After a step back, it
            is called again for the windows that are solved again.
        checkpoint: A directory in which each finished window is stored.
        resume: Continue after the windows in `checkpoint`.

    Raises:
        InputError: A length is not a whole number of periods, or a unit does not support rolling.
        WindowError: A window has no schedule, or the time limit ran out. The error holds the result
            of the earlier windows.
    """
    plan = WindowPlan.from_hours(case.horizon, window, look_ahead)
    if foresight not in FORESIGHT_MODES:
        raise InputError(f"foresight is {foresight!r:.40}; expected relaxation or none")
    pipeline = pipeline or Pipeline()
    check_resume_option(checkpoint, resume=resume)
    pipeline = prepare_rules(pipeline, case)
    if pipeline.recovery is None:
        pipeline = evolve(pipeline, recovery=get_registry().get_default_name("recovery"))
    run = _RollingRun(case, pipeline, plan, observer, has_foresight=foresight != "none")
    store = None
    if checkpoint is not None:
        store = WindowCheckpointStore(Path(checkpoint), case, run.get_resume_settings())
    try:
        for result in store.open_windows(resume=resume) if store else ():
            if not run.can_resume_from(result):
                break  # Stored by an earlier release; the window is solved again.
            run.add_window(len(run.windows) + 1, result)
        while len(run.windows) < len(plan):
            number, result = run.solve_next_window()
            if result.status in ABORT_STATUSES:
                return run.build_aborted_result(result.status)
            if store is not None:
                store.save_window(number, result)
            run.add_window(number, result)
        return run.build_final_result()
    except ABORT_EXCEPTIONS as error:
        return run.build_aborted_result(get_abort_status(error))


class _NoScheduleError(Exception):
    """No feasible schedule was found for a window, although it may have one."""


class _RollingRun:
    """The state of a rolling run. A single window is the case itself, and is solved as such."""

    def __init__(
        self,
        case: Case,
        pipeline: Pipeline,
        plan: WindowPlan,
        observer: Callable[[Window], None] | None,
        *,
        has_foresight: bool,
    ) -> None:
        self._case = case
        self._pipeline = pipeline
        self._plan = plan
        self._observer = observer
        self._deadline = pipeline.deadline()
        self._is_single_window = len(plan) == 1
        self._stabilizer_records = tuple(
            build_part_record("stabilizer", stabilizer) for stabilizer in pipeline.stabilizers
        )
        self._rule_records = tuple(build_part_record("rule", rule) for rule in pipeline.rules)
        self._builder = RollingResultBuilder(case, plan, pipeline.make_whole_window)
        self._has_foresight = has_foresight
        self._foresight: Foresight | None = None
        self._record = RollRecord(period_count=case.horizon.periods, window_count=len(plan))
        self._last_result: Result | None = None
        self._failed_number = 0
        self._step_back_count = 0
        self._failure: Exception = _NoScheduleError()
        self.windows = self._builder.windows
        if not self._is_single_window:
            _reject_price_analysis(pipeline)
            # This reports a unit without rolling support before any time is spent.
            self._builder.build_case(plan.get_binding_span(1))

    def get_resume_settings(self) -> dict[str, object]:
        """Return the settings that must not change on resuming. The look-ahead and solvers may."""
        stabilizers = [(record.name, record.options) for record in self._stabilizer_records]
        rule_names = [record.name for record in self._rule_records]
        input_files = list(find_named_files(self._pipeline.stabilizers))
        return {
            "window": self._plan.window,
            "stabilizer": orjson.dumps(stabilizers, default=repr).decode(),
            "stabilizer input file": compute_fingerprint(input_files),
            "pricing rule": compute_fingerprint([rule_names, self._pipeline.rules]),
            "make-whole window": self._pipeline.make_whole_window,
        }

    def can_resume_from(self, result: Result) -> bool:
        """Return whether a stored window has what releases up to 0.1.1 may have omitted."""
        return (
            not result.schedule_is_shifted
            and result.rules.keys() - {STABILIZED_RULE_NAME}
            == name_rules(self._pipeline.rules).keys()
            and result.pipeline.make_whole_window == self._pipeline.make_whole_window
        )

    @track_phase("Rolling")
    def solve_next_window(self) -> tuple[int, Result]:
        """Return the next window, or an earlier one after a step back, and its number.

        The result has a feasible schedule, unless the run was aborted.
        """
        number = len(self.windows) + 1
        start_time = time.perf_counter()
        while True:
            try:
                result = self._solve_window(number)
                break
            except TimeoutError:
                raise self._build_timeout_error() from None
            except (InfeasibleError, _NoScheduleError) as error:
                number = self._step_back(number, error)
        if self._is_single_window:
            return number, result
        seconds = evolve(result.seconds, total=time.perf_counter() - start_time)
        return number, evolve(result, seconds=seconds, roll=self._record)

    def add_window(self, number: int, result: Result) -> None:
        """Replace the windows from `number` on by `result`, and notify the observer."""
        if self._is_single_window:
            assert result.schedule is not None
            assert result.settlement is not None
            span = self._plan.get_binding_span(1)
            row = build_window_row(1, span, result, result.schedule.cost, result.settlement)
            self.windows.append(row)
        else:
            self._builder.add_window(number, result)
            self._record = result.roll or self._record
        self._last_result = result
        if self._observer:
            self._observer(self.windows[-1])

    def build_result(self) -> Result:
        """Return the result of the finished windows, of which there must be at least one."""
        assert self._last_result is not None
        if self._is_single_window:
            return evolve(self._last_result, windows=tuple(self.windows))
        record = evolve(
            self._last_result.pipeline,
            stabilizers=self._stabilizer_records,
            rules=self._rule_records,
            time_limit=self._pipeline.time_limit,
        )
        with track_phase("Joining the windows"):
            result = self._builder.build_result(self._last_result, record, self._record)
        if result.schedule and result.schedule.violations:
            message = f"the concatenated schedule is infeasible: {result.schedule.violations[0]}"
            warnings.warn(message, CaseWarning, stacklevel=3)
        return result

    def build_final_result(self) -> Result:
        """Return the result of all windows, with the best bound that foresight allows."""
        result = self.build_result()
        if self._is_single_window or not self._has_foresight:
            return result
        return tighten_bound(self._case, result, self._deadline)

    def build_aborted_result(self, status: Status) -> Result:
        """Return the finished windows with `status`, or raise if there are none."""
        if self._last_result is not None and self.windows:
            return evolve(self.build_result(), status=status)
        if status == "interrupted":
            raise KeyboardInterrupt
        raise WindowError(f"{self._plan.describe_window(1)}, has no schedule: the run was aborted.")

    def _solve_window(self, number: int) -> Result:
        """Return a window's result, with a feasible schedule unless the run was aborted.

        Raises:
            InfeasibleError: The window is infeasible from its initial state.
            _NoScheduleError: The recovery found no feasible schedule.
            TimeoutError: The roll's time limit ran out.
        """
        if self._is_single_window:
            return _require_schedule(solve(self._case, self._pipeline))
        is_recovering = number <= self._failed_number
        span = self._plan.get_solved_span(number)
        if is_recovering:
            span = evolve(span, stop=self._plan.get_solved_span(self._failed_number).stop)
        span = evolve(span, sparing=self._has_foresight and not is_recovering)
        logger.info("Solving window %d of %d, %s", number, len(self._plan), span.describe())
        report_progress(f"window {number} of {len(self._plan)}")
        self._get_remaining_seconds()
        self._update_foresight(number)
        if self._foresight is None:
            problem = WindowProblem(self._builder.build_case(span), {}, (), {})
        else:
            problem = self._foresight.build_problem(number, span, is_strict=is_recovering)
        result = self._solve_within_time_limit(number, span, problem)
        if self._foresight is not None and result.status not in ABORT_STATUSES:
            self._foresight.record_window(problem, result)
        return result

    @track_phase("Solving the relaxation of the remaining horizon")
    def _update_foresight(self, number: int) -> None:
        """Solve the relaxation at the start of a run, after a step back, or after drift."""
        start = self._plan.edges[number - 1]
        if self._foresight is not None and number <= len(self.windows):
            self._foresight.solve_from(start, self._deadline)
        elif self._foresight is not None:
            self._foresight.correct_drift(start, self._deadline)
        elif self._has_foresight:
            foresight = Foresight(self._case, self._plan, self._builder)
            if foresight.solve_from(start, self._deadline):
                self._foresight = foresight
                self._record = foresight.update_record(self._record)
            else:
                self._has_foresight = False
                logger.warning(
                    "The relaxation from %s to the end %s, so each window sees only its look-ahead",
                    self._case.horizon.describe(start),
                    foresight.failure,
                )

    def _solve_within_time_limit(self, number: int, span: Span, problem: WindowProblem) -> Result:
        """Start with an equal share of the remaining time, and extend it if it is too short."""
        warm_start = None
        if self._last_result is not None and number > len(self.windows):
            warm_start = shift_warm_start(self._last_result, self.windows[-1].periods, span)
        binding_span = self._plan.get_binding_span(number)
        share = self._get_remaining_seconds() / (len(self._plan) - number + 1)
        time_limit = max(share, MIN_WINDOW_SECONDS)
        while True:
            time_limit = min(time_limit, self._get_remaining_seconds())
            start_time = time.time()
            result = solve_window(
                problem, self._pipeline, span, binding_span, warm_start, time_limit
            )
            try:
                return _require_schedule(result)
            except _NoScheduleError:
                if time.time() - start_time < time_limit / 2:
                    raise
            except TimeoutError:
                logger.info("Window %d has no schedule after %.1f s", number, time_limit)
            if start_time + time_limit >= self._deadline - MIN_WINDOW_SECONDS / 100:
                raise TimeoutError
            time_limit *= TIME_LIMIT_GROWTH

    def _get_remaining_seconds(self) -> float:
        """Return the time left, or raise `TimeoutError` if there is none."""
        remaining_seconds = self._deadline - time.time()
        if remaining_seconds <= 0:
            raise TimeoutError
        return remaining_seconds

    def _step_back(self, number: int, error: Exception) -> int:
        """Return the earlier window to solve together with the failed one, or raise `WindowError`.

        The distance doubles with each failure, until a later window than the failed one succeeds.
        """
        if number > self._failed_number:
            self._failed_number = number
            self._failure = error
            self._step_back_count = 0
        failed_number = self._failed_number
        edges = self._plan.edges
        min_start = edges[failed_number - 1] - MAX_STEP_BACK_PERIODS
        earliest = bisect_left(edges, min_start) + 1
        earliest = max(min(earliest, failed_number - MAX_STEP_BACK_WINDOWS), 1)
        has_reached_earliest = failed_number - self._step_back_count <= earliest
        # The first window cannot step back, but a plugin may have reserved too much in it.
        is_first_attempt = failed_number == 1 and not self._step_back_count
        if has_reached_earliest and not (is_first_attempt and self._reserves_resources()):
            raise self._build_window_error() from self._failure
        self._step_back_count = max(2 * self._step_back_count, 1)
        target = max(failed_number - self._step_back_count, earliest)
        logger.warning(
            "Window %d has no schedule, so it is solved together with the windows from %d on",
            failed_number,
            target,
        )
        return target

    def _reserves_resources(self) -> bool:
        """Return whether a plugin's own rule reserves resources in the first window."""
        if self._is_single_window or not self._has_foresight:
            return False
        span = self._plan.get_solved_span(1)
        try:
            unrestricted = self._builder.build_case(evolve(span, sparing=False))
            return self._builder.build_case(span) != unrestricted
        except InfeasibleError:
            return False

    def _build_window_error(self) -> WindowError:
        number = self._failed_number
        cause = shift_period_numbers(str(self._failure), self._plan.edges[number - 1])
        message = f"{self._plan.describe_window(number)}, has no schedule: {cause.rstrip('.')}."
        is_proven = isinstance(self._failure, InfeasibleError)
        error_type = InfeasibleWindowError if is_proven else WindowError
        if not self.windows:
            return error_type(message)
        message += f" Stepping back did not help. {self._describe_finished_windows()}."
        return error_type(message, number, evolve(self.build_result(), status="aborted"))

    def _build_timeout_error(self) -> WindowError:
        number = len(self.windows) + 1
        message = f"the time limit ran out in {self._plan.describe_window(number)}."
        if not self.windows:
            return WindowError(f"{message} Raise the time limit.")
        message += f" {self._describe_finished_windows()}; --resume solves the others."
        return WindowError(message, number, evolve(self.build_result(), status="time_limit"))

    def _describe_finished_windows(self) -> str:
        return f"The result holds the first {format_count(len(self.windows), 'window')}"


def _require_schedule(result: Result) -> Result:
    """Return a result that has a feasible schedule or was aborted; raise for any other."""
    if result.status in ABORT_STATUSES or (result.schedule and result.schedule.feasible):
        return result
    if result.schedule is None:
        raise TimeoutError
    raise _NoScheduleError(f"none was found, and in the nearest, {result.schedule.violations[0]}")


def _reject_price_analysis(pipeline: Pipeline) -> None:
    """Raise `InputError` for an analysis that the concatenated result could not hold."""
    requests = {
        "compare_plain": pipeline.compare_plain,
        "ranges": pipeline.ranges,
        "an ensemble": pipeline.has_ensemble,
    }
    for name, is_requested in requests.items():
        if is_requested:
            raise InputError(f"a roll of several windows cannot give {name}; use `solve` for that")
