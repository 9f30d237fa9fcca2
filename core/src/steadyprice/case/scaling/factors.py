"""The scaling factors of a case."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats

if TYPE_CHECKING:
    from steadyprice.case.case import Case


@frozen
class Scaling:
    """The size of each scaled unit of measure in the user's: `scaled = original / factor`.

    Attributes:
        money: The factor of the currency.
        power: The factor of energy and reserves.
        commodities: The factor of each series that has another one than `power`.
    """

    money: float = 1.0
    power: float = 1.0
    commodities: Mapping[str, float] = field(factory=dict)

    @property
    def price(self) -> float:
        """The factor of the prices of energy and reserves."""
        return self.money / self.power

    def get_factor(self, series: str) -> float:
        """Return the factor of the amounts of a series."""
        return self.commodities.get(series, self.power)

    def get_factors(self, series: Iterable[str]) -> Floats:
        """Return the factors of several series, of shape (series, 1)."""
        return np.array([self.get_factor(name) for name in series]).reshape(-1, 1)

    def get_price_factor(self, series: str) -> float:
        """Return the factor of the prices of a series."""
        return self.money / self.get_factor(series)

    def invert(self) -> Scaling:
        """Return the scaling that undoes this one."""
        commodities = {name: 1 / factor for name, factor in self.commodities.items()}
        return Scaling(1 / self.money, 1 / self.power, commodities)


IDENTITY = Scaling()


def get_scaling(case: Case) -> Scaling:
    """Return the scaling of a `ScaledCase`, or `IDENTITY` for any other case."""
    return getattr(case, "scaling", IDENTITY)


def get_original_case(case: Case) -> Case:
    """Return the case in the user's units of measure."""
    return getattr(case, "original", case)
