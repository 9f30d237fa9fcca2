"""Pricing, recovering and checking SMS++ files."""

import pytest

from steadyprice import Pipeline, check, read_case, solve, write_case
from support.commands import make_cli_runner
from support.data import get_data_path, read_expected_values
from support.formats import read_without_warnings
from support.smspp import generate_root, solve_directly, write_file


@pytest.mark.parametrize("seed", [4, 12])
def test_bound_and_schedule_enclose_the_direct_optimum(tmp_path, seed):
    root = generate_root(seed)
    case = read_without_warnings(write_file(tmp_path / "case.nc4", root), reader="smspp:hours=0.5")
    result = solve(case, Pipeline(recovery="augmented-lagrangian", workers=1))
    optimum = solve_directly(root)
    assert 0.99 * optimum <= result.bound <= optimum * (1 + 1e-7)
    assert result.schedule.objective == pytest.approx(optimum, rel=1e-5)
    assert not check(case, result).violations
    for name in ("case.json", "tables"):
        write_case(case, tmp_path / name)
        assert read_without_warnings(tmp_path / name) == case


def test_check_uses_the_reader_options_of_the_result(tmp_path, capsys):
    run_command = make_cli_runner(capsys)
    path = write_file(tmp_path / "case.nc4", generate_root(10))
    reader = ["--reader", "smspp:hours=0.5"]
    recovery = ["--recovery", "augmented-lagrangian", "--workers", "1"]
    assert run_command("solve", path, *reader, *recovery, "--out", tmp_path / "out").exit_code == 0
    assert run_command("convert", path, tmp_path / "case.json", *reader).exit_code == 0
    for case_path in (path, tmp_path / "case.json"):
        assert run_command("check", case_path, tmp_path / "out").exit_code == 0
    assert run_command("check", path, tmp_path / "out", "--reader", "smspp").exit_code != 0


def test_french_day_with_cuts_has_a_bound_above_the_lp_relaxation():
    case = read_case(get_data_path("smspp/L_B_H_23.nc4"), reader="smspp:hours=0.5")
    result = solve(case, Pipeline(workers=1))
    assert result.status == "converged"
    assert 1 <= result.bound / read_expected_values()["smspp_lp_bound"]["L_B_H_23"] <= 1.01
