"""Mehrotra's interior-point method in NumPy, for master QPs that are too large for the kernels.

A variable responds to a change in its reduced cost in proportion to its *weight*, the inverse of
its curvature. In a group, only the change relative to the weighted mean counts. That eliminates x
and the group multipliers from the Newton system, and leaves normal equations in y. `normal_matrix`
forms them bus by bus, without multiplying out the PTDF matrix, and `sparse_normal_matrix` suits
short columns. The deadline is checked between steps.

A group with a parent is eliminated first, which adds the inverse of its weight to the parent's
curvature.
"""

import logging
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from steadyprice.arrays import Floats, Indices
from steadyprice.dual.master.kernels import load_kernels
from steadyprice.dual.master.kernels.records import (
    FRACTION_TO_BOUNDARY,
    MAX_INFEASIBILITY,
    MAX_NEWTON_STEPS,
    MIN_STEP_LENGTH,
    NEGLIGIBLE_INFEASIBILITY,
    PRIMAL_REGULARIZATION,
)
from steadyprice.dual.master.problem import sum_by_parent
from steadyprice.dual.master.qp import MasterQp, QpSolution
from steadyprice.dual.master.solvers.normal_matrix import NormalMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from steadyprice.dual.master.solvers.sparse_normal_matrix import SparseNormalMatrix

logger = logging.getLogger(__name__)

MAX_CORRECTORS = 2
"""Gondzio's centrality correctors for each step."""

SECOND_ORDER_FACTOR = 2.0
"""Mehrotra's second-order term is damped to at most this multiple of the predictor's step length.

It assumes a full step, and after a short one it would increase the duality gap.
"""

FINAL_GAP_FRACTION = 0.3
"""A step aims no lower than this fraction of the accepted gap, or of the current one if smaller.

A well-centred step is often a full one, which satisfies the strict rows at once.
"""

INITIAL_GAP_FACTORS = (0.2, 10.0)
"""The initial duality gap, in units of the objective scale, without and with strict rows."""

RESTART_STEP_INDICES = (3, 6)
RESTART_INFEASIBILITY = 0.7
RESTART_FACTOR = 100.0
"""If this fraction of the residuals remains at such a step, the initial barrier parameter was too
small, and the method restarts with this multiple of it."""

MIN_SPARSE_ENTRIES = 25_000
"""With fewer entries in its columns, PIQP solves a QP faster than `solve_sparse_qp` does."""

MAX_SPARSE_COLUMN_ENTRIES = 150
"""A column's entries form a dense block of the normal matrix, and so do those of a whole group."""

MAX_TWO_STAGE_NEWTON_STEPS = 200
"""Replaces `MAX_NEWTON_STEPS`: the worst scenario limits each step, and other solvers are slow."""

STRICT_ROW_TOLERANCE = 1e-9
"""The residual that a strict row may keep, relative to its right-hand side plus `row_scale`."""


class FiniteBounds(NamedTuple):
    """Lower and upper bounds in one list, with the slacks `signs * (x[variables] − limits)`."""

    variables: Indices
    signs: Floats
    limits: Floats

    @classmethod
    def from_qp(cls, qp: MasterQp) -> Self:
        """Collect the finite bounds of `qp`."""
        with_lower = np.flatnonzero(np.isfinite(qp.lower))
        with_upper = np.flatnonzero(np.isfinite(qp.upper))
        return cls(
            variables=np.concatenate([with_lower, with_upper]),
            signs=np.concatenate([np.ones(len(with_lower)), -np.ones(len(with_upper))]),
            limits=np.concatenate([qp.lower[with_lower], qp.upper[with_upper]]),
        )


class PrimalDualPoint(NamedTuple):
    """An iterate, or a direction. `slacks` and `bound_multipliers` follow `FiniteBounds`."""

    x: Floats
    y: Floats
    group_multipliers: Floats
    slacks: Floats
    bound_multipliers: Floats


def solve_qp(qp: MasterQp, *, is_sparse: bool = False) -> QpSolution | None:
    """Solve `qp`. Return None if it has cones, or if the method fails.

    With `is_sparse`, or with parents, the normal matrix gets a sparse Cholesky factorization.
    """
    if qp.cones:
        return None
    is_sparse |= qp.group_parents is not None
    with np.errstate(all="ignore"):
        solution = _follow_central_path(PredictorCorrector(qp, is_sparse=is_sparse))
    if solution is None:
        logger.info("The master solver interior-point failed on a QP with %d rows", qp.space.size)
    return solution


def solve_sparse_qp(qp: MasterQp) -> QpSolution | None:
    """Solve `qp` if it has many short columns and no groups, as an arc-flow model does."""
    if qp.grouped_count or load_kernels() is None:
        return None
    entry_counts = np.bincount(qp.restrict_columns().rows)
    if entry_counts.sum() < MIN_SPARSE_ENTRIES or entry_counts.max() > MAX_SPARSE_COLUMN_ENTRIES:
        return None
    return solve_qp(qp, is_sparse=True)


def _follow_central_path(method: PredictorCorrector) -> QpSolution | None:
    qp = method.qp
    infeasibility = 1.0
    max_steps = MAX_NEWTON_STEPS if qp.group_parents is None else MAX_TWO_STAGE_NEWTON_STEPS
    for step_index in range(max_steps):
        if step_index in RESTART_STEP_INDICES and infeasibility > RESTART_INFEASIBILITY:
            method.reset_point(RESTART_FACTOR)
            infeasibility = 1.0
        point = method.point
        allowed_gap = qp.absolute_gap
        if infeasibility <= MAX_INFEASIBILITY:
            objective = qp.compute_objective(point.x, point.y)
            allowed_gap = max(allowed_gap, qp.relative_gap * abs(objective))
            gap = float(point.slacks @ point.bound_multipliers)
            if max(gap, infeasibility * qp.objective_scale) <= allowed_gap and (
                infeasibility < NEGLIGIBLE_INFEASIBILITY or method.satisfies_strict_rows()
            ):
                return QpSolution(np.clip(point.x, qp.lower, qp.upper), point.y)
        qp.check_deadline()
        length = method.take_step(allowed_gap)
        if not length > MIN_STEP_LENGTH:
            return None
        infeasibility *= 1.0 - length
    return None


class PredictorCorrector:
    """The current iterate `point`, and the operators that all Newton steps on one QP share."""

    def __init__(self, qp: MasterQp, *, is_sparse: bool) -> None:
        self.qp = qp
        self.bounds = FiniteBounds.from_qp(qp)
        gap_factor = INITIAL_GAP_FACTORS[int(qp.space.is_strict_row.any())]
        self._initial_gap = gap_factor * qp.objective_scale
        self.point = _compute_initial_point(qp, self.bounds, self._initial_gap)
        self._basis: csr_array | None = None
        if qp.space.is_full or is_sparse:
            self._columns = qp.restrict_columns().csr
        else:
            self._columns, self._basis = qp.factor_columns()
        self._columns_transposed = self._columns.T
        self._basis_transposed = None if self._basis is None else self._basis.T
        self._metric = qp.space.metric * (1 / qp.step)
        self.regularization = PRIMAL_REGULARIZATION * qp.objective_scale / qp.typical_values**2
        self.normal_matrix: NormalMatrix | SparseNormalMatrix
        if not is_sparse:
            self.normal_matrix = NormalMatrix(
                self._columns, self._basis, qp.group_indices, self._metric
            )
        else:
            from steadyprice.dual.master.solvers import sparse_normal_matrix

            self.normal_matrix = sparse_normal_matrix.SparseNormalMatrix(qp, self._columns)

    def reset_point(self, gap_factor: float) -> None:
        """Set `point` to an initial point with `gap_factor` times the previous one's gap."""
        self._initial_gap *= gap_factor
        self.point = _compute_initial_point(self.qp, self.bounds, self._initial_gap)

    def compute_revenues(self, y: Floats) -> Floats:
        """Return each column times the row multipliers `y`."""
        revenues: Floats = self._columns @ (y if self._basis is None else self._basis @ y)
        return revenues

    def compute_activities(self, x: Floats) -> Floats:
        """Return the contribution of `x` to each restricted row."""
        activities: Floats = self._columns_transposed @ x
        if self._basis_transposed is not None:
            activities = self._basis_transposed @ activities
        return activities

    def compute_row_residuals(self) -> Floats:
        """Return each row's right-hand side minus its left-hand side at `point`."""
        activities = self.compute_activities(self.point.x)
        residuals: Floats = self.qp.rhs - activities - self._metric @ self.point.y
        return residuals

    def satisfies_strict_rows(self) -> bool:
        """Return whether `point` satisfies the strict rows up to roundoff."""
        tolerances = STRICT_ROW_TOLERANCE * (np.abs(self.qp.rhs) + self.qp.row_scale)
        is_satisfied = np.abs(self.compute_row_residuals()) <= tolerances
        return bool(is_satisfied[self.qp.space.is_strict_row].all())

    def sum_by_variable(self, bound_values: Floats) -> Floats:
        """Sum one value for each bound into one for each variable."""
        sums = np.bincount(self.bounds.variables, bound_values, len(self.qp.cost))
        return sums.astype(float, copy=False)

    def sum_by_group(self, values: Floats) -> Floats:
        """Sum the values of the grouped variables into one for each group."""
        grouped = values[: self.qp.grouped_count]
        return np.bincount(self.qp.group_indices, grouped).astype(float, copy=False)

    def sum_by_parent(self, group_values: Floats) -> Floats:
        """Sum one value for each group into one for each variable: that of its children."""
        assert self.qp.group_parents is not None
        return sum_by_parent(group_values, self.qp.group_parents, len(self.qp.cost))

    def take_step(self, allowed_gap: float) -> float:
        """Move `point` by one step. Return its length, which is 0 if the system is singular."""
        try:
            direction, length = self._compute_step(self.point, allowed_gap)
        except np.linalg.LinAlgError:
            return 0.0
        self.point = _move_point(self.point, direction, length)
        return length

    def _compute_step(
        self, point: PrimalDualPoint, allowed_gap: float
    ) -> tuple[PrimalDualPoint, float]:
        system = _NewtonSystem(self)
        products = point.slacks * point.bound_multipliers
        predictor = system.compute_direction(-products)
        if not len(products):
            return predictor, 1.0
        gap = products.sum()
        length = min(1.0, _compute_max_step(point, predictor))
        affine_gap = _compute_products(point, predictor, length).sum()
        target_gap = gap * (affine_gap / gap) ** 3
        centring = max(target_gap, FINAL_GAP_FRACTION * min(allowed_gap, gap)) / len(products)
        damping = min(1.0, SECOND_ORDER_FACTOR * length)
        changes = centring - products - damping * predictor.slacks * predictor.bound_multipliers
        direction = system.compute_direction(changes)
        max_step = _compute_max_step(point, direction)
        for _ in range(MAX_CORRECTORS):
            if max_step > 0.9:
                break
            # Try a longer step, and correct its outlying complementarity products.
            trial_products = _compute_products(point, direction, min(1.0, 1.5 * max_step + 0.2))
            corrections = trial_products.clip(0.1 * centring, 10 * centring) - trial_products
            changes = changes + corrections.clip(min=-10 * centring)
            corrected = system.compute_direction(changes)
            corrected_step = _compute_max_step(point, corrected)
            if corrected_step < 1.05 * max_step:
                break
            direction, max_step = corrected, corrected_step
        return direction, min(1.0, FRACTION_TO_BOUNDARY * max_step)


class _NewtonSystem:
    """The factorized Newton system at the current iterate."""

    def __init__(self, method: PredictorCorrector) -> None:
        self._method = method
        qp = method.qp
        point = method.point
        barrier_curvature = method.sum_by_variable(point.bound_multipliers / point.slacks)
        self._weights = 1 / (qp.quadratic + method.regularization + barrier_curvature)
        self._group_weights = method.sum_by_group(self._weights)
        if qp.group_parents is not None:
            self._weights /= 1 + self._weights * method.sum_by_parent(1 / self._group_weights)
            self._group_weights = method.sum_by_group(self._weights)
        self._solve_normal_equations = method.normal_matrix.factorize_weighted(self._weights)
        self._dual_residuals = (
            method.compute_revenues(point.y)
            + method.sum_by_variable(method.bounds.signs * point.bound_multipliers)
            - qp.cost
            - qp.quadratic * point.x
        )
        self._dual_residuals[: qp.grouped_count] += point.group_multipliers[qp.group_indices]
        if qp.group_parents is not None:
            self._dual_residuals -= method.sum_by_parent(point.group_multipliers)
        self._group_residuals = qp.compute_group_totals(point.x) - method.sum_by_group(point.x)
        self._row_residuals = method.compute_row_residuals()

    def compute_direction(self, changes: Floats) -> PrimalDualPoint:
        """Return the direction that changes the complementarity products by `changes`."""
        method = self._method
        point = method.point
        signs = method.bounds.signs
        rhs = self._dual_residuals + method.sum_by_variable(signs * changes / point.slacks)
        x, _ = self._solve_primal_block(rhs)
        y = self._solve_normal_equations(self._row_residuals - method.compute_activities(x))
        x, group_multipliers = self._solve_primal_block(rhs + method.compute_revenues(y))
        slacks = signs * x[method.bounds.variables]
        bound_multipliers = (changes - point.bound_multipliers * slacks) / point.slacks
        return PrimalDualPoint(x, y, group_multipliers, slacks, bound_multipliers)

    def _solve_primal_block(self, rhs: Floats) -> tuple[Floats, Floats]:
        """Return the changes in x and in the group multipliers if reduced costs fall by `rhs`."""
        qp = self._method.qp
        x = self._weights * rhs
        multipliers = self._compute_multiplier_changes(x)
        if qp.group_parents is not None:
            rhs = rhs - self._method.sum_by_parent(multipliers)
            multipliers = self._compute_multiplier_changes(self._weights * rhs)
            children = np.flatnonzero(qp.group_parents >= 0)
            parents = qp.group_parents[children]
            parent_rhs = rhs[parents] + multipliers[qp.group_indices[parents]]
            multipliers[children] += (
                self._weights[parents] * parent_rhs / self._group_weights[children]
            )
        grouped = slice(qp.grouped_count)
        x[grouped] = self._weights[grouped] * (rhs[grouped] + multipliers[qp.group_indices])
        return x, multipliers

    def _compute_multiplier_changes(self, x: Floats) -> Floats:
        """Return the changes that remove the group residuals after the step `x`."""
        return (self._group_residuals - self._method.sum_by_group(x)) / self._group_weights


def _compute_initial_point(qp: MasterQp, bounds: FiniteBounds, gap: float) -> PrimalDualPoint:
    """Return a point with y = 0 near the central path, whose duality gap is about `gap`."""
    barrier = gap / max(len(bounds.signs), 1)
    # On the central path, the less a variable costs, the farther it is from its cheaper bound.
    ranges = qp.upper - qp.lower
    is_boxed = np.isfinite(ranges)
    is_near_upper = np.where(is_boxed, qp.cost < 0, np.isfinite(qp.upper))
    signs = np.where(is_near_upper, -1.0, 1.0)
    max_margins = np.where(is_boxed, 0.5 * ranges, qp.typical_values)
    margins = 1 / (1 / max_margins + np.maximum(signs * qp.cost, 0.0) / barrier)
    x = np.where(is_near_upper, qp.upper, qp.lower) + signs * margins
    x[np.isinf(x)] = 0.0

    grouped = slice(qp.grouped_count)
    multiplicities = np.ones(qp.grouped_count)
    if qp.group_parents is not None:
        # The barrier terms of its children add to that of a parent.
        parents = qp.group_parents[qp.group_indices]
        multiplicities += sum_by_parent(multiplicities, parents, qp.grouped_count)
    group_sizes = np.bincount(qp.group_indices, multiplicities)
    totals: Floats | float = 1.0
    for _ in range(1 if qp.group_parents is None else 2):  # The second pass follows the parents.
        group_barriers = barrier * group_sizes / totals
        cost_shifts = group_barriers[qp.group_indices] / qp.typical_values[grouped]
        inverse_costs = multiplicities / (np.maximum(qp.cost[grouped], 0.0) + cost_shifts)
        group_totals = np.bincount(qp.group_indices, inverse_costs) / totals
        x[grouped] = inverse_costs / group_totals[qp.group_indices]
        totals = qp.compute_group_totals(x)

    slacks = bounds.signs * (x[bounds.variables] - bounds.limits)
    multipliers = barrier / slacks + np.maximum(bounds.signs * qp.cost[bounds.variables], 0.0)
    group_multipliers = -barrier * group_barriers * group_totals
    return PrimalDualPoint(x, np.zeros(len(qp.rhs)), group_multipliers, slacks, multipliers)


def _move_point(
    point: PrimalDualPoint, direction: PrimalDualPoint, length: float
) -> PrimalDualPoint:
    pairs = zip(point, direction, strict=True)
    return PrimalDualPoint._make([values + length * deltas for values, deltas in pairs])


def _compute_products(point: PrimalDualPoint, direction: PrimalDualPoint, length: float) -> Floats:
    """Return the complementarity products after a step of this `length`."""
    slacks = point.slacks + length * direction.slacks
    return slacks * (point.bound_multipliers + length * direction.bound_multipliers)


def _compute_max_step(point: PrimalDualPoint, direction: PrimalDualPoint) -> float:
    """Return the step length at which a slack or a bound multiplier first reaches zero."""
    min_rate = min(
        (direction.slacks / point.slacks).min(initial=0.0),
        (direction.bound_multipliers / point.bound_multipliers).min(initial=0.0),
    )
    return -1.0 / min(float(min_rate), -1e-9)
