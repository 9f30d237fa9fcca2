"""The optimum over the convex hull of each unit, by listing all its commitments in one LP."""

import itertools

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from steadyprice.recovery import Market


def compute_hull_optimum(case, suppliers=()):
    """Return the dual optimum of a tiny linear case, or None if no mix of schedules serves it.

    `suppliers` are further formulations, each with one port for each series.
    """
    blocks = [_formulate_hull(formulation) for formulation in (*Market.of(case).parts, *suppliers)]
    rows = sparse.block_diag([block[0] for block in blocks])
    lower, upper, cost = (np.concatenate([block[k] for block in blocks]) for k in (1, 2, 3))
    outputs = sparse.hstack([block[4] for block in blocks])
    demand = case.demand.ravel()
    constraints = [LinearConstraint(rows, lower, upper), LinearConstraint(outputs, demand, demand)]
    return milp(cost, constraints=constraints, bounds=Bounds(-np.inf, np.inf)).fun


def _formulate_hull(formulation):
    """Give each commitment a weight, and a copy of the variables whose limits it scales."""
    ranges = zip(
        formulation.lower[formulation.integer], formulation.upper[formulation.integer], strict=True
    )
    commitments = itertools.product(*(np.arange(low, high + 1) for low, high in ranges))
    rows = sparse.vstack([formulation.matrix, sparse.eye(formulation.size)]).tocsr()
    copies = []
    for fixed in map(formulation.committed, commitments):
        sides = []
        for sign, limits in (
            (1, np.append(fixed.row_upper, fixed.upper)),
            (-1, np.append(fixed.row_lower, fixed.lower)),
        ):
            finite = np.isfinite(limits)
            sides.append(sign * sparse.hstack([rows[finite], -limits[finite, None]]))
        weight = np.append(np.zeros(formulation.size), -1.0)
        copies.append(sparse.vstack([*sides, weight[None]]))
    count = len(copies)
    copy_rows = sparse.block_diag(copies)
    return (
        sparse.vstack(
            [copy_rows, np.tile(np.append(np.zeros(formulation.size), 1.0), count)[None]]
        ),
        np.append(np.full(copy_rows.shape[0], -np.inf), 1.0),
        np.append(np.zeros(copy_rows.shape[0]), 1.0),
        np.tile(np.append(formulation.cost, formulation.offset), count),
        sparse.hstack([formulation.outputs, np.zeros((formulation.outputs.shape[0], 1))] * count),
    )
