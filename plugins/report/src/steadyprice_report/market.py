"""The text, key figures and tables of the market section: prices, payments and congestion."""

from collections.abc import Iterator

import numpy as np

from steadyprice import Result, format_count, format_list, format_percent
from steadyprice_report import aggregates
from steadyprice_report.aggregates import (
    compute_load,
    compute_system_price,
    compute_weighted_price,
    is_rolled,
    stack_buses,
)
from steadyprice_report.formatting import (
    format_currency,
    format_number,
    format_period,
    format_status,
    format_total,
    get_currency_label,
)
from steadyprice_report.model import Table

_MAX_LISTED_NAMES = 3
_MAX_TABLE_ROWS = 20
_MAX_BUDGET_WINDOWS = 400

_MIN_SHORTFALL_MW = 1e-3
"""A smaller mismatch is solver noise."""

_MIN_BUDGET_PRICE = 1e-6
"""In currency per unit of the budget's measure. A smaller shadow price is solver noise."""


def describe_market(result: Result) -> list[str]:
    """Return the paragraphs of the market section."""
    paragraphs = [
        [describe_average_price(result)],
        list(_describe_peak(result)),
        list(_describe_payments(result)),
        [*_describe_congestion(result), *_describe_budgets(result)],
        list(_describe_caveats(result)),
    ]
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def describe_average_price(result: Result) -> str:
    """State the load-weighted price, the load's payment and the price range."""
    prices = stack_buses(result, result.prices)
    load = compute_load(result)
    mean, minimum, maximum = (
        format_currency(result, price, np.abs(prices).max())
        for price in (compute_weighted_price(prices, load), prices.min(), prices.max())
    )
    payment = format_total(result, (prices * load).sum()) + (" forward" if result.scenarios else "")
    scope = f" across {len(prices):,} buses" if len(prices) > 1 else ""
    return (
        f"The load-weighted price is {mean} per MWh, so load pays {payment} for "
        f"{format_number(load.sum())} MWh. Prices range from {minimum} to {maximum}{scope}."
    )


def list_market_figures(result: Result) -> list[tuple[str, str]]:
    """Return the label and the value of each key figure."""
    prices = stack_buses(result, result.prices)
    load = compute_load(result)
    mean_price = compute_weighted_price(prices, load)
    peak_price = compute_system_price(result, result.prices).max()
    figures = [
        ("Load-weighted price, per MWh", format_currency(result, mean_price, peak_price)),
        ("Peak price, per MWh", format_currency(result, peak_price)),
        (
            "Load pays forward" if result.scenarios else "Load pays",
            format_total(result, (prices * load).sum()),
        ),
    ]
    if settlement := result.settlement:
        uplift_label = "Uplift (lost opportunity cost)"
        if result.schedule and result.schedule.gap is not None:
            uplift_label += f", at a gap of {format_percent(result.schedule.gap)}"
        figures.append(("Make-whole payments", format_total(result, settlement.total.make_whole)))
        figures.append((uplift_label, format_total(result, settlement.uplift)))
    return figures


def _describe_peak(result: Result) -> Iterator[str]:
    def format_time(period_index: int) -> str:
        return f"{'at' if result.horizon.labels else 'in'} {format_period(result, period_index)}"

    system_prices = compute_system_price(result, result.prices)
    bus_prices = stack_buses(result, result.prices)
    peak_index = int(system_prices.argmax())
    peak_price = system_prices[peak_index]
    subject = "The demand-weighted mean over buses" if len(bus_prices) > 1 else "The price"
    yield f"{subject} peaks at {format_currency(result, peak_price)} {format_time(peak_index)}."
    explanations = aggregates.list_price_explanations(result)
    if explanations and explanations[peak_index]:
        yield f"The cause: {explanations[peak_index].removesuffix('.')}."
    else:
        yield f"At that time {'; '.join(_describe_period(result, peak_index))}."
        if not is_rolled(result) and not result.scenarios:
            yield "To find the marginal unit, use --explain."
    if bus_prices.max() > peak_price + 1e-3 * abs(peak_price):
        bus_index, period_index = np.unravel_index(bus_prices.argmax(), bus_prices.shape)
        yield (
            f"The highest nodal price is {format_currency(result, bus_prices.max())}, at bus "
            f"{aggregates.list_bus_names(result)[bus_index]} {format_time(int(period_index))}."
        )


def _describe_period(result: Result, period_index: int) -> Iterator[str]:
    """Yield clauses on the period's demand, shortfalls, start-ups and binding limits."""
    demand = stack_buses(result, result.demand).sum(axis=0)
    clause = f"demand is {format_number(demand[period_index])} MW"
    if demand[period_index] >= demand.max():
        clause += ", its peak"
    elif demand.max() > 0:
        clause += f", {demand[period_index] / demand.max():.0%} of its peak"
    yield clause
    if schedule := result.schedule:
        for kind, noun in (("energy", "demand"), ("reserve", "reserve")):
            names = schedule.mismatch.keys() & set(result.names_of(kind))
            shortfall = sum(max(schedule.mismatch[name][period_index], 0) for name in sorted(names))
            if shortfall > _MIN_SHORTFALL_MW:
                yield f"{format_number(shortfall)} MW of {noun} is not met"
        previous_index = max(period_index - 1, 0)
        started_units = [
            name
            for name, series in schedule.units.items()
            if "on" in series and series["on"][period_index] > 0.5 >= series["on"][previous_index]
        ]
        if started_units:
            verb = "starts" if len(started_units) == 1 else "start"
            yield f"{format_list(started_units, _MAX_LISTED_NAMES)} {verb}"
    limits = [limit for limit in result.binding_limits if limit.period == period_index + 1]
    limits.sort(key=lambda limit: -limit.shadow_price)
    if lines := list(dict.fromkeys(limit.line for limit in limits)):
        yield f"flow limits bind on {format_list(lines, _MAX_LISTED_NAMES)}"


def _describe_payments(result: Result) -> Iterator[str]:
    if (settlement := result.settlement) is None:
        if result.schedule is None:
            yield "Make-whole payments and uplift (lost opportunity cost) need --recovery."
        return
    total = settlement.total
    tolerance = aggregates.PAYMENT_RELATIVE_TOLERANCE * abs(total.cost)
    if unit_count := sum(account.make_whole > tolerance for account in settlement.units.values()):
        yield (
            f"Make-whole payments of {format_total(result, total.make_whole)} cover the losses of "
            f"{format_count(unit_count, 'unit')}."
        )
    else:
        yield "No unit loses money, so none needs a make-whole payment."
    yield (
        f"The uplift is {format_total(result, settlement.uplift)}. It is the lost opportunity "
        "cost: what participants would gain at these prices by deviating from the schedule. It "
        f"depends on the schedule’s optimality gap{_describe_gap(result)}, as well as on the "
        "prices."
    )
    if total.make_whole > settlement.uplift + tolerance:
        losses = "each scenario’s losses" if result.scenarios else "unavoidable losses"
        yield f"Make-whole payments are larger, since they also cover {losses}."
    if total.reserve_revenue > tolerance:
        yield f"Reserves earn {format_total(result, total.reserve_revenue)} in addition to energy."


def _describe_gap(result: Result) -> str:
    if is_rolled(result):
        gaps = [window.gap for window in result.windows if window.gap is not None]
        return f", {format_percent(float(np.mean(gaps)))} on average over windows" if gaps else ""
    gap = result.schedule.gap if result.schedule else None
    return "" if gap is None else f", here {format_percent(gap)}"


def _describe_congestion(result: Result) -> Iterator[str]:
    if rents := aggregates.compute_congestion_rents(result):
        name, rent = next(iter(rents.items()))
        location = f"on {name}"
        if len(rents) > 1:
            location = f"most of all on {name}: {format_total(result, rent)}"
        total = result.settlement.congestion_rent if result.settlement else sum(rents.values())
        yield f"Congestion collects a rent of {format_total(result, total)}, {location}."


def _describe_budgets(result: Result) -> Iterator[str]:
    binding = (window.budget for window in result.budgets if abs(window.price) > _MIN_BUDGET_PRICE)
    if names := list(dict.fromkeys(binding)):
        yield f"The budget binds for {format_list(names, _MAX_LISTED_NAMES)}."


def _describe_caveats(result: Result) -> Iterator[str]:
    """Yield the limitations that belong at the top of the report."""
    if result.windows and result.roll and len(result.windows) < result.roll.window_count:
        yield (
            f"The roll is not finished ({format_status(result.status)}): it covers "
            f"{len(result.windows):,} of {result.roll.window_count:,} windows."
        )
    elif result.status not in ("converged", "noise_limited"):
        scope = " in at least one window" if is_rolled(result) else ""
        yield f"The run did not converge{scope}: {format_status(result.status)}."
    if schedule := result.schedule:
        if not schedule.feasible:
            yield "No feasible schedule was found; the charts show the least infeasible one."
        elif mismatches := result.describe_mismatch():
            yield f"The schedule leaves {'; '.join(mismatches)}."
    if result.ignored:
        yield f"These features of the case were ignored: {', '.join(result.ignored)}."
    if result.simplifications:
        yield "The case simplifies its source; a table below lists how."


def build_market_tables(result: Result) -> Iterator[Table]:
    """Yield the tables of the market section for which `result` has data."""
    yield from _tabulate_costs(result)
    yield from _tabulate_days(result)
    yield from _tabulate_buses(result)
    yield from _tabulate_binding_limits(result)
    yield from _tabulate_reserves(result)
    yield from _tabulate_budgets(result)


def _format_table_title(title: str, row_count: int, total_count: int, criterion: str) -> str:
    """Return `title`, and for a truncated table which rows it has."""
    if row_count == total_count:
        return title
    return f"{title}: the {row_count} of {total_count:,} with the highest {criterion}"


def _tabulate_costs(result: Result) -> Iterator[Table]:
    schedule = result.schedule
    if schedule is None or not schedule.feasible or schedule.costs.keys() <= {"generation"}:
        return
    costs = [*schedule.costs.items(), ("total", schedule.objective)]
    rows = [(kind, format_number(cost, schedule.objective)) for kind, cost in costs]
    yield Table("Cost of the schedule", ("Kind", f"Cost, {get_currency_label(result)}"), rows)


def _tabulate_days(result: Result) -> Iterator[Table]:
    if not aggregates.is_long(result):
        return
    prices = stack_buses(result, result.prices)
    load = compute_load(result)
    scale = np.abs(prices).max()
    rows = []
    for day, period_indices in aggregates.group_periods_by_day(result.horizon).items():
        day_prices = prices[:, period_indices]
        day_load = load[:, period_indices]
        values = (
            compute_weighted_price(day_prices, day_load),
            day_prices.min(),
            day_prices.max(),
            day_load.sum(),
            (day_prices * day_load).sum(),
        )
        rows.append((day, *(format_number(value, scale) for value in values)))
    header = ("Day", "Load-weighted price", "Lowest", "Highest", "Load, MWh")
    yield Table("Day by day", (*header, f"Load pays, {get_currency_label(result)}"), rows)


def _tabulate_buses(result: Result) -> Iterator[Table]:
    names = aggregates.list_bus_names(result)
    if len(names) < 2:
        return
    prices = stack_buses(result, result.prices)
    variations = np.abs(np.diff(prices)).sum(axis=1)
    values = np.array([variations, prices.mean(axis=1), prices.min(axis=1), prices.max(axis=1)]).T
    scale = np.abs(prices).max()
    rows = [
        (names[index], *(format_number(value, scale) for value in values[index]))
        for index in np.argsort(-variations, kind="stable")[:_MAX_TABLE_ROWS]
    ]
    title = _format_table_title("Prices by bus", len(rows), len(names), "total variation")
    yield Table(title, ("Bus", "Total variation", "Mean price", "Lowest", "Highest"), rows)


def _tabulate_binding_limits(result: Result) -> Iterator[Table]:
    rents = aggregates.compute_limit_rents(result)
    groups = result.bottlenecks()
    groups.sort(key=lambda limits: -rents[limits[0].line, limits[0].outage])
    rows = []
    for limits in groups[:_MAX_TABLE_ROWS]:
        peak = max(limits, key=lambda limit: limit.shadow_price)
        period_count = len({limit.period for limit in limits})
        mean_price = sum(limit.shadow_price for limit in limits) / period_count
        values = (rents[peak.line, peak.outage], peak.limit, mean_price, peak.shadow_price)
        cells = map(format_number, values)
        rows.append((peak.line, peak.outage or "–", f"{period_count:,}", *cells))
    if rows:
        title = _format_table_title("Binding limits", len(rows), len(groups), "rent")
        rent = f"Rent, {get_currency_label(result)}"
        header = ("Line or interface", "Contingency", "Periods", rent, "Limit, MW")
        yield Table(title, (*header, "Mean shadow price", "Highest"), rows)


def _tabulate_reserves(result: Result) -> Iterator[Table]:
    scale = np.abs(stack_buses(result, result.prices)).max()
    rows = []
    for name in result.names_of("reserve"):
        prices = result.prices[name]
        requirement = result.demand[name]
        if requirement.any():
            payment = result.horizon.hours * float(prices @ requirement)
            values = (requirement.mean(), prices.mean(), prices.max(), payment)
            rows.append((name, *(format_number(value, scale) for value in values)))
    if rows:
        header = ("Reserve", "Mean requirement, MW", "Mean price", "Highest")
        yield Table("Reserves", (*header, f"Value, {get_currency_label(result)}"), rows)


def _tabulate_budgets(result: Result) -> Iterator[Table]:
    windows = sorted(result.budgets, key=lambda window: -abs(window.price))
    scale = np.abs(stack_buses(result, result.prices)).max()
    rows = []
    for window in windows[:_MAX_BUDGET_WINDOWS]:
        first = format_period(result, window.first_period - 1)
        last = format_period(result, window.last_period - 1)
        amounts = (window.minimum, window.limit, window.drawn)
        cells = ("–" if amount is None else format_number(amount) for amount in amounts)
        price = f"{format_number(window.price, scale)} per {result.series[window.budget].measure}"
        rows.append((window.budget, first, last, *cells, price))
    if rows:
        title = _format_table_title("Budgets", len(rows), len(windows), "shadow price")
        header = ("Budget", "From", "To", "Minimum", "Limit", "Used")
        yield Table(title, (*header, f"Shadow price, {get_currency_label(result)}"), rows)
