"""Random valleys and storage units, and a direct solve of one unit's subproblem."""

import attrs
import numpy as np

from steadyprice.case import (
    Balance,
    Canal,
    Case,
    OperatingPoint,
    Plant,
    Pump,
    Reservoir,
    StorageUnit,
    Valley,
)
from steadyprice.formulation import load_highs


def build_single_unit_case(unit, horizon):
    return Case(horizon=horizon, balances=[Balance(port, 0) for port in unit.ports], units=[unit])


def solve_unit(unit, horizon, prices):
    """(cost less revenue, cost, outputs, schedule) at the formulation's optimum, or None."""
    problem = unit.formulate(horizon)
    revenue = horizon.hours * np.ravel(prices) @ problem.outputs
    solver = load_highs(attrs.evolve(problem, cost=problem.cost - revenue))
    solver.setOptionValue("mip_rel_gap", 0.0)
    solver.setOptionValue("mip_feasibility_tolerance", 1e-9)
    solver.run()
    if solver.modelStatusToString(solver.getModelStatus()) == "Infeasible":
        return None
    values = np.array(solver.getSolution().col_value)
    cost = problem.cost_of(values)
    outputs = problem.outputs @ values
    outputs = outputs.reshape(-1, horizon.periods)
    return cost - revenue @ values, cost, outputs, problem.schedule_of(values)


def sample_prices(random, unit, horizon):
    return random.uniform(-20, 100, (len(unit.ports), horizon.periods))


def choose_randomly(random, value, default=None, chance=0.4):
    return value if random.random() < chance else default


def sample_station(random, kind, horizon, count, **fields):
    flows = np.cumsum(random.integers(5, 15, count)).astype(float)
    powers = flows * random.uniform(0.7, 1.3, count)
    points = [
        OperatingPoint(flow, power, choose_randomly(random, 0.3 * power, 0.0))
        for flow, power in zip(flows, powers, strict=True)
    ]
    must_run = flows[0] * (random.random(horizon.periods) < 0.3)
    outage = np.where(random.random(horizon.periods) < 0.3, flows[0], flows[-1])
    return kind(
        points=points,
        min_flow=choose_randomly(random, must_run, 0.0, chance=0.2),
        max_flow=choose_randomly(random, outage),
        ramp_up=choose_randomly(random, random.uniform(14, 22) / horizon.hours),
        ramp_down=choose_randomly(random, random.uniform(14, 22) / horizon.hours),
        min_hold=random.choice([0, 1, 1.5, 2, 3, 9]) * horizon.hours,
        initial_flow=choose_randomly(random, random.choice([0.0, *flows]), chance=0.7),
        initial_hours=choose_randomly(random, random.choice([0.5, 1, 2]) * horizon.hours),
        bus=random.choice(["east", "west"]).item(),
        **fields,
    )


def sample_valley(random, horizon, points, pump):
    """A chain with one reservoir for each entry of `points`. Some have no feasible schedule."""
    names = [f"r{index}" for index in range(len(points))]
    step = 0.036 * horizon.hours  # hm³ that 10 m³/s carry in a period.
    reservoirs = []
    plants = []
    for name, downstream, count in zip(names, [*names[1:], None], points, strict=True):
        floor = random.choice([0, 40_000])
        capacity = random.uniform(1, 6) * step
        initial = floor + random.uniform(0.2, 1) * capacity
        reservoirs.append(
            Reservoir(
                name=name,
                initial_volume=initial,
                min_volume=floor,
                max_volume=floor + capacity * random.uniform(0.8, 1, horizon.periods),
                end_min_volume=choose_randomly(random, floor + 0.4 * capacity),
                end_max_volume=choose_randomly(random, floor + 0.7 * capacity),
                inflow=random.uniform(0, 14, horizon.periods),
                water_value=random.uniform(0, 20_000),
                min_release=choose_randomly(random, random.uniform(0, 9, horizon.periods), 0.0),
                max_spill=choose_randomly(random, random.uniform(9, 20)),
                downstream=downstream,
                delay=random.choice([0, 0.4, 1, 1.75, 12]) * horizon.hours,
                in_transit=random.uniform(0, 8, horizon.periods),
            )
        )
        if count:
            plants.append(sample_station(random, Plant, horizon, count, name=name, reservoir=name))
    lift = {"name": "pump", "reservoir": names[0], "exclusive": bool(random.random() < 0.7)}
    source = choose_randomly(random, names[-1], chance=0.8) if len(names) > 1 else None
    pumps = [sample_station(random, Pump, horizon, 1, source=source, **lift)] if pump else []
    canal = Canal(
        name="canal",
        reservoir=names[0],
        downstream=source,
        max_flow=4,
        delay=1.5 * horizon.hours,
        in_transit=2,
    )
    canals = choose_randomly(random, [canal], [])
    return Valley(name="v", reservoirs=reservoirs, plants=plants, pumps=pumps, canals=canals)


def sample_storage(random, horizon):
    def sample_profile(low, high):
        return random.uniform(low, high, horizon.periods)

    ramps = {
        f"{side}_ramp_{direction}": choose_randomly(random, random.uniform(2, 9))
        for side in ("charge", "discharge")
        for direction in ("up", "down")
    }
    flags = (random.random(horizon.periods) < 0.5).tolist()
    return StorageUnit(
        name="s",
        max_level=sample_profile(15, 20),
        min_level=sample_profile(0, 3),
        initial_level=random.uniform(3, 15),
        cyclic=bool(random.random() < 0.3),
        end_min_level=choose_randomly(random, 8.0),
        end_max_level=choose_randomly(random, 10.0),
        max_charge=sample_profile(5, 9),
        max_discharge=sample_profile(5, 9),
        min_charge=choose_randomly(random, sample_profile(0, 4), 0.0),
        min_discharge=choose_randomly(random, 3.0, 0.0),
        min_power=choose_randomly(random, -4.0),
        max_power=choose_randomly(random, sample_profile(3, 6)),
        exclusive=(False, True, flags)[random.integers(3)],
        charge_efficiency=sample_profile(0.7, 1),
        discharge_efficiency=sample_profile(0.7, 1),
        standing_loss=sample_profile(0, 0.1),
        inflow=choose_randomly(random, sample_profile(-1, 6), 0.0),
        charge_cost=sample_profile(-3, 3),
        discharge_cost=sample_profile(-3, 3),
        spill_cost=sample_profile(0, 5),
        holding_cost=sample_profile(0, 1),
        initial_charge=choose_randomly(random, 2.0),
        initial_discharge=choose_randomly(random, 2.0),
        **ramps,
    )
