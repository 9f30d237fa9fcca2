import math
from pathlib import Path

import pytest

import steadyprice
from steadyprice.pipeline.registry import get_registry

NONCONVEX_CURVE = [
    {"output": 0, "cost": 0},
    {"output": 50, "cost": 2000},
    {"output": 100, "cost": 2100},
]


def assert_refused(output, exit_code, *fragments):
    assert (output.exit_code, output.stdout) == (exit_code, "")
    assert "Traceback" not in output.stderr
    assert [text for text in fragments if text not in output.stderr] == [], output.stderr


@pytest.mark.parametrize("command", ["solve", "check"])
@pytest.mark.parametrize(
    ("changes", "fragments"),
    [
        ({"max_output": math.nan}, ["G7", "max_output"]),
        ({"min_output": 120}, ["G7", "min_output", "120"]),
        ({"max_output": [100, 100]}, ["G7", "max_output", "2", "3"]),
        ({"name": "G1"}, ["G1", "name"]),
        ({"cost_curve": NONCONVEX_CURVE[::-1]}, ["G7", "cost_curve", "rising output"]),
        ({"demand": [50, 60]}, ["energy", "demand"]),
    ],
)
def test_invalid_case_exits_2_naming_the_unit_and_field(
    cli, case_file, command, changes, fragments
):
    assert_refused(cli(command, case_file(**changes)), 2, *fragments)


@pytest.mark.parametrize(
    ("flags", "fragments"),
    [
        (["--master", "proximl"], ['Did you mean "proximal"']),
        (["--oracle", "noisy:eror=0.1"], ['Did you mean "error"']),
        (["--oracle", "noisy:error=much"], ["error", "expected a number"]),
        (["--reader", "nativ"], ['Did you mean "native"']),
        (["--tolerence", "1"], ["--tolerance"]),
        (["--tolerance", "nan"], ["tolerance"]),
        (["--time-limit", "0"], ["time_limit"]),
        (["--workers", "0"], ["workers"]),
        (["--max-iterations", "0"], ["max_iterations"]),
        (["--pipeline", "absent.toml"], ["absent.toml"]),
        (["--warm-start", "case.json"], ["case.json is not a result"]),
        (["--resume"], ["--checkpoint"]),
        (["--checkpoint", "."], ["--checkpoint", "directory"]),
        (["--out", "case.json"], ["cannot write", "it is a file"]),
        (["--out", __file__], ["cannot write", "it is a file"]),
        (["--out", "case.json/out"], ["cannot write"]),
    ],
)
def test_invalid_flag_exits_2_before_the_first_iteration(cli, case_file, flags, fragments):
    output = cli("solve", case_file(), *flags)
    assert_refused(output, 2, *fragments)
    assert "predicted" not in output.stderr


@pytest.mark.parametrize(
    ("arguments", "fragment"),
    [
        (["solve", "absent.json"], "absent.json"),
        (["solve", "example:sinthetic"], "synthetic"),
        (["slove"], "solve"),
        (["export", "example:synthetic"], "case.mps"),
        (["sweep", "example:synthetic", "--alpha", "1;2"], "commas"),
        (["check", "example:synthetic", "absent"], "cannot read absent"),
        ([], "Usage"),
    ],
)
def test_invalid_command_exits_2(cli, arguments, fragment):
    assert_refused(cli(*arguments), 2, fragment)


@pytest.mark.parametrize("command", ["solve", "check"])
def test_infeasible_demand_exits_3(cli, case_file, command):
    assert_refused(cli(command, case_file(demand=[50, 250, 80])), 3, "period 2", "mismatch")


@pytest.mark.parametrize("command", ["solve", "check"])
def test_infeasible_unit_exits_3(cli, case_file, command):
    case = case_file(forced=True, min_down=1, initial_hours=0)
    assert_refused(cli(command, case), 3, "G7")


def test_unit_that_cannot_start_gets_one_warning(cli, case_file):
    case = case_file(demand=[5, 5, 5], min_output=40, startup_limit=30)
    cli("check", case)  # A first run may announce its compilation.
    output = cli("check", case)
    assert output.exit_code == 0
    (line,) = output.stderr.splitlines()
    assert line.startswith("warning: ")
    assert "G7" in line


def test_check_reports_a_unit_without_an_oracle(cli, case_file, monkeypatch):
    other_entries = [entry for entry in get_registry().entries if entry.kind != "oracle"]
    monkeypatch.setattr(get_registry(), "entries", other_entries)
    output = cli("check", case_file())
    assert output.exit_code == 0
    assert 'was not checked: no oracle accepts unit "G1"' in output.stdout
    assert "is valid" in output.stdout


def test_unexpected_error_exits_1_and_shows_its_traceback_on_request(cli, monkeypatch):
    monkeypatch.setattr(steadyprice, "solve", lambda *_, **__: 1 / 0)
    monkeypatch.delenv("STEADYPRICE_TRACEBACK", raising=False)
    assert_refused(cli("solve", "example:synthetic"), 1, "ZeroDivision", "STEADYPRICE_TRACEBACK")
    monkeypatch.setenv("STEADYPRICE_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        cli("solve", "example:synthetic")


def test_interrupt_before_the_first_prices_exits_130_and_writes_nothing(cli, monkeypatch):
    def raise_interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(steadyprice, "solve", raise_interrupt)
    assert_refused(cli("solve", "example:synthetic", "--out", "out"), 130, "interrupted")
    assert list(Path("out").iterdir()) == []
