"""The output files, the time limit and the exit code of `solve`, `sweep` and `roll`."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path

import attrs
import click

from steadyprice.api.fingerprint import find_named_files
from steadyprice.cli import process
from steadyprice.cli.console import print_stderr
from steadyprice.errors import InputError, SteadypriceError
from steadyprice.pipeline.parts import make_part
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.registry import get_registry
from steadyprice.results.files import (
    list_result_file_names,
    replace_result,
    serialize_result,
    write_result,
)
from steadyprice.results.result import Result
from steadyprice.results.runs import collect_statuses
from steadyprice.runtime.atomic import ensure_writable_directory, lock_directory
from steadyprice.runtime.inputs import record_input, track_inputs
from steadyprice.runtime.output_kinds import REPORT, REPORT_FILE, RESULT
from steadyprice.runtime.outputs import (
    check_outputs,
    guard_plugin_output,
    list_outputs,
    prepare_output_directory,
)
from steadyprice.runtime.progress import track_phase

_OUTPUT_RESERVE_SECONDS = 0.1
_MIN_TIME_LIMIT_SECONDS = 1e-3


def prepare_outputs(
    output_directory: Path | None, pipeline: Pipeline, checkpoint: Path | None = None
) -> None:
    """Create the output directories, and raise `InputError` if a file cannot be replaced.

    This runs before the solve, so it checks the name of every table that a result can have.
    """
    if output_directory is not None:
        for path in find_named_files(pipeline):
            record_input(path)
        prepare_output_directory(output_directory)
        names = list_result_file_names()
        check_outputs(output_directory, names, RESULT)
        if get_registry().list_by_priority("reporter"):
            check_outputs(output_directory, [REPORT_FILE], REPORT)
        reserved_paths = [output_directory.resolve() / name for name in (*names, REPORT_FILE)]
        if checkpoint is not None and checkpoint.resolve() in reserved_paths:
            raise InputError(f"--checkpoint {checkpoint} is a file of the result; name another")
    if checkpoint is not None:
        ensure_writable_directory(checkpoint.parent)


@track_inputs()  # `prepare_outputs` has checked the outputs, so later reads must not block them.
def run_within_time_limit(pipeline: Pipeline, run_pipeline: Callable[[Pipeline], Result]) -> Result:
    """Call `run_pipeline` with the time left after start-up and reading the case.

    The result records the user's time limit, not the reduced one.
    """
    time_limit = pipeline.time_limit
    if time_limit is None:
        return run_pipeline(pipeline)
    start_time: float = click.get_current_context().obj
    remaining_seconds = max(
        start_time + time_limit - time.monotonic() - _OUTPUT_RESERVE_SECONDS,
        _MIN_TIME_LIMIT_SECONDS,
    )
    result = run_pipeline(attrs.evolve(pipeline, time_limit=remaining_seconds))
    return restore_time_limit(result, pipeline)


def restore_time_limit(result: Result, pipeline: Pipeline) -> Result:
    """Return `result` with the time limit of the user's `pipeline` in its record."""
    record = attrs.evolve(result.pipeline, time_limit=pipeline.time_limit)
    return attrs.evolve(result, pipeline=record)


def emit_result(result: Result, output_directory: Path | None, *, as_json: bool) -> int:
    """Write and print a result, and return the exit code. It is printed even if writing fails."""
    written_paths: list[Path] | None = None if output_directory is None else []
    try:
        if output_directory is not None:
            with process.ignore_interrupts():
                written_paths = _save_result(result, output_directory)
    finally:
        if as_json:
            click.echo(serialize_result(result), nl=False)
        else:
            from steadyprice.cli.summary import summarize_result

            click.echo(summarize_result(result, written_paths))
    statuses = collect_statuses(result)
    if "aborted" in statuses:
        return 1
    if "interrupted" in statuses or (result.schedule and result.schedule.interrupted):
        return process.EXIT_INTERRUPTED
    is_infeasible = result.schedule is not None and not result.schedule.feasible
    return int("stalled" in statuses or is_infeasible)


def _save_result(result: Result, output_directory: Path) -> list[Path]:
    """Write the result and its report. An earlier report is deleted even if the new one fails."""
    try:
        ensure_writable_directory(output_directory)
        with lock_directory(output_directory):
            reports = list_outputs(output_directory, REPORT)
            outdated_paths = [path for path in reports if path.name == REPORT_FILE]
            written_paths = replace_result(result, output_directory, outdated_paths)
            return written_paths + _write_report(result, output_directory / REPORT_FILE)
    except SteadypriceError:
        _save_to_temporary_directory(result)
        raise


def _save_to_temporary_directory(result: Result) -> None:
    """Save a result that could not be written to its output directory."""
    import tempfile

    with contextlib.suppress(OSError):
        directory = Path(tempfile.mkdtemp(prefix="steadyprice-"))
        try:
            write_result(result, directory)
        except SteadypriceError:
            directory.rmdir()
        else:
            print_stderr(f"warning: the result is saved in {directory} instead")


@track_phase("Writing the report")
def _write_report(result: Result, report_path: Path) -> list[Path]:
    """Write the report if a reporter is installed, and return the written paths."""
    try:
        if not get_registry().list_by_priority("reporter"):
            return []
        reporter = make_part("reporter", get_registry().get_default_name("reporter"))
        with guard_plugin_output(report_path, REPORT):
            reporter.write([result], report_path)
    except Exception as error:
        print_stderr(f"warning: the result is saved, but its report is not: {error}")
        return []
    return [report_path]
