"""The reader `smspp`, against a direct MILP of SMS++'s model."""

import gzip
import sys

import netCDF4
import numpy as np
import pytest

from steadyprice import CaseWarning, InfeasibleError, InputError, read_case
from support.formats import list_refused_features, read_without_warnings, solve_milp
from support.smspp import TIME, build_root, generate_root, solve_directly, write_file

ARCS = ("NumberArcs",)
SLACK = {"type": "SlackUnitBlock", "MaxPower": 500, "ActivePowerCost": ((TIME,), [30, 90, 50])}
THERMAL = {"type": "ThermalUnitBlock", "MaxPower": 80, "LinearTerm": 10, "InitUpDownTime": 1}
BATTERY = {"type": "BatteryUnitBlock", "MaxPower": 10, "MinStorage": 0, "MaxStorage": 20}
VALLEY = {
    "type": "HydroUnitBlock",
    "dimensions": {"NumberArcs": 1, "NumberReservoirs": 1, "TotalNumberPieces": 2},
    "InitialVolumetric": 135_000,
    "MaxVolumetric": 200_000,
    "MaxFlow": 90_000,
    "MaxPower": 100,
    "NumberPieces": 2,
    "LinearTerm": (("TotalNumberPieces",), [1e-3, 5e-4]),
    "ConstantTerm": (("TotalNumberPieces",), [0, 18]),
}
PUMP = {
    "type": "HydroUnitBlock",
    "dimensions": {"NumberReservoirs": 2, "NumberArcs": 1},
    "StartArc": (ARCS, [0]),
    "EndArc": (ARCS, [1]),
    "MinFlow": -5,
    "MinPower": -5,
    "LinearTerm": 1,
}


def read_root(directory, root, options="hours=1", **arguments):
    path = write_file(directory / "case.nc4", root)
    return read_without_warnings(path, reader=f"smspp:{options}", **arguments)


def build_market(*units, **variables):
    return build_root([100, 120, 90], [*units, SLACK], **variables)


@pytest.mark.parametrize("seed", range(12))
def test_random_file_has_the_optimum_of_the_direct_model(tmp_path, seed):
    root = generate_root(seed)
    try:
        optimum = solve_milp(read_root(tmp_path, root, f"hours={[1, 0.5, 2][seed % 3]}"))
    except InfeasibleError:
        optimum = None
    expected = solve_directly(root)
    assert optimum == (expected and pytest.approx(expected, rel=1e-6))


def test_format_is_detected_and_a_missing_period_length_warns(tmp_path):
    path = write_file(tmp_path / "day.nc", build_market(THERMAL))
    compressed = tmp_path / "day.nc.gz"
    compressed.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.warns(CaseWarning, match="no period length.*smspp:hours=0.5"):
        case = read_case(path)
    assert case.horizon.hours == 1
    assert not case.simplifications
    assert read_without_warnings(compressed) == case


def test_hours_converts_costs_durations_and_flows(tmp_path):
    root = build_market(THERMAL | {"MinUpTime": 3, "DeltaRampUp": 20}, VALLEY)
    thermal, valley, _ = read_root(tmp_path, root, "hours=0.5").units
    assert (thermal.min_up, thermal.ramp_up, thermal.cost_curve[-1].cost) == (1.5, 40, 1600)
    assert valley.reservoirs[0].initial_volume == pytest.approx(0.135)
    points = [(point.flow, point.power) for point in valley.plants[0].points]
    assert np.array(points) == pytest.approx(np.array([(0, 0), (20, 36), (50, 63)]))


def test_points_restricts_turbines_to_corners(tmp_path):
    root = build_market(VALLEY)
    demand_cost = 30 * 100 + 90 * 120 + 50 * 90
    # The 135,000 m³ give 63 MW and then 40.5 MW, or only the 36 MW of the lower corner.
    assert solve_milp(read_root(tmp_path, root)) == pytest.approx(solve_directly(root))
    discrete_case = read_root(tmp_path, root, "points=true")
    assert solve_milp(discrete_case) == pytest.approx(demand_cost - 90 * 63 - 50 * 36)
    assert solve_directly(root) < demand_cost - 90 * 63 - 50 * 36 - 100


def test_points_spills_what_a_run_of_river_plant_cannot_turbine(tmp_path):
    inflows = {"InitialVolumetric": 0, "MaxVolumetric": 0, "Inflows": ((TIME,), [2e4, 5e4, 9e4])}
    case = read_root(tmp_path, build_market(VALLEY | inflows), "points=true")
    assert solve_milp(case) == pytest.approx(30 * 100 + 90 * (120 - 36) + 50 * (90 - 63))
    with pytest.raises(InfeasibleError, match="max_volume"):
        read_root(tmp_path, build_market(VALLEY | inflows | {"Inflows": 95_000}), "points=true")


def test_unit_that_has_just_stopped_waits_for_its_minimum_down_time(tmp_path):
    unit = THERMAL | {"InitUpDownTime": 0, "MinDownTime": 2, "StartUpLimit": 80}
    expected = 30 * 100 + 90 * 120 + 10 * 80 + 50 * 10
    assert solve_milp(read_root(tmp_path, build_market(unit))) == pytest.approx(expected)


def test_quadratic_cost_is_linearized_and_recorded(tmp_path):
    case = read_root(tmp_path, build_market(THERMAL | {"QuadTerm": 0.25, "Scale": 2}))
    # Each copy runs where 10 + p / 2 meets the slack's cost, or serves half of the demand.
    outputs = np.array([40, 60, 45])
    expected = 2 * (10 * outputs + outputs**2 / 4).sum() + 30 * 20
    assert solve_milp(case) == pytest.approx(expected, rel=2e-4)
    assert "QuadTerm is linearized" in case.simplifications[0]


def test_infinite_limits_do_not_bind(tmp_path):
    unlimited = dict.fromkeys(("MaxVolumetric", "MaxFlow", "MaxPower", "DeltaRampUp"), np.inf)
    root = build_market(VALLEY | unlimited, THERMAL | {"DeltaRampUp": np.inf})
    expected = solve_directly(build_market(VALLEY | dict.fromkeys(unlimited, 1e6), THERMAL))
    assert solve_milp(read_root(tmp_path, root)) == pytest.approx(expected)


def test_valley_without_open_arcs_keeps_its_constant_future_cost(tmp_path):
    system = {"type": "HydroSystemUnitBlock", "dimensions": {"NumberHydroUnits": 1}}
    system["HydroUnitBlock_0"] = VALLEY | {"MaxFlow": 0}
    system["PolyhedralFunctionBlock"] = {"PolyFunction_lb": -500}
    expected = 30 * 100 + 90 * 120 + 50 * 90 - 500
    assert solve_milp(read_root(tmp_path, build_market(system))) == pytest.approx(expected)


def test_inertia_can_be_ignored(tmp_path):
    root = build_market(THERMAL, dimensions={"NumberInertiaZones": 1}, InertiaDemand=5)
    assert read_root(tmp_path, root).series == ("energy", "inertia")
    assert read_root(tmp_path, root, ignore=["inertia"]).series == ("energy",)


@pytest.mark.parametrize(
    ("unit", "feature"),
    [
        (THERMAL | {"InvestmentCost": 5, "Capacity": 1}, "investment"),
        (BATTERY | {"BatteryInvestmentCost": 5}, "investment"),
        (THERMAL | {"ReferenceSchedule": 0}, "reference-schedules"),
        (THERMAL | {"StartUpCost": ((TIME,), [1, 2, 3])}, "varying-switching-costs"),
        (THERMAL | {"type": "NuclearUnitBlock", "ModulationTime": 3}, "other-blocks"),
        (BATTERY | {"StoringBatteryrho": 0.9}, "unknown-variables"),
        (BATTERY | {"Demand": -1}, "battery-inflows"),
        (BATTERY | {"MaxCRateCharge": 0.5}, "c-rates"),
        (VALLEY | {"UphillFlow": -1}, "uphill-delays"),
        (PUMP | {"DownhillFlow": 1}, "pump-delays"),
    ],
)
def test_unsupported_feature_is_refused_until_ignored(tmp_path, unit, feature):
    root = build_market(unit)
    assert list_refused_features(lambda: read_root(tmp_path, root)) == [feature]
    assert read_root(tmp_path, root, ignore=[feature]).ignored == (feature,)


def test_unsupported_system_features_are_refused_together(tmp_path):
    sizes = {"NumberCarriers": 2, "NumberNodes": 2, "NumberLines": 1, "NumberBranches": 2}
    root = build_root(np.ones((2, 3)), [SLACK], sizes, GeneratorNode=0, ReactivePowerDemand=1)
    features = list_refused_features(lambda: read_root(tmp_path, root))
    assert features == ["carriers", "hyperarcs", "reactive-power"]


def test_obsolete_variables_and_zero_investment_costs_are_accepted(tmp_path):
    unit = THERMAL | {"Inertia": 3, "Pauxiliary": 1, "InvestmentCost": 0}
    root = build_market(unit, NetworkData={})
    assert read_root(tmp_path, root) == read_root(tmp_path, build_market(THERMAL))


@pytest.mark.parametrize(
    ("unit", "message"),
    [
        ({"type": "ThermalUnitBlock"}, "UnitBlock_0: MaxPower is missing"),
        (THERMAL | {"MinPower": np.nan}, "UnitBlock_0: MinPower has an entry that is NaN"),
        (THERMAL | {"MinPower": 90}, 'unit "thermal 0": min_output of 90 is above'),
        (THERMAL | {"dimensions": {"N": 2}, "MinPower": (("N",), [1, 2])}, "MinPower has 2 values"),
        (PUMP | {"MaxFlow": 5}, "arc 0 has flows of both signs"),
        (PUMP | {"EndArc": 3}, "EndArc has the entry 3; expected a whole number from 0 to 2"),
        (BATTERY | {"StoringBatteryRho": 1.2}, "at least StoringBatteryRho"),
    ],
)
def test_invalid_block_is_named(tmp_path, unit, message):
    with pytest.raises(InputError, match=message):
        read_root(tmp_path, build_market(unit))


def test_contradictory_arc_limits_name_the_period(tmp_path):
    root = build_market(VALLEY | {"MinPower": ((TIME,), [0, 70, 0])})
    with pytest.raises(InfeasibleError, match=r"UnitBlock_0: no flow of arc 0 .* period 2"):
        read_root(tmp_path, root)


def test_truncated_file_is_reported(tmp_path):
    path = write_file(tmp_path / "case.nc4", build_market(THERMAL))
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="the file is damaged"):
        read_case(path)


def test_oversized_variable_is_refused_before_it_is_loaded(tmp_path):
    path = write_file(tmp_path / "case.nc4", build_market(THERMAL))
    with netCDF4.Dataset(path, "a") as dataset:
        dataset["Block_0"].createDimension("Huge", 10**10)
        dataset["Block_0"].createVariable("Padding", "f8", ("Huge",), chunksizes=(1000,))
    with pytest.raises(InputError, match="the limit is 50,000,000"):
        read_case(path)


def test_missing_library_gives_the_install_command(tmp_path, monkeypatch):
    path = write_file(tmp_path / "case.nc4", build_market(THERMAL))
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(InputError, match='pip install "netCDF4'):
        read_case(path)
