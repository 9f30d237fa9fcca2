"""Every descent master under a limit on squared differences, whose master problem has a cone."""

from pathlib import Path

import numpy as np
import pytest

from steadyprice import Pipeline, read_case, solve
from steadyprice.dual.master.problem import MasterProblemError
from steadyprice.dual.master.solvers.chain import SolverChain
from steadyprice.dual.model import LevelProjection
from steadyprice.protocols import Proposal
from support.stabilized import (
    ORDER_AND_NORM,
    LinearMarket,
    ReferencePenalty,
    solve_stabilized_primal,
)

CASE_PATH = Path(__file__).parents[1] / "faults" / "level-squared-limit.json"


@pytest.fixture
def master_solutions(monkeypatch):
    """Record each solution, as retries with a shorter step can hide a solver that often fails."""
    solutions = []
    solve_problem = SolverChain.solve

    def record_solution(*arguments):
        solutions.append(solve_problem(*arguments))
        return solutions[-1]

    monkeypatch.setattr(SolverChain, "solve", record_solution)
    return solutions


@pytest.mark.parametrize("master", ["proximal", "level", "boxstep", "doubly-stabilized"])
def test_squared_jump_limit_converges_without_solver_failures(master, master_solutions):
    pipeline = Pipeline(master=master, stabilizers="squared-jump:alpha=1,limit=400", workers=1)
    result = solve(read_case(CASE_PATH), pipeline)
    assert result.status == "converged"
    assert result.stabilized_bound == pytest.approx(75_654.97, rel=1e-6)
    assert {solution is None for solution in master_solutions} == {False}


@pytest.mark.parametrize("seed", [1, 2, 3, 10, 25, 42])
def test_level_under_a_random_squared_limit_has_no_solver_failures(seed, master_solutions):
    rng = np.random.default_rng(seed)
    periods = int(rng.integers(6, 30))
    market = LinearMarket.generate(seed, periods=periods, units=12)
    name = ("squared-jump", "squared-curvature")[seed % 2]
    limit = 10 ** rng.uniform(-1, 4)
    order, norm = ORDER_AND_NORM[name]
    optimum = solve_stabilized_primal(
        market, [ReferencePenalty(order, norm, np.ones(periods - order), limit)]
    )
    pipeline = Pipeline(master="level", stabilizers=[{"name": name, "limit": limit}], workers=1)
    assert solve(market.case, pipeline).stabilized_bound == pytest.approx(optimum, rel=2e-6)
    assert {solution is None for solution in master_solutions} == {False}


def test_projection_returns_its_lowest_point_if_a_longer_step_is_unsolvable():
    def compute_proximal_point(step):
        if step > 10:
            raise MasterProblemError
        empty = np.empty(0)
        return Proposal(
            prices=empty, value=1 / step, slope=empty, gap=0, weights=empty, variables=empty
        )

    projection = LevelProjection(
        compute_proximal_point, lambda: None, level=0, tolerance=0, max_step=1e9
    )
    assert projection.find_projection(1.0).value == pytest.approx(1 / 3)
    with pytest.raises(MasterProblemError):
        projection.find_projection(100.0)
