"""The windows of each budget, with their shadow prices and usage."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats
from steadyprice.case import Budget, Case, Horizon
from steadyprice.results.schedule import Schedule


@frozen(kw_only=True)
class BudgetWindow:
    """One window of a budget. Amounts are in the unit of measure of the budget's series.

    Attributes:
        budget: The name of the budget, and of its series.
        first_period: The window's first period, counted from 1.
        last_period: The window's last period, counted from 1.
        minimum: The lower limit on the usage, or None.
        limit: The upper limit on the usage, or None.
        price: The shadow price: the cost saved by one more unit of the budget. It is negative if
            `minimum` binds.
        drawn: The schedule's usage, such as fuel burnt or CO₂ emitted. None without a schedule.
    """

    budget: str
    first_period: int
    last_period: int
    minimum: float | None
    limit: float | None
    price: float
    drawn: float | None = None


def build_budget_windows(
    case: Case, prices: Floats, schedule: Schedule | None = None
) -> Iterator[BudgetWindow]:
    """Yield the windows of all budgets, given `prices` of shape (series_count, period_count)."""
    horizon = case.horizon
    for budget in (coupling for coupling in case.couplings if isinstance(coupling, Budget)):
        edges = [*budget.openings(horizon), horizon.periods]
        minimums, limits, _ = budget.terms(horizon)
        budget_prices = prices[case.rows_of([budget.name])[0]]
        usage = None if schedule is None else _compute_usage(budget, schedule, horizon)
        for index in range(len(minimums)):
            yield BudgetWindow(
                budget=budget.name,
                first_period=int(edges[index]) + 1,
                last_period=int(edges[index + 1]),
                minimum=float(minimums[index]) if np.isfinite(minimums[index]) else None,
                limit=float(limits[index]) if np.isfinite(limits[index]) else None,
                price=float(budget_prices[edges[index]]),
                drawn=None if usage is None else float(usage[index]),
            )


def _compute_usage(budget: Budget, schedule: Schedule, horizon: Horizon) -> Floats:
    """Return the usage in each window: the budget's supply plus the mismatch of its balance."""
    supplied = schedule.flows.get(f"{budget.prefix}supply", horizon.spread(0.0))
    return budget.totals(supplied + schedule.mismatch[budget.name], horizon)
