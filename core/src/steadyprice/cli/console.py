"""Standard error: warnings, the library's log, and the progress of a solve or a roll."""

import contextlib
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from steadyprice.errors import CaseWarning
from steadyprice.results.formatting import format_amount, format_percent
from steadyprice.runtime import progress

if TYPE_CHECKING:
    from steadyprice.results.result import Iteration
    from steadyprice.results.windows import Window

_LOG_LEVELS = (logging.WARNING, logging.INFO, logging.DEBUG)
"""Indexed by the number of `--verbose` flags."""

_COMPILATION_LOGGER = "steadyprice.compiled.machine_code"
"""Its INFO message announces a long pause, so it counts as progress."""

_ITERATION_ROW = "{:>9}  {:<7}  {:>18}  {:>9}  {:>9}  {:>6}  {:>8}  {}"
_ITERATION_HEADINGS = ("iteration", "step", "estimate", "error", "predicted", "cuts", "seconds")
_WINDOW_ROW = "{:>9}  {:<19}  {:>10}  {:>14}  {:>8}  {:>12}  {:>7}  {:>9}  {}"
_WINDOW_HEADINGS = ("window", "from", "mean price", "cost", "gap", "uplift", "seconds", "time left")
_MIN_SHOWN_RELATIVE_ERROR = 1e-12


def print_stderr(line: str) -> None:
    """Write a line to standard error. A closed pipe does not end the run."""
    progress.postpone_progress()
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def redirect_warnings() -> Iterator[None]:
    """Print each Python warning as one line, without its source location."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", CaseWarning)
        warnings.showwarning = lambda message, *_, **__: print_stderr(f"warning: {message}")
        yield


@contextlib.contextmanager
def show_log(verbosity: int, *, quiet: bool) -> Iterator[None]:
    """Print the log of the core and of all installed plugins.

    Args:
        verbosity: 0 for warnings and errors, 1 to add INFO, 2 or more to add DEBUG.
        quiet: Whether to hide the progress messages.
    """
    level = _LOG_LEVELS[min(verbosity, len(_LOG_LEVELS) - 1)]
    levels = dict.fromkeys(["steadyprice", *_list_plugin_packages()], level)
    levels[progress.logger.name] = logging.WARNING if quiet else logging.INFO
    if not quiet:
        levels[_COMPILATION_LOGGER] = min(level, logging.INFO)
    handler = _StderrHandler()
    with contextlib.ExitStack() as stack:
        for name, logger_level in levels.items():
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeHandler, handler)
            stack.callback(setattr, logger, "propagate", logger.propagate)
            logger.setLevel(logger_level)
            logger.addHandler(handler)
            logger.propagate = False  # Some libraries add a handler to the root logger on import.
        yield


def _list_plugin_packages() -> Iterator[str]:
    """Yield the top-level package of each registered component, which is also its root logger."""
    from steadyprice.pipeline.registry import get_registry

    for entry in get_registry().entries:
        path = (
            entry.target
            if isinstance(entry.target, str)
            else getattr(entry.target, "__module__", "")
        )
        if package := re.split("[.:]", path)[0]:
            yield package


class _StderrHandler(logging.Handler):
    """Looks up `sys.stderr` for each record, because the live progress line replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        origin = f"{record.name}: " if record.levelno < logging.INFO else ""
        print_stderr(f"{record.levelname.lower()}: {origin}{record.getMessage()}")


@contextlib.contextmanager
def show_iteration_progress(*, quiet: bool) -> Iterator[Callable[[Iteration], None] | None]:
    """Yield an observer that updates a live line on a terminal, and prints a table elsewhere."""
    if quiet:
        yield None
    elif sys.stderr and sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
        with _show_live_line() as observer:
            yield observer
    else:
        yield _IterationTable()


class _IterationTable:
    """Prints a fixed-width row for each iteration."""

    def __init__(self) -> None:
        self._has_header = False

    def __call__(self, iteration: Iteration) -> None:
        if not self._has_header:
            print_stderr(_ITERATION_ROW.format(*_ITERATION_HEADINGS, "").rstrip())
            self._has_header = True
        row = _ITERATION_ROW.format(
            iteration.number,
            iteration.step,
            f"{iteration.estimate:#.11g}",
            "-" if iteration.oracle_error is None else f"{iteration.oracle_error:.2e}",
            "-" if iteration.predicted is None else f"{iteration.predicted:.2e}",
            iteration.cuts,
            f"{iteration.seconds:.2f}",
            _get_iteration_flag(iteration),
        )
        print_stderr(row.rstrip())


def _get_iteration_flag(iteration: Iteration) -> str:
    if iteration.noisy:
        return "! noisy"
    if iteration.oracle_error is None:
        return "! no bound"
    return "relaxed" if iteration.relaxed else ""


@contextlib.contextmanager
def _show_live_line() -> Iterator[Callable[[Iteration], None]]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    display = Progress(
        SpinnerColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=True,  # Log records then print above the live line.
        refresh_per_second=5,
    )
    with display:
        task = display.add_task("first iteration")

        def show_iteration(iteration: Iteration) -> None:
            progress.postpone_progress()
            display.update(task, description=_format_live_line(iteration))

        yield show_iteration


def _format_live_line(iteration: Iteration) -> str:
    scale = abs(iteration.estimate) or 1.0
    fields = [
        f"iteration [bold]{iteration.number}[/]",
        f"estimate [bold]{iteration.estimate:,.9g}[/]",
    ]
    if iteration.relaxed:
        fields.append("relaxed")
    if iteration.predicted is not None:
        fields.append(f"predicted {iteration.predicted / scale:.0e}")
    relative_error = (iteration.oracle_error or 0.0) / scale
    if relative_error > _MIN_SHOWN_RELATIVE_ERROR:
        fields.append(f"error {relative_error:.0e}")
    if iteration.noisy:
        fields.append("[yellow]noisy[/]")
    return "  ".join(fields)


class WindowTable:
    """Prints a fixed-width row for each window of a roll, with the estimated time left."""

    def __init__(self, window_count: int) -> None:
        self._window_count = window_count
        self._durations: list[float] = []

    def __call__(self, window: Window) -> None:
        """Print the row of a finished window."""
        from datetime import timedelta

        if not self._durations:
            print_stderr(_WINDOW_ROW.format(*_WINDOW_HEADINGS, "").rstrip())
        self._durations.append(window.seconds)
        mean_seconds = sum(self._durations) / len(self._durations)
        remaining_seconds = mean_seconds * (self._window_count - window.number)
        row = _WINDOW_ROW.format(
            f"{window.number}/{self._window_count}",
            window.time or f"period {window.first_period}",
            f"{window.mean_price:,.2f}",
            format_amount(window.cost),
            "-" if window.gap is None else format_percent(window.gap),
            "-" if window.uplift is None else format_amount(window.uplift, window.cost),
            f"{window.seconds:.1f}",
            str(timedelta(seconds=round(remaining_seconds))),
            "" if window.status == "converged" else f"! {window.status}",
        )
        print_stderr(row.rstrip())
