"""The repair of penalized shortfalls, against enumeration of all single-unit moves."""

import itertools

import numpy as np
import pytest

from steadyprice import Pipeline, check, solve
from steadyprice.case import Balance, Case, Horizon, Line, Mismatch, Network, StartupCost
from steadyprice.recovery import PooledMarket
from steadyprice_auglag import shortfalls
from support.recovery import make_thermal_unit

PERIOD_COUNT = 7
UNIT_COUNT = 5
QUICK_RECOVERY = "augmented-lagrangian:polish=false,lp_prices=false,gap=0.5"


def make_random_case(kind, seed):
    """Return a market whose `kind` of constraint (energy, reserve or flow) has a penalty."""
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(20, 80, UNIT_COUNT).round()
    bus = {"bus": "city"} if kind == "flow" else {}
    units = [
        make_thermal_unit(
            f"G{index}",
            0.4 * size,
            size,
            rng.uniform(100, 600),
            rng.uniform(15, 40),
            min_up=int(rng.integers(1, 4)),
            startup_costs=[StartupCost(0, rng.uniform(0, 800))],
            **bus,
        )
        for index, size in enumerate(sizes)
    ]
    demand = (rng.uniform(0.3, 0.8, PERIOD_COUNT) * sizes.sum()).round()
    penalty = rng.choice([60.0, 150.0, 1000.0])
    mismatch = Mismatch(shortage_cost=penalty)
    network = None
    if kind == "energy":
        balances = [Balance("energy", demand, mismatch)]
    elif kind == "reserve":
        balances = [Balance("energy", demand), Balance("reserve", 0.15 * demand, mismatch)]
    else:
        balances = [Balance("energy:remote", 0.0), Balance("energy:city", demand)]
        units.append(make_thermal_unit("remote", 0, 500, 0, 10, bus="remote"))
        line = Line(
            name="tie",
            source="remote",
            target="city",
            susceptance=1,
            limit=30,
            overload_cost=penalty,
        )
        network = Network(lines=[line])
    return Case(horizon=Horizon(PERIOD_COUNT), balances=balances, units=units, network=network)


def compute_penalty_cost(market, values):
    """Return the cost of the mismatch and the overload in a dispatch of `market`."""
    case = market.case
    if case.network is not None:
        [line] = case.network.lines
        return line.overload_cost * (market.flows(values)["tie"] - line.limit).clip(0).sum()
    parts = range(len(case.units), len(case.units) + len(case.balances))
    return sum(market.parts[part].cost_of(values[market.columns(part)]) for part in parts)


def find_cheaper_repair(case, schedule):
    """Return a (unit, first period, last period) to commit for less penalty and less total cost."""
    market = PooledMarket.of(case)
    price_guess = np.zeros(case.demand.shape)
    commitments = [schedule.units[unit.name]["on"].round().astype(np.int32) for unit in case.units]
    current = market.dispatch(commitments, price_guess)
    assert current.objective == pytest.approx(schedule.objective)
    penalty_cost = compute_penalty_cost(market, current.values)
    if penalty_cost < 1e-4:
        return None
    runs = itertools.combinations_with_replacement(range(PERIOD_COUNT), 2)
    for unit, (first, last) in itertools.product(range(UNIT_COUNT), runs):
        if commitments[unit][[first, last]].any():
            continue
        changed = [commitment.copy() for commitment in commitments]
        changed[unit][first : last + 1] = 1
        dispatch = market.dispatch(changed, price_guess)
        if (
            dispatch is not None
            and dispatch.objective < (1 - 1e-5) * current.objective
            and compute_penalty_cost(market, dispatch.values) < penalty_cost - 1e-4
        ):
            return unit, first, last
    return None


def recover_quickly(case):
    result = solve(case, Pipeline(recovery=QUICK_RECOVERY, workers=1))
    assert check(case, result)
    return result.schedule


@pytest.mark.parametrize(
    ("kind", "seed"), [("energy", 1), ("energy", 3), ("reserve", 1), ("flow", 1), ("flow", 5)]
)
def test_repair_leaves_no_shortfall_that_one_commitment_removes(monkeypatch, kind, seed):
    """Each batch has one unit, so the result does not rely on a joint MILP of the whole case."""
    case = make_random_case(kind, seed)
    monkeypatch.setattr(shortfalls, "BATCH_INTEGER_COUNT", 1)
    assert find_cheaper_repair(case, recover_quickly(case)) is None
    monkeypatch.setattr(shortfalls.ShortfallRepair, "is_needed", False)
    assert find_cheaper_repair(case, recover_quickly(case)) is not None


def test_repair_does_not_search_without_shortfall(monkeypatch):
    monkeypatch.delattr(shortfalls.ShortfallRepair, "_select_units")
    schedule = recover_quickly(make_random_case("reserve", 2))
    assert list(schedule.costs) == ["generation"]
    assert schedule.gap > shortfalls.OBJECTIVE_REL_TOL


def test_repair_solves_no_milp_for_unavoidable_shortfall(monkeypatch):
    """Both units run in period 1. Only in period 2 is there a choice, and a duality gap."""
    monkeypatch.delattr(shortfalls, "build_sub_mips")
    units = [make_thermal_unit("base", 0, 100, 0, 10), make_thermal_unit("peak", 30, 90, 900, 20)]
    balances = [Balance("energy", (200, 105), Mismatch(shortage_cost=3000))]
    schedule = recover_quickly(Case(horizon=Horizon(2), balances=balances, units=units))
    assert schedule.mismatch["energy"] == pytest.approx([10, 0])
    assert schedule.gap > shortfalls.OBJECTIVE_REL_TOL
