"""Pricing PyPSA's networks, against PyPSA's own solutions."""

import highspy
import numpy as np
import pytest
from attrs import evolve

from steadyprice import InputError, Pipeline, solve
from steadyprice.formulation import load_highs
from steadyprice.recovery import Market, write_mps
from steadyprice_formats.pypsa import read_network, write_back
from support.formats import Sampler, solve_highs_model
from support.pypsa_networks import (
    CONVEX_NETWORK_BUILDERS,
    build_basic_network,
    build_committable_network,
    build_meshed_network,
    solve_with_pypsa,
)
from support.sample import select_sample

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
PRICING_PIPELINE = Pipeline(tolerance=1e-9, workers=1)
RECOVERY_PIPELINE = evolve(PRICING_PIPELINE, recovery="augmented-lagrangian")


def find_unique_prices(case):
    """Return a mask of the prices that are equal under opposite perturbations of the demand."""
    market = Market.of(case).formulation
    count = case.demand.size
    perturbation = np.zeros_like(market.row_lower)
    perturbation[-count:] = 1e-4 * np.random.default_rng(0).normal(size=count)
    duals = []
    for sign in (1, -1):
        low = market.row_lower + sign * perturbation
        high = market.row_upper + sign * perturbation
        solver = load_highs(evolve(market, row_lower=low, row_upper=high))
        assert solve_highs_model(solver) is not None
        duals.append(solver.getSolution().row_dual[-count:])
    return np.isclose(*duals, atol=1e-6).reshape(case.demand.shape).T


@pytest.mark.parametrize("kind", select_sample(list(CONVEX_NETWORK_BUILDERS), 3))
def test_convex_network_has_pypsas_optimum_and_its_unique_prices(kind):
    network = CONVEX_NETWORK_BUILDERS[kind](Sampler(2))
    case = read_network(network)
    result = solve(case, PRICING_PIPELINE)
    unique = find_unique_prices(case)
    assert result.bound == pytest.approx(solve_with_pypsa(network), rel=1e-6)
    assert unique.mean() > 0.6
    expected = network.buses_t.marginal_price[network.buses.index].to_numpy()
    write_back(network, result)
    actual = network.buses_t.marginal_price.to_numpy()
    assert actual[unique] == pytest.approx(expected[unique], abs=1e-3)


@pytest.mark.parametrize("seed", [2])
def test_exported_milp_of_committable_units_has_pypsas_optimum(tmp_path, seed):
    network = build_committable_network(seed, count=12)
    case = read_network(network)
    write_mps(case, tmp_path / "case.mps")
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(tmp_path / "case.mps"))
    reference = solve_with_pypsa(network)
    assert solve_highs_model(solver) == pytest.approx(reference, rel=1e-6)
    assert solve(case, PRICING_PIPELINE).bound <= reference + 1e-7 * abs(reference)


def test_write_back_matches_pypsas_result_tables():
    sampler = Sampler(3)
    network = build_meshed_network(sampler)
    unit = {"p_nom": 30, "p_min_pu": 0.5, "marginal_cost": [1, 1, 900, 900, 1, 1]}
    network.add("Generator", "ab", bus="a", committable=True, start_up_cost=1, **unit)
    network.add("StorageUnit", "ab", bus="b", p_nom=9, efficiency_store=0.97, standing_loss=0.01)
    network.add("Store", "ab", bus="c", e_nom=7, standing_loss=0.02)
    network.add("Link", "ab", bus0="b", bus1="d", p_nom=9, efficiency=0.95)
    for index, name in enumerate(network.generators.index[network.generators.sign == 1e-3]):
        network.generators.loc[name, "marginal_cost"] += 1e-3 * index  # Leaves one optimum.
    network_copy = network.copy()
    solve_with_pypsa(network)
    write_back(network_copy, solve(read_network(network_copy), RECOVERY_PIPELINE))
    for kind, attributes in {
        "Generator": ["p", "status", "start_up"],
        "StorageUnit": ["p", "p_store", "p_dispatch", "state_of_charge"],
        "Store": ["p", "e"],
        "Line": ["p0", "p1"],
        "Link": ["p0", "p1"],
        "Load": ["p"],
    }.items():
        for attribute in attributes:
            written = network_copy.components[kind].dynamic[attribute]
            expected = network.components[kind].dynamic[attribute][written.columns]
            assert not written.empty
            assert written.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-5, abs=1e-4)


def test_write_back_gives_merged_buses_one_price():
    network = build_meshed_network(Sampler(0))
    result = solve(read_network(network, ignore=["network"]), RECOVERY_PIPELINE)
    write_back(network, result)
    assert (result.prices["energy"] == network.buses_t.marginal_price.to_numpy().T).all()
    assert network.lines_t.p0.empty


def test_write_back_rejects_result_of_another_network():
    network = build_basic_network(Sampler(0), "ab")
    result = solve(read_network(network), PRICING_PIPELINE)
    network.add("Bus", "new")
    with pytest.raises(InputError, match='no price at "new"'):
        write_back(network, result)
    assert network.buses_t.marginal_price.empty
