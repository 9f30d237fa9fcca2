"""Interrupting solvers that run on worker threads."""

import signal
import time
from threading import Event

import pytest

from steadyprice.formulation import FormulationBuilder, solvers
from steadyprice.runtime.threads import run_interruptibly


def test_sigint_stops_task_and_is_raised_after_it_returns():
    stopped = []

    def task(stop_event):
        time.sleep(0.2)  # The main thread is then waiting.
        signal.raise_signal(signal.SIGINT)
        stopped.append(stop_event.wait(30))

    with pytest.raises(KeyboardInterrupt):
        run_interruptibly([task])
    assert stopped == [True]


def test_clarabel_stops_when_event_is_set(monkeypatch):
    builder = FormulationBuilder()
    output = builder.variables(3, lower=2.0, quadratic=1.0)
    problem = builder.build([output])
    stop_event = Event()
    monkeypatch.setattr(
        solvers, "run_interruptibly", lambda tasks: [task(stop_event) for task in tasks]
    )
    assert solvers.solve_with_clarabel(problem, 1e-9, 1e-9).values == pytest.approx(2)
    stop_event.set()
    assert solvers.solve_with_clarabel(problem, 1e-9, 1e-9) is None
