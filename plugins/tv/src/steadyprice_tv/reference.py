"""A stabilizer on the distance from reference prices, such as the previous day's."""

import math
from collections.abc import Iterator, Mapping
from typing import Literal, Self

import numpy as np
from attrs import evolve, field, frozen

from steadyprice import InputError
from steadyprice.case import Case, Span
from steadyprice.formulation import Formulation, FormulationBuilder
from steadyprice.protocols import Floats, Penalty
from steadyprice.reading import PriceTable, parse_prices

DOMAIN_TOL = 1e-6
"""A shift this far outside the domain of S*, in MWh or relative to a weight, is solver error."""


def _parse_alpha(alpha: object) -> float | tuple[float, ...] | None:
    if alpha is None:
        return None
    weights = np.asarray(alpha, float)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"alpha is {weights.min():g}; expected finite numbers, none negative")
    return tuple(weights.ravel().tolist()) if weights.ndim else float(weights)


@frozen(kw_only=True)
class Reference:
    """The weighted distance from reference prices, such as the previous day's.

    A weight is the energy in MWh that may be bought or sold in that period at the reference price.

    Attributes:
        prices: One price, one for each period, a table of those by series, or the path of a
            result or of a CSV file with a row for each period. The result records the numbers.
        alpha: One weight, or one for each period. The default is that of `alpha=auto`.
        norm: `sum` is the L1 distance, with which prices tend to equal the reference. `squares`
            is the squared distance, which moves them only part of the way.
        series: The names of the series to stabilize. By default, all energy series.
    """

    prices: float | tuple[float, ...] | Mapping[str, float | tuple[float, ...]] | str = field(
        converter=parse_prices
    )
    alpha: float | tuple[float, ...] | None = field(default=None, converter=_parse_alpha)
    norm: Literal["sum", "squares"] = "sum"
    series: tuple[str, ...] | None = None

    def __attrs_post_init__(self) -> None:
        if self.norm not in ("sum", "squares"):
            raise InputError(f"norm is {self.norm!r}; expected sum or squares")

    def penalties_for(self, case: Case) -> Iterator[tuple[str, Penalty]]:
        """Yield the distance of each series from its reference prices."""
        energy_series = [balance.name for balance in case.balances if balance.is_energy]
        names = [self.series] if isinstance(self.series, str) else self.series or energy_series
        table = PriceTable(self.prices)
        distance_type = _L1Distance if self.norm == "sum" else _SquaredDistance
        for name in dict.fromkeys(names):
            reference = table.get_series_prices(name, case)
            self._check_alpha_length(case.horizon.periods)
            yield name, distance_type(reference, case.horizon.spread(self.alpha, 1.0))

    def needs_weight(self, case: Case) -> bool:
        """Return whether a run has to choose `alpha`."""
        return self.alpha is None

    def carry(self, span: Span) -> Self:
        """Slice the prices and the weights to the rolling window `span`."""
        prices = PriceTable(self.prices).slice_to_span(span)
        self._check_alpha_length(span.whole.periods)
        return evolve(self, prices=prices, alpha=span.of(self.alpha))

    def _check_alpha_length(self, period_count: int) -> None:
        if isinstance(self.alpha, tuple) and len(self.alpha) != period_count:
            expected = f"one number, or one for each of the {period_count} periods"
            raise InputError(f"alpha has {len(self.alpha)} values; expected {expected}")


@frozen(eq=False)
class _L1Distance:
    """S(u) = Σ weights |u − reference|, so S*(s) = reference·s for |s| ≤ weights."""

    reference: Floats
    weights: Floats

    def value(self, prices: Floats) -> float:
        return float(self.weights @ np.abs(prices - self.reference))

    def subgradient(self, prices: Floats) -> Floats:
        return self.weights * np.sign(prices - self.reference)

    def formulate(self) -> Formulation:
        builder = FormulationBuilder()
        shift = builder.variables(len(self.reference), lower=-self.weights, upper=self.weights)
        builder.charge(self.reference * shift)
        return builder.build([shift])

    def conjugate(self, shift: Floats) -> float:
        is_in_domain = np.abs(shift) <= self.weights + DOMAIN_TOL * (1 + self.weights)
        return float(self.reference @ shift) if is_in_domain.all() else math.inf

    def conjugate_prox(self, shift: Floats, step: float) -> Floats:
        return np.clip(shift - step * self.reference, -self.weights, self.weights)


@frozen(eq=False)
class _SquaredDistance:
    """S(u) = Σ weights (u − reference)², so S*(s) = reference·s + Σ s² / (4 weights)."""

    reference: Floats
    weights: Floats

    def value(self, prices: Floats) -> float:
        return float(self.weights @ (prices - self.reference) ** 2)

    def subgradient(self, prices: Floats) -> Floats:
        return 2 * self.weights * (prices - self.reference)

    def formulate(self) -> Formulation:
        builder = FormulationBuilder()
        bounds = np.where(self.weights > 0, np.inf, 0.0)
        shift = builder.variables(
            len(bounds), lower=-bounds, upper=bounds, quadratic=self._conjugate_hessian
        )
        builder.charge(self.reference * shift)
        return builder.build([shift])

    def conjugate(self, shift: Floats) -> float:
        if (np.abs(shift[self.weights == 0]) > DOMAIN_TOL).any():
            return math.inf
        return float(self.reference @ shift + self._conjugate_hessian @ shift**2 / 2)

    def conjugate_prox(self, shift: Floats, step: float) -> Floats:
        return (shift - step * self.reference) * self.weights / (self.weights + step / 2)

    @property
    def _conjugate_hessian(self) -> Floats:
        return 0.5 / np.where(self.weights > 0, self.weights, np.inf)
