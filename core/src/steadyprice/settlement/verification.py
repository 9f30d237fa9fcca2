"""`check`: verification of a result against its case."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.case.scaling.factors import get_original_case, get_scaling
from steadyprice.case.scaling.normalization import normalize_case
from steadyprice.errors import InputError
from steadyprice.penalties.builder import build_penalties
from steadyprice.penalties.weights import restore_weights
from steadyprice.pipeline.parts import restore_part
from steadyprice.protocols import Recovered, Stabilizer
from steadyprice.protocols.stabilizers import Penalties
from steadyprice.results.descriptions import describe_shift
from steadyprice.results.formatting import format_amount
from steadyprice.results.result import Result
from steadyprice.results.scaling import scale_result
from steadyprice.results.schedule import Schedule
from steadyprice.runtime.progress import track_phase
from steadyprice.settlement.audit import ScheduleAudit, audit_schedule, itemize_costs


@frozen(kw_only=True)
class Verdict:
    """The result of `check`. It is true if there is no violation.

    Attributes:
        violations: One message for each violated constraint and each misstated figure.
        notes: Remarks on how the schedules were checked, and on which demand each serves.
        cost: c(p) of `schedule`, recomputed.
        objective: Its total cost, recomputed.
    """

    violations: tuple[str, ...]
    notes: tuple[str, ...]
    cost: float
    objective: float

    def __bool__(self) -> bool:
        return not self.violations


@track_phase("Checking the result")
def check(
    case: Case | Sequence[Case] | Mapping[str, Case],
    result: Result,
    stabilizers: Sequence[Stabilizer] | None = None,
    *,
    scenarios: str | os.PathLike[str] | Mapping[str, Any] | None = None,
) -> Verdict:
    """Verify a result's schedules: every constraint, and the figures that they state.

    `schedule` must serve the demand, and `stabilized_schedule` the demand less a shift that the
    stabilizers allow. In a result of `solve_stochastic`, each scenario's schedule must serve that
    scenario, all must share the first-stage commitment, and the expectations must add up.

    Args:
        case: The case that was solved, or the cases as `solve_stochastic` took them.
        result: Its result.
        stabilizers: Those of the run, if they are not installed components. By default they are
            rebuilt from `result.pipeline`.
        scenarios: The `Pipeline.scenarios` of `solve_stochastic`. By default, the file that the
            result names.

    Raises:
        InputError: The result has no schedule, or belongs to another case.
    """
    schedule = result.schedule
    if schedule is None:
        raise InputError(
            "the result has no schedule to check. Solve with --recovery augmented-lagrangian"
        )
    if result.scenarios:
        from steadyprice.settlement.scenario_verification import check_scenarios

        return check_scenarios(case, result, scenarios)
    if scenarios is not None or not isinstance(case, Case):
        raise InputError("the result has no scenarios; check it against one case")
    notes = []
    if _is_partial_roll(case, result):
        from steadyprice.case.rolling import build_prefix_case

        notes.append(
            f"The roll is not finished: it covers the first {result.horizon.periods:,} of "
            f"{case.horizon.periods:,} periods. End targets and later limits are not checked."
        )
        case = build_prefix_case(case, result.horizon.periods, schedule.units)
    case = normalize_case(case)
    currency_factor = get_scaling(case).money
    audit, violations = _verify_schedule(
        case, result, schedule, stabilizers, allow_shifts=result.schedule_is_shifted
    )
    notes += [
        f'unit "{name}" was checked against its formulation, as its kind has no audit'
        for name in audit.by_formulation
    ]
    if result.schedule_is_shifted:
        notes.append(
            "The schedule serves the shifted demand, not the demand, as an earlier release stored "
            f"it. Shift: {describe_shift(result, schedule.demand_shift)}. Solve the case again for "
            "a schedule that serves the demand."
        )
    if (stabilized := result.stabilized_schedule) is not None:
        stabilized_audit, stabilized_violations = _verify_schedule(
            case, result, stabilized, stabilizers, allow_shifts=True
        )
        if not violations:
            notes.append("The schedule serves the demand.")
        if not stabilized_violations:
            notes.append(
                "The stabilized schedule serves the shifted demand, meets every constraint, and "
                f"costs {format_amount(currency_factor * stabilized_audit.objective)}. "
                f"Shift: {describe_shift(result, stabilized.demand_shift)}."
            )
        violations += [f"{violation} (stabilized_schedule)" for violation in stabilized_violations]
    return Verdict(
        violations=tuple(violations),
        notes=tuple(notes),
        cost=currency_factor * audit.cost,
        objective=currency_factor * audit.objective,
    )


def _is_partial_roll(case: Case, result: Result) -> bool:
    if not result.windows or result.horizon.periods >= case.horizon.periods:
        return False
    if result.roll is None:  # Releases up to 0.1.1 did not store the length of the case.
        return result.status in ("aborted", "interrupted")
    return result.roll.period_count == case.horizon.periods


def _verify_schedule(
    case: Case,
    result: Result,
    schedule: Schedule,
    stabilizers: Sequence[Stabilizer] | None,
    *,
    allow_shifts: bool,
) -> tuple[ScheduleAudit, list[str]]:
    """Return the audit and violations of `schedule`. Its shifts count only if `allow_shifts`.

    `case` and the audit are normalized, and `result` and `schedule` are in the user's units.
    """
    _check_same_case(case, result, schedule)
    schedule = scale_result(schedule, case)
    penalties: Penalties = ()
    shifts = None
    bound = result.bound if result.best_bound is None else result.best_bound
    if allow_shifts:
        penalties, shifts = _pair_shifts(case, result, schedule, stabilizers)
        bound = result.stabilized_bound
    if bound is not None:
        bound /= get_scaling(case).money
    recovered = Recovered(units=schedule.units, flows=schedule.flows, shifts=shifts)
    audit = audit_schedule(case, penalties, recovered)
    return audit, [*audit.violations, *_find_misstatements(case, schedule, audit, bound)]


def compute_relative_gap(objective: float, bound: float | None) -> float | None:
    """Return (objective − bound) / |objective|, or None if that is not a number."""
    if bound is None or not math.isfinite(bound):
        return None
    if objective == 0:
        return 0.0 if abs(bound) < 1e-6 else None
    return (objective - bound) / abs(objective)


def _check_same_case(case: Case, result: Result, schedule: Schedule) -> None:
    for difference in _find_case_differences(case, result, schedule):
        hint = f" It was solved ignoring: {', '.join(result.ignored)}." if result.ignored else ""
        if result.reader and result.reader != case.reader and "=" in result.reader:
            hint += f" It was read as {result.reader}."
        raise InputError(f"the result belongs to another case: {difference}.{hint}")


def _find_case_differences(case: Case, result: Result, schedule: Schedule) -> Iterator[str]:
    result_horizon = result.horizon
    case_horizon = case.horizon
    if (result_horizon.periods, result_horizon.hours) != (case_horizon.periods, case_horizon.hours):
        yield (
            f"it has {result_horizon.periods} periods of {result_horizon.hours:g} h, "
            f"and the case {case_horizon.periods} of {case_horizon.hours:g} h"
        )
    yield from _find_unmatched_names("series", result.prices, case.series)
    yield from _find_unmatched_names("unit", schedule.units, (unit.name for unit in case.units))


def _find_unmatched_names(
    noun: str, result_names: Iterable[str], case_names: Iterable[str]
) -> Iterator[str]:
    stated = set(result_names)
    expected = set(case_names)
    yield from (f'it lacks the {noun} "{name}"' for name in sorted(expected - stated))
    yield from (f'the case has no {noun} "{name}"' for name in sorted(stated - expected))


def _pair_shifts(
    case: Case, result: Result, schedule: Schedule, stabilizers: Sequence[Stabilizer] | None
) -> tuple[Penalties, list[Floats] | None]:
    """Rebuild the penalties that the result records, and find the shift of each."""
    if not schedule.shifts:
        return (), None
    if stabilizers is None:
        stabilizers = [restore_part("stabilizer", record) for record in result.pipeline.stabilizers]
    weighted = restore_weights(stabilizers, result.pipeline.stabilizers, get_original_case(case))
    penalties = build_penalties(list(weighted), case)
    remaining = {name: list(shifts) for name, shifts in schedule.shifts.items()}

    def pop_shift(row: int) -> Floats:
        shifts = remaining.get(case.series[row])
        if not shifts or not _is_series(shifts[0], case):
            raise InputError(f'schedule.shifts lacks a stabilizer\'s shift of "{case.series[row]}"')
        return shifts.pop(0)

    return penalties, [
        pop_shift(row) if isinstance(row, int) else np.array(list(map(pop_shift, row)))
        for row, _ in penalties
    ]


def _find_misstatements(
    case: Case, schedule: Schedule, audit: ScheduleAudit, bound: float | None
) -> Iterator[str]:
    yield from _compare_series(case, "demand_shift", schedule.demand_shift, audit.demand_shift)
    yield from _compare_series(case, "mismatch", schedule.mismatch, audit.mismatch)
    factor = get_scaling(case).money
    for name, stated, actual in (
        ("cost", schedule.cost, audit.cost),
        ("objective", schedule.objective, audit.objective),
    ):
        if not math.isclose(stated, actual, rel_tol=1e-7, abs_tol=1e-6):
            yield (
                f"{name} is stated as {factor * stated:.12g}, but adds up to {factor * actual:.12g}"
            )
    if schedule.costs:
        yield from _compare_costs(schedule.costs, itemize_costs(case, audit), factor)
    yield from find_misstated_gap(schedule, bound)


def find_misstated_gap(schedule: Schedule, bound: float | None) -> Iterator[str]:
    """Yield a violation unless the schedule's `gap` follows from its objective and `bound`."""
    gap = compute_relative_gap(schedule.objective, bound)
    if schedule.gap is not None and (gap is None or abs(gap - schedule.gap) > 1e-7):
        yield f"gap is stated as {schedule.gap:.6g}, which the objective and the bound do not give"


def _compare_costs(
    stated: Mapping[str, float], actual: Mapping[str, float], factor: float
) -> Iterator[str]:
    tolerance = 1e-7 * math.fsum(map(abs, actual.values()))
    for name in {**actual, **stated}:
        stated_cost = stated.get(name, 0.0)
        actual_cost = actual.get(name, 0.0)
        if not abs(stated_cost - actual_cost) <= tolerance:
            yield (
                f'costs["{name}"] is stated as {factor * stated_cost:.12g}, '
                f"but is {factor * actual_cost:.12g}"
            )


def _compare_series(
    case: Case, field: str, stated: Mapping[str, Floats], actual: Floats
) -> Iterator[str]:
    for name, values in zip(case.series, actual, strict=True):
        if not _is_series(stated.get(name), case):
            yield f'balance "{name}": {field} must hold a number for each period'
            continue
        factor = get_scaling(case).get_factor(name)
        for t in np.flatnonzero(~np.isclose(stated[name], values, rtol=1e-7, atol=1e-4)):
            yield (
                f'balance "{name}": {field} is stated as {factor * stated[name][t]:.6g} MW, '
                f"but is {factor * values[t]:.6g} MW in {case.horizon.describe(int(t))}"
            )


def _is_series(values: Floats | None, case: Case) -> bool:
    if values is None or np.shape(values) != (case.horizon.periods,):
        return False
    return bool(np.isfinite(values).all())
