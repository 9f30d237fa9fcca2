"""The audit of a valley's schedule, and the errors for an invalid valley."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice import CaseWarning, InfeasibleError, InputError
from steadyprice.case import Canal, Horizon, OperatingPoint, Plant, Pump, Reservoir, Valley
from support.hydro import build_single_unit_case

HORIZON = Horizon(4)
RECORDS = {
    "lake": Reservoir(
        name="lake",
        initial_volume=30_000,
        max_volume=50_000,
        inflow=5,
        water_value=3000,
        downstream="pond",
        delay=1,
        in_transit=5,
    ),
    "pond": Reservoir(name="pond", initial_volume=0.1, max_volume=0.3, water_value=1000),
    "plant": Plant(
        name="plant",
        reservoir="lake",
        points=[OperatingPoint(10, 9, 2), OperatingPoint(20, 17)],
        initial_flow=0,
    ),
    "pump": Pump(name="pump", reservoir="lake", source="pond", points=[OperatingPoint(10, 12)]),
    "canal": Canal(name="canal", reservoir="pond", max_flow=5),
}
SCHEDULE = {
    "flow:plant": [10, 20, 0, 0],
    "power:plant": [9, 17, 0, 0],
    "flow:pump": [0, 0, 10, 0],
    "power:pump": [0, 0, -12, 0],
    "power": [9, 17, -12, 0],
    "reserve": [2, 0, 0, 0],
    "flow:canal": [0, 5, 0, 0],
    "spill:lake": [0, 0, 0, 5],
    "spill:pond": [0, 0, 0, 0],
    "volume:lake": [29_999.982, 29_999.928, 29_999.982, 29_999.982],
    "volume:pond": [0.118, 0.136, 0.172, 0.172],
}


def build_valley(record="lake", **changes):
    lake, pond, plant, pump, canal = (
        RECORDS | {record: evolve(RECORDS[record], **changes)}
    ).values()
    return Valley(name="Arc", reservoirs=[pond, lake], plants=[plant], pumps=[pump], canals=[canal])


def list_violations(unit, changes=None):
    return " | ".join(unit.audit(SCHEDULE | (changes or {}), HORIZON).violations)


def test_valley_audit_accepts_a_reference_schedule():
    audit = build_valley().audit(SCHEDULE, HORIZON)
    assert audit.violations == ()
    # A net 25 m³/s for an hour go from the lake to the pond, and 5 leave by the canal.
    assert audit.cost == pytest.approx(0.0036 * (25 * 2000 + 5 * 1000))
    assert audit.outputs.tolist() == [SCHEDULE["power"], SCHEDULE["reserve"]]


@pytest.mark.parametrize(
    ("record", "changes", "expected_message"),
    [
        ("lake", {"inflow": 5.01}, '"lake": change of volume'),
        ("lake", {"delay": 1.5}, '"pond": change of volume'),
        ("lake", {"in_transit": 0}, "not its water balance (0) in period 1"),
        ("lake", {"max_spill": 4}, "above max_spill (4) in period 4"),
        ("lake", {"min_release": 1}, "below min_release (1) in period 3"),
        ("pond", {"min_volume": 0.12}, "below min_volume (0.12) in period 1"),
        ("pond", {"max_volume": [1, 0.13, 1, 1]}, "above max_volume (0.13) in period 2"),
        ("pond", {"end_min_volume": 0.18}, "below end_min_volume (0.18) in period 4"),
        ("pond", {"end_max_volume": 0.17}, "above end_max_volume (0.17) in period 4"),
        ("plant", {"ramp_up": 9}, "above ramp_up (9) in period 1"),
        ("plant", {"ramp_down": 15}, "above ramp_down (15) in period 3"),
        ("plant", {"min_flow": [0, 0, 0, 10]}, "below min_flow (10) in period 4"),
        ("plant", {"max_flow": 10}, "above max_flow (10) in period 2"),
        ("plant", {"min_hold": 2}, "min_hold of 2 h in period 2"),
        ("plant", {"min_hold": 1, "initial_hours": 0.5}, "min_hold of 1 h in period 1"),
        ("pump", {"min_hold": 1.5}, 'pump "pump" has moved within its min_hold'),
        ("canal", {"max_flow": 4}, 'canal "canal": flow of 5 is above max_flow'),
    ],
)
def test_valley_audit_reports_the_violated_constraint(record, changes, expected_message):
    assert expected_message in list_violations(build_valley(record, **changes))


@pytest.mark.parametrize(
    ("changes", "expected_message"),
    [
        ({"flow:plant": [11, 20, 0, 0]}, "not that of its operating point (10) in period 1"),
        ({"power:plant": [9, 18, 0, 0]}, "power of 18 is not that of its flow (17)"),
        ({"power": [9, 17, 0, 0]}, "not the sum over the plants and pumps (-12)"),
        ({"reserve": [2, 2, 0, 0]}, "reserve of 2 is not that of the points (0)"),
        ({"flow:pump": [10, 0, 0, 0]}, 'runs while plant "plant" generates in period 1'),
        ({"spill:pond": [-1, 0, 0, 0]}, "spill of -1 is below zero"),
        ({"flow:canal": [-1, 5, 0, 0]}, "flow of -1 is below zero"),
        ({"spill:lake": [0, 0, np.nan, 5]}, '"spill:lake" must hold a number'),
    ],
)
def test_valley_audit_reports_an_inconsistent_series(changes, expected_message):
    assert expected_message in list_violations(build_valley(), changes)


def test_valley_audit_checks_relaxed_shares():
    relaxed = evolve(build_valley(), relax=True)
    shares = {"share:plant:1": [1, 0, 0, 0], "share:plant:2": [0, 1, 0, 0]}
    shares["share:pump:1"] = [0, 0, 1, 0]
    assert list_violations(relaxed, shares) == ""
    assert "is above one" in list_violations(relaxed, shares | {"share:plant:1": [1, 0.5, 0, 0]})
    assert "is below zero" in list_violations(relaxed, shares | {"share:plant:1": [1, 0, 0, -0.5]})


def test_plants_supply_their_respective_buses():
    unit = build_valley("pump", bus="low")
    assert unit.ports == ("energy", "energy:low", "reserve")
    assert unit.audit(SCHEDULE, HORIZON).outputs[1].tolist() == SCHEDULE["power:pump"]
    assert evolve(unit, reserve=None).ports == ("energy", "energy:low")


@pytest.mark.parametrize(
    ("record", "changes", "expected_message"),
    [
        ("pond", {"downstream": "lake"}, 'cycle: "pond" -> "lake" -> "pond"'),
        ("pond", {"downstream": "pond"}, 'cycle: "pond" -> "pond"'),
        ("canal", {"downstream": "lake"}, "forms a cycle"),
        ("lake", {"downstream": "pnod"}, 'unknown reservoir "pnod". Did you mean "pond"?'),
        ("plant", {"reservoir": "sea"}, 'plants["plant"].reservoir names the unknown reservoir'),
        ("plant", {"reservoir": None}, "unknown reservoir"),
        ("pump", {"source": "sea"}, 'pumps["pump"].source names the unknown reservoir "sea"'),
        ("pump", {"source": "lake"}, "is the reservoir that the pump fills"),
        ("pump", {"name": "plant"}, 'uses the name "plant" 2 times'),
        ("pond", {"name": "lake"}, 'uses the name "lake" 2 times'),
        ("pond", {"inflow": [1, 2]}, 'reservoirs["pond"].inflow has 2 values'),
        ("pond", {"delay": -1}, "delay is -1; expected at least 0"),
        ("pond", {"min_volume": 1}, "min_volume of 1 is above its max_volume of 0.3"),
        ("pond", {"end_min_volume": 1}, 'reservoirs["pond"].end_min_volume of 1 is above'),
        ("lake", {"min_release": 30, "max_spill": 5}, "min_release of 30 is above"),
        ("plant", {"points": []}, "at least one operating point"),
        ("plant", {"points": [OperatingPoint(0, 0)]}, "above zero and rise"),
        ("plant", {"initial_flow": 15}, "expected one of the flows 0, 10, 20"),
        ("plant", {"min_flow": 12, "max_flow": 18}, "allow none of the flows 0, 10, 20"),
    ],
)
def test_invalid_valley_error_names_the_field(record, changes, expected_message):
    with pytest.raises(InputError, match=r'^valley "Arc": ') as caught:
        build_single_unit_case(build_valley(record, **changes), HORIZON)
    assert expected_message in str(caught.value)


@pytest.mark.parametrize(
    ("record", "changes", "expected_message"),
    [
        ("lake", {"end_min_volume": 30_001}, '"lake" misses its end_min_volume of 30001 hm³'),
        ("lake", {"end_max_volume": 29_000, "max_spill": 0}, '"lake" misses its end_max_volume'),
        ("pond", {"min_volume": [0.2, 0, 0, 0]}, "min_volume of 0.2 hm³ by 0.082 hm³ in period 1"),
        ("pond", {"inflow": 100, "max_spill": 0}, '"pond" misses its max_volume of 0.3 hm³'),
    ],
)
def test_unreachable_volume_is_named(record, changes, expected_message):
    with pytest.raises(InfeasibleError, match=r'^valley "Arc": reservoir ') as caught:
        build_single_unit_case(build_valley(record, **changes), HORIZON)
    assert expected_message in str(caught.value)


def test_warning_if_a_ramp_is_below_the_step_between_points():
    with pytest.warns(CaseWarning, match="step of 10 m³/s between points is never made"):
        build_single_unit_case(build_valley("plant", ramp_up=15), Horizon(4, 0.5))
