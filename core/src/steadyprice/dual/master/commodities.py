"""A change of variables that conditions the commodity and budget rows of a master problem.

Each commodity is measured in equivalent MWh, so that grams and tonnes give the same steps. Prices
that must be equal, as within a budget's window, are merged into the first of them, since solvers
handle the free variables that link them badly. A group of n prices gets the weight 1/√n, so that
the proximal term keeps its form.
"""

from typing import NamedTuple, Self

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.dual.master.problem import MasterProblem, MasterSolution, Scale
from steadyprice.formulation import Formulation
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.problem import get_constraint_coo, get_output_coo


class TiedPrices(NamedTuple):
    """Groups of consecutive prices that *transfer variables* force to be equal.

    A transfer variable moves any amount from one flattened price index to the next at no cost, so
    any difference between the two prices would make the dual function infinite.

    Attributes:
        columns: One transfer variable for each tied pair of prices.
        follower_indices: The second price of each pair.
        coefficients: The variable's output coefficient at that price.
        first_indices: For every price, the first of its group, which is usually itself.
    """

    columns: Indices
    follower_indices: Indices
    coefficients: Floats
    first_indices: Indices

    @classmethod
    def from_formulation(cls, problem: Formulation, is_allowed: Mask | None = None) -> Self:
        """Find the tied prices of `problem`, among those that `is_allowed` marks if it is given."""
        entries = get_output_coo(problem)
        is_free = np.isinf(problem.lower) & np.isinf(problem.upper)
        is_free &= (problem.cost == 0) & (problem.quadratic == 0)
        is_free[np.concatenate([get_constraint_coo(problem).columns, *problem.cones])] = False
        candidates = np.flatnonzero(is_free[entries.columns])
        entry_counts = np.bincount(entries.columns[candidates], minlength=problem.size)
        candidates = candidates[entry_counts[entries.columns[candidates]] == 2]
        order = np.lexsort((entries.rows[candidates], entries.columns[candidates]))
        first, second = candidates[order].reshape(-1, 2).T
        rows = entries.rows
        values = entries.values
        is_transfer = (rows[second] == rows[first] + 1) & (values[second] == -values[first])
        if is_allowed is not None:
            is_transfer &= is_allowed[rows[first]] & is_allowed[rows[second]]
        followers, positions = np.unique(rows[second[is_transfer]], return_index=True)
        firsts = np.arange(entries.shape[0])
        selected = second[is_transfer][positions]
        firsts[followers] = 0
        return cls(
            entries.columns[selected], followers, values[selected], np.maximum.accumulate(firsts)
        )

    @property
    def group_sizes(self) -> Indices:
        """For every price, the size of its group."""
        return np.bincount(self.first_indices)[self.first_indices]

    def average_groups(self, amounts: Floats) -> Floats:
        """Replace `amounts` by their group means. Equal amounts stay bit-identical."""
        if not len(self.follower_indices):
            return amounts
        first = amounts[self.first_indices]
        deviations = np.bincount(self.first_indices, amounts - first)[self.first_indices]
        return first + deviations / self.group_sizes

    def compute_transfers(self, unserved: Floats) -> Floats:
        """Return the transfer variables that spread `unserved` evenly over each group."""
        transfers: Floats = (self.average_groups(unserved) - unserved).cumsum()
        return transfers[self.follower_indices - 1] / self.coefficients


class CommodityTransform:
    """Applies the change of variables to master problems, and its inverse to their solutions.

    Attributes:
        easy_components: The easy components in the new variables.
    """

    def __init__(
        self, formulation: Formulation, scale: Scale, is_isolated: Mask | None = None
    ) -> None:
        """On a network, `is_isolated` marks the series without lines. Only those can be tied."""
        self._outputs = outputs = get_output_coo(formulation)
        price_count = outputs.shape[0]
        can_tie = (
            None if is_isolated is None else is_isolated.repeat(price_count // len(is_isolated))
        )
        self._ties = TiedPrices.from_formulation(formulation, can_tie)
        rates = np.repeat(scale.commodity_rates, price_count // np.size(scale.commodity_rates))
        self._weights = 1 / (rates * np.sqrt(self._ties.group_sizes))
        self._is_needed = bool((self._weights != 1).any())
        self.easy_components = formulation
        self._variable_scales = np.ones(formulation.size)
        if self._is_needed:
            self._variable_scales = _compute_variable_scales(formulation, rates)
            self.easy_components = self._transform_formulation(formulation)

    def transform_problem(self, problem: MasterProblem) -> MasterProblem:
        """Return `problem` in the new variables."""
        if not self._is_needed:
            return problem
        firsts = self._ties.first_indices
        shape = problem.centre.shape
        demand = np.bincount(firsts, self._weights * problem.demand.ravel(), len(firsts))
        centre = self._ties.average_groups(problem.centre.ravel()) / self._weights
        centre[self._ties.follower_indices] = 0.0
        return problem._replace(
            slopes=self._transform_rows(problem.slopes.transpose()).transpose(),
            demand=demand.astype(float, copy=False).reshape(shape),
            centre=centre.reshape(shape),
        )

    def restore_solution(self, solution: MasterSolution, problem: MasterProblem) -> MasterSolution:
        """Return the solution of `problem`, given the `solution` of its transformed version."""
        if not self._is_needed:
            return solution
        ties = self._ties
        centre = problem.centre.ravel()
        values = self._variable_scales * solution.values
        step = self._weights * solution.price_step.ravel()[ties.first_indices]
        step += ties.average_groups(centre) - centre
        supply = problem.slopes.transpose() @ solution.weights + self._outputs @ values
        values[ties.columns] = ties.compute_transfers(problem.demand.ravel() - supply)
        return solution._replace(values=values, price_step=step.reshape(problem.centre.shape))

    def _transform_rows(self, matrix: CooMatrix) -> CooMatrix:
        rows = matrix.rows
        values = self._weights[matrix.rows] * matrix.values
        return CooMatrix(self._ties.first_indices[rows], matrix.columns, values, matrix.shape)

    def _transform_formulation(self, formulation: Formulation) -> Formulation:
        scales = self._variable_scales
        outputs = self._transform_rows(self._outputs)
        lower = formulation.lower / scales
        upper = formulation.upper / scales
        lower[self._ties.columns] = upper[self._ties.columns] = 0.0
        return evolve(
            formulation,
            cost=formulation.cost * scales,
            quadratic=formulation.quadratic * scales**2,
            lower=lower,
            upper=upper,
            outputs=evolve(outputs, values=outputs.values * scales[outputs.columns]),
        )


def _compute_variable_scales(formulation: Formulation, rates: Floats) -> Floats:
    """Return each variable's scale: about 1 MWh if it only supplies commodities, or else 1."""
    outputs = get_output_coo(formulation)
    max_outputs = np.zeros(formulation.size)
    np.maximum.at(max_outputs, outputs.columns, np.abs(outputs.values) / rates[outputs.rows])
    scales = 1 / np.where(max_outputs > 0, max_outputs, 1.0)
    scales[outputs.columns[rates[outputs.rows] == 1]] = 1.0
    scales[np.concatenate([get_constraint_coo(formulation).columns, *formulation.cones])] = 1.0
    return scales
