"""The formulation and the audit are independent, and must accept the same schedules."""

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings

from steadyprice.case import CostPoint, Horizon, StartupCost, ThermalUnit
from steadyprice.case.units.thermal.formulation import formulate_thermal
from steadyprice.formulation.problem import subtract_revenue
from steadyprice.formulation.solvers import compute_optimal_cost
from support.thermal import solve_by_brute_force, solve_by_milp, thermal_problems

UNIT = ThermalUnit(
    name="G",
    min_output=10,
    max_output=50,
    cost_curve=[CostPoint(10, 300), CostPoint(30, 700), CostPoint(50, 1300)],
    startup_costs=[StartupCost(1, 100), StartupCost(2, 250)],
    shutdown_cost=7,
    initial_on=True,
    initial_output=20,
    initial_hours=1,
)
HORIZON = Horizon(5, hours=0.5)
SCHEDULE = {
    "on": np.array([1.0, 0, 0, 1, 1]),
    "power": np.array([25.0, 0, 0, 15, 40]),
    "reserve": np.array([5.0, 0, 0, 5, 0]),
}


def compute_profit_optima(unit, horizon, prices, tight):
    """Return the optimal values of the subproblem's MILP and of its LP relaxation."""
    formulation = formulate_thermal(unit, horizon, tight=tight)
    milp = subtract_revenue(formulation, horizon.hours * prices)
    return compute_optimal_cost(milp), compute_optimal_cost(milp.relaxed())


@settings(max_examples=30)
@given(thermal_problems(10, offers=True))
def test_tight_formulation_keeps_optimum_and_does_not_weaken_relaxation(problem):
    arguments = problem.unit, problem.horizon, problem.query.prices[0]
    optimum, bound = compute_profit_optima(*arguments, tight=False)
    tight_optimum, tight_bound = compute_profit_optima(*arguments, tight=True)
    assert tight_optimum == pytest.approx(optimum, abs=1e-4)
    assert tight_bound >= bound - 1e-4


@pytest.mark.parametrize(
    "fields",
    [
        {"startup_costs": [StartupCost(1, 300), StartupCost(5, 2000)], "min_up": 2, "min_down": 2},
        {"ramp_up": 10, "ramp_down": 10, "startup_limit": 10, "shutdown_limit": 10, "min_up": 8},
    ],
    ids=["startup_categories", "ramp_trajectories"],
)
def test_tight_formulation_raises_lp_bound(fields):
    unit = evolve(UNIT, initial_output=10, **fields)
    prices = np.random.default_rng(0).uniform(-30, 70, (8, 2, 24)) * [[1], [0]]
    bounds = [
        [compute_profit_optima(unit, Horizon(24), sample, tight)[1] for sample in prices]
        for tight in (False, True)
    ]
    assert sum(bounds[1]) > sum(bounds[0]) + 1


@settings(max_examples=80)
@given(thermal_problems(3, tiny=True))
def test_thermal_milp_matches_brute_force(problem):
    assert solve_by_milp(problem) == pytest.approx(solve_by_brute_force(problem), abs=1e-6)


def test_thermal_audit_computes_the_cost():
    audit = UNIT.audit(SCHEDULE, HORIZON)
    assert audit.violations == ()
    assert audit.cost == pytest.approx(0.5 * (600 + 400 + 1000) + 7 + 100)


@pytest.mark.parametrize(
    ("changes", "rule", "period"),
    [
        ({"min_output": 20}, "min_output", 4),
        ({"max_output": 35}, "max_output", 5),
        ({"reserve": None}, "what the unit offers", 1),
        ({"ramp_up": 40}, "ramp_up", 5),
        ({"ramp_up": 19}, "ramp_up", 1),
        ({"ramp_down": 20, "initial_output": 40}, "ramp_down", 1),
        ({"ramp_down": 20, "ramp_rule": "above_minimum"}, "ramp_down", 2),
        ({"startup_limit": 18}, "startup_limit", 4),
        ({"shutdown_limit": 28}, "shutdown_limit", 1),
        ({"shutdown_limit": 24, "shutdown_limits_reserve": False}, "shutdown_limit", 1),
        ({"startup_floor": 16}, "startup_floor", 4),
        ({"shutdown_floor": 26}, "shutdown_floor", 1),
        ({"min_up": 2}, "min_up", 2),
        ({"min_down": 1.5}, "min_down", 4),
        ({"forced": True}, "forced on", 2),
        ({"forced": (None, None, None, None, False)}, "forced off", 5),
    ],
)
def test_thermal_audit_names_the_constraint_and_the_period(changes, rule, period):
    first, *_ = evolve(UNIT, **changes).audit(SCHEDULE, HORIZON).violations
    assert rule in first
    assert first.endswith(f"in period {period}")
