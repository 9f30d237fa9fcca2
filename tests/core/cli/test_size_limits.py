"""Input beyond a size limit is refused within seconds, under a 2 GiB address-space limit."""

import json
import subprocess
import sys

import pytest

from support.commands import COMMAND

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
UNIT = {"kind": "renewable", "name": "wind", "max_output": 100, "cost": 10}


def build_single_bus_case(**fields):
    balances = [{"name": "energy", "demand": 60}]
    return {"horizon": {"periods": 20_000}, "balances": balances, "units": [UNIT], **fields}


def build_two_bus_case(line_count, interface_count=0, periods=20_000):
    line = {"source": "a", "target": "b", "susceptance": 1, "limit": 50}
    interface = {"crossings": [{"line": "L0"}], "max_flow": 50}
    return {
        "horizon": {"periods": periods},
        "balances": [{"name": "energy:a", "demand": 0}, {"name": "energy:b", "demand": 60}],
        "units": [UNIT | {"bus": "a"}],
        "network": {
            "lines": [line | {"name": f"L{index}"} for index in range(line_count)],
            "interfaces": [interface | {"name": f"I{index}"} for index in range(interface_count)],
        },
    }


def solve_with_limits(directory, document, *options):
    """Run `solve` with 2 GiB of address space and 10 CPU seconds."""
    path = directory / "case.json"
    path.write_text(json.dumps({"format_version": 1, **document}))
    shell = ["sh", "-c", 'ulimit -v 2097152; ulimit -t 10; exec "$@"', "sh"]
    command = [*shell, *COMMAND, "solve", str(path), "-q", "--workers", "1", *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


BUDGETS = [{"kind": "budget", "name": f"b{index}", "limit": 1} for index in range(2600)]
N_MINUS_1 = ["--contingencies", "all"]


@pytest.mark.parametrize(
    ("document", "options", "message"),
    [
        (build_single_bus_case(couplings=BUDGETS), [], "budgets and other couplings: 2,600"),
        (build_two_bus_case(2600), [], "lines: 2,600"),
        (build_two_bus_case(1, interface_count=2600), [], "interfaces: 2,600"),
        (build_two_bus_case(1300), N_MINUS_1, "contingencies: 1,300"),
        (build_two_bus_case(10_001, periods=1), N_MINUS_1, "10,001 monitored lines"),
        (build_single_bus_case(), ["--ensemble", "10000", "--time-limit", "3"], "2,500 members"),
    ],
    ids=["budgets", "lines", "interfaces", "contingencies", "outage-factors", "ensemble"],
)
def test_size_limit_refuses_before_allocating(tmp_path, document, options, message):
    process = solve_with_limits(tmp_path, document, *options)
    assert process.returncode == 2, process.stderr
    assert message in process.stderr


def test_time_limit_holds_for_the_largest_ensemble(tmp_path):
    options = ["--ensemble", "2500", "--time-limit", "1", "--json"]
    process = solve_with_limits(tmp_path, build_single_bus_case(), *options)
    assert process.returncode == 0, process.stderr
    result = json.loads(process.stdout)
    assert {member["status"] for member in result["unpriced_members"]} == {"time_limit"}
    assert len(result["members"]) + len(result["unpriced_members"]) == 2500
