"""The typical price and demand of a case, which make all constants scale-invariant."""

import numpy as np
from attrs import frozen

from steadyprice.case import TwoStageCase
from steadyprice.protocols import Indices, Mask, RecoveryProblem

MIN_PRICE = 1e-5
"""A lower price in a normalized case is solver noise around zero, and says nothing of its costs."""


@frozen(eq=False)
class ProblemScale:
    """The typical magnitudes of a problem.

    Attributes:
        price: Currency/MWh.
        power: MW of the whole system, in one scenario.
        is_energy: Whether each series is an energy balance.
        scenario_indices: The scenario of each series, which is 0 unless the case has two stages.
    """

    price: float
    power: float
    is_energy: Mask
    scenario_indices: Indices

    @classmethod
    def from_problem(cls, problem: RecoveryProblem) -> ProblemScale:
        """Estimate the magnitudes from the demand, the prices and the mixture."""
        case = problem.case
        mixture = problem.mixture
        is_energy = np.array([balance.is_energy for balance in case.balances])
        scenario_count = len(case.scenarios) if isinstance(case, TwoStageCase) else 1
        scenario_indices = np.arange(len(is_energy)) * scenario_count // len(is_energy)
        is_energy_port = ((problem.ports >= 0) & is_energy[problem.ports])[mixture.units]
        mean_outputs = np.abs(mixture.outputs).mean(axis=2)
        output = float(mixture.weights @ (mean_outputs * is_energy_port).sum(axis=1))
        power = max(float(np.abs(case.demand[is_energy]).sum(axis=0).mean()), output) or 1.0
        total_cost = float(mixture.weights @ np.abs(mixture.costs))
        average_cost = total_cost / (power * case.horizon.periods * case.horizon.hours)
        price = max(float(np.abs(problem.prices[is_energy]).mean()), average_cost)
        price = price if price > MIN_PRICE else 1.0
        return cls(price, power / scenario_count, is_energy, scenario_indices)

    @property
    def scenario_count(self) -> int:
        """The number of scenarios."""
        return int(self.scenario_indices[-1]) + 1

    @property
    def slope(self) -> float:
        """The price increase per MW of demand, at an elasticity of one."""
        return self.price / self.power
