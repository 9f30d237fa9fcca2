"""Random markets with contingencies, reserves, budgets and stabilizers, against their convex hull.

`STEADYPRICE_MARKET_SEEDS=500` runs that many seeds instead of the sample.
"""

import os

import cvxpy
import numpy as np
import pytest

from steadyprice import InfeasibleError, Pipeline, solve
from support.markets import build_hull_program
from support.random_markets import build_market
from support.stabilized import ORDER_AND_NORM, ReferencePenalty

SEED_COUNT = int(os.environ.get("STEADYPRICE_MARKET_SEEDS", "36"))
MASTERS = ["proximal", "level", "boxstep", "doubly-stabilized"]


def build_stabilizer(rng, case):
    """Return a random `ReferencePenalty` and its pipeline settings, or (None, [])."""
    name = str(rng.choice(list(ORDER_AND_NORM)))
    order, norm = ORDER_AND_NORM[name]
    difference_count = case.horizon.periods - order
    if difference_count < 1 or rng.random() < 0.15:
        return None, []
    alpha = rng.uniform(0.5, 1.5, difference_count)
    limit = None
    if rng.random() < 0.4:
        limit = 10 ** (rng.uniform(-1, 2) * (2 if norm == "squares" else 1))
    else:
        alpha *= 10 ** rng.uniform(-2, 2) * (0.1 if norm == "squares" else 10)
    return ReferencePenalty(order, norm, alpha, limit), [
        {"name": name, "alpha": alpha.tolist(), "limit": limit}
    ]


def solve_hull(case, term):
    """Return the optimum of problem (10) over all commitments, or infinity if it is infeasible."""
    program, _, _ = build_hull_program(case)
    variables = cvxpy.Variable(len(program.costs))
    cost = np.array(program.costs) @ variables
    constraints = []
    shifts = []
    for balance in case.balances:
        shift = np.zeros(case.horizon.periods)
        if term is not None and balance.is_energy:
            shift = cvxpy.Variable(case.horizon.periods)
            shift_cost, shift_constraints = term.formulate_conjugate(case.horizon.hours * shift)
            cost += shift_cost
            constraints += shift_constraints
        shifts.append(shift)
    matrix, limits = program.build_matrix("eq")
    padded_shifts = cvxpy.hstack([np.zeros(len(limits) - case.demand.size), *shifts])
    constraints.append(matrix @ variables + padded_shifts == limits)
    matrix, limits = program.build_matrix("ub")
    constraints.append(matrix @ variables <= limits)
    for sign, bounds in zip((-1, 1), np.array(program.bounds, float).T, strict=True):
        indices = np.flatnonzero(np.isfinite(bounds))
        constraints.append(sign * variables[indices] <= sign * bounds[indices])
    problem = cvxpy.Problem(cvxpy.Minimize(cost), constraints)
    problem.solve(cvxpy.HIGHS if problem.is_lp() else cvxpy.CLARABEL)
    assert problem.status in (cvxpy.OPTIMAL, cvxpy.INFEASIBLE)
    return problem.value


def assert_matches_hull(seed, master, tolerance=1e-6):
    rng = np.random.default_rng([seed, 1])
    case = build_market(rng, seed)
    term, stabilizers = build_stabilizer(rng, case)
    optimum = solve_hull(case, term)
    pipeline = Pipeline(master=master, stabilizers=stabilizers, workers=1, tolerance=tolerance)
    if optimum == np.inf:
        with pytest.raises(InfeasibleError):
            solve(case, pipeline)
        return
    result = solve(case, pipeline)
    assert result.status == "converged"
    assert optimum * (1 - 2 * tolerance) <= result.stabilized_bound <= optimum * (1 + 1e-7)
    if master == "level" or result.dual_ceiling is not None:
        assert result.dual_ceiling >= optimum * (1 - 1e-7)


@pytest.mark.parametrize("seed", range(SEED_COUNT))
def test_stabilized_bound_equals_the_hull_optimum(seed):
    assert_matches_hull(seed, MASTERS[seed % len(MASTERS)])


@pytest.mark.allow_fallback
@pytest.mark.parametrize("seed", range(SEED_COUNT // 12))
def test_subgradient_approaches_the_hull_optimum(seed):
    """This master can take hundreds of iterations and then stall, so it gets fewer seeds."""
    assert_matches_hull(seed, "subgradient", tolerance=1e-2)


def test_boxstep_keeps_its_radius_on_an_ill_conditioned_market():
    assert_matches_hull(1166, "boxstep")
