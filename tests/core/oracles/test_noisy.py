"""The noisy oracle, and what it does to the synthetic case."""

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given

from steadyprice import CaseWarning, InfeasibleError, InputError, Pipeline, read_case, solve
from steadyprice.oracles.noisy import Noisy
from steadyprice.protocols import Query, values_of
from support.markets import build_single_bus_case, build_thermal_unit
from support.thermal import compute_audited_value, solve_by_milp, thermal_problems

CASE = read_case("example:synthetic")


def get_withheld_fractions(oracle, *prices):
    """Return the fractions withheld at the last of `prices`, which must all commit every unit."""
    subproblems = oracle.prepare(CASE.units, CASE.horizon)
    answers = [subproblems.answer(Query(prices=np.full((18, 1, 14), price))) for price in prices]
    return 1 - answers[-1].outputs[:, 0] / [[unit.max_output] for unit in CASE.units]


def find_peak_periods(pipeline):
    return set(np.flatnonzero(solve(CASE, pipeline).prices["energy"] > 100) + 1)


@given(thermal_problems(6, coupled=False))
def test_noisy_schedules_are_feasible_and_bounds_valid(problem):
    answers = Noisy(error=0.9).prepare([problem.unit], problem.horizon).answer(problem.query)
    power, reserve = (*answers.outputs[0], np.zeros(problem.horizon.periods))[:2]
    value = values_of(answers.outputs, answers.costs, problem.query, problem.horizon)[0]
    assert compute_audited_value(problem, answers.commitments[0], power, reserve) == pytest.approx(
        value
    )
    assert answers.bounds[0] <= solve_by_milp(problem) + 1e-6 <= value + 2e-6


def test_noisy_fractions_range_up_to_error():
    fractions = get_withheld_fractions(Noisy(error=0.2), 900.0)
    assert 0 <= fractions.min() < 0.01 < 0.19 < fractions.max() <= 0.2


@pytest.mark.parametrize("redraw", [False, True])
def test_noisy_fractions_ignore_identical_units(redraw):
    """Pricing omits identical units and recovery does not, yet both need the same output."""
    oracle = Noisy(redraw=redraw)
    units = [evolve(CASE.units[0], name="duplicate"), *CASE.units]
    answers = oracle.prepare(units, CASE.horizon).answer(Query(prices=np.full((19, 1, 14), 900.0)))
    fractions = 1 - answers.outputs[:, 0] / [[unit.max_output] for unit in units]
    assert np.array_equal(fractions, get_withheld_fractions(oracle, 900.0)[[0, *range(18)]])


@pytest.mark.parametrize("redraw", [False, True])
def test_noisy_output_depends_only_on_seed_and_query(redraw):
    oracle = Noisy(seed=3, redraw=redraw)
    fractions = get_withheld_fractions(oracle, 900.0)
    assert np.array_equal(fractions, get_withheld_fractions(oracle, 700.0, 800.0, 900.0))
    assert not np.allclose(fractions, get_withheld_fractions(Noisy(seed=4, redraw=redraw), 900.0))
    assert np.allclose(fractions, get_withheld_fractions(oracle, 800.0)) != redraw


@pytest.mark.parametrize("options", ["error=15", "error=-0.1", "seed=-1"])
def test_noisy_rejects_invalid_options(options):
    with pytest.raises(InputError, match=r'oracle "noisy": .*expected'):
        Pipeline(oracles=[f"noisy:{options}"])


def test_synthetic_prices_follow_the_merit_order():
    costs = np.array([unit.cost_curve[-1].cost / unit.max_output for unit in CASE.units])
    capacity = np.cumsum([unit.max_output for unit in CASE.units])
    marginal = costs[np.searchsorted(capacity, CASE.demand[0])]
    assert solve(CASE).prices["energy"] == pytest.approx(marginal, abs=0.01)
    assert marginal[3:5].tolist() == [400, 400]
    assert np.delete(marginal, [3, 4]).max() < 10


def test_noisy_oracle_creates_spurious_peaks():
    assert find_peak_periods(Pipeline(oracles=["noisy:error=0.05"])) == {4, 5}
    assert find_peak_periods(Pipeline(oracles=["noisy:error=0.15"])) == {4, 5, 7, 9}


@pytest.mark.parametrize("redraw", [False, True])
def test_infeasibility_needs_a_shortage_beyond_the_oracle_error(redraw):
    pipeline = Pipeline(oracles=[Noisy(error=0.05, redraw=redraw)])
    with pytest.warns(CaseWarning, match='"energy" in period 1 diverges'):
        result = solve(
            build_single_bus_case([100, 50], [build_thermal_unit("A", 100, 30)]), pipeline
        )
    assert result.status == "stalled"
    assert result.bound <= 150 * 30 + 1e-3
    with pytest.raises(InfeasibleError, match="at any price"):
        solve(
            build_single_bus_case([100, 50], [build_thermal_unit("A", 119, 30)], reserve=[21, 0]),
            pipeline,
        )


def test_options_accept_numpy_scalars():
    options = {"name": "noisy", "error": np.float64(0.25), "seed": np.int64(3)}
    assert Pipeline(oracles=[options]).oracles == (Noisy(error=0.25, seed=3),)
