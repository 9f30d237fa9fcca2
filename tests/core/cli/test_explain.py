"""The flags of the price sensitivity analysis, and the command `explain`."""

import pytest

from steadyprice import write_case
from support.markets import build_degenerate_market


@pytest.fixture
def tie_case(tmp_path):
    write_case(build_degenerate_market(), tmp_path / "tie.json")
    return "tie.json"


def test_summary_reports_a_tie_by_default(cli, tie_case):
    assert (
        "energy in periods 1 and 4: any price from 30.00 to 3,000.00"
        in cli("solve", tie_case).stdout
    )


def test_explain_reads_a_result(cli, tie_case):
    assert (
        cli("solve", tie_case, "--explain", "--ranges", "--ensemble", 2, "--out", "out").exit_code
        == 0
    )
    assert cli("explain", "out", "--period", 2).stdout.splitlines() == [
        "30.00 in period 2: marginal unit A raises its output; 30.00 of running cost.",
        "Range of optimal prices: only 30.00.",
        "Over the ensemble's 2 members: only 30.00.",
    ]
    assert len(cli("explain", "out").stdout.splitlines()) == 4
    for flags, message in {
        ("--period", 5): "expected a period from 1 to 4",
        ("--period", 0): "expected a period from 1 to 4",
        ("--series", "enrgy"): 'Did you mean "energy"',
    }.items():
        output = cli("explain", "out", *flags)
        assert (output.exit_code, message in output.stderr) == (2, True)
    cli("solve", tie_case, "--out", "out")
    assert "solve the case again with --explain" in cli("explain", "out").stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--ensemble", 0), "expected from 1 to 10,000 draws"),
        (("--ensemble", 2, "--forecast-error", -0.1), "expected a share of the demand from 0 to 1"),
        (("--forecast-error", "nan"), "expected a share of the demand"),
        (("--error-correlation", 2), "expected a number from 0 to 1"),
        (("--seed", -1), "expected a whole number that is not negative"),
        (("--ranges", "--series", "heat"), 'no series "heat"'),
        (("--explain", "--aggregate"), "explain needs disaggregated cuts"),
        (("--scenarios", "none.csv"), "there is no file none.csv"),
        (("--scenarios", "none.csv", "--ensemble", 2), "give one of them"),
    ],
)
def test_bad_settings_exit_2(cli, tie_case, flags, message):
    output = cli("solve", tie_case, *flags)
    assert output.exit_code == 2
    assert message in output.stderr


def test_scenarios_are_read_from_a_table(cli, tie_case, tmp_path):
    rows = ["period;mild (GW);cold/energy", "2;0,05;50", "1;0,09;110,5", "3;0,15;150", "4;0,09;90"]
    (tmp_path / "days.csv").write_text("\n".join(rows), "utf-16")
    members = cli("solve", tie_case, "--scenarios", "days.csv", "--json").json["members"]
    assert {member["name"]: member["demand"]["energy"] for member in members} == {
        "mild": [90, 50, 150, 90],
        "cold": [110.5, 50, 150, 90],
    }
    (tmp_path / "days.csv").write_text("\n".join(rows[:-1]))
    assert (
        "has 3 rows of values; expected 4"
        in cli("solve", tie_case, "--scenarios", "days.csv").stderr
    )
