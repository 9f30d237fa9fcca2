"""Contingencies, interfaces and phase shifts in tables and native files, and their options."""

import json
import math

import pytest
from attrs import evolve

from steadyprice import CaseWarning, InputError, read_case, solve, write_case
from steadyprice.case import Crossing, Outage
from support.commands import make_cli_runner
from support.inputs import get_read_error, save_tables
from support.meshes import build_random_mesh

pytestmark = pytest.mark.filterwarnings("error")

LINES = "name,source,target,reactance,limit\nL1,a,b,0.1,60\nL2,a,b,0.1,60\nspur,b,c,0.2,\n"
NETWORK_TABLES = {
    "demand.csv": "energy:a,energy:b,energy:c\n0,90,10\n",
    "renewable.csv": "name,bus,max_output,cost\nwind,a,200,10\nimports,b,200,50\n",
    "lines.csv": LINES,
}
INTERFACE_TABLES = {
    "interfaces.csv": "name,max_flow (GW),min_flow\ngate,0.07,-inf\n",
    "interfaces_crossings.csv": "interface,line,weight\ngate,L1,\ngate,L2,100%\n",
}


def save_network(tmp_path, **tables):
    return save_tables(
        tmp_path / "grid", NETWORK_TABLES | {f"{name}.csv": text for name, text in tables.items()}
    )


def add_line_columns(headings, cells):
    header, first, *rest = LINES.splitlines()
    return "\n".join([f"{header},{headings}", f"{first},{cells}", *rest]) + "\n"


@pytest.mark.parametrize("name", ["case.json", "tables"])
@pytest.mark.parametrize("seed", range(3))
def test_network_round_trips_except_ignored_features(tmp_path, name, seed):
    case = build_random_mesh(seed)
    path = tmp_path / name
    write_case(case, path)
    assert read_case(path).network == case.network
    unshifted_lines = [evolve(line, phase_shift=0) for line in case.network.lines]
    for feature, change in {
        "contingencies": {"outages": ()},
        "interfaces": {"interfaces": ()},
        "phase-shifts": {"lines": unshifted_lines},
    }.items():
        reduced_case = read_case(path, ignore=[feature])
        assert (reduced_case.network, reduced_case.ignored) == (
            evolve(case.network, **change),
            (feature,),
        )


@pytest.mark.parametrize(
    ("heading", "cell", "field", "value"),
    [
        ("emergency_limit", "125%", "emergency_limit", 75),
        ("emergency_limit (kW)", "80000", "emergency_limit", 80),
        ("emergency_limit", "inf", "outage_limit", None),
        ("emergency_cost (ct/kWh)", "4", "emergency_cost", 40),
        ("phase_shift (°)", "-3", "phase_shift", -3),
        ("phase_shift", "3°", "phase_shift", 3),
        ("phase_shift_rad", "0.1", "phase_shift", math.degrees(0.1)),
        ("phase_shift", "3", "susceptance", 100 / 0.1),
    ],
)
def test_line_units_of_measure_are_converted(tmp_path, heading, cell, field, value):
    settings = "setting,value\nbase_mva,100\n"
    case = read_case(
        save_network(tmp_path, lines=add_line_columns(heading, cell), settings=settings)
    )
    assert getattr(case.network.lines[0], field) == pytest.approx(value)


def test_interface_limits_the_sum_of_line_flows(tmp_path):
    case = read_case(save_tables(tmp_path / "grid", NETWORK_TABLES | INTERFACE_TABLES))
    assert case.network.interfaces[0].crossings == (Crossing("L1"), Crossing("L2"))
    assert solve(case).bound == pytest.approx(70 * 10 + 30 * 50, rel=1e-6)


@pytest.mark.parametrize(
    ("tables", "fragments", "feature"),
    [
        (
            {"outages.csv": "name,line\nfirst,L1\nsecond,L22\n"},
            ['outage "second": line is "L22"', 'Did you mean "L2"?', "outages.csv, row 3"],
            "contingencies",
        ),
        (
            {"outages.csv": "name,line\nfirst,L1\ncut,spur\n"},
            ['outage "cut": line "spur"', "splits the network", "outages.csv, row 3"],
            "contingencies",
        ),
        (
            INTERFACE_TABLES | {"interfaces_crossings.csv": "interface,line\ngate,L1\ngate,L3\n"},
            ['interface "gate"', '"L3"', "interfaces_crossings.csv, row 3"],
            "interfaces",
        ),
        (
            {"interfaces.csv": INTERFACE_TABLES["interfaces.csv"]},
            ['interface "gate"', "interfaces_crossings.csv", "interfaces.csv, row 2"],
            "interfaces",
        ),
        (
            {"lines.csv": add_line_columns("phase_shift", "3")},
            ['line "L1": phase_shift', "base_mva,100", "lines.csv, row 2"],
            "phase-shifts",
        ),
    ],
)
def test_network_error_names_its_row_and_can_be_ignored(tmp_path, tables, fragments, feature):
    directory = save_tables(tmp_path / "grid", NETWORK_TABLES | tables)
    message = get_read_error(directory)
    assert [fragment for fragment in fragments if fragment not in message] == []
    assert read_case(directory, ignore=[feature]).ignored == (feature,)


def test_islanding_contingency_error_gives_a_valid_remedy(tmp_path):
    path = tmp_path / "case.json"
    write_case(read_case(save_network(tmp_path)), path)
    document = json.loads(path.read_text())
    document["network"]["outages"] = [{"name": "cut", "line": "spur"}]
    path.write_text(json.dumps(document))
    assert "--ignore contingencies --contingencies all" in get_read_error(path)
    case = read_case(path, ignore="contingencies", contingencies="all")
    assert [outage.line for outage in case.network.outages] == ["L1", "L2"]


@pytest.mark.parametrize(
    ("requested", "added"), [("all", ["L1"]), ("ALL", ["L1"]), (["L2"], []), ("L1, L2", ["L1"])]
)
def test_requested_contingencies_extend_those_of_the_file(tmp_path, requested, added):
    case = read_case(
        save_network(tmp_path, outages="name,line\nstorm,L2\n"), contingencies=requested
    )
    file_outage = Outage(name="storm", line="L2")
    assert case.network.outages == (file_outage, *(Outage(name=name, line=name) for name in added))


@pytest.mark.parametrize(
    ("requested", "message"),
    [("L11", 'has no line "L11". Did you mean "L1"?'), ("spur", 'line "spur" .* splits the')],
)
def test_invalid_contingency_is_named(tmp_path, requested, message):
    with pytest.raises(InputError, match=message):
        read_case(save_network(tmp_path), contingencies=requested)


def test_ineffective_contingencies_warn_and_misspelt_feature_fails(tmp_path):
    directory = save_network(tmp_path, outages="name,line\nstorm,L2\n")
    with pytest.warns(CaseWarning, match="changes nothing, as the case has no lines"):
        read_case(directory, ignore="network", contingencies="all")
    with pytest.raises(InputError, match='Did you mean "contingencies"'):
        read_case(directory, ignore="contingency")


def test_contingencies_option_is_accepted_by_commands_and_recorded(tmp_path, capsys):
    cli = make_cli_runner(capsys)
    directory = save_network(tmp_path)
    output_directory = tmp_path / "out"
    solved = cli("solve", directory, "--contingencies", "all", "--out", output_directory)
    assert "2,600.00 (proven" in solved.stdout
    assert " under contingency L" in solved.stdout
    assert json.loads((output_directory / "result.json").read_text())["contingencies"] == ["all"]
    assert "2 contingencies" in cli("check", directory, "--contingencies", "all").stdout
    assert (
        cli("convert", directory, tmp_path / "secure.json", "--contingencies", "all").exit_code == 0
    )
    assert len(read_case(tmp_path / "secure.json").network.outages) == 2
