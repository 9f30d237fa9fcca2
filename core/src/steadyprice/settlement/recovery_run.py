"""Running a primal recovery, then verifying and settling the schedule that it returns."""

import logging
import time
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice.case import Case
from steadyprice.case.scaling.factors import IDENTITY, get_original_case, get_scaling
from steadyprice.case.scaling.normalization import build_flow_factors, scale_schedules
from steadyprice.errors import CaseWarning
from steadyprice.oracles.conversion import QueryConversion
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.validation import is_scale_invariant, validate_recovered
from steadyprice.protocols import (
    Answers,
    Comparing,
    PricingRule,
    PrimalRecovery,
    Query,
    Recovered,
    RecoveryProblem,
)
from steadyprice.protocols.stabilizers import Penalties
from steadyprice.results.result import Result
from steadyprice.results.schedule import Alternative, Schedule
from steadyprice.runtime.progress import track_phase
from steadyprice.settlement.accounts import BestResponses, compute_settlement
from steadyprice.settlement.audit import ScheduleAudit, audit_schedule, itemize_costs
from steadyprice.settlement.make_whole import MakeWholeCalculator
from steadyprice.settlement.plan import SettlementPlan
from steadyprice.settlement.rules import RuleDualSolver, RuleRunner
from steadyprice.settlement.verification import compute_relative_gap

if TYPE_CHECKING:
    from steadyprice.arrays import Floats


logger = logging.getLogger(__name__)


RECOVERY_TIME_FRACTION = 0.8
"""The fraction of the remaining time for the recovery. The rest is for the settlement."""

NOT_COMPARED = Alternative(missing="a roll compares only the pricing rules that are requested")

INTERRUPT_GRACE_SECONDS = 2.0
"""Time to find a schedule that serves the demand, after an interrupt left only a shifted one."""


def recover_and_settle(
    result: Result,
    problem: RecoveryProblem,
    pipeline: Pipeline,
    dual_solver: RuleDualSolver,
    plan: SettlementPlan | None = None,
) -> Result:
    """Return `result` with its schedules, and its settlements if `schedule` is feasible.

    A `KeyboardInterrupt` passes through only if there is no schedule yet. Otherwise the schedule
    is marked as `interrupted`.
    """
    recovery = pipeline.recovery
    assert recovery is not None
    plan = plan or SettlementPlan()
    deadline = problem.deadline
    problem = evolve(problem, deadline=_compute_recovery_deadline(deadline))
    if not plan.allows_shifts:
        problem = remove_penalties(problem)
    recovered = _recover_demand_schedule(problem, recovery, deadline)
    if (stabilized := recovered.stabilized) is not None:
        audit = audit_schedule(problem.case, problem.penalties, stabilized)
        stabilized_schedule = build_schedule(
            problem.case, problem.penalties, stabilized, audit, problem.stabilized_bound
        )
        result = evolve(result, stabilized_schedule=stabilized_schedule)

    audit = plan.audit or audit_schedule(problem.case, (), recovered)
    schedule = build_schedule(problem.case, problem.penalties, recovered, audit, problem.bound)
    logger.info("Verified the schedule: %d violations, gap %s", len(audit.violations), schedule.gap)
    if not schedule.feasible:
        other_count = len(audit.violations) - 1
        warnings.warn(
            f"no feasible schedule was found, but the prices stand: {audit.violations[0]}"
            + (f", and {other_count} more (see schedule.violations)" if other_count else ""),
            CaseWarning,
            stacklevel=2,
        )
        return evolve(result, schedule=schedule)

    make_whole = MakeWholeCalculator(
        problem.case, audit, recovered.units, pipeline.make_whole_window, plan.binding_span
    )
    if plan.compute_terminal_costs is not None:
        terminal_costs = plan.compute_terminal_costs(problem.case, recovered.units)
        make_whole = evolve(make_whole, terminal_costs=terminal_costs)
    if pipeline.make_whole_window != "horizon" and make_whole.notes:
        warnings.warn(make_whole.notes[0], CaseWarning, stacklevel=2)
    marginal = relaxed = Alternative(missing="the run was interrupted")
    try:
        if not recovered.interrupted:
            runner = RuleRunner(problem, recovered, make_whole, dual_solver, plan.market)
            rules: Sequence[PricingRule] = pipeline.rules
            if plan.select_rules is not None:
                rules = plan.select_rules(lambda rule: runner.settle_rule(rule, deadline))
            result = evolve(result, rules=runner.settle_rules(rules, deadline))
            if plan.only_requested_rules:
                marginal, relaxed = (
                    runner.settle_alternative(name, deadline)
                    if name in result.rules
                    else Alternative(missing=f"the rule {name} was not requested")
                    for name in ("fixed-commitment", "lp-relaxation")
                )
            elif plan.binding_span is None:
                marginal = runner.settle_alternative("fixed-commitment", deadline)
                lp_prices = recovery.lp_prices if isinstance(recovery, Comparing) else None
                relaxed = runner.settle_lp_relaxation(lp_prices, deadline)
            else:
                marginal = relaxed = NOT_COMPARED
    except KeyboardInterrupt:
        schedule = evolve(schedule, interrupted=True)
    best_responses = BestResponses(problem.prices, problem.values, problem.bounds, problem.limits)
    settlement = evolve(
        make_whole.apply_window(compute_settlement(problem, audit, best_responses), problem.prices),
        fixed_commitment=marginal,
        lp_relaxation=relaxed,
    )
    return evolve(result, schedule=schedule, settlement=settlement)


def remove_penalties(problem: RecoveryProblem) -> RecoveryProblem:
    """Return the problem of serving the demand, with the same prices and mixture."""
    return evolve(
        problem,
        penalties=(),
        demand_shift=np.zeros_like(problem.demand_shift),
        stabilized_bound=problem.bound,
    )


def _compute_recovery_deadline(run_deadline: float) -> float:
    now = time.time()
    return now + RECOVERY_TIME_FRACTION * (run_deadline - now)


def _recover_demand_schedule(
    problem: RecoveryProblem, recovery: PrimalRecovery, run_deadline: float
) -> Recovered:
    """Return a schedule without shifts. If `recovery` shifts the demand, call it a second time."""
    recovered = run_recovery(recovery, problem)
    if recovered.shifts is None or not problem.penalties:
        return recovered

    deadline = _compute_recovery_deadline(run_deadline)
    if recovered.interrupted:
        deadline = min(deadline, time.time() + INTERRUPT_GRACE_SECONDS)
    demand_problem = evolve(remove_penalties(problem), deadline=deadline)
    unshifted = run_recovery(recovery, demand_problem)
    interrupted = recovered.interrupted or unshifted.interrupted
    return evolve(unshifted, shifts=None, interrupted=interrupted, stabilized=recovered)


def build_schedule(
    case: Case,
    penalties: Penalties,
    recovered: Recovered,
    audit: ScheduleAudit,
    bound: float | None,
) -> Schedule:
    """Return the record of an audited schedule, with its gap to `bound`."""
    series = case.series
    shifts: dict[str, tuple[Floats, ...]] = {}
    for (row, _), shift in zip(penalties, recovered.shifts or (), strict=False):
        for series_index, series_shift in zip(np.ravel(row), np.atleast_2d(shift), strict=True):
            shifts[series[series_index]] = (*shifts.get(series[series_index], ()), series_shift)
    imbalance = zip(series, audit.imbalance, strict=True)
    return Schedule(
        feasible=not audit.violations,
        cost=audit.cost,
        objective=audit.objective,
        costs=itemize_costs(case, audit),
        gap=None if audit.violations else compute_relative_gap(audit.objective, bound),
        demand_shift=dict(zip(series, audit.demand_shift, strict=True)),
        shifts=shifts,
        mismatch=dict(zip(series, audit.mismatch, strict=True)),
        imbalance={name: values for name, values in imbalance if values.any()},
        violations=audit.violations,
        units=recovered.units,
        flows=recovered.flows,
        interrupted=recovered.interrupted,
    )


def run_recovery(recovery: PrimalRecovery, problem: RecoveryProblem) -> Recovered:
    """Return the validated schedule of `recovery`, in the units of measure of `problem`.

    A recovery that is not scale-invariant receives the problem in the user's units.
    """
    is_converted = get_scaling(problem.case) is not IDENTITY and not is_scale_invariant(recovery)
    input_problem = _unscale_problem(problem) if is_converted else problem
    logger.info("Recovering a schedule with %s", type(recovery).__name__)
    with track_phase("Recovering a schedule"):
        recovered = recovery.recover(input_problem)
    validate_recovered(recovery, recovered, input_problem)
    if is_converted:
        return scale_recovered(recovered, problem.case, problem.penalties)
    return recovered


def _unscale_problem(problem: RecoveryProblem) -> RecoveryProblem:
    case = get_original_case(problem.case)
    scaling = get_scaling(problem.case)
    units = tuple(unit for unit in case.units if not unit.exact)
    conversion = QueryConversion(units, [scaling.invert()] * len(units))
    series_factors = scaling.get_factors(case.series)
    mixture = problem.mixture

    def ask(query: Query) -> Answers:
        answers = conversion.scale_answers(problem.ask(conversion.unscale_query(query)))
        return evolve(answers, seams=answers.seams and conversion.scale_seams(answers.seams))

    get_flow_factor = build_flow_factors(case, scaling)
    keys = np.array(list(problem.shadow_prices), np.intp)
    limits = [] if case.grid is None else case.grid.get_limit_names(keys)
    return evolve(
        problem,
        case=case,
        prices=problem.prices * scaling.money / series_factors,
        demand_shift=problem.demand_shift * series_factors,
        penalties=tuple(
            (row, getattr(penalty, "original", penalty)) for row, penalty in problem.penalties
        ),
        bound=problem.bound * scaling.money,
        stabilized_bound=problem.stabilized_bound * scaling.money,
        units=units,
        mixture=evolve(
            mixture,
            outputs=mixture.outputs / conversion.amounts[mixture.units],
            costs=mixture.costs * scaling.money,
        ),
        values=problem.values * scaling.money,
        bounds=problem.bounds * scaling.money,
        shadow_prices={
            key: price * scaling.money / get_flow_factor(line)
            for (key, price), (line, *_) in zip(problem.shadow_prices.items(), limits, strict=True)
        },
        ask=ask,
        call_fast_oracles=None,
    )


def scale_recovered(recovered: Recovered, normalized: Case, penalties: Penalties = ()) -> Recovered:
    """Convert a schedule from the user's units to those of `normalized`."""
    case = get_original_case(normalized)
    scaling = get_scaling(normalized)
    stabilized = recovered.stabilized
    series_factors = scaling.get_factors(case.series)
    get_flow_factor = build_flow_factors(case, scaling)
    shifts = zip(penalties, recovered.shifts or (), strict=False)
    return evolve(
        recovered,
        units=scale_schedules(recovered.units, case, scaling),
        flows={name: flow / get_flow_factor(name) for name, flow in recovered.flows.items()},
        shifts=recovered.shifts and [shift / series_factors[row] for (row, _), shift in shifts],
        stabilized=stabilized and scale_recovered(stabilized, normalized, penalties),
    )
