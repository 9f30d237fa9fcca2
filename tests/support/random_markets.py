"""Random markets with contingencies, nested reserves and budgets."""

from attrs import evolve

from steadyprice.case import (
    Balance,
    Budget,
    Draw,
    Mismatch,
    Nesting,
    Outage,
    ReserveOffer,
    StartupCost,
    ThermalUnit,
)
from support.markets import build_random_market

RESERVE_DIRECTIONS = {"fast": "up", "slow": "up", "zone": "up", "down": "down"}


def build_market(rng, seed):
    bus_count = int(rng.choice([1, 1, 3, 4]))
    case = build_random_market(
        seed,
        buses=bus_count,
        periods=int(rng.integers(1, 6 if bus_count == 1 else 5)),
        limit_factor=1.5,
    )
    reserves = [build_reserve(rng, name, case) for name in ("reserve", *RESERVE_DIRECTIONS)]
    budgets = [build_budget(rng, name, case) for name in ("co2", "gas") if rng.random() < 0.5]
    targets = {"fast": ["slow"], "zone": ["slow", "reserve"]}
    nestings = [
        Nesting(name=name, counts_toward=targets[name]) for name in targets if rng.random() < 0.6
    ]
    units = [
        randomize_unit(rng, unit, budgets) if isinstance(unit, ThermalUnit) else unit
        for unit in case.units
    ]
    energy_balances = case.balances[:bus_count]
    if rng.random() < 0.3:
        energy_balances = [evolve(balance, mismatch=Mismatch()) for balance in energy_balances]
    network = case.network
    if network is not None:
        lost_lines = [line.name for line in network.lines if rng.random() < 0.4]
        network = evolve(network, outages=[Outage(name=name, line=name) for name in lost_lines])
    return evolve(
        case,
        balances=[*energy_balances, *reserves],
        units=units,
        network=network,
        couplings=[*nestings, *budgets],
    )


def build_reserve(rng, name, case):
    """Return a reserve whose demand is zero in no, some or all periods."""
    periods = case.horizon.periods
    has_demand = rng.random(periods) < rng.choice([0, 0.5, 1])
    mismatch = Mismatch(shortage_cost=300 if rng.random() < 0.5 else None)
    return Balance(name, 10 ** rng.uniform(-1, 1.3, periods) * has_demand, mismatch)


def build_budget(rng, name, case):
    horizon = case.horizon
    window_length = int(rng.integers(1, horizon.periods + 1))
    window_energy = case.demand.sum(axis=0).mean() * window_length * horizon.hours
    return Budget(
        name=name,
        limit=rng.uniform(0.15, 0.5) * window_energy,
        window=window_length * horizon.hours,
        penalty=rng.uniform(20, 200) if rng.random() < 0.4 else None,
    )


def randomize_unit(rng, unit, budgets):
    offers = [
        ReserveOffer(
            series=name,
            direction=direction,
            limit=rng.uniform(3, 30) if rng.random() < 0.5 else None,
            price=rng.uniform(0, 8) if rng.random() < 0.4 else 0,
        )
        for name, direction in RESERVE_DIRECTIONS.items()
        if rng.random() < 0.7
    ]
    return evolve(
        unit,
        reserves=offers,
        draws=[Draw(budget.name, rng.uniform(0.1, 1)) for budget in budgets if rng.random() < 0.8],
        startup_costs=[StartupCost(0, rng.uniform(0, 500))],
        min_up=int(rng.integers(0, 3)),
    )
