"""Building a `Result` from a dual solution, and converting between user and normalized units."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from attrs import evolve

from steadyprice import __version__, results
from steadyprice.analysis.tradeoff import compute_gain, compute_loss, compute_price_distance
from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.case.balance import get_energy_series
from steadyprice.case.scaling.factors import get_original_case
from steadyprice.case.scaling.normalization import normalize_case
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solution import DualSolution
from steadyprice.errors import InfeasibleError
from steadyprice.pipeline.parts import build_part_record
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.validation import validate_plugin_records
from steadyprice.protocols import Oracle, Stabilizer
from steadyprice.results.result import Branch, PipelineRecord, Result, Seconds
from steadyprice.results.scaling import unscale_result
from steadyprice.runtime.progress import track_phase

logger = logging.getLogger(__name__)


@contextmanager
def open_dual_problem(case: Case, pipeline: Pipeline) -> Iterator[DualProblem]:
    """Yield the dual problem of the normalized case. Errors use the user's units of measure."""
    logger.info("Setting up %d units over %d periods", len(case.units), case.horizon.periods)
    with track_phase("Solving the case"):
        validate_plugin_records(case)
        normalized = normalize_case(case)
        try:
            with DualProblem(normalized, pipeline) as problem:
                yield problem
        except InfeasibleError as error:
            if normalized is not case:
                error.args = (_denormalize_diagnosis(str(error), normalized), *error.args[1:])
            raise


def denormalize_result(result: Result, normalized: Case) -> Result:
    """Convert a result of the `normalized` case to the user's units of measure."""
    case = get_original_case(normalized)
    if case is normalized:
        return result
    result = unscale_result(result, normalized)
    prices = np.array([result.prices[name] for name in case.series])
    return evolve(result, budgets=list_budget_windows(case, prices, result.schedule))


def _denormalize_diagnosis(message: str, normalized: Case) -> str:
    horizon = normalized.horizon
    for scaled, unit in zip(normalized.units, get_original_case(normalized).units, strict=True):
        if f'unit "{unit.name}"' in message and (diagnosis := scaled.why_infeasible(horizon)):
            unscaled = unit.why_infeasible(horizon) or "its limits contradict each other"
            return message.replace(diagnosis, unscaled)
    return message


def build_result(
    problem: DualProblem,
    pipeline: Pipeline,
    solution: DualSolution,
    stabilizers: Sequence[Stabilizer],
) -> Result:
    """Return the result of `solution`, which was computed with the weights of `stabilizers`."""
    case = problem.case
    state = solution.final_state
    bound = solution.estimate - solution.oracle_error
    return Result(
        case=case.name,
        horizon=case.horizon,
        ignored=case.ignored,
        reader=case.reader,
        contingencies=case.contingencies,
        currency=case.currency,
        simplifications=case.simplifications,
        demand=label_series(case, case.demand),
        pipeline=_build_pipeline_record(pipeline, problem.oracle_manager.oracles, stabilizers),
        status=solution.status,
        iterations=len(state.history),
        oracle_calls=state.oracle_calls,
        prices=label_series(case, solution.prices),
        demand_shift=label_series(case, solution.demand_shift),
        total_variation=solution.total_variation,
        estimate=solution.estimate,
        oracle_error=get_finite_or_none(solution.oracle_error),
        bound=get_finite_or_none(bound),
        best_bound=get_finite_or_none(solution.best_bound),
        penalty=solution.penalty,
        stabilized_bound=get_finite_or_none(bound - solution.penalty),
        dual_ceiling=get_finite_or_none(solution.dual_ceiling),
        seconds=Seconds(
            total=problem.elapsed_seconds,
            oracle=problem.oracle_manager.seconds,
            master=state.master_seconds,
        ),
        history=state.history,
        flows=solution.flows,
        flow_limits=get_flow_limits(case),
        binding_limits=solution.binding_limits,
        budgets=list_budget_windows(case, solution.prices),
        master_solvers=dict(state.master_solvers),
        **collect_labels(get_original_case(case)),
    )


def collect_labels(case: Case) -> dict[str, Any]:
    """Return the fields of a `Result` that describe the series, units and branches of `case`."""
    return {
        "series": {balance.name: balance.series for balance in case.balances},
        "carriers": {unit.name: str(unit.carrier) for unit in case.units if unit.carrier},
        "coordinates": {
            bus.name: (bus.longitude, bus.latitude)
            for bus in case.balances
            if bus.longitude is not None and bus.latitude is not None
        },
        "branches": _build_branches(case),
    }


def build_comparison(
    case: Case, solution: DualSolution, baseline: DualSolution, spread: float | None
) -> results.Comparison:
    """Compare a stabilized `solution` with the `baseline`, whose ensemble has this `spread`."""
    return results.Comparison(
        prices=label_series(case, baseline.prices),
        total_variation=baseline.total_variation,
        estimate=baseline.estimate,
        oracle_error=get_finite_or_none(baseline.oracle_error),
        gain=compute_gain(solution, baseline),
        loss=compute_loss(solution, baseline),
        distance=compute_price_distance(solution.prices, baseline.prices, case),
        spread=spread,
    )


def label_series(case: Case, values: Floats) -> dict[str, Floats]:
    """Return a copy of each row of `values`, of shape (series, periods), by its series name."""
    return dict(zip(case.series, values.copy(), strict=True))


def list_budget_windows(
    case: Case, prices: Floats, schedule: results.Schedule | None = None
) -> tuple[results.BudgetWindow, ...]:
    """Return the shadow price and the use of each budget in each of its windows."""
    if not case.couplings:
        return ()
    from steadyprice.results.budgets import build_budget_windows

    return tuple(build_budget_windows(case, prices, schedule))


def get_finite_or_none(value: float) -> float | None:
    """Return None for an infinite `value`, which stands for an unknown one."""
    return value if math.isfinite(value) else None


def get_flow_limits(case: Case) -> dict[str, Floats]:
    """Return the rating in MW, for each period, of each line or link that has one."""
    if case.network is None:
        return {}
    limits = {line.name: line.limit for line in case.network.lines}
    limits |= {link.name: link.max_flow for link in case.network.links}
    return {name: case.horizon.spread(limit) for name, limit in limits.items() if limit is not None}


def _build_branches(case: Case) -> dict[str, Branch]:
    if (network := case.network) is None:
        return {}
    efficiencies = {
        link.name: link.efficiency
        for link in network.links
        if isinstance(link.efficiency, int | float)
    }
    return {
        branch.name: Branch(
            source=get_energy_series(branch.source),
            target=get_energy_series(branch.target),
            efficiency=efficiencies.get(branch.name),
        )
        for branches in (network.lines, network.links)
        for branch in branches
    }


def _build_pipeline_record(
    pipeline: Pipeline, oracles: Sequence[Oracle], stabilizers: Sequence[Stabilizer]
) -> PipelineRecord:
    recovery = pipeline.recovery
    return PipelineRecord(
        version=__version__,
        oracles=tuple(build_part_record("oracle", oracle) for oracle in oracles),
        master=build_part_record("master", pipeline.master),
        stabilizers=tuple(build_part_record("stabilizer", part) for part in stabilizers),
        recovery=None if recovery is None else build_part_record("recovery", recovery),
        executor=build_part_record("executor", pipeline.executor),
        workers=pipeline.cores,
        tolerance=pipeline.tolerance,
        time_limit=pipeline.time_limit,
        max_iterations=pipeline.max_iterations,
        accuracy=pipeline.accuracy,
        aggregate=pipeline.aggregate,
        compare_plain=pipeline.compare_plain,
        line_search=pipeline.line_search,
        explain=pipeline.explain,
        ranges=pipeline.ranges,
        series=pipeline.series,
        ensemble=pipeline.ensemble,
        forecast_error=pipeline.forecast_error,
        error_correlation=pipeline.error_correlation,
        seed=pipeline.seed,
        scenarios=pipeline.scenarios if isinstance(pipeline.scenarios, str) else None,
        rules=tuple(build_part_record("rule", rule) for rule in pipeline.rules),
        make_whole_window=pipeline.make_whole_window,
        name=pipeline.name,
    )
