"""Settling one schedule under several pricing rules."""

import logging
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from attrs import evolve

from steadyprice.arrays import Commitment, Floats
from steadyprice.case import Case, Unit
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.scaling.normalization import replace_units
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solution import DualSolution, WarmStart
from steadyprice.dual.solver import DualSolver
from steadyprice.errors import CaseWarning, InputError, PluginError, SteadypriceError
from steadyprice.pipeline.parts import build_part_record, format_part, label_part, make_part
from steadyprice.protocols import (
    PricingProblem,
    PricingRule,
    Query,
    Recovered,
    RecoveryProblem,
    RulePrices,
    values_of,
)
from steadyprice.protocols.stabilizers import Penalties
from steadyprice.recovery.market import PooledMarket
from steadyprice.results.rules import RuleSettlement
from steadyprice.results.schedule import Alternative, Settlement
from steadyprice.runtime.progress import track_phase
from steadyprice.settlement.accounts import (
    BestResponses,
    compute_settlement,
    describe_infinite_loss,
)
from steadyprice.settlement.audit import ScheduleAudit
from steadyprice.settlement.commitments import infer_commitments
from steadyprice.settlement.make_whole import MakeWholeCalculator
from steadyprice.settlement.scarcity import describe_penalty_prices

logger = logging.getLogger(__name__)

REFINED_TOLERANCE = 1e-9
MAX_REFINEMENT_ITERATIONS = 20

STABILIZED_RULE_NAME = "stabilized"
"""The row of a stabilized run's own prices."""

ORACLE_TIME_LIMIT_SECONDS = 10.0
"""Time for computing lost opportunity costs. Any remaining gap shows in their proven bound."""

MAX_INEXACT_INTEGER_COUNT = 15_000
"""Beyond this many integer variables in inexactly solved units, the LP would reach its timeout."""

RELAXATION_TIME_LIMIT_SECONDS = 20.0
"""Time for `Settlement.lp_relaxation`, unless that rule or `lp_prices` is requested."""


class RuleDualSolver:
    """Implements `DualSolveFunction`, and keeps the cuts of the case's own units between calls."""

    def __init__(self, problem: DualProblem, solution: DualSolution) -> None:
        self._problem = problem
        self._run_state = solution.final_state
        self._warm_start = solution.final_state
        self._unpenalized = None if solution.penalties else self._get_rule_prices(solution)

    def __call__(
        self,
        *,
        units: Sequence[Unit] | None = None,
        penalties: Penalties = (),
        refine: bool = False,
        deadline: float,
    ) -> RulePrices:
        """Solve as `DualSolveFunction` specifies, and stop at `deadline`."""
        if units is None and not penalties and self._unpenalized is not None:
            return self._unpenalized
        if time.time() >= deadline:
            raise TimeoutError
        if units is None:
            return self._solve_with_cuts(penalties, deadline)
        case = replace_units(self._problem.case, units)
        pipeline = evolve(self._problem.pipeline, stabilizers=())
        start = WarmStart(
            prices=self._run_state.prices, flow_limit_keys=self._run_state.flow_limit_keys
        )
        with DualProblem(case, pipeline) as problem:
            solver = DualSolver(problem.free_penalized_prices(penalties), deadline)
            solution = solver.solve(start, penalties)
            if refine and solution.status == "converged" and pipeline.tolerance > REFINED_TOLERANCE:
                solution = _refine_solution(solver, solution)
            return self._get_rule_prices(solution)

    def _solve_with_cuts(self, penalties: Penalties, deadline: float) -> RulePrices:
        problem = self._problem.free_penalized_prices(penalties)
        start = self._warm_start
        if problem is not self._problem and start.cuts is not None:
            ports = problem.ports[problem.unit_groups.representative_indices]
            start = evolve(start, cuts=start.cuts.remap_ports(ports))
        # The feasible schedule bounds the dual function, so high prices prove no infeasibility.
        solver = DualSolver(problem, deadline, divergence_check=lambda *_: None)
        solution = solver.solve(start, penalties)
        rule_prices = self._get_rule_prices(solution)
        if problem is self._problem:
            self._warm_start = solution.final_state
        if not penalties:
            self._unpenalized = rule_prices
        return rule_prices

    def _get_rule_prices(self, solution: DualSolution) -> RulePrices:
        if solution.status == "interrupted":
            raise KeyboardInterrupt
        notes = []
        if solution.status == "noise_limited":
            error = solution.oracle_error * get_scaling(self._problem.case).money
            amount = f"{error:,.6g}" if np.isfinite(error) else "unknown size"
            notes.append(f"the prices are optimal only up to an oracle error of {amount}")
        elif solution.status != "converged":
            notes.append(f"the prices are not optimal: the solve ended with {solution.status}")
        return RulePrices(
            prices=solution.prices,
            flow_limit_keys=solution.final_state.flow_limit_keys,
            notes=tuple(notes),
        )


def _refine_solution(solver: DualSolver, solution: DualSolution) -> DualSolution:
    """Continue a converged solve. Serious steps only improve it, so it stays converged."""
    solver = evolve(solver, tolerance=REFINED_TOLERANCE, max_iterations=MAX_REFINEMENT_ITERATIONS)
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        refined = solver.solve(solution.final_state, solution.penalties)
    if refined.status == "interrupted":
        return refined
    return evolve(refined, status="converged") if refined.estimate > solution.estimate else solution


class RuleRunner:
    """Runs pricing rules on one feasible schedule, and settles it at each one's prices."""

    def __init__(
        self,
        problem: RecoveryProblem,
        recovered: Recovered,
        make_whole: MakeWholeCalculator,
        dual_solver: RuleDualSolver,
        market: PooledMarket | None = None,
    ) -> None:
        self._problem = problem
        self._recovered = recovered
        self._make_whole = make_whole
        self._audit = make_whole.audit
        self._dual_solver = dual_solver
        # The scaled case of `market` is equal to that of `problem`, but has separate caches.
        self._market = market and evolve(market, case=problem.case)
        self._pricing_problem: PricingProblem | None = None
        self._run_prices = RulePrices(prices=problem.prices, flow_limit_keys=problem.limits)
        self._settled: list[tuple[PricingRule, RuleSettlement]] = []

    def settle_rules(
        self, rules: Sequence[PricingRule], deadline: float
    ) -> dict[str, RuleSettlement]:
        """Return each rule's settlement by name. A stabilized run's own prices come last."""
        rows = {name: self.settle_rule(rule, deadline) for name, rule in name_rules(rules).items()}
        if rules and self._problem.penalties:
            rows[STABILIZED_RULE_NAME] = self._settle_at_prices(self._run_prices, deadline)
        return rows

    def settle_rule(self, rule: PricingRule, deadline: float) -> RuleSettlement:
        """Return the settlement at the prices of `rule`, or the reason why it has none."""
        for settled_rule, settlement in self._settled:
            if settled_rule == rule:
                return settlement
        label = label_part("rule", rule)
        logger.info("Computing prices with the %s", label)
        try:
            if time.time() >= deadline:
                raise TimeoutError
            with track_phase(f"Settling under {build_part_record('rule', rule).name}"):
                rule_prices = rule.compute_prices(self._get_pricing_problem(deadline))
                validate_rule_prices(rule_prices, self._problem.case, label)
                settlement = self._settle_at_prices(rule_prices, deadline)
        except TimeoutError:
            settlement = RuleSettlement(error="the time limit ran out")
        except PluginError:
            raise
        except SteadypriceError as error:
            settlement = RuleSettlement(error=str(error))
        self._settled.append((rule, settlement))
        return settlement

    def settle_alternative(self, name: str, deadline: float) -> Alternative:
        """Return the totals under the rule `name`, for a field of `Settlement`."""
        try:
            row = self.settle_rule(make_part("rule", f"steadyprice/{name}"), deadline)
        except InputError as error:
            return Alternative(missing=str(error))
        if row.prices is None or (time.time() >= deadline and row.notes != self._make_whole.notes):
            return Alternative(missing=row.error or "the time limit ran out")
        return Alternative(
            prices=row.prices,
            total_variation=row.total_variation,
            make_whole=row.make_whole,
            uplift=row.lost_opportunity,
            uplift_bound=row.lost_opportunity_bound,
        )

    def settle_lp_relaxation(self, lp_prices: bool | None, deadline: float) -> Alternative:
        """Settle at the LP relaxation's prices. If `lp_prices` is None, the LP has a timeout."""
        if lp_prices is False:
            return Alternative(missing="the recovery's option lp_prices is false")
        lp_deadline = deadline
        if lp_prices is None:
            if self._count_inexact_integers() > MAX_INEXACT_INTEGER_COUNT:
                return Alternative(
                    missing="the LP of these valleys would take long; "
                    "set the recovery's option lp_prices=true to wait for it"
                )
            lp_deadline = min(deadline, time.time() + RELAXATION_TIME_LIMIT_SECONDS)
        alternative = self.settle_alternative("lp-relaxation", lp_deadline)
        if alternative.prices is None and lp_deadline <= time.time() < deadline:
            return Alternative(
                missing=f"the LP was not solved in {RELAXATION_TIME_LIMIT_SECONDS:g} s; "
                "set the recovery's option lp_prices=true to wait for it"
            )
        return alternative

    def _count_inexact_integers(self) -> int:
        problem = self._problem
        mixture = problem.mixture
        counts = dict(zip(mixture.units.tolist(), map(len, mixture.commitments), strict=True))
        inexact_units = np.flatnonzero(problem.values > problem.bounds).tolist()
        return sum(counts.get(unit, 0) for unit in inexact_units)

    def _get_pricing_problem(self, deadline: float) -> PricingProblem:
        """Return one problem for all rules with the same `deadline`, so they share its caches."""
        if self._pricing_problem is None or self._pricing_problem.deadline != deadline:
            self._pricing_problem = self._build_pricing_problem(deadline)
        return self._pricing_problem

    def _get_market(self) -> PooledMarket:
        return self._market or self._problem.pooled

    def _build_pricing_problem(self, deadline: float) -> PricingProblem:
        case = self._problem.case
        scaling = get_scaling(case)
        return PricingProblem(
            case=case,
            schedules=self._recovered.units,
            flows=self._recovered.flows,
            outputs=[audit.outputs for audit in self._audit.units],
            costs=np.array([audit.cost for audit in self._audit.units]),
            make_whole_intervals=self._make_whole.binding_intervals,
            run_prices=self._run_prices,
            solve_dual=partial(self._dual_solver, deadline=deadline),
            price_factors=scaling.money / scaling.get_factors(case.series),
            power_factor=scaling.get_factor("energy"),
            deadline=deadline,
            workers=self._problem.workers,
            get_market=self._get_market,
            get_commitments=self._get_commitments,
        )

    @cached_property
    def _inferred_commitments(self) -> list[Commitment]:
        return infer_commitments(self._get_market(), self._recovered.units, self._audit)

    def _get_commitments(self) -> list[Commitment]:
        if self._recovered.commitments is None:
            return self._inferred_commitments
        names = (unit.name for unit in self._problem.units)
        commitments = dict(zip(names, self._recovered.commitments, strict=True))
        return [
            commitments.get(unit.name, np.empty(0, np.int32)) for unit in self._problem.case.units
        ]

    def _settle_at_prices(self, rule_prices: RulePrices, deadline: float) -> RuleSettlement:
        problem = self._problem
        case = problem.case
        is_nonnegative = [[balance.is_at_least] for balance in case.balances]
        prices = np.where(is_nonnegative, rule_prices.prices.clip(0.0), rule_prices.prices)
        values, bounds = self._compute_best_responses(prices, deadline)
        responses = BestResponses(prices, values, bounds, rule_prices.flow_limit_keys)
        settlement = compute_settlement(problem, self._audit, responses, deadline)
        settlement = self._make_whole.apply_window(settlement, prices)
        penalty_notes = describe_penalty_prices(
            case, prices, rule_prices.flow_limit_keys, self._audit.mismatch, self._recovered.flows
        )
        notes = (*rule_prices.notes, *penalty_notes, *self._make_whole.notes)
        row = build_rule_settlement(case, self._audit, prices, settlement)
        infinite_reason = describe_infinite_loss(case, prices, settlement)
        if infinite_reason is not None:
            notes = (*notes, f"the lost opportunity cost is infinite: {infinite_reason}")
            row = evolve(row, lost_opportunity=None, lost_opportunity_bound=None)
        return evolve(row, notes=notes)

    def _compute_best_responses(self, prices: Floats, deadline: float) -> tuple[Floats, Floats]:
        """Return each oracle unit's best known subproblem value at `prices`, and its bound."""
        problem = self._problem
        if np.array_equal(prices, problem.prices):
            return problem.values, problem.bounds
        oracle_errors = problem.values - problem.bounds
        query = Query(
            prices=problem.pay(prices),
            slack=float(oracle_errors[np.isfinite(oracle_errors)].max(initial=0.0)),
            starts=self._recovered.commitments,
            deadline=min(deadline, time.time() + ORACLE_TIME_LIMIT_SECONDS),
        )
        answers = problem.ask(query)
        return values_of(
            answers.outputs, answers.costs, query, problem.case.horizon
        ), answers.bounds


def name_rules(rules: Sequence[PricingRule]) -> dict[str, PricingRule]:
    """Return `rules` by name. A name has the options too if the same rule occurs with others."""
    distinct = [rule for index, rule in enumerate(rules) if rule not in rules[:index]]
    names = [build_part_record("rule", rule).name for rule in distinct]
    counts = Counter(names)
    return {
        name if counts[name] == 1 else format_part("rule", rule): rule
        for name, rule in zip(names, distinct, strict=True)
    }


def build_rule_settlement(
    case: Case, audit: ScheduleAudit, prices: Floats, settlement: Settlement
) -> RuleSettlement:
    """Return the totals of `settlement`, which is at `prices` of shape (series, periods)."""
    is_energy = [balance.is_energy for balance in case.balances]
    served_demand = case.demand - audit.mismatch
    return RuleSettlement(
        prices=dict(zip(case.series, prices, strict=True)),
        load_payment=case.horizon.hours * float(np.vdot(prices, served_demand)),
        generator_revenue=settlement.total.profit + settlement.total.cost,
        congestion_rent=settlement.congestion_rent,
        coupling_rent=sum(settlement.coupling_rents.values(), 0.0),
        make_whole=settlement.total.make_whole,
        lost_opportunity=settlement.uplift,
        lost_opportunity_bound=settlement.uplift_bound,
        total_variation=float(np.abs(np.diff(prices[is_energy])).sum()),
        units=settlement.units,
    )


def validate_rule_prices(rule_prices: RulePrices, case: Case, label: str) -> None:
    """Raise `PluginError`, naming the rule as `label`, unless it gave finite prices for `case`."""
    if not isinstance(rule_prices, RulePrices):
        raise PluginError(f"{label} returned {type(rule_prices).__name__}; expected RulePrices")
    prices = rule_prices.prices
    if np.shape(prices) != case.demand.shape or not np.isfinite(prices).all():
        raise PluginError(
            f"{label} returned prices of shape {np.shape(prices)}; expected finite prices of shape "
            f"{case.demand.shape}"
        )
