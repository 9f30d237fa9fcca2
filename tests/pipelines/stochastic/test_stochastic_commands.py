"""The command `solve-stochastic`, and the other commands on its result."""

import json
from contextlib import nullcontext

import pytest
from attrs import evolve

from steadyprice import Pipeline, read_result, solve_stochastic, write_case, write_result
from support.cluster import start_loopback_cluster
from support.commands import make_cli_runner
from support.formats import generate_ucjl_document
from support.markets import build_single_bus_case
from support.two_stage import build_peaker_scenarios, build_random_scenarios

CASES = ("low.json", "high.json")
RECOVERY = ("--recovery", "augmented-lagrangian", "--workers", 1)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, case in build_peaker_scenarios().items():
        write_case(case, f"{name}.json")
    return make_cli_runner(capsys)


@pytest.fixture(scope="module")
def peaker_result():
    return solve_stochastic(build_peaker_scenarios(), Pipeline(recovery="augmented-lagrangian"))


def write_random_cases():
    cases = build_random_scenarios(1, 2, periods=6)
    for name, case in cases.items():
        write_case(case, f"{name}.json")
    return [f"{name}.json" for name in cases]


def test_solve_stochastic_writes_a_result_that_passes_check(cli):
    output = cli("solve-stochastic", *CASES, *RECOVERY, "--out", "out")
    assert output.exit_code == 0, output.stderr
    for text in ("2,300.00 (proven lower bound on the expected cost", "70.00 (high)", "1,550.00"):
        assert text in output.stdout
    assert "iteration" in output.stderr
    assert "warning" not in output.stderr
    for cases in (CASES, CASES[::-1]):
        output = cli("check", *cases, "out")
        assert output.exit_code == 0
        assert "costs 2,700.00 in expectation" in output.stdout


def test_scenario_table_equals_one_case_for_each_scenario(cli, tmp_path):
    (tmp_path / "s.csv").write_text("period,low,high\nprobability,75%,25%\n1,50,160\n")
    cli("solve-stochastic", "low.json", "--scenarios", "s.csv", *RECOVERY, "--out", "out")
    assert read_result("out").bound == pytest.approx(2300)
    assert cli("check", "low.json", "out").exit_code == 0
    assert cli("check", *CASES, "out").exit_code == 0
    (tmp_path / "s.csv").rename("moved.csv")
    assert "name it with --scenarios" in cli("check", "low.json", "out").stderr
    assert cli("check", "low.json", "out", "--scenarios", "moved.csv").exit_code == 0


@pytest.mark.parametrize("probabilities", ["0.5,0.5", "1/2,50%"])
def test_probabilities_replace_the_weights_of_the_files(cli, probabilities):
    document = cli("solve-stochastic", *CASES, "--probabilities", probabilities, "--json").json
    assert document["scenarios"]["high"]["prices"]["energy"] == pytest.approx([50], rel=1e-4)


def test_directory_of_json_files_gives_one_scenario_for_each(cli):
    document = cli("solve-stochastic", ".", "--json").json
    assert (list(document["scenarios"]), document["bound"]) == (
        ["high", "low"],
        pytest.approx(2300),
    )


def test_ucjl_scenario_names_and_weights_are_read(cli, tmp_path):
    for name, parameters in {"a": {"Scenario weight": 3}, "b": {}}.items():
        document = generate_ucjl_document(0)
        document["Parameters"] |= {"Scenario name": f"wind {name}", **parameters}
        (tmp_path / f"{name}.json").write_text(json.dumps(document))
    scenarios = cli("solve-stochastic", "a.json", "b.json", "--max-iterations", 1, "--json").json[
        "scenarios"
    ]
    assert {name: s["probability"] for name, s in scenarios.items()} == {
        "wind a": 0.75,
        "wind b": 0.25,
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*CASES, "--probabilities", "1.5,-0.5"], '"high" is -0.5; it cannot be negative'),
        ([*CASES, "--probabilities", "0.5,nan"], '"high" is nan'),
        ([*CASES, "--probabilities", "0.3", "0.7"], "separate --probabilities with commas"),
        ([*CASES, "--probabilities", "1"], "has 1 values; expected 2"),
        ([*CASES, "--probabilities", "half,1/0"], '"half" is not a number'),
        (["low.json", "long.json"], 'scenario "long" differs from "low": it has 2 periods'),
        (["low.json", "fewer.json"], '"Peak"'),
        ([*CASES, "--second-stage", "Peek"], '"Peak"'),
        ([*CASES, "--fast-start", "nan"], "fast_start"),
        ([*CASES, "--scenarios", "s.csv"], "give one case with the table"),
        (["absent.json"] * 1001, "there are 1,001 scenarios; the limit is 1,000"),
        (["year.json"] * 1000, "the limit is 380 for this case"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(cli, arguments, message):
    low = build_peaker_scenarios()["low"]
    write_case(build_single_bus_case([50, 50], low.units), "long.json")
    write_case(build_single_bus_case([50] * 8760, low.units), "year.json")
    write_case(evolve(low, units=low.units[:1]), "fewer.json")
    output = cli("solve-stochastic", *arguments)
    assert (output.exit_code, output.stdout) == (2, "")
    assert message in output.stderr


def test_infeasible_scenario_exits_3_and_is_named(cli):
    cases = build_peaker_scenarios(shortage_cost=None)
    write_case(cases["high"].scale_demand(2), "storm.json")
    output = cli("solve-stochastic", "low.json", "storm.json")
    assert output.exit_code == 3
    assert "storm" in output.stderr


def switch_peak_off_in_low(document):
    """The scenario stays feasible on its own, with its costs stated correctly."""
    schedule = document["scenarios"]["low"]["schedule"]
    schedule["units"]["Peak"]["on"] = [0]
    schedule |= {"cost": 1000, "objective": 1000, "costs": {"generation": 1000}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (switch_peak_off_in_low, 'unit "Peak": the commitment is not shared'),
        (
            lambda d: d["scenarios"]["low"]["schedule"]["units"]["Base"].update(power=[101]),
            'scenario "low": unit "Base"',
        ),
        (
            lambda d: d["scenarios"]["high"]["schedule"]["units"]["Peak"].update(power=[70]),
            'scenario "high": balance "energy"',
        ),
        (
            lambda d: d["schedule"].update(objective=2600),
            "schedule.objective is not the expectation",
        ),
        (lambda d: d["schedule"].update(gap=0), "gap is stated as 0"),
        (lambda d: d["schedule"]["units"]["Peak"].update(on=[0]), 'schedule.units["Peak"]["on"]'),
        (lambda d: d["prices"].update(energy=[45]), 'prices["energy"] is not the expectation'),
        (lambda d: d["scenarios"]["low"].update(probability=0.5), "probabilities add up to 0.75"),
    ],
)
def test_check_finds_a_violation(cli, peaker_result, tmp_path, change, message):
    path = write_result(peaker_result, "out")[-1]
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))
    output = cli("check", *CASES, "out")
    assert output.exit_code == 1
    assert message in output.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ["check", "low.json", "out"],
            "the result has 2 scenarios (low and high), and the input has 1",
        ),
        (["explain", "out"], "the result is of solve-stochastic"),
        (["settle", "low.json", "--schedule", "out"], "the result is of solve-stochastic"),
        (["export", "low.json", "low.mps", "--result", "out"], "a result of solve-stochastic"),
    ],
)
def test_command_rejects_a_two_stage_result(cli, peaker_result, arguments, message):
    write_result(peaker_result, "out")
    output = cli(*arguments)
    assert output.exit_code == 2
    assert message in output.stderr


def test_interrupt_exits_130_and_the_run_resumes(cli, monkeypatch):
    files = write_random_cases()
    expected = cli("solve-stochastic", *files, "--json").json

    def raise_interrupt(iteration):
        if iteration.number == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(
            "steadyprice.cli.pricing_commands.show_iteration_progress",
            lambda **_: nullcontext(raise_interrupt),
        )
        assert cli("solve-stochastic", *files, *RECOVERY, "--out", "out").exit_code == 130
    interrupted = read_result("out")
    assert (interrupted.status, list(interrupted.scenarios)) == ("interrupted", ["s0", "s1"])
    assert interrupted.bound <= expected["bound"] * (1 + 1e-6)
    other = cli(
        "solve-stochastic", *files, "--probabilities", "0.1,0.9", "--out", "out", "--resume"
    )
    assert other.exit_code == 2
    resumed = cli("solve-stochastic", *files, "--out", "out", "--resume", "--json").json
    assert resumed["bound"] == pytest.approx(expected["bound"], rel=2e-6)
    assert [row["estimate"] for row in resumed["history"][:2]] == [
        row.estimate for row in interrupted.history
    ]


def test_time_limit_returns_a_proven_bound(cli):
    files = write_random_cases()
    optimum = cli("solve-stochastic", *files, "--json").json["bound"]
    document = cli("solve-stochastic", *files, "--time-limit", 1e-3, "--json").json
    assert (document["status"], document["pipeline"]["time_limit"]) == ("time_limit", 1e-3)
    assert document["bound"] <= optimum * (1 + 1e-6)


def test_workers_and_dask_give_the_serial_bound(cli, tmp_path):
    command = ["solve-stochastic", *CASES, "--oracle", "scip:gap=0", "--json"]
    assert cli(*command, "--workers", 2).json["bound"] == pytest.approx(2300)
    with start_loopback_cluster(tmp_path, workers=1) as cluster:
        document = cli(*command, "--executor", f"dask:address={cluster.address}").json
    assert document["bound"] == pytest.approx(2300)
