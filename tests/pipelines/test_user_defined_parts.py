"""Users' own plants and penalties, priced, recovered and checked with the first-party plugins."""

import pytest
from attrs import evolve

from steadyprice import Pipeline, check, read_case, read_result, solve
from steadyprice.testing.reference import compute_optimum
from support.commands import make_cli_runner
from support.meshes import build_random_mesh
from support.plants import EQUIVALENT_THERMAL_UNIT, write_milp_case
from support.spread import Spread


def test_lp_file_unit_is_priced_recovered_and_checked(tmp_path, capsys):
    cli = make_cli_runner(capsys)
    path = write_milp_case(tmp_path)
    output_directory = tmp_path / "out"
    assert (
        cli(
            "solve", path, "--recovery", "augmented-lagrangian", "--out", output_directory
        ).exit_code
        == 0
    )
    case = read_case(path)
    result = read_result(output_directory)
    equivalent_case = evolve(case, units=[EQUIVALENT_THERMAL_UNIT, case.units[1]])
    assert [oracle.name for oracle in result.pipeline.oracles] == ["scip"]
    assert result.bound == pytest.approx(solve(equivalent_case).bound, rel=1e-5)
    assert result.schedule.cost == pytest.approx(compute_optimum(equivalent_case))
    assert result.schedule.units["own"]["on"] == pytest.approx([0, 1, 1])
    assert cli("check", path, output_directory).exit_code == 0
    result.schedule.units["own"]["on"][1] = 0
    assert not check(case, result)


@pytest.mark.parametrize("stabilizer", [Spread(alpha=4), "reference:prices=40,alpha=3"])
def test_recovery_honours_a_case_stabilizer(stabilizer):
    case = build_random_mesh(1)
    pipeline = Pipeline(stabilizers=[stabilizer], recovery="augmented-lagrangian", workers=1)
    result = solve(case, pipeline)
    optimum = compute_optimum(case, pipeline.stabilizers)
    assert optimum < 0.999 * compute_optimum(case)
    assert result.stabilized_bound <= optimum * (1 + 1e-7)
    assert optimum * (1 - 1e-7) <= result.stabilized_schedule.objective <= 1.02 * optimum
    stabilizers = None if isinstance(stabilizer, str) else pipeline.stabilizers
    assert check(case, result, stabilizers=stabilizers).violations == ()
