"""Progress messages of long phases. The command line prints them unless it is quiet.

Code only declares its phases. A timer thread logs the current ones, so a phase shows progress even
if it is one long call of a solver, and a run that ends within `INTERVAL_SECONDS` logs nothing.
"""

import logging
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager

logger = logging.getLogger("steadyprice.progress")

INTERVAL_SECONDS = 3.0
"""The time before the first message, and between two."""


class _Phase:
    def __init__(self, description: str) -> None:
        self.description = description
        self.status = ""


class _ThreadState(threading.local):
    """One thread's nested phases, outermost first."""

    def __init__(self) -> None:
        self.phases: list[_Phase] = []


_state = _ThreadState()
_last_output_time = 0.0


@contextmanager
def track_phase(description: str) -> Iterator[None]:
    """Declare a block or a function as a phase, with a `description` like "Reading the case"."""
    phases = _state.phases
    with ExitStack() as stack:
        if not phases and logger.isEnabledFor(logging.INFO):
            stack.enter_context(_log_periodically(phases))
        phases.append(_Phase(description))
        stack.callback(phases.pop)
        yield


def report_progress(status: str) -> None:
    """Set the `status`, such as "polish, gap 0.1%", that progress messages show for this phase.

    This only stores the text, so a component may call it as often as it likes. A message is logged
    to `steadyprice.progress` every three seconds.
    """
    if phases := _state.phases:
        phases[-1].status = status


def track_items[Item](items: Collection[Item], noun: str) -> Iterator[Item]:
    """Yield `items`, and report the current one as in "scenario 3 of 20", for that `noun`."""
    for number, item in enumerate(items, start=1):
        report_progress(f"{noun} {number} of {len(items)}")
        yield item
    report_progress("")


def postpone_progress() -> None:
    """Restart the interval, because the user has just seen other output."""
    global _last_output_time
    _last_output_time = time.monotonic()


def _format_phases(phases: list[_Phase]) -> str:
    """Describe the innermost of `phases`, after each enclosing one that has a status."""
    shown = [phase for phase in phases[:-1] if phase.status] + phases[-1:]
    return "; ".join(
        f"{phase.description}: {phase.status}" if phase.status else phase.description
        for phase in shown
    )


@contextmanager
def _log_periodically(phases: list[_Phase]) -> Iterator[None]:
    start_time = time.monotonic()
    stop_event = threading.Event()

    def get_remaining_seconds() -> float:
        return max(start_time, _last_output_time) + INTERVAL_SECONDS - time.monotonic()

    def log_until_stopped() -> None:
        while not stop_event.wait(max(get_remaining_seconds(), 0.0)):
            if get_remaining_seconds() <= 0:
                postpone_progress()
                if description := _format_phases(phases.copy()):
                    logger.info("%s (%.0f s)", description, time.monotonic() - start_time)

    thread = threading.Thread(target=log_until_stopped, name="progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop_event.set()
        thread.join()
