"""`dp` against independent solvers."""

import numpy as np
import pytest
from attrs import evolve, frozen
from hypothesis import given, settings

from steadyprice import InfeasibleError, Pipeline, solve
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    Horizon,
    RenewableUnit,
    StartupCost,
    ThermalUnit,
)
from steadyprice.protocols import Query
from steadyprice_dp import DynamicProgramme
from support.thermal import (
    ThermalGenerator,
    ThermalProblem,
    solve_by_brute_force,
    solve_by_milp,
    solve_by_oracle,
    thermal_problems,
)

DP = DynamicProgramme()
COAL = ThermalUnit(
    name="coal",
    min_output=40,
    max_output=100,
    cost_curve=[CostPoint(40, 1200), CostPoint(70, 1900), CostPoint(100, 3000)],
    startup_costs=[StartupCost(1, 200), StartupCost(3, 900)],
    ramp_up=15,
    ramp_down=20,
    startup_limit=50,
    shutdown_limit=60,
    min_up=2,
)


def approximate_value(value):
    return pytest.approx(value, rel=1e-8, abs=1e-6)


@settings(max_examples=400)
@given(thermal_problems(12))
def test_dp_equals_milp(problem):
    assert solve_by_oracle(DP, problem) == approximate_value(solve_by_milp(problem))


@given(thermal_problems(60))
def test_dp_equals_milp_over_long_horizons(problem):
    assert solve_by_oracle(DP, problem) == approximate_value(solve_by_milp(problem))


@given(thermal_problems(3, tiny=True))
def test_dp_equals_brute_force(problem):
    assert solve_by_oracle(DP, problem) == approximate_value(solve_by_brute_force(problem))


@pytest.mark.parametrize("periods", [1, 9])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ramp_rule": "above_minimum"},
        {"min_output": 0, "cost_curve": [CostPoint(0, 0), CostPoint(100, 2500)]},
        {"max_output": 40, "cost_curve": [CostPoint(40, 1000)]},
        {"min_up": 1e9, "min_down": 1e9},
        {"initial_on": True},
        {"initial_on": True, "initial_output": 115},
        {"initial_on": True, "initial_output": 30, "ramp_rule": "above_minimum"},
        {"startup_limit": 39},
    ],
    ids=str,
)
def test_dp_equals_milp_in_edge_cases(changes, periods):
    prices = np.array([[[60, 80, -30, -90, 10, 70, 90, 5, -5], [9, 0, 20, 3, 0, 0, 40, 9, 1]]])
    problem = ThermalProblem(
        evolve(COAL, **changes), Horizon(periods), Query(prices=prices[..., :periods])
    )
    assert solve_by_oracle(DP, problem) == approximate_value(solve_by_milp(problem))


def test_knot_pool_grows_with_many_open_runs():
    """With tight ramp limits, a run stays open for each start, with a knot for each period."""
    periods = np.arange(150)
    curve = [CostPoint(40, 1200), CostPoint(100, 2400)]
    unit = evolve(COAL, cost_curve=curve, ramp_up=0.3, ramp_down=0.2, min_up=60, startup_costs=[])
    prices = np.array([[28 + 25 * np.sin(periods / 4), 6 + 0 * periods]])
    problem = ThermalProblem(unit, Horizon(len(periods)), Query(prices=prices))
    subproblems = DP.prepare([unit], problem.horizon)
    initial_factor = subproblems._knot_pool_factor
    assert subproblems.answer(problem.query).bounds[0] == approximate_value(solve_by_milp(problem))
    assert subproblems._knot_pool_factor > initial_factor


def test_answers_do_not_depend_on_batch_or_thread_count():
    horizon = Horizon(400)
    units = [
        ThermalGenerator(seed, 1, horizon=horizon).sample_coupled_unit() for seed in range(160)
    ]
    units = [evolve(unit, forced=None, initial_on=False, initial_output=None) for unit in units]
    prices = np.random.default_rng(0).uniform(0, 40, (len(units), 2, horizon.periods))
    subproblems = DP.prepare(units, horizon)
    batched = subproblems.answer(Query(prices=prices, thread_count=3))
    assert subproblems._thread_count == 3
    for index, unit in enumerate(units):
        port_count = len(unit.ports)
        single = DP.prepare([unit], horizon).answer(Query(prices=prices[index, None, :port_count]))
        assert np.array_equal(batched.outputs[index, :port_count], single.outputs[0])
        assert batched.costs[index] == single.costs[0]


def test_infeasible_unit_is_named():
    infeasible = evolve(COAL, name="G7", initial_on=True, initial_output=100, forced=(None, False))
    case = Case(horizon=Horizon(2), balances=[Balance("energy", 45)], units=[COAL, infeasible])
    with pytest.raises(InfeasibleError, match='unit "G7" has no feasible schedule'):
        solve(case, Pipeline(oracles=["dp"]))


def test_dp_rejects_unsupported_units():
    @frozen(kw_only=True)
    class FuelLimited(ThermalUnit):
        def formulate(self, horizon):
            return super().formulate(horizon).relaxed()

    @frozen(kw_only=True)
    class WithMetadata(ThermalUnit):
        owner: str = ""

    data = {"name": "G", "max_output": 100, "cost_curve": COAL.cost_curve, "min_output": 40}
    assert DP.accepts(WithMetadata(**data), Horizon(2))
    assert not DP.accepts(FuelLimited(**data), Horizon(2))
    assert not DP.accepts(RenewableUnit(name="wind", max_output=5), Horizon(2))


@pytest.mark.parametrize(
    ("prices", "message"), [(np.zeros((1, 2, 2)), "shapes"), (np.full((1, 2, 3), np.nan), "finite")]
)
def test_invalid_query_is_rejected_before_kernels_run(prices, message):
    with pytest.raises(ValueError, match=message):
        DP.prepare([COAL], Horizon(3)).answer(Query(prices=prices))
