"""The reader `ucjl`, for the JSON files of UnitCommitment.jl 0.2 to 0.4."""

import math
import re
from collections.abc import Collection, Iterator

import numpy as np
from attrs import frozen

from steadyprice import InputError
from steadyprice.case import (
    Advice,
    Balance,
    Case,
    Draw,
    FlexibleDemand,
    Horizon,
    Line,
    Mismatch,
    Network,
    Outage,
    Profile,
    RenewableUnit,
    Tier,
    Unit,
)
from steadyprice.protocols import ExternalSchedule
from steadyprice.reading import Node, Source, field_names
from steadyprice_formats._collectors import (
    BudgetCollector,
    Diagnostics,
    UniqueNames,
    format_spelling_hint,
)
from steadyprice_formats._profiles import read_names, to_profile
from steadyprice_formats._schedules import build_root_node
from steadyprice_formats._topology import BusIndex
from steadyprice_formats.ucjl._solution import is_solution, read_solution
from steadyprice_formats.ucjl._units import (
    ReserveProducts,
    read_horizon,
    read_storage,
    read_thermal,
    to_hourly,
)

_SOURCE_FIELD_NAMES = {
    "cost_curve": "Production cost curve",
    "startup_costs": "Startup costs ($)",
    "hours_off": "delay",
    "ramp_up": "Ramp up limit (MW)",
    "ramp_down": "Ramp down limit (MW)",
    "startup_limit": "Startup limit (MW)",
    "shutdown_limit": "Shutdown limit (MW)",
    "min_up": "Minimum uptime (h)",
    "min_down": "Minimum downtime (h)",
    "initial_output": "Initial power (MW)",
    "min_output": "minimum power",
    "max_output": "maximum power",
    "susceptance": "Susceptance (S)",
    "overload_cost": "Flow limit penalty ($/MW)",
    "limit": "Normal flow limit (MW)",
    "emergency_limit": "Emergency flow limit (MW)",
    "outage": "contingency",
    "min_level": "Minimum level (MWh)",
    "max_level": "Maximum level (MWh)",
    "end_min_level": "Last period minimum level (MWh)",
    "end_max_level": "Last period maximum level (MWh)",
    "min_charge": "Minimum charge rate (MW)",
    "max_charge": "Maximum charge rate (MW)",
    "min_discharge": "Minimum discharge rate (MW)",
    "max_discharge": "Maximum discharge rate (MW)",
    "charge_efficiency": "Charge efficiency",
    "discharge_efficiency": "Discharge efficiency",
    "max_demand": "Demand (MW)",
}
_ADVICE = Advice(
    shortage='add a "Profiled" generator there with a high "Cost ($/MW)"',
    surplus='add one of "Price-sensitive loads" there with a negative "Revenue ($/MW)"',
    reserve='lower the reserve, or in format 0.3 or later give it a "Shortfall penalty ($/MW)"',
)


@frozen
class UcjlReader:
    """Reads one scenario of UnitCommitment.jl, in the formats 0.2 to 0.4."""

    def recognizes(self, source: Source) -> bool:
        """Accept a JSON object with at least two of the format's three required sections."""
        return len({"Parameters", "Buses", "Generators"}.intersection(source.json or ())) >= 2

    def read(self, source: Source) -> Case:
        """Return the case, repaired as UnitCommitment.jl would, with a warning for each repair."""
        root = source.root()
        diagnostics = Diagnostics(source)
        parameters = root.child("Parameters")
        _check_version(parameters)
        horizon = read_horizon(parameters)
        bus_records = root.named("Buses", "bus")
        buses = BusIndex(record.name for record in bus_records)
        penalty = parameters.profile("Power balance penalty ($/MW)", horizon.periods, 1000.0)
        balances = [_read_balance(record, buses, penalty, horizon) for record in bus_records]
        reserves = ReserveProducts(root, horizon, source)
        generators = root.named("Generators", "unit")
        units = list(_read_units(root, generators, horizon, buses, reserves, diagnostics))
        reserves.record_missing_flags(diagnostics)
        network = _read_network(root, horizon, buses, source)
        budgets = BudgetCollector(balance.name for balance in (*balances, *reserves.balances))
        for record in generators:
            _read_daily_energy(record, budgets, source)
        root.skip("SOURCE", "LICENSE")
        # No release reads this key: each reserve has a penalty of its own.
        parameters.skip("Reserve shortfall penalty ($/MW)")
        scenario_name = parameters.text("Scenario name", "")
        scenario_weight = parameters.number("Scenario weight", None)
        root.finish()
        diagnostics.emit_warnings()
        with field_names(_SOURCE_FIELD_NAMES):
            return Case(
                name=source.name,
                horizon=horizon,
                balances=[*balances, *reserves.balances],
                units=budgets.attach_draws(units),
                network=network,
                couplings=budgets.couplings,
                advice=_ADVICE,
                currency="$",
                scenario_name=scenario_name,
                scenario_weight=scenario_weight,
            )

    def read_schedule(self, source: Source, case: Case) -> ExternalSchedule | None:
        """Return the schedule in a solution file, or None for another format."""
        if self.recognizes(source):
            raise InputError(
                "this is an instance of UnitCommitment.jl, not its solution. Write that with "
                "UnitCommitment.write(path, UnitCommitment.solution(model))"
            )
        return read_solution(source.root(), case) if is_solution(source.json or {}) else None

    def convert_schedule(self, model: object, case: Case) -> ExternalSchedule | None:
        """Return the schedule in the dictionary of a solution, or None for another object."""
        if not (isinstance(model, dict) and is_solution(model)):
            return None
        return read_solution(build_root_node(model), case)


def _check_version(parameters: Node) -> None:
    version = parameters.text("Version", "0.2")
    if not re.match(r"v?0\.[1-4]\b", version):
        parameters.refuse("other-version", f'"{version}" is not 0.2 to 0.4 (if ignored, 0.4)')


def _read_balance(record: Node, buses: BusIndex, penalty: Profile, horizon: Horizon) -> Balance:
    """Each bus may shed its load at `penalty`. The model allows no surplus."""
    load = record.profile("Load (MW)", horizon.periods)
    sheddable = np.maximum(load, 0.0)
    tiers = (Tier(to_profile(sheddable), to_hourly(penalty, horizon)),) if sheddable.any() else ()
    return Balance(buses.get_series_name(record.name), load, Mismatch(shortage_tiers=tiers))


def _read_units(
    root: Node,
    generators: list[Node],
    horizon: Horizon,
    buses: BusIndex,
    reserves: ReserveProducts,
    diagnostics: Diagnostics,
) -> Iterator[Unit]:
    names = UniqueNames()
    for record in generators:
        names.reserve_name(record.name, "generator")
        yield _read_generator(record, horizon, buses, reserves, diagnostics)
    for record in root.named("Storage units", "storage unit", optional=True):
        name = names.reserve_name(record.name, "storage")
        yield read_storage(record, name, horizon, buses.read_unit_bus(record, "Bus"))
    for record in root.named("Price-sensitive loads", "load", optional=True):
        yield FlexibleDemand(
            name=names.reserve_name(record.name, "load"),
            bus=buses.read_unit_bus(record, "Bus"),
            max_demand=record.limit("Demand (MW)", horizon.periods),
            value=to_hourly(record.profile("Revenue ($/MW)", horizon.periods), horizon),
        )


def _read_generator(
    record: Node,
    horizon: Horizon,
    buses: BusIndex,
    reserves: ReserveProducts,
    diagnostics: Diagnostics,
) -> Unit:
    kind = record.text("Type", "Thermal")
    bus = buses.read_unit_bus(record, "Bus")
    if kind.casefold() == "thermal":
        return reserves.attach_offers(read_thermal(record, horizon, bus, diagnostics), record)
    if kind.casefold() != "profiled":
        record.fail("Type", f'is "{kind}"; expected "Thermal" or "Profiled"')
    return RenewableUnit(
        name=record.name,
        bus=bus,
        min_output=record.profile("Minimum power (MW)", horizon.periods, 0.0),
        max_output=record.limit("Maximum power (MW)", horizon.periods),
        cost=to_hourly(record.profile("Cost ($/MW)", horizon.periods), horizon),
    )


_AFFECTED_LINES_KEY = "Affected lines"
_AFFECTED_GENERATORS_KEYS = ("Affected generators", "Affected units")
"""The tool's format guide has the first key, and its reader the second."""


def _read_network(root: Node, horizon: Horizon, buses: BusIndex, source: Source) -> Network | None:
    """Return the lines with their outages, if there are any."""
    records = root.named("Transmission lines", "line", optional=True)
    lines = tuple(_read_line(record, horizon, buses) for record in records)
    root.skip("Contingencies")
    outages: tuple[Outage, ...] = ()
    if root.members.get("Contingencies") and not source.ignores("contingencies"):
        outages = tuple(_read_outages(root, {line.name for line in lines}))
    return Network(lines=lines, outages=outages) if lines else None


def _read_line(record: Node, horizon: Horizon, buses: BusIndex) -> Line:
    """One penalty covers a line's worst overload in a period, with or without a contingency."""
    source_bus, target_bus = buses.read_terminals(record, "Source bus", "Target bus")
    if record.number("Reactance (ohms)", None) == 0:
        record.fail("Reactance (ohms)", "is zero; merge the two buses, or remove the key")
    limit = record.limit("Normal flow limit (MW)", horizon.periods, None)
    emergency_limit = record.limit("Emergency flow limit (MW)", horizon.periods, None)
    penalty = record.profile("Flow limit penalty ($/MW)", horizon.periods, 5000.0)
    return Line(
        name=record.name,
        source=source_bus,
        target=target_bus,
        susceptance=record.number("Susceptance (S)"),
        limit=limit,
        overload_cost=None
        if limit is None and emergency_limit is None
        else to_hourly(penalty, horizon),
        emergency_limit=emergency_limit,
        monitored=limit in (None, math.inf) or emergency_limit is not None,
    )


def _read_outages(root: Node, line_names: Collection[str]) -> Iterator[Outage]:
    for record in root.named("Contingencies", "contingency"):
        outaged_lines = read_names(record, _AFFECTED_LINES_KEY)
        for name in (name for name in outaged_lines if name not in line_names):
            problem = f'names "{name}", which is not in the section Transmission lines'
            record.fail(_AFFECTED_LINES_KEY, problem + format_spelling_hint(name, line_names))
        if generator_keys := [key for key in _AFFECTED_GENERATORS_KEYS if read_names(record, key)]:
            record.refuse("generator-contingencies", generator_keys[0])
        elif len(outaged_lines) > 1:
            record.refuse("multi-line-contingencies", f"{len(outaged_lines)} {_AFFECTED_LINES_KEY}")
        elif outaged_lines:
            yield Outage(name=record.name, line=outaged_lines[0])


_DAILY_ENERGY_KEY = "Maximum daily energy (MWh)"
_DAILY_ENERGY_NOTE = (
    f'"{_DAILY_ENERGY_KEY}" holds for each 24 hours from the first step. UnitCommitment.jl does '
    "not read it, so its optimum may lie below the bound"
)


def _read_daily_energy(record: Node, budgets: BudgetCollector, source: Source) -> None:
    """Add a budget for a generator that has a daily energy limit."""
    limit = record.limit(_DAILY_ENERGY_KEY, default=None)
    if limit is None or source.ignores("daily-limits"):
        return
    if limit < 0:
        record.fail(_DAILY_ENERGY_KEY, f"is {limit:g}; expected at least 0")
    name = budgets.add_budget(f"daily energy:{record.name}", "budget", limit=limit, window=24.0)
    budgets.add_draw(record.name, Draw(name, 1.0))
    source.simplify(_DAILY_ENERGY_NOTE, record.where, warn=False)
