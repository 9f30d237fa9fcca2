"""Sums and means over the buses, lines and days of a result."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from steadyprice import Result
from steadyprice.case import Horizon
from steadyprice.protocols import Floats

PAYMENT_RELATIVE_TOLERANCE = 1e-7
"""A payment below this fraction of the schedule's cost is solver noise."""

_DATE_PATTERN = re.compile(r"\d{4}-\d\d-\d\d")


def stack_buses(result: Result, series: Mapping[str, Floats]) -> Floats:
    """Return the energy entries of `series` as an array of shape (bus_count, period_count)."""
    return np.array([series[name] for name in result.names_of("energy")])


def list_bus_names(result: Result) -> list[str]:
    """Return the names of the rows of `stack_buses`."""
    return [name.removeprefix("energy:") for name in result.names_of("energy")]


def compute_system_price(result: Result, prices: Mapping[str, Floats]) -> Floats:
    """Return the mean over buses, weighted by demand in periods that have any."""
    weights = np.abs(stack_buses(result, result.demand))
    weights[:, ~weights.any(axis=0)] = 1
    return np.asarray(np.average(stack_buses(result, prices), axis=0, weights=weights))


def has_demand_shift(result: Result) -> bool:
    """Return whether any demand is shifted, beyond rounding."""
    max_shift = np.abs(stack_buses(result, result.demand_shift)).max()
    return bool(max_shift > 1e-9 * np.abs(stack_buses(result, result.demand)).max())


def compute_load(result: Result) -> Floats:
    """Return the fixed demand in MWh, of shape (bus_count, period_count), without injections."""
    load: Floats = stack_buses(result, result.demand).clip(min=0)
    return result.horizon.hours * load


def compute_weighted_price(prices: Floats, load: Floats) -> float:
    """Return the load-weighted price, or the unweighted mean if there is no load."""
    return float(np.average(prices, weights=load if load.any() else None))


def get_system_series(result: Result) -> str:
    """Return the key of the system price in explanations, price ranges and ensembles."""
    buses = result.names_of("energy")
    if len(buses) == 1:
        return buses[0]
    return "system price" if "system" in result.prices else "system"


def list_price_explanations(result: Result) -> list[str]:
    """Return each period's explanation of the system price, without its leading price and time.

    The list is empty if the result has no explanations.
    """
    series = get_system_series(result)
    sentences = {
        explanation.period: explanation.sentence.partition(": ")[2]
        for explanation in result.explanations
        if explanation.series == series
    }
    if not sentences:
        return []
    return [sentences.get(period, "") for period in range(1, result.horizon.periods + 1)]


def is_rolled(result: Result) -> bool:
    """Return whether `result` joins several windows of a rolling horizon."""
    return len(result.windows) > 1


def is_long(result: Result) -> bool:
    """Return whether a result is rolled, or covers more than two days."""
    return is_rolled(result) or result.horizon.periods * result.horizon.hours > 48


def group_periods_by_day(horizon: Horizon) -> dict[str, list[int]]:
    """Return the period indices of each date or, without date labels, of each 24 hours."""
    has_dates = horizon.labels and all(map(_DATE_PATTERN.match, horizon.labels))
    days: dict[str, list[int]] = {}
    for index in range(horizon.periods):
        day_number = int(index * horizon.hours / 24 + 1e-9) + 1
        day = horizon.labels[index][:10] if has_dates else f"Day {day_number}"
        days.setdefault(day, []).append(index)
    return days


def list_scenario_results(result: Result) -> list[tuple[float, Result]]:
    """Return each scenario's probability and result. A result without scenarios is certain."""
    scenarios = result.scenarios.items()
    views = [(scenario.probability, result.select_scenario(name)) for name, scenario in scenarios]
    return views or [(1.0, result)]


def get_flows(result: Result) -> Mapping[str, Floats]:
    """Return the schedule's flows or, without a schedule, those of the convexified solution."""
    return (result.schedule or result).flows


def compute_congestion_rents(result: Result) -> dict[str, float]:
    """Return the nonzero congestion rent of each line, interface and link, the highest first.

    A limit's rent is its shadow price times its flow. A link's is the value of the energy that it
    delivers minus the value of the energy that it withdraws.
    """
    rents: dict[str, float] = defaultdict(float)
    for (line, _), rent in compute_limit_rents(result).items():
        rents[line] += rent
    for probability, view in list_scenario_results(result):
        flows = get_flows(view)
        prices = view.prices
        for name, branch in result.branches.items():
            if branch.efficiency is not None and name in flows:
                margin = branch.efficiency * prices[branch.target] - prices[branch.source]
                rents[name] += probability * result.horizon.hours * float(margin @ flows[name])
    tolerance = 1e-6 * float(
        np.abs(stack_buses(result, result.prices) * compute_load(result)).sum()
    )
    ranked = sorted(rents.items(), key=lambda pair: -pair[1])
    return {name: rent for name, rent in ranked if abs(rent) > tolerance}


def compute_limit_rents(result: Result) -> dict[tuple[str, str | None], float]:
    """Return the rent of each binding limit over the horizon, by line and contingency.

    A line's rent is on its actual flow, which may exceed a soft limit. A result stores no interface
    or post-contingency flows, so those count at their limit.
    """
    rents: dict[tuple[str, str | None], float] = defaultdict(float)
    for probability, view in list_scenario_results(result):
        flows = get_flows(view)
        for limit in view.binding_limits:
            flow = limit.limit
            if limit.outage is None and limit.line in flows:
                flow = float(flows[limit.line][limit.period - 1])
            rents[limit.line, limit.outage] += (
                probability * result.horizon.hours * limit.shadow_price * limit.direction * flow
            )
    return rents
