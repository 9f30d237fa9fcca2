"""The Egret reader against the attributes, the scaling and the optimum of the installed Egret."""

import copy
import logging
from pathlib import Path

import pytest

from steadyprice import CaseWarning, InputError
from support.formats import (
    list_refused_features,
    make_time_series,
    read_document,
    solve_milp,
    solve_with_egret,
)
from support.source_keys import extract_keys

pytestmark = pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")


@pytest.fixture(autouse=True)
def silence_egret(caplog):
    caplog.set_level(logging.ERROR, "egret")


def split_words(text):
    return set(text.split())


def make_generator(marginal_cost, **overrides):
    terms = {"0": 0, "1": marginal_cost}
    return {
        "generator_type": "thermal",
        "bus": "a",
        "p_min": 0,
        "p_max": 100,
        "ramp_up_60min": 200,
        "ramp_down_60min": 200,
        "min_up_time": 1,
        "min_down_time": 1,
        "initial_status": 5,
        "initial_p_output": 0,
        "p_cost": {"data_type": "cost_curve", "cost_curve_type": "polynomial", "values": terms},
        **overrides,
    }


def make_branch(**overrides):
    return {
        "from_bus": "a",
        "to_bus": "b",
        "branch_type": "line",
        "reactance": 0.1,
        "rating_long_term": 1000,
        **overrides,
    }


def make_document(loads, generators, **elements):
    return {
        "system": {
            "time_keys": [str(period + 1) for period in range(len(loads))],
            "time_period_length_minutes": 60,
            "baseMVA": 100,
            "load_mismatch_cost": 1000,
        },
        "elements": {
            "bus": {"a": {}, "b": {}},
            "branch": {"ab": make_branch()},
            "load": {"city": {"bus": "a", "p_load": make_time_series(loads)}},
            "generator": generators,
            **elements,
        },
    }


def assert_egret_optimum(directory, document):
    """Assert that the case has the optimum of Egret's default model, and return the case."""
    case = read_document(directory, document)
    assert solve_milp(case) == pytest.approx(solve_with_egret(directory / "case.json"), rel=1e-7)
    return case


def make_shutdown_document(loads=(60, 60), **overrides):
    """An expensive unit at 60 MW, which stops as soon as it may."""
    expensive = make_generator(90, p_min=20, initial_p_output=60, **overrides)
    return make_document(list(loads), {"cheap": make_generator(20), "expensive": expensive})


def test_initial_shutdown_capacity_is_per_unit(tmp_path):
    document = make_shutdown_document(shutdown_capacity=70, initial_shutdown_capacity=30)
    case = assert_egret_optimum(tmp_path, document)
    assert solve_milp(case) == pytest.approx(2400)


@pytest.mark.parametrize(
    ("overrides", "minutes"),
    [
        ({"shutdown_capacity": 70, "initial_shutdown_capacity": 0.3}, 60),
        ({"shutdown_capacity": 70, "initial_shutdown_capacity": 0.3, "ramp_down_60min": 30}, 60),
        ({"shutdown_capacity": 30, "initial_shutdown_capacity": 0.3}, 60),
        ({"shutdown_capacity": 30, "initial_shutdown_capacity": 0.6}, 60),
        ({"shutdown_capacity": 30, "initial_shutdown_capacity": 30, "ramp_up_60min": 9}, 60),
        ({"shutdown_capacity": 30, "initial_shutdown_capacity": 30, "ramp_down_60min": 33}, 60),
        ({"shutdown_capacity": 70, "initial_p_min": 0.55}, 30),
        ({"shutdown_capacity": 70, "initial_p_min": 0.1}, 30),
    ],
)
@pytest.mark.parametrize("loads", [(60, 60), (175, 60)])
def test_initial_shutdown_limit_matches_egret(tmp_path, overrides, minutes, loads):
    document = make_shutdown_document(loads, **overrides)
    document["system"]["time_period_length_minutes"] = minutes
    assert_egret_optimum(tmp_path, document)


def test_initial_shutdown_limit_always_binds_with_service_ramps(tmp_path):
    document = make_shutdown_document(shutdown_capacity=70, initial_shutdown_capacity=0.3)
    document["system"] |= {"reserve_ramping_constraints": True, "flexible_ramp_up_requirement": 0}
    assert solve_milp(assert_egret_optimum(tmp_path, document)) == pytest.approx(3800)


@pytest.mark.parametrize("kind", ["area", "zone"])
def test_numeric_region_matches_no_region(tmp_path, kind):
    generators = {
        "cheap": make_generator(20, area="2", zone="2"),
        "peak": make_generator(100, **{"area": "2", kind: 1}),
    }
    regions = {kind: {"1": {"spinning_reserve_requirement": 20}}}
    with pytest.warns(CaseWarning, match=f'"peak": its {kind} is a number'):
        case = assert_egret_optimum(tmp_path, make_document([60, 140, 90], generators, **regions))
    assert solve_milp(case) == pytest.approx(21_000)


def test_priced_load_counts_as_reserve(tmp_path):
    document = make_document([60], {"cheap": make_generator(20)})
    document["system"] |= {"reserve_requirement": 40, "reserve_shortfall_cost": 500}
    document["elements"]["load"]["smelter"] = {"bus": "a", "p_load": 30, "p_price": 50}
    case = assert_egret_optimum(tmp_path, document)
    assert solve_milp(case) == pytest.approx(90 * 20 - 30 * 50)


def test_null_in_service_is_out_of_service(tmp_path):
    generators = {"cheap": make_generator(20, in_service=None), "peak": make_generator(100)}
    case = assert_egret_optimum(tmp_path, make_document([60], generators))
    assert [unit.name for unit in case.units] == ["peak"]


SERVICES = split_words("""regulation_up regulation_down spinning_reserve non_spinning_reserve
    supplemental_reserve flexible_ramp_up flexible_ramp_down""")
SERVICE_FAMILIES = {service.removesuffix("_up").removesuffix("_down") for service in SERVICES}


def make_complete_document():
    """A market with every attribute that the reader models."""
    requirements = {f"{service}_requirement": 2 for service in sorted(SERVICES)}
    offers = {
        "in_service": True,
        "agc_capable": True,
        "ramp_agc": 1,
        "p_min_agc": 12,
        "p_max_agc": 95,
        "agc_fixed_cost": 3,
        "agc_marginal_cost": 2,
        "fixed_regulation": 1,
        "spinning_capacity": 9,
        "spinning_cost": 1.5,
        "fast_start": True,
        "non_spinning_capacity": 5,
        "non_spinning_cost": 1,
        "supplemental_start": True,
        "supplemental_spinning_capacity": 12,
        "supplemental_non_spinning_capacity": 6,
        "supplemental_cost": 0.5,
    }
    costs = {
        "p_fuel": {"data_type": "fuel_curve", "values": [[0, 10], [100, 900]]},
        "fuel_cost": 2,
        "fuel_supply": "pipe",
        "startup_fuel": [[1, 10], [3, 20]],
        "non_fuel_startup_cost": 7,
        "non_fuel_no_load_cost": 5,
        "shutdown_cost": 4,
    }
    limits = {
        "initial_p_output": 40,
        "initial_p_min": 0.1,
        "initial_shutdown_capacity": 0.3,
        "startup_capacity": 50,
        "shutdown_capacity": 50,
        "fixed_commitment": 1,
    }
    gas = make_generator(0, **offers, **costs, **limits)
    del gas["p_cost"]
    battery = {
        "bus": "b",
        "energy_capacity": 40,
        "min_charge_rate": 1,
        "max_charge_rate": 20,
        "min_discharge_rate": 1,
        "max_discharge_rate": 20,
        "charge_efficiency": 0.9,
        "discharge_efficienty": 0.8,
        "retention_rate_60min": 0.95,
        "charge_cost": 1,
        "discharge_cost": 2,
        "minimum_state_of_charge": 0.1,
        "initial_state_of_charge": 0.6,
        "end_state_of_charge": 0.3,
        "initial_charge_rate": 0.02,
        "initial_discharge_rate": 0.07,
        "ramp_up_input_60min": 4,
        "ramp_down_input_60min": 4,
        "ramp_up_output_60min": 4,
        "ramp_down_output_60min": 4,
    }
    shifter = make_branch(
        branch_type="transformer", transformer_tap_ratio=1.1, transformer_phase_shift=1
    )
    cut = {"lines": ["ab"], "line_orientation": [1], "minimum_limit": -9, "maximum_limit": 9}
    cap = {
        "security_constraint_type": "pg",
        "coefs": {"data_type": "coefs", "values": {"generator": {"gas": 1}}},
        "lower_bound": 20,
        "upper_bound": 60,
    }
    document = make_document(
        [70, 120],
        {"gas": gas, "oil": make_generator(60, bus="b", startup_cost=30, initial_status=-2)},
        storage={"battery": battery},
        shunt={"leak": {"bus": "b", "shunt_type": "fixed", "gs": 2, "bs": 0}},
        branch={
            "ab": make_branch(rating_long_term=15, rating_emergency=20, violation_penalty=6),
            "shifter": shifter,
        },
        dc_branch={
            "cable": {"from_bus": "a", "to_bus": "b", "rating_long_term": 3, "planned_outage": 0}
        },
        contingency={"trip": {"branch_contingency": "shifter"}},
        interface={"cut": cut | {"violation_penalty": 3}},
        fuel_supply={"pipe": {"fuel_supply_type": "instantaneous", "fuel_available": 700}},
        security_constraint={"cap": cap | {"violation_penalty": 8}},
    )
    document["elements"]["load"]["smelter"] = {"bus": "b", "p_load": 10, "p_price": 70}
    document["system"] |= {
        "reserve_requirement": 15,
        "reserve_shortfall_cost": 90,
        "contingency_flow_violation_cost": 11,
        "reserve_ramping_constraints": True,
        **requirements,
        **{f"{family}_penalty_price": 50 for family in sorted(SERVICE_FAMILIES)},
    }
    return document


def iterate_records(document):
    yield "system", document["system"]
    for kind, records in document["elements"].items():
        for record in records.values():
            yield kind, record


MODELLED_KEYS = {key for _, record in iterate_records(make_complete_document()) for key in record}

# Egret reads these, but they do not change its default model. Each has an arbitrary value.
WITHOUT_EFFECT = {
    "system": {
        "reference_bus": "b",
        "reference_bus_angle": 3,
        "q_load_mismatch_cost": 1,
        "transmission_flow_violation_cost": 1,
        "interface_flow_violation_cost": 1,
    },
    "bus": {"base_kv": 13, "va": 5, "vm": 1.1},
    "load": {"q_load": 30},
    "shunt": {"bs": 9},
    "generator": {"fuel": "gas", "q_min": 5, "q_max": 6, "future_status": 1},
    "branch": {"resistance": 0.3, "charging_susceptance": 0.2, "pf": 1, "pt": 1, "qf": 1, "qt": 1},
    "contingency": {"violation_penalty": 1},
    "dc_branch": {"violation_penalty": 1},
}
REFUSED_KEYS = {
    "startup_curve": ([4], "startup-curves"),
    "shutdown_curve": ([4], "startup-curves"),
    "aux_fuel_capable": (True, "dual-fuel"),
}
# Egret reads these only for a generator that is `aux_fuel_capable`.
DUAL_FUEL_KEYS = split_words("""aux_fuel_blending aux_fuel_cost aux_fuel_online_switching
    aux_fuel_supply aux_fuel_supply_initial""")
# Keys of containers, of Egret's local dictionaries and of its solver options
NON_ATTRIBUTES = split_words("""system elements names data_type values cost_curve_type cost_curve
    fuel_curve cost_values fuel_values points min_fuel_consumption min_production
    min_production_cost cost lmp penalty price ifj ifr itj itr vfj vfr vtj vtr lazy abs_ptdf_tol
    rel_ptdf_tol abs_flow_tol rel_flow_tol active_flow_tol lazy_rel_flow_tol branch_kv_threshold
    kv_threshold_type iteration_limit lp_iteration_limit pre_lp_iteration_limit lp_cleanup_phase
    max_violations_per_iteration""")


def test_every_egret_attribute_is_classified():
    """An attribute that a new release of Egret reads fails here until the reader handles it."""
    package = Path(pytest.importorskip("egret").__file__).parent
    patterns = (
        "model_library/unit_commitment/*.py",
        "model_library/transmission/tx_*.py",
        "data/ptdf_utils.py",
        "common/lazy_ptdf_utils.py",
    )
    egret_keys = extract_keys(path for pattern in patterns for path in package.glob(pattern))
    assert {"initial_shutdown_capacity", "supplemental_start", "gs"} <= egret_keys
    element_kinds = {*make_complete_document()["elements"], "area", "zone"}
    classified = MODELLED_KEYS.union(
        element_kinds, REFUSED_KEYS, DUAL_FUEL_KEYS, NON_ATTRIBUTES, *WITHOUT_EFFECT.values()
    )
    assert egret_keys - classified == set()


def test_scaling_omits_only_listed_attributes():
    """An attribute in MW that Egret does not divide by baseMVA is per unit in its files."""
    tx_utils = pytest.importorskip("egret.model_library.transmission.tx_utils")
    scaled_keys = set().union(*tx_utils.scaled_attributes.values())
    numeric_keys = {
        key
        for _, record in iterate_records(make_complete_document())
        for key, value in record.items()
        if type(value) in (int, float)
    }
    per_unit_keys = split_words(
        "initial_p_min initial_shutdown_capacity initial_charge_rate initial_discharge_rate"
    )
    not_in_megawatts = split_words("""baseMVA time_period_length_minutes min_up_time min_down_time
        initial_status fixed_commitment fixed_regulation planned_outage agc_fixed_cost fuel_cost
        fuel_available startup_cost shutdown_cost non_fuel_startup_cost non_fuel_no_load_cost
        charge_efficiency discharge_efficienty retention_rate_60min minimum_state_of_charge
        initial_state_of_charge end_state_of_charge reactance transformer_tap_ratio
        transformer_phase_shift""")
    assert numeric_keys - scaled_keys == per_unit_keys | not_in_megawatts


def test_modelled_attributes_are_all_parsed(tmp_path):
    document = make_complete_document()
    unparsed = {(kind, key) for kind, record in iterate_records(document) for key in record}
    for kind, record in iterate_records(document):
        for key, value in list(record.items()):
            if (kind, key) not in unparsed:
                continue
            record[key] = {"invalid": []}
            try:
                read_document(tmp_path, document, ignore=["unknown-keys"])
            except InputError:
                unparsed.remove((kind, key))
            record[key] = value
    assert unparsed == {("shunt", "bs")}


def test_attributes_without_effect_leave_egrets_optimum_unchanged(tmp_path):
    document = make_complete_document()
    case = assert_egret_optimum(tmp_path, document)
    annotated = copy.deepcopy(document)
    for kind, record in iterate_records(annotated):
        record |= WITHOUT_EFFECT.get(kind, {})
    annotated_case = assert_egret_optimum(tmp_path, annotated)
    assert solve_milp(annotated_case) == pytest.approx(solve_milp(case))


@pytest.mark.parametrize("key", REFUSED_KEYS)
def test_unmodelled_attribute_is_refused(tmp_path, key):
    value, feature = REFUSED_KEYS[key]
    document = make_document([60], {"cheap": make_generator(20, **{key: value})})
    assert list_refused_features(lambda: read_document(tmp_path, document)) == [feature]
