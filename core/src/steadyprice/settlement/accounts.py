"""Settlement of a schedule: revenues, make-whole payments, lost opportunity costs and rents."""

import math

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Audit, Case, Unit
from steadyprice.dual.merit_order import build_merit_order
from steadyprice.formulation import Formulation
from steadyprice.formulation.problem import get_output_coo, is_linear
from steadyprice.protocols import RecoveryProblem
from steadyprice.recovery.dispatch import solve_continuous
from steadyprice.recovery.market import formulate_unit
from steadyprice.results.schedule import Account, Alternative, Settlement
from steadyprice.settlement.audit import ScheduleAudit, compute_mismatch_conjugate
from steadyprice.settlement.max_rent import compute_max_rent, compute_price_tolerance


@frozen(eq=False)
class BestResponses:
    """The subproblem optima (cost minus revenue) of the oracles' units at given prices.

    Attributes:
        prices: Currency/MWh, of shape (series, periods).
        values: The value of the best known schedule, for each of the problem's units.
        bounds: Proven lower bounds on the optimal values.
        limits: The keys of the flow limits that have a shadow price at `prices`.
    """

    prices: Floats
    values: Floats
    bounds: Floats
    limits: Indices


def compute_settlement(
    problem: RecoveryProblem,
    schedule_audit: ScheduleAudit,
    best_responses: BestResponses,
    deadline: float = math.inf,
) -> Settlement:
    """Settle a schedule at `best_responses.prices`, without the alternative pricing rules.

    The lost opportunity costs are valid unless `describe_infinite_loss` gives a reason. At prices
    that need an LP over all flows, `TimeoutError` is raised after `deadline`.
    """
    case = problem.case
    prices = best_responses.prices
    period_prices = case.horizon.hours * prices
    names = (unit.name for unit in problem.units)
    responses = dict(
        zip(names, zip(best_responses.values, best_responses.bounds, strict=True), strict=True)
    )
    accounts = {}
    for unit, audit in zip(case.units, schedule_audit.units, strict=True):
        if unit.name in responses:
            value, bound = responses[unit.name]
        else:
            value = bound = _compute_best_response_value(formulate_unit(case, unit), period_prices)
        accounts[unit.name] = build_account(
            case, unit, audit, period_prices, float(value), float(bound)
        )
    total = sum_accounts(list(accounts.values()))

    rent = float(np.vdot(period_prices, schedule_audit.network.outputs))
    network_loss = 0.0
    if case.all_couplings:
        max_rent = compute_max_rent(case, prices, best_responses.limits, deadline)
        network_loss = max(max_rent - (rent - schedule_audit.network.cost), 0.0)

    is_reserve = [balance.is_reserve for balance in case.balances]
    surplus_reserve = float(
        np.vdot(period_prices[is_reserve], np.maximum(-schedule_audit.mismatch[is_reserve], 0.0))
    )
    balance_loss = sum(schedule_audit.mismatch_costs) - float(
        np.vdot(period_prices, schedule_audit.mismatch)
    )
    for balance, series_prices in zip(case.balances, prices, strict=True):
        balance_loss += compute_mismatch_conjugate(balance, series_prices, case.horizon)

    congestion_rent, coupling_rents = compute_rents(case, schedule_audit, period_prices)
    non_unit_loss = network_loss + balance_loss
    loss_bound = total.lost_opportunity_bound
    return Settlement(
        units=accounts,
        total=total,
        surplus_reserve=surplus_reserve,
        mismatch_loss=balance_loss - surplus_reserve,
        congestion_rent=congestion_rent,
        coupling_rents=coupling_rents,
        network_lost_opportunity=network_loss,
        uplift=total.lost_opportunity + non_unit_loss,
        uplift_bound=None if loss_bound is None else loss_bound + non_unit_loss,
        shift_loss=0.0,
        fixed_commitment=Alternative(),
        lp_relaxation=Alternative(),
    )


def compute_rents(
    case: Case, schedule_audit: ScheduleAudit, period_prices: Floats
) -> tuple[float, dict[str, float]]:
    """Return the congestion rent and each other coupling's rent. `period_prices` are per MW."""
    rents = [float(np.vdot(period_prices, audit.outputs)) for audit in schedule_audit.couplings]
    congestion_rent = rents.pop(0) if case.network else 0.0
    return congestion_rent, {
        coupling.name: rent for coupling, rent in zip(case.couplings, rents, strict=True)
    }


def describe_infinite_loss(case: Case, prices: Floats, settlement: Settlement) -> str | None:
    """Return why the lost opportunity cost is infinite at `prices`, or None if it is finite."""
    tolerance = compute_price_tolerance(prices, build_merit_order(case).compute_scale(prices))
    for balance, series_prices in zip(case.balances, prices, strict=True):
        for sign, cost, phrase in (
            (1, balance.mismatch.shortage_cost, "above its cap"),
            (-1, balance.mismatch.surplus_cost, "below its floor"),
        ):
            is_beyond = sign * series_prices > case.horizon.spread(cost) + tolerance
            if is_beyond.any():
                period = case.horizon.describe(int(is_beyond.argmax()))
                return f'the price of "{balance.name}" is {phrase} in {period}'
    if math.isinf(settlement.network_lost_opportunity):
        return "an unlimited flow of the network or of another coupling is profitable"
    return None


def build_account(
    case: Case, unit: Unit, audit: Audit, period_prices: Floats, value: float, bound: float
) -> Account:
    """Return a unit's account, given its best known subproblem `value` and a lower `bound`."""
    revenue: dict[str, float] = {}
    revenue_by_kind: dict[str, float] = {"energy": 0.0, "reserve": 0.0, "commodity": 0.0}
    for port, row, output in zip(unit.ports, case.rows_of(unit.ports), audit.outputs, strict=True):
        if row >= 0:
            revenue[port] = float(period_prices[row] @ output)
            revenue_by_kind[case.balances[row].series.kind] += revenue[port]
    profit = sum(revenue_by_kind.values()) - audit.cost
    # The schedule is feasible for the subproblem, so the lost opportunity is nonnegative.
    lost_opportunity = max(-value - profit, 0.0)
    return Account(
        energy_revenue=revenue_by_kind["energy"],
        reserve_revenue=revenue_by_kind["reserve"],
        commodity_revenue=revenue_by_kind["commodity"],
        revenue=revenue,
        cost=audit.cost,
        profit=profit,
        make_whole=max(-profit, 0.0),
        lost_opportunity=lost_opportunity,
        lost_opportunity_bound=max(-bound - profit, lost_opportunity)
        if math.isfinite(bound)
        else None,
    )


def sum_accounts(accounts: list[Account]) -> Account:
    """Return the field-by-field sum of `accounts`."""
    bounds = [account.lost_opportunity_bound for account in accounts]
    revenue: dict[str, float] = {}
    for account in accounts:
        for series, amount in account.revenue.items():
            revenue[series] = revenue.get(series, 0.0) + amount
    return Account(
        energy_revenue=math.fsum(account.energy_revenue for account in accounts),
        reserve_revenue=math.fsum(account.reserve_revenue for account in accounts),
        commodity_revenue=math.fsum(account.commodity_revenue for account in accounts),
        revenue=revenue,
        cost=math.fsum(account.cost for account in accounts),
        profit=math.fsum(account.profit for account in accounts),
        make_whole=math.fsum(account.make_whole for account in accounts),
        lost_opportunity=math.fsum(account.lost_opportunity for account in accounts),
        lost_opportunity_bound=None if None in bounds else math.fsum(filter(None, bounds)),
    )


def _compute_best_response_value(part: Formulation, period_prices: Floats) -> float:
    """Return the minimum of cost minus revenue of a continuous formulation."""
    subproblem = evolve(
        part, cost=part.cost - get_output_coo(part).transpose() @ period_prices.ravel()
    )
    if is_linear(part) and not len(part.row_lower):
        values = np.where(
            subproblem.cost > 0,
            subproblem.lower,
            np.where(subproblem.cost < 0, subproblem.upper, 0.0),
        )
        return subproblem.offset + float(subproblem.cost @ values)
    solution = solve_continuous(subproblem)
    return -math.inf if solution is None else subproblem.cost_of(solution.values)
