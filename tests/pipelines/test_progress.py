"""Progress messages: the timer, the phases of each command, and `--quiet`."""

import logging
import threading
import time
from contextlib import contextmanager

import pytest

from steadyprice import report_progress
from steadyprice.reading import detection
from steadyprice.runtime import progress
from steadyprice.runtime.progress import track_items, track_phase
from support.commands import make_cli_runner

CASE = "example:synthetic"
SHORT_INTERVAL_SECONDS = 0.005
TIMEOUT_SECONDS = 10


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return make_cli_runner(capsys)


@pytest.fixture
def messages(caplog, monkeypatch):
    """Return a function that lists the progress messages so far, without their times."""
    monkeypatch.setattr(progress, "INTERVAL_SECONDS", SHORT_INTERVAL_SECONDS)
    caplog.set_level(logging.INFO, "steadyprice.progress")
    return lambda: [message.rpartition(" (")[0] for message in caplog.messages]


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(SHORT_INTERVAL_SECONDS)


def count_timer_threads():
    return sum(thread.name == "progress" for thread in threading.enumerate())


def test_progress_names_innermost_phase_and_outer_statuses(messages):
    with track_phase("Solving"), track_phase("Rolling"):
        wait_until(lambda: "Rolling" in messages())
        for number in track_items([1, 2], "window"):
            with track_phase("Recovering"):
                report_progress("polish")
                expected = f"Rolling: window {number} of 2; Recovering: polish"
                wait_until(lambda expected=expected: expected in messages())
    assert not any("Solving" in message for message in messages()[-2:])


def test_progress_is_silent_within_interval(messages, monkeypatch):
    monkeypatch.setattr(progress, "INTERVAL_SECONDS", 3600.0)
    with track_phase("Solving"):
        time.sleep(4 * SHORT_INTERVAL_SECONDS)
    assert messages() == []


def test_progress_timer_stops_after_exception(messages):
    @track_phase("Solving")
    def raise_interrupt():
        assert count_timer_threads() == 1
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        raise_interrupt()
    assert count_timer_threads() == 0


@pytest.mark.parametrize("quiet", [False, True])
@pytest.mark.parametrize(
    "command", [("solve", CASE, "--json"), ("convert", CASE, "case.json"), ("check", CASE)]
)
def test_progress_goes_to_stderr_unless_quiet(cli, monkeypatch, command, quiet):
    """The reader blocks until the timer has logged, if there is a timer."""
    has_logged = threading.Event()
    make_part = detection.make_part

    def make_part_slowly(*arguments):
        if count_timer_threads():
            assert has_logged.wait(TIMEOUT_SECONDS)
        return make_part(*arguments)

    monkeypatch.setattr(progress, "INTERVAL_SECONDS", SHORT_INTERVAL_SECONDS)
    monkeypatch.setattr(progress.logger, "filters", [lambda _: has_logged.set() or True])
    monkeypatch.setattr(detection, "make_part", make_part_slowly)
    output = cli(*command, *["--quiet"] * quiet)
    assert output.exit_code == 0
    assert "Reading" not in output.stdout
    assert output.stderr == "" if quiet else "info: Reading the case (" in output.stderr


def test_commands_declare_their_phases(cli, monkeypatch, tmp_path):
    phases = []

    @contextmanager
    def skip_timer(_):
        yield

    class RecordedPhase(progress._Phase):
        def __setattr__(self, name, value):
            phases.append(value)
            super().__setattr__(name, value)

    monkeypatch.setattr(progress, "_Phase", RecordedPhase)
    monkeypatch.setattr(progress, "_log_periodically", skip_timer)
    (tmp_path / "plain.toml").write_text("")
    analyses = "--explain --ranges --ensemble 2 --rule join --workers 1"
    for command, expected in {
        f"solve {CASE} {analyses} --out out": [
            "Computing the initial prices",
            "Explaining prices",
            "price 2 of 14",
            "Computing price ranges",
            "member 2 of 2",
            "Recovering a schedule",
            "Settling under join",
            "Writing the result",
            "Writing the report",
        ],
        f"check {CASE} out": ["Reading the result", "Checking the result"],
        f"settle {CASE} --schedule out --rule join": ["Completing the schedule"],
        f"export {CASE} case.mps.gz": ["Exporting the case", "Compressing the export"],
        f"convert {CASE} tables": ["Writing the case"],
        "report out": ["Writing the report"],
        f"sweep {CASE} --alpha 5": ["alpha=5"],
        f"roll {CASE} --window 7": [
            "window 2 of 2",
            "Solving the relaxation of the remaining horizon",
        ],
        f"compare {CASE} --pipeline plain.toml --executor serial": ["1 of 1 runs finished"],
        f"solve-stochastic {CASE} tables --recovery augmented-lagrangian": [
            "case 2 of 2",
            "Computing the value of the stochastic solution",
        ],
    }.items():
        phases.clear()
        output = cli(*command.split())
        assert output.exit_code == 0, output.stderr
        assert set(expected) <= set(phases), command
