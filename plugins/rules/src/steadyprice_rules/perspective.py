"""The feasible sets of the rule `join`, as perspectives of the fixed-commitment problems."""

from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice.formulation import Expression, Formulation, FormulationBuilder
from steadyprice.protocols import Floats, Indices, PricingProblem
from steadyprice.recovery import presolve
from steadyprice_rules.linear_programs import UnitLps

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def formulate_join_hulls(problem: PricingProblem, committed: UnitLps) -> UnitLps:
    """Return each unit's convex hull of its fixed-commitment set and the zero schedule.

    The variables are the free ones of `committed` times their unit's weight, then each unit's
    weight from 0 to 1, then any that quadratic costs or make-whole windows need.

    Args:
        problem: Gives the schedule and its make-whole intervals.
        committed: The units' problems with their commitments fixed.
    """
    unit_count = len(problem.case.units)
    original = committed.formulation
    presolved = presolve(original)
    fixed = presolved.fixed
    fixed_by_unit = _group_columns(fixed, committed.unit_indices, unit_count)
    offsets = np.array([part.offset for part in problem.market.parts[:unit_count]])
    fixed_costs = offsets + (original.cost + 0.5 * original.quadratic * fixed) @ fixed_by_unit
    reduced = UnitLps(presolved.formulation, committed.unit_indices[presolved.columns])
    hulls = _homogenize_lps(reduced, fixed_costs, original.outputs @ fixed_by_unit)
    weight_columns = reduced.formulation.size + np.arange(unit_count)
    hulls = _add_quadratic_costs(hulls, reduced.formulation.quadratic, weight_columns)
    return _add_windows(hulls, problem, weight_columns)


def _group_columns(values: Floats, column_indices: Indices, column_count: int) -> csr_array:
    """Return the matrix whose row i has `values[i]` in the column `column_indices[i]`."""
    from scipy.sparse import csr_array

    rows = np.flatnonzero(values)
    entries = values[rows], (rows, column_indices[rows])
    return csr_array(entries, shape=(len(values), column_count))


def _homogenize_lps(lps: UnitLps, fixed_costs: Floats, fixed_outputs: csr_array) -> UnitLps:
    """Multiply every constant of each unit by its weight, and drop the quadratic costs.

    Args:
        lps: The units' problems.
        fixed_costs: Each unit's constant cost, in currency.
        fixed_outputs: Each unit's constant MW, of shape (series × periods, units).
    """
    from scipy.sparse import eye_array, hstack, vstack

    lp = lps.formulation
    unit_count = len(fixed_costs)
    rows = vstack([lp.matrix, eye_array(lp.size)], format="csr")
    lower = np.append(lp.row_lower, lp.lower)
    upper = np.append(lp.row_upper, lp.upper)
    # A variable's bound of zero does not depend on the weight, so it needs no row.
    is_constraint = np.arange(len(lower)) < len(lp.row_lower)
    is_nonempty = np.diff(rows.indptr) > 0
    is_equality = lower == upper
    has_lower = is_nonempty & np.isfinite(lower) & (is_constraint | (lower != 0))
    has_upper = is_nonempty & np.isfinite(upper) & (is_constraint | (upper != 0))
    has_upper &= ~is_equality
    matrix = vstack([rows[has_lower], rows[has_upper]], format="csr")
    constants = np.append(lower[has_lower], upper[has_upper])
    row_units = lps.unit_indices[matrix.indices[matrix.indptr[:-1]]]
    perspective = Formulation(
        cost=np.append(lp.cost, fixed_costs),
        quadratic=np.zeros(lp.size + unit_count),
        lower=np.append(np.minimum(lp.lower, 0.0), np.zeros(unit_count)),
        upper=np.append(np.maximum(lp.upper, 0.0), np.ones(unit_count)),
        integer=np.zeros(lp.size + unit_count, bool),
        matrix=hstack([matrix, _group_columns(-constants, row_units, unit_count)], format="csr"),
        row_lower=np.repeat([0.0, -np.inf], [has_lower.sum(), has_upper.sum()]),
        row_upper=np.append(
            np.where(is_equality[has_lower], 0.0, np.inf), np.zeros(has_upper.sum())
        ),
        cones=lp.cones,
        outputs=hstack([lp.outputs, fixed_outputs], format="csr"),
    )
    return UnitLps(perspective, np.append(lps.unit_indices, np.arange(unit_count)))


def _add_quadratic_costs(hulls: UnitLps, quadratic: Floats, weight_columns: Indices) -> UnitLps:
    """Add each unit's cost `t ≥ Σ q x² / 2w`, which is the cone `‖(√(2q) x, t − w)‖ ≤ t + w`."""
    quadratic_columns = np.flatnonzero(quadratic)
    if not len(quadratic_columns):
        return hulls
    builder = FormulationBuilder(hulls.formulation)
    unit_indices = [hulls.unit_indices]
    column_units = hulls.unit_indices[quadratic_columns]
    for unit_index in np.unique(column_units):
        columns = quadratic_columns[column_units == unit_index]
        coefficients = np.append(np.sqrt(2 * quadratic[columns]), -1.0)
        columns = np.append(columns, weight_columns[unit_index])
        terms = Expression(columns[:, None], coefficients[:, None], np.zeros(len(columns)))
        cost = builder.variables(1)
        builder.charge(cost)
        is_weight = columns == weight_columns[unit_index]
        builder.require_norm(terms + cost * is_weight.astype(float), cost - terms[-1:])
        unit_indices.append(np.full(len(columns) + 2, unit_index))
    return UnitLps(builder.build([]), np.concatenate(unit_indices))


def _add_windows(hulls: UnitLps, problem: PricingProblem, weight_columns: Indices) -> UnitLps:
    """Let a unit with several make-whole intervals supply each with up to 1 − its weight."""
    from scipy.sparse import block_array, eye_array, hstack

    intervals = problem.make_whole_intervals
    hours = problem.case.horizon.hours
    is_partial = np.bincount(intervals.unit_indices)[intervals.unit_indices] > 1
    count = int(is_partial.sum())
    if not count:
        return hulls
    lp = hulls.formulation
    unit_indices = intervals.unit_indices[is_partial]
    weights = _group_columns(np.ones(count), weight_columns[unit_indices], lp.size)
    extended = evolve(
        lp,
        cost=np.append(lp.cost, intervals.costs[is_partial]),
        quadratic=np.pad(lp.quadratic, (0, count)),
        lower=np.pad(lp.lower, (0, count)),
        upper=np.append(lp.upper, np.ones(count)),
        integer=np.pad(lp.integer, (0, count)),
        matrix=block_array([[lp.matrix, None], [weights, eye_array(count)]], format="csr"),
        row_lower=np.append(lp.row_lower, np.full(count, -np.inf)),
        row_upper=np.append(lp.row_upper, np.ones(count)),
        outputs=hstack([lp.outputs, intervals.energies[:, is_partial] / hours], format="csr"),
    )
    return UnitLps(extended, np.append(hulls.unit_indices, unit_indices))
