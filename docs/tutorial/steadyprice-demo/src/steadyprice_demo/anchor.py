"""A stabilizer in one class."""

import numpy as np
from attrs import field, frozen, validators

from steadyprice.case import Horizon
from steadyprice.protocols import Floats


@frozen
class Anchor:
    """Draws prices to a reference: S(u) = alpha Σ |u − price|."""

    price: float
    alpha: float = field(default=1.0, validator=validators.ge(0))

    def penalty(self, demand: Floats, horizon: Horizon) -> Anchor:
        """Return S. It is the same for every series, so the settings can stand for it."""
        return self

    def value(self, prices: Floats) -> float:
        """Return S(prices)."""
        return self.alpha * float(np.abs(prices - self.price).sum())

    def subgradient(self, prices: Floats) -> Floats:
        """Return the MWh that S takes off the demand at these prices."""
        return self.alpha * np.sign(prices - self.price)

    def conjugate(self, shift: Floats) -> float:
        """Return S*: up to alpha MWh may be bought or sold in each period, at the reference."""
        allowed = np.abs(shift).max() <= self.alpha * (1 + 1e-9)
        return self.price * float(shift.sum()) if allowed else np.inf

    def conjugate_prox(self, shift: Floats, step: float) -> Floats:
        """Return the proximal step of S*."""
        return np.clip(shift - step * self.price, -self.alpha, self.alpha)
