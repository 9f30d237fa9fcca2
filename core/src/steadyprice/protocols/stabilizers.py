"""The protocols of stabilizers and of the convex penalties that they define."""

from collections.abc import Iterable, Sequence
from typing import Protocol, Self, runtime_checkable

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Case, Horizon, Span
from steadyprice.formulation import Formulation


class Stabilizer(Protocol):
    """Defines a convex penalty S that stabilizes a price series.

    It acts on each energy series, unless it is `Targeted`. It may also be `Weighted` or `Tolerant`.
    To learn the series' names, or to act on several at once, write a `CaseStabilizer` instead.
    """

    def penalty(self, demand: Floats, horizon: Horizon) -> Penalty:
        """Return the penalty for a series with the given demand in MW."""


@runtime_checkable
class CaseStabilizer(Protocol):
    """A stabilizer that sees the whole case, and says which series each penalty acts on.

    It needs no method `penalty`. It may be `Weighted` or `Tolerant`.
    """

    def penalties_for(self, case: Case) -> Iterable[tuple[str | Sequence[str], Penalty]]:
        """Yield each penalty with the name of its series, or with a list of names.

        A penalty on a list of series is *joint*. Its prices, subgradients and shifts have the shape
        (series, periods), and it must be `Formulated`, with one port for each of those series.
        """


type AnyStabilizer = Stabilizer | CaseStabilizer


@runtime_checkable
class Targeted(Protocol):
    """A stabilizer with an option `series` that selects the price series to penalize."""

    @property
    def series(self) -> str | Sequence[str] | None:
        """Their names, or None for each energy series."""


@runtime_checkable
class Weighted(Protocol):
    """A stabilizer with an option `alpha`, which sweeps and `alpha=auto` can vary."""

    @property
    def alpha(self) -> float | Sequence[float] | str:
        """The weight, a list of weights, or the name of a rule that chooses one."""


@runtime_checkable
class OptionallyWeighted(Protocol):
    """A weighted stabilizer that may be given no weight. A run then applies `alpha=auto`."""

    def needs_weight(self, case: Case) -> bool:
        """Return whether none of its options sets the weights for `case`."""


@runtime_checkable
class Tolerant(Protocol):
    """A weighted stabilizer that sets the loss in dual value allowed under `alpha=auto`."""

    @property
    def max_loss(self) -> float | None:
        """A fraction of the estimate, or None for the oracle error plus the tolerance."""


@runtime_checkable
class Differencing(Protocol):
    """A stabilizer that declares its difference order. In a rolling horizon, the default is 1."""

    @property
    def order(self) -> int:
        """How many prices of the previous window the penalty depends on."""


@runtime_checkable
class Carried(Protocol):
    """A stabilizer or pricing rule with per-period options, which a roll slices to each window."""

    def carry(self, span: Span) -> Self:
        """Return the stabilizer for `span`, including the previous window's prices that it uses."""


class Penalty(Protocol):
    """A closed convex function S of one series' prices, in currency.

    These two methods are enough to price: the bundle method then models S by cuts. A penalty may
    also be `Formulated`, `Conjugate` or `Constrained`. Subgradients and shifts are in MWh, so the
    demand shift δ is a subgradient divided by the period length.
    """

    def value(self, prices: Floats) -> float:
        """Return S(prices)."""

    def subgradient(self, prices: Floats) -> Floats:
        """Return g such that `S(v) ≥ S(prices) + g·(v − prices)` for all v."""


@runtime_checkable
class Formulated(Protocol):
    """A penalty that can enter the master problem exactly."""

    def formulate(self) -> Formulation:
        """Return the shifts that S allows, as one port in MWh, at the cost S*(shift).

        So `S(prices)` is the maximum of `prices·outputs − cost`. All variables are continuous.
        """


@runtime_checkable
class Conjugate(Protocol):
    """A penalty with its convex conjugate S*, which a stabilized schedule requires."""

    def conjugate(self, shift: Floats) -> float:
        """Return S*(shift), which is infinite for a shift that S does not allow."""

    def conjugate_prox(self, shift: Floats, step: float) -> Floats:
        """Return the s that minimizes `S*(s) + ‖s − shift‖² / (2 step)`."""


@runtime_checkable
class Constrained(Protocol):
    """A penalty that is infinite at some prices. It must also be `Formulated`."""

    def admit(self, prices: Floats) -> Floats:
        """Project `prices` onto the domain of S, exactly or approximately.

        Prices at which S is finite are returned unchanged.
        """


type Penalties = tuple[tuple[int | Indices, Penalty], ...]
"""Each penalty, with the row of its series or, if it is joint, an array of rows.

Either way, `prices[row]` are its prices.
"""
