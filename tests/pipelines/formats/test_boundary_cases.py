"""Cases with values on their limits have the optimum that PyPSA or Egret itself finds.

`STEADYPRICE_DRAWS=100` tries that many times more seeds.
"""

import importlib
import logging
import os

import pytest

import steadyprice
from support import boundary_cases
from support.formats import Sampler, read_document, solve_milp, solve_with_egret

SEED_MULTIPLIER = int(os.environ.get("STEADYPRICE_DRAWS", "1"))

pytestmark = [
    pytest.mark.filterwarnings("ignore::FutureWarning"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning"),
]


@pytest.fixture
def pypsa_networks():
    pytest.importorskip("pypsa")
    return importlib.import_module("support.pypsa_networks")


def read_network(network):
    from steadyprice_formats.pypsa import read_network

    return read_network(network)


def remove_infeasible(network, units):
    """Remove the units that are refused or have no schedule. Return the case, and their names."""
    removed = []
    while True:
        try:
            case = read_network(network)
            names = [unit.name for unit in case.units if unit.why_infeasible(case.horizon)]
        except steadyprice.InputError as error:
            names = [error.record]
        if not names:
            return case, removed
        for name in names:
            network.remove(units[name][0], name)
        removed += names


@pytest.mark.parametrize("seed", range(SEED_MULTIPLIER))
def test_pypsa_units_match_pypsa(pypsa_networks, seed):
    sampler = Sampler(seed)
    units = {
        f"g{index}": ("Generator", boundary_cases.draw_pypsa_generator(sampler))
        for index in range(16)
    }
    units |= {f"s{index}": boundary_cases.draw_pypsa_storage(sampler) for index in range(4)}
    network = boundary_cases.add_pypsa_markets(pypsa_networks.pypsa.Network(), seed, units)
    case, infeasible = remove_infeasible(network, units)
    expected = pypsa_networks.solve_with_pypsa(network)
    assert solve_milp(case) == pytest.approx(expected, rel=1e-7)
    assert steadyprice.solve(case).bound == pytest.approx(expected, rel=1e-5)
    for name in infeasible[: min(SEED_MULTIPLIER, 3)]:
        single_unit_network = boundary_cases.add_pypsa_markets(
            pypsa_networks.pypsa.Network(), seed, {name: units[name]}
        )
        assert pypsa_networks.solve_with_pypsa(single_unit_network) is None, name


@pytest.mark.parametrize("seed", range(SEED_MULTIPLIER))
def test_pypsa_networks_match_pypsa(pypsa_networks, seed):
    network = boundary_cases.add_pypsa_grid(pypsa_networks.pypsa.Network(), seed)
    assert solve_milp(read_network(network)) == pytest.approx(
        pypsa_networks.solve_with_pypsa(network), rel=1e-7
    )


@pytest.mark.parametrize("seed", range(6 * SEED_MULTIPLIER))
def test_egret_units_match_egret(tmp_path, caplog, seed):
    caplog.set_level(logging.ERROR, "egret")
    case = read_document(tmp_path, boundary_cases.generate_egret_market(seed))
    optimum = solve_milp(case)
    expected = solve_with_egret(tmp_path / "case.json")
    assert optimum == pytest.approx(expected, rel=1e-7)
    if case.series == ("energy",):
        assert steadyprice.solve(case).bound == pytest.approx(optimum, rel=1e-5)
