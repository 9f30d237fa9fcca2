"""The range of each optimal price of a tiny case, by LPs over every commitment of every unit."""

import itertools

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from steadyprice.formulation import join
from steadyprice.penalties.builder import build_penalties


def _convert_to_inequalities(problem):
    """Return `rows x ≤ limits` for a formulation's rows and bounds."""
    rows = sparse.vstack([problem.matrix, sparse.eye_array(problem.size)], format="csr")
    lower = np.append(problem.row_lower, problem.lower)
    upper = np.append(problem.row_upper, problem.upper)
    capped = np.isfinite(upper)
    floored = np.isfinite(lower)
    return sparse.vstack([rows[capped], -rows[floored]]), np.append(upper[capped], -lower[floored])


def _enumerate_subproblems(case, stabilizers):
    """For each supplier, the LPs among which it may choose."""
    shape = case.demand.shape
    hours = case.horizon.hours
    for unit in case.units:
        unit_problem = unit.formulate(case.horizon).placed(case.rows_of(unit.ports), shape)
        lower = unit_problem.lower[unit_problem.integer]
        upper = unit_problem.upper[unit_problem.integer]
        patterns = itertools.product(*map(np.arange, lower, upper + 1, strict=True))
        choices = [unit_problem.committed(np.array(pattern)) for pattern in patterns]
        yield [(hours, problem) for problem in choices if _is_feasible(problem)]
    mismatches = [
        balance.formulate(case.horizon).placed([row], shape)
        for row, balance in enumerate(case.balances)
    ]
    yield [
        (hours, join([*mismatches, *(problem.formulate(case) for problem in case.all_couplings)]))
    ]
    for row, penalty in build_penalties(stabilizers, case):
        yield [(1.0, penalty.formulate().placed([row], shape))]


def _is_feasible(problem):
    rows, limits = _convert_to_inequalities(problem)
    return linprog(np.zeros(problem.size), rows, limits, bounds=(None, None)).status == 0


def compute_optimal_ranges(case, stabilizers=(), directions=None):
    """Return the dual optimum, and the minimum and maximum of each direction over its prices.

    A supplier's profit at prices u is at most p if, for each of its LPs, some y ≥ 0 has
    `rowsᵀ y = outputsᵀ u − cost` and `limits·y − offset ≤ p`.
    """
    suppliers = list(_enumerate_subproblems(case, stabilizers))
    choices = [
        (owner, *entry) for owner, subproblems in enumerate(suppliers) for entry in subproblems
    ]
    rows, limits = zip(*(_convert_to_inequalities(problem) for *_, problem in choices), strict=True)
    price_count = case.demand.size
    supplier_count = len(suppliers)
    revenues = sparse.vstack([-hours * problem.outputs.T for _, hours, problem in choices])
    duals = sparse.block_diag([entry.T for entry in rows])
    equalities = sparse.hstack(
        [revenues, sparse.csr_array((revenues.shape[0], supplier_count)), duals]
    )
    costs = -np.concatenate([problem.cost for *_, problem in choices])
    owners = -np.eye(supplier_count)[[owner for owner, *_ in choices]]
    dual_objectives = sparse.block_diag([sparse.csr_array(row[None]) for row in limits])
    inequalities = sparse.hstack(
        [sparse.csr_array((len(choices), price_count)), owners, dual_objectives]
    )
    offsets = np.array([problem.offset for *_, problem in choices])
    bounds = [(None, None)] * (price_count + supplier_count) + [(0, None)] * duals.shape[1]
    value = np.zeros(len(bounds))
    value[:price_count] = -case.horizon.hours * case.demand.ravel()
    value[price_count : price_count + supplier_count] = 1
    optimum = linprog(value, inequalities, offsets, equalities, costs, bounds)
    assert optimum.status == 0, optimum.message
    inequalities = sparse.vstack([inequalities, value[None]])
    offsets = np.append(offsets, optimum.fun + 1e-11 * (1 + abs(optimum.fun)))

    def minimize_direction(direction):
        objective = np.append(direction, np.zeros(len(bounds) - price_count))
        solved = linprog(
            objective, inequalities, offsets, equalities, costs, bounds, options={"presolve": False}
        )
        assert solved.status in (0, 3), solved.message
        return solved.fun if solved.status == 0 else -np.inf

    directions = np.eye(price_count) if directions is None else directions
    bounds_by_direction = np.array(
        [(minimize_direction(entry), -minimize_direction(-entry)) for entry in directions]
    )
    return -optimum.fun, *bounds_by_direction.T
