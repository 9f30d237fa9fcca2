"""Charts of reservoirs and storage units: their levels, and the value of what they store."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from attrs import evolve

from steadyprice import Result
from steadyprice.case import Horizon
from steadyprice.protocols import Floats
from steadyprice_report.formatting import get_currency_label
from steadyprice_report.model import (
    BLUE,
    MAX_CHART_VALUES,
    ORANGE,
    TEXT_COLOUR,
    Chart,
    Curve,
    Heatmap,
    Plot,
    get_colour,
)

_MAX_CURVES = 8
_MIN_VOLUME_RANGE_HM3 = 1e-6


class _Reservoir(NamedTuple):
    """The series of one reservoir. Volumes are in hm³."""

    label: str
    volume: Floats
    min_volume: Floats
    max_volume: Floats
    water_value: Floats
    value_per_mwh: Floats


def plot_storage(result: Result) -> Iterator[Chart]:
    """Yield the charts of the reservoirs, and then those of the storage units."""
    schedules = {} if result.schedule is None else result.schedule.units
    horizon = result.horizon
    if result.water_values:
        yield from _plot_reservoirs(result)
    else:
        volumes = {
            f"{unit}: {name.removeprefix('volume:')}": values
            for unit, series in schedules.items()
            for name, values in series.items()
            if name.startswith("volume:")
        }
        yield from _plot_levels("reservoirs", "Reservoir levels", "hm³", volumes, horizon)
    levels = {name: series["level"] for name, series in schedules.items() if "level" in series}
    yield from _plot_levels("storage", "Storage levels", "MWh", levels, horizon)
    caption = "What one more stored MWh is worth."
    yield from _plot_values(
        "storage-values", "Storage values", caption, result.storage_values, result
    )


def _list_reservoirs(result: Result) -> Iterator[_Reservoir]:
    """Yield each reservoir, with the volumes of the recovered schedule if there is one."""
    for valley, water_values in result.water_values.items():
        schedule = {} if result.schedule is None else result.schedule.units.get(valley, {})
        for name, values in water_values.items():
            state = result.reservoirs[valley][name]
            yield _Reservoir(
                label=name if name == valley else f"{valley}: {name}",
                volume=schedule.get(f"volume:{name}", state.volume),
                min_volume=state.min_volume,
                max_volume=state.max_volume,
                water_value=values,
                value_per_mwh=state.value_per_mwh,
            )


def _plot_reservoirs(result: Result) -> Iterator[Chart]:
    reservoirs = list(_list_reservoirs(result))
    caption = "Volumes at the end of each period, "
    if result.schedule is None:
        caption += "if each valley maximizes its profit at these prices."
    else:
        caption += "in the schedule."
    # First come the reservoirs whose limits cost the most, and then those that move most value.
    ranked = sorted(
        reservoirs,
        key=lambda reservoir: (
            -round(np.ptp(reservoir.water_value) * np.ptp(reservoir.volume)),
            -abs(reservoir.water_value).max() * np.ptp(reservoir.volume),
        ),
    )
    first, *others = ranked[: max(MAX_CHART_VALUES // result.horizon.periods, 1)]
    alternatives = [_plot_reservoir(other, caption, result) for other in others]
    alternatives.sort(key=lambda plot: plot.title)
    yield evolve(_plot_reservoir(first, caption, result), alternatives=alternatives)
    if len(reservoirs) == 1:
        return
    if rows := [reservoir for reservoir in reservoirs if _has_capacity(reservoir)]:
        volumes, lower, upper = np.array(
            [(row.volume, row.min_volume, row.max_volume) for row in rows]
        ).swapaxes(0, 1)
        min_volumes = lower.min(axis=1, keepdims=True)
        capacities = upper.max(axis=1, keepdims=True) - min_volumes
        yield Heatmap(
            name="reservoirs",
            title="Volumes between their limits",
            caption=f"{caption} Hover for the hm³.",
            value_title="Volume (% of its range)",
            rows=[row.label for row in rows],
            row_title="",
            values=np.round(100 * (volumes - min_volumes) / capacities),
            hover_values=(volumes, "hm³"),
            colour_range=(0, 100),
            horizon=result.horizon,
        )
    values = {row.label: row.value_per_mwh for row in reservoirs}
    values = {label: row for label, row in values.items() if np.isfinite(row).all()}
    caption = "Each water value, over the MWh that one hm³ generates from there downstream."
    yield from _plot_values("water-values", "Water values per MWh", caption, values, result)


def _has_capacity(reservoir: _Reservoir) -> bool:
    return bool(reservoir.max_volume.max() - reservoir.min_volume.min() > _MIN_VOLUME_RANGE_HM3)


def _plot_reservoir(reservoir: _Reservoir, caption: str, result: Result) -> Plot:
    # The margin keeps the water value apart from the limits, and hides its solver error.
    values = reservoir.water_value
    margin = max(0.3 * np.ptp(values), 0.02 * abs(values).max()) or 1.0
    return Plot(
        name="reservoir",
        title=f"Volume and water value of {reservoir.label}",
        caption=caption,
        value_title="Volume (hm³)",
        secondary_title=f"Water value ({get_currency_label(result)} per hm³)",
        secondary_range=(float(values.min() - margin), float(values.max() + margin)),
        curves=[
            Curve("Volume", reservoir.volume, BLUE),
            Curve("Minimum volume", reservoir.min_volume, TEXT_COLOUR, "dots"),
            Curve("Maximum volume", reservoir.max_volume, TEXT_COLOUR, "dots"),
            Curve("Water value (right axis)", reservoir.water_value, ORANGE, is_secondary=True),
        ],
        x=result.horizon,
    )


def _build_curves(series: Mapping[str, Floats]) -> list[Curve]:
    return [Curve(label, series[label], get_colour(index)) for index, label in enumerate(series)]


def _plot_values(
    name: str, title: str, caption: str, values: Mapping[str, Floats], result: Result
) -> Iterator[Chart]:
    """Plot a few series of values per MWh as curves, and more as a heatmap."""
    value_title = f"Value ({get_currency_label(result)} per MWh)"
    if len(values) > _MAX_CURVES:
        matrix = np.array(list(values.values()))
        low, high = np.percentile(matrix, (10, 90)).tolist()
        yield Heatmap(
            name=name,
            title=title,
            caption=f"{caption} The colours span the 10th to the 90th percentile.",
            value_title=value_title,
            rows=list(values),
            row_title="",
            values=matrix,
            colour_range=(low, high) if low < high else None,
            horizon=result.horizon,
        )
    elif values:
        yield Plot(
            name=name,
            title=title,
            caption=caption,
            value_title=value_title,
            curves=_build_curves(values),
            x=result.horizon,
        )


def _plot_levels(
    name: str, title: str, measure: str, levels: Mapping[str, Floats], horizon: Horizon
) -> Iterator[Chart]:
    """Plot a few levels as curves if their changes are visible, and otherwise as a heatmap."""
    if not levels:
        return
    values = np.array(list(levels.values()))
    ranges = np.ptp(values, axis=1, keepdims=True)
    if len(levels) <= _MAX_CURVES and ranges.max() >= 0.1 * values.max():
        yield Plot(
            name=name,
            title=title,
            caption="At the end of each period.",
            value_title=f"Level ({measure})",
            curves=_build_curves(levels),
            x=horizon,
        )
        return
    above_minimum = values - values.min(axis=1, keepdims=True)
    yield Heatmap(
        name=name,
        title=title,
        caption=f"Each row is scaled from its minimum to its maximum. Hover for the {measure}.",
        value_title="Level (% of its range)",
        rows=list(levels),
        row_title="",
        values=np.round(100 * above_minimum / np.maximum(ranges, 1e-6)),
        hover_values=(values, measure),
        colour_range=(0, 100),
        horizon=horizon,
    )
