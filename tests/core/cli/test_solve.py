import logging
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from attrs import evolve

import steadyprice
from steadyprice.cli import run
from steadyprice.cli.summary import summarize_result
from support.results import build_plain_result

SYNTHETIC = "example:synthetic"


def test_json_is_all_that_goes_to_standard_output(cli, case_file):
    output = cli("solve", case_file(), "--json", "--out", "out")
    assert (output.exit_code, output.json["status"]) == (0, "converged")
    assert output.json["prices"]["energy"] == pytest.approx([10, 30, 10], abs=1e-3)
    assert output.json["bound"] == pytest.approx(10 * 230 + 30 * 50)
    assert Path("out/result.json").read_text() == output.stdout
    assert output.stderr.split()[:3] == ["iteration", "step", "estimate"]


def test_summary_gives_pricing_rule_prices_bound_and_shift(cli, case_file):
    output = cli("solve", case_file(), "--quiet")
    summary = " ".join(output.stdout.split())
    for fragment in (
        "pricing rule convex hull prices",
        "converged",
        "10.00 to 30.00",
        "bound 3,800.00",
        "demand shifted none",
        "--out",
    ):
        assert fragment in summary
    assert output.stderr == ""


def test_reserve_price_is_rounded_like_the_energy_price():
    result = build_plain_result()
    prices = {"energy": np.full(4, 30.0), "reserve": np.array([1e-8, 3e-5, 0, 0])}
    summary = " ".join(summarize_result(evolve(result, prices=prices), None).split())
    assert "reserve price 0.00 per MWh" in summary


def test_iteration_table_has_fixed_columns_and_flags(cli, monkeypatch):
    def replay_history(*_, observer, **__):
        result = build_plain_result()
        logging.getLogger("steadyprice.compiled.machine_code").info("compiling")
        for iteration in result.history:
            observer(iteration)
        return result

    monkeypatch.setattr(steadyprice, "solve", replay_history)
    message, header, *rows = cli("solve", SYNTHETIC).stderr.splitlines()
    assert message == "info: compiling"
    assert {len(row.partition("  ! ")[0]) for row in rows} == {len(header)}
    assert [row.partition("  ! ")[2] for row in rows] == ["no bound", "noisy", ""]


def test_flags_override_the_pipeline_file_and_leave_the_rest(cli, case_file):
    Path("p.toml").write_text(
        'oracles = ["noisy"]\ntolerance = 0.01\nmax_iterations = 7\naggregate = true\n'
    )
    flags = ["--oracle", "convex", "--tolerance", "1e-4", "--no-aggregate", "--accuracy", "fixed"]
    pipeline = cli("solve", case_file(), "--pipeline", "p.toml", *flags, "--json").json["pipeline"]
    assert [oracle["name"] for oracle in pipeline["oracles"]] == ["convex"]
    assert (pipeline["tolerance"], pipeline["aggregate"], pipeline["accuracy"]) == (
        1e-4,
        False,
        "fixed",
    )
    assert pipeline["max_iterations"] == 7
    assert cli("solve", case_file(), "--pipeline", "p.toml", "--json").json["pipeline"]["aggregate"]


def test_iteration_limit_gives_prices_and_exit_code_0(cli):
    output = cli("solve", SYNTHETIC, "--max-iterations", 1, "--aggregate", "--json")
    assert (output.exit_code, output.json["status"]) == (0, "iteration_limit")


def test_time_limit_includes_startup_time(tmp_path):
    arguments = ["solve", SYNTHETIC, "--time-limit", "1000", "--aggregate", "--out", str(tmp_path)]
    assert run(arguments, elapsed_seconds=1000) == 0
    result = steadyprice.read_result(tmp_path)
    assert (result.status, result.pipeline.time_limit) == ("time_limit", 1000)


def test_warm_start_begins_at_the_earlier_prices(cli):
    first = cli("solve", SYNTHETIC, "--out", "out", "--json").json
    second = cli("solve", SYNTHETIC, "--warm-start", "out", "--out", "next", "--json").json
    assert second["history"][0]["estimate"] == pytest.approx(first["estimate"], rel=1e-12)


def test_resuming_before_any_checkpoint_starts_afresh(cli, case_file):
    output = cli("solve", case_file(), "--out", "out", "--resume")
    assert output.exit_code == 0
    assert "starts afresh" in output.stderr


def test_resuming_a_finished_run_gives_the_same_bound(cli):
    first = cli("solve", SYNTHETIC, "--checkpoint", "state/run", "--json").json
    second = cli("solve", SYNTHETIC, "--checkpoint", "state/run", "--resume", "--json")
    assert "afresh" not in second.stderr
    assert second.json["bound"] == pytest.approx(first["bound"], rel=1e-6)


def test_checkpoint_of_another_case_is_refused(cli, case_file):
    cli("solve", SYNTHETIC, "--out", "out", "--max-iterations", 1, "--aggregate")
    output = cli("solve", case_file(), "--out", "out", "--resume")
    assert output.exit_code == 2
    assert "another case" in output.stderr


def test_failing_report_keeps_the_result_and_deletes_the_old_report(cli, case_file, monkeypatch):
    Path("out").mkdir()
    steadyprice.write_report_files({Path("out/report.html"): b"of an earlier result"})
    registry = SimpleNamespace(
        list_by_priority=lambda kind: ["faulty"], get_default_name=lambda kind: 1 / 0
    )
    monkeypatch.setattr("steadyprice.cli.output.get_registry", lambda: registry)
    output = cli("solve", case_file(), "--out", "out")
    assert output.exit_code == 0
    assert "warning: the result is saved, but its report is not" in output.stderr
    assert steadyprice.read_result("out").status == "converged"
    assert not Path("out/report.html").exists()


def test_unsaved_result_is_still_printed(cli, case_file, monkeypatch):
    solve = steadyprice.solve

    def solve_while_a_user_saves_a_file(*arguments, **options):
        Path("out/prices.csv").write_text("mine")
        return solve(*arguments, **options)

    monkeypatch.setattr(steadyprice, "solve", solve_while_a_user_saves_a_file)
    output = cli("solve", case_file(), "--out", "out")
    assert (output.exit_code, Path("out/prices.csv").read_text()) == (2, "mine")
    assert "refusing to overwrite out/prices.csv" in output.stderr
    assert "the result is saved in" in output.stderr
    assert "3,800.00" in output.stdout


def test_check_summarize_results_a_case(cli, case_file):
    output = cli("check", case_file())
    assert output.exit_code == 0
    for fragment in ("is valid", "3 periods of 1 h", "2 thermal units", "50.0 to 150.0 MW"):
        assert fragment in output.stdout


@pytest.mark.parametrize("flag", [(), ("--out",)])
def test_export_writes_the_milp(cli, case_file, flag):
    import highspy

    assert cli("export", case_file(), *flag, "new/case.mps").exit_code == 0
    solver = highspy.Highs()
    solver.silent()
    solver.readModel("new/case.mps")
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(3800)
