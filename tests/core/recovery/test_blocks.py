"""An LP solved as independent blocks, against the joint solve."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice.formulation import FormulationBuilder, join, load_highs
from steadyprice.recovery import blocks
from steadyprice.recovery.blocks import Basis, solve_by_blocks


@pytest.fixture
def problem(monkeypatch):
    """An LP of five components with shuffled columns and rows, and an empty row."""
    monkeypatch.setattr(blocks, "MIN_BLOCK_COLUMNS", 4)
    rng = np.random.default_rng(0)
    parts = []
    for size in (6, 2, 3, 9, 5):
        builder = FormulationBuilder()
        amounts = builder.variables(size, upper=1.0)
        builder.charge(rng.uniform(1, 5, size) * amounts)
        for weights in rng.uniform(1, 3, (2, size)):
            builder.require((weights * amounts).total() >= 0.45 * weights.sum())
        parts.append(builder.build([amounts[:1]]))
    joined = join(parts)
    columns = rng.permutation(joined.size)
    rows = np.append(rng.permutation(len(joined.row_lower)), 0)
    matrix = joined.matrix[rows][:, columns].toarray()
    matrix[-1] = 0.0
    return evolve(
        joined,
        cost=joined.cost[columns],
        matrix=type(joined.matrix)(matrix),
        row_lower=np.append(joined.row_lower[rows[:-1]], 0.0),
        row_upper=joined.row_upper[rows],
    )


@pytest.mark.parametrize("use_presolve", [False, True])
def test_blocks_give_values_and_duals_of_joint_solve(problem, use_presolve):
    joint = load_highs(problem)
    joint.run()
    solution = solve_by_blocks(problem, np.inf, use_presolve=use_presolve)
    assert solution.values == pytest.approx(joint.getSolution().col_value)
    assert solution.duals == pytest.approx(joint.getSolution().row_dual)


def test_blocks_need_no_iteration_from_their_optimal_basis(problem, monkeypatch):
    basis = Basis(np.full(problem.size, None), np.full(len(problem.row_lower), None))
    solve_by_blocks(problem, np.inf, use_presolve=False, basis=basis)
    solvers = []
    monkeypatch.setattr(
        blocks, "load_highs", lambda block: solvers.append(load_highs(block)) or solvers[-1]
    )
    solve_by_blocks(problem, np.inf, use_presolve=False, basis=basis)
    assert len(solvers) > 2
    assert not any(solver.getInfo().simplex_iteration_count for solver in solvers)


@pytest.mark.parametrize("row", [0, -1])
def test_infeasible_block_gives_no_solution(problem, row):
    problem.row_lower[row] = 100.0
    assert solve_by_blocks(problem, np.inf, use_presolve=True) is None
