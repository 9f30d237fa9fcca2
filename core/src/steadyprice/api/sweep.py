"""`sweep`: the trade-off between price variation and dual value over a range of weights."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from attrs import evolve

from steadyprice.analysis.sensitivity import PriceAnalysis
from steadyprice.analysis.tradeoff import (
    compute_gain,
    compute_loss,
    compute_price_distance,
    is_solved,
    reoptimize,
    solve_baseline,
)
from steadyprice.analysis.tuning import tune_weights
from steadyprice.api.result_builder import (
    build_result,
    denormalize_result,
    get_finite_or_none,
    label_series,
    open_dual_problem,
)
from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.dual.solution import DualSolution
from steadyprice.dual.solver import ABORT_EXCEPTIONS, ABORT_STATUSES, DualSolver, get_abort_status
from steadyprice.errors import InputError
from steadyprice.penalties.builder import build_penalties
from steadyprice.penalties.weights import (
    apply_default_rule,
    compute_unit_weight_penalty,
    is_automatic,
    replace_weight,
)
from steadyprice.pipeline.parts import build_part_record, make_part
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.registry import get_registry
from steadyprice.protocols import Constrained, Stabilizer
from steadyprice.results.result import Iteration, Result
from steadyprice.results.tradeoff import SweepRow
from steadyprice.runtime.progress import report_progress

logger = logging.getLogger(__name__)

MIN_RELATIVE_PENALTY = 1e-3
"""The smallest default weight penalizes the baseline by about this fraction of its dual value."""

DEFAULT_WEIGHT_COUNT = 10


def sweep(
    case: Case,
    pipeline: Pipeline | None = None,
    alphas: Iterable[float] | None = None,
    *,
    observer: Callable[[Iteration], None] | None = None,
) -> Result:
    """Price a case without stabilizers, and then at each weight in ascending order.

    Each solve is warm-started with the prices and cuts of the previous one. A time limit or Ctrl-C
    keeps the completed rows, and sets the status.

    If the pipeline has pricing rules, the option `weight` of `zero-make-whole` is varied instead.
    One schedule is recovered, and the result has a row of `rules` for each weight. By default up to
    ten weights span the frontier between make-whole payments and lost opportunity cost, from 0 to
    the rule without a weight.

    Args:
        case: The unit commitment problem.
        pipeline: The `alpha` of its first stabilizer is varied, or else that of the default
            stabilizer. If `alpha` is a list, each weight multiplies it. Any other stabilizer
            without a weight is tuned for each row. No schedule is recovered.
        alphas: The weights. By default, ten round numbers that span a factor of 1,000.
        observer: Called after each iteration.

    Returns:
        The result of the unstabilized solve, with a row of `sweep` for each weight.
    """
    pipeline = pipeline or Pipeline()
    weights = None if alphas is None else _sort_weights(alphas)
    if pipeline.rules:
        from steadyprice.api.frontier import sweep_rule_weights

        return sweep_rule_weights(case, pipeline, weights, observer)
    pipeline = evolve(pipeline, recovery=None)
    varied, *others = _resolve_stabilizers(pipeline, weights, case)
    deadline = pipeline.deadline()
    with open_dual_problem(case, pipeline) as problem:
        case = problem.case
        solver = DualSolver(problem, deadline, observer)
        analysis = PriceAnalysis(problem, pipeline, solver)
        baseline = solve_baseline(solver, problem.cold_start)
        state = baseline.final_state
        status = baseline.status
        rows: list[SweepRow] = []
        try:
            for weight in weights or _choose_default_weights(varied, baseline, case):
                if status in ABORT_STATUSES:
                    break
                if time.time() >= deadline:
                    status = "time_limit"
                    break
                logger.info("Solving the dual with alpha=%g", weight)
                report_progress(f"alpha={weight:g}")
                weighted = [replace_weight(varied, weight), *others]
                if any(map(is_automatic, others)):
                    solution, _ = tune_weights(
                        solver, evolve(baseline, final_state=state), weighted
                    )
                else:
                    solution = reoptimize(solver, state, build_penalties(weighted, case))
                state = solution.final_state
                rows.append(_build_row(weighted[0], weight, solution, baseline, case, pipeline))
                if solution.status not in ABORT_STATUSES:
                    fields = analysis.compute_water_values(solution.prices)
                    fields.pop("reservoirs", None)
                    rows[-1] = evolve(rows[-1], **fields)
                if not is_solved(solution):
                    status = solution.status
                if (ensemble := analysis.ensemble) is not None and status not in ABORT_STATUSES:
                    members = ensemble.solve_scenarios(solution, weighted)
                    rows[-1] = evolve(rows[-1], spread=ensemble.compute_comparable_spread(members))
        except ABORT_EXCEPTIONS as error:
            status = get_abort_status(error)
        result = build_result(problem, pipeline, evolve(baseline, final_state=state), ())
        result = evolve(result, status=status, sweep=tuple(rows))
        return denormalize_result(analysis.add_to_result(result, baseline, ()), case)


def _sort_weights(alphas: Iterable[float]) -> list[float]:
    """Return the distinct weights in ascending order, or raise `InputError`."""
    weights = sorted(set(map(float, alphas)))
    if not weights:
        raise InputError("a sweep needs at least one weight")
    for weight in weights:
        if not 0 <= weight < math.inf:
            raise InputError(f"a weight is {weight:g}; expected a number that is not negative")
    return weights


def _resolve_stabilizers(
    pipeline: Pipeline, weights: list[float] | None, case: Case
) -> Sequence[Stabilizer]:
    """Validate the stabilizers at the largest of `weights`, and return them, the varied first."""
    stabilizers = pipeline.stabilizers or (
        make_part("stabilizer", get_registry().get_default_name("stabilizer")),
    )
    varied, *others = stabilizers
    if any(map(is_automatic, others)):
        raise InputError("a sweep varies its first stabilizer; the others need a number as alpha")
    strongest = replace_weight(varied, max(weights or [1.0]))
    build_penalties(others, case)
    if any(isinstance(penalty, Constrained) for _, penalty in build_penalties([strongest], case)):
        raise InputError("a sweep varies the weight of a penalty; remove the option limit")
    return apply_default_rule(stabilizers, case)


def _choose_default_weights(
    stabilizer: Stabilizer, baseline: DualSolution, case: Case
) -> list[float]:
    """Return consecutive numbers of the sequence ..., 1, 2, 5, 10, 20, ..."""
    unit_penalty = compute_unit_weight_penalty(stabilizer, baseline.prices, case)
    min_weight = 1.0
    if unit_penalty and baseline.estimate:
        min_weight = MIN_RELATIVE_PENALTY * abs(baseline.estimate) / unit_penalty
    first_index = round(3 * math.log10(min_weight))
    indices = range(first_index, first_index + DEFAULT_WEIGHT_COUNT)
    return [float(f"{(1, 2, 5)[index % 3]}e{index // 3}") for index in indices]


def _compute_peak_shift(shift: Floats, case: Case) -> float:
    """Return the largest shift in MW, with all energy buses netted as one series."""
    is_energy = np.array([balance.is_energy for balance in case.balances])
    return float(np.abs([shift[is_energy].sum(axis=0), *shift[~is_energy]]).max())


def _build_row(
    stabilizer: Stabilizer,
    weight: float,
    solution: DualSolution,
    baseline: DualSolution,
    case: Case,
    pipeline: Pipeline,
) -> SweepRow:
    loss = compute_loss(solution, baseline)
    # By Lemma 1, the true loss is within the tolerance plus twice the oracle error of `loss`.
    error = max(baseline.oracle_error, solution.oracle_error) / (abs(baseline.estimate) or 1.0)
    margin = pipeline.tolerance + 2 * error if is_solved(baseline) else math.inf
    return SweepRow(
        stabilizer=build_part_record("stabilizer", stabilizer).name,
        alpha=weight,
        status=solution.status,
        prices=label_series(case, solution.prices),
        total_variation=solution.total_variation,
        largest_shift=_compute_peak_shift(solution.demand_shift, case),
        gain=compute_gain(solution, baseline),
        loss=loss,
        loss_low=get_finite_or_none(loss - margin),
        loss_high=get_finite_or_none(loss + margin),
        distance=compute_price_distance(solution.prices, baseline.prices, case),
    )
