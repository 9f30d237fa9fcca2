"""The exception hierarchy with its exit codes, and suggestions for misspelled names."""

import errno
from collections.abc import Iterable
from typing import Any, ClassVar

OUT_OF_MEMORY = "out of memory. Try fewer --workers, or a shorter horizon"


class SteadypriceError(Exception):
    """A failure whose message is meant for the user."""

    exit_code: ClassVar[int] = 1


class InputError(SteadypriceError):
    """A case, pipeline or argument is invalid.

    Attributes:
        record: Name of the invalid unit, balance or line, if there is one.
        field: Path of the field within that record, such as `cost_curve[2].cost`.
    """

    exit_code = 2

    def __init__(self, message: str, record: str | None = None, field: str | None = None) -> None:
        super().__init__(message)
        self.record = record
        self.field = field


class InfeasibleError(SteadypriceError):
    """No schedule satisfies the case."""

    exit_code = 3


class WindowError(SteadypriceError):
    """A rolling-horizon window has no schedule. If that is proven, it is an `InfeasibleError` too.

    Attributes:
        window: Its number, counted from 1.
        result: The `Result` of all windows before it, or None if it is the first.
    """

    def __init__(self, message: str, window: int = 1, result: Any = None) -> None:
        super().__init__(message)
        self.window = window
        self.result = result


class InfeasibleWindowError(WindowError, InfeasibleError):
    """No schedule satisfies a window, from the state in which it begins."""


class PluginError(SteadypriceError):
    """A plugin cannot be loaded, or one of its components violated its protocol."""


class WorkersLostError(SteadypriceError):
    """An executor has no workers left, or can no longer reach them."""


class CaseWarning(UserWarning):
    """The case can be priced, but may differ from what its author intended."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Return whether an error, or one that led to it, says that memory ran out."""
    while error is not None:
        if (
            isinstance(error, MemoryError)
            or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
            # The dynamic loader reports a failed allocation only through this message.
            or (isinstance(error, ImportError | OSError) and "failed to map segment" in str(error))
        ):
            return True
        error = error.__cause__ or error.__context__
    return False


def find_closest(word: str, candidates: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Return the candidate most similar to `word`, or None if no similarity reaches `cutoff`."""
    import difflib

    return next(iter(difflib.get_close_matches(word, candidates, 1, cutoff)), None)


def format_suggestion(word: str, candidates: Iterable[str]) -> str:
    """Return a sentence that suggests the candidate nearest to `word`, or else lists them."""
    choices = {choice.casefold(): choice for choice in sorted(candidates)}
    if nearest := find_closest(word.casefold(), choices):
        return f'Did you mean "{choices[nearest]}"?'
    if not choices:
        return "There are none to choose from."
    listed = list(choices.values())[:20]
    return f"Choose from: {', '.join(listed)}{', ...' if len(choices) > len(listed) else '.'}"
