"""The text, charts and table on the scenarios of a two-stage result."""

from collections.abc import Iterator, Mapping

import numpy as np

from steadyprice import Result, format_count, format_list
from steadyprice_report.aggregates import (
    compute_load,
    compute_system_price,
    compute_weighted_price,
    list_scenario_results,
    stack_buses,
)
from steadyprice_report.formatting import (
    format_currency,
    format_number,
    format_price_title,
    format_total,
    get_currency_label,
)
from steadyprice_report.model import BLUE, ORANGE, TEXT_COLOUR, Chart, Curve, Plot, Table
from steadyprice_report.price_charts import build_band

_FAN_PERCENTILES = {"All scenarios": (0, 100), "10% to 90%": (10, 90), "25% to 75%": (25, 75)}
_FAN_COLOURS = ("#8dbbe6", "#4a8fd6", BLUE)
_MAX_LISTED_NAMES = 3
_MAX_TABLE_ROWS = 100


def describe_scenarios(result: Result) -> list[str]:
    """Return the paragraphs on the two stages, and on the value of the stochastic solution."""
    if not result.scenarios:
        return []
    text = f"One thermal commitment serves {format_count(len(result.scenarios), 'scenario')}"
    if names := list(result.second_stage_units):
        text += f", except that of {format_list(names, _MAX_LISTED_NAMES)}"
    payment = sum(
        probability * (stack_buses(view, view.prices) * compute_load(view)).sum()
        for probability, view in list_scenario_results(result)
    )
    paragraphs = [
        f"{text}. Prices, dispatch and payments are expectations over the scenarios, unless they "
        "name one. Expected quantities settle forward at the expected prices, and deviations at "
        f"their scenario’s prices. With its deviations, load pays {format_total(result, payment)} "
        "for energy in expectation."
    ]
    if clauses := result.describe_vss():
        paragraphs.append(f"Value of the stochastic solution (VSS): {'; '.join(clauses)}.")
    return paragraphs


def list_scenario_figures(result: Result) -> Iterator[tuple[str, str]]:
    """Yield the expected cost and the value of the stochastic solution, if `result` has them."""
    if result.scenarios and result.schedule is not None and result.schedule.feasible:
        yield "Expected cost", format_total(result, result.schedule.objective)
    if (vss := result.vss) is not None and (vss.value is not None or vss.infeasible_scenarios):
        amount = "infinite" if vss.value is None else format_total(result, vss.value)
        yield "Value of the stochastic solution", amount


def plot_scenarios(result: Result) -> Iterator[Chart]:
    """Yield the fan of prices and, with a schedule, the distribution of cost."""
    if result.scenarios:
        yield _plot_price_fan(result)
        if result.schedule is not None and result.schedule.feasible:
            yield _plot_cost_distribution(result, result.schedule.objective)


def _plot_price_fan(result: Result) -> Chart:
    scenarios = result.scenarios.values()
    # All use the expected demand as the weights of buses, so that their mean is the expected curve.
    prices = np.array([compute_system_price(result, scenario.prices) for scenario in scenarios])
    probabilities = [scenario.probability for scenario in scenarios]
    expected = compute_system_price(result, result.prices)
    bands = []
    for (name, levels), colour in zip(_FAN_PERCENTILES.items(), _FAN_COLOURS, strict=True):
        low, high = np.percentile(prices, levels, 0, method="inverted_cdf", weights=probabilities)
        bands.append(build_band(name, low, high, colour, expected))
    caption = "The bands are percentiles over the scenarios, by probability."
    drawn_limits = np.array([bands[0].lower, bands[0].y])
    if np.ptp(drawn_limits) < np.ptp(prices):
        caption += " They are cut off far from the expected price; hover for their limits."
    if len(result.names_of("energy")) > 1:
        caption += " Each price is the demand-weighted mean over buses."
    return Plot(
        name="price-fan",
        title="Energy prices over the scenarios",
        caption=caption,
        value_title=format_price_title(result),
        curves=[*bands, Curve("Expected price", expected, TEXT_COLOUR)],
        x=result.horizon,
    )


def _plot_cost_distribution(result: Result, expected_cost: float) -> Chart:
    scenarios = result.scenarios.items()
    costs = {name: scenario.schedule.objective for name, scenario in scenarios if scenario.schedule}
    all_costs = [*costs.values(), *(result.vss.costs.values() if result.vss else ())]
    margin = 0.03 * (float(np.ptp(all_costs)) or abs(expected_cost) or 1.0)
    limits = min(all_costs) - margin, max(all_costs) + margin
    curves = [_build_distribution(result, "Two-stage commitment", costs, limits, BLUE)]
    caption = (
        "The probability that the cost is at most each amount; further left is better. The "
        f"expected cost is {format_total(result, expected_cost)}."
    )
    if (vss := result.vss) is not None and vss.costs:
        name = "Commitment for the mean scenario"
        curves.append(_build_distribution(result, name, vss.costs, limits, ORANGE))
        if len(vss.costs) < len(costs):
            caption += " The mean scenario’s curve omits the scenarios that it has no dispatch for."
    return Plot(
        name="cost-distribution",
        title="Distribution of cost",
        caption=caption,
        value_title="Cumulative probability (%)",
        curves=curves,
        x=np.array(limits),
        x_title=f"Cost over the horizon ({get_currency_label(result)})",
        value_range=(-2, 102),
    )


def _build_distribution(
    result: Result, name: str, costs: Mapping[str, float], limits: tuple[float, float], colour: str
) -> Curve:
    """Return the cumulative distribution of `costs`, which are given by scenario, as steps."""
    names = sorted(costs, key=costs.__getitem__)
    levels = 100 * np.cumsum([0.0, *(result.scenarios[key].probability for key in names), 0.0])
    x = np.array([limits[0], *(costs[key] for key in names), limits[1]])
    return Curve(name, levels, colour, hover_texts=["", *names, ""], x=x)


def tabulate_scenarios(result: Result) -> Iterator[Table]:
    """Yield a table of the scenarios' prices, costs and payments, the most probable first."""
    if not result.scenarios:
        return
    names = sorted(result.scenarios, key=lambda name: -result.scenarios[name].probability)
    rows = [_format_scenario(result, name) for name in names[:_MAX_TABLE_ROWS]]
    title = "Scenarios"
    if len(rows) < len(names):
        title += f": the {len(rows)} most probable of {len(names):,}"
    yield Table(title, list(rows[0]), [list(row.values()) for row in rows])


def _format_scenario(result: Result, name: str) -> dict[str, str]:
    scenario = result.scenarios[name]
    view = result.select_scenario(name)
    prices = stack_buses(view, view.prices)
    row = {
        "Scenario": name,
        "Probability": format_number(scenario.probability),
        "Load-weighted price": format_currency(
            result, compute_weighted_price(prices, compute_load(view))
        ),
        "Highest price": format_currency(result, prices.max()),
    }
    if scenario.schedule is not None:
        row["Cost"] = format_total(result, scenario.schedule.objective)
    if scenario.settlement is not None:
        row["Make-whole"] = format_total(result, scenario.settlement.total.make_whole)
    if (vss := result.vss) is not None:
        cost = format_total(result, vss.costs.get(name))
        row["Cost of the mean’s commitment"] = (
            "infeasible" if name in vss.infeasible_scenarios else cost
        )
    return row
