import numpy as np
import pytest

from steadyprice import CaseWarning, InputError
from steadyprice_formats.pypsa import read_network
from support.formats import Sampler, list_refused_features, solve_milp
from support.pypsa_networks import (
    CONVEX_NETWORK_BUILDERS,
    PERIODS,
    build_basic_network,
    build_committable_network,
    build_meshed_network,
    solve_with_pypsa,
)
from support.sample import skip_in_sample

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.mark.parametrize("kind", ["links and islands", "storage, 3 h"])
def test_convex_network_has_pypsas_optimum(kind):
    network = CONVEX_NETWORK_BUILDERS[kind](Sampler(1))
    assert solve_milp(read_network(network)) == pytest.approx(solve_with_pypsa(network), rel=1e-7)


def test_committable_units_have_pypsas_optimum():
    network = build_committable_network(0, count=16)
    assert solve_milp(read_network(network)) == pytest.approx(solve_with_pypsa(network), rel=1e-7)


@skip_in_sample
@pytest.mark.filterwarnings("ignore:.*the capacity that PyPSA has chosen")
def test_solved_expansion_of_committable_units_has_pypsas_optimum():
    network = build_committable_network(0, count=16)
    is_unit = network.generators.committable
    network.generators.loc[is_unit, "p_nom_extendable"] = True
    network.generators.loc[is_unit, ["p_nom_min", "p_nom_max"]] = [70.0, 120.0]
    expected = solve_with_pypsa(network)
    assert solve_milp(read_network(network)) == pytest.approx(expected, rel=1e-6)


def test_chords_stay_within_their_stated_error():
    network = build_basic_network(Sampler(0))
    network.generators.loc["gas a", "marginal_cost_quadratic"] = 0.4
    error_bound = PERIODS * 0.4 * (70 / 4) ** 2 / 4
    with pytest.warns(CaseWarning, match=f"marginal_cost_quadratic: .* at most {error_bound:.3g}$"):
        case = read_network(network, chords=4)
    assert 0 < solve_milp(case) - solve_with_pypsa(network) <= error_bound


def build_two_bus_network():
    network = build_basic_network(Sampler(0), "")
    network.add("Bus", ["a", "b"])
    return network


def test_carriers_and_coordinates_are_read():
    network = build_two_bus_network()
    network.add("Bus", "nowhere")
    network.buses.loc["a", ["x", "y"]] = 9.5, 53.0
    network.add("Generator", "twice", bus="a", p_nom=5, carrier="lignite")
    network.add("StorageUnit", "twice", bus="a", p_nom=5, carrier="pumped")
    case = read_network(network)
    carriers = {unit.name: unit.carrier for unit in case.units if unit.carrier}
    assert carriers == {"twice": "lignite", "twice (StorageUnit)": "pumped"}
    coordinates = {
        balance.name: (balance.longitude, balance.latitude)
        for balance in case.balances
        if balance.longitude is not None
    }
    assert coordinates == {"energy:a": (9.5, 53.0)}


TERMINALS = {"bus0": "a", "bus1": "b"}
RISING = np.linspace(0.1, 0.6, PERIODS)
BIDIRECTIONAL = {**TERMINALS, "p_nom": 5, "p_min_pu": -1}
UNIT = {"bus": "a", "p_nom": 10, "committable": True}


@pytest.mark.parametrize(
    ("kind", "attributes", "feature"),
    [
        ("Generator", {"bus": "a", "p_nom_extendable": True}, "extendable-capacity"),
        ("Generator", {**UNIT, "maintainable": True}, "maintenance"),
        ("Generator", {**UNIT, "p_nom_mod": 5}, "modular-capacity"),
        ("Generator", {**UNIT, "p_min_pu": -1}, "negative-output"),
        ("Generator", {**UNIT, "start_up_cost": RISING}, "varying-startup-costs"),
        ("Generator", {**UNIT, "ramp_limit_up": RISING[::-1], "p_init": 4.5}, "initial-limits"),
        ("Generator", {**UNIT, "marginal_cost": {0.0: 1, 0.5: 2, 1.0: 3}}, "piecewise-data"),
        ("StorageUnit", {"bus": "a", "p_store_set": RISING}, "storage-set-points"),
        ("Store", {"bus": "a", "marginal_cost_quadratic": 1}, "quadratic-costs"),
        ("Link", {**BIDIRECTIONAL, "committable": True}, "committable-links"),
        ("Link", {**BIDIRECTIONAL, "ramp_limit_up": 0.1}, "link-ramps"),
        ("Link", {**TERMINALS, "delay": 2}, "link-delays"),
        ("Link", {**TERMINALS, "bus2": "a", "delay2": 2}, "link-delays"),
        ("Line", {**TERMINALS, "x": 1, "v_ang_max": 30}, "angle-limits"),
        ("Transformer", {**TERMINALS, "x": 1, "s_nom": 1, "phase_shift_max": 5}, "phase-shifts"),
        ("Process", TERMINALS, "processes"),
        ("GlobalConstraint", {"type": "my own"}, "global-constraints"),
    ],
)
def test_feature_is_refused_until_ignored(kind, attributes, feature):
    network = build_two_bus_network()
    network.add(kind, "subject", **attributes)
    assert list_refused_features(lambda: read_network(network)) == [feature]
    assert read_network(network, ignore=[feature]).ignored == (feature,)


@pytest.mark.parametrize("capacity", [1e-9, 1.0, 1e9])
def test_set_point_tolerance_is_relative_to_capacity(capacity):
    network = build_two_bus_network()
    network.add("Store", "subject", bus="a", e_nom=capacity, e_set=-1e-13 * capacity)
    assert read_network(network).units[0].max_level == 0
    network.stores["e_set"] = 1.01 * capacity
    with pytest.raises(InputError, match=r"e_set is .* outside the limits"):
        read_network(network)


def test_ignore_storage_sign_restores_the_default():
    network = build_two_bus_network()
    network.add("Store", "reversed", bus="a", e_nom=5, sign=-1)
    assert read_network(network).units[0].draws
    assert not read_network(network, ignore=["storage-sign"]).units[0].draws


def test_series_of_static_attribute_warns_or_is_refused():
    network = build_two_bus_network()
    network.add("Generator", "subject", **UNIT)
    series = network.snapshot_weightings[[]].assign(subject=range(PERIODS))
    network.generators_t["build_year"] = series
    with pytest.warns(CaseWarning, match='"subject": build_year: its series is not used'):
        read_network(network)
    network.generators_t["min_up_time"] = series
    assert list_refused_features(lambda: read_network(network)) == ["varying-attributes"]


def test_snapshots_must_form_one_uniform_horizon():
    network = build_basic_network(Sampler(0))
    network.snapshot_weightings.iloc[0] = 2
    network.investment_periods = [2030, 2040]
    assert list_refused_features(lambda: read_network(network)) == [
        "investment-periods",
        "uneven-snapshots",
    ]
    network = build_two_bus_network()
    network.set_scenarios({"wet": 0.5, "dry": 0.5})
    with pytest.raises(InputError, match="get_scenario"):
        read_network(network)


def test_unknown_attribute_warns():
    network = build_meshed_network(Sampler(0))
    network.generators["marginal_costs"] = 3.0
    with pytest.warns(CaseWarning, match='"marginal_costs" of generators .*mean "marginal_cost"'):
        read_network(network)


@pytest.mark.parametrize(
    ("kind", "attributes", "message"),
    [
        ("Line", {"bus0": "a", "bus1": "c", "x": 1}, 'Line "subject": bus1 is the unknown bus "c"'),
        ("Line", TERMINALS, 'Line "subject": x gives a zero reactance'),
        ("Transformer", {**TERMINALS, "x": 1}, 'Transformer "subject": x has no value per unit'),
        ("Load", {"bus": "a", "p_set": [1, np.nan, 1, 1, 1, 1]}, "p_set is nan in snapshot 2"),
        (
            "Generator",
            {"bus": "a", "p_nom": 1, "p_min_pu": 2},
            '"subject": least p .* of 2 is above',
        ),
        ("Generator", {**UNIT, "p_set": 11}, "p_set lies outside the limits"),
    ],
)
def test_error_names_the_component_and_the_attribute(kind, attributes, message):
    network = build_two_bus_network()
    network.add(kind, "subject", **attributes)
    with pytest.raises(InputError, match=message):
        read_network(network)
