"""Economic dispatch with lazy flow limits and column sifting."""

import itertools
import logging
import math
import time

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.case import Case
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.formulation import Formulation, Solution, join, solve_convex
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.problem import is_linear
from steadyprice.recovery.blocks import (
    DEVEX_PRICING,
    MIN_BLOCK_COLUMNS,
    STEEPEST_EDGE_PRICING,
    Basis,
    solve_by_blocks,
)
from steadyprice.recovery.pooling import Pooling, build_slack_formulation
from steadyprice.recovery.reduction import PRESOLVE_TOL, holding

logger = logging.getLogger(__name__)

MAX_CANDIDATES_PER_PERIOD = 100
"""Variables per period that stay in the LP although their reduced cost keeps them at a bound."""

CANDIDATE_PRICE_FACTOR = 3.0
"""The largest reduced cost of such a variable, as a multiple of the median price."""

TIE_PRICE_FRACTION = 1e-3
"""A variable whose reduced cost is below this fraction of the median price is never sifted out."""

PRICE_TOL = 1e-7
"""A reduced cost or shadow price below this, in currency/MWh, is zero: HiGHS's dual tolerance."""

FEASIBILITY_TOL_MW = 1e-6
"""The accepted violation of a flow limit or balance: ten times HiGHS's primal tolerance."""

LIMITS_PER_ROUND = 10
COLUMNS_PER_ROUND = 20
"""Flow limits and variables added per period after the first LP. Later rounds add more."""

ARTIFICIAL_COST_FACTOR = 30.0
"""The cost of an artificial variable, as a multiple of the highest sifted cost or price."""

MAX_CONVEX_COST = 2.0**24
"""Interior-point solvers fail on much larger costs, which artificial variables can reach."""


class Sieve:
    """Column sifting for the variables at network buses that appear only in the balances.

    Load shedding and renewables are such *candidates*. Their optimal values follow from their
    reduced costs alone, so most of them can be fixed at a bound and left out of the LP.
    All `prices` are in currency/MWh, of shape (series, periods).

    Attributes:
        max_cost: The highest absolute cost of a candidate, in currency/MWh.
    """

    def __init__(self, problem: Formulation, case: Case) -> None:
        self._problem = problem
        self._hours = case.horizon.hours
        is_candidate = np.zeros(problem.size, bool)
        if case.grid is not None:
            is_connected = np.bincount(case.grid.island_labels)[case.grid.island_labels] > 1
            is_candidate = np.repeat(is_connected, case.horizon.periods) @ abs(problem.outputs) > 0
            is_candidate[np.concatenate([problem.matrix.indices, *problem.cones])] = False
        self._columns = np.flatnonzero(is_candidate & ~problem.integer)
        self._lower = problem.lower[self._columns]
        self._upper = problem.upper[self._columns]
        self._outputs = problem.outputs[:, self._columns].T.tocsr()
        self._periods = self._outputs.indices[self._outputs.indptr[:-1]] % case.horizon.periods
        self._energies = self._hours * abs(self._outputs).sum(axis=1)
        self.max_cost = float(np.abs(problem.cost[self._columns] / self._energies).max(initial=0.0))

    def resting(self, prices: Floats) -> Floats:
        """Return all variables, with the candidates at their optimal bounds and the others at 0."""
        values = np.zeros(self._problem.size)
        bounds = np.where(self._compute_reduced_costs(values, prices) < 0, self._upper, self._lower)
        nearest_to_zero = np.clip(0.0, self._lower, self._upper)
        values[self._columns] = np.where(np.isfinite(bounds), bounds, nearest_to_zero)
        return values

    def idle(self, values: Floats, prices: Floats) -> Mask:
        """Return a mask of the variables whose `values` are optimal at all prices near `prices`."""
        margins = self._compute_margins(values, prices)
        typical_price = float(np.median(np.abs(prices))) or float(np.abs(prices).mean())
        is_near = margins <= CANDIDATE_PRICE_FACTOR * typical_price
        is_active = self._select_smallest(margins, is_near, MAX_CANDIDATES_PER_PERIOD)
        return self._expand_mask(~is_active & (margins > TIE_PRICE_FRACTION * typical_price))

    def pressed(self, values: Floats, prices: Floats, among: Mask, most: int) -> Mask:
        """Return a mask of the entering variables: in `among`, and at most `most` per period."""
        margins = self._compute_margins(values, prices)
        is_improving = among[self._columns] & (margins < -PRICE_TOL)
        return self._expand_mask(self._select_smallest(margins, is_improving, most))

    def _compute_reduced_costs(self, values: Floats, prices: Floats) -> Floats:
        problem = self._problem
        columns = self._columns
        revenues = self._hours * (self._outputs @ prices.ravel())
        gradient = problem.cost[columns] + problem.quadratic[columns] * values[columns] - revenues
        return np.asarray(gradient / self._energies)

    def _compute_margins(self, values: Floats, prices: Floats) -> Floats:
        """Return the price change at which each candidate moves; negative if it is suboptimal."""
        reduced_costs = self._compute_reduced_costs(values, prices)
        return np.minimum(
            np.where(values[self._columns] < self._upper - PRESOLVE_TOL, reduced_costs, np.inf),
            np.where(values[self._columns] > self._lower + PRESOLVE_TOL, -reduced_costs, np.inf),
        )

    def _select_smallest(self, margins: Floats, is_eligible: Mask, max_count: int) -> Mask:
        """Return a mask of the `max_count` smallest eligible margins of each period."""
        eligible = np.flatnonzero(is_eligible)
        order = eligible[np.lexsort((margins[eligible], self._periods[eligible]))]
        periods = self._periods[order]
        is_selected = np.zeros(len(margins), bool)
        is_selected[order[np.arange(len(order)) - periods.searchsorted(periods) < max_count]] = True
        return is_selected

    def _expand_mask(self, candidate_mask: Mask) -> Mask:
        mask = np.zeros(self._problem.size, bool)
        mask[self._columns] = candidate_mask
        return mask


@frozen(eq=False)
class Dispatch:
    """The solution of an economic dispatch.

    Attributes:
        values: The market's variables.
        prices: The marginal prices (LMPs) in currency/MWh, of shape (series, periods).
        objective: The cost of all parts, plus that of line overloads.
        limits: The keys of the flow limits of `case.grid` that have a positive shadow price, in
            the base case or after a contingency.
    """

    values: Floats
    prices: Floats
    objective: float
    limits: Indices = NO_LIMIT_KEYS


class EconomicDispatchSolver:
    """Solves one economic dispatch by row and column generation.

    Without lines that is one LP. With lines, the LP has the island balances and a subset of the
    flow limits and variables. Each round adds violated limits and variables with a negative
    reduced cost, and starts from the previous basis. Artificial variables keep it feasible.
    """

    def __init__(
        self,
        problem: Formulation,
        case: Case,
        demand: Floats,
        price_guess: Floats,
        *,
        use_presolve: bool = True,
        starts_decoupled: bool = False,
    ) -> None:
        """`use_presolve` applies without lines. It costs more than it saves after `presolve`.

        A small LP is presolved in any case. That takes no time, and `use_presolve` then has no
        effect on which of several optimal prices it returns. Nor does `starts_decoupled`, with
        which a large LP starts from each supplier's optimal basis at `price_guess`.
        """
        self._use_presolve = use_presolve or problem.size < MIN_BLOCK_COLUMNS
        self._starts_decoupled = starts_decoupled and problem.size >= MIN_BLOCK_COLUMNS
        self._problem = problem
        self._case = case
        self._demand = demand
        self._price_guess = price_guess
        self._sieve = Sieve(problem, case)
        self._bound_values = self._sieve.resting(price_guess)
        self._is_sifted = self._sieve.idle(self._bound_values, price_guess)
        self._artificial_cost: float | None = None
        if self._is_sifted.any():
            max_price = max(self._sieve.max_cost, float(np.abs(price_guess).max()), 1.0)
            self._artificial_cost = ARTIFICIAL_COST_FACTOR * max_price
        self._previous_lp: tuple[Basis, Mask, Indices] | None = None

    def solve(self, limit_keys: Indices, deadline: float) -> Dispatch | None:
        """Start with `limit_keys`. Return None if there is no optimum, or none by `deadline`."""
        for round_index in itertools.count():
            pooling = Pooling(self._case, limit_keys)
            dispatch, uses_artificials = self._solve_restricted(pooling, deadline)
            if dispatch is None:
                break
            max_columns = COLUMNS_PER_ROUND * 2 ** min(round_index, 20)
            is_entering = self._sieve.pressed(
                dispatch.values, dispatch.prices, self._is_sifted, max_columns
            )
            violated_keys = NO_LIMIT_KEYS
            if self._case.grid is not None and not uses_artificials:
                withdrawals = self._compute_residual_demand(dispatch.values)
                max_limits = LIMITS_PER_ROUND * (1 + round_index)
                violated_keys = self._case.grid.find_violated(
                    withdrawals, limit_keys, FEASIBILITY_TOL_MW, max_limits
                )
            if is_entering.any() or len(violated_keys):
                self._is_sifted = self._is_sifted & ~is_entering
                limit_keys = np.union1d(limit_keys, violated_keys)
            elif uses_artificials:
                # Only the full LP distinguishes a very expensive row from an infeasible one.
                logger.info("Sifted dispatch is infeasible; solving with all variables")
                self._is_sifted = np.zeros_like(self._is_sifted)
                self._artificial_cost = None
                self._previous_lp = None
            else:
                break
        return dispatch

    def _compute_residual_demand(self, values: Floats) -> Floats:
        residual: Floats = self._demand - (self._problem.outputs @ values).reshape(
            self._demand.shape
        )
        return residual

    def _solve_restricted(self, pooling: Pooling, deadline: float) -> tuple[Dispatch | None, bool]:
        """Return the optimum of the current LP, and whether an artificial variable is positive."""
        hours = self._case.horizon.hours
        reduced = holding(self._problem, self._is_sifted, self._bound_values)
        structural = lp = pooling.supplying(reduced.formulation)
        if self._artificial_cost is not None:
            lp = join(
                [structural, _build_artificial_columns(pooling, hours * self._artificial_cost)]
            )
        # Pricing out the balances changes the objective only by a constant. But the simplex method
        # starts with each variable at its cheaper bound, which is then nearly optimal.
        dual_guess = pooling.on_balances(self._price_guess)
        lp = evolve(lp, cost=lp.cost - hours * (dual_guess @ lp.outputs))
        lp = pooling.serving(lp, self._compute_residual_demand(reduced.fixed))
        solution = self._solve_from_previous_basis(lp, pooling, deadline)
        if solution is None:
            return None, False
        duals = dual_guess + solution.duals[-pooling.size :] / hours
        dispatch = Dispatch(
            values=reduced.expand(solution.values[: len(reduced.columns)]),
            prices=pooling.prices(duals),
            objective=structural.cost_of(solution.values[: structural.size]),
            limits=pooling.rows.keys[duals[pooling.balances :] > PRICE_TOL],
        )
        return dispatch, bool((solution.values[structural.size :] > FEASIBILITY_TOL_MW).any())

    def _solve_from_previous_basis(
        self, problem: Formulation, pooling: Pooling, deadline: float
    ) -> Solution | None:
        if not problem.size or not is_linear(problem) or time.time() >= deadline:
            return solve_continuous(problem, deadline)
        if self._case.grid is None and not self._starts_decoupled:
            return solve_by_blocks(problem, deadline, use_presolve=self._use_presolve)
        basis = Basis(np.full(problem.size, None), np.full(len(problem.row_lower), None))
        pricing = DEVEX_PRICING
        if self._previous_lp is not None:
            basis = self._extend_basis(pooling, *self._previous_lp)
        elif self._starts_decoupled:
            self._solve_decoupled(problem, pooling, basis, deadline)
            pricing = STEEPEST_EDGE_PRICING
        self._previous_lp = basis, self._is_sifted, pooling.rows.keys
        return solve_by_blocks(problem, deadline, use_presolve=False, basis=basis, pricing=pricing)

    def _solve_decoupled(
        self, problem: Formulation, pooling: Pooling, basis: Basis, deadline: float
    ) -> None:
        """Set `basis` to the optimal one of `problem` without its pooled rows, if there is one.

        An iteration on that LP involves only one supplier, and is many times faster.
        """
        from highspy import HighsBasisStatus

        row_count = len(self._problem.row_lower)
        # The costs of `problem` already include each pool's median price.
        congestion_prices = self._price_guess - pooling.medians(self._price_guess)[pooling.pools]
        revenues = self._case.horizon.hours * congestion_prices.ravel() @ self._problem.outputs
        revenues = revenues[~self._is_sifted]
        decoupled = evolve(
            problem,
            cost=problem.cost - np.pad(revenues, (0, problem.size - len(revenues))),
            matrix=problem.matrix[:row_count],
            row_lower=problem.row_lower[:row_count],
            row_upper=problem.row_upper[:row_count],
        )
        basis.rows[row_count:] = HighsBasisStatus.kBasic
        supplier_basis = Basis(basis.columns, basis.rows[:row_count])
        if solve_by_blocks(decoupled, deadline, use_presolve=False, basis=supplier_basis) is None:
            basis.columns[:] = None

    def _extend_basis(
        self, pooling: Pooling, old_basis: Basis, was_sifted: Mask, old_keys: Indices
    ) -> Basis:
        """Return `old_basis`, with new rows basic and new variables nonbasic."""
        from highspy import HighsBasisStatus

        limits = pooling.rows
        is_old_limit = np.isin(limits.keys, old_keys)
        is_old_pooled_row = np.append(np.ones(pooling.balances, bool), is_old_limit)
        overloads = np.arange(len(limits.overload_costs))
        column_masks = [
            ~was_sifted[~self._is_sifted],
            np.isin(overloads, limits.overload_indices[is_old_limit]),
        ]
        if self._artificial_cost is not None:
            column_masks += [is_old_pooled_row, is_old_pooled_row[: pooling.balances]]
        is_old_column = np.hstack(column_masks)
        is_old_row = np.append(np.ones(len(self._problem.row_lower), bool), is_old_pooled_row)
        basis = Basis(
            np.full(len(is_old_column), HighsBasisStatus.kNonbasic, object),
            np.full(len(is_old_row), HighsBasisStatus.kBasic, object),
        )
        basis.columns[is_old_column] = old_basis.columns
        basis.rows[is_old_row] = old_basis.rows
        return basis


def solve_continuous(problem: Formulation, deadline: float = math.inf) -> Solution | None:
    """Solve an LP by simplex, or else a convex problem. Return None if there is no optimum."""
    if problem.size == 0:
        is_feasible = (problem.row_lower <= 1e-7).all() and (problem.row_upper >= -1e-7).all()
        return Solution(np.empty(0), np.zeros(len(problem.row_lower))) if is_feasible else None
    if time.time() >= deadline:
        return None
    if not is_linear(problem):
        return _solve_scaled_convex(problem)
    return solve_by_blocks(problem, deadline, use_presolve=True)


def _solve_scaled_convex(problem: Formulation) -> Solution | None:
    """Solve a convex problem without passing any cost above `MAX_CONVEX_COST` to the solver.

    Such costs are clipped first. That is exact if their variables stay at their cheaper bounds.
    Otherwise the whole objective is scaled by a power of two, which loses accuracy in small costs.
    """
    cost = problem.cost.clip(-MAX_CONVEX_COST, MAX_CONVEX_COST)
    is_clipped = cost != problem.cost
    solution = solve_convex(evolve(problem, cost=cost))
    if not is_clipped.any():
        return solution
    cheaper_bounds = np.where(cost > 0, problem.lower, problem.upper)
    if (
        solution
        and (np.abs(solution.values - cheaper_bounds)[is_clipped] <= FEASIBILITY_TOL_MW).all()
    ):
        return evolve(solution, values=np.where(is_clipped, cheaper_bounds, solution.values))
    logger.info("Clipping costs to %g changed the optimum; scaling the objective", MAX_CONVEX_COST)
    factor = 2.0 ** math.ceil(math.log2(np.abs(problem.cost).max() / MAX_CONVEX_COST))
    scaled = evolve(problem, cost=problem.cost / factor, quadratic=problem.quadratic / factor)
    solution = solve_convex(scaled)
    return None if solution is None else evolve(solution, duals=solution.duals * factor)


def _build_artificial_columns(pooling: Pooling, cost: float) -> Formulation:
    """Return a shortage variable for each pooled row, then a surplus one for each balance."""
    rows = np.append(np.arange(pooling.size), np.arange(pooling.balances))
    signs = np.repeat([1.0, -1.0], [pooling.size, pooling.balances])
    outputs = CooMatrix(rows, np.arange(len(rows)), signs, (pooling.size, len(rows)))
    return build_slack_formulation(outputs, np.full(len(rows), cost))
