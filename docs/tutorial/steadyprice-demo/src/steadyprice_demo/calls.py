"""An oracle for the new kind of unit."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from attrs import frozen

from steadyprice.case import Horizon, Unit
from steadyprice.protocols import Answers, Query, values_of
from steadyprice_demo.interruptible import Interruptible


@frozen
class BestCalls:
    """Spends an interruptible unit's calls on the periods in which they gain most."""

    vectorized: ClassVar[bool] = True

    def accepts(self, unit: Unit, horizon: Horizon) -> bool:
        """Leave every other kind of unit to the next oracle."""
        return type(unit) is Interruptible

    def prepare(self, units: Sequence[Unit], horizon: Horizon) -> Factories:
        """Lay the units out as arrays, once."""
        return Factories([unit for unit in units if isinstance(unit, Interruptible)], horizon)


class Factories:
    """Interruptible units, with one row for each in every array."""

    def __init__(self, units: Sequence[Interruptible], horizon: Horizon) -> None:
        self.horizon = horizon
        self.power = np.array([horizon.spread(unit.power) for unit in units])
        self.fee = np.array([[unit.fee] for unit in units])
        self.calls = np.array([[int(unit.calls)] for unit in units])

    def answer(self, query: Query) -> Answers:
        """Return each unit's best schedule. As it is exact, its value is also the bound."""
        energy = self.horizon.hours * self.power
        gains = (query.prices[:, 0] - self.fee) * energy
        if query.pull is not None:
            kinks = query.pull.kinks[:, 0]
            weights = query.pull.weights[:, 0]
            gains -= (weights * (abs(self.power[..., None] - kinks) - abs(kinks))).sum(axis=-1)
        ranks = np.argsort(np.argsort(-gains))
        called = (gains > 0) & (ranks < self.calls)
        outputs = (called * self.power)[:, None]
        costs = (called * self.fee * energy).sum(axis=1)
        return Answers(
            outputs=outputs,
            costs=costs,
            bounds=values_of(outputs, costs, query, self.horizon),
            commitments=list(called.astype(np.int32)),
        )
