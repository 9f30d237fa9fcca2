"""Completing a partial schedule at least cost, after projecting it onto the feasible set."""

import logging
import math

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Case
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.verification import ABSOLUTE_TOLERANCE
from steadyprice.errors import InputError
from steadyprice.formulation import Formulation
from steadyprice.protocols import ExternalSchedule, Recovered
from steadyprice.reading.schedules import StoredSchedule
from steadyprice.recovery.market import PooledMarket
from steadyprice.recovery.pooling import Pooling
from steadyprice.results.formatting import format_count
from steadyprice.runtime.progress import track_phase
from steadyprice.settlement.audit import ScheduleAudit, audit_schedule
from steadyprice.settlement.external import diagnosis
from steadyprice.settlement.external.programs import solve_market, tie_series
from steadyprice.settlement.external.targets import SOLVER_ERROR, Targets
from steadyprice.settlement.recovery_run import scale_recovered

logger = logging.getLogger(__name__)

UNCHANGED_TOL = 1e-9
"""A completed value that is this near to the given one is reported as given."""

RETRY_TOLERANCE = 1e-6
"""The slack on projected values, if the LP that fixes them is infeasible by solver error."""


@frozen(eq=False)
class CompletedSchedule:
    """A feasible schedule, with the by-products of its completion that the settlement reuses.

    Attributes:
        recovered: The schedule of the scaled case.
        max_adjustment: The largest change of a given value, in the user's units of measure.
        audit: The audit of `recovered`.
        market: The formulation of the case, if the completion needed it.
    """

    recovered: Recovered
    max_adjustment: float
    audit: ScheduleAudit
    market: PooledMarket | None = None


@track_phase("Completing the schedule")
def complete_schedule(
    case: Case, schedule: ExternalSchedule, deadline: float = math.inf
) -> CompletedSchedule:
    """Return a feasible schedule of the scaled `case` with the given values, up to rounding.

    Raises:
        InputError: `schedule` does not fit `case`, lacks an output, or violates a constraint.
        TimeoutError: `deadline` has passed.
    """
    if isinstance(schedule, StoredSchedule) and _has_same_names(case, schedule):
        recovered = Recovered(units=schedule.units, flows=schedule.flows, shifts=None)
        recovered = scale_recovered(recovered, case)
        audit = audit_schedule(case, (), recovered)
        if not audit.violations:
            return CompletedSchedule(recovered, 0.0, audit)
    return _ScheduleCompleter(case, schedule, deadline).complete()


def _has_same_names(case: Case, schedule: ExternalSchedule) -> bool:
    """Return whether `schedule` has the units of `case`, and no flows that `case` lacks."""
    network = case.network
    branches = () if network is None else (*network.lines, *network.links)
    prefixes = tuple(coupling.prefix for coupling in case.couplings)
    other_flows = schedule.flows.keys() - {branch.name for branch in branches}
    return schedule.units.keys() == {unit.name for unit in case.units} and all(
        name.startswith(prefixes) for name in other_flows
    )


class _ScheduleCompleter:
    """Holds the market and the targets that all solves share.

    The arrays of targets have one entry for each given value, in the order of `Targets.series`.
    """

    def __init__(self, case: Case, schedule: ExternalSchedule, deadline: float) -> None:
        self._case = case
        self._deadline = deadline
        self._market = market = PooledMarket.of(case)
        self._targets = targets = Targets(market, schedule)
        self._limit_keys: Indices = NO_LIMIT_KEYS
        self._expressions = [
            evolve(
                target.expression,
                columns=target.expression.columns + market.columns(target.part).start,
            )[target.is_provided]
            for target in targets.series
        ]
        self._values = np.concatenate([[], *(t.values[t.is_provided] for t in targets.series)])
        # Independent errors add up to less than this: five standard deviations.
        error = targets.resolution / get_scaling(case).power / 2 + SOLVER_ERROR
        self._max_total_error = 3 * math.sqrt(len(case.units)) * error

    def complete(self) -> CompletedSchedule:
        try:
            completed = self._find_schedule()
        except InputError as error:
            raise InputError(f"{error}{self._describe_assumed_outputs(error.record)}") from error
        self._check_assumed_outputs(completed.audit)
        return completed

    def _find_schedule(self) -> CompletedSchedule:
        unverified_parts = diagnosis.check_unit_audits(self._market, self._targets)

        exact = self._minimize_cost(self._values, 0.0)
        values = exact
        if exact is None or self._has_rounding_penalty(exact):
            values = self._project_and_complete()
        if values is None:
            values = exact
        if values is None:
            diagnosis.check_unit_programs(
                self._market, self._targets, unverified_parts, self._deadline
            )
            problem = self._build_projection(is_tight=False)
            values = diagnosis.check_balances(self._market, problem, self._deadline)
        recovered, adjustment = self._build_schedule(values)
        audit = audit_schedule(self._case, (), recovered)
        diagnosis.raise_violations(audit.violations)
        return CompletedSchedule(recovered, adjustment, audit, self._market)

    def _solve(self, problem: Formulation) -> Floats | None:
        solution = solve_market(problem, self._case, self._deadline, self._limit_keys)
        if solution is None:
            return None
        values, binding_keys = solution
        self._limit_keys = np.union1d(self._limit_keys, binding_keys)
        return values[: self._market.suppliers.size]

    def _minimize_cost(self, targets: Floats, tolerance: float) -> Floats | None:
        """Return the cheapest variables whose given series are within `tolerance` of `targets`."""
        tolerances = np.full(len(targets), tolerance)
        return self._solve(
            tie_series(self._market.suppliers, self._expressions, targets, tolerances)
        )

    def _build_projection(self, *, is_tight: bool) -> Formulation:
        """Return the problem of the least total adjustment, in which only penalties cost too."""
        suppliers = self._market.suppliers
        is_mismatch = np.zeros(suppliers.size, bool)
        is_mismatch[self._market.columns(len(self._case.units), len(self._case.balances))] = True
        tolerances = [
            self._targets.get_tolerance(target, is_tight=is_tight)[target.is_provided]
            for target in self._targets.series
        ]
        penalties = evolve(
            suppliers,
            cost=suppliers.cost.clip(0.0) * is_mismatch,
            quadratic=suppliers.quadratic * is_mismatch,
            offset=0.0,
        )
        return tie_series(
            penalties, self._expressions, self._values, np.concatenate([[], *tolerances])
        )

    def _project_and_complete(self) -> Floats | None:
        logger.info("Projecting the schedule onto the feasible set")
        projected = self._solve(self._build_projection(is_tight=True))
        if projected is None:
            projected = self._solve(self._build_projection(is_tight=False))
        if projected is None:
            return None
        targets = np.concatenate([[], *(series.at(projected) for series in self._expressions)])
        for tolerance in (0.0, RETRY_TOLERANCE):
            if (values := self._minimize_cost(targets, tolerance)) is not None:
                return values
        logger.warning("The completed series are feasible, but not proven to be the cheapest")
        return projected

    def _has_rounding_penalty(self, values: Floats) -> bool:
        """Return whether a penalized mismatch or overload is small enough to be rounding."""
        case = self._case
        suppliers = self._market.suppliers
        columns = self._market.columns(len(case.units), len(case.balances))
        is_penalized = (suppliers.cost[columns] > 0) | (suppliers.quadratic[columns] > 0)
        withdrawals = case.demand - (suppliers.outputs @ values).reshape(case.demand.shape)
        overloads = Pooling(case, self._limit_keys).overloads(withdrawals)
        amounts = np.append(values[columns][is_penalized], overloads)
        return bool(((amounts > RETRY_TOLERANCE) & (amounts <= self._max_total_error)).any())

    def _build_schedule(self, values: Floats) -> tuple[Recovered, float]:
        units = self._market.schedules(values)
        flows = self._market.flows(values)
        max_adjustment = 0.0
        for target in self._targets.series:
            completed = target.expression.at(values[self._market.columns(target.part)])
            changes = np.abs(completed - target.values)
            is_unit = target.part < len(self._case.units)
            series = units[self._case.units[target.part].name] if is_unit else flows
            if target.name in series:
                series[target.name] = np.where(changes <= UNCHANGED_TOL, target.values, completed)
            largest_change = changes[changes > UNCHANGED_TOL].max(initial=0.0)
            max_adjustment = max(max_adjustment, target.factor * float(largest_change))
        return Recovered(units=units, flows=flows, shifts=None), max_adjustment

    def _describe_assumed_outputs(self, unit_name: str | None) -> str:
        """Name a missing output that may explain a violation of this unit, or of none."""
        assumed_off = self._targets.assumed_off
        names = [name for name in assumed_off if unit_name in (None, name)]
        if not names:
            return ""
        period = self._case.horizon.describe(int(assumed_off[names[0]].argmax()))
        others = f" (as for {format_count(len(names) - 1, 'other unit')})" if names[1:] else ""
        return f'\nUnit "{names[0]}" has no output for {period}, so 0 MW was assumed{others}'

    def _check_assumed_outputs(self, audit: ScheduleAudit) -> None:
        """A missing output means 0 MW only if the given ones serve the demand of its period."""
        is_energy = [balance.is_energy for balance in self._case.balances]
        mismatch = np.abs(audit.mismatch[is_energy]).sum(axis=0)
        is_unbalanced = mismatch > max(self._max_total_error, ABSOLUTE_TOLERANCE)
        for name, is_assumed in self._targets.assumed_off.items():
            for period in np.flatnonzero(is_assumed & is_unbalanced).tolist():
                amount = get_scaling(self._case).power * mismatch[period]
                raise InputError(
                    f'unit "{name}" has no output for {self._case.horizon.describe(period)}, and '
                    f"the other outputs miss the demand by {amount:.6g} MW; give it one, even if 0",
                    name,
                )
