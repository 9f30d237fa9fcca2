"""A valley's MILP against brute force, and against the audit."""

import itertools
import math

import attrs
import numpy as np
import pytest
from scipy.optimize import linprog

from steadyprice import InfeasibleError
from steadyprice.case import Horizon, OperatingPoint, Plant, Pump, Reservoir, Valley
from support.hydro import build_single_unit_case, sample_prices, sample_valley, solve_unit


def enumerate_sequences(station, horizon):
    """Every sequence of operating points that meets the station's constraints."""
    for points in itertools.product(
        [OperatingPoint(0, 0), *station.points], repeat=horizon.periods
    ):
        flows = [point.flow for point in points]
        if meets_flow_limits(station, flows, horizon) and meets_dwell_time(station, flows, horizon):
            yield points


def meets_flow_limits(station, flows, horizon):
    past = [] if station.initial_flow is None else [station.initial_flow]
    rises = np.diff(past + flows) / horizon.hours
    return (
        all(horizon.spread(station.min_flow) <= flows)
        and all(horizon.spread(station.max_flow) >= flows)
        and all(rises <= (station.ramp_up or math.inf))
        and all(-rises <= (station.ramp_down or math.inf))
    )


def meets_dwell_time(station, flows, horizon):
    has_initial_state = station.initial_flow is not None
    current = station.initial_flow if has_initial_state else flows[0]
    dwell_hours = (
        station.initial_hours
        if has_initial_state and station.initial_hours is not None
        else math.inf
    )
    for flow in flows:
        if flow != current:
            if dwell_hours < station.min_hold:
                return False
            current = flow
            dwell_hours = 0.0
        dwell_hours += horizon.hours
    return True


def build_delay_matrix(delay, horizon):
    """The share of each period's release (column) that arrives in each period (row)."""
    periods = np.arange(horizon.periods)
    return np.clip(1 - np.abs(periods[:, None] - periods - delay / horizon.hours), 0, 1)


def compute_water_cost(valley, flows, horizon):
    """The least cost of the water, over all spills and canal flows; infinite if there are none."""
    periods = horizon.periods
    hm3 = 0.0036 * horizon.hours
    arcs = [*valley.reservoirs, *valley.canals]
    value = {None: 0.0} | {reservoir.name: reservoir.water_value for reservoir in valley.reservoirs}
    # Each flow is an affine map of the unknowns: a matrix whose last column is the constant.
    unknowns = np.split(np.eye(len(arcs) * periods, len(arcs) * periods + 1), len(arcs))
    one = np.eye(len(arcs) * periods + 1)[-1]
    gains = {name: np.zeros_like(unknowns[0]) for name in value}
    cost = 0 * one
    bounds = []
    negative = []
    for arc, flow in zip(arcs, unknowns, strict=True):
        if isinstance(arc, Reservoir):
            origin = arc.name
            limit = arc.max_spill
            turbined = [flows[p.name] for p in valley.plants if p.reservoir == origin]
            flow = flow + np.outer(sum(turbined, np.zeros(periods)), one)
            negative.append(np.outer(horizon.spread(arc.min_release), one) - flow)
            gains[origin] += np.outer(arc.inflow, one)
        else:
            origin = arc.reservoir
            limit = arc.max_flow
        arrivals = build_delay_matrix(arc.delay, horizon)
        earlier = horizon.spread(arc.in_transit) * (1 - arrivals.sum(axis=1))
        gains[origin] -= flow
        gains[arc.downstream] += arrivals @ flow + np.outer(earlier, one)
        cost += hm3 * (value[origin] - value[arc.downstream]) * flow.sum(axis=0)
        bounds += [(0, limit)] * periods
    for pump in valley.pumps:
        gains[pump.source] -= np.outer(flows[pump.name], one)
        gains[pump.reservoir] += np.outer(flows[pump.name], one)
        cost += hm3 * (value[pump.source] - value[pump.reservoir]) * flows[pump.name].sum() * one
    for reservoir in valley.reservoirs:
        low = horizon.spread(reservoir.min_volume)
        high = horizon.spread(reservoir.max_volume)
        low[-1] = max(low[-1], reservoir.end_min_volume or 0)
        high[-1] = min(high[-1], reservoir.end_max_volume or math.inf)
        stored = gains[reservoir.name].cumsum(axis=0)
        negative.append(np.outer((low - reservoir.initial_volume) / hm3, one) - stored)
        negative.append(stored - np.outer((high - reservoir.initial_volume) / hm3, one))
    rows = np.vstack(negative)
    solution = linprog(cost[:-1], rows[:, :-1], -rows[:, -1], bounds=bounds)
    return solution.fun + cost[-1] if solution.success else math.inf


def solve_by_brute_force(valley, horizon, prices):
    price = dict(zip(valley.ports, prices, strict=True))
    best = math.inf
    for choice in itertools.product(
        *(enumerate_sequences(station_flows, horizon) for station_flows in valley.stations)
    ):
        flows = {}
        revenue = 0.0
        for station, points in zip(valley.stations, choice, strict=True):
            flows[station.name], power, reserve = np.array([attrs.astuple(p) for p in points]).T
            sign = -1 if isinstance(station, Pump) else 1
            revenue += sign * price[f"energy:{station.bus}"] @ power
            revenue += np.sum(price.get("reserve", 0) * reserve)
        conflicts = (
            pump.exclusive and (flows[pump.name] * flows[plant.name]).any()
            for pump, plant in itertools.product(valley.pumps, valley.plants)
            if pump.reservoir == plant.reservoir
        )
        if not any(conflicts):
            best = min(best, compute_water_cost(valley, flows, horizon) - horizon.hours * revenue)
    return best


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize(
    ("periods", "points", "pump"), [(4, [2], False), (3, [1, 1], False), (3, [1, 0], True)]
)
def test_valley_milp_matches_brute_force(seed, periods, points, pump):
    random = np.random.default_rng([seed, periods, pump])
    horizon = Horizon(periods, random.choice([0.5, 1.0]))
    valley = sample_valley(random, horizon, points, pump)
    prices = sample_prices(random, valley, horizon)
    optimum = solve_unit(valley, horizon, prices)
    expected = solve_by_brute_force(valley, horizon, prices)
    assert (math.inf if optimum is None else optimum[0]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("relax", [False, True])
def test_valley_optima_pass_the_audit_at_the_same_cost(relax):
    checked_count = 0
    for seed in range(40):
        random = np.random.default_rng(seed)
        horizon = Horizon(6, 0.5)
        valley = attrs.evolve(sample_valley(random, horizon, [3, 0, 2], seed % 2), relax=relax)
        if optimum := solve_unit(valley, horizon, sample_prices(random, valley, horizon)):
            _, cost, outputs, schedule = optimum
            audit = valley.audit(schedule, horizon)
            assert audit.violations == ()
            assert audit.cost == pytest.approx(cost, abs=1e-5)
            assert audit.outputs == pytest.approx(outputs, abs=1e-6)
            offers = valley.offers(horizon)
            assert all(schedule["power"] <= np.sum([offer.most for offer in offers], axis=0) + 1e-6)
            assert all(
                schedule["power"] >= np.sum([offer.least for offer in offers], axis=0) - 1e-6
            )
            checked_count += 1
    assert checked_count >= 15


def test_valley_is_rejected_only_if_its_relaxation_is_infeasible():
    rejected_count = []
    for seed in range(60):
        random = np.random.default_rng(seed)
        horizon = Horizon(5, 1.0)
        valley = attrs.evolve(sample_valley(random, horizon, [2, 1], seed % 2), relax=True)
        try:
            build_single_unit_case(valley, horizon)
        except InfeasibleError:
            rejected_count.append(
                solve_unit(valley, horizon, sample_prices(random, valley, horizon))
            )
    assert rejected_count
    assert rejected_count == [None] * len(rejected_count)


def test_relaxed_valley_runs_between_points():
    # 0.054 hm³ is 15 m³/s for an hour, and is worth 54; the only points take 10 or 20 m³/s.
    lake = Reservoir(name="lake", initial_volume=0.054, max_volume=1, water_value=1000)
    points = [OperatingPoint(10, 10), OperatingPoint(20, 20)]
    plant = Plant(name="plant", reservoir="lake", points=points)
    valley = Valley(name="v", reservoirs=[lake], plants=[plant])
    assert solve_unit(valley, Horizon(1), [50])[0] == pytest.approx(36 - 500)
    relaxed = attrs.evolve(valley, relax=True)
    assert not relaxed.formulate(Horizon(1)).integer.any()
    assert solve_unit(relaxed, Horizon(1), [50])[0] == pytest.approx(54 - 750)
