"""The projected subgradient method, with Polyak steps toward an adaptive target value.

From prices u with the subgradient g, it moves to `u − g (F(u) − target) / ‖g‖²`. The minimum of F
is unknown, so the target is the best value so far minus a target decrease. To reduce zigzagging, g
is deflected by the last direction, and the step is shortened to match (d'Antonio and Frangioni).
"""

import math
from typing import ClassVar

from attrs import frozen

from steadyprice import InputError
from steadyprice.protocols import Centre, Floats, Model, Proposal, Step, Stepper


@frozen(kw_only=True)
class Subgradient:
    """Moves the prices against the excess supply by Polyak steps, without using the cuts.

    It needs hundreds of iterations for three digits, so give it a `tolerance` such as 1e-3.

    Attributes:
        deflection: The weight of the last direction in the next. Zero gives the plain method.
        patience: The number of consecutive null steps after which the target decrease is halved.
    """

    explores: ClassVar[bool] = True
    deflection: float = 0.8
    patience: int = 20

    def __attrs_post_init__(self) -> None:
        if not 0 <= self.deflection < 1:
            raise InputError(f"deflection is {self.deflection:g}; expected at least 0, below 1")
        if self.patience < 1:
            raise InputError(f"patience is {self.patience}; expected at least 1")

    def start(self, step: float) -> Stepper:
        """Begin a run."""
        return _PolyakStepRule(self, step)


class _PolyakStepRule:
    lower_bound = -math.inf

    def __init__(self, settings: Subgradient, step: float) -> None:
        self._settings = settings
        self._step = step
        self._target_decrease = 0.0
        self._failure_count = 0
        self._last_iterate: tuple[Floats, float, Floats] | None = None

    def propose(self, model: Model, centre: Centre) -> Proposal:
        if self._last_iterate is None:
            self._last_iterate = centre.prices, centre.value, model.proposal_at(centre.prices).slope
        prices, value, direction = self._last_iterate
        squared_norm = float((direction**2).sum())
        self._target_decrease = self._target_decrease or self._step * squared_norm
        target_gap = max(value - centre.value, 0.0) + self._target_decrease
        step_length = (1 - self._settings.deflection) * target_gap / (squared_norm or 1.0)
        return model.proposal_at(prices - step_length * direction)

    def adapt(self, step: Step) -> None:
        prices = step.prices
        value = step.value
        slope = step.subgradient
        deflection = self._settings.deflection
        if self._last_iterate and prices is not None and value is not None and slope is not None:
            direction = deflection * self._last_iterate[2] + (1 - deflection) * slope
            self._last_iterate = prices, value, direction
        self._failure_count = 0 if step.kind == "serious" else self._failure_count + 1
        if step.kind == "serious":
            # Every serious step raises this, or it would vanish on an ill-conditioned F.
            self._target_decrease *= 1.5 if step.achieved > 0.5 * self._target_decrease else 1.05
        elif self._failure_count == self._settings.patience:
            self._target_decrease /= 2
            self._failure_count = 0
