"""The sum of the easy components, its domain, and the master solver that is built on it."""

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import define, evolve

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.dual.easy_components.terms import EasyTerm, SeparableTerm
from steadyprice.dual.master.flow_constraints import ActiveFlowConstraints
from steadyprice.dual.master.master_solver import MasterSolver
from steadyprice.dual.master.problem import MasterProblem, MasterSolution, ProximalMetric, Scale
from steadyprice.dual.master.solvers.chain import SolverChain
from steadyprice.formulation import join
from steadyprice.formulation.coo import CooMatrix

logger = logging.getLogger(__name__)

MAX_MASTER_PROJECTIONS = 4
"""A solver's error grows with the distance, so a long projection is repeated to reduce it."""

MAX_ALTERNATING_PROJECTIONS = 20

MAX_NETWORK_VIOLATION = 1e-4
"""On a network each projection pass is an LP, so passes stop above this relative violation."""


@define(eq=False, slots=False, kw_only=True)
class EasyComponents:
    """The part of F that needs no cuts: `Σ terms(u) + congestion rent(u) − demand·u`.

    Attributes:
        terms: The easy components other than the lines.
        flow_constraints: The active flow limits, or None without lines.
        demand: MWh, of shape (series, periods).
        scale: The typical magnitudes of the case.
        is_zero_reserve_demand: Marks the reserve prices whose demand is zero.
        zero_price_rows: The series that the cuts omit. The model is valid for any non-negative
            price of these, but tight only at zero, so `project_prices` sets their prices to zero.
        metric: The weights of the proximal term.
        solvers: The solvers of the master problem.
    """

    terms: Sequence[EasyTerm]
    flow_constraints: ActiveFlowConstraints | None
    demand: Floats
    scale: Scale
    is_zero_reserve_demand: Mask
    zero_price_rows: Indices
    metric: ProximalMetric
    solvers: SolverChain

    def __attrs_post_init__(self) -> None:
        self.formulation = join([term.formulation for term in self.terms])
        self.is_constrained = any(term.is_constrained for term in self.terms)
        self._profit_cache: tuple[Floats, float] | None = None
        self._unbounded_master: MasterSolver | None = None
        if any(term.unbounded_formulation is not term.formulation for term in self.terms):
            unbounded = join([term.unbounded_formulation for term in self.terms])
            self._unbounded_master = MasterSolver(
                unbounded, self.flow_constraints, self.scale, self.solvers
            )

    def with_term(self, term: EasyTerm) -> EasyComponents:
        """Return a copy with `term` appended."""
        return evolve(self, terms=[*self.terms, term])

    def compute_value(self, prices: Floats) -> float:
        """Return this part of F."""
        rent = 0.0
        if self.flow_constraints is not None:
            rent = self.flow_constraints.fit_prices(prices).congestion_rent
        return self.compute_profit(prices) + rent - float(np.vdot(self.demand, prices))

    def compute_profit(self, prices: Floats) -> float:
        """Return the sum of `terms`."""
        if self._profit_cache is None or not (self._profit_cache[0] == prices).all():
            profit = sum(term.compute_value(prices) for term in self._profit_terms)
            self._profit_cache = prices.copy(), profit
        return self._profit_cache[1]

    def project_prices(self, prices: Floats, *, use_master: bool = True) -> Floats | None:
        """Return nearby prices at which this part is finite, or None if none are found.

        Alternating projections remove a solver's error. They can fail between a stabilizer's limit
        and a time-varying price cap. With `use_master`, master problems are then solved too.
        """
        projected = self._alternate_projections(prices, 1e-8)
        for _ in range(MAX_MASTER_PROJECTIONS if use_master else 0):
            if projected is not None or (nearer := self._take_proximal_step(prices)) is None:
                break
            prices = nearer
            projected = self._alternate_projections(prices, 1e-6)
        return projected

    def project_onto_active_limits(self, prices: Floats) -> Floats:
        """Return nearby prices that the multipliers of the active flow limits can produce."""
        if self.flow_constraints is None:
            return prices
        return self.flow_constraints.project_prices(prices)

    def split_variables(self, variables: Floats) -> list[Floats]:
        """Split `Proposal.variables` into one array for each of `terms`."""
        return np.split(variables, np.cumsum([term.formulation.size for term in self.terms]))[:-1]

    def get_net_imports(self, variables: Floats) -> Floats:
        """Return the MWh that lines deliver in `Proposal.variables`, of shape (series, periods)."""
        return variables[self.formulation.size :].reshape(self.demand.shape)

    def prune_flow_constraints(self, variables: Floats, centre: Floats) -> None:
        """Age the flow limits by `Proposal.variables`, and remove those that stay inactive."""
        if self.flow_constraints is not None:
            net_imports = self.get_net_imports(variables)
            self.flow_constraints.remove_inactive_constraints(net_imports, centre)

    def solve_master(self, problem: MasterProblem) -> MasterSolution | None:
        """Solve a master problem, or return None if every solver fails.

        Big-M bounds are omitted until a solution violates one.
        """
        if self._unbounded_master and (solution := self._unbounded_master.solve(problem)):
            values = solution.values
            if ((self.formulation.lower <= values) & (values <= self.formulation.upper)).all():
                return solution
            logger.info("A master solution violates a big-M bound; restoring those bounds")
            self._unbounded_master = None
        return self._master.solve(problem)

    @cached_property
    def _profit_terms(self) -> Sequence[EasyTerm]:
        """`terms`, with the separable couplings as one: nested reserves make many small ones."""
        couplings = [term for term in self.terms if isinstance(term, SeparableTerm) and term.name]
        if len(couplings) < 2:
            return self.terms
        others = [term for term in self.terms if term not in couplings]
        return [*others, SeparableTerm.from_sum(couplings)]

    @cached_property
    def _master(self) -> MasterSolver:
        return MasterSolver(self.formulation, self.flow_constraints, self.scale, self.solvers)

    def _alternate_projections(self, prices: Floats, relative_tolerance: float) -> Floats | None:
        if len(self.zero_price_rows):
            prices = prices.copy()
            prices[self.zero_price_rows] = 0.0
        tolerance = relative_tolerance * self.scale.price
        for iteration in range(MAX_ALTERNATING_PROJECTIONS):
            for term in self.terms:
                prices = term.project_prices(prices)
            if self.flow_constraints is not None:
                prices = self.flow_constraints.fit_prices(prices).prices
            violation = max(abs(term.project_prices(prices) - prices).max() for term in self.terms)
            if violation <= tolerance and np.isfinite(self.compute_profit(prices)):
                return prices
            is_far = violation > MAX_NETWORK_VIOLATION * self.scale.price
            if violation == 0 or (iteration > 0 and self.flow_constraints and is_far):
                break
        return None

    def _take_proximal_step(self, prices: Floats) -> Floats | None:
        """Return the proximal point of this part alone for a short step. It lies in the domain."""
        no_indices = np.empty(0, np.intp)
        centre = self.project_onto_active_limits(prices)
        problem = MasterProblem(
            group_indices=no_indices,
            slopes=CooMatrix(no_indices, no_indices, np.empty(0), (0, prices.size)),
            linearization_errors=np.empty(0),
            demand=np.zeros(prices.shape),
            centre=centre,
            easy_component_value=0.0,
            step=1e-3 * self.scale.price / self.scale.energy,
            proximal_weights=np.ones(prices.shape),
            absolute_gap=1e-10 * self.scale.objective,
            relative_gap=0.0,
            deadline=np.inf,
        )
        solution = self.solve_master(problem)
        return None if solution is None else centre + solution.price_step
