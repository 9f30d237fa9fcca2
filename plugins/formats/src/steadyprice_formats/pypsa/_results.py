"""Writing a result into a network's tables."""

from collections.abc import Container, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from steadyprice import InputError
from steadyprice.reading import Source
from steadyprice_formats._collectors import Diagnostics
from steadyprice_formats._profiles import Floats
from steadyprice_formats.pypsa._branches import EXTRA_PORT
from steadyprice_formats.pypsa._components import (
    BRANCH_KINDS,
    CONVERTER,
    UNIT_KINDS,
    ComponentTable,
    build_case_names,
    fix_optimized_capacities,
)
from steadyprice_formats.pypsa._units import find_thermal_scale

if TYPE_CHECKING:
    import pypsa

    from steadyprice import Result

type Columns = Mapping[str, Floats]

SCHEDULE_SERIES = {
    "Generator": {"p": "power"},
    "StorageUnit": {
        "p": "power",
        "p_dispatch": "discharge",
        "p_store": "charge",
        "state_of_charge": "level",
        "spill": "spill",
    },
    "Store": {"p": "power", "e": "level"},
}
_CAPACITY_KEYS = {
    **dict.fromkeys(("Generator", "StorageUnit", "Link"), "p_nom"),
    **dict.fromkeys(("Line", "Transformer"), "s_nom"),
    "Store": "e_nom",
}


def write_back(network: pypsa.Network, result: Result) -> None:
    """Put a result's prices, and its schedule if it has one, where `optimize()` puts its own.

    Prices go to `buses_t.marginal_price` and `global_constraints.mu`, and the shadow prices of
    lines and transformers with no outage to `mu_lower` and `mu_upper`. A schedule fills `p` of
    buses, loads, generators, storage units and stores, `status`, `start_up` and `shut_down` of
    generators and links, the levels of storage, each port of the branches, and `p_nom_opt` and the
    like, so that `network.statistics()` describes it.

    Raises:
        InputError: The result is another network's, or its schedule is not feasible or does not
            serve the demand. The network is then unchanged.
    """
    import pandas as pd

    if result.horizon.labels != tuple(map(str, network.snapshots)):
        raise InputError("the result belongs to another network: their snapshots differ")
    tables = {("Bus", "marginal_price"): _get_bus_prices(network, result.prices)}
    tables |= _build_shadow_price_tables(network, result)
    if result.schedule is not None:
        if not result.schedule.feasible:
            raise InputError("the result's schedule is not feasible, so it is not written back")
        if result.schedule_is_shifted:
            raise InputError(
                "the result's schedule serves a shifted demand, as an earlier release stored it, "
                "so it is not written back; solve the network again"
            )
        units = result.schedule.units
        generators = _get_scheduled_names(network, "Generator", units)
        converters = _get_converter_schedules(network, units)
        tables |= _build_dispatch_tables(network, units, result.ignored)
        tables |= _build_commitment_tables(
            network, "Generator", {key: units[generators[key]] for key in generators}
        )
        tables |= _build_commitment_tables(network, "Link", converters)
        tables |= _build_flow_tables(
            network, result.schedule.flows, converters, is_single_bus="network" in result.ignored
        )
        tables["Load", "p"] = _get_input_series(network, "Load", "p_set")
    network.calculate_dependent_values()  # Sets the carriers by which statistics are grouped.
    for (kind, attribute), columns in tables.items():
        components = network.components[kind]
        table = pd.DataFrame(columns, index=network.snapshots, dtype=float)
        if columns:  # As in PyPSA, a component that lacks the variable gets zeros.
            table = table.reindex(columns=components.static.index, fill_value=0.0)
        components.dynamic[attribute] = table.rename_axis(columns="name")
    _write_budget_prices(network, result)
    if result.schedule is not None:
        _write_capacities(network)
        _write_bus_injections(network)


def _write_capacities(network: pypsa.Network) -> None:
    """Copy each capacity to its `_opt` column, except where that holds a solved expansion."""
    for kind, key in _CAPACITY_KEYS.items():
        static = network.components[kind].static
        is_fixed = ~(static[f"{key}_extendable"] & network.is_solved)
        static.loc[is_fixed, f"{key}_opt"] = static.loc[is_fixed, key]


def _write_bus_injections(network: pypsa.Network) -> None:
    """Set `buses_t.p` to what loads, units and links supply to each bus."""
    import pandas as pd

    ports = [(kind, "") for kind in ("Load", *UNIT_KINDS)]
    ports += [("Link", port) for port in network.components["Link"].ports]
    buses = network.components["Bus"]
    injections = pd.DataFrame(0.0, index=network.snapshots, columns=buses.static.index)
    for kind, port in ports:
        components = network.components[kind]
        supplied = components.dynamic[f"p{port}"] * components.static.get("sign", -1.0)
        by_bus = supplied.T.groupby(components.static[f"bus{port}"]).sum().T
        injections += by_bus.reindex_like(injections).fillna(0.0)
    buses.dynamic["p"] = injections


def _get_bus_prices(network: pypsa.Network, prices: Columns) -> Columns:
    """Return each bus's price. In a single-bus case, all have the series `energy`."""
    buses = network.components["Bus"].static.index
    series = {bus: "energy" if "energy" in prices else f"energy:{bus}" for bus in buses}
    for bus in buses:
        if series[bus] not in prices:
            raise InputError(f'the result belongs to another network: it has no price at "{bus}"')
    return {bus: prices[series[bus]] for bus in buses}


def _build_shadow_price_tables(
    network: pypsa.Network, result: Result
) -> dict[tuple[str, str], Columns]:
    """Follow PyPSA's convention: duals per snapshot, which are negative at the upper limit."""
    names = build_case_names(network)
    periods = result.horizon.periods
    tables: dict[tuple[str, str], Columns] = {}
    columns: dict[tuple[str, int], Floats] = {}
    for kind in ("Line", "Transformer"):
        static = network.components[kind].static
        for attribute, direction in (("mu_lower", -1), ("mu_upper", 1)):
            table = {label: np.zeros(periods) for label in static.index[static["active"]]}
            columns |= {(names[kind, label], direction): values for label, values in table.items()}
            tables[kind, attribute] = table
    for limit in result.binding_limits:
        if limit.outage is None and (limit.line, limit.direction) in columns:
            dual = -limit.direction * limit.shadow_price * result.horizon.hours
            columns[limit.line, limit.direction][limit.period - 1] = dual
    return tables


def _build_dispatch_tables(
    network: pypsa.Network, units: Mapping[str, Columns], ignored: Iterable[str]
) -> dict[tuple[str, str], Columns]:
    tables: dict[tuple[str, str], Columns] = {}
    for kind in UNIT_KINDS:
        names = _get_scheduled_names(network, kind, units)
        for attribute, series in SCHEDULE_SERIES[kind].items():
            tables[kind, attribute] = {label: units[name][series] for label, name in names.items()}
    thermal_names = {name for name, series in units.items() if "on" in series}
    scales = compute_power_scales(network, thermal_names, ignored)
    powers = tables["Generator", "p"]
    tables["Generator", "p"] = {label: power / scales[label] for label, power in powers.items()}
    return tables


def compute_power_scales(
    network: pypsa.Network, thermal_names: Container[str], ignored: Iterable[str]
) -> dict[str, float]:
    """Return each generator's power in the case as a multiple of its `p`, as the reader set it.

    Args:
        network: The network. The result has its generators' labels as keys.
        thermal_names: The names of the case's thermal units.
        ignored: The features that the case ignores.
    """
    source = Source(network.name, ignored)
    generators = ComponentTable(
        network, "Generator", build_case_names(network), source, Diagnostics(source)
    ).assets
    fix_optimized_capacities(network, generators, source)
    scales = {}
    for generator in generators:
        sign = generator.read_number("sign")
        is_thermal = generator.name in thermal_names
        scale = find_thermal_scale(generator, sign) if is_thermal else sign
        if scale is None:
            raise InputError(
                f"the case belongs to another network: {generator.location} has changed"
            )
        scales[generator.label] = scale
    return scales


def _build_commitment_tables(
    network: pypsa.Network, kind: str, units: Mapping[str, Columns]
) -> dict[tuple[str, str], Columns]:
    """`units` holds the schedule of each component of `kind` that is a unit, by its label."""
    static = network.components[kind].static
    was_on = (static["up_time_before"] > 0) & (static["down_time_before"] <= 0)
    status = {
        label: np.round(schedule["on"])
        for label, schedule in units.items()
        if static["committable"][label] and "on" in schedule
    }
    transitions = {label: np.diff(on, prepend=float(was_on[label])) for label, on in status.items()}
    return {
        (kind, "status"): status,
        (kind, "start_up"): {label: change.clip(min=0) for label, change in transitions.items()},
        (kind, "shut_down"): {
            label: (-change).clip(min=0) for label, change in transitions.items()
        },
    }


def _get_converter_schedules(
    network: pypsa.Network, units: Mapping[str, Columns]
) -> dict[str, Columns]:
    """Return the schedules of the links that are units, by their labels."""
    names = build_case_names(network)
    unit_names = {
        label: names[CONVERTER, label] for label in network.components["Link"].static.index
    }
    return {label: units[name] for label, name in unit_names.items() if name in units}


def _build_flow_tables(
    network: pypsa.Network, flows: Columns, converters: Mapping[str, Columns], is_single_bus: bool
) -> dict[tuple[str, str], Columns]:
    """Return the flow into each branch at each port. A single-bus case has no flows."""
    tables: dict[tuple[str, str], Columns] = {}
    names = build_case_names(network)
    flows = {
        **flows,
        **{names["Link", label]: schedule["power"] for label, schedule in converters.items()},
    }
    for kind in BRANCH_KINDS:
        branch_names = {} if is_single_bus else _get_scheduled_names(network, kind, flows)
        efficiencies = _get_input_series(network, kind, "efficiency") if kind == "Link" else {}
        inflows = tables[kind, "p0"] = {label: flows[name] for label, name in branch_names.items()}
        tables[kind, "p1"] = {
            label: -efficiencies.get(label, 1.0) * p for label, p in inflows.items()
        }
    link_inflows = tables["Link", "p"] = tables["Link", "p0"]
    static = network.components["Link"].static
    for port in (match[1] for match in map(EXTRA_PORT.fullmatch, static.columns) if match):
        efficiencies = _get_input_series(network, "Link", f"efficiency{port}")
        buses = static[f"bus{port}"]
        has_port = {label: label in converters and bool(buses[label]) for label in link_inflows}
        tables["Link", f"p{port}"] = {
            label: -efficiencies[label] * p if has_port[label] else 0.0 * p
            for label, p in link_inflows.items()
        }
    return tables


def _write_budget_prices(network: pypsa.Network, result: Result) -> None:
    """Set `mu`, the derivative of the cost by the constant, which is negative for a cap."""
    prices = {budget.budget: budget.price for budget in result.budgets}
    static = network.components["GlobalConstraint"].static
    for label in static.index:
        static.loc[label, "mu"] = 0.0 - prices.get(
            label, prices.get(f"GlobalConstraint {label}", 0)
        )


def _get_scheduled_names(
    network: pypsa.Network, kind: str, schedules: Mapping[str, object]
) -> dict[str, str]:
    """Return the name in `schedules` of each active component of `kind`, by its label."""
    static = network.components[kind].static
    all_names = build_case_names(network)
    names = {label: all_names[kind, label] for label in static.index[static["active"]]}
    for label, name in names.items():
        if name not in schedules:
            raise InputError(f'the result belongs to another network: it lacks {kind} "{label}"')
    return names


def _get_input_series(network: pypsa.Network, kind: str, attribute: str) -> Columns:
    table = network.get_switchable_as_dense(kind, attribute)
    return {label: column.to_numpy(float) for label, column in table.items()}
