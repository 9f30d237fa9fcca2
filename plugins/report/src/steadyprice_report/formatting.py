"""The core's number formats, extended by a result's currency, period labels and options."""

from collections.abc import Mapping
from typing import Any

from steadyprice import Result, format_amount

_MAX_LISTED_VALUES = 4


def format_number(value: float | None, scale: float = 0.0) -> str:
    """Call `format_amount` in its compact form, which the whole report uses."""
    return format_amount(value, scale, compact=True)


def format_currency(result: Result, value: float | None, scale: float = 0.0) -> str:
    """Format an amount with the result's currency: a symbol precedes it, and a code follows it."""
    text = format_number(value, scale)
    currency = result.currency
    if value is None or not currency:
        return text
    if currency[-1].isalpha():
        return f"{text} {currency}"
    return f"-{currency}{text[1:]}" if text.startswith("-") else currency + text


def format_total(result: Result, value: float | None) -> str:
    """Format money summed over the horizon, on the scale of the schedule's cost."""
    return format_currency(result, value, result.schedule.objective if result.schedule else 0.0)


def get_currency_label(result: Result) -> str:
    """Return the currency for an axis title or a column heading."""
    return result.currency or "money"


def format_price_title(result: Result, measure: str = "MWh") -> str:
    """Return the title of a price axis."""
    return f"Price ({get_currency_label(result)} per {measure})"


def format_period(result: Result, period_index: int) -> str:
    """Return the label of a period, or else its number."""
    labels = result.horizon.labels
    return labels[period_index] if labels else f"period {period_index + 1}"


def format_status(status: str) -> str:
    """Return a status with spaces, as in `time limit`."""
    return status.replace("_", " ")


def format_options(options: Mapping[str, Any]) -> str:
    """Format a component's options that are set. A long list is replaced by its length."""
    return ", ".join(
        f"{key}={_abbreviate_value(value)}"
        for key, value in options.items()
        if value not in (None, [])
    )


def _abbreviate_value(value: object) -> str:
    if isinstance(value, Mapping) and any(isinstance(entry, list) for entry in value.values()):
        return f"({len(value)} series)"
    if isinstance(value, list) and len(value) > _MAX_LISTED_VALUES:
        return f"({len(value)} values)"
    return str(value)
