"""The one kind of figure that the reproduction needs: price series over periods."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

type Series = Sequence[float] | np.ndarray

_COLOURS = ("#0072b2", "#d55e00", "#009e73")


def draw_prices(
    path: Path,
    panels: Mapping[str, Mapping[str, Series]],
    background: Mapping[str, Series] | None = None,
    columns: int = 3,
) -> None:
    """Draw one titled panel for each group of series, each over the same grey `background`."""
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(9, 0.9 + 2.1 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for axes, (title, curves) in zip(grid.flat, panels.items(), strict=True):
        for label, prices in (background or {}).items():
            _draw_steps(axes, prices, label=label, color="#bbbbbb", linewidth=2.5)
        for colour, (label, prices) in zip(_COLOURS, curves.items(), strict=False):
            _draw_steps(axes, prices, label=label, color=colour, linewidth=1.4)
        axes.set_title(title, fontsize=10)
    for axes in grid[:, 0]:
        axes.set_ylabel("currency per MWh")
    for axes in grid[-1]:
        axes.set_xlabel("period")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def draw_demand_and_prices(path: Path, demand: Series, prices: Series) -> None:
    """Draw a demand beside its prices."""
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    panels = (("Demand", "MW", demand), ("Exact prices", "currency per MWh", prices))
    for axes, (title, unit, values) in zip(figure.subplots(1, 2), panels, strict=True):
        _draw_steps(axes, values, color=_COLOURS[0], linewidth=1.4)
        axes.set(xlabel="period", ylabel=unit)
        axes.set_title(title, fontsize=10)
    figure.savefig(path, dpi=90)


def _draw_steps(axes: Axes, values: Series, **style: object) -> None:
    axes.stairs(values, np.arange(len(values) + 1) + 0.5, baseline=None, **style)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(axis="x", integer=True)
