"""The command `settle`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

import steadyprice
from steadyprice.cli.console import show_iteration_progress
from steadyprice.cli.options import (
    LoggingCommand,
    build_pipeline,
    output_options,
    pipeline_options,
    pop_reader_flags,
    reader_options,
    rule_options,
)


@click.command("settle", cls=LoggingCommand)
@click.argument("case")
@click.option(
    "--schedule",
    "schedule_path",
    required=True,
    metavar="SOURCE",
    help="A result, a CSV table or workbook of unit outputs, or a solution file of PyPSA, Egret "
    "or UnitCommitment.jl.",
)
@rule_options
@pipeline_options
@reader_options
@output_options
def run_settle(
    *,
    case: str,
    schedule_path: str,
    output_directory: Path | None,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> int:
    """Settle a given schedule under each pricing rule.

    Without --rule, all rules are used. Commitments and other missing series are completed at least
    cost, and rounding errors are corrected. A schedule that violates a constraint is refused.
    """
    from steadyprice.api.settle import settle_loaded_schedule
    from steadyprice.cli.output import emit_result, prepare_outputs, run_within_time_limit
    from steadyprice.reading.schedules import load_schedule

    reader_flags = pop_reader_flags(flags)
    pipeline = build_pipeline(**flags)
    loaded_case = steadyprice.read_case(case, **reader_flags)
    schedule, source_name = load_schedule(schedule_path, loaded_case)
    prepare_outputs(output_directory, pipeline)
    with show_iteration_progress(quiet=quiet) as observer:
        settle = partial(
            settle_loaded_schedule, loaded_case, schedule, source_name, observer=observer
        )
        result = run_within_time_limit(pipeline, settle)
    return emit_result(result, output_directory, as_json=as_json)
