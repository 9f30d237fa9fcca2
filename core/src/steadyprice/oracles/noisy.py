"""The oracle `noisy`: the inexact oracle of Example 4 in Zaourar and Malick."""

import zlib
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats
from steadyprice.case import Horizon, Unit
from steadyprice.errors import InputError
from steadyprice.oracles.convex import ClosedForm, SeparableSubproblems
from steadyprice.oracles.identical_units import IdenticalUnitGroups
from steadyprice.protocols import Answers, OracleCapabilities, Query


@frozen(kw_only=True)
class Noisy:
    """Perturbs the output of `convex`, to show what an inexact oracle does to prices.

    Each unit withholds a random share of its best output in each period. The minimum output is
    never withheld, so the schedules stay feasible. The bounds are the exact values. Units that
    differ only by name withhold the same shares.

    Attributes:
        error: The largest share withheld, from 0 to 1.
        seed: The random seed of the shares.
        redraw: Sample new shares at other prices, so that the oracle values are inconsistent.
            Otherwise a unit's shares are the same in every call.
    """

    error: float = 0.1
    seed: int = 0
    redraw: bool = False

    vectorized: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        if not 0 <= self.error <= 1:
            raise InputError(f"error is {self.error:g}; expected a share from 0 to 1, such as 0.15")
        if self.seed < 0:
            raise InputError(f"seed is {self.seed}; expected at least 0")

    @property
    def capabilities(self) -> OracleCapabilities:
        """With `error=0` it is exact, like `convex`. Its error never depends on the query."""
        return OracleCapabilities(fast=self.error == 0, adaptive_accuracy=False)

    def accepts(self, unit: Unit, horizon: Horizon) -> bool:
        """Accept the same units as `convex`."""
        return ClosedForm().accepts(unit, horizon)

    def prepare(self, units: Sequence[Unit], horizon: Horizon) -> _NoisySubproblems:
        """Prepare the exact subproblems, whose output is then perturbed."""
        return _NoisySubproblems(
            self, ClosedForm().prepare(units, horizon), IdenticalUnitGroups(units)
        )


class _NoisySubproblems:
    def __init__(
        self, settings: Noisy, exact: SeparableSubproblems, groups: IdenticalUnitGroups
    ) -> None:
        self._settings = settings
        self._exact = exact
        self._groups = groups

    def answer(self, query: Query) -> Answers:
        exact_answers = self._exact.answer(query)
        on = np.array(exact_answers.commitments, bool)
        reducible_outputs = exact_answers.outputs.copy()
        reducible_outputs[:, 0] -= on * self._exact.min_outputs
        outputs = (
            exact_answers.outputs
            - self._sample_fractions(query.prices)[:, None] * reducible_outputs
        )
        return evolve(
            exact_answers, outputs=outputs, costs=self._exact.compute_costs(on, outputs[:, 0])
        )

    def _sample_fractions(self, prices: Floats) -> Floats:
        """Depend only on the seed and the prices, so that a resumed run is reproducible."""
        salt = (
            zlib.crc32(prices[self._groups.first_members].tobytes()) if self._settings.redraw else 0
        )
        generator = np.random.default_rng([self._settings.seed, salt])
        fractions = generator.random((len(self._groups), prices.shape[-1]))
        return self._settings.error * fractions[self._groups.group_indices]
