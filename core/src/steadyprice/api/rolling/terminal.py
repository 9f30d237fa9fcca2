"""Terminal costs: a window's approximation of the cost of all later periods.

A terminal cost is a convex function of a schedule's named series. It is added to the formulation
and the audit of a unit or a coupling. A thermal unit gets it in the cost curve of its last period
instead, so that every oracle for thermal units still accepts it.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
from attrs import evolve, field, frozen

from steadyprice.arrays import Floats
from steadyprice.case import (
    Audit,
    Balance,
    Case,
    CostPoint,
    Coupling,
    Horizon,
    StorageUnit,
    ThermalUnit,
    Unit,
    Valley,
)
from steadyprice.case.balance import is_energy
from steadyprice.case.budget import RemainingBudget
from steadyprice.case.horizon import get_period_value
from steadyprice.case.units.base import Change, Offer, Reasons, has_audit
from steadyprice.case.units.curves import interpolate_cost
from steadyprice.case.units.draws import get_draws
from steadyprice.case.units.reserves import ReserveOffer
from steadyprice.formulation import Expression, Formulation, FormulationBuilder

TERMINAL_COST_NAME = "terminal cost"
"""The key in `Schedule.costs` of a window's own result."""

SIDE_SIGNS = np.array([[1.0], [-1.0]])
"""The sign of a deviation above the target, and of one below it."""

_MIN_BREAKPOINT_DISTANCE = 1e-9
"""As a fraction of the maximum output. Closer breakpoints would give an inaccurate slope."""

type Schedule = Mapping[str, Floats]


@frozen(kw_only=True, eq=False)
class TerminalTerm:
    """A convex piecewise-linear cost of one state's deviation from its target.

    The deviation is `offset + Σ weights[name] · schedule[name]`, and the cost is zero at zero.

    Attributes:
        weights: For each series, a coefficient for each period of the window.
        offset: The constant of the deviation.
        value: The marginal value of the state at its target, in currency per unit of deviation.
        widths: The segments above the target (row 0) and below it (row 1), from the target
            outward. The last ones are infinite.
        premiums: The nondecreasing marginal cost in each segment, in addition to `value`.
    """

    weights: Mapping[str, Floats]
    offset: float
    value: float
    widths: Floats
    premiums: Floats

    @property
    def slopes(self) -> Floats:
        """The cost of moving one unit away from the target, in each segment."""
        slopes: Floats = self.premiums - SIDE_SIGNS * self.value
        return slopes

    @property
    def distances(self) -> Floats:
        """The distance from the target to the start of each segment."""
        distances: Floats = np.pad(self.widths[:, :-1].cumsum(axis=1), ((0, 0), (1, 0)))
        return distances

    def compute_segments(self, schedule: Schedule) -> Floats:
        """Return the part of a schedule's deviation in each segment."""
        products = (weights @ schedule[name] for name, weights in self.weights.items())
        deviation = self.offset + float(sum(products))
        segments: Floats = np.clip(SIDE_SIGNS * deviation - self.distances, 0.0, self.widths)
        return segments


@frozen(eq=False)
class TerminalCost:
    """The sum of the terminal terms of one unit or coupling."""

    terms: Sequence[TerminalTerm]

    def compute_cost(self, schedule: Schedule) -> float:
        """Return the terminal cost of a schedule, in currency."""
        return sum(float(np.vdot(t.slopes, t.compute_segments(schedule))) for t in self.terms)

    def compute_premium(self, schedule: Schedule) -> float:
        """Return the nonnegative part of the cost that is due to missing the targets."""
        return sum(float(np.vdot(t.premiums, t.compute_segments(schedule))) for t in self.terms)

    def extend_formulation(self, formulation: Formulation) -> Formulation:
        """Add a row for each term, and a continuous variable for each reachable segment."""
        builder = FormulationBuilder(formulation)
        for term in self.terms:
            deviation = Expression.of(term.offset, 1)
            for name, weights in term.weights.items():
                deviation += (formulation.series[name] * weights)[weights != 0].total()
            max_deviations = _compute_max_deviations(deviation, formulation)
            is_reachable = (term.distances < max_deviations) & (term.widths > 0)
            widths = np.minimum(term.widths[is_reachable], max_deviations.max())
            segments = builder.variables(len(widths), upper=widths)
            signs = np.broadcast_to(SIDE_SIGNS, is_reachable.shape)[is_reachable]
            builder.require(deviation.equals((segments * signs).total()))
            builder.charge(segments * term.slopes[is_reachable])
        return builder.build([])

    def extend_audit(self, audit: Audit, schedule: Schedule) -> Audit:
        """Add the terminal cost to the last period of an audit without violations."""
        if audit.violations:  # A series may be missing.
            return audit
        cost = self.compute_cost(schedule)
        period_costs = audit.period_costs
        if period_costs is not None:
            period_costs = np.append(period_costs[:-1], period_costs[-1] + cost)
        named_costs = {**audit.named_costs, TERMINAL_COST_NAME: cost}
        return evolve(
            audit, cost=audit.cost + cost, period_costs=period_costs, named_costs=named_costs
        )


def _compute_max_deviations(deviation: Expression, formulation: Formulation) -> Floats:
    """Return how far the variables' bounds let a deviation go above and below zero."""
    is_nonzero = deviation.coefficients != 0
    columns = deviation.columns[is_nonzero]
    bounds = np.array([formulation.lower[columns], formulation.upper[columns]])
    products = deviation.coefficients[is_nonzero] * bounds
    extremes = np.array([[products.max(axis=0).sum()], [products.min(axis=0).sum()]])
    max_deviations: Floats = SIDE_SIGNS * (extremes + deviation.constant)
    return max_deviations


def add_unit_terminal_cost(unit: Unit, cost: TerminalCost, horizon: Horizon) -> Unit:
    """Return a window's `unit` with the terminal `cost`."""
    if isinstance(unit, ThermalUnit):
        return evolve(unit, cost_curve=_extend_cost_curve(unit, cost, horizon))
    if type(unit) is StorageUnit:
        return _TerminalStorage(**_get_fields(unit), terminal_cost=cost, linear=unit.is_linear())
    if type(unit) is Valley:
        return _TerminalValley(**_get_fields(unit), terminal_cost=cost)
    adapter = _AuditedTerminalUnit if has_audit(unit) else _TerminalUnit
    return adapter(name=unit.name, carrier=unit.carrier, original=unit, terminal_cost=cost)


def add_coupling_terminal_cost(coupling: Coupling, cost: TerminalCost) -> Coupling:
    """Return a window's `coupling` with the terminal `cost`."""
    if type(coupling) is not RemainingBudget:
        return _TerminalCoupling(name=coupling.name, original=coupling, terminal_cost=cost)
    return _TerminalBudget(**_get_fields(coupling), terminal_cost=cost)


def is_cost_curve_term(term: TerminalTerm) -> bool:
    """Return whether a term depends only on the last period's `power` and `on`."""
    weights = term.weights
    return weights.keys() <= {"power", "on"} and not any(w[:-1].any() for w in weights.values())


def _get_fields(record: Any) -> dict[str, Any]:
    return attrs.asdict(record, recurse=False)


def _extend_cost_curve(unit: ThermalUnit, cost: TerminalCost, horizon: Horizon) -> list[CostPoint]:
    """Add `cost`, less its value when the unit is off, to the last period's cost curve."""
    curve = np.array([[horizon.spread(p.output), horizon.spread(p.cost)] for p in unit.cost_curve])
    points = [(output, hourly_cost) for output, hourly_cost in curve[:, :, -1].tolist()]
    lower = get_period_value(unit.min_output, -1)
    upper = get_period_value(unit.max_output, -1)
    candidates = [output for output, _ in points]
    for term in (term for term in cost.terms if "power" in term.weights):
        constant = term.offset + (term.weights["on"][-1] if "on" in term.weights else 0.0)
        candidates += [*((SIDE_SIGNS * term.distances - constant) / term.weights["power"][-1]).flat]
    min_distance = _MIN_BREAKPOINT_DISTANCE * upper
    outputs = [lower]
    for output in sorted(candidates):
        if outputs[-1] + min_distance < output < upper - min_distance:
            outputs.append(output)
    outputs.append(upper)

    def compute_hourly_cost(output: float, on: float) -> float:
        schedule = {"power": horizon.spread(output), "on": horizon.spread(on)}
        return cost.compute_cost(schedule) / horizon.hours

    off_cost = compute_hourly_cost(0.0, 0.0)
    last_points = [
        (output, interpolate_cost(points, output) + compute_hourly_cost(output, 1.0) - off_cost)
        for output in outputs
    ]
    # Every period needs the same number of points, so the shorter curves repeat their last one.
    indices = np.arange(max(len(points), len(last_points)))
    curve = curve[indices.clip(max=len(points) - 1)]
    curve[:, :, -1] = np.array(last_points)[indices.clip(max=len(last_points) - 1)]
    return [CostPoint(output, hourly_cost) for output, hourly_cost in curve]


@frozen(kw_only=True)
class _TerminalStorage(StorageUnit):
    terminal_cost: TerminalCost
    linear: bool

    keeps_draws: ClassVar[bool] = True

    def is_linear(self) -> bool:
        return self.linear

    def formulate(self, horizon: Horizon) -> Formulation:
        return self.terminal_cost.extend_formulation(super().formulate(horizon))

    def give_reasons(self, change: Change, horizon: Horizon) -> Reasons:
        reasons = super().give_reasons(change, horizon)
        return evolve(reasons, other_costs=f"{reasons.other_costs} and terminal value")

    def audit(self, schedule: Schedule, horizon: Horizon) -> Audit:
        return self.terminal_cost.extend_audit(super().audit(schedule, horizon), schedule)


@frozen(kw_only=True)
class _TerminalValley(Valley):
    terminal_cost: TerminalCost

    keeps_draws: ClassVar[bool] = True

    def formulate(self, horizon: Horizon) -> Formulation:
        return self.terminal_cost.extend_formulation(super().formulate(horizon))

    def audit(self, schedule: Schedule, horizon: Horizon) -> Audit:
        return self.terminal_cost.extend_audit(super().audit(schedule, horizon), schedule)


@frozen(kw_only=True)
class _TerminalBudget(RemainingBudget):
    """Its one term's deviation is the usage of its last budget window, plus a constant."""

    terminal_cost: TerminalCost

    def formulate(self, case: Case) -> Formulation:
        """Supply the target, and each segment around it. Like any budget, that needs no rows."""
        horizon = case.horizon
        [term] = self.terminal_cost.terms
        lower, upper, penalty = self.terms(horizon)
        max_deviation = upper[-1] + term.offset
        lower[-1] = upper[-1] = -term.offset
        penalty[-1] = np.inf
        fields = _get_fields(self)
        fields.update(minimum=lower, limit=upper, penalty=penalty)
        del fields["terminal_cost"]
        base = RemainingBudget(**fields).formulate(case)

        is_last = np.arange(horizon.periods) >= self.window_starts[-1]
        typical_rate = float(case.measures[case.rows_of([self.name])[0], 0])
        scale = typical_rate * horizon.hours * is_last.sum()
        is_finite = np.isfinite(term.distances)
        max_deviations = np.array([[max_deviation], [np.inf]])
        widths = np.minimum(term.widths, max_deviations - np.where(is_finite, term.distances, 0.0))
        is_used = is_finite & (widths > 0)
        builder = FormulationBuilder(base)
        segments = builder.variables(int(is_used.sum()), upper=widths[is_used] / scale)
        builder.charge(segments * (scale * term.slopes[is_used]))
        signs = np.broadcast_to(SIDE_SIGNS, is_used.shape)[is_used]
        supply = (segments * signs).total() * (typical_rate * is_last)
        zero = Expression.of(0.0, horizon.periods)
        outputs = [supply if name == self.name else zero for name in case.series]
        return builder.build(outputs, {"supply": base.series["supply"] + supply})

    def audit(self, flows: Schedule, case: Case) -> Audit:
        return self.terminal_cost.extend_audit(super().audit(flows, case), flows)


@frozen(kw_only=True)
class _TerminalUnit(Unit):
    """A plugin's unit. It is no subclass, as the plugin's own oracle would ignore the cost."""

    original: Unit
    terminal_cost: TerminalCost = field(eq=False)

    @property
    def ports(self) -> tuple[str, ...]:
        return self.original.ports

    def formulate(self, horizon: Horizon) -> Formulation:
        return self.terminal_cost.extend_formulation(self.original.formulate(horizon))

    def offers(self, horizon: Horizon) -> tuple[Offer, ...] | None:
        draws_energy = any(is_energy(draw.series) for draw in get_draws(self.original))
        return None if draws_energy else self.original.offers(horizon)

    def is_linear(self) -> bool:
        return self.original.is_linear()

    def reserve_offers(self) -> tuple[ReserveOffer, ...]:
        return self.original.reserve_offers()

    def give_reasons(self, change: Change, horizon: Horizon) -> Reasons:
        reasons = self.original.give_reasons(change, horizon)
        return evolve(reasons, other_costs=f"{reasons.other_costs} and terminal value")

    def why_infeasible(self, horizon: Horizon) -> str | None:
        return self.original.why_infeasible(horizon)


@frozen(kw_only=True)
class _AuditedTerminalUnit(_TerminalUnit):
    def audit(self, schedule: Schedule, horizon: Horizon) -> Audit | None:
        audit = self.original.audit(schedule, horizon)
        return audit and self.terminal_cost.extend_audit(audit, schedule)


@frozen(kw_only=True)
class _TerminalCoupling(Coupling):
    original: Coupling
    terminal_cost: TerminalCost

    @property
    def prefix(self) -> str:
        return self.original.prefix

    def balances(self) -> tuple[Balance, ...]:
        return self.original.balances()

    def formulate(self, case: Case) -> Formulation:
        return self.terminal_cost.extend_formulation(self.original.formulate(case))

    def audit(self, flows: Schedule, case: Case) -> Audit:
        return self.terminal_cost.extend_audit(self.original.audit(flows, case), flows)

    def why_infeasible(self, runaway: Floats, case: Case) -> str | None:
        return self.original.why_infeasible(runaway, case)

    def describe(self) -> str:
        return self.original.describe()
