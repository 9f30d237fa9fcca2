"""The commands `explain`, `report` and `plugins`, which describe results and components."""

from pathlib import Path

import click

import steadyprice
from steadyprice.cli.console import print_stderr
from steadyprice.cli.options import PATH, LoggingCommand
from steadyprice.errors import InputError
from steadyprice.runtime.progress import track_phase


@click.command("explain", cls=LoggingCommand)
@click.argument("result", type=PATH)
@click.option("--period", type=int, metavar="N", help="The period, from 1.  [default: all]")
@click.option(
    "--series",
    metavar="S",
    help="A series or a bus.  [default: energy, or on a network the system price]",
)
def run_explain(result: Path, period: int | None, series: str | None) -> None:
    """Show a price's marginal units, cost components and range.

    RESULT is a result.json, or its directory, from a run with --explain.
    """
    from steadyprice.cli.sensitivity import explain_prices

    click.echo("\n".join(explain_prices(steadyprice.read_result(result), period, series)))


@click.command("report", cls=LoggingCommand)
@click.argument("results", metavar="RESULT...", nargs=-1, required=True, type=PATH)
@click.option(
    "--out",
    type=PATH,
    metavar="FILE",
    help="The output file.  [default: report.html beside the first RESULT]",
)
@click.option(
    "--figures",
    type=click.Choice(["png", "svg"]),
    help="Also save each chart as an image beside the report.",
)
@click.option("--reporter", metavar="PART", help="The report's format.  [default: html]")
def run_report(
    results: tuple[Path, ...], out: Path | None, figures: str | None, reporter: str | None
) -> None:
    """Write a self-contained HTML report on one or more results.

    RESULT is a result.json, or its directory.
    """
    from steadyprice.pipeline.parts import make_part, parse_part
    from steadyprice.pipeline.registry import get_registry
    from steadyprice.runtime.output_kinds import REPORT, REPORT_FILE, RESULT_FILE
    from steadyprice.runtime.outputs import guard_plugin_output

    name, options = parse_part(reporter or get_registry().get_default_name("reporter"))
    if figures is not None:
        options["figures"] = figures
    writer = make_part("reporter", {**options, "name": name})
    loaded_results = [steadyprice.read_result(path) for path in results]
    if out is None:
        out = results[0] if results[0].is_dir() else results[0].parent
    report_path = out / REPORT_FILE if out.is_dir() or not out.suffix else out
    if report_path.name == RESULT_FILE:
        raise InputError(
            f"--out {report_path} would overwrite a result; name a file such as report.html"
        )
    is_default = name in [entry.name for entry in get_registry().list_by_priority("reporter")[:1]]
    if is_default and report_path.suffix.casefold() in (".png", ".svg", ".pdf"):
        raise InputError(f"--out {report_path} must name an HTML page. For images, add --figures")
    with track_phase("Writing the report"), guard_plugin_output(report_path, REPORT):
        writer.write(loaded_results, report_path)
    click.echo(f"Wrote {report_path}")


@click.command("plugins", cls=LoggingCommand)
@click.option("--json", "as_json", is_flag=True, help="Print the list as JSON.")
def run_plugins(as_json: bool) -> None:
    """List the installed components, with their options and defaults."""
    import orjson

    from steadyprice.cli.catalogue import build_catalogue

    catalogue = build_catalogue()
    if as_json:
        click.echo(orjson.dumps(catalogue.to_dict(), default=repr, option=orjson.OPT_INDENT_2))
    else:
        click.echo(catalogue.to_text())
    for message in (*catalogue.failures, *catalogue.warnings):
        print_stderr(f"warning: {message}")
