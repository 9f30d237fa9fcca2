"""The make-whole window: the intervals over which each unit's losses are netted."""

import math
import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from attrs import evolve, field, frozen

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.case import Audit, Case, Horizon, Span
from steadyprice.case.horizon import TIME_TOLERANCE_HOURS
from steadyprice.protocols import MakeWholeIntervals
from steadyprice.results.formatting import format_list
from steadyprice.results.schedule import Settlement
from steadyprice.settlement.audit import ScheduleAudit

_HOURS_PER_DAY = 24.0
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_COST_RELATIVE_TOLERANCE = 1e-9
_MAX_LISTED_UNITS = 3


@frozen(eq=False, slots=False)
class MakeWholeCalculator:
    """Computes the make-whole payments of one schedule at any prices.

    Attributes:
        case: The case, which may be one window of a rolling horizon.
        audit: The audit of the schedule.
        schedules: For each unit's name, its named series. `on` defines its runs.
        window: `horizon`, `day` or `run`.
        binding_span: In a rolling horizon, the position of the case's binding periods in the full
            horizon. They are its first periods.
        terminal_costs: By unit, the part of the last period's cost that stands for later windows.
    """

    case: Case
    audit: ScheduleAudit
    schedules: Mapping[str, Mapping[str, Floats]]
    window: str = "horizon"
    binding_span: Span | None = None
    terminal_costs: Mapping[str, float] = field(factory=dict)

    @cached_property
    def intervals(self) -> MakeWholeIntervals:
        """The intervals of all periods of the case."""
        return self._build_intervals(self.case.horizon.periods)

    @cached_property
    def binding_intervals(self) -> MakeWholeIntervals:
        """The intervals without the look-ahead, whose payments a roll discards."""
        return (
            self._build_intervals(self._binding_count) if self._has_look_ahead else self.intervals
        )

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """A note that names the units whose costs cannot be split into intervals, if any."""
        if self.window == "horizon" and not self._has_look_ahead:
            return ()
        names = [
            f'"{unit.name}"'
            for unit, unit_audit in zip(self.case.units, self.audit.units, strict=True)
            if _get_period_costs(unit_audit) is None
        ]
        if not names:
            return ()
        scope = "the window and its look-ahead" if self._has_look_ahead else "the horizon"
        units = format_list(names, _MAX_LISTED_UNITS)
        return (f"no cost by period is known for {units}, whose losses are netted over {scope}",)

    def compute_unit_payments(self, prices: Floats) -> list[float]:
        """Return each unit's payment at `prices`, which are of shape (series, periods)."""
        intervals = self.intervals
        amounts = intervals.compute_payments(prices)
        payments: list[float] = np.bincount(
            intervals.unit_indices, amounts, len(self.case.units)
        ).tolist()
        return payments

    def apply_window(self, settlement: Settlement, prices: Floats) -> Settlement:
        """Return `settlement`, which nets losses over the horizon, with the payments of `window`.

        Args:
            settlement: The settlement of the schedule at `prices`.
            prices: Currency per MWh, of shape (series, periods).
        """
        if self.window == "horizon":
            return settlement
        payments = self.compute_unit_payments(prices)
        accounts = {
            unit.name: evolve(settlement.units[unit.name], make_whole=payment)
            for unit, payment in zip(self.case.units, payments, strict=True)
        }
        total = evolve(settlement.total, make_whole=math.fsum(payments))
        return evolve(settlement, units=accounts, total=total)

    @property
    def _binding_count(self) -> int:
        span = self.binding_span
        return self.case.horizon.periods if span is None else span.stop - span.start

    @property
    def _has_look_ahead(self) -> bool:
        return self._binding_count < self.case.horizon.periods

    @cached_property
    def _is_day_start(self) -> Mask:
        span = self.binding_span
        if span is None:
            return find_day_starts(self.case.horizon)
        return find_day_starts(span.whole)[span.start : span.start + self.case.horizon.periods]

    def _assign_intervals(self, unit_name: str) -> Indices:
        """Return the index of the interval of each period, counted from 0 for this unit."""
        is_start = np.zeros(self.case.horizon.periods, bool)
        commitment = np.asarray(self.schedules.get(unit_name, {}).get("on", ()))
        if self.window == "day":
            is_start = self._is_day_start
        elif self.window == "run" and commitment.shape == is_start.shape:
            is_start = find_run_boundaries(commitment > 0.5)
        return np.cumsum(is_start, dtype=np.intp) - int(is_start[0])

    def _build_intervals(self, stop: int) -> MakeWholeIntervals:
        """Return the intervals of the first `stop` periods."""
        from scipy.sparse import coo_array

        case = self.case
        period_count = case.horizon.periods
        rows, columns, energies = [], [], []
        costs: list[float] = []
        unit_indices: list[int] = []
        for index, (unit, unit_audit) in enumerate(zip(case.units, self.audit.units, strict=True)):
            period_costs = _get_period_costs(unit_audit)
            if period_costs is None:
                interval_indices = np.zeros(period_count, np.intp)
                interval_costs = [unit_audit.cost]
            else:
                interval_indices = self._assign_intervals(unit.name)[:stop]
                interval_costs = np.bincount(interval_indices, period_costs[:stop]).tolist()
            if len(interval_indices) == period_count:
                interval_costs[-1] -= self.terminal_costs.get(unit.name, 0.0)
            series = np.array(case.rows_of(unit.ports))
            outputs = unit_audit.outputs[:, : len(interval_indices)]
            ports, periods = np.nonzero(outputs * (series >= 0)[:, None])
            rows.append(series[ports] * period_count + periods)
            columns.append(len(costs) + interval_indices[periods])
            energies.append(case.horizon.hours * outputs[ports, periods])
            costs += interval_costs
            unit_indices += [index] * len(interval_costs)
        entries = np.concatenate(energies), (np.concatenate(rows), np.concatenate(columns))
        return MakeWholeIntervals(
            unit_indices=np.array(unit_indices, np.intp),
            energies=coo_array(entries, shape=(case.demand.size, len(costs))).tocsr(),
            costs=np.array(costs),
        )


def find_day_starts(horizon: Horizon) -> Mask:
    """Mark the first period of each calendar day or, without dates, of each 24 hours."""
    dates = [match[0] for match in map(_ISO_DATE.match, horizon.labels) if match]
    days = np.array(dates)
    if len(dates) < horizon.periods:
        start_hours = horizon.hours * np.arange(horizon.periods)
        days = (start_hours + TIME_TOLERANCE_HOURS) // _HOURS_PER_DAY
    return np.append(True, days[1:] != days[:-1])


def find_run_boundaries(is_on: Mask) -> Mask:
    """Mark the first period of each run, and of each idle interval between runs.

    A run includes the period of its stop, in which the shut-down cost is incurred. The first period
    is an interval of its own if the unit is off, since that may be the stop of an earlier run.
    """
    was_on = np.append(True, is_on[:-1])
    is_stop = was_on & ~is_on
    is_boundary: Mask = (is_on & ~was_on) | np.append(True, is_stop[:-1])
    return is_boundary


def _get_period_costs(audit: Audit) -> Floats | None:
    """Return the costs by period, unless they are absent or a subclass changed only the total."""
    costs = audit.period_costs
    if costs is None or np.shape(costs) != np.shape(audit.outputs)[1:]:
        return None
    tolerance = _COST_RELATIVE_TOLERANCE * np.abs(costs).sum()
    return costs if abs(np.sum(costs) - audit.cost) <= tolerance else None
