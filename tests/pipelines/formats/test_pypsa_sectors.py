"""Budgets, converters and solved expansions, against PyPSA's own solutions."""

import functools

import numpy as np
import pytest

from steadyprice import CaseWarning, InputError, Pipeline, check, solve
from steadyprice_formats.pypsa import read_network, write_back
from support.data import get_data_path
from support.formats import Sampler, solve_milp
from support.pypsa_networks import PERIODS, build_basic_network, pypsa, solve_with_pypsa
from support.sample import select_sample

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
RECOVERY_PIPELINE = Pipeline(recovery="augmented-lagrangian", tolerance=1e-9, workers=1)


def build_sector_network(committed=False):
    """Power and heat from coal, gas and a store of oil, under a cap and three other limits."""
    sampler = Sampler(3)
    network = build_basic_network(sampler, "ab", hours=2)
    network.snapshot_weightings["generators"] = [2, 2, 3, 1, 2, 2]
    network.add("Carrier", ["coal", "gas", "oil", "heat"], co2_emissions=[0.34, 0.2, 0.27, 0])
    network.add("Bus", ["heat", "fuel"], carrier=["heat", "gas"])
    network.add("Line", "ab", bus0="a", bus1="b", x=1, s_nom=30)
    network.add("Load", "homes", bus="heat", p_set=sampler.draw_uniform(20, 50, PERIODS))
    commitment = {"committable": committed, "start_up_cost": 90, "p_min_pu": 0.4 * committed}
    coal = {
        "carrier": "coal",
        "efficiency": sampler.draw_uniform(0.3, 0.4, PERIODS),
        "marginal_cost": 12,
    }
    network.add("Generator", "coal", bus="a", p_nom=90, **coal, **commitment)
    network.add("Generator", "well", bus="fuel", p_nom=500, carrier="gas", marginal_cost=11)
    network.generators.loc["gas a", "e_sum_max"] = 150
    network.generators.loc["gas b", "e_sum_min"] = 420
    network.generators.loc[["wind a", "wind b"], "carrier"] = "wind"
    oil = {"carrier": "oil", "state_of_charge_initial": 80, "standing_loss": 0.02}
    network.add("StorageUnit", "tank", bus="b", p_nom=10, max_hours=9, **oil)
    chp = {
        "efficiency": 0.35,
        "bus2": "heat",
        "efficiency2": sampler.draw_uniform(0.4, 0.5, PERIODS),
    }
    network.add("Link", "coal", bus0="fuel", bus1="b", p_nom=70, **chp, **commitment)
    pump = {"efficiency": 3, "ramp_limit_up": 0.3, "ramp_limit_down": 0.3}
    network.add("Link", "pump", bus0="a", bus1="heat", p_nom=8, **pump)
    network.add("Link", "boiler", bus0="fuel", bus1="heat", p_nom=80, efficiency=0.7)
    if committed:
        network.add(
            "Generator", "kiln", bus="a", sign=-1, p_nom=20, marginal_cost=-70, **commitment
        )
        mill = {"p_min_pu": -1, "p_max_pu": -0.6, "marginal_cost": 65, "min_up_time": 2}
        network.add("Generator", "mill", bus="b", p_nom=15, committable=True, **mill)
    network.add("GlobalConstraint", "cap", sense="<=", constant=600)
    wind = {"type": "operational_limit", "carrier_attribute": "wind"}
    network.add("GlobalConstraint", "energy", sense="==", constant=300, **wind)
    return network


def test_convex_network_has_pypsas_optimum_and_budget_prices():
    network = build_sector_network()
    case = read_network(network)
    result = solve(case, RECOVERY_PIPELINE)
    assert result.bound == pytest.approx(solve_with_pypsa(network), rel=1e-7)
    assert result.names_of("energy") == ["energy:a", "energy:b"]
    assert {"energy:heat", "energy:fuel", "cap"} < set(result.names_of("commodity"))
    assert not check(case, result).violations
    expected = list(network.global_constraints.mu)
    network.global_constraints["mu"] = 0.0
    write_back(network, result)
    assert max(expected) < -1
    assert list(network.global_constraints.mu) == pytest.approx(expected, rel=1e-5)
    assert [budget.limit for budget in result.budgets[:2]] == [600, 300]
    assert [budget.drawn for budget in result.budgets[:2]] == pytest.approx([600, 300])


def test_committable_links_and_consumers_have_pypsas_optimum():
    network = build_sector_network(committed=True)
    case = read_network(network)
    optimum = solve_with_pypsa(network)
    assert solve_milp(case) == pytest.approx(optimum, rel=1e-7)
    result = solve(case, RECOVERY_PIPELINE)
    assert result.bound <= optimum <= result.schedule.objective + 1e-4
    assert not check(case, result).violations
    write_back(network, result)
    assert set(network.links_t.status["coal"]) <= {0, 1}
    assert network.generators_t.p["kiln"].max() > 0 > network.generators_t.p["mill"].min()
    # The tables that were written balance each bus, by PyPSA's own accounting.
    net = network.statistics.energy_balance(groupby=["bus"], groupby_time=False, round=9)
    assert np.abs(net.groupby("bus").sum().to_numpy()).max() < 1e-4


@functools.cache
def read_committable_case(*features):
    return read_network(get_committable_network(), ignore=features)


@functools.cache
def get_committable_network():
    return build_sector_network(committed=True)


@pytest.mark.parametrize(
    "feature",
    ["global-constraints", "energy-limits", "multi-port-links", "committable-links", "link-ramps"],
)
def test_supported_feature_can_be_ignored(feature):
    ignored = [feature, "negative-output"]
    case = read_committable_case(*ignored)
    assert case.ignored == tuple(sorted(ignored))
    full_case = read_committable_case(*ignored[1:])
    assert (case.units, case.couplings) != (full_case.units, full_case.couplings)
    assert not next(unit for unit in case.units if unit.name == "kiln").draws


@pytest.mark.parametrize("name", select_sample(["storage-hvdc", "ac-dc-meshed"], 1))
def test_solved_expansion_is_priced_at_its_capacities(name):
    network = pypsa.Network(get_data_path(f"pypsa/{name}.nc"))
    with pytest.raises(InputError, match="extendable-capacity"):
        read_network(network)
    solve_with_pypsa(network)
    with pytest.warns(CaseWarning, match="the capacity that PyPSA has chosen"):
        case = read_network(network)
    result = solve(case, RECOVERY_PIPELINE)
    assert result.status == "converged"
    assert result.bound == pytest.approx(network.statistics.opex(round=9).sum(), rel=1e-5)
    assert not check(case, result).violations
