"""The guided branch and bound, against enumeration of small integer programs."""

import itertools
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice.formulation import FormulationBuilder
from steadyprice_auglag.branching import search_below_cutoff

VARIABLE_COUNT = 6


def build_covering_problem(seed):
    """Return a MILP in integers from 0 to 2, and its optimum by enumeration."""
    rng = np.random.default_rng(seed)
    costs = rng.uniform(1, 10, VARIABLE_COUNT)
    weights = rng.uniform(1, 10, (3, VARIABLE_COUNT))
    requirements = rng.uniform(0.3, 1.5, 3) * weights.sum(axis=1)
    builder = FormulationBuilder()
    amounts = builder.variables(VARIABLE_COUNT, upper=2.0, integer=True)
    builder.charge(costs * amounts)
    for row, requirement in zip(weights, requirements, strict=True):
        builder.require((row * amounts).total() >= requirement)
    points = np.array(list(itertools.product(range(3), repeat=VARIABLE_COUNT)))
    is_feasible = (points @ weights.T >= requirements).all(axis=1)
    return builder.build([]), (points[is_feasible] @ costs).min()


def search_from_upper_bounds(problem, **limits):
    limits = {"min_improvement": 1e-9, "max_work": np.inf, "deadline": np.inf} | limits
    limits |= {"is_exact": True, "coupling_rows": np.arange(2)}
    incumbent = problem.upper
    sizes = np.ones(problem.size)
    cutoff = limits.pop("cutoff", problem.cost_of(incumbent))
    return search_below_cutoff(problem, incumbent, cutoff, sizes=sizes, **limits)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_search_finds_enumerated_optimum(seed):
    problem, optimum = build_covering_problem(seed)
    result = search_from_upper_bounds(problem)
    assert result.is_complete
    assert result.objective == pytest.approx(optimum)
    assert problem.cost_of(np.rint(result.values)) == pytest.approx(optimum)


def test_search_returns_no_solution_at_optimal_cutoff():
    problem, optimum = build_covering_problem(1)
    result = search_from_upper_bounds(problem, cutoff=optimum, min_improvement=1e-6)
    assert (result.values, result.objective, result.is_complete) == (None, optimum, True)


@pytest.mark.parametrize("limit", [{"max_work": 1}, {"deadline": time.time()}])
def test_search_is_incomplete_at_limit(limit):
    problem, _ = build_covering_problem(1)
    assert not search_from_upper_bounds(problem, **limit).is_complete
