"""Assertions of the conformance suites."""

from collections.abc import Iterator
from contextlib import contextmanager

from steadyprice.errors import SteadypriceError

RELATIVE_TOLERANCE = 1e-6


class ConformanceError(AssertionError):
    """A component violated its protocol. The message gives the input and the violation."""


def require_condition(condition: object, message: str) -> None:
    """Raise `ConformanceError` with `message` unless `condition` is true."""
    if not condition:
        raise ConformanceError(message)


def is_at_most(left: float, right: float, magnitude: float = 0.0) -> bool:
    """Return whether `left ≤ right`, within the rounding error of terms as large as `magnitude`."""
    return left <= right or left - right <= RELATIVE_TOLERANCE * (
        1 + magnitude + min(abs(left), abs(right))
    )


def is_close(left: float, right: float, magnitude: float = 0.0) -> bool:
    """Return whether `left = right`, within the rounding error of terms as large as `magnitude`."""
    return is_at_most(left, right, magnitude) and is_at_most(right, left, magnitude)


@contextmanager
def error_context(context: str) -> Iterator[None]:
    """Prefix the message of any error in the block with `context`."""
    try:
        yield
    except ConformanceError as error:
        error.args = (f"{context}: {error}",)
        raise
    except SteadypriceError as error:
        raise ConformanceError(f"{context}: {error}") from error
