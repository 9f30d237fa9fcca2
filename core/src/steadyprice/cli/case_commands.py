"""The commands that verify or write a case: `check`, `convert`, `example` and `export`."""

import inspect
import shlex
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import steadyprice
from steadyprice.cli.options import PATH, LoggingCommand, read_scenario_cases, reader_options
from steadyprice.errors import InputError, PluginError, SteadypriceError
from steadyprice.results.formatting import format_amount, format_count

if TYPE_CHECKING:
    from steadyprice import Result

_force_option = click.option("--force", is_flag=True, help="Replace an existing case.")


@click.command("check", cls=LoggingCommand)
@click.argument("case")
@click.argument("result", metavar="[[CASE]... RESULT]", nargs=-1)
@click.option(
    "--scenarios",
    type=PATH,
    metavar="FILE",
    help="The table of scenarios of a two-stage RESULT.  [default: the file that it names]",
)
@reader_options
def run_check(
    case: str, result: tuple[str, ...], scenarios: Path | None, **reader_flags: Any
) -> int:
    """Validate a case, or verify a result's schedules against it.

    RESULT is a result.json, or its directory. Each violated constraint is listed, and makes the
    exit code 1. The --reader, --ignore and --contingencies recorded in the result apply too.

    For a result of solve-stochastic, give the same cases as to that command. Every scenario is
    verified, and that all share the commitment.
    """
    if result:
        *sources, result_path = case, *result
        return _verify_result(
            sources, steadyprice.read_result(result_path), scenarios, reader_flags
        )
    if scenarios is not None:
        raise click.UsageError("--scenarios needs a RESULT of solve-stochastic after the CASE")
    loaded_case = steadyprice.read_case(case, **reader_flags)

    from steadyprice.cli.summary import summarize_case

    try:
        # One iteration detects a capacity shortage, and any unit without a feasible schedule.
        steadyprice.solve(loaded_case, steadyprice.Pipeline(max_iterations=1))
    except InputError as error:
        click.echo(f"The feasibility of the units was not checked: {error}")
    click.echo(summarize_case(loaded_case))
    return 0


def _merge_reader_flags(result: Result | None, flags: dict[str, Any], case: str) -> dict[str, Any]:
    """Add the reader, ignored features and contingencies that `result` records to the flags."""
    if result is None:
        return flags
    return flags | {
        "reader": flags["reader"] or _select_recorded_reader(result, case),
        "ignore": (*flags["ignore"], *result.ignored),
        "contingencies": (*result.contingencies, *flags["contingencies"]),
    }


def _select_recorded_reader(result: Result, case: str) -> str | None:
    """Return the reader of `result`, unless `case` is in another format, as after `convert`."""
    from steadyprice.parsing.source import Source
    from steadyprice.pipeline.parts import make_part

    with suppress(SteadypriceError):  # Format detection reports any fault of `case`.
        if result.reader and make_part("reader", result.reader).recognizes(Source(case)):
            return result.reader
    return None


def _verify_result(
    sources: list[str], result: Result, scenarios: Path | None, reader_flags: dict[str, Any]
) -> int:
    """Print the verification of `result` against its cases, and return the exit code."""
    cases = read_scenario_cases(sources, **_merge_reader_flags(result, reader_flags, sources[0]))
    case = next(iter(cases.values()))
    verdict = steadyprice.check(cases if len(cases) > 1 else case, result, scenarios=scenarios)
    if case.ignored:
        click.echo(f"Ignored: {', '.join(case.ignored)}.")
    if case.network and case.network.outages:
        contingencies = format_count(len(case.network.outages), "contingency")
        click.echo(f"Flows were checked under {contingencies}.")
    for line in (*verdict.notes, *verdict.violations):
        click.echo(line)
    if verdict.violations:
        subject = "schedule" if result.stabilized_schedule is None else "result"
        violations = format_count(len(verdict.violations), "violation")
        click.echo(f"The {subject} fails, with {violations}.")
        return 1
    schedule = result.schedule
    assert schedule is not None
    cost = format_amount(verdict.objective)
    scope = " in expectation" if result.scenarios else ""
    click.echo(f"The schedule meets every constraint, and costs {cost}{scope}.")
    if costs := schedule.describe_costs():
        click.echo(f"Costs: {costs}.")
    for mismatch in result.describe_mismatch():
        click.echo(f"That includes the cost of {mismatch}.")
    return 0


@click.command("convert", cls=LoggingCommand)
@click.argument("source", metavar="CASE")
@click.argument("target", metavar="[PATH]", type=PATH, required=False)
@click.option("--out", type=PATH, metavar="PATH", help="A .json or .json.gz file, or a directory.")
@_force_option
@reader_options
def run_convert(
    source: str, target: Path | None, out: Path | None, force: bool, **reader_flags: Any
) -> None:
    """Write a case as native JSON, or as a directory of CSV tables.

    CASE may be in any format that steadyprice reads. The output holds everything that was read.
    """
    output_path = target or out
    if output_path is None or (target and out):
        raise click.UsageError("name one output path, as in --out case.json or --out tables")
    _require_force_for_tables(output_path, force=force)
    case = steadyprice.read_case(source, **reader_flags)
    steadyprice.write_case(case, output_path, force=force)
    size = f"units: {len(case.units):,}, periods: {case.horizon.periods:,}"
    ignored = f"; ignored: {', '.join(case.ignored)}" if case.ignored else ""
    click.echo(f"Wrote {output_path} ({size}{ignored})")


@click.command("example", cls=LoggingCommand)
@click.argument("name", required=False)
@click.option("--out", type=PATH, metavar="DIR", help="The output directory.  [default: NAME]")
@_force_option
def run_example(name: str | None, out: Path | None, force: bool) -> None:
    """Write an example case as CSV tables that you can edit.

    NAME may have options, as in hydro-thermal:seed=2. Without NAME, list the examples.
    """
    if name is None:
        _list_examples()
        return

    from steadyprice.reading.writing import write_table_directory

    name = name.removeprefix("example:")
    case = steadyprice.read_case(f"example:{name}")
    output_path = out or Path(name.partition(":")[0])
    _require_force_for_tables(output_path, force=force)
    if output_path.suffix and not output_path.is_dir():
        steadyprice.write_case(case, output_path, force=force)
    else:
        write_table_directory(case, output_path, blank_tables=True, force=force)
    next_command = f"steadyprice solve {shlex.quote(str(output_path))}"
    click.echo(f"Wrote {output_path}. Edit it, then run: {next_command}")


def _list_examples() -> None:
    from steadyprice.pipeline.registry import get_registry

    entries = [entry for entry in get_registry().entries if entry.kind == "example"]
    width = max(len(entry.name) for entry in entries)
    for entry in entries:
        try:
            summary = (inspect.getdoc(entry.load_class()) or "").partition("\n")[0]
        except PluginError as error:
            summary = str(error)
        click.echo(f"{entry.name:{width}}  {summary}")


def _require_force_for_tables(directory: Path, *, force: bool) -> None:
    """Raise `InputError` if `directory` holds CSV tables and `force` is false."""
    from steadyprice.parsing.sheets import find_table_files

    if directory.is_dir() and find_table_files(directory) and not force:
        raise InputError(f"{directory} holds tables already. To replace them, add --force")


@click.command("export", cls=LoggingCommand)
@click.argument("case")
@click.argument("file", required=False, type=PATH)
@click.option("--out", type=PATH, metavar="FILE", help="An alternative to the argument FILE.")
@click.option(
    "--result",
    type=PATH,
    metavar="RESULT",
    help="Of the post-contingency flow limits, write only those that bind in this result.",
)
@reader_options
def run_export(
    case: str, file: Path | None, out: Path | None, result: Path | None, **reader_flags: Any
) -> None:
    """Write a case as one MILP in MPS format, for any solver.

    FILE is compressed if its name ends in .gz. RESULT is a result.json, or its directory. The
    --ignore and --contingencies recorded in the result apply too.
    """
    from steadyprice.pipeline.validation import validate_plugin_records
    from steadyprice.recovery.export import write_mps
    from steadyprice.runtime.output_kinds import MPS_EXPORT
    from steadyprice.runtime.outputs import check_outputs

    output_path = file or out
    if output_path is None or (file and out):
        raise click.UsageError("name one output file, such as case.mps")
    if output_path.name.casefold().removesuffix(".gz").endswith((".lp", ".json", ".csv")):
        raise click.UsageError(f"export writes MPS, so name the file {output_path.stem}.mps")
    loaded_result = None if result is None else steadyprice.read_result(result)
    if loaded_result is not None and loaded_result.scenarios:
        raise InputError(f"{result} is a result of solve-stochastic; --result takes one of solve")
    loaded_case = steadyprice.read_case(
        case, **_merge_reader_flags(loaded_result, reader_flags, case)
    )
    check_outputs(output_path.parent, [output_path.name], MPS_EXPORT)
    validate_plugin_records(loaded_case)
    write_mps(loaded_case, output_path, loaded_result)
    click.echo(f"Wrote {output_path}")
