"""The case of a `UCBlock`, and the refusal of whatever the readers of its blocks left unread."""

import re
from collections.abc import Iterator

from steadyprice.case import Advice, Case, Horizon, Unit
from steadyprice.reading import Source
from steadyprice_formats._collectors import format_spelling_hint
from steadyprice_formats.smspp._blocks import Block
from steadyprice_formats.smspp._hydro import count_arcs, read_hydro
from steadyprice_formats.smspp._system import System
from steadyprice_formats.smspp._units import (
    read_battery,
    read_intermittent,
    read_slack,
    read_thermal,
)

_UNIT_READERS = {
    "ThermalUnitBlock": ("thermal", read_thermal),
    "BatteryUnitBlock": ("battery", read_battery),
    "IntermittentUnitBlock": ("intermittent", read_intermittent),
    "SlackUnitBlock": ("slack", read_slack),
}
_HYDRO_KINDS = ("HydroUnitBlock", "HydroSystemUnitBlock")

_IRRELEVANT_NAMES = re.compile(
    r"(Node|Line|Carrier)?Name|Path.*|Pauxiliary|Inertia|ChangeIntervals|Network.*Classname"
    r"|.*Capacity(Design)?|(Min|Max|Initial)ReactivePower(On)?|ReactiveLinearTerm"
)
"""Labels, obsolete variables, and those that matter only with a feature that is refused."""

_FEATURE_PATTERNS = {
    "investment": ".*InvestmentCost",
    "reference-schedules": "ReferenceSchedule",
    "reactive-power": "Reactive(Power)?Demand",
    "carriers": "Carrier_.*|Output(Carrier|Efficiency)",
    "constant-costs": "ConstantTerm|NetworkConstantTerms",
}
_IRRELEVANT_IF_ZERO = ("investment", "reactive-power", "constant-costs")

_ADVICE = Advice(
    shortage="add a SlackUnitBlock with MaxPower and ActivePowerCost",
    surplus="add a SlackUnitBlock with a negative MaxPower and ActivePowerCost",
    reserve="add a SlackUnitBlock with MaxPrimaryPower and MaxSecondaryPower, and their costs",
)


def build_case(source: Source, root: Block, hours: float, has_points: bool) -> Case:
    """Return the case of `root`, with periods of `hours` and optionally discrete turbines."""
    if root.kind != "UCBlock":
        root.fail(f'the type is "{root.kind}"; expected UCBlock')
    horizon = Horizon(root.period_count, hours)
    if root.dimensions.get("NumberCarriers", 1) > 1:
        source.refuse("carriers", f"{root.path}: NumberCarriers")
    if "NumberUnits" not in root.dimensions:
        root.fail("the dimension NumberUnits is missing")
    blocks = [root.get_child(f"UnitBlock_{i}") for i in range(root.dimensions["NumberUnits"])]
    generator_count = sum(count_arcs(b) if b.kind in _HYDRO_KINDS else 1 for b in blocks)
    system = System(source, root, horizon, generator_count)
    units = list(_read_units(blocks, system, has_points))
    network = system.read_network()
    _refuse_unread(source, root)
    return Case(
        name=source.name,
        horizon=horizon,
        balances=system.build_balances(),
        units=units,
        network=network,
        couplings=system.couplings,
        advice=_ADVICE,
    )


def _read_units(blocks: list[Block], system: System, has_points: bool) -> Iterator[Unit]:
    generators = system.iterate_generators()
    for index, block in enumerate(blocks):
        if block.kind in _HYDRO_KINDS:
            yield from read_hydro(block, str(index), system, generators, has_points)
            continue
        generator = next(generators)
        if block.kind in _UNIT_READERS:
            noun, read_unit = _UNIT_READERS[block.kind]
            yield read_unit(block, f"{noun} {index}", system, generator)
        else:
            location = f"{block.path} is a {block.kind or 'group without a type'}"
            system.source.refuse("other-blocks", location)
            block.discard_contents()


def _refuse_unread(source: Source, root: Block) -> None:
    for block, name in root.iterate_unread():
        if _IRRELEVANT_NAMES.fullmatch(name):
            continue
        matches = (key for key, pattern in _FEATURE_PATTERNS.items() if re.fullmatch(pattern, name))
        feature = next(matches, "unknown-variables")
        if feature not in _IRRELEVANT_IF_ZERO or block.has_nonzero(name):
            is_unknown = feature == "unknown-variables"
            hint = format_spelling_hint(name, block.candidate_names) if is_unknown else ""
            source.refuse(feature, f"{block.path}: {name}{hint}")
