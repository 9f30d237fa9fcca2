"""A penalty defined only by the formulation of its conjugate, and evaluated with a solver."""

import logging
import math
from functools import cached_property

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats
from steadyprice.errors import PluginError, SteadypriceError
from steadyprice.formulation import Formulation, FormulationBuilder, join, solve_convex
from steadyprice.formulation.problem import subtract_revenue
from steadyprice.formulation.solvers import compute_optimal_cost, solve_to_optimality
from steadyprice.protocols import Constrained

logger = logging.getLogger(__name__)

DOMAIN_REL_TOL = 1e-7
"""A distance from the domain of S* below this fraction of the shift is solver error."""

PROX_TOL = 1e-11
FALLBACK_PROX_TOL = 1e-7


class FormulatedPenalty:
    """The penalty `S(prices) = max prices·shift − cost`, over the shifts of a formulation.

    ```python
    builder = FormulationBuilder()
    purchases = builder.variables(horizon.periods, lower=-50, upper=50)  # MWh
    builder.charge(30 * purchases)
    penalty = FormulatedPenalty(builder.build([purchases]))  # 50 Σ |price − 30|
    ```

    It implements `Formulated` and `Conjugate`, and may couple several series. Each call solves a
    small LP or QP. If unbounded shifts make S infinite at some prices, a subclass must add
    `admit`, the projection onto the domain of S.

    Args:
        formulation: Convex and without integer variables, with one port in MWh for each series.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._cached_prices: Floats | None = None
        self._cached_maximizer: Floats | None = None

    def formulate(self) -> Formulation:
        """Return the formulation of S*, whose outputs are the demand shift in MWh."""
        return self._formulation

    def value(self, prices: Floats) -> float:
        """Return S(prices)."""
        if (maximizer := self._compute_maximizer(prices)) is None:
            return math.inf
        return -subtract_revenue(self._formulation, prices).cost_of(maximizer)

    def subgradient(self, prices: Floats) -> Floats:
        """Return the shift that attains S(prices), or zero where S is infinite."""
        if (maximizer := self._compute_maximizer(prices)) is None:
            return np.zeros(prices.shape)
        shift: Floats = self._formulation.outputs @ maximizer
        return shift.reshape(prices.shape)

    def conjugate(self, shift: Floats) -> float:
        """Return S*(shift). A shift within solver error of the domain counts as inside it."""
        problem = self._formulation.serving(shift)
        if (cost := compute_optimal_cost(problem)) < math.inf:
            return cost
        margin = np.zeros(len(problem.row_lower))
        margin[-shift.size :] = DOMAIN_REL_TOL * (1 + np.abs(shift).max())
        return compute_optimal_cost(
            evolve(
                problem, row_lower=problem.row_lower - margin, row_upper=problem.row_upper + margin
            )
        )

    def conjugate_prox(self, shift: Floats, step: float) -> Floats:
        """Return the s that minimizes `S*(s) + ‖s − shift‖² / (2 step)`."""
        return solve_prox_problem(self._prox_problem, shift.ravel(), step).reshape(shift.shape)

    @cached_property
    def _prox_problem(self) -> Formulation:
        return build_prox_problem(self._formulation)

    def _compute_maximizer(self, prices: Floats) -> Floats | None:
        if self._cached_prices is None or not np.array_equal(self._cached_prices, prices):
            self._cached_maximizer = solve_to_optimality(
                subtract_revenue(self._formulation, prices)
            )
            self._cached_prices = prices.copy()
        if self._cached_maximizer is None and not isinstance(self, Constrained):
            raise PluginError(
                "the formulation of a FormulatedPenalty is infeasible or unbounded at some "
                "prices. Bound the shifts, or add the method admit in a subclass"
            )
        return self._cached_maximizer


def build_prox_problem(conjugate: Formulation) -> Formulation:
    """Append to `conjugate` residuals r that cost `‖r‖² / 2`, and the rows `outputs + r = 0`."""
    builder = FormulationBuilder()
    output_count = conjugate.outputs.shape[0]
    residuals = builder.variables(output_count, lower=-np.inf, quadratic=1.0)
    return join([conjugate, builder.build([residuals])]).serving(np.zeros(output_count))


def solve_prox_problem(problem: Formulation, shift: Floats, step: float) -> Floats:
    """Return the s that minimizes `S*(s) + ‖s − shift‖² / (2 step)`.

    Args:
        problem: The result of `build_prox_problem` for S*.
        shift: MWh, flattened to one dimension.
        step: The proximal parameter.
    """
    # Scaling by the largest shift makes the solver's tolerance relative.
    scale = float(abs(shift).max()) or 1.0
    count = len(shift)
    scaled = evolve(
        problem,
        cost=problem.cost * step / scale,
        quadratic=np.append(problem.quadratic[:-count] * step, problem.quadratic[-count:]),
        lower=problem.lower / scale,
        upper=problem.upper / scale,
        row_lower=np.append(problem.row_lower[:-count], shift) / scale,
        row_upper=np.append(problem.row_upper[:-count], shift) / scale,
    )
    solution = solve_convex(scaled, PROX_TOL)
    if solution is None or not solution.accurate:
        # An inexact step is safe, because the resulting schedule is verified.
        logger.debug("Proximal step missed tolerance %g; trying %g", PROX_TOL, FALLBACK_PROX_TOL)
        solution = solve_convex(scaled, FALLBACK_PROX_TOL) or solution
    if solution is None:
        raise SteadypriceError("a stabilizer's proximal step failed; try less extreme weights")
    scaled_shift: Floats = problem.outputs[:, :-count] @ solution.values[:-count]
    return scale * scaled_shift
