"""Building the QP of a master problem, solving it, and generating violated flow constraints."""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Mask
from steadyprice.dual.master.commodities import CommodityTransform
from steadyprice.dual.master.flow_constraints import ActiveFlowConstraints
from steadyprice.dual.master.problem import (
    LARGE_CUT_PEAK_FRACTION,
    MasterProblem,
    MasterSolution,
    Scale,
    compute_typical_weights,
    gather_parent_values,
)
from steadyprice.dual.master.qp import LARGE_DECREASE_FACTOR, MasterQp, PriceSpace, PtdfSubspace
from steadyprice.dual.master.solvers.chain import SolverChain
from steadyprice.dual.master.solvers.sifting import get_cheaper_bounds
from steadyprice.formulation import Formulation
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.problem import get_constraint_coo, get_output_coo

INITIAL_SLACK_FRACTION = 0.1
"""The interior-point method's initial distance from the bounds, relative to a typical demand."""

INITIAL_GAP_FRACTION = 0.002
"""The interior-point method's initial duality gap, relative to the demand's typical cost."""

LARGE_CUT_PRICE_MARGIN = 1e-8
"""Prices stay this fraction of a typical price below where a large cut becomes active."""

MAX_MARGIN_COST_IN_GAPS = 100.0
"""Limits that margin times the peak energy of all periods, in multiples of `absolute_gap`.

The margin adds to the linearization error, which must fall below the stopping tolerance.
"""

LARGE_QP_RADIUS_FACTOR = 4.0
"""Multiplies the price step in `select_fixed_variables` on a network or with scenarios.

There, a second sifting round costs more than many extra variables.
"""

MAX_TYPICAL_STEP_RATIO = 1e3
"""After a larger jump of the step, as to the model's minimum, a solution predicts no later one."""

MAX_ROW_PRICE_RATIO = 3.0
"""A row's multiplier is no warm start if it prices a variable above this multiple of all prices.

The multipliers of rows that leave the QP no interior are unbounded.
"""

MAX_PRESOLVE_PASSES = 48
"""A pass follows a chain of forcing rows by about one period."""

MIN_LOOSE_RELATIVE_GAP = 0.01
"""Only a master problem with a larger `relative_gap` may leave flow constraints violated."""

ROW_TOLERANCE = 1e-8
"""The accepted violation of an easy component's row, relative to the magnitude of its terms."""

CONE_TOLERANCE = 1e-7
"""The accepted violation of a cone, relative to a typical demand."""

MAX_REPAIRED_VIOLATION = 1e-4
"""A row's variables are scaled down if it exceeds its upper bound by less than this fraction."""


class MasterSolver:
    """Solves the successive master problems of one run of the bundle method.

    Args:
        easy_components: The formulation of the terms that enter the master problem without cuts.
        flow_constraints: The active set of the network, if there is one. `solve` extends it.
        scale: The typical magnitudes of the case.
        solvers: The QP solvers.
    """

    def __init__(
        self,
        easy_components: Formulation,
        flow_constraints: ActiveFlowConstraints | None,
        scale: Scale,
        solvers: SolverChain,
    ) -> None:
        self._flow_constraints = flow_constraints
        self._solvers = solvers
        is_isolated = None
        if flow_constraints is not None:
            labels = flow_constraints.island_labels
            is_isolated = np.bincount(labels)[labels] == 1
        self._transform = CommodityTransform(easy_components, scale, is_isolated)
        self._builder = QpBuilder(self._transform.easy_components, scale)
        self._outputs = get_output_coo(easy_components)
        self._last_price_step: Floats = np.full(self._outputs.shape[0], scale.price)
        self._last_step = np.inf

    def solve(self, problem: MasterProblem) -> MasterSolution | None:
        """Return the solution, or None if every QP solver fails."""
        constraints = self._flow_constraints
        while True:
            solution, predicted_decrease = self._solve_qp(problem)
            if solution is None or constraints is None:
                return solution
            net_imports = constraints.balance_islands(self._compute_net_imports(problem, solution))
            if not constraints.add_violated_constraints(net_imports):
                overload_cost = constraints.compute_overload_cost(net_imports)
                return solution._replace(net_imports=net_imports, overload_cost=overload_cost)
            is_far_from_optimum = predicted_decrease > LARGE_DECREASE_FACTOR * problem.absolute_gap
            if is_far_from_optimum and problem.relative_gap > MIN_LOOSE_RELATIVE_GAP:
                # The new constraints take effect in the next master problem.
                return solution._replace(net_imports=net_imports, overload_cost=np.inf)

    def _solve_qp(self, problem: MasterProblem) -> tuple[MasterSolution | None, float]:
        """Return the solution without net imports and, on a network, the predicted decrease."""
        builder = self._builder
        segment_count = len(problem.linearization_errors)
        transformed = self._transform.transform_problem(problem)
        qp = builder.build_qp(transformed, self._flow_constraints, problem.centre)
        radius_factor = (
            1.0 if qp.space.is_full and qp.group_parents is None else LARGE_QP_RADIUS_FACTOR
        )
        is_fixed = builder.select_fixed_variables(
            transformed, qp, radius_factor * self._last_price_step
        )
        qp_solution = self._solvers.solve(
            qp,
            is_fixed,
            lambda solution: builder.extract_values(solution.x[segment_count:]) is not None,
        )
        if qp_solution is None:
            return None, 0.0
        values = builder.extract_values(qp_solution.x[segment_count:])
        assert values is not None
        multipliers = qp.space.prolong(qp_solution.y)
        price_step = multipliers[: qp.space.price_count].reshape(problem.centre.shape)
        if problem.step <= MAX_TYPICAL_STEP_RATIO * self._last_step:
            self._last_step = problem.step
            self._last_price_step = price_step
            prices = transformed.centre + price_step
            builder.update_warm_start(qp_solution.x[segment_count:], multipliers, prices)
        weights = qp_solution.x[:segment_count]
        _normalize_groups(qp, weights[: qp.grouped_count])
        predicted_decrease = 0.0 if qp.space.is_full else qp.compute_objective(*qp_solution)
        solution = MasterSolution(weights, values, price_step)
        return self._transform.restore_solution(solution, problem), predicted_decrease

    def _compute_net_imports(self, problem: MasterProblem, solution: MasterSolution) -> Floats:
        """Return the MWh that the network must deliver to each series in each period."""
        supply = problem.slopes.transpose() @ solution.weights + self._outputs @ solution.values
        unserved = problem.proximal_weights * solution.price_step / problem.step
        return problem.demand - supply.reshape(problem.demand.shape) - unserved


def _normalize_groups(qp: MasterQp, weights: Floats) -> None:
    """Scale `weights` in place, so that each group's convexity constraint holds exactly."""
    if qp.group_parents is not None:
        weights += np.finfo(float).tiny  # All children of a parent at zero may be zero.
    weights /= np.bincount(qp.group_indices, weights)[qp.group_indices]
    if qp.group_parents is not None:
        weights *= gather_parent_values(weights, qp.group_parents[qp.group_indices], 1.0)


class ColumnBlock(NamedTuple):
    """Consecutive variables of a `MasterQp`, with the fields of the same names."""

    columns: CooMatrix
    cost: Floats
    quadratic: Floats
    lower: Floats
    upper: Floats
    typical_values: Floats


class QpBuilder:
    """Builds the QPs of master problems that share their easy components.

    The variables are the cut segments, then the easy components' variables and row slacks, except
    for constants, and then the slacks and overloads of the flow constraints.
    """

    def __init__(self, easy_components: Formulation, scale: Scale) -> None:
        self._formulation = formulation = easy_components
        self._scale = scale
        self._matrix = get_constraint_coo(formulation)
        outputs = get_output_coo(formulation)
        self._price_count = outputs.shape[0]
        self._row_count = self._matrix.shape[0]
        rows = np.arange(self._row_count)
        shape = (self._price_count + self._row_count, self._row_count)
        slacks = CooMatrix(self._price_count + rows, rows, -np.ones(self._row_count), shape)
        matrix = CooMatrix.stack([outputs, self._matrix], offset_rows=True, offset_columns=False)
        matrix = CooMatrix.stack([matrix, slacks], offset_rows=False, offset_columns=True)
        lower = np.concatenate([formulation.lower, formulation.row_lower])
        upper = np.concatenate([formulation.upper, formulation.row_upper])
        _fix_forced_variables(matrix, self._price_count, lower, upper)
        cost = np.append(formulation.cost, np.zeros(self._row_count))
        quadratic = np.append(formulation.quadratic, np.zeros(self._row_count))
        typical_values = _compute_typical_values(formulation, scale)

        self._is_variable = lower < upper
        self._is_variable[np.concatenate([rows[:0], *formulation.cones])] = True
        self._constants = np.where(self._is_variable, 0.0, lower)
        self._constant_activities = matrix @ self._constants
        self._constant_cost = formulation.cost_of(self._constants[: formulation.size])
        self._cones = [(self._is_variable.cumsum() - 1)[cone] for cone in formulation.cones]
        self._block = ColumnBlock(
            matrix.transpose().select_rows(self._is_variable),
            *(
                array[self._is_variable]
                for array in (cost, quadratic, lower, upper, typical_values)
            ),
        )
        self._column_magnitudes = abs(self._block.columns)
        # Prices alone determine only the linear variables outside all rows and cones.
        is_coupled = (np.arange(len(cost)) >= formulation.size) | (quadratic != 0)
        is_coupled[np.concatenate([self._matrix.columns, *formulation.cones])] = True
        self._is_separable = ~is_coupled[self._is_variable]
        self._full_space: PriceSpace | None = None
        self._row_multipliers = np.zeros(self._row_count)
        self._typical_values = self._block.typical_values
        self._row_norms = np.zeros(self._row_count)
        np.maximum.at(self._row_norms, self._matrix.rows, np.abs(self._matrix.values))

    def build_qp(
        self, problem: MasterProblem, constraints: ActiveFlowConstraints | None, centre: Floats
    ) -> MasterQp:
        """Return the QP of `problem`. `centre` is its centre before the commodity transform."""
        scale = self._scale
        multipliers = np.append(problem.centre, self._row_multipliers)
        reduced_costs = self._block.cost - self._block.columns @ multipliers
        easy_block = self._block._replace(cost=reduced_costs, typical_values=self._typical_values)
        blocks = [self._build_segment_block(problem), easy_block]
        rhs = -self._constant_activities
        rhs[: self._price_count] += problem.demand.ravel()
        if problem.flow_conservation is not None:
            rhs = np.append(rhs, problem.flow_conservation.rhs)
        extra_row_count = len(rhs) - self._price_count
        if constraints is None:
            space = self._get_full_space(problem.proximal_weights, extra_row_count)
        else:
            space = PtdfSubspace(
                constraints.island_labels,
                problem.proximal_weights,
                constraints.rows,
                extra_row_count,
            )
            blocks.append(_build_flow_block(constraints, centre, len(rhs), scale))
            rhs = np.append(rhs, -(constraints.hours * constraints.rows.rhs))
        columns, *arrays = zip(*blocks, strict=True)
        cost, quadratic, lower, upper, typical_values = map(np.concatenate, arrays)
        constant_revenue = float(multipliers @ self._constant_activities)
        return MasterQp(
            columns=CooMatrix.stack(columns, offset_rows=True, offset_columns=False),
            cost=cost,
            quadratic=quadratic,
            lower=lower,
            upper=upper,
            group_indices=problem.group_indices,
            group_parents=problem.group_parents,
            cones=tuple(len(problem.linearization_errors) + cone for cone in self._cones),
            space=space,
            step=problem.step,
            rhs=space.restrict(rhs),
            offset=problem.easy_component_value + self._constant_cost - constant_revenue,
            typical_values=typical_values,
            objective_scale=INITIAL_GAP_FRACTION * scale.energy * scale.price * self._price_count,
            row_scale=INITIAL_SLACK_FRACTION * scale.energy,
            absolute_gap=problem.absolute_gap,
            relative_gap=problem.relative_gap,
            deadline=problem.deadline,
        )

    def update_warm_start(self, x: Floats, multiplier_steps: Floats, prices: Floats) -> None:
        """Shift the costs and typical values of later QPs, so that solvers start near a solution.

        They start from y = 0, at which stored energy would otherwise have no value.

        Args:
            x: The solution's variables after the segments.
            multiplier_steps: Its y, over the full rows.
            prices: Its prices.
        """
        block = self._block
        x = x[: len(block.cost)]
        slacks = np.minimum(x - block.lower, block.upper - x).clip(max=self._scale.peak_energy)
        is_one_sided = np.isinf(block.lower) != np.isinf(block.upper)
        self._typical_values = np.maximum(block.typical_values, slacks * is_one_sided)
        row_steps = multiplier_steps[self._price_count :][: self._row_count]
        multipliers = self._row_multipliers + row_steps
        max_value = MAX_ROW_PRICE_RATIO * np.abs(prices).max(initial=self._scale.price)
        is_bounded = np.abs(multipliers) * self._row_norms <= max_value
        self._row_multipliers = np.where(is_bounded, multipliers, 0.0)

    def select_fixed_variables(
        self, problem: MasterProblem, qp: MasterQp, price_step: Floats
    ) -> Mask:
        """Mark the variables that stay at their bound under any step as small as `price_step`."""
        radii = np.abs(price_step.ravel())
        radii += radii.mean()
        is_fixed = np.zeros(len(qp.cost), bool)
        grouped_slice = slice(qp.grouped_count)
        is_fixed[grouped_slice] = (problem.linearization_errors > abs(problem.slopes) @ radii)[
            grouped_slice
        ]
        # A large cut can be the active one of its group, and still cannot take all of its weight.
        if (is_large := qp.typical_values[grouped_slice] < 1).any():
            is_fixed[grouped_slice] &= ~np.isin(qp.group_indices, qp.group_indices[is_large])
        if qp.group_parents is not None:
            # Some scenario would nearly always need a second sifting round, for the whole QP.
            is_fixed[grouped_slice] = False
        segment_count = len(problem.linearization_errors)
        easy_slice = slice(segment_count, segment_count + len(self._is_separable))
        max_cost_changes = self._column_magnitudes @ np.append(radii, np.zeros(self._row_count))
        is_fixed[easy_slice] = (np.abs(qp.cost[easy_slice]) > max_cost_changes) & self._is_separable
        is_fixed &= np.isfinite(get_cheaper_bounds(qp))
        return is_fixed

    def extract_values(self, x: Floats) -> Floats | None:
        """Return the easy components' variables from `x`, the QP's variables after the segments.

        Return None if they are infeasible, since the proof of optimality relies on them.
        """
        values = self._constants.copy()
        values[self._is_variable] = x[: len(self._is_separable)]
        values = values[: self._formulation.size]
        if self._is_feasible(values):
            return values
        values = self._repair_row_violations(values)
        return values if self._is_feasible(values) else None

    def _get_full_space(self, weights: Floats, extra_row_count: int) -> PriceSpace:
        """Reuse the previous space, with its cached matrices, unless an argument has changed."""
        space = self._full_space
        if (
            space is None
            or space.proximal_weights.base is not weights
            or space.size != space.price_count + extra_row_count
        ):
            self._full_space = space = PriceSpace(weights, extra_row_count)
        return space

    def _build_segment_block(self, problem: MasterProblem) -> ColumnBlock:
        scale = self._scale
        columns = problem.slopes
        weights = compute_typical_weights(columns, scale)
        peak_margin = min(
            LARGE_CUT_PRICE_MARGIN * scale.price * scale.peak_energy,
            MAX_MARGIN_COST_IN_GAPS * problem.absolute_gap / problem.centre.shape[1],
        )
        margins = peak_margin * (1 / weights - 1)
        cost = problem.linearization_errors - margins * LARGE_CUT_PEAK_FRACTION
        if problem.flow_conservation is not None:
            padded = evolve(columns, shape=(len(cost), self._price_count + self._row_count))
            matrices = [padded, problem.flow_conservation.matrix]
            columns = CooMatrix.stack(matrices, offset_rows=False, offset_columns=True)
        zeros = np.zeros(len(cost))
        return ColumnBlock(columns, cost, zeros, zeros, zeros + np.inf, weights)

    def _repair_row_violations(self, values: Floats) -> Floats:
        """Scale down the variables of the rows that slightly exceed a positive upper bound."""
        matrix = self._matrix
        activities = matrix @ values
        row_upper = self._formulation.row_upper
        is_exceeded = (row_upper < activities) & (
            activities < (1 + MAX_REPAIRED_VIOLATION) * row_upper
        )
        entries = is_exceeded[matrix.rows]
        rows = matrix.rows[entries]
        factors = np.ones(len(values))
        np.minimum.at(factors, matrix.columns[entries], row_upper[rows] / activities[rows])
        return np.clip(factors * values, self._formulation.lower, self._formulation.upper)

    def _is_feasible(self, values: Floats) -> bool:
        formulation = self._formulation
        for cone in formulation.cones:
            if (
                np.linalg.norm(values[cone[1:]])
                > values[cone[0]] + CONE_TOLERANCE * self._scale.energy
            ):
                return False
        if not self._row_count:
            return True
        activities = self._matrix @ values
        tolerances = ROW_TOLERANCE * (abs(self._matrix) @ np.abs(values) + self._scale.energy)
        satisfies_lower = activities >= formulation.row_lower - tolerances
        return bool(np.all(satisfies_lower & (activities <= formulation.row_upper + tolerances)))


def _fix_forced_variables(matrix: CooMatrix, first_row: int, lower: Floats, upper: Floats) -> None:
    """Fix, in place, the variables of the forcing rows among those of `matrix` from `first_row` on.

    Each row equals zero, and is forcing if that needs all its variables at a bound, as for an empty
    store without inflow. The QP would then have no interior, and its multipliers would diverge.
    """
    is_selected = (matrix.rows >= first_row) & (matrix.values != 0)
    rows = matrix.rows[is_selected]
    columns = matrix.columns[is_selected]
    values = matrix.values[is_selected]
    for _ in range(MAX_PRESOLVE_PASSES):
        is_changed = False
        for coefficients in (values, -values):
            minimizers = np.where(coefficients > 0, lower[columns], upper[columns])
            is_forced = (np.bincount(rows, coefficients * minimizers) == 0)[rows]
            is_forced &= lower[columns] < upper[columns]
            lower[columns[is_forced]] = upper[columns[is_forced]] = minimizers[is_forced]
            is_changed |= bool(is_forced.any())
        if not is_changed:
            return


def _build_flow_block(
    constraints: ActiveFlowConstraints, centre: Floats, first_row: int, scale: Scale
) -> ColumnBlock:
    """Return the slack of each flow constraint and then the overloads, priced at `centre`."""
    limits = constraints.rows
    multipliers = constraints.get_multipliers(centre)
    limit_count = len(limits.keys)
    overload_count = len(limits.overload_costs)
    rows = np.arange(limit_count)
    soft_rows = np.flatnonzero(limits.overload_indices >= 0)
    overloads = limits.overload_indices[soft_rows]
    columns = CooMatrix(
        np.append(rows, limit_count + overloads),
        first_row + np.append(rows, soft_rows),
        np.append(-np.ones(limit_count), np.ones(len(soft_rows))),
        (limit_count + overload_count, first_row + limit_count),
    )
    overload_revenues = np.bincount(overloads, multipliers[soft_rows], overload_count)
    cost = np.append(multipliers, limits.overload_costs - overload_revenues)
    slacks = INITIAL_SLACK_FRACTION * np.maximum(
        scale.energy, np.abs(constraints.hours * limits.rhs)
    )
    typical_values = np.append(slacks, np.full(overload_count, slacks.min(initial=np.inf)))
    zeros = np.zeros(len(cost))
    return ColumnBlock(columns, cost, zeros, zeros, zeros + np.inf, typical_values)


def _compute_typical_values(formulation: Formulation, scale: Scale) -> Floats:
    """Return typical values of the variables, then the slacks.

    The variables of a row with only a positive upper bound are scaled to at most half of it.
    """
    matrix = get_constraint_coo(formulation)
    default = INITIAL_SLACK_FRACTION * scale.energy
    values = np.full(formulation.size, default)
    activities = abs(matrix) @ values
    half_row_upper = formulation.row_upper / 2
    is_tight = (
        np.isinf(formulation.row_lower) & (half_row_upper > 0) & (half_row_upper < activities)
    )
    entries = is_tight[matrix.rows]
    rows = matrix.rows[entries]
    values[matrix.columns[entries]] = default * half_row_upper[rows] / activities[rows]
    # Surplus reserve, which is free and unbounded, has the magnitude of the whole market.
    is_surplus = np.isinf(formulation.upper) & (formulation.cost == 0) & (values == default)
    values[is_surplus] = INITIAL_SLACK_FRACTION * scale.peak_energy
    return np.concatenate([values, np.where(is_tight, half_row_upper, default)])
