"""Charts of the prices, the demand and the convergence of the dual solve."""

from collections.abc import Iterator, Mapping

import numpy as np

from steadyprice import Result, format_amount
from steadyprice.case import Horizon
from steadyprice.protocols import Floats
from steadyprice_report.aggregates import (
    compute_system_price,
    get_system_series,
    has_demand_shift,
    is_long,
    list_price_explanations,
    stack_buses,
)
from steadyprice_report.formatting import format_price_title
from steadyprice_report.model import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALETTE,
    Chart,
    Curve,
    Heatmap,
    Plot,
    get_colour,
)

_MIN_PLOTTED_FRACTION = 1e-12
"""A smaller fraction of the dual value is rounding error, and leaves a gap in the chart."""


def plot_energy_charts(result: Result) -> Iterator[Chart]:
    """Yield the charts of the energy price for which `result` has data."""
    # Otherwise the fan of the scenarios' prices has the only curve of this chart.
    if not result.scenarios or result.plain or len(result.names_of("energy")) > 1:
        yield _plot_energy_prices(result)
    if is_long(result):
        yield _plot_duration_curve(result)
    if result.sweep:
        yield from _plot_sweep(result)


def plot_other_series(result: Result) -> Iterator[Chart]:
    """Yield the charts of reserve prices, commodity prices and the demand."""
    yield from _plot_reserve_prices(result)
    yield from _plot_commodity_prices(result)
    yield from _plot_demand(result)


def plot_price_comparison(results: Mapping[str, Result]) -> Chart:
    """Overlay the energy prices of several results, given by title."""
    horizons = {result.horizon for result in results.values()}
    period_count = max(horizon.periods for horizon in horizons)
    curves = []
    for index, (title, result) in enumerate(results.items()):
        prices = np.full(period_count, np.nan)
        prices[: result.horizon.periods] = compute_system_price(result, result.prices)
        curves.append(Curve(title, prices, get_colour(index)))
    value_title, *other_titles = {format_price_title(result) for result in results.values()}
    if other_titles:
        value_title = "Price (each result’s currency per MWh)"
    period_hours = {horizon.hours for horizon in horizons}
    horizon = horizons.pop() if len(horizons) == 1 else Horizon(period_count, min(period_hours))
    return Plot(
        name="compared",
        title="Energy prices",
        caption="On a network, each curve is the demand-weighted mean over buses.",
        value_title=value_title,
        curves=curves,
        x=horizon if len(period_hours) == 1 else np.arange(1.0, period_count + 1),
        x_title="Period (their lengths differ between results)",
    )


def _plot_energy_prices(result: Result) -> Chart:
    bus_prices = stack_buses(result, result.prices)
    system_prices = compute_system_price(result, result.prices)
    caption = "Hover over a period for its values. Drag to zoom, and double-click to zoom out."
    curves = list(_build_price_bands(result, system_prices))
    if result.plain is not None:
        plain_prices = compute_system_price(result, result.plain.prices)
        curves.append(Curve("Unstabilized", plain_prices, ORANGE))
    if len(bus_prices) > 1:
        caption = "The demand-weighted mean over buses."
        curves.append(Curve("Highest nodal price", bus_prices.max(axis=0), GREY, "dots"))
        curves.append(Curve("Lowest nodal price", bus_prices.min(axis=0), GREEN, "dots"))
    name = "Stabilized" if result.pipeline.stabilizers else "Energy price"
    curves.append(Curve(name, system_prices, BLUE, hover_texts=list_price_explanations(result)))
    return Plot(
        name="prices",
        title="Energy prices",
        caption=caption,
        value_title=format_price_title(result),
        curves=curves,
        x=result.horizon,
    )


def _build_price_bands(result: Result, prices: Floats) -> Iterator[Curve]:
    """Yield the ensemble's band and the ranges of optimal prices around the system's `prices`."""
    series = get_system_series(result)
    if band := result.ensemble.get(series):
        name = f"Ensemble of {len(result.members)}"
        if result.unpriced_members:
            name += f" ({len(result.unpriced_members)} unpriced)"
        yield build_band(name, band.low, band.high, GREEN, prices)
    if price_range := result.price_ranges.get(series):
        name = "Optimal prices"
        if result.range_status != "tight":
            name += " (outer bounds)"
        yield build_band(name, price_range.low, price_range.high, BLUE, prices)


def build_band(name: str, lower: Floats, upper: Floats, colour: str, prices: Floats) -> Curve:
    """Return a band clipped to the scale of `prices`. Its hover texts have the true limits."""
    scale = float(np.abs(prices).mean())

    def format_limit(price: float) -> str:
        return "no limit" if np.isinf(price) else format_amount(price, scale)

    margin = max(float(np.ptp(prices)), scale) or 1.0
    clipped = np.clip([lower, upper], prices.min() - margin, prices.max() + margin)
    hover_texts = [
        f"{format_limit(low)} to {format_limit(high)}"
        for low, high in zip(lower, upper, strict=True)
    ]
    return Curve(name, clipped[1], colour, "band", hover_texts, lower=clipped[0])


def _plot_sweep(result: Result) -> Iterator[Chart]:
    rows = result.sweep
    weight_labels = ["no stabilizer", *(f"alpha = {row.alpha:g}" for row in rows)]
    prices_by_weight = [result.prices, *(row.prices for row in rows)]
    losses = 100 * np.array([0.0, *(row.loss for row in rows)])
    yield Plot(
        name="trade-off",
        title="Dual value lost against variation removed",
        caption="Each point is one weight. Good weights lie just before the curve turns upward.",
        value_title="Loss (% of the unstabilized dual value)",
        curves=[Curve(rows[0].stabilizer, losses, BLUE, hover_texts=weight_labels)],
        x=100 * np.array([0.0, *(row.gain for row in rows)]),
        x_title="Total variation removed (%)",
    )
    yield Heatmap(
        name="prices-by-weight",
        title="Energy prices at each weight",
        caption=f"Unstabilized in the top row, and stabilized by {rows[0].stabilizer} below it.",
        value_title=format_price_title(result),
        rows=weight_labels,
        row_title="Weight",
        values=np.array([compute_system_price(result, prices) for prices in prices_by_weight]),
        horizon=result.horizon,
    )


def _plot_duration_curve(result: Result) -> Chart:
    x = np.linspace(0, 100, result.horizon.periods + 1)

    def build_curve(name: str, prices: Floats, colour: str) -> Curve:
        return Curve(name, np.append(np.sort(prices)[::-1], prices.min()), colour, x=x)

    curves = [build_curve("Energy price", compute_system_price(result, result.prices), BLUE)]
    bus_prices = stack_buses(result, result.prices)
    if len(bus_prices) > 1:
        curves.insert(0, build_curve("Highest nodal price", bus_prices.max(axis=0), GREY))
    return Plot(
        name="duration",
        title="Price duration curve",
        caption="The share of the time in which the price reaches each level.",
        value_title=format_price_title(result),
        curves=curves,
        x=x,
        x_title="Share of the time (%)",
    )


def _plot_commodity_prices(result: Result) -> Iterator[Chart]:
    """Yield one chart for each unit of measure, with the highest-priced commodities."""
    prices = result.prices
    names_by_measure: dict[str, list[str]] = {}
    for name in sorted(result.names_of("commodity"), key=lambda name: -abs(prices[name]).max()):
        names_by_measure.setdefault(result.series[name].measure, []).append(name)
    for number, (measure, names) in enumerate(names_by_measure.items(), 1):
        caption = f"The shadow price: the cost that one more {measure} would save."
        if len(names) > len(PALETTE):
            caption += f" These are the highest {len(PALETTE)} of {len(names):,}."
        yield Plot(
            name=f"commodities-{number}",
            title="Prices of budgets and other commodities",
            caption=caption,
            value_title=format_price_title(result, measure),
            curves=[
                Curve(name, prices[name], colour)
                for name, colour in zip(names, PALETTE, strict=False)
            ],
            x=result.horizon,
        )


def _plot_reserve_prices(result: Result) -> Iterator[Chart]:
    if names := [name for name in result.names_of("reserve") if result.demand[name].any()]:
        yield Plot(
            name="reserves",
            title="Reserve prices",
            caption="The cost of one more MW of requirement for one hour.",
            value_title=format_price_title(result),
            curves=[
                Curve(name, result.prices[name], get_colour(index))
                for index, name in enumerate(names, 2)  # The first two colours mean energy.
            ],
            x=result.horizon,
        )


def _plot_demand(result: Result) -> Iterator[Chart]:
    demand = stack_buses(result, result.demand).sum(axis=0)
    shift = stack_buses(result, result.demand_shift).sum(axis=0)
    is_shifted = has_demand_shift(result)
    caption = "The prices are those of this demand."
    curves = [Curve("Forecast", demand, BLUE)]
    if is_shifted:
        caption = "The stabilized prices are those of the shifted demand."
        curves = [Curve("Forecast", demand, ORANGE), Curve("Shifted", demand - shift, BLUE)]
    yield Plot(
        name="demand",
        title="Demand",
        caption=caption,
        value_title="Demand (MW)",
        curves=curves,
        x=result.horizon,
    )
    if is_shifted:
        yield Plot(
            name="demand-shift",
            title="Demand shift",
            caption="The forecast minus the shifted demand, summed over buses.",
            value_title="Shift (MW)",
            curves=[Curve("Shift", shift, BLUE, "stack")],
            x=result.horizon,
        )


def plot_convergence(result: Result) -> Iterator[Chart]:
    """Yield the convergence chart, if `result` has an iteration history."""
    history = result.history
    if not history:
        return

    def normalize_amounts(amounts: Floats | list[float | None]) -> Floats:
        fractions = np.abs(np.array(amounts, float) / (result.estimate or 1))
        return np.where(fractions > _MIN_PLOTTED_FRACTION, fractions, np.nan)

    restarts = [index for index in range(1, len(history)) if history[index].step == "start"]
    phases = np.split(np.array([iteration.estimate for iteration in history]), restarts)
    distances = normalize_amounts(np.concatenate([values - values[-1] for values in phases]))
    predicted = normalize_amounts([iteration.predicted for iteration in history])
    oracle_errors = [iteration.oracle_error for iteration in history]
    relative_errors = normalize_amounts(oracle_errors)
    hover_texts = [
        f"{iteration.step} step{', noisy' if iteration.noisy else ''}" for iteration in history
    ]
    curves = [
        Curve("Distance to the final dual value", distances, BLUE, hover_texts=hover_texts),
        Curve("Predicted increase", predicted, GREEN),
    ]
    if None not in oracle_errors and np.isnan(relative_errors).all():
        caption = "The oracles were exact in every iteration."
    else:
        caption = "Progress below the oracle error cannot be distinguished from noise."
        curves.append(Curve("Oracle error", relative_errors, ORANGE))
    if restarts:
        caption += f" The run had {len(phases)} dual solves, each with its own final value."
    yield Plot(
        name="convergence",
        title="Convergence",
        caption=caption,
        value_title="Fraction of the dual value",
        curves=curves,
        x=np.arange(1.0, len(history) + 1),
        x_title="Iteration",
        logarithmic=True,
    )
