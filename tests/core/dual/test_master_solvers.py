"""Every solver of the master QP, against CVXPY."""

import logging
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice.case.network.ptdf import FlowConstraints
from steadyprice.dual.master.kernels import load_kernels
from steadyprice.dual.master.master_solver import _fix_forced_variables
from steadyprice.dual.master.qp import MasterQp, PriceSpace, PtdfSubspace
from steadyprice.dual.master.solvers import external, interior_point, sifting
from steadyprice.dual.master.solvers.chain import SOLVERS, SolverChain
from steadyprice.dual.master.solvers.sifting import get_cheaper_bounds
from steadyprice.formulation.coo import CooMatrix


@pytest.fixture(scope="module", params=SOLVERS, ids=lambda solver: solver.name)
def solver(request):
    if request.param.is_compiled and load_kernels() is None:
        pytest.skip("numba is not installed")
    if request.param.name == "sparse":  # It would decline these QPs as too small.
        solve = partial(interior_point.solve_qp, is_sparse=True)
        return request.param._replace(solve=partial(sifting.solve_by_sifting, solve))
    return request.param


def sample_ptdf_subspace(rng, period_count):
    """Four buses in two islands, and two flow constraints in each period."""
    keys = np.arange(2 * period_count)
    ptdf_rows, periods = np.divmod(keys, period_count)
    empty = np.empty(0)
    ptdf = np.eye(2, 4) + rng.uniform(-0.2, 0.2, (2, 4))  # Far from linearly dependent rows.
    limits = FlowConstraints(keys, ptdf, ptdf_rows, periods, empty, empty, empty)
    return PtdfSubspace(np.array([0, 0, 0, 1]), rng.uniform(0.1, 3, (4, period_count)), limits, 0)


def build_shuffled_coo(rng, dense):
    """The entries of `dense` in random order, with some split into two duplicates."""
    rows, columns = np.nonzero(dense)
    entries = rng.permutation(np.repeat(np.arange(len(rows)), rng.integers(1, 3, len(rows))))
    values = (dense[rows, columns] / np.bincount(entries))[entries]
    return CooMatrix(rows[entries], columns[entries], values, dense.shape)


def sample_qp(seed, period_count, group_sizes, ungrouped_count, has_network):
    """Empty or piecewise-constant columns, and ungrouped variables with every kind of bound."""
    rng = np.random.default_rng(seed)
    group_indices = np.repeat(np.arange(len(group_sizes)), group_sizes).astype(np.intp)
    if has_network:
        space = sample_ptdf_subspace(rng, period_count)
    else:
        space = PriceSpace(rng.uniform(0.1, 3, period_count), 0)
    zeros = np.zeros(len(group_indices))
    variable_count = len(group_indices) + ungrouped_count
    shape = (variable_count, 6 * period_count if has_network else period_count)
    jumps = rng.integers(-3, 4, shape) * (rng.random(shape) < 0.4)
    jumps[rng.random(variable_count) < 0.3] = 0
    lower = rng.choice([-np.inf, -1.0, 0.0], ungrouped_count)
    upper = rng.choice([2, np.inf], ungrouped_count)
    is_quadratic = np.isinf(lower) | np.isinf(upper) | (rng.random(ungrouped_count) < 0.2)
    return MasterQp(
        columns=build_shuffled_coo(rng, jumps.cumsum(axis=1).astype(float)),
        cost=np.append(rng.random(len(group_indices)), rng.normal(size=ungrouped_count)),
        quadratic=np.append(zeros, is_quadratic * rng.uniform(0.1, 1, ungrouped_count)),
        lower=np.append(zeros, lower),
        upper=np.append(zeros + np.inf, upper),
        group_indices=group_indices,
        cones=(),
        space=space,
        step=10 ** rng.uniform(-1, 1),
        rhs=rng.normal(0, 3, space.size),
        offset=0.0,
        typical_values=np.ones(variable_count),
        objective_scale=10.0,
        row_scale=10.0,
        absolute_gap=1e-8,
        relative_gap=0.0,
        deadline=np.inf,
    )


def solve_with_cvxpy(qp, basis):
    x = cp.Variable(len(qp.cost), bounds=[qp.lower, qp.upper])
    unserved = cp.Variable(qp.space.price_count)
    price_basis = basis[: qp.space.price_count]
    constraints = [x @ (qp.columns.csr.toarray() @ basis) + unserved @ price_basis == qp.rhs]
    for group in set(qp.group_indices):
        constraints.append(cp.sum(x[np.flatnonzero(qp.group_indices == group)]) == 1)
    proximal_term = qp.step * cp.square(unserved) @ (1 / qp.space.proximal_weights)
    objective = qp.cost @ x + (qp.quadratic @ cp.square(x) + proximal_term) / 2
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    period_count=st.integers(1, 8),
    group_sizes=st.lists(st.sampled_from([2, 2, 2, 3, 4, 6]), max_size=6),
    ungrouped_count=st.integers(1, 6),
    fixed_fraction=st.sampled_from([0.0, 0.5, 1.0]),
    has_network=st.booleans(),
)
def test_solver_reaches_optimum_from_any_working_set(
    solver, seed, period_count, group_sizes, ungrouped_count, fixed_fraction, has_network
):
    qp = sample_qp(seed, period_count, group_sizes, ungrouped_count, has_network)
    is_fixed = np.random.default_rng(seed).random(len(qp.cost)) < fixed_fraction
    is_fixed &= np.isfinite(get_cheaper_bounds(qp)) & (qp.quadratic == 0)
    is_fixed[np.cumsum(group_sizes, dtype=int) - 1] = False
    x, y = solver.solve(qp, is_fixed)
    basis = np.array([qp.space.prolong(vector) for vector in np.eye(qp.space.size)]).T
    price_basis = basis[: qp.space.price_count]
    unserved = qp.space.proximal_weights * (price_basis @ y) / qp.step
    activities = x @ qp.columns.csr.toarray() @ basis + unserved @ price_basis
    expected = solve_with_cvxpy(qp, basis)
    assert qp.compute_objective(x, y) == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert activities == pytest.approx(qp.rhs, abs=1e-5)
    assert np.bincount(qp.group_indices, x[: qp.grouped_count]) == pytest.approx(1)


def test_presolve_follows_chain_of_forcing_rows():
    """The levels, outflows and inflow of an empty store, which has inflow only in period 2."""
    levels = np.eye(3) - np.eye(3, k=-1)
    rows = np.hstack([levels, np.eye(3), -np.eye(3)[:, 2:]])
    matrix = build_shuffled_coo(np.random.default_rng(0), rows)
    lower = np.zeros(7)
    upper = np.full(7, 5.0)
    _fix_forced_variables(matrix, 0, lower, upper)
    assert lower.tolist() == [0] * 7
    assert upper.tolist() == [0, 0, 5, 0, 0, 5, 5]


def test_chain_logs_failed_and_rejected_solvers(monkeypatch, caplog):
    monkeypatch.setattr(external, "solve_with_piqp", lambda *arguments: None)
    qp = sample_qp(0, 4, [2, 3], 2, has_network=False)
    chain = SolverChain(compiled=False)
    verdicts = iter([False, True])
    with caplog.at_level(logging.INFO, "steadyprice"):
        chain.solve(qp, np.zeros(len(qp.cost), bool), lambda solution: next(verdicts))
    assert chain.solve_counts == {"clarabel": 1}
    assert caplog.messages == [
        "The master solver piqp failed on a QP with 4 rows",
        "The master solver interior-point returned an infeasible solution",
    ]


@pytest.mark.parametrize("seed", range(3))
def test_sifting_merges_duplicate_columns_without_changing_the_optimum(seed):
    qp = sample_qp(seed, 3, [2, 3], 20, has_network=True)
    rng = np.random.default_rng(seed)
    count = sifting.MIN_VARIABLES_TO_MERGE
    columns = rng.normal(size=(4, qp.columns.shape[1]))[np.arange(count) % 4]
    blocks = [qp.columns, build_shuffled_coo(rng, columns)]
    qp = evolve(
        qp,
        columns=CooMatrix.stack(blocks, offset_rows=True, offset_columns=False),
        cost=np.append(qp.cost, rng.choice([-0.1, 0.2], count)),
        quadratic=np.append(qp.quadratic, np.zeros(count)),
        lower=np.append(qp.lower, rng.uniform(-0.01, 0, count)),
        upper=np.append(qp.upper, rng.uniform(0.001, 0.01, count)),
        typical_values=np.append(qp.typical_values, np.ones(count)),
    )
    sizes = []

    def solve_and_record_size(restricted):
        sizes.append(len(restricted.cost))
        return external.solve_qp_with_clarabel(restricted)

    x, y = sifting.solve_by_sifting(solve_and_record_size, qp, np.zeros(len(qp.cost), bool))
    expected = qp.compute_objective(*external.solve_qp_with_clarabel(qp))
    assert sizes[0] <= len(qp.cost) - count + 8
    assert qp.compute_objective(x, y) == pytest.approx(expected, rel=1e-5, abs=1e-5)
    activities = qp.space.restrict(qp.columns.transpose() @ x) + qp.space.metric @ y / qp.step
    assert activities == pytest.approx(qp.rhs, abs=1e-5)
    assert ((qp.lower - 1e-12 <= x) & (x <= qp.upper + 1e-12)).all()
