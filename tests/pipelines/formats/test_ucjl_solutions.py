"""Settling solutions in the formats of UnitCommitment.jl, against costs computed by hand."""

import gzip
import json

import pytest

from steadyprice import InputError, Pipeline, read_case, settle_schedule
from support.formats import read_document

pytestmark = pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")
PIPELINE = Pipeline(workers=1, max_iterations=1, rules=["fixed-commitment"])

THERMAL_COST = (1500 + 20 * 50) + 4500 + (400 + 1200 + 50 * 50)
"""Coal gives 100 and 200 MW. Gas starts in the second step, and gives 70 MW."""


def make_instance(load, coal_fields=None, **sections):
    def make_thermal(outputs, costs, status, power):
        return {
            "Bus": "hub",
            "Production cost curve (MW)": outputs,
            "Production cost curve ($)": costs,
            "Startup costs ($)": [400],
            "Initial status (h)": status,
            "Initial power (MW)": power,
        }

    return {
        "Parameters": {"Version": "0.4", "Time horizon (h)": 2},
        "Buses": {"hub": {"Load (MW)": load}},
        "Generators": {
            "coal": make_thermal([50, 200], [1500, 4500], 8, 80) | (coal_fields or {}),
            "gas": make_thermal([20, 80], [1200, 4200], -8, 0),
        },
        **sections,
    }


def make_solution(production_key="Thermal production (MW)", coal=(100.0, 200.0), **sections):
    return {
        production_key: {"coal": list(coal), "gas": [0.0, 70.0]},
        "Is on": {"coal": [1.0, 1.0], "gas": [-0.0, 1.0]},
        "Switch on": {"coal": [0.0, 0.0], "gas": [0.0, 1.0]},
        "Load curtail (MW)": {"hub": [0.0, 0.0]},
        **sections,
    }


def settle_documents(directory, instance, solution, **options):
    path = directory / "solution.json.gz"
    path.write_bytes(gzip.compress(json.dumps(solution).encode()))
    return settle_schedule(read_document(directory, instance, **options), path, pipeline=PIPELINE)


def test_format_0_2_with_unnamed_reserve(tmp_path):
    instance = make_instance([100, 270], Reserves={"Spinning (MW)": 5})
    del instance["Parameters"]["Version"]
    solution = make_solution("Production (MW)")
    solution["Reserve (MW)"] = {"coal": [12.0, 0.0], "gas": [0.0, 7.0]}
    result = settle_documents(tmp_path, instance, solution)
    assert result.schedule.objective == pytest.approx(THERMAL_COST)
    assert result.schedule.units["coal"]["reserve"] == pytest.approx([12, 0])
    assert result.schedule.units["gas"]["reserve"] == pytest.approx([0, 7])
    assert result.rules["fixed-commitment"].prices["energy"] == pytest.approx([20, 50])


def make_reserve_documents():
    product = {"Type": "spinning", "Amount (MW)": 10, "Shortfall penalty ($/MW)": 3}
    instance = make_instance(
        [100, 270], {"Reserve eligibility": ["r1", "r2"]}, Reserves={"r1": product, "r2": product}
    )
    solution = make_solution("Production (MW)")
    solution["Spinning reserve (MW)"] = {"r1": {"coal": [10.0, 0.0]}, "r2": {"coal": [6.0, 0.0]}}
    return instance, solution


@pytest.mark.parametrize(("ignore", "shortfall"), [([], 24), (["shared-reserve"], 30)])
def test_format_0_3_with_named_reserves_and_a_shortfall(tmp_path, ignore, shortfall):
    result = settle_documents(tmp_path, *make_reserve_documents(), ignore=ignore)
    assert result.schedule.objective == pytest.approx(THERMAL_COST + 3 * shortfall)


def test_reserve_of_an_ineligible_unit_is_refused(tmp_path):
    instance, solution = make_reserve_documents()
    solution["Spinning reserve (MW)"]["r1"]["gas"] = [0.0, 5.0]
    with pytest.raises(InputError, match='"gas" supplies "reserve:r1", but is not eligible'):
        settle_documents(tmp_path, instance, solution)


def test_flexiramp_of_the_last_step_is_dropped(tmp_path):
    reserves = {"ramp": {"Type": "flexiramp", "Amount (MW)": 10}}
    instance = make_instance([100, 270], {"Reserve eligibility": ["ramp"]}, Reserves=reserves)
    solution = make_solution()
    solution["Up-flexiramp (MW)"] = {"ramp": {"coal": [30.0, 10.0]}}
    solution["Down-flexiramp (MW)"] = {"ramp": {"coal": [15.0, 10.0]}}
    coal = settle_documents(tmp_path, instance, solution).schedule.units["coal"]
    assert coal["reserve:flexiramp:ramp:up"] == pytest.approx([30, 0])
    assert coal["reserve:flexiramp:ramp:down"] == pytest.approx([15, 0])


def test_format_0_4_with_every_unit_kind_and_curtailment(tmp_path):
    instance = make_instance([102, 285])
    profiled = {"Type": "Profiled", "Bus": "hub", "Cost ($/MW)": 2, "Maximum power (MW)": [20, 0]}
    instance["Generators"]["wind"] = profiled
    instance["Storage units"] = {
        "wind": {
            "Bus": "hub",
            "Maximum level (MWh)": 30,
            "Charge cost ($/MW)": 1,
            "Discharge cost ($/MW)": 3,
            "Maximum charge rate (MW)": 10,
            "Maximum discharge rate (MW)": 10,
            "Discharge efficiency": 2 / 3,
        }
    }
    instance["Price-sensitive loads"] = {
        "coal": {"Bus": "hub", "Demand (MW)": 8, "Revenue ($/MW)": 30}
    }
    solution = make_solution() | {
        "Profiled production (MW)": {"wind": [20.0, 0.0]},
        "Storage charging rates (MW)": {"wind": [10.0, 0.0]},
        "Storage discharging rates (MW)": {"wind": [0.0, 6.66667]},
        "Storage level (MWh)": {"wind": [10.0, 0.0]},
        "Price-sensitive loads (MW)": {"coal": [8.0, 0.0]},
        "Load curtail (MW)": {"hub": [0.0, 8.33333]},
    }
    schedule = settle_documents(tmp_path, instance, solution).schedule
    expected = THERMAL_COST + 2 * 20 + 10 + 3 * 20 / 3 - 30 * 8 + 1000 * 25 / 3
    assert schedule.objective == pytest.approx(expected, rel=1e-4)
    assert schedule.units["wind (storage)"]["power"] == pytest.approx([-10, 20 / 3], abs=1e-3)
    assert schedule.units["coal (load)"]["power"] == pytest.approx([-8, 0], abs=1e-3)


@pytest.mark.parametrize("load", [100, 130])
def test_scenario_is_selected_by_its_load(tmp_path, load):
    scenarios = {"low": make_solution(), "high": make_solution(coal=(130.0, 200.0))}
    result = settle_documents(tmp_path, make_instance([load, 270]), scenarios)
    assert result.schedule.units["coal"]["power"] == pytest.approx([load, 200])


def test_scenarios_with_equal_loads_are_selected_by_the_case_name(tmp_path):
    scenarios = {"s1": make_solution(), "s2": make_solution(coal=(100.0, 190.0))}
    scenarios["s2"]["Thermal production (MW)"]["gas"][1] = 80.0
    instance = make_instance([100, 270])
    with pytest.raises(InputError, match=r'"s1", "s2" all serve .* as in "s1\.json"'):
        settle_documents(tmp_path, instance, scenarios)
    case = read_case((tmp_path / "case.json").rename(tmp_path / "s2.json"))
    result = settle_schedule(case, scenarios, pipeline=PIPELINE)
    assert result.schedule.units["gas"]["power"] == pytest.approx([0, 80])


@pytest.mark.parametrize(
    ("solution", "message"),
    [
        (make_instance([100, 270]), "an instance of UnitCommitment.jl, not its solution"),
        (make_solution("Thermal: Production (MW)"), "0.5 or later"),
        (make_solution(coal=(90.0, 200.0)), "10 MW below the case's load in period 1"),
        (make_solution(coal=(100.0, 230.0)), 'unit "coal": .*230.* period 2'),
        (make_solution(coal=(100.0,)), r"\(MW\)\.coal has 1 values; expected one for each of 2"),
        (make_solution() | {"Is on": {"gas": [0, 0.875]}}, '"gas": Is on is 0.875 in period 2'),
        (make_solution() | {"Is on": {"oil": [0, 1]}}, '"oil" is in the section Is on'),
        (make_solution() | {"Profiled production (MW)": {"gass": [0, 0]}}, '"gass".*"gas"'),
        (make_solution() | {"Storage charging rates (MW)": {"s": [0, 0]}}, '"s" is missing'),
        ({"s1": make_solution(coal=(90.0, 200.0))}, 'none of the scenarios "s1" serves'),
    ],
)
def test_invalid_solution_is_refused(tmp_path, solution, message):
    with pytest.raises(InputError, match=message):
        settle_documents(tmp_path, make_instance([100, 270]), solution)
