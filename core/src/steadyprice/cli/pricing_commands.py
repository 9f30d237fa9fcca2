"""The commands `solve`, `solve-stochastic`, `sweep` and `roll`."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal

import click

import steadyprice
from steadyprice.cli.console import WindowTable, print_stderr, show_iteration_progress
from steadyprice.cli.options import (
    CHECKPOINT_FILE,
    PATH,
    LoggingCommand,
    build_pipeline,
    compare_plain_option,
    explanation_options,
    make_whole_option,
    output_options,
    pipeline_options,
    pop_reader_flags,
    read_scenario_cases,
    reader_options,
    recovery_option,
    restart_options,
    rule_options,
    sensitivity_options,
)

WINDOWS_DIRECTORY = "windows"


@click.command("solve", cls=LoggingCommand)
@click.argument("case")
@pipeline_options
@recovery_option
@rule_options
@compare_plain_option
@sensitivity_options
@reader_options
@restart_options
@output_options
def run_solve(*, case: str, **flags: Any) -> int:
    """Compute the convex hull prices of a case.

    CASE is a file (gzip too), a directory, or example:NAME[:key=value,...]. A PART is a component:
    name, or name:key=value,key=value. `steadyprice plugins` lists them.
    """
    read_input = partial(steadyprice.read_case, case, **pop_reader_flags(flags))
    return _read_and_solve(read_input, steadyprice.solve, **flags)


def _parse_probabilities(
    _context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]
) -> list[float] | None:
    from fractions import Fraction

    probabilities = []
    for token in (token.strip() for text in texts for token in text.strip("[]").split(",")):
        number = token.removesuffix("%")
        try:
            value = float(Fraction(number) if "/" in number else number)
        except ValueError, ArithmeticError:
            raise click.BadParameter(
                f'"{token:.40}" is not a number; expected one for each scenario, separated by '
                "commas, as in 0.25,0.75 or 25%,75% or 1/4,3/4"
            ) from None
        probabilities.append(value if number == token else value / 100)
    return probabilities or None


@click.command("solve-stochastic", cls=LoggingCommand)
@click.argument("cases", metavar="CASE...", nargs=-1, required=True)
@click.option(
    "--scenarios",
    type=PATH,
    metavar="FILE",
    help="With one CASE: a CSV table or workbook of demand and renewable output by scenario.",
)
@click.option(
    "--probabilities",
    metavar="P,Q,...",
    multiple=True,
    callback=_parse_probabilities,
    help="One for each scenario, in order.  [default: those of the files, or equal]",
)
@click.option(
    "--fast-start",
    type=click.FloatRange(min=0),
    metavar="HOURS",
    help="Commit a unit in the second stage, once the scenario is known, if its minimum up time "
    "is at most HOURS.",
)
@click.option(
    "--second-stage",
    metavar="UNIT",
    multiple=True,
    help="Commit this thermal unit in the second stage. Repeatable.",
)
@pipeline_options
@recovery_option
@click.option(
    "--vss/--no-vss",
    default=True,
    help="With --recovery, compute the value of the stochastic solution against the commitment "
    "for the mean scenario.  [default: on]",
)
@make_whole_option
@compare_plain_option
@reader_options
@restart_options
@output_options
def run_solve_stochastic(*, cases: tuple[str, ...], **flags: Any) -> int:
    """Price a commitment that is made before the scenario is known.

    Each CASE is one scenario, in any format, and all have the same units and periods. Or give one
    CASE with --scenarios. Thermal commitments are the first stage, and all else is recourse. The
    bound is on the expected cost, and the prices are the expectation of the scenarios' prices.
    """
    for source in cases[1:]:
        if re.fullmatch(r"[\d.]+%?", source) and not Path(source).exists():
            raise click.UsageError(f"{source} is not a CASE; separate --probabilities with commas")
        if source.casefold().endswith(".csv") and Path(source).is_file():
            raise click.UsageError(
                f"{source} is not a CASE; for a table, write --scenarios {source}"
            )
    read_input = partial(read_scenario_cases, cases, **pop_reader_flags(flags))
    options = {
        name: flags.pop(name) for name in ("probabilities", "fast_start", "second_stage", "vss")
    }
    return _read_and_solve(read_input, partial(steadyprice.solve_stochastic, **options), **flags)


def _read_and_solve(
    read_input: Callable[[], object],
    solve: Callable[..., steadyprice.Result],
    *,
    warm_start: Path | None,
    checkpoint: Path | None,
    resume: bool,
    output_directory: Path | None,
    as_json: bool,
    quiet: bool,
    **pipeline_flags: Any,
) -> int:
    """Pass what `read_input` returns to `solve`, emit the result, and return the exit code."""
    from steadyprice.cli.output import emit_result, prepare_outputs, run_within_time_limit

    if checkpoint is None and output_directory is not None:
        checkpoint = output_directory / CHECKPOINT_FILE
    if resume and checkpoint is None:
        raise click.UsageError("--resume needs the --out or the --checkpoint of the earlier run")
    pipeline = build_pipeline(**pipeline_flags)
    initial_result = None if warm_start is None else steadyprice.read_result(warm_start)
    loaded_input = read_input()
    prepare_outputs(output_directory, pipeline, checkpoint)
    if resume and checkpoint is not None and not checkpoint.exists():
        # The earlier run may have been killed before its first checkpoint.
        print_stderr(f"warning: there is no checkpoint at {checkpoint}, so the run starts afresh")
        resume = False
    with show_iteration_progress(quiet=quiet) as observer:
        run_pipeline = partial(
            solve,
            loaded_input,
            observer=observer,
            warm_start=initial_result,
            checkpoint=checkpoint,
            resume=resume,
        )
        result = run_within_time_limit(pipeline, run_pipeline)
    return emit_result(result, output_directory, as_json=as_json)


def _parse_weights(
    _context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]
) -> list[float] | None:
    try:
        return [float(token) for text in texts for token in text.strip("[]").split(",")] or None
    except ValueError:
        raise click.BadParameter("expected numbers separated by commas, as in 10,100,1e3") from None


@click.command("sweep", cls=LoggingCommand)
@click.argument("case")
@click.option(
    "--alpha",
    "--alphas",
    "alphas",
    metavar="A,B,...",
    multiple=True,
    callback=_parse_weights,
    help="The weights of the stabilizer, or of --rule.  [default: ten, scaled to the case]",
)
@pipeline_options
@click.option(
    "--recovery",
    metavar="PART",
    help="With --rule, recovers the schedule.  [default: augmented-lagrangian]",
)
@rule_options
@sensitivity_options
@reader_options
@output_options
def run_sweep(
    *,
    case: str,
    alphas: list[float] | None,
    output_directory: Path | None,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> int:
    """Tabulate price variation against dual value for several stabilizer weights.

    The weights are those of the first --stabilizer, or of tv. The result holds the unstabilized
    convex hull prices, and a row for each weight.

    With --rule zero-make-whole, they are the weights of that rule. One schedule is then settled at
    each, which gives the frontier between make-whole payments and lost opportunity cost.
    """
    from steadyprice.cli.output import emit_result, prepare_outputs, run_within_time_limit

    reader_flags = pop_reader_flags(flags)
    pipeline = build_pipeline(**flags)
    if not pipeline.rules and (
        flags["make_whole_window"] or flags["recovery"] not in (None, "none")
    ):
        raise click.UsageError("in a sweep, --recovery and --make-whole-window need --rule")
    loaded_case = steadyprice.read_case(case, **reader_flags)
    prepare_outputs(output_directory, pipeline)
    with show_iteration_progress(quiet=quiet) as observer:
        sweep = partial(steadyprice.sweep, loaded_case, alphas=alphas, observer=observer)
        result = run_within_time_limit(pipeline, sweep)
    return emit_result(result, output_directory, as_json=as_json)


def _parse_window(_context: click.Context, _parameter: click.Parameter, text: str) -> float | str:
    try:
        return "day" if text.strip().lower() == "day" else float(text)
    except ValueError:
        raise click.BadParameter(f"expected a number of hours, or day; got {text!r}") from None


@click.command("roll", cls=LoggingCommand)
@click.argument("case")
@click.option(
    "--window",
    required=True,
    metavar="HOURS|day",
    callback=_parse_window,
    help="The binding hours of each window, or day for calendar days.",
)
@click.option(
    "--look-ahead",
    type=float,
    default=0.0,
    metavar="HOURS",
    help="Further hours that each window solves, and then discards.  [default: 0]",
)
@click.option(
    "--foresight",
    type=click.Choice(["relaxation", "none"], case_sensitive=False),
    default="relaxation",
    help="Where each window gets the later value of stored energy, water and budgets: from a "
    "relaxation of the whole horizon, or not at all.  [default: relaxation]",
)
@pipeline_options
@click.option(
    "--recovery",
    metavar="PART",
    help="Recovers each window's schedule.  [default: augmented-lagrangian]",
)
@rule_options
@explanation_options
@reader_options
@click.option("--resume", is_flag=True, help="Continue after the last finished window in --out.")
@output_options
def run_roll(
    *,
    case: str,
    window: float | Literal["day"],
    look_ahead: float,
    foresight: Literal["relaxation", "none"],
    resume: bool,
    output_directory: Path | None,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> int:
    """Price and schedule a long case on a rolling horizon.

    Each window has its own convex hull prices, and starts from the state in which the previous
    window's schedule ends. The result covers the whole horizon, and has a table by window.
    """
    from steadyprice.api.rolling.plan import WindowPlan
    from steadyprice.cli.output import (
        emit_result,
        prepare_outputs,
        restore_time_limit,
        run_within_time_limit,
    )

    if resume and output_directory is None:
        raise click.UsageError("--resume needs the --out of the earlier run")
    if flags["recovery"] == "none":
        raise click.UsageError(
            "roll needs a recovery, since each window starts from the previous one's schedule"
        )
    reader_flags = pop_reader_flags(flags)
    pipeline = build_pipeline(**flags)
    loaded_case = steadyprice.read_case(case, **reader_flags)
    window_count = len(WindowPlan.from_hours(loaded_case.horizon, window, look_ahead))
    prepare_outputs(output_directory, pipeline)
    roll = partial(
        steadyprice.roll,
        loaded_case,
        window=window,
        look_ahead=look_ahead,
        foresight=foresight,
        observer=None if quiet else WindowTable(window_count),
        checkpoint=None if output_directory is None else output_directory / WINDOWS_DIRECTORY,
        resume=resume,
    )
    try:
        result = run_within_time_limit(pipeline, roll)
    except steadyprice.WindowError as error:
        if error.result is not None:
            result = restore_time_limit(error.result, pipeline)
            emit_result(result, output_directory, as_json=as_json)
        raise
    return emit_result(result, output_directory, as_json=as_json)
