import math
import signal
import sys
import threading
import time

import numpy as np
import pytest
from attrs import evolve, frozen
from hypothesis import assume, given
from hypothesis import strategies as st
from pyscipopt import Model

import steadyprice
from steadyprice import InfeasibleError, InputError, Pipeline
from steadyprice.case import Horizon, Unit, Valley
from steadyprice.formulation import FormulationBuilder, Solution, solve_convex
from steadyprice.protocols import Pull, Query, values_of
from steadyprice.recovery import presolve
from steadyprice_scip import Scip
from steadyprice_scip.branch_and_bound import ScipModel
from steadyprice_scip.diving import aggregate_variables
from steadyprice_scip.relaxation import Relaxation, solve_dispatch
from steadyprice_scip.subproblems import apply_prices
from support.hydro import sample_prices, sample_valley, solve_unit
from support.workforce import wait_until

ONE_HOUR = Horizon(1)


@frozen(kw_only=True)
class CustomUnit(Unit):
    """A unit whose output is the expression that `build_output` adds to the builder."""

    build_output: object
    ports = ("energy",)

    def formulate(self, horizon):
        builder = FormulationBuilder()
        return builder.build([self.build_output(builder)])


def load_example_valley(size, index=-1):
    case = steadyprice.read_case(f"example:hydro-thermal:size={size}")
    return [unit for unit in case.units if isinstance(unit, Valley)][index], case.horizon


def build_sinusoidal_query(unit, horizon, seed=0, **query_options):
    noise = np.random.default_rng(seed).uniform(0, 8, (2, horizon.periods))
    noise[0] += 45 + 15 * np.sin(np.arange(horizon.periods) / 4)
    return Query(prices=noise[None, : len(unit.ports)], **query_options)


def solve_query(oracle, unit, horizon, query):
    """Return the bound, the schedule's value, and the answers."""
    answers = oracle.prepare([unit], horizon).answer(query)
    return answers.bounds[0], values_of(answers.outputs, answers.costs, query, horizon)[0], answers


def assert_feasible(unit, horizon, answers):
    problem = unit.formulate(horizon).committed(answers.commitments[0])
    solution = solve_convex(problem.serving(answers.outputs[0]), tolerance=1e-7)
    assert not unit.audit(problem.schedule_of(solution.values), horizon).violations


LIMITS = [{}, {"gap": 0}, {"gap": 0.05}, {"node_limit": 0}, {"node_limit": 1}, {"time_limit": 1e-9}]


@given(
    st.integers(0, 2**32),
    st.sampled_from(LIMITS),
    st.sampled_from([{}, {"slack": 30.0}, {"slack": math.inf}, {"deadline": 0.0}]),
    st.booleans(),
)
def test_bound_and_value_enclose_optimum_under_any_limit(seed, limits, query_options, has_start):
    rng = np.random.default_rng(seed)
    horizon = Horizon(6, 0.5)
    valley = sample_valley(rng, horizon, [2, 3], pump=seed % 2)
    query = Query(prices=sample_prices(rng, valley, horizon)[None], **query_options)
    optimum = solve_unit(valley, horizon, query.prices[0])
    assume(optimum is not None)
    if has_start:
        *_, earlier = solve_query(Scip(), valley, horizon, Query(prices=query.prices[..., ::-1]))
        query = evolve(query, starts=earlier.commitments)

    bound, value, answers = solve_query(Scip(**limits), valley, horizon, query)

    assert bound - 1e-4 <= optimum[0] <= value + 1e-4
    assert_feasible(valley, horizon, answers)
    if (limits == {"gap": 0} and "deadline" not in query_options) or limits == query_options == {}:
        assert value - bound <= query.slack + 1e-4
    if has_start:
        assert value <= values_of(earlier.outputs, earlier.costs, query, horizon)[0] + 1e-4


def test_answers_do_not_depend_on_earlier_queries():
    valley, horizon = load_example_valley("tiny")
    oracle = Scip(node_limit=5)
    query = build_sinusoidal_query(valley, horizon)
    *_, fresh = solve_query(oracle, valley, horizon, query)
    subproblems = oracle.prepare([valley], horizon)
    for earlier in (build_sinusoidal_query(valley, horizon, seed=1), query):
        subproblems.answer(earlier)
    repeated = subproblems.answer(query)
    np.testing.assert_array_equal(repeated.outputs, fresh.outputs)
    assert (repeated.costs, repeated.bounds) == (fresh.costs, fresh.bounds)


@pytest.mark.parametrize("query_options", [{"slack": math.inf}, {"slack": 1e5}, {"deadline": 0.0}])
def test_loose_gap_or_expired_deadline_skips_branching(monkeypatch, query_options):
    monkeypatch.delattr(ScipModel, "solve")
    valley, horizon = load_example_valley("small")
    bound, value, answers = solve_query(
        Scip(gap=1e-9), valley, horizon, build_sinusoidal_query(valley, horizon, **query_options)
    )
    assert -math.inf < bound < value
    assert_feasible(valley, horizon, answers)


def test_infeasible_mip_start_is_ignored():
    valley, horizon = load_example_valley("tiny")
    all_on = np.ones(valley.formulate(horizon).integer.sum(), np.int32)
    query = build_sinusoidal_query(valley, horizon, starts=[all_on], deadline=0.0)
    assert_feasible(valley, horizon, solve_query(Scip(), valley, horizon, query)[2])


@pytest.mark.parametrize("scale", [1e-4, 1e6, 1e8])
def test_solution_is_independent_of_currency_scale(scale):
    def build_knapsack(cost_scale):
        def build_output(builder):
            selected = builder.variables(5, upper=1.0, integer=True)
            output = sum(
                size * selected[index : index + 1]
                for index, size in enumerate([31, 17, 23, 11, 43])
            )
            builder.require(output <= 76.0)
            builder.charge(cost_scale * np.array([30.0, 18.0, 25.0, 10.0, 45.0]) * selected)
            return output

        return CustomUnit(name="sack", build_output=build_output)

    query = Query(prices=np.full((1, 1, 1), 3.0 * scale))
    bound, value, _ = solve_query(Scip(), build_knapsack(scale), ONE_HOUR, query)
    assert bound == pytest.approx(value, rel=1e-9)
    assert value == pytest.approx(scale * (30 + 45 - 3 * 74), rel=1e-9)


@pytest.mark.parametrize("shape", ["quadratic", "cone"])
def test_quadratic_and_conic_units_are_solved_exactly(shape):
    def build_output(builder):
        output = builder.variables(1, upper=9.0, integer=True, quadratic=shape == "quadratic")
        if shape == "cone":
            length = builder.variables(1)
            sides = builder.variables(2, lower=np.array([0.0, 2.0]))
            builder.require(sides[:1].equals(output))
            builder.require_norm(sides, length)
            builder.charge(4.0 * length)
        return output

    levels = np.arange(10)
    costs = levels**2 / 2 if shape == "quadratic" else 4 * np.hypot(levels, 2)
    query = Query(prices=np.full((1, 1, 1), 3.6))
    actual = solve_query(
        Scip(), CustomUnit(name="curved", build_output=build_output), ONE_HOUR, query
    )[:2]
    assert actual == pytest.approx([(costs - 3.6 * levels).min()] * 2, abs=1e-5)


def test_proximal_term_is_exact():
    unit = CustomUnit(
        name="steps", build_output=lambda builder: builder.variables(1, upper=9, integer=True)
    )
    pull = Pull(np.array([[[[2.5, 4.4, 7.0]]]]), np.array([[[[1.0, 3.0, 0.5]]]]))
    levels = np.arange(10.0)
    expected = (pull.charge(levels[:, None, None]) - 2 * levels).min()
    query = Query(prices=np.full((1, 1, 1), 2.0), pull=pull)
    assert solve_query(Scip(), unit, ONE_HOUR, query)[:2] == pytest.approx([expected, expected])


def test_fraction_fixed_by_presolve_is_not_accepted_as_integer():
    def build_output(builder):
        first, second, third = (builder.variables(1, upper=1.0, integer=True) for _ in range(3))
        builder.require((first + 2.0 * second).equals(1.0), first <= 0.5 + third)
        builder.charge(9.0 * third + 0.1 * second)
        return first + builder.variables(1, upper=1.0)

    query = Query(prices=np.ones((1, 1, 1)))
    *_, answers = solve_query(
        Scip(node_limit=0), CustomUnit(name="odd", build_output=build_output), ONE_HOUR, query
    )
    assert (answers.commitments[0].tolist(), answers.costs[0]) == ([1, 0, 1], pytest.approx(9))


def build_integer_infeasible_output(builder):
    output = builder.variables(1, upper=1.0, integer=True)
    builder.require(output >= 0.3, output <= 0.6)
    return output


def test_infeasible_unit_is_named_and_can_be_saved(tmp_path):
    unit = CustomUnit(name="../G 7", build_output=build_integer_infeasible_output)
    query = build_sinusoidal_query(CustomUnit, ONE_HOUR)
    with pytest.raises(InfeasibleError, match=r'unit "../G 7" has no .*save_infeasible=DIRECTORY'):
        solve_query(Scip(), unit, ONE_HOUR, query)
    with pytest.raises(InfeasibleError, match="saved as"):
        solve_query(Scip(save_infeasible=str(tmp_path / "new")), unit, ONE_HOUR, query)
    (saved,) = (tmp_path / "new").iterdir()
    model = Model()
    model.hideOutput()
    model.readProblem(str(saved))
    model.optimize()
    assert model.getStatus() == "infeasible"
    with pytest.raises(InfeasibleError, match="could not be saved"):
        solve_query(Scip(save_infeasible=str(saved)), unit, ONE_HOUR, query)


def test_unbounded_unit_is_named():
    unit = CustomUnit(name="well", build_output=lambda builder: builder.variables(1, integer=True))
    with pytest.raises(InputError, match='unit "well" has unbounded profit'):
        solve_query(Scip(), unit, ONE_HOUR, build_sinusoidal_query(unit, ONE_HOUR))


@pytest.mark.parametrize("option", ["gap=-1", "time_limit=0", "node_limit=-2"])
def test_invalid_limits_are_rejected(option):
    with pytest.raises(InputError, match=option.partition("=")[0]):
        Pipeline(oracles=[f"scip:{option}"])


def test_sigint_stops_scip_without_output(capfd):
    def is_solving():
        solvers = [
            thread.ident for thread in threading.enumerate() if thread.name.startswith("scip")
        ]
        return any(sys._current_frames()[ident].f_code.co_name == "run" for ident in solvers)

    def send_sigint():
        wait_until(is_solving)
        time.sleep(0.3)
        signal.raise_signal(signal.SIGINT)

    valley, horizon = load_example_valley("full", 8)
    threading.Thread(target=send_sigint, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        solve_query(Scip(gap=0), valley, horizon, build_sinusoidal_query(valley, horizon))
    wait_until(lambda: not is_solving())
    assert tuple(capfd.readouterr()) == ("", "")


def test_dives_improve_on_starts_from_other_prices():
    unit, horizon = load_example_valley("small")
    oracle = Scip(node_limit=0)
    start_gap = 0.0
    final_gap = 0.0
    for seed in range(3):
        *_, earlier = solve_query(
            oracle, unit, horizon, build_sinusoidal_query(unit, horizon, seed + 10)
        )
        query = build_sinusoidal_query(unit, horizon, seed, starts=earlier.commitments)
        _, start_value, _ = solve_query(oracle, unit, horizon, evolve(query, deadline=0.0))
        bound, value, answers = solve_query(oracle, unit, horizon, query)
        assert bound <= value <= start_value
        assert_feasible(unit, horizon, answers)
        start_gap = start_gap + start_value - bound
        final_gap = final_gap + value - bound
    assert final_gap < 0.6 * start_gap


def test_relaxed_answer_is_lp_optimum_from_any_basis():
    unit, horizon = load_example_valley("small")
    problem = unit.formulate(horizon)
    subproblems = Scip().prepare([unit], horizon)
    notes = None
    for perturbation in (0.0, 0.01, 0.02, 1.0):
        prices = build_sinusoidal_query(unit, horizon).prices * (
            1 + perturbation * np.cos(np.arange(horizon.periods))
        )
        query = Query(prices=prices, relaxed=True, notes=notes)
        answers = subproblems.answer(query)
        notes = answers.notes
        revenues = horizon.hours * prices.ravel() @ problem.outputs
        linear = evolve(problem.relaxed(), cost=problem.cost - revenues)
        optimum = linear.cost_of(solve_convex(linear).values)
        value = values_of(answers.outputs, answers.costs, query, horizon)[0]
        assert [answers.bounds[0], value] == pytest.approx([optimum] * 2, rel=1e-6)
        assert answers.fractional.all()


def test_variable_aggregation_preserves_optimum():
    unit, horizon = load_example_valley("tiny")
    *_, answers = solve_query(
        Scip(node_limit=0), unit, horizon, build_sinusoidal_query(unit, horizon)
    )
    problem = apply_prices(
        unit.formulate(horizon),
        horizon.hours * build_sinusoidal_query(unit, horizon, 1).prices.ravel(),
    )
    schedule = solve_dispatch(problem, answers.commitments[0])
    power = problem.series["power"].columns
    spills = [series.columns for name, series in problem.series.items() if name.startswith("spill")]
    is_fixed = np.isin(np.arange(problem.size), np.hstack([power, *spills])[8:])
    lower, upper = np.where(is_fixed, schedule, [problem.lower, problem.upper])
    presolved = presolve(evolve(problem, lower=lower, upper=upper))

    aggregated = aggregate_variables(presolved.formulation, schedule[presolved.columns])

    assert aggregated.formulation.size < presolved.formulation.size - 10
    values = presolved.expand(
        aggregated.expand_solution(Relaxation(aggregated.formulation).solve())
    )
    optimum = presolved.formulation.cost_of(Relaxation(presolved.formulation).solve())
    assert problem.cost_of(values) == pytest.approx(optimum, rel=1e-9)
    rows = problem.matrix @ values
    assert (problem.row_lower - 1e-6 <= rows).all()
    assert (rows <= problem.row_upper + 1e-6).all()


@pytest.mark.parametrize("time_limit", [None, 600])
def test_zero_gap_is_exact_in_first_iteration(time_limit):
    case = steadyprice.read_case("example:hydro-thermal:size=tiny")
    limits = {"max_iterations": 1, "time_limit": time_limit, "workers": 1}
    results = [
        steadyprice.solve(case, Pipeline(oracles=[oracle], **limits))
        for oracle in ("scip:gap=0", "scip")
    ]
    exact, inexact = (result.oracle_error / result.estimate for result in results)
    assert exact < 1e-8 < 1e-6 < inexact


def test_bound_ignores_inaccurate_relaxation(monkeypatch):
    def solve_inaccurately(problem):
        return Solution(np.full(problem.size, 9.0), np.empty(0), accurate=False)

    monkeypatch.setattr("steadyprice_scip.relaxation.solve_convex", solve_inaccurately)
    unit = CustomUnit(
        name="U", build_output=lambda builder: builder.variables(1, upper=9, quadratic=2.0)
    )
    bound, value, _ = solve_query(Scip(), unit, ONE_HOUR, Query(prices=np.full((1, 1, 1), 4.0)))
    assert bound <= -4 + 1e-6  # The minimum of x² − 4x.
    assert value == pytest.approx(-4, abs=1e-4)
