"""The base class of all commands, and the options that several of them share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from steadyprice.cli.console import show_log
from steadyprice.runtime.progress import track_items, track_phase

if TYPE_CHECKING:
    from steadyprice.case import Case
    from steadyprice.pipeline.pipeline import Pipeline

PATH = click.Path(path_type=Path)
CHECKPOINT_FILE = "checkpoint.npz"


class LoggingCommand(click.Command):
    """A command that has `--quiet` and `--verbose`, and prints the library's log while it runs."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._passes_quiet = any(parameter.name == "quiet" for parameter in self.params)
        if not self._passes_quiet:
            quiet_option(self)
        help_text = "Log each phase and fallback to standard error. Twice: log details too."
        self.params.append(click.Option(["--verbose", "-v"], count=True, help=help_text))

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command's function, which receives `quiet` only if it has `quiet_option`."""
        quiet = ctx.params["quiet"] if self._passes_quiet else ctx.params.pop("quiet")
        with show_log(ctx.params.pop("verbose"), quiet=quiet):
            return super().invoke(ctx)


def _combine_options[Function: Callable[..., Any]](
    *options: Callable[[Any], Any],
) -> Callable[[Function], Function]:
    def apply_options(function: Function) -> Function:
        for option in reversed(options):
            function = option(function)
        return function

    return apply_options


reader_options = _combine_options(
    click.option("--reader", metavar="PART", help="The format of CASE.  [default: detected]"),
    click.option(
        "--ignore",
        metavar="FEATURE",
        multiple=True,
        help="Drop a feature of CASE, such as contingencies or network. Repeatable.",
    ),
    click.option(
        "--contingencies",
        metavar="all|LINE",
        multiple=True,
        help="Add the N-1 contingency of a line, or of all lines whose loss creates no island. "
        "Repeatable.",
    ),
)

# Every destination except `pipeline_file` is a field of `Pipeline`.
pipeline_options = _combine_options(
    click.option(
        "--pipeline",
        "pipeline_file",
        type=PATH,
        metavar="FILE",
        help="A TOML file of parts and limits. Flags override it.",
    ),
    click.option(
        "--oracle",
        "oracles",
        metavar="PART",
        multiple=True,
        help="The subproblem solver for the units that it supports. Repeatable.  "
        "[default: the fastest for each unit]",
    ),
    click.option(
        "--master",
        metavar="PART",
        help="The method that chooses the next trial prices.  [default: proximal]",
    ),
    click.option(
        "--stabilizer",
        "stabilizers",
        metavar="PART",
        multiple=True,
        help="A penalty on price variation, such as tv:alpha=50. Repeatable; none removes those "
        "of --pipeline.",
    ),
    click.option(
        "--executor", metavar="PART", help="Where subproblems are solved.  [default: processes]"
    ),
    click.option("--workers", type=int, metavar="N", help="Cores to use.  [default: all]"),
    click.option(
        "--tolerance",
        type=float,
        metavar="REL",
        help="The relative tolerance on the dual value.  [default: 1e-6]",
    ),
    click.option(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="The wall-clock limit of the whole command.",
    ),
    click.option(
        "--max-iterations", type=int, metavar="N", help="The iteration limit of each dual solve."
    ),
    click.option(
        "--accuracy",
        type=click.Choice(["on-demand", "fixed"]),
        help="With on-demand, inexact oracles get a larger optimality gap far from the optimum.  "
        "[default: on-demand]",
    ),
    click.option(
        "--aggregate/--no-aggregate",
        default=None,
        help="Use one aggregate cut for all units and stabilizers, instead of a cut for each unit.",
    ),
    click.option(
        "--line-search/--no-line-search",
        default=None,
        help="Evaluate fast oracles at a second point in each iteration.  [default: on]",
    ),
)

recovery_option = click.option(
    "--recovery",
    metavar="PART",
    help="Recover a feasible schedule and settle it: augmented-lagrangian, or none.",
)

compare_plain_option = click.option(
    "--compare-plain/--no-compare-plain",
    default=None,
    help="Also compute the unstabilized prices, and report the variation removed and the dual "
    "value lost.",
)

make_whole_option = click.option(
    "--make-whole-window",
    type=click.Choice(["horizon", "day", "run"]),
    help="Net each unit's losses over the horizon, each day, or each run from a start to a "
    "stop.  [default: horizon]",
)

restart_options = _combine_options(
    click.option(
        "--warm-start", type=PATH, metavar="RESULT", help="Start from an earlier result's prices."
    ),
    click.option(
        "--checkpoint",
        type=click.Path(dir_okay=False, path_type=Path),
        metavar="FILE",
        help=f"Save the solver's state here as it runs.  [default: {CHECKPOINT_FILE} in --out]",
    ),
    click.option("--resume", is_flag=True, help="Continue from the checkpoint, if it exists."),
)

# Every destination is a field of `Pipeline`.
rule_options = _combine_options(
    click.option(
        "--rule",
        "rules",
        metavar="PART|all",
        multiple=True,
        help="Settle the schedule under this pricing rule, such as zero-make-whole. Repeatable; "
        "none removes those of --pipeline.",
    ),
    make_whole_option,
)

explanation_options = _combine_options(
    click.option(
        "--explain/--no-explain",
        default=None,
        help="Find the marginal units and the cost components of each price.",
    ),
    click.option(
        "--series",
        metavar="S",
        multiple=True,
        help="On a network of over ten buses, apply --explain and --ranges to this series or bus "
        "too. Repeatable.",
    ),
)

# Every destination is a field of `Pipeline`.
sensitivity_options = _combine_options(
    explanation_options,
    click.option(
        "--ranges/--no-ranges",
        default=None,
        help="Find for each price an interval that is proven to contain every optimal value.",
    ),
    click.option(
        "--ensemble", type=int, metavar="N", help="Also price N random samples of the demand."
    ),
    click.option(
        "--forecast-error",
        type=float,
        metavar="SHARE",
        help="The standard deviation of the sampled errors, relative to the demand.  "
        "[default: 0.003]",
    ),
    click.option(
        "--error-correlation",
        type=float,
        metavar="R",
        help="The correlation of sampled errors one hour apart, from 0 to 1.  [default: 0]",
    ),
    click.option(
        "--seed", type=int, metavar="N", help="The random seed of --ensemble.  [default: 0]"
    ),
    click.option(
        "--scenarios",
        type=PATH,
        metavar="FILE",
        help="Price these scenarios instead of random samples: a CSV table or workbook of demand "
        "and renewable output.",
    ),
)

quiet_option = click.option("--quiet", "-q", is_flag=True, help="Show no progress.")

output_options = _combine_options(
    click.option(
        "--out",
        "output_directory",
        type=PATH,
        metavar="DIR",
        help="Write result.json, CSV tables and report.html here.",
    ),
    click.option(
        "--json", "as_json", is_flag=True, help="Print the result as JSON instead of the summary."
    ),
    quiet_option,
)


def pop_reader_flags(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the values of `reader_options` from `flags`, and return them for `read_case`."""
    return {name: flags.pop(name) for name in ("reader", "ignore", "contingencies")}


@track_phase("Reading the scenarios")
def read_scenario_cases(sources: Sequence[str], **reader_flags: Any) -> dict[str, Case]:
    """Read a case for each scenario. Unless the cases name their scenarios, the paths do."""
    from steadyprice import read_case
    from steadyprice.parsing.source import Source
    from steadyprice.reading.scenarios import check_scenario_count, name_cases

    sources = [path for source in sources for path in _expand_directory(source)]
    check_scenario_count(len(sources))
    cases: list[Case] = []
    for source in track_items(sources, "case"):
        cases.append(read_case(source, **reader_flags))
        check_scenario_count(len(sources), cases[0])
    file_names = [Source(source).name for source in sources]
    directory_names = [Path(source).absolute().parent.name for source in sources]
    return name_cases(cases, file_names, directory_names)


def _expand_directory(source: str) -> list[str]:
    """Return the files of a directory that holds only JSON files, by name, or else `source`."""
    from steadyprice.parsing.sheets import list_visible_files

    paths = list_visible_files(Path(source)) if source and Path(source).is_dir() else []
    if paths and all(path.name.casefold().endswith((".json", ".json.gz")) for path in paths):
        return list(map(str, paths))
    return [source]


def build_pipeline(pipeline_file: Path | None, **flags: Any) -> Pipeline:
    """Return the pipeline of `pipeline_file`, or the default one, overridden by `flags`.

    A flag that is None or an empty tuple was not given.
    """
    import attrs

    from steadyprice.pipeline.pipeline import Pipeline

    overrides = {name: value for name, value in flags.items() if value not in (None, ())}
    for name in ("stabilizers", "rules"):
        if overrides.get(name) == ("none",):
            overrides[name] = ()
    if overrides.get("recovery") == "none":
        overrides["recovery"] = None
        if overrides.setdefault("rules", ()):
            raise click.UsageError("--rule needs a schedule, so it excludes --recovery none")
    if pipeline_file is None:
        return Pipeline(**overrides)

    from steadyprice import read_pipeline

    return attrs.evolve(read_pipeline(pipeline_file), **overrides)
