"""The doubly stabilized bundle method of de Oliveira and Solodov.

It minimizes the model plus a proximal term over a level set of the model. The solution is the
proximal point if that lies in the level set, and otherwise the projection onto the level set.
"""

import math

from attrs import frozen

from steadyprice import InputError
from steadyprice.protocols import Centre, Model, Proposal, Step, Stepper


@frozen(kw_only=True)
class DoublyStabilized:
    """Takes a proximal step, or a level step if the predicted decrease is below a target.

    The level constraint's multiplier adapts the step. An empty level set gives a `dual_ceiling`.

    Attributes:
        share: The maximum target decrease as a fraction of the optimality gap, and the factor that
            reduces the target after a failed level step.
    """

    share: float = 0.5

    def __attrs_post_init__(self) -> None:
        if not 0 < self.share < 1:
            raise InputError(f"share is {self.share:g}; expected a number between 0 and 1")

    def start(self, step: float) -> Stepper:
        """Begin a run."""
        return _DoublyStabilizedStepRule(self.share, step)


class _DoublyStabilizedStepRule:
    def __init__(self, share: float, step: float) -> None:
        self.lower_bound = -math.inf
        self._gap_fraction = share
        self._step = step
        self._step_bounds = (1e-8 * step, 1e14 * step)
        self._target_decrease = 0.0
        self._effective_step = step
        self._is_attenuating = False

    def propose(self, model: Model, centre: Centre) -> Proposal:
        proposal = proximal = model.proximal_point(centre.prices, self._step)
        self._target_decrease = min(
            self._target_decrease, self._gap_fraction * (centre.value - self.lower_bound)
        )
        while self._target_decrease > max(centre.value - proximal.value, 0.0):
            level = centre.value - self._target_decrease
            projection = model.projection(centre.prices, level, step=2 * self._step, accuracy=0.5)
            if projection.value <= level:
                proposal = projection
                break
            # The level set is empty, so the model's minimum bounds the remaining decrease.
            if (minimum := model.minimum()) is not None:
                self.lower_bound = max(self.lower_bound, minimum.value - minimum.gap)
            self._target_decrease = self._gap_fraction * (centre.value - projection.value)
        self._effective_step = max(proposal.step, self._step)
        return proposal

    def adapt(self, step: Step) -> None:
        if step.kind in ("noisy", "short"):
            # The step may not shrink again until the centre moves, or the method could cycle.
            self._is_attenuating = True
            self._step = 10 * self._effective_step
        elif step.kind == "serious":
            self._is_attenuating = False
            self._step = self._effective_step
            self._target_decrease = step.predicted
            if step.achieved <= 0.5 * step.predicted:
                self._target_decrease *= self._gap_fraction
        else:
            if self._effective_step > self._step:
                self._target_decrease *= self._gap_fraction
            if not self._is_attenuating and step.achieved < -step.predicted:
                self._step /= 2
        self._step = min(max(self._step, self._step_bounds[0]), self._step_bounds[1])
