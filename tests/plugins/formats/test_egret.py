import logging
import math

import pytest

from steadyprice import CaseWarning, InputError
from steadyprice.case import Mismatch
from support.formats import (
    generate_egret_document,
    list_refused_features,
    make_time_series,
    read_document,
    solve_milp,
    solve_with_egret,
)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")
def test_optimum_matches_egret(tmp_path, caplog, seed):
    caplog.set_level(logging.ERROR, "egret")
    case = read_document(tmp_path, generate_egret_document(seed))
    assert solve_milp(case) == pytest.approx(solve_with_egret(tmp_path / "case.json"), rel=1e-6)


@pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")
def test_fuel_becomes_carrier(tmp_path):
    document = generate_egret_document(0)
    fuels = {name: f"fuel of {name}" for name in document["elements"]["generator"]}
    for name, fuel in fuels.items():
        document["elements"]["generator"][name]["fuel"] = fuel
    case = read_document(tmp_path, document)
    assert {unit.name: unit.carrier for unit in case.units if unit.carrier} == fuels


def make_secured_document(seed):
    """The ring with a phase shifter across it, emergency ratings, outages and interfaces."""
    document = generate_egret_document(seed)
    system = document["system"]
    elements = document["elements"]
    branches = elements["branch"]
    branches["shifter"] = branches["ab"] | SHIFTER | {"reactance": system["baseMVA"] / 100}
    branches["ab"]["rating_emergency"] = 18
    branches["bc"]["rating_emergency"] = 25
    system |= {"contingency_flow_violation_cost": 6} if seed % 2 else {}
    elements["contingency"] = {
        "x": {"branch_contingency": "ca"},
        "y": {"branch_contingency": ["shifter"]},
        "idle": {},
    }
    crossing = {"lines": ["ab", "ca", "bc"], "line_orientation": [1, -1, 0]}
    elements["interface"] = {
        "ab": {**crossing, "minimum_limit": -4, "maximum_limit": 6, "violation_penalty": 7},
        "hard": {**crossing, "minimum_limit": -15, "maximum_limit": 20},
    }
    return document


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")
def test_contingencies_interfaces_and_phase_shifts_match_egret(tmp_path, caplog, seed):
    caplog.set_level(logging.ERROR, "egret")
    document = make_secured_document(seed)
    cost = solve_milp(read_document(tmp_path, document))
    assert cost == pytest.approx(solve_with_egret(tmp_path / "case.json"), rel=1e-6)
    for feature in ("contingencies", "interfaces", "phase-shifts"):
        reduced_case = read_document(tmp_path, document, ignore=[feature])
        assert reduced_case.ignored == (feature,)
        assert solve_milp(reduced_case) != pytest.approx(cost, rel=1e-5)


def make_polynomial_cost(*terms):
    values = dict(enumerate(terms))
    return {"data_type": "cost_curve", "cost_curve_type": "polynomial", "values": values}


def make_document(unit=(), system=(), **elements):
    generator = {
        "generator_type": "thermal",
        "bus": "a",
        "p_min": 10,
        "p_max": 30,
        "ramp_up_60min": 8,
        "ramp_down_60min": 8,
        "initial_status": 3,
        "initial_p_output": 20,
        "p_cost": make_polynomial_cost(5, 2, 0.1),
        **dict(unit),
    }
    return {
        "system": {"time_keys": ["8:00", "9:00"], "time_period_length_minutes": 60, **dict(system)},
        "elements": {
            "bus": {"a": {}},
            "load": {"city": {"bus": "a", "p_load": make_time_series([15, 20])}},
            "generator": {"g": generator},
            **elements,
        },
    }


BRANCH = {"from_bus": "a", "to_bus": "far", "reactance": 0.1}


def make_branch_document(other_branches=(), **changes):
    return make_document(
        bus={"a": {}, "far": {}}, branch={"l1": BRANCH | changes, **dict(other_branches)}
    )


def make_contingency_document(outaged_branches, **other_branches):
    document = make_branch_document(other_branches)
    document["elements"]["contingency"] = {"c": {"branch_contingency": outaged_branches}}
    return document


def test_quadratic_cost_becomes_two_chords(tmp_path):
    case = read_document(tmp_path, make_document())
    points = [(point.output, point.cost) for point in case.units[0].cost_curve]
    assert points == [(10, 35), (20, 85), (30, 155)]
    assert case.horizon.labels == ("8:00", "9:00")


def test_default_mismatch_costs_apply_unless_ignored(tmp_path):
    document = make_document(system={"reserve_requirement": 2})
    energy, reserve = read_document(tmp_path, document).balances
    assert energy.mismatch.bands(1) == [((15, 20), 1e6)]
    assert energy.mismatch.bands(-1) == [(30, 1e6)]
    assert reserve.mismatch.shortage_cost == 1e5
    exact = read_document(tmp_path, document, ignore=["mismatch"])
    assert {balance.mismatch for balance in exact.balances} == {Mismatch()}


def test_initial_shutdown_capacity_forbids_first_period_shutdown(tmp_path):
    limits = {"shutdown_capacity": 25, "initial_shutdown_capacity": 15}
    assert read_document(tmp_path, make_document(limits)).units[0].forced == (True, None)


BATTERY = {"bus": "a", "energy_capacity": 9, "discharge_efficiency": 0.9}
EARLY_COLD_START = {
    "initial_status": -2.5,
    "min_down_time": 3.5,
    "startup_cost": [[3.5, 10], [6, 50]],
}
SHORT_CURVE = {"data_type": "cost_curve", "values": [[15, 100], [20, 150]]}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (make_document({"must_run": 1}), "must_run is not used"),
        (make_document({"p_cost": make_polynomial_cost(0, 90, -1)}), "not convex"),
        (
            make_document({"initial_p_min": 9}, {"baseMVA": 100}),
            "initial_p_min is multiplied by baseMVA",
        ),
        (make_document({"p_cost": None}), "running is free"),
        (make_document({"p_cost": SHORT_CURVE}), "was extended"),
        (make_document(storage={"s": BATTERY}), "discharge_efficiency is not used"),
    ],
)
def test_unused_or_repaired_data_warns(tmp_path, document, message):
    with pytest.warns(CaseWarning, match=message):
        read_document(tmp_path, document)


SHIFTER = {"branch_type": "transformer", "transformer_tap_ratio": 1, "transformer_phase_shift": 5}


def test_unused_keys_leave_case_unchanged(tmp_path):
    expected = read_document(tmp_path, make_branch_document())
    annotated = make_branch_document(**SHIFTER, lazy=False, rating_long_term=math.inf)
    assert read_document(tmp_path, annotated) == expected


@pytest.mark.parametrize(
    "cost", [make_polynomial_cost(0, 2), {**SHORT_CURVE, "values": [[10, 20], [12, 24]]}]
)
def test_generator_may_have_no_limits(tmp_path, cost):
    limits = dict.fromkeys(("p_max", "ramp_up_60min", "ramp_down_60min"), math.inf)
    document = make_document({**limits, "p_cost": cost}, load={"l": {"bus": "a", "p_load": 9000}})
    assert solve_milp(read_document(tmp_path, document)) == pytest.approx(2 * 9000 * 2)


@pytest.mark.parametrize(
    ("document", "feature"),
    [
        (make_document({"startup_curve": [4, 2]}), "startup-curves"),
        (make_document({"aux_fuel_capable": True, "aux_fuel_cost": 3}), "dual-fuel"),
        (
            make_document({"initial_shutdown_capacity": 28, "initial_p_output": 26}),
            "initial-limits",
        ),
        (make_document(EARLY_COLD_START), "early-cold-starts"),
        (make_document({"min_uptime": 4}), "unknown-keys"),
        (make_document(security_constraint={"s": {"upper_bound": 1}}), "security-constraints"),
        (make_contingency_document(["l1", "l2"], l2=BRANCH), "multi-line-contingencies"),
        (make_branch_document(planned_outage=make_time_series([False, True])), "line-outages"),
    ],
)
def test_feature_is_refused_until_ignored(tmp_path, document, feature):
    assert list_refused_features(lambda: read_document(tmp_path, document)) == [feature]
    assert read_document(tmp_path, document, ignore=[feature]).ignored == (feature,)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (make_branch_document(to_bus="farr"), 'branch "l1": to_bus is the unknown bus "farr"'),
        (make_branch_document(reactance=0), 'branch "l1": reactance is zero'),
        (
            make_contingency_document("l11"),
            'contingency "c": branch_contingency names the unknown branch "l11". Did',
        ),
        (
            make_contingency_document("l1"),
            'contingency "c": branch "l1" is the only .* Leave out this contingency',
        ),
        (
            make_contingency_document("l2", l2=BRANCH | {"in_service": False}),
            '"l2", which is not in service',
        ),
        (make_branch_document(rating_emergency=-1), 'branch "l1": rating_emergency is -1'),
        (make_document(system={"baseMVA": 0}), "baseMVA is 0; expected a positive number"),
        (
            make_document(
                system={"baseMVA": 100}, storage={"s": BATTERY | {"initial_charge_rate": 5}}
            ),
            r"initial_charge_rate is 5, .* 500 MW exceeds .* write 0\.05",
        ),
        (make_document({"p_min": 40}), '"g": p_min of 40 is above its p_max of 30'),
        (
            make_document({"p_max": make_time_series([30])}),
            r'generator "g": p_max\.values has 1 values',
        ),
        (make_document({"p_max": math.inf}), "needs a finite p_max"),
        (make_document({"p_cost": make_polynomial_cost(0, 1, 1, 1)}), r"values\.3 is not a power"),
        (make_document({"startup_cost": [[1, 5], [2]]}), r"startup_cost\[2\] has 1 numbers"),
        (make_document({"startup_capacity": 5}), "startup_capacity is below p_min"),
    ],
)
def test_error_names_the_record_and_the_key(tmp_path, document, message):
    with pytest.raises(InputError, match=message):
        read_document(tmp_path, document)
