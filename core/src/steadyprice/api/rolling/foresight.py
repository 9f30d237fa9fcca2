"""Foresight: the terminal costs that a relaxation of the rest of the horizon gives each window.

Each state has a value, which is a dual of the relaxation, and a target, which is its trajectory.
The value alone would leave a window of a linear case indifferent between many final states. So a
deviation that the relaxation's later periods cannot absorb also costs a premium, which rises with
its size. In a convex case, every window then ends on an optimal trajectory of the whole horizon.
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from attrs import evolve, frozen

from steadyprice.api.rolling.linking import State
from steadyprice.api.rolling.plan import WindowPlan
from steadyprice.api.rolling.relaxation import Component, Relaxation, solve_relaxation
from steadyprice.api.rolling.relaxed_market import Resolution, choose_resolution
from steadyprice.api.rolling.result_builder import RollingResultBuilder
from steadyprice.api.rolling.terminal import (
    TerminalCost,
    TerminalTerm,
    add_coupling_terminal_cost,
    add_unit_terminal_cost,
    is_cost_curve_term,
)
from steadyprice.arrays import Floats
from steadyprice.case import Budget, Case, Coupling, FutureCost, Span, ThermalUnit, Unit, Valley
from steadyprice.case.coupling import select_flows
from steadyprice.case.future_cost import linearize_future_cost
from steadyprice.case.rolling import (
    build_first_window_case,
    can_refill_budget,
    fix_cycles,
    remove_open_limit,
)
from steadyprice.errors import CaseWarning, InfeasibleError, InputError
from steadyprice.results.result import Result
from steadyprice.results.windows import RollRecord, TerminalValue

DEVIATION_WIDTHS = np.array([0.05, 0.2, 0.75, np.inf])
PREMIUMS = np.array([0.02, 0.1, 0.4, 2.0])
"""The segments of a deviation, as fractions of the state's typical change in one window, and the
premium in each, as a fraction of its value or its typical value, whichever is larger."""

STRICT_PREMIUM = 10.0
"""The premium in all segments after a step back."""

NEGLIGIBLE_VALUE_FRACTION = 1e-7
"""A value below this fraction of the state's typical value is solver noise."""

DRIFT_COST_FRACTION = 1e-4
"""The state has drifted if a window pays more than this fraction of its cost in premiums."""

RESOLVE_EFFORT = 2.0
"""After drift, the relaxations of a roll may cover this multiple of the horizon in all. That keeps
the time linear in the number of windows."""

FREE_RESOLVE_SIZE = 3_000
"""In addition, each window may solve a relaxation with so many rows and variables."""

RELAXATION_TIME_FRACTION = 0.4
"""The fraction of the remaining time that one relaxation may use."""


@frozen(eq=False)
class WindowProblem:
    """The case of one window, with its terminal costs.

    Attributes:
        case: Its units and couplings include the terminal costs.
        terminal_costs: Those costs, by component.
        terminal_values: The values and targets from which they were built.
        initial_prices: The relaxation's prices for the series whose prices it predicts well.
    """

    case: Case
    terminal_costs: Mapping[Component, TerminalCost]
    terminal_values: tuple[TerminalValue, ...]
    initial_prices: Mapping[str, Floats]


class Foresight:
    """Keeps a relaxation from a recent window to the end of the horizon.

    Attributes:
        failure: A verb phrase on why the last relaxation has no solution, if it has none.
    """

    def __init__(self, case: Case, plan: WindowPlan, builder: RollingResultBuilder) -> None:
        self._case = case
        self._plan = plan
        self._builder = builder
        self._resolution: Resolution | None = None
        self._relaxation: Relaxation | None = None
        self._start = 0
        self.failure = ""
        self._has_drifted = False
        self._allowed_periods = 0.0
        self._refillable_budgets = {
            budget.name
            for budget in case.couplings
            if isinstance(budget, Budget) and can_refill_budget(case, budget)
        }

    def solve_from(self, start: int, deadline: float) -> bool:
        """Solve the relaxation from the realized state at the period index `start`.

        Returns:
            Whether it has a solution. If not, the previous one stays in use.
        """
        now = time.time()
        deadline = now + RELAXATION_TIME_FRACTION * (deadline - now)
        horizon = self._case.horizon
        self._has_drifted = False
        try:
            self._resolution = self._resolution or choose_resolution(self._case, deadline - now)
            case = self._case
            if start:
                case = self._builder.build_case(Span(horizon, start, horizon.periods))
            relaxation = solve_relaxation(case, self._resolution, deadline)
        except (InfeasibleError, InputError, NotImplementedError) as error:
            self.failure = f"cannot be formulated ({error})"
            return False
        if relaxation is None:
            is_timeout = time.time() >= deadline
            self.failure = "needs more time than its share" if is_timeout else "is infeasible"
            return False
        self._relaxation = relaxation
        self._start = start
        return True

    def update_record(self, record: RollRecord) -> RollRecord:
        """Return `record` with the relaxation's resolution, and its bound on the whole horizon."""
        assert self._relaxation is not None
        assert self._resolution is not None
        return evolve(
            record,
            foresight="relaxation",
            omissions=self._relaxation.omissions,
            block_length=self._resolution.block_length,
            bound=record.bound if self._start else self._relaxation.bound,
        )

    def correct_drift(self, start: int, deadline: float) -> None:
        """Solve the relaxation again if the state has drifted, and the effort so far allows it."""
        remaining_count = self._case.horizon.periods - start
        if self._has_drifted and remaining_count <= self._allowed_periods:
            self._allowed_periods -= remaining_count
            self.solve_from(start, deadline)

    def record_window(self, problem: WindowProblem, result: Result) -> None:
        """Note whether the schedule in a window's `result` misses its targets."""
        schedule = result.schedule
        assert schedule is not None
        assert self._relaxation is not None
        premium = 0.0
        for component, cost in problem.terminal_costs.items():
            series = schedule.units.get(component.name, {})
            if not component.is_unit:
                series = self._select_coupling_series(component.name, schedule.flows)
            premium += cost.compute_premium(series)
        self._has_drifted |= premium > DRIFT_COST_FRACTION * abs(schedule.objective)
        self._allowed_periods += RESOLVE_EFFORT * self._case.horizon.periods / len(self._plan)
        self._allowed_periods += FREE_RESOLVE_SIZE / self._relaxation.size_per_period

    def build_problem(self, number: int, span: Span, *, is_strict: bool) -> WindowProblem:
        """Return the problem of window `number`, which is solved over `span`."""
        relaxation = self._relaxation
        if relaxation is None or span.start < self._start:
            return WindowProblem(self._builder.build_case(span), {}, (), {})
        initial_prices = self._select_prices(relaxation, span)
        if span.is_last:
            return WindowProblem(self._builder.build_case(span), {}, (), initial_prices)
        if span.start:
            case = self._builder.build_case(span)
        else:
            case = fix_cycles(self._case, relaxation.get_final_state)
            case = build_first_window_case(case, span)

        terms = self._build_terms(relaxation, span, is_strict=is_strict)
        costs: dict[Component, TerminalCost] = {}
        units = list(case.units)
        for index, unit in enumerate(case.units):
            unit_terms = terms.get(Component.from_record(unit), [])
            if isinstance(unit, ThermalUnit):
                unit_terms = list(filter(is_cost_curve_term, unit_terms))
            if unit_terms:
                cost = costs[Component.from_record(unit)] = TerminalCost(unit_terms)
                units[index] = add_unit_terminal_cost(unit, cost, case.horizon)
        couplings = list(case.couplings)
        values: list[TerminalValue] = []
        for index, coupling in enumerate(case.couplings):
            coupling_terms = terms.get(Component.from_record(coupling), [])
            if coupling_terms and isinstance(coupling, Budget):
                couplings[index], coupling_terms = self._fit_budget(
                    coupling, coupling_terms[0], span
                )
            if coupling_terms:
                cost = costs[Component.from_record(coupling)] = TerminalCost(coupling_terms)
                couplings[index] = add_coupling_terminal_cost(couplings[index], cost)
            elif isinstance(coupling, FutureCost):
                prices = {n: float(relaxation.prices[n][0]) for n in coupling.stock_series}
                couplings[index] = linearize_future_cost(coupling, prices, case)
                values += [
                    TerminalValue(
                        window=number,
                        period=span.stop,
                        name=coupling.name,
                        state=name,
                        value=price + 0.0,
                        target=None,
                    )
                    for name, price in prices.items()
                ]
        values += self._list_terminal_values(number, span, case, costs)
        if values or costs:
            with warnings.catch_warnings(action="ignore", category=CaseWarning):
                case = evolve(case, units=units, couplings=couplings)
        return WindowProblem(case, costs, tuple(values), initial_prices)

    def _fit_budget(
        self, budget: Budget, term: TerminalTerm, span: Span
    ) -> tuple[Coupling, list[TerminalTerm]]:
        """Return a window's budget, and the term on the usage of its continuing budget window.

        The remaining limit stays only if it must hold already. The relaxation's blocks may have
        other edges than the budget's windows, so the term's weights are set again.
        """
        full_budget = next(c for c in self._case.couplings if c.name == budget.name)
        assert isinstance(full_budget, Budget)
        if span.stop in full_budget.openings(span.whole):
            return budget, []
        horizon = span.horizon
        is_last = np.arange(horizon.periods) >= budget.openings(horizon)[-1]
        term = evolve(term, weights={"supply": horizon.hours * is_last})
        _, limits, penalties = budget.terms(horizon)
        if np.isfinite(penalties[-1]) or budget.name in self._refillable_budgets:
            return remove_open_limit(budget), [term]
        return budget, [evolve(term, offset=max(term.offset, -float(limits[-1])))]

    def _select_prices(self, relaxation: Relaxation, span: Span) -> dict[str, Floats]:
        """Return the prices of budgets and stocks, and the others if the market is complete."""
        periods = np.arange(span.start, span.stop) - self._start
        blocks = relaxation.block_edges.searchsorted(periods, side="right") - 1
        names = [
            balance.name for coupling in self._case.couplings for balance in coupling.balances()
        ]
        if relaxation.bound is not None and set(relaxation.omissions) <= {"commitment"}:
            names = list(relaxation.prices)
        return {name: relaxation.prices[name][blocks] for name in names}

    def _find_block_stop(self, relaxation: Relaxation, span: Span) -> int:
        """Return the number of the relaxation's periods that comes nearest to the window's end."""
        return int(np.abs(relaxation.block_edges[1:-1] - (span.stop - self._start)).argmin()) + 1

    def _build_terms(
        self, relaxation: Relaxation, span: Span, *, is_strict: bool
    ) -> dict[Component, list[TerminalTerm]]:
        terms = defaultdict[Component, list[TerminalTerm]](list)
        if len(relaxation.block_edges) <= 2:
            return terms
        block_stop = self._find_block_stop(relaxation, span)
        edges = np.append(relaxation.block_edges[:block_stop], span.stop - self._start)
        past_count = span.start - self._start
        window_length = max(round((span.stop - span.start) * block_stop / edges[-1]), 1)
        for component, state in relaxation.iterate_states(block_stop, window_length):
            past = self._get_realized_series(component, span.start)
            weights = {}
            offset = 0.0
            for name, (blocks, coefficients) in state.weights.items():
                dense = np.zeros(edges[-1])
                if state.is_total:
                    block_weights = np.bincount(blocks, coefficients, block_stop)
                    dense = np.repeat(block_weights / np.diff(edges), np.diff(edges))
                else:
                    dense[edges[blocks + 1] - 1] = coefficients
                offset -= float(coefficients @ relaxation.series[component][name][blocks])
                if past_count:
                    offset += float(dense[:past_count] @ past[name])
                if dense[past_count:].any():
                    weights[name] = dense[past_count:].copy()
            term = _build_term(state, weights, offset, is_strict=is_strict)
            if weights and (term.value or state.typical_value is not None):
                terms[component].append(term)
        return terms

    def _get_realized_series(self, component: Component, stop: int) -> Mapping[str, Floats]:
        """Return a component's series from the relaxation's start to the period index `stop`."""
        if component.is_unit:
            return self._builder.get_unit_schedule(component.name, self._start, stop)
        flows = self._builder.get_flows(self._start, stop)
        return self._select_coupling_series(component.name, flows)

    def _select_coupling_series(self, name: str, flows: Mapping[str, Floats]) -> dict[str, Floats]:
        return select_flows(next(c for c in self._case.couplings if c.name == name), flows)

    def _list_terminal_values(
        self, number: int, span: Span, case: Case, costs: Mapping[Component, TerminalCost]
    ) -> Iterator[TerminalValue]:
        """Yield the value and the target of each series in the window's last period."""
        records: tuple[Unit | Coupling, ...] = (*case.units, *case.couplings)
        for record in (record for record in records if Component.from_record(record) in costs):
            terms = costs[Component.from_record(record)].terms
            if isinstance(record, Budget):
                states = [_describe_budget_state(record, terms[0], case)]
            else:
                states = list(self._describe_states(record, terms, span))
            for state, value, target in states:
                yield TerminalValue(
                    window=number,
                    period=span.stop,
                    name=record.name,
                    state=state,
                    value=value + 0.0,
                    target=target,
                )

    def _describe_states(
        self, record: Unit | Coupling, terms: Sequence[TerminalTerm], span: Span
    ) -> Iterator[tuple[str, float, float | None]]:
        assert self._relaxation is not None
        block = self._find_block_stop(self._relaxation, span) - 1
        values = defaultdict[str, float](float)
        for term in terms:
            for name, weights in term.weights.items():
                if weights[-1]:
                    values[name] += term.value * float(weights[-1])
        for reservoir in record.reservoirs if isinstance(record, Valley) else ():
            values[f"volume:{reservoir.name}"] += reservoir.water_value
        series = self._relaxation.series[Component.from_record(record)]
        return ((name, value, float(series[name][block])) for name, value in values.items())


def _describe_budget_state(
    budget: Budget, term: TerminalTerm, case: Case
) -> tuple[str, float, float | None]:
    """The window reaches its target by using `-term.offset` of what is left at its start."""
    remaining = float(budget.terms(case.horizon)[1][-1] + term.offset)
    return "remaining", -term.value, remaining if np.isfinite(remaining) else None


def _build_term(
    state: State, weights: Mapping[str, Floats], offset: float, *, is_strict: bool
) -> TerminalTerm:
    """Return a state's cost, whose first segment on each side is its slack."""
    value = state.value
    if abs(value) <= NEGLIGIBLE_VALUE_FRACTION * (state.typical_value or 0.0):
        value = 0.0
    scale = 0.0 if state.typical_value is None else max(abs(value), state.typical_value)
    min_value, max_value = state.value_limits
    premiums = scale * PREMIUMS
    if is_strict:
        premiums = np.full_like(PREMIUMS, scale * STRICT_PREMIUM)
    elif value > 0:  # A surplus of a valuable state may be worthless, but it is hardly harmful.
        min_value = max(min_value, -premiums[0])
    elif value < 0:
        max_value = min(max_value, premiums[0])
    max_premiums = np.array([[value - min_value], [max_value - value]]).clip(min=0)
    # A state with a value is optimal only at its target, by complementary slackness.
    slack = state.slack if value == 0 else (0.0, 0.0)
    widths = DEVIATION_WIDTHS * (state.typical_change or np.inf)
    return TerminalTerm(
        weights=weights,
        offset=offset,
        value=value,
        widths=np.column_stack([slack, [widths, widths]]),
        premiums=np.minimum(np.append(0.0, premiums), max_premiums),
    )
