"""Conversion of a network to a case."""

import difflib
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice import InputError
from steadyprice.case import Advice, Balance, Case, Horizon, Line, Network, Unit
from steadyprice.reading import Source, field_names
from steadyprice_formats._collectors import BudgetCollector, Diagnostics
from steadyprice_formats._profiles import Floats, to_profile
from steadyprice_formats._topology import BusIndex
from steadyprice_formats.pypsa._branches import is_converter, read_converter, read_lines, read_links
from steadyprice_formats.pypsa._budgets import BudgetReader
from steadyprice_formats.pypsa._components import (
    BRANCH_KINDS,
    EXPANSION_ADVICE,
    UNIT_KINDS,
    Asset,
    ComponentTable,
    build_case_names,
    fix_optimized_capacities,
    read_per_unit_limit,
    read_weightings,
)
from steadyprice_formats.pypsa._units import (
    GeneratorReader,
    read_level_limits,
    read_storage_unit,
    read_store,
)

if TYPE_CHECKING:
    import pypsa


_MODELLED_KINDS = ("Bus", "Load", *UNIT_KINDS, *BRANCH_KINDS)
# PyPSA's linear optimization does not use these, or only through the components above.
_UNUSED_KINDS = (
    "Carrier",
    "GlobalConstraint",
    "LineType",
    "TransformerType",
    "Shape",
    "ShuntImpedance",
    "SubNetwork",
)
_ELECTRIC_CARRIERS = ("", "ac", "dc", "electricity", "low voltage")
"""The carriers of the buses that balance energy, beside any bus that a line reaches."""

_OPTIMIZED_CAPACITY_NOTE = (
    "has the capacity that PyPSA has chosen, so prices and costs are those of running the "
    "network, without the cost of building it"
)
_SOURCE_FIELD_NAMES = {
    "min_output": "least p (from p_min_pu and p_set)",
    "max_output": "greatest p (from p_nom, p_max_pu and p_set)",
    "min_flow": "least p (from p_min_pu and p_set)",
    "max_flow": "greatest p (from p_nom, p_max_pu and p_set)",
    "max_charge": "−p_min_pu × p_nom",
    "max_discharge": "p_max_pu × p_nom",
    "charge_efficiency": "efficiency_store",
    "discharge_efficiency": "efficiency_dispatch",
    "initial_output": "p_init",
    "min_up": "min_up_time",
    "min_down": "min_down_time",
    "limit": "s_max_pu × s_nom",
    "min_level": "least energy (from e_nom and e_min_pu)",
    "max_level": "greatest energy (from max_hours, or e_nom and e_max_pu)",
    "initial_level": "initial energy",
    "discharge_cost": "marginal_cost",
    "holding_cost": "marginal_cost_storage",
    "cost_curve": "marginal_cost",
    "initial_hours": "up_time_before or down_time_before",
    "startup_limit": "ramp_limit_start_up × p_nom",
    "shutdown_limit": "ramp_limit_shut_down × p_nom",
    "startup_floor": "(ramp_limit_shut_down − ramp_limit_down) × p_nom, with 1 for a missing one",
    "shutdown_floor": "(ramp_limit_start_up − ramp_limit_up) × p_nom, with 1 for a missing one",
    "period": "snapshot",
}
_SHORTAGE_ADVICE = (
    "add a Generator there for load shedding, with p_nom=inf and a high marginal_cost"
)
_SURPLUS_ADVICE = (
    "add a Generator there that takes the surplus, with sign=-1, p_nom=inf and a marginal_cost"
)


def build_case(
    network: pypsa.Network,
    source: Source,
    name: str,
    segment_count: int | None,
    diagnostics: Diagnostics,
) -> Case:
    """Return the problem that `network.optimize()` solves.

    Args:
        network: The network.
        source: Collects the unsupported features and the simplifications.
        name: The name of the case.
        segment_count: Linear segments for each quadratic cost, or None for the default accuracy.
        diagnostics: Collects the warnings.
    """
    if network.has_scenarios:
        raise InputError(
            "the network has scenarios; read each from network.get_scenario(name), and pass "
            "them to solve_stochastic"
        )
    _derive_impedances(network)
    names = build_case_names(network)
    assets = {
        kind: ComponentTable(network, kind, names, source, diagnostics).assets
        for kind in _MODELLED_KINDS
    }
    all_assets = [asset for kind in _MODELLED_KINDS for asset in assets[kind]]
    for asset in fix_optimized_capacities(network, all_assets, source):
        source.simplify(_OPTIMIZED_CAPACITY_NOTE, asset.location)
        if asset.get_raw_value("committable"):
            _check_big_m(network, asset)
    for store in (*assets["StorageUnit"], *assets["Store"]):
        read_level_limits(store)  # Validate now, so that no --ignore is suggested that cannot help.
    horizon, storage_weight = _read_snapshots(network, source)
    _refuse_other_tables(network, source)
    _warn_unused_attributes(network, diagnostics)
    buses = BusIndex(bus.name for bus in assets["Bus"])
    for bus in assets["Bus"]:
        bus.mark_read("v_nom")
    carriers = {bus.name: bus.text("carrier") for bus in assets["Bus"]}
    lines = read_lines([*assets["Line"], *assets["Transformer"]], buses, carriers)
    # Ignoring the network drops all links and merges all carriers.
    is_single_bus = len(buses.names) > 1 and source.ignores("network")
    converters = dict.fromkeys(
        link for link in assets["Link"] if not is_single_bus and is_converter(link)
    )
    links = read_links([link for link in assets["Link"] if link not in converters], buses)
    generators = GeneratorReader(horizon.hours, segment_count)
    units = _read_units(assets, horizon, storage_weight, buses, generators)
    units += [read_converter(link, buses, generators) for link in converters]
    _record_linearization_error(generators, diagnostics)
    commodity_buses = set[str]() if is_single_bus else _find_commodity_buses(carriers, lines)
    balances = _build_balances(assets["Load"], horizon, buses, commodity_buses)
    budgets = BudgetCollector(balance.name for balance in balances)
    BudgetReader(network, assets, generators.scales, horizon, budgets).read_budgets(source)
    for asset in all_assets:
        asset.refuse_unread()
    case_network = Network(lines=tuple(lines), links=tuple(links)) if lines or links else None
    with field_names(_SOURCE_FIELD_NAMES):
        case = Case(
            name=name,
            horizon=horizon,
            balances=_attach_coordinates(balances, assets["Bus"], buses),
            units=_attach_carriers(budgets.attach_draws(units), assets),
            network=case_network,
            couplings=budgets.couplings,
            advice=_build_advice(assets),
        )
    diagnostics.emit_warnings()
    return case


def _check_big_m(network: pypsa.Network, asset: Asset) -> None:
    """Refuse a committable, extendable asset whose big-M rows are not those of a thermal unit."""
    components = network.components[asset.kind]
    big_m = components.get_committable_big_m_values([asset.label]).item()
    if (asset.read_series("p_min_pu") < 0).any():
        cause = "p_min_pu is negative, so PyPSA lets it run while it is off"
    elif (read_per_unit_limit(asset, "p_nom", "p_max_pu") > big_m * (1 + 1e-6)).any():
        cause = f"PyPSA's big-M value of {big_m:g} caps its p"
    else:
        return
    asset.refuse(
        "extendable-capacity",
        f"it is committable and extendable, and {cause}; "
        "call network.optimize.fix_optimal_capacities() (if ignored, p_nom holds)",
    )


def _build_advice(assets: dict[str, list[Asset]]) -> Advice:
    shortage = _SHORTAGE_ADVICE
    if any(asset.is_extendable for kind in (*UNIT_KINDS, *BRANCH_KINDS) for asset in assets[kind]):
        shortage += f". Extendable components have only their present capacity: {EXPANSION_ADVICE}"
    return Advice(shortage=shortage, surplus=_SURPLUS_ADVICE)


def _read_snapshots(network: pypsa.Network, source: Source) -> tuple[Horizon, Floats]:
    """Return the horizon, and each snapshot's ratio of the stores and objective weightings.

    A snapshot lasts as many hours as its objective weighting.
    """
    if network.has_periods:
        source.refuse("investment-periods", "snapshots (if ignored, they form one horizon)")
    has_storage = any(
        not network.components[kind].static.empty for kind in ("StorageUnit", "Store")
    )
    columns = ["objective", "stores"] if has_storage else ["objective"]
    weights = np.column_stack([read_weightings(network, column) for column in columns])
    if (weights <= 0).any():
        raise InputError(f"the {' and '.join(columns)} weightings must all be positive")
    objective_weights = weights[:, 0]
    hours = float(np.median(objective_weights))
    if not np.allclose(objective_weights, hours, rtol=1e-9, atol=0):
        source.refuse(
            "uneven-snapshots",
            f"the objective weightings run from {objective_weights.min():g} to "
            f"{objective_weights.max():g} (if ignored, all are {hours:g})",
        )
    with field_names({"horizon": "snapshots", "hours": "the weighting"}):
        horizon = Horizon(len(weights), hours, tuple(map(str, network.snapshots)))
    return horizon, weights[:, -1] / objective_weights


def _refuse_other_tables(network: pypsa.Network, source: Source) -> None:
    for kind in sorted(network.all_components.difference(_MODELLED_KINDS, _UNUSED_KINDS)):
        components = network.components[kind]
        for label, row in components.static.iterrows():
            if row.get("active", True):
                source.refuse(components.list_name, f'{kind} "{label}"')


def _warn_unused_attributes(network: pypsa.Network, diagnostics: Diagnostics) -> None:
    """Warn of unknown attributes and series columns, which PyPSA keeps but does not use."""
    for components in (network.components[kind] for kind in _MODELLED_KINDS):
        valid_keys = {*components.defaults.index, "v_nom"}
        for key in dict.fromkeys(map(str, (*components.static, *components.dynamic))):
            if key not in valid_keys:
                matches = difflib.get_close_matches(key.casefold(), valid_keys, n=1, cutoff=0.8)
                hint = f' (did you mean "{matches[0]}"?)' if matches else ""
                location = f'"{key}" of {components.list_name}{hint}'
                diagnostics.add_warning("not used, because PyPSA has no such attribute", location)
        for key, table in components.dynamic.items():
            for label in table.columns.difference(components.static.index):
                location = f'"{label}" in {key} of {components.list_name}'
                diagnostics.add_warning(
                    "not used, because there is no component of that name", location
                )


def _derive_impedances(network: pypsa.Network) -> None:
    try:
        network.calculate_dependent_values()
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"PyPSA cannot derive the branches' impedances: {error}") from error


def _read_units(
    assets: dict[str, list[Asset]],
    horizon: Horizon,
    storage_weight: Floats,
    buses: BusIndex,
    generators: GeneratorReader,
) -> list[Unit]:
    return [
        *(
            generators.read_unit(asset, buses.read_unit_bus(asset, "bus"))
            for asset in assets["Generator"]
        ),
        *(read_storage_unit(asset, buses, storage_weight) for asset in assets["StorageUnit"]),
        *(read_store(asset, buses, storage_weight, horizon.hours) for asset in assets["Store"]),
    ]


def _record_linearization_error(generators: GeneratorReader, diagnostics: Diagnostics) -> None:
    if generators.linearization_error:
        diagnostics.simplify(
            "chords stand in for it. They misstate the cost of a schedule, and so the bound, "
            f"by at most {generators.linearization_error:.3g}",
            "marginal_cost_quadratic",
        )


def _find_commodity_buses(carriers: dict[str, str], lines: list[Line]) -> set[str]:
    """Return the buses of heat, gas and other commodities, or none if no bus is electric."""
    electric = {
        bus for bus, carrier in carriers.items() if carrier.casefold() in _ELECTRIC_CARRIERS
    }
    electric |= {bus for line in lines for bus in (line.source, line.target)}
    return carriers.keys() - electric if electric else set()


def _build_balances(
    loads: list[Asset], horizon: Horizon, buses: BusIndex, commodity_buses: set[str]
) -> list[Balance]:
    demand = {bus: horizon.spread(0.0) for bus in buses.names}
    for load in loads:
        demand[buses.read_bus(load, "bus")] -= load.read_number("sign") * load.read_series("p_set")
    return [
        Balance(
            buses.get_series_name(bus),
            to_profile(total),
            kind="commodity" if bus in commodity_buses else None,
        )
        for bus, total in demand.items()
    ]


def _attach_carriers(units: Iterable[Unit], assets: dict[str, list[Asset]]) -> Iterator[Unit]:
    """Yield the units with their carriers."""
    unit_assets = (asset for kind in ("Link", *UNIT_KINDS) for asset in assets[kind])
    carriers = {asset.unit_name: asset.get_raw_value("carrier") for asset in unit_assets}
    for unit in units:
        carrier = carriers.get(unit.name)
        yield evolve(unit, carrier=carrier) if carrier and isinstance(carrier, str) else unit


def _attach_coordinates(
    balances: Iterable[Balance], assets: list[Asset], buses: BusIndex
) -> Iterator[Balance]:
    """Yield the balances with coordinates. PyPSA's default for a bus is (0, 0)."""
    coordinates = {
        buses.get_series_name(bus.name): (bus.get_raw_value("x"), bus.get_raw_value("y"))
        for bus in assets
    }
    are_all_distinct = len(set(coordinates.values())) == len(coordinates) > 1
    for balance in balances:
        match coordinates.get(balance.name):
            case float(x), float(y) if math.isfinite(x + y) and (x or y or are_all_distinct):
                yield evolve(balance, longitude=x, latitude=y)
            case _:
                yield balance
