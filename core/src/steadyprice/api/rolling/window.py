"""Solving one window of a rolling horizon."""

import math
import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
from attrs import evolve, frozen

from steadyprice.api.rolling.foresight import WindowProblem
from steadyprice.api.rolling.rules import carry_rules, rename_rule_rows
from steadyprice.api.solve import run_pipeline
from steadyprice.arrays import Floats
from steadyprice.case import Case, Span
from steadyprice.case.scaling.factors import get_original_case, get_scaling
from steadyprice.case.scaling.normalization import scale_schedules
from steadyprice.errors import CaseWarning
from steadyprice.pipeline.parts import build_part_record
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.validation import is_scale_invariant
from steadyprice.protocols import Carried, PrimalRecovery, Recovered, RecoveryProblem
from steadyprice.results.result import Result
from steadyprice.settlement.plan import SettlementPlan
from steadyprice.settlement.recovery_run import remove_penalties

_NO_SCHEDULE_WARNINGS = "no feasible schedule was found|the time limit ran out before there was a"


def solve_window(
    problem: WindowProblem,
    pipeline: Pipeline,
    span: Span,
    binding_span: Span,
    warm_start: Result | None,
    time_limit: float,
) -> Result:
    """Price, schedule and settle a window.

    Args:
        problem: The window's case and terminal costs.
        pipeline: That of the whole roll, with a recovery.
        span: The window with its look-ahead.
        binding_span: The window without it.
        warm_start: Prices and binding limits for `span`.
        time_limit: In seconds. It may be infinite.
    """
    assert pipeline.recovery is not None
    rules = carry_rules(pipeline.rules, span)
    window_pipeline = evolve(
        pipeline,
        stabilizers=[
            stabilizer.carry(span) if isinstance(stabilizer, Carried) else stabilizer
            for stabilizer in pipeline.stabilizers
        ],
        rules=rules.values(),
        recovery=_UnshiftedRecovery(pipeline.recovery),
        time_limit=time_limit if math.isfinite(time_limit) else None,
    )
    plan = SettlementPlan(
        binding_span=binding_span, compute_terminal_costs=partial(_compute_terminal_costs, problem)
    )
    with warnings.catch_warnings():
        # The roll solves such a window again, or raises an error that gives the cause.
        warnings.filterwarnings("ignore", _NO_SCHEDULE_WARNINGS, CaseWarning)
        result = run_pipeline(
            problem.case,
            window_pipeline,
            warm_start=warm_start,
            initial_prices=problem.initial_prices,
            plan=plan,
        )
    recovery = build_part_record("recovery", pipeline.recovery)
    return evolve(
        result,
        pipeline=evolve(result.pipeline, recovery=recovery),
        rules=rename_rule_rows(result.rules, rules),
        terminal_values=problem.terminal_values,
    )


def shift_warm_start(previous: Result, step: int, span: Span) -> Result:
    """Return a warm start for `span` from the window that started `step` periods earlier.

    A period beyond that window copies its last period with the same offset modulo `step`.
    """
    source_periods = np.arange(span.stop - span.start) + step
    steps_beyond = (source_periods - previous.horizon.periods) // step + 1
    source_periods -= step * steps_beyond.clip(min=0)
    return evolve(
        previous,
        horizon=span.horizon,
        prices={name: prices[source_periods] for name, prices in previous.prices.items()},
        flows={name: flows[source_periods] for name, flows in previous.flows.items()},
        binding_limits=tuple(
            evolve(limit, period=period + 1)
            for limit in previous.binding_limits
            for period in np.flatnonzero(source_periods == limit.period - 1).tolist()
        ),
    )


def _compute_terminal_costs(
    problem: WindowProblem, case: Case, schedules: Mapping[str, Mapping[str, Floats]]
) -> dict[str, float]:
    """Return each unit's terminal cost. It and `schedules` are in the units of `case`."""
    scaling = get_scaling(case)
    schedules = scale_schedules(schedules, get_original_case(case), scaling.invert())
    return {
        component.name: cost.compute_cost(schedules[component.name]) / scaling.money
        for component, cost in problem.terminal_costs.items()
        if component.is_unit
    }


@frozen
class _UnshiftedRecovery:
    """Wraps a recovery so that it skips the stabilized schedule.

    Demand shifted into the look-ahead would be discarded with it, and none can shift into the past.
    """

    _recovery: PrimalRecovery

    @property
    def scale_invariant(self) -> bool:
        return is_scale_invariant(self._recovery)

    def recover(self, problem: RecoveryProblem) -> Recovered:
        recovered = self._recovery.recover(remove_penalties(problem))
        return evolve(recovered, shifts=None, stabilized=None)
