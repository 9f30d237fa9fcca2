"""Outages with the plugins' parts, against PyPSA, and on the benchmarks' own files."""

import warnings

import numpy as np
import pytest
from attrs import evolve

from steadyprice import Pipeline, solve, write_case
from steadyprice.case import Balance
from steadyprice_formats.pypsa import read_network, write_back
from support.commands import make_cli_runner
from support.data import get_data_path, read_expected_values
from support.formats import Sampler, read_without_warnings, solve_milp
from support.markets import compute_enumerated_optimum
from support.meshes import build_random_mesh

SERIAL = Pipeline(workers=1)


@pytest.mark.parametrize("seed", range(3))
def test_level_master_matches_the_lp_with_explicit_contingencies(seed):
    case = build_random_mesh(seed)
    result = solve(case, evolve(SERIAL, master="level"))
    optimum = compute_enumerated_optimum(case)
    assert optimum * (1 - 2e-6) <= result.bound <= optimum * (1 + 1e-9)
    assert result.dual_ceiling >= optimum * (1 - 1e-8)


@pytest.mark.parametrize(("seed", "master"), [(0, "proximal"), (1, "proximal"), (2, "level")])
def test_stabilized_bound_is_the_cost_of_the_shifted_demand(seed, master):
    """A shift that `tv` allows costs at least the stabilized optimum, and so proves it."""
    case = build_random_mesh(seed)
    alpha = 4
    pipeline = evolve(SERIAL, master=master, stabilizers=[f"tv:alpha={alpha}"], tolerance=1e-7)
    result = solve(case, pipeline)
    shifts = np.array(list(result.demand_shift.values()))
    assert shifts.sum(axis=1) == pytest.approx(0, abs=1e-4)
    assert np.abs(shifts).max() == pytest.approx(alpha / case.horizon.hours, rel=1e-4)
    shifted = [
        Balance(balance.name, demand, balance.mismatch)
        for balance, demand in zip(case.balances, case.demand - shifts, strict=True)
    ]
    cost = compute_enumerated_optimum(evolve(case, balances=shifted))
    assert result.stabilized_bound == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("name", ["case89pegase", "case1354pegase"])
def test_matpower_benchmark_has_its_dual_optimum(name):
    result = solve(read_without_warnings(get_data_path(f"ucjl/secure/{name}.json.gz")), SERIAL)
    assert result.bound == pytest.approx(
        read_expected_values()["secure"][name]["dual_optimum"], rel=2e-6
    )
    assert any(limit.outage for limit in result.binding_limits)


@pytest.mark.parametrize("name", ["tiny_uc_tc_3", "tiny_uc_tc_9"])
def test_egret_interface_cases_have_their_stored_optima(name):
    case = read_without_warnings(get_data_path(f"egret/{name}.json"))
    assert solve_milp(case) == pytest.approx(
        read_expected_values()["egret_stored_optimum"][name], rel=1e-6
    )


def build_phase_shifted_mesh(shift):
    from support.pypsa_networks import build_meshed_network

    network = build_meshed_network(Sampler(1))
    network.snapshot_weightings *= 2
    network.add("Transformer", "t", bus0="b", bus1="d", x=0.01, s_nom=25, phase_shift=shift)
    return network


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_convex_network_matches_the_pypsa_security_constrained_optimum():
    network = build_phase_shifted_mesh(0.1)
    result = solve(read_network(network, contingencies="all"), SERIAL)
    with warnings.catch_warnings(action="ignore"):
        network.optimize.optimize_security_constrained(output_flag=False)
    assert result.bound == pytest.approx(network.objective, rel=2e-6)
    assert any(limit.outage for limit in result.binding_limits)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_phase_shifts_and_shadow_prices_match_pypsa():
    pypsa_network, priced_network = (
        build_phase_shifted_mesh([0.3, -0.3, 0.1, 0, -0.2, 0.2]) for _ in range(2)
    )
    with warnings.catch_warnings(action="ignore"):
        pypsa_network.optimize(assign_all_duals=True, output_flag=False)
    result = solve(read_network(priced_network), evolve(SERIAL, tolerance=1e-9))
    assert result.bound == pytest.approx(pypsa_network.objective, rel=1e-7)
    assert (
        solve(read_network(priced_network, ignore="phase-shifts"), SERIAL).bound
        < 0.999 * result.bound
    )
    write_back(priced_network, result)
    for kind in ("lines_t", "transformers_t"):
        for key in ("mu_lower", "mu_upper"):
            written = getattr(priced_network, kind)[key]
            solved = getattr(pypsa_network, kind)[key]
            assert written.to_numpy() == pytest.approx(solved[written.columns].to_numpy(), abs=0.01)
    assert priced_network.lines_t.mu_upper.min().min() < -1
    assert priced_network.lines_t.mu_lower.max().max() > 1


def test_check_uses_the_contingencies_of_the_result(tmp_path, capsys):
    cli = make_cli_runner(capsys)
    case = build_random_mesh(0)
    path = tmp_path / "case.json"
    write_case(evolve(case, network=evolve(case.network, outages=())), path)
    for name, flags in {"secure": ["--contingencies", "all"], "intact": []}.items():
        recovery = ("--recovery", "augmented-lagrangian", "--workers", 1)
        assert cli("solve", path, *flags, *recovery, "--out", tmp_path / name).exit_code == 0
    passed = cli("check", path, tmp_path / "secure")
    assert (passed.exit_code, "Flows were checked under" in passed.stdout) == (0, True)
    failed = cli("check", path, tmp_path / "intact", "--contingencies", "all")
    assert (failed.exit_code, "above its limit after outage" in failed.stdout) == (1, True)
    assert "Binding limits" in (tmp_path / "secure" / "report.html").read_text("utf-8")
