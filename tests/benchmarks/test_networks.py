"""Networks of thousands of buses under N−1 security, and PyPSA's German grid."""

import json

import pytest

from steadyprice import Pipeline, read_case, solve
from steadyprice.dual.master.solvers import external, interior_point
from steadyprice.formulation.solvers import solve_with_piqp
from steadyprice.results.binding_limits import find_binding_limit_keys
from steadyprice.runtime.blas import limit_blas_threads
from support.data import get_data_path, read_expected_values
from support.highs_baseline import time_highs_relaxation
from support.sample import RUN_ALL

PEER_TIMEOUT_FACTOR = 33 if RUN_ALL else 6
"""HiGHS is stopped after this multiple of steadyprice's time."""

PYPSA_SCRIPT = """
import sys, pypsa
network = pypsa.Network(sys.argv[1])
network.optimize(solver_name="highs", linearized_unit_commitment=sys.argv[2] == "True", threads=1)
print(network.objective)
"""


def get_secure_case_path(name):
    return get_data_path(f"ucjl/secure/{name}.json.gz")


@pytest.fixture(scope="module", autouse=True)
def _warm_up():
    solve(read_case(get_secure_case_path("case89pegase")))


@pytest.mark.parametrize("name", ["case89pegase", "case1354pegase", "case2848rte"])
def test_dual_optimum(record, timed, name):
    case = read_case(get_secure_case_path(name))
    record_optimum(record, name, *timed(lambda: solve(case)))


def record_optimum(record, name, seconds, result):
    error = abs(result.bound / read_expected_values()["secure"][name]["dual_optimum"] - 1)
    record(
        f"{name} with contingencies: error of the bound",
        f"{error:.1e}, in {seconds:.1f} s and {result.iterations} iterations",
        "2e-6",
        error <= 2e-6 and result.status == "converged",
    )


@pytest.mark.parametrize("name", ["case1888rte", "case3375wp"])
def test_pricing_against_highs(record, timed, name):
    case = read_case(get_secure_case_path(name))
    seconds, result = timed(lambda: solve(case))
    record_optimum(record, name, seconds, result)
    peer_seconds, method, _ = time_highs_relaxation(
        get_secure_case_path(name),
        PEER_TIMEOUT_FACTOR * seconds,
        find_binding_limit_keys(result, case),
    )
    ratio = f"{peer_seconds / seconds:.1f}×"
    record(
        "The same, against HiGHS on the LP relaxation with only the limits that bind",
        f"{ratio} ({peer_seconds:.0f} s, {method})"
        if method
        else f"over {ratio}; stopped at {peer_seconds:.0f} s",
        "5×; aim 30",
        peer_seconds >= 5 * seconds,
    )


def test_memory_on_6468_buses(record, run_process):
    run = run_process("steadyprice", "solve", get_secure_case_path("case6468rte"), "--json")
    result = json.loads(run.stdout)
    record(
        "case6468rte with contingencies, whole process",
        f"{result['status']} at {result['bound']:,.0f} in {run.seconds:.0f} s, "
        f"{run.megabytes:.0f} MB",
        "converges in 4 GB",
        result["status"] == "converged" and run.megabytes < 4096,
    )


def test_network_overhead_on_13659_buses(record, timed):
    cases = [
        read_case(get_secure_case_path("case13659pegase"), ignore=features)
        for features in ([], ["network"])
    ]
    (nodal_seconds, nodal_result), (one_bus_seconds, one_bus_result) = (
        timed(lambda case=case: solve(case)) for case in cases
    )
    assert nodal_result.bound == pytest.approx(one_bus_result.bound, rel=2e-6)
    measured = f"{nodal_seconds / one_bus_seconds:.1f} times the time ({nodal_seconds:.1f} s)"
    record(
        "case13659pegase against its one-bus solve",
        measured,
        "5; aim 2",
        nodal_seconds <= 5 * one_bus_seconds,
    )


@pytest.mark.parametrize(
    ("name", "reference", "max_ratio"),
    [("scigrid-de", "optimum", 1), ("scigrid-de-committable", "linearized_optimum", 0.5)],
)
def test_scigrid_against_pypsa(record, run_process, name, reference, max_ratio):
    path = get_data_path(f"pypsa/{name}.nc")
    is_committable = "committable" in name
    solve(read_case(path), Pipeline(max_iterations=1))  # Compiles the kernels if need be.
    run = run_process("steadyprice", "solve", path, "--json", "--workers", 1)
    result = json.loads(run.stdout)
    assert result["status"] == "converged"
    assert result["bound"] >= read_expected_values()["pypsa"][name][reference] * (1 - 1e-6)
    peer = run_process("python", "-c", PYPSA_SCRIPT, path, is_committable)
    ratio = run.cpu_seconds / peer.cpu_seconds
    record(
        f"{name}.nc against PyPSA's `optimize`" + ", linearized" * is_committable,
        f"{ratio:.2f} times the CPU time of the whole process ({run.cpu_seconds:.1f} s against "
        f"{peer.cpu_seconds:.1f} s); bound {result['bound']:,.0f} against "
        f"{float(peer.stdout.split()[-1]):,.0f}",
        f"at most {max_ratio}; aim 0.33",
        ratio <= max_ratio,
    )


def test_interior_point_against_piqp(record, timed, monkeypatch):
    problems = []
    original = interior_point._follow_central_path
    monkeypatch.setattr(
        interior_point,
        "_follow_central_path",
        lambda method: problems.append(method.qp) or original(method),
    )
    solve(read_case(get_secure_case_path("case6468rte")))
    monkeypatch.undo()
    with limit_blas_threads():
        seconds, _ = timed(lambda: [interior_point.solve_qp(qp) for qp in problems])
        piqp_seconds, _ = timed(
            lambda: [
                external._solve_scaled(qp, qp.restrict_columns(), solve_with_piqp, "piqp")
                for qp in problems
            ]
        )
    record(
        f"The {len(problems)} masters of case6468rte that go to `interior-point`, against PIQP",
        f"{piqp_seconds / seconds:.1f} times faster",
        "1.5, to be worth keeping",
        piqp_seconds >= 1.5 * seconds,
    )
