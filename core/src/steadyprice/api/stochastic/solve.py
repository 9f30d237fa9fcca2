"""`solve_stochastic`: price a two-stage case with `solve`, and split its result by scenario."""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
from attrs import evolve

from steadyprice.api.solve import run_pipeline
from steadyprice.api.stochastic.result_builder import (
    DistinctScenarios,
    add_water_values,
    join_warm_start,
    split_result,
)
from steadyprice.case import Case, ThermalUnit, TwoStageCase, Unit
from steadyprice.case.scaling.normalization import normalize_case
from steadyprice.dual.solver import ABORT_EXCEPTIONS, ABORT_STATUSES, get_abort_status
from steadyprice.errors import CaseWarning, InfeasibleError, InputError
from steadyprice.formulation import Formulation, join
from steadyprice.penalties.weights import get_weight_rule
from steadyprice.pipeline.parts import make_part
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.validation import validate_plugin_records
from steadyprice.protocols import Recovered, StochasticModel, StochasticSolution
from steadyprice.reading.scenarios import ScenarioCases, collect_cases, select_probabilities
from steadyprice.results.result import Iteration, Result
from steadyprice.results.scaling import unscale_result
from steadyprice.results.scenarios import StochasticValue
from steadyprice.results.schedule import Schedule
from steadyprice.runtime.blas import limit_blas_threads
from steadyprice.runtime.progress import report_progress, track_phase
from steadyprice.settlement.plan import SettlementPlan

SOLVE_TIME_FRACTION = 0.8
"""The fraction of the time limit for the two-stage case, if the VSS is computed after it."""

_PLAN = SettlementPlan(only_requested_rules=True, allows_shifts=False)

type _FormulationCache = dict[str, tuple[Unit, Formulation]]
"""The last unit of each name, with its formulation. Most units are equal in all scenarios."""


def solve_stochastic(
    cases: ScenarioCases,
    pipeline: Pipeline | None = None,
    *,
    probabilities: Sequence[float] | None = None,
    fast_start: float | None = None,
    second_stage: Iterable[str] = (),
    vss: bool = True,
    observer: Callable[[Iteration], None] | None = None,
    warm_start: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> Result:
    """Compute the convex hull prices of a two-stage commitment. It needs `steadyprice-stochastic`.

    Thermal units commit before the scenario is known, and everything else is decided after it.
    The result's bounds are on the expected cost. Its `prices`, `schedule` and `settlement` are
    expectations, and `scenarios` has those of each scenario.

    Args:
        cases: A case for each scenario, as a sequence or by name, with the same periods, series and
            units. Or one case, with the table `pipeline.scenarios`.
        pipeline: As in `solve`, without pricing rules, explanations, ranges or samples.
        probabilities: One for each scenario. By default those of the table, or the cases'
            `scenario_weight`, or else equal. A scenario of probability 0 is omitted.
        fast_start: A thermal unit commits in the second stage, for each scenario separately, if its
            minimum up time is at most this many hours.
        second_stage: The names of further thermal units that do so.
        vss: With a recovery, whether to compute the value of the stochastic solution.
        observer: As in `solve`.
        warm_start: An earlier result, with or without scenarios.
        checkpoint: As in `solve`.
        resume: As in `solve`.

    Raises:
        InputError: The scenarios do not match, a probability is invalid, or there are more than
            1,000 scenarios.
        InfeasibleError: No commitment serves every scenario.
    """
    start_time = time.perf_counter()
    pipeline = pipeline or Pipeline()
    deadline = pipeline.deadline()
    _check_pipeline(pipeline)
    unit_names = [second_stage] if isinstance(second_stage, str) else list(second_stage)
    options = {"name": "two-stage", "fast_start": fast_start, "second_stage": unit_names}
    model: StochasticModel = make_part("stochastic", options)
    scenarios = collect_cases(cases, pipeline.scenarios)
    for scenario_case in scenarios.values():
        validate_plugin_records(scenario_case)
    weights = select_probabilities(
        scenarios, probabilities, is_table=pipeline.scenarios is not None
    )
    distinct = DistinctScenarios(scenarios, weights)
    with track_phase("Joining the scenarios"):
        case = model.build_case(distinct.cases, distinct.probabilities)

    needs_value = vss and pipeline.recovery is not None
    joint = run_pipeline(
        case,
        _limit_time(pipeline, deadline, SOLVE_TIME_FRACTION if needs_value else 1.0),
        observer=observer,
        warm_start=warm_start and join_warm_start(warm_start, case),
        checkpoint=checkpoint,
        resume=resume,
        plan=_PLAN,
    )
    try:
        result = split_result(joint, case)
    except KeyboardInterrupt:  # The solve is finished, so only a second interrupt discards it.
        result = split_result(evolve(joint, status="interrupted"), case)
    try:
        if result.status not in ABORT_STATUSES:
            result = add_water_values(result, case, pipeline, deadline)
            if needs_value:
                result = evolve(result, vss=_compute_value(result, model, case, pipeline, deadline))
    except ABORT_EXCEPTIONS as error:
        result = evolve(result, status=get_abort_status(error))
    result = distinct.expand_result(result)
    table_path = pipeline.scenarios if isinstance(pipeline.scenarios, str) else None
    return evolve(
        result,
        pipeline=evolve(result.pipeline, time_limit=pipeline.time_limit, scenarios=table_path),
        seconds=evolve(result.seconds, total=time.perf_counter() - start_time),
    )


def _check_pipeline(pipeline: Pipeline) -> None:
    unsupported = {
        "rules": pipeline.rules,
        "explain": pipeline.explain,
        "ranges": pipeline.ranges,
        "series": pipeline.series,
        "ensemble": evolve(pipeline, scenarios=None).has_ensemble,
        "alpha=robust": "robust" in map(get_weight_rule, pipeline.stabilizers),
    }
    for name in (name for name, is_set in unsupported.items() if is_set):
        raise InputError(f"a two-stage solve does not support {name}; remove it from the pipeline")


def _limit_time(pipeline: Pipeline, deadline: float, fraction: float = 1.0) -> Pipeline:
    """Return the pipeline of one solve, which may use a `fraction` of the time to `deadline`."""
    seconds = max(fraction * (deadline - time.time()), 1e-3)
    return evolve(pipeline, scenarios=None, time_limit=seconds if math.isfinite(seconds) else None)


@track_phase("Computing the value of the stochastic solution")
def _compute_value(
    result: Result, model: StochasticModel, case: TwoStageCase, pipeline: Pipeline, deadline: float
) -> StochasticValue | None:
    """Return the value of the stochastic solution, or None without a feasible schedule."""
    if result.schedule is None or not result.schedule.feasible:
        return None
    report_progress("--no-vss skips it")
    solution = StochasticSolution(
        case=case,
        objective=result.schedule.objective,
        find_schedule=partial(_find_schedule, evolve(pipeline, stabilizers=()), deadline, {}),
    )
    # The scenarios' cases have issued their warnings, and the record states any failure.
    with warnings.catch_warnings(action="ignore", category=CaseWarning), limit_blas_threads():
        return model.compute_value(solution)


def _find_schedule(
    pipeline: Pipeline, deadline: float, cache: _FormulationCache, case: Case
) -> Schedule | None:
    """Implement `StochasticSolution.find_schedule`."""
    if time.time() >= deadline:
        raise TimeoutError
    is_committed = all(
        np.array_equal(*unit.allowed_states(case.horizon))
        for unit in case.units
        if isinstance(unit, ThermalUnit)
    )
    if is_committed and (schedule := _solve_dispatch(case, deadline, cache)):
        return schedule
    result = run_pipeline(case, _limit_time(pipeline, deadline), plan=_PLAN)
    if result.status in ABORT_STATUSES:
        raise KeyboardInterrupt if result.status == "interrupted" else MemoryError
    if result.schedule is None:
        raise TimeoutError
    return result.schedule if result.schedule.feasible else None


def _solve_dispatch(case: Case, deadline: float, cache: _FormulationCache) -> Schedule | None:
    """Return the optimum of the LP relaxation, or None if it is no feasible schedule."""
    from steadyprice.recovery.market import PooledMarket, formulate_unit
    from steadyprice.settlement.audit import audit_schedule
    from steadyprice.settlement.recovery_run import build_schedule

    case = normalize_case(case)
    for unit in case.units:
        if unit.name not in cache or cache[unit.name][0] != unit:
            cache[unit.name] = unit, formulate_unit(case, unit)
    unit_parts = (cache[unit.name][1] for unit in case.units)
    parts = (*unit_parts, *PooledMarket.formulate_non_unit_parts(case))
    market = PooledMarket(case, parts, join(parts))
    dispatch = market.dispatch(None, np.zeros(case.demand.shape), deadline=deadline)
    if dispatch is None:
        raise TimeoutError if time.time() >= deadline else InfeasibleError("there is no dispatch")
    values = dispatch.values
    recovered = Recovered(units=market.schedules(values), flows=market.flows(values), shifts=None)
    audit = audit_schedule(case, (), recovered)
    schedule = build_schedule(case, (), recovered, audit, dispatch.objective)
    return unscale_result(schedule, case) if schedule.feasible else None
