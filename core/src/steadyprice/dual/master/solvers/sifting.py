"""Sifting: solving a QP over a working set of variables, which grows by reduced cost.

Most cuts lie far below the active ones, and most price caps are far from the prices. Such variables
start fixed at a bound. So load shedding at a bus enters a solver only if the LMP nears its cost.

The kernels repeat this loop, with the same parameters, to solve a small QP in a single call. The
recovery's `Sieve` is separate because it ranks a dispatch problem's columns period by period.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.dual.master.kernels.records import SIFTING_GAP_FRACTION, SIFTING_LOOKAHEAD
from steadyprice.dual.master.qp import MasterQp, QpSolution

MIN_FIXED_FRACTION = 0.5
"""Fixing fewer variables saves less than a second round costs, unless their columns are dense.

PTDFs fill them, and so do the scenarios of a commitment in a QP with parents.
"""

MIN_VARIABLES_TO_MERGE = 2000
"""With fewer bounded variables, the search for duplicate columns costs more than it saves."""

DUPLICATE_TOLERANCE = 1e-10
"""The relative difference of two columns, or of their costs, that is roundoff."""


def get_cheaper_bounds(qp: MasterQp) -> Floats:
    """Return each variable's cheaper bound. Sifting can fix it there if the bound is finite."""
    bounds = np.where(qp.cost < 0, qp.upper, qp.lower)
    bounds[: qp.grouped_count] = 0.0
    return bounds


def solve_by_sifting(
    solve: Callable[[MasterQp], QpSolution | None], qp: MasterQp, is_fixed: Mask
) -> QpSolution | None:
    """Solve `qp` by calling `solve` on growing restrictions of it. Return None if a call does.

    `is_fixed` marks the variables that start at their cheaper bound. It must leave one variable of
    each group free, and all of them if there are `group_parents`.
    """
    bounds = get_cheaper_bounds(qp)
    has_sparse_columns = qp.space.is_full and qp.group_parents is None
    if has_sparse_columns and is_fixed.sum() < MIN_FIXED_FRACTION * len(is_fixed):
        is_fixed = np.zeros_like(is_fixed)
    while True:
        x, is_free = _fix_variables(qp, is_fixed, bounds)
        restricted_qp = _build_restricted_qp(qp, x, is_free)
        if (solution := _solve_without_duplicates(solve, restricted_qp)) is None:
            return None
        x[is_free] = solution.x
        revenues = qp.columns @ qp.space.prolong(solution.y)
        gains = _compute_gains(qp, x, revenues, is_fixed)
        objective = restricted_qp.compute_objective(*solution)
        allowed_gain = SIFTING_GAP_FRACTION * qp.relative_gap * abs(objective)
        if gains.sum() <= max(qp.absolute_gap, allowed_gain):
            return QpSolution(x, solution.y)
        gains += _compute_gains(qp, x, SIFTING_LOOKAHEAD * revenues, is_fixed)
        is_fixed = is_fixed & (gains == 0)


def _solve_without_duplicates(
    solve: Callable[[MasterQp], QpSolution | None], qp: MasterQp
) -> QpSolution | None:
    """Solve `qp` with one variable for the sum of each set of duplicate bounded columns.

    Buses with the same PTDFs on the active flow constraints are one bus to the QP. So most of the
    demand shifts of a stabilizer, of which each bus has its own, are duplicates.
    """
    is_bounded = np.isfinite(qp.upper - qp.lower) & (qp.quadratic == 0)
    if qp.space.is_full or qp.cones or is_bounded.sum() < MIN_VARIABLES_TO_MERGE:
        return solve(qp)
    representatives = _find_representatives(qp, np.flatnonzero(is_bounded))
    is_distinct = representatives == np.arange(len(representatives))
    labels = (is_distinct.cumsum() - 1)[representatives]
    merged = evolve(
        qp,
        columns=qp.columns.select_rows(is_distinct),
        cost=qp.cost[is_distinct],
        quadratic=qp.quadratic[is_distinct],
        lower=np.bincount(labels, qp.lower),
        upper=np.bincount(labels, qp.upper),
        typical_values=qp.typical_values[is_distinct],
    )
    if (solution := solve(merged)) is None:
        return None
    x = solution.x[labels]
    labels = labels[is_bounded]
    fractions = (x[is_bounded] - merged.lower[labels]) / (merged.upper - merged.lower)[labels]
    x[is_bounded] = qp.lower[is_bounded] + fractions * (qp.upper - qp.lower)[is_bounded]
    return QpSolution(x, solution.y)


def _find_representatives(qp: MasterQp, candidates: Indices) -> Indices:
    """Map each of `candidates` to one with the same cost and column, and the rest to themselves.

    Columns are compared by their products with two random multiplier vectors.
    """
    probes = np.random.default_rng(0).normal(size=(2, qp.space.size))
    keys = np.array([*(qp.columns @ qp.space.prolong(probe) for probe in probes), qp.cost])
    order = candidates[np.argsort((keys[0] + keys[2])[candidates], kind="stable")]
    keys = keys[:, order]
    is_first = np.ones(len(order), bool)
    is_first[1:] = (abs(np.diff(keys)) > DUPLICATE_TOLERANCE * (1 + abs(keys[:, 1:]))).any(axis=0)
    representatives = np.arange(len(qp.cost))
    representatives[order] = order[is_first][is_first.cumsum() - 1]
    return representatives


def _fix_variables(qp: MasterQp, is_fixed: Mask, bounds: Floats) -> tuple[Floats, Mask]:
    """Return the fixed values and the mask of free variables. A group's only one is fixed at 1."""
    x = np.where(is_fixed, bounds, 0.0)
    is_free = ~is_fixed
    grouped = slice(qp.grouped_count)
    free_counts = np.bincount(qp.group_indices, is_free[grouped])
    is_singleton = is_free[grouped] & (free_counts[qp.group_indices] == 1)
    x[grouped][is_singleton] = 1.0
    is_free[grouped][is_singleton] = False
    return x, is_free


def _build_restricted_qp(qp: MasterQp, x: Floats, is_free: Mask) -> MasterQp:
    _, group_indices = np.unique(qp.group_indices[is_free[: qp.grouped_count]], return_inverse=True)
    new_indices = is_free.cumsum() - 1
    return evolve(
        qp,
        columns=qp.columns.select_rows(is_free),
        cost=qp.cost[is_free],
        quadratic=qp.quadratic[is_free],
        lower=qp.lower[is_free],
        upper=qp.upper[is_free],
        rhs=qp.rhs - qp.space.restrict(qp.columns.transpose() @ x),
        typical_values=qp.typical_values[is_free],
        group_indices=group_indices,
        cones=tuple(new_indices[cone] for cone in qp.cones),
        offset=qp.offset + float(qp.cost @ x),
    )


def _compute_gains(qp: MasterQp, x: Floats, revenues: Floats, is_fixed: Mask) -> Floats:
    """Return a bound on the objective decrease from freeing each fixed variable."""
    reduced_costs = qp.cost - revenues
    grouped = slice(qp.grouped_count)
    group_costs = np.bincount(qp.group_indices, (x * reduced_costs)[grouped])
    reduced_costs[grouped] -= group_costs[qp.group_indices]
    max_moves = np.where(reduced_costs < 0, qp.upper - x, x - qp.lower)
    max_moves[grouped] = reduced_costs[grouped] < 0
    return np.where(is_fixed & (reduced_costs != 0), max_moves, 0.0) * np.abs(reduced_costs)
