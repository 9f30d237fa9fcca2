"""Every input in PyPSA's own attribute tables is read, refused, or without effect on the optimum.

When a new PyPSA adds a component or an attribute, read its optimization source, teach the reader,
and classify it here.
"""

import contextlib
import dataclasses

import pandas as pd
import pytest

from steadyprice import InputError
from steadyprice_formats.pypsa import read_network
from support.formats import list_refused_features, solve_milp
from support.pypsa_networks import pypsa, solve_with_pypsa
from support.sample import select_sample

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::steadyprice.CaseWarning")

DISPATCH = {"p_nom": 40, "p_min_pu": 0.2, "p_max_pu": 0.9, "marginal_cost": 7}
COMMITMENT = {
    "committable": True,
    "start_up_cost": 30,
    "shut_down_cost": 20,
    "stand_by_cost": 3,
    "min_up_time": 2,
    "min_down_time": 2,
    "up_time_before": 3,
    "p_init": 15,
    "ramp_limit_up": 0.3,
    "ramp_limit_down": 0.3,
    "ramp_limit_start_up": 0.5,
    "ramp_limit_shut_down": 0.5,
}
STORAGE = {
    "bus": "a",
    "sign": 0.5,
    "carrier": "oil",
    "marginal_cost": 1,
    "marginal_cost_storage": 0.1,
    "standing_loss": 0.05,
}
AC_LOOP = {"bus0": "a", "bus1": "b"}
DC_LOOP = {"bus0": "c", "bus1": "d"}
INITIALLY_OFF = {"p_nom": 9, "committable": True, "down_time_before": 1}
SLACK = {"p_nom": 999, "p_min_pu": -1}

MODELLED_ATTRIBUTES = {
    "Bus": {"a": {"v_nom": 20}, "b": {}, "c": {"carrier": "DC"}, "d": {}},
    "Carrier": {"oil": {"co2_emissions": 0.3}},
    "GlobalConstraint": {
        "cap": {"sense": "<=", "constant": 70},
        "quota": {"type": "operational_limit", "carrier_attribute": "oil", "constant": 90},
    },
    "Load": {"load": {"bus": "b", "p_set": 30, "sign": -2}, "idle": {"bus": "a", "p_set": 9}},
    "Generator": {
        "thermal": {"bus": "b", **DISPATCH, **COMMITMENT, "sign": 1.5},
        "oil": {"bus": "a", "p_nom": 90, "carrier": "oil", "efficiency": 0.5},
        "limited": {"bus": "b", "p_nom": 9, "e_sum_min": 1, "e_sum_max": 12},
        "curved": {"bus": "b", "p_nom": 1, "marginal_cost_quadratic": 0.01},
        "fixed": {"bus": "a", "p_nom": 9, "p_set": 2},
        "off": {"bus": "b", **INITIALLY_OFF},
        "idle": {"bus": "a"},
        **{
            f"slack {bus}": {"bus": bus, **SLACK, "marginal_cost": cost}
            for bus, cost in zip("abcd", (20, 50, 35, 80), strict=True)
        },
    },
    "StorageUnit": {
        "dam": {
            **STORAGE,
            "p_nom": 9,
            "p_min_pu": -0.5,
            "p_max_pu": 0.9,
            "max_hours": 3,
            "state_of_charge_initial": 9,
            "efficiency_store": 0.9,
            "efficiency_dispatch": 0.8,
            "inflow": 4,
            "spill_cost": 2,
        },
        "cyclic": {"bus": "b", "p_nom": 9, "cyclic_state_of_charge": True},
        "fixed": {"bus": "b", "p_nom": 9, "p_set": -1},
        "held": {"bus": "b", "p_nom": 9, "state_of_charge_set": 4},
        "idle": {"bus": "a"},
    },
    "Store": {
        "tank": {**STORAGE, "e_nom": 20, "e_min_pu": 0.1, "e_max_pu": 0.9, "e_initial": 9},
        "cyclic": {"bus": "b", "e_nom": 9, "e_cyclic": True},
        "fixed": {"bus": "b", "e_nom": 9, "p_set": -1},
        "held": {"bus": "b", "e_nom": 9, "e_min_pu": -1, "e_set": -4},
        "idle": {"bus": "a"},
    },
    "Link": {
        "converter": {**AC_LOOP, **DISPATCH, **COMMITMENT, "bus2": "c", "efficiency2": 0.4},
        "curved": {**AC_LOOP, "p_nom": 1, "marginal_cost_quadratic": 0.01, "efficiency": 0.9},
        "fixed": {**AC_LOOP, "p_nom": 9, "p_set": 2},
        "off": {**AC_LOOP, **INITIALLY_OFF},
        "idle": AC_LOOP,
    },
    "LineType": {"wire": {"r_per_length": 0.01, "x_per_length": 0.3}},
    "Line": {
        "ac": {**AC_LOOP, "x": 1, "s_nom": 20, "s_max_pu": 0.8},
        "ac typed": {**AC_LOOP, "type": "wire", "length": 9, "num_parallel": 2, "s_nom": 20},
        "dc": {**DC_LOOP, "r": 0.002, "s_nom": 20},
        "dc typed": {**DC_LOOP, "type": "wire", "length": 1, "s_nom": 20},
        "idle": {**AC_LOOP, "x": 1},
    },
    "TransformerType": {
        "core": {
            "s_nom": 30,
            "vsc": 9,
            "vscr": 1,
            "phase_shift": 0.2,
            "tap_neutral": 1,
            "tap_step": 2,
        }
    },
    "Transformer": {
        "ac": {
            **AC_LOOP,
            "x": 0.1,
            "s_nom": 20,
            "s_max_pu": 0.8,
            "tap_ratio": 1.1,
            "phase_shift": 0.3,
        },
        "ac typed": {**AC_LOOP, "type": "core", "tap_position": 3, "num_parallel": 2},
        "dc": {**DC_LOOP, "r": 0.1, "s_nom": 20},
        "idle": {**AC_LOOP, "x": 1, "s_nom": 1},
    },
}
"""A network in which each attribute that is read has a value other than its default. Components
named `idle` are inactive."""

REFUSED_ATTRIBUTES = {
    "p_nom_extendable": (True, "extendable-capacity"),
    "s_nom_extendable": (True, "extendable-capacity"),
    "e_nom_extendable": (True, "extendable-capacity"),
    "p_nom_mod": (20, "modular-capacity"),
    "maintainable": (True, "maintenance"),
    "marginal_cost_quadratic": (1, "quadratic-costs"),
    "p_dispatch_set": (1, "storage-set-points"),
    "p_store_set": (1, "storage-set-points"),
    "delay": (1, "link-delays"),
    "delay2": (1, "link-delays"),
    "phase_shift_min": (-5, "phase-shifts"),
    "phase_shift_max": (5, "phase-shifts"),
    "v_ang_max": (5, "angle-limits"),
    "investment_period": (2030, "global-constraints"),
}
"""A value and the feature that it is refused as, for each component that does not read it."""

CAPACITY = (
    "{0}_nom_min {0}_nom_max {0}_nom_set capital_cost overnight_cost discount_rate fom_cost "
    "build_year lifetime "
)
MAINTENANCE = "maintenance_duration maintenance_pu maintenance_events "
BRANCH = CAPACITY.format("s") + "s_nom_mod g b v_ang_min "
WITHOUT_EFFECT = {
    "Bus": "type x y unit location v_mag_pu_set v_mag_pu_min v_mag_pu_max",
    "Carrier": "color nice_name max_growth max_relative_growth",
    "GlobalConstraint": "bus",
    "Load": "carrier type q_set",
    "Generator": CAPACITY.format("p") + MAINTENANCE + "control type q_set weight",
    "StorageUnit": CAPACITY.format("p") + "p_nom_mod control type q_set "
    "state_of_charge_initial_per_period cyclic_state_of_charge_per_period",
    "Store": CAPACITY.format("e") + "e_nom_mod type q_set e_initial_per_period e_cyclic_per_period",
    "Link": CAPACITY.format("p") + MAINTENANCE + "type carrier length terrain_factor "
    "cyclic_delay cyclic_delay2",
    "Line": BRANCH + "carrier terrain_factor",
    "Transformer": BRANCH + "model tap_side",
    "LineType": "f_nom c_per_length i_nom mounting cross_section references",
    "TransformerType": "f_nom v_nom_0 v_nom_1 pfe i0 tap_side tap_min tap_max references",
    "ShuntImpedance": "bus g b sign active",
    "Shape": "geometry component idx type",
    "SubNetwork": "",
}
"""Inputs that do not change the optimum of a network that has nothing refused."""

REFUSED_COMPONENTS = {"Process"}


def build_network():
    network = pypsa.Network()
    network.set_snapshots(range(3))
    for kind, rows in MODELLED_ATTRIBUTES.items():
        table = pd.DataFrame(list(rows.values()), index=list(rows))
        if "idle" in rows:
            table["active"] = table.index != "idle"
        network.add(kind, table.index, **table)
    network.calculate_dependent_values()
    return network


@pytest.fixture(scope="module")
def network():
    return build_network()


@pytest.fixture(scope="module")
def case(network):
    return read_network(network)


def get_inputs(network, kind):
    defaults = network.components[kind].defaults
    return defaults[defaults.status != "Output"].drop("name", errors="ignore")


def list_read_attributes(kind):
    """Map each attribute that is read to the first component that sets it."""
    rows = MODELLED_ATTRIBUTES.get(kind, {})
    labels = {key: label for label, row in reversed(rows.items()) for key in row}
    return labels | ({"active": "idle"} if "idle" in rows else {})


def list_refused_attributes(network, kind):
    classified = {*list_read_attributes(kind), *WITHOUT_EFFECT[kind].split()}
    return [key for key in get_inputs(network, kind).index if key not in classified]


@contextlib.contextmanager
def set_attribute(network, kind, label, key, value):
    static = network.components[kind].static
    original = static.loc[label, key]
    static.loc[label, key] = value
    try:
        yield
    finally:
        network.components[kind].static.loc[label, key] = original


def test_classification_covers_every_component_and_input(network):
    assert network.all_components == {*WITHOUT_EFFECT, *REFUSED_COMPONENTS}
    for kind, without_effect in WITHOUT_EFFECT.items():
        assert set(list_refused_attributes(network, kind)) <= REFUSED_ATTRIBUTES.keys(), kind
        assert set(without_effect.split()) <= set(get_inputs(network, kind).index), kind


@pytest.mark.filterwarnings("ignore:invalid value encountered in sqrt")
@pytest.mark.parametrize("kind", select_sample(list(MODELLED_ATTRIBUTES), 6))
def test_read_attribute_changes_the_case(network, case, kind):
    inputs = get_inputs(network, kind)
    for key, label in list_read_attributes(kind).items():
        value = "unknown" if key == "type" else inputs.loc[key, "default"]
        with set_attribute(network, kind, label, key, value), contextlib.suppress(InputError):
            assert read_network(network) != case, key


def test_read_attribute_gives_the_same_case_as_a_series(case):
    network = build_network()
    for kind, rows in MODELLED_ATTRIBUTES.items():
        components = network.components[kind]
        inputs = get_inputs(network, kind)
        for key in inputs.index[inputs.varying].intersection(list(list_read_attributes(kind))):
            labels = [label for label, row in rows.items() if key in row]
            components.dynamic[key] = network.get_switchable_as_dense(kind, key)[labels]
            components.static.loc[labels, key] = inputs.loc[key, "default"]
    assert read_network(network) == case


@pytest.mark.parametrize("kind", MODELLED_ATTRIBUTES)
def test_refused_attribute_names_its_feature(network, kind):
    label = next(iter(MODELLED_ATTRIBUTES[kind]))
    for key in list_refused_attributes(network, kind):
        value, feature = REFUSED_ATTRIBUTES[key]
        with set_attribute(network, kind, label, key, value):
            assert list_refused_features(lambda: read_network(network)) == [feature], key


def test_attributes_without_effect_change_neither_the_case_nor_pypsas_optimum(case):
    network = build_network()
    network.add("ShuntImpedance", "shunt", bus="a", g=1, b=1, sign=1)
    for kind in MODELLED_ATTRIBUTES:
        inputs = get_inputs(network, kind)
        static = network.components[kind].static
        for key in WITHOUT_EFFECT[kind].split():
            if inputs.loc[key, "typ"] is str:
                static[key] = {"control": "PV", "model": "pi", "bus": "a"}.get(key, "other")
            elif inputs.loc[key, "typ"] is bool:
                static[key] = not inputs.loc[key, "default"]
            elif not key.endswith("_nom_set"):  # PyPSA rejects it for a fixed capacity.
                static[key] = inputs.loc[key, "typ"](2)
    assert read_network(network) == case
    # HiGHS solves no mixed-integer QP. The chords have a test of their own.
    network.generators["marginal_cost_quadratic"] = 0.0
    network.links["marginal_cost_quadratic"] = 0.0
    expected = solve_with_pypsa(network)
    assert expected is not None
    assert solve_milp(read_network(network)) == pytest.approx(expected, rel=1e-7)


def test_piecewise_curve_is_refused_unless_it_is_a_capital_cost(network, case):
    curves = {
        (kind, key) for kind in MODELLED_ATTRIBUTES for key in network.components[kind].piecewise
    }
    assert {key for _, key in curves} | {"efficiency2"} == {
        "capital_cost",
        "marginal_cost",
        "efficiency",
        "efficiency2",
    }
    for kind, key in sorted(curves | {("Link", "efficiency2")}):
        columns = pd.MultiIndex.from_product(
            [[next(iter(MODELLED_ATTRIBUTES[kind]))], ["p_pu", key]]
        )
        with pytest.MonkeyPatch.context() as patch:
            curve = pd.DataFrame([[0.0, 0.0], [1.0, 0.5]], columns=columns)
            patch.setitem(network.components[kind].piecewise, key, curve)
            if key == "capital_cost":
                assert read_network(network) == case
            else:
                assert list_refused_features(lambda: read_network(network)) == ["piecewise-data"]


def test_attribute_of_a_later_pypsa_is_refused(monkeypatch):
    network = pypsa.Network()
    network.add("Bus", "a")
    network.add("Generator", "new", bus="a", maintenance_window=3.0)
    generators = network.components["Generator"]
    defaults = generators.defaults.copy()
    defaults.loc["maintenance_window"] = defaults.loc["weight"]
    monkeypatch.setattr(
        generators, "ctype", dataclasses.replace(generators.ctype, defaults=defaults)
    )
    assert list_refused_features(lambda: read_network(network)) == ["unknown-keys"]
