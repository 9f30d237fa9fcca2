"""The rows that a result of `solve-stochastic` adds to the summary."""

import numpy as np

from steadyprice.cli.sensitivity import Rows, label_rows
from steadyprice.results.formatting import format_amount, format_count, format_list
from steadyprice.results.result import Result

_MAX_LISTED_NAMES = 3


def describe_scenarios(result: Result) -> Rows:
    """Yield the probabilities, and the units that commit in the second stage."""
    if not result.scenarios:
        return
    probabilities = [scenario.probability for scenario in result.scenarios.values()]
    text = f"{len(probabilities):,}"
    if min(probabilities) < max(probabilities):
        text += f", with probabilities from {min(probabilities):.3g} to {max(probabilities):.3g}"
    elif len(probabilities) > 1:
        text += ", equally likely"
    yield "scenarios", f"{text}; figures are expectations"
    if names := list(result.second_stage_units):
        yield "second stage", f"commits {format_list(names, _MAX_LISTED_NAMES)}"


def describe_scenario_prices(result: Result) -> Rows:
    """Yield the extremes of the scenarios' energy prices, and whether any is not unique."""
    if not result.scenarios:
        return
    buses = result.names_of("energy")
    prices = {
        name: np.array([scenario.prices[bus] for bus in buses])
        for name, scenario in result.scenarios.items()
    }
    lowest = {name: float(values.min()) for name, values in prices.items()}
    highest = {name: float(values.max()) for name, values in prices.items()}
    yield "prices by scenario", f"{_format_extremes(lowest, highest)} per MWh of energy"
    if tie_count := sum(len(scenario.ties) for scenario in result.scenarios.values()):
        yield "not unique", f"at least {format_count(tie_count, 'price')}; see scenario_ties.csv"


def describe_scenario_costs(result: Result) -> Rows:
    """Yield the range of the cost, the two revenues, and the value of the stochastic solution."""
    if not result.scenarios or result.schedule is None or not result.schedule.feasible:
        return
    scenarios = result.scenarios.items()
    costs = {name: scenario.schedule.objective for name, scenario in scenarios if scenario.schedule}
    yield "cost by scenario", _format_extremes(costs, costs)
    yield from label_rows("VSS", result.describe_vss())
    totals = [(s.probability, s.settlement.total) for _, s in scenarios if s.settlement]
    if totals:
        forward = totals[0][1].forward_revenue
        deviation = sum(probability * total.deviation_revenue for probability, total in totals)
        yield (
            "revenue",
            f"{format_amount(forward)} forward, and {format_amount(deviation, forward)} for "
            "deviations",
        )


def _format_extremes(lowest: dict[str, float], highest: dict[str, float]) -> str:
    """Format the minimum of `lowest` and the maximum of `highest`, with their scenarios' names."""
    low_name = min(lowest, key=lowest.__getitem__)
    high_name = max(highest, key=highest.__getitem__)
    scale = max(abs(lowest[low_name]), abs(highest[high_name]))
    low = format_amount(lowest[low_name], scale)
    return f"{low} ({low_name}) to {format_amount(highest[high_name], scale)} ({high_name})"
