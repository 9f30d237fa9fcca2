"""Text on the sensitivity of a result's prices: explanations, ranges, ties and the ensemble."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from steadyprice.errors import InputError, format_suggestion
from steadyprice.results.formatting import (
    format_amount,
    format_count,
    format_percent,
    format_periods,
)
from steadyprice.results.result import Result

type Rows = Iterator[tuple[str, str]]
"""Lines of a summary, as (label, text). An empty label continues the line above."""

_MIN_LISTED_RELATIVE_WIDTH = 0.05
"""The summary lists a price range that is wider than this fraction of the mean energy price."""

_MAX_LISTED_RANGES = 4
_RANGE_CAVEATS = {
    "inexact_oracle": "wider than the true ones, by the oracle error",
    "unconfirmed": "perhaps wider than the true ones, as the oracles did not confirm every limit",
}


def label_rows(label: str, texts: Iterable[str]) -> Rows:
    """Yield a row for each text, with `label` on the first."""
    for index, text in enumerate(texts):
        yield label if index == 0 else "", text


def describe_sensitivity(result: Result) -> Rows:
    """Yield the summary's rows on the highest price, the ranges or ties, and the ensemble."""
    if result.explanations:
        series = result.explanations[0].series
        candidates = (entry for entry in result.explanations if entry.series == series)
        yield "highest price", max(candidates, key=lambda entry: entry.price).sentence
    yield from _describe_ranges(result) if result.price_ranges else _describe_ties(result)
    if result.spread is not None:
        members = format_count(len(result.members), "ensemble member")
        text = f"{format_percent(result.spread)} of the mean price over {members}"
        if result.plain and result.plain.spread is not None:
            text += f", against {format_percent(result.plain.spread)} unstabilized"
        yield "spread", text
        statuses = (member.status for member in result.members)
        if count := sum(status not in ("converged", "noise_limited") for status in statuses):
            yield "", f"{count:,} of them did not converge"
    for clause in result.describe_unpriced_members():
        yield "unpriced members", f"{clause}; not in the spread"


def explain_prices(result: Result, period: int | None, series: str | None) -> list[str]:
    """Return the output lines of the command `explain`.

    Args:
        result: A result with explanations.
        period: The period, counted from 1, or None for all. A single one also gets its ranges.
        series: The name of a series or a bus, or None for the energy or system price.
    """
    if result.scenarios:
        raise InputError(
            "the result is of solve-stochastic, whose prices have no explanations; "
            "`solve --explain` explains those of one scenario, taken as certain"
        )
    period_count = result.horizon.periods
    if period is not None and not 1 <= period <= period_count:
        raise InputError(f"--period is {period}; expected a period from 1 to {period_count:,}")
    name = _resolve_series(result, series)
    lines = [
        explanation.sentence
        for explanation in result.explanations
        if explanation.series == name and period in (None, explanation.period)
    ]
    if not lines:
        raise InputError(f"the run reached its time limit before it explained period {period}")
    if period is not None:
        lines += _describe_price_range(result, name, period - 1)
    return lines


def _resolve_series(result: Result, series: str | None) -> str:
    """Return the name of the explained series that the option `--series` selects."""
    explained = list(dict.fromkeys(explanation.series for explanation in result.explanations))
    valid_names = list(dict.fromkeys([*explained, *result.prices]))
    name = series if series in valid_names else f"energy:{series}"
    if series is not None and name not in valid_names:
        raise InputError(
            f'the result has no series "{series}". {format_suggestion(series, valid_names)}'
        )
    if not explained:
        raise InputError("the result has no explanations; solve the case again with --explain")
    if series is None:
        reserves = result.names_of("reserve")
        return next((name for name in explained if name not in reserves), explained[0])
    if name not in explained:
        raise InputError(
            f'"{name}" is not explained in this result; solve the case again with '
            f"--explain --series {name}"
        )
    return name


def _describe_price_range(result: Result, series: str, period_index: int) -> Iterator[str]:
    scale = _compute_mean_price(result)
    if (price_range := result.price_ranges.get(series)) is not None:
        interval = _format_interval(
            price_range.low[period_index], price_range.high[period_index], scale
        )
        line = f"Range of optimal prices: {interval}."
        if caveat := _RANGE_CAVEATS.get(result.range_status or ""):
            line += f" The ranges are {caveat}."
        yield line
    else:
        for tie in result.ties:
            if (tie.series, tie.period) == (series, period_index + 1):
                interval = _format_interval(tie.low, tie.high, scale)
                yield f"It is not unique: any price {interval} is optimal."
    if (band := result.ensemble.get(series)) is not None:
        interval = _format_interval(band.low[period_index], band.high[period_index], scale)
        if not interval.startswith("only"):
            interval += f", with a mean of {format_amount(band.mean[period_index], scale)}"
        yield f"Over the ensemble's {format_count(len(result.members), 'member')}: {interval}."
    if clauses := result.describe_unpriced_members():
        yield f"Unpriced members of the ensemble: {'; '.join(clauses)}."


def _describe_ties(result: Result) -> Rows:
    scale = _compute_mean_price(result)
    intervals = [
        (
            tie.series,
            f"any price {_format_interval(tie.low, tie.high, scale)} is optimal",
            tie.period,
        )
        for tie in result.ties
    ]
    if intervals:
        texts = [*_group_periods(intervals), "there may be more; --ranges finds all"]
        yield from label_rows("not unique", texts)


def _describe_ranges(result: Result) -> Rows:
    mean_price = _compute_mean_price(result)
    reserves = result.names_of("reserve")
    wide_intervals = []
    max_width = 0.0
    for name, price_range in result.price_ranges.items():
        # A reserve price is arbitrary, and irrelevant, in periods without a requirement.
        is_relevant = name not in reserves or result.demand[name] != 0
        widths = np.where(is_relevant, price_range.high - price_range.low, 0.0)
        max_width = max(max_width, float(widths.max()))
        for index in np.flatnonzero(widths > _MIN_LISTED_RELATIVE_WIDTH * mean_price).tolist():
            interval = _format_interval(price_range.low[index], price_range.high[index], mean_price)
            wide_intervals.append((name, interval, index + 1))
    texts = _group_periods(wide_intervals)
    if len(texts) > _MAX_LISTED_RANGES + 1:
        del texts[_MAX_LISTED_RANGES:]
        texts.append(f"{len(wide_intervals):,} wide ranges in all; see price_ranges.csv")
    if not texts:
        texts.append(f"none is wider than {format_amount(max_width, mean_price)}")
    if caveat := _RANGE_CAVEATS.get(result.range_status or ""):
        texts.append(caveat)
    is_degenerate = wide_intervals and result.range_status == "tight"
    return label_rows("not unique" if is_degenerate else "price ranges", texts)


def _compute_mean_price(result: Result) -> float:
    return float(np.abs([result.prices[name] for name in result.names_of("energy")]).mean())


def _group_periods(intervals: list[tuple[str, str, int]]) -> list[str]:
    """Return a line for each series and interval, given (series, interval, period) triples."""
    groups: dict[tuple[str, str], list[int]] = {}
    for series, interval, period in intervals:
        groups.setdefault((series, interval), []).append(period)
    return [
        f"{series} in {format_periods(periods)}: {interval}"
        for (series, interval), periods in groups.items()
    ]


def _format_interval(low: float | None, high: float | None, scale: float) -> str:
    lower, upper = (
        None if limit is None or math.isinf(limit) else format_amount(limit, scale)
        for limit in (low, high)
    )
    if lower is None:
        return "without limit" if upper is None else f"up to {upper}"
    if upper is None:
        return f"from {lower} upward"
    return f"only {lower}" if lower == upper else f"from {lower} to {upper}"
