"""Number and list formatting for summaries, reports and messages. It must not import NumPy."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import groupby

_NOISE_RELATIVE_TOLERANCE = 1e-6
"""An amount below this fraction of its scale is solver noise, and is written as zero."""

_MIN_COMPACT_AMOUNT = 1e4


def format_amount(value: float | None, scale: float = 0.0, *, compact: bool = False) -> str:
    """Format an amount of money, power or energy with two decimals and thousands separators.

    Args:
        value: The amount. None gives `unknown`.
        scale: The size of related amounts. If it and `value` are both below 1 in magnitude, the
            text has four significant digits instead.
        compact: Whether to omit the decimals of amounts of 10,000 or more.
    """
    if value is None:
        return "unknown"
    if 0 < max(abs(value), abs(scale)) < 1:
        is_noise = abs(value) < _NOISE_RELATIVE_TOLERANCE * abs(scale)
        return "0" if is_noise else f"{value:z.4g}"
    if compact and abs(value) >= _MIN_COMPACT_AMOUNT:
        return f"{value:,.0f}"
    return f"{value:z,.2f}"


def format_percent(fraction: float | None) -> str:
    """Format a fraction as a percentage with three significant digits and at most five decimals.

    None gives `unknown`.
    """
    if fraction is None:
        return "unknown"
    percent = round(100 * fraction, 5)
    decimal_count = 0
    if 0 < abs(percent) < math.inf:
        decimal_count = min(max(2 - math.floor(math.log10(abs(percent))), 0), 5)
    return f"{percent:z.{decimal_count}f}%"


def format_count(count: int, noun: str) -> str:
    """Format a count with its noun, as in `1 bus`, `2 buses` or `1,200 contingencies`."""
    if count == 1:
        return f"1 {noun}"
    if noun.endswith("y") and noun[-2:-1] not in "aeiou":
        return f"{count:,} {noun[:-1]}ies"
    return f"{count:,} {noun}{'es' if noun.endswith('s') else 's'}"


def format_list(items: Sequence[str], max_count: int | None = None) -> str:
    """Join items as in `a, b and c`. Two or more beyond `max_count` are replaced by their count."""
    if max_count is not None and len(items) > max_count + 1:
        items = [*items[:max_count], f"{len(items) - max_count:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def format_periods(periods: Iterable[int]) -> str:
    """Format increasing period numbers, as in `periods 1, 2 and 5 to 9`."""
    numbers = list(periods)
    items: list[str] = []
    for _, group in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        consecutive = [str(number) for _, number in group]
        if len(consecutive) > 2:
            items.append(f"{consecutive[0]} to {consecutive[-1]}")
        else:
            items += consecutive
    return f"{'periods' if len(numbers) > 1 else 'period'} {format_list(items)}"


def shift_period_numbers(text: str, offset: int) -> str:
    """Add `offset` to each period number in a text, as `format_periods` writes them."""

    def shift_numbers(match: re.Match[str]) -> str:
        return re.sub(r"\d+", lambda number: str(int(number[0]) + offset), match[0])

    # A list ends after its `and`, and a number that is followed by `of` or `from` is an amount.
    item = r"\d+(?: to \d+)?"
    return re.sub(
        rf"\bperiod \d+|\bperiods {item}(?:(?:, {item})* and {item}(?![\d.,]*\d| of | from ))?",
        shift_numbers,
        text,
    )
