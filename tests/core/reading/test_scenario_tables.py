"""Tables of scenarios, and the scenario fields of a case."""

import numpy as np
import openpyxl
import pytest
from attrs import evolve

from steadyprice import CaseWarning, InputError, read_case, write_case
from steadyprice.case import RenewableUnit
from steadyprice.reading.scenarios import load_scenarios, normalize_probabilities
from support.markets import build_random_market, build_single_bus_case, build_thermal_unit

CASE = build_single_bus_case(
    [50, 70],
    [build_thermal_unit("Gas", 100, 30), RenewableUnit(name="Wind", max_output=(20, 20))],
    reserve=5,
)
WIDE = "period,calm,calm/Wind,gale,gale/Wind\nprobability,0.25,,0.75,\n1,50,1,60,30\n2,70,2,80,40\n"


def load_text(tmp_path, text, case=CASE, max_count=2):
    path = tmp_path / "s.csv"
    path.write_text(text)
    return load_scenarios(str(path), case, max_count)


def assert_calm_and_gale(scenarios):
    cases = [scenario.build_case(CASE) for scenario in scenarios]
    cases.sort(key=lambda case: case.scenario_name)
    assert [(case.scenario_name, case.scenario_weight) for case in cases] == [
        ("calm", 0.25),
        ("gale", 0.75),
    ]
    assert [case.demand.tolist() for case in cases] == [[[50, 70], [5, 5]], [[60, 80], [5, 5]]]
    assert [case.unit("Wind").max_output for case in cases] == [(1, 2), (30, 40)]


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        WIDE.replace("calm/", "Calm/"),
        "period;calm/wind;gale/Load;gale/WIND (GW)\n1;1;60;0,03\n2;2;80;0,04\n"
        "Probability;25%;0,75;0,75\n",
        "gale/energy,calm/unit:Wind,calm/probability,gale/Wind,gale/probability\n"
        "60,1,.25,30,.75\n80,2,,40,\n",
        "scenario,probability,demand,Wind\n"
        "calm,.25,50,1\ncalm,.25,70,2\ngale,.75,60,30\ngale,,80,40\n",
        "Wind study\n\nPeriod,Scenario,Probability (%),Energy,Wind (kW)\n"
        "2,calm,25,70,2000\n2,gale,75,80,40000\n1,gale,75,60,30000\n1,calm,25,50,1000\n",
    ],
)
def test_scenario_table_layouts_give_the_same_cases(tmp_path, text):
    assert_calm_and_gale(load_text(tmp_path, text))


def test_scenario_table_is_read_from_a_workbook(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["other"])
    sheet = workbook.create_sheet("Scenarios")
    for line in WIDE.splitlines():
        sheet.append([float(cell) if cell[:1].isdigit() else cell for cell in line.split(",")])
    workbook.save(tmp_path / "s.xlsx")
    assert_calm_and_gale(load_scenarios(str(tmp_path / "s.xlsx"), CASE, 2))


def test_scenario_named_scenario_is_a_demand_column(tmp_path):
    (scenario,) = load_text(tmp_path, "period,scenario\n1,55\n2,75\n")
    assert scenario.compute_demand(CASE)[0].tolist() == [55, 75]


def test_scenario_on_a_network_sets_a_bus_or_distributes_a_total(tmp_path):
    case = build_random_market(0, buses=3, periods=2)
    by_bus, by_total = load_text(tmp_path, "a/B1,a/reserve,b\n5,3,300\n2,4,600\n", case)
    expected = case.demand.copy()
    expected[[1, 3]] = [[5, 2], [3, 4]]
    np.testing.assert_array_equal(by_bus.build_case(case).demand, expected)
    shares = case.demand[:3] / case.demand[:3].sum(axis=0)
    np.testing.assert_allclose(by_total.build_case(case).demand[:3], shares * [300, 600])


@pytest.mark.parametrize(("min_output", "expected"), [(20, (5, 30)), (10, (5, 10)), (0, (0, 0))])
def test_scenario_output_keeps_a_must_take_unit_must_take(min_output, expected):
    case = CASE.change_unit("Wind", min_output=min_output)
    (scenario,) = load_scenarios({"a": {"Wind": [5, 30]}}, case, 1)
    assert scenario.build_case(case).unit("Wind").min_output == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a/Wnd\n5\n2\n", 'scenario "a": the case has no series "Wnd".*"Wind".*s.csv'),
        ("a/Gas\n5\n2\n", 'unit "Gas" is a ThermalUnit'),
        ("a/Wind\n1\n-2\n", 'output of "Wind" is -2 MW in period 2'),
        ("a/Wind,a/unit:Wind\n5,1\n2,2\n", "given twice"),
        ("a,a/energy\n5,1\n2,2\n", "give either the total or the series"),
        ("a,b,c\n5,1,1\n2,2,2\n", "has 3 scenarios; the limit is 2"),
        ("a/,b\n5,1\n2,2\n", 'the heading "a/"'),
        ("period,a\nprobability,high\n1,1\n2,2\n", 'probability of "a" is "high".*row 2'),
        ("scenario,probability,demand\na,.5,1\na,.6,2\n", "is both 0.5 and .6.*row 3"),
        ("scenario,demand\na,1\na,2\nb,3\n", 'scenario "b": s.csv has 1 row of values'),
        ("scenario,demand\na,1\n,2\n", "the scenario is blank.*row 3"),
        ("scenario,period,demand\n", "has no rows"),
        ("period,a,b,Probability\n1,5,6,0.5\n2,5,6,0.5\n", 'in a row labelled "probability"'),
        ("scenario,probability,1,2\na,0.5,5,6\nb,0.5,7,8\n", "transpose it"),
    ],
)
def test_invalid_scenario_table_is_rejected(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, text)


def test_scenario_key_that_is_a_bus_and_a_unit_is_rejected():
    case = build_random_market(0, buses=3, periods=2)
    case = evolve(case, units=[*case.units, RenewableUnit(name="b1", bus="b1", max_output=1)])
    with pytest.raises(InputError, match='write "energy:b1" or "unit:b1"'):
        load_scenarios({"a": {"b1": [1, 2]}}, case, 1)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1.5, -0.5], '"b" is -0.5; it cannot be negative'),
        ([1, None], '"b" has no probability'),
        ([np.nan, 1], '"a" is nan'),
        (["1", 1], "expected a finite number"),
        ([0, 0], "all 0"),
    ],
)
def test_invalid_probabilities_are_rejected(weights, message):
    with pytest.raises(InputError, match=message):
        normalize_probabilities("ab", weights)


def test_probabilities_are_normalized_with_a_warning():
    with pytest.warns(CaseWarning, match="add up to 4"):
        assert normalize_probabilities("ab", [1, 3]) == [0.25, 0.75]


@pytest.mark.parametrize("name", ["case.json", "tables"])
def test_scenario_name_and_weight_survive_a_round_trip(tmp_path, name):
    write_case(evolve(CASE, scenario_name="gale", scenario_weight=0.125), tmp_path / name)
    case = read_case(tmp_path / name)
    assert (case.scenario_name, case.scenario_weight) == ("gale", 0.125)


def test_wide_table_keeps_two_demands_whose_names_differ_in_letter_case(tmp_path):
    scenarios = load_text(tmp_path, "period,a,A,A/Wind\n1,50,60,1\n2,70,80,2\n")
    assert [(s.name, len(s.outputs)) for s in scenarios] == [("a", 0), ("A", 1)]
