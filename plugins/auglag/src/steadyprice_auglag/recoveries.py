"""The two recoveries and their options."""

from typing import TYPE_CHECKING

from attrs import field, frozen
from attrs.validators import ge, gt, optional

if TYPE_CHECKING:
    from steadyprice.protocols import Recovered, RecoveryProblem


@frozen(kw_only=True)
class Settings:
    """The options that both recoveries have.

    Attributes:
        shift: Whether to also solve the stabilized problem, in which the stabilizers move the
            demand, for `stabilized_schedule`. `schedule` serves the demand in any case.
        polish: Whether to improve the schedule by large-neighbourhood search with small MILPs.
        gap: The proven relative gap at which a schedule is good enough. It is relative to the
            objective less the constant of a `FutureCost`, its value at the initial stocks.
        time_limit: Seconds after which to keep the best schedule. The search for a first feasible
            one goes on, within the time limit of the whole run, and the settlement follows. Unless
            set, it is 40 s, or 120 s if the pricing left an oracle error.
        lp_prices: Whether the settlement compares with the prices of the LP relaxation. Unless
            set, it does if that takes at most 20 s, and the case has no large hydro valleys.
    """

    shift: bool = True
    polish: bool = True
    gap: float = field(default=1e-4, validator=ge(0))
    time_limit: float | None = field(default=None, validator=optional(gt(0)))
    lp_prices: bool | None = None


@frozen(kw_only=True)
class AugmentedLagrangian(Settings):
    """Finds a schedule by the method of multipliers, one unit at a time."""

    def recover(self, problem: RecoveryProblem) -> Recovered:
        """Return the best schedule found."""
        from steadyprice_auglag.search import recover_schedule

        return recover_schedule(problem, self, proximal_weight=0.0)


@frozen(kw_only=True)
class PrimalProximal(Settings):
    """The primal-proximal heuristic of Dubost, Gonzalez and Lemaréchal.

    Attributes:
        weight: The weight of the proximal term around the mixture. At 1, deviating by 1% of the
            demand costs 1% of the mean price at the margin.
    """

    weight: float = field(default=3.0, validator=gt(0))

    def recover(self, problem: RecoveryProblem) -> Recovered:
        """Return the best schedule found."""
        from steadyprice_auglag.search import recover_schedule

        return recover_schedule(problem, self, proximal_weight=self.weight)
