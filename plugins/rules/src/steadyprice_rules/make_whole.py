"""Rules that minimize or eliminate make-whole payments.

The schedule is fixed, so the payment of an interval with cost c and energies y is the convex
function `max(0, c − π·y) = max {s (c − π·y) : 0 ≤ s ≤ 1}` of the prices π. A multiple of their sum
is thus a penalty that the master problem holds exactly.
"""

import logging
import time

import numpy as np
from attrs import evolve, field, frozen
from attrs.validators import ge, le, optional

from steadyprice import SteadypriceError
from steadyprice.formulation import Formulation
from steadyprice.protocols import Floats, MakeWholeIntervals, PricingProblem, RulePrices
from steadyprice_rules.linear_programs import get_dispatch_prices
from steadyprice_rules.price_programs import (
    PriceProgram,
    compute_payment_tolerance,
    formulate_payments,
)

logger = logging.getLogger(__name__)

PENALTY_WEIGHTS = (1e2, 1e4, 1e6, 1e8)
"""The weights tried in turn. The penalty is exact above the largest constraint multiplier."""

ZERO_ENERGY_TOLERANCE = 1e-6
"""Fewer scaled MWh are a solver's rounding, which no price should turn into revenue."""

PROJECTION_RELATIVE_TOLERANCE = 1e-6
"""A projection that changes the value of the supply by this fraction only removes rounding."""

UNSUPPLIED_RELATIVE_WEIGHT = 1e-6
"""The weight of a price at which no unit supplies, as a fraction of the largest weight."""

REMAINING_PAYMENTS_NOTE = "no prices avoid all make-whole payments"


@frozen(eq=False)
class MakeWholePenalty:
    """The penalty `weight × (total make-whole payment − baseline)`.

    Attributes:
        intervals: Their energies cover the penalized series only.
        weight: The multiple of the payments.
        baseline: The unavoidable payments. Subtracting them keeps the objective, and hence the
            stopping tolerance, independent of `weight`.
    """

    intervals: MakeWholeIntervals
    weight: float
    baseline: float

    def value(self, prices: Floats) -> float:
        """Return the penalty at `prices` of shape (series, periods)."""
        return self.weight * (float(self.intervals.compute_payments(prices).sum()) - self.baseline)

    def subgradient(self, prices: Floats) -> Floats:
        """Return minus the weighted energies of the intervals that have a loss."""
        has_loss = self.intervals.compute_losses(prices) > 0
        energies: Floats = self.intervals.energies @ has_loss
        return -self.weight * energies.reshape(prices.shape)

    def formulate(self) -> Formulation:
        """Return one variable `s` for each interval, from 0 to `weight`."""
        formulation = formulate_payments(self.intervals, self.weight)
        return evolve(formulation, offset=self.weight * self.baseline)


@frozen
class ZeroMakeWhole:
    """The prices of least lost opportunity cost at which no unit needs a make-whole payment.

    No unit loses money in any interval of the pipeline's make-whole window. Bichler et al. call
    this rule PBE-P. Such prices may not exist: a price cap may be below a unit's average cost, a
    unit may have a cost and no output, or a store may need low prices where a generator needs
    high ones. An LP then proves the minimum of the payments. The rule returns the prices of
    least lost opportunity cost among those that attain it, with a note.

    Attributes:
        weight: Minimize the lost opportunity cost plus this multiple of the make-whole payments
            instead. With 0 these are convex hull prices.
    """

    weight: float | None = field(
        default=None, validator=[optional(ge(0.0)), optional(le(PENALTY_WEIGHTS[-1]))]
    )

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Find the least payments by an LP, then raise the penalty until they are attained."""
        intervals, fixed_payments = _split_intervals(problem.make_whole_intervals)
        if self.weight is not None:
            return _solve_penalized(problem, intervals, self.weight, 0.0)
        min_payments, program = _minimize_payments(problem, intervals)
        solution = _minimize_lost_opportunity(program, min_payments)
        if min_payments + fixed_payments > compute_payment_tolerance(intervals):
            note = f"{REMAINING_PAYMENTS_NOTE}; these minimize them, then the lost opportunity"
            return evolve(solution, notes=(*solution.notes, note))
        return solution


@frozen
class MinMakeWhole:
    """The prices nearest to the LMPs among those that minimize the make-whole payments.

    The distance is `Σ |energy| × |price − LMP|` over all units, series and periods, with the
    energies of the schedule and the prices of `fixed-commitment`. Unlike `zero-make-whole`, the
    rule ignores the units' lost opportunity cost, so it needs only LPs.

    The prices keep the flows and the mismatch of the LMPs' dispatch optimal: only a flow limit
    with a shadow price there has one here, and a reserve in surplus has a price of zero. That
    restriction is lifted, with a note, if it would leave higher payments. Price caps always hold.
    """

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Solve one LP for the least payments, and one for the tie-break."""
        intervals, fixed_payments = _split_intervals(problem.make_whole_intervals)
        tolerance = compute_payment_tolerance(intervals)
        dispatch = problem.dispatch
        marginal_prices = get_dispatch_prices(dispatch, problem).prices
        assert dispatch is not None
        supporting = PriceProgram.from_tangent_cone(problem, intervals, dispatch)
        restricted = supporting.minimize_payments(add_flow_limits=False)
        min_payments, program = restricted or (np.inf, supporting)
        if min_payments > 0:
            unrestricted = _minimize_payments(problem, intervals)
            if unrestricted[0] < min_payments - tolerance:
                min_payments, program = unrestricted
                keys = np.union1d(program.flow_limit_keys, dispatch.limits)
                program = evolve(program, flow_limit_keys=keys)

        weights = abs(intervals.energies).sum(axis=1).reshape(marginal_prices.shape)
        basis = program.find_basis_series()
        weights[basis] = weights[basis].clip(UNSUPPLIED_RELATIVE_WEIGHT * (weights.max() or 1.0))
        solution = program.find_nearest_prices(marginal_prices, weights, min_payments)
        if program is not supporting:
            # No feasible flow need make these limits bind, so their keys would overstate the rent.
            note = "to lower the payments, these prices leave the flows or the mismatch suboptimal"
            solution = RulePrices(prices=solution.prices, notes=(note,))
        if min_payments + fixed_payments > tolerance:
            return evolve(solution, notes=(*solution.notes, REMAINING_PAYMENTS_NOTE))
        return solution


def _split_intervals(intervals: MakeWholeIntervals) -> tuple[MakeWholeIntervals, float]:
    """Return the intervals that have an output, and the total payment of the others."""
    energies = intervals.energies
    has_output = abs(energies).max(axis=0).toarray() > ZERO_ENERGY_TOLERANCE
    priced_intervals = MakeWholeIntervals(
        unit_indices=intervals.unit_indices[has_output],
        energies=energies[:, np.flatnonzero(has_output)],
        costs=intervals.costs[has_output],
    )
    return priced_intervals, float(intervals.costs[~has_output].clip(0.0).sum())


def _minimize_payments(
    problem: PricingProblem, intervals: MakeWholeIntervals
) -> tuple[float, PriceProgram]:
    """Return the least payments at any prices with a finite lost opportunity cost."""
    program = PriceProgram.from_recession_cone(problem, intervals)
    minimum = program.minimize_payments(add_flow_limits=True)
    if minimum is None:
        raise SteadypriceError("the LP solver failed to minimize the make-whole payments")
    return minimum


def _solve_penalized(
    problem: PricingProblem, intervals: MakeWholeIntervals, weight: float, baseline: float
) -> RulePrices:
    """Minimize the lost opportunity cost plus `weight` times the payments of `intervals`."""
    entry_indices = np.arange(problem.case.demand.size).reshape(problem.case.demand.shape)
    is_supplied = abs(intervals.energies).sum(axis=1)[entry_indices] > 0
    series = np.flatnonzero(is_supplied.any(axis=1))
    if weight == 0 or not len(series):
        return problem.solve_dual()
    supplied = evolve(intervals, energies=intervals.energies[entry_indices[series].ravel()])
    return problem.solve_dual(penalties=((series, MakeWholePenalty(supplied, weight, baseline)),))


def _minimize_lost_opportunity(program: PriceProgram, min_payments: float) -> RulePrices:
    """Return the prices of least lost opportunity cost whose payments are `min_payments`.

    A minimizer of the penalized dual that attains `min_payments` solves that problem. The master
    solver leaves a residual, which a projection removes. If the projection moves the prices by
    more than rounding, the weight was too small.
    """
    problem = program.problem
    intervals = program.intervals
    energies = abs(intervals.energies).sum(axis=1)
    for weight in PENALTY_WEIGHTS:
        solution = _solve_penalized(problem, intervals, weight, min_payments)
        keys = np.union1d(program.flow_limit_keys, solution.flow_limit_keys)
        program = evolve(program, flow_limit_keys=keys)
        basis_weights = np.zeros(solution.prices.shape)
        basis_weights[program.find_basis_series()] = 1.0
        projected = program.find_nearest_prices(solution.prices, basis_weights, min_payments)
        distance = float(energies @ np.abs(projected.prices - solution.prices).ravel())
        turnover = float(energies @ np.abs(solution.prices).ravel() + np.abs(intervals.costs).sum())
        logger.info("Weight %g: the projection moves %g of %g", weight, distance, turnover)
        if distance <= PROJECTION_RELATIVE_TOLERANCE * turnover:
            return evolve(projected, notes=solution.notes)
        if time.time() >= problem.deadline:
            raise TimeoutError
    note = f"the lost opportunity cost is not minimal: the penalty weight {weight:g} is too small"
    return RulePrices(prices=projected.prices, notes=(*solution.notes, note))
