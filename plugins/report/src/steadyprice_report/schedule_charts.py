"""Charts of a recovered schedule: dispatch and payments."""

import re
from collections.abc import Iterator, Mapping
from itertools import chain, cycle

import numpy as np

from steadyprice import Result
from steadyprice.case import Horizon
from steadyprice.protocols import Floats
from steadyprice_report.aggregates import PAYMENT_RELATIVE_TOLERANCE, stack_buses
from steadyprice_report.formatting import get_currency_label
from steadyprice_report.model import (
    BLUE,
    GREY,
    ORANGE,
    PALETTE,
    TEXT_COLOUR,
    BarChart,
    Chart,
    Curve,
    Heatmap,
    Plot,
)

type UnitSchedules = Mapping[str, Mapping[str, Floats]]

_MAX_RANKED_UNITS = 12
_COUPLINGS_LABEL = "(network and other couplings)"
_MIN_RUNNING_MW = 1e-6
_KIND_COLOURS = {
    "Thermal, always on": "#5c6670",
    "Renewable and other": "#7da844",
    "Other thermal": ORANGE,
    "Hydro valleys": BLUE,
    "Storage": "#7a5cc2",
    "Flexible demand": "#b5487f",
}
_CARRIER_COLOURS = {
    "storage|batter": "#7a5cc2",
    "nuclear": "#b5487f",
    "lignite|brown": "#8a6a4f",
    "coal": "#5c6670",
    r"gas|\bng\b|[co]cgt": ORANGE,
    "oil|diesel": "#c7452f",
    "hydro(?!gen)|river|water": BLUE,
    "wind": "#5fb2e0",
    "solar|pv": "#d9b526",
}


def classify_units(units: UnitSchedules, carriers: Mapping[str, str]) -> dict[str, str]:
    """Return each unit's group: its carrier or kind, or its name if a few units have no carrier."""
    if len(units) <= len(PALETTE) and not carriers:
        return {name: name for name in units}
    return {name: carriers.get(name) or _infer_unit_kind(series) for name, series in units.items()}


def _build_dispatch_layers(units: UnitSchedules, carriers: Mapping[str, str]) -> list[Curve]:
    """Return stacked curves by carrier, unit or kind of unit, the least variable at the bottom."""
    powers: dict[str, Floats] = {}
    for name, layer in classify_units(units, carriers).items():
        powers[layer] = powers.get(layer, 0.0) + units[name]["power"]
    by_energy = sorted(powers, key=lambda layer: -np.abs(powers[layer]).sum())
    layer_count = len(by_energy) if len(by_energy) <= len(PALETTE) else len(PALETTE) - 1
    colours = _assign_colours(by_energy[:layer_count])
    ordered = sorted(colours, key=lambda layer: _compute_variability(powers[layer]))
    layers = [Curve(layer, powers[layer], colours[layer], "stack") for layer in ordered]
    if other_powers := [powers[layer] for layer in by_energy[layer_count:]]:
        total = np.sum(other_powers, axis=0)
        layers.append(Curve(f"{len(other_powers)} others", total, GREY, "stack"))
    return layers


def _compute_variability(power: Floats) -> float:
    return float(power.std() / (np.abs(power).mean() or 1.0))


def _assign_colours(layers: list[str]) -> dict[str, str]:
    """Give each layer its conventional colour if that is unused, and otherwise any unused one."""
    assigned: dict[str, str] = {}
    for layer in layers:
        matches = (
            colour
            for pattern, colour in _CARRIER_COLOURS.items()
            if re.search(pattern, layer.casefold())
        )
        colour = _KIND_COLOURS.get(layer) or next(matches, None)
        if colour and colour not in assigned.values():
            assigned[layer] = colour
    unused = chain(
        [colour for colour in PALETTE if colour not in assigned.values()], cycle(PALETTE)
    )
    return {layer: assigned.get(layer) or next(unused) for layer in layers}


def _infer_unit_kind(series: Mapping[str, Floats]) -> str:
    """Infer a unit's kind from the names of its series."""
    if "on" in series:
        return "Thermal, always on" if (series["on"] > 0.5).all() else "Other thermal"
    if any(name.startswith("volume:") for name in series):
        return "Hydro valleys"
    if "level" in series:
        return "Storage"
    return "Flexible demand" if _get_power(series).sum() < 0 else "Renewable and other"


def plot_schedule(result: Result) -> Iterator[Chart]:
    """Yield the dispatch charts, if `result` has a schedule."""
    if result.schedule is None:
        return
    units = result.schedule.units
    running = {
        name: series
        for name, series in units.items()
        if np.abs(_get_power(series)).max() > _MIN_RUNNING_MW
    }
    names = sorted(running, key=lambda name: -_get_power(running[name]).sum())
    powers = np.array([_get_power(running[name]) for name in names])
    yield _plot_dispatch(result, _build_dispatch_layers(running, result.carriers))
    if len(names) > len(PALETTE) or (names and result.carriers):
        yield _plot_unit_outputs(names, powers, result.horizon)


def _get_power(series: Mapping[str, Floats]) -> Floats:
    """Return the series `power`, or zero for a plugin's unit that has none."""
    return series.get("power", np.zeros(1))


def _plot_dispatch(result: Result, layers: list[Curve]) -> Chart:
    demand = stack_buses(result, result.demand).sum(axis=0)
    return Plot(
        name="dispatch",
        title="Dispatch by fuel or carrier" if result.carriers else "Dispatch",
        caption="The units that run. Pumping, charging and flexible demand lie below zero.",
        value_title="Power (MW)",
        curves=[*layers, Curve("Forecast demand", demand, TEXT_COLOUR, "dots")],
        x=result.horizon,
    )


def _plot_unit_outputs(names: list[str], powers: Floats, horizon: Horizon) -> Chart:
    return Heatmap(
        name="units",
        title="Output of each unit",
        caption=f"The {len(names):,} running units, the largest first. Hover for the MW.",
        value_title="Output (% of the unit’s peak)",
        rows=names,
        row_title="Unit",
        values=np.round(100 * powers / np.abs(powers).max(axis=1, keepdims=True)),
        hover_values=(powers, "MW"),
        colour_range=(0, 100),
        horizon=horizon,
    )


def plot_payments(result: Result) -> Iterator[Chart]:
    """Yield the largest make-whole payments and the largest lost opportunity costs."""
    if result.settlement is None:
        return
    accounts = result.settlement.units
    value_title = f"Over the horizon ({get_currency_label(result)})"
    tolerance = PAYMENT_RELATIVE_TOLERANCE * abs(result.settlement.total.cost)
    payments = {name: account.make_whole for name, account in accounts.items()}
    if names := _select_largest(payments, tolerance):
        values = np.array([payments[name] for name in names])
        yield BarChart(
            name="make-whole",
            title="Largest make-whole payments",
            caption="Each covers a unit’s net loss on the schedule.",
            value_title=value_title,
            rows=names,
            curves=[Curve("Make-whole payment", values, ORANGE)],
        )
    lost_opportunities = {name: account.lost_opportunity for name, account in accounts.items()}
    upper_bounds = {name: account.lost_opportunity_bound for name, account in accounts.items()}
    coupling_loss = result.settlement.network_lost_opportunity
    lost_opportunities[_COUPLINGS_LABEL] = upper_bounds[_COUPLINGS_LABEL] = coupling_loss
    if names := _select_largest(lost_opportunities, tolerance):
        values = np.array([lost_opportunities[name] for name in names])
        bounds = np.array([upper_bounds[name] for name in names], float)
        curves = [Curve("Lost opportunity cost", values, BLUE)]
        if (bounds > values + 1e-6 * (1 + values.max())).any():
            curves.append(Curve("Its proven upper bound", bounds, GREY))
        yield BarChart(
            name="uplifts",
            title="Largest uplifts (lost opportunity costs)",
            caption="What each would gain at these prices by deviating from the schedule.",
            value_title=value_title,
            rows=names,
            curves=curves,
        )


def _select_largest(amounts: Mapping[str, float], tolerance: float) -> list[str]:
    names = (name for name, amount in amounts.items() if amount > tolerance)
    return sorted(names, key=lambda name: -amounts[name])[:_MAX_RANKED_UNITS]
