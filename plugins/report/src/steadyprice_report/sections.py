"""The sections of the report on one or more results, in reading order."""

from collections.abc import Iterable, Sequence
from itertools import chain

from attrs import evolve

from steadyprice import Result
from steadyprice_report import (
    diagnostics,
    market,
    network_charts,
    price_charts,
    scenarios,
    schedule_charts,
    storage_charts,
)
from steadyprice_report.model import Chart, Heatmap, Section, downsample_heatmap
from steadyprice_report.rules import build_rules_section


def build_sections(results: Sequence[Result]) -> list[Section]:
    """Return the sections of each result, after a comparison if there are several results."""
    if len(results) == 1:
        return _build_result_sections(results[0], _format_title(results[0]), "")
    results_by_title = {
        f"{number}. {_format_title(result)}": result for number, result in enumerate(results, 1)
    }
    comparison = Section(
        title=f"{len(results)} results compared",
        paragraphs=[
            f"{title}. {market.describe_average_price(result)}"
            for title, result in results_by_title.items()
        ],
        charts=[price_charts.plot_price_comparison(results_by_title)],
        tables=[diagnostics.tabulate_results(results_by_title)],
    )
    sections = [comparison]
    for number, (title, result) in enumerate(results_by_title.items(), 1):
        sections += _build_result_sections(result, title, f"result{number}-")
    return sections


def _format_title(result: Result) -> str:
    return f"{result.case or 'Unnamed case'}: {result.describe_pricing_rule()}"


def _build_result_sections(result: Result, title: str, chart_prefix: str) -> list[Section]:
    """Return the sections on one result's market, pricing rules and solution quality."""

    def collect_charts(*groups: Iterable[Chart]) -> list[Chart]:
        charts = [evolve(chart, name=chart_prefix + chart.name) for chart in chain(*groups)]
        return [
            downsample_heatmap(chart) if isinstance(chart, Heatmap) else chart for chart in charts
        ]

    market_section = Section(
        title=title,
        paragraphs=[*scenarios.describe_scenarios(result), *market.describe_market(result)],
        key_figures=[*market.list_market_figures(result), *scenarios.list_scenario_figures(result)],
        charts=collect_charts(
            scenarios.plot_scenarios(result),
            price_charts.plot_energy_charts(result),
            network_charts.plot_network(result),
            schedule_charts.plot_payments(result),
            schedule_charts.plot_schedule(result),
            storage_charts.plot_storage(result),
            price_charts.plot_other_series(result),
        ),
        tables=[*scenarios.tabulate_scenarios(result), *market.build_market_tables(result)],
    )
    quality_section = Section(
        title=f"Solution quality of {title}" if chart_prefix else "Solution quality",
        paragraphs=diagnostics.describe_solution_quality(result),
        key_figures=diagnostics.list_diagnostic_figures(result),
        charts=collect_charts(price_charts.plot_convergence(result)),
        tables=list(diagnostics.build_diagnostic_tables(result)),
    )
    if not result.rules:
        return [market_section, quality_section]
    rules_title = f"Pricing rules of {title}" if chart_prefix else "Pricing rules"
    rules_section = build_rules_section(result, rules_title)
    rules_section = evolve(rules_section, charts=collect_charts(rules_section.charts))
    return [market_section, rules_section, quality_section]
