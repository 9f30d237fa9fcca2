"""The value of the stochastic solution: EEV, the mean commitment's expected cost, minus its own."""

import math
from collections.abc import Mapping

from attrs import evolve

from steadyprice import InfeasibleError, InputError, StochasticValue, format_list
from steadyprice.case import Case, ThermalUnit
from steadyprice.protocols import Floats, StochasticSolution
from steadyprice_stochastic.mean_scenario import build_mean_case, list_first_stage_units

_MAX_LISTED_NAMES = 5
_TIMEOUT_REASON = "the time limit ran out"


def compute_stochastic_value(solution: StochasticSolution) -> StochasticValue:
    """Commit for the mean scenario, and dispatch each scenario under that commitment."""
    try:
        schedule = solution.find_schedule(build_mean_case(solution.case))
    except TimeoutError:
        return StochasticValue(missing_reason=_TIMEOUT_REASON)
    except (InfeasibleError, InputError) as error:
        return StochasticValue(missing_reason=f"the mean scenario cannot be solved: {error}")
    if schedule is None:
        return StochasticValue(
            missing_reason="no feasible schedule was found for the mean scenario"
        )
    commitment = {
        name: schedule.units[name]["on"] for name in list_first_stage_units(solution.case)
    }
    return evolve(_dispatch_scenarios(solution, commitment), mean_scenario_cost=schedule.objective)


def _dispatch_scenarios(
    solution: StochasticSolution, commitment: Mapping[str, Floats]
) -> StochasticValue:
    costs = {}
    bounds = {}
    infeasible_names = []
    unsolved_names = []
    missing_reason = None
    for name, case in solution.case.scenarios.items():
        try:
            schedule = solution.find_schedule(_fix_commitment(case, commitment))
        except InfeasibleError:
            infeasible_names.append(name)
            continue
        except TimeoutError:
            missing_reason = _TIMEOUT_REASON
            break
        if schedule is None:
            unsolved_names.append(name)
        else:
            costs[name] = schedule.objective
            if schedule.gap is not None:
                bounds[name] = schedule.objective - schedule.gap * abs(schedule.objective)
    if unsolved_names and missing_reason is None:
        names = format_list(unsolved_names, _MAX_LISTED_NAMES)
        missing_reason = f"no dispatch of the mean scenario's commitment was found for {names}"
    expected_cost = _compute_expectation(costs, solution.case.probabilities)
    expected_bound = _compute_expectation(bounds, solution.case.probabilities)
    return StochasticValue(
        value=None if expected_cost is None else expected_cost - solution.objective,
        bound=None if expected_bound is None else expected_bound - solution.objective,
        expected_cost=expected_cost,
        costs=costs,
        infeasible_scenarios=tuple(infeasible_names),
        commitment=commitment,
        missing_reason=missing_reason,
    )


def _compute_expectation(
    costs: Mapping[str, float], probabilities: Mapping[str, float]
) -> float | None:
    """Return the expectation of `costs`, or None unless every scenario has one."""
    if len(costs) < len(probabilities):
        return None
    return math.fsum(probabilities[name] * cost for name, cost in costs.items())


def _fix_commitment(case: Case, commitment: Mapping[str, Floats]) -> Case:
    units = [
        evolve(unit, forced=tuple((commitment[unit.name] > 0.5).tolist()))
        if isinstance(unit, ThermalUnit) and unit.name in commitment
        else unit
        for unit in case.units
    ]
    return evolve(case, units=units)
