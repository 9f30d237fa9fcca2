"""Charts of the network: the map, nodal prices, congestion rents and line loading."""

from collections.abc import Iterator

import numpy as np

from steadyprice import Result
from steadyprice_report.aggregates import (
    compute_congestion_rents,
    get_flows,
    list_bus_names,
    stack_buses,
)
from steadyprice_report.formatting import format_price_title, get_currency_label
from steadyprice_report.model import (
    ORANGE,
    BarChart,
    Chart,
    Curve,
    Heatmap,
    NetworkMap,
    Plot,
    get_colour,
)

_MAX_BUS_CURVES = 6
_MIN_PLOTTED_LINES = 8
_MAX_RANKED_RENTS = 12


def plot_network(result: Result) -> Iterator[Chart]:
    """Yield the network charts for which `result` has data."""
    rents = compute_congestion_rents(result)
    yield from _plot_map(result, rents)
    yield from _plot_bus_prices(result)
    yield from _plot_rents(result, rents)
    yield from _plot_line_loading(result, rents)


def _plot_map(result: Result, rents: dict[str, float]) -> Iterator[Chart]:
    buses = result.names_of("energy")
    coordinates = result.coordinates
    located_buses = [name for name in buses if name in coordinates]
    if len({coordinates[name] for name in located_buses}) < 2:
        return
    means = {name: float(result.prices[name].mean()) for name in located_buses}
    median = np.median(list(means.values()))
    # Outliers are drawn last, so that they are visible where markers overlap.
    located_buses.sort(key=lambda name: abs(means[name] - median))
    uncongested: list[object] = []
    congested: list[object] = []
    for name, branch in result.branches.items():
        if branch.source in coordinates and branch.target in coordinates:
            group = congested if name in rents else uncongested
            group.append((coordinates[branch.source], coordinates[branch.target]))
    caption = "The mean over time. Lines and links with a congestion rent are red."
    if unlocated_count := len(buses) - len(located_buses):
        caption += f" Buses without coordinates are omitted: {unlocated_count:,}."
    yield NetworkMap(
        name="map",
        title="Mean price at each bus",
        caption=caption,
        value_title=format_price_title(result),
        names=[name.removeprefix("energy:") for name in located_buses],
        coordinates=np.array([coordinates[name] for name in located_buses]),
        values=np.array([means[name] for name in located_buses]),
        branches=np.array(uncongested, float).reshape(-1, 2, 2),
        highlighted_branches=np.array(congested, float).reshape(-1, 2, 2),
    )


def _plot_bus_prices(result: Result) -> Iterator[Chart]:
    names = list_bus_names(result)
    prices = stack_buses(result, result.prices)
    if 1 < len(names) <= _MAX_BUS_CURVES:
        yield Plot(
            name="buses",
            title="Prices by bus",
            caption="Nodal prices differ where the network has congestion or losses.",
            value_title=format_price_title(result),
            curves=[Curve(name, prices[row], get_colour(row)) for row, name in enumerate(names)],
            x=result.horizon,
        )
    elif len(names) > 1:
        order = np.argsort(-prices.mean(axis=1).round(4), kind="stable")
        yield Heatmap(
            name="buses",
            title="Prices by bus",
            caption=f"The {len(names):,} buses, in descending order of mean price.",
            value_title=format_price_title(result),
            rows=[names[row] for row in order],
            row_title="Bus",
            values=prices[order],
            horizon=result.horizon,
        )


def _plot_rents(result: Result, rents: dict[str, float]) -> Iterator[Chart]:
    if names := list(rents)[:_MAX_RANKED_RENTS]:
        yield BarChart(
            name="rents",
            title="Largest congestion rents",
            caption="For a line, its shadow price times its flow, including contingencies. "
            "For a link, the value of the energy delivered minus that of the energy withdrawn.",
            value_title=f"Rent over the horizon ({get_currency_label(result)})",
            rows=names,
            curves=[Curve("Rent", np.array([rents[name] for name in names]), ORANGE)],
        )


def _plot_line_loading(result: Result, rents: dict[str, float]) -> Iterator[Chart]:
    flows = get_flows(result)
    loading = {
        name: 100 * np.abs(flows[name]) / np.where(limit > 0, limit, np.nan)
        for name, limit in result.flow_limits.items()
        if name in flows
    }
    if not loading:
        return
    saturated_periods = {name: int((percent >= 99.9).sum()) for name, percent in loading.items()}

    def rank_line(name: str) -> tuple[float, ...]:
        rent = rents.get(name, -np.inf)
        return -rent, -saturated_periods[name], -np.nansum(loading[name])

    congested_count = sum(name in rents or saturated_periods[name] > 0 for name in loading)
    plotted_lines = sorted(loading, key=rank_line)[: max(congested_count, _MIN_PLOTTED_LINES)]
    saturated_count = sum(map(bool, saturated_periods.values()))
    sentences = [
        f"Of {len(loading):,} with a limit, {saturated_count:,} reach it in some period.",
        "The highest rents come first." if rents else "The most loaded come first.",
        f"Flows are those of the {'schedule' if result.schedule else 'convexified solution'}.",
    ]
    if any(limit.outage is not None for limit in result.binding_limits):
        sentences.append("Post-contingency limits are in a table below.")
    yield Heatmap(
        name="congestion",
        title="Line loading",
        caption=" ".join(sentences),
        value_title="Flow (% of the limit)",
        rows=plotted_lines,
        row_title="Line or link",
        values=np.array([loading[name] for name in plotted_lines]),
        horizon=result.horizon,
        colours=("#fdf8f1", "#fcefdc", "#f9dfb8", "#f2bb76", "#b5321c"),
        colour_range=(0, 100),
    )
