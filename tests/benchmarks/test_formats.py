"""The largest files of UnitCommitment.jl, and Egret's extensive convex-hull LP."""

import time

import highspy
import pytest

from steadyprice import read_case, solve
from support.data import get_data_path, read_expected_values
from support.formats import REAL_FILES

PEER_TIMEOUT_SECONDS = 60
LARGE_CASES = [
    "UC_168h_199g",
    "UC_24h_1888g",
    "matpower-case30",
    "matpower-case118",
    "matpower-case300",
]


@pytest.mark.parametrize("name", LARGE_CASES)
def test_ucjl_large_files_converge(record, timed, name):
    file = f"ucjl/{name}.json.gz"
    seconds, result = timed(lambda: solve(read_case(get_data_path(file), ignore=REAL_FILES[file])))
    measured = f"{result.status} in {result.iterations} iterations, {seconds:.2f} s"
    record(f"{name}, inside the process", measured, "converges", result.status == "converged")


def solve_extensive_lp(path, directory):
    """Return Egret's seconds to build its LP, HiGHS's to solve it, and the value if it finished.

    The time to pass the LP to HiGHS is not counted. Interior point and simplex both run, and the
    faster counts.
    """
    models = pytest.importorskip("egret.models.unit_commitment")
    from egret.data.model_data import ModelData

    start_time = time.perf_counter()
    model = models.create_CHP_unit_commitment_model(ModelData.read(str(path)), relaxed=True)
    build_seconds = time.perf_counter() - start_time
    model.write(str(directory / "hull.lp"))
    solve_seconds = float(PEER_TIMEOUT_SECONDS)
    value = None
    for method in ("ipm", "simplex"):
        solver = highspy.Highs()
        solver.silent()
        assert solver.readModel(str(directory / "hull.lp")) != highspy.HighsStatus.kError
        solver.setOptionValue("solver", method)
        solver.setOptionValue("time_limit", solve_seconds)
        start_time = time.perf_counter()
        solver.run()
        status = solver.getModelStatus()
        assert status in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit)
        if status == highspy.HighsModelStatus.kOptimal:
            solve_seconds = min(solve_seconds, time.perf_counter() - start_time)
            value = solver.getObjectiveValue()
    return build_seconds, solve_seconds, value


def test_pricing_against_egret_convex_hull_lp(record, timed, tmp_path):
    path = get_data_path("egret/test_case_1.json")
    solve(read_case(path))
    seconds, result = timed(lambda: solve(read_case(path)), repeats=31)
    assert result.status == "converged"
    assert result.bound <= read_expected_values()["egret"]["test_case_1"]["dual_optimum"] * (
        1 + 1e-6
    )
    build_seconds, solve_seconds, value = solve_extensive_lp(path, tmp_path)
    ratio = (build_seconds + solve_seconds) / seconds
    qualifier = "at least " if value is None else ""
    record(
        "Egret's extensive convex-hull LP on HiGHS, test_case_1, inside the process",
        f"{qualifier}{ratio:,.0f} times faster: {seconds:.3f} s against {build_seconds:.1f} s to "
        "build "
        f"and {qualifier}{solve_seconds:.1f} s to solve",
        "at least 300 times",
        ratio >= 300,
    )
    if value is not None:
        record("The same: our bound, and the LP's value", f"{result.bound:,.0f} and {value:,.0f}")
