"""An ensemble member without prices appears in the result, summary, tables and report."""

import csv
from pathlib import Path

import pytest

from steadyprice import CaseWarning, InputError, Pipeline, read_result, solve, write_case
from steadyprice.analysis import ensemble
from support.commands import make_cli_runner
from support.markets import build_single_bus_case, build_thermal_unit

CASE = build_single_bus_case([80], [build_thermal_unit("A", 100, 30)])


@pytest.mark.parametrize(
    ("table", "clause"),
    [
        ("period,mild,cold\n1,90,120\n", "1 of 2 infeasible (cold)"),
        ("period,cold\n1,120\n", "1 of 1 infeasible (cold)"),
    ],
)
def test_infeasible_scenario_is_in_every_output(table, clause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_case(CASE, "case.json")
    Path("s.csv").write_text(table)
    outcome = make_cli_runner(capsys)("solve", "case.json", "--scenarios", "s.csv", "--out", "out")
    (member,) = read_result("out").unpriced_members
    assert (member.name, member.status) == ("cold", "infeasible")
    assert "cannot be met in period 1" in member.message
    assert clause in outcome.stdout
    assert clause in Path("out/report.html").read_text("utf-8")
    rows = csv.DictReader(Path("out/unpriced_members.csv").read_text().splitlines())
    assert [(row["name"], row["status"]) for row in rows] == [("cold", "infeasible")]


def test_timed_out_scenario_is_recorded_and_leaves_no_spread_to_compare(monkeypatch):
    solve_scenario = ensemble._solve_scenario

    def time_out_on_late(solver, start, scenario, stabilizers):
        return (
            None
            if scenario.name == "late"
            else solve_scenario(solver, start, scenario, stabilizers)
        )

    monkeypatch.setattr(ensemble, "_solve_scenario", time_out_on_late)
    scenarios = {"mild": [90], "cold": [120], "late": [70]}
    pipeline = Pipeline(
        scenarios=scenarios, stabilizers="tv:alpha=1", compare_plain=True, workers=1
    )
    with pytest.warns(CaseWarning):
        result = solve(CASE, pipeline)
    statuses = {member.name: member.status for member in result.unpriced_members}
    assert statuses == {"cold": "infeasible", "late": "time_limit"}
    assert result.plain.spread is None


def test_scenario_count_is_limited_like_the_draw_count():
    scenarios = {str(index): [90] for index in range(10_001)}
    with pytest.raises(InputError, match="10,001 scenarios; the limit is 10,000"):
        solve(CASE, Pipeline(scenarios=scenarios))
