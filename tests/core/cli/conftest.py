import json

import pytest

from support.commands import make_cli_runner


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return make_cli_runner(capsys)


@pytest.fixture
def case_file(tmp_path):
    """Return a function that writes a two-unit case with prices 10, 30 and 10.

    Its keyword arguments change fields of the second unit.
    """

    def build_unit(name, price):
        curve = [{"output": 0, "cost": 0}, {"output": 100, "cost": 100 * price}]
        return {"kind": "thermal", "name": name, "max_output": 100, "cost_curve": curve}

    def write_case_file(demand=(50, 150, 80), **changes):
        document = {
            "format_version": 1,
            "horizon": {"periods": 3},
            "balances": [{"name": "energy", "demand": demand}],
            "units": [build_unit("G1", 10), build_unit("G7", 30) | changes],
        }
        (tmp_path / "case.json").write_text(json.dumps(document))
        return tmp_path / "case.json"

    return write_case_file
