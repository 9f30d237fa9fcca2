"""The master `proximal`: the proximal bundle method with noise attenuation (Kiwiel, 2006)."""

import math

from attrs import frozen

from steadyprice.protocols import Centre, Model, Proposal, Step, Stepper


@frozen
class Proximal:
    """Minimizes the model plus a proximal term, and adapts the proximal parameter."""

    def start(self, step: float) -> Stepper:
        """Begin a run with the proximal parameter `step`."""
        return _ProximalStepRule(step)


@frozen
class NearOptimalProximal(Proximal):
    """Replaces `Proximal` near the optimum, if the model needs many evaluations to become accurate.

    Null steps then come from missing cuts, and a shorter step would only delay the later progress.
    """

    def start(self, step: float) -> Stepper:
        """Begin a run with the proximal parameter `step`."""
        return _ProximalStepRule(step, growth_ratio=0.3, reduction_ratio=-10.0)


class _ProximalStepRule:
    """The ratios are thresholds on the achieved decrease, divided by the predicted one."""

    lower_bound = -math.inf

    def __init__(
        self, step: float, growth_ratio: float = 0.5, reduction_ratio: float = -1.0
    ) -> None:
        self._step = step
        self._growth_ratio = growth_ratio
        self._reduction_ratio = reduction_ratio
        self._min_step = step * 1e-8
        self._max_step = step * 1e14
        self._is_attenuating = False
        self._was_short = False

    def propose(self, model: Model, centre: Centre) -> Proposal:
        return model.proximal_point(centre.prices, self._step)

    def adapt(self, step: Step) -> None:
        if step.kind in ("noisy", "short"):
            # The step may not shrink again until the centre moves, or the method could cycle.
            self._is_attenuating = True
            self._scale_step(100.0 if self._was_short else 10.0)
        elif step.kind == "serious":
            self._is_attenuating = False
            if step.achieved > self._growth_ratio * step.predicted:
                self._scale_step(3.0)
        elif not self._is_attenuating and step.achieved < self._reduction_ratio * step.predicted:
            self._scale_step(0.5)
        self._was_short = step.kind == "short"

    def _scale_step(self, factor: float) -> None:
        self._step = min(max(self._step * factor, self._min_step), self._max_step)
