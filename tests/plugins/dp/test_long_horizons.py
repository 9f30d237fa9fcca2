"""The arc-flow cut model, which is used over long horizons."""

import numpy as np
import pytest

from steadyprice import Pipeline, solve
from steadyprice.dual.cut_models import arc_flow
from steadyprice.dual.master.solvers import compiled, interior_point
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solver import DualSolver
from support.long_horizon import build_long_market
from support.markets import build_random_market, compute_enumerated_optimum


@pytest.fixture
def forced_arc_flow(monkeypatch):
    monkeypatch.setattr(arc_flow, "MAX_SEGMENTED_PERIODS", 0)
    monkeypatch.setattr(arc_flow, "MIN_MEAN_SEGMENT_PERIODS", 0.0)
    monkeypatch.setattr(arc_flow, "MAX_ARC_ENTRIES", 3)


@pytest.mark.parametrize(("seed", "buses"), [(0, 1), (1, 3), (2, 1)])
def test_arc_flow_model_reaches_convex_hull_optimum(forced_arc_flow, seed, buses):
    case = build_random_market(seed, buses=buses, periods=5, min_up=2)
    result = solve(case, Pipeline(oracles="dp"))
    optimum = compute_enumerated_optimum(case)
    assert result.status == "converged"
    assert optimum * (1 - 1e-6) <= result.bound <= optimum * (1 + 1e-9)


def test_sparse_solver_on_arcs_reaches_bound_of_segments(monkeypatch):
    case = build_long_market(150, units=4, seed=1)
    expected = solve(case)
    monkeypatch.setattr(arc_flow, "MAX_SEGMENTED_ROWS", 100)
    monkeypatch.setattr(arc_flow, "MIN_MEAN_SEGMENT_PERIODS", 0.0)
    monkeypatch.setattr(interior_point, "MIN_SPARSE_ENTRIES", 1)
    monkeypatch.setattr(compiled, "MAX_ROWS", 0)
    result = solve(case)
    assert result.status == "converged"
    assert result.master_solvers["sparse"] > result.iterations / 2
    assert result.bound == pytest.approx(expected.bound, rel=2e-6)


def test_long_horizon_converges_to_mixture_of_feasible_schedules():
    case = build_long_market(400, units=5)
    with DualProblem(case, Pipeline()) as problem:
        solution = DualSolver(problem).solve(problem.cold_start)
    assert (solution.status, len(solution.final_state.history) <= 30) == ("converged", True)
    assert "piqp" in solution.final_state.master_solvers
    mixture = solution.build_mixture()
    schedules = zip(mixture.units, mixture.commitments, mixture.outputs, mixture.costs, strict=True)
    for unit, on, outputs, cost in schedules:
        schedule = {"on": on, "power": outputs[0], "reserve": 0 * outputs[0]}
        audit = case.units[unit].audit(schedule, case.horizon)
        assert (audit.violations, audit.cost) == ((), pytest.approx(cost))
    supply = mixture.weights @ mixture.outputs[:, 0]
    assert np.abs(supply - case.demand[0]).mean() < 0.02 * case.demand.mean()
