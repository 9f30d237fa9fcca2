"""The command `compare`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import steadyprice
from steadyprice.cli.console import print_stderr
from steadyprice.cli.options import (
    PATH,
    LoggingCommand,
    build_pipeline,
    pop_reader_flags,
    quiet_option,
    reader_options,
)
from steadyprice.cli.process import EXIT_INTERRUPTED
from steadyprice.results.formatting import format_amount

if TYPE_CHECKING:
    from steadyprice.results.runs import Run

_COLUMN_ALIGNMENTS = {
    "Case": "<",
    "Pipeline": "<",
    "Status": "<",
    "Bound": ">",
    "Iterations": ">",
    "Oracle calls": ">",
    "Seconds": ">",
    "Pricing rule": "<",
}


class _MultiFileCommand(LoggingCommand):
    """Lets one `--pipeline` take several files, as the shell expands `*.toml`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # If the cases come first, every later positional argument is a pipeline file.
        cases_come_first = bool(args) and not args[0].startswith("-")
        expanded: list[str] = []
        is_in_file_list = False
        for argument in args:
            is_positional = not argument.startswith("-")
            is_file = is_positional and (cases_come_first or argument.lower().endswith(".toml"))
            if expanded[-1:] == ["--pipeline"] or argument.startswith("--pipeline="):
                is_in_file_list = True
            elif is_in_file_list and is_file:
                expanded.append("--pipeline")
            else:
                is_in_file_list = False
            expanded.append(argument)
        return super().parse_args(ctx, expanded)


@click.command("compare", cls=_MultiFileCommand)
@click.argument("cases", metavar="CASE...", nargs=-1, required=True)
@click.option(
    "--pipeline",
    "files",
    type=PATH,
    metavar="FILE...",
    multiple=True,
    required=True,
    help="The TOML files of the pipelines. One without a name takes that of its file.",
)
@click.option(
    "--out",
    "output_directory",
    type=PATH,
    metavar="DIR",
    help="Write compare.csv, report.html and each result here.",
)
@click.option(
    "--executor", metavar="PART", default="processes", show_default=True, help="Executes the runs."
)
@click.option(
    "--workers", type=int, metavar="N", default=1, show_default=True, help="Concurrent runs."
)
@click.option(
    "--resume/--no-resume",
    default=True,
    help="Reuse the runs in --out whose case and pipeline are unchanged.  [default: resume]",
)
@click.option(
    "--tolerance", type=float, metavar="REL", help="Override every pipeline's relative tolerance."
)
@click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Override every pipeline's time limit."
)
@click.option(
    "--max-iterations", type=int, metavar="N", help="Override every pipeline's iteration limit."
)
@click.option(
    "--line-search/--no-line-search",
    default=None,
    help="Override whether fast oracles are evaluated at a second point in each iteration.",
)
@reader_options
@quiet_option
def run_compare(
    *,
    cases: tuple[str, ...],
    files: tuple[Path, ...],
    output_directory: Path | None,
    executor: str,
    workers: int,
    resume: bool,
    quiet: bool,
    **flags: Any,
) -> int:
    """Run each pipeline on each case, and compare the runs.

    A failed run does not stop the others, but the exit code is then 1. To resume an interrupted
    comparison, repeat the command.
    """
    reader_flags = pop_reader_flags(flags)
    runs = steadyprice.compare(
        cases,
        [build_pipeline(file, **flags) for file in files],
        output_directory,
        executor=executor,
        workers=workers,
        resume=resume,
        read=partial(steadyprice.read_case, **reader_flags),
        observer=partial(_report_run, quiet=quiet),
    )
    click.echo(_summarize_runs(runs, output_directory))
    if any(run.status == "pending" for run in runs):
        return EXIT_INTERRUPTED
    return int(any(run.has_failed for run in runs))


def _report_run(run: Run, *, quiet: bool) -> None:
    run_name = f"{run.pipeline} on {run.case}"
    if run.message:
        print_stderr(f"{'error' if run.has_failed else 'warning'}: {run_name}: {run.message}")
    if run.result is not None and not (quiet or run.resumed):
        print_stderr(f"{run_name}: {run.status} in {run.result.seconds.total:.2f} s")


def _summarize_runs(runs: Sequence[Run], output_directory: Path | None) -> str:
    rows = [tuple(_COLUMN_ALIGNMENTS), *map(_format_run, runs)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = list(map("{}{}".format, _COLUMN_ALIGNMENTS.values(), widths, strict=True))
    lines = ["  ".join(map(format, row, formats, strict=True)).rstrip() for row in rows]
    if resumed_count := sum(run.resumed for run in runs):
        lines.append(
            f"Kept from before: {resumed_count} of {len(runs)} runs. --no-resume repeats them."
        )
    if output_directory is not None:
        paths = [output_directory / name for name in ("compare.csv", "report.html")]
        lines.append(f"Wrote {' and '.join(str(path) for path in paths if path.exists())}")
        if any(run.status == "pending" for run in runs):
            lines.append("To resume, repeat the command.")
    return "\n".join(lines)


def _format_run(run: Run) -> tuple[str, ...]:
    result = run.result
    if result is None:
        return run.case, run.pipeline, run.status, "", "", "", "", ""
    return (
        run.case,
        run.pipeline,
        run.status,
        format_amount(result.bound),
        str(result.iterations),
        str(result.oracle_calls),
        f"{result.seconds.total:.2f}",
        result.describe_pricing_rule(),
    )
