"""Reference values for pricing rules, from direct LPs and MILPs that use no bundle method."""

import math

import numpy as np
from attrs import evolve

from steadyprice.formulation import FormulationBuilder
from steadyprice.formulation.solvers import solve_to_optimality
from steadyprice.recovery import Market
from support.hull import compute_hull_optimum

EXACT_PENALTY_WEIGHT = 1e3
"""Above every multiplier of a make-whole constraint in the tests' markets."""


def get_price_array(case, row):
    """Return the prices of a rule's settlement `row`, of shape (series, periods)."""
    return np.array([row.prices[name] for name in case.series])


def compute_dual_value(case, prices):
    """Return θ(prices) by one MILP for each unit, mismatch and coupling, or −inf."""
    period_prices = case.horizon.hours * prices.ravel()
    value = period_prices @ case.demand.ravel()
    for part in Market.of(case).parts:
        cost = part.cost - period_prices @ part.outputs
        subproblem = evolve(part, cost=np.where(np.abs(cost) < 1e-6, 0.0, cost))
        solution = solve_to_optimality(subproblem)
        if solution is None:
            return -math.inf
        value += subproblem.cost_of(solution)
    return value


def compute_penalized_optimum(case, schedule, weight):
    """Return the maximum of θ less `weight` times the make-whole payments over the horizon."""
    suppliers = []
    for unit in case.units:
        audit = unit.audit(schedule.units[unit.name], case.horizon)
        builder = FormulationBuilder()
        multiplier = builder.variables(1, upper=weight)
        builder.charge(-audit.cost * multiplier)
        repeated = multiplier[np.zeros(case.horizon.periods, int)]
        supplier = builder.build([repeated * -np.asarray(output) for output in audit.outputs])
        suppliers.append(supplier.placed(case.rows_of(unit.ports), case.demand.shape))
    return compute_hull_optimum(case, suppliers)


def compute_lexicographic_optimum(case, schedule):
    """Return the least make-whole payments, and the least lost opportunity cost with them.

    Above the exact weight, the penalized optimum is linear in the weight, with minus the least
    payments as its slope.
    """
    weight = EXACT_PENALTY_WEIGHT
    optimum = compute_penalized_optimum(case, schedule, weight)
    payments = (optimum - compute_penalized_optimum(case, schedule, 2 * weight)) / weight
    return payments, schedule.objective - (optimum + weight * payments)
