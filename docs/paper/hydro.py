"""Figures 1, 5 and 6 and Table 2, on hydro-thermal days."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from days import WEIGHTS, Day
from figures import draw_prices

PAPER_TABLE = {
    "small": ("36 / 52 / 64", "−1.4 / 0.6 / 1.3"),
    "medium": ("59 / 88 / 94", "−0.1 / 2.6 / 7.4"),
    "large": ("82 / 93 / 96", "0.6 / 3.3 / 7.7"),
    "adaptive": ("66 / 83 / 92", "0.3 / 2.2 / 6.3"),
}
"""The paper's Table 2: gain in percent and loss in per mille."""

TITLES = {"paper": "The paper's setting", "default": "Our defaults"}


def draw_day(day: Day, output_directory: Path) -> None:
    """Write the figures of one day, priced in the paper's setting."""
    prices = {weight: run.prices for weight, run in day.runs.items()}
    title = f"oracle error {1000 * day.error:.1f}‰"
    milp = {"MILP valleys": prices["none"]}
    relaxed = {"LP valleys, exact": day.relaxed}
    draw_prices(output_directory / "figure-1.png", {title: milp}, relaxed)
    for name, weights in (("figure-5.png", WEIGHTS), ("figure-6.png", ("medium", "adaptive"))):
        panels = {f"{weight} α": {"stabilized": prices[weight]} for weight in weights}
        draw_prices(output_directory / name, panels, {"plain": prices["none"]})


def format_table_2(days: Sequence[Day], setting: str, kind: str) -> str:
    """Return a Markdown table for days of one kind. Cells are minimum / mean / maximum."""
    statuses = Counter(run.status for day in days for run in day.runs.values())
    errors = _format_range([1000 * day.error for day in days], 1)
    excess = [
        _compute_total_variation(day.runs["none"].prices) / _compute_total_variation(day.relaxed)
        for day in days
    ]
    lines = [
        f"**{TITLES[setting]}**, {len(days)} {kind} days. Oracle error: {errors}‰. "
        f"Plain variation: {_format_range(excess, 2)} times that of the LP valleys. Runs: "
        + ", ".join(f"{count} `{status}`" for status, count in sorted(statuses.items()))
        + ".\n",
        "| α | Gain (%) | Paper's gain | Loss (‰) | Paper's loss | Distance to LP prices (%) |",
        "|---|---|---|---|---|---|",
        f"| none | | | | | {_format_distances(days, 'none')} |",
    ]
    for weight, (paper_gain, paper_loss) in PAPER_TABLE.items():
        pairs = [(day.runs[weight], day.runs["none"]) for day in days]
        gains = [
            100
            * (1 - _compute_total_variation(run.prices) / _compute_total_variation(plain.prices))
            for run, plain in pairs
        ]
        losses = [1000 * run.loss for run, _ in pairs]
        cells = [weight, _format_range(gains, 0), paper_gain, _format_range(losses, 1), paper_loss]
        lines.append(f"| {' | '.join(cells)} | {_format_distances(days, weight)} |")
    return "\n".join(lines) + "\n"


def _format_distances(days: Sequence[Day], weight: str) -> str:
    errors = [np.subtract(day.runs[weight].prices, day.relaxed) for day in days]
    pairs = zip(errors, days, strict=True)
    return _format_range(
        [100 * abs(error).sum() / np.abs(day.relaxed).sum() for error, day in pairs], 1
    )


def _compute_total_variation(prices: Sequence[float]) -> float:
    return float(abs(np.diff(prices)).sum())


def _format_range(values: Sequence[float], digits: int) -> str:
    summary = (min(values), np.mean(values), max(values))
    return " / ".join(f"{value:z.{digits}f}" for value in summary).replace("-", "−")
