"""Expressions, the builder and the solver interfaces."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadyprice import SteadypriceError
from steadyprice.formulation import FormulationBuilder, join, load_highs, solve_convex, solvers


@given(st.integers(1, 6), st.integers(-7, 7), st.integers(0, 7))
def test_delayed_and_window_match_reference_loops(length, lag, last):
    values = np.arange(1.0, length + 1) ** 2
    expression = 2 * FormulationBuilder().variables(length) + 1
    entries = 2 * values + 1
    delayed = [entries[t - lag] if 0 <= t - lag < length else -5 for t in range(length)]
    window = [sum(entries[t - k] for k in range(1, last + 1) if k <= t) for t in range(length)]
    assert expression.delayed(lag, -5.0).at(values).tolist() == delayed
    assert expression.window(1, last).at(values).tolist() == window
    assert (expression - expression.total()).at(values).tolist() == list(entries - entries.sum())


def build_supplier(cost, capacity, *, quadratic=0.0, integer=False):
    builder = FormulationBuilder()
    power = builder.variables(2, quadratic=quadratic, integer=integer)
    builder.require(power <= capacity)
    builder.charge(cost * power + 1.0)
    return builder.build([power + 0.5])


@pytest.mark.parametrize("solver", [solvers.solve_with_piqp, solvers.solve_with_clarabel])
def test_duals_are_cost_sensitivities(solver):
    market = join([build_supplier(10, 4), build_supplier(20, 100, quadratic=2)]).serving(
        np.array([3.0, 8.0])
    )
    solution = solver(market, 1e-10, 1e-10)
    assert solution.values[[0, 1, 4, 5]] == pytest.approx([2, 4, 0, 3], abs=1e-6)
    assert solution.duals == pytest.approx([0, -16, 0, 0, 10, 26], abs=1e-5)
    assert market.cost_of(solution.values) == pytest.approx(4 + 60 + 60 + 9)


def test_load_highs_preserves_integrality_and_offset():
    market = join([build_supplier(10, 3.5, integer=True), build_supplier(20, 9)]).serving(
        np.array([5.0, 1.0])
    )
    solver = load_highs(market)
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(4 + 30 + 20)


def test_require_norm_bounds_norm():
    builder = FormulationBuilder()
    point = builder.variables(2, lower=-np.inf)
    radius = builder.variables(1, upper=5.0)
    builder.require_norm(point, radius)
    builder.charge(np.array([3.0, -4.0]) * point)
    assert solve_convex(builder.build([point])).values[:2] == pytest.approx([-3, 4], abs=1e-5)


def test_solve_convex_returns_none_if_infeasible():
    assert solve_convex(build_supplier(10, 4).serving(np.array([3.0, 8.0]))) is None


def test_load_highs_rejects_huge_coefficient():
    def build_problem(size):
        builder = FormulationBuilder()
        builder.require(size * builder.variables(1) <= 1.0)
        return builder.build([])

    assert load_highs(build_problem(1e16)).getNumCol() == 1
    with pytest.raises(SteadypriceError, match="far too large"):
        load_highs(build_problem(1e31))


def test_solution_is_inaccurate_below_attainable_tolerance():
    builder = FormulationBuilder()
    sides = builder.variables(3, lower=[0, 1, 2])
    builder.charge(sides[:1])
    cone = attrs.evolve(builder.build([]), cones=(np.arange(3),))
    assert solve_convex(cone).accurate
    assert not solve_convex(cone, tolerance=1e-30).accurate
