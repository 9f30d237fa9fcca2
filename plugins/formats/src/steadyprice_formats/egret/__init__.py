"""The reader `egret`, for Egret's ModelData JSON."""

import numpy as np
from attrs import evolve, frozen

from steadyprice.case import Advice, Balance, Case, FlexibleDemand, Mismatch, ReserveOffer, Unit
from steadyprice.protocols import ExternalSchedule
from steadyprice.reading import Node, Source, field_names
from steadyprice_formats._collectors import BudgetCollector, Diagnostics, UniqueNames
from steadyprice_formats._profiles import to_profile
from steadyprice_formats._schedules import build_root_node
from steadyprice_formats._topology import BusIndex
from steadyprice_formats.egret._budgets import read_fuel_supplies, read_security_constraints
from steadyprice_formats.egret._network import (
    build_energy_balances,
    read_fixed_loads,
    read_network,
    read_shunt_loads,
)
from steadyprice_formats.egret._records import (
    read_elements,
    read_horizon,
    read_series,
    skip_unused_keys,
)
from steadyprice_formats.egret._services import AncillaryServices
from steadyprice_formats.egret._solution import read_solution
from steadyprice_formats.egret._units import UnitContext, read_generator, read_storage

_SECTIONS = frozenset(("system", "elements"))
_DEFAULT_MISMATCH_COST = 1e6
_ADVICE = Advice(
    shortage="give the branches that lead there a violation_penalty, or add a generator there",
    surplus="give the branches that lead away a violation_penalty, or add a load with a p_price",
    reserve="lower reserve_requirement",
)
_SOURCE_FIELD_NAMES = {
    "min_output": "p_min",
    "max_output": "p_max",
    "cost_curve": "cost curve",
    "startup_costs": "startup_cost",
    "hours_off": "lag",
    "ramp_up": "ramp_up_60min",
    "ramp_down": "ramp_down_60min",
    "startup_limit": "startup_capacity",
    "shutdown_limit": "shutdown_capacity",
    "min_level": "minimum_state_of_charge × energy_capacity",
    "end_min_level": "end_state_of_charge × energy_capacity",
    "discharge_efficiency": "discharge_efficienty",
    "standing_loss": "1 − retention_rate_60min",
    "charge_ramp_up": "ramp_up_input_60min",
    "charge_ramp_down": "ramp_down_input_60min",
    "discharge_ramp_up": "ramp_up_output_60min",
    "discharge_ramp_down": "ramp_down_output_60min",
    "initial_charge": "initial_charge_rate",
    "initial_discharge": "initial_discharge_rate",
    "limit": "rating_long_term",
    "emergency_limit": "rating_emergency",
    "emergency_cost": "the system's contingency_flow_violation_cost",
    "phase_shift": "transformer_phase_shift",
    "line": "branch",
    "outage": "contingency",
    "min_flow": "minimum_limit",
    "max_flow": "maximum_limit",
    "min_up": "min_up_time",
    "min_down": "min_down_time",
    "initial_output": "initial_p_output",
    "max_level": "energy_capacity",
    "min_charge": "min_charge_rate",
    "max_charge": "max_charge_rate",
    "min_discharge": "min_discharge_rate",
    "max_discharge": "max_discharge_rate",
    "max_demand": "p_load",
    "regulation_low": "p_min_agc",
    "regulation_high": "p_max_agc",
    "regulation_cost": "agc_fixed_cost",
    "overload_cost": "violation_penalty",
}


@frozen
class EgretReader:
    """Reads Egret's unit commitment data, with the semantics of its default model."""

    def recognizes(self, source: Source) -> bool:
        """Accept a JSON object with the keys `system` and `elements`."""
        return _SECTIONS.issubset(source.json or ())

    def read(self, source: Source) -> Case:
        """Return the case, with Egret's mismatch costs."""
        root = source.root()
        diagnostics = Diagnostics(source)
        system = root.child("system")
        elements = root.child("elements")
        skip_unused_keys(system, "system")
        horizon = read_horizon(system)
        buses = BusIndex(record.name for record in read_elements(elements, "bus"))
        load_records = read_elements(elements, "load")
        generator_records = read_elements(elements, "generator")
        storage_records = read_elements(elements, "storage")
        mismatch_cost = system.number("load_mismatch_cost", _DEFAULT_MISMATCH_COST)
        services = AncillaryServices(system, elements, horizon, mismatch_cost, source)
        base_mva = system.number("baseMVA", 1.0)
        if base_mva <= 0:
            system.fail("baseMVA", f"is {base_mva:g}; expected a positive number")
        context = UnitContext(horizon, diagnostics, base_mva, services.has_ramp_down_constraint)
        units = _read_units(generator_records, storage_records, load_records, buses, context)
        units = services.attach_offers(units, generator_records, diagnostics)
        fixed_loads = read_fixed_loads(load_records, horizon, buses)
        shunts = read_shunt_loads(elements, buses)
        balances = build_energy_balances(horizon, fixed_loads, shunts, units, mismatch_cost)
        reserve_requirement = read_series(system, "reserve_requirement", horizon, 0.0)
        reserve_mismatch = Mismatch(
            shortage_cost=system.number("reserve_shortfall_cost", mismatch_cost / 10)
        )
        if reserve_requirement.any():
            # Egret requires capacity beyond the fixed loads, so the consumption of shunts and
            # price-responsive loads counts as reserve.
            net_requirement = np.maximum(reserve_requirement - sum(shunts.values()), 0.0)
            balances.append(Balance("reserve", to_profile(net_requirement), reserve_mismatch))
            offers = (ReserveOffer(series="reserve"),)
            units = [
                evolve(unit, reserves=offers) if isinstance(unit, FlexibleDemand) else unit
                for unit in units
            ]
        emergency_cost = system.number("contingency_flow_violation_cost", mismatch_cost / 2)
        network = read_network(system, elements, horizon, buses, emergency_cost, source)
        budgets = BudgetCollector(balance.name for balance in (*balances, *services.balances))
        unit_records = list(zip([*generator_records, *storage_records], units, strict=False))
        read_fuel_supplies(elements, unit_records, horizon, budgets, source, diagnostics)
        read_security_constraints(elements, unit_records, horizon, budgets, source)
        root.finish()
        diagnostics.emit_warnings()
        with field_names(_SOURCE_FIELD_NAMES):
            return Case(
                name=source.name,
                horizon=horizon,
                balances=[*balances, *services.balances],
                units=budgets.attach_draws(units),
                network=network,
                couplings=[*services.nestings, *budgets.couplings],
                advice=_ADVICE,
            )

    def read_schedule(self, source: Source, case: Case) -> ExternalSchedule | None:
        """Return the schedule in a solved ModelData file, or None for another format."""
        return read_solution(source.root(), case) if self.recognizes(source) else None

    def convert_schedule(self, model: object, case: Case) -> ExternalSchedule | None:
        """Return the schedule in a solved `ModelData` or its `data`, or None for another object."""
        document = getattr(model, "data", model)
        if not (isinstance(document, dict) and _SECTIONS.issubset(document)):
            return None
        return read_solution(build_root_node(document), case)


def _read_units(
    generator_records: list[Node],
    storage_records: list[Node],
    load_records: list[Node],
    buses: BusIndex,
    context: UnitContext,
) -> list[Unit]:
    horizon = context.horizon
    names = UniqueNames()
    units: list[Unit] = []
    for record in generator_records:
        names.reserve_name(record.name, "generator")
        unit = read_generator(record, buses.read_unit_bus(record, "bus"), context)
        fuel = record.members.get("fuel")
        units.append(evolve(unit, carrier=fuel) if isinstance(fuel, str) else unit)
    for record in storage_records:
        name = names.reserve_name(record.name, "storage")
        units.append(read_storage(record, name, buses.read_unit_bus(record, "bus"), context))
    units += [
        FlexibleDemand(
            name=names.reserve_name(record.name, "load"),
            bus=buses.read_unit_bus(record, "bus"),
            max_demand=to_profile(read_series(record, "p_load", horizon)),
            value=to_profile(read_series(record, "p_price", horizon)),
        )
        for record in load_records
        if "p_price" in record
    ]
    return units
