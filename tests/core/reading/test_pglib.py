import math

import pytest

from steadyprice import read_case
from steadyprice.case import Balance, CostPoint, RenewableUnit, StartupCost, ThermalUnit
from support.data import get_pglib_path
from support.inputs import build_pglib_document, get_read_error, save_json


def save_with_unit_changes(tmp_path, **changes):
    document = build_pglib_document()
    unit = document["thermal_generators"]["G7"] | changes
    document["thermal_generators"]["G7"] = {key: unit[key] for key in unit if unit[key] is not ...}
    return save_json(tmp_path, document)


def test_pglib_fields_map_to_the_case_model(tmp_path):
    case = read_case(save_with_unit_changes(tmp_path, must_run=1))
    assert case.balances == (Balance("energy", (50, 70)), Balance("reserve", (4, 6)))
    assert case.units == (
        ThermalUnit(
            name="G7",
            min_output=20,
            max_output=100,
            cost_curve=(CostPoint(20, 500), CostPoint(100, 2100)),
            startup_costs=(StartupCost(2, 100), StartupCost(6, 250)),
            ramp_up=31,
            ramp_down=32,
            ramp_rule="above_minimum",
            startup_limit=33,
            shutdown_limit=34,
            min_up=3,
            min_down=2,
            initial_on=True,
            initial_hours=5,
            initial_output=40,
            forced=True,
        ),
        RenewableUnit(name="W", min_output=(0, 1), max_output=(5, 8)),
    )


def test_initially_off_unit_takes_time_down_t0(tmp_path):
    unit = read_case(
        save_with_unit_changes(tmp_path, unit_on_t0=0, time_up_t0=0, time_down_t0=7)
    ).units[0]
    assert (unit.initial_on, unit.initial_hours, unit.initial_output) == (False, 7, None)


def build_curve(*points):
    return [{"mw": output, "cost": cost} for output, cost in points]


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"ramp_up_limit": math.nan}, "ramp_up_limit is NaN"),
        ({"time_up_minimum": math.inf}, "time_up_minimum is Infinity"),
        ({"ramp_up_limit": -1}, "ramp_up_limit is -1; expected at least 0"),
        ({"ramp_up_limit": "31"}, 'ramp_up_limit is "31"'),
        ({"ramp_up_limit": ...}, "ramp_up_limit is missing"),
        ({"must_run": ..., "must_rum": 1}, 'must_run is missing. Is "must_rum" a misspelling'),
        ({"must_run": 2}, "must_run is 2"),
        ({"time_down_t0": 4}, "time_down_t0 is 4, but unit_on_t0 is 1"),
        ({"power_output_maximum": [1, 2, 3]}, "power_output_maximum is [1, 2, 3]"),
        (
            {"power_output_minimum": 120},
            "power_output_minimum of 120 is above its power_output_maximum of 100",
        ),
        (
            {"piecewise_production": build_curve((20, 500), (60, 2000), (50, 2100))},
            "piecewise_production goes back",
        ),
        (
            {"piecewise_production": build_curve((20, 500), (100, math.nan))},
            "piecewise_production[2].cost is NaN",
        ),
        ({"startup": {}}, "startup is {}; expected a list"),
    ],
)
def test_error_names_the_unit_and_the_pglib_field(tmp_path, changes, problem):
    assert f'unit "G7": {problem}' in get_read_error(save_with_unit_changes(tmp_path, **changes))


@pytest.mark.parametrize(
    ("changes", "location"),
    [
        ({"fuel_limit": 9}, '"fuel_limit" in unit "G7"'),
        ({"startup": [{"lag": 2, "cost": 1, "fuel": 3}]}, '"fuel" in unit "G7": startup[1]'),
    ],
)
def test_unknown_key_is_rejected_unless_ignored(tmp_path, changes, location):
    path = save_with_unit_changes(tmp_path, **changes)
    assert location in get_read_error(path)
    assert read_case(path, ignore=["unknown-keys"]).ignored == ("unknown-keys",)


def test_series_of_wrong_length_is_named(tmp_path):
    document = build_pglib_document()
    document["renewable_generators"]["W"]["power_output_maximum"].append(1)
    assert 'unit "W": power_output_maximum has 3 values' in get_read_error(
        save_json(tmp_path, document)
    )


def test_misspelt_optional_key_gets_a_suggestion(tmp_path):
    document = build_pglib_document()
    document["reserve"] = document.pop("reserves")
    assert 'did you mean "reserves"?' in get_read_error(save_json(tmp_path, document))


def test_start_before_first_lag_is_rejected_if_its_cost_differs(tmp_path):
    assert "early-cold-starts" in get_read_error(
        save_with_unit_changes(tmp_path, time_down_minimum=1)
    )
    one_category = save_with_unit_changes(tmp_path, startup=[{"lag": 5, "cost": 100}])
    assert read_case(one_category).units[0].startup_cost_after(2) == 100


@pytest.mark.parametrize(("cold_lag", "recorded"), [(4, True), (3, False)])
def test_early_restart_is_recorded_as_simplification(tmp_path, cold_lag, recorded):
    """On in period 1 and off in 2, the unit can restart in 3: the last before a lag of 4."""
    startup = [{"lag": 1, "cost": 100}, {"lag": cold_lag, "cost": 1000}]
    document = build_pglib_document() | {"time_periods": 4, "demand": [80, 0, 80, 0], "reserves": 0}
    document["renewable_generators"] = {}
    document["thermal_generators"]["G7"] |= {"unit_on_t0": 0, "time_up_t0": 0, "time_down_t0": 20}
    document["thermal_generators"]["G7"] |= {"time_up_minimum": 1, "time_down_minimum": 1}
    document["thermal_generators"]["G7"]["startup"] = startup
    case = read_case(save_json(tmp_path, document))
    assert (
        any("early second start" in simplification for simplification in case.simplifications)
        == recorded
    )


def test_rounding_errors_are_tolerated(tmp_path):
    startup = [{"lag": 2.0000000000000004, "cost": 100}, {"lag": 6, "cost": 250}]
    assert (
        read_case(save_with_unit_changes(tmp_path, startup=startup, time_down_t0=1e-15)).ignored
        == ()
    )


def test_ferc_case_is_read_completely():
    case = read_case(get_pglib_path("ferc/2015-01-01_lw"))
    assert sum(isinstance(unit, ThermalUnit) for unit in case.units) == 934
    assert (case.name, case.horizon.periods, case.ignored) == ("2015-01-01_lw", 48, ())
