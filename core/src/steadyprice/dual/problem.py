"""The Lagrangian decomposition of a case, which all dual solves on that case share."""

import copy
import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Case, Unit
from steadyprice.case.case import is_two_stage, list_scenarios, split_scenario_units
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.dual.cut_models.cuts import Cuts, aggregate_identical_units, expand_identical_units
from steadyprice.dual.divergence import DivergenceDetector
from steadyprice.dual.easy_components.components import EasyComponents
from steadyprice.dual.easy_components.market import build_linear_unit_term, build_market_terms
from steadyprice.dual.easy_components.terms import LinearProgramTerm, build_penalty_terms
from steadyprice.dual.function import DualFunction
from steadyprice.dual.initial_prices import (
    StartInputs,
    compute_cold_start,
    estimate_merit_order_prices,
)
from steadyprice.dual.master.flow_constraints import ActiveFlowConstraints
from steadyprice.dual.master.kernels import compile_kernels_in_background
from steadyprice.dual.master.problem import ProximalMetric
from steadyprice.dual.master.solvers.chain import SolverChain
from steadyprice.dual.merit_order import build_merit_order
from steadyprice.dual.options import BundleOptions
from steadyprice.dual.solution import WarmStart
from steadyprice.errors import InputError
from steadyprice.formulation.problem import get_output_coo
from steadyprice.oracles.identical_units import IdenticalUnitGroups
from steadyprice.oracles.manager import OracleManager
from steadyprice.pipeline.parts import AutoWeightedStabilizer
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.protocols import (
    BundleMaster,
    CaseStabilizer,
    Constrained,
    Formulated,
    Stabilizer,
    Targeted,
)
from steadyprice.protocols.oracles import get_capabilities, supports_unit
from steadyprice.protocols.stabilizers import Penalties

logger = logging.getLogger(__name__)

MIN_UNIT_PERIODS_TO_COMPILE = 20_000
"""From this size on, the master's kernels save their compilation time within a few runs."""


class DualProblem:
    """The subproblems, oracles and easy components of a case. Exiting it stops the workers.

    Attributes:
        oracle_manager: Assigns `units` to oracles, and owns the workers.
        linear_unit_indices: The indices in `units` of the LPs that enter the master directly.
        linear_term: The easy component of those units, if there are any.
        unit_groups: The groups of identical units among the others.
        evaluator: Solves the subproblem of one representative of each group.
        oracles: The oracles that `evaluator` uses.
        ports: `unit_ports` without the zero-price reserves, which cuts omit.
        scale: The typical magnitudes of the case.
        merit_order_prices: Prices estimated from the offers, without flow limits.
    """

    def __init__(self, case: Case, pipeline: Pipeline) -> None:
        self.case = case
        self.pipeline = pipeline
        self._start_time = time.perf_counter()
        self.merit_order = merit_order = build_merit_order(case)
        merit_order.check_capacity()
        clearing_prices = merit_order.compute_prices()
        self.scale = merit_order.compute_scale(clearing_prices)
        self.divergence_detector = DivergenceDetector(case, merit_order.get_max_cost())
        self.merit_order_prices = estimate_merit_order_prices(
            case, merit_order, clearing_prices, is_stabilized=bool(pipeline.stabilizers)
        )
        self._deadline = pipeline.deadline()

        units = [unit for unit in case.units if not unit.exact]
        is_linear = np.array([self._is_easy_component(unit) for unit in units], bool)
        self.linear_unit_indices: Indices = np.flatnonzero(is_linear)
        self.linear_term: LinearProgramTerm | None = None
        self._terms = build_market_terms(case, self.scale)
        if linear_units := [units[index] for index in self.linear_unit_indices]:
            self.linear_term = build_linear_unit_term(linear_units, case, self.scale)
            self._terms.append(self.linear_term)

        self.unit_groups = IdenticalUnitGroups(units, np.flatnonzero(~is_linear))
        representatives = self.unit_groups.representative_indices
        rows = [case.rows_of(unit.ports) for unit in units]
        self.oracle_manager = OracleManager(units, rows, case.horizon, pipeline, case)
        self.oracles = self.oracle_manager.get_oracles_for(representatives)
        is_large = len(self.unit_groups) * case.horizon.periods >= MIN_UNIT_PERIODS_TO_COMPILE
        can_splice = any(get_capabilities(oracle).splicing for oracle in self.oracles)
        self._uses_kernels = is_large or can_splice
        compilation = compile_kernels_in_background() if self._uses_kernels else nullcontext()
        with ExitStack() as on_failure, compilation:
            on_failure.callback(self.oracle_manager.close)
            self.evaluator = self.oracle_manager.get_evaluator(representatives)
            on_failure.pop_all()
        self._zero_price_rows = find_zero_price_rows(case, pipeline.stabilizers)
        self.ports = remove_ports(self.unit_ports, self._zero_price_rows)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.oracle_manager.close()

    @cached_property
    def cold_start(self) -> WarmStart:
        """The heuristic start, without cuts. It may take half of the remaining time."""
        inputs = StartInputs(
            case=self.case,
            oracle_manager=self.oracle_manager,
            unit_indices=self.unit_groups.unit_indices,
            terms=self._terms,
            prices=self.merit_order_prices,
            deadline=time.time() + (self._deadline - time.time()) / 2,
        )
        return compute_cold_start(inputs)

    @cached_property
    def master(self) -> BundleMaster:
        """The pipeline's master, with each option that has the metadata `price` scaled."""
        master: Any = self.pipeline.master
        factor = get_scaling(self.case).price
        fields = attrs.fields(type(master)) if factor != 1 and attrs.has(type(master)) else ()
        changes = {
            field.alias: value / factor
            for field in fields
            if field.metadata.get("price") and (value := getattr(master, field.name)) is not None
        }
        return attrs.evolve(master, **changes) if changes else self.pipeline.master

    @property
    def elapsed_seconds(self) -> float:
        """The wall time since construction."""
        return time.perf_counter() - self._start_time

    @property
    def units(self) -> tuple[Unit, ...]:
        """The units that have a subproblem: all but the `exact` ones."""
        return self.oracle_manager.units

    @property
    def unit_ports(self) -> Indices:
        """The series index of each port of `units`, or -1, of shape (units, ports)."""
        return self.oracle_manager.ports

    @property
    def has_adaptive_oracles(self) -> bool:
        """Whether some oracle's running time depends on the requested accuracy."""
        return any(get_capabilities(oracle).adaptive_accuracy for oracle in self.oracles)

    def export_cuts(self, cuts: Cuts) -> Cuts:
        """Convert cuts of the bundle to cuts of individual `units`, with all `unit_ports`."""
        return expand_identical_units(cuts, self.unit_groups)[0].remap_ports(self.unit_ports)

    def import_cuts(self, cuts: Cuts) -> Cuts:
        """Convert cuts of individual `units` to cuts of the bundle. This inverts `export_cuts`."""
        return aggregate_identical_units(cuts.remap_ports(self.ports), self.unit_groups)

    def free_penalized_prices(self, penalties: Penalties) -> Self:
        """Return a problem that fixes no price at zero in a series that `penalties` act on.

        That is `self`, or a copy that shares its oracles and whose cuts have all `unit_ports`.
        """
        if not any(np.isin(rows, self._zero_price_rows).any() for rows, _ in penalties):
            return self
        problem = copy.copy(self)
        problem._zero_price_rows = np.empty(0, np.intp)
        problem.ports = self.unit_ports
        return problem

    def restore_all_ports(self, function: DualFunction, prices: Floats) -> DualFunction:
        """Return `function` with the zero-price reserves, whose marginal cost may be positive."""
        cuts = function.unit_cuts
        if cuts is None or np.array_equal(self.unit_ports, self.ports):
            return function
        ports = self.unit_ports[self.unit_groups.representative_indices]
        easy_components = copy.copy(function.easy_components)
        easy_components.zero_price_rows = np.empty(0, np.intp)
        restored = DualFunction(
            self.evaluator,
            ports,
            self.unit_groups,
            function.black_box_penalties,
            easy_components,
            function.options,
        )
        restored.load_warm_start(cuts.remap_ports(ports), function.notes, prices)
        return restored

    def build_dual_function(
        self,
        penalties: Penalties,
        start: WarmStart,
        *,
        may_relax_start: bool,
        demand: Floats | None = None,
    ) -> DualFunction:
        """Return Θ plus `penalties`, with the flow limits of `start` but without its cuts.

        Args:
            penalties: Each penalty with the series that it applies to.
            start: The state from which the bundle method will start.
            may_relax_start: Whether the oracles may solve relaxed subproblems.
            demand: Replaces the case's demand: MW, of shape (series, periods).
        """
        case = self.case
        grid = case.grid
        hours = case.horizon.hours
        shape = (len(case.series), case.horizon.periods)
        options = BundleOptions.from_pipeline(
            self.pipeline,
            self.oracles,
            has_flow_limits=grid is not None and grid.has_limits,
            has_cuts=start.cuts is not None,
            may_relax_start=may_relax_start,
            starts_at_relaxed_optimum=start.is_relaxed_optimum,
            is_perturbed_demand=demand is not None,
        )
        formulated_penalties = []
        black_box_penalties = []
        for row, penalty in penalties:
            is_aggregated = options.aggregate_cuts and not isinstance(penalty, Constrained)
            if isinstance(row, int) and (is_aggregated or not isinstance(penalty, Formulated)):
                black_box_penalties.append((row, penalty))
            else:
                formulated_penalties.append((row, penalty))
        if demand is None:
            demand = case.demand
        probabilities = np.array(list(case.probabilities.values())) if is_two_stage(case) else None
        flow_constraints = None
        if grid is not None:
            flow_constraints = ActiveFlowConstraints(
                grid, start.flow_limit_keys, hours, self.scale, len(list_scenarios(case))
            )
        is_reserve = [[balance.is_reserve] for balance in case.balances]
        reserve_demands = None
        if options.weight_reserves_by_demand:
            reserve_demands = np.where(is_reserve, hours * abs(demand), np.inf).mean(axis=1)
        capacities = None if grid is None else self._capacity_shares
        easy_components = EasyComponents(
            terms=[*self._terms, *build_penalty_terms(tuple(formulated_penalties), shape)],
            flow_constraints=flow_constraints,
            demand=hours * demand,
            scale=self.scale,
            is_zero_reserve_demand=(demand == 0) & is_reserve,
            zero_price_rows=self._zero_price_rows,
            metric=ProximalMetric(shape, self.scale, capacities, probabilities, reserve_demands),
            solvers=SolverChain(compiled=self._uses_kernels),
        )
        ports = self.ports[self.unit_groups.representative_indices]
        return DualFunction(
            self.evaluator, ports, self.unit_groups, black_box_penalties, easy_components, options
        )

    def project_initial_prices(self, function: DualFunction, prices: Floats) -> Floats:
        """Project `prices`, or else the merit order's prices, onto the domain of `function`."""
        # Congested prices may vary too much to be projected onto a stabilizer's limit.
        for candidate in (prices, self.merit_order_prices):
            clipped = self.merit_order.clip_to_bounded_region(candidate, self.scale)
            if (projected := function.easy_components.project_prices(clipped)) is not None:
                return projected
            logger.info("Discarding initial prices that cannot be projected onto the price limits")
        raise InputError(
            "no prices satisfy both the stabilizers' limits and the price caps and floors that the "
            "mismatch costs imply; raise a limit"
        )

    @cached_property
    def _capacity_shares(self) -> Floats:
        """For each series, the fraction of the subproblems' total capacity that supplies it."""
        unit_indices = self.unit_groups.unit_indices
        horizon = self.case.horizon
        copies = [split_scenario_units(self.case, [self.units[index]]) for index in unit_indices]
        unit_offers = [unit_copies[0].offers(horizon) or () for unit_copies in copies]
        capacities = np.array(
            [sum(np.max(np.abs(offer.most)) for offer in offers) for offers in unit_offers], float
        )
        # A unit without offers, or with a big-M capacity, counts as an average one.
        is_typical = (capacities > 0) & (capacities < 10 * self.scale.peak_energy / horizon.hours)
        capacities[~is_typical] = capacities[is_typical].mean() if is_typical.any() else 1.0
        ports = self.ports[unit_indices]
        is_connected = ports >= 0
        shares = capacities[np.nonzero(is_connected)[0]] / (capacities @ list(map(len, copies)))
        return np.bincount(ports[is_connected], shares, len(self.case.series)).astype(float)

    def _is_easy_component(self, unit: Unit) -> bool:
        """A linear unit enters the master, unless cuts are aggregated or an oracle is named."""
        if self.pipeline.aggregate or not unit.is_linear():
            return False
        horizon = self.case.horizon
        return not any(supports_unit(oracle, unit, horizon) for oracle in self.pipeline.oracles)


def find_zero_price_rows(case: Case, stabilizers: Sequence[Stabilizer]) -> Indices:
    """Return the indices of the reserves whose price can be fixed at zero in every period.

    That holds if the reserve has no demand, no coupling or stabilizer involves it, and it is
    optional for every unit. A schedule without that reserve is then feasible, and costs no more.
    """
    names = {
        balance.name
        for balance in case.balances
        if balance.is_reserve and not np.any(balance.demand)
    }
    for coupling in case.couplings:
        if names:
            rows = get_output_coo(coupling.formulate(case)).rows // case.horizon.periods
            names -= {case.series[row] for row in set(rows.tolist())}
    for unit in case.units:
        if names:
            names -= set(unit.ports) - set(unit.optional_ports())
    if names and any(map(_may_penalize_reserves, stabilizers)):
        names.clear()
    return np.array(sorted(case.rows_of(names)), np.intp)


def remove_ports(ports: Indices, rows: Indices) -> Indices:
    """Return `ports` with -1 for the series in `rows`, and without trailing columns of only -1."""
    for row in rows:
        ports = np.where(ports == row, -1, ports)
    return ports[:, : 1 + np.flatnonzero((ports >= 0).any(axis=0)).max(initial=0)]


def _may_penalize_reserves(stabilizer: Stabilizer) -> bool:
    inner = stabilizer.stabilizer if isinstance(stabilizer, AutoWeightedStabilizer) else stabilizer
    return isinstance(inner, CaseStabilizer) or bool(isinstance(inner, Targeted) and inner.series)
