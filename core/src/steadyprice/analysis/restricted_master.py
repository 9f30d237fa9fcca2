"""The Dantzig-Wolfe restricted master LP over the current cuts, for post-optimal analysis.

A convex combination of schedules that costs c, and serves the demand plus η MWh in a direction e,
gives a minorant of the bundle method's objective: `F(u) ≥ η e·u − c` for all prices u. If the
minimum of F is at most `level`, all optimal prices therefore satisfy `e·u ≤ (level + c) / η`. That
holds for any feasible combination, so missing cuts or an early stop only widen a price range.
"""

import logging
import math
from typing import NamedTuple

import numpy as np
from attrs import evolve
from highspy import HighsModelStatus
from scipy.sparse import csr_array, eye_array, hstack, vstack

from steadyprice.arrays import Floats, Indices
from steadyprice.dual.cut_models.segmented import SegmentedCutModel, build_segmented_model
from steadyprice.dual.easy_components.components import EasyComponents
from steadyprice.dual.function import DualFunction
from steadyprice.dual.master.problem import LARGE_CUT_FACTOR
from steadyprice.dual.master.qp import PriceSpace, PtdfSubspace
from steadyprice.formulation import Formulation, join, load_highs
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.problem import get_constraint_coo, get_output_coo

logger = logging.getLogger(__name__)

MAX_BOX_COLUMNS = 5000
"""Of the variables in no constraint, this many with the least reduced costs get a column."""

CHORD_WIDTHS = 1e-5 * 3.0 ** np.arange(13)
"""The segment widths of a linearized quadratic cost, as fractions of the typical demand."""

BIG_M_FACTOR = 1e3
"""The least cost of an artificial variable, as a multiple of the typical price."""

MIN_RELATIVE_INCREMENT = 1e-6
"""The smallest demand increment that exceeds solver error, as a fraction of the typical demand."""

FEASIBILITY_TOL = 1e-9
"""In the scaled units of the LP."""

ZERO_TOL = 100 * FEASIBILITY_TOL
"""A smaller scaled value, or distance from a bound, counts as zero."""

MAX_DINKELBACH_ITERATIONS = 12

COARSE_WIDTH_REL_TOL = 0.2
"""A last Dinkelbach step of this relative size leaves an error of about its square."""

DISTANCE_PENALTY = 1e-5
"""The weight of the duals' distance from the centre, in the scaled units of the LP."""

_HIGHS_OPTIONS: dict[str, str | float] = {
    "presolve": "off",
    "primal_feasibility_tolerance": FEASIBILITY_TOL,
    "small_matrix_value": 1e-12,
}


class Columns(NamedTuple):
    """The supply side of the LP. Each solution is a convex combination that costs no more.

    Attributes:
        formulation: Its outputs are the MWh supplied beyond `base_supply`.
        base_supply: The MWh of the active cuts and of the fixed variables.
        source_indices: For each column, the index of its cut segment, or the number of segments
            plus the index of its variable in the easy components.
    """

    formulation: Formulation
    base_supply: Floats
    source_indices: Indices


def _build_columns(
    cut_model: SegmentedCutModel, easy_components: EasyComponents, prices: Floats, primal: Floats
) -> Columns:
    """Return the columns near `prices`, at which the easy components' variables are `primal`.

    Cone variables are fixed at `primal`, and quadratic costs are replaced by chords around it. Both
    are restrictions, so every bound from the LP stays valid.
    """
    terms = easy_components.formulation
    fixed_values = _fix_variables(
        terms, prices, primal[: terms.size].clip(terms.lower, terms.upper)
    )
    base_values = np.where(np.isnan(fixed_values), 0.0, fixed_values)
    cut_columns, segment_indices = _build_cut_columns(cut_model)
    easy_columns, variable_indices = _build_easy_columns(
        terms, fixed_values, easy_components.scale.energy
    )
    offset = cut_model.base_cost + terms.cost_of(base_values)
    return Columns(
        evolve(join([cut_columns, easy_columns]), offset=offset),
        cut_model.base_slope + (get_output_coo(terms) @ base_values).reshape(prices.shape),
        np.append(segment_indices, len(cut_model.group_indices) + variable_indices),
    )


def _build_cut_columns(cut_model: SegmentedCutModel) -> tuple[Formulation, Indices]:
    """Return a weight for each segment that differs from the active cut, and their indices."""
    differs = np.bincount(cut_model.slopes.rows, minlength=len(cut_model.group_indices)) > 0
    groups = cut_model.group_indices[differs]
    # A group with a single column needs no convexity row.
    columns = np.flatnonzero(np.bincount(groups)[groups] > 1)
    row_groups, rows = np.unique(groups[columns], return_inverse=True)
    zeros = np.zeros(len(groups))
    formulation = Formulation(
        cost=cut_model.costs[differs],
        quadratic=zeros,
        lower=zeros,
        upper=np.ones(len(groups)),
        integer=zeros.astype(bool),
        matrix=CooMatrix(rows, columns, np.ones(len(rows)), (len(row_groups), len(groups))),
        row_lower=np.full(len(row_groups), -np.inf),
        row_upper=np.ones(len(row_groups)),
        outputs=cut_model.slopes.select_rows(differs).transpose(),
    )
    return formulation, np.flatnonzero(differs)


def _fix_variables(terms: Formulation, prices: Floats, primal: Floats) -> Floats:
    """Return the value of each variable that gets no linear column, and NaN for the others."""
    values = np.where(terms.lower == terms.upper, terms.lower, np.nan)
    nonlinear = np.concatenate([np.flatnonzero(terms.quadratic), *terms.cones])
    values[nonlinear] = primal[nonlinear]
    margins = get_output_coo(terms).transpose() @ prices.ravel() - terms.cost
    optimal_bounds = np.where(margins > 0, terms.upper, terms.lower)
    is_box = np.isnan(values) & np.isfinite(optimal_bounds)
    is_box[get_constraint_coo(terms).columns] = False
    omitted = np.flatnonzero(is_box)[np.abs(margins[is_box]).argsort()][MAX_BOX_COLUMNS:]
    values[omitted] = optimal_bounds[omitted]
    return values


def _build_easy_columns(
    terms: Formulation, fixed_values: Floats, energy_scale: float
) -> tuple[Formulation, Indices]:
    """Return the free variables and the chords of the quadratic ones, with their indices."""
    free = np.flatnonzero(np.isnan(fixed_values))
    is_quadratic = terms.quadratic > 0
    for cone in terms.cones:
        is_quadratic[cone] = False
    offsets = np.concatenate([-CHORD_WIDTHS.cumsum()[::-1], [0.0], CHORD_WIDTHS.cumsum()])
    breakpoints = (fixed_values[is_quadratic, None] + energy_scale * offsets).clip(
        terms.lower[is_quadratic, None], terms.upper[is_quadratic, None]
    )
    midpoints = np.append(np.zeros(len(free)), (breakpoints[:, 1:] + breakpoints[:, :-1]) / 2)
    widths = np.diff(breakpoints)
    is_upward = np.arange(widths.shape[1]) >= len(CHORD_WIDTHS)
    variables = np.append(free, np.flatnonzero(is_quadratic).repeat(widths.shape[1]))
    activities = get_constraint_coo(terms) @ np.where(np.isnan(fixed_values), 0.0, fixed_values)
    formulation = Formulation(
        cost=terms.cost[variables] + terms.quadratic[variables] * midpoints,
        quadratic=np.zeros(len(variables)),
        lower=np.append(terms.lower[free], -widths * ~is_upward),
        upper=np.append(terms.upper[free], widths * is_upward),
        integer=np.zeros(len(variables), bool),
        matrix=terms.matrix[:, variables],
        row_lower=terms.row_lower - activities,
        row_upper=terms.row_upper - activities,
        outputs=terms.outputs[:, variables],
    )
    return formulation, variables


class DirectionalBound(NamedTuple):
    """The extent of the optimal prices in a direction e.

    Attributes:
        upper_bound: A proven bound on e·u over all optimal prices u. It may be infinite.
        prices: Prices near that bound that the current cuts do not exclude, if any are known.
    """

    upper_bound: float
    prices: Floats | None


class RestrictedMasterLp:
    """The LP over the current cuts of a dual function.

    Each balance has artificial variables with a big-M cost. A solution that uses them proves
    nothing, but its duals are the prices at which to generate the missing columns.

    Attributes:
        cut_model: The cuts, split into segments.
        columns: The variables other than overloads and artificial ones.
        is_outdated: Whether a solution violated a flow limit that this LP lacks. The limit is then
            active for the next LP, and this one proves nothing more.
    """

    def __init__(self, function: DualFunction, prices: Floats, primal: Floats) -> None:
        """`primal` holds the variables of the easy components that correspond to `prices`."""
        easy_components = function.easy_components
        scale = self._scale = function.scale
        network = self._flow_constraints = function.flow_constraints
        self._demand = easy_components.demand
        self.cut_model = build_segmented_model(
            function.bundle.cuts,
            prices,
            segment_cuts=function.options.segment_cuts,
            max_slope=LARGE_CUT_FACTOR * scale.peak_energy,
        )
        self.columns = _build_columns(self.cut_model, easy_components, prices, primal)
        self.is_outdated = False
        metric_weights = easy_components.metric.weights
        self._space = PriceSpace(metric_weights, 0)
        self._limit_count = 0
        self._centre_duals = prices.ravel()
        if network is not None:
            network.add_required_constraints(prices)
            multipliers = network.get_multipliers(prices)
            congestion = network.rows.compute_congestion_prices(multipliers, prices.shape[1])
            _, first_series = np.unique(network.island_labels, return_index=True)
            self._centre_duals = np.append((prices - congestion)[first_series], multipliers)
            self._space = PtdfSubspace(network.island_labels, metric_weights, network.rows, 0)
            self._limit_count = len(network.rows.keys)
        self._energy_unit = 1e-2 * scale.energy
        self._price_unit = 1e-2 * scale.price
        self._big_m = max(
            BIG_M_FACTOR * scale.price,
            10 * np.abs(prices).max(),
            2 * _compute_max_marginal_cost(easy_components.formulation),
        )
        self._problem, self._column_scales = self._formulate_lp()
        self._first_artificial = self._problem.size - 2 * self._space.size
        self._solver = load_highs(self._problem)
        for option, value in _HIGHS_OPTIONS.items():
            self._solver.setOptionValue(option, value)
        self._tangent_row_bounds: Floats | None = None
        self._tangent_rhs: Floats = np.zeros(self._space.size)

    def solve_optimum(self) -> tuple[float, Floats | None]:
        """Return a proven lower bound on F, and the nearest prices that minimize the cut model."""
        if (values := self._solve_lp()) is None:
            return -math.inf, None
        if not self._check_feasible(values, 0.0):
            return -math.inf, self._get_prices()
        return -self._compute_cost(values), self._find_nearest_prices()

    def bound_direction(
        self,
        direction: Floats,
        level: float,
        attained: float,
        tolerance: float,
        estimate: float | None = None,
    ) -> DirectionalBound:
        """Bound `direction·u` over the optimal prices u, by minimizing `(level + c) / η`.

        Dinkelbach's method pays just under the last bound for each additional MWh, and lets the LP
        choose the increment η.

        Args:
            direction: The demand increment per unit of η, of shape (series, periods).
            level: A proven upper bound on the minimum of F.
            attained: The largest `direction·u` of the optimal prices found so far.
            tolerance: The required accuracy of the bound, in currency per MWh.
            estimate: A guess of the bound. With one, the bound is only computed to about
                `COARSE_WIDTH_REL_TOL` of its distance from `attained`.
        """
        solver = self._solver
        coefficients = -self._restrict_demand(direction)
        rows = np.flatnonzero(coefficients).astype(np.int32)
        column = solver.getNumCol()
        min_increment = MIN_RELATIVE_INCREMENT * self._scale.energy / self._energy_unit
        max_increment = self._scale.peak_energy / self._energy_unit
        solver.addCol(0.0, min_increment, max_increment, len(rows), rows, coefficients[rows])
        prices = best_values = None
        upper_bound = math.inf
        payment = attained + tolerance if estimate is None else min(estimate, self._big_m / 2)
        for _ in range(MAX_DINKELBACH_ITERATIONS):
            solver.changeColCost(column, -payment / self._price_unit)
            if (values := self._solve_lp()) is None:
                break
            prices = self._get_prices()
            if self._uses_artificials(values):
                break
            cost = self._compute_cost(values, values[column] * coefficients)
            ratio = (level + cost) / (values[column] * self._energy_unit)
            has_converged = payment <= ratio and best_values is not None
            if estimate is not None:
                has_converged |= abs(ratio - payment) <= COARSE_WIDTH_REL_TOL * (ratio - attained)
            if ratio < upper_bound:
                upper_bound = ratio
                best_values = values
            if ratio <= attained + tolerance:
                break
            if has_converged:
                if estimate is None:
                    prices = self._find_nearest_prices()
                break
            payment = min(ratio - tolerance, self._big_m / 2)
        solver.changeColBounds(column, 0.0, 0.0)
        if best_values is not None:
            increment = best_values[column] * self._energy_unit * direction
            if not self._check_feasible(best_values, increment):
                upper_bound = math.inf
        return DirectionalBound(upper_bound, prices)

    def solve_marginal_response(self, direction: Floats) -> tuple[Floats | None, Floats | None]:
        """Return the derivative of the optimal columns along a demand `direction`, and the duals.

        The derivative is None if the current columns cannot supply the increment. This method turns
        the LP into its tangent problem, after which no other method may be called.
        """
        if self._tangent_row_bounds is None:
            self._tangent_row_bounds = self._restrict_to_tangent_cone()
        if self._tangent_row_bounds is None:
            return None, None
        rhs = self._restrict_demand(direction)
        for row in np.flatnonzero(rhs != self._tangent_rhs).tolist():
            self._solver.changeRowBounds(row, *(self._tangent_row_bounds[row] + rhs[row]))
        self._tangent_rhs = rhs
        if (values := self._solve_lp()) is None:
            return None, None
        if self._uses_artificials(values):
            return None, self._get_prices()
        values = np.where(np.abs(values) > ZERO_TOL, values, 0.0)
        derivative = values * self._column_scales / self._energy_unit
        return derivative[: self.columns.formulation.size], self._get_prices()

    def _find_nearest_prices(self) -> Floats:
        """Return the optimal duals of the solved LP that are nearest to the centre, in the 1-norm.

        A vertex of a degenerate LP's duals can lie far from all optimal prices, where the oracles
        give useless cuts. Small artificial variables at the centre's prices act as an exact penalty
        on the distance (du Merle et al., 1999).
        """
        prices = self._get_prices()
        big_m_costs = self._problem.cost[self._first_artificial :]
        centre_costs = np.append(self._centre_duals, -self._centre_duals) / self._price_unit
        self._change_artificials(centre_costs, DISTANCE_PENALTY)
        if self._solve_lp() is not None:
            prices = self._get_prices()
        self._change_artificials(big_m_costs, np.inf)
        return prices

    def _change_artificials(self, costs: Floats, upper: float) -> None:
        columns = self._first_artificial + np.arange(len(costs), dtype=np.int32)
        zeros = np.zeros(len(costs))
        self._solver.changeColsCost(len(costs), columns, costs)
        self._solver.changeColsBounds(len(costs), columns, zeros, zeros + upper)

    def _uses_artificials(self, values: Floats) -> bool:
        return bool(values[self._first_artificial : self._problem.size].max() > FEASIBILITY_TOL)

    def _restrict_to_tangent_cone(self) -> Floats | None:
        """Move the origin to the optimum, keep only its active bounds, and return those of rows."""
        if (values := self._solve_lp()) is None:
            return None
        problem = self._problem
        lower, upper = _compute_tangent_bounds(values, problem.lower, problem.upper)
        lower[self._first_artificial :] = 0.0
        columns = np.arange(len(values), dtype=np.int32)
        self._solver.changeColsBounds(len(values), columns, lower, upper)
        activities = np.array(self._solution.row_value)
        bounds = _compute_tangent_bounds(activities, problem.row_lower, problem.row_upper)
        row_bounds = np.transpose(bounds)
        for row, (row_lower, row_upper) in enumerate(row_bounds.tolist()):
            self._solver.changeRowBounds(row, row_lower, row_upper)
        return row_bounds

    def _solve_lp(self) -> Floats | None:
        """Return the optimal variables in scaled units, or None if HiGHS fails twice."""
        for _ in range(2):
            self._solver.run()
            if (status := self._solver.getModelStatus()) == HighsModelStatus.kOptimal:
                self._solution = self._solver.getSolution()
                return np.array(self._solution.col_value)
            # The simplex method occasionally fails from a warm basis.
            logger.debug("The restricted master LP ended with %s; clearing its basis", status)
            self._solver.clearSolver()
        return None

    def _get_prices(self) -> Floats:
        multipliers = self._price_unit * np.array(self._solution.row_dual[: self._space.size])
        prices = self._space.prolong(multipliers)[: self._space.price_count]
        return prices.reshape(self._demand.shape)

    def _restrict_demand(self, demand: Floats) -> Floats:
        """Map nodal MWh to the right-hand side of the island balances and flow limits."""
        return self._space.restrict(np.append(demand, np.zeros(self._limit_count)))

    def _compute_cost(self, values: Floats, increment_activities: Floats | float = 0.0) -> float:
        """Return the cost of a solution, plus its row residuals valued at the duals."""
        problem = self._problem
        residuals = problem.matrix @ values[: problem.size] - np.array(self._solution.row_value)
        residuals[: self._space.size] += increment_activities
        cost = problem.cost[: self._first_artificial] @ values[: self._first_artificial]
        cost += abs(np.array(self._solution.row_dual) @ residuals)
        return self.columns.formulation.offset + self._energy_unit * self._price_unit * float(cost)

    def _check_feasible(self, values: Floats, increment: Floats | float) -> bool:
        """Return whether a solution serves the demand plus `increment` within all flow limits."""
        if self.is_outdated or self._uses_artificials(values):
            return False
        if (network := self._flow_constraints) is None:
            return True
        formulation, base_supply, _ = self.columns
        unscaled = values[: formulation.size] * self._column_scales[: formulation.size]
        supply = (formulation.outputs @ unscaled).reshape(base_supply.shape)
        withdrawals = self._demand + increment - base_supply - supply
        self.is_outdated = network.add_violated_constraints(network.balance_islands(withdrawals))
        return not self.is_outdated

    def _formulate_lp(self) -> tuple[Formulation, Floats]:
        """Return the scaled LP, and the scale of each of its variables.

        Its rows are the island balances, the flow limits and the constraints of `columns`. Its
        variables are `columns`, the overloads and the artificial variables.
        """
        columns, base_supply, source_indices = self.columns
        space = self._space
        supplied_rows = np.flatnonzero(np.diff(columns.outputs.indptr))
        supply = space.build_basis(supplied_rows).T @ columns.outputs[supplied_rows]
        lower = self._restrict_demand(self._demand - base_supply)
        upper = lower.copy()
        overloads = csr_array((space.size, 0))
        overload_costs = np.empty(0)
        if (network := self._flow_constraints) is not None:
            limits = network.rows
            first_limit = space.size - len(limits.keys)
            overload_costs = limits.overload_costs
            lower[first_limit:] -= network.hours * limits.rhs
            upper[first_limit:] = np.inf
            soft_limits = np.flatnonzero(limits.overload_indices >= 0)
            coordinates = first_limit + soft_limits, limits.overload_indices[soft_limits]
            shape = (space.size, len(overload_costs))
            overloads = csr_array((np.ones(len(soft_limits)), coordinates), shape=shape)
        artificials = eye_array(space.size)
        linking_rows = hstack([supply, overloads, artificials, -artificials], format="csr")
        slack_costs = np.append(overload_costs, np.full(2 * space.size, self._big_m))
        slack_count = len(slack_costs)
        padding = csr_array((len(columns.row_lower), slack_count))
        local_rows = hstack([columns.matrix, padding], format="csr")
        is_weight = np.pad(source_indices < len(self.cut_model.group_indices), (0, slack_count))
        column_scales = np.where(is_weight, 1.0, self._energy_unit)
        is_convexity_row = np.pad(abs(local_rows) @ is_weight.astype(float) > 0, (space.size, 0))
        row_scales = np.where(is_convexity_row, 1.0, self._energy_unit)
        matrix = csr_array(vstack([linking_rows, local_rows]) * column_scales / row_scales[:, None])
        cost_unit = self._energy_unit * self._price_unit
        problem = Formulation(
            cost=np.append(columns.cost, slack_costs) * column_scales / cost_unit,
            quadratic=np.zeros(len(column_scales)),
            lower=np.append(columns.lower, np.zeros(slack_count)) / column_scales,
            upper=np.append(columns.upper, np.full(slack_count, np.inf)) / column_scales,
            integer=np.zeros(len(column_scales), bool),
            matrix=matrix,
            row_lower=np.append(lower, columns.row_lower) / row_scales,
            row_upper=np.append(upper, columns.row_upper) / row_scales,
            outputs=matrix,
        )
        return problem, column_scales


def _compute_max_marginal_cost(terms: Formulation) -> float:
    """Return the largest absolute cost per MWh of output of any variable."""
    outputs = abs(terms.outputs).sum(axis=0)
    return float((np.abs(terms.cost[outputs > 0]) / outputs[outputs > 0]).max(initial=0.0))


def _compute_tangent_bounds(values: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the bounds on an infinitesimal change of `values`: 0 if active, or else infinite."""
    tangent_lower = np.where(values - lower > ZERO_TOL, -np.inf, 0)
    tangent_upper = np.where(upper - values > ZERO_TOL, np.inf, 0)
    return tangent_lower, tangent_upper
