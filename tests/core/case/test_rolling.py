"""The concatenated window schedules of a unit are feasible over the full horizon."""

import attrs
import numpy as np
import pytest

from steadyprice import InfeasibleError, InputError
from steadyprice.case import (
    Balance,
    Budget,
    Case,
    Draw,
    DrawPoint,
    FlexibleDemand,
    Horizon,
    RenewableUnit,
    ReserveOffer,
    Span,
    StorageUnit,
)
from steadyprice.case.rolling import build_window_case
from steadyprice.case.units.thermal.envelope import formulate_envelope, has_envelope
from steadyprice.formulation.problem import subtract_revenue
from steadyprice.formulation.solvers import compute_optimal_cost
from support.hydro import sample_storage, sample_valley, solve_unit
from support.markets import build_thermal_unit
from support.rolling import roll_unit
from support.thermal import generate_problem


def sample_unit(kind, seed):
    random = np.random.default_rng(seed)
    horizon = Horizon(6, (1.0, 0.5)[seed % 2])
    if kind == "thermal":
        problem = generate_problem(seed, 6, offers=seed % 3 == 0)
        return problem.unit, problem.horizon
    if kind == "storage":
        return sample_storage(random, horizon), horizon
    return sample_valley(random, horizon, [2, 1], pump=seed % 3 == 0), horizon


@pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")
@pytest.mark.parametrize(("kind", "count"), [("thermal", 60), ("storage", 30), ("valley", 20)])
def test_concatenated_windows_pass_the_audit(kind, count):
    feasible_count = 0
    for seed in range(count):
        unit, horizon = sample_unit(kind, seed)
        prices = np.random.default_rng(seed).uniform(-40, 120, (len(unit.ports), 6))
        try:
            schedule = roll_unit(unit, horizon, prices, window=1 + seed % 3, look_ahead=seed % 2)
        except InfeasibleError:
            continue
        if schedule is not None:
            assert unit.audit(schedule, horizon).violations == (), seed
            feasible_count += 1
    assert feasible_count > count / 3


@pytest.mark.parametrize("seed", range(6))
def test_full_look_ahead_is_optimal(seed):
    """By Bellman's principle, so the state is neither too loose nor too tight."""
    for kind in ("storage", "valley"):
        unit, horizon = sample_unit(kind, seed)
        prices = np.random.default_rng(seed).uniform(-40, 120, (len(unit.ports), 6))
        if (best := solve_unit(unit, horizon, prices)) is not None:
            audit = unit.audit(roll_unit(unit, horizon, prices, 2, 6), horizon)
            value = audit.cost - horizon.hours * np.vdot(prices, audit.outputs)
            assert value == pytest.approx(best[0], abs=1e-3)


def test_reserve_in_the_last_period_forbids_a_shutdown():
    unit = build_thermal_unit(
        "G", 100, 10, shutdown_limit=30, reserve=None, reserves=[ReserveOffer(series="r")]
    )
    span = Span(Horizon(3), 1, 3)
    past = {"on": np.ones(1), "power": np.array([20.0]), "reserve:r": np.array([50.0])}
    assert unit.carry(span, past).forced == (True, None)
    assert unit.carry(span, past | {"reserve:r": np.array([10.0])}).forced is None


def test_storage_end_target_applies_only_to_the_last_window():
    storage = StorageUnit(name="s", max_level=50, max_charge=5, max_discharge=9, end_min_level=40)
    floors = [storage.carry(Span(Horizon(12), 0, stop), {}).end_min_level for stop in (8, 12)]
    assert floors == [None, 40]


def test_budget_window_that_continues_has_its_remaining_limit_and_no_minimum():
    budget = Budget(name="co2", limit=[100, 60], minimum=[50, 40], window=6)
    past = {"supply": np.array([10.0, 20, 0, 0])}
    window_budget = budget.carry(Span(Horizon(12), 4, 8), past)
    assert window_budget.openings(Horizon(4)).tolist() == [0, 2]
    assert (window_budget.limit, window_budget.minimum) == ((70, 60), (20, None))


def test_relaxed_valley_with_ramps_is_rejected():
    valley, horizon = sample_unit("valley", 1)
    plants = [attrs.evolve(plant, ramp_up=50) for plant in valley.plants]
    with pytest.raises(InputError, match='valley "v" cannot be rolled with relax'):
        attrs.evolve(valley, relax=True, plants=plants).carry(Span(horizon, 0, 2), {})


def test_window_case_slices_renewables_and_flexible_demand():
    units = [
        RenewableUnit(name="wind", max_output=(1, 2, 3)),
        FlexibleDemand(name="mill", max_demand=(4, 5, 6), value=70),
    ]
    case = Case(horizon=Horizon(3), balances=[Balance("energy", 0)], units=units)
    wind, mill = build_window_case(case, Span(case.horizon, 1, 3), {}, {}, {}).units
    assert wind.max_output == (2, 3)
    assert mill.max_demand == (5, 6)


@pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")
@pytest.mark.parametrize("coupled", [True, False])
def test_thermal_envelope_is_a_relaxation(coupled):
    """It is exact for a unit whose periods are independent."""
    exact_count = 0
    for seed in range(25):
        problem = generate_problem(seed, 5, coupled=coupled)
        capacity = np.max(problem.unit.max_output) + 1
        curve = [
            DrawPoint(0, 3),
            DrawPoint(capacity / 2, capacity),
            DrawPoint(capacity, 3 * capacity),
        ]
        draws = [Draw("co2", 0.5), Draw("fuel", curve=curve)][: seed % 3]
        unit = attrs.evolve(
            problem.unit, reserve=None, draws=draws, offline_consumption=2.0 * (seed % 4 == 0)
        )
        prices = np.random.default_rng(seed).uniform(
            0, 90, (len(unit.ports), problem.horizon.periods)
        )
        prices[1:] /= 10
        if has_envelope(unit):
            exact, relaxed = (
                compute_optimal_cost(subtract_revenue(formulation, problem.horizon.hours * prices))
                for formulation in (
                    unit.formulate(problem.horizon),
                    formulate_envelope(unit, problem.horizon),
                )
            )
            assert relaxed <= exact + 1e-6, seed
            exact_count += relaxed == pytest.approx(exact)
    assert coupled or exact_count >= 10
