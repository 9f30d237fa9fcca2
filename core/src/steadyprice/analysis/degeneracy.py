"""A cheap test for dual degeneracy: prices that are far from unique.

A cut or variable strictly between its bounds in the last master solution determines the prices of
the balances that it supplies. Usually that covers every price, and no oracle is called. Any other
price is varied alone, in both directions, as far as the objective F stays within the tolerance.
Prices that can only vary jointly are found by the price ranges.
"""

import math
import time
from collections.abc import Callable

import numpy as np

from steadyprice import results
from steadyprice.arrays import Floats
from steadyprice.dual.bundle_method import BundleMethod
from steadyprice.dual.problem import DualProblem
from steadyprice.formulation.problem import get_output_coo

MIN_RELATIVE_WIDTH = 0.2
"""An interval of optimal prices is reported if it spans this fraction of the typical price."""

MAX_RELATIVE_DISTANCE = 1e4
"""A price that can move by this multiple of the typical price counts as unbounded."""

MAX_TESTED_PRICES = 6
MAX_SECANT_STEPS = 8


def find_non_unique_prices(
    problem: DualProblem, method: BundleMethod, deadline: float
) -> tuple[results.Tie, ...]:
    """Return the first few non-unique prices of a converged `method`, if its oracles are fast."""
    if method.last_master is None or problem.has_adaptive_oracles:
        return ()
    function = method.function
    prices = method.centre.prices
    tolerance = method.absolute_tolerance
    series_count, period_count = prices.shape
    network = function.flow_constraints
    island_labels = np.arange(series_count) if network is None else network.island_labels
    is_ignored = function.easy_components.is_zero_reserve_demand
    flexibility = np.zeros((island_labels.max() + 1, period_count))
    np.add.at(
        flexibility, island_labels, np.where(is_ignored, np.inf, _compute_flexibility(method))
    )
    min_width = MIN_RELATIVE_WIDTH * function.scale.price
    candidates = np.argwhere(flexibility * min_width < 0.1 * tolerance)
    ties = []
    for island, period in candidates[:MAX_TESTED_PRICES].tolist():
        if time.time() >= deadline:
            break
        is_in_island = island_labels == island
        direction = np.outer(is_in_island, np.arange(period_count) == period).astype(float)
        probe = min_width / 2 * direction
        if all(_compute_increase(method, step, deadline) > tolerance for step in (-probe, probe)):
            continue
        downward = _find_max_step(method, -direction, deadline)
        upward = _find_max_step(method, direction, deadline)
        if downward + upward >= min_width:
            row = int(np.argmax(is_in_island))
            ends = (float(prices[row, period] + step) for step in (-downward, upward))
            low, high = (end if math.isfinite(end) else None for end in ends)
            name = problem.case.series[row]
            ties.append(results.Tie(series=name, period=period + 1, low=low, high=high))
    return tuple(ties)


def _compute_flexibility(method: BundleMethod) -> Floats:
    """Estimate the MWh by which the supply of each balance can change at zero reduced cost."""
    assert method.last_master is not None
    proposal, cut_model = method.last_master
    terms = method.function.easy_components.formulation
    values = proposal.variables[: terms.size]
    headroom = np.minimum(values - terms.lower, terms.upper - values)
    headroom = np.where(terms.quadratic > 0, np.inf, headroom).clip(0.0, 1e30)
    weight_headroom = np.minimum(proposal.weights, 1 - proposal.weights)
    from_cuts = abs(cut_model.slopes).transpose() @ weight_headroom
    flexibility = from_cuts + abs(get_output_coo(terms)) @ headroom
    return flexibility.reshape(proposal.prices.shape)


def _find_max_step(method: BundleMethod, direction: Floats, deadline: float) -> float:
    """Return the longest step along `direction` that keeps F within the tolerance."""
    prices = method.centre.prices
    max_distance = MAX_RELATIVE_DISTANCE * method.function.scale.price
    capped = method.function.separable_term.project_prices(prices + max_distance * direction)
    step = _run_secant_method(
        lambda step: _compute_increase(method, step * direction, deadline),
        float(((capped - prices) * direction)[direction != 0].min()),
        method.absolute_tolerance,
    )
    return math.inf if step > 0.99 * max_distance else step


def _compute_increase(method: BundleMethod, step: Floats, deadline: float) -> float:
    """Return an upper bound on `F(centre + step) − F(centre)`."""
    prices = method.centre.prices + step
    if not math.isfinite(method.function.easy_components.compute_profit(prices)):
        return math.inf
    evaluation = method.function.evaluate(prices, 0.0, deadline)
    return evaluation.value + evaluation.error - method.centre.value


def _run_secant_method(function: Callable[[float], float], step: float, tolerance: float) -> float:
    """Return the largest argument up to `step` at which a convex `function` is within `tolerance`.

    Secant steps from above never pass that argument. The result is 0 if they do not converge.
    """
    if step <= 0 or (value := function(step)) <= tolerance:
        return max(step, 0.0)
    next_step = 0.999 * step
    for _ in range(MAX_SECANT_STEPS):
        if (next_value := function(next_step)) <= tolerance:
            return next_step
        if not next_value < value < math.inf:
            break
        root = next_step - next_value * (step - next_step) / (value - next_value)
        if root <= 0:
            break
        step = next_step
        value = next_value
        next_step = root
    return 0.0
