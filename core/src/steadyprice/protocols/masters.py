"""The protocols between a master and the bundle method.

The bundle method minimizes F(u) = Θ(u) + S(u), the negative of the stabilized dual function. Prices
have the shape (series, periods).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, Protocol, runtime_checkable

from attrs import field, frozen

from steadyprice.arrays import Floats


@frozen(kw_only=True, eq=False)
class Centre:
    """The stability centre: the best prices so far.

    Attributes:
        prices: Currency per MWh.
        value: The oracles' estimate of F at `prices`. The true F is at least this.
        error: The oracle error: the true F is at most `value + error`.
    """

    prices: Floats
    value: float
    error: float


@frozen(kw_only=True, eq=False)
class Proposal:
    """A trial point, with the aggregate linearization that certifies the centre's optimality.

    For all prices u, `F(u) ≥ value − gap + slope·(u − prices)`.

    Attributes:
        prices: The trial point, in currency per MWh.
        value: The cutting-plane model of F at `prices`.
        slope: The aggregate subgradient: the excess supply of the convexified schedules, in MWh.
        gap: The duality gap that the master problem's solver left, in currency.
        weights: The convex multiplier of each cut, or of each segment of a cut.
        variables: The primal values of the easy components, which enter the master without cuts.
        step: The proximal parameter that leads to `prices`, or zero if they were given.
    """

    prices: Floats
    value: float
    slope: Floats
    gap: float
    weights: Floats
    variables: Floats
    step: float = 0.0


@frozen(kw_only=True)
class Step:
    """The outcome of a proposal.

    Attributes:
        kind: `serious` if the centre moved; `null` if only the model improved; `noisy` if the
            trial point was not evaluated, because the model exceeds the centre's value; `short` if
            it was not evaluated, because it predicted no decrease without certifying optimality.
        predicted: The predicted decrease of F, in currency.
        achieved: The actual decrease, or zero if the trial point was not evaluated.
        prices: The trial point, or None if it was not evaluated.
        value: The oracles' estimate of F at `prices`, or None.
    """

    kind: Literal["serious", "null", "noisy", "short"]
    predicted: float
    achieved: float = 0.0
    prices: Floats | None = field(default=None, eq=False)
    value: float | None = None
    _subgradient: Floats | Callable[[], Floats] | None = field(default=None, eq=False, repr=False)

    @cached_property
    def subgradient(self) -> Floats | None:
        """The excess supply in MWh at the trial point, or None if it was not evaluated.

        Where a price cap, a network or a stabilizer gives F several subgradients, this is the one
        of minimum norm. It requires a small master problem, so it is computed on first access.
        """
        return self._subgradient() if callable(self._subgradient) else self._subgradient


class Model(Protocol):
    """The cutting-plane model with the easy components: a convex lower bound on F = Θ + S.

    F is infinite beyond price caps and floors, beyond a stabilizer's limit, and at nodal prices
    that no line multipliers produce. Every proposal lies in the domain of F.

    The norm ‖·‖ is Euclidean on one bus. On a network the core gives each price a weight, which
    may change from one iteration to the next.
    """

    def value(self, prices: Floats) -> float:
        """Return the model's value."""

    def proximal_point(self, centre: Floats, step: float) -> Proposal:
        """Minimize `model(u) + ‖u − centre‖² / (2 step)`."""

    def minimum(self) -> Proposal | None:
        """Minimize the model itself, or return None if it has no minimum.

        Its `value − gap` is a lower bound on F. No other proposal's value is.
        """

    def minimum_within(self, centre: Floats, radius: Floats | float) -> Proposal:
        """Minimize the model over the box `|u − centre| ≤ radius`.

        Args:
            centre: Prices at which F is finite, such as those of a `Centre` or a `Proposal`.
            radius: Currency per MWh, positive: one for all prices, or an array that broadcasts.
        """

    def projection(
        self, centre: Floats, level: float, *, step: float | None = None, accuracy: float = 1e-3
    ) -> Proposal:
        """Return the prices nearest to `centre` at which the model is at most `level`.

        If there are none, the model's minimizer is returned, with a `value` above the level.

        Args:
            centre: The prices to project.
            level: The target value, in currency.
            step: An initial guess for the multiplier of the level constraint. It saves time.
            accuracy: The result may be the projection on a level that is lower by this fraction of
                `model(centre) − level`. A larger value takes fewer master problems.
        """

    def proposal_at(self, prices: Floats) -> Proposal:
        """Return a proposal at `prices`, or at nearby prices if F is infinite there.

        Its `slope` is a subgradient of the model at its prices. A reserve with zero demand gets the
        price zero, unless the model is lower at the given price.
        """


class Stepper(Protocol):
    """The step rule of a master: its state during one run of the bundle method.

    It may also have a method `finish(model)`, to raise `lower_bound` with the last model of a run.
    """

    @property
    def lower_bound(self) -> float:
        """A proven lower bound on the minimum of F, or minus infinity.

        The core uses it only as far as `Model.minimum` confirms it. A bound above an attained value
        of F is an error.
        """

    def propose(self, model: Model, centre: Centre) -> Proposal:
        """Return one of the model's proposals."""

    def adapt(self, step: Step) -> None:
        """Adapt to the last outcome. After `noisy` or `short`, enlarge the step."""


class BundleMaster(Protocol):
    """Chooses the next trial point. The core owns the loop, the cuts and the stopping test."""

    def start(self, step: float) -> Stepper:
        """Begin a run. `step` is an initial proximal parameter for the case's scale."""


@runtime_checkable
class Exploring(Protocol):
    """A master that declares whether it is non-monotone. Any other is a descent method."""

    @property
    def explores(self) -> bool:
        """True to have every trial point evaluated, whatever its predicted decrease.

        No step is then `noisy` or `short`, there is no line search, and any decrease moves the
        centre. The core periodically tests the centre's optimality with a master problem of its
        own.
        """
