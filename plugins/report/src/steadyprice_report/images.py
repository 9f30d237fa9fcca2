"""Renders charts as PNG or SVG with Matplotlib, which needs no browser."""

import io
import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from steadyprice.case import Horizon
from steadyprice_report.model import (
    BAND_OPACITY,
    BarChart,
    Chart,
    Curve,
    Heatmap,
    NetworkMap,
    Plot,
    choose_period_ticks,
    format_period_axis_title,
    truncate_name,
)

_MAX_ROW_LABELS = 20


def render_image(chart: Chart, image_format: str) -> bytes:
    """Return the content of a `png` or `svg` file."""
    with matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none"}):
        figure = Figure(figsize=(9, 4.2), dpi=150, layout="constrained")
        axes = figure.add_subplot()
        axes.set_title(chart.title, loc="left", fontweight="bold")
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
        match chart:
            case Plot():
                _draw_plot(axes, chart)
            case Heatmap():
                _draw_heatmap(axes, chart)
            case BarChart():
                _draw_bar_chart(axes, chart)
            case NetworkMap():
                _draw_map(axes, chart)
        content = io.BytesIO()
        figure.savefig(content, format=image_format)
    return content.getvalue()


def _draw_plot(axes: Axes, plot: Plot) -> None:
    if isinstance(plot.x, Horizon):
        _draw_by_period(axes, [curve for curve in plot.curves if not curve.is_secondary], plot.x)
        if plot.secondary_title:
            right_axes = axes.twinx()
            right_axes.set_ylim(plot.secondary_range)
            right_axes.spines["top"].set_visible(False)
            right_axes.set_ylabel(plot.secondary_title)
            secondary_curves = [curve for curve in plot.curves if curve.is_secondary]
            _draw_by_period(right_axes, secondary_curves, plot.x)
    else:
        for curve in plot.curves:
            if curve.style == "points":
                is_finite = np.isfinite(curve.y)
                points = plot.x[is_finite], curve.y[is_finite]
                axes.plot(*points, "o-", color=curve.colour, fillstyle="none", markeredgewidth=2)
            elif curve.x is None:
                axes.plot(plot.x, curve.y, "o-", color=curve.colour, markersize=4)
            else:
                axes.step(curve.x, curve.y, where="post", color=curve.colour)
        axes.set_xlabel(plot.x_title)
    axes.set_ylabel(plot.value_title)
    if plot.value_range is not None:
        axes.set_ylim(plot.value_range)
    if plot.x_logarithmic:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
    if plot.logarithmic and any(np.isfinite(curve.y).any() for curve in plot.curves):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:.0e}")  # The default labels need mathtext.
        axes.minorticks_off()
    axes.grid(axis="y", color="#e8ecf0")
    _draw_legend(axes, plot.curves)


def _draw_by_period(axes: Axes, curves: Sequence[Curve], horizon: Horizon) -> None:
    edges = np.arange(horizon.periods + 1) + 0.5
    above, below = np.zeros((2, horizon.periods))
    for curve in curves:
        if curve.style == "stack":
            for stack, layer in ((above, np.maximum(curve.y, 0)), (below, np.minimum(curve.y, 0))):
                top = stack + layer
                axes.stairs(top, edges, baseline=stack.copy(), fill=True, color=curve.colour)
                stack[:] = top
        elif curve.lower is not None:
            band_style: dict[str, Any] = {
                "fill": True,
                "color": curve.colour,
                "alpha": BAND_OPACITY,
            }
            axes.stairs(curve.y, edges, baseline=curve.lower, **band_style)
        else:
            style = ":" if curve.style == "dots" else "-"
            axes.stairs(curve.y, edges, baseline=None, color=curve.colour, lw=1.7, ls=style)
    _label_periods(axes, horizon)


def _draw_heatmap(axes: Axes, heatmap: Heatmap) -> None:
    image = axes.imshow(
        heatmap.values,
        cmap=LinearSegmentedColormap.from_list(heatmap.name, list(heatmap.colours)),
        clim=heatmap.colour_range,
        aspect="auto",
        interpolation="nearest",
        extent=(0.5, heatmap.horizon.periods + 0.5, len(heatmap.rows) - 0.5, -0.5),
    )
    axes.figure.colorbar(image, label=heatmap.value_title)
    axes.set_ylabel(heatmap.row_title)
    _label_rows(axes, heatmap.rows)
    _label_periods(axes, heatmap.horizon)


def _draw_bar_chart(axes: Axes, chart: BarChart) -> None:
    height = 0.8 / len(chart.curves)
    for index, curve in enumerate(chart.curves):
        positions = np.arange(len(chart.rows)) - 0.4 + (index + 0.5) * height
        axes.barh(positions, curve.y, height, color=curve.colour)
    axes.invert_yaxis()
    if chart.value_range is not None:
        axes.set_xlim(chart.value_range)
    axes.set_xlabel(chart.value_title)
    _label_rows(axes, chart.rows)
    _draw_legend(axes, chart.curves)


def _draw_map(axes: Axes, chart: NetworkMap) -> None:
    for points, colour, width in chart.build_polylines():
        axes.plot(*points.T, color=colour, linewidth=0.7 * width, zorder=1)
    colour_map = LinearSegmentedColormap.from_list(chart.name, list(chart.colours))
    x, y = chart.coordinates.T
    markers = axes.scatter(
        x, y, s=chart.marker_size**2 / 5, c=chart.values, cmap=colour_map, zorder=2
    )
    axes.figure.colorbar(markers, label=chart.value_title)
    axes.set_aspect(chart.aspect_ratio, adjustable="datalim")
    axes.set(xlabel="Longitude", ylabel="Latitude")


def _label_periods(axes: Axes, horizon: Horizon) -> None:
    ticks = choose_period_ticks(horizon)
    labels = [
        truncate_name(horizon.labels[period - 1]) if horizon.labels else str(period)
        for period in ticks
    ]
    axes.set_xticks(ticks, labels)
    axes.set_xlim(0.5, horizon.periods + 0.5)
    axes.set_xlabel(format_period_axis_title(horizon))


def _label_rows(axes: Axes, rows: Sequence[str]) -> None:
    ticks = range(0, len(rows), math.ceil(len(rows) / _MAX_ROW_LABELS))
    axes.set_yticks(ticks, [truncate_name(rows[index]) for index in ticks], fontsize=8)


def _draw_legend(axes: Axes, curves: Sequence[Curve]) -> None:
    styles: dict[str, Any] = {"stack": {"linewidth": 7}, "dots": {"linestyle": ":"}}
    styles["band"] = {"linewidth": 7, "alpha": BAND_OPACITY}
    handles = [
        Line2D([], [], color=curve.colour, **styles.get(curve.style, {})) for curve in curves
    ]
    names = [truncate_name(curve.name) for curve in curves]
    axes.figure.legend(handles, names, loc="outside lower center", ncols=4, frameon=False)
