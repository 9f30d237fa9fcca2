"""Both recoveries against optima that are known or enumerated."""

import itertools
import logging
import os
import signal
import time

import numpy as np
import pytest
from attrs import evolve, frozen

import steadyprice
from steadyprice import CaseWarning, InputError, Pipeline, check
from steadyprice.case import Balance, Case, Horizon, Mismatch, RenewableUnit
from steadyprice.testing.reference import compute_optimum
from steadyprice.testing.samples import SampleTotalVariation
from steadyprice_auglag import AugmentedLagrangian, progress, search, sub_mips
from support.data import get_data_path, read_expected_values
from support.recovery import (
    DEMAND,
    MISMATCHES,
    FormulationOnlyUnit,
    make_single_bus_case,
    make_thermal_unit,
    make_time_coupled_case,
    make_triangle_case,
    solve_and_recover,
)

both_recoveries = pytest.mark.parametrize("recovery", ["augmented-lagrangian", "primal-proximal"])


@both_recoveries
@pytest.mark.parametrize(
    ("name", "uplift"), [("hua-baldick-1", 1430), ("hua-baldick-2", 168), ("scarf-61", 3.875)]
)
def test_recovery_reaches_textbook_optimum_and_uplift(recovery, name, uplift):
    case = steadyprice.read_case(get_data_path(f"textbook/{name}.json"))
    result = solve_and_recover(case, recovery)
    assert check(case, result)
    assert result.schedule.objective == pytest.approx(
        read_expected_values()["textbook"][name]["milp_optimum"]
    )
    assert result.settlement.uplift == pytest.approx(uplift, abs=1e-3)


@both_recoveries
@pytest.mark.parametrize(
    "case",
    [make_triangle_case(), make_single_bus_case(MISMATCHES["tiers"])],
    ids=["network", "bus"],
)
@pytest.mark.parametrize(
    "stabilizers",
    [[], [SampleTotalVariation(alpha=3.0), SampleTotalVariation(alpha=1.0)]],
    ids=["0", "2"],
)
def test_recovery_reaches_optimum_of_small_cases(recovery, case, stabilizers):
    result = solve_and_recover(case, recovery, stabilizers=stabilizers)
    assert result.schedule.feasible
    assert result.schedule.objective == pytest.approx(compute_optimum(case))
    schedule = result.stabilized_schedule if stabilizers else result.schedule
    assert schedule.feasible
    assert schedule.objective == pytest.approx(compute_optimum(case, stabilizers))


@both_recoveries
@pytest.mark.parametrize("name", ["network", *MISMATCHES])
def test_recovery_without_polish_is_feasible(recovery, name):
    case = make_triangle_case() if name == "network" else make_single_bus_case(MISMATCHES[name])
    result = solve_and_recover(case, f"{recovery}:polish=false")
    assert check(case, result)
    assert 0 <= result.schedule.gap < 0.15


def test_recovery_with_quadratic_mismatch_matches_enumeration():
    units = [
        make_thermal_unit(f"G{size}", size, size, 0, 10 + size / 10) for size in (25, 40, 60, 110)
    ]
    balance = Balance("energy", DEMAND, MISMATCHES["quadratic"])
    result = solve_and_recover(
        Case(horizon=Horizon(4), balances=[balance], units=units), AugmentedLagrangian()
    )
    sizes = np.array([unit.max_output for unit in units])
    states = np.array(list(itertools.product((0, 1), repeat=4)))
    costs = states @ (sizes * (10 + sizes / 10))
    best = sum((costs + 3.0 * (demand - states @ sizes) ** 2 / 2).min() for demand in DEMAND)
    assert result.schedule.objective == pytest.approx(best)


@both_recoveries
def test_identical_units_do_not_all_switch(recovery):
    units = [make_thermal_unit(f"unit {index}", 8, 10, 50, 20) for index in range(40)]
    demand = (95.0, 213.0, 301.0, 148.0)
    case = Case(horizon=Horizon(4), balances=[Balance("energy", demand)], units=units)
    schedule = solve_and_recover(case, f"{recovery}:polish=false").schedule
    running = sum(series["on"] for series in schedule.units.values())
    assert schedule.feasible
    assert set(running - np.ceil(np.array(demand) / 10)) <= {0, 1}


def make_lumpy_case():
    """Return a case with a duality gap, and too many integer variables for one MILP."""
    rng = np.random.default_rng(3)
    units = [
        make_thermal_unit(f"G{index}", 0.6 * size, size, 6 * size, rng.uniform(10, 40))
        for index, size in enumerate(rng.uniform(30, 90, 16).round())
    ]
    balances = [Balance("energy", rng.uniform(150, 600, 10).round())]
    return Case(horizon=Horizon(10), balances=balances, units=units)


def test_polish_improves_case_too_large_for_one_milp():
    case = make_lumpy_case()
    unpolished, polished = (
        solve_and_recover(case, AugmentedLagrangian(polish=on)) for on in (False, True)
    )
    assert check(case, polished)
    assert polished.schedule.objective < unpolished.schedule.objective
    assert polished.schedule.gap < 0.02


def test_shift_lies_in_set_of_corollary_1():
    result = solve_and_recover(
        make_time_coupled_case(),
        AugmentedLagrangian(),
        stabilizers=[SampleTotalVariation(alpha=9.0)],
    )
    shift = result.stabilized_schedule
    cumulative_shift = np.cumsum(shift.demand_shift["energy"])
    assert np.abs(cumulative_shift).max() == pytest.approx(9.0)
    assert cumulative_shift[-1] == pytest.approx(0, abs=1e-7)
    assert sum(series["power"] for series in shift.units.values()) == pytest.approx(
        DEMAND - shift.demand_shift["energy"]
    )


def assert_serves_demand(result):
    schedule = result.schedule
    assert sum(series["power"] for series in schedule.units.values()) == pytest.approx(DEMAND)
    assert not schedule.demand_shift["energy"].any()
    assert result.bound > result.stabilized_bound
    assert schedule.gap == pytest.approx(1 - result.bound / schedule.objective)
    assert result.settlement.uplift == pytest.approx(schedule.objective - result.bound)


def test_gap_uses_plain_bound_without_shift():
    recovery = AugmentedLagrangian(shift=False)
    assert_serves_demand(
        solve_and_recover(
            make_single_bus_case(), recovery, stabilizers=[SampleTotalVariation(alpha=3.0)]
        )
    )


@frozen
class PartialStabilizer:
    """Total variation, with only the named methods."""

    methods: tuple[str, ...]

    def penalty(self, demand, horizon):
        full = SampleTotalVariation(alpha=3.0).penalty(demand, horizon)
        return type("Partial", (), {name: getattr(full, name) for name in self.methods})()


def test_penalty_without_conjugate_warns_and_serves_demand():
    with pytest.warns(CaseWarning, match="no conjugate"):
        result = solve_and_recover(
            make_single_bus_case(),
            AugmentedLagrangian(),
            stabilizers=[PartialStabilizer(("value", "subgradient"))],
        )
    assert_serves_demand(result)


def test_penalty_without_formulation_shifts_by_proximal_step():
    stabilizer = PartialStabilizer(("value", "subgradient", "conjugate", "conjugate_prox"))
    schedule = solve_and_recover(
        make_single_bus_case(), AugmentedLagrangian(), stabilizers=[stabilizer]
    ).stabilized_schedule
    assert schedule.feasible
    assert 1 < np.abs(np.cumsum(0.5 * schedule.demand_shift["energy"])).max() <= 3 + 1e-6
    assert schedule.objective < compute_optimum(make_single_bus_case())


def test_recovery_supports_plugin_unit():
    case = evolve(
        make_single_bus_case(),
        units=[*make_single_bus_case().units, FormulationOnlyUnit(name="block")],
    )
    result = solve_and_recover(case, AugmentedLagrangian())
    assert check(case, result)
    assert result.schedule.objective == pytest.approx(compute_optimum(case))


@both_recoveries
def test_recovery_dispatches_case_without_oracle_units(recovery):
    units = [RenewableUnit(name=f"R{cost}", max_output=150, cost=cost) for cost in (5, 9)]
    case = Case(horizon=Horizon(4), balances=[Balance("energy", DEMAND)], units=units)
    result = solve_and_recover(case, recovery)
    assert result.schedule.units["R9"]["power"] == pytest.approx([0, 0, 85, 0], abs=1e-6)
    assert result.settlement.uplift == pytest.approx(0, abs=1e-3)


@both_recoveries
def test_infeasible_recovery_keeps_prices_and_locates_imbalance(recovery):
    units = [make_thermal_unit("block", 50, 50, 0, 10), make_thermal_unit("small", 0, 10, 0, 20)]
    case = Case(horizon=Horizon(2), balances=[Balance("energy", (55, 17))], units=units)
    with pytest.warns(CaseWarning, match="7 MW too low in period 2"):
        result = solve_and_recover(case, recovery)
    assert result.prices["energy"] == pytest.approx([20, 10])
    assert (result.schedule.feasible, result.schedule.gap, result.settlement) == (False, None, None)
    assert result.schedule.imbalance["energy"] == pytest.approx([0, 7])
    assert not check(case, result)


@pytest.fixture
def all_stages(monkeypatch):
    """A small case is otherwise solved as one MILP, before the first stage."""
    monkeypatch.setattr(search, "is_small_case", lambda _: False)


@pytest.mark.usefixtures("all_stages")
def test_sigint_during_polish_keeps_schedule(monkeypatch):
    monkeypatch.setattr(sub_mips, "run_highs", lambda *_: os.kill(os.getpid(), signal.SIGINT))
    result = solve_and_recover(make_single_bus_case(), AugmentedLagrangian())
    assert result.status == "interrupted"
    assert check(make_single_bus_case(), result)
    assert result.settlement.uplift == pytest.approx(result.schedule.objective - result.bound)


@pytest.mark.usefixtures("all_stages")
def test_recovery_logs_its_stages_in_order(caplog):
    with caplog.at_level(logging.INFO):
        solve_and_recover(make_single_bus_case(), AugmentedLagrangian())
    stages = ["Recovering a schedule", "method of multipliers", "polish", "Verified"]
    positions = [caplog.text.index(stage) for stage in stages]
    assert positions == sorted(positions)


@pytest.mark.usefixtures("all_stages")
def test_recovery_reports_stage_and_gap(monkeypatch):
    statuses = []
    monkeypatch.setattr(progress, "report_progress", statuses.append)
    solve_and_recover(make_single_bus_case(), AugmentedLagrangian(gap=0))
    assert any(status.startswith("method of multipliers, ") for status in statuses)


@pytest.mark.usefixtures("all_stages")
def test_no_oracle_call_starts_after_time_limit(monkeypatch):
    """Each call advances the clock by 100 s, and the polish would make dozens."""
    real_time = time.time
    start_offsets = []
    recover_schedule = search.recover_schedule

    def recover_with_slow_oracle(problem, *arguments, **options):
        def ask(query):
            start_offsets.append(100 * len(start_offsets))
            return problem.ask(query)

        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: real_time() + 100 * len(start_offsets))
            slow_problem = evolve(problem, ask=ask, call_fast_oracles=None)
            return recover_schedule(slow_problem, *arguments, **options)

    monkeypatch.setattr(search, "recover_schedule", recover_with_slow_oracle)
    case = make_lumpy_case()
    case = evolve(case, balances=[evolve(case.balances[0], mismatch=Mismatch(shortage_cost=3000))])
    assert check(case, solve_and_recover(case, AugmentedLagrangian(gap=0, time_limit=990)))
    assert 500 < max(start_offsets) < 990


def test_expired_time_limit_gives_feasible_schedule():
    assert check(
        make_time_coupled_case(),
        solve_and_recover(make_time_coupled_case(), AugmentedLagrangian(time_limit=1e-9)),
    )


@pytest.mark.parametrize("option", ["gap=-1", "time_limit=0", "weight=0", "polish=maybe"])
def test_invalid_option_is_named(option):
    with pytest.raises(InputError, match=option.partition("=")[0]):
        Pipeline(recovery=f"primal-proximal:{option}")
