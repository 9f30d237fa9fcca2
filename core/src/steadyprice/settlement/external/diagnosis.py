"""Naming the constraint that an external schedule violates, with the period and the amount."""

from collections.abc import Iterable, Sequence

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.verification import ABSOLUTE_TOLERANCE, AuditedSeries
from steadyprice.errors import InputError
from steadyprice.formulation import Formulation, join
from steadyprice.formulation.coo import CooMatrix
from steadyprice.recovery.market import PooledMarket
from steadyprice.recovery.pooling import Pooling, build_slack_formulation
from steadyprice.settlement.external.programs import solve_linearized, tie_series
from steadyprice.settlement.external.targets import Target, Targets

MAX_LISTED_VIOLATIONS = 5

AUDIT_TOLERANCE_FACTOR = 10.0
"""An audit's excess proves a violation above this many tolerances, as it sums rounded values."""

IMBALANCE_COST = 1e4
"""The cost of an imbalance, relative to an adjustment within the tolerance."""


def raise_violations(violations: Sequence[str], unit_name: str | None = None) -> None:
    """Raise an `InputError` that lists the first `violations`, if there are any."""
    if not violations:
        return
    lines = list(violations[:MAX_LISTED_VIOLATIONS])
    if omitted_count := len(violations) - len(lines):
        lines.append(f"and {omitted_count:,} more")
    separator = "\n  " if len(lines) > 1 else " "
    raise InputError(separator.join(["the schedule is infeasible:", *lines]), unit_name)


def check_unit_audits(market: PooledMarket, targets: Targets) -> list[int]:
    """Audit each unit whose series are all given, apart from reserves, which are taken as zero.

    Returns:
        The indices of the units that may still be infeasible.

    Raises:
        InputError: An audit finds a violation that rounding cannot explain.
    """
    case = market.case
    groups = targets.group_by_part()
    unverified_parts = []
    violations: dict[str, list[str]] = {}
    for part, unit in enumerate(case.units):
        provided = groups.get(part, {})
        series = {name: target.values for name, target in provided.items()}
        for name, expression in market.parts[part].series.items():
            values = series.get(name, np.full(len(expression), np.nan))
            series[name] = np.nan_to_num(values) if name.startswith("reserve") else values
        factor = get_scaling(case).get_factor(unit.ports[0])
        audited = AuditedSeries(series, display_factor=factor)
        is_complete = not any(np.isnan(values).any() for values in series.values())
        audit = unit.audit(audited, case.horizon) if is_complete and provided else None
        if audit is not None and not audit.violations:
            continue
        unverified_parts.append(part)
        if audit is not None:
            tolerance = max(targets.get_tolerance(target).max() for target in provided.values())
            audited.rounding_tolerance = AUDIT_TOLERANCE_FACTOR * tolerance
            if (audit := unit.audit(audited, case.horizon)) and audit.violations:
                violations[unit.name] = [f'unit "{unit.name}": {v}' for v in audit.violations]
    messages = [message for unit_messages in violations.values() for message in unit_messages]
    raise_violations(messages, next(iter(violations), None))
    return unverified_parts


def check_unit_programs(
    market: PooledMarket, targets: Targets, parts: Iterable[int], deadline: float
) -> None:
    """Raise an `InputError` if one of the units `parts` has no schedule within the tolerances."""
    case = market.case
    groups = targets.group_by_part()
    for part in parts:
        if not (provided := list(groups.get(part, {}).values())):
            continue
        formulation = market.parts[part]
        tolerances = [targets.get_tolerance(target) for target in provided]
        if _project_unit(formulation, provided, tolerances, deadline) is not None:
            continue
        name = case.units[part].name
        # An inferred commitment must not hide the output from which it was inferred.
        provided = [target for target in provided if target.name != "on"] or provided
        unlimited = [np.full(len(target.values), np.inf) for target in provided]
        if (values := _project_unit(formulation, provided, unlimited, deadline)) is None:
            raise_violations([f'unit "{name}" has no feasible schedule at all'], name)
            continue
        violations = []
        for target in provided:
            nearest = target.expression.at(values)
            changes = np.abs(nearest - target.values)
            for period in np.flatnonzero(changes > targets.get_tolerance(target)).tolist():
                violations.append(
                    f'unit "{name}": {target.name} of {target.factor * target.values[period]:.9g} '
                    f"in {case.horizon.describe(period)} is {target.factor * changes[period]:.6g} "
                    f"from its nearest feasible schedule ({target.factor * nearest[period]:.6g})"
                )
        fallback = f'unit "{name}": its series contradict its limits or each other'
        raise_violations(violations or [fallback], name)


def _project_unit(
    formulation: Formulation,
    provided: Sequence[Target],
    tolerances: Sequence[Floats],
    deadline: float,
) -> Floats | None:
    masks = [target.is_provided for target in provided]
    is_provided = np.concatenate(masks)
    problem = tie_series(
        evolve(formulation, cost=np.zeros(formulation.size), offset=0.0),
        [target.expression[mask] for target, mask in zip(provided, masks, strict=True)],
        np.concatenate([target.values for target in provided])[is_provided],
        np.concatenate(tolerances)[is_provided],
    )
    return solve_linearized(problem, deadline)


def check_balances(market: PooledMarket, projection: Formulation, deadline: float) -> Floats:
    """Check that `projection` can meet the balances, if flow limits are ignored.

    Returns:
        The market's variables in such a solution, whose audit then names a violated flow limit.

    Raises:
        InputError: A balance, or the total of a synchronous area, cannot be met.
    """
    case = market.case
    period_count = case.horizon.periods
    pooling = Pooling(case)
    count = pooling.balances
    outputs = CooMatrix(
        np.tile(np.arange(count), 2),
        np.arange(2 * count),
        np.repeat([1.0, -1.0], count),
        (count, 2 * count),
    )
    suppliers = pooling.supplying(evolve(projection, cost=projection.cost.clip(max=2.0)))

    def solve_with_imbalance(costs: Floats) -> Floats:
        problem = join([suppliers, build_slack_formulation(outputs, costs)])
        values = solve_linearized(pooling.serving(problem, case.demand), deadline)
        if values is None:
            raise InputError("the schedule is infeasible: a given flow is beyond its limits")
        return values

    values = solve_with_imbalance(np.full(2 * count, IMBALANCE_COST))
    is_violated = values[suppliers.size :] > ABSOLUTE_TOLERANCE
    if not is_violated.any():
        return values[: market.suppliers.size]
    # An imbalance that is cheaper than an adjustment has the amount of the given values.
    values = solve_with_imbalance(np.where(is_violated, 0.5, IMBALANCE_COST))
    imbalances = outputs @ values[suppliers.size :]
    violations = []
    for index in np.flatnonzero(np.abs(imbalances) > ABSOLUTE_TOLERANCE).tolist():
        pool, period = divmod(index, period_count)
        first, *others = np.flatnonzero(pooling.pools == pool)
        balance = case.balances[first]
        amount = get_scaling(case).get_factor(balance.name) * imbalances[index]
        area = f" and the {len(others):,} connected buses" if others else ""
        violations.append(
            f'balance "{balance.name}"{area}: supply is {abs(amount):.6g} {balance.series.rate} '
            f"too {'low' if amount > 0 else 'high'} in {case.horizon.describe(period)}"
        )
    raise_violations(violations)
    return values[: market.suppliers.size]
