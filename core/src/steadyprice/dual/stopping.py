"""The stopping test and the detection of stalls.

A proposal's aggregate cut gives `F(u) ≥ F(centre) − e + g·(u − centre)`, with the linearization
error e and the aggregate subgradient g. Within a relative radius ρ of the centre, F therefore falls
by at most `e + ρ Σ |g| max(|centre|, typical price)`.
"""

from typing import NamedTuple

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.dual.master.problem import Scale
from steadyprice.protocols import Centre, Model, Proposal

CERTIFIED_RADIUS = 0.25
"""The relative radius over which the tolerance is proven."""

EXACT_ORACLE_RADIUS = 1e3
"""A second radius for exact oracles, in typical prices: a small shortage can have a high price."""

LONG_STEP = 1e7
"""A proximal parameter, in scaled units, at which a relative shortage of 1e-7 doubles the price."""

NOISE_RADIUS = 0.02
"""The relative radius over which a decrease below the noise level also stops the method."""

MAX_NOISY_IMBALANCE = 2e-3
"""The relative imbalance above which noise never stops the method: that price may be far off."""

MAX_NEGLIGIBLE_TRIALS = 12
"""The number of trials with a negligible predicted decrease, and no progress, that is a stall."""

MAX_ITERATIONS_WITHOUT_PROGRESS = 300


class StoppingTest(NamedTuple):
    """Decides what a proposal proves about one stability centre.

    Attributes:
        absolute_tolerance: In currency.
        noise: The decrease of F, in currency, that the oracle error makes insignificant.
    """

    centre: Centre
    scale: Scale
    absolute_tolerance: float
    noise: float

    def proves_optimality(self, proposal: Proposal, lower_bound: float) -> bool:
        """Return whether `proposal`, or a `lower_bound` on F, rules out a significant decrease.

        The predicted decrease alone would stop too early when the step is short, so the test
        bounds the decrease of the aggregate cut over a fixed neighbourhood.
        """
        imbalances = self.scale.convert_to_energy(proposal.slope)
        is_balanced = bool(imbalances.max() <= MAX_NOISY_IMBALANCE * self.scale.energy)
        error, slope_norm = self._measure_aggregate_cut(proposal)
        slope_term = CERTIFIED_RADIUS * slope_norm
        if self.centre.error <= self.absolute_tolerance:
            wide_term = EXACT_ORACLE_RADIUS * self.scale.price * float(imbalances.sum())
            slope_term = max(slope_term, wide_term)
        return (
            error + slope_term <= self.absolute_tolerance
            or (is_balanced and self._bound_decrease(proposal, NOISE_RADIUS) < self.noise)
            or self.centre.value - lower_bound <= max(self.absolute_tolerance, self.noise)
        )

    def prove_within_noise(self, model: Model, proposal: Proposal) -> Proposal | None:
        """Return a certificate from a longer step, if `proposal` is within half the noise level.

        A longer step often balances the same schedules better, without another evaluation.
        """
        if self._bound_decrease(proposal, NOISE_RADIUS) >= 0.5 * self.noise:
            return None
        # With this step, `MAX_NOISY_IMBALANCE` moves a price by `CERTIFIED_RADIUS`.
        step = CERTIFIED_RADIUS * self.scale.price / (MAX_NOISY_IMBALANCE * self.scale.energy)
        candidate = model.proximal_point(self.centre.prices, step)
        return candidate if self.proves_optimality(candidate, -np.inf) else None

    def prove_with_long_step(self, model: Model) -> Proposal | None:
        """Return the proposal of `LONG_STEP`, if it proves the tolerance and stays near the centre.

        A real shortage would move that proposal far away, so its slope is only solver error.
        """
        if self.centre.error > self.absolute_tolerance:
            return None
        step = LONG_STEP * self.scale.price / self.scale.energy
        proposal = model.proximal_point(self.centre.prices, step)
        return proposal if self._is_long_step_certificate(proposal) else None

    def check_optimality(self, model: Model, lower_bound: float) -> tuple[Proposal, bool]:
        """Return a proximal point of the model, and whether it proves the centre optimal.

        This serves non-monotone masters, whose own proposals prove nothing. Long steps are
        expensive, so the step grows only while it predicts no significant decrease.
        """
        scale = self.scale
        for step in (1.0, 30.0, 1e3, LONG_STEP):
            proposal = model.proximal_point(self.centre.prices, step * scale.price / scale.energy)
            if self.proves_optimality(proposal, lower_bound):
                return proposal, True
            if self.centre.value - proposal.value > max(self.absolute_tolerance, self.noise):
                return proposal, False
        return proposal, self._is_long_step_certificate(proposal)

    def is_stationary(self, proposal: Proposal) -> bool:
        """Return whether the predicted decrease is within tolerance and the slope is zero."""
        predicted = abs(self.centre.value - proposal.value) + abs(proposal.gap)
        imbalance = self.scale.convert_to_energy(proposal.slope).max()
        return predicted <= self.absolute_tolerance and bool(imbalance <= 1e-7 * self.scale.energy)

    def is_negligible(self, proposal: Proposal) -> bool:
        """Return whether the predicted decrease is too small to justify an evaluation."""
        predicted = self.centre.value - proposal.value
        return predicted < 0.5 * max(self.absolute_tolerance, 0.2 * self.noise)

    def detects_noise(self, proposal: Proposal) -> bool:
        """Return whether the model shows that the oracles understate the centre's value."""
        predicted = self.centre.value - proposal.value
        error = self._compute_linearization_error(proposal)
        return predicted < -error - 1e-3 * self.absolute_tolerance

    @property
    def _price_magnitudes(self) -> Floats:
        return np.maximum(np.abs(self.centre.prices), self.scale.price / self.scale.commodity_rates)

    def _is_long_step_certificate(self, proposal: Proposal) -> bool:
        distances = np.abs(proposal.prices - self.centre.prices)
        is_near = bool((distances <= CERTIFIED_RADIUS * self._price_magnitudes).all())
        max_decrease = self._bound_decrease(proposal, CERTIFIED_RADIUS)
        return is_near and max_decrease <= self.absolute_tolerance

    def _bound_decrease(self, proposal: Proposal, relative_radius: float) -> float:
        error, slope_norm = self._measure_aggregate_cut(proposal)
        return error + relative_radius * slope_norm

    def _measure_aggregate_cut(self, proposal: Proposal) -> tuple[float, float]:
        """Return max(e, 0), and the 1-norm of g weighted by the price magnitudes."""
        slope_norm = float(np.vdot(np.abs(proposal.slope), self._price_magnitudes))
        return max(self._compute_linearization_error(proposal), 0.0), slope_norm

    def _compute_linearization_error(self, proposal: Proposal) -> float:
        cut_change = float(np.vdot(proposal.slope, self.centre.prices - proposal.prices))
        return self.centre.value - (proposal.value - proposal.gap + cut_change)


class StallDetector:
    """Counts the iterations since the centre's value last changed by 1% of the tolerance.

    Attributes:
        reason: The description of the stall, or None.
    """

    def __init__(self, value: float) -> None:
        self.reason: str | None = None
        self._reset_counts(value)

    def _reset_counts(self, value: float) -> None:
        self._reference_value = value
        self._negligible_count = 0
        self._iteration_count = 0

    def record_iteration(self, value: float, predicted: float, absolute_tolerance: float) -> None:
        """Record the centre's `value` after a step. A correction that raises it is progress too."""
        if abs(self._reference_value - value) > 0.01 * absolute_tolerance:
            self._reset_counts(value)
            return
        self._iteration_count += 1
        if predicted < 0.5 * absolute_tolerance:
            self._negligible_count += 1
        if self._negligible_count >= MAX_NEGLIGIBLE_TRIALS:
            self.reason = (
                "the master problem finds no better prices, and is too inaccurate to prove that "
                "there are none. Costs or capacities of very different sizes can cause this"
            )
        elif self._iteration_count >= MAX_ITERATIONS_WITHOUT_PROGRESS:
            self.reason = f"the last {self._iteration_count} iterations did not improve the prices"
