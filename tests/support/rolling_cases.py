"""Random feasible cases whose optimum depends on foresight, and that optimum from one MILP."""

import warnings

import attrs
import numpy as np

from steadyprice import CaseWarning, InfeasibleError
from steadyprice.case import (
    Balance,
    Budget,
    Case,
    CostCut,
    CostPoint,
    CutSlope,
    Draw,
    FutureCost,
    Horizon,
    Line,
    Mismatch,
    Network,
    OperatingPoint,
    Plant,
    Pump,
    RenewableUnit,
    Reservoir,
    StartupCost,
    StorageUnit,
    ThermalUnit,
    Valley,
)
from steadyprice.formulation.solvers import solve_to_optimality
from steadyprice.recovery import Market


def build_rolling_case(seed, *, convex=True):
    """Return a feasible case, and the lengths in hours of its window and its look-ahead.

    A schedule at perturbed costs is found first. The budgets and the end targets are then set at or
    near its values, so they are often tight.
    """
    random = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        while (case := _sample_valid_case(random, convex)) is None:
            pass
    hours = case.horizon.hours
    return case, hours * int(random.integers(2, 7)), hours * int(random.choice([0, 0, 1, 3]))


def compute_optimum(case):
    market = Market.of(case)
    return market.formulation.cost_of(solve_to_optimality(market.formulation))


def _sample_valid_case(random, convex):
    try:
        case = _sample_case(random, convex)
    except InfeasibleError:
        return None
    market = Market.of(case)
    problem = market.formulation
    perturbed = attrs.evolve(problem, cost=problem.cost * random.uniform(0.3, 3, problem.size))
    if (values := solve_to_optimality(perturbed)) is None:
        return None
    schedules = market.schedules(values)
    units = [_add_end_targets(random, unit, schedules[unit.name]) for unit in case.units]
    supply = sum(market.supply(values, part) for part in range(len(units)))
    budgets = [
        _add_limits(random, budget, -supply[case.series.index(budget.name)], case.horizon)
        if isinstance(budget, Budget)
        else budget
        for budget in case.couplings
    ]
    balances = [balance for balance in case.balances if balance.is_energy]
    return attrs.evolve(case, units=units, couplings=budgets, balances=balances)


def _sample_case(random, convex):
    horizon = Horizon(int(random.integers(8, 21)), float(random.choice([1, 1, 0.5, 2])))
    periods = horizon.periods
    buses = [None] if random.random() < 0.75 else ["a", "b", "c"]
    phases = np.arange(periods) * random.uniform(0.2, 1.2) + random.uniform(0, 6)
    demand = 130 + 60 * np.sin(phases) + random.uniform(-15, 15, periods)
    mismatch = Mismatch(shortage_cost=3000.0) if random.random() < 0.5 else Mismatch()
    balances = [
        Balance("energy" if bus is None else f"energy:{bus}", demand / len(buses), mismatch)
        for bus in buses
    ]
    lines = [
        Line(name=a + b, source=a, target=b, susceptance=10.0, limit=random.uniform(35, 80))
        for a, b in ("ab", "bc", "ca")
    ]

    def sample_bus():
        return buses[random.integers(len(buses))]

    budgets = [
        Budget(name=name, window=random.choice([None, None, 5 * horizon.hours, 8 * horizon.hours]))
        for name in ("co2", "fuel")[: random.integers(3)]
    ]

    def sample_draws():
        names = (budget.name for budget in budgets if random.random() < 0.6)
        return [
            Draw(name, random.uniform(0.3, 1.2) * random.choice([1] * 7 + [-1])) for name in names
        ]

    units = [
        _sample_thermal_unit(random, f"G{index}", convex, draws=sample_draws(), bus=sample_bus())
        for index in range(random.integers(1, 3) if convex else 4)
    ]
    units += [
        RenewableUnit(name="wind", max_output=random.uniform(0, 60, periods), bus=sample_bus()),
        RenewableUnit(
            name="gas",
            max_output=random.uniform(30, 110) if convex else 15.0,
            cost=random.uniform(40, 120, periods),
            draws=sample_draws(),
            bus=sample_bus(),
        ),
    ]
    units += [
        _sample_storage(random, f"S{index}", horizon, budgets, sample_bus())
        for index in range(random.integers(3 if convex else 2))
    ]
    if random.random() < (0.5 if convex else 0.25):
        units.append(_sample_valley(random, horizon, convex, sample_bus()))
    stocks = [d.series for u in units if isinstance(u, Valley) for d in u.draws]
    network = None if buses == [None] else Network(lines=lines)
    # Until its limits are set, a budget needs a minimum so that its balance is an equation.
    budgets = [attrs.evolve(budget, minimum=-1e6) for budget in budgets]
    couplings = [*budgets, _sample_future_cost(random, stocks)] if stocks else budgets
    return Case(
        horizon=horizon, balances=balances, units=units, network=network, couplings=couplings
    )


def _sample_future_cost(random, stocks):
    """Return tangents of a convex quadratic function of the stocks."""
    cuts = []
    for point in random.uniform(0, 0.5, (5, len(stocks))):
        shortfall = 1.2 - point.sum()
        slopes = [CutSlope(name, 2e4 * shortfall) for name in stocks]
        cuts.append(CostCut(1e4 * shortfall**2 + 2e4 * shortfall * point.sum(), slopes))
    return FutureCost(name="future", cuts=cuts)


def _sample_thermal_unit(random, name, convex, **fields):
    capacity = random.uniform(60, 130) if convex else random.uniform(45, 90)
    minimum = capacity * (random.uniform(0, 0.2) if convex else random.uniform(0.3, 0.6))
    outputs = np.linspace(minimum, capacity, 3)
    slopes = np.sort(random.uniform(10, 70, 2))
    costs = np.cumsum([minimum * slopes[0] + random.uniform(0, 200), *(np.diff(outputs) * slopes)])
    ramp = (
        random.uniform(0.08 if convex else 0.3, 0.6) * capacity if random.random() < 0.7 else None
    )
    if convex:
        fields |= {"forced": True, "initial_on": True, "initial_output": float(outputs[1])}
    else:
        fields |= {
            "min_up": int(random.integers(1, 7)),
            "min_down": int(random.integers(1, 7)),
            "startup_costs": [StartupCost(0.0, random.uniform(0, 900))],
            "initial_on": bool(random.integers(2)),
        }
    return ThermalUnit(
        name=name,
        min_output=minimum,
        max_output=capacity,
        cost_curve=list(map(CostPoint, outputs, costs, strict=True)),
        ramp_up=ramp,
        ramp_down=ramp,
        **fields,
    )


def _sample_storage(random, name, horizon, budgets, bus):
    """Return a battery, a reservoir with inflow, or a fuel stock that cannot be refilled."""
    kind = random.choice(["battery", "battery", "dam", "stock"])
    power = random.uniform(15, 50)
    size = power * horizon.hours * random.uniform(2, 10)
    fields = {"max_charge": 0.0, "initial_level": size * random.uniform(0.2, 0.9)}
    if kind == "battery":
        fields |= {"max_charge": power * random.uniform(0.3, 1), "cyclic": random.random() < 0.4}
        fields |= {"charge_efficiency": 0.9, "standing_loss": random.choice([0, 0.02])}
    elif kind == "dam":
        fields["inflow"] = random.uniform(0, 2 * power, horizon.periods) * random.integers(
            2, size=horizon.periods
        )
    elif budgets:
        fields["draws"] = [Draw(budgets[0].name, 0.7, of="depletion")]
    if random.random() < 0.4:
        ramps = ["charge_ramp_up", "charge_ramp_down", "discharge_ramp_up", "discharge_ramp_down"]
        fields |= dict.fromkeys(ramps, power * random.uniform(0.2, 0.6))
    return StorageUnit(name=name, max_level=size, max_discharge=power, bus=bus, **fields)


def _sample_valley(random, horizon, convex, bus):
    reservoirs = []
    for name, downstream in (("upper", "lower"), ("lower", None)):
        size = 0.0036 * 20 * horizon.hours * random.uniform(2, 8)
        reservoirs.append(
            Reservoir(
                name=name,
                initial_volume=size * random.uniform(0.2, 0.9),
                max_volume=size,
                inflow=random.uniform(0, 12, horizon.periods),
                downstream=downstream,
                delay=horizon.hours * random.choice([0, 1, 1.5, 3, 5]) if downstream else 0.0,
                water_value=random.choice([0, 5000]),
                min_release=random.choice([0, 0, 2]),
                max_spill=random.choice([None, 10.0]),
            )
        )
    points = [OperatingPoint(10, 14), OperatingPoint(20, 25)]
    if convex:
        points.insert(0, OperatingPoint(0, 0))
    fields = {"continuous": convex, "bus": bus}
    plants = [
        Plant(name=name, reservoir=name, points=points, ramp_up=ramp, ramp_down=ramp, **fields)
        for name in ("upper", "lower")
        for ramp in [random.choice([None, 6.0]) if convex else None]
    ]
    pumps = []
    if random.random() < 0.3:
        pump_points = [OperatingPoint(0, 0)] * convex + [OperatingPoint(10, 18)]
        fields |= {"source": "lower", "exclusive": False}
        pumps.append(Pump(name="pump", reservoir="upper", points=pump_points, **fields))
    draws = []
    if convex and random.random() < 0.3:
        reservoirs[0] = attrs.evolve(reservoirs[0], cyclic=True)
    elif convex and random.random() < 0.4:
        draws = [Draw(f"stock {r.name}", 1.0, of=f"depletion:{r.name}") for r in reservoirs]
    return Valley(name="river", reservoirs=reservoirs, plants=plants, pumps=pumps, draws=draws)


def _add_end_targets(random, unit, schedule):
    if isinstance(unit, StorageUnit) and random.random() < 0.5:
        level = float(np.clip(schedule["level"][-1], 0, unit.max_level))
        return attrs.evolve(unit, end_min_level=level, end_max_level=random.choice([None, level]))
    if isinstance(unit, Valley) and random.random() < 0.5:
        reservoirs = [
            attrs.evolve(r, end_min_volume=0.99 * max(schedule[f"volume:{r.name}"][-1], 0.0))
            for r in unit.reservoirs
        ]
        return attrs.evolve(unit, reservoirs=reservoirs)
    return unit


def _add_limits(random, budget, usage, horizon):
    """Return a budget with a limit, a minimum or both, which are hard or soft."""
    totals = budget.totals(usage, horizon)
    margins = np.abs(totals) * random.choice([0, 0.02, 0.3])
    penalty = random.choice([None, None, random.uniform(5, 60)])
    shift = 0.0 if penalty is None else np.abs(totals) * random.uniform(-0.3, 0.3)
    kind = random.choice(["limit", "limit", "minimum", "both"])
    return attrs.evolve(
        budget,
        limit=None if kind == "minimum" else totals + margins + shift,
        minimum=None if kind == "limit" else totals - margins + shift,
        penalty=penalty,
    )
