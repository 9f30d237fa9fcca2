"""Norms of first differences."""

from attrs import frozen

from steadyprice import InputError
from steadyprice.case import Horizon
from steadyprice.penalties import DifferenceStabilizer
from steadyprice.protocols import Floats


@frozen(kw_only=True)
class TotalVariation(DifferenceStabilizer):
    """The weighted L1 norm of price jumps, which makes prices piecewise constant.

    A weight is the energy in MWh that may be shifted at no cost between two adjacent periods.

    Attributes:
        shift: Instead of `alpha`, the fraction of each period's demand that may be shifted.
    """

    order = 1
    norm = "sum"

    shift: float | None = None

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.shift is None:
            return
        if not 0 <= self.shift <= 1:
            raise InputError(
                f"shift is {self.shift:g}; expected a share of demand from 0 to 1, as in 0.02"
            )
        if self.alpha is not None:
            raise InputError("alpha and shift both set the weights; expected only one of them")
        if self.max_loss is not None:
            raise InputError(
                f"shift={self.shift:g} and max_loss={self.max_loss:g} both set the weights; "
                "expected only one of them"
            )
        if self.limit is not None:
            raise InputError(
                f"options limit={self.limit:g} and shift={self.shift:g} are mutually exclusive; "
                "remove one"
            )

    def weights(self, demand: Floats, horizon: Horizon) -> Floats:
        """Return the weight of each jump, before rush hours."""
        if self.shift is None:
            return super().weights(demand, horizon)
        return self.weights_within(self.shift * horizon.hours * abs(demand))


class MaxJump(DifferenceStabilizer):
    """The largest weighted jump; all smaller ones are free."""

    order = 1
    norm = "max"


class SquaredJump(DifferenceStabilizer):
    """The weighted sum of squared jumps, which spreads a large jump over several periods."""

    order = 1
    norm = "squares"
