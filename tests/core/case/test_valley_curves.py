"""Continuous plants and pumps, which interpolate their operating points."""

import itertools
import math

import numpy as np
import pytest
from attrs import evolve
from scipy.optimize import linprog

from steadyprice import InputError, read_case, write_case
from steadyprice.case import Horizon, OperatingPoint, Plant, Pump, Reservoir, Valley
from support.hydro import build_single_unit_case, sample_prices, sample_valley, solve_unit

CURVE = [OperatingPoint(10, 12), OperatingPoint(20, 22), OperatingPoint(30, 28)]
FROM_ZERO = [OperatingPoint(0, 0), *CURVE]
HM3 = 0.0036


def build_valley(points=CURVE, water=1000.0, pumps=(), release=0.0, **fields):
    """The volume is in hours of 1 m³/s, with a water value of 10 for each."""
    lake = Reservoir(
        name="lake",
        initial_volume=water * HM3,
        max_volume=9,
        water_value=10 / HM3,
        min_release=release,
    )
    plant = Plant(name="plant", reservoir="lake", points=points, continuous=True, **fields)
    return Valley(name="v", reservoirs=[lake], plants=[plant], pumps=pumps)


def solve_by_enumeration(valley, prices):
    """Solve an LP for each on/off sequence, with variables for flow, power and spill."""
    (lake,) = valley.reservoirs
    (plant,) = valley.plants
    periods = len(prices)
    flow, power = np.array([(point.flow, point.power) for point in plant.points]).T
    q, p, s = np.split(np.eye(3 * periods), 3)
    rise = np.diff(q, axis=0, prepend=0)
    past = plant.initial_flow * np.eye(periods)[0]
    best = math.inf
    for on in map(np.array, itertools.product([0, 1], repeat=periods)):
        switches = np.flatnonzero(np.diff(on, prepend=plant.initial_flow > 0))
        if (np.diff(switches) < plant.min_hold).any():
            continue
        rows = [(rise, plant.ramp_up + past), (-rise, plant.ramp_down - past)]
        rows += [((q + s).sum(axis=0)[None], [lake.initial_volume / HM3])]
        rows += [(-q - s, np.full(periods, -lake.min_release)), (-q, -np.array(plant.min_flow))]
        rows += [(q, on * np.minimum(plant.max_flow, flow[-1])), (-q, -on * flow[0])]
        for slope, x, y in zip(np.diff(power) / np.diff(flow), flow, power, strict=False):
            rows.append((p - slope * q, on * (y - slope * x)))
        matrix, limits = map(np.concatenate, zip(*rows, strict=True))
        solution = linprog(10 * (q + s).sum(axis=0) - prices @ p, matrix, limits)
        best = min(best, solution.fun if solution.success else math.inf)
    return best


@pytest.mark.parametrize("seed", range(16))
def test_continuous_plant_matches_enumeration(seed):
    random = np.random.default_rng(seed)
    horizon = Horizon(4)
    valley = build_valley(
        FROM_ZERO if seed % 4 == 0 else CURVE,
        water=random.uniform(15, 90),
        release=random.choice([0.0, 3.0, 13.0]),
        min_flow=random.choice([0.0, 0.0, 0.0, 4.0, 14.0], 4),
        max_flow=random.choice([7.0, 17.0, 26.0, 40.0], 4, p=[0.1, 0.2, 0.3, 0.4]),
        ramp_up=random.uniform(11, 25),
        ramp_down=random.uniform(11, 25),
        min_hold=seed % 4,
        initial_flow=random.choice([0.0, 14.0]),
    )
    prices = random.uniform(2, 25, 4)
    optimum = solve_unit(valley, horizon, prices)
    assert (math.inf if optimum is None else optimum[0]) == pytest.approx(
        solve_by_enumeration(valley, prices)
    )


@pytest.mark.parametrize("relax", [False, True])
def test_continuous_cascades_pass_the_audit(relax):
    def make_continuous(station, from_zero):
        if not from_zero:
            return evolve(station, continuous=True)
        points = [OperatingPoint(0, 0), station.points[-1]]
        return evolve(station, continuous=True, points=points, min_hold=0)

    checked_count = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        horizon = Horizon(6, 0.5)
        valley = sample_valley(random, horizon, [2, 2], pump=True)
        plants = [make_continuous(valley.plants[0], seed % 2), valley.plants[1]]
        valley = evolve(
            valley, plants=plants, pumps=[make_continuous(*valley.pumps, seed % 3)], relax=relax
        )
        if optimum := solve_unit(valley, horizon, sample_prices(random, valley, horizon)):
            audit = valley.audit(optimum[3], horizon)
            assert (audit.violations, audit.cost) == ((), pytest.approx(optimum[1], abs=1e-5))
            checked_count += 1
    assert checked_count >= 8


def test_power_follows_the_curve_and_flow_below_the_first_point_is_rejected():
    horizon = Horizon(1)
    schedule = solve_unit(build_valley(water=25), horizon, [50])[3]
    assert [*schedule["flow:plant"], *schedule["power"]] == pytest.approx([25, 25])
    assert solve_unit(build_valley(water=5), horizon, [50])[3]["power"] == pytest.approx(0)
    low_flow = solve_unit(evolve(build_valley(water=5), relax=True), horizon, [50])[3]
    (violation,) = build_valley(water=5).audit(low_flow, horizon).violations
    assert "neither stopped nor running" in violation


def test_curve_from_zero_is_an_lp_without_an_exclusive_pump():
    pump = Pump(name="pump", reservoir="lake", points=FROM_ZERO[:2], continuous=True)
    for pumps, binaries in (([], 0), ([evolve(pump, exclusive=False)], 0), ([pump], 2)):
        assert build_valley(FROM_ZERO, pumps=pumps).formulate(Horizon(1)).integer.sum() == binaries


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (
            {"points": [*CURVE, OperatingPoint(40, 40)]},
            "concave curve, but the point at 30 m³/s lies 3 MW",
        ),
        ({"points": CURVE[::-1]}, "flows that rise"),
        ({"points": FROM_ZERO[:1]}, "one above zero"),
        ({"points": [OperatingPoint(0, 3), *CURVE]}, "3 MW at no flow"),
        ({"points": FROM_ZERO, "min_hold": 2}, "no start or stop to hold"),
        ({"initial_flow": 4}, "is 4; expected one of the flows 0, or 10 to 30"),
        ({"min_flow": 2, "max_flow": 8}, "allow none of the flows"),
        ({"min_flow": 31}, "allow none of the flows"),
    ],
)
def test_invalid_curve_is_rejected(fields, message):
    with pytest.raises(InputError, match=message):
        build_single_unit_case(build_valley(**fields), Horizon(2))


@pytest.mark.parametrize("name", ["case.json", "tables"])
def test_continuous_plant_round_trips_through_files(tmp_path, name):
    case = build_single_unit_case(build_valley(FROM_ZERO, initial_flow=14), Horizon(2))
    write_case(case, tmp_path / name)
    assert read_case(tmp_path / name).units == case.units
