"""The conformance suite for primal recoveries."""

import warnings
from collections.abc import Sequence

from steadyprice.api.solve import solve
from steadyprice.case import Case
from steadyprice.errors import CaseWarning
from steadyprice.pipeline.parts import make_part
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.protocols import PrimalRecovery
from steadyprice.results.schedule import Schedule
from steadyprice.testing import samples
from steadyprice.testing.assertions import (
    ConformanceError,
    error_context,
    is_at_most,
    require_condition,
)
from steadyprice.testing.reference import ReferenceOracle, compute_optimum


def check_recovery(
    recovery: PrimalRecovery | str, cases: Sequence[Case] | None = None, *, max_excess: float = 0.02
) -> None:
    """Check that a recovery's schedules are feasible and nearly optimal, with a stabilizer or none.

    The schedule is compared with the optimum for the demand and, if the recovery returns one, the
    stabilized schedule with the optimum of the stabilized problem.

    It needs no plugin: HiGHS solves the subproblems.

    Args:
        recovery: The recovery, or its name and options.
        cases: Feasible cases, small enough for HiGHS to solve as one MILP. By default, two with
            ramps, reserve, storage and mismatch costs.
        max_excess: The share by which a schedule's objective may exceed the optimum.
    """
    instance: PrimalRecovery = make_part("recovery", recovery)
    require_condition(cases is None or len(cases) > 0, "there are no cases to check")
    for case in cases or samples.build_commitment_cases():
        for label, stabilizers in (
            ("plain", []),
            ("stabilized", [samples.SampleTotalVariation(alpha=4.0)]),
        ):
            pipeline = Pipeline(
                oracles=["convex", ReferenceOracle()], stabilizers=stabilizers, recovery=instance
            )
            with error_context(f'on the case "{case.name}", {label}'):
                _check_schedule(case, pipeline, max_excess)


def _check_schedule(case: Case, pipeline: Pipeline, max_excess: float) -> None:
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        result = solve(case, pipeline)
    if result.schedule is None:
        raise ConformanceError("it was interrupted")
    _check_optimality("the schedule", result.schedule, compute_optimum(case), max_excess)
    if result.stabilized_schedule is not None:
        optimum = compute_optimum(case, pipeline.stabilizers)
        _check_optimality(
            "the stabilized schedule", result.stabilized_schedule, optimum, max_excess
        )


def _check_optimality(label: str, schedule: Schedule, optimum: float, max_excess: float) -> None:
    require_condition(
        schedule.feasible, f"{label} is not feasible: {'; '.join(schedule.violations)}"
    )
    require_condition(
        is_at_most(schedule.objective, optimum + max_excess * abs(optimum)),
        f"the objective {schedule.objective:.9g} of {label} is more than {max_excess:.2%} above "
        f"the optimum {optimum:.9g}",
    )
