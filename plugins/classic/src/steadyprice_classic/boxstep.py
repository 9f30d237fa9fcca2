"""The boxstep method of Marsten, Hogan and Blankenship, with a box that adapts its size."""

import math

from attrs import field, frozen

from steadyprice import InputError
from steadyprice.protocols import Centre, Model, Proposal, Step, Stepper


@frozen(kw_only=True)
class Boxstep:
    """Minimizes the model within a box-shaped trust region around the stability centre.

    The box grows after an accurate prediction, and shrinks after a very inaccurate one.

    Attributes:
        radius: The initial half-width of the box, in currency per MWh. The default is the largest
            price change of a proximal step.
    """

    radius: float | None = field(default=None, metadata={"price": True})

    def __attrs_post_init__(self) -> None:
        if self.radius is not None and not 0 < self.radius < math.inf:
            raise InputError(f"radius is {self.radius:g}; expected a number more than 0")

    def start(self, step: float) -> Stepper:
        """Begin a run."""
        return _BoxStepRule(self.radius, step)


class _BoxStepRule:
    lower_bound = -math.inf

    def __init__(self, radius: float | None, step: float) -> None:
        self._initial_radius = radius
        self._step = step
        self._radius_factor = 1.0
        self._remaining_shrinks = math.inf

    def propose(self, model: Model, centre: Centre) -> Proposal:
        if self._initial_radius is None:
            price_step = model.proximal_point(centre.prices, self._step).prices - centre.prices
            self._initial_radius = (
                float(max(abs(price_step).max(), 1e-3 * abs(centre.prices).max())) or 1.0
            )
        return model.minimum_within(centre.prices, self._radius_factor * self._initial_radius)

    def adapt(self, step: Step) -> None:
        if step.kind in ("noisy", "short"):
            # The box may not shrink again until the centre moves, or the method could cycle.
            self._remaining_shrinks = 0
            self._scale_radius(10.0)
        elif step.kind == "serious":
            # Near a kink a smaller box predicts no better, so repeated shrinking would collapse it.
            self._remaining_shrinks = 1
            self._scale_radius(2.0 if step.achieved > 0.5 * step.predicted else 1.0)
        elif self._remaining_shrinks and step.achieved < -step.predicted:
            self._remaining_shrinks -= 1
            self._scale_radius(0.5)

    def _scale_radius(self, factor: float) -> None:
        self._radius_factor = min(max(self._radius_factor * factor, 1e-6), 1e14)
