"""Converts charts to plotly.js figures, without plotly's Python package, which imports slowly."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from steadyprice.case import Horizon
from steadyprice.protocols import Floats
from steadyprice_report.model import (
    BAND_OPACITY,
    TEXT_COLOUR,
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

type Json = dict[str, Any]
_NUMBER_FORMAT = ",.7~r"
_MAX_ROW_LABELS = 24
_MAX_BARS = 200
_MARKER_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "triangle-down")
_SECONDARY_AXIS = {
    "overlaying": "y",
    "side": "right",
    "tickmode": "auto",
    "showgrid": False,
    "zeroline": False,
}


def build_figure(chart: Chart) -> Json:
    """Return the `data` and `layout` of a chart, and the figures of any `alternatives`."""
    match chart:
        case Plot():
            data, layout = _build_plot(chart)
        case Heatmap():
            data, layout = _build_heatmap(chart)
        case BarChart():
            data, layout = _build_bar_chart(chart)
        case NetworkMap():
            data, layout = _build_map(chart)
    style = {
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": TEXT_COLOUR},
        "margin": {"l": 70, "r": 20, "t": 36, "b": 50, "pad": 4},
        "legend": {"orientation": "h", "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "showlegend": not isinstance(chart, Heatmap | NetworkMap),
        "hoverlabel": {"namelength": -1},
        "height": 380,
    }
    figure: Json = {"data": data, "layout": style | layout}
    if isinstance(chart, Plot) and chart.alternatives:
        figure["alternatives"] = list(map(build_figure, chart.alternatives))
    return figure


def _build_plot(plot: Plot) -> tuple[list[Json], Json]:
    if isinstance(plot.x, Horizon):
        data = [trace for curve in plot.curves for trace in _build_period_traces(curve)]
        x_axis = _build_period_axis(plot.x)
    else:
        data = [_build_point_trace(curve, plot.x, index) for index, curve in enumerate(plot.curves)]
        x_axis = _build_axis(plot.x_title)
    y_axis = _build_value_axis(plot)
    if plot.logarithmic:
        y_axis |= {"type": "log", "dtick": 1, "exponentformat": "power", "hoverformat": ".2e"}
    has_stack = any(curve.style == "stack" for curve in plot.curves)
    bar_layout = {"barmode": "relative" if has_stack else "overlay", "bargap": 0}
    if plot.x_logarithmic:
        x_axis |= {"type": "log", "dtick": "D2", "minorloglabels": "complete"}
    has_points = any(curve.style == "points" for curve in plot.curves)
    hover_mode = "closest" if has_points else "x unified"
    layout: Json = {"xaxis": x_axis, "yaxis": y_axis, "hovermode": hover_mode} | bar_layout
    if plot.secondary_title:
        layout["yaxis2"] = _build_axis(plot.secondary_title) | _SECONDARY_AXIS
        layout["yaxis2"]["range"] = plot.secondary_range
    return data, layout


def _build_period_traces(curve: Curve) -> list[Json]:
    if curve.lower is not None:
        return [_build_band_trace(curve, curve.lower)]
    if curve.style == "stack" and len(curve.y) > _MAX_BARS:
        return _build_area_traces(curve)
    return [_build_step_trace(curve) | ({"yaxis": "y2"} if curve.is_secondary else {})]


def _build_area_traces(curve: Curve) -> list[Json]:
    """Draw a long stack as one area above zero and one below, instead of a bar per period."""
    sides = {"above": curve.y.clip(min=0), "below": curve.y.clip(max=0)}
    return [
        {
            "name": _format_label(curve),
            "legendgroup": _format_label(curve),
            "showlegend": number == 0,
            "x0": 1,
            "dx": 1,
            "y": _to_float32(sides[side]),
            "stackgroup": side,
            "fillcolor": curve.colour,
            "line": {"width": 0, "shape": "hvh", "color": curve.colour},
        }
        for number, side in enumerate(side for side in sides if sides[side].any())
    ]


def _build_step_trace(curve: Curve) -> Json:
    if curve.style == "stack":
        return _build_bar_trace(curve) | {"x0": 1, "dx": 1, "y": _to_float32(curve.y)}
    # An extra point at each edge, without a tooltip, gives the outer steps their full width.
    period_count = len(curve.y)
    dash_style = {"dash": "dot", "width": 1.5} if curve.style == "dots" else {}
    return {
        "name": _format_label(curve),
        "x": [0.5, *range(1, period_count + 1), period_count + 0.5],
        "y": _to_float32(np.pad(curve.y, 1, "edge")),
        "hoverinfo": ["skip", *["all"] * period_count, "skip"],
        "mode": "lines",
        "line": {"color": curve.colour, "shape": "hvh"} | dash_style,
    } | (
        {"hovertext": ["", *map(_wrap_hover_text, curve.hover_texts), ""]}
        if curve.hover_texts
        else {}
    )


def _build_band_trace(curve: Curve, lower: Floats) -> Json:
    return _build_bar_trace(curve) | {
        "x0": 1,
        "dx": 1,
        "base": _to_float32(lower),
        "y": _to_float32(curve.y - lower),
        "opacity": BAND_OPACITY,
        "marker": {"color": curve.colour, "line": {"width": 0}},
        "hovertext": [_escape_text(text) for text in curve.hover_texts],
        "hovertemplate": f"{_format_label(curve)} : %{{hovertext}}<extra></extra>",
    }


def _wrap_hover_text(text: str) -> str:
    return "".join(f"<br>{_escape_text(line)}" for line in textwrap.wrap(text, 56))


def _build_point_trace(curve: Curve, x: Floats, index: int) -> Json:
    is_step = curve.x is not None and len(curve.x) > 1
    # Open markers of different shapes stay visible where points coincide.
    symbol = f"{_MARKER_SYMBOLS[index % len(_MARKER_SYMBOLS)]}-open"
    marker = {"symbol": symbol, "size": 13, "line": {"width": 2.5}}
    return {
        "name": _format_label(curve),
        "x": _to_float32(x if curve.x is None else curve.x),
        "y": _to_float32(curve.y),
        "hovertext": [_escape_text(text) for text in curve.hover_texts],
        "mode": "lines" if is_step else "lines+markers",
        "line": {"color": curve.colour, "shape": "hv" if is_step else "linear"},
    } | ({"marker": marker, "connectgaps": True} if curve.style == "points" else {})


def _build_bar_trace(curve: Curve) -> Json:
    return {"type": "bar", "name": _format_label(curve), "marker": {"color": curve.colour}}


def _build_heatmap(heatmap: Heatmap) -> tuple[list[Json], Json]:
    trace: Json = {
        "type": "heatmap",
        "z": _to_float32(heatmap.values),
        "x0": 1,
        "dx": 1,
    } | _build_colour_scale(heatmap)
    if heatmap.colour_range is not None:
        trace["zmin"], trace["zmax"] = heatmap.colour_range
    hover_value = f"%{{z:{_NUMBER_FORMAT}}}"
    if heatmap.hover_values is not None:
        trace["customdata"] = _to_float32(heatmap.hover_values[0])
        unit = _escape_text(heatmap.hover_values[1])
        hover_value = f"%{{customdata:{_NUMBER_FORMAT}}} {unit}"
    trace["hovertemplate"] = f"%{{y}}<br>%{{x}}: <b>{hover_value}</b><extra></extra>"
    layout = {
        "xaxis": _build_period_axis(heatmap.horizon),
        "yaxis": _build_row_axis(heatmap.rows, heatmap.row_title),
        "height": 130 + 22 * min(max(len(heatmap.rows), 7), _MAX_ROW_LABELS),
    }
    return [trace], layout


def _build_bar_chart(chart: BarChart) -> tuple[list[Json], Json]:
    horizontal = {"orientation": "h", "y0": 0, "dy": 1}
    data = [
        _build_bar_trace(curve) | horizontal | {"x": _to_float32(curve.y)} for curve in chart.curves
    ]
    layout = {
        "xaxis": _build_value_axis(chart),
        "yaxis": _build_row_axis(chart.rows, ""),
        "hovermode": "y unified",
        "height": 130 + max(28, 7 * len(chart.curves)) * max(len(chart.rows), 3),
    }
    return data, layout


def _build_map(chart: NetworkMap) -> tuple[list[Json], Json]:
    branch_traces = [
        {
            "x": _to_float32(points[:, 0]),
            "y": _to_float32(points[:, 1]),
            "mode": "lines",
            "line": {"color": colour, "width": width},
            "hoverinfo": "skip",
        }
        for points, colour, width in chart.build_polylines()
    ]
    bus_trace = {
        "x": _to_float32(chart.coordinates[:, 0]),
        "y": _to_float32(chart.coordinates[:, 1]),
        "mode": "markers",
        "text": [_escape_text(name) for name in chart.names],
        "marker": {"color": _to_float32(chart.values), "size": chart.marker_size}
        | _build_colour_scale(chart),
        "hovertemplate": f"%{{text}}: <b>%{{marker.color:{_NUMBER_FORMAT}}}</b><extra></extra>",
    }
    no_grid = {"zeroline": False, "showgrid": False}
    y_axis = (
        _build_axis("Latitude") | no_grid | {"scaleanchor": "x", "scaleratio": chart.aspect_ratio}
    )
    layout = {"xaxis": _build_axis("Longitude") | no_grid, "yaxis": y_axis, "height": 560}
    return [*branch_traces, bus_trace], layout | {"hovermode": "closest"}


def _build_colour_scale(chart: Heatmap | NetworkMap) -> Json:
    stops = np.linspace(0, 1, len(chart.colours)).tolist()
    return {
        "colorscale": list(zip(stops, chart.colours, strict=True)),
        "colorbar": {
            "title": {"text": _escape_text(chart.value_title), "side": "right"},
            "thickness": 14,
        },
    }


def _build_axis(title: str) -> Json:
    return {
        "title": {"text": _escape_text(title), "standoff": 10},
        "automargin": True,
        "gridcolor": "#e8ecf0",
        "zerolinecolor": "#c3cad2",
        "hoverformat": _NUMBER_FORMAT,
        "exponentformat": "none",
        "separatethousands": True,
    }


def _build_value_axis(chart: Plot | BarChart) -> Json:
    axis = _build_axis(chart.value_title)
    return axis if chart.value_range is None else axis | {"range": chart.value_range}


def _build_period_axis(horizon: Horizon) -> Json:
    return _build_index_axis(
        format_period_axis_title(horizon), horizon.labels, 1, choose_period_ticks(horizon)
    )


def _build_row_axis(rows: Sequence[str], title: str) -> Json:
    ticks = range(0, len(rows), math.ceil(len(rows) / _MAX_ROW_LABELS))
    axis = _build_index_axis(title, [truncate_name(row) for row in rows], 0, ticks)
    return axis | {"autorange": "reversed", "ticks": ""}


def _build_index_axis(title: str, labels: Sequence[str], first_index: int, ticks: range) -> Json:
    """Return an integer axis with `labels`. A category axis would merge equal labels."""
    return _build_axis(title) | {
        "tick0": ticks.start,
        "dtick": ticks.step,
        "tickformat": "d",
        "hoverformat": "d",
        "labelalias": {
            str(index): _escape_text(label) for index, label in enumerate(labels, first_index)
        },
        "showgrid": False,
        "zeroline": False,
        "ticks": "outside",
    }


def _format_label(curve: Curve) -> str:
    return _escape_text(truncate_name(curve.name, 64))


def _escape_text(text: str) -> str:
    """Escape text, since plotly.js interprets HTML tags such as `<a>`."""
    return html.escape(text, quote=False)


def _to_float32(values: Floats) -> Any:
    """Return the values in single precision, which halves the page's data."""
    return np.ascontiguousarray(values, np.float32)
