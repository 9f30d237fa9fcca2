"""`solve`: maximize the dual, analyze the prices, then recover and settle a schedule."""

import logging
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice.analysis.sensitivity import PriceAnalysis
from steadyprice.analysis.tradeoff import (
    is_solved,
    reoptimize,
    solve_baseline,
    solve_with_penalties,
)
from steadyprice.analysis.tuning import tune_robust_then_auto, tune_weights
from steadyprice.api.checkpoints import SolveCheckpoint, check_resume_option
from steadyprice.api.result_builder import (
    build_comparison,
    build_result,
    denormalize_result,
    list_budget_windows,
    open_dual_problem,
)
from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.case.scaling.factors import get_original_case, get_scaling
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solution import DualSolution, WarmStart
from steadyprice.dual.solver import ABORT_EXCEPTIONS, ABORT_STATUSES, DualSolver, get_abort_status
from steadyprice.errors import CaseWarning, InputError
from steadyprice.penalties.builder import build_penalties
from steadyprice.penalties.weights import (
    get_weight_rule,
    is_automatic,
    replace_automatic_weights,
    resolve_weight_rules,
)
from steadyprice.pipeline.pipeline import Pipeline, prepare_rules
from steadyprice.protocols import RecoveryProblem, Stabilizer
from steadyprice.results.binding_limits import find_binding_limit_keys, map_shadow_prices
from steadyprice.results.result import Iteration, Result
from steadyprice.results.tradeoff import Comparison
from steadyprice.runtime.blas import limit_blas_threads

if TYPE_CHECKING:
    from steadyprice.analysis.ensemble import Ensemble
    from steadyprice.settlement.plan import SettlementPlan

logger = logging.getLogger(__name__)

PRICING_TIME_FRACTION = 0.6
"""The fraction of the remaining time that a phase may use if another phase follows it."""


def solve(
    case: Case,
    pipeline: Pipeline | None = None,
    *,
    observer: Callable[[Iteration], None] | None = None,
    warm_start: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> Result:
    """Compute the convex hull prices of a case, and a schedule if the pipeline has a recovery.

    After the first oracle call, Ctrl-C returns the best prices so far with the status
    `interrupted`. Lost workers or a lack of memory return them with the status `aborted`, and log
    the cause.

    Args:
        case: The unit commitment problem.
        pipeline: The components and limits. By default: the fastest oracles, and no stabilizer.
        observer: Called after each iteration.
        warm_start: A result with the same number of periods, whose prices are the initial point.
        checkpoint: A file to which the prices and cuts are saved every few seconds, and at the end.
        resume: Continue from `checkpoint`.

    Raises:
        InputError: The pipeline, warm start or checkpoint does not match the case.
        InfeasibleError: The case has no feasible schedule.
        PluginError: A component violated its protocol.
    """
    return run_pipeline(
        case,
        pipeline or Pipeline(),
        observer=observer,
        warm_start=warm_start,
        checkpoint=checkpoint,
        resume=resume,
    )


def run_pipeline(
    case: Case,
    pipeline: Pipeline,
    *,
    observer: Callable[[Iteration], None] | None = None,
    warm_start: Result | None = None,
    initial_prices: Mapping[str, Floats] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    plan: SettlementPlan | None = None,
) -> Result:
    """Implement `solve`. Rolling horizons and sweeps adjust the settlement with `plan`.

    `initial_prices` replace those of the warm or cold start, for the series that they name.
    """
    check_resume_option(checkpoint, resume=resume)
    pipeline = prepare_rules(pipeline, case)
    deadline = pipeline.deadline()
    with open_dual_problem(case, pipeline) as problem:
        solver = DualSolver(problem, deadline, observer)
        if pipeline.recovery is not None:
            solver = solver.with_time_fraction(PRICING_TIME_FRACTION)
        analysis = PriceAnalysis(problem, pipeline, solver)
        if analysis.is_requested:
            solver = solver.with_time_fraction(PRICING_TIME_FRACTION)
        checkpoint_file = None
        if checkpoint is not None:
            checkpoint_file = SolveCheckpoint(Path(checkpoint), problem)
            solver = evolve(solver, on_state=checkpoint_file.save_if_due)
        start = (
            checkpoint_file.read_state()
            if checkpoint_file and resume
            else _build_start(problem, warm_start)
        )
        if initial_prices:
            start = _replace_prices(start, initial_prices, problem.case)

        stabilizers = resolve_weight_rules(pipeline.stabilizers, problem.case)
        comparison = None
        if needs_baseline(stabilizers, pipeline):
            solution, stabilizers, comparison = solve_against_baseline(
                solver, start, stabilizers, analysis.ensemble
            )
        else:
            logger.info("Solving the dual with %d stabilizers", len(stabilizers))
            penalties = build_penalties(stabilizers, problem.case)
            solution = solve_with_penalties(solver, start, penalties)
        if checkpoint_file is not None:
            checkpoint_file.save_state(solution.final_state)

        result = evolve(build_result(problem, pipeline, solution, stabilizers), plain=comparison)
        result = analysis.add_to_result(result, solution, stabilizers)
        if pipeline.recovery is not None and result.status not in ABORT_STATUSES:
            result = _add_schedule(result, problem, pipeline, solution, deadline, plan)
        return denormalize_result(result, problem.case)


def needs_baseline(stabilizers: Sequence[Stabilizer], pipeline: Pipeline) -> bool:
    """Return whether weight tuning or `compare_plain` needs the unstabilized prices first."""
    return bool(stabilizers) and (pipeline.compare_plain or any(map(is_automatic, stabilizers)))


def solve_against_baseline(
    solver: DualSolver,
    start: WarmStart,
    stabilizers: tuple[Stabilizer, ...],
    ensemble: Ensemble | None = None,
) -> tuple[DualSolution, tuple[Stabilizer, ...], Comparison | None]:
    """Solve the unstabilized dual, and then the stabilized one, tuning any automatic weights.

    Returns:
        The stabilized solution, the stabilizers with their final weights, and the comparison with
        the baseline. A run that aborts early returns the baseline, no stabilizers and None.
    """
    case = solver.case
    # Built first, so that an invalid option is reported before any time is spent.
    penalties = build_penalties(replace_automatic_weights(stabilizers, 1.0), case)
    baseline = solve_baseline(solver, start)
    if baseline.status in ABORT_STATUSES:
        return baseline, (), None
    try:
        price_spread = None
        if ensemble is not None:
            price_spread = ensemble.compute_comparable_spread(
                ensemble.solve_scenarios(baseline, ())
            )
        if ensemble is not None and "robust" in map(get_weight_rule, stabilizers):
            solution, stabilizers = tune_robust_then_auto(solver, baseline, stabilizers, ensemble)
        elif any(map(is_automatic, stabilizers)):
            solution, stabilizers = tune_weights(solver, baseline, stabilizers)
        else:
            logger.info("Solving the stabilized dual")
            solution = reoptimize(solver, baseline.final_state, penalties)
    except ABORT_EXCEPTIONS as error:
        return evolve(baseline, status=get_abort_status(error)), (), None
    # The comparison is only as accurate as the baseline, so report a limit that stopped it.
    if is_solved(solution) and not is_solved(baseline):
        solution = evolve(solution, status=baseline.status)
    return solution, stabilizers, build_comparison(case, solution, baseline, price_spread)


def _build_start(problem: DualProblem, warm_start: Result | None) -> WarmStart:
    """Return the initial point. A series that `warm_start` lacks gets the merit order's prices."""
    if warm_start is None:
        return problem.cold_start
    case = problem.case
    if warm_start.horizon.periods != case.horizon.periods:
        raise InputError(
            f"the warm start has {warm_start.horizon.periods} periods, "
            f"and the case has {case.horizon.periods}"
        )
    if not warm_start.prices.keys() & set(case.series):
        raise InputError(f'the warm start has no series of the case, such as "{case.series[0]}"')
    scaling = get_scaling(case)
    price_factors = scaling.money / scaling.get_factors(case.series)
    defaults = zip(case.series, problem.merit_order_prices * price_factors, strict=True)
    prices = np.array([warm_start.prices.get(name, default) for name, default in defaults], float)
    return WarmStart(
        prices=prices / price_factors,
        flow_limit_keys=find_binding_limit_keys(warm_start, get_original_case(case)),
    )


def _replace_prices(start: WarmStart, prices: Mapping[str, Floats], case: Case) -> WarmStart:
    """Return `start` with some series' `prices`, which are in the user's units of measure."""
    scaling = get_scaling(case)
    rows = [
        prices[name] / scaling.get_price_factor(name) if name in prices else row
        for name, row in zip(case.series, start.prices, strict=True)
    ]
    return evolve(start, prices=np.array(rows))


def _add_schedule(
    result: Result,
    problem: DualProblem,
    pipeline: Pipeline,
    solution: DualSolution,
    deadline: float,
    plan: SettlementPlan | None,
) -> Result:
    """Run the primal recovery and the settlement. An abort or a timeout keeps the prices."""
    from steadyprice.settlement.recovery_run import recover_and_settle
    from steadyprice.settlement.rules import RuleDualSolver

    logger.info("Recovering a schedule")
    case = problem.case
    recovery_problem = RecoveryProblem(
        case=case,
        prices=solution.prices,
        demand_shift=solution.demand_shift,
        penalties=solution.penalties,
        bound=solution.best_bound,
        stabilized_bound=solution.estimate - solution.oracle_error - solution.penalty,
        units=tuple(problem.units),
        ports=problem.unit_ports,
        mixture=solution.build_mixture(),
        values=solution.unit_values,
        bounds=solution.unit_bounds,
        limits=solution.final_state.flow_limit_keys,
        shadow_prices=map_shadow_prices(result, case),
        ask=problem.oracle_manager.solve_all,
        call_fast_oracles=problem.oracle_manager.solve_fast,
        deadline=deadline,
        workers=pipeline.cores,
    )
    try:
        with limit_blas_threads():
            result = recover_and_settle(
                result, recovery_problem, pipeline, RuleDualSolver(problem, solution), plan
            )
        if result.schedule is not None and result.schedule.interrupted:
            result = evolve(result, status="interrupted")
        result = evolve(result, budgets=list_budget_windows(case, solution.prices, result.schedule))
    except ABORT_EXCEPTIONS as error:
        result = evolve(result, status=get_abort_status(error))
    except TimeoutError:
        warnings.warn(
            "the time limit ran out before there was a schedule; the prices are valid",
            CaseWarning,
            stacklevel=4,
        )
        result = evolve(result, status="time_limit")
    total_seconds = problem.elapsed_seconds
    recovery_seconds = total_seconds - result.seconds.total
    seconds = evolve(result.seconds, total=total_seconds, recovery=recovery_seconds)
    return evolve(result, seconds=seconds)
