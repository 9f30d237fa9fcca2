"""The CPU time of every command and API function, in plain solves of the same input.

Everything runs in this process with one worker, after a warm-up, so start-up is left out. A command
is compared with `steadyprice solve CASE`, which includes reading the case, and a function with
`solve(case)`. Only `test_export_process` times whole processes.
"""

import contextlib
import gc
import inspect
import io
import shlex
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import steadyprice
from steadyprice import Pipeline, cli
from steadyprice.case import ThermalUnit
from steadyprice.recovery import write_mps
from steadyprice_formats.pypsa import read_network, write_back
from steadyprice_report import Html
from support.data import get_data_path, get_pglib_path

pytestmark = pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")

SMALL_PYPSA_FILE = "first-hours.nc"
"""The first four hours of the large PyPSA network."""

SOURCES = {
    "units": lambda: map(get_pglib_path, ["rts_gmlc/2020-07-06", "ferc/2015-06-01_hw"]),
    "network": lambda: (
        get_data_path(f"ucjl/secure/{name}.json.gz") for name in ["case89pegase", "case1888rte"]
    ),
    "PyPSA": lambda: [SMALL_PYPSA_FILE, get_data_path("pypsa/scigrid-de.nc")],
}
"""The small and the large input of each kind."""

RECOVERY = "augmented-lagrangian:polish=false,lp_prices=false"
"""The polish has its own benchmark, and runs for as long as it pays."""

PIPELINE = Pipeline(workers=1)
ALPHAS = [10, 100, 1000]
MIN_TIMED_SECONDS = 0.25
"""A quicker call is repeated, up to `MAX_REPEATS` times, and the median counts."""
MAX_REPEATS = 5

# The limits, in plain solves, by the kind of work.
LOOKUP = 1
"""Reading, writing or showing data, in time proportional to its size."""
TRANSLATION = 3
"""The same with a validation of each value, or with two such steps."""
FORMULATION = 8
"""Building each unit's MILP, which the plain solve never does."""
ONE_SOLVE = 2
"""One dual solve, and its output."""
ANALYSIS = 8
"""Further solves near the optimum."""
SCHEDULE = 20
"""Recovering a schedule."""
ALL_RULES = 20
"""The eleven pricing rules, as in test_rules.py."""

PLUGIN_HELPERS = {
    "format_amount",
    "format_count",
    "format_list",
    "format_percent",
    "format_suggestion",
    "hookimpl",
    "on_first_use",
    "report_progress",
    "write_atomically",
    "write_report_files",
}
"""The public functions that take neither a case nor a result, and so have no row."""


class Input:
    """A case, and what the rows derive from it. Each is computed once, before it is timed."""

    def __init__(self, path, directory):
        if path == SMALL_PYPSA_FILE:
            network = pytest.importorskip("pypsa").Network(SOURCES["PyPSA"]()[1])
            network.set_snapshots(network.snapshots[:4])
            path = directory / SMALL_PYPSA_FILE
            network.export_to_netcdf(path)
        self.path = path
        self.directory = directory
        self.case = steadyprice.read_case(path)
        steadyprice.solve(self.case, Pipeline(workers=1, max_iterations=2))

    @cached_property
    def function_seconds(self):
        return measure_cpu_seconds(lambda _: steadyprice.solve(self.case, PIPELINE), 1.0)

    @cached_property
    def command_seconds(self):
        return self.function_seconds + measure_cpu_seconds(
            lambda _: steadyprice.read_case(self.path)
        )

    @cached_property
    def priced(self):
        return steadyprice.solve(self.case, PIPELINE)

    @cached_property
    def scheduled(self):
        pipeline = Pipeline(workers=1, recovery=RECOVERY, explain=True)
        return steadyprice.solve(self.case, pipeline)

    @cached_property
    def outputs(self):
        return {name: series["power"] for name, series in self.scheduled.schedule.units.items()}

    @cached_property
    def network(self):
        return pytest.importorskip("pypsa").Network(self.path)

    @cached_property
    def priced_path(self):
        return steadyprice.write_result(self.priced, self.directory / "priced")[-1].parent

    @cached_property
    def scheduled_path(self):
        return steadyprice.write_result(self.scheduled, self.directory / "scheduled")[-1].parent

    @cached_property
    def tables_path(self):
        steadyprice.write_case(self.case, self.directory / "tables")
        return self.directory / "tables"

    @cached_property
    def native_path(self):
        steadyprice.write_case(self.case, self.directory / "case.json")
        return self.directory / "case.json"

    @cached_property
    def pipeline_path(self):
        (self.directory / "plain.toml").write_text("workers = 1\n")
        return self.directory / "plain.toml"

    @cached_property
    def checkpoint_path(self):
        steadyprice.solve(self.case, PIPELINE, checkpoint=self.directory / "checkpoint.npz")
        return self.directory / "checkpoint.npz"

    @cached_property
    def scenarios(self):
        return {"low": self.case.scale_demand(0.99), "high": self.case.scale_demand(1.01)}

    @cached_property
    def scenarios_path(self):
        for name, case in self.scenarios.items():
            steadyprice.write_case(case, self.directory / "scenarios" / f"{name}.json")
        return self.directory / "scenarios"

    @cached_property
    def stochastic(self):
        return steadyprice.solve_stochastic(self.scenarios, PIPELINE)

    @cached_property
    def dispatch_dual(self):
        """The negated dual function of the thermal units' dispatch at their average costs."""
        units = [unit for unit in self.case.units if isinstance(unit, ThermalUnit)]
        capacities, costs = np.array(
            [(unit.max_output, unit.cost_curve[-1].cost) for unit in units]
        ).T
        demand = np.minimum(self.case.demand[0], 0.9 * capacities.sum())

        def evaluate_dual(prices):
            profits = np.outer(prices, capacities) - costs
            return profits.clip(0).sum() - prices @ demand, (profits > 0) @ capacities - demand

        return evaluate_dual


class Row(NamedTuple):
    """What to time, and its limit in plain solves.

    Attributes:
        label: A command line, or a call. In a command line, `{out}` is an empty directory, and any
            other field is an attribute of `Input`.
        limit: The largest accepted ratio, on either input.
        function: For a call: takes the directory, and the attributes of `Input` that it names.
        kind: A key of `SOURCES`.
    """

    label: str
    limit: float
    function: Callable | None = None
    kind: str = "units"


SOLVE = "solve {path} --workers 1"
SETTLE = "settle {path} --workers 1 --schedule"
COMMANDS = [
    Row(f"{SOLVE} --out {{out}}", TRANSLATION),
    Row(f"{SOLVE} --out {{out}}", ONE_SOLVE, kind="network"),
    Row(f"{SOLVE} --json", ONE_SOLVE),
    Row(f"{SOLVE} --warm-start {{priced_path}}", ONE_SOLVE),
    Row(f"{SOLVE} --checkpoint {{checkpoint_path}} --resume", ONE_SOLVE),
    Row(f"{SOLVE} --stabilizer tv", ANALYSIS),
    Row(f"{SOLVE} --explain", ANALYSIS),
    Row(f"{SOLVE} --ranges", ANALYSIS),
    Row(f"{SOLVE} --ensemble 5", 1 + 5),
    Row(f"{SOLVE} --recovery {RECOVERY}", SCHEDULE),
    Row("solve-stochastic {scenarios_path} --workers 1", 2 * TRANSLATION),
    Row("sweep {path} --workers 1 --alpha 10,100,1000", (1 + len(ALPHAS)) * ONE_SOLVE),
    Row(f"roll {{path}} --workers 1 --window 24 --recovery {RECOVERY}", 2 * SCHEDULE),
    Row("compare {path} --pipeline {pipeline_path} --executor serial --out {out}", TRANSLATION),
    Row(f"{SETTLE} {{scheduled_path}}", FORMULATION + ALL_RULES),
    Row(f"{SETTLE} {{scheduled_path}}/schedule.csv --rule fixed-commitment", 2 * FORMULATION),
    Row("check {path}", ONE_SOLVE),
    Row("check {path} {scheduled_path}", TRANSLATION),
    Row("explain {scheduled_path}", LOOKUP),
    Row("report {scheduled_path} --out {out}", LOOKUP),
    Row("report {priced_path} --out {out}", LOOKUP, kind="network"),
    Row("convert {path} {out}/case.json.gz", TRANSLATION),
    Row("convert {path} {out}/tables", TRANSLATION),
    Row("convert {tables_path} {out}/case.json", TRANSLATION),
    Row("convert {tables_path} {out}/case.json", LOOKUP, kind="network"),
    Row("export {path} {out}/case.mps.gz", FORMULATION),
    Row("export {path} {out}/case.mps --result {priced_path}", ONE_SOLVE, kind="network"),
    Row("example hydro-thermal:size=small --out {out}/tables", TRANSLATION),
    Row("plugins", LOOKUP),
]

FUNCTIONS = [
    Row("read_case", LOOKUP, lambda path: steadyprice.read_case(path)),
    Row("read_case of native JSON", LOOKUP, lambda native_path: steadyprice.read_case(native_path)),
    Row("write_case", LOOKUP, lambda case, out: steadyprice.write_case(case, out / "case.json")),
    Row("read_pipeline", LOOKUP, lambda pipeline_path: steadyprice.read_pipeline(pipeline_path)),
    Row(
        "solve with a warm start",
        ONE_SOLVE,
        lambda case, priced: steadyprice.solve(case, PIPELINE, warm_start=priced),
    ),
    Row(
        "sweep of 3 weights",
        (1 + len(ALPHAS)) * ONE_SOLVE,
        lambda case: steadyprice.sweep(case, PIPELINE, ALPHAS),
    ),
    Row(
        "roll without foresight",
        SCHEDULE,
        lambda case: steadyprice.roll(
            case, Pipeline(workers=1, recovery=RECOVERY), window=24, foresight="none"
        ),
    ),
    Row("compare", ONE_SOLVE, lambda case: steadyprice.compare(case, PIPELINE, executor="serial")),
    Row(
        "solve_stochastic of 2 scenarios",
        2 * TRANSLATION,
        lambda scenarios: steadyprice.solve_stochastic(scenarios, PIPELINE),
    ),
    Row(
        "minimize the dual of a dispatch, in 100 iterations",
        ANALYSIS,
        lambda case, dispatch_dual: steadyprice.minimize(
            dispatch_dual, np.zeros(case.horizon.periods), Pipeline(workers=1, max_iterations=100)
        ),
    ),
    Row(
        "settle_schedule of outputs, under zero-make-whole",
        2 * FORMULATION,
        lambda case, outputs: steadyprice.settle_schedule(
            case, outputs, rules="zero-make-whole", pipeline=PIPELINE
        ),
    ),
    Row("check", TRANSLATION, lambda case, scheduled: steadyprice.check(case, scheduled)),
    Row("write_result", LOOKUP, lambda scheduled, out: steadyprice.write_result(scheduled, out)),
    Row("read_result", LOOKUP, lambda scheduled_path: steadyprice.read_result(scheduled_path)),
    Row("write_mps", FORMULATION, lambda case, out: write_mps(case, out / "case.mps")),
    Row("Html.write", LOOKUP, lambda scheduled, out: Html().write([scheduled], out / "a.html")),
    Row("Result.frames", LOOKUP, lambda scheduled: scheduled.frames()),
    Row("Result.to_pandas", LOOKUP, lambda priced: priced.to_pandas(), "network"),
    Row("Result.select_scenario", LOOKUP, lambda stochastic: stochastic.select_scenario("low")),
    Row("Case.frames", LOOKUP, lambda case: case.frames()),
    Row("Case.scale_demand", LOOKUP, lambda case: case.scale_demand(1.01)),
    Row("Case.change_unit", LOOKUP, lambda case: case.change_unit(case.units[0].name, min_up=3)),
    Row("Case.take_out", LOOKUP, lambda case: case.take_out(case.units[0].name)),
    Row("read_network", TRANSLATION, lambda network: read_network(network), "PyPSA"),
    Row("write_back", TRANSLATION, lambda network, priced: write_back(network, priced), "PyPSA"),
]


def measure_cpu_seconds(function, min_seconds=MIN_TIMED_SECONDS):
    """Return the median CPU time of `function`, which gets an empty directory in each call."""
    durations = []
    while sum(durations) < min_seconds and len(durations) < MAX_REPEATS:
        with tempfile.TemporaryDirectory() as directory:
            start_time = time.process_time()
            function(Path(directory))
            durations.append(time.process_time() - start_time)
    return statistics.median(durations)


def bind_row(row, source):
    """Return the row's work on `source` as a function of the output directory."""
    if row.function is not None:
        names = inspect.signature(row.function).parameters
        arguments = {name: getattr(source, name) for name in names if name != "out"}
        return lambda out: row.function(**arguments, **({"out": out} if "out" in names else {}))
    paths = {name: getattr(source, name) for name in dir(source) if f"{{{name}}}" in row.label}

    def run_command(out):
        arguments = [word.format(**paths, out=out) for word in shlex.split(row.label)]
        output = io.TextIOWrapper(io.BytesIO())
        with contextlib.redirect_stdout(output):
            assert cli.run([*arguments, "--quiet"]) == 0

    return run_command


def format_label(row):
    if row.function is not None:
        name, _, remark = row.label.partition(" ")
        label = f"`{name}` {remark}".strip()
    else:
        words = {"path": "CASE", "out": "DIR"}
        words |= {
            name: name.removesuffix("_path").upper() for name in dir(Input) if "_path" in name
        }
        command = row.label.format(**words).replace(" --workers 1", "")
        label = f"`{command.replace(RECOVERY, 'RECOVERY')}`"
    return label if row.kind == "units" else f"{label} ({row.kind})"


@pytest.fixture(scope="module")
def load_inputs(tmp_path_factory):
    """Return a function that gives the small and the large `Input` of a kind."""
    thresholds = gc.get_threshold()
    gc.set_threshold(700_000)  # As the command line does.
    yield cache(
        lambda kind: [Input(path, tmp_path_factory.mktemp("input")) for path in SOURCES[kind]()]
    )
    gc.set_threshold(*thresholds)


@pytest.mark.parametrize("row", COMMANDS + FUNCTIONS, ids=lambda row: format_label(row))
def test_cpu_time(record, load_inputs, row):
    inputs = load_inputs(row.kind)
    calls = [bind_row(row, source) for source in inputs]
    measure_cpu_seconds(calls[0], 1e-9)  # One call, for imports and caches.
    durations = [measure_cpu_seconds(call) for call in calls]
    baseline = "command_seconds" if row.function is None else "function_seconds"
    ratios = [
        seconds / getattr(source, baseline)
        for seconds, source in zip(durations, inputs, strict=True)
    ]
    record(
        format_label(row),
        f"{ratios[0]:.2f} and {ratios[1]:.2f} ({durations[0]:.2f} s and {durations[1]:.2f} s)",
        f"at most {row.limit}",
        max(ratios) <= row.limit,
    )


def test_every_command_and_function_has_a_row():
    assert {row.label.split()[0] for row in COMMANDS} == set(cli.commands.list_commands(None))
    functions = {
        name
        for name in steadyprice.__all__
        if callable(value := getattr(steadyprice, name)) and not inspect.isclass(value)
    }
    assert functions - {row.label.split()[0] for row in FUNCTIONS} == PLUGIN_HELPERS


def test_export_process(record, run_process, tmp_path):
    _, path = SOURCES["units"]()
    ratios = []
    for repeat in range(3):
        solve = run_process("steadyprice", "solve", path, "--workers", 1, "--quiet")
        export = run_process("steadyprice", "export", path, tmp_path / f"{repeat}.mps", "--quiet")
        ratios.append(export.cpu_seconds / solve.cpu_seconds)
    ratio = statistics.median(ratios)
    record(
        f"`export` of ferc/{path.stem} against its solve, whole process",
        f"{ratio:.1f} times ({export.cpu_seconds:.1f} s), {export.megabytes:.0f} MB",
        "2 times, and 300 MB",
        ratio <= 2 and export.megabytes <= 300,
    )
