"""LPs over the prices that minimize make-whole payments, or a distance under a cap on them.

The prices are the dual values of a market in PTDF form with zero demand and zero flow limits.
Each supplier of that market adds its maximum profit to the objective in the prices. The profit of
a cone is zero or infinite, so the cones of the mismatch and the couplings restrict the prices.
"""

import logging
import time
from typing import TYPE_CHECKING, Self

import numpy as np
from attrs import evolve, frozen

from steadyprice import SteadypriceError
from steadyprice.formulation import Formulation, join, load_highs
from steadyprice.protocols import Floats, Indices, MakeWholeIntervals, PricingProblem, RulePrices
from steadyprice.recovery import Dispatch, PooledMarket, Pooling, holding, run_highs

if TYPE_CHECKING:
    from scipy.sparse import csr_array

logger = logging.getLogger(__name__)

ACTIVE_BOUND_TOLERANCE = 1e-6
"""A variable or row this close to a bound, in scaled MW, is at the bound."""

REDUCED_COST_TOLERANCE = 1e-7
"""HiGHS's dual feasibility tolerance."""

PAYMENT_RELATIVE_TOLERANCE = 1e-10
"""Payments that differ by this fraction of the units' total cost are equal."""

COLUMNS_PER_PERIOD = 20
FLOW_LIMITS_PER_PERIOD = 20
"""Added to the LP after its first round. Later rounds add more."""

RAY_LENGTH = 1e12
"""Multiplies the flows of a ray, so that they exceed every finite limit in their direction."""


def compute_payment_tolerance(intervals: MakeWholeIntervals) -> float:
    """Return the amount of make-whole payments, in currency, that counts as rounding."""
    return PAYMENT_RELATIVE_TOLERANCE * max(float(np.abs(intervals.costs).sum()), 1.0)


def formulate_box(outputs: csr_array, cost: Floats, lower: Floats, upper: Floats) -> Formulation:
    """Return continuous variables with the given `outputs`, costs and bounds, and no rows."""
    from scipy.sparse import csr_array

    return Formulation(
        cost=cost,
        quadratic=np.zeros(len(cost)),
        lower=lower,
        upper=upper,
        integer=np.zeros(len(cost), bool),
        matrix=csr_array((0, len(cost))),
        row_lower=np.empty(0),
        row_upper=np.empty(0),
        outputs=outputs,
    )


def formulate_payments(intervals: MakeWholeIntervals, weight: float) -> Formulation:
    """Return a supplier of MWh whose maximum profit is `weight` times the make-whole payments."""
    count = len(intervals.costs)
    return formulate_box(
        -intervals.energies, -intervals.costs, np.zeros(count), np.full(count, weight)
    )


@frozen(eq=False)
class PriceProgram:
    """A polyhedron of prices, and the LPs over it.

    Attributes:
        problem: The case and its deadline.
        intervals: Those whose make-whole payments count.
        cone: The directions in which the mismatch and the couplings can move. No direction may
            be profitable at the prices.
        flow_limit_keys: The ascending keys of the flow limits that may have a shadow price.
    """

    problem: PricingProblem
    intervals: MakeWholeIntervals
    cone: Formulation
    flow_limit_keys: Indices

    @classmethod
    def from_recession_cone(cls, problem: PricingProblem, intervals: MakeWholeIntervals) -> Self:
        """Return the prices at which the mismatch and the couplings have a finite profit."""
        suppliers = join(PooledMarket.formulate_non_unit_parts(problem.case))
        is_linear = suppliers.quadratic == 0
        cone = evolve(
            suppliers,
            offset=0.0,
            quadratic=np.zeros(suppliers.size),
            lower=np.where(np.isinf(suppliers.lower) & is_linear, -np.inf, 0.0),
            upper=np.where(np.isinf(suppliers.upper) & is_linear, np.inf, 0.0),
            row_lower=np.where(np.isinf(suppliers.row_lower), -np.inf, 0.0),
            row_upper=np.where(np.isinf(suppliers.row_upper), np.inf, 0.0),
        )
        return cls(problem, intervals, cone, np.unique(problem.run_prices.flow_limit_keys))

    @classmethod
    def from_tangent_cone(
        cls, problem: PricingProblem, intervals: MakeWholeIntervals, dispatch: Dispatch
    ) -> Self:
        """Return the prices at which the mismatch and the flows of `dispatch` are optimal."""
        suppliers = join(problem.market.parts[len(problem.case.units) :])
        values = dispatch.values[len(dispatch.values) - suppliers.size :]
        activities = suppliers.matrix @ values

        def compute_ranges(slacks: Floats) -> Floats:
            return np.where(slacks > ACTIVE_BOUND_TOLERANCE, np.inf, 0.0)

        cone = evolve(
            suppliers,
            offset=0.0,
            cost=suppliers.cost + suppliers.quadratic * values,
            quadratic=np.zeros(suppliers.size),
            lower=-compute_ranges(values - suppliers.lower),
            upper=compute_ranges(suppliers.upper - values),
            row_lower=-compute_ranges(activities - suppliers.row_lower),
            row_upper=compute_ranges(suppliers.row_upper - activities),
        )
        return cls(problem, intervals, cone, dispatch.limits)

    def minimize_payments(self, *, add_flow_limits: bool) -> tuple[float, Self] | None:
        """Return the minimum of the make-whole payments, or None if the LP has no optimum.

        Args:
            add_flow_limits: Whether any flow limit may have a shadow price. The program that is
                returned with the minimum has the keys that attain it.
        """
        grid = self.problem.case.grid
        payments = formulate_payments(self.intervals, 1.0)
        program = self
        max_added = 0
        while (solution := program._solve_with(payments)) is not None:
            prices, withdrawals = solution
            minimum = float(self.intervals.compute_payments(prices).sum())
            if minimum <= compute_payment_tolerance(self.intervals):
                return 0.0, program
            if grid is None or not add_flow_limits:
                return minimum, program
            max_added += FLOW_LIMITS_PER_PERIOD
            keys = program.flow_limit_keys
            violated_keys = grid.find_violated(
                RAY_LENGTH * withdrawals, keys, RAY_LENGTH * ACTIVE_BOUND_TOLERANCE, max_added
            )
            if not len(violated_keys):
                return minimum, program
            logger.debug("Payments of %g; adding %d flow limits", minimum, len(violated_keys))
            program = evolve(program, flow_limit_keys=np.union1d(keys, violated_keys))
        return None

    def find_nearest_prices(
        self, target: Floats, weights: Floats, max_payments: float
    ) -> RulePrices:
        """Minimize `Σ weights |prices − target|`, with payments of at most `max_payments`.

        Args:
            target: Currency per MWh, of shape (series, periods).
            weights: MWh, of the same shape.
            max_payments: In currency, and at least the result of `minimize_payments`.
        """
        from scipy.sparse import csr_array, eye_array

        rows = np.flatnonzero(weights)
        bounds = weights.ravel()[rows]
        outputs = csr_array(eye_array(target.size, format="csc")[:, rows])
        distance = formulate_box(outputs, target.ravel()[rows], -bounds, bounds)
        for margin in (0.0, compute_payment_tolerance(self.intervals)):
            solution = self._solve_with(
                join([distance, self._limit_payments(max_payments + margin)])
            )
            if solution is not None:
                return RulePrices(prices=solution[0], flow_limit_keys=self.flow_limit_keys)
        raise SteadypriceError("the LP solver found no prices with the least make-whole payments")

    def find_basis_series(self) -> Indices:
        """Return the indices of a few series whose prices determine those of all others."""
        from scipy.linalg import qr

        pooling = Pooling(self.problem.case, self.flow_limit_keys)
        pool_sizes = np.bincount(pooling.pools)
        islands = np.flatnonzero(pool_sizes > 1)
        series = np.flatnonzero(pool_sizes[pooling.pools] == 1)
        if len(islands):
            generators = np.vstack([islands[:, None] == pooling.pools, pooling.rows.ptdf])
            pivots = qr(generators, mode="r", pivoting=True)[1]
            series = np.union1d(series, pivots[: len(generators)])
        return series

    def _limit_payments(self, max_payments: float) -> Formulation:
        """Return a supplier whose profit is zero up to `max_payments`, and infinite above."""
        from scipy.sparse import csr_array, eye_array, hstack

        payments = formulate_payments(self.intervals, np.inf)
        if max_payments == 0:
            return payments
        # The last variable is the constraint's multiplier, which bounds all others.
        count = payments.size
        no_outputs = csr_array((payments.outputs.shape[0], 1))
        multiplier = formulate_box(
            no_outputs, np.array([max_payments]), np.zeros(1), np.full(1, np.inf)
        )
        return evolve(
            join([payments, multiplier]),
            matrix=csr_array(hstack([eye_array(count), csr_array(-np.ones((count, 1)))])),
            row_lower=np.full(count, -np.inf),
            row_upper=np.zeros(count),
        )

    def _solve_with(self, objective: Formulation) -> tuple[Floats, Floats] | None:
        """Minimize the profit of `objective`, whose outputs are MWh.

        A network has a price cap for each bus and period. Their columns enter only once violated.

        Returns:
            The prices and the primal net withdrawals, both of shape (series, periods). None if
            the LP has no optimum.
        """
        case = self.problem.case
        hours = case.horizon.hours
        pooling = Pooling(case, self.flow_limit_keys)
        suppliers = join([evolve(objective, outputs=objective.outputs / hours), self.cone])
        is_omitted = np.arange(suppliers.size) >= objective.size
        is_omitted[suppliers.matrix.indices] = False
        max_added = COLUMNS_PER_PERIOD * case.horizon.periods
        while True:
            restricted = holding(suppliers, is_omitted, np.zeros(suppliers.size))
            solution = self._solve_pooled(pooling, restricted.formulation)
            if solution is None:
                return None
            values, duals = solution
            prices = pooling.prices(duals / hours)
            margins = hours * (prices.ravel() @ suppliers.outputs) - suppliers.cost
            can_move = np.where(margins > 0, suppliers.upper > 0, suppliers.lower < 0)
            violations = np.abs(margins) * (can_move & is_omitted)
            entering = np.flatnonzero(violations > REDUCED_COST_TOLERANCE)
            if not len(entering):
                supply = restricted.formulation.outputs @ values
                return prices, -supply.reshape(prices.shape)
            is_omitted[entering[np.argsort(-violations[entering])[:max_added]]] = False
            max_added *= 2

    def _solve_pooled(
        self, pooling: Pooling, suppliers: Formulation
    ) -> tuple[Floats, Floats] | None:
        """Return the optimal values of `suppliers` and the pooled rows' duals, or None."""
        from highspy import HighsModelStatus

        lp = pooling.supplying(suppliers).serving(np.zeros(pooling.size))
        first_pooled_row = len(suppliers.row_lower)
        is_flow_limit = np.arange(len(lp.row_upper)) >= first_pooled_row + pooling.balances
        if lp.size == 0:
            return np.empty(0), np.zeros(pooling.size)
        solver = load_highs(evolve(lp, row_upper=np.where(is_flow_limit, np.inf, lp.row_upper)))
        for presolve in ("off", "on"):
            solver.clearSolver()
            solver.setOptionValue("presolve", presolve)
            run_highs([solver], self.problem.deadline)
            if solver.getModelStatus() == HighsModelStatus.kOptimal:
                solution = solver.getSolution()
                values = np.array(solution.col_value[: suppliers.size])
                return values, np.array(solution.row_dual[first_pooled_row:])
            if time.time() >= self.problem.deadline:
                raise TimeoutError
        logger.info("The price LP ended as %s", solver.getModelStatus().name)
        return None
