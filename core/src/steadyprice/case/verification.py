"""Checking the series of a schedule against their limits, independently of any formulation."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats, Mask
from steadyprice.case.horizon import Horizon

ABSOLUTE_TOLERANCE = 1e-5
RELATIVE_TOLERANCE = 1e-7
"""The feasibility tolerances, in the units of measure of the normalized case."""

_TYPICAL_MAGNITUDE = 100.0
"""The magnitude of a series for which `ABSOLUTE_TOLERANCE` is chosen."""


@frozen(eq=False)
class Audit:
    """The result of an independent feasibility and cost check of one schedule.

    Attributes:
        cost: The schedule's cost, in currency.
        outputs: The supply in MW, of shape (ports, periods).
        violations: One message for each violated constraint, naming it and the period.
        named_costs: The parts of `cost` that `Schedule.costs` lists separately, by name.
        period_costs: `cost` by the period in which it is incurred, of shape (periods,). With None,
            the unit's make-whole window is always the horizon.
    """

    cost: float
    outputs: Floats
    violations: tuple[str, ...]
    named_costs: Mapping[str, float] = field(factory=dict, kw_only=True)
    period_costs: Floats | None = field(default=None, kw_only=True)


class AuditedSeries(dict[str, Floats]):
    """The named series of a schedule, with the scaling factors that an `Auditor` needs.

    Attributes:
        display_factor: Converts scaled series to the user's units of measure, for messages.
        tolerance_factor: The scaling factor of power, if the series are not scaled.
        rounding_tolerance: Added to the tolerance of each comparison, for rounded series.
    """

    rounding_tolerance = 0.0

    def __init__(
        self,
        series: Mapping[str, Floats],
        *,
        display_factor: float = 1.0,
        tolerance_factor: float = 1.0,
    ) -> None:
        super().__init__(series)
        self.display_factor = display_factor
        self.tolerance_factor = tolerance_factor


class Auditor:
    """Collects the constraint violations of one schedule, within feasibility tolerances.

    In the comparisons, `values` has one entry for each period, `what` names the values in the
    message, and `limit_name` or `target_name` names what they are compared with.
    """

    def __init__(self, schedule: Mapping[str, Floats], horizon: Horizon) -> None:
        self._schedule = schedule
        self._horizon = horizon
        self._violations: list[str] = []
        self._prefix = ""
        self._display_factor: float = getattr(schedule, "display_factor", 1.0)
        self._tolerance_factor: float = getattr(schedule, "tolerance_factor", 1.0)
        self._rounding_tolerance: float = getattr(schedule, "rounding_tolerance", 0.0)

    def series(self, name: str) -> Floats:
        """Return a series of the schedule. If it is missing or malformed, report it and use 0."""
        values = np.asarray(self._schedule.get(name, ()), float)
        if values.shape == (self._horizon.periods,) and np.isfinite(values).all():
            return values
        self.report(f'"{name}" must hold a number for each of the {self._horizon.periods} periods')
        return np.zeros(self._horizon.periods)

    def report(self, violation: str, period: int | None = None) -> None:
        """Record a violation message, optionally at a zero-based period index."""
        location = "" if period is None else f" in {self._horizon.describe(period)}"
        self._violations.append(self._prefix + violation + location)

    def forbid(self, broken: Mask, violation: str) -> None:
        """Record the message `violation` in each period where the mask `broken` is true."""
        for period in np.flatnonzero(broken):
            self.report(violation, int(period))

    def at_most(self, what: str, values: Floats, limit_name: str, limit: Floats | float) -> None:
        """Check `values <= limit` in each period."""
        self._report_excess(what, values, values - limit, f"above {limit_name}", limit)

    def at_least(self, what: str, values: Floats, limit_name: str, limit: Floats | float) -> None:
        """Check `values >= limit` in each period."""
        self._report_excess(what, values, limit - values, f"below {limit_name}", limit)

    def equal(self, what: str, values: Floats, target_name: str, target: Floats | float) -> None:
        """Check `values == target` in each period."""
        self._report_excess(what, values, np.abs(values - target), f"not {target_name}", target)

    def finish(self, cost: float | Floats, outputs: Sequence[Floats]) -> Audit:
        """Build the `Audit` from the cost, as a total or by period, and the MW of each port."""
        is_by_period = np.shape(cost) == (self._horizon.periods,)
        return Audit(
            float(np.sum(cost)),
            np.array(outputs),
            tuple(self._violations),
            period_costs=np.array(cost, float) if is_by_period else None,
        )

    def _report_excess(
        self, subject: str, values: Floats, excess: Floats, relation: str, limit: Floats | float
    ) -> None:
        limits = np.full(values.shape, limit)
        tolerance = self._compute_absolute_tolerance(values, limits) + self._rounding_tolerance
        for t in np.flatnonzero(excess > tolerance + RELATIVE_TOLERANCE * np.abs(values)):
            value = self._display_factor * values[t]
            bound = self._display_factor * limits[t]
            self.report(f"{subject} of {value:.9g} is {relation} ({bound:.9g})", int(t))

    def _compute_absolute_tolerance(self, values: Floats, limits: Floats) -> float:
        """An unscaled series need not be a power, so the tolerance follows its magnitude."""
        if self._tolerance_factor == 1:
            return ABSOLUTE_TOLERANCE
        magnitudes = np.abs(np.concatenate([values, limits[np.isfinite(limits)]]))
        factor = magnitudes.max(initial=0.0) / _TYPICAL_MAGNITUDE
        min_factor, max_factor = sorted([1.0, self._tolerance_factor])
        return ABSOLUTE_TOLERANCE * min(max(float(factor), min_factor), max_factor)


def replace_series(schedule: Mapping[str, Floats], series: Mapping[str, Floats]) -> AuditedSeries:
    """Return `series` with the factors and the tolerance of `schedule`, if it has any."""
    replacement = AuditedSeries(series)
    if isinstance(schedule, AuditedSeries):
        vars(replacement).update(vars(schedule))
    return replacement


def weight_audit(audit: Audit, weight: float) -> Audit:
    """Return `audit` with all of its costs multiplied by `weight`."""
    period_costs = audit.period_costs
    return Audit(
        weight * audit.cost,
        audit.outputs,
        audit.violations,
        named_costs={name: weight * cost for name, cost in audit.named_costs.items()},
        period_costs=None if period_costs is None else weight * np.asarray(period_costs),
    )


def copy_auditor(
    auditor: Auditor, display_factor: float | None = None, prefix: str = ""
) -> Auditor:
    """Return an auditor that appends to the same violations, with `prefix` before each message."""
    duplicate = copy.copy(auditor)
    duplicate._prefix = prefix
    if display_factor is not None:
        duplicate._display_factor = display_factor
    return duplicate


def estimate_rounding(amount: Any) -> Any:
    """Return the solver error to expect in an amount that is in the user's units of measure."""
    magnitude = np.abs(amount)
    absolute_error = ABSOLUTE_TOLERANCE * np.minimum(magnitude, 1.0)
    return np.maximum(absolute_error, RELATIVE_TOLERANCE * magnitude) / 2
