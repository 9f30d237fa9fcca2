"""A vectorized presolve for problems with fixed commitments.

A solver's own presolve takes much longer than solving the small problem that remains.
"""

from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.formulation import Formulation

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_REMAINING_FRACTION = 0.99
"""Presolve stops after a pass that leaves at least this fraction of the rows and columns."""

PRESOLVE_TOL = 1e-9
"""Bounds and row activities that differ by less are equal. It is far below any solver tolerance."""


@frozen(eq=False)
class Presolved:
    """A reduced problem with the same optimum as the original.

    Attributes:
        formulation: The problem in the free variables. Its outputs exclude the fixed supply.
        columns: The indices of the free variables in the original.
        fixed: The values of all original variables, with zero for the free ones.
    """

    formulation: Formulation
    columns: Indices
    fixed: Floats

    def expand(self, values: Floats) -> Floats:
        """Return the original's variables, given the `values` of the reduced problem."""
        full_values = self.fixed.copy()
        full_values[self.columns] = values
        return full_values

    def then(self, smaller: Presolved) -> Presolved:
        """Compose this reduction with `smaller`, which is a reduction of `formulation`."""
        columns = self.columns[smaller.columns]
        return Presolved(smaller.formulation, columns, self.expand(smaller.fixed))


def presolve(problem: Formulation, kept_rows: int = 0) -> Presolved:
    """Remove fixed variables and redundant rows, and convert singleton rows to bounds.

    The last `kept_rows` rows are unchanged, so their duals are those of the original.
    An infeasible problem stays infeasible.
    """
    result = Presolved(problem, np.arange(problem.size), np.zeros(problem.size))
    while True:
        previous_count = result.formulation.size + len(result.formulation.row_lower)
        result = _remove_fixed_columns(result)
        result = evolve(result, formulation=_tighten_bounds(result.formulation, kept_rows))
        count = _mark_free_columns(result.formulation).sum() + len(result.formulation.row_lower)
        if count >= MAX_REMAINING_FRACTION * previous_count:
            return _remove_fixed_columns(result)


def holding(problem: Formulation, held: Mask, values: Floats) -> Presolved:
    """Fix the variables in the mask `held` at `values`, and remove those that are in no cone."""
    is_free = ~held
    for cone in problem.cones:
        is_free[cone] = True
    lower, upper = (np.where(held, values, bound) for bound in (problem.lower, problem.upper))
    if is_free.all():
        bounded = evolve(problem, lower=lower, upper=upper)
        return Presolved(bounded, np.arange(problem.size), np.zeros(problem.size))
    values = np.where(is_free, 0.0, values)
    columns = np.flatnonzero(is_free)
    new_indices = np.cumsum(is_free) - 1
    fixed_activities = problem.matrix @ values
    reduced = Formulation(
        cost=problem.cost[columns],
        quadratic=problem.quadratic[columns],
        offset=problem.cost_of(values),
        lower=lower[columns],
        upper=upper[columns],
        integer=problem.integer[columns],
        matrix=problem.matrix[:, columns],
        row_lower=problem.row_lower - fixed_activities,
        row_upper=problem.row_upper - fixed_activities,
        cones=tuple(new_indices[cone] for cone in problem.cones),
        outputs=problem.outputs[:, columns],
    )
    return Presolved(reduced, columns, values)


def _mark_free_columns(problem: Formulation) -> Mask:
    return np.abs(problem.upper - problem.lower) > PRESOLVE_TOL


def _remove_fixed_columns(presolved: Presolved) -> Presolved:
    problem = presolved.formulation
    is_fixed = ~_mark_free_columns(problem)
    return presolved.then(holding(problem, is_fixed, problem.lower))


def _tighten_bounds(problem: Formulation, kept_rows: int) -> Formulation:
    matrix = problem.matrix
    lower = problem.lower.copy()
    upper = problem.upper.copy()
    row_lengths = np.diff(matrix.indptr)
    is_positive = matrix.data > 0
    columns = matrix.indices
    entry_lower = lower[columns]
    entry_upper = upper[columns]
    min_activity = _compute_row_activities(matrix, np.where(is_positive, entry_lower, entry_upper))
    max_activity = _compute_row_activities(matrix, np.where(is_positive, entry_upper, entry_lower))
    is_removable = np.arange(len(row_lengths)) < len(row_lengths) - kept_rows

    is_singleton = is_removable & (row_lengths == 1)
    entries = matrix.indptr[:-1][is_singleton]
    implied_bounds = (
        np.array([problem.row_lower[is_singleton], problem.row_upper[is_singleton]])
        / matrix.data[entries]
    )
    np.maximum.at(lower, columns[entries], implied_bounds.min(axis=0))
    np.minimum.at(upper, columns[entries], implied_bounds.max(axis=0))

    # A forcing row holds only with each of its variables at a bound, so it fixes them all.
    forces_min = np.repeat(
        is_removable & (min_activity >= problem.row_upper - PRESOLVE_TOL), row_lengths
    )
    forces_max = np.repeat(
        is_removable & (max_activity <= problem.row_lower + PRESOLVE_TOL), row_lengths
    )
    fix_at_lower: Mask = np.where(is_positive, forces_min, forces_max)
    fix_at_upper: Mask = np.where(is_positive, forces_max, forces_min)
    np.minimum.at(upper, columns[fix_at_lower], entry_lower[fix_at_lower])
    np.maximum.at(lower, columns[fix_at_upper], entry_upper[fix_at_upper])

    is_redundant = (min_activity >= problem.row_lower - PRESOLVE_TOL) & (
        max_activity <= problem.row_upper + PRESOLVE_TOL
    )
    rows = np.flatnonzero(~(is_singleton | (is_removable & is_redundant)))
    return evolve(
        problem,
        lower=lower,
        upper=upper,
        matrix=matrix[rows],
        row_lower=problem.row_lower[rows],
        row_upper=problem.row_upper[rows],
    )


def _compute_row_activities(matrix: csr_array, factors: Floats) -> Floats:
    """Return each row's sum of its entries times their factors, which may be infinite."""
    weighted = type(matrix)((matrix.data * factors, matrix.indices, matrix.indptr), matrix.shape)
    sums: Floats = weighted @ np.ones(matrix.shape[1])
    return sums
