"""The error for a case that only the network's limits make infeasible."""

import pytest

from steadyprice import InfeasibleError, Pipeline, solve, write_case
from steadyprice.case import Balance, Case, Crossing, Horizon, Interface, Line, Network, Outage
from support.commands import make_cli_runner
from support.markets import build_thermal_unit


def build_case(limits, **network_fields):
    """Return parallel lines that must carry 50 MW and then 100 MW."""
    lines = [
        Line(name=f"l{number}", source="plant", target="city", susceptance=1, limit=limit)
        for number, limit in enumerate(limits, start=1)
    ]
    return Case(
        horizon=Horizon(2),
        balances=[Balance("energy:plant", 0), Balance("energy:city", [50, 100])],
        units=[build_thermal_unit("coal", 200, 20, bus="plant")],
        network=Network(lines=lines, **network_fields),
    )


def test_infeasible_contingency_exits_3_and_is_named(tmp_path, capsys):
    write_case(build_case([60, 120]), tmp_path / "case.json")
    outcome = make_cli_runner(capsys)("solve", tmp_path / "case.json", "--contingencies", "all")
    assert outcome.exit_code == 3
    assert 'line "l1" (60 MW) under contingency "l2"' in " ".join(outcome.stderr.split())


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (
            build_case([60, 60], outages=[Outage(name="storm", line="l1")]),
            'line "l2" (60 MW) under contingency "storm", the loss of line "l1"',
        ),
        (build_case([40, 200]), 'line "l1" (40 MW)'),
        (
            build_case(
                [200],
                interfaces=[Interface(name="cut", crossings=[Crossing(line="l1")], max_flow=70)],
            ),
            'interface "cut" (70 MW)',
        ),
    ],
)
def test_infeasible_network_names_only_the_binding_limit(case, expected):
    with pytest.raises(InfeasibleError, match="period 2") as error:
        solve(case, Pipeline(workers=1))
    assert f"The flow is limited by {expected}. " in str(error.value)
