"""Invalid thermal data is rejected by unit and field, and rounded data is accepted."""

import math
import warnings

import pytest
from attrs import evolve

from steadyprice import CaseWarning, InputError
from steadyprice.case import Balance, Case, CostPoint, Horizon, StartupCost, ThermalUnit


def build_curve(*points):
    return [CostPoint(*point) for point in points]


def build_unit(**changes):
    data = {"min_output": 20, "max_output": 100, "cost_curve": build_curve((20, 500), (100, 2100))}
    return ThermalUnit(name="G7", **data | changes)


def build_case(*units):
    return Case(horizon=Horizon(3), balances=[Balance("energy", 50)], units=units)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_output": math.nan}, "max_output is NaN"),
        ({"ramp_up": [5, -math.inf, 5]}, "ramp_up is -inf in period 2"),
        ({"ramp_down": -1}, "ramp_down is -1; expected at least 0"),
        ({"min_up": "long"}, "min_up is 'long'; expected a number"),
        ({"min_output": 120}, "min_output of 120 is above its max_output of 100"),
        ({"max_output": [100, 10, 100]}, "min_output of 20 is above .* in period 2"),
        ({"max_output": [100, 90]}, "max_output has 2 values"),
        ({"cost_curve": []}, "cost_curve is empty"),
        ({"cost_curve": [StartupCost(1, 2)]}, "cost_curve may hold only CostPoint"),
        ({"cost_curve": build_curve((20, 500), (100, math.nan))}, r"cost_curve\[2\].cost is NaN"),
        (
            {"cost_curve": build_curve((20, 0), ([60, 10, 60], 4), (100, 10))},
            "cost_curve .*in period 2",
        ),
        ({"cost_curve": build_curve((20, 500), (90, 2000))}, "cost_curve runs from 20 to 90 MW"),
        ({"cost_curve": build_curve((100, 900), (20, 0))}, "cost_curve goes back from 100 to 20"),
        ({"cost_curve": build_curve((20, 0), (20, 50), (100, 900))}, "cost_curve has two costs"),
        ({"startup_costs": [StartupCost(1, 9), StartupCost(4, 5)]}, "startup_costs must rise"),
        ({"startup_costs": [CostPoint(1, 2)]}, "startup_costs may hold only StartupCost"),
        ({"initial_output": 30}, "initial_output is 30 MW, but initial_on is false"),
        ({"initial_on": "yes"}, "initial_on is 'yes'"),
        ({"ramp_rule": "above"}, "ramp_rule is 'above'"),
        ({"forced": [True, None]}, "forced has 2 values for 3 periods"),
        ({"forced": [1, 0, 2]}, "forced may hold only"),
        ({"reserve": "energy"}, "reserve is 'energy'"),
        ({"reserve": False}, "reserve is False"),
        ({"reserve": "spinning"}, 'reserve needs the balance "spinning"'),
    ],
)
def test_invalid_thermal_error_names_the_unit_and_the_field(changes, message):
    with pytest.raises(InputError, match=f'unit "G7": {message}'):
        build_case(build_unit(**changes))


def test_duplicate_names_are_rejected():
    with pytest.raises(InputError, match='unit "G7": name is used 2 times'):
        build_case(build_unit(), build_unit())


def test_rounded_curve_is_convexified():
    rounded = build_unit(
        cost_curve=build_curve((20.000001, 500), (60, 1300.0001), (99.99999, 2099.9998))
    )
    (cleaned,) = rounded.curves(build_case(rounded).horizon)
    assert cleaned.widths == (80,)
    assert (cleaned.base, *cleaned.slopes) == pytest.approx((500, 20), rel=1e-6)


def test_warning_if_a_unit_can_never_start():
    with pytest.warns(CaseWarning, match='unit "G7": startup_limit is below min_output'):
        build_case(build_unit(startup_limit=15))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"shutdown_limit": 15}, r"shutdown_limit is below min_output, .* \(15 against 20 MW\)"),
        (
            {"shutdown_limit": 40, "shutdown_floor": 70},
            "shutdown_limit is below shutdown_floor, .* never stop",
        ),
    ],
)
def test_warning_if_a_unit_can_never_stop(changes, cause):
    with pytest.warns(CaseWarning, match=f'unit "G7": {cause}'):
        build_case(build_unit(**changes))


def test_warning_is_shared_by_units_with_one_consequence():
    units = [evolve(build_unit(shutdown_limit=15), name=f"G{number}") for number in range(6)]
    with pytest.warns(
        CaseWarning, match='"G0": .* Likewise "G1", "G2", "G3" and 2 more$'
    ) as caught:
        build_case(*units)
    assert len(caught) == 1


@pytest.mark.parametrize("limit", [20, [15, 20, 15], 20 - 1e-12])
def test_warning_is_absent_if_a_unit_can_start(limit):
    with warnings.catch_warnings(record=True, action="always") as caught:
        build_case(build_unit(startup_limit=limit))
    assert not caught
