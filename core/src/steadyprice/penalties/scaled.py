"""An adapter from a penalty in the user's units of measure to the normalized case."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.formulation import Formulation
from steadyprice.formulation.equilibration import scale_formulation
from steadyprice.penalties.formulated import FormulatedPenalty
from steadyprice.protocols import Conjugate, Constrained, Formulated, Penalty

DOMAIN_REL_TOL = 1e-6
"""The distance from the domain of S*, relative to the scaled shift, that counts as rounding."""


class ScaledPenalty:
    """`S(prices · cost_factor / quantity_factors) / cost_factor`, with the optional methods of S.

    Attributes:
        original: S.
    """

    def __init__(self, original: Penalty, quantity_factors: Floats, cost_factor: float) -> None:
        """`quantity_factors` has shape (1,), or (series, 1) if S couples several series."""
        self.original = original
        self._penalty: Any = original
        self._quantity_factors = quantity_factors
        self._cost_factor = cost_factor
        self._price_factors = cost_factor / quantity_factors
        if isinstance(original, Formulated):
            self.formulate = self._get_formulation
        if isinstance(original, Constrained):
            self.admit = self._project_prices
        if isinstance(original, Conjugate):
            self.conjugate = self._compute_conjugate
            self.conjugate_prox = self._compute_conjugate_prox

    def value(self, prices: Floats) -> float:
        """Return S at scaled prices, in the scaled currency."""
        if self._is_solver_based:
            return self._formulated.value(prices)
        return self.original.value(prices * self._price_factors) / self._cost_factor

    def subgradient(self, prices: Floats) -> Floats:
        """Return a subgradient in scaled quantities."""
        if self._is_solver_based:
            return self._formulated.subgradient(prices)
        return self.original.subgradient(prices * self._price_factors) / self._quantity_factors

    @property
    def _is_solver_based(self) -> bool:
        """Whether S calls solvers, which must get the scaled formulation."""
        return type(self.original) is FormulatedPenalty

    @cached_property
    def _formulated(self) -> FormulatedPenalty:
        formulation = scale_formulation(
            self._penalty.formulate(), self._quantity_factors, self._cost_factor
        )
        return FormulatedPenalty(formulation)

    def _get_formulation(self) -> Formulation:
        return self._formulated.formulate()

    def _project_prices(self, prices: Floats) -> Floats:
        projected: Floats = self._penalty.admit(prices * self._price_factors)
        return projected / self._price_factors

    def _compute_conjugate(self, shift: Floats) -> float:
        if self._is_solver_based:
            return self._formulated.conjugate(shift)
        # With small factors, an absolute tolerance in S* would accept any shift.
        if self._quantity_factors.min() < 1:
            distance = np.abs(self._compute_conjugate_prox(shift, 1e-12) - shift).max()
            if distance > DOMAIN_REL_TOL * (1 + np.abs(shift).max()):
                return math.inf
        return float(self._penalty.conjugate(shift * self._quantity_factors)) / self._cost_factor

    def _compute_conjugate_prox(self, shift: Floats, step: float) -> Floats:
        factor = float(self._quantity_factors.max())
        # Series with different factors would each need another step size.
        if self._is_solver_based or self._quantity_factors.min() != factor:
            return self._formulated.conjugate_prox(shift, step)
        unscaled_step = step * factor**2 / self._cost_factor
        prox_shift: Floats = self._penalty.conjugate_prox(shift * factor, unscaled_step)
        return prox_shift / factor
