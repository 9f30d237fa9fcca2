"""The kinds of easy component: convex terms of F that enter the master problem without cuts.

Each is the profit function `max u·outputs − cost` of a continuous formulation whose outputs are
MWh, with one port for each series of the market.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import cast

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Indices
from steadyprice.dual.master.commodities import TiedPrices
from steadyprice.dual.master.problem import Scale
from steadyprice.formulation import Formulation, join, load_highs
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.problem import get_output_coo
from steadyprice.protocols import Constrained, Formulated, Penalty
from steadyprice.protocols.stabilizers import Penalties


class EasyTerm(ABC):
    """A convex function of the prices: the profit function of `formulation`.

    Attributes:
        formulation: The primal problem. Its named series, if any, are flows.
        unbounded_formulation: The same without its big-M bounds, which impair conditioning.
        name: The coupling's description, or empty for any other term.
        shifts_demand: Whether its outputs are a stabilizer's demand shift.
        is_constrained: Whether an inaccurate master solution is likely to leave its domain.
    """

    name = ""
    shifts_demand = False
    is_constrained = False

    def __init__(
        self, formulation: Formulation, unbounded_formulation: Formulation | None = None
    ) -> None:
        self.formulation = formulation
        self.unbounded_formulation = unbounded_formulation or formulation

    @abstractmethod
    def compute_value(self, prices: Floats) -> float:
        """Return the function's value or a proven upper bound on it, which may be infinite."""

    def project_prices(self, prices: Floats) -> Floats:
        """Return nearby prices in the function's domain, if that projection is cheap."""
        return prices


def convert_outputs_to_energy(formulation: Formulation, hours: float) -> Formulation:
    """Return a formulation with its outputs in MWh instead of MW."""
    return evolve(formulation, outputs=get_output_coo(formulation) * hours)


BIG_M_FACTOR = 300.0
"""A bound is a big-M if it exceeds twice the peak demand by this factor."""

PRIMAL_SIMPLEX = 4
"""The value of the option `simplex_strategy` of HiGHS."""

MARGIN_REL_TOL = 1e-7
"""A margin below this fraction of the typical price is solver error."""


class SeparableProfit:
    """The maximum profit of each variable within its bounds, ignoring the constraint rows.

    Solver error in a margin, times a big-M bound, would dominate F. A variable with such a margin
    is therefore valued at twice the peak demand instead of at its bound.

    Attributes:
        unbounded_formulation: The formulation without its big-M bounds, or itself if it has none.
    """

    def __init__(self, problem: Formulation, scale: Scale, hours: float) -> None:
        self._problem = problem
        typical_bound = 2 * scale.peak_energy / min(hours, 1.0)
        threshold = BIG_M_FACTOR * typical_bound
        self._margin_tolerance = MARGIN_REL_TOL * scale.price * hours
        has_big_m_lower = problem.lower < -threshold
        has_big_m_upper = problem.upper > threshold
        self._big_m_indices = np.flatnonzero(has_big_m_lower | has_big_m_upper)
        self._quadratic_indices = np.flatnonzero(problem.quadratic)
        self._lower = np.where(
            has_big_m_lower, np.minimum(-typical_bound, problem.upper), problem.lower
        )
        self._upper = np.where(
            has_big_m_upper, np.maximum(typical_bound, problem.lower), problem.upper
        )
        lower = np.where(has_big_m_lower, -np.inf, problem.lower)
        upper = np.where(has_big_m_upper, np.inf, problem.upper)
        is_unchanged = (lower == problem.lower).all() and (upper == problem.upper).all()
        self.unbounded_formulation = (
            problem if is_unchanged else evolve(problem, lower=lower, upper=upper)
        )
        self._big_m_threshold = threshold
        self._revenue_matrix = get_output_coo(problem).transpose()

    @property
    def clipped_formulation(self) -> Formulation:
        """The formulation with its bounds clipped to the big-M threshold."""
        problem = self._problem
        threshold = self._big_m_threshold
        lower = np.maximum(problem.lower, np.minimum(-threshold, problem.upper))
        return evolve(
            problem, lower=lower, upper=np.minimum(problem.upper, np.maximum(threshold, lower))
        )

    def compute_margins(self, prices: Floats) -> Floats:
        """Return each variable's revenue per unit at `prices`, minus its linear cost."""
        return self._revenue_matrix @ prices.ravel() - self._problem.cost

    def compute_profits(self, margins: Floats) -> Floats:
        """Return each variable's maximum profit at `margins`."""
        problem = self._problem
        values = np.where(margins > 0, self._upper, self._lower)
        significant = self._big_m_indices[
            np.abs(margins[self._big_m_indices]) > self._margin_tolerance
        ]
        values[significant] = np.where(
            margins[significant] > 0, problem.upper[significant], problem.lower[significant]
        )
        if len(quadratic := self._quadratic_indices):
            unconstrained = margins[quadratic] / problem.quadratic[quadratic]
            values[quadratic] = unconstrained.clip(
                problem.lower[quadratic], problem.upper[quadratic]
            )
            margins = margins.copy()
            margins[quadratic] -= 0.5 * problem.quadratic[quadratic] * values[quadratic]
        return margins * values


class SeparableTerm(EasyTerm):
    """A term with only variable bounds: mismatch, offers, links and simple budgets."""

    def __init__(self, formulation: Formulation, scale: Scale, hours: float) -> None:
        """The outputs of `formulation` are MW."""
        self._arguments = formulation, scale, hours
        problem = convert_outputs_to_energy(formulation, hours)
        self._profit = SeparableProfit(problem, scale, hours)
        super().__init__(problem, self._profit.unbounded_formulation)
        self._tied_prices = TiedPrices.from_formulation(problem)
        self._floor, self._cap = _compute_price_bounds(problem, self._tied_prices.first_indices)

    @classmethod
    def from_sum(cls, terms: Sequence[SeparableTerm]) -> SeparableTerm:
        """Return the sum of `terms`, which share their scale and period length."""
        _, scale, hours = terms[0]._arguments
        return cls(join([term._arguments[0] for term in terms]), scale, hours)

    def compute_value(self, prices: Floats) -> float:
        """Return the profit."""
        profits = self._profit.compute_profits(self._profit.compute_margins(prices))
        return float(profits.sum()) - self.formulation.offset

    def project_prices(self, prices: Floats) -> Floats:
        """Average the prices that must be equal, and clip them to their floors and caps."""
        clipped: Floats = self._tied_prices.average_groups(prices.ravel()).clip(
            self._floor, self._cap
        )
        return clipped.reshape(prices.shape) + 0.0


def _compute_price_bounds(problem: Formulation, representatives: Indices) -> tuple[Floats, Floats]:
    """Return the price floors and caps that unbounded variables with a single price imply.

    `representatives` maps each flat price index to the first of the prices that must equal it.
    """
    outputs = get_output_coo(problem)
    rows = representatives[outputs.rows]
    price_indices = np.zeros(problem.size, np.intp)
    price_indices[outputs.columns] = rows
    other_price_counts = np.bincount(
        outputs.columns, rows != price_indices[outputs.columns], problem.size
    )
    coefficients = np.bincount(outputs.columns, outputs.values, problem.size)
    has_one_price = (other_price_counts == 0) & (problem.quadratic == 0) & (coefficients != 0)
    floor, cap = np.full((2, outputs.shape[0]), [[-np.inf], [np.inf]])
    for is_unbounded, sign in ((np.isinf(problem.upper), 1.0), (np.isinf(problem.lower), -1.0)):
        sets_cap, sets_floor = (
            has_one_price & is_unbounded & (direction * sign * coefficients > 0)
            for direction in (1, -1)
        )
        np.minimum.at(cap, price_indices[sets_cap], problem.cost[sets_cap] / coefficients[sets_cap])
        np.maximum.at(
            floor, price_indices[sets_floor], problem.cost[sets_floor] / coefficients[sets_floor]
        )
    return floor[representatives], cap[representatives]


class LinearProgramTerm(EasyTerm):
    """A block-diagonal LP, such as storage units or a budget.

    Its value is the upper bound that HiGHS's row duals prove by weak duality. That bound is valid
    whatever the solver's status, and only loose if the solver failed.
    """

    def __init__(self, blocks: Sequence[Formulation], scale: Scale, hours: float) -> None:
        """The outputs of `blocks` are MW. A single block keeps its named series."""
        self.blocks = blocks
        self._cost_scale = 1e-2 * scale.price * hours
        problem = convert_outputs_to_energy(blocks[0] if len(blocks) == 1 else join(blocks), hours)
        self._profit = SeparableProfit(problem, scale, hours)
        super().__init__(problem, self._profit.unbounded_formulation)
        self._solver = load_highs(evolve(self._profit.clipped_formulation, offset=0.0))
        # New prices leave the last basis primal feasible.
        self._solver.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX)
        self._profit_cache: dict[bytes, Floats] = {}

    def compute_value(self, prices: Floats) -> float:
        """Return the profit."""
        return float(self.compute_block_profits(prices).sum())

    def compute_block_profits(self, prices: Floats) -> Floats:
        """Return an upper bound on each block's profit."""
        margins = self._profit.compute_margins(prices)
        if (key := margins.tobytes()) not in self._profit_cache:
            self._profit_cache = dict(list(self._profit_cache.items())[-7:])
            self._profit_cache[key] = self._compute_dual_bounds(margins)
        return self._profit_cache[key]

    def compute_maximizer(self, prices: Floats) -> Floats:
        """Return the primal solution of the LP at `prices`."""
        self._solve_lp(self._profit.compute_margins(prices))
        return np.array(self._solver.getSolution().col_value)

    def _compute_dual_bounds(self, margins: Floats) -> Floats:
        problem = self.formulation
        block_count = len(self.blocks)
        self._solve_lp(margins)
        duals = np.nan_to_num(self._cost_scale * np.array(self._solver.getSolution().row_dual))
        if len(duals) != len(problem.row_lower):
            duals = np.zeros(len(problem.row_lower))
        rhs = np.where(duals > 0, problem.row_lower, problem.row_upper)
        duals[np.isinf(rhs)] = rhs[np.isinf(rhs)] = 0.0
        variable_profits = self._profit.compute_profits(margins + problem.matrix.T @ duals)
        variable_blocks = np.repeat(np.arange(block_count), [block.size for block in self.blocks])
        row_blocks = np.repeat(
            np.arange(block_count), [len(block.row_lower) for block in self.blocks]
        )
        constants = np.bincount(row_blocks, duals * rhs, block_count) + [
            block.offset for block in self.blocks
        ]
        profits: Floats = np.bincount(variable_blocks, variable_profits, block_count) - constants
        return profits

    def _solve_lp(self, margins: Floats) -> None:
        from highspy import HighsModelStatus

        solver = self._solver
        columns = np.arange(len(margins), dtype=np.int32)
        solver.changeColsCost(len(margins), columns, -margins / self._cost_scale)
        solver.run()
        if solver.getModelStatus() != HighsModelStatus.kOptimal:
            solver.clearSolver()  # A warm start from the old basis occasionally fails.
            solver.run()


def is_feasible(problem: Formulation) -> bool:
    """Return False if HiGHS proves the LP infeasible."""
    from highspy import HighsModelStatus

    solver = load_highs(evolve(problem, cost=np.zeros(problem.size)))
    solver.run()
    return solver.getModelStatus() != HighsModelStatus.kInfeasible


class BoxTerm(EasyTerm):
    """The indicator function of a box of prices.

    Its formulation sells any amount at the `upper` prices, and buys any amount at the `lower` ones.
    """

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self._lower = lower
        self._upper = upper
        columns = np.arange(2 * lower.size)
        zeros = np.zeros(2 * lower.size)
        signs = np.repeat([1.0, -1.0], lower.size)
        formulation = Formulation(
            cost=np.append(upper, -lower),
            quadratic=zeros,
            lower=zeros,
            upper=zeros + np.inf,
            integer=zeros.astype(bool),
            matrix=CooMatrix(columns[:0], columns[:0], zeros[:0], (0, len(columns))),
            row_lower=zeros[:0],
            row_upper=zeros[:0],
            outputs=CooMatrix(columns % lower.size, columns, signs, (lower.size, len(columns))),
        )
        super().__init__(formulation)

    def compute_value(self, prices: Floats) -> float:
        """Return zero inside the box, and infinity outside."""
        return 0.0 if (self.project_prices(prices) == prices).all() else np.inf

    def project_prices(self, prices: Floats) -> Floats:
        """Return the nearest prices in the box."""
        return prices.clip(self._lower, self._upper)


class PenaltyTerm(EasyTerm):
    """A formulated penalty on one series, or on several jointly."""

    shifts_demand = True

    def __init__(self, row: int | Indices, penalty: Penalty, formulation: Formulation) -> None:
        super().__init__(formulation)
        self._row = row
        self._penalty = penalty
        self._constraint = penalty if isinstance(penalty, Constrained) else None
        self.is_constrained = self._constraint is not None

    def compute_value(self, prices: Floats) -> float:
        """Return S on its series."""
        return float(self._penalty.value(prices[self._row]))

    def project_prices(self, prices: Floats) -> Floats:
        """Project the penalty's series onto its domain."""
        if self._constraint is not None:
            prices = prices.copy()
            prices[self._row] = self._constraint.admit(prices[self._row])
        return prices


class SeparablePenaltyTerm(EasyTerm):
    """The sum of the penalties whose formulations have only variable bounds, on any series.

    A network has one for each bus, so they are evaluated together, from their formulations.
    """

    shifts_demand = True

    def compute_value(self, prices: Floats) -> float:
        """Return the sum of the penalties."""
        problem = self.formulation
        revenues = get_output_coo(problem).transpose() @ prices.ravel()
        margins = revenues - problem.cost
        values = np.where(margins > 0, np.inf, -np.inf)
        np.divide(margins, problem.quadratic, values, where=problem.quadratic > 0)
        values = values.clip(problem.lower, problem.upper)
        return float(revenues @ values) - problem.cost_of(values)


def build_penalty_terms(penalties: Penalties, shape: tuple[int, int]) -> list[EasyTerm]:
    """Return the terms of formulated `penalties`, for prices of the given `shape`."""
    terms: list[EasyTerm] = []
    separable = []
    for row, penalty in penalties:
        formulation = cast("Formulated", penalty).formulate().placed(np.ravel(row), shape)
        is_coupled = len(formulation.row_lower) or formulation.cones
        is_finite = np.isfinite(formulation.upper - formulation.lower) | (formulation.quadratic > 0)
        if is_coupled or not is_finite.all() or isinstance(penalty, Constrained):
            terms.append(PenaltyTerm(row, penalty, formulation))
        else:
            separable.append(formulation)
    return [*terms, SeparablePenaltyTerm(join(separable))] if separable else terms
