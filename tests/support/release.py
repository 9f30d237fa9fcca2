"""What a release promises. `python tests/support/release.py` stores it under tests/releases/."""

import contextlib
import importlib
import inspect
from annotationlib import Format
from pathlib import Path

import attrs

import steadyprice
from steadyprice.case import (
    Balance,
    Budget,
    Case,
    CostCut,
    CutSlope,
    Draw,
    FlexibleDemand,
    FutureCost,
    Line,
    Link,
    Mismatch,
    Nesting,
    Network,
    Outage,
    RenewableUnit,
    ReserveOffer,
    StorageUnit,
    Tier,
)
from steadyprice.cli import commands
from steadyprice.pipeline.registry import get_registry

RELEASES = Path(__file__).parents[1] / "releases"
CORE = [
    "",
    ".case",
    ".compiled",
    ".formulation",
    ".penalties",
    ".protocols",
    ".reading",
    ".recovery",
    ".testing",
]
PLUGINS = (
    "auglag classic dask dp formats.pypsa level report rules scip second_order stochastic tv valley"
)
DOCUMENTED_RECORDS = {
    "steadyprice.results.budgets": ["BudgetWindow"],
    "steadyprice.results.firmness": [
        "Band",
        "Explanation",
        "Member",
        "Part",
        "PriceRange",
        "Setter",
        "Tie",
        "UnpricedMember",
    ],
    "steadyprice.results.reservoirs": ["ReservoirState"],
    "steadyprice.results.result": ["BindingLimit", "Branch", "PipelineRecord", "Seconds"],
    "steadyprice.results.scenarios": ["ScenarioAccount", "ScenarioResult", "ScenarioSettlement"],
    "steadyprice.results.schedule": ["Account", "Alternative", "Schedule", "Settlement"],
    "steadyprice.results.tradeoff": ["Comparison", "SweepRow"],
    "steadyprice.results.windows": ["RollRecord", "TerminalValue"],
    "steadyprice_formats.rts_gmlc": ["RtsGmlcReader"],
    "steadyprice_formats.smspp": ["SmsppReader"],
    "steadyprice_formats.sptpy": ["SptpyReader"],
}
"""What the manual documents outside the public modules."""
REQUIRED = " is required"
PIPELINE = """format_version = 1
oracles = ["dp", "valley", { name = "scip", gap = 0.01 }]
stabilizers = [{ name = "tv", alpha = 5.0 }]
recovery = "augmented-lagrangian:polish=false"
tolerance = 1e-4
workers = 1
compare_plain = true
explain = true
ranges = true
ensemble = 2
rules = ["fixed-commitment", "zero-make-whole:weight=2"]
make_whole_window = "run"
"""
FAST_START_HOURS = 1
SCENARIO_PIPELINE = steadyprice.Pipeline(
    recovery="augmented-lagrangian:polish=false", tolerance=1e-4, workers=1
)
ROLL = {"pipeline": steadyprice.Pipeline(tolerance=1e-4, workers=1), "window": 12, "look_ahead": 2}


def list_public_api():
    """One line for each name, argument, default, flag, part and option that programs rely on."""
    lines = set()
    plugins = [f"steadyprice_{name}" for name in PLUGINS.split()]
    for path in [*(f"steadyprice{name}" for name in CORE), *plugins, *DOCUMENTED_RECORDS]:
        module = importlib.import_module(path)
        for name in DOCUMENTED_RECORDS.get(path) or module.__all__:
            lines.update(_describe_object(f"{path}.{name}", getattr(module, name)))
    for name in commands.list_commands(None):
        lines.add(f"command {name}")
        for option in commands.get_command(None, name).params:
            flags = option.opts + option.secondary_opts
            lines.update(f"command {name} {flag}" for flag in flags if flag.startswith("-"))
            if option.required:
                lines.add(f"command {name}({option.name}){REQUIRED}")
    for entry in get_registry().entries:
        lines.add(part := f"{entry.kind} {entry.name}")
        if attrs.has(entry.load_class()):
            lines.update(f"{part}:{option.alias}" for option in attrs.fields(entry.load_class()))
            lines.update(_describe_defaults(part, entry.load_class().__init__, entry.load_class()))
    return lines


def find_api_breaks(promised, current):
    """The lines that have gone, and the arguments that old calls would now lack."""
    removed = {line for line in promised - current if not line.endswith(REQUIRED)}
    newly_required = {line for line in current - promised if line.endswith(REQUIRED)}
    return sorted(removed | {line for line in newly_required if line.partition("(")[0] in promised})


def _describe_object(path, target):
    yield path
    if inspect.isroutine(target):
        yield from _describe_arguments(path, target)
        yield from _describe_defaults(path, target)
    elif inspect.isclass(target) and target.__module__.startswith("steadyprice"):
        yield from _describe_arguments(path, target.__init__)
        yield from _describe_defaults(path, target.__init__, target)
        for name, member in inspect.getmembers(target):
            if not name.startswith("_") and not hasattr(Exception, name):
                is_callable = inspect.isfunction(member) or inspect.ismethod(member)
                yield from _describe_object(f"{path}.{name}", member if is_callable else None)


def _get_parameters(function):
    signature = inspect.signature(function, annotation_format=Format.FORWARDREF)
    return [parameter for parameter in signature.parameters.values() if parameter.name != "self"]


def _describe_arguments(path, function):
    """Positional arguments are listed with their position, which is promised too."""
    for index, argument in enumerate(_get_parameters(function)):
        if argument.kind is argument.KEYWORD_ONLY:
            yield f"{path}({argument.name})"
        elif argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield from (f"{path}({argument.name})", f"{path}({index}: {argument.name})")
        elif getattr(function, "__module__", "").startswith("steadyprice"):
            yield f"{path}({index}: {argument.kind.description})"


def _describe_defaults(path, function, owner=None):
    fields = {field.alias: field for field in attrs.fields(owner)} if attrs.has(owner) else {}
    for argument in _get_parameters(function):
        default = fields[argument.name].default if argument.name in fields else argument.default
        if argument.default is not argument.empty:
            yield f"{path}({argument.name} = {_format_default(default)})"
        elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            yield f"{path}({argument.name}){REQUIRED}"


def _format_default(value):
    """Format a default so that it stays the same when its class moves, or gains a field."""
    if isinstance(value, attrs.Factory):
        return "computed" if value.takes_self else _format_default(value.factory())
    if type(value) is tuple:
        return f"({', '.join(map(_format_default, value))})"
    if attrs.has(type(value)):
        pairs = (
            (field, _format_default(getattr(value, field.name)))
            for field in attrs.fields(type(value))
        )
        explicit = [
            f"{field.alias}={text}"
            for field, text in pairs
            if text != _format_default(field.default)
        ]
        return f"{type(value).__name__}({', '.join(explicit)})"
    return value.__name__ if callable(value) else repr(value)


def build_sample_case():
    """A tiny day with every kind of unit and coupling, on two buses."""
    day = steadyprice.read_case("example:hydro-thermal:size=tiny")
    energy, reserve = day.balances
    tiers = Mismatch(shortage_tiers=[Tier(5, 300)], shortage_cost=3000)
    offers = [
        ReserveOffer(series="fast", limit=4, price=1),
        ReserveOffer(series="primary", direction="symmetric", limit=3),
    ]
    units = [_assign_bus("north", unit) for unit in day.units] + [
        StorageUnit(
            name="battery",
            bus="south",
            max_level=40,
            max_charge=10,
            max_discharge=10,
            reserves=offers,
            ramp_up=15,
            max_throughput=200,
            draws=[Draw("stored", 1, of="depletion")],
        ),
        FlexibleDemand(name="smelter", bus="south", max_demand=15, value=45),
        RenewableUnit(name="diesel", bus="south", max_output=9, cost=9, draws=[Draw("co2", 0.8)]),
    ]
    ends = {"source": "north", "target": "south"}
    network = Network(
        lines=[
            Line(name="tie", **ends, susceptance=8, limit=20, emergency_limit=25),
            Line(name="spare", **ends, susceptance=4),
        ],
        links=[Link(name="cable", **ends, max_flow=10, efficiency=0.97)],
        outages=[Outage(name="storm", line="spare")],
    )
    balances = [
        attrs.evolve(energy, name="energy:north"),
        Balance("energy:south", 25, tiers),
        reserve,
        Balance("fast", 2, Mismatch(shortage_cost=500)),
        Balance("primary", 1, Mismatch(shortage_cost=800)),
    ]
    cuts = [CostCut(1600, [CutSlope("stored", 60)]), CostCut(800, [CutSlope("stored", 20)])]
    couplings = [
        Budget(name="co2", limit=60),
        Nesting(name="fast", counts_toward=["reserve"]),
        FutureCost(name="tomorrow", cuts=cuts, measure="MWh"),
    ]
    return Case(
        name="sample",
        horizon=day.horizon,
        balances=balances,
        units=units,
        network=network,
        couplings=couplings,
    )


def _assign_bus(bus, unit):
    if hasattr(unit, "bus"):
        return attrs.evolve(unit, bus=bus)
    stations = {
        key: [_assign_bus(bus, station) for station in getattr(unit, key)]
        for key in ("plants", "pumps")
    }
    return attrs.evolve(unit, **stations)


def store_fixtures(directory):
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "api.txt").write_text("".join(f"{line}\n" for line in sorted(list_public_api())))
    (directory / "pipeline.toml").write_text(PIPELINE)
    case = build_sample_case()
    pipeline = steadyprice.read_pipeline(directory / "pipeline.toml")
    steadyprice.write_case(case, directory / "case.json")
    steadyprice.write_case(case, directory / "tables")
    result = steadyprice.solve(case, pipeline, checkpoint=directory / "checkpoint.npz")
    steadyprice.write_result(result, directory)
    scenario_path = directory / "scenarios.csv"
    scenario_path.write_text(format_scenario_table(case))
    scenario_pipeline = attrs.evolve(SCENARIO_PIPELINE, scenarios=scenario_path.name)
    with contextlib.chdir(directory):  # A result records the path of its scenario table.
        results = {
            "rolled": steadyprice.roll(case, **ROLL, checkpoint="windows"),
            "settled": steadyprice.settle_schedule(case, result, pipeline=ROLL["pipeline"]),
            "swept": steadyprice.sweep(case, ROLL["pipeline"], [1, 10]),
            "two-stage": steadyprice.solve_stochastic(
                case, scenario_pipeline, fast_start=FAST_START_HOURS, checkpoint="two-stage.npz"
            ),
        }
    for name, other_result in results.items():
        steadyprice.write_result(other_result, directory / name)
    steadyprice.compare(case, ROLL["pipeline"], directory / "compared", executor="serial")

    # No release reads these files back.
    for path in [*directory.rglob("*.csv"), *directory.rglob("*.html")]:
        if path != scenario_path and path.parent.name != "tables":
            path.unlink()


def format_scenario_table(case):
    """Return a table with a low and a high scenario of the demand at the bus `north`."""
    demand = case.demand[case.series.index("energy:north")]
    rows = [
        f"{period},{0.95 * value:.1f},{1.02 * value:.1f}" for period, value in enumerate(demand, 1)
    ]
    header = ["period,low/north,high/north", "probability,0.75,0.25"]
    return "".join(f"{line}\n" for line in header + rows)


if __name__ == "__main__":
    store_fixtures(RELEASES / steadyprice.__version__)
