"""Commands never overwrite a case, and never hide unserved demand."""

from pathlib import Path

import numpy as np
import pytest

from steadyprice.case import Horizon
from steadyprice.results.schedule import Schedule


@pytest.mark.parametrize(
    "command", [["convert", "{}", "{}"], ["solve", "{}", "--checkpoint", "{}"]]
)
def test_case_file_is_never_overwritten(cli, case_file, command):
    case = Path(case_file())
    before = case.read_bytes()
    output = cli(*(argument.format(case) for argument in command))
    assert (output.exit_code, case.read_bytes()) == (2, before)
    assert "it is an input of this command" in output.stderr


@pytest.mark.parametrize("command", ["solve", "sweep"])
def test_results_are_not_written_among_the_tables_of_a_case(cli, command):
    cli("example", "synthetic", "--out", "mine")
    assert "it is an input directory" in cli(command, "mine", "--out", "mine").stderr
    assert cli("solve", "mine", "--out", "mine/out").exit_code == 0
    assert cli("solve", "mine").exit_code == 0


def test_convert_replaces_tables_only_when_forced(cli, case_file):
    cli("example", "synthetic", "--out", "mine")
    before = Path("mine/demand.csv").read_text()
    assert "--force" in cli("convert", case_file(), "mine").stderr
    assert Path("mine/demand.csv").read_text() == before
    assert cli("convert", case_file(), "mine", "--force").exit_code == 0
    assert Path("mine/demand.csv").read_text() != before


def test_export_does_not_write_mps_under_another_formats_name(cli, case_file):
    assert "name the file m.mps" in cli("export", case_file(), "m.lp").stderr


def test_result_is_not_mistaken_for_a_case(cli, case_file):
    cli("solve", case_file(), "--out", "out")
    for result in ("out", "out/result.json"):
        assert "this is a result" in cli("check", result).stderr


def test_none_disables_stabilizers_and_recovery(cli, case_file):
    output = cli("solve", case_file(), "--stabilizer", "none", "--recovery", "none", "--json")
    assert (output.json["pipeline"]["stabilizers"], output.json["schedule"]) == ([], None)


def test_describe_mismatch_omits_surplus_reserve():
    mismatch = {"energy:a": [0, 30, 0], "energy:b": [-4, 8, 2], "reserve": [-50, 0, 6]}
    empty = {name: {} for name in ["demand_shift", "shifts", "imbalance", "units", "flows"]}
    schedule = Schedule(
        feasible=True,
        cost=0,
        objective=0,
        gap=0,
        violations=(),
        mismatch={name: np.array(values, float) for name, values in mismatch.items()},
        **empty,
    )
    assert schedule.describe_mismatch(Horizon(3, 0.5)) == [
        "20 MWh of demand unserved, in period 2 and 1 more",
        "2 MWh of surplus energy, in period 1",
        "3 MWh of reserve missing, in period 3",
    ]
