"""Solving the relaxation of the rest of the horizon, and the states that it gives each window."""

import logging
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from attrs import evolve

from steadyprice.api.rolling.linking import LinkingRows, PartSolution, State
from steadyprice.api.rolling.relaxed_market import (
    BlockSpan,
    RelaxedMarket,
    Resolution,
    aggregate_case,
)
from steadyprice.arrays import Floats, Indices
from steadyprice.case import Budget, Case, Coupling, FutureCost, StorageUnit, Unit, Valley
from steadyprice.case.scaling.factors import Scaling, get_original_case, get_scaling
from steadyprice.case.scaling.normalization import get_series_factor, normalize_case
from steadyprice.formulation import Formulation, Solution, join
from steadyprice.formulation.problem import get_output_coo, is_linear
from steadyprice.formulation.solvers import solve_with_clarabel
from steadyprice.recovery.dispatch import solve_continuous
from steadyprice.recovery.reduction import holding

logger = logging.getLogger(__name__)

CONVEX_TOLERANCE = 1e-9

DUAL_TOLERANCE = 1e-9
"""A smaller reduced cost or row dual of the normalized LP is zero."""

MIN_TYPICAL_PRICE = 1e-5
"""In normalized currency per MWh. A lower price counts as zero."""


class Component(NamedTuple):
    """Identifies a unit or a coupling, which may have the same name."""

    name: str
    is_unit: bool

    @classmethod
    def from_record(cls, record: Unit | Coupling) -> Component:
        """Return the key of a unit or a coupling."""
        return cls(record.name, isinstance(record, Unit))


def solve_relaxation(case: Case, resolution: Resolution, deadline: float) -> Relaxation | None:
    """Solve the relaxation of a user's `case`. Return None if there is no optimum by `deadline`."""
    period_count = case.horizon.periods
    block_starts = np.arange(period_count)
    if resolution.block_length > 1:
        span = BlockSpan(
            case.horizon, 0, period_count, sparing=False, block_length=resolution.block_length
        )
        block_starts = span.block_starts
        case = aggregate_case(case, span)
    start_time = time.perf_counter()
    market = RelaxedMarket(normalize_case(case), resolution)
    solution = _solve_problem(market.problem, deadline)
    if solution is not None:
        solution = _postpone_spills(market, solution, deadline)
    logger.info(
        "The relaxation over %d periods, with %d rows and %d variables, %s after %.1f s",
        case.horizon.periods,
        len(market.problem.row_lower),
        market.problem.size,
        "has no solution" if solution is None else "is solved",
        time.perf_counter() - start_time,
    )
    if solution is None:
        return None
    return Relaxation(market, solution, np.append(block_starts, period_count))


def _solve_problem(problem: Formulation, deadline: float) -> Solution | None:
    if not is_linear(problem):
        time_limit = deadline - time.time()
        return solve_with_clarabel(problem, CONVEX_TOLERANCE, CONVEX_TOLERANCE, time_limit)
    return solve_continuous(problem, deadline)


def _postpone_spills(market: RelaxedMarket, solution: Solution, deadline: float) -> Solution:
    """Among the optima of an LP, return one that spills as little and as late as possible.

    The windows follow the trajectory, and should not discard water that they can store for free.
    """
    problem = market.problem
    period_count = market.case.horizon.periods
    weights = np.zeros(problem.size)
    first_column = 0
    for part in market.parts:
        for name, series in part.series.items():
            if name.partition(":")[0] == "spill" and len(series) == period_count:
                coefficients = series.coefficients * np.linspace(2.0, 1.0, period_count)[:, None]
                np.add.at(weights, first_column + series.columns, coefficients)
        first_column += part.size
    values = solution.values
    if not is_linear(problem) or weights @ values <= 0:
        return solution
    # By complementary slackness, the optima are the feasible points with these columns and rows.
    is_fixed = np.abs(problem.cost - solution.duals @ problem.matrix) > DUAL_TOLERANCE
    is_tight = np.abs(solution.duals) > DUAL_TOLERANCE
    activities = problem.matrix @ values
    face = evolve(
        problem,
        cost=weights,
        row_lower=np.where(is_tight, activities, problem.row_lower),
        row_upper=np.where(is_tight, activities, problem.row_upper),
    )
    reduced = holding(face, is_fixed, values)
    optimum = solve_continuous(reduced.formulation, deadline)
    return solution if optimum is None else evolve(solution, values=reduced.expand(optimum.values))


class Relaxation:
    """The solution of a relaxation, in the user's units of measure.

    Attributes:
        block_edges: The index in the user's case of the first period of each of its periods, and
            then the number of periods.
        omissions: The features of the case that it omits.
        size_per_period: Its number of rows and variables, per period of the user's case.
        bound: A proven lower bound on the cost of the case, or None if periods were averaged.
        prices: Currency per MWh, by series name.
        series: The trajectory: the named series of each unit and coupling that has states.
    """

    def __init__(self, market: RelaxedMarket, solution: Solution, block_edges: Indices) -> None:
        case = market.case
        scaling = get_scaling(case)
        self._case = get_original_case(case)
        self._currency_factor = scaling.money
        self.block_edges = block_edges
        self.omissions = tuple(market.omissions)
        self.size_per_period = (market.problem.size + len(solution.duals)) / block_edges[-1]
        self.bound = None
        if solution.accurate and block_edges[-1] == case.horizon.periods:
            self.bound = scaling.money * market.problem.cost_of(solution.values)
        duals = market.get_prices(solution)
        price_factors = scaling.money / scaling.get_factors(case.series) / case.horizon.hours
        self.prices = dict(zip(case.series, duals * price_factors, strict=True))
        typical_duals = _compute_typical_prices(case, duals)
        self._typical_prices = typical_duals * price_factors[:, 0]

        self.series: dict[Component, dict[str, Floats]] = {}
        self._linking_rows: dict[Component, tuple[LinkingRows, dict[str, float]]] = {}
        column_edges = np.cumsum([part.size for part in market.parts])
        row_edges = np.cumsum([len(part.row_lower) for part in market.parts])
        part_values = np.split(solution.values, column_edges)
        part_duals = np.split(solution.duals, row_edges)
        records: tuple[Unit | Coupling, ...] = (*self._case.units, *self._case.couplings)
        for index, record in enumerate(records):
            part = market.parts[index]
            if len(part.row_lower) and not isinstance(record, Budget | FutureCost):
                row_duals = _exclude_cycle_rows(record, part, part_duals[index])
                part_solution = PartSolution(
                    formulation=part,
                    values=part_values[index],
                    duals=row_duals,
                    prices=duals,
                    typical_prices=typical_duals,
                )
                self._add_component(record, part_solution, scaling)
        self._add_budget_usage(market, part_values)

    def get_final_state(self, unit: Unit) -> dict[str, float]:
        """Return the last value of each of a unit's series."""
        series = self.series.get(Component.from_record(unit), {})
        return {name: float(values[-1]) for name, values in series.items()}

    def iterate_states(self, stop: int, window_length: int) -> Iterator[tuple[Component, State]]:
        """Yield each state after `stop` of its periods, given a window's length in those."""
        for component, (rows, factors) in self._linking_rows.items():
            for state in rows.iterate_states(stop, window_length):
                weights = {
                    name: (periods, values / factors[name])
                    for name, (periods, values) in state.weights.items()
                }
                value = self._currency_factor * state.value
                typical_value = state.typical_value and self._currency_factor * state.typical_value
                yield (
                    component,
                    evolve(state, weights=weights, value=value, typical_value=typical_value),
                )
        for budget in self._case.couplings:
            if isinstance(budget, Budget) and stop not in budget.openings(self._case.horizon):
                state = self._build_budget_state(budget, stop, window_length)
                yield Component.from_record(budget), state

    def _add_component(
        self, record: Unit | Coupling, solution: PartSolution, scaling: Scaling
    ) -> None:
        period_count = self._case.horizon.periods
        # A window's valley has shares only if it is relaxed or continuous, so no state uses them.
        series = {
            name: expression
            for name, expression in solution.formulation.series.items()
            if len(expression) == period_count
            and not (isinstance(record, Valley) and name.startswith("share:"))
        }
        rows = LinkingRows(solution, series)
        if rows.is_empty:
            return
        factors = dict.fromkeys(series, 1.0)
        if isinstance(record, Unit):
            factors = {name: get_series_factor(record, name, scaling) for name in series}
        component = Component.from_record(record)
        self._linking_rows[component] = rows, factors
        self.series[component] = {
            name: factors[name] * series[name].at(solution.values) for name in series
        }

    def _add_budget_usage(self, market: RelaxedMarket, part_values: list[Floats]) -> None:
        """Record what the units draw, as the budget's own supply may include a free surplus."""
        case = market.case
        budgets = [c for c in self._case.couplings if isinstance(c, Budget)]
        if not budgets:
            return
        units = join(market.parts[: len(case.units)])
        supply = get_output_coo(units) @ np.concatenate(part_values[: len(case.units)])
        usage = case.demand - supply.reshape(case.demand.shape)
        usage *= get_scaling(case).get_factors(case.series)
        for budget in budgets:
            [row] = case.rows_of([budget.name])
            self.series[Component.from_record(budget)] = {"supply": usage[row]}

    def _build_budget_state(self, budget: Budget, stop: int, window_length: int) -> State:
        """Return the usage so far of the budget's window that continues after `stop` periods."""
        case = self._case
        horizon = case.horizon
        starts = budget.openings(horizon)
        index = starts.searchsorted(stop) - 1
        periods = np.arange(starts[index], stop)
        usage = self.series[Component.from_record(budget)]["supply"]
        total = budget.totals(usage, horizon)[index]
        lower, upper, penalty = (float(values[index]) for values in budget.terms(horizon))
        row = case.rows_of([budget.name])[0]
        rate = float(case.measures[row, 0])
        is_energy = [balance.is_energy for balance in case.balances]
        typical_usage = np.abs(usage).mean() or rate * np.abs(case.demand[is_energy]).mean()
        return State(
            weights={"supply": (periods, np.full(len(periods), horizon.hours))},
            value=-float(self.prices[budget.name][stop]),
            slack=(max(upper - total, 0.0), max(total - lower, 0.0)),
            typical_value=float(self._typical_prices[is_energy].mean()) / rate,
            typical_change=float(window_length * horizon.hours * typical_usage),
            value_limits=(-penalty if upper < np.inf else 0.0, penalty if lower > -np.inf else 0.0),
            is_total=True,
        )


def _exclude_cycle_rows(record: Unit | Coupling, part: Formulation, duals: Floats) -> Floats:
    """A window starts from a fixed stock, so the first balance of a cycle is no state."""
    names = ["level"] if isinstance(record, StorageUnit) and record.cyclic else []
    if isinstance(record, Valley):
        names = [f"water:{reservoir.name}" for reservoir in record.reservoirs if reservoir.cyclic]
    duals = duals.copy()
    for name in part.named_rows.keys() & names:
        duals[part.named_rows[name].columns[0, 0]] = np.nan
    return duals


def _compute_typical_prices(case: Case, duals: Floats) -> Floats:
    """Return the median magnitude of each series' nonzero duals. An energy series' is positive."""
    typical = np.zeros(len(duals))
    for row, (balance, magnitudes) in enumerate(zip(case.balances, np.abs(duals), strict=True)):
        nonzero = magnitudes[magnitudes > MIN_TYPICAL_PRICE * case.horizon.hours]
        if len(nonzero):
            typical[row] = np.quantile(nonzero, 0.5, method="lower")
        elif balance.is_energy:
            typical[row] = case.horizon.hours
    return typical
