"""Branches, interfaces, contingencies, and the energy balance of each bus."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from attrs import evolve

from steadyprice.case import (
    Balance,
    Crossing,
    Horizon,
    Interface,
    Line,
    Link,
    Mismatch,
    Network,
    Outage,
    Profile,
    RenewableUnit,
    StorageUnit,
    ThermalUnit,
    Tier,
    Unit,
)
from steadyprice.reading import Node, Source
from steadyprice_formats._collectors import UniqueNames, format_spelling_hint
from steadyprice_formats._profiles import Floats, read_names, to_profile
from steadyprice_formats._topology import BusIndex, Islands
from steadyprice_formats.egret._records import (
    read_elements,
    read_flag_series,
    read_limit_series,
    read_optional_elements,
    read_series,
)


def read_outages(elements: Node, line_names: Collection[str], source: Source) -> Iterator[Outage]:
    """Yield the contingencies. As in Egret, one that names no branch is skipped."""
    for record in read_optional_elements(elements, "contingency", "contingencies", source):
        outaged_lines = _read_branch_names(record, "branch_contingency", elements, line_names)
        if len(outaged_lines) > 1:
            record.refuse("multi-line-contingencies", f"{len(outaged_lines)} branches")
        elif outaged_lines:
            yield Outage(name=record.name, line=outaged_lines[0])


def read_interfaces(
    elements: Node,
    line_names: Collection[str],
    names: UniqueNames,
    horizon: Horizon,
    source: Source,
) -> Iterator[Interface]:
    """Yield the interfaces. Their limits are hard unless they have a `violation_penalty`."""
    for record in read_optional_elements(elements, "interface", "interfaces", source):
        crossed_lines = _read_branch_names(record, "lines", elements, line_names)
        orientations = record.numbers("line_orientation")
        if len(orientations) != len(crossed_lines):
            expected = f"one for each of its {len(crossed_lines)} lines"
            record.fail("line_orientation", f"has {len(orientations)} values; expected {expected}")
        for orientation in orientations:
            if orientation not in (-1, 0, 1):
                record.fail("line_orientation", f"holds {orientation:g}; expected 1, -1 or 0")
        if crossed_lines:
            yield Interface(
                name=names.reserve_name(record.name, "interface"),
                crossings=tuple(map(Crossing, crossed_lines, orientations, strict=True)),
                min_flow=read_optional_limit(record, "minimum_limit", horizon),
                max_flow=read_optional_limit(record, "maximum_limit", horizon),
                overload_cost=record.number("violation_penalty", None),
            )


def read_optional_limit(record: Node, key: str, horizon: Horizon) -> Profile | None:
    """Return a limit, or None if it is absent or `null`."""
    record.skip(key)
    return to_profile(read_limit_series(record, key, horizon)) if key in record else None


def _read_branch_names(
    record: Node, key: str, elements: Node, line_names: Collection[str]
) -> list[str]:
    names = read_names(record, key)
    for name in (name for name in names if name not in line_names):
        if name in (elements.members.get("branch") or ()):
            record.fail(key, f'names the branch "{name}", which is not in service; remove it')
        if name in (elements.members.get("dc_branch") or ()):
            record.fail(key, f'names "{name}", which is a dc_branch; expected a branch')
        record.fail(
            key, f'names the unknown branch "{name}"{format_spelling_hint(name, line_names)}'
        )
    return names


def read_network(
    system: Node,
    elements: Node,
    horizon: Horizon,
    buses: BusIndex,
    emergency_cost: float,
    source: Source,
) -> Network | None:
    """Return the branches as lines and the DC branches as links, if there are any.

    `emergency_cost` is paid for each MWh over an emergency rating, in each contingency.
    """
    names = UniqueNames()
    branches = read_elements(elements, "branch")
    lines = [_read_line(record, names, horizon, buses, emergency_cost) for record in branches]
    shifts = _read_effective_shifts(branches, lines, buses)
    if any(shifts) and not source.ignores("phase-shifts"):
        base_mva = system.number("baseMVA")  # With shifts, susceptances count in MW per radian.
        lines = [
            evolve(line, susceptance=base_mva * line.susceptance, phase_shift=shift)
            for line, shift in zip(lines, shifts, strict=True)
        ]
    links = [
        _read_link(record, names, horizon, buses) for record in read_elements(elements, "dc_branch")
    ]
    line_names = {line.name for line in lines}
    network = Network(
        lines=tuple(lines),
        links=tuple(links),
        interfaces=tuple(read_interfaces(elements, line_names, names, horizon, source)),
        outages=tuple(read_outages(elements, line_names, source)),
    )
    return network if lines or links else None


def read_fixed_loads(loads: list[Node], horizon: Horizon, buses: BusIndex) -> dict[str, Floats]:
    """Return the total MW of the loads without a `p_price`, by series name."""
    totals = {buses.get_series_name(bus): horizon.spread(0.0) for bus in buses.names}
    for record in (record for record in loads if "p_price" not in record):
        record.skip("p_price")
        load = read_series(record, "p_load", horizon)
        for bus, factor in _read_distribution_factors(record, buses).items():
            totals[buses.get_series_name(bus)] += factor * load
    return totals


def _read_distribution_factors(load: Node, buses: BusIndex) -> dict[str, float]:
    """Return the fraction of a load at each of its buses."""
    if not isinstance(load.members.get("bus"), dict):
        return {buses.read_bus(load, "bus"): 1.0}
    distribution = load.child("bus")
    distribution.skip("data_type")
    factors = distribution.child("values")
    return {buses.validate_bus(bus, load, "bus"): factors.number(bus) for bus in factors.members}


def read_shunt_loads(elements: Node, buses: BusIndex) -> dict[str, float]:
    """Return the MW that fixed shunts consume, by series name."""
    loads = dict.fromkeys(map(buses.get_series_name, buses.names), 0.0)
    for record in read_elements(elements, "shunt"):
        series = buses.get_series_name(buses.read_bus(record, "bus"))
        conductance = record.number("gs", 0.0)
        if record.text("shunt_type") == "fixed":
            loads[series] += conductance
    return loads


def build_energy_balances(
    horizon: Horizon,
    loads: Mapping[str, Floats],
    shunts: Mapping[str, float],
    units: Sequence[Unit],
    mismatch_cost: float,
) -> list[Balance]:
    """Return each bus's balance. Shedding is limited to its withdrawals, surplus to its injections.

    Args:
        horizon: The periods.
        loads: MW of fixed load, by series name.
        shunts: MW consumed by shunts, by series name. It cannot be shed.
        units: All units.
        mismatch_cost: Cost per MWh of shed load or surplus.
    """
    power_ranges = {series: np.maximum([load, -load], 0.0) for series, load in loads.items()}
    for unit in units:
        power_ranges[unit.ports[0]] += _get_power_range(unit, horizon)
    balances = []
    for series, (max_withdrawal, max_injection) in power_ranges.items():
        shortage = (
            (Tier(to_profile(max_withdrawal), mismatch_cost),) if max_withdrawal.any() else ()
        )
        surplus = (Tier(to_profile(max_injection), mismatch_cost),) if max_injection.any() else ()
        mismatch = Mismatch(shortage_tiers=shortage, surplus_tiers=surplus)
        balances.append(Balance(series, to_profile(loads[series] + shunts[series]), mismatch))
    return balances


def _get_power_range(unit: Unit, horizon: Horizon) -> Floats:
    """Return a unit's maximum withdrawal and injection as Egret counts them: MW, (2, periods)."""
    max_withdrawal = max_injection = horizon.spread(0.0)
    if isinstance(unit, StorageUnit):
        max_withdrawal = horizon.spread(unit.max_charge)
        max_injection = horizon.spread(unit.max_discharge)
    elif isinstance(unit, ThermalUnit | RenewableUnit):
        max_withdrawal = -horizon.spread(unit.min_output)
        max_injection = horizon.spread(unit.max_output)
    return np.maximum([max_withdrawal, max_injection], 0.0)


def _read_line(
    record: Node, names: UniqueNames, horizon: Horizon, buses: BusIndex, emergency_cost: float
) -> Line:
    source_bus, target_bus = buses.read_terminals(record, "from_bus", "to_bus")
    impedance_keys = ["reactance"]
    record.skip("transformer_tap_ratio", "transformer_phase_shift")
    if record.text("branch_type", "line") == "transformer":
        impedance_keys.append("transformer_tap_ratio")
    susceptance = 1.0
    for key in impedance_keys:
        if abs(record.number(key)) < 1e-12:
            record.fail(key, "is zero; merge the two buses, or give it a small value")
        susceptance /= record.number(key)
    if any(read_flag_series(record, "planned_outage", horizon)):
        record.refuse("line-outages")
    limit = read_optional_limit(record, "rating_long_term", horizon)
    emergency_limit = read_optional_limit(record, "rating_emergency", horizon)
    penalty = record.number("violation_penalty", None)
    return Line(
        name=names.reserve_name(record.name, "branch"),
        source=source_bus,
        target=target_bus,
        susceptance=susceptance,
        limit=limit,
        overload_cost=None if limit is None else penalty,
        emergency_limit=emergency_limit,
        monitored=limit in (None, np.inf) or emergency_limit is not None,
        emergency_cost=None if emergency_limit is None else emergency_cost,
    )


def _read_effective_shifts(records: list[Node], lines: list[Line], buses: BusIndex) -> list[float]:
    """Return each branch's phase shift, or 0 where the shifts of its island change no flow."""
    shifts = [
        record.number("transformer_phase_shift", 0.0)
        if record.text("branch_type", "line") == "transformer"
        else 0.0
        for record in records
    ]
    if not any(shifts):
        return shifts
    pairs = list(zip(lines, shifts, strict=True))
    islands = Islands(buses.names, [(line.source, line.target, shift) for line, shift in pairs])
    return [shift if islands.has_shifted_flows(line.source) else 0.0 for line, shift in pairs]


def _read_link(record: Node, names: UniqueNames, horizon: Horizon, buses: BusIndex) -> Link:
    source_bus, target_bus = buses.read_terminals(record, "from_bus", "to_bus")
    is_outaged = [bool(state) for state in read_flag_series(record, "planned_outage", horizon)]
    limit = np.where(is_outaged, 0.0, read_limit_series(record, "rating_long_term", horizon))
    if limit.min() < 0:
        record.fail("rating_long_term", f"is {limit.min():g}; expected at least 0")
    name = names.reserve_name(record.name, "dc branch")
    return Link(
        name=name,
        source=source_bus,
        target=target_bus,
        min_flow=to_profile(-limit),
        max_flow=to_profile(limit),
    )
