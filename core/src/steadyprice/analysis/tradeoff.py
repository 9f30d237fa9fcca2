"""Warm-started solves under penalties, and their metrics against the unstabilized *baseline*."""

import logging
import math
from contextlib import suppress

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.dual.master.problem import DeadlineExceededError, MasterProblemError
from steadyprice.dual.model import DualModel
from steadyprice.dual.solution import DualSolution, WarmStart
from steadyprice.dual.solver import DualSolver
from steadyprice.protocols.stabilizers import Penalties
from steadyprice.runtime.blas import limit_blas_threads

logger = logging.getLogger(__name__)

BASELINE_TIME_FRACTION = 0.5
"""The fraction of the remaining time that the baseline may use, since other solves follow it."""

MODEL_GAP_REL_TOL = 1e-3
"""The duality gap of `minimize_cut_model`, relative to `Scale.objective`."""

VARIATION_REL_TOL = 1e-6
"""A total variation below this fraction of the largest price is solver error."""


def solve_baseline(solver: DualSolver, start: WarmStart) -> DualSolution:
    """Solve the unstabilized dual, leaving time for the solves that follow."""
    logger.info("Solving the unstabilized dual")
    return solver.with_time_fraction(BASELINE_TIME_FRACTION).solve(start)


def solve_with_penalties(
    solver: DualSolver, start: WarmStart, penalties: Penalties
) -> DualSolution:
    """Solve the dual under `penalties`, of which there may be none.

    A series whose initial penalty exceeds the total payments starts from its mean price. Its
    optimal prices are nearly constant anyway, and such a penalty makes the master ill-conditioned.
    """
    case = solver.case
    prices = start.prices.copy()
    total_payments = case.horizon.hours * float(abs(case.demand * prices).sum())
    for row, penalty in penalties:
        if 0 < total_payments < penalty.value(prices[row]) < math.inf:
            prices[row] = prices[row].mean()
    return solver.solve(evolve(start, prices=prices), penalties)


def reoptimize(solver: DualSolver, state: WarmStart, penalties: Penalties) -> DualSolution:
    """Solve the dual under new `penalties`, from the prices and cuts of a previous `state`."""
    cuts = state.cuts
    if cuts is not None and not solver.problem.has_adaptive_oracles:
        # Fast oracles regenerate a cut more cheaply than the master carries it, so keep only the
        # active cuts and those with the smallest linearization errors.
        values = cuts.compute_values(state.prices)
        active_cuts = cuts.find_active_cuts(values)
        errors = values[active_cuts][cuts.component_indices] - values
        errors[active_cuts] = -1.0
        max_cut_count = len(active_cuts) + 2 * state.prices.size
        cuts = cuts[np.sort(np.argsort(errors, kind="stable")[:max_cut_count])]
    return solve_with_penalties(solver, evolve(state, cuts=cuts), penalties)


def minimize_cut_model(
    solver: DualSolver, state: WarmStart, penalties: Penalties
) -> tuple[Floats, float] | None:
    """Predict the solution under `penalties` from the cuts of `state`, without calling an oracle.

    Returns:
        The prices, and the model's dual value there, which excludes the penalties. None if cuts are
        aggregated, a penalty has no formulation, or the master problem fails.
    """
    problem = solver.problem
    function = problem.build_dual_function(
        penalties, state, may_relax_start=False, demand=solver.demand
    )
    if state.cuts is None or function.options.aggregate_cuts or function.black_box_penalties:
        return None
    scale = problem.scale
    with suppress(MasterProblemError, DeadlineExceededError), limit_blas_threads():
        model = DualModel(
            state.cuts,
            function.easy_components,
            state.prices,
            MODEL_GAP_REL_TOL * scale.objective,
            solver.deadline,
            segment_cuts=function.options.segment_cuts,
        )
        if (minimum := model.minimum()) is not None:
            penalty = sum(penalty.value(minimum.prices[row]) for row, penalty in penalties)
            return minimum.prices, penalty - minimum.value
    return None


def compute_gain(solution: DualSolution, baseline: DualSolution) -> float:
    """Return the relative reduction in the total variation of the prices."""
    if baseline.total_variation <= VARIATION_REL_TOL * abs(baseline.prices).max():
        return 0.0
    return 1 - solution.total_variation / baseline.total_variation


def compute_loss(solution: DualSolution, baseline: DualSolution) -> float:
    """Return the relative reduction in the dual value, which excludes the penalties."""
    return (baseline.estimate - solution.estimate) / (abs(baseline.estimate) or 1.0)


def compute_price_distance(prices: Floats, reference: Floats, case: Case) -> float:
    """Return the L1 distance of the energy `prices` from `reference`, relative to its L1 norm."""
    is_energy = [balance.is_energy for balance in case.balances]
    scale = np.abs(reference[is_energy]).mean() or 1.0
    return float(np.abs(prices[is_energy] - reference[is_energy]).mean() / scale)


def is_solved(solution: DualSolution) -> bool:
    """Return whether the prices are optimal up to the tolerance and the oracle error."""
    return solution.status in ("converged", "noise_limited")
