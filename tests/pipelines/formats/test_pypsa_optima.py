"""Small networks whose optima are known from PyPSA's own solve, and what is written back."""

import csv

import pandas as pd
import pytest

from steadyprice import (
    InputError,
    Pipeline,
    check,
    read_case,
    solve,
    solve_stochastic,
    write_result,
)
from steadyprice_formats.pypsa import read_network, write_back
from support.formats import Sampler, list_refused_features
from support.pypsa_networks import PERIODS, build_meshed_network, pypsa, solve_with_pypsa

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::steadyprice.CaseWarning")
PIPELINE = Pipeline(recovery="augmented-lagrangian", tolerance=1e-9, workers=1)


def build_market(demand=(60, 140, 90), costs=(20, 100), capacities=(100, 500)):
    network = pypsa.Network()
    network.set_snapshots(range(len(demand)))
    network.add("Bus", "a")
    network.add("Load", "town", bus="a", p_set=list(demand))
    network.add("Generator", ["cheap", "peak"], bus="a", p_nom=capacities, marginal_cost=costs)
    return network


def solve_and_assert_cost(case, expected):
    result = solve(case, PIPELINE)
    assert result.bound == pytest.approx(expected, rel=1e-6)
    assert result.schedule.cost == pytest.approx(expected, rel=1e-6)
    assert not check(case, result).violations
    return result


def test_piecewise_efficiency_of_an_extra_port_is_refused():
    network = build_market()
    network.add("Bus", ["gas", "heat"], carrier=["gas", "heat"])
    curve = {0.0: 0.0, 0.5: 0.3, 1.0: 0.45}
    network.add("Link", "chp", bus0="gas", bus1="a", bus2="heat", p_nom=100, efficiency2=curve)
    assert list_refused_features(lambda: read_network(network)) == ["piecewise-data"]


def test_link_with_a_negative_efficiency_consumes_at_both_buses():
    network = build_market()
    network.add("Bus", "b")
    network.add("Generator", "wind", bus="b", p_nom=100, p_min_pu=0.3, marginal_cost=1)
    network.add("Link", "sink", bus0="a", bus1="b", efficiency=-0.8, p_nom=500)
    write_back(network, solve_and_assert_cost(read_network(network), 16_540))
    assert list(network.links_t.p0["sink"]) == pytest.approx([37.5] * 3)
    assert list(network.links_t.p1["sink"]) == pytest.approx([30] * 3)


def test_stochastic_network_has_the_expected_cost_of_its_scenarios():
    network = build_market()
    network.set_scenarios({"cheap": 0.25, "dear": 0.75})
    network.generators.loc["dear", "marginal_cost"] = [40.0, 200.0]
    cases = {name: read_network(network.get_scenario(name)) for name in network.scenarios}
    result = solve_stochastic(cases, probabilities=list(network.scenario_weightings["weight"]))
    assert result.bound == pytest.approx((0.25 + 0.75 * 2) * (250 * 20 + 40 * 100))


def test_bus_named_na_is_read_from_csv(tmp_path):
    network = build_market()
    network.add("Bus", "NA")
    network.add("Generator", "wind", bus="NA", p_nom=10, marginal_cost=1)
    network.add("Link", "cable", bus0="NA", bus1="a", p_nom=100)
    network.export_to_csv_folder(tmp_path)
    solve_and_assert_cost(read_case(tmp_path), 7_630)


def test_excel_export_is_read(tmp_path):
    build_market(costs=(20, 55), capacities=(100, 100)).export_to_excel(tmp_path / "grid.xlsx")
    solve_and_assert_cost(read_case(tmp_path / "grid.xlsx"), 7_200)


def test_solved_expansion_is_read_from_csv_and_excel(tmp_path):
    network = build_market()
    battery = {"capital_cost": 5, "cyclic_state_of_charge": True, "max_hours": 2}
    network.add("StorageUnit", "battery", bus="a", p_nom_extendable=True, **battery)
    solve_with_pypsa(network)
    network.export_to_csv_folder(tmp_path / "grid")
    network.export_to_excel(tmp_path / "grid.xlsx")
    case = read_case(tmp_path / "grid")
    assert read_case(tmp_path / "grid.xlsx") == case
    write_back(network, solve_and_assert_cost(case, 5_800))
    assert network.storage_units.p_nom_opt["battery"] == pytest.approx(40)
    network.storage_units["p_nom_min"] = 50.0
    with pytest.raises(InputError, match="p_nom_opt is 40, outside the limits of 50 to inf"):
        read_network(network)


def test_solved_committable_expansion_has_no_start_up_floor():
    network = build_market(demand=(40, 10), costs=(90, 100))
    expansion = {"p_nom_extendable": True, "p_nom_min": 100, "p_nom_max": 200, "capital_cost": 1}
    commitment = {"committable": True, "min_up_time": 2, "up_time_before": 0, "p_min_pu": 0.1}
    operation = {"marginal_cost": 10, "ramp_limit_down": 0.3}
    network.add("Generator", "new", bus="a", **expansion, **commitment, **operation)
    assert solve_with_pypsa(network) == pytest.approx(100 + 500)
    case = read_network(network)
    assert case.units[-1].min_output <= 10 < 100 <= case.units[-1].max_output
    solve_and_assert_cost(case, 500)
    network.generators.loc["new", "p_min_pu"] = -0.1
    with pytest.raises(InputError, match="PyPSA lets it run while it is off"):
        read_network(network)


@pytest.mark.parametrize("sign", [1, -1])
def test_write_back_keeps_the_sign_of_a_set_point(sign):
    network = build_market()
    limits = {"p_nom": 50, "p_min_pu": -1, "ramp_limit_up": 0.5}
    network.add("Generator", "tie", bus="a", p_set=[10, 20, 30], sign=sign, **limits)
    write_back(network, solve(read_network(network), PIPELINE))
    assert list(network.generators_t.p["tie"]) == pytest.approx([10, 20, 30])


def test_fuel_stock_reports_its_real_emissions_and_rent(tmp_path):
    network = pypsa.Network()
    network.set_snapshots(range(4))
    network.snapshot_weightings *= 2
    network.snapshot_weightings["generators"] = [2, 5, 1, 3]
    network.add("Carrier", ["coal", "gas"], co2_emissions=[0.34, 0.2])
    network.add("Bus", ["hub", "gas"], carrier=["AC", "gas"])
    network.add("Load", "town", bus="hub", p_set=[80, 120, 100, 60])
    coal = {"p_nom": 150, "marginal_cost": 20, "efficiency": [0.4, 0.38, 0.4, 0.42]}
    network.add("Generator", "coal", bus="hub", carrier="coal", **coal)
    stock = {"e_nom": 3000, "e_initial": 3000, "marginal_cost": 25, "standing_loss": 0.01}
    network.add("Store", "stock", bus="gas", carrier="gas", **stock)
    network.add("Link", "ccgt", bus0="gas", bus1="hub", efficiency=0.55, p_nom=300)
    network.add("GlobalConstraint", "cap", sense="<=", constant=520)
    result = solve_and_assert_cost(read_network(network), solve_with_pypsa(network))
    assert result.settlement.coupling_rents["cap"] == pytest.approx(7_012.51, abs=0.01)
    depletion = 3000 - network.stores_t.e["stock"].iloc[-1]
    expected_bill = 0.2 * depletion * network.global_constraints.mu["cap"]
    assert result.settlement.units["stock"].revenue["cap"] == pytest.approx(expected_bill)
    write_result(result, tmp_path)
    [row] = csv.DictReader((tmp_path / "budgets.csv").read_text("utf-8-sig").splitlines())
    assert [float(row["limit"]), float(row["drawn"])] == pytest.approx([520, 520])


def build_weighted_network():
    """Every kind of component, with signs and three different weightings, and a unique optimum."""
    sampler = Sampler(3)
    network = build_meshed_network(sampler)
    network.snapshot_weightings["objective"] = 30.0
    network.snapshot_weightings["stores"] = [1, 2, 1, 0.5, 3, 1]
    network.snapshot_weightings["generators"] = [4, 2, 3, 1, 2, 2]
    network.generators["marginal_cost"] *= [1 + 1e-3 * index for index in range(16)]
    network.add("Bus", "heat", carrier="heat")
    network.add("Load", "homes", bus="heat", p_set=sampler.draw_uniform(2, 4, PERIODS), sign=-2)
    network.add("Generator", "boiler", bus="heat", p_nom=20, marginal_cost=45)
    commitment = {"committable": True, "p_min_pu": 0.5, "start_up_cost": 5, "up_time_before": 0}
    network.add(
        "Generator", "base", bus="a", p_nom=9, marginal_cost=1, stand_by_cost=2, **commitment
    )
    network.add("Generator", "kiln", bus="b", p_nom=5, sign=-1, marginal_cost=-900, **commitment)
    storage = {"standing_loss": 0.02, "marginal_cost": 0.5, "marginal_cost_storage": 0.01}
    dam = {"efficiency_store": 0.9, "inflow": [30, 0, 0, 1, 0, 0], "spill_cost": 1}
    network.add("StorageUnit", "dam", bus="b", p_nom=9, max_hours=2, sign=0.5, **dam, **storage)
    network.add("Store", "tank", bus="c", e_nom=7, e_initial=3, sign=-1, **storage)
    network.add("Store", "cyclic", bus="d", e_nom=4, e_cyclic=True, **storage)
    network.add("Link", "cable", bus0="b", bus1="d", p_nom=9, efficiency=0.95, marginal_cost=1)
    network.add("Link", "chp", bus0="a", bus1="c", bus2="heat", p_nom=4, efficiency2=0.4)
    network.add("Link", "loop", bus0="a", bus1="a", p_nom=2, efficiency=0.5, marginal_cost=-900)
    network.add("Transformer", "ab", bus0="a", bus1="b", x=0.001, s_nom=25, model="pi")
    network.add("Line", "retired", bus0="b", bus1="d", x=1, s_nom=99, active=False)
    network.add("Generator", "retired", bus="b", p_nom=99, active=False)
    network.generators["carrier"] = network.generators.index  # Statistics are grouped by carrier.
    return network


@pytest.mark.filterwarnings("ignore:.* is not supported as a fill value")
def test_write_back_statistics_match_pypsa():
    network = build_weighted_network()
    reference = network.copy()
    # A copy is read, as when the result of a run on a file is written into a fresh network.
    case = read_network(network.copy())
    # PyPSA gives no prices for a MILP. Both units stay on, so the relaxation has the same optimum.
    write_back(
        network,
        solve_and_assert_cost(case, solve_with_pypsa(reference, linearized_unit_commitment=True)),
    )
    pd.testing.assert_frame_equal(
        network.statistics(), reference.statistics(), rtol=1e-4, atol=1e-2
    )
    pd.testing.assert_frame_equal(
        network.buses_t.p, reference.buses_t.p, check_freq=False, atol=1e-3
    )
    assert network.stores_t.e.to_numpy() == pytest.approx(reference.stores_t.e.to_numpy(), abs=1e-3)
