"""Extraction of the `DualSolution`, with its primal quantities, from a finished bundle method."""

import functools

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.dual.bundle_method import BundleMethod
from steadyprice.dual.cut_models.cuts import Cuts, expand_identical_units
from steadyprice.dual.cut_models.segmented import MIN_WEIGHT
from steadyprice.dual.easy_components.components import EasyComponents
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solution import DualSolution, WarmStart
from steadyprice.formulation.problem import get_output_coo
from steadyprice.protocols import Mixture
from steadyprice.protocols.stabilizers import Penalties
from steadyprice.results.result import BindingLimit, Status

MIN_RELATIVE_SHADOW_PRICE = 1e-5
"""A shadow price below this fraction of the typical price is solver error."""


def build_dual_solution(
    problem: DualProblem,
    method: BundleMethod,
    penalties: Penalties,
    status: Status,
    final_state: WarmStart,
) -> DualSolution:
    """Return the solution at the stability centre of `method`."""
    case = problem.case
    groups = problem.unit_groups
    centre = method.centre
    penalty = float(sum(term.value(centre.prices[row]) for row, term in penalties))
    is_energy = [balance.is_energy for balance in case.balances]
    values, bounds = np.zeros((2, len(problem.units)))
    values[groups.unit_indices] = -groups.split_among_members(centre.profits)
    bounds[groups.unit_indices] = -groups.split_among_members(
        np.maximum(centre.upper_bounds, centre.profits)
    )
    if problem.linear_term is not None:
        linear_values = -problem.linear_term.compute_block_profits(centre.prices)
        values[problem.linear_unit_indices] = linear_values
        bounds[problem.linear_unit_indices] = linear_values
    easy_components = method.function.easy_components
    flows = {}
    if method.last_master is not None:
        flows = _compute_flows(easy_components, method.last_master.proposal.variables)
    return DualSolution(
        status=status,
        penalties=penalties,
        prices=centre.prices,
        demand_shift=_compute_demand_shift(method) / case.horizon.hours,
        total_variation=float(np.abs(np.diff(centre.prices[is_energy])).sum()),
        estimate=penalty - centre.value,
        oracle_error=centre.error,
        penalty=penalty,
        dual_ceiling=-min(method.step_rule.lower_bound, centre.value + centre.error),
        flows=flows,
        binding_limits=_find_binding_limits(easy_components, centre.prices),
        unit_values=values,
        unit_bounds=bounds,
        build_mixture=functools.partial(_build_mixture, problem, method),
        method=method,
        final_state=final_state,
    )


def _compute_demand_shift(method: BundleMethod) -> Floats:
    """Return the penalties' subgradient δ in the last master solution, in MWh."""
    function = method.function
    shift = np.zeros(method.centre.prices.shape)
    if method.last_master is not None:
        variables = function.easy_components.split_variables(method.last_master.proposal.variables)
        for term, term_values in zip(function.easy_components.terms, variables, strict=True):
            if term.shifts_demand:
                shift += (get_output_coo(term.formulation) @ term_values).reshape(shift.shape)
    if function.black_box_penalties:
        cuts, weights = method.recover_weighted_cuts()
        is_penalty_cut = cuts.component_indices >= len(function.unit_groups)
        shift += cuts[is_penalty_cut].sum_slopes(weights[is_penalty_cut], len(shift))
    return shift


def _compute_flows(easy_components: EasyComponents, variables: Floats) -> dict[str, Floats]:
    flows: dict[str, Floats] = {}
    if easy_components.flow_constraints is not None:
        grid = easy_components.flow_constraints.grid
        line_flows = grid.power_flow.compute_flows(
            easy_components.get_net_imports(variables) / easy_components.flow_constraints.hours
        )
        flows = dict(zip((line.name for line in grid.network.lines), line_flows, strict=True))
    for term, term_values in zip(
        easy_components.terms, easy_components.split_variables(variables), strict=True
    ):
        if not term.shifts_demand:
            flows |= term.formulation.schedule_of(term_values)
    return flows


def _find_binding_limits(
    easy_components: EasyComponents, prices: Floats
) -> tuple[BindingLimit, ...]:
    if easy_components.flow_constraints is None:
        return ()
    grid = easy_components.flow_constraints.grid
    fit = easy_components.flow_constraints.fit_prices(prices)
    is_binding = fit.multipliers > MIN_RELATIVE_SHADOW_PRICE * easy_components.scale.price
    keys = fit.keys[is_binding]
    shadow_prices = fit.multipliers[is_binding].tolist()
    limits = zip(
        grid.get_limit_names(keys),
        grid.get_ratings(grid.decode_keys(keys)).tolist(),
        shadow_prices,
        strict=True,
    )
    return tuple(
        BindingLimit(
            line=line,
            outage=outage,
            period=period + 1,
            direction=sign,
            limit=sign * rating,
            shadow_price=shadow_price,
        )
        for (line, outage, sign, period), rating, shadow_price in limits
    )


def _build_mixture(problem: DualProblem, method: BundleMethod) -> Mixture:
    cuts, weights = method.recover_weighted_cuts()
    is_used = (cuts.component_indices < len(problem.unit_groups)) & (weights > MIN_WEIGHT)
    cuts, source_cuts = expand_identical_units(cuts[is_used], problem.unit_groups)
    cuts = cuts.remap_ports(problem.unit_ports)
    weights = weights[is_used][source_cuts]
    if len(problem.linear_unit_indices):
        order = np.append(cuts.component_indices, problem.linear_unit_indices).argsort(
            kind="stable"
        )
        cuts += _build_linear_unit_schedules(problem, method)
        weights = np.append(weights, np.ones(len(problem.linear_unit_indices)))[order]
    return Mixture(
        units=cuts.component_indices,
        weights=weights / np.bincount(cuts.component_indices, weights)[cuts.component_indices],
        outputs=cuts.slopes / problem.case.horizon.hours,
        costs=cuts.costs,
        commitments=cuts.origins.tolist(),
    )


def _build_linear_unit_schedules(problem: DualProblem, method: BundleMethod) -> Cuts:
    """Return the schedule of each unit that is an easy component."""
    term = problem.linear_term
    easy_components = method.function.easy_components
    case = problem.case
    assert term is not None
    if method.last_master is None:
        variables = term.compute_maximizer(method.centre.prices)
    else:
        variables = easy_components.split_variables(method.last_master.proposal.variables)[
            easy_components.terms.index(term)
        ]
    ports = problem.unit_ports[problem.linear_unit_indices]
    slopes = np.zeros((*ports.shape, case.horizon.periods))
    costs = np.zeros(len(ports))
    block_values = np.split(variables, np.cumsum([block.size for block in term.blocks])[:-1])
    for index, (unit_block, term_values) in enumerate(zip(term.blocks, block_values, strict=True)):
        supply = (get_output_coo(unit_block) @ term_values).reshape(case.demand.shape)
        slopes[index] = case.horizon.hours * supply[ports[index]] * (ports[index, :, None] >= 0)
        costs[index] = unit_block.cost_of(term_values)
    empty_commitments = np.fromiter((np.empty(0, np.int32) for _ in ports), object)
    return Cuts(problem.linear_unit_indices, ports, slopes, costs, empty_commitments)
