"""Convex hull prices, of the case itself or of one with modified units."""

import numpy as np
from attrs import evolve, field, frozen
from attrs.validators import ge, le

from steadyprice.case import Unit
from steadyprice.protocols import Floats, PricingProblem, RulePrices
from steadyprice_rules.relaxations import FixedCommitment, get_thermal_unit

ZERO_OUTPUT_TOLERANCE = 1e-6
"""A smaller output, in scaled MW, is a solver's rounding."""

LOSS_RELATIVE_TOLERANCE = 1e-7
"""A run that loses less than this fraction of its cost breaks even."""


@frozen
class ConvexHull:
    """Convex hull prices (CHP), which minimize the total lost opportunity cost."""

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Maximize the dual function, without the run's stabilizers."""
        return problem.solve_dual()


@frozen
class DispatchedHull:
    """Convex hull prices of the dispatched units only (CHPq), after Hua and Baldick.

    A unit is dispatched if, in any period, it is on or it supplies or consumes any series. It
    then keeps all its schedules. The other units cannot set a price, but the lost opportunity
    cost in the result still includes theirs.
    """

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Maximize the dual function of the case without its idle units."""
        units = problem.case.units
        dispatched = [unit for index, unit in enumerate(units) if _is_dispatched(problem, index)]
        return problem.solve_dual(units=None if len(dispatched) == len(units) else dispatched)


@frozen
class AverageIncrementalCost:
    """Average incremental cost (AIC) prices: convex hull prices of units with capped outputs.

    A thermal unit is held off where the schedule has it off, and capped at zero where it is on
    with no output. In each run that loses money at the prices of `fixed-commitment`, its maximum
    output becomes its scheduled power and upward reserve, plus `epsilon`. Other kinds of units
    have no runs, and keep their limits.

    This is the exact hull of the capped units, which may still start later or stop earlier. On
    the three-hour example of Chen, O'Neill and Whitman it gives 422 in the last hour. Their
    146.33 results only if a unit must choose between its whole schedule and staying off. Prices
    can be very high, and depend on `epsilon`.

    Above its maximizer the capped dual has a slope of only `epsilon`, so the solve continues
    beyond the pipeline's `tolerance`. On a large case, the prices are still less accurate than the
    dual value.

    Attributes:
        epsilon: MW by which a losing run may exceed its scheduled output. With 0 the prices are
            not unique, and have no upper bound.
    """

    epsilon: float = field(default=1e-3, validator=[ge(0), le(1e15)])

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Cap the units at the schedule, then maximize the dual function."""
        marginal_prices = FixedCommitment().compute_prices(problem).prices
        units = []
        for index, unit in enumerate(problem.case.units):
            thermal = get_thermal_unit(unit)
            if thermal is None:
                units.append(unit)
            elif _is_dispatched(problem, index) or any(offer.offline for offer in thermal.reserves):
                units.append(self._cap_unit(problem, index, marginal_prices))
        return problem.solve_dual(units=units, refine=True)

    def _cap_unit(self, problem: PricingProblem, index: int, prices: Floats) -> Unit:
        """Return the thermal unit `index`, restricted by its schedule and its runs' losses."""
        case = problem.case
        unit = case.units[index]
        thermal = get_thermal_unit(unit)
        assert thermal is not None
        outputs = problem.outputs[index]
        downward = {offer.series for offer in thermal.reserve_offers() if offer.direction == "down"}
        used_capacity = outputs[0].copy()
        for port, row, output in zip(unit.ports, case.rows_of(unit.ports), outputs, strict=True):
            if row >= 0 and case.balances[row].is_reserve and port not in downward:
                used_capacity += output

        is_on = problem.schedules[unit.name]["on"] > 0.5
        caps = np.full(case.horizon.periods, np.inf)
        for run in _find_losing_runs(problem, index, prices):
            caps[run] = used_capacity[run] + self.epsilon / problem.power_factor
        caps[is_on & (used_capacity <= ZERO_OUTPUT_TOLERANCE)] = 0.0
        if thermal is not unit:
            caps *= problem.power_factor
        capped = thermal
        if np.isfinite(caps).any():
            limits = (
                case.horizon.spread(thermal.min_output),
                case.horizon.spread(thermal.max_output),
            )
            capped = evolve(capped, max_output=tuple(caps.clip(*limits).tolist()))
        if not is_on.all():
            forced = np.broadcast_to(np.array(thermal.forced, object), is_on.shape)
            capped = evolve(capped, forced=np.where(is_on, forced, False).tolist())
        return capped if thermal is unit else evolve(unit, original=capped)  # type: ignore[call-arg]


def _is_dispatched(problem: PricingProblem, index: int) -> bool:
    """Return whether unit `index` is ever on, or has an output in a series of the case."""
    unit = problem.case.units[index]
    is_connected = np.array(problem.case.rows_of(unit.ports)) >= 0
    has_output = np.abs(problem.outputs[index][is_connected]) > ZERO_OUTPUT_TOLERANCE
    is_on = np.asarray(problem.schedules[unit.name].get("on", 0.0)) > 0.5
    return bool(has_output.any() or is_on.any())


def _find_losing_runs(problem: PricingProblem, index: int, prices: Floats) -> list[slice]:
    """Return the periods of each run of thermal unit `index` that loses money at `prices`.

    A run's cost, with its start and its stop, is what it adds to the schedule that precedes it.
    """
    case = problem.case
    unit = case.units[index]
    schedule = problem.schedules[unit.name]
    rows = np.array(case.rows_of(unit.ports))
    outputs = problem.outputs[index][rows >= 0]
    revenues = case.horizon.hours * (prices[rows[rows >= 0]] * outputs).sum(axis=0)

    def compute_cost_before(period: int) -> float:
        if period == case.horizon.periods:
            return float(problem.costs[index])
        is_earlier = np.arange(case.horizon.periods) < period
        audit = unit.audit(
            {key: is_earlier * values for key, values in schedule.items()}, case.horizon
        )
        assert audit is not None
        return audit.cost

    switches = np.flatnonzero(np.diff(schedule["on"] > 0.5, prepend=False, append=False))
    losing_runs = []
    for start, stop in switches.reshape(-1, 2).tolist():
        cost = compute_cost_before(stop) - (compute_cost_before(start) if start else 0.0)
        if cost - revenues[start:stop].sum() > LOSS_RELATIVE_TOLERANCE * abs(cost):
            losing_runs.append(slice(start, stop))
    return losing_runs
