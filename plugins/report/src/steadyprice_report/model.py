"""The report's data model, independent of any renderer. All text is plain, never markup."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from attrs import evolve, frozen

from steadyprice.case import Horizon
from steadyprice.protocols import Floats

BLUE = "#1f63b5"
ORANGE = "#e07b1a"
GREEN = "#22936f"
GREY = "#9aa3ad"
TEXT_COLOUR = "#1d2733"
BAND_OPACITY = 0.3
PALETTE = (
    *(BLUE, ORANGE, GREEN, "#b5487f", "#5fb2e0", "#d9b526"),
    *("#7a5cc2", "#c7452f", "#7da844", "#8a6a4f", "#1b8f9e", "#5c6670"),
)
_MAX_HEATMAP_COLUMNS = 800
MAX_CHART_VALUES = 150_000
"""The maximum number of rows, or of alternative plots, times the number of periods."""


@frozen(eq=False)
class Curve:
    """One data series of a plot.

    Attributes:
        name: The legend's label.
        y: One value for each x of the plot. NaN leaves a gap.
        colour: As `#rrggbb`.
        style: Over a horizon, `line` and `dots` are solid and dotted step lines, `stack` is a
            stacked bar, and `band` fills from `lower` to `y`. Over x values, `points` has large
            markers, and joins them across NaN. The other styles are ignored there.
        hover_texts: A tooltip for each point or period.
        lower: The lower limits of a `band`.
        x: Replaces the plot's x values. The curve is then a step line.
        is_secondary: Whether a `line` over a horizon uses the right value axis.
    """

    name: str
    y: Floats
    colour: str
    style: Literal["line", "dots", "stack", "band", "points"] = "line"
    hover_texts: Sequence[str] = ()
    lower: Floats | None = None
    x: Floats | None = None
    is_secondary: bool = False


@frozen(kw_only=True, eq=False)
class _ChartBase:
    """`name` is the HTML id and part of the image's file name. `value_title` labels the values."""

    name: str
    title: str
    caption: str
    value_title: str


@frozen(kw_only=True, eq=False)
class Plot(_ChartBase):
    """Curves over the periods of a horizon, or over x values labelled by `x_title`.

    Attributes:
        value_range: The limits of the value axis. None means that all values are visible.
        secondary_title: Labels a right value axis. Empty if there is none.
        secondary_range: The limits of that axis.
        alternatives: Plots that the page offers in place of this one, by title. Images omit them.
    """

    curves: Sequence[Curve]
    x: Horizon | Floats
    x_title: str = ""
    logarithmic: bool = False
    x_logarithmic: bool = False
    value_range: tuple[float, float] | None = None
    secondary_title: str = ""
    secondary_range: tuple[float, float] | None = None
    alternatives: Sequence[Plot] = ()


@frozen(kw_only=True, eq=False)
class Heatmap(_ChartBase):
    """A colour-coded matrix of shape (row_count, period_count).

    Attributes:
        colour_range: The values of the first and the last colour. None means the extremes.
        hover_values: A matrix to show in tooltips instead of `values`, and its unit of measure.
    """

    rows: Sequence[str]
    row_title: str
    values: Floats
    horizon: Horizon
    colours: Sequence[str] = ("#f3f7fc", "#8dbbe6", BLUE, "#0d2547")
    colour_range: tuple[float, float] | None = None
    hover_values: tuple[Floats, str] | None = None


@frozen(kw_only=True, eq=False)
class BarChart(_ChartBase):
    """Horizontal bars: for each named row, one bar of each curve. `value_range` is as in `Plot`."""

    rows: Sequence[str]
    curves: Sequence[Curve]
    value_range: tuple[float, float] | None = None


@frozen(kw_only=True, eq=False)
class NetworkMap(_ChartBase):
    """A geographic map of buses, coloured by `values`, and of the branches between them.

    Attributes:
        coordinates: Longitude and latitude, of shape (bus_count, 2).
        branches: The coordinates of both endpoints, of shape (branch_count, 2, 2).
        highlighted_branches: Further branches, drawn in red.
    """

    names: Sequence[str]
    coordinates: Floats
    values: Floats
    branches: Floats
    highlighted_branches: Floats
    colours: Sequence[str] = ("#f6e27a", "#5dbb8a", BLUE, "#2a1456")

    @property
    def aspect_ratio(self) -> float:
        """The length of a degree of latitude over one of longitude, or 1 for other coordinates."""
        if (np.abs(self.coordinates) > (360, 85)).any():
            return 1.0
        return float(1 / np.cos(np.radians(self.coordinates[:, 1].mean())))

    @property
    def marker_size(self) -> float:
        """The diameter of a bus marker, in pixels."""
        return float(np.clip(120 / np.sqrt(len(self.names)), 4, 14))

    def build_polylines(self) -> list[tuple[Floats, str, float]]:
        """Return each group of branches as NaN-separated points, with its colour and line width."""
        styles = ((self.branches, "#c3cad2", 1.0), (self.highlighted_branches, "#c7452f", 3.0))
        padding = ((0, 0), (0, 1), (0, 0))
        return [
            (np.pad(endpoints, padding, constant_values=np.nan).reshape(-1, 2), colour, width)
            for endpoints, colour, width in styles
        ]


type Chart = Plot | Heatmap | BarChart | NetworkMap


@frozen
class Table:
    """Cells of plain text. In a numeric table, all columns but the first are right-aligned."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: bool = True


@frozen(kw_only=True)
class Section:
    """One section of the report. Each key figure is a label and a value.

    `leading_tables` precede the charts, and `tables` follow them.
    """

    title: str
    paragraphs: Sequence[str]
    key_figures: Sequence[tuple[str, str]] = ()
    leading_tables: Sequence[Table] = ()
    charts: Sequence[Chart]
    tables: Sequence[Table]


def get_colour(index: int) -> str:
    """Return the colour of the curve with this index."""
    return PALETTE[index % len(PALETTE)]


def format_period_axis_title(horizon: Horizon) -> str:
    """Return the title of an axis of periods."""
    length = f"{horizon.hours:g} h" if horizon.hours >= 1 else f"{60 * horizon.hours:g} min"
    return f"{'Time' if horizon.labels else 'Period'} (steps of {length})"


def choose_period_ticks(horizon: Horizon) -> range:
    """Return the periods to label, counted from 1, at a round interval."""
    max_ticks = 5 if max(map(len, horizon.labels), default=0) > 8 else 14
    round_steps = (1, 2, 4, 6, 8, 12, 16, 24, 48, 96, 168, 336, 672)
    min_step = math.ceil(horizon.periods / max_ticks)
    step = next((step for step in round_steps if step >= min_step), min_step)
    return range(1 if horizon.labels else step, horizon.periods + 1, step)


def truncate_name(name: str, length: int = 32) -> str:
    """Replace the middle of a name longer than `length` by an ellipsis."""
    half = length // 2
    return name if len(name) <= length else f"{name[: half - 1]}…{name[-half:]}"


def downsample_heatmap(heatmap: Heatmap) -> Heatmap:
    """Reduce a heatmap to the size limits above, and state the reduction in its caption."""
    return _downsample_rows(_downsample_columns(heatmap))


def _downsample_columns(heatmap: Heatmap) -> Heatmap:
    horizon = heatmap.horizon
    if horizon.periods <= _MAX_HEATMAP_COLUMNS:
        return heatmap
    min_step = math.ceil(horizon.periods / _MAX_HEATMAP_COLUMNS)
    round_steps = (horizon.covering(hours) for hours in (1, 2, 3, 4, 6, 24))
    step = next((step for step in round_steps if step >= min_step), min_step)
    if horizon.hours * step > 1e4:  # `Horizon` rejects longer periods.
        return heatmap
    starts = np.arange(0, horizon.periods, step)
    labels = horizon.labels[::step] or [str(start + 1) for start in starts]

    def average_columns(values: Floats) -> Floats:
        return np.add.reduceat(values, starts, axis=1) / np.diff(starts, append=horizon.periods)

    return evolve(
        _transform_values(heatmap, average_columns),
        caption=f"{heatmap.caption} Each column is the mean of {step} periods.",
        horizon=Horizon(len(starts), horizon.hours * step, labels),
    )


def _downsample_rows(heatmap: Heatmap) -> Heatmap:
    max_rows = max(MAX_CHART_VALUES // heatmap.horizon.periods, 2)
    if len(heatmap.rows) <= max_rows:
        return heatmap
    row_indices = np.linspace(0, len(heatmap.rows) - 1, max_rows).round().astype(int)
    return evolve(
        _transform_values(heatmap, lambda values: values[row_indices]),
        caption=f"{heatmap.caption} Only {max_rows:,} rows are drawn, evenly spaced in that order.",
        rows=[heatmap.rows[row] for row in row_indices],
    )


def _transform_values(heatmap: Heatmap, transform: Callable[[Floats], Floats]) -> Heatmap:
    heatmap = evolve(heatmap, values=transform(heatmap.values))
    if heatmap.hover_values is None:
        return heatmap
    values, measure = heatmap.hover_values
    return evolve(heatmap, hover_values=(transform(values), measure))
