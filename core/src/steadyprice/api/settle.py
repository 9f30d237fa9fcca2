"""Pricing and settling a schedule that was cleared elsewhere."""

import time
from collections.abc import Callable, Iterable

from attrs import evolve, field, frozen

from steadyprice.api.solve import run_pipeline
from steadyprice.case import Case
from steadyprice.case.scaling.normalization import normalize_case
from steadyprice.errors import InputError, SteadypriceError
from steadyprice.pipeline.pipeline import Pipeline, prepare_rules
from steadyprice.pipeline.validation import validate_plugin_records
from steadyprice.protocols import ExternalSchedule, PricingRule, Recovered, RecoveryProblem
from steadyprice.reading.schedules import load_schedule
from steadyprice.results.result import Iteration, Result
from steadyprice.runtime.blas import limit_blas_threads
from steadyprice.settlement.external.completion import complete_schedule
from steadyprice.settlement.plan import SettlementPlan

_MIN_TIME_LIMIT_SECONDS = 1e-3


@frozen
class _FixedRecovery:
    """A recovery that returns one schedule of the scaled case, which is not an option to record."""

    schedules: list[Recovered] = field(factory=list, init=False, eq=False, repr=False)

    def recover(self, problem: RecoveryProblem) -> Recovered:
        return self.schedules[0]


def settle_schedule(
    case: Case,
    schedule: object,
    *,
    rules: Iterable[PricingRule | str] | str | None = None,
    pipeline: Pipeline | None = None,
    observer: Callable[[Iteration], None] | None = None,
) -> Result:
    """Price a case, and settle a given schedule under each pricing rule.

    Missing commitments are inferred, other missing series are completed at least cost, and
    rounding errors are corrected.

    Args:
        case: The market.
        schedule: A `Result`; a mapping from unit names to outputs in MW, or to named series; a
            DataFrame; a solved model of another tool, such as a PyPSA network; or the path of a
            result, of a CSV table or workbook, or of another tool's solution.
        rules: The pricing rules. By default those of `pipeline`, or all if it has none.
        pipeline: The parts and limits of the solve. Its recovery is not used.
        observer: Called after each iteration.

    Raises:
        InputError: The schedule cannot be read, does not fit the case, or violates a constraint.
    """
    pipeline = pipeline or Pipeline()
    if rules is not None:
        pipeline = evolve(pipeline, rules=rules)
    return settle_loaded_schedule(case, *load_schedule(schedule, case), pipeline, observer)


def settle_loaded_schedule(
    case: Case,
    schedule: ExternalSchedule,
    source_name: str,
    pipeline: Pipeline,
    observer: Callable[[Iteration], None] | None = None,
) -> Result:
    """Do as `settle_schedule` does, with the return values of `load_schedule`."""
    start_time = time.time()
    deadline = pipeline.deadline()
    recovery = _FixedRecovery()
    pipeline = evolve(pipeline, rules=pipeline.rules or "all", recovery=recovery)
    prepare_rules(pipeline, case)
    validate_plugin_records(case)
    try:
        with limit_blas_threads():
            completed = complete_schedule(normalize_case(case), schedule, deadline)
    except InputError as error:
        raise InputError(f"{source_name}: {error}", error.record, error.field) from error
    except TimeoutError:
        raise SteadypriceError(
            "the time ran out before the schedule was complete; give more of its series, such as "
            "the commitments"
        ) from None
    recovery.schedules.append(completed.recovered)
    completion_seconds = time.time() - start_time
    time_limit = pipeline.time_limit
    if time_limit is not None:
        remaining_seconds = max(time_limit - completion_seconds, _MIN_TIME_LIMIT_SECONDS)
        pipeline = evolve(pipeline, time_limit=remaining_seconds)
    plan = SettlementPlan(only_requested_rules=True, audit=completed.audit, market=completed.market)
    result = run_pipeline(case, pipeline, observer=observer, plan=plan)
    seconds = result.seconds
    return evolve(
        result,
        pipeline=evolve(result.pipeline, recovery=None, time_limit=time_limit),
        seconds=evolve(
            seconds,
            total=seconds.total + completion_seconds,
            recovery=seconds.recovery + completion_seconds,
        ),
        schedule=result.schedule
        and evolve(result.schedule, source=source_name, max_adjustment=completed.max_adjustment),
    )
