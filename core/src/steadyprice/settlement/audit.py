"""Recomputing a schedule's supply, costs and violations, independently of the formulations."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats, Indices
from steadyprice.case import (
    Audit,
    Auditor,
    Balance,
    Case,
    FlexibleDemand,
    Horizon,
    StorageUnit,
    Unit,
)
from steadyprice.case.case import quote_series
from steadyprice.case.coupling import select_flows
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.verification import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE, AuditedSeries
from steadyprice.formulation import Formulation, load_highs, solve_convex
from steadyprice.formulation.expression import stack_coefficients
from steadyprice.formulation.problem import is_linear
from steadyprice.pipeline.validation import validate_audit
from steadyprice.protocols import Conjugate, Penalty, Recovered
from steadyprice.protocols.stabilizers import Penalties
from steadyprice.recovery.market import get_supply_series_name

NEGLIGIBLE_COST_FRACTION = 1e-9
"""A cost below this fraction of the sum of all absolute costs is solver rounding."""


def compute_mismatch_cost(
    balance: Balance, mismatch: Floats, horizon: Horizon
) -> tuple[float, Floats]:
    """Return the cost V of the allowed part of `mismatch`, and the excess over it in MW."""
    if balance.is_at_least:
        mismatch = np.maximum(mismatch, 0.0)
    if (quadratic := balance.mismatch.quadratic) is not None:
        return horizon.hours * quadratic * float(mismatch @ mismatch) / 2, np.zeros(len(mismatch))
    cost = 0.0
    excess = np.zeros(len(mismatch))
    for sign in (1, -1):
        remaining = np.maximum(sign * mismatch, 0.0)
        for width, price in balance.mismatch.bands(sign):
            band_amount = np.minimum(remaining, horizon.spread(width))
            cost += horizon.hours * float(horizon.spread(price) @ band_amount)
            remaining -= band_amount
        excess += sign * remaining
    return cost, excess


def compute_mismatch_conjugate(balance: Balance, prices: Floats, horizon: Horizon) -> float:
    """Return V*(prices), for `prices` within the balance's price cap and floor."""
    if (quadratic := balance.mismatch.quadratic) is not None:
        return horizon.hours * float(prices @ prices) / (2 * quadratic)
    profit = 0.0
    for sign in (1, -1):
        for width, price in balance.mismatch.bands(sign):
            margin = np.maximum(sign * prices - horizon.spread(price), 0.0)
            profit += horizon.hours * float(horizon.spread(width, missing=0.0) @ margin)
    return profit


def audit_by_formulation(unit: Unit, schedule: Mapping[str, Floats], case: Case) -> Audit:
    """Audit a unit by minimizing its formulation with the schedule's series fixed."""
    auditor = Auditor(schedule, case.horizon)
    problem = unit.formulate(case.horizon)
    is_connected = np.array(case.rows_of(unit.ports)) >= 0
    outputs = np.zeros((len(unit.ports), case.horizon.periods))
    for port in np.flatnonzero(is_connected):
        outputs[port] = auditor.series(get_supply_series_name(unit.ports[port]))
    series = {name: auditor.series(name) for name in problem.series}
    connected_problem = evolve(
        problem, outputs=problem.outputs[np.repeat(is_connected, case.horizon.periods)]
    )
    if (
        values := solve_with_fixed_series(connected_problem, series, outputs[is_connected])
    ) is not None:
        return auditor.finish(problem.cost_of(values), list(outputs))
    auditor.report("no values of its formulation's variables give this schedule")
    return auditor.finish(0.0, list(outputs))


def solve_with_fixed_series(
    problem: Formulation, series: Mapping[str, Floats], outputs: Floats | None = None
) -> Floats | None:
    """Return the optimal variables with `series` and any `outputs` fixed, or None if infeasible."""
    from scipy.sparse import vstack

    rows = [problem.matrix, stack_coefficients(list(problem.series.values()), problem.size).csr]
    right_hand_sides = [
        series[name] - expression.constant for name, expression in problem.series.items()
    ]
    if outputs is not None:
        rows = [*rows, problem.outputs]
        right_hand_sides = [*right_hand_sides, outputs.ravel()]
    targets = np.concatenate([np.empty(0), *right_hand_sides])
    for tolerance in (0.0, ABSOLUTE_TOLERANCE):
        fixed_problem = evolve(
            problem,
            matrix=vstack(rows, format="csr"),
            row_lower=np.concatenate([problem.row_lower, targets - tolerance]),
            row_upper=np.concatenate([problem.row_upper, targets + tolerance]),
        )
        if (values := _solve_exactly(fixed_problem)) is not None:
            return values
    return None


def _solve_exactly(problem: Formulation) -> Floats | None:
    """Find feasible integers with HiGHS, and then optimize any quadratic or conic rest."""
    from highspy import HighsModelStatus

    solver = load_highs(evolve(problem, quadratic=np.zeros(problem.size), cones=()))
    solver.setOptionValue("mip_rel_gap", 0.0)
    solver.run()
    is_optimal = solver.getModelStatus() == HighsModelStatus.kOptimal
    values = np.array(solver.getSolution().col_value) if is_optimal else None
    if is_linear(problem):
        return values
    if problem.integer.any():
        if values is None:
            return None
        problem = problem.committed(np.rint(values[problem.integer]).astype(np.int32))
    for tolerance in (1e-9, 1e-7):
        if (solution := solve_convex(problem, tolerance)) and solution.accurate:
            return solution.values
    return None


@frozen(kw_only=True, eq=False)
class ScheduleAudit:
    """The recomputed totals and violations of a schedule. Arrays have the shape (series, periods).

    Attributes:
        units: The audit of each unit, in the case's order.
        network: The audit of all couplings together, with one port for each series.
        couplings: The audit of each of `all_couplings`.
        by_formulation: The units whose kind has no audit of its own.
        demand_shift: δ in MW.
        mismatch: z in MW.
        imbalance: The part of z that the balances do not allow.
        mismatch_costs: V(z) for each series.
        shift_cost: S*(δ).
        violations: One message for each violated constraint.
    """

    units: tuple[Audit, ...]
    network: Audit
    couplings: tuple[Audit, ...] = ()
    by_formulation: tuple[str, ...]
    demand_shift: Floats
    mismatch: Floats
    imbalance: Floats
    mismatch_costs: tuple[float, ...]
    shift_cost: float
    violations: tuple[str, ...]

    @property
    def cost(self) -> float:
        """c(p), with the network's cost."""
        return sum(audit.cost for audit in self.units) + self.network.cost

    @property
    def objective(self) -> float:
        """c(p) + V(z) + S*(δ)."""
        return self.cost + sum(self.mismatch_costs) + self.shift_cost


def audit_schedule(case: Case, penalties: Penalties, schedule: Recovered) -> ScheduleAudit:
    """Audit `schedule`. `penalties` has the row and the penalty of each of its shifts."""
    audits, by_formulation = _audit_units(case, schedule.units)
    couplings = _audit_couplings(case, schedule.flows)
    network = _sum_audits(couplings, case)
    supply = network.outputs.copy()
    violations = []
    for unit, audit in zip(case.units, audits, strict=True):
        violations += [f'unit "{unit.name}": {violation}' for violation in audit.violations]
        for row, output in zip(case.rows_of(unit.ports), audit.outputs, strict=True):
            if row >= 0:
                supply[row] += output
    violations += network.violations

    demand_shift = np.zeros(case.demand.shape)
    shift_cost = 0.0
    for (rows, penalty), shift in zip(penalties, schedule.shifts or (), strict=False):
        demand_shift[rows] += shift
        cost, shift_violations = _audit_shift(case, rows, penalty, shift)
        shift_cost += cost
        violations += shift_violations

    mismatch = case.demand - demand_shift - supply
    mismatch_terms = [
        compute_mismatch_cost(balance, series_mismatch, case.horizon)
        for balance, series_mismatch in zip(case.balances, mismatch, strict=True)
    ]
    imbalance = np.array([excess for _, excess in mismatch_terms])
    imbalance[np.abs(imbalance) <= _compute_balance_tolerance(case.demand)] = 0.0
    return ScheduleAudit(
        units=audits,
        network=network,
        couplings=couplings,
        by_formulation=by_formulation,
        demand_shift=demand_shift,
        mismatch=mismatch,
        imbalance=imbalance,
        mismatch_costs=tuple(cost for cost, _ in mismatch_terms),
        shift_cost=shift_cost,
        violations=(*violations, *_describe_imbalance(case, imbalance)),
    )


def _audit_couplings(case: Case, flows: Mapping[str, Floats]) -> tuple[Audit, ...]:
    return tuple(
        validate_audit(
            coupling, coupling.audit(select_flows(coupling, flows), case), case.demand.shape
        )
        for coupling in case.all_couplings
    )


def _sum_audits(audits: tuple[Audit, ...], case: Case) -> Audit:
    return Audit(
        math.fsum(audit.cost for audit in audits),
        sum((audit.outputs for audit in audits), start=np.zeros(case.demand.shape)),
        tuple(violation for audit in audits for violation in audit.violations),
    )


def _audit_units(
    case: Case, schedules: Mapping[str, Mapping[str, Floats]]
) -> tuple[tuple[Audit, ...], tuple[str, ...]]:
    audits = []
    by_formulation = []
    for unit in case.units:
        schedule = schedules.get(unit.name, {})
        factor = get_scaling(case).get_factor(unit.ports[0])
        audit = unit.audit(AuditedSeries(schedule, display_factor=factor), case.horizon)
        if audit is None:
            audit = audit_by_formulation(unit, schedule, case)
            by_formulation.append(unit.name)
        audits.append(validate_audit(unit, audit, (len(unit.ports), case.horizon.periods)))
    return tuple(audits), tuple(by_formulation)


def _audit_shift(
    case: Case, row: int | Indices, penalty: Penalty, shift: Floats
) -> tuple[float, list[str]]:
    """Return S*(shift), and a violation if `shift` is outside the domain of S*."""
    names = [case.series[index] for index in np.ravel(row)]
    hours = case.horizon.hours
    location = f'balance "{names[0]}"'
    if not isinstance(penalty, Conjugate):
        return 0.0, [
            f"{location}: demand is shifted, but its stabilizer has no conjugate to allow it"
        ]
    if math.isfinite(cost := penalty.conjugate(hours * shift)):
        return cost, []
    # With a vanishing step, the proximal point is the nearest point of the domain.
    projection = penalty.conjugate_prox(hours * shift, 1e-12)
    excess = np.abs(shift - projection / hours)
    (series, period) = divmod(int(excess.argmax()), case.horizon.periods)
    violations = []
    if excess.max() > _compute_balance_tolerance(case.demand[row]).max():
        factor = get_scaling(case).get_factor(names[series])
        violations.append(
            f'balance "{names[series]}": the demand shift is beyond what the stabilizer allows, '
            f"by up to {factor * excess.max():.6g} MW in {case.horizon.describe(period)}"
        )
    return penalty.conjugate(projection), violations


def _describe_imbalance(case: Case, imbalance: Floats) -> list[str]:
    imbalance = imbalance * get_scaling(case).get_factors(case.series)
    return [
        f"balance {quote_series(case, case.series[row])}: "
        f"supply is {abs(imbalance[row, period]):.6g} MW too "
        f"{'low' if imbalance[row, period] > 0 else 'high'} in {case.horizon.describe(int(period))}"
        for row, period in np.argwhere(imbalance)
    ]


def _compute_balance_tolerance(demand: Floats) -> Floats:
    return ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * np.abs(demand)


def itemize_costs(case: Case, audit: ScheduleAudit) -> dict[str, float]:
    """Return the terms of `audit.objective` by name, as `Schedule.costs` documents them."""
    totals: dict[str, float] = defaultdict(float)
    for name, cost in _iterate_costs(case, audit):
        totals[name] += cost
    threshold = NEGLIGIBLE_COST_FRACTION * math.fsum(map(abs, totals.values()))
    return {name: cost for name, cost in totals.items() if abs(cost) > threshold}


def _iterate_costs(case: Case, audit: ScheduleAudit) -> Iterator[tuple[str, float]]:
    yield "generation", 0.0  # Listed first, whatever the order of the units.
    for unit, unit_audit in zip(case.units, audit.units, strict=True):
        yield from _split_cost(unit_audit, _get_cost_name(unit))
    for coupling, coupling_audit in zip(case.all_couplings, audit.couplings, strict=True):
        yield from _split_cost(coupling_audit, coupling.name)
    for balance, mismatch, cost in zip(
        case.balances, audit.mismatch, audit.mismatch_costs, strict=True
    ):
        if cost == 0:
            continue
        shortfall_cost, _ = compute_mismatch_cost(balance, np.maximum(mismatch, 0.0), case.horizon)
        if balance.is_energy:
            yield "unserved energy", shortfall_cost
            yield "surplus energy", cost - shortfall_cost
        else:
            yield f"{balance.name} shortfall", shortfall_cost
            yield f"{balance.name} surplus", cost - shortfall_cost
    yield "demand shift", audit.shift_cost


def _split_cost(audit: Audit, remainder_name: str) -> Iterator[tuple[str, float]]:
    yield from audit.named_costs.items()
    yield remainder_name, audit.cost - math.fsum(audit.named_costs.values())


def _get_cost_name(unit: Unit) -> str:
    if isinstance(unit, FlexibleDemand):
        return "flexible demand"
    return "storage" if isinstance(unit, StorageUnit) else "generation"
