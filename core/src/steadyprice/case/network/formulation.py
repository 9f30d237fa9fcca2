"""The LP of a network, in the cycle formulation of Kirchhoff's voltage law."""

from typing import TYPE_CHECKING

import numpy as np

from steadyprice.arrays import Indices
from steadyprice.case.network.power_flow import get_terminal_rows
from steadyprice.case.network.ptdf import BASE_CASE, PtdfModel
from steadyprice.errors import InputError
from steadyprice.formulation import Expression, Formulation, FormulationBuilder

if TYPE_CHECKING:
    from steadyprice.case.case import Case
    from steadyprice.case.network.model import Network

MAX_CONTINGENCY_ROWS = 3_000_000


def formulate_network(network: Network, case: Case, keys: Indices | None) -> Formulation:
    """Return the network's LP, with the post-contingency limits in `keys`, or with all if None."""
    builder = FormulationBuilder()
    model = case.grid if network is case.network else network.grid(case)
    outputs, flows = _add_links(builder, network, case)
    if model is not None:
        keys = _list_all_contingency_keys(model) if keys is None else keys
        flows = _add_lines(builder, model, keys, case, outputs) | flows
    return builder.build(outputs, flows)


def formulate_links(network: Network, case: Case) -> Formulation:
    """Return the LP of the links alone, which has no rows."""
    builder = FormulationBuilder()
    outputs, flows = _add_links(builder, network, case)
    rows = np.unique(get_terminal_rows(network.links, case.series))
    formulation = builder.build([outputs[row] for row in rows], flows)
    return formulation.placed(rows, (len(case.series), case.horizon.periods))


def _add_links(
    builder: FormulationBuilder, network: Network, case: Case
) -> tuple[list[Expression], dict[str, Expression]]:
    """Return the links' supply to each series, and their flows by name."""
    horizon = case.horizon
    outputs = [Expression.of(0.0, horizon.periods)] * len(case.series)
    flows = {}
    terminal_rows = get_terminal_rows(network.links, case.series)
    for link, (source, target) in zip(network.links, terminal_rows, strict=True):
        lower = horizon.spread(link.min_flow, -np.inf)
        upper = horizon.spread(link.max_flow)
        flows[link.name] = flow = builder.variables(horizon.periods, lower=lower, upper=upper)
        builder.charge(horizon.hours * horizon.spread(link.cost) * flow)
        outputs[source] -= flow
        outputs[target] += horizon.spread(link.efficiency) * flow
    return outputs, flows


def _add_lines(
    builder: FormulationBuilder,
    model: PtdfModel,
    keys: Indices,
    case: Case,
    outputs: list[Expression],
) -> dict[str, Expression]:
    """Add the lines with their limits, add their supply to `outputs`, and return their flows."""
    lines = model.network.lines
    horizon = case.horizon
    hard_limits = [line.limit if line.overload_cost is None else None for line in lines]
    bounds = np.concatenate([horizon.spread(limit) for limit in hard_limits])
    all_flows = builder.variables(len(bounds), lower=-bounds, upper=bounds)
    flows = [all_flows[indices] for indices in np.arange(len(bounds)).reshape(len(lines), -1)]
    for flow, (source, target) in zip(flows, model.power_flow.terminal_rows, strict=True):
        outputs[source] -= flow
        outputs[target] += flow
    for cycle in model.power_flow.forest.iterate_cycles():
        max_reactance = max(abs(1 / lines[branch].susceptance) for branch in cycle)
        angle_sum = Expression.of(0.0, horizon.periods)
        for branch, orientation in cycle.items():
            shift = np.radians(horizon.spread(lines[branch].phase_shift))
            angle_difference = flows[branch] * (1 / lines[branch].susceptance) + shift
            angle_sum += angle_difference * (orientation / max_reactance)
        builder.require(angle_sum.equals(0.0))
    flows_by_name = dict(zip((line.name for line in lines), flows, strict=True))
    _add_limits(builder, model, keys, all_flows, flows_by_name, case)
    return flows_by_name


def _add_limits(
    builder: FormulationBuilder,
    model: PtdfModel,
    keys: Indices,
    all_flows: Expression,
    flows: dict[str, Expression],
    case: Case,
) -> None:
    """Add a row for each soft limit, each interface limit, and each contingency limit in `keys`."""
    network = model.network
    period_count = case.horizon.periods
    names = [line.name for line in network.lines if line.overload_cost is not None]
    names += [interface.name for interface in network.interfaces]
    base_keys = model.find_keys(
        (name, None, sign, t) for name in names for sign in (-1, 1) for t in range(period_count)
    )
    contingency_keys = keys[model.decode_keys(keys).outages != BASE_CASE]
    limits = model.decode_keys(np.append(base_keys, contingency_keys))
    overload_indices, costs = model.assign_overloads(limits)
    overloads = builder.variables(len(costs))
    builder.charge(case.horizon.hours * costs * overloads)

    def add_rows(selection: Indices, flow: Expression) -> None:
        subset = limits.select_subset(selection)
        indices = overload_indices[selection]
        overload = overloads[indices] * np.where(indices < 0, 0, 1.0) if len(costs) else 0.0
        builder.require(flow * subset.signs.astype(float) - overload <= model.get_ratings(subset))

    flow_indices = limits.elements * period_count + limits.periods
    selection = np.flatnonzero((limits.outages == BASE_CASE) & (limits.elements < len(flows)))
    add_rows(selection, all_flows[flow_indices[selection]])
    selection = np.flatnonzero(limits.outages != BASE_CASE)
    if len(selection):
        subset = limits.select_subset(selection)
        outaged_flow = all_flows[
            model.outaged_lines[subset.outages] * period_count + subset.periods
        ]
        shifted_flow = outaged_flow * model.get_lodf(subset)
        add_rows(selection, all_flows[flow_indices[selection]] + shifted_flow)
    for element, interface in enumerate(network.interfaces, start=len(flows)):
        terms = [flows[crossing.line] * crossing.weight for crossing in interface.crossings]
        selection = np.flatnonzero(limits.elements == element)
        add_rows(selection, sum(terms[1:], start=terms[0])[limits.periods[selection]])


def _list_all_contingency_keys(model: PtdfModel) -> Indices:
    if model.contingency_row_count > MAX_CONTINGENCY_ROWS:
        raise InputError(
            f"the network has {model.contingency_row_count:,} post-contingency limits, too many to "
            "write out; give a result of the case, to write only those that it needed"
        )
    return model.list_contingency_keys()
