"""End-to-end commands with the plugins installed."""

import json
import re
from pathlib import Path

import pytest

from support.commands import make_cli_runner

RECOVERY_FLAGS = ["--stabilizer", "tv:alpha=20", "--recovery", "augmented-lagrangian"]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return make_cli_runner(capsys)


def test_check_passes_a_schedule_and_exits_1_on_a_changed_one(cli):
    output = cli("solve", "example:synthetic", *RECOVERY_FLAGS, "--compare-plain", "--out", "out")
    for fragment in (
        "variation removed",
        "MWh up or down",
        "of optimal",
        "(lost opportunity cost)",
        "at LMPs",
        "report.html",
    ):
        assert fragment in output.stdout
    assert cli("check", "example:synthetic", "out").exit_code == 0

    result = json.loads(Path("out/result.json").read_text())
    name, unit_schedule = next(iter(result["schedule"]["units"].items()))
    unit_schedule["power"][2] = 1e4
    Path("changed.json").write_text(json.dumps(result))
    output = cli("check", "example:synthetic", "changed.json")
    assert output.exit_code == 1
    assert re.search(f'"{name}".*period 3', output.stdout)


def test_sweep_prints_and_saves_one_row_per_weight(cli):
    output = cli("sweep", "example:synthetic", "--alpha", "5,50", "--alpha", "500", "--out", "out")
    assert re.findall(r"^ +(\d+) .*%", output.stdout, re.MULTILINE) == ["5", "50", "500"]
    assert len(Path("out/sweep.csv").read_text().splitlines()) == 4
    assert 'id="trade-off"' in Path("out/report.html").read_text("utf-8")
