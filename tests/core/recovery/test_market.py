"""The monolithic MILP: its presolve, its dispatch, its MPS file, and stopping HiGHS."""

import gzip
import os
import signal
import time

import highspy
import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st

import steadyprice
from steadyprice.formulation import FormulationBuilder, load_highs
from steadyprice.formulation.solvers import compute_optimal_cost, solve_to_optimality
from steadyprice.recovery import Market, presolve, run_highs, write_mps
from support.data import get_data_path, read_expected_values
from support.recovery import (
    MISMATCHES,
    make_single_bus_case,
    make_time_coupled_case,
    make_triangle_case,
)

MARKET = Market.of(make_time_coupled_case())


def read_mps(path):
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(path)) == highspy.HighsStatus.kOk
    solver.setOptionValue("mip_rel_gap", 0.0)
    return solver


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([1, 1, None, None, 0]), min_size=12, max_size=12))
def test_presolve_preserves_optimum_and_infeasibility(states):
    formulation = MARKET.formulation
    lower = formulation.lower.copy()
    upper = formulation.upper.copy()
    for column, state in zip(np.flatnonzero(formulation.integer), states, strict=True):
        if state is not None:
            lower[column] = upper[column] = state
    problem = evolve(formulation, lower=lower, upper=upper)
    presolved = presolve(problem)
    optimal_cost = compute_optimal_cost(problem)
    assert compute_optimal_cost(presolved.formulation) == pytest.approx(optimal_cost)
    if np.isfinite(optimal_cost):
        values = presolved.expand(solve_to_optimality(presolved.formulation))
        rows = problem.matrix @ values
        assert problem.cost_of(values) == pytest.approx(optimal_cost)
        assert (rows >= problem.row_lower - 1e-6).all()
        assert (rows <= problem.row_upper + 1e-6).all()


@pytest.mark.parametrize("guess", [0.0, 500.0])
def test_dispatch_is_independent_of_price_guess(guess):
    commitments = [np.array(on, np.int32) for on in ([1, 1, 1, 1], [0, 1, 1, 1], [0, 0, 1, 0])]
    dispatch = MARKET.dispatch(commitments, np.full((2, 4), guess))
    optimal_cost = compute_optimal_cost(MARKET.formulation.committed(np.concatenate(commitments)))
    assert dispatch.objective == pytest.approx(optimal_cost)
    assert dispatch.prices[0] == pytest.approx([10, 10, 55, 10])


def test_dispatch_is_none_for_infeasible_commitments():
    commitments = [np.array(on, np.int32) for on in ([1, 1, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0])]
    assert MARKET.dispatch(commitments, np.zeros((2, 4))) is None


@pytest.mark.parametrize("name", ["hua-baldick-1", "hua-baldick-2", "scarf-61"])
def test_export_preserves_textbook_optima(name, tmp_path):
    write_mps(steadyprice.read_case(get_data_path(f"textbook/{name}.json")), tmp_path / "case.mps")
    solver = read_mps(tmp_path / "case.mps")
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(
        read_expected_values()["textbook"][name]["milp_optimum"]
    )


def test_export_names_are_safe_and_distinct(tmp_path):
    case = make_triangle_case()
    names = ["a b", "a_b", "énergie $1", "network"]
    units = [evolve(unit, name=name) for unit, name in zip(case.units, names, strict=True)]
    write_mps(evolve(case, units=units), tmp_path / "case.mps.gz")
    (tmp_path / "case.mps").write_bytes(gzip.decompress((tmp_path / "case.mps.gz").read_bytes()))
    solver = read_mps(tmp_path / "case.mps")
    model = solver.getLp()
    assert {"a_b.on[1]", "a_b~2.on[4]", "network~9.ac[2]"} <= set(model.col_names_)
    assert model.row_names_[-1] == "energy:d[4]"
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(
        compute_optimal_cost(Market.of(case).formulation)
    )


def test_export_includes_quadratic_mismatch(tmp_path):
    write_mps(make_single_bus_case(MISMATCHES["quadratic"]), tmp_path / "case.mps")
    curvatures = np.array(read_mps(tmp_path / "case.mps").getModel().hessian_.value_)
    assert curvatures[curvatures != 0].tolist() == [0.5 * 3.0] * 8


def build_hard_milp():
    """A market split problem, which takes branch and bound many hours."""
    builder = FormulationBuilder()
    rng = np.random.default_rng(1)
    selection = builder.variables(70, upper=1, integer=True)
    for weights in rng.integers(0, 100, (8, 70)).astype(float):
        builder.require((weights * selection).total().equals(weights.sum() // 2))
    return load_highs(builder.build([selection]))


@pytest.fixture
def restarting_handler():
    """A SIGINT handler with `SA_RESTART`, as some libraries install."""
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.siginterrupt(signal.SIGINT, False)
    yield
    signal.signal(signal.SIGINT, previous_handler)


def test_run_highs_stops_on_sigint(restarting_handler):
    solver = build_hard_milp()
    sent = []

    def interrupt_once(_):
        if not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    solver.setOptionValue("output_flag", True)
    solver.setOptionValue("log_to_console", False)
    solver.cbMipLogging.subscribe(interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        run_highs([solver], deadline=time.time() + 30)
    assert solver.getModelStatus() == highspy.HighsModelStatus.kInterrupt


def test_run_highs_stops_at_deadline():
    solver = build_hard_milp()
    run_highs([solver], deadline=0.0)
    assert solver.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
