"""Marginal prices of a market whose units are LPs, solved directly or by column generation.

The simplex method is slow on a large market, because the balances couple all units. But each unit's
own LP is quick, and at prices near the optimal ones most of its variables keep one value. So the
restricted master problem fixes each variable that has had the same value at all prices tried. Its
duals are the next prices. They are optimal once no unit's optimum differs in a fixed variable.
"""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np
from attrs import evolve, frozen

from steadyprice import SteadypriceError
from steadyprice.case import Case
from steadyprice.formulation import Formulation, FormulationBuilder, join, load_highs
from steadyprice.protocols import Floats, Indices, PricingProblem, RulePrices
from steadyprice.recovery import (
    Dispatch,
    PooledMarket,
    Pooling,
    Presolved,
    holding,
    presolve,
    run_highs,
)

logger = logging.getLogger(__name__)

MAX_DIRECT_LP_NONZEROS = 150_000
"""Up to this many nonzeros in the units' presolved rows, one LP is the faster method."""

VARIABLES_PER_BLOCK = 1500
"""Units share one LP up to about this size, which amortizes the solver's overhead."""

MAX_UNINTERRUPTED_VARIABLES = 5000
"""Such an LP takes milliseconds, of which polling for Ctrl-C would be a quarter."""

AUTOMATIC_SIMPLEX_STRATEGY = 0
"""HiGHS then uses the primal simplex method from a feasible basis, as after a change of costs."""

INITIAL_RADIUS = 0.03
"""The first prices tried differ from the guess by this fraction."""

TIE_BREAKING_PRICE_FRACTION = 1e-5
"""The lowest reserve price among the first prices tried, relative to the mean price."""

RADIUS_GROWTH_FACTOR = 4.0
MAX_RADIUS = 1e4
"""If no prices within this relative distance give a feasible master problem, nothing is fixed."""

FEASIBILITY_TOLERANCE_MW = 1e-7
"""An artificial variable below this is zero: HiGHS's primal tolerance."""

VALUE_TOLERANCE = 1e-9
"""Values of a variable that differ by less are equal."""

STALL_RELATIVE_TOLERANCE = 1e-6
"""A master problem has stalled if its objective changes by less than this fraction."""

GAP_RELATIVE_TOLERANCE = 1e-10
"""A unit's solution is optimal if its gap is below this fraction of its costs and revenues."""


@frozen(eq=False)
class UnitLps:
    """The continuous problems of all units of a case, joined block-diagonally.

    Attributes:
        formulation: The joined problem, with one port for each series of the case.
        unit_indices: For each of its variables, the index of the unit in `case.units`.
    """

    formulation: Formulation
    unit_indices: Indices

    @classmethod
    def from_parts(cls, parts: Sequence[Formulation]) -> UnitLps:
        """Join one formulation for each unit, and relax the integer variables."""
        sizes = [part.size for part in parts]
        return cls(join(parts).relaxed(), np.repeat(np.arange(len(parts)), sizes))


def get_dispatch_prices(dispatch: Dispatch | None, problem: PricingProblem) -> RulePrices:
    """Return the dual values of `dispatch`, or raise the reason why there is none."""
    if dispatch is not None:
        return RulePrices(prices=dispatch.prices, flow_limit_keys=dispatch.limits)
    if time.time() >= problem.deadline:
        raise TimeoutError
    raise SteadypriceError("the LP solver failed")


def price_unit_lps(
    problem: PricingProblem,
    unit_lps: UnitLps,
    estimate_prices: Callable[[], RulePrices] | None = None,
) -> RulePrices:
    """Return the marginal prices of the market of `problem` with `unit_lps` as its units.

    Args:
        problem: Gives the demand, the mismatch costs and the couplings.
        unit_lps: The modified units.
        estimate_prices: Returns an initial guess for a large market, if the run's prices are a
            poor one.
    """
    units = unit_lps.formulation
    guess = problem.run_prices
    is_linear = not units.cones and not units.quadratic.any()
    market = _LpMarket(problem, 0.0)
    if is_linear and units.matrix.nnz > MAX_DIRECT_LP_NONZEROS:
        presolved = presolve(units)
        unit_lps = UnitLps(presolved.formulation, unit_lps.unit_indices[presolved.columns])
        market = market.add_fixed_supply(units, presolved)
    dispatch = None
    if is_linear and unit_lps.formulation.matrix.nnz > MAX_DIRECT_LP_NONZEROS:
        if estimate_prices is not None:
            try:
                guess = estimate_prices()
            except SteadypriceError as error:
                logger.info("Starting from the run's prices, as there is no estimate: %s", error)
        with closing(_UnitSubproblems(problem, unit_lps)) as subproblems:
            dispatch = _generate_columns(market, subproblems, guess)
    if dispatch is None:
        dispatch = market.solve_dispatch([unit_lps.formulation], guess, starts_decoupled=True)
    return get_dispatch_prices(dispatch, problem)


@frozen(eq=False)
class _LpMarket:
    """The market of `problem` without its units, but with their `fixed_supply` in MW."""

    problem: PricingProblem
    fixed_supply: Floats | float

    def add_fixed_supply(self, units: Formulation, presolved: Presolved) -> _LpMarket:
        """Return the market with the supply of the variables of `units` that `presolved` fixes."""
        supply = (units.outputs @ presolved.fixed).reshape(self.problem.case.demand.shape)
        return evolve(self, fixed_supply=self.fixed_supply + supply)

    def solve_dispatch(
        self, suppliers: Sequence[Formulation], guess: RulePrices, *, starts_decoupled: bool = False
    ) -> Dispatch | None:
        """Return the optimum with `suppliers` as the first variables, or None if there is none."""
        problem = self.problem
        parts = (*suppliers, *problem.market.parts[len(problem.case.units) :])
        return PooledMarket(problem.case, parts, join(parts)).dispatch(
            None,
            guess.prices,
            self.fixed_supply,
            problem.deadline,
            guess.flow_limit_keys,
            starts_decoupled=starts_decoupled,
        )


def _generate_columns(
    market: _LpMarket, subproblems: _UnitSubproblems, guess: RulePrices
) -> Dispatch | None:
    """Return the optimum of `market`, or None if no restricted master problem is feasible.

    A master problem with too few free variables has extreme duals. So the units are solved at the
    nearest prices in a trust region around the previous ones, which grows wherever it binds.
    """
    centre = guess.prices
    typical_price = float(np.abs(centre).mean()) or 1.0
    # At a reserve price of zero, ties would free variables that need not change.
    is_nonnegative = [[balance.is_at_least] for balance in market.problem.case.balances]
    min_prices = np.where(is_nonnegative, TIE_BREAKING_PRICE_FRACTION * typical_price, -np.inf)
    radii = np.full(centre.shape, INITIAL_RADIUS)
    dispatch = None
    objective = math.inf
    while radii.max() <= MAX_RADIUS:
        steps = radii * np.maximum(np.abs(centre), typical_price)
        if dispatch is None:
            subproblems.release_variables(centre + steps)
            subproblems.release_variables(np.maximum(centre - steps, min_prices))
            radii *= RADIUS_GROWTH_FACTOR
            steps *= RADIUS_GROWTH_FACTOR
        lower = centre - steps
        upper = centre + steps
        restricted = subproblems.remove_fixed_variables()
        units = restricted.formulation
        artificials = _formulate_price_bounds(market.problem.case, lower, upper)
        master = market.add_fixed_supply(subproblems.lp, restricted)
        dispatch = master.solve_dispatch([units, artificials], guess)
        if dispatch is None:
            continue
        artificial_values = dispatch.values[units.size : units.size + artificials.size]
        imbalances = (artificials.outputs @ artificial_values).reshape(centre.shape)
        centre = np.clip(dispatch.prices, lower, upper)
        is_binding = np.abs(imbalances) > FEASIBILITY_TOLERANCE_MW
        is_binding |= np.abs(centre - dispatch.prices) > VALUE_TOLERANCE * steps
        # With degenerate duals, the same units would otherwise enter a few variables at a time.
        is_stalled = math.isclose(dispatch.objective, objective, rel_tol=STALL_RELATIVE_TOLERANCE)
        objective = dispatch.objective
        has_new_variables = subproblems.release_variables(
            centre, restricted.expand(dispatch.values[: units.size]), by_unit=is_stalled
        )
        if not has_new_variables and not is_binding.any():
            return dispatch
        radii[is_binding] *= RADIUS_GROWTH_FACTOR
        keys = np.union1d(guess.flow_limit_keys, dispatch.limits)
        guess = RulePrices(prices=centre, flow_limit_keys=keys)
    logger.info("No restricted master problem is feasible; solving the full LP")
    return None


def _formulate_price_bounds(case: Case, lower: Floats, upper: Floats) -> Formulation:
    """Return artificial variables that bound the prices of one series in each island.

    The bounds `lower` and `upper` are in currency/MWh, of shape (series, periods).
    """
    _, series_indices = np.unique(Pooling(case).pools, return_index=True)
    builder = FormulationBuilder()
    outputs = []
    for index in series_indices:
        shortage = builder.variables(case.horizon.periods)
        surplus = builder.variables(case.horizon.periods)
        builder.charge(case.horizon.hours * (upper[index] * shortage - lower[index] * surplus))
        outputs.append(shortage - surplus)
    return builder.build(outputs).placed(series_indices, case.demand.shape)


class _UnitSubproblems:
    """The units' own LPs, and the variables that have had one value in all of their solutions."""

    def __init__(self, problem: PricingProblem, unit_lps: UnitLps) -> None:
        self._problem = problem
        self.lp = unit_lps.formulation
        self._unit_indices = unit_lps.unit_indices
        self._blocks = self._build_blocks()
        self._first_values = np.empty(0)
        self._is_free = np.zeros(self.lp.size, bool)

    def release_variables(
        self, prices: Floats, master_values: Floats | None = None, *, by_unit: bool = False
    ) -> bool:
        """Solve the LPs, and free each fixed variable whose value changes. Return whether any does.

        Args:
            prices: Currency per MWh, of shape (series, periods).
            master_values: The master problem's solution. A unit for which it is optimal is skipped.
            by_unit: Whether one changed variable frees all variables of its unit.
        """
        cost = self.lp.cost - self._problem.case.horizon.hours * prices.ravel() @ self.lp.outputs
        values = self._solve_blocks(cost)
        if not len(self._first_values):
            self._first_values = values
        # An LP without an optimum has values of NaN, which frees all of its variables.
        is_entering = ~(self._is_free | (np.abs(values - self._first_values) <= VALUE_TOLERANCE))
        if master_values is not None:
            gaps = np.bincount(self._unit_indices, cost * (master_values - values))
            magnitudes = np.bincount(self._unit_indices, np.abs(cost * values))
            is_entering &= ~(gaps <= GAP_RELATIVE_TOLERANCE * magnitudes)[self._unit_indices]
        if by_unit:
            is_entering = np.isin(self._unit_indices, self._unit_indices[is_entering])
        self._is_free |= is_entering
        logger.debug("%d variables enter, and %d are free", is_entering.sum(), self._is_free.sum())
        return bool(is_entering.any())

    def remove_fixed_variables(self) -> Presolved:
        """Return the units' LPs in the free variables, with each other one at its only value."""
        return holding(self.lp, ~self._is_free, self._first_values)

    def close(self) -> None:
        """Free the solvers' memory, which their reference cycles would otherwise keep."""
        for block in self._blocks:
            block.solver.clear()

    def _solve_blocks(self, cost: Floats) -> Floats:
        deadline = self._problem.deadline
        workers = self._problem.workers
        interruptible_solvers = []
        for block in self._blocks:
            block.set_cost(cost)
            if workers == 1 and len(block.columns) <= MAX_UNINTERRUPTED_VARIABLES:
                block.solver.run()
            # HiGHS also refuses to run in a thread whose scheduler has another thread count.
            if block.solver.getModelStatus().name != "kOptimal":
                interruptible_solvers.append(block.solver)
        run_highs(interruptible_solvers, deadline, workers)
        if time.time() >= deadline:
            raise TimeoutError
        values = np.empty(len(cost))
        for block in self._blocks:
            values[block.columns] = block.get_values()
        return values

    def _build_blocks(self) -> list[_LpBlock]:
        matrix = self.lp.matrix
        unit_blocks = np.bincount(self._unit_indices).cumsum() // VARIABLES_PER_BLOCK
        column_blocks = unit_blocks[self._unit_indices]
        rows = np.flatnonzero(np.diff(matrix.indptr))
        row_blocks = column_blocks[matrix.indices[matrix.indptr[rows]]]
        return [
            _LpBlock(self.lp, rows[row_blocks == block], np.flatnonzero(column_blocks == block))
            for block in np.unique(column_blocks)
        ]


class _LpBlock:
    """The `rows` and `columns` of a block-diagonal LP. The solver keeps its basis between runs."""

    def __init__(self, lp: Formulation, rows: Indices, columns: Indices) -> None:
        from scipy.sparse import csr_array

        self.columns = columns
        entries = lp.matrix[rows]
        # SciPy's column indexing would take time proportional to the size of the whole `lp`.
        column_indices = np.searchsorted(columns, entries.indices)
        block = evolve(
            lp,
            cost=lp.cost[columns],
            quadratic=lp.quadratic[columns],
            lower=lp.lower[columns],
            upper=lp.upper[columns],
            integer=lp.integer[columns],
            matrix=csr_array(
                (entries.data, column_indices, entries.indptr), (len(rows), len(columns))
            ),
            row_lower=lp.row_lower[rows],
            row_upper=lp.row_upper[rows],
        )
        self.solver = load_highs(block)
        self.solver.setOptionValue("presolve", "off")
        self.solver.setOptionValue("threads", 1)
        self.solver.setOptionValue("simplex_strategy", AUTOMATIC_SIMPLEX_STRATEGY)

    def set_cost(self, cost: Floats) -> None:
        count = len(self.columns)
        self.solver.changeColsCost(count, np.arange(count, dtype=np.int32), cost[self.columns])

    def get_values(self) -> Floats:
        """Return the optimal values, or NaN if the LP is unbounded or the solver failed."""
        if self.solver.getModelStatus().name != "kOptimal":
            return np.full(len(self.columns), np.nan)
        return np.array(self.solver.getSolution().col_value)
