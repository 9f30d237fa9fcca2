"""Concatenation and settlement of the binding periods of each rolling window."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
from attrs import astuple, evolve, frozen

from steadyprice.api.result_builder import get_flow_limits, label_series
from steadyprice.api.rolling.plan import WindowPlan
from steadyprice.api.rolling.rules import join_rule_rows
from steadyprice.arrays import Floats
from steadyprice.case import Budget, Case, Span
from steadyprice.case.rolling import build_prefix_case, build_window_case
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.scaling.normalization import normalize_case
from steadyprice.protocols import Recovered
from steadyprice.results.budgets import BudgetWindow, build_budget_windows
from steadyprice.results.firmness import Explanation
from steadyprice.results.formatting import shift_period_numbers
from steadyprice.results.reservoirs import concatenate_water_fields, get_water_fields
from steadyprice.results.result import BindingLimit, PipelineRecord, Result, Seconds
from steadyprice.results.rules import RuleSettlement
from steadyprice.results.schedule import Account, Schedule, Settlement
from steadyprice.results.windows import RollRecord, TerminalValue, Window
from steadyprice.settlement.accounts import build_account, compute_rents, sum_accounts
from steadyprice.settlement.audit import audit_schedule, itemize_costs
from steadyprice.settlement.make_whole import MakeWholeCalculator
from steadyprice.settlement.recovery_run import NOT_COMPARED, scale_recovered
from steadyprice.settlement.rules import build_rule_settlement
from steadyprice.settlement.verification import compute_relative_gap

_PRORATED_FIELDS = ("surplus_reserve", "mismatch_loss", "network_lost_opportunity", "uplift")


class _SeriesBuffer:
    """Named series over the full horizon, which are filled window by window."""

    def __init__(self, period_count: int) -> None:
        self._arrays = defaultdict[str, Floats](lambda: np.zeros(period_count))

    def write_span(self, span: Span, series: Mapping[str, Floats]) -> None:
        """Copy the leading periods of each of `series` into `span`."""
        for name, values in series.items():
            self._arrays[name][span.start : span.stop] = values[: span.stop - span.start]

    def get_slices(self, start: int, stop: int) -> dict[str, Floats]:
        """Return views of the periods from `start` to `stop`, or no series if that is empty."""
        return {name: values[start:stop] for name, values in self._arrays.items() if stop > start}


@frozen(kw_only=True, eq=False)
class _BindingPeriods:
    """The part of a window's result that the joined result needs, other than its series."""

    settlement: Settlement
    rules: Mapping[str, RuleSettlement]
    binding_limits: Sequence[BindingLimit]
    terminal_values: Sequence[TerminalValue]
    explanations: Sequence[Explanation]
    water_fields: Mapping[str, object]
    seconds: Seconds
    oracle_calls: int
    master_solvers: Mapping[str, int]


class RollingResultBuilder:
    """Accumulates the binding periods of each window; the rest of its result is not retained.

    Attributes:
        windows: A summary row for each window so far.
    """

    def __init__(self, case: Case, plan: WindowPlan, make_whole_window: str) -> None:
        self._make_whole_window = make_whole_window
        self._case = case
        self._plan = plan
        period_count = case.horizon.periods
        self._prices = _SeriesBuffer(period_count)
        self._shifts = _SeriesBuffer(period_count)
        self._convexified_flows = _SeriesBuffer(period_count)
        self._flows = _SeriesBuffer(period_count)
        self._unit_buffers = {unit.name: _SeriesBuffer(period_count) for unit in case.units}
        self._parts: list[_BindingPeriods] = []
        self.windows: list[Window] = []

    def build_case(self, span: Span) -> Case:
        """Return the case of `span`, which must start within or right after the periods so far."""
        units = self._get_unit_schedules(0, span.start)
        prices = self._prices.get_slices(0, span.start)
        return build_window_case(self._case, span, units, self.get_flows(0, span.start), prices)

    def get_unit_schedule(self, name: str, start: int, stop: int) -> dict[str, Floats]:
        """Return a unit's series in the periods with indices `start` to `stop - 1`."""
        return self._unit_buffers[name].get_slices(start, stop)

    def get_flows(self, start: int, stop: int) -> dict[str, Floats]:
        """Return the couplings' series in the periods with indices `start` to `stop - 1`."""
        return self._flows.get_slices(start, stop)

    def add_window(self, number: int, result: Result) -> None:
        """Replace the windows from `number` on by `result`, whose schedule is feasible."""
        assert result.schedule is not None
        assert result.settlement is not None
        del self.windows[number - 1 :], self._parts[number - 1 :]
        span = self._plan.get_binding_span(number)
        solved_count = result.horizon.periods
        for unit_name, buffer in self._unit_buffers.items():
            arrays = result.schedule.units[unit_name].items()
            series = {name: values for name, values in arrays if values.shape == (solved_count,)}
            buffer.write_span(span, series)
        self._flows.write_span(span, _remove_budget_slack(self._case, result.schedule))
        self._prices.write_span(span, result.prices)
        self._shifts.write_span(span, result.demand_shift)
        self._convexified_flows.write_span(span, result.flows)

        case = self.build_case(span) if span.start else self._build_prefix_case(span.stop)
        recovered = self._get_schedule(span.start, span.stop)
        audit = audit_schedule(case, (), recovered)
        binding_count = case.horizon.periods
        fraction = binding_count / solved_count
        make_whole = MakeWholeCalculator(
            case, audit, recovered.units, self._make_whole_window, span
        )
        prices = _select_binding_prices(case, result.prices)
        settlement = evolve(
            _settle_binding_periods(make_whole, prices, result.settlement.units, fraction),
            **{name: fraction * getattr(result.settlement, name) for name in _PRORATED_FIELDS},
        )
        part = _BindingPeriods(
            settlement=settlement,
            rules={
                name: _settle_rule(make_whole, row, fraction) for name, row in result.rules.items()
            },
            binding_limits=[
                evolve(limit, period=limit.period + span.start)
                for limit in result.binding_limits
                if limit.period <= binding_count
            ],
            terminal_values=result.terminal_values,
            explanations=[
                _shift_explanation(explanation, span.start)
                for explanation in result.explanations
                if explanation.period <= binding_count
            ],
            water_fields=get_water_fields(result),
            seconds=result.seconds,
            oracle_calls=result.oracle_calls or 0,
            master_solvers=result.master_solvers,
        )
        row = build_window_row(number, span, result, audit.cost, settlement)
        self._parts.append(part)
        self.windows.append(row)

    def build_result(
        self, last_result: Result, pipeline: PipelineRecord, roll: RollRecord
    ) -> Result:
        """Return the binding periods as one result, with the case metadata of `last_result`."""
        case = self._case
        parts = self._parts[: len(self.windows)]  # An interrupt may have left one more.
        stop = self.windows[-1].kept.stop
        prices = self._prices.get_slices(0, stop)
        energy_series = last_result.names_of("energy")
        energy_prices = np.array([prices[name] for name in energy_series])
        rules = {
            name: join_rule_rows([part.rules.get(name) for part in parts], energy_series)
            for name in last_result.rules
        }
        other_statuses = (window.status for window in self.windows if window.status != "converged")
        total, oracle, master, recovery = np.sum([astuple(p.seconds) for p in parts], 0).tolist()
        schedule = self._build_schedule(stop)
        bound = roll.bound if stop == case.horizon.periods else None
        if bound is not None and schedule.feasible:
            bound = min(bound, schedule.objective)  # They may differ by solver tolerances.
            schedule = evolve(schedule, gap=compute_relative_gap(schedule.objective, bound))
        settlement = reduce(_add_settlements, (part.settlement for part in parts))
        explanations = [entry for part in parts for entry in part.explanations]
        water_fields = [part.water_fields for part in parts]
        return evolve(
            last_result,
            horizon=Span(case.horizon, 0, stop).horizon,
            simplifications=case.simplifications,
            demand=label_series(case, case.demand[:, :stop]),
            pipeline=pipeline,
            status=next(other_statuses, "converged"),
            iterations=sum(window.iterations for window in self.windows),
            oracle_calls=sum(part.oracle_calls for part in parts),
            prices=prices,
            demand_shift=self._shifts.get_slices(0, stop),
            total_variation=float(np.abs(np.diff(energy_prices)).sum()),
            estimate=math.nan,
            oracle_error=None,
            bound=bound,
            best_bound=bound,
            penalty=math.nan if pipeline.stabilizers else 0.0,
            stabilized_bound=None,
            dual_ceiling=None,
            seconds=Seconds(total=total, oracle=oracle, master=master, recovery=recovery),
            history=(),
            flows=self._convexified_flows.get_slices(0, stop),
            flow_limits={name: limits[:stop] for name, limits in get_flow_limits(case).items()},
            binding_limits=tuple(limit for part in parts for limit in part.binding_limits),
            budgets=self._build_budget_rows(stop),
            master_solvers=dict(sum((Counter(p.master_solvers) for p in parts), Counter[str]())),
            ties=(),
            explanations=tuple(explanations),
            plain=None,
            schedule=schedule,
            settlement=settlement if schedule.feasible else None,
            rules=rules if schedule.feasible else {},
            windows=tuple(self.windows),
            terminal_values=tuple(value for part in parts for value in part.terminal_values),
            roll=roll,
            **concatenate_water_fields(water_fields, [window.periods for window in self.windows]),
        )

    def _build_prefix_case(self, stop: int) -> Case:
        if stop == self._case.horizon.periods:
            return self._case
        return build_prefix_case(self._case, stop, self._get_unit_schedules(0, stop))

    def _build_schedule(self, stop: int) -> Schedule:
        """Return the first `stop` periods, verified as one schedule."""
        case = self._build_prefix_case(stop)
        recovered = self._get_schedule(0, stop)
        audit = scaled_audit = audit_schedule(case, (), recovered)
        # Feasibility tolerances apply in the normalized case.
        if (normalized := normalize_case(case)) is not case:
            scaled_audit = audit_schedule(normalized, (), scale_recovered(recovered, normalized))
        imbalance = scaled_audit.imbalance * get_scaling(normalized).get_factors(case.series)
        imbalances = label_series(case, imbalance)
        return Schedule(
            feasible=not scaled_audit.violations,
            cost=audit.cost,
            objective=audit.objective,
            costs=itemize_costs(case, audit),
            gap=None,
            demand_shift={name: np.zeros(stop) for name in case.series},
            shifts={},
            mismatch=label_series(case, audit.mismatch),
            imbalance={name: values for name, values in imbalances.items() if values.any()},
            violations=scaled_audit.violations,
            units=recovered.units,
            flows=recovered.flows,
        )

    def _build_budget_rows(self, stop: int) -> tuple[BudgetWindow, ...]:
        """Return each budget window, with its mean shadow price over the rolling windows."""
        case = self._case
        flows = self._flows.get_slices(0, stop)
        prices = self._prices.get_slices(0, stop)
        rows = []
        for row in build_budget_windows(case, np.zeros(case.demand.shape)):
            if row.first_period <= stop:
                periods = slice(row.first_period - 1, min(row.last_period, stop))
                usage = case.horizon.hours * float(flows[f"{row.budget}/supply"][periods].sum())
                price = float(prices[row.budget][periods].mean())
                rows.append(evolve(row, last_period=periods.stop, price=price, drawn=usage))
        return tuple(rows)

    def _get_unit_schedules(self, start: int, stop: int) -> dict[str, dict[str, Floats]]:
        return {name: buffer.get_slices(start, stop) for name, buffer in self._unit_buffers.items()}

    def _get_schedule(self, start: int, stop: int) -> Recovered:
        units = self._get_unit_schedules(start, stop)
        return Recovered(units=units, flows=self.get_flows(start, stop), shifts=None)


def _shift_explanation(explanation: Explanation, offset: int) -> Explanation:
    """Count the periods of a window's explanation from the start of the whole horizon."""

    def shift_periods(periods: Sequence[int]) -> tuple[int, ...]:
        return tuple(period + offset for period in periods)

    return evolve(
        explanation,
        period=explanation.period + offset,
        setters=tuple(
            evolve(
                setter,
                action=shift_period_numbers(setter.action, offset),
                periods=shift_periods(setter.periods),
            )
            for setter in explanation.setters
        ),
        parts=tuple(evolve(p, periods=shift_periods(p.periods)) for p in explanation.parts),
        shared_with=shift_periods(explanation.shared_with),
        sentence=shift_period_numbers(explanation.sentence, offset),
    )


def build_window_row(
    number: int, span: Span, result: Result, cost: float, settlement: Settlement
) -> Window:
    """Summarize a window's `result`; `span`, `cost` and `settlement` cover its binding periods."""
    assert result.schedule is not None
    period_count = span.stop - span.start
    energy_series = result.names_of("energy")
    prices = np.array([result.prices[name][:period_count] for name in energy_series])
    load = np.array([result.demand[name][:period_count] for name in energy_series]).clip(min=0)
    return Window(
        number=number,
        first_period=span.start + 1,
        time=next(iter(span.horizon.labels), None),
        periods=period_count,
        look_ahead=result.horizon.periods - period_count,
        mean_price=float(np.average(prices, weights=load if load.any() else None)),
        min_price=float(prices.min()),
        max_price=float(prices.max()),
        cost=cost,
        make_whole=settlement.total.make_whole,
        uplift=settlement.uplift,
        objective=result.schedule.objective,
        bound=result.best_bound,
        oracle_error=result.oracle_error,
        gap=result.schedule.gap,
        status=result.status,
        iterations=result.iterations,
        seconds=result.seconds.total,
    )


def _remove_budget_slack(case: Case, schedule: Schedule) -> dict[str, Floats]:
    """Return the schedule's flows, without budget supply that was free and that no unit used."""
    flows = dict(schedule.flows)
    for budget in case.couplings:
        if isinstance(budget, Budget) and case.balances[case.rows_of([budget.name])[0]].is_at_least:
            name = f"{budget.prefix}supply"
            flows[name] = flows[name] + schedule.mismatch[budget.name].clip(max=0)
    return flows


def _select_binding_prices(case: Case, prices: Mapping[str, Floats]) -> Floats:
    """Return a window's leading `prices` in the shape (series, periods) of the binding `case`."""
    return np.array([prices[name][: case.horizon.periods] for name in case.series])


def _settle_rule(
    make_whole: MakeWholeCalculator, window: RuleSettlement, fraction: float
) -> RuleSettlement:
    """Settle the binding periods at the prices of `window`, a rule's row for the whole window."""
    if window.prices is None:
        return window
    prices = _select_binding_prices(make_whole.case, window.prices)
    settlement = _settle_binding_periods(make_whole, prices, window.units, fraction)
    loss = window.lost_opportunity
    assert make_whole.binding_span is not None
    offset = make_whole.binding_span.start
    return evolve(
        build_rule_settlement(make_whole.case, make_whole.audit, prices, settlement),
        lost_opportunity=None if loss is None else fraction * loss,
        notes=tuple(shift_period_numbers(note, offset) for note in window.notes),
    )


def _settle_binding_periods(
    make_whole: MakeWholeCalculator,
    prices: Floats,
    window_accounts: Mapping[str, Account],
    fraction: float,
) -> Settlement:
    """Settle the binding periods, a `fraction` of the periods that `window_accounts` cover.

    Lost opportunity costs cannot be attributed to periods, so those of the units are prorated and
    have no bound. The `_PRORATED_FIELDS` are zero.
    """
    case = make_whole.case
    audit = make_whole.audit
    period_prices = case.horizon.hours * prices
    accounts = {
        unit.name: evolve(
            build_account(case, unit, unit_audit, period_prices, 0.0, 0.0),
            lost_opportunity=fraction * window_accounts[unit.name].lost_opportunity,
            lost_opportunity_bound=None,
        )
        for unit, unit_audit in zip(case.units, audit.units, strict=True)
    }
    congestion_rent, coupling_rents = compute_rents(case, audit, period_prices)
    settlement = Settlement(
        units=accounts,
        total=sum_accounts(list(accounts.values())),
        congestion_rent=congestion_rent,
        coupling_rents=coupling_rents,
        uplift_bound=None,
        shift_loss=0.0,
        fixed_commitment=NOT_COMPARED,
        lp_relaxation=NOT_COMPARED,
        surplus_reserve=0.0,
        mismatch_loss=0.0,
        network_lost_opportunity=0.0,
        uplift=0.0,
    )
    return make_whole.apply_window(settlement, prices)


def _add_settlements(first: Settlement, second: Settlement) -> Settlement:
    """Return the sum. Make-whole payments are not netted across windows, as in a daily market."""
    return evolve(
        first,
        units={name: sum_accounts([first.units[name], second.units[name]]) for name in first.units},
        total=sum_accounts([first.total, second.total]),
        coupling_rents={
            name: rent + second.coupling_rents[name] for name, rent in first.coupling_rents.items()
        },
        **{
            name: getattr(first, name) + getattr(second, name)
            for name in (*_PRORATED_FIELDS, "congestion_rent")
        },
    )
