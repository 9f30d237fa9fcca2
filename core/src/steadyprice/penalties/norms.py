"""Weighted norms of price differences, as penalties and as constraints.

| Norm | N(x) | Conjugate of N | Conjugate of the constraint N ≤ R |
|---|---|---|---|
| `sum` | Σ w abs(x) | 0 if abs(y) ≤ w | R max abs(y) / w |
| `max` | max w abs(x) | 0 if Σ abs(y) / w ≤ 1 | R Σ abs(y) / w |
| `squares` | Σ w x² | Σ y² / 4w | √(R Σ y² / w) |

Here x are price differences, y are transfers in MWh, and all weights w are positive.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats
from steadyprice.formulation import Expression, Formulation, FormulationBuilder
from steadyprice.formulation.problem import get_output_coo
from steadyprice.penalties.differences import DifferenceOperator
from steadyprice.penalties.formulated import build_prox_problem, solve_prox_problem

TRANSFER_REL_TOL = 1e-6
"""A distance from the domain of S* below this fraction of the largest transfer is solver error."""

DIFFERENCE_REL_TOL = 1e-10
"""A price difference below this fraction of the largest price is rounding error."""


@frozen(eq=False)
class Norm(ABC):
    """A weighted norm N or its square, which is homogeneous of the given `degree`."""

    degree: ClassVar[int] = 1

    weights: Floats

    @abstractmethod
    def compute_value(self, differences: Floats) -> float:
        """Return N(differences)."""

    @abstractmethod
    def compute_subgradient(self, differences: Floats) -> Floats:
        """Return transfers in ∂N(differences)."""

    def clip_transfers(self, transfers: Floats) -> Floats:
        """Return nearby transfers in the domain of N*."""
        return transfers

    def compute_conjugate(self, transfers: Floats) -> float:
        """Return N*(transfers), for transfers in its domain."""
        return 0.0

    def solve_prox(self, operator: DifferenceOperator, shift: Floats, step: float) -> Floats | None:
        """Minimize `N*(y) + ‖Dᵀ y − shift‖² / (2 step)`, or return None if that needs a QP."""
        return None

    @abstractmethod
    def compute_limit_conjugate(self, transfers: Floats, limit: float) -> float:
        """Return the maximum of `transfers·x` over `N(x) ≤ limit`."""

    @abstractmethod
    def formulate_conjugate(self, builder: FormulationBuilder) -> Expression:
        """Add transfer variables whose cost is `compute_conjugate`, and return them."""

    @abstractmethod
    def formulate_limit_conjugate(self, builder: FormulationBuilder, limit: float) -> Expression:
        """Add transfer variables whose cost is `compute_limit_conjugate`, and return them."""

    @property
    def _max_weight(self) -> float:
        """The row scale that keeps every variable in MWh."""
        return float(self.weights.max(initial=0.0)) or 1.0


class _L1Norm(Norm):
    def compute_value(self, differences: Floats) -> float:
        return float(self.weights @ abs(differences))

    def compute_subgradient(self, differences: Floats) -> Floats:
        return self.weights * np.sign(differences)

    def clip_transfers(self, transfers: Floats) -> Floats:
        return np.clip(transfers, -self.weights, self.weights)

    def solve_prox(self, operator: DifferenceOperator, shift: Floats, step: float) -> Floats | None:
        return operator.fit_bounded_transfers(shift, self.weights)

    def compute_limit_conjugate(self, transfers: Floats, limit: float) -> float:
        return limit * float((abs(transfers) / self.weights).max(initial=0.0))

    def formulate_conjugate(self, builder: FormulationBuilder) -> Expression:
        return builder.variables(len(self.weights), lower=-self.weights, upper=self.weights)

    def formulate_limit_conjugate(self, builder: FormulationBuilder, limit: float) -> Expression:
        transfers = builder.variables(len(self.weights), lower=-np.inf)
        dual_norm = builder.variables(1)
        bounds = dual_norm * (self.weights / self._max_weight)
        builder.require(transfers <= bounds, transfers >= -bounds)
        builder.charge(limit / self._max_weight * dual_norm)
        return transfers


class _MaxNorm(Norm):
    def compute_value(self, differences: Floats) -> float:
        return float((self.weights * abs(differences)).max(initial=0.0))

    def compute_subgradient(self, differences: Floats) -> Floats:
        is_max = self.weights * abs(differences) == self.compute_value(differences)
        transfers: Floats = is_max * self.weights * np.sign(differences) / max(is_max.sum(), 1)
        return transfers

    def clip_transfers(self, transfers: Floats) -> Floats:
        return transfers / max(self.compute_limit_conjugate(transfers, 1.0), 1.0)

    def compute_limit_conjugate(self, transfers: Floats, limit: float) -> float:
        return limit * float((abs(transfers) / self.weights).sum())

    def formulate_conjugate(self, builder: FormulationBuilder) -> Expression:
        positive = builder.variables(len(self.weights))
        negative = builder.variables(len(self.weights))
        magnitudes = (positive + negative) * (self._max_weight / self.weights)
        builder.require(magnitudes.total() <= self._max_weight)
        return positive - negative

    def formulate_limit_conjugate(self, builder: FormulationBuilder, limit: float) -> Expression:
        positive = builder.variables(len(self.weights))
        negative = builder.variables(len(self.weights))
        builder.charge((positive + negative) * (limit / self.weights))
        return positive - negative


class _SquaredL2Norm(Norm):
    degree = 2

    def compute_value(self, differences: Floats) -> float:
        return float(self.weights @ differences**2)

    def compute_subgradient(self, differences: Floats) -> Floats:
        return 2 * self.weights * differences

    def compute_conjugate(self, transfers: Floats) -> float:
        return float((transfers**2 / self.weights).sum()) / 4

    def solve_prox(self, operator: DifferenceOperator, shift: Floats, step: float) -> Floats:
        return operator.fit_transfers(shift, self.weights > 0, ridge=step / (2 * self.weights))

    def compute_limit_conjugate(self, transfers: Floats, limit: float) -> float:
        return float(np.sqrt(4 * limit * self.compute_conjugate(transfers)))

    def formulate_conjugate(self, builder: FormulationBuilder) -> Expression:
        return builder.variables(len(self.weights), lower=-np.inf, quadratic=0.5 / self.weights)

    def formulate_limit_conjugate(self, builder: FormulationBuilder, limit: float) -> Expression:
        transfers = builder.variables(len(self.weights), lower=-np.inf)
        dual_norm = builder.variables(1)
        builder.require_norm(transfers * np.sqrt(self._max_weight / self.weights), dual_norm)
        builder.charge(float(np.sqrt(limit / self._max_weight)) * dual_norm)
        return transfers


NORMS: dict[str, type[Norm]] = {"sum": _L1Norm, "max": _MaxNorm, "squares": _SquaredL2Norm}


@frozen(eq=False)
class _DifferenceFunction(ABC):
    """S(u) = f(D u). As Dᵀ is injective, `S*(Dᵀ y) = f*(y)`, and S* is infinite elsewhere."""

    operator: DifferenceOperator
    norm: Norm

    def formulate(self) -> Formulation:
        """Return the formulation of S*, whose outputs are the demand shift in MWh."""
        builder = FormulationBuilder()
        if not len(self.operator):
            return builder.build([Expression.of(0.0, self.operator.period_count)])
        transfers = builder.build([self._formulate_transfers(builder)])
        return evolve(
            transfers, outputs=self.operator.multiply_transpose(get_output_coo(transfers))
        )

    def conjugate(self, shift: Floats) -> float:
        """Return S*(shift). A shift within solver error of the domain counts as inside it."""
        transfers, residual = self.operator.solve_transpose(shift)
        clipped = self._clip_transfers(transfers)
        violation = max(residual, abs(transfers - clipped).max(initial=0.0))
        if not violation <= TRANSFER_REL_TOL * (1 + abs(transfers).max(initial=0.0)):
            return math.inf
        return self._compute_transfer_cost(clipped)

    def conjugate_prox(self, shift: Floats, step: float) -> Floats:
        """Return the s that minimizes `S*(s) + ‖s − shift‖² / (2 step)`."""
        if not len(self.operator):
            return np.zeros(len(shift))
        transfers = self._solve_prox_directly(shift, step)
        if transfers is None:
            prox_shift = solve_prox_problem(self._prox_problem, shift, step)
            transfers, _ = self.operator.solve_transpose(prox_shift)
        return self.operator.apply_transpose(self._clip_transfers(transfers))

    @cached_property
    def _prox_problem(self) -> Formulation:
        return build_prox_problem(self.formulate())

    def _solve_prox_directly(self, shift: Floats, step: float) -> Floats | None:
        return None

    def _clip_transfers(self, transfers: Floats) -> Floats:
        return transfers

    @abstractmethod
    def _compute_transfer_cost(self, transfers: Floats) -> float: ...

    @abstractmethod
    def _formulate_transfers(self, builder: FormulationBuilder) -> Expression: ...


@frozen(eq=False)
class DifferencePenalty(_DifferenceFunction):
    """S(u) = N(D u)."""

    def value(self, prices: Floats) -> float:
        """Return S(prices)."""
        return self.norm.compute_value(self.operator.apply_forward(prices))

    def subgradient(self, prices: Floats) -> Floats:
        """Return a subgradient in MWh, which is (12) in the paper for the total variation."""
        transfers = self.norm.compute_subgradient(self.operator.apply_forward(prices))
        return self.operator.apply_transpose(transfers)

    def _solve_prox_directly(self, shift: Floats, step: float) -> Floats | None:
        return self.norm.solve_prox(self.operator, shift, step)

    def _clip_transfers(self, transfers: Floats) -> Floats:
        return self.norm.clip_transfers(transfers)

    def _compute_transfer_cost(self, transfers: Floats) -> float:
        return self.norm.compute_conjugate(transfers)

    def _formulate_transfers(self, builder: FormulationBuilder) -> Expression:
        return self.norm.formulate_conjugate(builder)


@frozen(eq=False)
class DifferenceLimit(_DifferenceFunction):
    """The indicator function of the constraint `N(D u) ≤ limit`."""

    limit: float

    def value(self, prices: Floats) -> float:
        """Return zero if `prices` satisfy the limit up to rounding error, or else infinity."""
        tolerance = DIFFERENCE_REL_TOL * abs(prices).max()
        differences = np.maximum(abs(self.operator.apply_forward(prices)) - tolerance, 0.0)
        return 0.0 if self.norm.compute_value(differences) <= self.limit else math.inf

    def subgradient(self, prices: Floats) -> Floats:
        """Return zero, which is a subgradient wherever the limit is satisfied."""
        return np.zeros(len(prices))

    def admit(self, prices: Floats) -> Floats:
        """Shrink the differences to the limit, with the same mean price and no wider a range."""
        if self.value(prices) == 0:
            return prices
        differences = self.operator.apply_forward(prices)
        factor = (self.limit / self.norm.compute_value(differences)) ** (1 / self.norm.degree)
        mean = float(prices.mean())
        deviations = prices - mean - self.operator.integrate_differences((1 - factor) * differences)
        # Prices within their previous range still satisfy any price cap or floor.
        headroom = np.where(deviations > 0, prices.max(), prices.min()) - mean
        is_outside = abs(deviations) > abs(headroom)
        contraction = (headroom[is_outside] / deviations[is_outside]).min(initial=1.0)
        return mean + deviations * float(contraction)

    def _compute_transfer_cost(self, transfers: Floats) -> float:
        return self.norm.compute_limit_conjugate(transfers, self.limit)

    def _formulate_transfers(self, builder: FormulationBuilder) -> Expression:
        return self.norm.formulate_limit_conjugate(builder, self.limit)
