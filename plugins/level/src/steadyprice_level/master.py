"""The level bundle method of Lemaréchal, Nemirovskii and Nesterov, projecting from the centre.

The level is the centre's value minus a target decrease. That is at most a fraction of the
optimality gap, so the level set is seldom empty. In early iterations the gap is huge or infinite,
so the target also adapts to the ratio of achieved to predicted decrease.

The multiplier of the level constraint is a proximal parameter. It is capped, so that a level which
is too low neither needs a proof nor sends the prices far away. The model's minimum, which costs as
much as many proximal points, is then rarely needed.
"""

import math

from attrs import frozen

from steadyprice import InputError
from steadyprice.protocols import Centre, Model, Proposal, Step, Stepper

_FIRST_MINIMUM = 8
"""The model is minimized at this proposal, and again whenever their number doubles."""

_LEVEL_TOLERANCE_FACTOR = 1.3
"""A decrease within this factor of the target is accepted, which saves master problems."""


@frozen(kw_only=True)
class Level:
    """Projects the stability centre onto a level set of the model.

    The optimality gap is the centre's value minus the model's minimum. Results report the dual
    value of that minimum as `dual_ceiling`.

    Attributes:
        share: The maximum fraction of the gap that one step aims to close.
    """

    share: float = 0.7

    def __attrs_post_init__(self) -> None:
        if not 0 < self.share < 1:
            raise InputError(f"share is {self.share:g}; expected a number between 0 and 1")

    def start(self, step: float) -> Stepper:
        """Begin a run."""
        return _LevelStepRule(self.share, step)


class _LevelStepRule:
    def __init__(self, share: float, step: float) -> None:
        self.lower_bound = -math.inf
        self._gap_fraction = share
        self._max_step = step
        self._step_bounds = (1e-8 * step, 1e14 * step)
        self._last_step = step
        self._target_decrease = math.inf
        self._needs_longer_step = False
        self._proposal_count = 0

    def propose(self, model: Model, centre: Centre) -> Proposal:
        self._proposal_count += 1
        is_due = self._proposal_count >= _FIRST_MINIMUM and self._proposal_count.bit_count() == 1
        if is_due:
            self._update_lower_bound(model)
        # An inexact centre value can lie below the lower bound, which leaves no valid level.
        needs_minimum = self._needs_longer_step or centre.value <= self.lower_bound
        if needs_minimum and (minimum := self._update_lower_bound(model)):
            return minimum
        decrease = min(
            self._target_decrease, self._gap_fraction * (centre.value - self.lower_bound)
        )
        proposal = model.proximal_point(centre.prices, self._max_step)
        if 0 < _LEVEL_TOLERANCE_FACTOR * decrease < centre.value - proposal.value:
            proposal = model.projection(
                centre.prices,
                centre.value - decrease / _LEVEL_TOLERANCE_FACTOR,
                step=self._max_step * decrease / (centre.value - proposal.value),
                accuracy=_LEVEL_TOLERANCE_FACTOR**2 - 1,
            )
        self._last_step = proposal.step or self._max_step
        return proposal

    def finish(self, model: Model) -> None:
        self._update_lower_bound(model)

    def _update_lower_bound(self, model: Model) -> Proposal | None:
        """Return the model's minimum, if it has one."""
        if (minimum := model.minimum()) is not None:
            self.lower_bound = max(self.lower_bound, minimum.value - minimum.gap)
        return minimum

    def adapt(self, step: Step) -> None:
        self._needs_longer_step = step.kind in ("noisy", "short")
        if self._needs_longer_step:
            # If the model is unbounded, a longer proximal step determines the next level.
            max_step = 10 * self._max_step
            self._target_decrease = math.inf
        elif step.achieved > 0.5 * step.predicted:
            max_step = 3 * self._last_step
            self._target_decrease = math.inf
        elif step.achieved < -step.predicted:
            max_step = self._last_step
            self._target_decrease = step.predicted / 2
        else:
            max_step = 1.5 * self._last_step
            self._target_decrease = step.predicted
        self._max_step = min(max(max_step, self._step_bounds[0]), self._step_bounds[1])
