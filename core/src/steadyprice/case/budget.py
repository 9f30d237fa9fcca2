"""Fuel, emission and energy budgets, over the horizon or over each of several windows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from attrs import asdict, frozen

from steadyprice.arrays import Floats, Indices
from steadyprice.case.balance import Balance, is_energy
from steadyprice.case.coupling import Coupling
from steadyprice.case.fields import convert_numbers, number, number_list
from steadyprice.case.horizon import Horizon, Past, Span
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.verification import (
    ABSOLUTE_TOLERANCE,
    RELATIVE_TOLERANCE,
    Audit,
    Auditor,
    estimate_rounding,
)
from steadyprice.formulation import Expression, Formulation, FormulationBuilder

if TYPE_CHECKING:
    from steadyprice.case.case import Case

type ByWindow = float | tuple[float | None, ...] | None
"""One number for all windows, or one for each. None means no limit, or an infinite penalty."""

_MIN_DIVERGING_PRICE = 1e-3
"""The minimum normalized price in `why_infeasible` at which a budget is reported as the cause."""


def _replace_infinity_with_none(value: object, infinity: float) -> object:
    value = convert_numbers(value)
    if isinstance(value, tuple):
        return tuple(None if entry == infinity else entry for entry in value)
    return None if value == infinity else value


def _convert_upper_limit(value: object) -> object:
    return _replace_infinity_with_none(value, np.inf)


def _convert_lower_limit(value: object) -> object:
    return _replace_infinity_with_none(value, -np.inf)


def add_window_supply(
    builder: FormulationBuilder, mean_rate: Expression, period_windows: Indices
) -> Expression:
    """Return a supply by period that is free, except that its mean in each window is `mean_rate`.

    Args:
        builder: Receives a transfer variable between consecutive periods of a window.
        mean_rate: One entry for each window.
        period_windows: The window index of each period.
    """
    supply = mean_rate[period_windows]
    has_successor = np.diff(period_windows, append=-1) == 0
    if has_successor.any():
        transfers = builder.variables(int(has_successor.sum()), lower=-np.inf)
        outflow = transfers[(has_successor.cumsum() - 1).clip(0)] * has_successor.astype(float)
        supply += outflow.delayed() - outflow
    return supply


@frozen(kw_only=True)
class Budget(Coupling):
    """A limit on the total fuel, CO₂ or energy of each window, with one shadow price per window.

    It supplies the series of its own name, which units consume through their `draws`. The balance
    of that series is added to a case that lacks it.

    Attributes:
        limit: The maximum total of a window, in `measure`: one number, or one for each window.
        minimum: The minimum total. Where it binds, the shadow price is negative.
        window: The length of a window in hours, counted from the first period. A shorter last
            window still has the full limit. None is the whole horizon.
        penalty: The cost of violating either limit, in currency per `measure`. With None, the
            limits are hard.
        measure: The unit of measure, such as `t`. It is only a label.
    """

    limit: ByWindow = number_list(None, _convert_upper_limit)
    minimum: ByWindow = number_list(None, _convert_lower_limit)
    window: float | None = number(None, least=0)
    penalty: ByWindow = number_list(None, _convert_upper_limit)
    measure: str = "MWh"

    noun: ClassVar[str] = "budget"

    def balances(self) -> tuple[Balance, ...]:
        """Return the balance of the budget's series: an inequality, unless there is a minimum."""
        balance = Balance(
            self.name, 0.0, kind="commodity", at_least=self.minimum is None, measure=self.measure
        )
        return (balance,)

    def openings(self, horizon: Horizon) -> Indices:
        """Return the index of each window's first period."""
        length = horizon.periods if self.window is None else round(self.window / horizon.hours)
        return np.arange(0, horizon.periods, length)

    def terms(self, horizon: Horizon) -> tuple[Floats, Floats, Floats]:
        """Return the minimum, the limit and the penalty by window, with infinities for None."""
        window_count = len(self.openings(horizon))

        def broadcast_field(value: ByWindow, default: float) -> Floats:
            values = np.full(window_count, np.array(value, float))
            return np.where(np.isnan(values), default, values)

        return (
            broadcast_field(self.minimum, -np.inf),
            broadcast_field(self.limit, np.inf),
            broadcast_field(self.penalty, np.inf),
        )

    def totals(self, rates: Floats, horizon: Horizon) -> Floats:
        """Integrate hourly `rates`, of shape (periods,), over each window."""
        return horizon.hours * np.add.reduceat(rates, self.openings(horizon))

    def validate(self, horizon: Horizon, series: Sequence[str]) -> None:
        """Check that a window is a whole number of periods, and that the limits fit the windows."""
        super().validate(horizon, series)
        context = self.place(horizon)
        if is_energy(self.name):
            context.fail("name", "is that of a bus; give the budget a name of its own")
        length = 1.0 if self.window is None else self.window / horizon.hours
        if round(length) < 1 or abs(length - round(length)) > 1e-6 * length:
            expected = f"a whole number of periods, which last {horizon.hours:g} h"
            context.fail("window", f"is {self.window:g} h; expected {expected}")
        window_count = len(self.openings(horizon))
        for name, bound in (("limit", -np.inf), ("minimum", -np.inf), ("penalty", 0.0)):
            value = getattr(self, name)
            context.check_list(name, value, window_count, "windows", least=bound, optional=True)
        lower, upper, _ = self.terms(horizon)
        for window in np.flatnonzero(lower > upper).tolist():
            problem = f"of {lower[window]:g} is above its limit of {upper[window]:g}"
            context.fail("minimum", problem + self._describe_window(window, horizon))

    def formulate(self, case: Case) -> Formulation:
        """Formulate each window's mean supply rate, and zero-cost transfers between its periods.

        This needs no constraints. The transfers make the dual function infinite unless the price is
        constant within each window. The variables are divided by `case.measures`, which gives them
        the magnitude of a power in MW.
        """
        builder = FormulationBuilder()
        horizon = case.horizon
        window_starts = self.openings(horizon)
        period_windows = window_starts.searchsorted(np.arange(horizon.periods), side="right") - 1
        typical_rate = float(case.measures[case.rows_of([self.name])[0], 0])
        window_scales = typical_rate * horizon.hours * np.bincount(period_windows)
        lower, upper, penalty = self.terms(horizon)
        mean_rate = builder.variables(
            len(window_starts), lower=lower / window_scales, upper=upper / window_scales
        )
        for sign, limit in ((1.0, upper), (-1.0, lower)):
            is_soft = np.isfinite(limit) & np.isfinite(penalty)
            if is_soft.any():
                violation = builder.variables(len(is_soft), upper=np.where(is_soft, np.inf, 0.0))
                builder.charge(window_scales * np.where(is_soft, penalty, 0.0) * violation)
                mean_rate += sign * violation
        supply = add_window_supply(builder, mean_rate, period_windows)
        formulation = builder.build([typical_rate * supply], {"supply": typical_rate * supply})
        return formulation.placed(case.rows_of([self.name]), (len(case.series), horizon.periods))

    def audit(self, flows: Mapping[str, Floats], case: Case) -> Audit:
        """Check each window's total of `supply`, and charge the penalty beyond soft limits."""
        horizon = case.horizon
        auditor = Auditor(flows, horizon)
        supply = auditor.series("supply")
        lower, upper, penalty = self.terms(horizon)
        totals = self.totals(supply, horizon)
        is_hard = np.isinf(penalty)
        excess = np.abs(totals - totals.clip(lower, upper))
        tolerance = self.totals(ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * abs(supply), horizon)
        factor = get_scaling(case).get_factor(self.name)
        for window in np.flatnonzero(is_hard & (excess > tolerance)).tolist():
            relation = f"above limit ({factor * upper[window]:.9g})"
            if totals[window] < lower[window]:
                relation = f"below minimum ({factor * lower[window]:.9g})"
            location = self._describe_window(window, horizon)
            auditor.report(f"{factor * totals[window]:.9g} {self.measure} is {relation}{location}")
        outputs = np.zeros(case.demand.shape)
        outputs[case.rows_of([self.name])] = supply
        messages = auditor.finish(0.0, []).violations
        violations = tuple(f'{self.noun} "{self.name}": {message}' for message in messages)
        costs = np.where(is_hard, 0.0, penalty) * excess
        named_costs = {
            f"{self.name} budget excess": float(costs[totals > upper].sum()),
            f"{self.name} budget shortfall": float(costs[totals < lower].sum()),
        }
        return Audit(float(costs.sum()), outputs, violations, named_costs=named_costs)

    def carry(self, span: Span, past: Past) -> Budget:
        """Return the unused budget of each budget window that overlaps the span.

        If a budget window continues after the span, all of its remaining limit applies, and no
        minimum.
        """
        horizon = span.whole
        starts = self.openings(horizon)
        stops = np.append(starts[1:], horizon.periods)
        is_overlapping = (starts < span.stop) & (stops > span.start)
        supply = np.pad(past.get("supply", np.empty(0)), (0, horizon.periods - span.start))
        used = self.totals(supply, horizon)[is_overlapping]
        lower, upper, penalty = (values[is_overlapping] for values in self.terms(horizon))
        # An excess that was already penalized, or is only solver error, is not carried over.
        is_excess_ignored = np.isfinite(penalty) | (used - upper < 2 * estimate_rounding(used))
        lower = lower - used
        upper = np.where(is_excess_ignored & (used > upper) & (upper >= 0), 0.0, upper - used)
        if stops[is_overlapping][-1] > span.stop:
            lower[-1] = -np.inf
        fields = asdict(self, recurse=False, filter=lambda field, _: hasattr(Budget, field.name))
        fields.update(minimum=None if self.minimum is None else lower, limit=upper, penalty=penalty)
        window_starts = tuple((starts[is_overlapping] - span.start).clip(0).tolist())
        return RemainingBudget(**fields, window_starts=window_starts)

    def why_infeasible(self, runaway: Floats, case: Case) -> str | None:
        """Name the hard limit whose shadow price diverges, if there is one."""
        horizon = case.horizon
        lower, upper, penalty = self.terms(horizon)
        prices = runaway[case.rows_of([self.name])[0], self.openings(horizon)] * np.isinf(penalty)
        window = int(np.abs(prices).argmax())
        if abs(prices[window]) < _MIN_DIVERGING_PRICE:
            return None
        factor = get_scaling(case).get_factor(self.name)
        amount = f"more than its limit of {factor * upper[window]:.9g}"
        if prices[window] < 0:
            amount = f"less than its minimum of {factor * lower[window]:.9g}"
        return (
            f"{self.describe()} cannot be met{self._describe_window(window, horizon)}: at any "
            f"price, the units draw {amount} {self.measure} to meet the demand. "
            "To price the case anyway, loosen the budget or give it a penalty."
        )

    def _describe_window(self, window: int, horizon: Horizon) -> str:
        boundaries = [*self.openings(horizon).tolist(), horizon.periods]
        if len(boundaries) == 2:
            return ""
        return f" in {Span(horizon, boundaries[window], boundaries[window + 1]).describe()}"


@frozen(kw_only=True)
class RemainingBudget(Budget):
    """A budget within a rolling window, where the first budget window may have begun earlier."""

    window_starts: tuple[int, ...]

    def openings(self, horizon: Horizon) -> Indices:
        """Return the index of each window's first period."""
        return np.array(self.window_starts, np.intp)
