"""`compare`: its table, failed runs, resuming, and concurrent runs."""

import csv
import os
import time
from pathlib import Path

import pytest
from attrs import evolve, frozen

from steadyprice import InputError, Pipeline, compare, read_pipeline, read_result, solve, write_case
from steadyprice.dual.proximal import Proximal
from support.commands import make_cli_runner
from support.markets import (
    build_random_market,
    build_single_bus_case,
    build_thermal_unit,
    compute_enumerated_optimum,
)

CASES = [evolve(build_random_market(seed), name=f"day-{seed}") for seed in (1, 2)]
PLAIN = Pipeline(name="plain", oracles="convex")
AGGREGATE = Pipeline(name="folded", oracles="convex", aggregate=True)


def read_table(directory):
    with (directory / "compare.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def build_failing_pipeline(error):
    @frozen
    class Faulty:
        def start(self, step):
            if error is None:
                os._exit(7)
            raise error

    return Pipeline(name="faulty", oracles="convex", master=Faulty())


def test_compare_table_matches_separate_solves(tmp_path):
    runs = compare(CASES, [PLAIN, AGGREGATE], tmp_path, executor="serial")
    pairs = [(case, pipeline) for case in CASES for pipeline in (PLAIN, AGGREGATE)]
    for (case, pipeline), run, row in zip(pairs, runs, read_table(tmp_path), strict=True):
        expected = solve(case, pipeline)
        assert (row["case"], row["pipeline"]) == (case.name, pipeline.name)
        assert row["status"] == run.status == "converged"
        assert float(row["bound"]) == pytest.approx(compute_enumerated_optimum(case), rel=1e-6)
        assert int(row["iterations"]) == expected.iterations
        assert int(row["oracle_calls"]) == expected.oracle_calls
        assert float(row["seconds"]) == run.result.seconds.total
        stored = read_result(tmp_path / "runs" / case.name / pipeline.name)
        assert (stored.pipeline.name, stored.oracle_calls) == (pipeline.name, expected.oracle_calls)


def test_compare_continues_after_failed_runs(tmp_path):
    cases = [
        tmp_path / "absent.json",
        build_single_bus_case([500], [build_thermal_unit("G", 100, 10)]),
        CASES[0],
    ]
    runs = compare(
        cases, [build_failing_pipeline(RuntimeError("oh")), PLAIN], tmp_path, executor="serial"
    )
    statuses = ["failed", "failed", "infeasible", "infeasible", "failed", "converged"]
    assert (
        [run.status for run in runs] == [row["status"] for row in read_table(tmp_path)] == statuses
    )
    assert "there is no file" in runs[0].message
    assert (read_table(tmp_path)[4]["message"], read_table(tmp_path)[4]["bound"]) == (
        runs[4].message,
        "",
    )
    assert runs[4].message == "RuntimeError('oh')"


def test_compare_resumes_and_repeats_only_changed_runs(tmp_path):
    def get_resume_flags(cases=CASES, pipelines=(PLAIN, AGGREGATE), **options):
        runs = compare(cases, pipelines, tmp_path, executor="serial", **options)
        return "".join("-" if run.status == "pending" else "ny"[run.resumed] for run in runs)

    def interrupt_second_case(run):
        if run.case == "day-2":
            raise KeyboardInterrupt

    assert get_resume_flags(observer=interrupt_second_case) == "nnn-"
    assert [row["status"] for row in read_table(tmp_path)] == ["converged"] * 3 + ["pending"]
    assert get_resume_flags() == "yyyn"
    (tmp_path / "runs/day-1/plain/result.json").write_text("{")
    assert get_resume_flags() == "nyyy"
    assert get_resume_flags(pipelines=[PLAIN, evolve(AGGREGATE, tolerance=1e-3)]) == "ynyn"
    assert get_resume_flags([evolve(CASES[1], name="day-1"), CASES[1]], [PLAIN]) == "ny"
    assert get_resume_flags(CASES[1], PLAIN, resume=False) == "n"


def test_compare_does_not_store_interrupted_run(tmp_path):
    @frozen
    class InterruptedMaster:
        lower_bound = float("-inf")

        def start(self, step):
            return self

        def propose(self, model, centre):
            raise KeyboardInterrupt

    runs = compare(
        CASES, [PLAIN, Pipeline(master=InterruptedMaster())], tmp_path, executor="serial"
    )
    assert [run.status for run in runs] == ["converged", *["pending"] * 3]
    assert [path.parent.name for path in tmp_path.glob("runs/*/*/result.json")] == ["plain"]


def test_compare_runs_concurrently_and_isolates_worker_crash(tmp_path):
    @frozen
    class BarrierMaster:
        """Waits until two runs have begun."""

        def start(self, step):
            (tmp_path / f"here-{os.getpid()}").touch()
            deadline = time.monotonic() + 60
            while len(list(tmp_path.glob("here-*"))) < 2:
                assert time.monotonic() < deadline
                time.sleep(0.01)
            return Proximal().start(step)

    pipelines = [evolve(PLAIN, name=name, master=BarrierMaster()) for name in "ab"]
    runs = compare(CASES[0], [build_failing_pipeline(None), *pipelines], workers=2)
    assert [run.status for run in runs] == ["failed", "converged", "converged"]
    assert runs[0].message == "its process ended with exit code 7"


def test_compare_escapes_names_in_directories_and_table(tmp_path):
    names = ["../up", "A", "a", "=1+1"]
    out = tmp_path / "out"
    case = evolve(CASES[0], name="..")
    pipelines = [evolve(PLAIN, name=name, max_iterations=1) for name in names]
    compare([case, case], pipelines, out, executor="serial")
    directories = [str(path.parent).lower() for path in tmp_path.rglob("result.json")]
    assert len(set(directories)) == len(list(out.glob("runs/*/*/result.json"))) == 8
    assert [row["pipeline"] for row in read_table(out)[:4]] == ["../up", "A", "a", "'=1+1"]
    assert {row["case"] for row in read_table(out)} == {"..", ".. (2)"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pipelines": [PLAIN, PLAIN]}, 'two pipelines are named "plain"'),
        ({"pipelines": []}, "at least one pipeline"),
        ({"cases": []}, "at least one case"),
        ({"cases": "absent.json"}, "there is no file"),
        ({"workers": 0}, "workers is 0"),
        ({"executor": type("Old", (), {"start": print})()}, "Old cannot execute whole runs"),
    ],
)
def test_compare_rejects_invalid_argument_before_any_run(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        compare(**{"cases": CASES, "pipelines": PLAIN, "out": tmp_path / "out"} | arguments)
    assert not (tmp_path / "out").exists()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_case(CASES[0], "day.json")
    Path("a.toml").write_text('oracle = "convex"')
    Path("b.toml").write_text('name = "Bare"\nline_search = false\noracle = "convex"')
    command = make_cli_runner(capsys)
    return lambda line: command("compare", "--executor", "serial", *line.split())


def test_pipeline_name_defaults_to_file_stem(cli):
    assert [read_pipeline(name).name for name in ("a.toml", "b.toml")] == ["a", "Bare"]
    Path("a.toml").write_text('name = " "')
    assert "a.toml: name is ' '; expected some text" in cli("day.json --pipeline a.toml").stderr


@pytest.mark.parametrize(
    "line",
    [
        "day.json --pipeline a.toml b.toml --out out",
        "--pipeline a.toml --pipeline b.toml day.json --out out",
        "--out out --pipeline=a.toml b.toml day.json",
    ],
)
def test_compare_command_accepts_listed_or_repeated_pipelines(cli, line):
    assert cli(line).exit_code == 0
    first, second = read_table(Path("out"))
    assert (first["pipeline"], second["pipeline"]) == ("a", "Bare")
    assert int(first["oracle_calls"]) > int(first["iterations"])
    assert second["oracle_calls"] == second["iterations"]


def test_compare_command_reports_failed_and_resumed_runs(cli):
    line = "day.json absent.json --pipeline a.toml --out out --max-iterations 1"
    first = cli(line)
    second = cli(line)
    assert first.exit_code == second.exit_code == 1
    assert "error: a on absent.json: there is no file" in first.stderr
    assert "iteration_limit" in first.stdout
    assert "Kept from before: 1 of 2" in second.stdout
